"""A smooth function of means or covariances, as a statistic that every design can measure."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pysvydesign.calls.measuring import context_of, covariance_of
from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.design.selection import Selection
from pysvydesign.design.state import State
from pysvydesign.estimates.inference import Quantity, with_limits
from pysvydesign.estimates.layout import Layout
from pysvydesign.estimates.record import Record, explaining_gaps
from pysvydesign.variance.contract import Statistic
from pysvydesign.variance.influence import RowInfluence
from pysvydesign.variance.intervals import wald

_BLOCK = 1_000_000  # slopes that are gathered at once


@dataclass
class Chained(Statistic):
    inner: Statistic
    #: From the (..., len(domain), inputs) values of `inner`, and their domains, to the outputs.
    function: Callable[[Floats, Ints], Floats]
    #: Its (domains, inputs, outputs) derivative in the full sample.
    slopes: Floats

    def __post_init__(self) -> None:
        self.tally = self.inner.tally
        self.slopes = np.nan_to_num(self.slopes, posinf=0, neginf=0)

    @classmethod
    def tangent(cls, inner: Statistic, inputs: Floats, estimate: Floats, slopes: Floats) -> "Chained":
        """The delta method on replicates too, so that one which empties a table's cell still has a value."""
        return cls(
            inner, lambda moved, domain: estimate[domain] + _times(moved - inputs[domain], slopes, domain), slopes
        )

    def value(self, totals: Floats, domain: Ints) -> Floats:
        return self.function(self.inner.value(totals, domain), domain)

    def linearise(self, changes: Floats, totals: Floats, domain: Ints) -> Floats:
        return _times(self.inner.linearise(changes, totals, domain), self.slopes, domain)

    def record(
        self,
        title: str,
        facts: dict[str, str],
        state: State,
        selection: Selection,
        layout: Layout,
        quantity: Quantity,
        undefined: str,
    ) -> Record:
        """Jackknifed estimates are signed, with one rule under either inference. `undefined` explains a NaN."""
        scope = selection.scope
        measured = scope.measure(self)
        record = Record(
            title,
            context_of(state, selection, facts),
            layout,
            measured.estimate,
            np.sqrt(measured.variance),
            covariance_of(measured),
            "signed" if quantity.is_jackknifed else "amount",
            quantity.signed_rule if quantity.is_jackknifed else wald,
            bounds=quantity.bounds,
            influence=RowInfluence.of(scope, self),
        )
        return explaining_gaps(with_limits(record, scope, self, quantity=quantity, measured=measured), undefined)


def _times(changes: Floats, slopes: Floats, domain: Ints) -> Floats:
    """Each of the (..., len(domain), inputs) changes, times its domain's slopes."""
    count, inputs, outputs = slopes.shape
    shape = (*changes.shape[:-1], outputs)
    if count == 1:
        return (changes.reshape(-1, inputs) @ slopes[0]).reshape(shape)
    stacked = changes.reshape(int(np.prod(changes.shape[:-2])), len(domain), inputs).swapaxes(0, 1)
    found = np.empty((*stacked.shape[:2], outputs))
    step = max(_BLOCK // (inputs * outputs), 1)
    for start in range(0, len(domain), step):
        block = slice(start, start + step)
        np.matmul(stacked[block], slopes[domain[block]], out=found[block])
    return found.swapaxes(0, 1).reshape(shape)
