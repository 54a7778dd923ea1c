"""Replicate weights after an adjustment, which each replicate repeats. No rows × replicates matrix is ever kept."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, compress
from pysvydesign.core.errors import SurveyError
from pysvydesign.core.progress import progress
from pysvydesign.variance.contract import Adjustment, Rows
from pysvydesign.variance.replicates import Replicates, each_replicate
from pysvydesign.variance.tally import Cells, Tally

_SOLVED_TOGETHER = 1 << 20  # entries of a replicates × rows block
_MOST_TOGETHER = 256
_MOST_FACTORS = 4_000_000  # entries of a replicates × cells table that is kept


def adjusted_replicates(parent: Replicates, adjustment: Adjustment, main: Floats, solution: Any) -> Replicates:
    """`main` are the full sample's weights before the adjustment, and `solution` is theirs."""
    if adjustment.is_fixed:
        return Scaled(parent, adjustment.apply((main != 0).astype(float), solution))
    if adjustment.on_cells is None:
        return AdjustedRows(parent, adjustment, main, solution)
    return AdjustedCells(parent, adjustment, main, solution)


class _Derived(Replicates):
    def __init__(self, parent: Replicates) -> None:
        self.parent = parent
        self.count = parent.count

    def as_drawn(self, replicate: int) -> Floats | None:
        return self.parent.as_drawn(replicate)


class Scaled(_Derived):
    """Each row's weight times the same factor in every replicate."""

    def __init__(self, parent: Replicates, factors: Floats) -> None:
        super().__init__(parent)
        self._factors = factors

    def weights(self, replicate: int) -> Floats:
        return self.parent.weights(replicate) * self._factors

    def totals(self, tally: Tally, rows: Rows, size: int) -> Iterator[Floats]:
        return self.parent.totals(tally.scaled(rows.take(self._factors)), rows, size)


class _Solved(_Derived):
    """Keeps each replicate's solution. A row without weight in the full sample has none in a replicate."""

    solutions: list[Any]

    def __init__(self, parent: Replicates, adjustment: Adjustment, main: Floats) -> None:
        super().__init__(parent)
        self.adjustment = adjustment
        self._live = None if main.all() else main != 0

    def _before(self, replicate: int) -> Floats:
        weights = self.parent.weights(replicate)
        return weights if self._live is None else weights * self._live

    def _solve_block(
        self, solver: Adjustment, first: int, weights: Floats, as_drawn: Callable[[int], Floats | None], near: Any
    ) -> list[Any]:
        """Some consecutive replicates. One that the block leaves unsolved gets a full attempt, and the error."""
        found = solver.solve_block(weights, lambda position: as_drawn(first + position), near)
        return self._completed(found, first)

    def _completed(self, found: list[Any], first: int) -> list[Any]:
        return [
            self._solve_alone(replicate) if solution is None else solution
            for replicate, solution in enumerate(found, first)
        ]

    def _solve_alone(self, replicate: int) -> Any:
        try:
            return self.adjustment.solve_replicate(self._before(replicate), lambda: self.as_drawn(replicate))
        except SurveyError as error:
            raise SurveyError(f"In replicate {replicate + 1} of {self.count}: {error}") from error


def _block_size(rows: int) -> int:
    return min(max(_SOLVED_TOGETHER // rows, 1), _MOST_TOGETHER)


class AdjustedRows(_Solved):
    def __init__(self, parent: Replicates, adjustment: Adjustment, main: Floats, near: Any) -> None:
        super().__init__(parent, adjustment, main)

        def totals_of(tally: Tally) -> Iterator[Floats]:
            live = tally if self._live is None else tally.scaled(self._live.astype(float))
            return (block[:, 0] for block in parent.totals(live, Rows(), len(main)))

        if (found := adjustment.solve_from_totals(main, totals_of)) is not None:
            self.solutions = self._completed(found, 0)
            return
        step = _block_size(len(main))
        firsts = range(0, self.count, step)

        def solve(block: int) -> list[Any]:
            first = firsts[block]
            weights = np.stack([self._before(replicate) for replicate in range(self.count)[first : first + step]])
            return self._solve_block(adjustment, first, weights, self.as_drawn, near)

        self.solutions = [solution for block in each_replicate(solve, len(firsts), len(main)) for solution in block]

    def weights(self, replicate: int) -> Floats:
        return self.adjustment.apply(self._before(replicate), self.solutions[replicate])


class AdjustedCells(_Solved):
    """The parent's weights times a factor for each cell, so that totals by cell are all that is needed."""

    def __init__(self, parent: Replicates, adjustment: Adjustment, main: Floats, near: Any) -> None:
        super().__init__(parent, adjustment, main)
        assert adjustment.on_cells is not None
        cells, self._solver = adjustment.on_cells
        #: Rows without weight are in one more cell, whose factor is 0.
        self._cell = cells.of_row if self._live is None else np.where(self._live, cells.of_row, cells.count)
        self._cells = cells.count + 1
        self.solutions = []
        self._table = np.empty((self.count, self._cells)) if self.count * self._cells <= _MOST_FACTORS else None
        self._sums = np.empty(self.count)
        for replicate, (before, solution) in enumerate(progress(self._solve(cells, near), "Replicates", self.count)):
            self.solutions.append(solution)
            factors = self._find_factors(replicate)
            self._sums[replicate] = before @ factors[:-1]
            if self._table is not None:
                self._table[replicate] = factors

    def _solve(self, cells: Cells, near: Any) -> Iterator[tuple[Floats, Any]]:
        """Each replicate's weights by cell, and its solution."""

        def as_drawn(replicate: int) -> Floats | None:
            weights = self.as_drawn(replicate)
            return None if weights is None else cells.sums(weights)

        step = _block_size(cells.count)
        first = 0
        by_cell = Rows(None, self._cell, self._cells)
        for totals in self.parent.totals(Tally.of_columns([None]), by_cell, len(self._cell)):
            for start in range(0, len(totals), step):
                weights = np.ascontiguousarray(totals[start : start + step, :-1, 0])
                yield from zip(weights, self._solve_block(self._solver, first, weights, as_drawn, near), strict=True)
                first += len(weights)

    def _find_factors(self, replicate: int) -> Floats:
        return np.append(self._solver.apply(np.ones(self._cells - 1), self.solutions[replicate]), 0)

    def _factors(self, replicate: int) -> Floats:
        return self._find_factors(replicate) if self._table is None else self._table[replicate]

    def weights(self, replicate: int) -> Floats:
        weights = self._factors(replicate).take(self._cell)
        weights *= self.parent.weights(replicate)
        return weights

    def totals(self, tally: Tally, rows: Rows, size: int) -> Iterator[Floats]:
        if rows.index is not None or rows.domain is not None:
            yield from self._totals_by_cell(tally, rows, size)
            return
        # Solving has found the sums of the weights, which are half of the work of a mean.
        counts, others = tally.apart_from_counts()
        blocks = self._totals_by_cell(others, rows, size)
        first = 0
        for totals in blocks if others.entries else [np.zeros((self.count, 1, tally.width))]:
            for column in counts:
                totals[:, 0, column] += self._sums[first : first + len(totals)]
            first += len(totals)
            yield totals

    def _totals_by_cell(self, tally: Tally, rows: Rows, size: int) -> Iterator[Floats]:
        """The parent's totals in each cell's part of each domain, times the factors; unless the rows are fewer."""
        key: Ints = rows.take(self._cell)
        if rows.domain is not None:
            key = rows.domain.astype(np.intp, copy=False) * self._cells + key
        part, used = compress(key, rows.count * self._cells)
        if not 0 < max(len(used), rows.count) * tally.width <= len(self._cell) or not size:
            yield from super().totals(tally, rows, size)
            return
        domain, cell = np.divmod(used, self._cells)
        starts = np.flatnonzero(np.diff(domain, prepend=-1))
        first = 0
        for by_part in self.parent.totals(tally, Rows(rows.index, part, len(used)), size):
            totals = np.zeros((len(by_part), rows.count, tally.width))
            for position, part_totals in enumerate(by_part):
                factors = self._factors(first + position)[cell, None]
                totals[position, domain[starts]] = np.add.reduceat(part_totals * factors, starts)
            first += len(by_part)
            yield totals
