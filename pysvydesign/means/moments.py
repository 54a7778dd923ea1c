"""Population variances, covariances and correlations."""

import copy
from collections.abc import Iterator
from functools import cached_property
from itertools import combinations, combinations_with_replacement

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, divide
from pysvydesign.core.errors import SurveyError
from pysvydesign.variance.blockwise import Divisible
from pysvydesign.variance.contract import Scope, Statistic
from pysvydesign.variance.intervals import Evidence
from pysvydesign.variance.means import Mean
from pysvydesign.variance.tally import Tally

_MOST_PAIRS = 25_000


def centred_in_domains(scope: Scope, columns: list[Floats]) -> tuple[list[Floats], Floats]:
    """Each column less its weighted mean, and those (domains, columns) means."""
    means = scope.value(Mean(Tally.of_columns(columns)))
    return [column - scope.by_row(mean) for column, mean in zip(columns, means.T, strict=True)], means


class Covariances(Divisible):
    """n / (n - 1) times the weighted mean product of deviations, for each pair of variables."""

    def __init__(self, scope: Scope, columns: list[Floats], pairs: list[tuple[int, int]] | None = None) -> None:
        self.outputs = len(pairs) if pairs else len(columns) * (len(columns) + 1) // 2
        if len(columns) > 1 and self.outputs * scope.count > _MOST_PAIRS:
            raise SurveyError(
                f"{len(columns):,} variables make {self.outputs * scope.count:,} variances and covariances, over the "
                f"limit of {_MOST_PAIRS:,}. Ask for fewer variables or domains at once."
            )
        self.pairs = pairs or list(combinations_with_replacement(range(len(columns)), 2))
        self._centred, _ = centred_in_domains(scope, columns)
        self._correction = divide(scope.sizes, scope.sizes - 1.0)[:, None]

    def pieces(self, size: int) -> Iterator["Covariances"]:
        for start in range(0, self.outputs, size):
            pairs = self.pairs[start : start + size]
            used, places = np.unique(pairs, return_inverse=True)
            piece = copy.copy(self)
            vars(piece).pop("_means", None)
            piece.pairs = [(first, second) for first, second in places.reshape(-1, 2).tolist()]
            piece.outputs = len(pairs)
            piece._centred = [self._centred[variable] for variable in used]
            yield piece

    @cached_property
    def _means(self) -> Mean:
        products = [self._centred[first] * self._centred[second] for first, second in self.pairs]
        return Mean(Tally.of_columns([*self._centred, *products]))

    @property
    def tally(self) -> Tally:  # type: ignore[override]
        return self._means.tally

    def value(self, totals: Floats, domain: Ints) -> Floats:
        means = self._means.value(totals, domain)
        first, second = np.transpose(self.pairs)
        products = means[..., len(self._centred) :]
        return (products - means[..., first] * means[..., second]) * self._correction[domain]

    def linearise(self, changes: Floats, totals: Floats, domain: Ints) -> Floats:
        # The variables are centred, so a change in their means is of second order.
        products = self._means.linearise(changes, totals, domain)[..., len(self._centred) :]
        return products * np.nan_to_num(self._correction)[domain]


class Correlations(Statistic):
    """Pearson's correlation of each pair of variables, from weighted moments."""

    def __init__(self, scope: Scope, columns: list[Floats]) -> None:
        centred, means = centred_in_domains(scope, columns)
        self.pairs = list(combinations(range(len(columns)), 2))
        products = [centred[first] * centred[second] for first, second in self.pairs]
        self._moments = Mean(Tally.of_columns([*centred, *(column**2 for column in centred), *products]))
        self.tally = self._moments.tally
        self._first, self._second = np.transpose(self.pairs)
        self._cuts = [len(columns), 2 * len(columns)]
        #: In each domain, the variance below which a variable is constant but for rounding.
        self._noise = (1e-13 * means) ** 2

    def _parts(self, totals: Floats, domain: Ints) -> tuple[Floats, Floats]:
        """The variances, which are NaN for a constant, and the correlations."""
        means, squares, products = np.split(self._moments.value(totals, domain), self._cuts, axis=-1)
        variances = squares - means**2
        variances = np.where(variances > self._noise[domain] + 1e-13 * squares, variances, np.nan)
        covariances = products - means[..., self._first] * means[..., self._second]
        return variances, np.clip(covariances / self._spreads(variances), -1, 1)

    def _spreads(self, variances: Floats) -> Floats:
        return np.sqrt(variances[..., self._first] * variances[..., self._second])

    def value(self, totals: Floats, domain: Ints) -> Floats:
        return self._parts(totals, domain)[1]

    def linearise(self, changes: Floats, totals: Floats, domain: Ints) -> Floats:
        # The variables are centred, so a change in their means is of second order.
        _, squares, products = np.split(self._moments.linearise(changes, totals, domain), self._cuts, axis=-1)
        variances, correlations = (part[domain] for part in self._parts(totals, np.arange(len(totals))))
        relative = squares / variances
        stretch = (relative[..., self._first] + relative[..., self._second]) / 2
        return np.nan_to_num(products / self._spreads(variances) - correlations * stretch)


def fisher_limits(evidence: Evidence) -> tuple[Floats, Floats]:
    """Wald limits for artanh of a correlation, taken back. They stay within -1 and 1."""
    correlation = np.clip(evidence.estimate, -1 + 1e-15, 1 - 1e-15)
    is_perfect = np.abs(correlation) > 1 - 1e-12
    margin = evidence.critical * np.where(is_perfect, 0 * evidence.se, evidence.se / (1 - correlation**2))
    return np.tanh(np.arctanh(correlation) - margin), np.tanh(np.arctanh(correlation) + margin)
