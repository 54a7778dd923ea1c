"""Measures of one distribution, each with its influence values: the derivatives with respect to each mass.

The masses are a sample's weights, or the jumps of any estimate of a CDF, some of which may be negative. Influence
values wait to be asked for, since a replicate needs only the estimate. The measures that replicates
estimate afresh also take (sets, masses) weights for rising values, and then give (sets, outputs) estimates.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from pysvydesign.core.arrays import Bools, Floats, Ints, offsets_of
from pysvydesign.distribution import quantile_rules
from pysvydesign.distribution.curve import Steps
from pysvydesign.distribution.kernels import GAUSSIAN
from pysvydesign.distribution.quantile_rules import WeightedQuantile

#: A number; or a column of them, with one for each set of weights.
BySet: TypeAlias = Any

_LEAST_HEAP = 10  # rows: more than the members of a household, who share one income
_MOST_MISPLACED = 0.1  # of a group, that a few tied rows may move across its edge
_FEW_POOR = 5  # rows


class Linear(NamedTuple):
    """One or several estimates, and their influence values along the last axis."""

    estimate: float | Floats
    influence: Callable[[], Floats]


class AtLine(NamedTuple):
    """A measure of poverty, with its derivative with respect to the line: that of all masses, or of those marked."""

    estimate: float
    influence: Callable[[], Floats]
    slope: Callable[[Bools | bool], float]


@dataclass(frozen=True)
class Incomes:
    y: Floats
    w: Floats
    #: The effective number of sampled rows, where the masses are not those rows' weights.
    effective_rows: float | None = None
    #: The density at some points, where the masses are merged rows and cannot give it.
    heights: Mapping[float, float] | None = None
    #: Whether the masses are those of an estimated curve, so that each may stand for a range of values.
    is_curve: bool = False
    #: Whether `y` is known to rise, so that nothing need be sorted.
    rising: bool = False
    #: Where units are predicted, the sum of each one's mean distance from a second draw of itself. It is no real pair.
    self_distance: float = 0.0

    @cached_property
    def order(self) -> Ints | slice:
        return slice(None) if self.rising else np.argsort(self.y)

    @cached_property
    def running(self) -> tuple[Floats, Floats]:
        """The mass and the income up to and including each value, in rising order."""
        w = self.w[..., self.order]
        return np.cumsum(w, axis=-1), np.cumsum(w * self.y[self.order], axis=-1)

    @cached_property
    def size(self) -> BySet:
        return float(self.w.sum()) if self.w.ndim == 1 else self.w.sum(axis=1, keepdims=True)

    @cached_property
    def total(self) -> BySet:
        """NaN unless it is positive, since every use takes a share of it."""
        return _if_positive(_dot(self.w, self.y))

    @cached_property
    def quantile(self) -> WeightedQuantile:
        """Eurostat's rule: the mean of two values where F equals p between them. Each set of weights is a domain."""
        w = np.atleast_2d(self.w[..., self.order])
        held = w != 0
        bounds = offsets_of(held.sum(axis=1))
        y = np.broadcast_to(self.y[self.order], w.shape)[held]
        running = np.atleast_2d(self.running[0])
        shares = (running / running[:, -1:])[held]
        steps = Steps(y, shares, bounds).merged()
        return WeightedQuantile(steps.repaired() if w.min() < 0 else steps, quantile_rules.school)

    @cached_property
    def _bandwidth(self) -> float:
        deviations = self.y - self.w @ self.y / self.size
        deviation = float(np.sqrt(abs(self.w @ deviations**2 / self.size)))
        quartile_range = self.quantile.at(0.75) - self.quantile.at(0.25)
        return rule_of_thumb(deviation, quartile_range, self.effective_rows or self.size**2 / float(self.w @ self.w))

    def density(self, at: float, among: Bools | bool = True) -> float:
        """A kernel estimate, for standard errors only; or what some of the masses add to it."""
        if self.heights is not None:
            return self.heights[at]
        if not self._bandwidth:
            return 0.0
        heights = GAUSSIAN.density((at - self.y) / self._bandwidth) * among
        return float(self.w @ heights / (self.size * self._bandwidth))

    def mean_of(self, values: Floats) -> tuple[BySet, Callable[[], Floats]]:
        average = _dot(self.w, values) / self.size
        return average, lambda: (values - average) / self.size

    @cached_property
    def relative(self) -> Floats:
        """Each income over the mean."""
        return self.y * (self.size / self.total)


def rule_of_thumb(deviation: float, quartile_range: float, rows: float) -> float:
    """Silverman's bandwidth."""
    scale = min(deviation, quartile_range / 1.349) or deviation
    return float(0.9 * scale * rows**-0.2)


def _dot(first: Floats, second: Floats) -> BySet:
    """Not by BLAS, which wakes its threads for each of the thousands of short products that replicates ask for."""
    products = np.einsum("...r,...r->...", first, second)
    return products[:, None] if products.ndim else float(products)


def _if_positive(value: BySet) -> BySet:
    return np.where(value > 0, value, np.nan)[()]


def mean(incomes: Incomes) -> Linear:
    return Linear(*incomes.mean_of(incomes.y))


def median(incomes: Incomes) -> Linear:
    value = incomes.quantile.at(0.5)
    _, on_share = incomes.mean_of(1.0 * (incomes.y <= value))
    return Linear(value, lambda: -on_share() / (incomes.density(value) or np.inf))


def gini(incomes: Incomes) -> Linear:
    """The mean absolute difference of all pairs, over twice the mean."""
    y = incomes.y
    size = incomes.size
    total = incomes.total
    order = incomes.order
    w = incomes.w[..., order]
    rising = y[order]
    if rising[0] == rising[-1]:  # the sums below would leave rounding, and an error of rounding
        return Linear(0 * total, lambda: np.zeros(len(y)))
    # A value is added for each unit below it, and taken away for each above.
    pairs = _dot(w * rising, 2 * np.cumsum(w, axis=-1) - w - size)
    index = (pairs - incomes.self_distance / 2) / (size * total)

    def influence() -> Floats:
        weight_below, income_below = incomes.running
        distances = np.empty(len(y))  # Σ_j w_j |y_i - y_j|
        distances[order] = rising * (2 * weight_below - size) + total - 2 * income_below
        return (distances - index * (total + size * y)) / (size * total)

    return Linear(index, influence)


def _income_below(incomes: Incomes, p: Floats) -> Linear:
    """The income of the poorest share p."""
    cuts = incomes.quantile(p[None]).reshape(*incomes.w.shape[:-1], len(p))
    last = np.maximum(np.searchsorted(incomes.y[incomes.order], cuts, side="right") - 1, 0)
    weight_below, income_below = (np.take_along_axis(running, last, axis=-1) for running in incomes.running)
    income = income_below + cuts * (p * incomes.size - weight_below)
    income[..., p == 0] = 0
    income[..., p == 1] = incomes.total

    def influence() -> Floats:
        terms = np.minimum(incomes.y - cuts[:, None], 0) + (p * cuts)[:, None]
        terms[p == 0] = 0
        terms[p == 1] = incomes.y
        return terms

    return Linear(income, influence)


def lorenz(incomes: Incomes, p: Floats) -> Linear:
    income, on_income = _income_below(incomes, p)
    shares = np.asarray(income) / incomes.total
    return Linear(shares, lambda: (on_income() - shares[:, None] * incomes.y) / incomes.total)


def generalised_lorenz(incomes: Incomes, p: Floats) -> Linear:
    """The integral of the quantile function up to p."""
    income, on_income = _income_below(incomes, p)
    heights = np.asarray(income) / incomes.size
    return Linear(heights, lambda: (on_income() - heights[:, None]) / incomes.size)


def decile_shares(incomes: Incomes) -> Linear:
    shares, on_shares = lorenz(incomes, np.arange(11) / 10)
    return Linear(np.diff(np.asarray(shares)), lambda: np.diff(on_shares(), axis=0))


def share_ratio(incomes: Incomes, cuts: tuple[float, float]) -> Linear:
    """As Eurostat has it: the income above the second cut's quantile, over that at or below the first's.

    To count a heap or a curve's mass as wholly below the quantile within it would bias the ratio down. Those are split.
    """
    y = incomes.y
    below = _income_below(incomes, np.array(cuts))
    bottom, below_top = (
        split if incomes.is_curve or _is_heaped(incomes, p) else float(incomes.w @ (y * (y <= incomes.quantile.at(p))))
        for p, split in zip(cuts, np.asarray(below.estimate), strict=True)
    )
    top = incomes.w @ y - below_top
    if not bottom or np.isnan(incomes.total):
        bottom = np.nan
    ratio = top / bottom

    def influence() -> Floats:
        on_bottom, on_below_top = below.influence()
        return (y - on_below_top - ratio * on_bottom) / bottom

    return Linear(ratio, influence)


def _is_heaped(incomes: Incomes, p: float) -> bool:
    """Whether the rows at the p quantile are many, or would leave a group far from its size or empty."""
    cut = incomes.quantile.at(p)
    ties = np.count_nonzero((incomes.y == cut) & (incomes.w != 0))
    above = incomes.w @ (incomes.y > cut) / incomes.size
    misplaced = 1 - p - above
    return bool(ties >= _LEAST_HEAP or above == 0 or (ties > 1 and misplaced > _MOST_MISPLACED * min(p, 1 - p)))


def theil(incomes: Incomes) -> Linear:
    """The mean of r log r, for r an income over the mean."""
    relative = incomes.relative
    index, on_index = incomes.mean_of(special.xlogy(relative, relative))
    return Linear(index, lambda: on_index() - (index + 1) * (relative - 1) / incomes.size)


def mean_log_deviation(incomes: Incomes) -> Linear:
    """The mean of -log r."""
    index, on_index = incomes.mean_of(-np.log(incomes.relative))
    return Linear(index, lambda: on_index() + (incomes.relative - 1) / incomes.size)


def atkinson(incomes: Incomes, epsilon: float) -> Linear:
    """1 less the power mean of r, of order 1 - ε."""
    if epsilon == 1:
        deviation, on_deviation = mean_log_deviation(incomes)
        equivalent = np.exp(-deviation)
        return Linear(1 - equivalent, lambda: equivalent * on_deviation())
    order = 1 - epsilon
    moment, on_moment = incomes.mean_of(incomes.relative**order)
    moment = _if_positive(moment)
    equivalent = moment ** (1 / order)

    def influence() -> Floats:
        on_log = on_moment() / (order * moment) - (incomes.relative - 1) / incomes.size
        return -equivalent * on_log

    return Linear(1 - equivalent, influence)


def generalised_entropy(incomes: Incomes, alpha: float) -> Linear:
    """(M - 1) / (α (α - 1)), for M the mean of r^α. Its limits at α = 0 and 1 are the two indices with logarithms."""
    if alpha == 0:
        return mean_log_deviation(incomes)
    if alpha == 1:
        return theil(incomes)
    scale = alpha * (alpha - 1)
    moment, on_moment = incomes.mean_of(incomes.relative**alpha)

    def influence() -> Floats:
        through_mean = alpha * moment * (incomes.relative - 1) / incomes.size
        return (on_moment() - through_mean) / scale

    return Linear((moment - 1) / scale, influence)


def poverty_rate(incomes: Incomes, line: float) -> AtLine:
    """The share strictly below the line."""
    rate, influence = incomes.mean_of(1.0 * (incomes.y < line))
    return AtLine(rate, influence, lambda among: incomes.density(line, among))


def poverty_gap(incomes: Incomes, line: float, power: int = 1) -> AtLine:
    """Foster, Greer and Thorbecke's mean of a power of the shortfall, which is a share of the line, or 0 above it."""
    shortfall = np.maximum(1 - incomes.y / line, 0)
    gap, influence = incomes.mean_of(shortfall**power)

    def slope(among: Bools | bool) -> float:
        poor = (incomes.y < line) & among
        return incomes.mean_of(power * shortfall ** (power - 1) * poor * incomes.y / line**2)[0]

    return AtLine(gap, influence, slope)


def watts(incomes: Incomes, line: float) -> AtLine:
    """The mean of log(z / y) below the line z, and of 0 above it. Its slope in z is the poverty rate over z."""
    index, influence = incomes.mean_of(np.log(np.maximum(line / incomes.y, 1)))

    def slope(among: Bools | bool) -> float:
        poor = (incomes.y < line) & among
        return incomes.mean_of(poor / line)[0]

    return AtLine(index, influence, slope)


def typical_shortfall(values: Floats, line: float) -> float:
    """The mean shortfall of the poor rows. With too few, that of the lowest rows from the next value above them.

    In an exponential tail the mean shortfall is the same from any level, so the one stands for the other.
    """
    poor = values[values < line]
    level = line
    if len(poor) < _FEW_POOR:
        lowest = np.unique(values)[: _FEW_POOR + 1]
        level = max(line, lowest[-1])
        poor = values[values < level]
    return float(min((level - poor.mean()) / line, 1)) if len(poor) else 1.0


def median_poverty_gap(incomes: Incomes, line: float) -> AtLine:
    """Eurostat's: how far the median of the poor is below the line, as a share of it."""
    poor = incomes.y < line
    if not incomes.w @ poor > 0:
        return AtLine(np.nan, lambda: np.zeros(len(poor)), lambda _: 0.0)
    middle = Incomes(incomes.y[poor], incomes.w[poor], rising=incomes.rising).quantile.at(0.5)

    def height() -> float:
        return incomes.density(middle) or np.inf

    def influence() -> Floats:
        _, on_share = incomes.mean_of(poor / 2 - (incomes.y <= middle))
        return -on_share() / (height() * line)

    def slope(among: Bools | bool) -> float:
        per_line = incomes.density(line, among) / (2 * height())
        part_at_middle = 1.0 if among is True else incomes.density(middle, among) / height()
        return part_at_middle * middle / line**2 - per_line / line

    return AtLine(1 - middle / line, influence, slope)
