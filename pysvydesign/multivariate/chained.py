"""A smooth function of means or covariances, as a statistic that every design can measure."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pysvydesign.calls.measuring import estimates_of
from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.design.selection import Selection
from pysvydesign.design.state import State
from pysvydesign.distribution.pointwise import blocks
from pysvydesign.estimates.inference import Quantity
from pysvydesign.estimates.layout import Layout
from pysvydesign.estimates.record import Record
from pysvydesign.variance.contract import Statistic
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
        record = estimates_of(
            title,
            facts,
            state,
            selection,
            self,
            layout,
            interval=quantity.signed_rule if quantity.is_jackknifed else wald,
            scale="signed" if quantity.is_jackknifed else "amount",
            quantity=quantity,
            undefined=undefined,
        ).record
        return replace(record, bounds=quantity.bounds)


def _times(changes: Floats, slopes: Floats, domain: Ints) -> Floats:
    """Each of the (..., len(domain), inputs) changes, times its domain's slopes."""
    count, inputs, outputs = slopes.shape
    shape = (*changes.shape[:-1], outputs)
    if count == 1:
        return (changes.reshape(-1, inputs) @ slopes[0]).reshape(shape)
    stacked = changes.reshape(int(np.prod(changes.shape[:-2])), len(domain), inputs).swapaxes(0, 1)
    found = np.empty((*stacked.shape[:2], outputs))
    for block in blocks(len(domain), inputs * outputs, _BLOCK):
        np.matmul(stacked[block], slopes[domain[block]], out=found[block])
    return found.swapaxes(0, 1).reshape(shape)
