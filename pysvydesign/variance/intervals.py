"""Pointwise confidence limits from an estimate, its standard error and a critical value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from pysvydesign.core.arrays import Floats

_NODES = 8  # along each axis
_MOST_SPREAD = 0.08
_LEAST_TAIL = 1e-9
_LEAST_COUNT = 2_000  # fewer are solved as quickly one by one
_BLOCK = 4_096
_GAMMA_NODES = 1_000
_GAMMA_SHAPES = (0.2, 1e5)


def beta_quantile(a: Floats, b: Floats, p: Any) -> Floats:
    """One quantile of very many beta distributions, as the band of a long CDF needs.

    Let s² = 1/a + 1/b. Then (logit(x) - log(a / b)) / s is nearly a polynomial in s and (b - a) / (a + b). So where s
    is small, it is interpolated between a few exact quantiles, and x is right to a relative 1e-10.
    """
    if np.ndim(p) or np.shape(a) != np.shape(b) or np.size(a) < _LEAST_COUNT or not _LEAST_TAIL < p < 1 - _LEAST_TAIL:
        return special.betaincinv(a, b, p)
    with np.errstate(all="ignore"):
        is_narrow = (a > 0) & (b > 0) & (1 / a + 1 / b < _MOST_SPREAD**2) & np.isfinite(a + b)
    found = np.empty(a.shape)
    found[~is_narrow] = special.betaincinv(a[~is_narrow], b[~is_narrow], p)
    found[is_narrow] = _interpolated(a[is_narrow], b[is_narrow], _coefficients(p))
    return found


def _coefficients(p: float) -> Floats:
    nodes = chebyshev.chebpts1(_NODES)
    spread = _MOST_SPREAD * (nodes[:, None] + 1) / 2
    a = 2 / (spread**2 * (1 + nodes))
    b = 2 / (spread**2 * (1 - nodes))
    standardised = (special.logit(special.betaincinv(a, b, p)) - np.log(a / b)) / spread
    inverse = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    return inverse @ standardised @ inverse.T


def _interpolated(a: Floats, b: Floats, coefficients: Floats) -> Floats:
    spread = np.sqrt(1 / a + 1 / b)
    across = 2 * spread / _MOST_SPREAD - 1
    lean = (b - a) / (a + b)
    standardised = np.empty(len(a))
    for start in range(0, len(a), _BLOCK):
        block = slice(start, start + _BLOCK)
        by_spread = chebyshev.chebvander(across[block], _NODES - 1).T
        by_lean = chebyshev.chebvander(lean[block], _NODES - 1).T
        standardised[block] = (by_spread * (coefficients @ by_lean)).sum(axis=0)
    return a / (a + b * np.exp(-spread * standardised))


def critical_value(level: Any, df: Any) -> Floats:
    """Student's two-sided point; NaN without degrees of freedom."""
    df = np.asarray(df, dtype=float)
    finite = special.stdtrit(np.where((df > 0) & np.isfinite(df), df, np.nan), 0.5 + level / 2)
    return np.where(df == np.inf, special.ndtri(0.5 + level / 2), finite)


@dataclass(frozen=True)
class Shape:
    """What some rules need to know of each estimate, beside its standard error."""

    #: What one more sampled row would add to the estimate.
    one_row: Any = 0.0
    #: The skewness of the estimate's sampling distribution.
    skewness: Any = 0.0
    #: The factor by which leverage raises the variance. It keeps the estimates' correlations, across domains too.
    inflation: Any = 1.0
    #: What one row fewer would take from a count.
    one_row_less: Any = 0.0
    #: Where the error differs by side, that of each. NaN leaves the side open.
    error_below: Floats | None = None
    error_above: Floats | None = None
    #: How far the centre of a prediction's limits lies from it.
    offset: Any = 0.0


@dataclass(frozen=True)
class Evidence:
    """What an interval is made from. Everything broadcasts against `estimate`; `n` counts rows."""

    estimate: Floats
    se: Floats
    critical: Floats
    n: Any
    level: Any
    shape: Shape = Shape()


def wald(evidence: Evidence) -> tuple[Floats, Floats]:
    margin = evidence.critical * evidence.se
    return evidence.estimate - margin, evidence.estimate + margin


def clipped_wald(evidence: Evidence) -> tuple[Floats, Floats]:
    lower, upper = wald(evidence)
    return np.clip(lower, 0, 1), np.clip(upper, 0, 1)


def predicted_share(evidence: Evidence) -> tuple[Floats, Floats]:
    """Wald's limits about an offset centre, moved by Cornish and Fisher's term for a binomial's skewness.

    Where under one unit is expected beyond a point, the long side thus reaches it. The short side keeps an end that
    it has reached, since a domain may well have no such unit.
    """
    share = evidence.estimate
    lower, upper = (limit + evidence.shape.offset for limit in wald(evidence))
    margin = (upper - lower) / 2
    skewness = (1 - 2 * share) * evidence.se / np.maximum(share * (1 - share), 1e-12)
    move = np.clip(np.maximum(evidence.critical**2 - 1, 0) / 6 * skewness * evidence.se, -margin, margin)
    lower = np.where(lower <= 0, 0, lower + move)
    upper = np.where(upper >= 1, 1, upper + move)
    return np.clip(lower, 0, share), np.clip(upper, share, 1)


def logit(evidence: Evidence) -> tuple[Floats, Floats]:
    """logit(p) ± t se / (p (1 - p)), turned back into shares."""
    share = evidence.estimate
    rest = 1 - share
    with np.errstate(all="ignore"):
        odds_ratio = np.exp(evidence.critical * evidence.se / (share * rest))
        lower = share / (share + rest * odds_ratio)
        upper = share / (share + rest / odds_ratio)
    return lower, upper


def loglog(evidence: Evidence) -> tuple[Floats, Floats]:
    """log(-log p) ± t se / (-p log p), turned back into shares."""
    share = evidence.estimate
    with np.errstate(all="ignore"):
        power = np.exp(evidence.critical * evidence.se / (share * -np.log(share)))
        return share**power, share ** (1 / power)


def arcsine(evidence: Evidence) -> tuple[Floats, Floats]:
    """arcsin √p ± t se / (2 √(p (1 - p))), turned back into shares."""
    share = evidence.estimate
    with np.errstate(all="ignore"):
        angle = np.arcsin(np.sqrt(share))
        margin = evidence.critical * evidence.se / (2 * np.sqrt(share * (1 - share)))
        return np.sin(np.maximum(angle - margin, 0)) ** 2, np.sin(np.minimum(angle + margin, np.pi / 2)) ** 2


def beta(evidence: Evidence) -> tuple[Floats, Floats]:
    """Korn and Graubard: Clopper-Pearson on the effective sample size, shrunk for few degrees of freedom."""
    share = evidence.estimate
    tail = 0.5 - evidence.level / 2
    with np.errstate(all="ignore"):
        size = share * (1 - share) / evidence.se**2
        size = size * (critical_value(evidence.level, np.asarray(evidence.n) - 1.0) / evidence.critical) ** 2
        return clopper_pearson(share, size, tail)


def wilson(evidence: Evidence) -> tuple[Floats, Floats]:
    """The roots π of (p - π)² = t² π (1 - π) / n, for the effective size n = p (1 - p) / se²."""
    share = evidence.estimate
    with np.errstate(all="ignore"):
        pull = (evidence.critical * evidence.se) ** 2 / (share * (1 - share))
        margin = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
        return (share + pull / 2 - margin) / (1 + pull), (share + pull / 2 + margin) / (1 + pull)


def likelihood(evidence: Evidence) -> tuple[Floats, Floats]:
    """Rao and Scott's: where the binomial deviance, on the effective size, reaches the squared critical value."""
    share = evidence.estimate
    with np.errstate(all="ignore"):
        allowed = (evidence.critical * evidence.se) ** 2 / (2 * share * (1 - share))
        inner = np.array([share, share])
        outer = np.array([0 * allowed, 1 + 0 * allowed])
        for _ in range(60):
            middle = (inner + outer) / 2
            inside = special.rel_entr(share, middle) + special.rel_entr(1 - share, 1 - middle) <= allowed
            inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    return outer[0], outer[1]


def clopper_pearson(share: Floats, size: Floats, tail: Any) -> tuple[Floats, Floats]:
    exact = size > 1e13  # scipy's inverse loses its way, and the interval has no width to speak of
    size = np.where(exact, 1.0, size)
    hits = size * share
    misses = size * (1 - share)
    lower = np.where(share <= 0, 0 * size, beta_quantile(hits, misses + 1, tail))
    upper = np.where(share >= 1, 1 + 0 * size, beta_quantile(hits + 1, misses, 1 - tail))
    return np.where(exact, share, lower), np.where(exact, share, upper)


Interval = Callable[[Evidence], tuple[Floats, Floats]]


@dataclass(frozen=True)
class ForProportion:
    """An interval kept inside [0, 1].

    An estimate of exactly 0 or 1 has no standard error, yet is not certain: it gets the exact binomial
    limit for the number of rows. An estimate outside [0, 1] gets Wald limits.
    """

    interval: Interval

    def __call__(self, evidence: Evidence) -> tuple[Floats, Floats]:
        lower, upper = self.interval(evidence)
        if self.interval is wald:
            lower, upper = np.clip(lower, 0, 1), np.clip(upper, 0, 1)
        edge = (evidence.estimate <= 1e-12) | (evidence.estimate >= 1 - 1e-12)
        if edge.any():
            share = np.clip(evidence.estimate[edge], 0, 1)
            margin = np.broadcast_to(evidence.critical, edge.shape)[edge] * evidence.se[edge]
            rows = np.maximum(np.broadcast_to(evidence.n, edge.shape)[edge], 1)
            tail = 0.5 - np.broadcast_to(evidence.level, edge.shape)[edge] / 2
            margin = np.maximum(margin, 1 - tail ** (1 / rows))
            lower[edge], upper[edge] = np.maximum(share - margin, 0), np.minimum(share + margin, 1)
        return lower, upper


def gamma_quantile(shape: Floats, p: Any) -> Floats:
    """One quantile x of very many gamma distributions, as the densities of many domains need.

    For s = 1 / √shape, log(x / shape) is smooth in s. So it is interpolated, and x is right to a relative 1e-10.
    """
    if np.ndim(p) or np.size(shape) < 10 * _GAMMA_NODES or not _LEAST_TAIL < p < 1 - _LEAST_TAIL:
        return special.gammaincinv(shape, p)
    from scipy.interpolate import CubicSpline

    least, most = _GAMMA_SHAPES
    nodes = np.linspace(most**-0.5, least**-0.5, _GAMMA_NODES)
    spline = CubicSpline(nodes, np.log(special.gammaincinv(nodes**-2, p) * nodes**2))
    is_covered = (shape >= least) & (shape <= most)
    found = np.empty(shape.shape)
    found[~is_covered] = special.gammaincinv(shape[~is_covered], p)
    found[is_covered] = shape[is_covered] * np.exp(spline(shape[is_covered] ** -0.5))
    return found


def gamma_limits(estimate: Floats, se: Floats, one_row: Any, tail: Any) -> tuple[Floats, Floats]:
    """Fay and Feuer's limits for a sum of positive terms, where `one_row` is what one more would add.

    They are never negative, and stay open above where no row was seen.
    """
    estimate = np.maximum(estimate, 0)
    with np.errstate(all="ignore"):
        spread = np.maximum(se**2, (1e-7 * estimate) ** 2)
        lower = gamma_quantile(estimate**2 / spread, tail) * spread / estimate
        more = estimate + one_row
        more_spread = spread + one_row**2
        upper = gamma_quantile(more**2 / more_spread, 1 - tail) * more_spread / more
    lower = np.where((estimate > 0) & (spread > 0), lower, 0 * se * tail)
    return np.minimum(lower, estimate), np.maximum(np.where(more > 0, upper, 0 * se * tail), estimate)


def gamma(evidence: Evidence) -> tuple[Floats, Floats]:
    """For a density: gamma limits, with the standard error inflated by t / z for few degrees of freedom."""
    se = evidence.se * evidence.critical / special.ndtri(0.5 + evidence.level / 2)
    return gamma_limits(evidence.estimate, se, evidence.shape.one_row, 0.5 - evidence.level / 2)


PROPORTION_INTERVALS: dict[str, Interval] = {"logit": logit, "wald": wald, "loglog": loglog, "beta": beta}
