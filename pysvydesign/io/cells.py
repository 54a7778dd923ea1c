"""Turns columns of cells into numbers, truth values or text, and never guesses at a decimal mark."""

import numbers
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.errors import SurveyError, listing, warn
from pysvydesign.io.codes import missing_for

_MISSING = {"", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"}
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
_INTEGER = re.compile(r"[-+]?\d{1,18}")


def looks_numeric(cell: Any) -> bool:
    return isinstance(cell, numbers.Real) or (
        isinstance(cell, str) and any(own.fullmatch(cell.strip()) for own in _NUMBERS.values())
    )


@dataclass
class _Column:
    """A column's distinct cells, None where missing, and the decimal marks under which all of its text is numbers."""

    name: str
    codes: Any
    cells: list[Any]
    marks: set[str]

    @classmethod
    def of(cls, name: str, cells: Any, missing: list[Any]) -> "_Column":
        codes, distinct = pd.factorize(cells)
        absent = _MISSING | {code for code in missing if isinstance(code, str)}
        stripped = [cell.strip() if isinstance(cell, str) else cell for cell in distinct]
        column = cls(name, codes, [None if cell in absent else cell for cell in stripped], set())
        texts = column.texts
        if "NA" in stripped and texts and all(re.fullmatch("[A-Z]{2}", text) for text in texts):
            warn(f"NA in column {name!r} was read as missing. If it is a code there, as for Namibia, fill it in again.")
        others_fit = all(cell is None or isinstance(cell, str | numbers.Real) for cell in column.cells)
        is_whole = all(text.isdigit() for text in texts)
        if others_fit and not (is_whole and any(map(_IDENTIFIER.fullmatch, texts))):
            column.marks = {mark for mark, pattern in _NUMBERS.items() if all(map(pattern.fullmatch, texts))}
        return column

    @property
    def texts(self) -> list[str]:
        return [cell for cell in self.cells if isinstance(cell, str)]

    @property
    def doubtful(self) -> str | None:
        """A value such as 1,234, if nothing in the column says which mark that is."""
        return next((text for text in self.texts if "." in text or "," in text), None) if len(self.marks) == 2 else None

    def as_numbers(self, mark: str) -> Any:
        plain = [
            re.sub(_GAPS, "", c).replace("," if mark == "." else ".", "").replace(",", ".").replace("−", "-")
            if isinstance(c, str)
            else c
            for c in self.cells
        ]
        if all(isinstance(cell, bool) for cell in plain if cell is not None) and any(
            cell is not None for cell in plain
        ):
            return pd.array(plain, dtype="boolean")[self.codes]
        if all(cell is None or _INTEGER.fullmatch(str(cell)) for cell in plain):
            whole = [None if cell is None else int(cell) for cell in plain]
            if None not in whole:
                return np.array(whole, dtype=np.int64)[self.codes]
            if any(own is not None and abs(own) > 2**53 for own in whole):  # too long for a float to tell apart
                return pd.array(whole, dtype="Int64")[self.codes]
        return np.array([np.nan if cell is None else float(cell) for cell in plain])[self.codes]

    def as_others(self) -> Any:
        words = [cell.casefold() if isinstance(cell, str) else cell for cell in self.cells]
        if set(words) <= {"true", "false", None}:
            return pd.array([None if word is None else word == "true" for word in words], dtype="boolean")[self.codes]
        cells = [cell if cell is None or not self.texts else str(cell) for cell in self.cells]
        return pd.Series(cells).take(self.codes).array


def typed_frame(
    grid: dict[str, Any], lines: list[int], missing: Any, decimal: str | None, usual: str | None
) -> pd.DataFrame:
    """`usual` is the mark to assume where a value such as 1.234 has that mark, and nothing else in the file tells."""
    columns = [_Column.of(name, cells, missing_for(missing, name)) for name, cells in grid.items()]
    votes = [next(iter(column.marks)) for column in columns if len(column.marks) == 1]
    mark = decimal or (votes[0] if len(set(votes)) == 1 else None)
    if decimal is None and len(set(votes)) == 2:
        names = [next(column.name for column in columns if column.marks == {own}) for own in ".,"]
        raise SurveyError(
            f'Column {names[0]!r} has decimal points, but {names[1]!r} decimal commas. Pass decimal="." or ",".'
        )
    for column in columns:
        if (
            mark is None
            and (value := column.doubtful)
            and not (usual and all("," not in text for text in column.texts))
        ):
            line = lines[int(np.argmax(column.codes == column.cells.index(value)))]
            raise SurveyError(
                f"{value!r} in column {column.name!r} (line {line:,}) could have a decimal mark or a thousands "
                "separator, "
                'and nothing in the file tells which. Pass decimal="." or decimal=",".'
            )
    mark = mark or "."
    _warn_of_strays([column for column in columns if mark not in column.marks], mark, lines)
    return pd.DataFrame(
        {column.name: column.as_numbers(mark) if mark in column.marks else column.as_others() for column in columns}
    )


def _warn_of_strays(columns: list[_Column], mark: str, lines: list[int]) -> None:
    """A few words in a column of numbers make it all text, which would then count as categories."""
    strays = []
    for column in columns:
        odd = [isinstance(cell, str) and not _NUMBERS[mark].fullmatch(cell) for cell in column.cells]
        if 0 < sum(odd) < sum(cell is not None for cell in column.cells) / 2:
            first = odd.index(True)
            strays.append(
                f"{column.name} ({column.cells[first]!r} on line {lines[int(np.argmax(column.codes == first))]:,})"
            )
    if strays:
        warn(
            f"These columns are mostly numbers, but were read as text: {listing(strays)}. Declare such values "
            "in missing=."
        )
