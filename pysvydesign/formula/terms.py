"""Splits a formula into its terms, in their written order."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from typing import Any, TypeAlias

from typing_extensions import TypeAliasType

from pysvydesign.core.errors import SurveyError
from pysvydesign.formula.symbol import Symbol
from pysvydesign.formula.syntax import (
    Call,
    Name,
    Node,
    Numeral,
    check_length,
    names_under,
    parse_expression,
    parse_sides,
    quoted,
    unbracketed,
)

MOST_TERMS = 10_000

#: Terms in their order. Each is the numbers of its variables, ascending.
_Terms: TypeAlias = list[tuple[int, ...]]
#: Python makes the formula ~1 an integer.
FormulaLike = TypeAliasType("FormulaLike", str | Symbol | Sequence[str | Symbol] | int)

_NAME = r"(?:[^\W\d]|\.[^\W\d])[\w.]*"
_PLAIN_SUM = re.compile(rf"\s*{_NAME}(?:\s*\+\s*{_NAME})*\s*")


class _TermExpansion:
    """Expands a right side into terms, which formulaic multiplies out. `dot` is the columns that a "." stands for."""

    def __init__(self, text: str, dot: Sequence[str], response: Node | None) -> None:
        self.text = text
        self.dot = dot
        #: In order of first appearance, which is R's order within a term.
        self.variables: dict[Node, int] = {} if response is None else {unbracketed(response): 0}
        self.intercept: bool | None = None
        #: Whether / or %in% was read as nesting.
        self.nests = False

    def terms(self, node: Node) -> list[list[Node]]:
        self._count(node)
        found = self._expand(node, adding=True)
        variables = list(self.variables)
        return [[variables[number] for number in term] for term in found]

    def _arithmetic(self) -> SurveyError:
        return SurveyError(
            f"Arithmetic in the formula {quoted(self.text)} would be read as model terms. Wrap it in I()."
        )

    def _variable(self, node: Node) -> tuple[int]:
        return (self.variables.setdefault(node, len(self.variables)),)

    def _expand(self, node: Node, adding: bool) -> _Terms:
        """`adding` is false to the right of a minus."""
        node = unbracketed(node)
        match node:
            case Numeral(value=0 | 1 as value):
                self.intercept = bool(value) == adding
                return []
            case Name(text="."):
                return _distinct([self._variable(Name(name, name)) for name in self.dot])
            case Call(function="+", arguments=operands):
                return _distinct([term for side in operands for term in self._expand(side, adding)])
            case Call(function="-", arguments=[operand]):
                return self._remove([], [operand], adding)
            case Call(function="-", arguments=[first, *others]):
                return self._remove(self._expand(first, adding), others, adding)
            case Call(function="^", arguments=[base, power]):
                return self._power(self._factor(base, adding), unbracketed(power))
            case Call(function="*" | ":" | "/" | "%in%" as sign, arguments=operands):
                sides = [self._factor(side, adding) for side in operands]
                return reduce(lambda left, right: self._multiply(left, sign, right), sides)
            case Call(function="c"):
                raise SurveyError(
                    f"{quoted(node.text)} is no term of the formula {quoted(self.text)}. Join variables with +, and "
                    "wrap a condition in I(), as in I(x %in% c(1, 2))."
                )
            case Name() | Call():
                return [self._variable(node)]
            case Numeral():
                raise self._arithmetic()
        raise SurveyError(
            f"{quoted(node.text)} is no term of the formula {quoted(self.text)}. Wrap a calculation in I(), and put a "
            "column name with odd characters in back-ticks."
        )

    def _factor(self, node: Node, adding: bool) -> _Terms:
        terms = self._expand(node, adding)
        if not terms:
            raise self._arithmetic()
        return terms

    def _remove(self, terms: _Terms, others: Sequence[Node], adding: bool) -> _Terms:
        kept = dict.fromkeys(terms)
        for other in others:
            removed = self._expand(other, not adding)
            if removed and not any(term in kept for term in removed):  # R would answer for the first name alone
                raise SurveyError(
                    f"The formula {quoted(self.text)} takes away {quoted(other.text)}, which is not among the terms "
                    "before it. Is it a subtraction? Wrap it in I()."
                )
            for term in removed:
                kept.pop(term, None)
        return list(kept)

    def _power(self, base: _Terms, power: Node) -> _Terms:
        if len(base) == 1 or not isinstance(power, Numeral) or not power.value.is_integer() or power.value < 1:
            raise self._arithmetic()
        terms = base
        for _ in range(min(int(power.value), len(base)) - 1):
            terms = self._multiply(base, ":", terms)
        return terms

    def _multiply(self, left: _Terms, sign: str, right: _Terms) -> _Terms:
        import formulaic

        self.nests |= sign in ("/", "%in%")
        if sign == "%in%":  # formulaic's own %in% adds the outer terms, which R's does not
            sign = ":"
            right = [tuple(sorted({number for term in right for number in term}))]
        expanded = formulaic.Formula(f"0 + ({_spell(left)}) {sign} ({_spell(right)})", _ordering="none")
        return _distinct([tuple(sorted(int(factor.expr[1:]) for factor in term.factors)) for term in expanded])

    def _count(self, node: Node) -> int:
        """How many terms the expansion may go through, before any cancel. Too many are refused before any work."""
        node = unbracketed(node)
        if not isinstance(node, Call) or node.function not in ("+", "-", "/", "%in%", "*", ":", "^"):
            return len(self.dot) if node.text == "." else 1
        counts = [self._count(each) for each in node.arguments]
        count = sum(counts)
        if node.function == "*":
            count = math.prod(each + 1 for each in counts) - 1
        elif node.function == ":":
            count = math.prod(counts)
        elif node.function == "^" and isinstance(power := unbracketed(node.arguments[1]), Numeral) and power.value > 1:
            count = sum(math.comb(counts[0], order + 1) for order in range(int(min(power.value, counts[0], 20))))
        if count > MOST_TERMS:
            raise SurveyError(
                f"The formula {quoted(self.text)} expands to over the limit of {MOST_TERMS:,} terms. Name the "
                "interactions that you need, or use (a + b + c)^2 for all pairs."
            )
        return count


def _distinct(terms: _Terms) -> _Terms:
    return list(dict.fromkeys(terms))


def _spell(terms: _Terms) -> str:
    """Placeholders for formulaic, summed as a balanced tree since it recurses."""
    if len(terms) == 1:
        return ":".join(f"v{number}" for number in terms[0])
    half = len(terms) // 2
    return f"({_spell(terms[:half])}) + ({_spell(terms[half:])})"


@dataclass(frozen=True)
class Term:
    """A product of parts, each a (text, is it a bare column name?) pair."""

    parts: tuple[tuple[str, bool], ...]
    #: What calls such as ns() learned from a model's rows, so that they mean the same in other data.
    learned: Mapping[Node, Any] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def column(cls, name: str) -> "Term":
        return cls(((name, True),))

    @classmethod
    def written(cls, text: str, columns: Collection[str]) -> "Term":
        """An expression, unless a column has exactly that name."""
        return cls(((text, text in columns),))

    @classmethod
    def of(cls, *nodes: Node) -> "Term":
        bare = map(unbracketed, nodes)
        return cls(tuple((node.name, True) if isinstance(node, Name) else (node.text, False) for node in bare))

    @property
    def name(self) -> str:
        return self.parts[0][0] if len(self.parts) == 1 else ":".join(text for text, _ in self.parts)

    @property
    def is_column(self) -> bool:
        return len(self.parts) == 1 and self.parts[0][1]

    @property
    def quoted(self) -> str:
        """Its name as a formula must spell it, so that a column's is not read as an expression."""
        return f"`{self.name}`" if self.is_column else self.name

    @property
    def key(self) -> frozenset[Node]:
        """Equal for two spellings of one term, whatever their spaces and the order of their parts."""
        return frozenset(Name(text, text) if is_column else parse_expression(text) for text, is_column in self.parts)

    @property
    def function(self) -> str | None:
        """The function that the whole term calls, such as "offset", "strata" or "Surv"."""
        node = self._call()
        return None if node is None else node.function

    @property
    def arguments(self) -> list[tuple[str, "Term"]]:
        """The arguments of that call, each with the name that it was given, or ""."""
        node = self._call()
        if node is None:
            return []
        return [
            (keyword, replace(Term.of(argument), learned=self.learned))
            for keyword, argument in zip(node.keywords, node.arguments, strict=True)
        ]

    def _call(self) -> Call | None:
        if len(self.parts) > 1 or self.is_column:
            return None
        node = parse_expression(self.name)
        return node if isinstance(node, Call) else None

    def split(self) -> list["Term"]:
        return [Term((part,), self.learned) for part in self.parts]


@dataclass(frozen=True)
class Formula:
    """`intercept` is None unless the formula says + 1, - 1 or + 0. `nests` is whether it has / or %in%."""

    terms: tuple[Term, ...]
    intercept: bool | None = None
    response: tuple[Term, ...] = ()
    nests: bool = False
    #: Variables that - took out of every term. As in R, a model still leaves out the rows that lack them.
    removed: tuple[Term, ...] = ()


def parse(formula: FormulaLike, columns: Collection[str], argument: str = "formula") -> Formula:
    """Read any spelling of a formula. A string that is exactly a column's name is that column."""
    if isinstance(formula, Symbol):
        return _parse_text(repr(formula), columns)
    if isinstance(formula, str):
        return Formula((Term.column(formula),)) if formula in columns else _parse_text(formula, columns)
    if isinstance(formula, int) and formula in (-2, -1, 0, 1):  # Python has made ~1 into -2 and ~0 into -1
        return Formula((), intercept=formula in (-2, 1))
    if hasattr(type(formula), "__len__") and not isinstance(formula, dict):
        items = list(formula)  # type: ignore[arg-type]
        if all(isinstance(item, str | Symbol) for item in items):
            return Formula(tuple(dict.fromkeys(term for item in items for term in one_sided(item, columns, argument))))
    raise SurveyError(
        f'{argument} must be a formula such as "~y + z", a column name or a list of names, '
        f"not a {type(formula).__name__}. Add new columns with design.assign()."
    )


def one_sided(
    formula: FormulaLike | None, columns: Collection[str], argument: str = "formula", *, nesting: bool = False
) -> tuple[Term, ...]:
    """`nesting` is for the terms of a model. Among variables, x / z is a mistake for I(x / z)."""
    if formula is None:
        return ()
    parsed = parse(formula, columns, argument)
    if parsed.response:
        raise SurveyError(f'{argument} must have nothing to the left of ~, as in "~y". Domains go in by=.')
    if parsed.nests and not nesting:
        raise SurveyError(f"The / or %in% in {argument} would be read as nested model terms. Wrap it in I().")
    return parsed.terms


def some_terms(formula: FormulaLike | None, columns: Collection[str], argument: str = "formula") -> tuple[Term, ...]:
    terms = one_sided(formula, columns, argument)
    if not terms:
        raise SurveyError(f'{argument} names no variable. Write, for example, "~y".')
    return terms


def _parse_text(text: str, columns: Collection[str]) -> Formula:
    check_length(text)
    has_dot = re.search(r"(?<![\w.])\.(?![\w.])", text) is not None
    return _parse_with_dot(text, tuple(name for name in columns if isinstance(name, str)) if has_dot else ())


@lru_cache(maxsize=512)
def _parse_with_dot(text: str, columns: tuple[str, ...]) -> Formula:
    body = text.strip().removeprefix("~")
    if _PLAIN_SUM.fullmatch(body):
        return Formula(tuple(dict.fromkeys(Term.column(name.strip()) for name in body.split("+"))))
    left, right = parse_sides(text)
    response = () if left is None else (Term.of(left),)
    taken = set() if left is None else set(names_under(left))
    expansion = _TermExpansion(text, [name for name in columns if name not in taken], left)
    expanded = expansion.terms(right)
    terms = tuple(Term.of(*nodes) for nodes in expanded)
    for term in terms:
        if len(term.parts) > 1 and any(part.function == "offset" for part in term.split()):
            raise SurveyError(f"An offset cannot be part of the interaction {quoted(term.name)}. Add it with +.")
        if response and term.key == response[0].key:
            raise SurveyError(f"{quoted(term.name)} is on both sides of the formula. Take it out of the right side.")
    used = {node for nodes in expanded for node in nodes}
    removed = tuple(Term.of(node) for node in list(expansion.variables)[len(response) :] if node not in used)
    return Formula(terms, expansion.intercept, response, expansion.nests, removed)


def variable_names(terms: Collection[Term]) -> frozenset[str]:
    """The names that an analysis may give to the terms' parts. factor(x) has the categories of x."""
    parts = [part for term in terms for part in term.split()]
    inner = [part.arguments[0][1] for part in parts if part.function in ("factor", "as.factor")]
    names = [part.name for part in [*parts, *inner]]
    return frozenset([*names, *(f"factor({name})" for name in names)])
