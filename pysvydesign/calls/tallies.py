"""Turns an analysis's columns into tallies: a column for each number and each category."""

from typing import Any

import numpy as np

from pysvydesign.core.arrays import Bools, Floats
from pysvydesign.core.errors import SurveyError
from pysvydesign.design.selection import Selection
from pysvydesign.design.state import State
from pysvydesign.estimates.inference import ANY_AMOUNT, Quantity
from pysvydesign.estimates.layout import Layout
from pysvydesign.estimates.record import Scales
from pysvydesign.formula.columns import Column, Factor, Number
from pysvydesign.formula.syntax import names_in
from pysvydesign.variance.contract import Scope
from pysvydesign.variance.tally import Tally

_MOST_CATEGORIES = 10_000


def as_binary(column: Column) -> tuple[str, Floats]:
    """A name that says what counts as 1, and the values."""
    if isinstance(column, Number):
        return column.name, column.values
    factor = column if len(column.labels) == 2 else column.trimmed()
    if len(factor.labels) != 2:
        example = factor.labels.tolist()[-1] if len(factor.labels) else "yes"
        raise SurveyError(
            f'{column.name!r} must have two categories. Write a condition, such as "I({column.name} == {example!r})".'
        )
    return f"{column.name} = {factor.labels[1]}", factor.codes.astype(float)


def tally_of(selection: Selection, centre: bool) -> tuple[Tally, Floats, Layout]:
    """A column for each number and for each category; what was taken off each; and the result's rows."""
    tallies, shifts, variable, categories = [], [], [], []
    for position, column in enumerate(selection.columns):
        if isinstance(column, Number) and not column.logical:
            shift = float(np.median(column.values[:15])) if centre and len(column.values) else 0.0
            tallies.append(Tally.of_columns([column.values - shift if shift else column.values]))
            labels = [None]
        else:
            codes, labels = categories_of(column)
            shift = 0.0
            tallies.append(Tally.of_bins(codes, len(labels)))
        shifts += [shift] * len(labels)
        variable += [position] * len(labels)
        categories += labels
    selection.scope.check_size(len(variable))
    points = np.fromiter(categories, dtype=object) if any(label is not None for label in categories) else None
    names = [column.name for column in selection.columns]
    layout = Layout.of_outputs(selection.scope.count, names, np.array(variable), points)
    return Tally.side_by_side(tallies), np.array(shifts), layout


def scales_of_means(selection: Selection, layout: Layout) -> Scales:
    """The mean of a category or of a 0/1 column is a share, and that of a number beside it is not."""
    is_share = np.array([_is_share(selection.scope, column) for column in selection.columns])
    return np.where(is_share[layout.variable], "share", "amount")


def quantity_of(state: State, selection: Selection, layout: Layout, *, total: bool) -> Quantity:
    """What is known of the means or totals of the selection's columns."""
    if not state.robust:
        return ANY_AMOUNT
    columns = selection.columns
    is_count = np.array([total and _is_count(selection.scope, column) for column in columns])
    is_of_design = np.array([_is_of_design(state, selection, column.name) for column in columns])
    least = np.where(has_negatives(selection)[layout.variable, layout.domain], -np.inf, 0)
    return Quantity(
        bounds=(least, np.inf), is_count=is_count[layout.variable], is_of_design=is_of_design[layout.variable]
    )


def _is_of_design(state: State, selection: Selection, name: str) -> bool:
    """Whether a column is one of the design's or the domains' variables, or a function of their categories alone."""
    if name in state.fixed or name in selection.domains:
        return True
    frame = state.frame
    if name in frame.columns or not (state.fixed or selection.domains):
        return False
    # A condition on a number that was calibrated may just have no case in the sample.
    categorical = {fixed for fixed in state.fixed if fixed in frame.columns and frame[fixed].dtype.kind == "O"}
    try:
        read = set(names_in(name))
    except SurveyError:  # a name that an engine or a derived column has, and is no expression
        return False
    return bool(read) and read <= categorical | set(selection.domains)


def has_negatives(selection: Selection) -> Bools:
    """For each (column, domain). A variable that is never negative in the sample is taken to be an amount."""
    scope = selection.scope
    found = np.zeros((len(selection.columns), scope.count), dtype=bool)
    for by_domain, column in zip(found, selection.columns, strict=True):
        if isinstance(column, Number) and column.values.min(initial=0) < 0:
            if scope.domain is None:
                by_domain[:] = True
                continue
            for rows in (slice(32 * scope.count), slice(None)):  # the first rows nearly always settle it
                if not by_domain.all():
                    by_domain[scope.domain[rows][column.values[rows] < 0]] = True
    return found


def _is_count(scope: Scope, column: Column) -> bool:
    """A column of ones counts the population, and has no cases to miss."""
    is_ones = isinstance(column, Number) and not column.logical and column.values.min(initial=1) == 1
    return not is_ones and _is_share(scope, column)


def _is_share(scope: Scope, column: Column) -> bool:
    if not isinstance(column, Number) or column.logical:
        return True
    merged = scope.design.merged
    if merged is not None and column.name in merged.not_binary:
        return not scope.rows.take(merged.not_binary[column.name]).any()
    # The first few values nearly always settle it.
    return all(((values == 0) | (values == 1)).all() for values in (column.values[:32], column.values))


def categories_of(column: Column) -> tuple[Any, list[Any]]:
    if not isinstance(column, Factor):
        return column.values.astype(np.intp), [False, True]
    factor = column.trimmed()
    if len(factor.labels) > _MOST_CATEGORIES:
        raise SurveyError(
            f"{column.name!r} has {len(factor.labels):,} categories, over the limit of {_MOST_CATEGORIES:,}. "
            "If it holds numbers stored as text, convert it with pandas.to_numeric."
        )
    return factor.codes, factor.labels.tolist() or [None]
