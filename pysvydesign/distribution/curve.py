"""What every CDF estimator offers, and the step functions that it gives. Quantiles, limits and bands need no more."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, Position, divide, offsets_of, sort_order
from pysvydesign.variance.contract import Quotient, Scope, Statistic
from pysvydesign.variance.tally import Tally

#: Shares this close are equal. Without it, rounding would decide F(y) >= p, and the weights' scale would matter.
TOLERANCE = 1e-10
_MOST_BINNED = 256  # beyond this many points, one sort is cheaper than a total for each PSU and bin


@dataclass(frozen=True)
class Steps:
    """Step functions of many domains, laid end to end so that one array operation serves them all."""

    values: Floats  # rising within each domain
    shares: Floats  # F at each value
    offsets: Ints  # where each domain starts
    #: How many rows have each value; None if that is one each, or means nothing.
    ties: Ints | None = None

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)

    @cached_property
    def domain(self) -> Ints:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def own(self, domain: Position) -> slice:
        return slice(self.offsets[domain], self.offsets[domain + 1])

    @cached_property
    def _keys(self) -> Floats:
        """Shares that rise through all the domains."""
        if len(self.sizes) == 1:
            return self.shares
        return self.shares + np.repeat(4.0 * np.arange(len(self.sizes)), self.sizes)

    def first_reaching(self, p: Floats) -> Ints:
        """For (domains, k) shares: the position of the first step at or above each, else of the last step."""
        found = np.searchsorted(self._keys, p + 4.0 * np.arange(len(self.sizes))[:, None] - TOLERANCE)
        return self.within(found)

    def within(self, positions: Ints) -> Ints:
        """Hold (domains, k) positions to their own domain's steps."""
        return np.minimum(np.maximum(positions, self.offsets[:-1, None]), self.offsets[1:, None] - 1)

    def pick(self, array: Floats, positions: Ints) -> Floats:
        """Values at (domains, k) positions; NaN for a domain without steps."""
        if not len(array):
            return np.full(positions.shape, np.nan)
        return np.where(self.sizes[:, None] > 0, array[positions], np.nan)

    def at(self, points: Floats) -> Floats:
        """The (domains, points) values of the functions."""
        found = np.full((len(self.sizes), len(points)), np.nan)
        for domain in np.flatnonzero(self.sizes):
            within = self.own(domain)
            passed = np.searchsorted(self.values[within], points, side="right")
            found[domain] = np.where(passed > 0, self.shares[within][passed - 1], 0)
        return found

    @cached_property
    def run_ends(self) -> Ints | None:
        """The last of each run of equal values; None if there are no ties."""
        is_end = np.ones(len(self.values), dtype=bool)
        np.not_equal(self.values[1:], self.values[:-1], out=is_end[:-1])
        is_end[self.offsets[self.offsets > 0] - 1] = True
        return None if is_end.all() else np.flatnonzero(is_end)

    def merged(self) -> "Steps":
        """With one step for each run of equal values."""
        ends = self.run_ends
        if ends is None:
            return self
        ties = np.diff(ends, prepend=-1)
        return Steps(self.values[ends], self.shares[ends], np.searchsorted(ends, self.offsets), ties)

    def repaired(self) -> "Steps":
        """Held to [0, 1] and never falling. The running maximum keeps the first crossing of every level."""
        shares = np.clip(self.shares, 0, 1)
        for domain in np.flatnonzero(self.sizes):
            np.maximum.accumulate(shares[self.own(domain)], out=shares[self.own(domain)])
        return Steps(self.values, shares, self.offsets, self.ties)


@dataclass(frozen=True)
class Ranking:
    """An analysis's rows, sorted by domain and value."""

    order: Ints
    offsets: Ints
    values: Floats
    shares: Floats  # the running share of the domain's weight, after each row

    @classmethod
    def of(cls, scope: Scope, values: Floats) -> "Ranking":
        order, ranked = sort_order(values, scope.domain, scope.count)
        offsets = offsets_of(scope.sizes)
        shares = scope.weights.take(order)
        for start, stop in pairwise(np.unique(offsets).tolist()):
            running = shares[start:stop]
            np.add.accumulate(running, out=running)
            running /= running[-1]
        return cls(order, offsets, ranked, shares)

    @cached_property
    def by_row(self) -> Steps:
        """A step for each row, even where rows are tied."""
        return Steps(self.values, self.shares, self.offsets)

    @cached_property
    def steps(self) -> Steps:
        return self.by_row.merged()

    def under(self, weights: Floats) -> Steps:
        """The steps under other weights, without sorting again. Values left with no weight drop out."""
        steps = self.steps
        ranked = weights[self.order]
        ends = self.by_row.run_ends
        starts = np.arange(len(ranked)) if ends is None else np.append(0, ends[:-1] + 1)
        ties = np.add.reduceat((ranked != 0).astype(np.intp), starts)
        shares = np.add.reduceat(ranked, starts)
        kept = np.flatnonzero(ties)
        for domain in np.flatnonzero(steps.sizes):
            running = shares[steps.own(domain)]
            np.cumsum(running, out=running)
            running /= running[-1] or 1
        found = Steps(steps.values[kept], shares[kept], np.searchsorted(kept, steps.offsets), ties[kept])
        return found.repaired() if ranked.min() < 0 else found


class Distribution(ABC):
    """One variable's CDF in every domain of a scope."""

    scope: Scope
    #: Whether `steps` may fall or leave [0, 1].
    irregular = False
    #: Whether `steps` is the whole function, rather than its values on a grid.
    has_every_jump = True

    @property
    @abstractmethod
    def steps(self) -> Steps:
        """The estimator's own values, at every jump or on a grid."""

    @abstractmethod
    def statistic(self, points: Floats) -> Statistic:
        """F at rising points: the same (k,) for all domains, or (domains, k)."""

    @abstractmethod
    def step_variance(self) -> Floats: ...

    @abstractmethod
    def covariance(self, domain: int, points: Floats) -> Floats:
        """The covariance of one domain's F at rising points."""

    @property
    def unconfined(self) -> bool:
        """Whether its error need not shrink as F nears 0 or 1, so that limits go as far as Wald's."""
        return self.irregular

    @cached_property
    def genuine(self) -> Steps:
        """The steps as a genuine CDF."""
        return self.steps.repaired() if self.irregular else self.steps

    def moments(self, points: Floats) -> tuple[Floats, Floats]:
        """The (domains, k) estimates and variances."""
        measured = self.scope.measure(self.statistic(points))
        return measured.estimate.reshape(self.scope.count, -1), measured.variance.reshape(self.scope.count, -1)

    def share_at_quantiles(self, quantiles: Floats, p: Floats) -> tuple[Floats, Floats]:
        """The centre and variance of Woodruff's interval for the (domains, k) quantiles at shares p."""
        shares, variance = self.moments(quantiles)
        return np.clip(shares, 0, 1), variance

    def residuals(self) -> dict[int, tuple[Floats, Floats]]:
        """Each domain's fitted values and residuals, where the method has a working model."""
        return {}

    def evaluate(self, points: Floats) -> Floats:
        """The (domains, k) estimates alone, at rising points."""
        return self.steps.at(points)

    def repair(self, shares: Floats, points: Floats) -> Floats:
        """The genuine CDF's values at points where the estimator gives `shares`."""
        return self.genuine.at(points) if self.irregular else shares

    def invert(self, p: Floats) -> Floats:
        """The smallest values at which the CDF reaches the (domains, k) shares."""
        return self.genuine.pick(self.genuine.values, self.genuine.first_reaching(p))


def bins_of(values: Floats, points: Floats, scope: Scope) -> Ints:
    """How many of its domain's rising points lie below each row's value."""
    if points.ndim == 1 or scope.domain is None:
        return count_below(points.ravel(), values)
    if points.shape[1] <= 12:
        bins = np.zeros(len(values), dtype=np.uint8)
        for column in points.T:
            bins += values > scope.by_row(np.ascontiguousarray(column))
        return bins.astype(np.intp)
    found = np.empty(len(values), dtype=np.intp)
    for domain in np.flatnonzero(scope.sizes):
        members = scope.members(domain)
        found[members] = count_below(points[domain], values[members])
    return found


def count_below(points: Floats, values: Floats) -> Ints:
    """`searchsorted(points, values)`. For few points, comparing with each beats a search's unpredictable branches."""
    if len(points) > 128 or len(values) < 2000:
        return np.searchsorted(points, values)
    counts = np.zeros(len(values), dtype=np.uint8)
    for start in range(0, len(values), 1 << 15):  # a block that stays in cache
        block = values[start : start + (1 << 15)]
        block_counts = counts[start : start + (1 << 15)]
        for point in points.tolist():
            block_counts += (block > point).view(np.uint8)
    return counts.astype(np.intp)


class Cumulative(Quotient):
    """The share of weight in the bins up to each but the last."""

    def __init__(self, bins: Ints, points: int) -> None:
        self.tally = Tally.of_bins(bins, points + 1)

    def numerator(self, totals: Floats, domain: Ints) -> Floats:
        return totals[..., :1] if self.tally.width == 2 else np.cumsum(totals[..., :-1], axis=-1)

    def value(self, totals: Floats, domain: Ints) -> Floats:
        running = np.cumsum(totals, axis=-1)  # so that the top of the curve is exactly 1
        return divide(running[..., :-1], running[..., -1:])


class Empirical(Distribution):
    def __init__(self, scope: Scope, values: Floats) -> None:
        self.scope = scope
        self.values = values
        self.irregular = bool(scope.weights.min(initial=0) < 0)  # linear calibration can do that

    @cached_property
    def ranking(self) -> Ranking:
        return Ranking.of(self.scope, self.values)

    @property
    def steps(self) -> Steps:
        return self.ranking.steps

    def invert(self, p: Floats) -> Floats:
        if self.irregular:
            return super().invert(p)
        steps = self.ranking.by_row  # whichever of some tied rows reaches p has their value
        return steps.pick(steps.values, steps.first_reaching(p))

    def statistic(self, points: Floats) -> Statistic:
        return Cumulative(bins_of(self.values, points, self.scope), points.shape[-1])

    def step_variance(self) -> Floats:
        ranking = self.ranking
        variance = self.scope.running_variance(ranking.order, ranking.offsets, ranking.shares)
        ends = ranking.by_row.run_ends
        return variance if ends is None else variance[ends]

    def moments(self, points: Floats) -> tuple[Floats, Floats]:
        crowded = self.scope.count * points.shape[-1] > _MOST_BINNED and len(self.values) > 2000
        if points.ndim > 1 or not crowded:
            return super().moments(points)
        steps = self.steps
        return steps.at(points), Steps(steps.values, self.step_variance(), steps.offsets).at(points)

    def covariance(self, domain: int, points: Floats) -> Floats:
        alone = Empirical(self.scope.only(domain), self.values[self.scope.members(domain)])
        return alone.scope.measure(alone.statistic(points)).covariance()
