"""Population variances and covariances."""

from itertools import combinations_with_replacement

import numpy as np

from pysvydesign.arrays import Floats, Ints, divide
from pysvydesign.estimators.means import Mean
from pysvydesign.variance.contract import Scope, Statistic
from pysvydesign.variance.tally import Tally


class Covariances(Statistic):
    """n / (n - 1) times the weighted mean product of deviations, for each pair of variables."""

    def __init__(self, scope: Scope, columns: list[Floats]) -> None:
        means = scope.value(Mean(Tally.of_columns(columns)))
        centred = [column - scope.by_row(mean) for column, mean in zip(columns, means.T, strict=True)]
        self.pairs = list(combinations_with_replacement(range(len(columns)), 2))
        self._means = Mean(Tally.of_columns([*centred, *(centred[a] * centred[b] for a, b in self.pairs)]))
        self.tally, self._count = self._means.tally, len(columns)
        self._correction = divide(scope.sizes, scope.sizes - 1.0)[:, None]

    def value(self, totals: Floats, domain: Ints) -> Floats:
        means, (first, second) = self._means.value(totals, domain), np.transpose(self.pairs)
        return (means[..., self._count :] - means[..., first] * means[..., second]) * self._correction[domain]

    def linearise(self, changes: Floats, totals: Floats, domain: Ints) -> Floats:
        # The variables are centred, so a change in their means is of second order.
        return (
            self._means.linearise(changes, totals, domain)[..., self._count :] * np.nan_to_num(self._correction)[domain]
        )
