"""Splits a formula into its terms, in their written order."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

from pysvydesign.errors import SurveyError
from pysvydesign.formula.symbol import Symbol
from pysvydesign.formula.syntax import TOKEN

FormulaLike: TypeAlias = str | Symbol | Sequence[str | Symbol] | int

_NAME = r"(?:[^\W\d]|\.\w)[\w.]*"
_PLAIN_SUM = re.compile(rf"\s*{_NAME}(?:\s*\+\s*{_NAME})*\s*")


@dataclass(frozen=True)
class Term:
    """A product of parts, each a (text, is it a bare column name?) pair."""

    parts: tuple[tuple[str, bool], ...]

    @classmethod
    def column(cls, name: str) -> "Term":
        return cls(((name, True),))

    @property
    def name(self) -> str:
        return self.parts[0][0] if len(self.parts) == 1 else ":".join(text for text, _ in self.parts)

    @property
    def is_column(self) -> bool:
        return len(self.parts) == 1 and self.parts[0][1]

    def split(self) -> list["Term"]:
        return [Term((part,)) for part in self.parts]


@dataclass(frozen=True)
class Formula:
    """`intercept` is None unless the formula says + 1, - 1 or + 0."""

    terms: tuple[Term, ...]
    intercept: bool | None = None
    response: tuple[Term, ...] = ()


def parse(formula: FormulaLike, columns: Collection[str], argument: str = "formula") -> Formula:
    """Read any spelling of a formula. A string that is exactly a column's name is that column."""
    if isinstance(formula, Symbol):
        return _parse_text(repr(formula))
    if isinstance(formula, str):
        return Formula((Term.column(formula),)) if formula in columns else _parse_text(formula)
    if isinstance(formula, int) and formula in (-2, -1, 0, 1):  # Python has made ~1 into -2 and ~0 into -1
        return Formula((), intercept=formula in (-2, 1))
    if hasattr(formula, "__len__") and not isinstance(formula, dict):
        items = list(formula)  # type: ignore[arg-type]
        if all(isinstance(item, str | Symbol) for item in items):
            return Formula(tuple(dict.fromkeys(term for item in items for term in one_sided(item, columns, argument))))
    raise SurveyError(
        f'{argument} must be a formula such as "~y + z", a column name or a list of names, '
        f"not a {type(formula).__name__}. Add new columns with design.assign()."
    )


def one_sided(formula: FormulaLike | None, columns: Collection[str], argument: str = "formula") -> tuple[Term, ...]:
    if formula is None:
        return ()
    parsed = parse(formula, columns, argument)
    if parsed.response:
        raise SurveyError(f'{argument} must have nothing to the left of ~, as in "~y". Domains go in by=.')
    return parsed.terms


def some_terms(formula: FormulaLike | None, columns: Collection[str], argument: str = "formula") -> tuple[Term, ...]:
    terms = one_sided(formula, columns, argument)
    if not terms:
        raise SurveyError(f'{argument} names no variable. Write, for example, "~y".')
    return terms


@lru_cache(maxsize=512)
def _parse_text(text: str) -> Formula:
    body = text.strip().removeprefix("~")
    if _PLAIN_SUM.fullmatch(body):
        return Formula(tuple(dict.fromkeys(Term.column(name.strip()) for name in body.split("+"))))
    skeleton, parts = _skeleton(text)
    left, _, right = skeleton.rpartition("~")
    terms, intercept = _expand(right, parts, text)
    response = _expand(left, parts, text)[0] if left.strip() else ()
    explicit = not intercept or re.search(r"(?:^|\+)\s*1\b", right) is not None
    return Formula(terms, intercept if explicit else None, response)


def _skeleton(text: str) -> tuple[str, list[tuple[str, bool]]]:
    """Swap names and calls for placeholders, so that formulaic sees only the algebra of terms."""
    tokens = [token for token in TOKEN.finditer(text) if token.lastgroup != "space"]
    parts: list[tuple[str, bool]] = []
    pieces = []
    position = 0
    while position < len(tokens):
        token = tokens[position]
        position += 1
        if token.lastgroup in ("name", "quoted"):
            part = (token.group().strip("`"), True)
            if position < len(tokens) and tokens[position].group() == "(":
                position = _after_closing(tokens, position, text)
                part = (text[token.start() : tokens[position - 1].end()], False)
            if part not in parts:
                parts.append(part)
            pieces.append(f"v{parts.index(part)}")
        elif token.group().isdigit() or token.group() in ("~", "+", "-", "*", ":", "/", "(", ")", "^", "**"):
            pieces.append(token.group())
        else:
            raise SurveyError(
                f"Cannot read {token.group()!r} in the formula {text!r}. Wrap a calculation in I(), as in "
                "I(y > 3), and put a column name with odd characters in back-ticks."
            )
    return " ".join(pieces), parts


def _after_closing(tokens: list[re.Match[str]], opening: int, text: str) -> int:
    depth = 0
    for position in range(opening, len(tokens)):
        depth += {"(": 1, ")": -1}.get(tokens[position].group(), 0)
        if depth == 0:
            return position + 1
    raise SurveyError(f"A bracket is never closed in the formula {text!r}.")


def _expand(skeleton: str, parts: list[tuple[str, bool]], text: str) -> tuple[tuple[Term, ...], bool]:
    import formulaic

    # R reads these as term algebra, and silently answers for plain y.
    if re.search(r"v\d+ (?:\^|\*\*|/|-(?! 1\b))|\+ (?![01]\b)\d|[*/] \d", skeleton.strip()) and ")" not in skeleton:
        raise SurveyError(f"Arithmetic in the formula {text!r} would be read as model terms. Wrap it in I().")
    try:
        expanded = formulaic.Formula(f"_ ~ {skeleton}", _ordering="none").rhs
        factors = [[factor.expr for factor in term.factors] for term in expanded]
        terms = tuple(Term(tuple(parts[int(name[1:])] for name in names)) for names in factors if names != ["1"])
    except Exception as error:  # formulaic raises several types, with colour codes in their text
        raise SurveyError(f"Cannot read the formula {text!r}. Check its operators; wrap arithmetic in I().") from error
    return terms, ["1"] in factors
