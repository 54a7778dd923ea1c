"""Reads an expression in R's or pandas' spelling into a Python syntax tree, which is never executed."""

import ast
import re
from functools import lru_cache

from pysvydesign.errors import SurveyError

TOKEN = re.compile(
    r"""(?P<space>\s+)
      | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<quoted>`[^`]+`)
      | (?P<range>\d+:\d+(?![\d.]))
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)
      | (?P<name>(?:[^\W\d]|\.)[\w.]*)
      | (?P<sign>%in%|%%|%/%|\*\*|//|&&|\|\||[<>=!]=|.)""",
    re.VERBOSE | re.DOTALL,
)

# Words give &, | and ! the precedence that they have in R, below the comparisons.
_SIGNS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "~": "not"}
_SIGNS |= {"%in%": "in", "%%": "%", "%/%": "//"}
_PLAIN_SIGNS = {"+", "-", "*", "/", "%", "**", "//", "<", ">", "<=", ">=", "==", "!=", "=", "(", ")", "[", "]", ","}
_WORDS = {word: word for word in ("and", "or", "not", "in", "True", "False")}
_WORDS |= {"TRUE": "True", "FALSE": "False", "NA": "None", "Inf": "1e999"}


@lru_cache(maxsize=512)
def parse_expression(text: str) -> ast.expr:
    names: list[str] = []
    pieces = []
    for token in TOKEN.finditer(text):
        kind, word = token.lastgroup, token.group()
        if kind == "quoted" or (kind == "name" and word not in _WORDS):
            # Placeholders let names hold dots, spaces and Python's keywords.
            pieces.append(f"_{len(names)}")
            names.append(word.strip("`"))
        elif kind == "range":
            first, last = map(int, word.split(":"))
            if not 0 <= last - first <= 10_000:
                raise SurveyError(f"The range {word} in {text!r} must rise, by at most 10,000. Use >= and <=.")
            pieces.append(str(list(range(first, last + 1))))
        elif kind == "number":
            pieces.append(repr(float(word.rstrip("L"))).replace("inf", "1e999"))
        elif kind == "sign" and word not in _SIGNS and word not in _PLAIN_SIGNS:
            raise SurveyError(f"Cannot read {word!r} in {text!r}. Put a column name with odd characters in back-ticks.")
        elif kind != "space":
            pieces.append(_WORDS.get(word) or _SIGNS.get(word) or word)
    try:
        tree = ast.parse(" ".join(pieces), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise SurveyError(
            f"Cannot read the expression {text!r}. Check its brackets and operators (equality is ==), "
            "and put a column name that has spaces in back-ticks."
        ) from error
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names[int(node.id[1:])]
        elif isinstance(node, ast.keyword) and node.arg is not None:
            node.arg = names[int(node.arg[1:])]
    return tree


def names_in(text: str) -> tuple[str, ...]:
    """The names in an expression, apart from those of functions."""
    nodes = list(ast.walk(parse_expression(text)))
    functions = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    return tuple(dict.fromkeys(node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in functions))
