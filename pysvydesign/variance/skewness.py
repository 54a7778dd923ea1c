"""What the PSUs' own totals show of an estimate's sampling distribution: its skewness, and its jackknife error."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from pysvydesign.core.arrays import Floats, divide, offsets_of, stable_order
from pysvydesign.variance.contract import Measured, Scope, Statistic, Total
from pysvydesign.variance.domain_psus import DomainPSUs
from pysvydesign.variance.gram import Inverse
from pysvydesign.variance.linearisation import ScaledTally
from pysvydesign.variance.residuals import by_group
from pysvydesign.variance.tally import Tally

#: For each part of a stratum: the mean of its PSUs' scores, and the sums of their squared and cubed deviations.
_Moments: TypeAlias = tuple[Floats, Floats, Floats]

_MOST_TOTALS = 30_000_000
#: With two degrees of freedom, Student's t has no variance.
_LEAST_OBSERVED_DF = 2


def skewness(scope: Scope, statistic: Statistic, measured: Measured | None = None) -> Floats | None:
    """Flat, by domain and output. None without influence values, or for a table that stands for its rows.

    `measured` is the scope's measure of the statistic, whose scores may spare a pass over the rows.
    """
    if not _has_scores(scope, statistic):
        return None
    if measured is None or measured.psu_scores is None or scope.psus.part is None:
        linear = _linearised(scope, statistic)
    else:
        linear = measured.psu_scores.T
    moments = [_moments(scope, scores) for scores in _residuals(scope, statistic, linear)]
    is_centred = not isinstance(statistic, Total)
    openness = _openness_by_stratum(scope)
    return np.column_stack([_skewness(scope.psus, each, openness, is_centred) for each in moments]).ravel()


@dataclass(frozen=True)
class Jackknifed:
    """Flat, by domain and output."""

    #: The jackknife's variance over the linearised one.
    inflation: Floats
    #: How many PSUs carry that variance.
    df: Floats


def jackknifed(scope: Scope, statistic: Statistic) -> Jackknifed | None:
    """For a function of totals that one PSU can bend, from how far it moves without each."""
    if not _has_scores(scope, statistic):
        return None
    psus = scope.psus
    domain = psus.domain_of_part
    totals = scope.totals(statistic.tally)
    without = statistic.value(totals[domain] - _totals_by_part(scope, statistic.tally), domain)
    moves = (statistic.value(totals, np.arange(scope.count))[domain] - without).T
    linear = _linearised(scope, statistic)
    # The jackknife's (n - 1) / n, where linearisation has n / (n - 1).
    moves *= (1 - 1 / np.maximum(psus.by_domain(psus.drawn * _is_reached(scope)), 2))[domain]
    moves = np.where(np.isfinite(moves), moves, linear)

    inflation = []
    df = []
    for move, score in zip(_residuals(scope, statistic, moves), _residuals(scope, statistic, linear), strict=True):
        variance, carriers = observed_spread(scope, move)
        inflation.append(divide(variance, observed_spread(scope, score)[0]))
        df.append(carriers)
    return Jackknifed(np.fmax(np.column_stack(inflation).ravel(), 1), np.column_stack(df).ravel())


def observed_spread(scope: Scope, scores: Floats) -> tuple[Floats, Floats]:
    """Each domain's first-stage Σ d², and the number of PSUs that carry it, (Σ d²)² / Σ d⁴."""
    psus = scope.psus
    stratum = psus.stratum_of_part
    mean = psus.by_stratum(scores) / psus.drawn
    deviations = np.square(scores - mean[stratum])
    absent = psus.drawn - psus.by_stratum(np.ones(len(scores)))  # PSUs with no row in the domain, whose totals are 0
    openness = _openness_by_stratum(scope)
    squares = psus.by_domain(openness * (psus.by_stratum(deviations) + absent * mean**2))
    fourths = psus.by_domain(openness**2 * (psus.by_stratum(deviations**2) + absent * mean**4))
    return squares, np.where(fourths > 0, np.maximum(divide(squares**2, fourths), _LEAST_OBSERVED_DF), np.inf)


def _is_reached(scope: Scope) -> Floats:
    return 1.0 * (scope.psus.by_stratum(scope.psus.sums(np.abs(scope.weights))) > 0)


def _has_scores(scope: Scope, statistic: Statistic) -> bool:
    merged = scope.design.merged
    if not len(scope.weights) or (merged is not None and scope.psus.part is None and merged.moments is None):
        return False
    regressors = scope.design.regressors
    slopes = 0 if regressors is None else regressors.width * scope.count
    return 0 < max(scope.psus.parts, slopes) * statistic.tally.width <= _MOST_TOTALS


def _totals_by_part(scope: Scope, tally: Tally) -> Floats:
    psus = scope.psus
    if psus.part is None and tally.is_dense and [column for column, _ in tally.entries] == list(range(tally.width)):
        totals = np.empty((tally.width, psus.parts))
        for row_totals, (_, amount) in zip(totals, tally.entries, strict=True):
            np.multiply(scope.weights, 1.0 if amount is None else amount, out=row_totals)
        return totals.T
    if psus.part is None:
        return tally.sums(scope.weights, np.arange(psus.parts), psus.parts)
    return scope.psu_parts.sums(tally)


def _linearised(scope: Scope, statistic: Statistic) -> Floats:
    """The (outputs, parts) linearised totals."""
    changes = _totals_by_part(scope, statistic.tally)
    if scope.count == 1:
        return statistic.linearise(changes[:, None], changes.sum(axis=0, keepdims=True), np.arange(1))[:, 0].T
    totals = scope.totals(statistic.tally)
    return statistic.linearise(changes, totals, scope.psus.domain_of_part).T


def _residuals(scope: Scope, statistic: Statistic, scores: Floats) -> Floats:
    """The (outputs, parts) scores, less each PSU's totals of a calibration's variables times their slopes.

    A PSU that holds none of a domain is taken to have no residual there, so that the work is not PSUs × domains.
    """
    design = scope.design
    regressors = design.regressors
    if regressors is None:
        return scores
    products = regressors.take(scope.rows.index).cross(statistic.tally, scope.weights, scope.domain, scope.count)
    products = statistic.linearise(products, scope.totals(statistic.tally), np.arange(scope.count))
    inverse = Inverse.of(regressors, design.weights)
    slopes: Floats = (inverse @ products.reshape(regressors.width, -1)).reshape(products.shape)

    psus = scope.psus
    rows = len(design.weights)
    if psus.part is None and scope.count == 1:
        fitted = regressors.take(scope.rows.index).times(slopes[:, 0], psus.parts)
        return scores - fitted.T * scope.weights
    held = np.arange(psus.parts)
    if psus.part is None or design.clusters is None:
        by_psu = regressors.sparse(rows, scale=design.weights)
        psu = scope.rows.take(np.arange(rows))
    else:
        count = len(design.clusters.stratum)
        by_psu = by_group(ScaledTally(regressors, design.weights), design.clusters.psu, count)
        psu = (held if psus.keys is None else psus.keys) % count
        held = np.flatnonzero(np.bincount(psus.part))

    domain = psus.domain_of_part[held]
    bounds = offsets_of(np.bincount(domain, minlength=scope.count))
    residuals = scores.copy()
    for number, parts in enumerate(np.split(held[stable_order(domain, scope.count)], bounds[1:-1])):
        residuals[:, parts] -= (by_psu[psu[parts]] @ slopes[:, number]).T
    return residuals


def _openness_by_stratum(scope: Scope) -> Floats:
    """The mean 1 - π of each part of a stratum."""
    psus = scope.psus
    if np.ndim(psus.openness) == 0:
        return np.full(len(psus.drawn), psus.openness)
    squares = scope.weights**2 if scope.design.merged is None else scope.rows.take(scope.design.merged.squares)
    open_squares = psus.by_stratum(psus.sums(squares * psus.openness))
    return np.nan_to_num(divide(open_squares, psus.by_stratum(psus.sums(squares))))


def _central(n: Floats, sums: Floats, squares: Floats, cubes: Floats) -> _Moments:
    mean = sums / n
    of_mean = sums * mean
    squared_deviations = squares - of_mean
    return mean, squared_deviations, cubes - mean * (3 * squared_deviations + of_mean)


def _moments(scope: Scope, scores: Floats) -> _Moments:
    psus = scope.psus
    merged = scope.design.merged
    if psus.part is None and merged is not None:
        return merged.moments.by_stratum(scope, psus, scores)
    powers = scores * scores
    squares = psus.by_stratum(powers)
    powers *= scores
    return _central(psus.drawn, psus.by_stratum(scores), squares, psus.by_stratum(powers))


def _skewness(psus: DomainPSUs, moments: _Moments, openness: Floats, is_centred: bool) -> Floats:
    """Each domain's κ₃ / κ₂^1.5."""
    n = psus.drawn
    mean, squared_deviations, cubed_deviations = moments
    varies = squared_deviations > 1e-8 * n * mean**2  # or else the cubes are lost in rounding

    second = squared_deviations * n / np.maximum(n - 1, 1)
    third = cubed_deviations * n**2 / np.maximum((n - 1) * (n - 2), 1)
    # Two PSUs are always symmetric about their own mean, so theirs is how that mean goes with their distance.
    third = np.where(n > 2, third, 4 * mean * squared_deviations * is_centred)
    # Without replacement, the t statistic's leading term has this factor (Sugden, Smith and Jones 2000).
    third_cumulant = psus.by_domain(np.where(varies, third * openness * (1 + openness) / 2, 0))
    variance = psus.by_domain(np.where(varies, second * openness, 0))
    return np.clip(np.nan_to_num(divide(third_cumulant, variance**1.5)), -1, 1)
