"""Turns columns of cells into numbers, truth values, dates or text, and never guesses at a decimal mark."""

import numbers
import random
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Ints
from pysvydesign.core.errors import SurveyError, listing, warn
from pysvydesign.formula.labels import label_text
from pysvydesign.io.codes import kind_for, listed_for, not_of_kind
from pysvydesign.io.dates import looks_like_date, read_dates

MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"})
#: A line's number, and its cells.
Row = tuple[int, list[Any]]
#: The line of each row.
Lines = Sequence[int] | Ints
_GAPS = "[ '’\u00a0\u202f\u2009]"
_EXPONENT = r"(?:[eE][-+]?\d+)?"
#: A number with each decimal mark. Thousands may be set off by the other mark, a space or an apostrophe.
_NUMBERS = {
    mark: re.compile(
        rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:\{other}|{_GAPS})\d{{3}})+)(?:\{mark}\d*)?|\{mark}\d+){_EXPONENT}",
        re.ASCII,
    )
    for mark, other in [(".", ","), (",", ".")]
}
_IDENTIFIER = re.compile(r"0\d+|\d{19,}")
_SHORT_CODE = re.compile(r"(?!TRUE$|YES$)[A-Z]{2,4}")
#: Money, percentages, and negatives as accountants write them.
_DECORATED = re.compile(r"-?[$€£¥] ?-?\d[\d., ]*|-?\d[\d., ]*[%€£]|\(\d[\d., ]*\)|\d[\d.,]*-")
_INTEGER = re.compile(r"[-+]?\d{1,18}")
_SAMPLE = 32  # cells. If half of a column were numbers or dates, so many would miss them once in four billion times.


def tidied(text: str) -> str:
    """One spelling for texts that look the same: with an accent apart or not, and with either kind of space."""
    return (text if text.isascii() else unicodedata.normalize("NFC", text).replace("\u00a0", " ")).strip()


def all_tidied(cells: list[Any]) -> list[Any]:
    """A column of text is done in one piece."""
    if pd.api.types.infer_dtype(cells, skipna=False) == "string":
        joined = "\0".join(cells)
        parts = cells if joined.isascii() else tidied(joined).split("\0")
        if len(parts) == len(cells):
            return list(map(str.strip, parts))
    return [tidied(cell) if isinstance(cell, str) else cell for cell in cells]


def marks_of(texts: Collection[str]) -> set[str]:
    """The decimal marks under which all of these are numbers."""
    if "".join(texts).encode().isdigit() and all(texts):
        return set(_NUMBERS)
    return {mark for mark, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, texts))}


def looks_numeric(cell: Any) -> bool:
    return isinstance(cell, numbers.Real) or (
        isinstance(cell, str) and any(pattern.fullmatch(cell.strip()) for pattern in _NUMBERS.values())
    )


def _is_word(text: str) -> bool:
    return not (looks_numeric(text) or _DECORATED.fullmatch(text) or looks_like_date(text))


def _are_words(texts: list[str]) -> bool:
    """Whether a sample of these has no number, amount or date."""
    return all(map(_is_word, texts if len(texts) <= _SAMPLE else random.Random(0).sample(texts, _SAMPLE)))


def _are_truths(texts: list[str]) -> bool:
    return all(text.casefold() in ("true", "false") for text in texts)


def is_plain_text(texts: list[str], has_gaps: bool) -> bool:
    """Whether a column of these distinct, tidy texts would stay text, with no warning."""
    return not _are_truths(texts) and not (has_gaps and all(map(_SHORT_CODE.fullmatch, texts))) and _are_words(texts)


@dataclass(frozen=True)
class Choices:
    """The user's options on cells. The first three hold for all columns, or are dicts by column."""

    missing: Any
    not_missing: Any
    dtype: Any
    decimal: str | None

    def declared(self, name: str) -> set[str]:
        return {code for code in listed_for(self.missing, name) if isinstance(code, str)}

    def absent(self, name: str) -> frozenset[str]:
        """The texts that mean missing in a column."""
        if self.missing is None and self.not_missing is None:
            return MISSING
        return MISSING.difference(listed_for(self.not_missing, name)) | self.declared(name)


@dataclass(frozen=True)
class ParsedColumn:
    """A column that is parsed already, and the decimal marks that its first cells allow."""

    name: str
    values: pd.Series
    marks: set[str]


@dataclass
class _DistinctCells:
    """A column's distinct cells, None where missing, and the decimal marks under which all of its text is numbers."""

    name: str
    codes: Any
    cells: list[Any]
    marks: set[str]
    kind: str | None

    @classmethod
    def of(cls, name: str, cells: Any, choices: Choices) -> "_DistinctCells":
        codes, distinct = pd.factorize(cells)
        absent = choices.absent(name)
        stripped = all_tidied(distinct.tolist())
        kind = kind_for(choices.dtype, name)
        column = cls(name, codes, [None if cell in absent else cell for cell in stripped], set(), kind)
        texts = column.texts
        if (
            texts
            and all(map(_SHORT_CODE.fullmatch, texts))
            and "NA" in stripped
            and "NA" in absent - choices.declared(name)
        ):
            warn(
                f"NA in column {name!r} was read as missing, but looks like one of its codes, as for Namibia. "
                'Keep it with not_missing="NA", or confirm it with missing="NA".'
            )
        others_fit = all(issubclass(each, str | numbers.Real | None) for each in column.types)
        is_identifier = all(map(str.isdigit, texts)) and any(map(_IDENTIFIER.fullmatch, texts))
        if others_fit and (kind == "number" or (kind is None and not is_identifier)):
            column.marks = marks_of(texts)
        return column

    def line_of(self, cell: Any, lines: Lines) -> int:
        return int(lines[int(np.argmax(self.codes == self.cells.index(cell)))])

    def strays(self, mark: str) -> list[Any]:
        """The cells that are not numbers."""
        return [
            cell
            for cell in self.cells
            if not (cell is None or isinstance(cell, numbers.Real) or _NUMBERS[mark].fullmatch(str(cell)))
        ]

    @cached_property
    def types(self) -> set[type]:
        return set(map(type, self.cells))

    @cached_property
    def texts(self) -> list[str]:
        return self.cells if self.types == {str} else [cell for cell in self.cells if isinstance(cell, str)]

    @property
    def doubtful(self) -> str | None:
        """A value such as 1,234, if nothing in the column says which mark that is."""
        return next((text for text in self.texts if "." in text or "," in text), None) if len(self.marks) == 2 else None

    def as_numbers(self, mark: str) -> Any:
        def spelled(text: str) -> str:
            """As Python writes the number."""
            thousands = "," if mark == "." else "."
            return re.sub(_GAPS, "", text).replace(thousands, "").replace(",", ".").replace("−", "-")

        plain: list[Any] = [spelled(cell) if isinstance(cell, str) else cell for cell in self.cells]
        present = [cell for cell in plain if cell is not None]
        if present and all(isinstance(cell, bool) for cell in present):
            return pd.array(plain, dtype="boolean")[self.codes]
        if all(_INTEGER.fullmatch(str(cell)) for cell in present):
            whole = [None if cell is None else int(cell) for cell in plain]
            if None not in whole:
                return np.array(whole, dtype=np.int64)[self.codes]
            if any(
                number is not None and abs(number) > 2**53 for number in whole
            ):  # too long for a float to tell apart
                return pd.array(whole, dtype="Int64")[self.codes]
        return np.array([np.nan if cell is None else float(cell) for cell in plain])[self.codes]

    def as_others(self) -> Any:
        if self.kind is not None:
            texts = [None if cell is None else label_text(cell) for cell in self.cells]
            return pd.Series(texts).take(self.codes).array
        cells = self.cells
        if self.types <= {str, type(None)}:
            if _are_truths(self.texts):
                truths = [None if cell is None else cell.casefold() == "true" for cell in cells]
                return pd.array(truths, dtype="boolean")[self.codes]
        elif self.texts:
            cells = [cell if cell is None else str(cell) for cell in cells]
        dates = read_dates(self.name, cells)
        return (pd.Series(cells).array if dates is None else dates).take(self.codes)


def typed_columns(grid: dict[str, Any], lines: Lines, choices: Choices, usual: str | None) -> dict[str, pd.Series]:
    """`usual` is the mark to assume where a value such as 1.234 has that mark, and nothing else in the file tells."""
    every = [
        cells if isinstance(cells, ParsedColumn) else _DistinctCells.of(name, cells, choices)
        for name, cells in grid.items()
    ]
    columns = [column for column in every if isinstance(column, _DistinctCells)]
    mark = choices.decimal or _witnessed_mark(every) or _usual_mark(columns, lines, usual)
    others = [column for column in columns if mark not in column.marks]
    for column in others:
        if column.kind == "number":
            stray = column.strays(mark)[0]
            raise not_of_kind(column.name, stray, f"on line {column.line_of(stray, lines):,}", "number")
    values = {
        column.name: column.as_numbers(mark) if mark in column.marks else column.as_others() for column in columns
    }
    typed = {name: pd.Series(values[name], copy=False) if name in values else grid[name].values for name in grid}
    untyped = [column for column in others if column.kind is None and typed[column.name].dtype.kind == "O"]
    _warn_of_strays(untyped, mark, lines)
    return typed


def _witnessed_mark(columns: Sequence[_DistinctCells | ParsedColumn]) -> str | None:
    witness = {next(iter(column.marks)): column.name for column in reversed(columns) if len(column.marks) == 1}
    if len(witness) == 2:
        raise SurveyError(
            f'Column {witness["."]!r} has decimal points, but {witness[","]!r} decimal commas. Pass decimal="." or ",".'
        )
    return next(iter(witness), None)


def _usual_mark(columns: list[_DistinctCells], lines: Lines, usual: str | None) -> str:
    for column in columns:
        value = column.doubtful
        if value and not (usual and all("," not in text for text in column.texts)):
            raise SurveyError(
                f"{value!r} in column {column.name!r} (line {column.line_of(value, lines):,}) could have a decimal "
                'mark or a thousands separator, and nothing in the file tells which. Pass decimal="." or decimal=",".'
            )
    return "."


def _stray(column: _DistinctCells, mark: str) -> str | None:
    """A cell that keeps a column of numbers or dates from being read as such."""
    if column.types <= {str, type(None)} and _are_words(column.texts):
        return None
    present = sum(cell is not None for cell in column.cells)
    strays = column.strays(mark)
    words = [cell for cell in strays if isinstance(cell, str)]
    if not words:
        return None
    if sum(not _DECORATED.fullmatch(word) for word in words) < present / 2:
        return words[0]
    undated = list(islice((word for word in words if not looks_like_date(word)), present // 2 + 1))
    numeric = present - len(strays)
    return (undated or words)[0] if len(undated) + numeric < present / 2 else None


def _warn_of_strays(columns: list[_DistinctCells], mark: str, lines: Lines) -> None:
    """A few words in a column of numbers make it all text, which would then count as categories."""
    strays = [
        f"{column.name} ({stray!r} on line {column.line_of(stray, lines):,})"
        for column in columns
        if (stray := _stray(column, mark))
    ]
    if strays:
        warn(
            f"These columns are mostly numbers or dates, but were read as text: {listing(strays)}. Declare such "
            "values in missing=, or keep a column as text with dtype=."
        )
