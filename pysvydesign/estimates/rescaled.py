"""A result in other units, or with rows for domains that have no sample. Its limits and tests are its source's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats, Ints, offsets_of
from pysvydesign.core.errors import SurveyError, check_number, counted
from pysvydesign.estimates.derived import pooled_estimates
from pysvydesign.estimates.estimates import Estimates, index_of
from pysvydesign.estimates.layout import Context, Layout
from pysvydesign.estimates.record import Reach, Record, Sides
from pysvydesign.report.exportable import Thresholds
from pysvydesign.variance.contract import Covariance
from pysvydesign.variance.intervals import Shape

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 5_000_000


@dataclass(frozen=True)
class _Picks:
    """Each new estimate is one of the source's times a factor. A factor of NaN makes an empty row."""

    rows: Ints
    factors: Floats

    def of(self, values: Any) -> Any:
        return values[self.rows] if np.ndim(values) else values

    def signed(self, values: Any) -> Floats:
        return self.of(values) * self.factors

    def size(self, values: Any) -> Floats:
        return self.of(values) * np.abs(self.factors)

    def count(self, values: Any) -> Any:
        return np.where(np.isnan(self.factors), 0, self.of(values))

    @property
    def signs(self) -> "_Picks":
        return _Picks(self.rows, np.sign(self.factors))

    def by_side(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """A negative factor swaps the sides."""
        return np.where(self.factors < 0, upper, lower), np.where(self.factors < 0, lower, upper)

    def matrix(self, covariance: Covariance) -> Floats:
        factors = np.nan_to_num(self.factors)
        return covariance()[np.ix_(self.rows, self.rows)] * np.outer(factors, factors)

    def excess(self, source: Record) -> Floats:
        return self.matrix(lambda: source.excess_covariance(np.nan_to_num(source.vcov())))

    def errors(self, sides: Sides, fraction: float) -> tuple[Floats, Floats]:
        return self.by_side(*map(self.size, sides.errors(fraction)))

    def rounding(self, sides: Sides) -> Floats:
        return np.nan_to_num(self.size(sides.rounding()))

    def reach(self, inner: Reach, rows: Ints, gradient: Floats) -> tuple[float, int]:
        if np.isnan(self.factors[rows]).any():
            return 0, 0
        return inner(self.rows[rows], gradient * self.factors[rows])

    def extra(self, name: str, values: Floats) -> Floats:
        if name in ("first", "second"):
            return self.signed(values)
        if name in ("statistic", "cv", "cvpct"):
            return self.signs.signed(values)
        power = {"rmse": 1, "var": 2}.get(name, 0)
        return self.signs.size(values) * np.abs(self.factors) ** power

    def record(self, source: Record, context: Context, layout: Layout) -> Record:
        """With all that contrasts read."""
        covariance: Covariance = partial(self.matrix, source.covariance)
        if kept := source.replicates:
            deviations = np.nan_to_num(kept.deviations[:, self.rows] * self.factors)
            covariance = replace(kept, deviations=deviations, values=kept.values[:, self.rows] * self.factors)
        if sides := source.sides:
            correlation = partial(self.signs.matrix, sides.correlation)
            sides = Sides(partial(self.errors, sides), partial(self.rounding, sides), correlation)
        return Record(
            title=source.title,
            context=context,
            layout=layout,
            estimate=self.signed(source.estimate),
            se=self.size(source.se),
            covariance=covariance,
            scale=self.of(source.scales),
            shape=Shape(skewness=self.signs.signed(source.shape.skewness)),
            level=source.level,
            extra={name: self.extra(name, values) for name, values in source.extra.items()},
            wider_error=self.size(source.error),
            excess=partial(self.excess, source),
            sides=sides,
            row_df=self.count(source.df),
            row_n=self.count(source.n),
            row_reach=partial(self.reach, source.reach),
            reference=source.reference and self.record(source.reference, context, layout),
            influence=source.influence and source.influence.take(self.rows).times(self.factors),
        )


class _Rescaled(Estimates):
    def __init__(self, record: Record, source: Estimates, picks: _Picks, redo: Callable[[Any], Estimates]) -> None:
        """`redo` does to another result what was done to the source."""
        super().__init__(record)
        self._source = source
        self._picks = picks
        self._redo = redo

    def _pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        if len({isinstance(result, _Rescaled) and np.nanmax(result._picks.factors) for result in results}) > 1:
            raise SurveyError("The results were multiplied by different numbers. Pool them first, and then multiply.")
        return self._redo(pooled_estimates([result._source for result in results]))

    @cached_property
    def _index(self) -> pd.Index:
        labels = self.record.layout.columns(self.record.context, self.record.extra)
        return index_of({name: labels[name] for name in labels if name in self._source._index.names})

    def _checked_limits(self, level: float | None, df: float | None = None) -> tuple[Floats, Floats]:
        limits = self._source._checked_limits(self._level(level), df)
        return self._picks.by_side(*map(self._picks.signed, limits))

    def _t_statistic(self, null: Floats, df: Any) -> Floats:
        picks = self._picks
        is_real = ~np.isnan(picks.factors)
        df = np.broadcast_to(df, len(self))[is_real]
        return picks.signs.signed(self._source._t_statistic((null / picks.factors)[is_real], df))

    def _verdicts(self, cv: Thresholds, rows: Ints | slice = slice(None)) -> dict[str, Any]:
        """A percentage is judged as the proportion that it is."""
        picks = self._picks
        found = {name: picks.of(np.asarray(column)) for name, column in self._source._verdicts(cv).items()}
        found["lower"], found["upper"] = picks.by_side(found["lower"] * picks.factors, found["upper"] * picks.factors)
        found |= {"estimate": self.record.estimate, "se": self.record.se, "width": found["upper"] - found["lower"]}
        if (is_empty := np.isnan(picks.factors)).any():
            empty = super()._verdicts(cv)
            found = {name: np.where(is_empty, empty[name], column) for name, column in found.items()}
        return {name: column[rows] for name, column in found.items()}

    def to_frame(self, level: float | None = None) -> pd.DataFrame:
        """One tidy row for each estimate, with the columns that its source has."""
        frame = super().to_frame(level)
        others = self._source.to_frame().drop(columns=frame.columns, errors="ignore")
        rows = np.where(np.isnan(self._picks.factors), -1, self._picks.rows)
        return frame.join(others.reindex(rows).set_axis(frame.index))


@runtime_checkable
class _Curves(Protocol):
    def band(self, level: float | None = None, **options: Any) -> pd.DataFrame: ...


class _RescaledCurves(_Rescaled):
    def band(self, level: float | None = None, **options: object) -> pd.DataFrame:
        """The original's simultaneous band, in these units. It takes the same options."""
        assert isinstance(self._source, _Curves)
        band = self._source.band(level, **options)
        lower, upper = self._picks.by_side(*(self._picks.signed(band[side].to_numpy()) for side in ("lower", "upper")))
        return band.assign(estimate=self.record.estimate, lower=lower, upper=upper)

    def plot(self, ax: "Axes | None" = None, **options: Any) -> "Axes":
        """The original's figure, in these units. It takes the same options, and returns the Axes."""
        from pysvydesign.estimates.plots.style import Drawing

        drawing = Drawing(ax)
        ax = self._source.plot(ax, **options)
        drawing.multiply(ax, self._picks.factors[0])
        return ax


def times(result: Estimates, factor: float) -> Estimates:
    if check_number("A result's factor", factor) == 0:
        raise SurveyError("A result cannot be multiplied by zero, which would leave it no limits or tests.")
    source = result.record
    picks = _Picks(np.arange(len(result)), np.full(len(result), float(factor)))
    record = picks.record(
        source, source.context.noting(f"The original estimates were multiplied by {factor:g}."), source.layout
    )
    scale = np.where((source.scales == "signed") | (factor < 0), "signed", "amount")
    kind = _RescaledCurves if isinstance(result, _Curves) else _Rescaled
    return kind(replace(record, scale=scale), result, picks, partial(times, factor=factor))


def every_level(context: Context) -> dict[str, pd.Index]:
    """Of each `by` variable: its categories, or else the values that its domains have."""
    own_order = {name: levels.categories for name, levels in context.levels.items() if levels is not None}
    return {
        name: own_order[name] if name in own_order else pd.Index(pd.factorize(labels, sort=True)[1])
        for name, labels in context.domains.items()
    }


def with_empty_domains(result: Estimates, sampled: Mapping[str, pd.Index]) -> Estimates:
    """Every combination of levels is a domain. One without a sample has the first one's rows, as NaN.

    `sampled` has each variable's values, those included whose rows all lack another variable.
    """
    source = result.record
    context = source.context
    layout = source.layout
    levels = every_level(context)
    for name in levels.keys() & sampled.keys():
        if context.levels.get(name) is None:
            levels[name] = levels[name].union(sampled[name])
    sizes = np.bincount(layout.domain)
    if np.prod([float(len(labels)) for labels in levels.values()]) * sizes[0] > _MOST_ROWS:
        raise SurveyError(f"With its empty groups the result would pass {_MOST_ROWS:,} rows. Leave them out.")
    grid = pd.MultiIndex.from_product(list(levels.values()))
    domain = pd.MultiIndex.from_arrays([context.domains[name] for name in levels]).get_indexer(grid)
    if domain.min() >= 0:
        return result
    like = np.maximum(domain, 0)
    counts = sizes[like]
    rows = np.repeat(offsets_of(sizes)[like] - offsets_of(counts)[:-1], counts) + np.arange(counts.sum())
    picks = _Picks(rows, np.repeat(np.where(domain < 0, np.nan, 1), counts))
    context = replace(
        context.noting(f"{counted(int((domain < 0).sum()), 'group')} without sampled rows, shown as NaN."),
        domains={name: grid.get_level_values(position).rename(None) for position, name in enumerate(levels)},
        df=np.where(domain < 0, 0, context.df[like]),
        n=np.where(domain < 0, 0, context.n[like]),
        design_df=None,
        footprint=None,
    )
    layout = replace(layout.take(rows), domain=np.repeat(np.arange(len(grid)), counts))
    record = picks.record(source, context, layout)
    return _Rescaled(record, result, picks, partial(with_empty_domains, sampled=sampled))
