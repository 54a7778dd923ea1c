"""The skewness of an estimate's sampling distribution, from its linearised totals by PSU."""

import numpy as np

from pysvydesign.arrays import Floats, divide
from pysvydesign.variance.contract import Scope, Statistic, Total
from pysvydesign.variance.gram import Inverse
from pysvydesign.variance.precision import DomainPSUs

_MOST_TOTALS = 30_000_000


def skewness(scope: Scope, statistic: Statistic) -> Floats | None:
    """Flat, by domain and output. None without influence values, or for a table that stands for its rows."""
    psus = DomainPSUs.of(scope)
    merged = scope.design.merged if psus.cell is None else None
    if (merged is not None and merged.moments is None) or not 0 < len(
        psus.group
    ) * statistic.tally.width <= _MOST_TOTALS:
        return None
    squares = scope.weights**2 if scope.design.merged is None else scope.rows.take(scope.design.merged.squares)
    openness = divide(psus.by_stratum(psus.sums(squares * psus.openness)), psus.by_stratum(psus.sums(squares)))
    is_centred = not isinstance(statistic, Total)
    found = []
    for scores in _scores(scope, psus, statistic).T:
        scores = scores / (np.abs(scores).max() or 1)
        if merged is None:
            moments = _moments(psus, scores)
        else:
            moments = _from_power_sums(psus, scores, *merged.moments.power_sums(scope, scores))
        found.append(_of_output(psus, *moments, np.nan_to_num(openness), is_centred))
    return np.column_stack(found).ravel()


def _scores(scope: Scope, psus: DomainPSUs, statistic: Statistic) -> Floats:
    """The (PSUs, outputs) linearised totals; for a single calibrated domain, their residuals."""
    cell = np.arange(len(scope.weights)) if psus.cell is None else psus.cell
    count = len(psus.group)
    totals = scope.totals(statistic.tally)
    changes = statistic.tally.sums(scope.weights, cell, count)
    regressors = scope.design.regressors
    if regressors is not None and scope.count == 1 and count * regressors.width <= _MOST_TOTALS:
        own = regressors.take(scope.rows.index)
        slopes = Inverse.of(own, scope.weights) @ own.cross(statistic.tally, scope.weights)[:, 0]
        changes = changes - own.sums(scope.weights, cell, count) @ slopes
    return np.nan_to_num(statistic.linearise(changes, totals, psus.domain[psus.group]))


def _moments(psus: DomainPSUs, scores: Floats) -> tuple[Floats, Floats, Floats]:
    """Each stratum's mean, and its sums of squared and cubed deviations."""
    n = psus.drawn
    mean = psus.by_stratum(scores) / n
    deviations = scores - mean[psus.group]
    outside = n - psus.by_stratum(np.ones(len(scores)))  # PSUs with no row in the domain, whose totals are zero
    squares = psus.by_stratum(deviations**2) + outside * mean**2
    cubes = psus.by_stratum(deviations**2 * deviations) - outside * mean**3
    return mean, squares, cubes


def _from_power_sums(psus: DomainPSUs, scores: Floats, second: Floats, third: Floats) -> tuple[Floats, Floats, Floats]:
    """The same, where a row has only the sums of its respondents' scores, squares and cubes."""
    n = psus.drawn
    mean = psus.by_stratum(scores) / n
    about_zero = psus.by_stratum(second)
    squares = about_zero - n * mean**2
    cubes = psus.by_stratum(third) - 3 * mean * about_zero + 2 * n * mean**3
    varies = squares > 1e-12 * about_zero
    return mean, squares * varies, cubes * varies


def _of_output(
    psus: DomainPSUs, mean: Floats, squares: Floats, cubes: Floats, openness: Floats, is_centred: bool
) -> Floats:
    n = psus.drawn
    second = squares * n / np.maximum(n - 1, 1)
    # Two PSUs are always symmetric about their own mean, so theirs is how that mean goes with their distance.
    third = np.where(n > 2, cubes * n**2 / np.maximum((n - 1) * (n - 2), 1), 4 * mean * squares * is_centred)
    # Without replacement, the t statistic's leading term has this factor (Sugden, Smith and Jones 2000).
    third *= openness * (1 + openness) / 2
    variance = psus.by_domain(second * openness)
    found = divide(psus.by_domain(third), np.where(variance > 1e-20, variance, 0) ** 1.5)
    return np.clip(np.nan_to_num(found), -1, 1)
