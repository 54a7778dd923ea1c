"""Rao, Kovar and Mantel's Ĝ_ic: the residuals' CDF under weights π_i / π_ij, given that row i was sampled."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pysvydesign.arrays import Floats, Ints


class Conditional(Protocol):
    def take(self, index: Ints) -> "Conditional": ...

    def shares(self, order: Ints, ranks: Ints) -> Floats:
        """For each (point, row i): i's weighted share of the first `ranks` rows in `order`."""


@dataclass(frozen=True)
class FromJoint:
    joint: Floats

    def take(self, index: Ints) -> "FromJoint":
        return FromJoint(self.joint[np.ix_(index, index)])

    def shares(self, order: Ints, ranks: Ints) -> Floats:
        running = np.zeros((len(order), len(order) + 1))
        np.cumsum(1 / self.joint[:, order], axis=1, out=running[:, 1:])
        return running[np.arange(len(order)), ranks] / running[:, -1]


@dataclass(frozen=True)
class FromGroups:
    """Under nested simple random sampling, π_i / π_ij is w_j times a sum over the groups that hold both rows."""

    weights: Floats
    #: For each level of nesting: each row's group, and what sharing that group adds.
    levels: list[tuple[Ints, Floats]]

    def take(self, index: Ints) -> "FromGroups":
        return FromGroups(self.weights[index], [(group[index], added[index]) for group, added in self.levels])

    def shares(self, order: Ints, ranks: Ints) -> Floats:
        rows = len(order)
        rank = np.empty(rows, dtype=np.intp)
        rank[order] = np.arange(rows)
        limits = np.vstack([ranks, np.full(rows, rows)])
        sums = np.zeros(limits.shape)
        for group, added in self.levels:
            base = group * (rows + 1)
            by_key = np.argsort(base + rank)
            keys, running = (base + rank)[by_key], np.append(0, np.cumsum(self.weights[by_key]))
            sums += added * (running[np.searchsorted(keys, base + limits)] - running[np.searchsorted(keys, base)])
        return sums[:-1] / sums[-1]
