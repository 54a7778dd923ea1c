"""Estimates of a measure that has a range, such as a Gini index."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pysvydesign.arrays import Floats
from pysvydesign.results.estimates import Estimates
from pysvydesign.results.record import Record


class BoundedEstimates(Estimates):
    """Estimates whose limits are held to the values that their measure can take."""

    _range = (-np.inf, np.inf)

    def _limits(self, critical: Any, level: Any) -> tuple[Floats, Floats]:
        lower, upper = super()._limits(critical, level)
        least, most = self._range
        lower = np.maximum(lower, np.minimum(self._estimate, least))
        return lower, np.minimum(upper, np.maximum(self._estimate, most))

    def pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        result = BoundedEstimates.of(record)
        result._range = (min(own._range[0] for own in results), max(own._range[1] for own in results))
        return result
