"""From a model's formula to its rows, its response and its matrix. Every model starts here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Bools, Ints
from pysvydesign.core.errors import SurveyError, counted
from pysvydesign.design.options import Inference
from pysvydesign.design.selection import Selection, select
from pysvydesign.design.state import State
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.formula.columns import Column
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.matrix import (
    ModelMatrix,
    Predictors,
    columns_read,
    parts_of,
    strata_of,
    total_offset,
    without_calls,
)
from pysvydesign.formula.terms import Formula, FormulaLike, Term, one_sided, parse
from pysvydesign.models.base import Covariates
from pysvydesign.variance.contract import Scope

_MOST_COEFFICIENTS = 3_000
#: A model with more coefficients than this is wide. Its matrix is mostly zeros, yet a fit holds it up to ten times.
WIDE = 1_000
_MOST_WIDE_ENTRIES = 30_000_000
#: Any fit holds three copies of the matrix, which makes 12 GB of this many.
_MOST_ENTRIES = 500_000_000
_WAY_OUT = "Merge categories, cross fewer terms, or fit parts of the sample with subset=."


def refuse_rows(bad: Bools, problem: str, remedy: str) -> None:
    if bad.any():
        raise SurveyError(f"{problem} in {counted(int(bad.sum()), 'row')}{remedy}")


def check_model_size(scope: Scope, coefficients: int) -> None:
    """Refuses a model that is too large, before its matrix is built."""
    rows = len(scope.weights)
    size = f"The model has {coefficients:,} coefficients"
    if coefficients > _MOST_COEFFICIENTS:
        raise SurveyError(f"{size}, over the limit of {_MOST_COEFFICIENTS:,}. {_WAY_OUT}")
    # Each domain also has square matrices, such as its information.
    entries = coefficients * (rows + scope.count * coefficients)
    if entries <= _MOST_WIDE_ENTRIES:
        return
    size += f" in each of {scope.count:,} domains" * (scope.count > 1) + f", and {rows:,} rows"
    if coefficients > WIDE:
        raise SurveyError(
            f"{size}. Past {WIDE:,} coefficients, its matrices may hold {_MOST_WIDE_ENTRIES:,} numbers, and these "
            f"would hold {entries:,}. {_WAY_OUT}"
        )
    if entries > _MOST_ENTRIES:
        raise SurveyError(
            f"{size}. Its matrices would hold {entries:,} numbers, over the limit of {_MOST_ENTRIES:,}. {_WAY_OUT}"
        )


@dataclass(frozen=True)
class ModelFormula:
    """A model's formula, and the design that it is read against."""

    state: State
    response: Term
    right: Formula

    @classmethod
    def read(
        cls, formula: FormulaLike, design: SurveyDesign, inference: Inference | None, default: Inference = "robust"
    ) -> "ModelFormula":
        state = state_of(design).inferring(inference, default)
        parsed = parse(formula, state.frame.columns)
        if len(parsed.response) != 1:
            raise SurveyError('The formula needs one response on the left of ~, in a string such as "y ~ x".')
        return cls(state, parsed.response[0], parsed)

    @property
    def evaluator(self) -> Evaluator:
        return self.state.analysis_evaluator


@dataclass(frozen=True)
class ModelFrame:
    """A model's variables, on the rows that have all of them."""

    state: State
    selection: Selection
    responses: list[Column]
    predictors: Predictors
    covariates: Covariates
    #: The columns that the right-hand side reads.
    data: pd.DataFrame
    #: The variables that its terms multiply.
    parts: list[Column]

    @classmethod
    def read(
        cls,
        formula: ModelFormula,
        responses: Sequence[Column],
        *,
        by: FormulaLike | None,
        na_rm: bool | None,
        offset: FormulaLike | None = None,
        absorbs_intercept: bool = False,
        takes_strata: bool = False,
    ) -> "ModelFrame":
        """With `absorbs_intercept`, factors are coded as if beside an intercept, which is then left out."""
        state = formula.state
        right, offsets = without_calls(formula.right, "offset")
        offsets += one_sided(offset, state.frame.columns, "offset")
        right, strata = without_calls(right, "strata")
        if strata and not takes_strata:
            raise SurveyError("strata() is for the baseline hazards of svycoxph. A sample's strata go in its design.")
        if absorbs_intercept:
            right = replace(right, intercept=True)
        if not right.terms and right.intercept is False:
            raise SurveyError('The model has nothing to estimate. Write "y ~ 1" for an intercept alone.')

        evaluator = formula.evaluator
        groups: list[Sequence[Column]] = [
            responses,
            [evaluator.column(term) for term in offsets],
            [evaluator.factor(term) for term in strata],
            [evaluator.regressor(part) for part in parts_of(right)],
            [evaluator.regressor(part) for part in right.removed],
        ]
        selection = select(state, [column for group in groups for column in group], by, na_rm)
        rows = len(selection.scope.weights)
        if not rows:
            raise SurveyError("No row has a value of every variable in the model. Check the columns and the subset.")
        remaining = iter(selection.columns)
        chosen, shifts, layers, parts, _ = ([next(remaining) for _ in group] for group in groups)

        matrix = ModelMatrix.fit(right, parts, full_rank=False)
        first = int(absorbs_intercept)
        check_model_size(selection.scope, matrix.width(parts) - first)
        x, names, owners = matrix.build(parts, rows, dense=True)
        predictors = Predictors(matrix, _taught(offsets, shifts), names[first:], owners[first:], absorbs_intercept)
        stratum: Ints | None = np.zeros(rows, dtype=np.intp) if absorbs_intercept else None
        if strata:
            stratum, stratum_names = strata_of(layers)
            predictors = replace(predictors, strata=_taught(strata, layers), stratum_names=tuple(stratum_names))
        covariates = Covariates(x[:, first:], total_offset(shifts, rows), stratum)

        data = state.frame[columns_read([*parts_of(right), *offsets, *strata], state.frame.columns)]
        index = selection.scope.rows.index
        return cls(state, selection, chosen, predictors, covariates, data if index is None else data.iloc[index], parts)


def _taught(terms: Sequence[Term], columns: Sequence[Column]) -> tuple[Term, ...]:
    """The terms, with what they learned from the fitted rows."""
    return tuple(replace(term, learned=column.learned) for term, column in zip(terms, columns, strict=True))
