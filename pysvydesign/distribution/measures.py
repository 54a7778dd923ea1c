"""Any measure of a distribution, from any estimate of its CDF.

The estimate becomes masses on values, and the measure is taken of those. By the chain rule, a row's influence on
the measure is its influence on each mass, times that mass's influence on the measure.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from pysvydesign.calls.by_domain import Linearise, linearised_by_domain
from pysvydesign.core.arrays import Bools, Floats, Ints, divide, offsets_of, sort_order
from pysvydesign.core.progress import progress
from pysvydesign.distribution import indices
from pysvydesign.distribution.curve import Distribution, Empirical, Steps
from pysvydesign.distribution.indices import Incomes, Linear
from pysvydesign.distribution.pointwise import (
    Estimator,
    Pointwise,
    Stepped,
    blocks,
    cached_blocks,
    grid_for,
    hold_between,
)
from pysvydesign.variance.contract import (
    Covariance,
    Design,
    Influence,
    KnownCovariance,
    Merged,
    Scope,
    ScopeCovariance,
    Statistic,
    Total,
    check_held,
)
from pysvydesign.variance.influence import RowInfluence, row_values
from pysvydesign.variance.means import Mean
from pysvydesign.variance.replicated import MOST_VALUES, ReplicatedScope
from pysvydesign.variance.tally import Tally

_SHORT = 1e-10  # of the largest value: a point this far before a jump is short of it, whatever the rounding
_ROUNDS = 4  # of halving the grid's coarsest cells
_PER_ROUND = 80
_MOST_WEIGHTS = 8_000_000  # replicates × rows, which are sorted together


@dataclass(frozen=True)
class Shaped(Merged):
    """What an engine has learnt of one variable's distribution, which its merged rows do not show."""

    #: The variable's exact CDF in each domain of the analysis.
    steps: Steps | None = None
    #: Its density at the points where a standard error needs it: by domain, and under None for all together.
    heights: Mapping[int | None, Mapping[float, float]] = field(default_factory=dict)


def known_steps(scope: Scope) -> Steps | None:
    merged = scope.design.merged
    return merged.steps if isinstance(merged, Shaped) else None


def known_heights(scope: Scope, domain: int | None) -> Mapping[float, float] | None:
    merged = scope.design.merged
    return merged.heights.get(domain) if isinstance(merged, Shaped) else None


@dataclass(frozen=True)
class Grid:
    """Rising points, and a value to stand for the mass of each cell between two of them."""

    points: Floats
    values: Floats

    @classmethod
    def around(cls, jumps: Floats, span: tuple[float, float]) -> "Grid":
        """Each possible jump has a narrow cell of its own, so that its mass stays exactly where it is."""
        jumps = np.unique([*jumps, *span])
        short = jumps - _SHORT * (np.abs(jumps).max() or 1)
        points = np.unique([short, jumps])
        middles = (points[:-1] + points[1:]) / 2
        return cls(points, np.where(np.isin(points[1:], jumps), points[1:], middles))

    def refined(self, evaluate: Callable[[Floats], Floats]) -> tuple["Grid", Floats]:
        """Halve the cells with the most mass × width. Returns the finer grid, and the (..., points) shares on it."""
        grid = self
        shares = evaluate(grid.points)
        for _ in range(_ROUNDS):
            masses = np.nan_to_num(np.abs(np.diff(shares))).reshape(-1, len(grid.values)).mean(axis=0)
            # Masses of both signs can cancel within a cell, so width counts by itself too.
            coarseness = np.diff(grid.points) * (masses + 0.1 / len(masses))
            cells = np.sort(np.argsort(coarseness)[-_PER_ROUND:])
            cells = cells[grid.values[cells] < grid.points[cells + 1]]
            if not len(cells):
                break
            middles = grid.values[cells]
            values = grid.values.copy()
            values[cells] = (middles + grid.points[cells + 1]) / 2
            values = np.insert(values, cells, (grid.points[cells] + middles) / 2)
            grid = Grid(np.insert(grid.points, cells + 1, middles), values)
            shares = np.insert(shares, cells + 1, evaluate(middles), axis=-1)
        return grid, shares


def slopes_in_shares(influence: Floats) -> Floats:
    """From a measure's derivative in each cell's mass, to its derivative in F at the cells' ends."""
    return -np.diff(influence, prepend=0, append=0)


def just_below_zero(sampled: Floats) -> Floats:
    return np.array([-_SHORT * np.abs(sampled).max(initial=0)])


def effective_rows(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


@dataclass(frozen=True)
class Masses:
    incomes: Incomes
    #: From (outputs, masses) influence values to those of the domain's rows.
    to_rows: Callable[[Floats], Floats]


def _evaluate(estimator: Estimator, t: Floats) -> Floats:
    def compute(new: Ints) -> Floats:
        return np.concatenate([estimator.estimate(t[new[block]]) for block in blocks(len(new), len(estimator.y))])

    return estimator.known.at(t, compute)


def masses_on_grid(
    curve: Pointwise, domain: int, lines: Floats | None, held: Callable[[Floats, Floats], Floats], monotone: bool
) -> Masses:
    """`lines` are the domain's own. `held` bounds the predictions, given the sampled values."""
    estimator = curve.estimators[domain]
    assert estimator is not None
    rows = len(estimator.y)
    jumps = grid_for(estimator.y, estimator.span, estimator.work)
    if lines is not None:
        jumps = np.append(jumps, lines[np.isfinite(lines)])

    grid, shares = Grid.around(jumps, estimator.span).refined(partial(_evaluate, estimator))
    if lines is not None and monotone and curve.irregular:
        within = curve.genuine.own(domain)
        steps = Steps(
            curve.genuine.values[within], curve.genuine.shares[within], np.array([0, within.stop - within.start])
        )
        shares = hold_between(steps, shares[None], grid.points)[0]
    values = held(grid.values, estimator.y)

    def to_rows(influence: Floats) -> Floats:
        slopes = estimator.size * slopes_in_shares(influence)
        moving = np.flatnonzero(slopes.any(axis=0))
        found = np.zeros((len(slopes), rows))
        for block in blocks(len(moving), rows):
            found += slopes[:, moving[block]] @ estimator.linearised(grid.points[moving[block]])[1]
        return found

    incomes = Incomes(values, estimator.size * np.diff(shares), effective_rows(estimator.w), is_curve=True)
    return Masses(incomes, to_rows)


@dataclass(frozen=True)
class Measure:
    #: From a domain's number and its distribution.
    compute: Callable[[int, Incomes], Linear]
    outputs: int = 1
    #: Whether replicates can estimate it afresh. A jackknife cannot bear one that rests on a quantile.
    smooth: bool = True
    #: Whether it takes logarithms or powers, so that a model's predictions are held at the least sampled value.
    logs: bool = False
    #: The (domains, k) poverty lines. A measure with lines reads the repaired CDF, so a rate is what F shows.
    lines: Floats | None = None
    #: Whether it is a mean over units, so that it adds up over domains.
    linear: bool = False
    #: The least that a model's prediction counts as.
    floor: float = -np.inf

    def held(self, predictions: Floats, sampled: Floats) -> Floats:
        if self.logs and self.lines is not None:  # the least sampled value may lie above the line
            return np.where(predictions > 0, predictions, sampled.min())
        return np.maximum(predictions, sampled.min() if self.logs else self.floor)

    def __call__(self, domain: int, incomes: Incomes) -> tuple[Floats, Floats]:
        """The (outputs,) estimate and the (outputs, masses) influence values."""
        if not incomes.size > 0:
            return np.full(self.outputs, np.nan), np.zeros((self.outputs, len(incomes.y)))
        estimate, influence = self.compute(domain, incomes)
        return np.atleast_1d(estimate), np.nan_to_num(np.atleast_2d(influence()))

    def value(self, domain: int, incomes: Incomes) -> Floats:
        if not incomes.size > 0:
            return np.full(self.outputs, np.nan)
        return np.atleast_1d(self.compute(domain, incomes).estimate)


@dataclass(frozen=True)
class Anchor:
    """The medians that lines rest on, one for each domain of `scope`, with each row's influence on its own."""

    values: Floats
    scope: Scope
    influence: Floats

    @cached_property
    def covariance(self) -> Floats:
        return self.measured()()

    def measured(self) -> ScopeCovariance:
        everywhere = self.scope.design.within(replace(self.scope.rows, borrowing=True))
        return everywhere.measure(Total(Tally.of_columns([self.influence]))).covariance

    def under(self, design: Design) -> "Anchor":
        """With the same weighted influence values under another weighting of the sample, for covariances there."""
        if design is self.scope.design:
            return self
        scope = design.within(self.scope.rows)
        influence = divide(self.influence * self.scope.weights, scope.weights)
        return replace(self, scope=scope, influence=np.nan_to_num(influence))

    def added_to(self, at_fixed_lines: RowInfluence, loadings: Floats) -> RowInfluence:
        """The influence values of estimates that have these (estimates, medians) slopes."""

        def values() -> Any:
            from scipy import sparse

            anchor = self.under(at_fixed_lines.design)
            on_medians = row_values(anchor.scope, Total(Tally.of_columns([anchor.influence])))
            return at_fixed_lines.values() + on_medians @ sparse.csc_array(loadings.T)

        return RowInfluence(at_fixed_lines.design, values)

    def on(self, scope: Scope) -> Floats:
        """The (medians, rows) influence values of another scope's rows."""
        rows = np.arange(len(scope.design.weights))
        found = np.zeros((self.scope.count, len(rows)))
        median_of_row = self.scope.by_row(np.arange(self.scope.count))
        found[median_of_row, self.scope.rows.take(rows)] = self.under(scope.design).influence
        return found[:, scope.rows.take(rows)]


#: An anchor, and the (outputs, medians) derivatives of a domain's estimates with respect to it.
Anchoring: TypeAlias = tuple[Anchor, Callable[[int, Incomes], Floats]]


@dataclass(frozen=True)
class Outcome:
    """Flat, by domain, then variable, then output."""

    estimate: Floats
    variance: Floats
    covariance: Covariance
    #: The mean squared error, where the bias of borrowing is estimated.
    mse: Floats | None = None
    #: Where each domain's estimate rests on its own rows: their scope, and the statistic that has their influence.
    measured_as: tuple[Scope, Statistic] | None = None
    #: An error that the influence values do not see, and that robust limits allow for.
    rounding: Floats | None = None
    #: An error that domains share, from a benchmark's move or a model's known bias. `mse` counts it.
    move: Floats | None = None
    #: How far the centre of a predicted share's limits lies from it.
    offset: Floats | float = 0.0
    influence: RowInfluence | None = None


class Source(ABC):
    """Estimated CDFs in every domain, of which measures can be taken."""

    #: Each variable's sampled values.
    samples: list[Floats]
    #: Which domains have an estimate.
    defined: Bools
    #: Whether the estimates can leave [0, 1].
    irregular = False
    #: Whether a share's error need not shrink near 0 or 1.
    unconfined = False
    #: Whether a domain's masses are its own rows, in their order.
    is_weighted_sample = False

    @abstractmethod
    def measure(self, measure: Measure, anchoring: Anchoring | None = None) -> Outcome: ...

    @property
    @abstractmethod
    def by_domain(self) -> Scope:
        """The sampled rows, in their domains."""

    def parts_of_sample(self, variable: int) -> Iterator[Floats]:
        """A variable's sampled values, and then each part of them that may have been coded by its own rule."""
        yield self.samples[variable]

    @abstractmethod
    def below_zero(self) -> Floats:
        """The share that each domain's model puts below zero."""


def values_by_row(distribution: Distribution) -> Floats:
    if isinstance(distribution, Empirical):
        return distribution.values
    assert isinstance(distribution, Pointwise)
    values = np.empty(len(distribution.scope.weights))
    for domain, estimator in enumerate(distribution.estimators):
        if estimator is not None:
            values[distribution.scope.members(domain)] = estimator.y
    return values


def _listed_masses(estimator: Stepped, measure: Measure) -> Masses:
    values = measure.held(estimator.values, estimator.y)
    incomes = Incomes(values, estimator.size * estimator.masses, effective_rows(estimator.w), is_curve=True)
    return Masses(incomes, lambda influence: estimator.influence_on_means(estimator.size * influence))


def _as_mean(scope: Scope, outputs: int, linearise: Linearise) -> Mean:
    """A mean θ of terms v has the influence values (v - θ) / N. Replicates total terms faster than they refit."""
    terms = np.empty((outputs, len(scope.weights)))
    for domain in np.flatnonzero(scope.sizes).tolist():
        rows = scope.members(domain)
        weights = scope.weights[rows]
        estimate, influence = linearise(domain, weights)
        terms[:, rows] = estimate[:, None] + influence * weights.sum()
    return Mean(Tally.of_columns(list(terms)))


@dataclass(frozen=True)
class _Refit:
    """A measure of weighted samples under other weights. A small domain takes many sets of them in one step."""

    scope: Scope
    samples: list[Floats]
    measure: Measure

    @cached_property
    def _ranked(self) -> list[tuple[Ints, Floats]]:
        return [sort_order(values, self.scope.domain, self.scope.count) for values in self.samples]

    def __call__(self, weights: Sequence[Floats]) -> Floats:
        """The (sets, domains, outputs) values. A domain that is left without weight has NaN."""
        scope = self.scope
        found = np.full((len(weights), scope.count, len(self.samples), self.measure.outputs), np.nan)
        bounds = offsets_of(scope.sizes).tolist()
        ranked_weights = np.empty((len(weights), len(scope.weights)))
        for variable, (order, values) in enumerate(self._ranked):
            for of_set, ranked in zip(weights, ranked_weights, strict=True):
                ranked[:] = of_set[order]
            for domain in np.flatnonzero(scope.sizes).tolist():
                rows = slice(bounds[domain], bounds[domain + 1])
                usable = np.flatnonzero(ranked_weights[:, rows].sum(axis=1) > 0)
                for block in cached_blocks(len(usable), rows.stop - rows.start):
                    incomes = Incomes(values[rows], ranked_weights[usable[block], rows], rising=True)
                    found[usable[block], domain, variable] = self.measure.compute(domain, incomes).estimate
        return found.reshape(len(weights), scope.count, -1)

    def on_replicates(self) -> Floats:
        scope = self.scope
        assert isinstance(scope, ReplicatedScope)
        numbers = range(scope.replicates.count)
        check_held(scope.count * len(self.samples) * self.measure.outputs, len(numbers), "replicates", MOST_VALUES)
        found = [
            self([scope.rows.take(scope.replicates.weights(number)) for number in numbers[block]])
            for block in progress(list(blocks(len(numbers), len(scope.weights), _MOST_WEIGHTS)), "Replicates")
        ]
        return np.concatenate(found)


MEDIAN = Measure(lambda _, incomes: indices.median(incomes), smooth=False)


class Curves(Source):
    """The CDFs of `svycdf`, in which a domain's estimate rests on its own rows."""

    #: The (replicates, domains, outputs) values of the next measure, where a caller has found them all together.
    replicated: Floats | None = None

    def __init__(self, distributions: Sequence[Distribution], monotone: bool = True) -> None:
        self._distributions = distributions
        self._monotone = monotone
        self._scope = distributions[0].scope
        self.irregular = any(curve.irregular for curve in distributions)
        self.unconfined = any(curve.unconfined for curve in distributions)
        self.is_weighted_sample = isinstance(distributions[0], Empirical)
        self.defined = self._scope.sizes > 0
        self.samples = [values_by_row(curve) for curve in distributions]

    @property
    def by_domain(self) -> Scope:
        return self._scope

    def parts_of_sample(self, variable: int) -> Iterator[Floats]:
        yield self.samples[variable]
        if self._scope.count > 1:
            yield from (self.samples[variable][self._scope.members(domain)] for domain in range(self._scope.count))

    def _masses(self, distribution: Distribution, domain: int, weights: Floats, measure: Measure) -> Masses:
        if isinstance(distribution, Pointwise):
            if isinstance(estimator := distribution.estimators[domain], Stepped):
                return _listed_masses(estimator, measure)
            lines = None if measure.lines is None else measure.lines[domain]
            return masses_on_grid(distribution, domain, lines, measure.held, self._monotone)
        values = values_by_row(distribution)[self._scope.members(domain)]
        incomes = Incomes(values, weights, heights=known_heights(self._scope, domain))
        return Masses(incomes, lambda influence: influence)

    def below_zero(self) -> Floats:
        shares = np.zeros(self._scope.count)
        for curve in self._distributions:
            if isinstance(curve, Pointwise):
                shares = np.fmax(shares, curve.evaluate(just_below_zero(values_by_row(curve)))[:, 0])
        return shares

    def anchor(self) -> Anchor:
        """Each domain's median of the first variable."""
        scope = self._scope
        values = np.full(scope.count, np.nan)
        influence = np.empty(len(scope.weights))
        for domain in np.flatnonzero(scope.sizes).tolist():
            rows = scope.members(domain)
            masses = self._masses(self._distributions[0], domain, scope.weights[rows], MEDIAN)
            incomes = replace(masses.incomes, heights=known_heights(scope, None))
            (values[domain],), on_masses = MEDIAN(domain, incomes)
            influence[rows] = masses.to_rows(on_masses)[0]
        return Anchor(values, scope, influence)

    def measure(self, measure: Measure, anchoring: Anchoring | None = None) -> Outcome:
        outputs = measure.outputs * len(self._distributions)
        slopes = np.zeros((self._scope.count, outputs, 0 if anchoring is None else len(anchoring[0].values)))

        def linearise(domain: int, weights: Floats) -> tuple[Floats, Floats]:
            estimates = []
            influences = []
            for distribution in self._distributions:
                masses = self._masses(distribution, domain, weights, measure)
                estimate, influence = measure(domain, masses.incomes)
                estimates.append(estimate)
                influences.append(masses.to_rows(influence))
                if anchoring is not None:
                    slopes[domain] = anchoring[1](domain, masses.incomes)
            return np.concatenate(estimates), np.vstack(influences)

        refits = measure.smooth and self.is_weighted_sample and isinstance(self._scope, ReplicatedScope)
        statistic: Statistic
        if refits and measure.linear:
            statistic = _as_mean(self._scope, outputs, linearise)
        else:
            statistic = linearised_by_domain(self._scope, outputs, linearise)
        statistic.replicated = self.replicated
        if refits and not measure.linear:
            refit = _Refit(self._scope, self.samples, measure)
            statistic.refit = lambda weights: refit([weights])[0]
            statistic.replicated = refit.on_replicates() if self.replicated is None else self.replicated
        on_rows = RowInfluence.of(self._scope, statistic)
        if anchoring is None:
            measured = self._scope.measure(statistic)
            outcome = Outcome(measured.estimate, measured.variance, measured.covariance, None, (self._scope, statistic))
            return replace(outcome, influence=on_rows)

        # With slopes L in the medians m: V = V(fixed lines) + L V(m) Lᵀ + L C + (L C)ᵀ, for C their covariance.
        # The anchor joins every domain to every stratum.
        everywhere = self._scope.design.within(replace(self._scope.rows, borrowing=True))
        at_fixed_lines = everywhere.measure(Total(statistic.tally)).covariance
        anchor = anchoring[0]
        loadings = np.nan_to_num(slopes).reshape(-1, len(anchor.values))
        crossed = loadings @ anchor.under(self._scope.design).measured().against(at_fixed_lines)
        covariance = at_fixed_lines() + loadings @ anchor.covariance @ loadings.T + crossed + crossed.T
        variance = np.maximum(np.diagonal(covariance), 0)
        estimate = self._scope.value(statistic).ravel()
        # Skewness is that of the domain's own rows, which move its line too.
        through_lines = np.nan_to_num(slopes)[self._scope.by_row(np.arange(self._scope.count))]
        on_lines = np.einsum("...om,...m->o...", through_lines, anchor.on(self._scope).T)
        with_lines = Influence(
            self._scope,
            estimate.reshape(-1, outputs),
            np.array([column for _, column in statistic.tally.entries]) + on_lines,
        )
        outcome = Outcome(estimate, variance, KnownCovariance(covariance), None, (self._scope, with_lines))
        return replace(outcome, influence=anchor.added_to(on_rows, loadings))
