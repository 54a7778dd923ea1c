"""Quantiles of small domains, and the bootstrap proportional to jumps of Kovačević's section 4."""

import numpy as np
from scipy import special

from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.core.progress import progress
from pysvydesign.distribution import quantile_rules
from pysvydesign.distribution.curve import TOLERANCE
from pysvydesign.distribution.quantiles import Quantiles
from pysvydesign.estimates.layout import Context
from pysvydesign.small_area.base import DomainCurves, DomainErrors
from pysvydesign.small_area.learned_errors import LearnedErrors
from pysvydesign.variance import robust
from pysvydesign.variance.contract import Statistic
from pysvydesign.variance.intervals import Evidence, Shape, critical_value, predicted_share

_MOST_EXACT = 40  # domains, whose errors are found at their own quantiles


def _by_rule(estimator: DomainCurves, rule: quantile_rules.Rule, p: Floats) -> Floats:
    if rule is quantile_rules.math:
        return estimator.invert(p)
    return np.vstack([rule(estimator.steps_of(d), p[d : d + 1]) for d in progress(range(len(p)), "Domains")])


def _share_errors(uncertainty: DomainErrors, quantiles: Floats) -> tuple[Floats, Floats]:
    """F's standard error and RMSE at (domains, k) quantiles.

    Many domains share the curves' default points, and each quantile reads between the two about it.
    """
    grid = np.unique(quantiles[~np.isnan(quantiles)])
    if not len(grid):
        return quantiles, quantiles  # NaN throughout
    if len(quantiles) > _MOST_EXACT:
        points = uncertainty.estimator.default_points
        above = np.searchsorted(points, grid)
        grid = points[np.unique(np.clip([above - 1, above], 0, len(points) - 1))]
    errors = uncertainty.at(grid)
    variance = [np.interp(at, grid, curve) for at, curve in zip(quantiles, errors.variance, strict=True)]
    mse = [np.interp(at, grid, curve) for at, curve in zip(quantiles, errors.mse, strict=True)]
    return np.sqrt(variance), np.sqrt(mse)


class DomainQuantiles(Quantiles):
    """Woodruff's interval, with F's error read from a grid, and held to the sampled range.

    A curve with a few large jumps would often give an interval of no width, so the interval is widened to
    the one that the synthetic curve's slope gives.
    """

    def __init__(self, uncertainty: DomainErrors, rule: quantile_rules.Rule, p: Floats, context: Context) -> None:
        self.uncertainty = uncertainty
        self.rule = rule
        self.counts_bias = context.counts_bias
        self.estimator = uncertainty.estimator
        self.scope = uncertainty.whole
        self.p = self.estimator.everywhere(p)
        self.estimate = _by_rule(self.estimator, rule, self.p)
        self._beyond = np.zeros(self.p.shape)
        self._find_errors(context, critical_value(0.95, context.df)[:, None])

    def _find_errors(self, context: Context, critical: Floats) -> None:
        self.description = "Woodruff, on " + ("the estimated RMSE" if self.counts_bias else "the design variance")
        share_se, share_rmse = _share_errors(self.uncertainty, self.estimate)
        self._error = share_rmse if self.counts_bias else share_se
        if self.counts_bias:
            lower, upper = self._interval(critical * share_se)
            self.se = (upper - lower) / (2 * critical)

    def _closed_limits(self, critical: Floats, level: float) -> tuple[Floats, Floats]:
        return self._interval(critical * self._error)

    def _interval(self, margin: Floats) -> tuple[Floats, Floats]:
        gaps = np.where(np.isnan(margin) | np.isnan(self.estimate), np.nan, 1)
        margins = np.nan_to_num(np.hstack([-margin, margin]))
        woodruff = _by_rule(self.estimator, self.rule, np.clip(np.tile(self.p, 2) + margins, 0, 1))
        centre = np.tile(np.nan_to_num(self.estimator.borrowed(np.nan_to_num(self.estimate))), 2)
        synthetic = self.estimator.invert(np.clip(centre + margins, 0, 1), borrowed=True)
        ends = np.stack([*np.hsplit(woodruff, 2), *np.hsplit(synthetic, 2), self.estimate])
        return ends.min(axis=0) * gaps, ends.max(axis=0) * gaps

    def make_robust(self) -> None:
        """For limits on the design variance: F gets its robust error, and a limit beyond the sample is open."""
        by_domain = self.uncertainty.by_domain
        precision = (self.scope if by_domain.rows.borrowing else by_domain).precision
        one_row = precision.one_row[:, None]
        self._error = robust.share_error(self._error**2, precision.leverage[:, None], one_row)
        self._beyond = np.sqrt(one_row * self.p * (1 - self.p))
        self.description = f"robust {self.description}"

    def limits(self, critical: Floats, level: float) -> tuple[Floats, Floats]:
        lower, upper = self._closed_limits(critical, level)
        reach = critical * self._beyond
        least, most = self.estimator.open_ends
        is_predicted = (self.uncertainty.by_domain.sizes < self.estimator.units)[:, None]
        is_open_below = (self.p < reach) | (is_predicted & (self.estimate <= least))
        is_open_above = (1 - self.p < reach) | (is_predicted & (self.estimate >= most))
        return np.where(is_open_below, np.nan, lower), np.where(is_open_above, np.nan, upper)

    def statistic(self) -> Statistic:
        raise TypeError("Small domains give the covariance itself.")

    def share_covariance(self, *others: Quantiles) -> Floats:
        return self.uncertainty.covariance(self.estimate)


class InvertedLimits(DomainQuantiles):
    """The values at which the curve's own limits hold p, from the first to the last.

    A predicted curve can be far surer at its quantile than beside it, where Woodruff's interval would be too short.
    """

    uncertainty: LearnedErrors

    def _find_errors(self, context: Context, critical: Floats) -> None:
        self.description = "where the curve's limits, on the estimated RMSE, hold the share"
        self._n = context.n[:, None]
        self._error = np.sqrt(self.uncertainty.on_grid.mse)
        if context.robust:
            self._error = robust.share_error(self._error**2, 1.0, self.scope.precision.one_row[0])
        lower, upper = self._closed_limits(critical, 0.95)
        self.se = (upper - lower) / (2 * critical)

    def _closed_limits(self, critical: Floats, level: float) -> tuple[Floats, Floats]:
        errors = self.uncertainty.on_grid
        assert errors.estimate is not None
        shape = Shape(offset=errors.offset)
        floor, ceiling = predicted_share(Evidence(errors.estimate, self._error, critical, self._n, level, shape))
        first = _count_below(np.maximum.accumulate(ceiling, axis=1), self.p)
        last = _count_below(np.minimum.accumulate(floor[:, ::-1], axis=1)[:, ::-1], self.p)
        lower = np.minimum(self._crossing(errors.estimate, ceiling, first), self.estimate)
        upper = np.maximum(self._crossing(errors.estimate, floor, last), self.estimate)
        is_known = errors.mse.max(axis=1, keepdims=True) == 0
        return np.where(is_known, self.estimate, lower), np.where(is_known, self.estimate, upper)

    def _crossing(self, curve: Floats, limit: Floats, above: Ints) -> Floats:
        """Where a limit reaches p, in the cell under the grid's point `above`. The curve places it among the jumps."""
        points = self.uncertainty.estimator.grid.points
        above = np.clip(above, 1, len(points) - 1)
        limit_below, limit_above = (np.take_along_axis(limit, end, axis=1) for end in (above - 1, above))
        curve_below, curve_above = (np.take_along_axis(curve, end, axis=1) for end in (above - 1, above))
        part = np.clip((self.p - limit_below) / np.maximum(limit_above - limit_below, 1e-300), 0, 1)
        found = _by_rule(self.estimator, self.rule, curve_below + part * (curve_above - curve_below))
        return np.clip(found, points[np.maximum(above - 1, 1)], points[above])


def _count_below(rising: Floats, p: Floats) -> Ints:
    return np.column_stack([np.count_nonzero(rising < share - TOLERANCE, axis=1) for share in p[0]])


def jump_bootstrap(y: Floats, jumps: Floats, points: Floats, replicates: int, rng: np.random.Generator) -> Floats:
    """The standard deviation at rising points of the empirical CDF of ν rows, drawn in proportion to their jumps."""
    rows = int(np.count_nonzero(jumps > 0))
    masses = np.maximum(np.bincount(np.searchsorted(points, y), jumps, len(points) + 1), 0)
    drawn = rng.multinomial(rows, masses / masses.sum(), size=replicates)
    return (np.cumsum(drawn, axis=1)[:, :-1] / rows).std(axis=0, ddof=1)


def exact_bootstrap_mse(y: Floats, jumps: Floats, p: Floats) -> Floats:
    """The mean squared distance of that bootstrap's natural quantile from the estimate, without drawing."""
    kept = np.flatnonzero(jumps > 0)
    order = kept[np.argsort(y[kept])]
    rows = len(order)
    values = y[order]
    shares = np.minimum(np.cumsum(jumps[order]) / jumps[order].sum(), 1)
    estimate = values[np.minimum(np.searchsorted(shares, p - 1e-10), rows - 1)]
    rank = np.maximum(np.ceil(rows * p - 1e-9), 1)[:, None]
    at_or_below = special.betainc(rank, rows - rank + 1, shares)  # P(Binomial(ν, F) ≥ rank)
    return (np.diff(at_or_below, prepend=0) * (values - estimate[:, None]) ** 2).sum(axis=1)
