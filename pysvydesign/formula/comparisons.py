"""Comparisons and %in%, of numbers, categories and dates."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np

from pysvydesign.core.arrays import Ints
from pysvydesign.core.errors import SurveyError, listing, suggestion, warn
from pysvydesign.formula import dates
from pysvydesign.formula.arguments import common_size, is_na, items
from pysvydesign.formula.columns import Column, Factor, Number
from pysvydesign.formula.integers import exactly, is_long, refuse_rounded, with_exact
from pysvydesign.formula.labels import file_codes, r_text
from pysvydesign.formula.operations import both, logical
from pysvydesign.formula.syntax import LONGEST_SHORT

TESTS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_MIRRORED = {"==": "==", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}
_ON_OTHER_ROWS = ContextVar("on_other_rows", default=False)


@contextmanager
def on_other_rows() -> Iterator[None]:
    """For terms that were checked on the fitted rows. Rows to predict at need not have every value."""
    token = _ON_OTHER_ROWS.set(True)
    try:
        yield
    finally:
        _ON_OTHER_ROWS.reset(token)


def compare(sign: str, left: Column, right: Column) -> Number:
    common_size(left, right)
    if is_na(left) or is_na(right):
        raise SurveyError("A comparison with NA is never true. Use is.na(column).")
    if dates.is_date(left) or dates.is_date(right):
        return _compare_numbers(sign, *dates.on_one_clock(left, right))
    if isinstance(left, Number) and isinstance(right, Number):
        return _compare_numbers(sign, left, right)
    if (left.constant and not right.constant) or (isinstance(left, Number) and left.constant == right.constant):
        return compare(_MIRRORED[sign], right, left)
    if isinstance(left, Number):
        raise _quoted_number(left, right)
    if right.constant and right.size == 1:
        return _compare_with_label(sign, left, right)
    if isinstance(right, Factor):
        return _compare_factors(sign, left, right)
    return _compare_numbers(sign, _numbers_behind(left, right.name), right)


def _quoted_number(column: Column, text: Column) -> SurveyError:
    return SurveyError(f"{column.name!r} holds numbers, but is compared with the text {text.name}. Drop the quotes.")


def _compare_numbers(sign: str, left: Number, right: Number) -> Number:
    unknown = np.isnan(left.values) | np.isnan(right.values)
    if not (is_long(left) or is_long(right)):
        return logical(TESTS[sign](left.values, right.values), unknown, left, right)
    is_tied = left.values == right.values
    refuse_rounded(left, right, is_tied)
    refuse_rounded(right, left, is_tied)
    return logical(TESTS[sign](exactly(left), exactly(right)), unknown, left, right)


def _label_numbers(factor: Factor) -> Any:
    if factor.labels.dtype.kind in "iufb":
        return factor.labels.to_numpy(dtype=float)
    return file_codes(factor.labels)


def _numbers_behind(factor: Factor, other: str) -> Number:
    by_label = _label_numbers(factor)
    if by_label is None:
        raise _has_no_order(factor, other)
    number = Number(factor.name, factor.by_row(by_label, np.nan), undefined=factor.undefined, constant=factor.constant)
    if factor.labels.dtype.kind in "iu" and np.abs(by_label).max(initial=0) >= LONGEST_SHORT:
        return with_exact(number, factor.by_row(factor.labels.to_numpy(dtype=object), np.nan))
    return number


def _compare_with_label(sign: str, factor: Factor, other: Column) -> Number:
    if sign in ("==", "!="):
        is_equal = match_labels(factor, other) >= 0
        return logical(factor.by_row(is_equal == (sign == "=="), False), factor.codes < 0, factor)
    found = _order_against_label(sign, factor, other)
    if file_codes(factor.labels) is None:
        return found
    # "Refused" is neither side of a cut that parts the answers. Any other cut is meant for the codes themselves.
    is_answer = np.array([not label.means_missing for label in factor.labels])
    answers = replace(factor, codes=np.flatnonzero(is_answer), undefined=None)
    if is_answer.all() or len(np.unique(_order_against_label(sign, answers, other).values)) < 2:
        return found
    return replace(found, values=np.where(factor.by_row(is_answer, False), found.values, np.nan))


def _order_against_label(sign: str, factor: Factor, other: Column) -> Number:
    place = np.flatnonzero(match_labels(factor, other, must_occur=False) >= 0)
    if factor.ordered and len(place):
        by_label = TESTS[sign](np.arange(len(factor.labels)), place[0])
        return logical(factor.by_row(by_label, False), factor.codes < 0, factor)
    if isinstance(other, Number):
        return _compare_numbers(sign, _numbers_behind(factor, other.name), other)
    if factor.ordered:
        label = other.labels[other.codes[0]]
        raise SurveyError(
            f"{factor.name!r} has no level {label!r}, only {listing(map(repr, factor.labels.tolist()))}."
            f"{suggestion(label, factor.labels)}"
        )
    raise _has_no_order(factor, other.name)


def _has_no_order(factor: Factor, other: str) -> SurveyError:
    return SurveyError(
        f"{factor.name!r} has no order in which to place {other}. Make it ordered, with factor(levels=, "
        "ordered=TRUE), or use %in%."
    )


def _compare_factors(sign: str, left: Factor, right: Factor) -> Number:
    unknown = (left.codes < 0) | (right.codes < 0)
    if left.ordered and right.ordered and left.labels.equals(right.labels):
        return logical(TESTS[sign](left.codes, right.codes), unknown, left, right)
    is_labelled = file_codes(left.labels) is not None and file_codes(right.labels) is not None
    if sign not in ("==", "!=") or is_labelled:
        return _compare_numbers(sign, _numbers_behind(left, right.name), _numbers_behind(right, left.name))
    position = {r_text(label): number for number, label in enumerate(left.labels)}
    among_left = np.array([position.get(r_text(label), -1) for label in right.labels], dtype=np.intp)
    return logical(TESTS[sign](left.codes, right.by_row(among_left, -1)), unknown, left, right)


def match_labels(factor: Factor, options: Column, *, must_occur: bool = True, role: str = "%in%") -> Ints:
    """For each of a factor's labels, the position of the first of some constants that equals it, or -1."""
    wanted = items(options, role)
    held: list[Any]
    if all(item is None for item in wanted):
        return np.full(len(factor.labels), -1)
    if dates.is_date(factor) or dates.is_date(options):
        levels = replace(factor, codes=np.arange(len(factor.labels)), undefined=None)
        held, wanted = (side.values.tolist() for side in dates.on_one_clock(levels, options))
        must_occur = False
    elif isinstance(options, Number) and (by_label := _label_numbers(factor)) is not None:
        held = factor.labels.tolist() if factor.labels.dtype.kind in "iu" else by_label.tolist()
    else:
        held = [r_text(label) for label in factor.labels]
        if not set(held) & set(map(r_text, wanted)):
            _check_kinds(factor, options)
        wanted = [None if item is None else r_text(item) for item in wanted]
    known = set(held)
    for item in wanted:
        if must_occur and item is not None and item not in known and not _ON_OTHER_ROWS.get():
            shown = repr(item) if isinstance(options, Factor) else r_text(item)
            warn(f"{factor.name!r} never takes the value {shown}.{suggestion(item, factor.labels)}")
    first = {item: position for position, item in reversed(list(enumerate(wanted)))}
    return np.array([first.get(label, -1) for label in held], dtype=np.intp)


def _check_kinds(factor: Factor, options: Column) -> None:
    if len(factor.labels) and isinstance(options, Factor) == (factor.labels.dtype.kind in "iufb"):
        raise SurveyError(
            f"{factor.name!r} has labels such as {listing(map(repr, factor.labels.tolist()), 3)}, which never equal "
            f"{options.name}. Quote text, and do not quote numbers."
        )


def is_in(x: Column, table: Column) -> Number:
    """As R's %in%: a missing value is in no list, unless the list has NA."""
    wanted = items(table, "The right side of %in%")
    has_na = None in wanted
    if isinstance(x, Factor):
        return logical(x.by_row(match_labels(x, table) >= 0, has_na), False, x)
    if isinstance(table, Factor):
        raise _quoted_number(x, table)
    is_listed = np.isin(x.values, table.values)
    if is_long(x) or is_long(table):
        refuse_rounded(x, table, is_listed)
        listed = set(wanted)
        is_listed[is_listed] = [item in listed for item in exactly(x)[is_listed]]
    return logical(is_listed | (x.missing & has_na), False, x)


def between(x: Column, left: Column, right: Column) -> Number:
    common_size(x, left, right)
    above = replace(compare(">=", x, left), constant=x.constant and left.constant)
    below = replace(compare("<=", x, right), constant=x.constant and right.constant)
    return both(above, below)
