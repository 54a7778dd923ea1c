"""The operators and functions that an expression may use. Missing values pass through, as in R."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pysvydesign.arrays import Bools
from pysvydesign.errors import SurveyError, listing, suggestion, warn
from pysvydesign.formula.columns import Column, Factor, Number, as_factor, as_number, cross

Value: TypeAlias = Column | float | str | list[Any]


def number(value: Value) -> Number:
    if isinstance(value, Number | Factor):
        return as_number(value)
    if isinstance(value, float):
        return Number(f"{value:g}", np.array(value))
    raise SurveyError(f"A number is needed where the expression has {value!r}.")


def condition(value: Value) -> Number:
    if isinstance(value, bool):
        return Number(str(value), np.array(float(value)), logical=True)
    column = number(value)
    if not column.logical and not np.isin(column.values[~np.isnan(column.values)], (0, 1)).all():
        raise SurveyError(f"{column.name!r} is not true or false. Compare it with something, as in {column.name} > 0.")
    return column


def _undefined(*values: Value) -> Bools | None:
    masks = [v.undefined for v in values if isinstance(v, Number | Factor) and v.undefined is not None]
    return reduce(np.logical_or, masks) if masks else None


def _logical(truth: Any, missing: Any, *sources: Value) -> Number:
    return Number("", np.where(missing, np.nan, truth), logical=True, undefined=_undefined(*sources))


def calculate(function: Callable[..., Any], *values: Value) -> Number:
    operands = [number(value) for value in values]
    with np.errstate(all="ignore"):
        result = np.asarray(function(*(operand.values for operand in operands)), dtype=float)
    missing = reduce(np.logical_or, [np.isnan(operand.values) for operand in operands])
    undefined = _undefined(*operands)
    invented = np.isnan(result) & ~missing
    if invented.any():
        undefined = invented if undefined is None else undefined | invented
    return Number("", np.where(missing, np.nan, result), undefined=undefined)  # numpy has nan ** 0 == 1


def compare(test: Callable[[Any, Any], Any], left: Value, right: Value) -> Number:
    if isinstance(right, Factor) and not isinstance(left, Factor):
        mirrored = {operator.lt: operator.gt, operator.gt: operator.lt, operator.le: operator.ge}
        mirrored[operator.ge] = operator.le
        return compare(mirrored.get(test, test), right, left)
    if isinstance(left, Factor):
        return _compare_factor(test, left, right)
    for side, other in [(left, right), (right, left)]:
        if isinstance(other, str) and isinstance(side, Number):
            raise SurveyError(f"{side.name!r} holds numbers, but is compared with the text {other!r}. Drop the quotes.")
    first, second = number(left), number(right)
    return _logical(test(first.values, second.values), np.isnan(first.values) | np.isnan(second.values), first, second)


def _compare_factor(test: Callable[[Any, Any], Any], factor: Factor, other: Value) -> Number:
    is_equality = test in (operator.eq, operator.ne)
    if isinstance(other, Factor) and is_equality:
        position = np.append(factor.labels.get_indexer(other.labels), -1)
        return _logical(test(factor.codes, position[other.codes]), factor.missing | other.missing, factor, other)
    if not isinstance(other, str | float):
        raise SurveyError(f"{factor.name!r} holds text or categories: compare it with one label, or use %in%.")
    _check_label(factor, other, must_occur=is_equality)
    if factor.ordered and not is_equality and other in factor.labels:
        by_label = test(np.arange(len(factor.labels)), factor.labels.get_loc(other))
    elif is_equality or factor.labels.dtype.kind in "iufM":
        by_label = test(factor.labels, other)
    else:
        raise SurveyError(
            f"{factor.name!r} has no order in which to place {other!r}. Make it an ordered Categorical, or use %in%."
        )
    return _logical(np.append(by_label, False)[factor.codes], factor.missing, factor)


def _check_label(factor: Factor, label: str | float, *, must_occur: bool) -> None:
    if label in factor.labels or factor.labels.dtype.kind == "M":
        return
    if isinstance(label, str) == (factor.labels.dtype.kind in "iufb"):
        raise SurveyError(
            f"{factor.name!r} has labels such as {listing(map(repr, factor.labels.tolist()), 3)}, which never equal "
            f"{label!r}. Quote text, and do not quote numbers."
        )
    if must_occur:
        warn(f"{factor.name!r} never takes the value {label!r}.{suggestion(label, factor.labels)}")


def is_in(value: Value, options: Value) -> Number:
    """As R's %in%: a missing value is in no list, unless the list has NA."""
    items = options if isinstance(options, list) else [options]
    if not isinstance(value, Number | Factor) or not all(isinstance(item, str | float) for item in items):
        raise SurveyError("%in% takes a column on its left and a list of values, such as c(1, 2), on its right.")
    if isinstance(value, Factor):
        known = [item for item in items if not pd.isna(item)]
        for item in known:
            _check_label(value, item, must_occur=True)  # type: ignore[arg-type]
        return _logical(np.append(value.labels.isin(known), len(known) < len(items))[value.codes], False, value)
    wanted = [float(number(item).values) for item in items]
    return _logical(np.isin(value.values, wanted) | (value.missing & np.isnan(wanted).any()), False, value)


def negate(value: Value) -> Number:
    column = condition(value)
    return replace(column, values=1 - column.values, logical=True)


def both(left: Value, right: Value) -> Number:
    """Three-valued "and": false wins over missing and over undefined."""
    first, second = condition(left), condition(right)
    false = (first.values == 0) | (second.values == 0)
    undefined = _undefined(first, second)
    values = np.where(false, 0.0, first.values * second.values)
    return Number("", values, logical=True, undefined=None if undefined is None else undefined & ~false)


def either(left: Value, right: Value) -> Number:
    return negate(both(negate(left), negate(right)))


def _column(value: Value) -> Column:
    if isinstance(value, Number | Factor):
        return value
    raise SurveyError(f"A column is needed where the expression has {value!r}.")


def _is_missing(value: Value) -> Number:
    return _logical(_column(value).missing, False, value)


def _if_else(test: Value, yes: Value, no: Value) -> Column:
    chosen = condition(test)
    if isinstance(yes, str) and isinstance(no, str):
        labels = pd.Index(sorted({yes, no}))
        codes = np.where(chosen.values == 1, labels.get_loc(yes), labels.get_loc(no))
        return Factor("", np.where(chosen.missing, -1, codes), labels, undefined=chosen.undefined)
    first, second = number(yes), number(no)
    values = np.where(np.isnan(chosen.values), np.nan, np.where(chosen.values == 1, first.values, second.values))
    undefined = np.isnan(values) & ~(chosen.missing | np.where(chosen.values == 1, first.missing, second.missing))
    return Number("", values, first.logical and second.logical, undefined if undefined.any() else None)


def _as_numeric(value: Value) -> Number:
    if not isinstance(value, Factor):
        return replace(number(value), logical=False)
    labels = pd.to_numeric(value.labels.astype(str), errors="coerce").to_numpy(dtype=float)
    if np.isnan(labels[value.codes[~value.missing]]).any():
        return as_number(value)
    return Number("", np.append(labels, np.nan)[value.codes], undefined=value.undefined)


def interaction(*values: Value) -> Factor:
    """The combinations that occur, labelled "a.b" with the first factor varying fastest, as in R."""
    factors = [as_factor(_column(value)) for value in values]
    if not factors:
        raise SurveyError("interaction() needs at least one column.")
    present = np.flatnonzero(~np.logical_or.reduce([factor.missing for factor in factors]))
    codes = np.full(len(factors[0].codes), -1, dtype=np.intp)
    codes[present], parts = cross([factor.take(present) for factor in reversed(factors)])
    words = [map(label_text, part) for part in reversed(parts)]
    labels = pd.Index([".".join(combination) for combination in zip(*words, strict=True)])
    return Factor("", codes, labels, undefined=_undefined(*factors))


def label_text(label: object) -> str:
    """A label as people write it: codes that were read as floats lose their ".0"."""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def _cut(value: Value, breaks: Value, right: Value = 1.0) -> Factor:
    column = number(value)
    edges = np.array([float(number(edge).values) for edge in breaks]) if isinstance(breaks, list) else np.empty(0)
    if len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise SurveyError("cut() takes a column and rising break points, such as cut(age, c(0, 18, 65, Inf)).")
    closed_right = bool(condition(right).values)
    codes = np.searchsorted(edges, column.values, side="left" if closed_right else "right") - 1
    codes[codes == len(edges) - 1] = -1
    labels = pd.IntervalIndex.from_breaks(edges, closed="right" if closed_right else "left")
    return Factor("", codes, labels, ordered=True, undefined=column.undefined)


def _round(value: Value, digits: Value = 0.0) -> Number:
    return calculate(partial(np.round, decimals=int(number(digits).values)), value)


def _elementwise(function: np.ufunc) -> Callable[..., Number]:
    def apply(*values: Value) -> Number:
        if len(values) != function.nin:
            raise TypeError(function)
        return calculate(function, *values)

    return apply


_UFUNCS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "floor", "ceil", "sign", "minimum", "maximum")
FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: _elementwise(getattr(np, name)) for name in _UFUNCS},
    "ceiling": _elementwise(np.ceil),
    "pmin": _elementwise(np.minimum),
    "pmax": _elementwise(np.maximum),
    "round": _round,
    **dict.fromkeys(["I", "offset"], lambda value: value),
    "c": lambda *values: [item for value in values for item in (value if isinstance(value, list) else [value])],
    **dict.fromkeys(["factor", "as.factor", "C"], lambda value: as_factor(_column(value))),
    **dict.fromkeys(["is.na", "isna"], _is_missing),
    "notna": lambda value: negate(_is_missing(value)),
    "isin": is_in,
    "as.numeric": _as_numeric,
    "ifelse": _if_else,
    "interaction": interaction,
    "cut": _cut,
}
