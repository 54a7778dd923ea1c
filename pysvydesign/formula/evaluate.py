"""Walks an expression's tree over a frame's columns. Only what is listed here can run."""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.errors import SurveyError, suggestion
from pysvydesign.formula import operations
from pysvydesign.formula.columns import Column, Factor, Number, as_factor, factor_from_series, from_series, series_of
from pysvydesign.formula.operations import FUNCTIONS, Value
from pysvydesign.formula.syntax import parse_expression
from pysvydesign.formula.terms import Term

_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
}
COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


@dataclass(frozen=True)
class Evaluator:
    """Gives the columns of one frame for terms and conditions. `where` names the frame in errors."""

    frame: pd.DataFrame
    where: str = "the data"

    def column(self, term: Term) -> Column:
        if len(term.parts) > 1:
            return self._product(term)
        if term.is_column:
            return from_series(term.name, series_of(self.frame, term.name, self.where))
        return self.expression(term.name)

    def factor(self, term: Term) -> Factor:
        if term.is_column:
            return factor_from_series(term.name, series_of(self.frame, term.name, self.where))
        if len(term.parts) > 1:
            return replace(operations.interaction(*map(self.factor, term.split())), name=term.name)
        return as_factor(self.column(term))

    def expression(self, text: str) -> Column:
        value = self._value(parse_expression(text), text)
        if isinstance(value, float):
            value = operations.number(value)
        if isinstance(value, Number):
            return replace(value, name=text, values=np.broadcast_to(value.values, len(self.frame)))
        if isinstance(value, Factor) and value.codes.shape == (len(self.frame),):
            return replace(value, name=text)
        raise SurveyError(f"{text!r} does not give a value for each row. Quote a column name with back-ticks only.")

    def _product(self, term: Term) -> Column:
        parts = [self.column(part) for part in term.split()]
        if all(isinstance(part, Number) and not part.logical for part in parts):
            return replace(operations.calculate(lambda *values: np.prod(values, axis=0), *parts), name=term.name)
        if any(isinstance(part, Number) and not part.logical for part in parts):
            raise SurveyError(f"{term.name!r} crosses a number with categories. Use by= for the categories.")
        return self.factor(term)

    def _value(self, node: ast.expr, text: str) -> Value:
        match node:
            case ast.Constant(value=None):
                return np.nan
            case ast.Constant(value=str() as label):
                return label
            case ast.Constant(value=int() | float() as constant):
                return float(constant)
            case ast.Name(id=name):
                return self.column(Term.column(name))
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self._value(item, text) for item in items]
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return operations.negate(self._value(operand, text))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                value, direction = self._value(operand, text), -1.0 if isinstance(sign, ast.USub) else 1.0
                if isinstance(value, float):
                    return direction * value
                return operations.calculate(np.multiply, value, direction)
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _ARITHMETIC:
                return operations.calculate(_ARITHMETIC[type(sign)], self._value(left, text), self._value(right, text))
            case ast.BoolOp(op=sign, values=values):
                join = operations.both if isinstance(sign, ast.And) else operations.either
                return reduce(join, [self._value(value, text) for value in values])  # type: ignore[arg-type]
            case ast.Compare(left=left, ops=signs, comparators=others):
                sides = [self._value(side, text) for side in [left, *others]]
                return reduce(operations.both, map(_comparison, signs, sides, sides[1:]))
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=keywords):
                named = {str(keyword.arg): self._value(keyword.value, text) for keyword in keywords}
                return self._call(name, arguments, named, text)
        raise SurveyError(f"{text!r} uses syntax that formulas lack. Compute the column with design.assign().")

    def _call(self, name: str, arguments: list[ast.expr], named: dict[str, Value], text: str) -> Value:
        name = name.removeprefix("np.")
        owner, _, method = name.rpartition(".")
        if owner and method in ("isna", "notna", "isin"):
            name, arguments = method, [ast.Name(owner), *arguments]
        if name not in FUNCTIONS:
            raise SurveyError(
                f"{name}() in {text!r} is not a formula function.{suggestion(name, FUNCTIONS)} "
                "Compute anything else with design.assign()."
            )
        wants_labels = name in ("factor", "as.factor", "C", "interaction")
        values = [
            self.factor(Term.column(node.id))
            if wants_labels and isinstance(node, ast.Name)
            else self._value(node, text)
            for node in arguments
        ]
        try:
            return FUNCTIONS[name](*values, **named)
        except TypeError as error:
            raise SurveyError(f"{name}() in {text!r} was given arguments that it does not take.") from error


def _comparison(sign: ast.cmpop, left: Value, right: Value) -> Number:
    if isinstance(sign, ast.In | ast.NotIn):
        found = operations.is_in(left, right)
        return found if isinstance(sign, ast.In) else operations.negate(found)
    if any(isinstance(side, float) and np.isnan(side) for side in (left, right)):
        raise SurveyError("A comparison with NA is never true. Use is.na(column).")
    return operations.compare(COMPARISONS[type(sign)], left, right)
