"""Walks an expression's tree over a frame's columns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Bools, Ints
from pysvydesign.core.errors import SurveyError
from pysvydesign.core.memo import Remembered
from pysvydesign.formula import dates, factors, functions, operations
from pysvydesign.formula.arguments import Lesson, constant, exact_constant, text_constant
from pysvydesign.formula.columns import (
    Column,
    Factor,
    Number,
    as_factor,
    factor_from_series,
    number_from_series,
    series_of,
)
from pysvydesign.formula.integers import with_digits_of
from pysvydesign.formula.syntax import PREDEFINED, Call, Logical, Name, Node, Numeral, Text, parse_expression, quoted
from pysvydesign.formula.terms import Term

_MOST_REMEMBERED = 8  # columns


def literal(node: Node) -> Column:
    """The value of a node that is neither a name nor a call."""
    value: Column
    match node:
        case Numeral(value=number, exact=exact):
            value = exact_constant([exact or number])
        case Logical(value=truth):
            value = constant(np.nan if truth is None else truth, logical=True)
        case Text(value=text):
            value = text_constant(text)
        case _:
            value = constant([], logical=True)
    return replace(value, name=node.text)


def check_by_row(value: Column) -> None:
    """A constant can stand for a column only if it is one value."""
    if value.size != 1:
        raise SurveyError(f"{quoted(value.name)} does not give a value for each row. To match a list, use %in%.")


def mixed_product(term: Term) -> SurveyError:
    return SurveyError(f"{term.name!r} crosses a number with categories. Use by= for the categories.")


@dataclass(frozen=True)
class Evaluator:
    """Gives the columns of one frame for terms and conditions. `where` names the frame in errors.

    Calls such as ns(x, 3) and mean(x) depend on the rows that they see. Only an evaluator made by `of_sample` works
    them out. Any other uses what a term has learned, or refuses, so that a term means one thing in every frame.
    """

    frame: pd.DataFrame
    where: str = "the data"
    learns: bool = False
    rows: Ints | None = None

    @classmethod
    def of_sample(cls, frame: pd.DataFrame, subset: Bools | None = None) -> Self:
        """As in R, calls learn from the subset's rows."""
        return cls(frame, learns=True, rows=None if subset is None else np.flatnonzero(subset))

    def learning_from(self, rows: Ints | None) -> Self:
        """Of the same frame, and so with the same memory of its columns."""
        other = replace(self, learns=True, rows=rows)
        vars(other)["_factors"] = self._factors
        return other

    def column(self, term: Term) -> Column:
        if len(term.parts) > 1:
            return self._product(term)
        column = self._part(term)
        functions.refuse_basis(column)
        return column

    def regressor(self, term: Term) -> Column:
        """One part of a model's term. It may be a `Basis`, and a date counts as a number, as in R."""
        column = self._part(term)
        if isinstance(column, Factor) and column.origin == "values" and dates.is_date(column):
            learned = {**term.learned, **column.learned}
            days = dates.as_count(self._lesson(Name(term.name, term.name), learned), column)
            return replace(days, learned=learned)
        return column

    def factor(self, term: Term) -> Factor:
        if term.is_column:
            return self._factor(term.name)
        if len(term.parts) > 1:
            return replace(factors.interaction(*map(self.factor, term.split())), name=term.name)
        return as_factor(self.column(term))

    def with_all_digits(self, term: Term) -> Column:
        """As `column`, at the cost of a look for long integers."""
        column = self.column(term)
        return with_digits_of(column, self.frame[term.name]) if term.is_column else column

    def expression(self, text: str) -> Column:
        return self.column(Term(((text, False),)))

    @cached_property
    def _factors(self) -> Remembered:
        return Remembered()

    def _factor(self, name: str) -> Factor:
        """Coding text takes longer than most analyses, and a few columns make the groups of many."""
        factor: Factor | None = self._factors.pop(name, None)
        if factor is None:
            factor = factor_from_series(name, series_of(self.frame, name, self.where))
            factor.codes.flags.writeable = False
        self._factors[name] = factor
        self._factors.keep_latest(_MOST_REMEMBERED)
        return factor

    def _part(self, term: Term) -> Column:
        if term.is_column:
            series = series_of(self.frame, term.name, self.where)
            return number_from_series(term.name, series) or self._factor(term.name)
        learned = dict(term.learned)
        value = self._value(parse_expression(term.name), learned)
        if value.constant:
            check_by_row(value)
            value = value.take(np.zeros(len(self.frame), dtype=np.intp))
        return replace(value, name=term.name, constant=False, learned=learned)

    def _product(self, term: Term) -> Column:
        parts = [self.column(part) for part in term.split()]
        if all(isinstance(part, Number) and not part.logical for part in parts):
            return replace(operations.calculate(lambda *values: np.prod(values, axis=0), *parts), name=term.name)
        if any(isinstance(part, Number) and not part.logical for part in parts):
            raise mixed_product(term)
        return self.factor(term)

    def _value(self, node: Node, learned: dict[Node, Any], as_labels: bool = False) -> Column:
        if isinstance(node, Name):
            if node.name in PREDEFINED and node.name not in self.frame.columns:
                return literal(PREDEFINED[node.name])
            return self.factor(Term.column(node.name)) if as_labels else self.with_all_digits(Term.column(node.name))
        if not isinstance(node, Call):
            return literal(node)
        arguments, keywords = functions.operands(node)
        values = [self._value(argument, learned, node.function in functions.READ_LABELS) for argument in arguments]
        return functions.apply(node, values, keywords, self._lesson(node, learned))

    def _lesson(self, node: Node, learned: dict[Node, Any]) -> Lesson:
        def refusal() -> SurveyError:
            return SurveyError(
                f"{quoted(node.text)} depends on the rows that it sees, so it cannot be worked out here, in "
                f"{self.where}. Give its numbers or levels in full, or compute the column first."
            )

        return Lesson(node, learned, self.rows, None if self.learns else refusal)
