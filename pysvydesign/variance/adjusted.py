"""Replicate weights after an adjustment, which each replicate repeats."""

from typing import Any

from pysvydesign.arrays import Floats
from pysvydesign.errors import SurveyError
from pysvydesign.variance.contract import Adjustment
from pysvydesign.variance.replicates import Replicates, each_replicate


class Adjusted(Replicates):
    """Other replicates, each calibrated anew. Only the solutions are kept, never a rows × replicates matrix."""

    def __init__(self, parent: Replicates, adjustment: Adjustment, main: Floats) -> None:
        self.parent, self.adjustment, self.count = parent, adjustment, parent.count
        self._live = None if main.all() else main != 0
        self.solutions = list(each_replicate(self._solve, self.count, len(main)))

    def _before(self, replicate: int) -> Floats:
        weights = self.parent.weights(replicate)
        return weights if self._live is None else weights * self._live

    def as_drawn(self, replicate: int) -> Floats | None:
        return self.parent.as_drawn(replicate)

    def _solve(self, replicate: int) -> Any:
        try:
            return self.adjustment.solve_replicate(self._before(replicate), lambda: self.as_drawn(replicate))
        except SurveyError as error:
            raise SurveyError(f"In replicate {replicate + 1} of {self.count}: {error}") from error

    def weights(self, replicate: int) -> Floats:
        return self.adjustment.apply(self._before(replicate), self.solutions[replicate])
