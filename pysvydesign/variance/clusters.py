"""Which PSU and stratum each row is in, and the degrees of freedom that follow."""

from dataclasses import dataclass

import numpy as np

from pysvydesign.arrays import Bools, Floats, Ints, compress, group_sums
from pysvydesign.variance.contract import Rows


@dataclass(frozen=True)
class Clusters:
    psu: Ints  # of each row
    stratum: Ints  # of each PSU
    strata: int
    #: How many PSUs each one stands for, where they are merged rows.
    counts: Floats | None = None

    def _occupied(self, rows: Rows) -> tuple[Ints, Ints]:
        """The PSU and the domain of each cell that holds a row."""
        key = rows.take(self.psu)
        if rows.domain is not None:
            key = key * rows.count + rows.domain
        span = len(self.stratum) * rows.count
        if span > 32 * len(key) + 1024:
            return np.divmod(compress(key, span)[1], rows.count)
        seen = np.zeros(span, dtype=bool)
        seen[key] = True
        return np.divmod(np.flatnonzero(seen), rows.count)

    def reach(self, rows: Rows) -> tuple[Floats, Bools]:
        """Each domain's PSUs less its strata; and which (strata, domains) hold a row."""
        if rows.index is None and rows.domain is None and self.counts is None:
            return np.array([len(self.stratum) - self.strata], dtype=float), np.ones((self.strata, 1), dtype=bool)
        psu, domain = self._occupied(rows)
        reached = np.zeros((self.strata, rows.count), dtype=bool)
        reached[self.stratum[psu], domain] = True
        return group_sums(
            domain, np.ones(len(psu)) if self.counts is None else self.counts[psu], rows.count
        ) - reached.sum(axis=0), reached
