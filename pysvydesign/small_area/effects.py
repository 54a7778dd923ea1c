"""The effects of domains and PSUs on the rows' normal scores.

A row's score is Φ⁻¹(G(y | x)), so over the whole population it is standard normal, whatever the scale of y. Then

    score = μ + u_d + b_d r + s_d (v_psu + e)

for a domain's level u, its spread s, and its slope b in r, the unit's place among its domain's x. Levels may follow
the domains' sizes. Predictions take the likeliest variances of u and b. Errors average each variance over its
posterior, under a flat prior on the standard deviation, so that one too small to see is not taken to be zero.

Below, a cluster is the rows of one PSU that lie in one domain.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pysvydesign.core.arrays import Floats, Ints, compress, group_sums

#: Standard deviations that are tried, in units of the scores' own. They lie closer together near zero.
_ROOTS = (np.arange(48) + 0.5) / 48
_DEVIATIONS = 1.5 * _ROOTS**2
_LEAST_VARIANCE = 0.01  # of a unit's score within its domain
_LEAST_FOR_TREND = 10  # sampled domains
_TINY = 1e-12


@dataclass(frozen=True)
class NormalScores:
    """Each row's expected score, and the variance that is left where its y is a tied value."""

    mean: Floats
    variance: Floats

    @classmethod
    def between(cls, low: Floats, high: Floats) -> "NormalScores":
        """The moments of a standard normal between two levels, which are kept half a row from 0 and 1."""
        rows = len(low)
        low = (rows * low + 0.5) / (rows + 1)
        high = np.maximum((rows * high + 0.5) / (rows + 1), low + 1e-7)
        ends = special.ndtri([low, high])
        heights = np.exp(-(ends**2) / 2) / (np.sqrt(2 * np.pi) * (high - low))
        mean = heights[0] - heights[1]
        variance = 1 + ends[0] * heights[0] - ends[1] * heights[1] - mean**2
        return cls(mean, np.maximum(variance, 0))


class DomainRows:
    """The sampled rows by domain and cluster, each with its share of its domain's weight."""

    def __init__(self, w: Floats, domain: Ints, domains: int, psu: Ints) -> None:
        self.domain = domain
        self.count = domains
        self.cluster, used = compress(psu * domains + domain, (int(psu.max()) + 1) * domains)
        self.cluster_domain = used % domains
        self.weights = self.sums(w)
        self.is_sampled = self.weights > 0
        self.shares = w / self.weights[domain]
        self.cluster_shares = self.cluster_sums(self.shares)
        #: What multiplies the units' variance, and the PSUs', in that of a domain's mean.
        self.per_unit = self.sums(self.shares**2)
        self.per_psu = group_sums(self.cluster_domain, self.cluster_shares**2, domains)

    def sums(self, values: Floats) -> Floats:
        return group_sums(self.domain, values, self.count)

    def means(self, values: Floats) -> Floats:
        return self.sums(self.shares * values)

    def cluster_sums(self, values: Floats) -> Floats:
        return group_sums(self.cluster, values, len(self.cluster_domain))

    def noise(self, psu_share: float) -> Floats:
        """The variance of each domain's mean, over that of one of its units."""
        return psu_share * self.per_psu + (1 - psu_share) * self.per_unit


@dataclass(frozen=True)
class ScoreEffects:
    """What the sample says of each domain. Scores in it are normal about `level`, with deviation exp(`log_spread`)."""

    level: Floats
    level_variance: Floats
    log_spread: Floats
    log_spread_variance: Floats
    slope: Floats
    level_mse: Floats
    slope_mse: Floats
    #: How far the centres of limits lie from the level and the slope.
    level_offset: Floats
    slope_offset: Floats
    #: The share of each level that rests on other domains.
    borrowed: Floats
    #: How far one standard error of μ moves each level.
    per_mean: Floats
    #: The standard deviation of each kind of effect, and its error.
    deviations: dict[str, tuple[float, float]]
    #: The share of the variance within domains that PSUs hold.
    psu_share: float


def _posterior(log_likelihood: Floats) -> Floats:
    """The chance of each of `_DEVIATIONS`, along the first axis. The flat prior follows their spacing."""
    chances = np.exp(log_likelihood - log_likelihood.max()).T * _ROOTS
    return chances.T / chances.sum()


def _moments(chances: Floats, values: Floats) -> tuple[Floats, Floats]:
    mean = chances @ values
    return mean, chances @ (values - mean) ** 2


def _psu_share(rows: DomainRows, within: Floats) -> tuple[float, float]:
    """The share ρ of the variance within domains that PSUs hold, and its error, from scores less their domains' means.

    The ratio of the squares between clusters to those within them has Fisher's distribution, scaled by a line in ρ.
    """
    clusters = len(rows.cluster_domain)
    if clusters == len(within):
        return 0.0, 0.0
    size = 1 / np.maximum(rows.per_unit, _TINY) * rows.is_sampled  # Kish's
    cluster_size = size[rows.cluster_domain]
    means = rows.cluster_sums(rows.shares * within) / rows.cluster_shares
    own_unit = rows.cluster_sums(rows.shares**2) / rows.cluster_shares
    between = (cluster_size * rows.cluster_shares) @ means**2
    inside = (size[rows.domain] * rows.shares) @ (within - means[rows.cluster]) ** 2

    shares = np.minimum(_DEVIATIONS / _DEVIATIONS[-1], 0.99) ** 2
    units_between = cluster_size @ own_unit - size @ rows.per_unit
    expected_between = shares * (size @ (1 - rows.per_psu)) + (1 - shares) * units_between + _TINY
    expected_inside = (1 - shares) * (size.sum() - cluster_size @ own_unit) + _TINY
    df_between = clusters - np.count_nonzero(rows.is_sampled)
    df_inside = len(within) - clusters
    total = df_between * between / expected_between + df_inside * inside / expected_inside + _TINY
    deviance = df_between * np.log(expected_between) + df_inside * np.log(expected_inside)
    deviance += (df_between + df_inside) * np.log(total)
    mean, variance = _moments(_posterior(-deviance / 2), shares)
    return float(mean), float(np.sqrt(variance))


def _spreads(squares: Floats, df: Floats) -> tuple[Floats, Floats, Floats]:
    """Each domain's log s and its variance, and the chances of the deviation of log s among domains.

    `squares` are s² χ² on `df` degrees of freedom, and s² has an inverse gamma distribution with mean 1.
    """
    shape = 1 + 1 / (4 * _DEVIATIONS[:, None] ** 2)
    rate = shape - 1
    after_shape = shape + df / 2
    after_rate = rate + squares / 2
    log_likelihood = special.gammaln(after_shape) - special.gammaln(shape)
    log_likelihood += shape * np.log(rate) - after_shape * np.log(after_rate)
    chances = _posterior(log_likelihood.sum(axis=1))
    means = (np.log(after_rate) - special.digamma(after_shape)) / 2
    likeliest = means[log_likelihood.sum(axis=1).argmax()]
    return likeliest, chances @ ((means - likeliest) ** 2 + special.polygamma(1, after_shape) / 4), chances


class _Shrinkage:
    """Effects θ ~ N(μ, τ²), each seen as one draw of N(θ, 1 / precision). Arrays have a row for each τ."""

    def __init__(self, seen: Floats, precision: Floats, shares: Floats, factors: Floats | float = 1.0) -> None:
        """`factors` multiply τ². The effects average 0 under the domains' `shares`, which holds μ near 0."""
        variance = _DEVIATIONS[:, None] ** 2 * factors
        mean_variance = (variance * shares**2).sum(axis=1)
        borrowed = 1 / (1 + variance * precision)  # 1 - γ
        weights = precision * borrowed
        known = weights.sum(axis=1) + 1 / mean_variance
        mean = (weights @ seen / known)[:, None]
        deviance = (weights * seen * (seen - mean) - np.log(borrowed)).sum(axis=1) + np.log(known * mean_variance)
        self.chances = _posterior(-deviance / 2)
        self.log_evidence = float(special.logsumexp(-deviance / 2, b=_ROOTS))
        self.likeliest = int(deviance.argmin())

        self.effects = mean + (1 - borrowed) * (seen - mean)
        #: Louis' constrained estimates vary as much as the effects do. Limits about the predictions themselves would
        #: cover the ordinary domains too often, and the unusual ones too seldom.
        self.constrained = self.chances @ (mean + np.sqrt(1 - borrowed) * (seen - mean))
        self.borrowed = borrowed
        self.variances = variance * borrowed
        self.per_mean = borrowed / np.sqrt(known)[:, None]

    def mse(self, predictions: Floats | float) -> Floats:
        return self.chances @ (self.variances + (self.effects - predictions) ** 2)


def _trend(seen: Floats, precision: Floats, sizes: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """The part of the levels that follows the domains' log sizes, and its variance.

    Small domains are often of another kind than large ones, as rural counties are, and have the fewest rows to show it.
    A false trend would move all of them, so the slope counts only as far as its likelihood ratio exceeds the domains'
    number, which is Foster and George's bar.
    """
    nothing = np.zeros(len(seen))
    domains = np.count_nonzero(precision)
    if domains < _LEAST_FOR_TREND:
        return nothing, nothing
    sizes = np.clip(sizes, *np.quantile(sizes[precision > 0], [0.1, 0.9]))  # so that no few have the leverage
    borrowed = 1 / (1 + _DEVIATIONS[:, None] ** 2 * precision)
    weights = precision * borrowed
    total = weights.sum(axis=1, keepdims=True)
    x, z = (values - weights @ values[:, None] / total for values in (sizes, seen))
    known = (weights * x**2).sum(axis=1) + _TINY
    slopes = (weights * x * z).sum(axis=1) / known
    deviance = (weights * z**2 - np.log(borrowed)).sum(axis=1) - known * slopes**2 + np.log(known * total[:, 0])
    best = deviance.argmin()
    kept = max(1 - domains * np.exp(-known[best] * slopes[best] ** 2 / 2), 0)
    return kept * slopes[best] * (sizes - shares @ sizes), kept * x[best] ** 2 / known[best]


def _deviation(chances: Floats) -> tuple[float, float]:
    mean, variance = _moments(chances, _DEVIATIONS)
    return float(mean), float(np.sqrt(variance))


def _unsampled_concentration(rows: DomainRows, units: Floats) -> Floats:
    """The chance that two of a domain's unsampled units share a PSU, if its clusters are as large as the sample's."""
    sizes = np.bincount(rows.cluster)
    weights = np.bincount(sizes, rows.cluster_shares * rows.weights[rows.cluster_domain])
    left = np.maximum(units - np.bincount(rows.domain, minlength=rows.count), 1)
    # A unit's mean cluster size, where none can exceed what is left of the domain.
    capped = np.cumsum(1 - np.cumsum(weights) / weights.sum())
    return (np.interp(left, np.arange(1, len(capped) + 1), capped) - 1) / left


def fit_effects(scores: NormalScores, rows: DomainRows, x: Floats, units: Floats) -> ScoreEffects:
    """`x` is each row's r, and `units` the size of each domain."""
    # Ties hide some of a score's variance. What they leave is also the slope of its mean in the level.
    hidden_share = rows.weights @ rows.means(scores.variance) / rows.weights.sum()
    information = max(1 - hidden_share, _LEAST_VARIANCE)
    means = rows.means(scores.mean)
    within = scores.mean - means[rows.domain]
    psu_share, psu_share_error = _psu_share(rows, within)

    size = rows.is_sampled / np.maximum(rows.noise(psu_share), _TINY)
    df = np.maximum(size - 1, 0)
    pooled_df = df.sum() + 1  # with one row of the whole population's variance
    squares = size * rows.means(within**2)
    hidden = df * rows.means(scores.variance)
    seen_variance = max((squares.sum() + 1) / pooled_df, _LEAST_VARIANCE)
    variance = seen_variance + hidden.sum() / pooled_df
    log_spread, log_spread_variance, spread_chances = _spreads((squares + hidden) / variance, df)

    precision = size * information**2 / (seen_variance * np.exp(2 * log_spread + 2 * log_spread_variance))
    shares = rows.weights / rows.weights.sum()
    x_means = rows.means(x)
    x_within = x - x_means[rows.domain]
    x_variance = rows.means(x_within**2)
    seen_slopes = rows.means(x_within * within) / (information * np.maximum(x_variance, _TINY))
    slopes = _Shrinkage(seen_slopes, precision * x_variance, shares)
    slope = slopes.effects[slopes.likeliest]

    seen = means / information - slope * x_means
    trend, trend_variance = _trend(seen, precision, np.log(units), shares)
    levels = _Shrinkage(seen - trend, precision, shares)
    borrowed = levels.chances @ levels.borrowed
    level = levels.effects[levels.likeliest]

    # A small domain averages fewer local causes, so its level may vary more.
    # The sample weighs a variance that falls as 1 / √N against one that is the same for all.
    factors = np.exp((np.log(units).mean() - np.log(units)) / 2)
    by_size = _Shrinkage(seen - trend, precision, shares, factors)
    chance = special.expit(by_size.log_evidence - levels.log_evidence)
    alike = levels.mse(level)
    level_mse = chance * by_size.mse(level) + (1 - chance) * alike
    if psu_share:
        # PSUs are such causes, and known ones: the effects of a domain's few unsampled PSUs do not average out.
        of_psus = psu_share * variance * np.exp(2 * log_spread) * _unsampled_concentration(rows, units)
        level_mse = np.maximum(level_mse, alike + of_psus)
    level_mse = level_mse + borrowed**2 * trend_variance
    level_offset = levels.constrained - level
    level = level + trend
    if psu_share and len(rows.cluster_domain) == np.count_nonzero(rows.is_sampled):
        # No domain has two PSUs, so what is taken for a PSU's effect may be all the domain's.
        w = rows.shares * rows.weights[rows.domain]
        apart = fit_effects(scores, DomainRows(w, rows.domain, rows.count, np.arange(len(w))), x, units)
        level_mse = np.maximum(level_mse, apart.level_mse + (apart.level - level) ** 2)

    deviations = {
        "domain's level": _deviation(levels.chances),
        "domain's slope": _deviation(slopes.chances),
        "domain's log spread": _deviation(spread_chances),
    }
    for name, share in {"PSU": psu_share, "unit": 1 - psu_share}.items():
        if share:
            deviation = float(np.sqrt(share * variance))
            deviations[name] = (
                deviation,
                deviation * float(np.hypot(psu_share_error / share, np.sqrt(2 / pooled_df))) / 2,
            )
    return ScoreEffects(
        level=level,
        level_variance=levels.variances[levels.likeliest],
        log_spread=log_spread + np.log(variance) / 2,
        log_spread_variance=log_spread_variance + 1 / (2 * pooled_df),
        slope=slope,
        level_mse=level_mse,
        # A domain's departure from G may bend too, which its rows can hardly show. That gets the slopes' variance.
        slope_mse=slopes.mse(slope) + slopes.mse(0),
        level_offset=level_offset,
        slope_offset=slopes.constrained - slope,
        borrowed=borrowed,
        per_mean=levels.chances @ levels.per_mean,
        deviations=deviations,
        psu_share=psu_share,
    )
