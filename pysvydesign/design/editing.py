"""Subsets and new columns."""

import sys
from collections.abc import Sized
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Bools, Floats
from pysvydesign.core.errors import SurveyError, counted
from pysvydesign.design.column_expressions import by_pandas, by_polars
from pysvydesign.design.inputs import aligned, is_formula, numbers
from pysvydesign.design.population import Population
from pysvydesign.design.state import State
from pysvydesign.formula import operations
from pysvydesign.formula.columns import Column, Factor, Number, as_frame, from_series, require_defined
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.symbol import Symbol, condition_text
from pysvydesign.formula.terms import Term
from pysvydesign.variance.contract import Rows


def _evaluate_text(evaluator: Evaluator, text: str) -> Column:
    return evaluator.with_all_digits(Term.written(text, evaluator.frame.columns))


def data_of(state: State) -> pd.DataFrame:
    """The subset's rows, in a frame that the user may change."""
    data = as_frame(state.frame) if state.subset is None else state.frame[state.subset]
    if state.labels:
        data.attrs["variable_labels"] = dict(state.labels)
    return data


def worked_out(state: State, value: Any) -> Any:
    """What a function, or an expression of pd.col or pl.col, gives on the subset's rows. Anything else stays."""
    polars = sys.modules.get("polars")
    if polars is not None and isinstance(value, polars.Expr):
        return by_polars(polars, value, data_of(state))
    pandas_expression: Any = getattr(pd.api.typing, "Expression", ())  # pandas 2 has none
    if isinstance(value, pandas_expression):
        return by_pandas(value, data_of(state))
    return value(data_of(state)) if callable(value) and not isinstance(value, Symbol) else value


def on_all_rows(state: State, values: Any, argument: str) -> pd.Series:
    """Values for the subset's rows, or for all of the design's, as a Series by position. Other rows are missing."""
    index = state.frame.index
    if state.subset is None or not hasattr(values, "__len__") or len(values) == len(index):
        return aligned(values, index, argument).reset_index(drop=True)
    inside = aligned(values, index[state.subset], argument).set_axis(np.flatnonzero(state.subset))
    if isinstance(inside.dtype, np.dtype) and inside.dtype.kind in "biu":
        inside = inside.convert_dtypes()  # so that the gaps do not turn them into objects or floats
    return inside.reindex(pd.RangeIndex(len(index)))


def subset_rows(state: State, condition: Any) -> State:
    condition = worked_out(state, condition)
    text = condition_text(condition)
    if isinstance(text, str):
        if text.lstrip().startswith("~"):
            raise SurveyError(f"The ~ in {text!r} could start a formula or mean 'not'. Drop it, or write ! or not.")
        column = _evaluate_text(state.evaluator, text)
    else:
        text = None
        column = from_series("the mask", on_all_rows(state, condition, "The mask"))
    within = Rows(state.eligible)
    require_defined(column.take(state.eligible))
    truth = operations.condition(column).values
    keep: Bools = truth == 1 if state.subset is None else (truth == 1) & state.subset
    if not within.take(keep).any():
        raise SurveyError(f"The subset is empty: no row with a weight meets {column.name!r}. Check the condition.")
    notes = left_out_notes(int(np.isnan(within.take(truth)).sum()), column.name)
    return replace(state, subset=keep, conditions=(*state.conditions, text), notes=(*state.notes, *notes))


def left_out_notes(rows: int, condition: str) -> tuple[str, ...]:
    return (f"{counted(rows, 'row')} left out of the subset because {condition} is missing.",) if rows else ()


def read_condition(state: State, condition: Any, argument: str) -> Number:
    """1, 0 or missing for each of the design's rows, from an expression, a formula or a mask."""
    condition = worked_out(state, condition)
    text = condition_text(condition)
    if isinstance(text, str):
        column = _evaluate_text(state.evaluator, text.strip().removeprefix("~").strip())
    else:
        column = from_series(argument, on_all_rows(state, condition, argument))
    require_defined(column.take(state.eligible))
    if isinstance(column, Factor):
        column = operations.condition(column)
    if not np.isin(column.values[~column.missing], (0, 1)).all():
        raise SurveyError(
            f"{column.name!r} ({argument}) is not true or false. Compare it with a code, as in status == 'complete'."
        )
    return column


def read_row_values(state: State, value: Any, argument: str) -> Floats:
    """A number for each of the design's rows, from one number, a formula or an array over `data`."""
    if not is_formula(value) and np.ndim(value):
        value = on_all_rows(state, value, argument).to_numpy()
    column, *others = numbers(value, state.frame, argument)
    if others:
        raise SurveyError(f'{argument} takes one number for each row. Combine several, as in "~I(a * b)".')
    return column.values


def narrowed_population(state: State, population: Population, purpose: str) -> Population:
    """The units of a frame that meet the subset's conditions. Raises `SurveyError` if it cannot tell which."""
    evaluator = population.evaluator(purpose)
    truths = [operations.condition(_evaluate_text(evaluator, text or "")).values == 1 for text in state.conditions]
    frame = evaluator.frame[np.logical_and.reduce(truths)]
    if not len(frame):
        raise SurveyError(f"No unit of the population meets {state.subset_text}.")
    return Population(len(frame), frame=frame)


def assign_column(state: State, name: str, value: Any) -> pd.DataFrame:
    if isinstance(value, str | Symbol):
        column = _evaluate_text(state.evaluator, condition_text(value).removeprefix("~"))
        require_defined(column.take(state.eligible))
        if isinstance(column, Factor):
            value = pd.Categorical.from_codes(column.codes, column.labels, column.ordered)
        elif column.exact is not None:
            value = pd.array(np.where(column.missing, np.array(None), column.exact).tolist())
        else:
            value = pd.Series(column.values, dtype="boolean").array if column.logical else column.values.copy()
    elif isinstance(value, Sized) or not pd.api.types.is_scalar(value):  # pandas takes a result for a number
        value = on_all_rows(state, value, f"The new column {name!r}").array.copy()
    # Inserting into a frame of many blocks makes pandas warn, and assigning over a shared column could write to it.
    frame = state.frame
    names = list(frame.columns)
    position = names.index(name) if name in names else len(names)
    new = pd.DataFrame({name: value}, index=frame.index)
    return pd.concat([frame.iloc[:, :position], new, frame.iloc[:, position + 1 :]], axis=1)
