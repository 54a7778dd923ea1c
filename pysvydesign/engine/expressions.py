"""Formula terms and conditions as narwhals expressions, with the meaning that they have in memory.

Engines disagree on NaN, null and three-valued logic, so each value carries its own flag for being missing.
"""

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import narwhals as nw

from pysvydesign.arrays import Floats
from pysvydesign.errors import SurveyError
from pysvydesign.formula.evaluate import COMPARISONS
from pysvydesign.formula.syntax import parse_expression
from pysvydesign.formula.terms import Term
from pysvydesign.lazy_table import Table, refuse

_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "log": lambda value: value.log(),
    "log10": lambda value: value.log(10),
    "log2": lambda value: value.log(2),
    "exp": lambda value: value.exp(),
    "sqrt": lambda value: value.sqrt(),
    "abs": lambda value: value.abs(),
}


@dataclass(frozen=True)
class Value:
    """`kind` is "number", "logical" or "label". `expression` means nothing where `missing` holds."""

    expression: Any
    kind: str
    missing: Any
    #: Where it is infinite, or the likes of log(-1).
    undefined: Any = None

    @property
    def number(self) -> Any:
        return self.expression.cast(nw.Float64)

    @property
    def true(self) -> Any:
        return self.expression.fill_null(False) & ~self.missing

    @property
    def unusable(self) -> Any:
        return _any(self.missing, self.undefined)


def _any(*flags: Any) -> Any:
    present = [flag for flag in flags if flag is not None]
    return reduce(operator.or_, present) if present else None


def _computed(expression: Any, *operands: Value) -> Value:
    missing = _any(*(operand.missing for operand in operands))
    undefined = ~missing & ~expression.is_finite().fill_null(False)
    return Value(expression, "number", missing, _any(undefined, *(operand.undefined for operand in operands)))


def count_below(value: Any, points: Floats, inclusive: bool = False) -> Any:
    """How many points lie below the value. The sum is a balanced tree, since engines limit an expression's depth."""
    if len(points) <= 1:
        return (value >= float(points[0]) if inclusive else value > float(points[0])).fill_null(False).cast(nw.Int32)
    return count_below(value, points[: len(points) // 2], inclusive) + count_below(
        value, points[len(points) // 2 :], inclusive
    )


@dataclass(frozen=True)
class Compiler:
    table: Table
    where: str = "the data"

    def term(self, term: Term) -> Value:
        if len(term.parts) > 1:
            raise refuse(f"The interaction {term.name}")
        return self.column(term.name) if term.is_column else self.text(term.name)

    def text(self, text: str) -> Value:
        found = self.column(text) if text in self.table.columns else self._value(parse_expression(text), text)
        if not isinstance(found, Value):
            raise SurveyError(f"{text!r} does not give a value for each row.")
        return found

    def number(self, term: Term, role: str) -> Value:
        return self._numeric(self.term(term), term.name, role)

    def _numeric(self, value: Any, text: str, role: str = "here") -> Value:
        if not isinstance(value, Value) or value.kind == "label":
            raise SurveyError(
                f"{text!r} holds text or categories, but a number is needed {role}. Convert it on the engine."
            )
        return value

    def column(self, name: str) -> Value:
        safe, dtype = self.table.find(name, self.where)
        column = nw.col(safe)
        if dtype.is_float():
            missing = column.is_null() | column.is_nan().fill_null(False)
            return Value(column, "number", missing, ~missing & ~column.is_finite().fill_null(False))
        kind = "logical" if dtype == nw.Boolean else "number" if dtype.is_numeric() else "label"
        return Value(column, kind, column.is_null())

    def _value(self, node: ast.expr, text: str) -> Any:
        match node:
            case ast.Constant(value=int() | float() as constant):
                return float(constant)
            case ast.Constant(value=str() as label):
                return label
            case ast.Name(id=name):
                return self.column(name)
            case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Call(func=ast.Name(id="c"), args=items):
                values = [self._value(item, text) for item in items]
                return [own for value in values for own in (value if isinstance(value, list) else [value])]
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return self._calculate(operator.mul, self._value(operand, text), -1.0, text)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _negated(self._condition(operand, text))
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _ARITHMETIC:
                return self._calculate(_ARITHMETIC[type(sign)], self._value(left, text), self._value(right, text), text)
            case ast.BoolOp(op=ast.And(), values=items):
                return reduce(_both, [self._condition(item, text) for item in items])
            case ast.BoolOp(values=items):
                return _negated(reduce(_both, [_negated(self._condition(item, text)) for item in items]))
            case ast.Compare(left=left, ops=signs, comparators=others):
                sides = [self._value(side, text) for side in [left, *others]]
                return reduce(_both, [self._compare(*own, text) for own in zip(signs, sides, sides[1:], strict=False)])
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
                return self._call(name.removeprefix("np."), self._value(argument, text), text)
        raise refuse(f"The expression {text!r}")

    def _condition(self, node: ast.expr, text: str) -> Value:
        value = self._value(node, text)
        if not isinstance(value, Value) or value.kind != "logical":
            raise SurveyError(f"A part of {text!r} is not true or false. Compare it with something, as in x > 0.")
        return value

    def _calculate(self, function: Any, left: Any, right: Any, text: str) -> Any:
        if isinstance(left, float) and isinstance(right, float):
            return function(left, right)
        sides = [side if isinstance(side, float) else self._numeric(side, text) for side in (left, right)]
        expression = function(*(nw.lit(side, nw.Float64) if isinstance(side, float) else side.number for side in sides))
        return _computed(expression, *(side for side in sides if isinstance(side, Value)))

    def _call(self, name: str, value: Any, text: str) -> Value:
        if isinstance(value, Value) and name in ("I", "factor", "as.factor", "C"):
            return value if name == "I" else replace(value, kind="label")
        if isinstance(value, Value) and name in ("is.na", "isna"):
            return Value(value.missing, "logical", value.missing & ~value.missing, value.undefined)
        if name not in _FUNCTIONS and name != "as.numeric":
            raise refuse(f"{name}() in {text!r}")
        value = self._numeric(value, text)
        return _computed(_FUNCTIONS[name](value.number) if name in _FUNCTIONS else value.number, value)

    def _compare(self, sign: ast.cmpop, left: Any, right: Any, text: str) -> Value:
        is_membership = isinstance(sign, ast.In | ast.NotIn)
        columns = [side for side in (left, right) if isinstance(side, Value)]
        given = [
            item
            for side in (left, right)
            if not isinstance(side, Value)
            for item in (side if isinstance(side, list) else [side])
        ]
        kinds = {column.kind == "label" for column in columns} | {isinstance(item, str) for item in given}
        if (
            not columns
            or len(kinds) > 1
            or (is_membership and columns != [left])
            or (not is_membership and isinstance(right, list))
        ):
            raise SurveyError(
                f"{text!r} compares text with numbers, or no column. Quote text, and do not quote numbers."
            )
        is_text = kinds == {True}
        if is_text and not is_membership and not isinstance(sign, ast.Eq | ast.NotEq):
            raise refuse(f"The order of labels, in {text!r},")
        left, right = (
            (side.expression.cast(nw.String) if is_text else side.number) if isinstance(side, Value) else side
            for side in (left, right)
        )
        missing, undefined = (
            _any(*(column.missing for column in columns)),
            _any(*(column.undefined for column in columns)),
        )
        if not is_membership:
            return Value(COMPARISONS[type(sign)](left, right).fill_null(False), "logical", missing, undefined)
        found = left.is_in(given).fill_null(False) & ~missing
        return Value(found if isinstance(sign, ast.In) else ~found, "logical", missing & ~missing, undefined)


def _negated(value: Value) -> Value:
    return replace(value, expression=~value.expression.fill_null(False))


def _both(left: Value, right: Value) -> Value:
    """False wins over missing and over undefined."""
    false = reduce(
        operator.or_,
        [~side.expression.fill_null(False) & ~side.unusable for side in (left, right)],
    )
    undefined = _any(left.undefined, right.undefined)
    return Value(
        ~false, "logical", (left.missing | right.missing) & ~false, None if undefined is None else undefined & ~false
    )
