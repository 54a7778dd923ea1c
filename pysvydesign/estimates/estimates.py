"""The result that every estimator returns, alone or as the base of a richer one."""

import numbers
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from pysvydesign.core.arrays import Floats, Ints, Numbers, divide
from pysvydesign.core.errors import check_choice, check_df, check_number, counted
from pysvydesign.core.summary import Summary, summarise
from pysvydesign.estimates import testing
from pysvydesign.estimates.influence import influence_values
from pysvydesign.estimates.layout import TIDY_COLUMNS
from pysvydesign.estimates.plot_options import styled
from pysvydesign.estimates.printing import tidy_table
from pysvydesign.estimates.record import Record
from pysvydesign.estimates.reliability import LEVEL, Judged, assess, free_name, with_flags
from pysvydesign.report import Exportable, Format, Table
from pysvydesign.report.exportable import Thresholds
from pysvydesign.variance import intervals
from pysvydesign.variance.intervals import Evidence, critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SUMMARY_ROWS = 60


class Estimates(Exportable):
    """Estimates with their design-based uncertainty. Rows run by domain, then variable, then point."""

    #: Whether the layout's keys name a table's cells, so that one which an imputation lacks is zero.
    _keys_are_cells = False

    #: Each variable's own result, where their rows differ.
    _by_variable: Sequence[Self] = ()

    def __init__(self, record: Record) -> None:
        self.record = record

    def _with_others(self, record: Record, results: Sequence[Self]) -> Self:
        """The result for several variables, given their joined record."""
        return type(self)(record)

    def _pooled(self, record: Record, results: Sequence[Any]) -> "Estimates":
        """The result of pooling this analysis over imputations, given the pooled record. A model stays a model."""
        return Estimates(record)

    def _of_one_measure(self) -> Record:
        """The estimates by their domains, for an area-level model or a benchmark."""
        return self.record

    @cached_property
    def _index(self) -> pd.Index:
        return index_of(self.record.layout.columns(self.record.context, self.record.extra))

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, index=self._index, name=name, copy=True)

    @property
    def estimate(self) -> pd.Series:
        """The estimates, indexed by domain, variable and point."""
        return self._series(self.record.estimate, "estimate")

    @property
    def se(self) -> pd.Series:
        """The standard errors."""
        return self._series(self.record.se, "se")

    @property
    def deff(self) -> pd.Series:
        """The design effects, if they were asked for with `deff=`."""
        if "deff" not in self.record.extra:
            raise AttributeError("Design effects were not computed. Pass deff=True to svymean, svytotal or svyratio.")
        return self._series(self.record.extra["deff"], "deff")

    @property
    def notes(self) -> tuple[str, ...]:
        """The summary's notes: rows left out, choices made, doubts raised and cautions about the limits."""
        return self.record.context.remarks

    def vcov(self) -> pd.DataFrame:
        """The covariance of all the estimates, across domains too."""
        return pd.DataFrame(self.record.vcov(), index=self._index, columns=self._index, copy=False)

    def influence(self) -> pd.DataFrame:
        """Each row's influence on each estimate: the estimate's derivative with respect to the row's weight.

        The frame has the whole design's index, whatever the subset, and a column for each estimate. `svytotal` of a
        column has that estimate's standard error; on replicates, to first order. A pickled or pooled result has none.

        Examples
        --------
        >>> from pysvydesign import datasets, svygini, svytotal
        >>> design = datasets.schools_design()
        >>> gini = svygini("~api.stu", design)
        >>> total = svytotal("~z", design.assign(z=gini.influence()["api.stu"]))
        >>> round(total.se.item() / gini.se.item(), 6)
        1.0
        """
        values = influence_values(self.record)
        sample = self.record.context.sample
        assert sample is not None
        return pd.DataFrame(values, index=sample.index, columns=self._index, copy=False)

    def _limits(self, critical: Any, level: Any) -> tuple[Floats, Floats]:
        """For each estimate's critical value, or one for all."""
        record = self.record
        if record.reference is not None:
            return record.holding_estimate(Estimates(record.reference)._limits(critical, level))
        n = record.n if len(record.context.n) > 1 or record.row_n is not None else record.context.n[0]
        evidence = Evidence(record.estimate, record.error, critical, n, level, record.shape)
        (_, rule), *others = record.intervals.items()
        lower, upper = rule(evidence)
        for scale, rule in others:
            has_scale = record.scales == scale
            other_lower, other_upper = rule(evidence)
            lower = np.where(has_scale, other_lower, lower)
            upper = np.where(has_scale, other_upper, upper)
        if record.bounds is not None:
            least, most = record.bounds
            lower = np.maximum(lower, np.minimum(record.estimate, least))
            upper = np.minimum(upper, np.maximum(record.estimate, most))
        return lower, upper

    def _level(self, level: float | None) -> float:
        return self.record.level if level is None else check_number("level", level, above=0, below=1)

    def _critical(self, level: float) -> Any:
        record = self.record
        if record.row_df is not None:
            return critical_value(level, record.row_df)
        by_domain = critical_value(level, record.context.df)
        return by_domain[0] if len(by_domain) == 1 else by_domain[record.layout.domain]

    def _checked_limits(self, level: float | None, df: float | None = None) -> tuple[Floats, Floats]:
        record = self.record
        level = self._level(level)
        if df is None:
            return self._limits(self._critical(level), level)
        lower, upper = self._limits(critical_value(level, check_df(df)), level)
        # A domain within one PSU has a standard error of zero, which no choice of df turns into an interval.
        has_width = upper - lower > 1e-9 * np.abs(record.estimate) + 1e-12
        hollow = (record.df <= 0) & (~has_width | (record.se < 1e-12))
        return np.where(hollow, np.nan, lower), np.where(hollow, np.nan, upper)

    def confint(self, level: float | None = None, *, df: float | None = None) -> pd.DataFrame:
        """Pointwise limits, from t on each estimate's degrees of freedom. `df=math.inf` gives normal limits."""
        lower, upper = self._checked_limits(level, df)
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self._index)

    def _df_column(self, df: Any) -> Any:
        is_whole = np.isfinite(df).all() and (df == np.floor(df)).all()
        return np.full(len(self), df, dtype=int if is_whole else float)

    def to_frame(self, level: float | None = None) -> pd.DataFrame:
        """One tidy row for each estimate, with its limits, its degrees of freedom and its number of rows."""
        record = self.record
        lower, upper = self._checked_limits(level)
        df = self._df_column(record.df)
        values = (record.estimate.copy(), record.se.copy(), lower, upper, df, np.full(len(self), record.n))
        columns = record.labels() | dict(zip(TIDY_COLUMNS, values, strict=True))
        columns |= {name: column.copy() for name, column in record.extra.items()}
        return pd.DataFrame(columns, copy=False)

    def _t_statistic(self, null: Floats, df: Any) -> Floats:
        """Robust limits need not be symmetric, so their test is the one that they invert."""
        record = self.record
        is_symmetric = record.reference is None and all(rule is intervals.wald for rule in record.intervals.values())
        is_rounding = record.error <= 1e-13 * np.abs(record.estimate)
        if record.context.robust and not is_symmetric:
            has_no_width = is_rounding & (record.shape.one_row + record.shape.one_row_less == 0)
            return np.where(has_no_width, np.nan, testing.inverted_statistic(self._limits, record.estimate, null, df))
        return divide(record.estimate - null, np.where(is_rounding, 0, record.error))

    def test(
        self, null: Numbers = 0, *, df: float | None = None, alternative: testing.Alternative = "two-sided"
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
        0    api00   670.812  30.099      1.991   4   0.117
        """
        record = self.record
        check_choice("alternative", alternative, testing.ALTERNATIVES)
        used_df = record.df if df is None else np.float64(check_df(df))
        statistic = self._t_statistic(testing.read_null(null, self._index), used_df)
        pvalue = testing.tail(statistic, used_df, alternative)
        record.doubting(
            "A p-value is NaN in {}: some estimate has no standard error, or no degrees of freedom.", np.isnan(pvalue)
        )
        columns = record.labels("statistic", "pvalue")
        columns |= {"estimate": record.estimate, "se": record.se, "statistic": statistic}
        return pd.DataFrame(columns | {"df": self._df_column(used_df), "pvalue": pvalue})

    @property
    def _denominator(self) -> Any:
        """The rows that each estimate is judged on."""
        return self.record.n

    def _standard_df(self) -> Floats:
        """The standard takes the design's own degrees of freedom for a share, under either kind of inference."""
        record = self.record
        context = record.context
        parts = self._by_variable
        if parts and np.array_equal(record.df, record.layout.arrange([part.record.df for part in parts])):
            return record.layout.arrange([part._standard_df() for part in parts])
        if context.robust and context.footprint is not None and record.row_df is None:
            return np.where(record.scales == "share", record.by_row(context.footprint.df), record.df)
        return record.df

    def _verdicts(self, cv: Thresholds, rows: Ints | slice = slice(None)) -> dict[str, Any]:
        record = self.record
        context = record.context
        df = self._standard_df()
        borrows = context.counts_bias
        needs_own_limits = borrows or (record.scales != "share").any()
        limits = self._checked_limits(LEVEL) if needs_own_limits else (np.nan, np.nan)
        columns = (record.estimate, record.extra.get("rmse", record.se), self._denominator, df, record.scales, *limits)
        judged = Judged(*(np.broadcast_to(column, len(self))[rows].copy() for column in columns))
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
        columns = self.record.labels()
        return pd.DataFrame(columns | {free_name(name, columns): column for name, column in self._verdicts(cv).items()})

    def _formatted(self, form: Format) -> Table:
        level = self._level(form.level)
        return tidy_table(self.to_frame(level), self.record, self._verdicts(form.cv), form, level)

    def _summary_rows(self) -> Ints:
        return np.arange(len(self.record.estimate))

    def _summary_tables(self) -> list[pd.DataFrame]:
        """Tables to print after the estimates."""
        return []

    def _summary_facts(self) -> dict[str, str]:
        return self.record.context.facts

    def summary(self, level: float | None = None) -> Summary:
        """The estimates, how they were made, and every choice made on the way."""
        record = self.record
        context = record.context
        rows = self._summary_rows()[:_MOST_SUMMARY_ROWS]
        described = [name for name in [*record.layout.variables, *context.domains] if context.labels.get(name)]
        facts = {name: context.labels[name] for name in described} | self._summary_facts()
        facts["Intervals"] = f"{100 * self._level(level):g}%, {facts.get('Intervals', 'Wald')}, from t on the df shown"
        notes = list(self.notes)
        if len(rows) < len(self):
            notes.append(f"Showing {len(rows):,} of {counted(len(self), 'row')}; to_frame() has them all.")
        table, meanings = with_flags(self.to_frame(level).iloc[rows], self._verdicts(None, rows)["flag"])
        return summarise(record.title, facts, [table, *self._summary_tables()], notes + meanings)

    @styled("x")
    def plot(self, ax: "Axes | None" = None, *, level: float | None = None) -> "Axes":
        """Each estimate as a point on its interval. Returns the Axes."""
        from pysvydesign.estimates import plots

        record = self.record
        limits = self._checked_limits(level)
        return plots.intervals(ax, record.title, record, limits, self._level(level))

    def __len__(self) -> int:
        return len(self.record.estimate)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        return np.array(self.record.estimate, dtype=dtype)

    #: So that numpy's numbers leave a product to `__rmul__`.
    __array_priority__ = 1

    def __mul__(self, factor: float) -> "Estimates":
        """The same result in other units, such as percentages. With an array, the product is one of arrays."""
        from pysvydesign.estimates.rescaled import times

        return times(self, factor) if isinstance(factor, numbers.Real) else _with_array(np.multiply, self, factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Estimates":
        return self * (1 / divisor) if isinstance(divisor, numbers.Real) else _with_array(np.divide, self, divisor)

    def __rtruediv__(self, dividend: Floats) -> Floats:
        return _with_array(np.divide, dividend, self)

    def __float__(self) -> float:
        record = self.record
        if len(record.estimate) != 1:
            raise TypeError(f"This result has {len(record.estimate):,} estimates. Pick one from .estimate.")
        return float(record.estimate[0])


def _with_array(operation: np.ufunc, *operands: object) -> Any:
    has_array = any(isinstance(operand, np.ndarray | np.generic) for operand in operands)
    return operation(*map(np.asarray, operands)) if has_array else NotImplemented


def index_of(columns: dict[str, Any]) -> pd.Index:
    if len(columns) == 1:
        ((name, labels),) = columns.items()
        return pd.Index(labels, name=name)
    return pd.MultiIndex.from_arrays(list(columns.values()), names=list(columns))
