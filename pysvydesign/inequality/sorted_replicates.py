"""Replicate weights read in order of income, so that one pass serves every measure of a breakdown.

Each domain's rows are cut into blocks of rising income. Nearly everything that a measure adds up is linear in income
within a block, so its totals follow from the block's weight and income under each replicate.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, Ints, divide, offsets_of, stable_order
from pysvydesign.variance.contract import Rows
from pysvydesign.variance.replicates import Replicates
from pysvydesign.variance.tally import Tally

_BLOCK = 64  # rows
_CACHED = 1 << 17  # weights that stay in the processor's cache while they are added up
_MOST_WEIGHTS = 60_000_000  # rows × replicates, which are copied
_LEAST_ROWS = 20_000
_ROUNDING = 1e-12  # of an amount, by which it may leave a straight line


class _Blocks:
    """Arrays are (blocks, rows of a block) or (blocks, replicates). Rows without weight fill a domain's last block."""

    def __init__(self, weights: Floats, values: Floats, rising: Ints, rows: Rows) -> None:
        """`weights` has a row for each of the design's, and then one of zeros. `rising` sorts the design's rows."""
        self.rows = rows
        self._weights = weights
        index = rows.take(np.arange(len(values)))
        order = rising
        if rows.index is not None:
            position = np.full(len(values), -1)
            position[index] = np.arange(len(index))
            order = position[rising]
            order = order[order >= 0]
        sizes = np.array([len(order)])
        if rows.domain is not None:
            order = order[stable_order(rows.domain[order], rows.count)]
            sizes = np.bincount(rows.domain, minlength=rows.count)
        counts = -(-sizes // _BLOCK)
        bounds = offsets_of(counts)
        self._domains = [slice(start, stop) for start, stop in pairwise(bounds.tolist())]
        ends = np.repeat(np.cumsum(sizes), counts * _BLOCK - sizes)
        self._members = np.insert(order, ends, order[ends - 1]).reshape(-1, _BLOCK)
        self._source = index[self._members]
        y = values[self._source]
        self._source.ravel()[ends + np.arange(len(ends))] = len(values)
        self._least = y[:, 0].copy()
        self._above_least = y - y[:, :1]
        gaps = np.diff(y.ravel(), append=0).reshape(y.shape)
        gaps[bounds[1:][counts > 0] - 1, -1] = 0
        self._width = gaps.sum(axis=1)
        self._weight, self._area, self._squares = self._sums(gaps)
        self._excess = self._width[:, None] * self._weight - self._area  # Σ w (y - the block's least)

    def _sums(self, gaps: Floats) -> Floats:
        """Σ w, Σ d c and Σ d c², for the running weight c within a block and the gap d to the next value."""
        replicates = self._weights.shape[1]
        sums = np.empty((3, len(gaps), replicates))
        step = max(_CACHED // (_BLOCK * replicates), 1)
        for start in range(0, len(gaps), step):
            some = slice(start, start + step)
            running = self._weights.take(self._source[some].T, axis=0)
            for before, after in pairwise(running):  # np.cumsum would add one number at a time
                after += before
            by_block = running.transpose(1, 0, 2)
            sums[0, some] = running[-1]
            sums[1, some] = (gaps[some, None] @ by_block)[:, 0]
            running *= running
            sums[2, some] = (gaps[some, None] @ by_block)[:, 0]
        return sums

    def _by_domain(self, at_least: Floats, slope: Floats) -> Floats:
        """The (domains, replicates) totals of an amount that is a straight line in each block."""
        return np.array(
            [at_least[some] @ self._weight[some] + slope[some] @ self._excess[some] for some in self._domains]
        )

    def totals(self, amounts: Floats | Bools | None) -> Floats:
        """The (domains, replicates) weighted totals of the rows' amounts, or of 1."""
        if amounts is None:
            return np.array([self._weight[some].sum(axis=0) for some in self._domains])
        in_blocks = amounts.take(self._members).astype(float, copy=False)
        first = in_blocks[:, 0].copy()
        slope = np.nan_to_num(divide(in_blocks[:, -1] - first, self._above_least[:, -1]))
        off_line = slope[:, None] * self._above_least
        off_line += first[:, None]
        off_line -= in_blocks
        size = np.abs(first) + np.abs(in_blocks[:, -1])
        is_bent = ~(np.einsum("bk,bk->b", off_line, off_line) <= (_ROUNDING * size) ** 2)
        totals = self._by_domain(np.where(is_bent, 0, first), np.where(is_bent, 0, slope))
        for total, some in zip(totals, self._domains, strict=True):
            for block in some.start + np.flatnonzero(is_bent[some]):
                total += in_blocks[block] @ self._weights[self._source[block]]
        return totals

    def gini(self) -> Floats:
        """The (domains, replicates) indices. The pairs' distances add up to Σ d C (W - C), for a running weight C."""
        size = self.totals(None)
        pairs = np.empty(size.shape)
        for domain, some in enumerate(self._domains):
            below = np.cumsum(self._weight[some], axis=0) - self._weight[some]
            above = size[domain] - below
            within = np.einsum("br,br->r", self._area[some], above - below) - self._squares[some].sum(axis=0)
            pairs[domain] = self._width[some] @ (below * above) + within
        income = self._by_domain(self._least, np.ones(len(self._least)))
        return divide(pairs, np.where((size > 0) & (income > 0), size * income, 0))


class SortedReplicates(Replicates):
    """The same replicates as its parent. It holds a copy of them until `release()`."""

    def __init__(self, parent: Replicates, values: Floats) -> None:
        self.count = parent.count
        self._parent = parent
        self._values = values
        self._rising = np.argsort(values)
        self._blocks: list[_Blocks] = []
        self._by_row: Floats | None = _by_row(parent, len(values))

    @staticmethod
    def suits(parent: Replicates, rows: int) -> bool:
        return rows >= _LEAST_ROWS and rows * parent.count <= _MOST_WEIGHTS

    def release(self) -> None:
        self._by_row = None
        self._blocks = []

    def weights(self, replicate: int) -> Floats:
        return self._parent.weights(replicate)

    def weights_at(self, replicate: int, rows: Ints) -> Floats:
        return self._parent.weights_at(replicate, rows)

    def as_drawn(self, replicate: int) -> Floats | None:
        return self._parent.as_drawn(replicate)

    def _blocks_of(self, rows: Rows, size: int) -> _Blocks | None:
        """None where the domains are too small to fill blocks."""
        if self._by_row is None or rows.count * _BLOCK > size:
            return None
        for blocks in self._blocks:
            if rows.equals(blocks.rows):
                return blocks
        self._blocks = [*self._blocks[:1], _Blocks(self._by_row, self._values, self._rising, rows)]
        return self._blocks[-1]

    def totals(self, tally: Tally, rows: Rows, size: int) -> Iterator[Floats]:
        blocks = self._blocks_of(rows, size)
        if blocks is None:
            yield from self._parent.totals(tally, rows, size)
            return
        totals = np.zeros((tally.width, rows.count, self.count))
        for column, amounts in tally.entries:
            if isinstance(column, int):
                totals[column] += blocks.totals(amounts)
                continue
            for number in range(tally.width):
                totals[number] += blocks.totals(column == number if amounts is None else (column == number) * amounts)
        yield totals.T

    def gini(self, rows: Rows, size: int) -> Floats | None:
        """The (replicates, domains, 1) indices."""
        blocks = self._blocks_of(rows, size)
        return None if blocks is None else blocks.gini().T[..., None]


def _by_row(replicates: Replicates, rows: int) -> Floats:
    """Each row's weights side by side, and a last row of zeros."""
    columns = [replicates.weights(replicate) for replicate in range(replicates.count)]
    weights = np.empty((rows + 1, replicates.count))
    weights[-1] = 0
    step = max(_CACHED // replicates.count, 1)
    for start in range(0, rows, step):
        some = slice(start, min(start + step, rows))
        weights[some] = np.array([column[some] for column in columns]).T
    return weights
