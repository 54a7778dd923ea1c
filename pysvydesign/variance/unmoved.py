"""Estimates that rest on single PSUs, and which rows share a PSU as far as replicate weights show it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, Ints
from pysvydesign.variance.contract import Influence, Rows, Scope, Statistic
from pysvydesign.variance.replicates import Replicates

#: The variance of two rows' difference in factor, over the sum of their variances: 0 in one PSU, 1 or more in two.
_MOST_APART = 0.25
#: The same for merged rows, whose factors are averages over many respondents, and so are always close.
_MOST_APART_MERGED = 1e-6
#: A sampled PSU's factor has variance 1 - π. One that is taken with certainty moves only by calibration.
_LEAST_VARIANCE = 0.02
_WHOLE_VARIANCE = 0.99
_MOST_ENTRIES = 4_000_000  # of a replicates × rows block
_NEGLIGIBLE = 1e-3  # of a sum, beside its terms
_PERFECT_FIT = 1e-9  # influence values this small beside the estimates are rounding


# Which rows share a PSU, as far as replicate weights show it.
#
# A replicate multiplies all of a PSU's weights by one factor. Over the replicates, the factors of one PSU's rows have a
# correlation of 1, less what rounding and the agency's calibration take away. Those of two PSUs have none, or less.


@dataclass(frozen=True)
class HiddenPSUs:
    weights: Floats
    replicates: Replicates
    scales: Floats
    is_merged: bool

    def weights_at(self, rows: Ints) -> Floats:
        """(replicates, rows)"""
        return np.array([self.replicates.weights_at(number, rows) for number in range(self.replicates.count)])

    def _compare(self, rows: Ints, others: Ints) -> tuple[Floats, Bools]:
        """The variance of each row's factor, and whether the other row is in the same sampled PSU."""
        variances = np.empty((2, len(rows)))
        apart = np.empty(len(rows))
        step = max(_MOST_ENTRIES // (2 * self.replicates.count), 1)
        for start in range(0, len(rows), step):
            block = slice(start, start + step)
            both = np.concatenate([rows[block], others[block]])
            weights = self.weights[both]
            changes = (self.weights_at(both) - weights) / np.where(weights == 0, np.inf, weights)
            first, second = np.hsplit(changes, 2)
            variances[:, block] = self.scales @ first**2, self.scales @ second**2
            apart[block] = self.scales @ (first - second) ** 2
        most = _MOST_APART_MERGED if self.is_merged else _MOST_APART
        return variances[0], (variances[0] > _LEAST_VARIANCE) & (apart <= most * variances.sum(axis=0))

    def shared_with(self, row: int, rows: Ints) -> Bools:
        """Which of the rows are in one row's PSU. None is, if that PSU was taken with certainty."""
        return self._compare(np.full(len(rows), row), rows)[1]

    def hold_whole_domains(self, rows: Rows) -> Bools:
        """Which domains lie within one sampled PSU, so that no replicate moves their means."""
        index = np.arange(len(self.weights)) if rows.index is None else rows.index
        if not len(index):
            return np.zeros(rows.count, dtype=bool)
        domain = np.broadcast_to(0, len(index)) if rows.domain is None else rows.domain
        # Two rows of a domain nearly always settle it, which spares a pass over every replicate.
        first, last = index[:1], index[-1:]
        if rows.domain is not None:
            first, last = np.zeros((2, rows.count), dtype=np.intp)
            first[domain[::-1]] = index[::-1]
            last[domain] = index
        variance, is_whole = self._compare(first, last)
        if self.is_merged:  # one merged row may stand for many PSUs, whose factors then average out
            is_whole &= (first != last) | (variance > _WHOLE_VARIANCE)
        if is_whole.any():
            doubtful = np.flatnonzero(is_whole[domain])
            is_shared = self._compare(first[domain[doubtful]], index[doubtful])[1]
            is_whole[domain[doubtful[~is_shared]]] = False
        return is_whole


# Estimates that rest on single PSUs within a wider domain, such as the coefficient of one school.


def without_unmoved(
    scope: Scope,
    statistics: Sequence[Statistic],
    estimate: Floats,
    variance: Floats,
    shared_with: Callable[[int, Ints], Bools],
    rounding: float,
) -> Floats:
    """The variances, with NaN where the influence values cancel within a sampled PSU, which hides the error.

    Those of an estimate that calibration fixes cancel only over the whole sample. `shared_with` says which rows are
    in one row's PSU. `rounding` is the most relative error that the weights' precision gives an estimate.
    """
    statistic, *others = statistics
    if others or not isinstance(statistic, Influence) or scope.design.merged is not None:
        return variance
    # A difference can be small by chance, so its domain's largest estimate sets the size of the rounding.
    largest = np.fmax.reduce(np.abs(estimate).reshape(scope.count, -1), axis=1, keepdims=True, initial=0)
    suspects = np.flatnonzero(variance.reshape(scope.count, -1) < (rounding * largest) ** 2)
    if not len(suspects):
        return variance
    entries = statistic.tally.entries
    loadings = statistic.linearise(np.eye(len(entries)), np.zeros(0), np.zeros(0, dtype=np.intp))
    variance = variance.copy()
    for position in suspects:
        domain, output = divmod(int(position), loadings.shape[1])
        if scope.df[domain] <= 0:  # which already withholds its limits
            continue
        members = scope.members(domain)
        terms = np.zeros(len(members))
        for column in np.flatnonzero(loadings[:, output]).tolist():
            terms += loadings[column, output] * np.asarray(entries[column][1])[members]
        terms *= scope.weights[members]
        size = np.linalg.norm(terms)
        if variance[position] >= _NEGLIGIBLE * size**2 or size < _PERFECT_FIT * largest[domain, 0]:
            continue
        index = scope.rows.in_design(members)
        in_psu = terms[shared_with(index[np.abs(terms).argmax()], index)]
        if abs(in_psu.sum()) < _NEGLIGIBLE * np.linalg.norm(in_psu):
            variance[position] = np.nan
            scope.notes.doubt(
                "Some estimates rest on groups that each lie within one PSU, so the design cannot see their errors. "
                "Their standard errors are NaN. Merge those groups with others."
            )
    return variance
