"""Reads a design's arguments: where its data live, and values for each row as a formula, an array or a Series."""

import os
from typing import Any, get_args

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats
from pysvydesign.core.errors import SurveyError, check_choice, counted, warn
from pysvydesign.design.options import NegativeWeights
from pysvydesign.formula.columns import Number, as_number, from_series, in_native_order, require_complete
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.symbol import Symbol
from pysvydesign.formula.terms import some_terms

#: What pandas.read_sas makes of a zero.
MANGLED_ZERO = 2.0**-260
_ENGINES = {"duckdb": "DuckDB", "_duckdb": "DuckDB", "dask": "Dask", "pyspark": "Spark"}


def engine_of(data: Any) -> str | None:
    """The name of the engine that holds the data; None for data in memory."""
    if isinstance(data, str | os.PathLike):
        return "DuckDB"
    package = type(data).__module__.partition(".")[0]
    return "polars" if package == "polars" and type(data).__name__ == "LazyFrame" else _ENGINES.get(package)


def is_formula(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(isinstance(item, str | Symbol) for item in value)
    return isinstance(value, str | Symbol)


def aligned(values: Any, index: pd.Index, argument: str) -> pd.Series:
    """One value for each row, in the rows' order. A Series is matched by label, and never by luck."""
    values = in_native_order(values)
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not (values.index.is_unique and index.is_unique and index.isin(values.index).all()):
            raise SurveyError(
                f"{argument} is a Series whose index does not match the data's. "
                "Pass its .to_numpy() if the rows are in the same order, or its .reindex(design.data.index) if it "
                "has their labels but lacks some rows."
            )
        return values.loc[index]
    if not isinstance(values, pd.Series):
        values = values.to_numpy() if hasattr(values, "to_numpy") and not hasattr(values, "categories") else values
        if not pd.api.types.is_list_like(values) or np.ndim(values) != 1 or len(values) != len(index):
            raise SurveyError(f"{argument} needs one value for each of the {len(index):,} rows, in a Series or array.")
        values = pd.Series(values, index=index)
    return values


def numbers(value: Any, frame: pd.DataFrame, argument: str) -> list[Number]:
    """Complete numeric columns: one for each term of a formula, or the array itself."""
    if is_formula(value):
        columns = [Evaluator.of_sample(frame).column(term) for term in some_terms(value, frame.columns, argument)]
    else:
        values = np.full(len(frame), value) if isinstance(value, int | float | np.number) else value
        columns = [from_series(argument, aligned(values, frame.index, argument))]
    return [as_number(column, f"for {argument}") for column in columns]


def _product_of(columns: list[Number]) -> Floats:
    """A copy, so that later edits to the user's frame cannot reach the design."""
    product = columns[0].values.copy()
    for column in columns[1:]:
        product *= column.values
    return product


def read_weights(value: Any, frame: pd.DataFrame, negative: str = "refuse") -> Floats:
    check_choice("negative_weights", negative, get_args(NegativeWeights))
    columns = numbers(value, frame, "weights")
    for column in columns:
        require_complete(column, "the weights", "Give those rows a weight of 0, or drop them.")
        if negative == "refuse" and column.values.min() < 0:
            raise SurveyError(
                f"{column.name!r} (the weights) is negative in {counted(int((column.values < 0).sum()), 'row')}. "
                'If that is a code for missing, give those rows a weight of 0; if not, pass negative_weights="keep".'
            )
    weights = _product_of(columns)
    if weights.min() <= MANGLED_ZERO and (mangled := weights == MANGLED_ZERO).any():
        warn(
            f"{columns[0].name!r} (the weights) is 5.4e-79 in {counted(int(mangled.sum()), 'row')}, which is how "
            "pandas.read_sas reads a zero. They count as zero here, but other columns have the same fault. "
            "Read the file with read_survey."
        )
        weights[mangled] = 0
    if not weights.any():
        raise SurveyError(f"{columns[0].name!r} (the weights) is zero in every row. Check that it is the right column.")
    if negative == "keep" and weights.sum() <= 0:
        raise SurveyError(
            f"{columns[0].name!r} (the weights) sums to {weights.sum():g}, so it describes no population. "
            "Give the rows that hold a code for missing a weight of 0."
        )
    return weights


def zero_weight_notes(rows: int, kept: bool = False) -> tuple[str, ...]:
    if rows and kept:
        return (f"{counted(rows, 'row')} of zero weight: in no estimate, but still sampled, as outside a domain.",)
    return (f"{counted(rows, 'row')} of zero weight: not counted as rows, PSUs or strata.",) if rows else ()


def negative_weight_notes(weights: Floats, negative: str) -> tuple[str, ...]:
    rows = int(np.count_nonzero(weights < 0)) if negative == "keep" else 0
    return (f"{counted(rows, 'row')} of negative weight: kept.",) if rows else ()


def read_probabilities(value: Any, frame: pd.DataFrame) -> Floats:
    columns = numbers(value, frame, "probs")
    for column in columns:
        require_complete(column, "the probabilities")
        outside = (column.values <= 0) | (column.values > 1)
        if outside.any():
            raise SurveyError(
                f"{column.name!r} (the probabilities) is outside (0, 1] in {counted(int(outside.sum()), 'row')}. "
                "If it holds weights, pass it as weights=."
            )
    return _product_of(columns)
