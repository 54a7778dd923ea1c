"""The errors of the learned predictor, and the measures of its distributions.

They have three parts, none of which needs a random draw. A domain's level, spread, slope and tails are uncertain: what
that does is read off its curves under a few kernels. The common fit is uncertain, which moves all domains together.
And the unsampled units have errors of their own.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, divide
from pysvydesign.distribution.indices import Incomes
from pysvydesign.distribution.measures import Anchoring, Measure, Outcome, effective_rows
from pysvydesign.estimates.covariances import with_errors
from pysvydesign.small_area.base import DomainErrors, Errors
from pysvydesign.small_area.learned import LEVELS, LearnedPredictor, between, normal_nodes
from pysvydesign.small_area.measures import DomainSource, with_error_of_lines
from pysvydesign.variance.contract import Scope

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_TAIL_FACTOR = 2.0
_STEP = 0.05  # of a level, for a kernel's slope


@dataclass(frozen=True)
class _DomainCovariance:
    """Of (domains, k) estimates."""

    #: (domains, k, k)
    within: Floats
    #: (domains, k, causes): the effects of independent errors that all domains share.
    shared: Floats

    @property
    def diagonal(self) -> Floats:
        return np.maximum(np.diagonal(self.within, axis1=1, axis2=2), 0) + (self.shared**2).sum(axis=2)

    def __call__(self) -> Floats:
        from scipy import linalg

        shared = self.shared.reshape(-1, self.shared.shape[2])
        return linalg.block_diag(*self.within) + shared @ shared.T


@dataclass(eq=False)
class LearnedErrors(DomainErrors):
    estimator: LearnedPredictor
    whole: Scope
    by_domain: Scope

    @cached_property
    def slope(self) -> Floats:
        """Of each domain's kernel in its level."""
        return (self.estimator.given(_STEP) - self.estimator.given(-_STEP)) / (2 * _STEP)

    @cached_property
    def misfit(self) -> Floats:
        """The variance of each domain's level along its curve, where a level and a spread do not describe it.

        It comes from how far its rows' shares at the deciles lie from their predictions, beyond chance. That is pooled
        over domains, and shrunk to zero as it nears its own standard error. One that stands out, by Schwarz's
        criterion, keeps its own. A shape that is taken from a domain's rows has their noise.
        """
        estimator = self.estimator
        rows = estimator.rows
        deciles = np.quantile(estimator.y, np.arange(1, 10) / 10, method="inverted_cdf")
        chances, of_slope = estimator.of_rows(deciles, self.slope)
        surprises = (estimator.y[:, None] <= deciles) - chances
        squares = sum(rows.means(column) ** 2 for column in surprises.T)
        slopes = sum(rows.means(column) ** 2 for column in of_slope.T)
        clustering = np.nan_to_num(divide(rows.noise(estimator.effects.psu_share), rows.per_unit))
        by_chance = clustering * rows.sums(rows.shares**2 * (chances * (1 - chances)).sum(axis=1))
        resolution = by_chance + rows.per_psu**2 + 1e-12  # one PSU can surprise any model

        excesses = (squares - by_chance) / resolution / ((slopes / resolution).sum() + 1e-12)
        pooled = excesses.sum()
        pooled = max(pooled - excesses @ excesses / pooled, 0) if pooled > 0 else 0
        stands_out = squares > max(np.log(np.count_nonzero(rows.is_sampled)), 2) * resolution
        apart = stands_out * (squares - resolution) / (slopes + resolution)
        return np.maximum(apart, pooled) + estimator.departed * rows.noise(estimator.effects.psu_share)

    def shared(self, is_bounded: bool = True) -> Floats:
        """(domains, 2): moves in level by the errors of μ and of G.

        Near any x, G rests on the rows of one piece of its curve. Its line and its shape count as a piece each. A
        measure without a line averages over x, so a domain's own level makes up for G's error as far as it is known.
        """
        estimator = self.estimator
        effects = estimator.effects
        pieces = sum(share * (candidate.pieces + 2) for share, candidate in estimator.model.mixture)
        exposed = np.ones(len(estimator.sizes)) if is_bounded else np.sqrt(effects.borrowed)
        return np.column_stack([effects.per_mean, exposed * np.sqrt(pieces / effective_rows(estimator.w))])

    @property
    def tail_factor(self) -> float:
        """The residuals' standard deviation, over the one that their quartiles suggest: 1 if they are normal.

        Outliers gather in some domains, and a few rows cannot show in which. So this factor on a domain's spread is
        taken as one standard error.
        """
        residuals = self.estimator.model.best.residuals
        lower, upper = np.quantile(residuals, [0.25, 0.75])
        return float(np.clip(1.349 * residuals.std() / max(upper - lower, 1e-9), 1, _MOST_TAIL_FACTOR))

    def kernels(self, is_bounded: bool = True) -> Floats:
        """(domains, terms, levels): the slope, and then departures whose squares add up to the domain's own error.

        Wider tails would hang an unbounded measure, such as the mean, on the greatest residual. It gets narrower ones.
        """
        estimator = self.estimator
        effects = estimator.effects
        shifts = np.sqrt(effects.level_mse + self.misfit)
        log_factors = np.sqrt(effects.log_spread_variance)
        log_tails = np.log(self.tail_factor) * (1 if is_bounded else -1)
        terms = [self.slope, estimator.given(0, log_tails) - estimator.given()]
        for level, level_chance in zip(*normal_nodes(5), strict=True):
            for spread, spread_chance in zip(*normal_nodes(2), strict=True):
                kernel = estimator.given(level * shifts, spread * log_factors)
                terms.append(np.sqrt(level_chance * spread_chance) * (kernel - estimator.kernel))
        return np.stack(terms, axis=1)

    @cached_property
    def departures(self) -> list[tuple["csr_array", Floats]]:
        """The errors that move units, each as (domains, bins) counts and the (domains, 1, levels) kernel of those."""
        estimator = self.estimator
        found = [(estimator.tilts, (self.slope * np.sqrt(estimator.effects.slope_mse)[:, None])[:, None])]
        return found + [(counts, estimator.kernel[:, None]) for counts in estimator.recoded]

    def offsets(self, changes: Floats) -> Floats:
        """Of the (domains, k) centres of limits, from the changes that `kernels` and then `departures` make."""
        effects = self.estimator.effects
        of_level = effects.level_offset * (1 - self.estimator.departed)
        of_slope = effects.slope_offset / np.sqrt(effects.slope_mse)
        return of_level[:, None] * changes[:, 0] + of_slope[:, None] * changes[:, -len(self.departures)]

    def covariance_of(self, changes: Floats, of_units: Floats, is_bounded: bool = True) -> _DomainCovariance:
        """From the (domains, terms, k) changes that `kernels` make, and the unsampled units' own (domains, k, k)."""
        within = np.einsum("dtj,dtk->djk", changes[:, 1:], changes[:, 1:])
        return _DomainCovariance(within + of_units, changes[:, 0, :, None] * self.shared(is_bounded)[:, None])

    def _of_shares(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The changes in F that `kernels` and `departures` make; the unsampled units' variance Σ P (1 - P) / N²; and
        their expected number. Kernels that share their counts share one product.
        """
        estimator = self.estimator
        sizes = estimator.sizes[:, None, None]
        kernel = estimator.kernel[:, None]
        known = estimator.given()[:, None]
        of_one_unit = known * (1 - known)
        (tilts, of_slope), *others = self.departures
        totals = estimator.totals_at(points, np.hstack([kernel, of_one_unit, self.kernels()]), estimator.counts)
        tilted = estimator.totals_at(points, np.hstack([estimator.leaning(kernel), of_slope]), tilts)
        moved = [estimator.totals_at(points, kernels, counts) for counts, kernels in others]
        if estimator.squares is not estimator.counts:
            totals[:, 1:2] = estimator.totals_at(points, of_one_unit, estimator.squares)
        changes = np.hstack([totals[:, 2:], tilted[:, 1:], *moved]) / sizes
        return changes, totals[:, 1] / sizes[:, 0] ** 2, totals[:, 0] + tilted[:, 0]

    def at(self, points: Floats) -> Errors:
        changes, of_units, unsampled = self._of_shares(points)
        estimate = self.estimator.with_sampled(self.estimator.everywhere(points), unsampled)
        shared = changes[:, 0] ** 2 * (self.shared() ** 2).sum(axis=1, keepdims=True)
        mse = (changes[:, 1:] ** 2).sum(axis=1) + shared + of_units
        return Errors(mse, mse, self.offsets(changes), estimate=estimate)

    @cached_property
    def on_grid(self) -> Errors:
        return self.at(self.estimator.grid.points)

    def covariance(self, points: Floats, domains: Ints | None = None) -> Floats:
        assert domains is None
        estimator = self.estimator
        changes, variances, _ = self._of_shares(points)
        kernel = estimator.given()
        below, share = estimator.grid.locate(points)
        of_units = np.empty((*points.shape, points.shape[1]))
        for domain, at in enumerate(points):
            squares = estimator.squares[[domain]]
            table = estimator.table[squares.indices]
            low, high = (np.interp(table[:, below[domain] + side], LEVELS, kernel[domain]) for side in (0, 1))
            chances = low + (high - low) * share[domain]
            products = (chances.T * squares.data) @ (1 - chances)
            products = np.where(at[:, None] <= at, products, products.T)
            of_units[domain] = with_errors(products, np.sqrt(variances[domain]))
        return self.covariance_of(changes, of_units)()

    def source(self, monotone: bool) -> "_LearnedSource":
        return _LearnedSource(self)


class _LearnedSource(DomainSource):
    def __init__(self, errors: LearnedErrors) -> None:
        super().__init__(errors)
        self._errors = errors
        self._estimator = errors.estimator

    def below_zero(self) -> Floats:
        below = self._estimator.grid.before(np.zeros(1))
        return self._estimator.evaluate(self._estimator.everywhere(below))[:, 0]

    def _forecasts(self, measure: Measure) -> Floats:
        """(domains, forecasts, levels) kernels. The estimate is the mean of the measure over them.

        That is its expected value, which only a linear measure takes from the expected distribution.
        """
        estimator = self._estimator
        if measure.linear:
            return estimator.kernel[:, None]
        effects = estimator.effects
        shifts = np.outer([-1, 1], np.sqrt(effects.level_variance))
        return np.stack([estimator.given(shift, effects.log_spread_variance / 2) for shift in shifts], axis=1)

    def measure(self, measure: Measure, anchoring: Anchoring | None = None) -> Outcome:
        estimator = self._estimator
        errors = self._errors
        nodes = len(estimator.grid.points)
        lattice = estimator.lattice(np.arange(nodes))
        known = estimator.given()[:, None]
        is_bounded = measure.lines is not None
        of_errors = errors.kernels(is_bounded)
        kernels = np.hstack([known, known * (1 - known), self._forecasts(measure), of_errors])
        forecasts = range(2, kernels.shape[1] - of_errors.shape[1])

        shape = (len(self.sizes), measure.outputs)
        estimate = np.empty(shape)
        changes = np.empty((shape[0], of_errors.shape[1] + len(errors.departures), shape[1]))
        of_units = np.empty((*shape, shape[1]))
        damping = np.ones(shape[0])
        of_medians = np.zeros((0, 0)) if anchoring is None else anchoring[0].covariance
        per_median = np.zeros((*shape, len(of_medians)))
        for block in estimator.blocks(nodes):
            counts = estimator.counts[block]
            (tilts, of_slope), *others = errors.departures
            leaning = estimator.leaning(kernels[block, forecasts.start : forecasts.stop], block)
            tilted = estimator.totals(lattice, tilts[block], np.hstack([leaning, of_slope[block]]))
            moved = [estimator.totals(lattice, units[block], kernel[block]) for units, kernel in others]
            totals = np.hstack([estimator.totals(lattice, counts, kernels[block]), tilted[:, -1:], *moved])
            totals[:, forecasts] += tilted[:, :-1]
            slopes = np.empty((measure.outputs, nodes, 1, len(totals)))
            for position, domain in enumerate(range(*block.indices(shape[0]))):
                cells = _ValueCells(estimator, domain, measure, totals[position])
                estimate[domain] = np.mean([measure.value(domain, cells.incomes(kernel)) for kernel in forecasts], 0)
                incomes = cells.incomes(0)
                influence = measure(domain, incomes)[1][:, : len(cells.values)]
                changes[domain] = cells.masses[forecasts.stop :] @ influence.T
                of_units[domain] = (influence * cells.masses[0]) @ influence.T
                if not is_bounded and not measure.linear:
                    damping[domain] = cells.damping(forecasts.stop + 1, incomes)
                slopes[:, :, 0, position] = cells.slopes(influence)
                if anchoring is not None:
                    per_median[domain] = anchoring[1](domain, incomes)
            # A unit's variance is E[v²] - E[v]², for its influence v.
            means = np.array([lattice @ (output * known[block, 0].T).reshape(-1, len(totals)) for output in slopes])
            of_units[block] -= np.einsum("jbd,kbd,db->djk", means, means, counts.toarray())
        changes *= damping[:, None, None]
        of_units *= damping[:, None, None] ** 2
        offsets = errors.offsets(changes)
        if not is_bounded:  # its limits are centred on the estimate, so they count the offset as an error
            changes = np.hstack([changes, offsets[:, None]])
        covariance = errors.covariance_of(changes, of_units * estimator.crowding[:, None, None], is_bounded)
        mse = covariance.diagonal.ravel()
        outcome = Outcome(estimate.ravel(), mse, covariance, mse, offset=offsets.ravel())
        return with_error_of_lines(outcome, per_median, of_medians)


class _ValueCells:
    """One domain's cells of y: those of the grid, split at its poverty lines."""

    def __init__(self, estimator: LearnedPredictor, domain: int, measure: Measure, totals: Floats) -> None:
        """`totals` are its (kernels, points) totals on the grid. The second kernel is K (1 - K)."""
        grid = estimator.grid
        points = grid.points
        if measure.lines is not None:
            lines = np.clip(np.nan_to_num(measure.lines[domain]), points[1], points[-1])
            points = np.unique(np.concatenate([points, grid.before(lines), grid.floor(lines)]))
        self._below, self._share = between(grid.points, points)
        self._nodes = len(grid.points)
        totals = totals[:, self._below] * (1 - self._share) + totals[:, self._below + 1] * self._share
        self.masses = np.diff(totals)
        self.values = measure.held(grid.values(points), estimator.least)

        sampled, self._persons = estimator.sampled(domain)
        # Σ_units E|y - y'| for two draws of one unit, 2 ∫ F (1 - F), which a population's Gini index leaves out.
        self_distance = 2 * float(np.diff(self.values) @ totals[1, 1:-1]) * estimator.crowding[domain]
        y = np.concatenate([self.values, sampled])
        self._incomes = Incomes(y, y, len(estimator.y), is_curve=True, self_distance=self_distance)

    def incomes(self, kernel: int) -> Incomes:
        return replace(self._incomes, w=np.concatenate([np.maximum(self.masses[kernel], 0), self._persons]))

    def damping(self, first_error: int, incomes: Incomes) -> float:
        """The domain's total over its root mean square, under the errors from the kernel `first_error` on.

        Inequality is a ratio to that total. What could multiply the total moves the ratio far less than its slope says.
        """
        total = abs(float(incomes.w @ incomes.y))
        moves = self.masses[first_error:] @ self.values
        return total / float(np.sqrt(total**2 + moves @ moves)) if total else 1.0

    def slopes(self, influence: Floats) -> Floats:
        """From (outputs, cells) influence values to slopes in the CDF at the grid's points."""
        slopes = -np.diff(influence, prepend=0, append=0)
        places = np.concatenate([self._below, self._below + 1])
        shares = np.concatenate([1 - self._share, self._share])
        return np.array([np.bincount(places, np.tile(output, 2) * shares, self._nodes) for output in slopes])
