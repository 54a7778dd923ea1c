"""Splits delimited text into numbered rows of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import chain, islice
from pathlib import Path
from typing import Any

from pysvydesign.core.errors import SurveyError
from pysvydesign.io.cells import Row
from pysvydesign.io.source import damaged

_DELIMITERS = "\t;|,"  # a comma can be a decimal mark, so it loses a tie
_GLANCE = 200  # lines
_MOST_GLANCED = 2_000_000  # characters
ROW_NAMES = "row name"


def _lines(text: str) -> Iterator[str]:
    """One at a time, since a reader often wants just the first few."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start) + 1 or len(text)
        yield text[start:stop]
        start = stop


def _reader(text: str, delimiter: str, *more: str) -> Any:
    return csv.reader(chain(_lines(text), more), delimiter=delimiter, skipinitialspace=True)


def _guess_delimiter(text: str) -> str:
    """The one that cuts the most lines into one same number of fields."""
    head = "".join(islice(_lines(text[:_MOST_GLANCED]), _GLANCE))

    @cache
    def agreement(delimiter: str) -> int:
        if delimiter not in head:
            return 0
        try:
            widths = Counter(len(row) for row in islice(_reader(text[:_MOST_GLANCED], delimiter), _GLANCE) if row)
        except csv.Error:
            return 0
        width, lines = max(widths.items(), key=lambda pair: pair[::-1], default=(0, 0))
        return lines if width > 1 else 0

    best = max(_DELIMITERS, key=agreement)
    first_line = text.lstrip()[:100_000].partition("\n")[0].splitlines()[0]
    if best == "," and "," not in first_line and re.fullmatch(r"[\d\s,.+-]*", text.lstrip()[len(first_line) : 5000]):
        return ";"  # a single column of numbers with commas in them
    if agreement(best):
        return best
    return " " if agreement(" ") > 1 and " " in first_line.strip() else ","


def _from_write_table(text: str, delimiter: str) -> str:
    r"""R's write.table gives the column of row names no name, and writes a quotation mark in a value as \"."""
    is_quoted = text.startswith('"')
    if delimiter == " ":  # where a space at the end of a line would make one more field
        text = re.sub(r"(?<! ) +(?=\n|$)", "", text)
    if is_quoted and "\\" in text and re.search(rf'\\"[^"\n{re.escape(delimiter.strip(" "))}]', text):
        text = text.replace('\\"', '""')
    try:
        header, *rows = islice(_reader(text[:_MOST_GLANCED], delimiter), 3)
        if len(rows) == 2 and len(rows[0]) == len(header) and "".join(rows[0]).strip():
            return text
        header, *rows = islice(_reader(text[:_MOST_GLANCED], delimiter), _GLANCE)
    except csv.Error:
        return text
    rows = [row for row in rows[: -1 if len(text) > _MOST_GLANCED else None] if "".join(row).strip()]
    if not rows or not all(header) or any(len(row) != len(header) + 1 for row in rows):
        return text
    names = [row[0] for row in rows]
    if len(set(names)) < len(names) or not any(row[-1].strip() for row in rows):
        return text
    # Unquoted, they could be the first column of rows that each have a stray comma, or of a table under a title.
    are_counted = delimiter != "," and all(map(str.isdecimal, names))
    are_quoted = is_quoted and re.match(r'[^\n]*\n+"', text) and (len(header) > 1 or names[0].isdecimal())
    return f'"{ROW_NAMES}"{delimiter}{text}' if are_counted or are_quoted else text


@dataclass(frozen=True)
class Delimited:
    text: str
    delimiter: str
    #: A file that holds just this text, in UTF-8.
    path: Path | None

    @classmethod
    def of(cls, text: str, delimiter: str | None, path: Path | None = None) -> "Delimited":
        given = text
        if not text or text.isspace():
            raise SurveyError("The file is empty.")
        if "\r" in text:
            text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
        if hint := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text):  # Excel's own way of naming the delimiter
            text = text[hint.end() :]
            delimiter = delimiter or hint[1]
        delimiter = delimiter or _guess_delimiter(text)
        if len(delimiter) != 1:
            raise SurveyError(f"sep must be one character, not {delimiter!r}.")
        text = _from_write_table(text, delimiter)
        return cls(text, delimiter, path if text is given else None)

    def rows(self) -> Iterator[Row]:
        # Padding after a closing quote is harmless; a quote that never closes is not.
        reader = _reader(self.text, self.delimiter, "\x1e\n")
        try:
            for row in reader:
                if row == ["\x1e"]:
                    return
                if not (row and row[-1].endswith("\x1e\n")):
                    yield reader.line_num, row
        except csv.Error as error:
            raise damaged(f"line {reader.line_num:,}: {error}") from error
        raise damaged("a quotation mark is never closed")
