"""The cells of a cross-table, and the result of `svytable`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from pysvydesign.calls.measuring import context_of, covariance_of
from pysvydesign.core.errors import SurveyError, check_choice, check_count, listing
from pysvydesign.design.options import Inference
from pysvydesign.design.selection import Selection, select
from pysvydesign.design.state import State
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.estimates.estimates import Estimates, index_of
from pysvydesign.estimates.inference import Quantity, with_limits
from pysvydesign.estimates.layout import Layout
from pysvydesign.estimates.record import Record, Scale, explaining_gaps
from pysvydesign.formula.columns import Factor, as_factor
from pysvydesign.formula.terms import FormulaLike, some_terms
from pysvydesign.variance.contract import Rows, Total
from pysvydesign.variance.influence import RowInfluence
from pysvydesign.variance.means import Mean
from pysvydesign.variance.tally import Tally

_MOST_CELLS = 100_000


class TableEstimates(Estimates):
    """A weighted cross-table: an estimate for each cell, indexed by the variables. `n` counts each cell's rows."""

    _keys_are_cells = True

    def __init__(self, record: Record, unstandardised: Sequence[str] = ()) -> None:
        """On a standardised design, `unstandardised` names the variables whose groups lack the standard's make-up."""
        super().__init__(record)
        self._unstandardised = unstandardised

    @cached_property
    def _index(self) -> pd.Index:
        return index_of(self.record.layout.groups(self.record.context, self.record.extra))

    @property
    def _denominator(self) -> Any:
        record = self.record
        return record.by_row(record.context.n) if (record.scales == "share").all() else record.n

    def _pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        return TableEstimates(record, self._unstandardised)

    def table(self, *, normalize: Literal["all", "index", "columns"] | None = None) -> pd.DataFrame:
        """The estimates with the last variable across.

        `normalize` scales each domain's whole table (`"all"`), its rows (`"index"`) or its `"columns"` to sum to 1.
        """
        check_choice("normalize", normalize, (None, "all", "index", "columns"))
        estimate = self.estimate
        if normalize is not None:
            estimate = estimate / estimate.groupby(self._margin(normalize), observed=True).transform("sum")
        if not isinstance(estimate.index, pd.MultiIndex):
            return estimate.to_frame()
        # unstack would sort the labels, and lose the categories' order
        down = estimate.index.droplevel(-1).unique()
        across = estimate.index.get_level_values(-1).unique()
        return estimate.unstack().reindex(index=down, columns=across)

    def _margin(self, normalize: str) -> list[pd.Index]:
        """The labels that cells have in common when they are normalised together."""
        record = self.record
        *down, across = record.layout.keys
        domain = [pd.Index(record.layout.domain)]
        if normalize == "index" and self._index.nlevels == 1:
            return [record.layout.keys[across]]
        if normalize == "index":
            return domain + self._groups(down)
        if normalize == "columns" and down:
            return domain + self._groups([across])
        # A one-way table by domain has a row for each domain, so its columns can only be read across domains.
        if normalize == "columns" and record.context.domains:
            return self._groups([across])
        return domain

    def _groups(self, names: list[str]) -> list[pd.Index]:
        if crude := [name for name in names if name in self._unstandardised]:
            raise SurveyError(
                f"The groups of {listing(crude)} were not standardised, so shares within them would be crude. "
                "Name them in svystandardize's over=."
            )
        return [self.record.layout.keys[name] for name in names]


@dataclass(frozen=True)
class Crossed:
    """The variables of a cross-table, on the rows that have them all."""

    state: State
    selection: Selection
    factors: list[Factor]

    @classmethod
    def read(
        cls,
        formula: FormulaLike,
        design: SurveyDesign,
        by: FormulaLike | None,
        na_rm: bool | None,
        inference: Inference | None,
        adds_up: bool = False,
        default: Inference = "robust",
    ) -> "Crossed":
        state = state_of(design).inferring(inference, default)
        columns = [state.analysis_evaluator.factor(term) for term in some_terms(formula, state.frame.columns)]
        selection = select(state, columns, by, na_rm, adds_up=adds_up)
        if not len(selection.scope.weights):
            raise SurveyError(
                "No row has a value of every variable, so the table is empty. Check the columns and the subset."
            )
        if repeated := [column.name for column in columns if column.name in selection.domains]:
            raise SurveyError(f"{repeated[0]!r} is both in the table and in by=. Leave it out of one.")
        crossed = cls(state, selection, [as_factor(column).trimmed() for column in selection.columns])
        check_count("The number of cells", math.prod(crossed.shape) * selection.scope.count, most=_MOST_CELLS)
        return crossed

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor.labels) for factor in self.factors)

    def tally(self, amount: float = 1.0) -> Tally:
        cell = np.ravel_multi_index([factor.codes for factor in self.factors], self.shape)
        return Tally([(cell, None if amount == 1 else np.full(len(cell), amount))], math.prod(self.shape))

    def unstandardised(self) -> list[str]:
        """On a standardised design, the variables whose groups lack the standard's make-up."""
        standard = self.state.standard
        if standard is None:
            return []
        index = self.selection.scope.rows.index
        groupings = {factor.name: Rows(index, factor.codes, len(factor.labels)) for factor in self.factors}
        return [name for name, groups in groupings.items() if standard.divides_cells(groups)]

    def estimates(self, total: float | None, rounds: bool = False) -> TableEstimates:
        """Counts, or shares scaled to a total in each domain."""
        scope = self.selection.scope
        tally = self.tally(total or 1)
        statistic = Total(tally) if total is None else Mean(tally)
        measured = scope.measure(statistic)
        domain, *codes = np.indices((scope.count, *self.shape)).reshape(len(self.shape) + 1, -1)
        keys = {factor.name: factor.labels[code] for factor, code in zip(self.factors, codes, strict=True)}
        each = np.ones(len(scope.weights)) if scope.design.merged is None else scope.rows.take(scope.design.merged.rows)
        rows = self.tally().sums(each, scope.domain, scope.count).ravel().astype(int)
        name = "count" if total is None else "share" if total == 1 else f"count out of {total:g}"
        context = context_of(self.state, self.selection, {"Estimator": f"weighted {name}"})
        estimate = np.where(scope.sizes[domain] > 0, measured.estimate, np.nan)
        layout = Layout([name], domain, np.zeros_like(domain), keys=keys)
        se = np.sqrt(measured.variance)
        scale: Scale = "share" if total == 1 else "amount"
        record = Record("Table", context, layout, estimate, se, covariance_of(measured), scale, row_n=rows)
        record = replace(record, influence=RowInfluence.of(scope, statistic))
        is_of_design = all(factor.name in self.state.fixed for factor in self.factors)
        quantity = Quantity(bounds=(0, total or np.inf), is_count=total is None, is_of_design=is_of_design)
        record = explaining_gaps(with_limits(record, scope, statistic, quantity=quantity, measured=measured))
        return TableEstimates(replace(record, estimate=np.rint(estimate)) if rounds else record, self.unstandardised())
