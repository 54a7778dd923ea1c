"""Sets of replicate weights. Each gives one replicate's weights, and a tally's totals under all of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, TypeVar

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, offsets_of, stable_order
from pysvydesign.core.memo import Remembered
from pysvydesign.core.progress import progress
from pysvydesign.core.threads import in_threads
from pysvydesign.variance.contract import Rows
from pysvydesign.variance.tally import Tally

_BLOCK = 16_384  # rows, so that a stretch of one column stays in the processor's cache while it is gathered
_LEAST_RUN = 64  # rows of a domain in a block, on average; shorter products cost more to call than to do
_LEAST_COLUMNS = 4  # gathering a weight costs as much as adding it to three sparse totals
_MOST_SETS = 128  # columns of weights at a time
_Result = TypeVar("_Result")
_MOST_BLOCK = 20_000_000  # entries of a replicates × totals array
_THREADED_ROWS = 100_000
_FEW_TOTALS = 4  # beyond these, a product for each costs more than the other routes
_STRETCH = 192  # rows: so short that there are over 500, for fewer of which numpy keeps the interpreter's lock


# Totals by domain under many stored columns of weights, as dense matrix products.


def _suits_gathering(tally: Tally, rows: Rows, size: int) -> bool:
    is_wide = tally.is_dense and len(tally.entries) >= _LEAST_COLUMNS
    return is_wide and size >= _BLOCK and rows.count * _LEAST_RUN <= _BLOCK


def gathered_totals(columns: Sequence[Floats], base: Floats | None, tally: Tally, rows: Rows, size: int) -> Floats:
    """The (columns, domains, width) totals. Each block of rows is put in order of domain, once for all its columns."""

    def of_block(number: int) -> Floats:
        start = number * _BLOCK
        stop = min(start + _BLOCK, size)
        order: Ints = np.arange(start, stop)
        sizes = np.array([stop - start])
        if rows.domain is not None:
            domain = rows.domain[start:stop]
            order = start + stable_order(domain, rows.count)
            sizes = np.bincount(domain, minlength=rows.count)
        index = rows.in_design(order)
        # Memory gives a stretch far faster than its scattered values, so a dense one is copied before it is gathered.
        first_row = index.min()
        span = slice(first_row, index.max() + 1)
        stretch = np.empty(span.stop - first_row) if span.stop - first_row <= 4 * _BLOCK else None
        places = index - first_row
        amounts = np.zeros((tally.width, len(order)))
        for column, amount in tally.take(order).entries:
            amounts[column] += 1 if amount is None else amount
        if base is not None:
            amounts *= base[index]

        bounds = offsets_of(sizes).tolist()
        totals = np.empty((rows.count, len(columns), tally.width))
        workspace = np.empty((min(len(columns), _MOST_SETS), len(order)))
        for first in range(0, len(columns), _MOST_SETS):
            sets = slice(first, first + _MOST_SETS)
            weights = workspace[: len(columns[sets])]
            for source, target in zip(columns[sets], weights, strict=True):
                if stretch is not None:
                    stretch[:] = source[span]
                held = source[span] if stretch is None else stretch
                held.take(places, out=target, mode="clip")  # the default mode copies the result once more
            for domain_totals, low, high in zip(totals, bounds, bounds[1:], strict=False):
                np.matmul(weights[:, low:high], amounts[:, low:high].T, out=domain_totals[sets])
        return totals

    totals = np.zeros((rows.count, len(columns), tally.width))
    for part in in_threads(of_block, -(-size // _BLOCK), max(1, 20_000_000 // totals.size)):
        totals += part
    return totals.transpose(1, 0, 2)


def each_replicate(work: Callable[[int], _Result], count: int, rows: int) -> Iterator[_Result]:
    """The results in order, for work on so many rows."""
    most_waiting = 0 if rows < _THREADED_ROWS else max(1, _MOST_BLOCK // rows)
    return progress(in_threads(work, count, most_waiting), "Replicates", count)


def dot_products(columns: Sequence[Floats], vectors: Floats | None = None) -> Floats:
    """The (columns, k) products with (k, rows) vectors, or with one of ones, at the speed of memory.

    Products of short stretches do not wake BLAS's threads, which would go on spinning and slow ours for the next call.
    """
    rows = len(columns[0])
    whole = rows - rows % _STRETCH
    if vectors is None:
        stretches: Floats = np.ones((1, 1, _STRETCH))
        rest: Floats = np.ones((1, rows - whole))
    else:
        stretches = vectors[:, :whole].reshape(len(vectors), whole // _STRETCH, _STRETCH)
        rest = vectors[:, whole:]

    def multiply(number: int) -> Floats:
        return np.vecdot(columns[number][:whole].reshape(-1, _STRETCH), stretches)

    products = np.array(list(in_threads(multiply, len(columns), len(columns) * (rows >= _THREADED_ROWS))))
    ends = np.array([column[whole:] for column in columns])
    return products.sum(axis=2) + np.vecdot(ends[:, None], rest)


class Replicates(ABC):
    count: int

    @abstractmethod
    def weights(self, replicate: int) -> Floats:
        """One replicate's weights for all of the design's rows. Callers must not change them."""

    def weights_at(self, replicate: int, rows: Ints) -> Floats:
        return self.weights(replicate)[rows]

    def as_drawn(self, replicate: int) -> Floats | None:
        """Its weights before any adjustment; None if they are the full sample's."""
        return self.weights(replicate)

    def totals(self, tally: Tally, rows: Rows, size: int) -> Iterator[Floats]:
        """Blocks of (replicates, domains, width) totals, for a tally of `size` rows."""
        if tally.counts_its_bins:  # the count is their sum, so half of the work can be spared
            for binned in self.totals(Tally(tally.entries[:1], tally.width), rows, size):
                binned[..., -1] = binned[..., :-1].sum(axis=-1)
                yield binned
            return
        if size < 3000:
            yield from self._in_blocks(lambda weights: tally.sums(weights, rows.domain, rows.count), rows, size)
            return
        # The domains' sizes are half of a mean's work, and the next variable's are the same.
        counts, others = tally.apart_from_counts()
        is_mean = len(counts) == 1 and others.entries and all(np.all(at != counts[0]) for at, _ in others.entries)
        latest_rows, sizes = self._memo.get("sizes", (None, None))
        is_known = is_mean and latest_rows is not None and rows.equals(latest_rows)
        # A list of entries is one flat loop, a quarter faster than a loop within each row.
        matrix = (others if is_known else tally).sparse(size, rows.domain, rows.count).T.tocoo(copy=False)
        found = []
        first = 0
        for totals in self._in_blocks(lambda weights: (matrix @ weights).reshape(rows.count, -1), rows, size):
            if is_known:
                totals[..., counts[0]] = sizes[first : first + len(totals)]
            elif is_mean:
                found.append(totals[..., counts[0]].copy())
            first += len(totals)
            yield totals
        if found:
            self._memo["sizes"] = rows, np.concatenate(found)

    @cached_property
    def _memo(self) -> Remembered:
        return Remembered()

    def _in_blocks(self, totals_under: Callable[[Floats], Floats], rows: Rows, size: int) -> Iterator[Floats]:
        block: list[Floats] = []
        for totals in each_replicate(lambda number: totals_under(rows.take(self.weights(number))), self.count, size):
            block.append(totals)
            if len(block) * totals.size > _MOST_BLOCK:
                yield np.stack(block)
                block = []
        if block:
            yield np.stack(block)


@dataclass(frozen=True)
class Stored(Replicates):
    """Columns as a file has them, to be multiplied by `base` unless that is None."""

    columns: Sequence[Floats]
    base: Floats | None
    #: Each column's sum, which checking them has already found.
    sums: Floats

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", len(self.columns))

    def weights(self, replicate: int) -> Floats:
        return self.columns[replicate] if self.base is None else self.columns[replicate] * self.base

    def weights_at(self, replicate: int, rows: Ints) -> Floats:
        weights = self.columns[replicate][rows]
        return weights if self.base is None else weights * self.base[rows]

    def totals(self, tally: Tally, rows: Rows, size: int) -> Iterator[Floats]:
        length = len(self.columns[0])
        is_few = rows.count * len(tally.entries) <= _FEW_TOTALS or (rows.count == 1 and length < _THREADED_ROWS)
        if tally.is_dense and is_few and 4 * size >= length:
            yield self._dot_products(tally, rows, length)
        elif _suits_gathering(tally, rows, size) and self.count * rows.count * tally.width <= _MOST_BLOCK:
            yield gathered_totals(self.columns, self.base, tally, rows, size)
        else:
            yield from super().totals(tally, rows, size)

    def _dot_products(self, tally: Tally, rows: Rows, length: int) -> Floats:
        totals = np.zeros((self.count, rows.count, tally.width))
        if rows.index is None and rows.domain is None and self.base is None:
            counts, tally = tally.apart_from_counts()
            for counting in counts:
                totals[:, 0, counting] += self.sums
        pairs = list(product(range(rows.count), tally.entries))
        for start in range(0, len(pairs), _FEW_TOTALS):  # so that a wide tally is never copied whole
            some = pairs[start : start + _FEW_TOTALS]
            vectors = np.zeros((len(some), length))
            for vector, (domain, (_, amount)) in zip(vectors, some, strict=True):
                in_domain: Any = 1.0 if amount is None else amount
                if rows.domain is not None:
                    in_domain = np.where(rows.domain == domain, in_domain, 0)
                vector[slice(None) if rows.index is None else rows.index] = in_domain
            if self.base is not None:
                vectors *= self.base
            for found, (domain, (column, _)) in zip(dot_products(self.columns, vectors).T, some, strict=True):
                totals[:, domain, column] += found
        return totals


class _ByUnit(Replicates):
    """The base weights times a factor for each sampling unit, so that totals by unit are all that is needed."""

    def __init__(self, base: Floats, unit: Ints, units: int, count: int) -> None:
        self.base, self.unit, self.units, self.count = base, unit, units, count

    @abstractmethod
    def factors(self, replicate: int) -> Floats: ...

    @abstractmethod
    def combine(self, by_unit: Floats) -> Floats:
        """From (units, k) totals to (replicates, k)."""

    def weights(self, replicate: int) -> Floats:
        return self.base * self.factors(replicate)[self.unit]

    def totals(self, tally: Tally, rows: Rows, size: int) -> Iterator[Floats]:
        if max(self.units, self.count) * rows.count * tally.width > 2 * _MOST_BLOCK:
            yield from super().totals(tally, rows, size)
            return
        key = rows.take(self.unit) if rows.domain is None else rows.take(self.unit) * rows.count + rows.domain
        by_unit = tally.sums(rows.take(self.base), key, self.units * rows.count).reshape(self.units, -1)
        totals = self.combine(by_unit)
        # A replicate that drops all of a domain must give exactly zero, not what rounding leaves.
        totals[np.abs(totals) <= 1e-13 * np.abs(by_unit).sum(axis=0)] = 0
        yield totals.reshape(self.count, rows.count, tally.width)


class FactorTable(_ByUnit):
    def __init__(self, base: Floats, unit: Ints, table: Floats) -> None:
        super().__init__(base, unit, table.shape[1], len(table))
        self.table = table

    def factors(self, replicate: int) -> Floats:
        return self.table[replicate]

    def combine(self, by_unit: Floats) -> Floats:
        return self.table @ by_unit

    def totals(self, tally: Tally, rows: Rows, size: int) -> Iterator[Floats]:
        # With a unit for each row and many domains, the totals by unit are nearly all zeros.
        if self.units * rows.count * tally.width > 50 * size + 100_000:
            return Replicates.totals(self, tally, rows, size)
        return super().totals(tally, rows, size)


class Jackknife(_ByUnit):
    """Each replicate drops one PSU and scales up the rest of its stratum; or, for a lonely PSU, the whole sample."""

    def __init__(self, base: Floats, psu: Ints, stratum: Ints, dropped: Ints) -> None:
        super().__init__(base, psu, len(stratum), len(dropped))
        self.stratum, self.dropped = stratum, dropped
        sizes = np.bincount(stratum)[stratum[dropped]]
        self._in_stratum = np.where(sizes > 1, 1 / np.maximum(sizes - 1, 1), 0)
        self._everywhere = np.where(sizes > 1, 0, 1 / len(stratum))

    def factors(self, replicate: int) -> Floats:
        psu, everywhere = self.dropped[replicate], self._everywhere[replicate]
        factors = 1 + everywhere + self._in_stratum[replicate] * (self.stratum == self.stratum[psu])
        factors[psu] = everywhere
        return factors

    def combine(self, by_unit: Floats) -> Floats:
        by_stratum = np.add.reduceat(by_unit, np.flatnonzero(np.diff(self.stratum, prepend=-1)), axis=0)
        totals = by_stratum[self.stratum[self.dropped]] * self._in_stratum[:, None]
        totals -= by_unit[self.dropped] * (1 + self._in_stratum[:, None])
        totals += np.outer(1 + self._everywhere, by_stratum.sum(axis=0))
        return totals
