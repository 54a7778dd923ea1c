"""Reads what a design is to be calibrated to, and checks it against the sample."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats, Ints, group_sums, offsets_of, pool
from pysvydesign.core.errors import SurveyError, check_count, listing, suggestion
from pysvydesign.design.population import (
    CellCounts,
    FirstPhase,
    Population,
    cells_of_counts,
    read_counts,
    require_population,
)
from pysvydesign.design.state import State
from pysvydesign.formula.columns import Column, Factor, Number, as_factor, as_frame, cross, require_complete
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.matrix import INTERCEPT, ModelMatrix, parts_of
from pysvydesign.formula.terms import Formula, FormulaLike, Term, one_sided, some_terms
from pysvydesign.variance.contract import Rows
from pysvydesign.variance.tally import Entry, Tally


@dataclass(frozen=True)
class Targets:
    """Known totals of some variables. The tally runs over all rows, and is zero in those that keep their weights."""

    tally: Tally
    totals: Floats
    names: list[str]


def read_classes(state: State, formula: FormulaLike | None, rows: Ints | None, argument: str) -> tuple[Ints, list[str]]:
    """Which combination of a formula's variables each of some rows has, and the combinations' names."""
    terms = one_sided(formula, state.frame.columns, argument)
    if not terms:
        return np.zeros(len(state.frame) if rows is None else len(rows), dtype=np.intp), ["the whole sample"]
    codes, cells = Reader(state, argument, rows).classify(terms)
    return codes, [cells.describe(cell) for cell in range(len(cells.counts))]


def counts_in_frame(frame: pd.DataFrame, names: Sequence[str], argument: str) -> pd.Series:
    others = [name for name in frame.columns if name not in names]
    if len(others) != 1 or len(frame.columns) != len(names) + 1:
        raise SurveyError(f"{argument} as a frame needs the columns {listing(names)}, and one more of counts.")
    return as_frame(frame).set_index(list(names))[others[0]]


def pool_classes(sampled: Ints, names: list[str], least: int) -> tuple[Ints, list[str], list[str]]:
    """Each class's pool, the pools' names, and the names of those that hold several classes."""
    pools = pool(sampled, least)
    members = [names[start:stop] for start, stop in pairwise(offsets_of(np.bincount(pools)))]
    return (
        pools,
        [" + ".join(pooled_names) for pooled_names in members],
        [" + ".join(pooled_names) for pooled_names in members if len(pooled_names) > 1],
    )


@dataclass(frozen=True)
class Reader:
    state: State
    purpose: str
    #: The rows that must have the variables; None for all.
    rows: Ints | None
    #: The first phase, where it stands in for the population.
    first_phase: FirstPhase | None = None

    @classmethod
    def of(cls, state: State, purpose: str, first_phase: FirstPhase | None) -> "Reader":
        return cls(state, purpose, state.weighted if first_phase is None else None, first_phase)

    @property
    def evaluator(self) -> Evaluator:
        """Calls such as ns(x, 3) learn from the rows that are adjusted."""
        return self.state.evaluator.learning_from(self.rows)

    def population(self) -> Population:
        known = require_population(self.state.population, f"{self.purpose} without totals=")
        known.check_against(self.state.design.weights, self.state.design)
        return known

    def _complete(self, column: Column) -> Any:
        column = column.take(self.rows)
        require_complete(column, f"a variable of {self.purpose}", "Impute them, or give them a category of their own.")
        return column

    def classify(self, terms: Sequence[Term]) -> tuple[Ints, CellCounts]:
        """The cell of each of its rows, and the cells with their numbers of rows."""
        codes, labels = cross([self._complete(self.evaluator.factor(term)) for term in terms])
        return codes, CellCounts(tuple(term.name for term in terms), tuple(labels), np.bincount(codes).astype(float))

    def on_all_rows(self, values: Any, elsewhere: Any) -> Any:
        if self.rows is None:
            return values
        spread = np.full(len(self.state.frame), elsewhere, dtype=values.dtype)
        spread[self.rows] = values
        return spread

    def margin(self, formula: FormulaLike, totals: Any, min_size: int | None) -> tuple[Targets, Ints, list[str]]:
        """Counts of cells; each row's cell, or -1; and the names of any cells that were pooled."""
        terms = some_terms(formula, self.state.frame.columns)
        cells = self._cells(terms, totals)
        cell = cells.locate([self._complete(self.evaluator.factor(term)) for term in terms])
        used = np.flatnonzero(cells.counts)
        if len(used) < len(cells.counts):
            cell = (np.cumsum(cells.counts != 0) - 1)[cell]
        counts = cells.counts[used]
        names = [cells.describe(position) for position in used]
        design = self.state.design
        respondents = Rows(self.rows).take(design.weights != 0 if design.merged is None else design.merged.rows)
        sampled = np.bincount(cell, respondents, minlength=len(used)).round().astype(np.intp)
        pooled: list[str] = []
        if min_size is not None:
            pools, names, pooled = pool_classes(sampled, names, check_count("min_size", min_size))
            cell = pools[cell]
            counts = group_sums(pools, counts, len(names))
        elif sampled.min() == 0:
            raise SurveyError(
                f"The population has units in {listing(names[at] for at in np.flatnonzero(sampled == 0))}, but the "
                "sample has none. Pass min_size=1 to pool such cells with a neighbour, or merge categories yourself."
            )
        cell = self.on_all_rows(cell, -1)
        return Targets(Tally.of_cells(cell, len(names)), counts, names), cell, pooled

    def _cells(self, terms: Sequence[Term], totals: Any) -> CellCounts:
        names = [term.name for term in terms]
        if self.first_phase is not None:
            codes, cells = self.classify(terms)
            return replace(cells, counts=group_sums(codes, self.first_phase.weights, len(cells.counts)))
        if totals is None:
            return self.population().cells(terms, self.purpose)
        if isinstance(totals, pd.DataFrame):
            totals = counts_in_frame(totals, names, "totals")
        if not isinstance(totals, pd.Series | Mapping):
            raise SurveyError(f"totals must say which count is whose: a dict, a Series or a frame by {listing(names)}.")
        return cells_of_counts(read_counts(totals, "totals"), names, "totals")

    def model(self, formula: Formula) -> tuple[ModelMatrix, list[Column], Tally, list[str]]:
        columns = [self._complete(self.evaluator.regressor(part)) for part in parts_of(formula)]
        model = ModelMatrix.fit(formula, columns)
        matrix, names, owners = model.build(columns, len(self.state.frame) if self.rows is None else len(self.rows))
        return model, columns, self._tally(matrix, owners), names

    def regression(self, formula: Formula, totals: Any) -> Targets:
        model, columns, tally, names = self.model(formula)
        if self.first_phase is not None:
            totals = tally.sums(self.first_phase.weights)[0]
        elif totals is None:
            known = self.population()
            frame_columns = known.regressors(model, self.purpose)
            for column, frame_column in zip(columns, frame_columns, strict=True):
                if isinstance(column, Factor) or (isinstance(column, Number) and column.logical):
                    # every sampled category must have units
                    labels = as_factor(frame_column).trimmed().labels
                    CellCounts((column.name,), (labels,), np.ones(len(labels))).locate([as_factor(column)])
            totals = np.ravel(model.build(frame_columns, int(known.size), "the population")[0].sum(axis=0))
        return Targets(tally, _read_totals(totals, names), names)

    def _tally(self, matrix: Any, owners: list[str]) -> Tally:
        """A row has at most one nonzero among a term's columns, so a term is one entry, unless it is a spline."""
        entries: list[Entry] = []
        for owner in dict.fromkeys(owners):
            start, width = owners.index(owner), owners.count(owner)
            block = matrix[:, start : start + width].tocsr()
            if np.diff(block.indptr).max(initial=0) > 1:
                entries += [
                    (start + offset, self.on_all_rows(values, 0)) for offset, values in enumerate(block.toarray().T)
                ]
                continue
            block = block.tocoo()
            column = np.full(matrix.shape[0], start)
            amount = np.zeros(matrix.shape[0])
            nonzero = block.data != 0
            column[block.row[nonzero]] += block.col[nonzero]
            amount[block.row[nonzero]] = block.data[nonzero]
            entries.append((start if width == 1 else self.on_all_rows(column, start), self.on_all_rows(amount, 0)))
        return Tally(entries, len(owners))


def _read_totals(totals: Any, names: list[str]) -> Floats:
    if isinstance(totals, pd.Series | Mapping):
        # formulaic's spellings, "Intercept" and "kind[T.b]", are read as R's.
        given: dict[Any, Any] = {
            re.sub(r"^Intercept$", INTERCEPT, re.sub(r"\[(?:T\.)?(.*?)\]", r"\1", str(k))): v for k, v in totals.items()
        }
        known = set(names)
        given = dict(totals.items()) if set(totals.keys()) == known else given
        if unknown := [name for name in given if name not in known]:
            raise SurveyError(
                f"totals has {unknown[0]!r}, which is not a column of the model: those are {listing(names, 12)}."
                f"{suggestion(unknown[0], names)} A category needs sampled rows, and the first has no column."
            )
        if absent := [name for name in names if name not in given]:
            raise SurveyError(f"totals has no value for {listing(absent)}. Give one for each of {listing(names, 12)}.")
        totals = [given[name] for name in names]
    values = pd.to_numeric(pd.Series(np.ravel(totals)), errors="coerce").to_numpy(dtype=float)
    if len(values) != len(names) or not np.isfinite(values).all():
        raise SurveyError(f"totals must be {len(names)} finite numbers, for {listing(names, 12)}.")
    return values
