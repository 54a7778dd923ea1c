"""A rows × columns matrix with few entries in each row, and its weighted totals by group."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial

from pysvydesign.core.arrays import Floats, Ints, compress, group_sums

#: Every row adds an amount (None: 1) to a column (the same for all rows, or its own).
Entry: TypeAlias = tuple[int | Ints, Floats | None]

_BLOCK = 4000  # rows
_CACHED = 32_768  # rows whose products stay in the processor's cache
_PROBE = 4096  # rows that show whether a variable is continuous


@dataclass(frozen=True)
class Polynomials(Sequence[Entry]):
    """Entries by which each row adds polynomials in its offset to its first column and to those after it."""

    first: Ints
    offset: Floats
    #: (entries, powers)
    coefficients: Floats

    def __len__(self) -> int:
        return len(self.coefficients)

    def __getitem__(self, step: Any) -> Any:
        return self.first + step, polynomial.polyval(self.offset, self.coefficients[step])

    def add_to(self, totals: Floats, weights: Floats, group: Ints | None) -> None:
        """Add to (width, groups) totals, a block of rows at a time, so that the amounts are never all held."""
        key = self.first if group is None else self.first * totals.shape[1] + group
        for start in range(0, len(key), _BLOCK):
            block = slice(start, start + _BLOCK)
            offset = self.offset[block]
            powers = np.empty((self.coefficients.shape[1], len(offset)))
            powers[0] = weights[block]
            for power in range(1, len(powers)):
                np.multiply(powers[power - 1], offset, out=powers[power])
            for step, amounts in enumerate(self.coefficients @ powers):
                np.add.at(totals[step:].reshape(-1), key[block], amounts)


@dataclass(frozen=True)
class Tally:
    entries: Sequence[Entry]
    width: int

    @classmethod
    def of_columns(cls, columns: Sequence[Floats | None]) -> "Tally":
        return cls(list(enumerate(columns)), len(columns))

    @classmethod
    def of_bins(cls, bins: Ints, width: int) -> "Tally":
        return cls([(bins, None)], width)

    @classmethod
    def of_cells(cls, cell: Ints, width: int) -> "Tally":
        """Like bins, but a row in cell -1 adds nothing."""
        return cls([(cell, None) if cell.min() >= 0 else (np.maximum(cell, 0), (cell >= 0).astype(float))], width)

    @classmethod
    def side_by_side(cls, tallies: Sequence["Tally"]) -> "Tally":
        entries: list[Entry] = []
        width = 0
        for tally in tallies:
            entries += [(column + width if width else column, amount) for column, amount in tally.entries]
            width += tally.width
        return cls(entries, width)

    @property
    def is_dense(self) -> bool:
        """Whether all rows add to the same columns."""
        return all(isinstance(column, int) for column, _ in self.entries)

    @property
    def counts_its_bins(self) -> bool:
        """Whether each row adds 1 to one of the other columns and 1 to the last, as for the shares of categories."""
        if len(self.entries) != 2:
            return False
        (bins, in_bin), (last, in_last) = self.entries
        if isinstance(bins, int) or not isinstance(last, int) or in_bin is not None or in_last is not None:
            return False
        return last == self.width - 1 and bool(bins.max(initial=0) < last)

    def apart_from_counts(self) -> tuple[list[int], "Tally"]:
        """The columns to which every row adds 1, and the tally of the other entries."""
        if isinstance(self.entries, Polynomials):
            return [], self
        counts = [column for column, amount in self.entries if isinstance(column, int) and amount is None]
        others = [entry for entry in self.entries if not isinstance(entry[0], int) or entry[1] is not None]
        return counts, Tally(others, self.width)

    def take(self, index: Any) -> "Tally":
        if index is None:
            return self
        entries = [
            (column if isinstance(column, int) else column[index], None if amount is None else amount[index])
            for column, amount in self.entries
        ]
        return Tally(entries, self.width)

    def scaled(self, factors: Floats) -> "Tally":
        """Each row multiplied by its factor."""
        entries = [(column, factors if amount is None else amount * factors) for column, amount in self.entries]
        return Tally(entries, self.width)

    def absolute(self) -> "Tally":
        entries = [(column, None if amount is None else np.abs(amount)) for column, amount in self.entries]
        return Tally(entries, self.width)

    def sums(self, weights: Floats, group: Ints | None = None, count: int = 1) -> Floats:
        """The (count, width) weighted totals."""
        # Not np.zeros, whose pages would each fault twice: on the read of an addition, and on its write.
        totals = np.full((self.width, count), 0.0)
        if isinstance(self.entries, Polynomials):
            self.entries.add_to(totals, weights, group)
            return totals.T
        for column, amount in self.entries:
            for start in range(0, len(weights), _CACHED):
                block = slice(start, start + _CACHED)
                weighted = weights[block] if amount is None else weights[block] * amount[block]
                if not isinstance(column, int):
                    key = column[block] if group is None else column[block] * count + group[block]
                    np.add.at(totals.reshape(-1), key, weighted)
                elif group is None:
                    totals[column] += weighted.sum()
                else:
                    np.add.at(totals[column], group[block], weighted)
        return totals.T

    def cross(self, other: "Tally", weights: Floats, group: Ints | None = None, count: int = 1) -> Floats:
        """The (width, count, other.width) weighted cross-products with another tally of the same rows."""
        products = np.zeros((self.width, count, other.width))
        for column, amount in self.entries:
            weighted = weights if amount is None else weights * amount
            if isinstance(column, int):
                products[column] += other.sums(weighted, group, count)
            else:
                key = column if group is None else column * count + group
                products += other.sums(weighted, key, self.width * count).reshape(products.shape)
        return products

    def times(self, coefficients: Floats, rows: int) -> Floats:
        """The matrix times a vector (width,) or a matrix (width, k)."""
        product = np.zeros((rows, *coefficients.shape[1:]))
        for column, amount in self.entries:
            if amount is None:
                product += coefficients[column]
            else:
                product += coefficients[column] * amount.reshape(rows, *[1] * (coefficients.ndim - 1))
        return product

    def sparse(self, rows: int, group: Ints | None = None, count: int = 1, scale: Floats | None = None) -> Any:
        """The matrix in CSR form, with a block of columns for each group."""
        from scipy import sparse

        each = len(self.entries)
        kind = np.int32 if max(rows * each, count * self.width) < 2**31 else np.int64
        columns = np.empty((rows, each), dtype=kind)
        amounts = np.empty((rows, each))
        base = 0 if group is None else group * self.width
        for position, (column, amount) in enumerate(self.entries):
            columns[:, position] = base + column
            amounts[:, position] = 1.0 if amount is None else amount
        if scale is not None:
            amounts *= scale[:, None]
        starts = np.arange(0, rows * each + 1, each, dtype=kind)
        return sparse.csr_array((amounts.reshape(-1), columns.reshape(-1), starts), shape=(rows, count * self.width))


# Groups rows that an adjustment cannot tell apart, so that it can work on their totals instead.


@dataclass(frozen=True)
class Cells:
    of_row: Ints
    #: One row of each cell.
    examples: Ints

    @classmethod
    def of(cls, tally: Tally, *traits: Any) -> "Cells | None":
        """The rows that agree in the tally and in each trait that is an array. None if that would not halve them."""
        parts = [part for entry in tally.entries for part in entry]
        arrays = [values for values in [*parts, *traits] if isinstance(values, np.ndarray)]
        if not arrays or any(_is_continuous(values) for values in arrays):
            return None
        return cls._crossed(arrays)

    @classmethod
    def _crossed(cls, arrays: Sequence[Any]) -> "Cells | None":
        rows = len(arrays[0])
        key: Ints = np.zeros(rows, dtype=np.intp)
        span = 1
        for values in arrays:
            codes, count = _coded(values)
            if span * count > 8 * rows:
                key, used = compress(key, span)
                span = len(used)
                if 2 * span > rows:
                    return None
            key *= count
            key += codes
            span *= count
        key, used = compress(key, span)
        if 2 * len(used) > rows:
            return None
        examples = np.empty(len(used), dtype=np.intp)
        examples[key] = np.arange(rows)
        return cls(key, examples)

    @property
    def count(self) -> int:
        return len(self.examples)

    def sums(self, weights: Floats) -> Floats:
        return group_sums(self.of_row, weights, self.count)

    def take(self, trait: Any) -> Any:
        """Each cell's value of a trait. One that is the same for all rows stays as it is."""
        return trait[self.examples] if np.ndim(trait) else trait


def _is_continuous(values: Any) -> bool:
    probe = values[:: max(len(values) // _PROBE, 1)]
    return values.dtype.kind == "f" and len(pd.unique(probe)) > 0.9 * len(probe)


def _coded(values: Any) -> tuple[Any, int]:
    """Codes that tell the values apart, and a bound on them."""
    if values.dtype.kind in "ib":
        return values, int(values.max()) + 1
    is_one = values == 1
    if np.count_nonzero(is_one) == np.count_nonzero(values):
        return is_one, 2
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return codes, len(distinct)
