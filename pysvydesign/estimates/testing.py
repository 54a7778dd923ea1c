"""The tails and statistics of tests."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy import special

from pysvydesign.core.arrays import Floats
from pysvydesign.core.errors import SurveyError, check_df

_RAY = np.exp(0.4j * np.pi)  # steeper than 45°, so that the integrand falls away from its saddle
Alternative: TypeAlias = Literal["two-sided", "less", "greater"]
ALTERNATIVES = get_args(Alternative)
_LARGEST_T = 1e4
_CLOSE = 1e-11
_SECANTS = 8


@dataclass(frozen=True)
class _Difference:
    """The variable Σ scale χ²_count - point, whose chance of being positive is the tail."""

    scales: Floats
    counts: Floats
    point: float

    @classmethod
    def of(cls, x: float, effects: Floats, df: float) -> "_Difference":
        scales = effects[effects > 1e-12 * effects.max()] / x
        counts = np.ones(len(scales))
        if np.isinf(df):
            return cls(scales, counts, 1.0)
        return cls(np.append(scales, -1 / df), np.append(counts, df), 0.0)

    @property
    def pole(self) -> float:
        return (1 - 1e-14) / (2 * self.scales.max())

    def cumulant(self, s: Any) -> Any:
        return -0.5 * self.counts @ np.log1p(-2 * s * self.scales) - s * self.point

    def slope(self, s: float) -> float:
        return float(self.counts @ (self.scales / (1 - 2 * s * self.scales))) - self.point

    def bend(self, s: float) -> float:
        return float(2 * self.counts @ (self.scales / (1 - 2 * s * self.scales)) ** 2)


def _is_negligible(x: float, effects: Floats) -> bool:
    return bool(x <= 1e-20 * effects.max())


def exact_tail(x: float, effects: Floats, df: float) -> float:
    """P(Σ λ χ²₁ > x χ²_df / df): the tail of a Pearson or working likelihood-ratio statistic under design effects λ.

    It inverts the moment generating function along a ray through its saddle, which keeps small tails accurate.
    """
    from scipy import integrate, optimize

    if _is_negligible(x, effects):
        return 1.0
    difference = _Difference.of(x, effects, df)
    start = optimize.brentq(lambda s: s * difference.slope(s) - 1, 0, difference.pole, xtol=1e-12 * difference.pole)
    step = _RAY / np.sqrt(difference.bend(start) + 1 / start**2)
    height = difference.cumulant(start)

    def integrand(log_distance: float) -> float:  # with few terms it falls off only as a power of the distance
        s = start + np.expm1(log_distance) * step
        return float((np.exp(difference.cumulant(s) - height + log_distance) * step / s).imag)

    area = integrate.quad(integrand, 0, 80, points=[1, 2, 4, 8, 16, 32], epsabs=1e-10, limit=200)[0]
    return float(np.clip(np.exp(height) * area / np.pi, 0, 1))


def saddlepoint_tail(x: float, effects: Floats, df: float) -> float:
    """Kuonen's (1999) approximation to `exact_tail`."""
    from scipy import optimize

    if _is_negligible(x, effects):
        return 1.0
    difference = _Difference.of(x, effects, df)
    lowest = -len(effects) if np.isinf(df) else -df / 2 * (1 - 1e-14)
    if difference.slope(lowest) >= 0:
        return exact_tail(x, effects, df)
    saddle = optimize.brentq(difference.slope, lowest, difference.pole, xtol=1e-14)
    root = np.sign(saddle) * np.sqrt(max(-2 * difference.cumulant(saddle), 0))
    if abs(root) < 1e-3:  # at the mean, the formula is 0 / 0
        return exact_tail(x, effects, df)
    return float(special.ndtr(-root - np.log(saddle * np.sqrt(difference.bend(saddle)) / root) / root))


def _aligned(null: pd.Series, index: pd.Index) -> pd.Series:
    """By the estimates' whole labels, or by any one level of them."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    for labels in [index, *levels]:
        if null.index.is_unique and labels.nlevels == null.index.nlevels and labels.isin(null.index).all():
            return null.reindex(labels)
    raise SurveyError("The labels of null are not those of the estimates. Index it like .estimate, or pass a list.")


def read_null(null: Any, index: pd.Index) -> Floats:
    if isinstance(null, pd.Series) and not isinstance(null.index, pd.RangeIndex):
        null = _aligned(null, index)
    try:
        values = np.broadcast_to(np.asarray(null, dtype=float), len(index))
    except (TypeError, ValueError) as error:
        raise SurveyError(f"null must be one number, or one for each of the {len(index):,} estimates.") from error
    if not np.isfinite(values).all():
        raise SurveyError("null must be finite, and not missing.")
    return values


def replaced_df(design_df: Floats, df: float) -> Floats:
    """The user's degrees of freedom. No choice of them gives limits to a domain within one PSU."""
    return np.where(design_df > 0, check_df(df), 0.0)


def _below(t: Any, df: Any) -> Floats:
    df = np.asarray(df, dtype=float)
    return np.where(np.isinf(df), special.ndtr(t), special.stdtr(np.where(df > 0, df, np.nan), t))


def tail(t: Any, df: Any, alternative: Alternative = "two-sided") -> Floats:
    """The p-value of a t statistic; NaN without degrees of freedom."""
    if alternative == "less":
        return _below(t, df)
    if alternative == "greater":
        return _below(-t, df)
    return 2 * _below(-np.abs(t), df)


def inverted_statistic(
    limits: Callable[[Floats, Floats], tuple[Floats, Floats]], estimate: Floats, null: Floats, df: Any
) -> Floats:
    """The critical value at which the null value leaves the interval, with the sign of estimate - null."""

    def beyond(position: Floats) -> Floats:
        """How far the null value is outside the limits, at the critical value sinh(position)."""
        critical = np.sinh(position)
        lower, upper = limits(critical, np.clip(1 - tail(critical, df), 1e-12, 1 - 1e-15))
        return np.fmax(lower - null, null - upper)  # an open limit excludes nothing

    outside = _by_secants(beyond, np.abs(estimate - null))
    if outside is None:
        outside = _by_halving(beyond, len(estimate))
    # No interval for a share holds 0, once a row has been seen.
    statistic = np.sign(estimate - null) * np.where(np.sinh(outside) > 0.99 * _LARGEST_T, np.inf, np.sinh(outside))
    return np.where(np.asarray(df) > 0, statistic, np.nan)


def _by_secants(beyond: Callable[[Floats], Floats], at_zero: Floats) -> Floats | None:
    """Smooth limits are nearly linear in the critical value. None unless that finds every root."""
    previous = np.zeros(len(at_zero))
    previous_gap = at_zero
    critical = np.ones(len(at_zero))
    for _ in range(_SECANTS):
        gap = beyond(np.arcsinh(critical))
        with np.errstate(all="ignore"):
            step = np.nan_to_num(gap * (critical - previous) / (previous_gap - gap), posinf=0, neginf=0)
        previous, previous_gap = critical, gap
        critical = np.clip(critical + step, 0, _LARGEST_T)
        if (np.abs(step) <= 0.1 * _CLOSE * (1 + critical)).all():
            root = np.arcsinh(critical)
            is_root = (beyond(np.maximum(root - _CLOSE, 0)) > 0) & ~(beyond(root + _CLOSE) > 0)
            return root if is_root.all() else None
    return None


def _by_halving(beyond: Callable[[Floats], Floats], count: int) -> Floats:
    inside = np.full(count, np.arcsinh(_LARGEST_T))
    outside = np.zeros(count)
    while (inside - outside).max(initial=0) > _CLOSE:
        middle = (inside + outside) / 2
        excluded = beyond(middle) > 0
        outside = np.where(excluded, middle, outside)
        inside = np.where(excluded, inside, middle)
    return outside
