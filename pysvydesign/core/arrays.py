"""Array types, and the few grouping primitives that everything fast is built on."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from typing_extensions import TypeAliasType

# `help()` shows a TypeAliasType by its name, and spells out any other alias.
Floats = TypeAliasType("Floats", NDArray[np.floating[Any]])
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
#: One number or several, as a user may give them.
Numbers = TypeAliasType(
    "Numbers", float | np.number[Any] | Sequence[float] | NDArray[np.number[Any]] | pd.Series | pd.Index
)
Position: TypeAlias = int | np.integer[Any]
Seed = TypeAliasType("Seed", int | np.random.Generator | np.random.SeedSequence | None)


def compress(keys: Ints, span: int) -> tuple[Ints, Ints]:
    """Renumber keys from range(span) without gaps. Returns the new codes and the sorted keys in use."""
    if span > 8 * len(keys) + 1024:
        used, codes = np.unique(keys, return_inverse=True)
        return codes, used
    seen = np.zeros(span, dtype=bool)
    seen[keys] = True
    used = np.flatnonzero(seen)
    if len(used) == span:
        return keys, used
    lookup = np.empty(span, dtype=np.intp)
    lookup[used] = np.arange(len(used))
    return lookup[keys], used


def stable_order(codes: Ints, count: int) -> Ints:
    """A stable argsort of codes in range(count). numpy sorts by radix only up to 16 bits, so go by digits."""
    if count <= 1 << 8:
        return np.argsort(codes.astype(np.uint8), kind="stable")
    order = np.argsort(codes.astype(np.uint16), kind="stable")
    if count > 1 << 16:
        order = order[stable_order(codes[order] >> 16, (count >> 16) + 1)]
    return order


def offsets_of(sizes: Ints) -> Ints:
    """Where each of some consecutive groups starts, and where the last ends."""
    offsets = np.zeros(len(sizes) + 1, dtype=np.intp)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def group_sums(codes: Ints | None, values: Floats, count: int) -> Floats:
    """The sum of the values in each group. `codes=None` is one group."""
    if codes is None:
        return values.sum(keepdims=True)
    sums = np.zeros(count)
    np.add.at(sums, codes, np.asarray(values, dtype=float))  # unlike bincount, it reads the codes only once
    return sums


def membership(group: Ints, count: int, scale: Floats | None = None) -> Any:
    """The sparse (groups, rows) matrix that adds up each group's rows, times their `scale`."""
    from scipy import sparse

    rows = len(group)
    entries = np.ones(rows) if scale is None else scale
    return sparse.csc_array((entries, group, np.arange(rows + 1)), shape=(count, rows)).tocsr()


def running_group_sums(codes: Ints, values: Floats, count: int) -> tuple[Floats, Floats]:
    """For each row, the sum of its group up to and including it; and each group's whole sum."""
    order = stable_order(codes, count)
    running = np.zeros(len(values) + 1)
    np.cumsum(values[order], out=running[1:])
    sizes = np.bincount(codes, minlength=count)
    bases = running[offsets_of(sizes)]
    running = running[1:]
    running -= np.repeat(bases[:-1], sizes)
    in_row_order = np.empty(len(values))
    in_row_order[order] = running
    return in_row_order, group_sums(codes, values, count)


def divide(numerator: Any, denominator: Any) -> Floats:
    """Division that gives NaN for x / 0 without numpy's warning. Callers explain the NaN to the user."""
    return numerator / np.where(denominator == 0, np.nan, denominator)


def sort_order(values: Floats, group: Ints | None = None, count: int = 1) -> tuple[Ints, Floats]:
    """The order that sorts finite values within rising groups, and the values in that order.

    numpy sorts three times as fast as it argsorts, so the group, the value's leading bits and the position are
    packed into one integer and sorted. The few values that those bits cannot tell apart are then put right.
    """
    position_bits = len(values).bit_length()
    group_bits = (count - 1).bit_length()
    value_bits = 63 - position_bits - group_bits
    if len(values) < 4096 or value_bits < 20:
        order = np.argsort(values) if group is None else np.lexsort((values, group))
        return order, values[order]
    keys = np.ascontiguousarray(values, dtype=float).view(np.int64)
    if keys.min() < 0:  # the bits of negative numbers run backwards
        keys = keys ^ ((keys >> 63) & np.iinfo(np.int64).max)
    least, most = int(keys.min()), int(keys.max())
    dropped = max((most - least).bit_length() + 1 - value_bits, 0)
    keys = keys >> dropped
    keys -= least >> dropped
    if group is not None:
        keys |= group.astype(np.int64, copy=False) << value_bits
    keys <<= position_bits
    keys |= np.arange(len(keys))
    keys.sort()
    order = keys & ((1 << position_bits) - 1)
    ranked = values[order]
    falls = np.flatnonzero(ranked[1:] < ranked[:-1])
    tangled = np.unique(keys[falls][(keys[falls] ^ keys[falls + 1]) >> position_bits == 0] >> position_bits)
    if len(tangled):
        starts = np.searchsorted(keys, tangled << position_bits)
        sizes = np.searchsorted(keys, (tangled << position_bits) | ((1 << position_bits) - 1), side="right") - starts
        places = np.repeat(starts - offsets_of(sizes)[:-1], sizes) + np.arange(sizes.sum())
        mended = places[np.lexsort((ranked[places], keys[places] >> position_bits))]
        order[places], ranked[places] = order[mended], ranked[mended]
    return order, ranked


def pool(sampled: Ints, least: int) -> Ints:
    """The pool of each class, once every class of fewer than `least` rows has joined its smaller neighbour."""
    sizes = sampled.tolist()
    spans = [1] * len(sampled)
    while len(sizes) > 1 and min(sizes) < least:
        small = sizes.index(min(sizes))
        joins_left = small == len(sizes) - 1 or (small > 0 and sizes[small - 1] <= sizes[small + 1])
        pair = slice(small - 1, small + 1) if joins_left else slice(small, small + 2)
        sizes[pair], spans[pair] = [sum(sizes[pair])], [sum(spans[pair])]
    return np.repeat(np.arange(len(spans)), spans)
