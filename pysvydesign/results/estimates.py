"""The result that every estimator returns, alone or as the base of a richer one."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysvydesign.arrays import Bools, Floats, Ints
from pysvydesign.errors import SurveyError, check_df, check_number, counted
from pysvydesign.report import Reportable, ReportTable
from pysvydesign.results.layout import MOST_COVARIANCES, Context, Layout
from pysvydesign.results.reliability import Scale, report_table
from pysvydesign.summary import Summary, summarise
from pysvydesign.variance import intervals
from pysvydesign.variance.contract import Covariance
from pysvydesign.variance.intervals import Evidence, Interval, critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SUMMARY_ROWS = 60


class Estimates(Reportable):
    """Estimates with their design-based uncertainty. Rows run by domain, then variable, then point."""

    def __init__(
        self,
        title: str,
        context: Context,
        layout: Layout,
        estimate: Floats,
        se: Floats,
        covariance: Covariance | None,
        *,
        interval: Interval = intervals.wald,
        extra: dict[str, Floats] | None = None,
        scale: Scale = "amount",
    ) -> None:
        self._scale: Scale = "share" if isinstance(interval, intervals.ForProportion) else scale
        self._title, self._context, self._layout = title, context, layout
        self._estimate, self._se, self._covariance = estimate, se, covariance
        self._interval, self._extra = interval, extra or {}
        self._explain_gaps()

    def _doubt(self, rows: Bools | Ints, message: str) -> None:
        """Warn about the domains that some rows belong to, and keep the reason for the summary."""
        self._context = self._context.doubting(np.unique(self._layout.domain[rows]), message)

    def _explain_gaps(self) -> None:
        if self._context.gaps_explained:
            return
        context = self._context = self._context.doubting_thin_domains()
        if np.isnan(self._estimate).any() or np.isnan(self._se).any():
            self._se = np.where(np.isnan(self._estimate), np.nan, self._se)
            self._explain_missing(context.n[self._layout.domain] > 0, context.df[self._layout.domain] > 0)

    def _explain_missing(self, has_rows: Bools, has_df: Bools) -> None:
        undefined = np.isnan(self._estimate)
        self._doubt(undefined & has_rows, "The estimate is NaN in {}: its denominator is zero.")
        self._doubt(
            np.isnan(self._se) & ~undefined & has_df,
            "The variance estimate is negative or undefined in {}, so the standard error is NaN. "
            'With joint probabilities, try variance="YG".',
        )

    @cached_property
    def _index(self) -> pd.Index:
        columns = self._layout.columns(self._context)
        if len(columns) == 1:
            return pd.Index(columns["variable"], name="variable")
        return pd.MultiIndex.from_arrays(list(columns.values()), names=list(columns))

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, index=self._index, name=name, copy=True)

    @property
    def estimate(self) -> pd.Series:
        """The estimates, indexed by domain, variable and point."""
        return self._series(self._estimate, "estimate")

    @property
    def se(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._se, "se")

    @property
    def deff(self) -> pd.Series:
        """The design effects, if they were asked for with `deff=`."""
        if "deff" not in self._extra:
            raise AttributeError("Design effects were not computed. Pass deff=True to svymean, svytotal or svyratio.")
        return self._series(self._extra["deff"], "deff")

    @property
    def notes(self) -> tuple[str, ...]:
        """The summary's notes: rows left out, choices made and doubts raised."""
        return (*self._context.notes, *self._context.doubts)

    def _covariance_matrix(self) -> Floats:
        assert self._covariance is not None
        return self._covariance()

    def vcov(self) -> pd.DataFrame:
        """The covariance of all the estimates, across domains too."""
        if len(self._estimate) > MOST_COVARIANCES:
            raise SurveyError(
                f"The covariance of {len(self._estimate):,} estimates is over the limit of {MOST_COVARIANCES:,}. "
                "Ask for fewer points with at=, or fewer domains."
            )
        unknown = np.isnan(self._se)
        matrix = np.where(unknown | unknown[:, None], np.nan, self._covariance_matrix())
        return pd.DataFrame(matrix, index=self._index, columns=self._index)

    def _by_row(self, by_domain: Any) -> Any:
        return by_domain[0] if len(by_domain) == 1 else by_domain[self._layout.domain]

    def _limits(self, critical: Floats, level: float) -> tuple[Floats, Floats]:
        """For each domain's critical value."""
        evidence = Evidence(self._estimate, self._se, self._by_row(critical), self._by_row(self._context.n), level)
        return self._interval(evidence)

    def _checked_limits(self, level: float, df: float | None = None) -> tuple[Floats, Floats]:
        level, own = check_number("level", level, above=0, below=1), self._context.df
        if df is None:
            return self._limits(critical_value(level, own), level)
        df = check_df(df)
        lower, upper = self._limits(critical_value(level, np.full(len(own), df)), level)
        # A domain within one PSU has a standard error of zero, which no choice of df turns into an interval.
        hollow = self._by_row(own <= 0) & ~(
            (upper - lower > 1e-9 * np.abs(self._estimate) + 1e-12) & ~(self._se < 1e-12)
        )
        return np.where(hollow, np.nan, lower), np.where(hollow, np.nan, upper)

    def confint(self, level: float = 0.95, *, df: float | None = None) -> pd.DataFrame:
        """Pointwise limits, from t on each domain's degrees of freedom. `df=math.inf` gives normal limits."""
        lower, upper = self._checked_limits(level, df)
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self._index)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """One tidy row for each estimate, with its limits, its domain's degrees of freedom and its number of rows."""
        lower, upper = self._checked_limits(level)
        df, domain = self._context.df, self._layout.domain
        df = df.astype(int) if np.isfinite(df).all() and (df == np.floor(df)).all() else df
        columns = self._layout.columns(self._context)
        columns |= {"estimate": self._estimate.copy(), "se": self._se.copy(), "lower": lower, "upper": upper}
        columns |= {"df": df[domain], "n": self._context.n[domain]}
        return pd.DataFrame(columns | {name: values.copy() for name, values in self._extra.items()}, copy=False)

    def _report(self, level: float) -> ReportTable:
        frame = self.to_frame(level)
        return report_table(frame, frame.columns.get_loc("estimate"), self._context.labels, level, self._scale)

    def _summary_rows(self) -> Ints:
        return np.arange(len(self._estimate))

    def _summary_tables(self) -> list[pd.DataFrame]:
        """Tables to print after the estimates."""
        return []

    def summary(self, level: float = 0.95) -> Summary:
        """The estimates, how they were made, and every choice made on the way."""
        context, rows = self._context, self._summary_rows()[:_MOST_SUMMARY_ROWS]
        described = [name for name in [*self._layout.variables, *context.domains] if context.labels.get(name)]
        facts = {name: context.labels[name] for name in described} | context.facts
        facts["Intervals"] = f"{100 * level:g}%, {facts.get('Intervals', 'Wald')}, from t on the df shown"
        shown = f"Showing {len(rows):,} of {counted(len(self._estimate), 'row')}; to_frame() has them all."
        notes = [*self.notes, *([shown] if len(rows) < len(self._estimate) else [])]
        return summarise(self._title, facts, [self.to_frame(level).iloc[rows], *self._summary_tables()], notes)

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Each estimate as a point on its interval. Returns the Axes."""
        from pysvydesign.results import plots

        return plots.intervals(
            ax, self._title, self._context, self._layout, self._estimate, self._checked_limits(level), level
        )

    def __len__(self) -> int:
        return len(self._estimate)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self._estimate, dtype=dtype)

    def __float__(self) -> float:
        if len(self._estimate) != 1:
            raise TypeError(f"This result has {len(self._estimate):,} estimates. Pick one from .estimate.")
        return float(self._estimate[0])
