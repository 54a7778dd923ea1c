"""Measures of inequality and poverty in one domain, each with its influence values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysvydesign.arrays import Floats, divide
from pysvydesign.estimators.density.kernels import GAUSSIAN
from pysvydesign.estimators.quantile import rules
from pysvydesign.estimators.quantile.weighted import WeightedQuantile


@dataclass(frozen=True)
class Incomes:
    y: Floats
    w: Floats

    @cached_property
    def size(self) -> float:
        return float(self.w.sum())

    @cached_property
    def total(self) -> float:
        """NaN in place of zero, since every use divides by it."""
        return float(self.w @ self.y) or np.nan

    @cached_property
    def quantile(self) -> WeightedQuantile:
        """Eurostat's rule: the mean of two values where F equals p between them."""
        return WeightedQuantile.of(self.y, self.w, rules.school)

    def density(self, at: float) -> float:
        """A kernel estimate with a rule-of-thumb bandwidth, for standard errors only."""
        deviation = float(np.sqrt(abs(self.w @ (self.y - self.w @ self.y / self.size) ** 2 / self.size)))
        scale = min(deviation, (self.quantile.at(0.75) - self.quantile.at(0.25)) / 1.349) or deviation
        bandwidth = 0.9 * scale * (self.size**2 / (self.w @ self.w)) ** -0.2
        return (
            float(self.w @ GAUSSIAN.density((at - self.y) / bandwidth) / (self.size * bandwidth)) if bandwidth else 0.0
        )

    def mean_of(self, values: Floats) -> tuple[float, Floats]:
        mean = float(self.w @ values) / self.size
        return mean, (values - mean) / self.size

    def median(self) -> tuple[float, Floats]:
        median = self.quantile.at(0.5)
        return median, -self.mean_of(1.0 * (self.y <= median))[1] / (self.density(median) or np.inf)


def gini(incomes: Incomes) -> tuple[Floats, Floats]:
    """The mean absolute difference of all pairs, over twice the mean."""
    y, w, size, total = incomes.y, incomes.w, incomes.size, incomes.total
    order = np.argsort(y)
    distances = np.empty(len(y))  # Σ_j w_j |y_i - y_j|
    distances[order] = y[order] * (2 * np.cumsum(w[order]) - size) + total - 2 * np.cumsum((w * y)[order])
    index = float(divide(w @ distances, 2 * size * total))
    return np.array([index]), divide(distances - index * (total + size * y), size * total)[None]


def _income_below(incomes: Incomes, p: Floats) -> Floats:
    """The (shares, rows) terms whose weighted sum is the income of the poorest share p, and its influence values."""
    cuts = incomes.quantile(p[None])[0][:, None]
    return np.minimum(incomes.y - cuts, 0) + p[:, None] * cuts


def lorenz(incomes: Incomes, p: Floats) -> tuple[Floats, Floats]:
    terms = _income_below(incomes, p)
    shares = terms @ incomes.w / incomes.total
    shares[p == 1] = incomes.total / incomes.total
    return shares, (terms - shares[:, None] * incomes.y) / incomes.total


def quintile_share_ratio(incomes: Incomes) -> tuple[Floats, Floats]:
    """Eurostat's: the income above the 0.8 quantile, over that at or below the 0.2 quantile."""
    y, w = incomes.y, incomes.w
    bottom, top = float(w @ (y * (y <= incomes.quantile.at(0.2)))) or np.nan, w @ (y * (y > incomes.quantile.at(0.8)))
    terms = _income_below(incomes, np.array([0.2, 0.8]))
    return np.array([top / bottom]), ((y - terms[1] - top / bottom * terms[0]) / bottom)[None]


def poverty_rate(incomes: Incomes, line: float) -> tuple[float, Floats, float]:
    """The share strictly below the line. Like the other two, it also gives its derivative with respect to the line."""
    return *incomes.mean_of(1.0 * (incomes.y < line)), incomes.density(line)


def poverty_gap(incomes: Incomes, line: float) -> tuple[float, Floats, float]:
    """Foster, Greer and Thorbecke's mean shortfall as a share of the line, which is 0 for those above it."""
    return *incomes.mean_of(np.maximum(1 - incomes.y / line, 0)), incomes.mean_of(incomes.y * (incomes.y < line))[
        0
    ] / line**2


def median_poverty_gap(incomes: Incomes, line: float) -> tuple[float, Floats, float]:
    """Eurostat's: how far the median of the poor is below the line, as a share of it."""
    poor = incomes.y < line
    if not poor.any():
        return np.nan, np.zeros(len(poor)), 0.0
    median = Incomes(incomes.y[poor], incomes.w[poor]).quantile.at(0.5)
    height = incomes.density(median) or np.inf
    moves = incomes.mean_of(poor / 2 - (incomes.y <= median))[1] / height
    return 1 - median / line, -moves / line, median / line**2 - incomes.density(line) / (2 * height * line)
