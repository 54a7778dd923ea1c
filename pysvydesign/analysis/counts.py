"""The number of sampled rows in each domain, as a result."""

from dataclasses import dataclass, replace

import numpy as np

from pysvydesign.analysis.context import context_of
from pysvydesign.arrays import Floats
from pysvydesign.design.selection import Selection
from pysvydesign.design.state import State
from pysvydesign.results.estimates import Estimates
from pysvydesign.results.layout import Layout


@dataclass(frozen=True)
class _NoCovariance:
    size: int

    def __call__(self) -> Floats:
        return np.zeros((self.size, self.size))


def row_counts(state: State, selection: Selection) -> Estimates:
    counts = selection.scope.respondents.astype(float)
    # A count is exact, so it needs no degrees of freedom and no rows.
    context = context_of(state, selection, {"Estimator": "the number of rows", "Variance": "none"})
    context = replace(context, df=np.full(len(counts), np.inf), gaps_explained=True, footprint=None)
    layout = Layout.of_names(["counts"], len(counts))
    return Estimates("Unweighted count", context, layout, counts, np.zeros(len(counts)), _NoCovariance(len(counts)))
