"""Finds the header and the data among rows of cells, and refuses rows that do not fit."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.core.errors import SurveyError, listing
from pysvydesign.io.cells import MISSING, Choices, Lines, ParsedColumn, Row, looks_numeric, tidied
from pysvydesign.io.codes import choose_columns, listed_for
from pysvydesign.io.delimited import ROW_NAMES, Delimited
from pysvydesign.io.regular import RegularBody

_ROWS_FOR_HEADER = 100  # rows
_FOOTER = re.compile(r"(grand |sub)?(totals?|summe|gesamt|sum)\b|(sources?|notes?|quelle)\s*:|[#*©]", re.I)


def _filled(row: list[Any]) -> list[int]:
    return [place for place, cell in enumerate(row) if not isinstance(cell, str) or cell.strip()]


def _is_empty(row: Sequence[Any]) -> bool:
    return not any(not isinstance(cell, str) or cell.strip() for cell in row)


def _find_header(rows: list[Row]) -> int:
    """The first row of words that spans the table. A title does not span it."""
    filled = cache(lambda position: _filled(rows[position][1]))

    def words(position: int) -> Iterator[bool]:
        return (not looks_numeric(rows[position][1][place]) for place in filled(position))

    def span(position: int) -> int:
        return len(used.intersection(filled(position)))

    body = range(len(rows) // 2, len(rows))  # surely below the header
    lasts = [
        next(place for place in reversed(range(len(row))) if not _is_empty([row[place]])) for _, row in rows[body[0] :]
    ]
    last = int(np.median(lasts))
    used: set[int] = set()
    for position in body:
        if len(used) <= last:
            used.update(place for place in filled(position) if place <= last)
    first = next((each for each in range(len(rows)) if 2 * span(each) > len(used) or span(each) == len(used)), 0)
    is_partial = first + 1 < len(rows) and span(first) < len(used) and min(used) in filled(first)
    if is_partial and not all(all(words(position)) for position in body):
        # That may be a subtitle, such as "Exported, 2024", above a full row of words.
        below = range(first + 1, min(first + 6, len(rows) - 1))
        first = next((later for later in below if all(words(later)) and span(later) == len(used)), first)
    if not any(words(first)):
        raise SurveyError(
            f"Line {rows[first][0]} holds numbers, not column names. Add a header, or name its line with header=."
        )
    return first


def _column_names(titles: list[Any]) -> tuple[list[str], list[str]]:
    """Every column's name, and those of them that were made up for an empty title."""
    names = [" ".join(tidied(str(cell)).split()) for cell in titles[: _filled(titles)[-1] + 1]]
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise SurveyError(f"More than one column is named {listing(map(repr, repeated))}. Rename them in the file.")
    made_up = {place: f"column {place + 1}" for place, name in enumerate(names) if not name}
    return [made_up.get(place, name) for place, name in enumerate(names)], list(made_up.values())


def read_grid(
    rows: Iterator[Row],
    columns: Sequence[str] | None,
    header: tuple[int, int] | None,
    skip_footer: int,
    choices: Choices,
    delimited: Delimited | None,
) -> tuple[dict[str, Any], Lines]:
    """The chosen columns' cells or numbers, and each row's line. `header` is its first line, of names, and its last."""
    first, last = header or (0, 0)
    rows = (row for row in rows if not _is_empty(row[1]) and (row[0] == first or row[0] > last))
    top = list(islice(rows, _ROWS_FOR_HEADER))
    if not top:
        raise SurveyError("The file has no table.")
    position = 0 if header else _find_header(top)
    header_line, titles = top[position]
    names, unnamed = _column_names(titles)
    if header is None:
        _check_first_row(header_line, top[position + 1 :], names, choices.missing)
    chosen = choose_columns(names, columns)
    place_of = {name: place for place, name in reversed(list(enumerate(names)))}
    places = {name: place_of[name] for name in chosen}
    earlier = [row for _, row in top[position + 1 :]]

    body = None
    if delimited is not None and earlier and not skip_footer and len(titles) == len(names):
        body = RegularBody.of(delimited, titles, max(header_line, last) + 1)
    lines: Lines
    if body is None:
        grid, lines, last_row = _row_by_row(
            chain(top[position + 1 :], rows), top[position], len(names), places, skip_footer
        )
    else:
        grid, lines, last_row = body.columns(places, earlier, choices, [*unnamed, ROW_NAMES]), body.lines, body.last_row
    _check_last_row(last_row, lines[-1], earlier[: len(lines) - 1], len(names))
    return {name: cells for name, cells in grid.items() if name not in unnamed or not _is_blank(cells)}, lines


def _is_blank(cells: Any) -> bool:
    return not isinstance(cells, ParsedColumn) and _is_empty(cells)


def _row_by_row(
    rows: Iterator[Row], header: Row, width: int, places: dict[str, int], skip_footer: int
) -> tuple[dict[str, Any], list[int], list[Any]]:
    """For a sheet, or for text with rows to pass over or refuse: the cells, their lines and the last row."""
    header_line, titles = header
    kept = []
    lines: list[int] = []
    tail: list[list[Any]] = []  # the last row of data, and the footer
    misfit = None  # the first row of another width, which may prove to be in the footer
    texts: dict[str, str] = {}  # so that equal cells share their memory
    for line, row in rows:
        if row == titles:  # a header repeated at each page, or where files were joined
            continue
        if misfit is None and (len(row) < width or not _is_empty(row[width:])):
            misfit = (len(lines), line, len(row))
        row += [""] * (width - len(row))
        picked = map(row.__getitem__, places.values())
        kept.append([texts.setdefault(cell, cell) if isinstance(cell, str) else cell for cell in picked])
        lines.append(line)
        tail = [*tail[-skip_footer:], row] if skip_footer else [row]
    count = len(lines) - skip_footer
    if misfit is not None and misfit[0] < count:
        _, line, fields = misfit
        raise SurveyError(
            f"Line {line:,} has {fields} fields, but the header on line {header_line} has {width}. The file "
            "may be truncated, or have an unquoted delimiter in a value. For notes below the table, pass skip_footer=."
        )
    if count < 1:
        raise SurveyError("The file has a header but no rows. It may be truncated.")
    columns = zip(places, zip(*kept[:count], strict=True), strict=True)
    return {name: np.fromiter(cells, object, count) for name, cells in columns}, lines[:count], tail[0]


def _check_first_row(header_line: int, rows: list[Row], names: list[str], missing: Any) -> None:
    """A row of units or of the questions' wording would pass for a respondent."""
    if len(rows) < 3 or any(map(looks_numeric, rows[0][1])):
        return
    line, first = rows[0]
    over_numbers = []
    for place, (name, cell) in enumerate(zip(names, first, strict=False)):
        # Some questionnaire programs write two such rows.
        below = [row[place] for _, row in rows[2:] if place < len(row) and str(row[place]).strip() not in MISSING]
        if str(cell).strip() not in [*MISSING, *listed_for(missing, name)] and below and all(map(looks_numeric, below)):
            over_numbers.append(cell)
    if len(over_numbers) > 1:
        raise SurveyError(
            f"Line {line} has {over_numbers[0]!r} above numbers, and no number itself, so it looks like part of the "
            f"header. Pass header=({header_line}, {line}) for the header's line of names and its last line, "
            f"header={line} if it holds the names, or header={header_line} if it is a respondent."
        )


def check_no_totals(columns: dict[str, pd.Series], last_line: int) -> None:
    """A last row of sums, whatever its label. A handful of numbers, or one column of many, may add up by chance."""
    filled = [name for name, values in columns.items() if values.dtype.kind in "iuf" and pd.notna(values.values[-1])]
    terms: dict[str, int] = {}
    for checked, name in enumerate(filled):
        if 2 * (checked - len(terms)) >= len(filled):  # too many have no sum already
            return
        numbers = columns[name].to_numpy(dtype=float)
        if not numbers[-1] > 0:
            continue
        numbers_above = numbers[:-1][~np.isnan(numbers[:-1])]
        count = np.count_nonzero(numbers_above)
        if count > 2 and abs(numbers_above.sum() - numbers[-1]) <= 1e-6 * numbers[-1]:
            terms[name] = int(count)
    if sum(terms.values()) > 5 and 2 * len(terms) > len(filled):
        raise SurveyError(
            f"Line {last_line:,} holds the sum of {listing(terms)}, so it looks like a total, not a respondent. "
            "Pass skip_footer= with the number of such lines."
        )


def _check_last_row(last: list[Any], line: int, earlier: list[list[Any]], width: int) -> None:
    """A total or a note below the table would pass for one more respondent."""
    filled = _filled(last)
    first = str(last[filled[0]]).strip()
    if any(str(row[filled[0]]).strip() == first for row in earlier if len(row) > filled[0] and row is not last):
        return
    alone = (
        len(filled) == 1 and width > 2 and not looks_numeric(first) and all(len(_filled(row)) > 1 for row in earlier)
    )
    if earlier and (_FOOTER.match(first) or alone):
        raise SurveyError(
            f"Line {line:,}, which starts with {first[:40]!r}, looks like a total or a note, not a respondent. "
            "Pass skip_footer= with the number of such lines."
        )
