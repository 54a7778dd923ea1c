"""The result that every estimator returns, alone or as the base of a richer one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pysvydesign.arrays import Bools, Floats, Ints, divide
from pysvydesign.errors import SurveyError, check_choice, check_df, check_number, counted
from pysvydesign.report import OWN_LEVEL, Exportable, Format, Table
from pysvydesign.report.exportable import Thresholds
from pysvydesign.results import testing
from pysvydesign.results.inference import rests_on_rmse
from pysvydesign.results.layout import MOST_COVARIANCES, Context, Layout
from pysvydesign.results.plot_options import styled
from pysvydesign.results.record import DomainReach, Reach, Record, Scale, Scales
from pysvydesign.results.reliability import LEVEL, Judged, assess, free_name, with_flags
from pysvydesign.results.tables.tidy import tidy_table
from pysvydesign.summary import Summary, summarise
from pysvydesign.variance import intervals
from pysvydesign.variance.contract import Covariance
from pysvydesign.variance.intervals import Evidence, Interval, Shape, critical_value
from pysvydesign.variance.replicated import DeviationCovariance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SUMMARY_ROWS = 60


@dataclass(frozen=True)
class _CovarianceOf:
    result: "Estimates"

    def __call__(self) -> Floats:
        return self.result._checked_covariance()


class Estimates(Exportable):
    """Estimates with their design-based uncertainty. Rows run by domain, then variable, then point."""

    #: The level of the limits where the user names none.
    _own_level = 0.95

    def __init__(
        self,
        title: str,
        context: Context,
        layout: Layout,
        estimate: Floats,
        se: Floats,
        covariance: Covariance | None,
        *,
        interval: Interval | Mapping[str, Interval] = intervals.wald,
        extra: Mapping[str, Floats] | None = None,
        scale: Scale | Scales = "amount",
        df: Floats | None = None,
        n: Ints | None = None,
        error: Floats | None = None,
        shape: Shape | None = None,
        reach: Reach | None = None,
        excess: Covariance | None = None,
    ) -> None:
        """`df` and `n` are each estimate's, where they are not its domain's. The rest is described in `Record`."""
        self._title = title
        self._context = context
        self._layout = layout
        self._estimate = estimate
        self._se = se
        self._covariance = covariance
        self._extra = dict(extra or {})
        self._own_df = df
        self._own_n = n
        self._own_error = error
        self._shape = shape or Shape()
        self._reach = reach
        self._excess = excess
        scales = np.asarray("share" if isinstance(interval, intervals.ForProportion) else scale)
        self._scale = np.broadcast_to(scales, estimate.shape)
        if isinstance(interval, Mapping):
            self._intervals = dict(interval)
        else:
            self._intervals = dict.fromkeys(np.unique(scales).tolist(), interval)
        self._explain_gaps()

    @classmethod
    def of(cls, record: Record) -> Self:
        """Estimates that say what a record says."""
        result = cls.__new__(cls)
        Estimates.__init__(
            result,
            record.title,
            record.context,
            record.layout,
            record.estimate,
            record.se,
            record.replicates or record.covariance,
            interval=record.intervals,
            extra=record.extra,
            scale=record.scale,
            df=record.df,
            n=record.n,
            error=record.error,
            shape=record.shape,
            reach=record.reach,
            excess=record.excess,
        )
        return result

    @property
    def record(self) -> Record:
        """Each estimate's degrees of freedom, n, scale, interval rule and error, for results derived from these."""
        df = np.broadcast_to(self._df, len(self))
        return Record(
            title=self._title,
            context=self._context,
            layout=self._layout,
            estimate=self._estimate,
            se=self._se,
            error=self._error,
            df=df,
            n=np.broadcast_to(self._n, len(self)),
            scale=self._scale,
            intervals=self._intervals,
            shape=self._shape,
            covariance=_CovarianceOf(self),
            reach=self._reach or DomainReach(self._context, self._layout.domain, df, self._error),
            replicates=self._covariance if isinstance(self._covariance, DeviationCovariance) else None,
            extra=self._extra,
            excess=self._excess,
        )

    def pooled(self, record: Record, results: Sequence[Any]) -> "Estimates":
        """The result of pooling this analysis over imputations, given the pooled record. A model stays a model."""
        return Estimates.of(record)

    def _by_row(self, by_domain: Any) -> Any:
        return by_domain[0] if len(by_domain) == 1 else by_domain[self._layout.domain]

    @property
    def _df(self) -> Any:
        return self._by_row(self._context.df) if self._own_df is None else self._own_df

    @property
    def _n(self) -> Any:
        return self._by_row(self._context.n) if self._own_n is None else self._own_n

    @property
    def _error(self) -> Floats:
        return self._se if self._own_error is None else self._own_error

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
        self._doubt(
            undefined & has_rows, "The estimate is NaN in {}: its denominator is zero, or is a negative income."
        )
        self._doubt(
            np.isnan(self._se) & ~undefined & has_df,
            "The variance estimate is negative or undefined in {}, so the standard error is NaN. "
            'With joint probabilities, try variance="YG"; with two phases, as_replicate().',
        )

    @cached_property
    def _index(self) -> pd.Index:
        return index_of(self._layout.columns(self._context))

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
        """The summary's notes: rows left out, choices made, doubts raised and cautions about the limits."""
        return self._context.remarks

    def _covariance_matrix(self) -> Floats:
        assert self._covariance is not None
        return self._covariance()

    def vcov(self) -> pd.DataFrame:
        """The covariance of all the estimates, across domains too."""
        return pd.DataFrame(self._checked_covariance(), index=self._index, columns=self._index, copy=False)

    def _checked_covariance(self) -> Floats:
        if len(self._estimate) > MOST_COVARIANCES:
            raise SurveyError(
                f"The covariance of {len(self._estimate):,} estimates is over the limit of {MOST_COVARIANCES:,}. "
                "Ask for fewer points with at=, or fewer domains."
            )
        unknown = np.isnan(self._se)
        return np.where(unknown | unknown[:, None], np.nan, self._covariance_matrix())

    def _limits(self, critical: Any, level: Any) -> tuple[Floats, Floats]:
        """For each estimate's critical value, or one for all."""
        evidence = Evidence(self._estimate, self._error, critical, self._n, level, self._shape)
        (_, rule), *others = self._intervals.items()
        lower, upper = rule(evidence)
        for scale, rule in others:
            own = self._scale == scale
            own_lower, own_upper = rule(evidence)
            lower = np.where(own, own_lower, lower)
            upper = np.where(own, own_upper, upper)
        return lower, upper

    def _level(self, level: float) -> float:
        return self._own_level if level is OWN_LEVEL else check_number("level", level, above=0, below=1)

    def _critical(self, level: float) -> Any:
        if self._own_df is None:
            return self._by_row(critical_value(level, self._context.df))
        return critical_value(level, self._own_df)

    def _checked_limits(self, level: float, df: float | None = None) -> tuple[Floats, Floats]:
        level = self._level(level)
        if df is None:
            return self._limits(self._critical(level), level)
        lower, upper = self._limits(critical_value(level, check_df(df)), level)
        # A domain within one PSU has a standard error of zero, which no choice of df turns into an interval.
        has_width = upper - lower > 1e-9 * np.abs(self._estimate) + 1e-12
        hollow = (self._df <= 0) & (~has_width | (self._se < 1e-12))
        return np.where(hollow, np.nan, lower), np.where(hollow, np.nan, upper)

    def confint(self, level: float = OWN_LEVEL, *, df: float | None = None) -> pd.DataFrame:
        """Pointwise limits, from t on each estimate's degrees of freedom. `df=math.inf` gives normal limits."""
        lower, upper = self._checked_limits(level, df)
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self._index)

    def _df_column(self, df: Any) -> Any:
        is_whole = np.isfinite(df).all() and (df == np.floor(df)).all()
        return np.full(len(self), df, dtype=int if is_whole else float)

    def to_frame(self, level: float = OWN_LEVEL) -> pd.DataFrame:
        """One tidy row for each estimate, with its limits, its degrees of freedom and its number of rows."""
        lower, upper = self._checked_limits(level)
        columns = self._layout.columns(self._context)
        columns |= {"estimate": self._estimate.copy(), "se": self._se.copy(), "lower": lower, "upper": upper}
        columns |= {"df": self._df_column(self._df), "n": np.full(len(self), self._n)}
        columns |= {name: values.copy() for name, values in self._extra.items()}
        return pd.DataFrame(columns, copy=False)

    def _t_statistic(self, null: Floats, df: Any) -> Floats:
        """Robust limits need not be symmetric, so their test is the one that they invert."""
        if self._context.robust and any(rule is not intervals.wald for rule in self._intervals.values()):
            return testing.inverted_statistic(self._limits, self._estimate, null, df)
        is_rounding = self._error <= 1e-13 * np.abs(self._estimate)
        return divide(self._estimate - null, np.where(is_rounding, 0, self._error))

    def test(
        self, null: Any = 0, *, df: float | None = None, alternative: testing.Alternative = "two-sided"
    ) -> pd.DataFrame:
        """A t test of each estimate against a null value, on the error that its limits rest on.

        Parameters
        ----------
        null
            One number, or one for each estimate.
        df
            Replaces each estimate's degrees of freedom. `math.inf` gives a z test.
        alternative
            `"two-sided"`, or that the true value is `"less"` or `"greater"` than `null`.

        Returns
        -------
        pandas.DataFrame
            The estimates' labels, `estimate`, `se`, `statistic`, `df` and `pvalue`.

        Examples
        --------
        >>> from pysvydesign import datasets, svymean
        >>> svymean("~api00", datasets.schools_design()).test(600).round(3)
          variable  estimate      se  statistic  df  pvalue
        0    api00   670.812  30.099      2.353  39   0.024
        """
        check_choice("alternative", alternative, testing.ALTERNATIVES)
        used_df = self._df if df is None else np.float64(check_df(df))
        statistic = self._t_statistic(testing.read_null(null, self._index), used_df)
        pvalue = testing.tail(statistic, used_df, alternative)
        self._context.doubting(
            np.unique(self._layout.domain[np.isnan(pvalue)]),
            "A p-value is NaN in {}: some estimate has no standard error, or no degrees of freedom.",
        )
        columns = self._layout.columns(self._context)
        columns |= {"estimate": self._estimate, "se": self._se, "statistic": statistic}
        return pd.DataFrame(columns | {"df": self._df_column(used_df), "pvalue": pvalue})

    @property
    def _denominator(self) -> Any:
        """The rows that each estimate is judged on."""
        return self._n

    def _verdicts(self, cv: Thresholds, rows: Ints | slice = slice(None)) -> dict[str, Any]:
        """The standard takes the design's own variance and degrees of freedom, under either kind of inference."""
        context = self._context
        df = self._df
        if context.robust and context.footprint is not None and self._own_df is None:
            df = np.where(self._scale == "share", self._by_row(context.footprint.df), df)
        borrows = rests_on_rmse(context)
        needs_own_limits = borrows or (self._scale != "share").any()
        limits = self._checked_limits(LEVEL) if needs_own_limits else (np.nan, np.nan)
        columns = (self._estimate, self._extra.get("rmse", self._se), self._denominator, df, self._scale, *limits)
        judged = Judged(*(np.broadcast_to(own, len(self))[rows].copy() for own in columns))
        return assess(judged, cv, borrows=borrows)

    def reliability(self, *, cv: Thresholds = None) -> pd.DataFrame:
        """Whether each estimate is precise enough to publish.

        A proportion is judged by the standard of the US National Center for Health Statistics. Any other estimate
        is judged on its number of rows, its degrees of freedom and the relative width of its own 95% limits.
        A small domain's estimate whose limits rest on its RMSE is judged on those limits, whatever its rows.

        Parameters
        ----------
        cv
            Judges by the coefficient of variation instead. A number is the threshold for suppression; a pair, such
            as `(0.166, 0.333)`, gives that for review and then that for suppression.

        Returns
        -------
        pandas.DataFrame
            The estimates' labels; what the rules read (`n`, `effective_n`, `df`, `lower`, `upper`, `width`,
            `relative_width` and `cv`); the `status`, which is `"present"`, `"review"` or `"suppress"`; and the
            reasons, in `flag`. A proportion's limits are Korn and Graubard's, on an effective size of at most `n`.

        References
        ----------
        Parker, J. D. and others (2017). National Center for Health Statistics data presentation standards for
        proportions. *Vital and Health Statistics* 2(175).

        Examples
        --------
        >>> from pysvydesign import datasets, svyciprop
        >>> shares = svyciprop("~awards", datasets.schools_design(), by="~stype")
        >>> shares.reliability()["status"].tolist()
        ['present', 'suppress', 'suppress']
        """
        columns = self._layout.columns(self._context)
        return pd.DataFrame(columns | {free_name(name, columns): own for name, own in self._verdicts(cv).items()})

    def _formatted(self, form: Format) -> Table:
        frame = self.to_frame(form.level)
        return tidy_table(frame, self._context, self._scale, self._verdicts(form.cv), form, self._level(form.level))

    def _summary_rows(self) -> Ints:
        return np.arange(len(self._estimate))

    def _summary_tables(self) -> list[pd.DataFrame]:
        """Tables to print after the estimates."""
        return []

    def summary(self, level: float = OWN_LEVEL) -> Summary:
        """The estimates, how they were made, and every choice made on the way."""
        context = self._context
        rows = self._summary_rows()[:_MOST_SUMMARY_ROWS]
        described = [name for name in [*self._layout.variables, *context.domains] if context.labels.get(name)]
        facts = {name: context.labels[name] for name in described} | context.facts
        facts["Intervals"] = f"{100 * self._level(level):g}%, {facts.get('Intervals', 'Wald')}, from t on the df shown"
        notes = list(self.notes)
        if len(rows) < len(self):
            notes.append(f"Showing {len(rows):,} of {counted(len(self), 'row')}; to_frame() has them all.")
        table, meanings = with_flags(self.to_frame(level).iloc[rows], self._verdicts(None, rows)["flag"])
        return summarise(self._title, facts, [table, *self._summary_tables()], notes + meanings)

    @styled("x")
    def plot(self, ax: "Axes | None" = None, *, level: float = OWN_LEVEL) -> "Axes":
        """Each estimate as a point on its interval. Returns the Axes."""
        from pysvydesign.results import plots

        limits = self._checked_limits(level)
        return plots.intervals(ax, self._title, self._context, self._layout, self._estimate, limits, self._level(level))

    def __len__(self) -> int:
        return len(self._estimate)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self._estimate, dtype=dtype)

    def __float__(self) -> float:
        if len(self._estimate) != 1:
            raise TypeError(f"This result has {len(self._estimate):,} estimates. Pick one from .estimate.")
        return float(self._estimate[0])


def index_of(columns: dict[str, Any]) -> pd.Index:
    if len(columns) == 1:
        ((name, labels),) = columns.items()
        return pd.Index(labels, name=name)
    return pd.MultiIndex.from_arrays(list(columns.values()), names=list(columns))
