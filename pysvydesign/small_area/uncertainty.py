"""A small-domain estimate's design variance, and a mean squared error that counts the bias of borrowing.

For the latter, a unit's indicator is what the borrowed information expects of it, plus a residual of variance σ².
Its domain's effect holds the share ρ_D of that variance, its PSU's effect ρ_P, and its own noise the rest.

Below, a cluster is the rows of one PSU that lie in one domain.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pysvydesign.core.arrays import Floats, Ints, compress, divide, group_sums
from pysvydesign.core.errors import SurveyError
from pysvydesign.core.progress import progress
from pysvydesign.small_area.base import DomainErrors, DomainEstimator, DomainInfluence, Errors
from pysvydesign.small_area.measures import Borrowed
from pysvydesign.variance.contract import Scope, Total
from pysvydesign.variance.tally import Tally

_Pool = Callable[[Floats, Floats], float]
MOST_INFLUENCE = 50_000_000  # entries of an estimates × rows array
_ROWS_FOR_HALF_WEIGHT = 6  # a domain's evidence on the effects grows with its rows, but levels off


@dataclass(frozen=True)
class Effects:
    """ρ_D, ρ_P and the number of domains that they were estimated from."""

    domain: float
    psu: float
    informative: int


@dataclass(frozen=True)
class _Exposure:
    """What multiplies σ² in each domain's mean squared error, through the units that it lacks and those that it has."""

    unseen: Floats
    sampled: Floats
    #: What would, if the domain's rows counted only for themselves.
    synthetic: Floats


def _mean_and_error(values: Floats, weights: Floats) -> tuple[float, float]:
    known = weights > 0
    if not known.any():
        return np.nan, np.nan
    shares = weights[known] / weights[known].sum()
    mean = float(shares @ values[known])
    return mean, float(np.sqrt(shares**2 @ (values[known] - mean) ** 2))


def _cautious_mean(values: Floats, weights: Floats) -> float:
    """A weighted mean, but at least its own standard error: an effect too small to see is not known to be zero."""
    mean, se = _mean_and_error(values, weights)
    return float(np.clip(mean, se, 1))


def _evident_mean(values: Floats, weights: Floats) -> float:
    """A weighted mean, shrunk to zero as it nears its own standard error."""
    mean, se = _mean_and_error(values, weights)
    return 0.0 if mean <= se else min(mean - se**2 / mean, 1)


class BorrowingErrors(DomainErrors):
    estimator: DomainEstimator

    def __init__(self, estimator: DomainEstimator, whole: Scope, by_domain: Scope, psu: Ints | None) -> None:
        """`psu` is each row's, where the design knows it."""
        self.estimator = estimator
        self.whole = whole
        self.by_domain = by_domain
        self._count = len(estimator.sizes)
        if psu is None:
            psu = np.arange(len(estimator.y))
        self._cluster, used = compress(psu * self._count + estimator.domain, (int(psu.max()) + 1) * self._count)
        self._cluster_domain = used % self._count

    def _by_domain(self, values: Floats) -> Floats:
        return group_sums(self.estimator.domain, values, self._count)

    def _cluster_squares(self, values: Floats) -> Floats:
        """Each domain's sum of its clusters' squared totals."""
        totals = group_sums(self._cluster, values, len(self._cluster_domain))
        return group_sums(self._cluster_domain, totals**2, self._count)

    def _pairs(self, values: Floats) -> Floats:
        """(2, domains) sums of v_i v_j over i ≠ j: for rows in different PSUs, and for rows in the same one."""
        squares = self._cluster_squares(values)
        apart = self._by_domain(values) ** 2 - squares
        together = squares - self._by_domain(values**2)
        return np.array([apart, together])

    @cached_property
    def effects(self) -> Effects:
        """Pooled over the indicators of the deciles.

        Under a good regression most indicators are foregone, and show little. The residuals' normal scores then give
        the effects far more precisely, and the indicators count only where they show more beyond their noise.
        """
        estimator = self.estimator
        deciles = np.quantile(estimator.y, np.arange(1, 10) / 10)
        chances = np.array([estimator.expect(t).of_rows for t in deciles])
        residuals = (estimator.y <= deciles[:, None]) - chances
        if estimator.scores is None:
            return self._effects_in(residuals)
        of_scores = self._effects_in([estimator.scores])
        evident = self._effects_in(residuals, _evident_mean)
        # An effect u on the scores moves a row's chance by u φ(Φ⁻¹(P)).
        slopes = np.exp(-(special.ndtri(np.clip(chances, 0, 1)) ** 2) / 2) / np.sqrt(2 * np.pi)
        moves, variances = np.average([slopes, residuals**2], axis=2, weights=estimator.w)
        carried = min(moves @ moves / (variances.sum() or 1), 1)
        domain = max(carried * of_scores.domain, evident.domain)
        return Effects(domain, max(carried * of_scores.psu, evident.psu), evident.informative)

    def _effects_in(self, residuals: Iterable[Floats], pool: _Pool = _cautious_mean) -> Effects:
        """By moments. Two rows of a domain have the correlation ρ_D in different PSUs, and ρ_D + ρ_P in the same one.

        Each domain estimates both by Σ w_i w_j e_i e_j / (σ² Σ w_i w_j), over such pairs.
        """
        w = self.estimator.w
        products = np.zeros((2, self._count))
        variance = 0.0
        for e in residuals:
            products += self._pairs(w * e)
            variance += float(np.average(e**2, weights=w))

        ones = np.ones(len(w))
        n = self._by_domain(ones)
        pair_counts = self._pairs(ones).round()
        pair_weights = np.where(pair_counts > 0, self._pairs(w), 0)  # without pairs, the sum is rounding error
        variance = variance or 1  # residuals that are all zero show no effect
        correlations = divide(products, pair_weights * variance)

        all_pairs = np.maximum(n * (n - 1), 1)  # a domain of one row has none
        trust = pair_counts / all_pairs * (n / (n + _ROWS_FOR_HALF_WEIGHT)) ** 2
        apart = pool(correlations[0], trust[0])
        together = pool(correlations[1], trust[1])

        informative = int(np.count_nonzero(pair_counts.sum(axis=0)))
        if np.isnan(apart):  # no domain has two PSUs, so the likeness within PSUs could be either effect
            return Effects(together, together, informative)
        if np.isnan(together):  # no cluster has two rows
            return Effects(apart, 0.0, informative)
        return Effects(apart, max(together - apart, 0), informative)

    def _exposure_to(self, effects: Effects) -> _Exposure:
        """With c_i the share of its domain's estimate that a row carries, and ρ_e = 1 - ρ_D - ρ_P:

        unseen  = ρ_D (1 - Σ c_i)² + (ρ_e + ρ_P) (N - n) / N²
        sampled = ρ_e Σ (c_i - 1 / N)² + ρ_P Σ_clusters (Σ (c_i - 1 / N))²
        """
        sizes = self.estimator.sizes
        shares = self.estimator.direct_shares
        noise = max(1 - effects.domain - effects.psu, 0)

        borrowed = 1 - self._by_domain(shares)
        unsampled = np.maximum(sizes - self._by_domain(np.ones(len(shares))), 0)
        unseen = effects.domain * borrowed**2 + (noise + effects.psu) * unsampled / sizes**2

        excess = shares - 1 / sizes[self.estimator.domain]
        sampled = noise * self._by_domain(excess**2) + effects.psu * self._cluster_squares(excess)
        return _Exposure(unseen, sampled, effects.domain + (noise + effects.psu) / sizes)

    @cached_property
    def _exposure(self) -> _Exposure:
        return self._exposure_to(self.effects)

    def _errors(
        self, influence: DomainInfluence, unit_variance: Floats, bias: Floats, exposure: _Exposure, gap: Floats | None
    ) -> Errors:
        """With L the (domains, k) loadings, S the k shared totals, T each domain's direct total and σ² its units':

        variance = var T + L cov(S) L' + 2 L cov(S, T)
        mse      = max(variance, L cov(S) L' + sampled σ²) + unseen σ² + bias²

        An estimate that lies only a `gap` from the synthetic one has at most that one's error and the gap.
        """
        loadings = influence.loadings
        direct = self.by_domain.measure(Total(Tally.of_columns([influence.direct])))
        lent = np.zeros(self._count)
        crossed = np.zeros(self._count)
        if loadings.any():
            shared = self.whole.measure(Total(influence.shared)).covariance
            lent = np.einsum("dk,dk->d", loadings @ shared(), loadings)
            crossed = np.einsum("dk,kd->d", loadings, shared.against(direct.covariance))
        variance = direct.variance + lent + 2 * crossed
        variance = np.maximum(variance, 0)  # the terms can cancel to a hair below zero

        # A design variance from a handful of rows is often zero, so the model's stands in where it is larger.
        model_variance = lent + exposure.sampled * unit_variance
        mse = np.maximum(variance, model_variance) + exposure.unseen * unit_variance + bias**2
        if gap is not None:
            mse = np.minimum(mse, lent + exposure.synthetic * unit_variance + gap**2 + bias**2)
        return Errors(variance * self.estimator.defined, mse * self.estimator.defined, bias=bias)

    def at(self, points: Floats) -> Errors:
        variance, mse, bias = np.empty((3, self._count, len(points)))
        for column, t in enumerate(progress(points, "Points")):
            expected = self.estimator.expect(t)
            errors = self._errors(
                self.estimator.linearise(t), expected.variance, expected.bias, self._exposure, expected.gap(held=True)
            )
            bias[:, column] = expected.bias
            variance[:, column] = errors.variance
            mse[:, column] = errors.mse
        return Errors(variance, mse, bias=bias)

    def of_sum(self, points: Floats, slopes: Floats, more: DomainInfluence | None) -> tuple[DomainInfluence, Errors]:
        """The influence and the errors of each domain's Σ_k a_k F(t_k), for (domains, points) slopes a.

        Influence and bias add up. A unit's variance is Σ_jk a_j σ_j R_jk σ_k a_k, where R is the correlation of the
        indicators' residuals. `more` is any further influence, such as that of an estimated poverty line.
        """
        estimator = self.estimator
        used = np.flatnonzero(slopes.any(axis=0)) if slopes.any() else np.zeros(1, dtype=np.intp)
        slopes = slopes[:, used]
        parts = [] if more is None else [more]
        residuals = np.empty((len(used), len(estimator.y)))
        deviations = np.empty((self._count, len(used)))
        bias = np.zeros(self._count)
        gaps = []
        for k, t in enumerate(points[used]):
            slope = slopes[:, k]
            expected = estimator.expect(t)
            parts.append(estimator.linearise(t).scaled(slope, estimator.domain))
            residuals[k] = (estimator.y <= t) - expected.of_rows
            deviations[:, k] = slope * np.sqrt(expected.variance)
            bias += slope * expected.bias
            if (gap := expected.gap(held=len(used) == 1)) is not None:
                gaps.append(slope * gap)

        correlation = _correlation(residuals, estimator.w)  # the whole sample's stands for each domain's
        unit_variance = np.einsum("dk,dk->d", deviations @ correlation, deviations)

        effects = self.effects
        if len(used) > 1:  # noise averages out over a sum of indicators, so domains hold more of its variance
            summed = np.einsum("kr,rk->r", residuals, slopes[estimator.domain])
            effects = max(effects, self._effects_in([summed]), key=lambda each: each.domain)
        influence = DomainInfluence.added(parts)
        gap = np.sum(gaps, axis=0) if gaps else None
        return influence, self._errors(influence, unit_variance, bias, self._exposure_to(effects), gap)

    def _influence(self, domains: Ints, points: Floats) -> Floats:
        """The (domains × k, rows) influence values at each of some domains' own (domains, k) points."""
        self._check_room(points.size)
        found = np.zeros((*points.shape, len(self.estimator.y)))
        for t in np.unique(points[~np.isnan(points)]):
            parts = self.estimator.linearise(t)
            for position, column in np.argwhere(points == t):
                found[position, column] = parts.of_domain(domains[position], self.estimator.domain)
        return found.reshape(-1, found.shape[-1])

    def _check_room(self, estimates: int) -> None:
        if estimates * len(self.estimator.y) > MOST_INFLUENCE:
            raise SurveyError(
                "The covariance of so many domains and points would not fit in memory. Ask for fewer points."
            )

    def covariance(self, points: Floats, domains: Ints | None = None) -> Floats:
        influence = self._influence(np.arange(self._count) if domains is None else domains, points)
        return self.whole.measure(Total(Tally.of_columns(list(influence)))).covariance()

    def covariance_of(self, sums: Sequence[DomainInfluence]) -> Floats:
        self._check_room(self._count * len(sums))
        influence = [part.of_domain(domain, self.estimator.domain) for domain in range(self._count) for part in sums]
        return self.whole.measure(Total(Tally.of_columns(influence))).covariance()

    def source(self, monotone: bool) -> Borrowed:
        return Borrowed(self, monotone)


def _correlation(residuals: Floats, w: Floats) -> Floats:
    """Of (k, rows) residuals about zero. One that is zero throughout is correlated with no other."""
    products = (residuals * w) @ residuals.T
    norms = np.sqrt(np.diagonal(products))
    correlation = np.nan_to_num(divide(products, np.outer(norms, norms)))
    np.fill_diagonal(correlation, 1)
    return correlation
