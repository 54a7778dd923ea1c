"""Signs that a variable was top-coded, or holds one value for each bracket; and what a result says of that."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.core.errors import counted, listing
from pysvydesign.variance.contract import Scope

_LEAST_HEAP = 5  # rows
NEIGHBOURS = 10  # distinct values below the largest, with which its count is compared
_MOST_BRACKETS = 30
QUANTILE_AT_CODE = "a quantile there is only a lower bound"


class TopCode(NamedTuple):
    value: float
    rows: int


class TopCodeNote(str):
    """A caution that knows its codes, so that a table of many results can name each once."""

    codes: frozenset[float]


def is_heap(rows: int, neighbours: Floats | Ints) -> bool:
    """Whether so many rows at the largest value are more than rounding explains. A tail thins out towards its end."""
    return bool(rows >= _LEAST_HEAP and len(neighbours) and rows >= 3 * np.median(neighbours))


def top_code(values: Floats) -> TopCode | None:
    most = float(values.max(initial=-np.inf))
    rows = int(np.count_nonzero(values == most))
    if rows < _LEAST_HEAP:  # which spares most variables the sort
        return None
    counts = np.unique(values, return_counts=True)[1]
    return TopCode(most, rows) if is_heap(rows, counts[-NEIGHBOURS - 1 : -1]) else None


def bracket_count(values: Floats) -> int | None:
    """The number of distinct values, if they are few enough to stand for brackets, with ten rows to each."""
    if len(np.unique(values[:: max(len(values) // 1000, 1)])) > _MOST_BRACKETS:
        return None
    count = len(np.unique(values))
    return count if 1 < count <= min(_MOST_BRACKETS, len(values) / 10) else None


def top_code_notes(name: str, samples: Iterable[Floats], consequence: str, reach: float = np.inf) -> tuple[str, ...]:
    """Each of the `samples` may have a code of its own. One above `reach` does no harm."""
    rows: dict[float, int] = {}
    for values in samples:
        if values.max(initial=-np.inf) <= reach and (code := top_code(values)) is not None:
            rows.setdefault(code.value, code.rows)
    if not rows:
        return ()
    codes = listing(f"{value:.10g} ({counted(count, 'row')})" for value, count in rows.items())
    note = TopCodeNote(
        f"Caution: {name} looks top-coded at {codes}. If so, {consequence}, and the limits do not allow for it."
    )
    note.codes = frozenset(rows)
    return (note,)


def bracket_notes(name: str, values: Floats) -> tuple[str, ...]:
    if (count := bracket_count(values)) is None:
        return ()
    return (
        f"{name} has only {count} values. If they stand for brackets, the measure misses the differences within "
        "each, and the limits do not allow for it.",
    )


def quantile_notes(name: str, values: Floats, scope: Scope, quantiles: Floats) -> tuple[str, ...]:
    """For (domains, k) quantiles of the scope's values. Each domain, such as a wave, may have a code of its own."""
    highest = np.fmax.reduce(quantiles, axis=1)
    samples = []
    if scope.domain is not None:
        largest = np.full(scope.count, -np.inf)
        np.maximum.at(largest, scope.domain, values)
        samples = [values[scope.members(domain)] for domain in np.flatnonzero(~(largest > highest) & (scope.sizes > 0))]
    return top_code_notes(name, [values, *samples], QUANTILE_AT_CODE, np.fmax.reduce(highest))
