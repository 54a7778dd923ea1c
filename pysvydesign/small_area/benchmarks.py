"""Moves small areas' estimates so that they add up to a figure, overall or within each region."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from pysvydesign.core.arrays import Bools, Floats, Ints, offsets_of, stable_order
from pysvydesign.core.errors import Notes, SurveyError, check_number, listing
from pysvydesign.design.population import CellCounts
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.layout import Context
from pysvydesign.estimates.record import Record
from pysvydesign.formula.columns import cross, require_complete
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.labels import label_text
from pysvydesign.formula.matrix import columns_read
from pysvydesign.formula.symbol import Symbol
from pysvydesign.formula.terms import FormulaLike, some_terms

#: True for the direct overall figure, or a formula of regions for each one's. Or the figures themselves: a number, a
#: Series indexed by region, or a result.
BenchmarkLike: TypeAlias = bool | float | FormulaLike | pd.Series | Estimates

_MOST_MOVE = 2  # root mean squared errors, over all domains
_MOST_REWEIGHTING = 1.5  # between two totals of the same rows' weights, if both count the same units
_PROBED_UNITS = 2_000


@dataclass(frozen=True)
class AreaTable:
    """What is known of each domain as a whole."""

    #: A row for each domain.
    frame: pd.DataFrame
    #: The population's other columns, which differ within some domain.
    varying: tuple[str, ...] = ()

    @classmethod
    def of_units(cls, units: pd.DataFrame, domain: Ints, domains: int) -> "AreaTable":
        one_unit = np.zeros(domains, dtype=np.intp)
        one_unit[domain] = np.arange(len(domain))
        probed = np.arange(0, len(domain), -(-len(domain) // _PROBED_UNITS))
        is_constant = np.zeros(units.shape[1], dtype=bool)
        for position, (_, column) in enumerate(units.items()):
            values = column.array
            if values.take(probed).equals(values.take(one_unit[domain[probed]])):  # spares most columns a whole pass
                is_constant[position] = values.equals(values.take(one_unit[domain]))
        return cls(units.iloc[one_unit, is_constant], tuple(units.columns[~is_constant]))


@dataclass(frozen=True)
class Benchmark:
    #: Each domain's region; and the regions, which have no names where the figure is overall.
    region: Ints
    regions: CellCounts
    #: Each region's figure. None for the direct ones.
    figures: Floats | None = None

    @classmethod
    def read(cls, benchmark: BenchmarkLike, areas: AreaTable) -> "Benchmark | None":
        overall = cls(np.zeros(len(areas.frame), dtype=np.intp), CellCounts((), (), np.array([len(areas.frame)])))
        if isinstance(benchmark, bool | np.bool_):
            return overall if benchmark else None
        if isinstance(benchmark, Estimates):
            benchmark = _figures_of(benchmark._of_one_measure())
        if isinstance(benchmark, pd.Series):
            return cls._with_figures(benchmark, areas)
        if isinstance(benchmark, Mapping):
            raise SurveyError("Give figures by region in benchmark= as a Series whose index is named after the region.")
        if isinstance(benchmark, str | Symbol | list | tuple):
            return cls._within(benchmark, areas)
        return replace(overall, figures=np.array([check_number("benchmark", benchmark)]))

    @classmethod
    def _within(cls, formula: FormulaLike, areas: AreaTable) -> "Benchmark":
        terms = some_terms(formula, [*areas.frame.columns, *areas.varying], "benchmark")
        if crossing := columns_read(terms, areas.varying):
            raise SurveyError(
                f"Each domain must lie within one region of benchmark=, but {listing(crossing)} differs within some. "
                "Add it to by=."
            )
        factors = [Evaluator(areas.frame, "what is known of the areas").factor(term) for term in terms]
        for factor in factors:
            require_complete(factor, "in benchmark=", "Give every area its region.")
        region, labels = cross(factors)
        return cls(region, CellCounts(tuple(term.name for term in terms), tuple(labels), np.bincount(region) * 1.0))

    @classmethod
    def _with_figures(cls, figures: pd.Series, areas: AreaTable) -> "Benchmark":
        names = [name for name in figures.index.names if isinstance(name, str)]
        if len(names) < figures.index.nlevels or not figures.index.is_unique:
            raise SurveyError(
                "A Series in benchmark= needs one figure for each region, in an index named after the regions' "
                "variable. Use rename_axis()."
            )
        within = cls._within(names, areas)
        labels = within.regions.labels
        position = figures.index.get_indexer(labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels))
        if position.min() < 0:
            raise SurveyError(f"benchmark= has no figure for {within.describe(np.flatnonzero(position < 0))}. Add it.")
        given = [check_number("Each figure in benchmark", figure) for figure in figures.iloc[position]]
        return replace(within, figures=np.array(given))

    def describe(self, regions: Ints) -> str:
        return listing(self.regions.describe(region) or "the population" for region in regions)

    def means(self, values: Floats, sizes: Floats) -> Floats:
        """From (domains, k) values to the (regions, k) means. A region of no size has NaN."""
        totals = np.zeros((len(self.regions.counts), values.shape[1]))
        np.add.at(totals, self.region, sizes[:, None] * values)
        region_sizes = np.bincount(self.region, sizes)[:, None]
        return np.divide(totals, region_sizes, out=np.full(totals.shape, np.nan), where=region_sizes > 0)

    def apply(
        self, before: Floats, mse: Floats, sizes: Floats, direct: Floats, is_exact: Bools, *, is_share: bool
    ) -> tuple[Floats, Notes]:
        """The moved (domains, k) estimates, and what is to be said. `direct` holds the regions' direct figures."""
        if self.figures is not None and before.shape[1] > 1:
            raise SurveyError("A figure in benchmark= belongs to one poverty line. Ask for one line at a time.")
        targets = direct if self.figures is None else self.figures[:, None]
        is_unsampled = np.isnan(targets.sum(axis=1))
        after = before.copy()
        order = stable_order(self.region, len(targets))
        for region, domains in enumerate(np.split(order, offsets_of(np.bincount(self.region))[1:-1])):
            free = domains[~is_exact[domains]]
            exact = domains[is_exact[domains]]
            if is_unsampled[region] or not len(free):
                continue
            shares = sizes[free] / sizes[free].sum()
            for output, target in enumerate(targets[region]):
                rest = (target * sizes[domains].sum() - sizes[exact] @ before[exact, output]) / sizes[free].sum()
                estimates = before[free, output]
                if (is_share and not 0 < rest < 1 - 1e-12) or (rest <= 0 <= estimates.min() < estimates.max()):
                    raise SurveyError(
                        f"Benchmarking {self.describe(np.array([region]))} to a figure of {target:.4g} would "
                        f"{'make every domain poor, or none' if is_share else 'take positive means to zero or below'}. "
                        "Give a better figure or broader regions as benchmark=, or leave it out."
                    )
                after[free, output] = (_by_odds if is_share else _by_ratio)(estimates, shares, rest)

        notes = Notes()
        note = self._note(self.means(before, sizes)[~is_unsampled], targets[~is_unsampled])
        if (sizes @ (after - before) ** 2 > _MOST_MOVE**2 * (sizes @ mse)).any():
            notes.doubt(
                f"{note} It is over {_MOST_MOVE} times their own error, so either the model is wrong or that figure is "
                "poor, as a small sample or missing values can make it."
            )
        else:
            notes.append(note)
        if is_unsampled.any():
            notes.doubt(
                f"There is no direct figure for {self.describe(np.flatnonzero(is_unsampled))}, which has no sample, so "
                "its domains are not benchmarked. Merge it with another region."
            )
        return after, notes

    def _note(self, sums: Floats, targets: Floats) -> str:
        whose = "direct" if self.figures is None else "given"
        where = f"figure of each {' and '.join(self.regions.names)}" if self.regions.names else "overall figure"
        return (
            f"The estimates are benchmarked. They added up to {_spelled(sums)}, and were moved to the {whose} {where}, "
            f"{_spelled(targets)}. rmse counts the move."
        )


def _subject(record: Record) -> str:
    """What the first estimate is of: its variable, its category or point, and any measure of poverty."""
    layout = record.layout
    facts = record.context.facts
    point = "" if layout.points is None or layout.points[0] is None else f" at {label_text(layout.points[0])}"
    return layout.variables[0] + point + (f" ({facts['Measure']})" if "Line" in facts else "")


def doubting_subject(record: Record, benchmark: BenchmarkLike) -> Record:
    """Another survey may have its own name for the variable, so a result of something else is not refused."""
    if not isinstance(benchmark, Estimates):
        return record
    given = _subject(benchmark._of_one_measure())
    if given == _subject(record):
        return record
    message = (
        f"benchmark= is a result of {given}, but these estimates are of {_subject(record)}. If those are the same "
        "thing, pass its number, or a Series by region."
    )
    return replace(record, context=record.context.doubting(message))


def check_units(benchmark: BenchmarkLike, context: Context, persons_per_unit: float) -> None:
    """Refuses a result that counts households where the domains count persons, or the reverse. Its weights tell."""
    if not isinstance(benchmark, Estimates):
        return
    given = benchmark.record.context
    ratio = np.nan
    is_reweighted = False
    if given.sample is not None and context.sample is not None:
        theirs, ours = given.sample.design.weights, context.sample.design.weights
        ratio = theirs.sum() / ours.sum()
        is_reweighted = given.sample.index.equals(context.sample.index) and not np.allclose(theirs, ratio * ours)
    if "Counted" in given.facts:
        agrees = given.facts["Counted"] == context.facts.get("Counted")
    elif persons_per_unit != 1:
        agrees = abs(np.log(ratio / persons_per_unit)) < abs(np.log(persons_per_unit)) / 2
    else:
        agrees = not is_reweighted or abs(np.log(ratio)) < np.log(_MOST_REWEIGHTING)
    if not agrees:
        raise SurveyError(
            "The result in benchmark= does not seem to count the same units as these estimates, such as households "
            "against the persons of population_weights=. Pass benchmark=True or a formula of regions; or, if it does "
            "count the same, its number or a Series by region."
        )


def _figures_of(record: Record) -> float | pd.Series:
    domains = record.context.domains
    if record.context.estimand != "mean" or record.layout.point_name == "quantile":
        raise SurveyError(
            "A result in benchmark= must be a mean or a share, which the areas average to: not a total, a quantile or "
            "a measure of spread. Use svymean or svypoverty."
        )
    if len(record.estimate) != len(record.context.n):
        raise SurveyError("A result in benchmark= must have one estimate for each region.")
    if not domains:
        return float(record.estimate[0])
    return pd.DataFrame(domains).assign(_figure=record.estimate).set_index(list(domains))["_figure"]


def _spelled(figures: Floats) -> str:
    return listing(f"{figure:.5g}" for figure in figures.ravel())


def _by_ratio(estimates: Floats, shares: Floats, target: float) -> Floats:
    """One factor for all; or one amount, where their signs differ."""
    current = shares @ estimates
    if estimates.min() >= 0 and target >= 0 and current > 0:
        return estimates * (target / current)
    return estimates + (target - current)


def _by_odds(estimates: Floats, shares: Floats, target: float) -> Floats:
    """One factor on all the odds, which keeps every rate within 0 and 1."""
    from scipy import optimize

    logits = special.logit(np.clip(estimates, 1e-15, 1 - 1e-15))
    return special.expit(logits + optimize.brentq(lambda move: shares @ special.expit(logits + move) - target, -80, 80))
