"""Chooses the rows and domains of one analysis. Missing values and `by=` are handled here, once."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Bools, Floats, Ints
from pysvydesign.core.errors import Notes, SurveyError, check_choice, counted, listing
from pysvydesign.design.state import State
from pysvydesign.formula.columns import Column, Factor, Number, as_number, cross, is_clean, require_defined
from pysvydesign.formula.terms import Formula, FormulaLike, Term, one_sided, parse, some_terms
from pysvydesign.variance.contract import Design, Rows, Scope


@dataclass(frozen=True)
class Selection:
    scope: Scope
    #: The analysis variables, on the chosen rows.
    columns: list[Column]
    by: tuple[Term, ...]
    #: For each `by` variable, its label in each domain.
    domains: dict[str, pd.Index]
    notes: Notes
    #: Of the `by` variables and the columns whose categories have an order of their own.
    levels: dict[str, pd.CategoricalDtype] = field(default_factory=dict)

    def values(self, position: int) -> Floats:
        return as_number(self.columns[position]).values


def read_columns(state: State, formula: FormulaLike, argument: str = "formula") -> list[Column]:
    return [state.analysis_evaluator.column(term) for term in some_terms(formula, state.frame.columns, argument)]


def read_numbers(state: State, formula: FormulaLike, argument: str = "formula") -> list[Number]:
    return [as_number(column, "for this estimator") for column in read_columns(state, formula, argument)]


def read_model_columns(state: State, formula: FormulaLike) -> tuple[Column, Formula]:
    """The response and the right-hand side of a formula such as "y ~ x"."""
    parsed = parse(formula, state.frame.columns)
    if len(parsed.response) != 1:
        raise SurveyError('The formula needs one response on the left of ~, in a string such as "y ~ x".')
    return state.analysis_evaluator.column(parsed.response[0]), parsed


def select(
    state: State,
    columns: Sequence[Column],
    by: FormulaLike | None,
    na_rm: bool | None,
    variance: Design | None = None,
    *,
    adds_up: bool = False,
) -> Selection:
    """`variance` replaces the design's own, for a method that reweights the sample first.

    `adds_up` is for totals and counts, which fall short by the weight of any row that is left out.
    """
    check_choice("na_rm", na_rm, (None, True, False))
    na_rm = None if na_rm is None else bool(na_rm)
    design = variance or state.design
    counted_weights = design.weights if adds_up and na_rm is None else None
    index = state.eligible
    if state.standard is not None:
        state.standard.check_weights(state.design.weights)
        state.standard.check_subset(state.weighted, index, state.subset_text)
    notes = Notes()
    terms = one_sided(by, state.frame.columns, "by")
    factors = [state.evaluator.factor(term).take(index) for term in terms]
    if (present := _complete(state, index, factors, na_rm, counted_weights, notes, "in no domain")) is not None:
        if not present.any():
            raise SurveyError(
                f"No row has a value of {listing(repr(f.name) for f in factors)}, so there are no domains."
            )
        index = _narrow(index, present)
        factors = [factor.take(np.flatnonzero(present)) for factor in factors]

    domain = None
    count = 1
    labels = {}
    if factors:
        for factor in factors:
            require_defined(factor)
        domain, parts = cross(factors)
        count = len(parts[0])
        require_standardised(state, Rows(index, domain, count), [factor.name for factor in factors])
        labels = {factor.name: part for factor, part in zip(factors, parts, strict=True)}

    chosen = [column.take(index) for column in columns]
    if (present := _complete(state, index, chosen, na_rm, counted_weights, notes, "left out")) is not None:
        index = _narrow(index, present)
        kept = np.flatnonzero(present)
        chosen = [column.take(kept) for column in chosen]
        domain = None if domain is None else domain[kept]
    scope = design.recalling(Rows(index, domain if count > 1 else None, count))
    categorical = [column for column in [*columns, *factors] if isinstance(column, Factor)]
    levels = {column.name: dtype for column in categorical if (dtype := column.levels) is not None}
    return Selection(scope, chosen, terms, labels, notes, levels)


def require_standardised(state: State, groups: Rows, names: Sequence[str]) -> None:
    """On a standardised design, that groups which will be compared have the standard's make-up."""
    if state.standard is not None:
        state.standard.check_domains(groups, names)


def _narrow(index: Ints | None, keep: Bools) -> Ints:
    return np.flatnonzero(keep) if index is None else index[keep]


def _complete(
    state: State,
    index: Ints | None,
    columns: Sequence[Column],
    na_rm: bool | None,
    counted_weights: Floats | None,
    notes: Notes,
    fate: str,
) -> Bools | None:
    """The rows that have all the columns, or None if that is every row. None may lack one that has a counted weight."""
    doubtful = [column for column in columns if not is_clean(column)]
    gaps = {column.name: column.missing for column in doubtful if column.missing.any()}
    present = ~np.logical_or.reduce(list(gaps.values())) if gaps else None
    if present is not None:
        merged = state.design.merged
        count = (~present).sum() if merged is None else Rows(index).take(merged.rows)[~present].sum()
        lost = f"{counted(int(count), 'row')} with a missing {' or '.join(gaps)}"
        if na_rm is False:
            raise SurveyError(f"Found {lost}. Pass na_rm=True to leave them out of the domain, or impute them.")
        if counted_weights is not None and Rows(index).take(counted_weights)[~present].any():
            raise SurveyError(
                f"Found {lost}, so a total or a count would fall short of the population's. Pass na_rm=True to add "
                "up the other rows alone, which is right where the value does not apply to them; or impute it, or use "
                "adjust_nonresponse()."
            )
        if state.standard is not None:
            state.standard.check_complete(index, _narrow(index, present), list(gaps))
        notes.append(f"{lost}: {fate}, but still part of the design.")
    for column in doubtful:
        require_defined(column if present is None else column.take(np.flatnonzero(present)))
    return present
