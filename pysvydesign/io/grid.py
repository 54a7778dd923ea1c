"""Finds the header and the data among rows of cells, and refuses rows that do not fit."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np

from pysvydesign.errors import SurveyError, listing
from pysvydesign.io.cells import looks_numeric
from pysvydesign.io.codes import choose_columns
from pysvydesign.io.text import Row

_GLANCE = 100  # rows
_FOOTER = re.compile(r"(grand |sub)?(totals?|summe|gesamt|sum)\b|(sources?|notes?|quelle)\s*:|[#*©]", re.I)


def _filled(row: list[Any]) -> list[int]:
    return [place for place, cell in enumerate(row) if not isinstance(cell, str) or cell.strip()]


def _is_empty(row: list[Any]) -> bool:
    return not any(not isinstance(cell, str) or cell.strip() for cell in row)


def _find_header(rows: list[Row]) -> int:
    """The first row of words that spans the table. A title does not span it."""
    filled = [_filled(row) for _, row in rows]
    last = int(np.median([own[-1] for own in filled[len(filled) // 2 :]]))
    used = {place for own in filled[len(filled) // 2 :] for place in own if place <= last}
    spans = [len(used.intersection(own)) for own in filled]
    words = [sum(not looks_numeric(row[place]) for place in own) for (_, row), own in zip(rows, filled, strict=True)]
    has_numbers = any(
        count < len(own) for count, own in zip(words[len(rows) // 2 :], filled[len(rows) // 2 :], strict=True)
    )
    wide = [position for position, span in enumerate(spans) if 2 * span > len(used) or span == len(used)]
    first = wide[0] if wide else 0
    if has_numbers and first + 1 < len(rows) and spans[first] < len(used) and min(used) in filled[first]:
        fuller = [
            p
            for p in range(first + 1, min(first + 6, len(rows) - 1))
            if words[p] == len(filled[p]) and spans[p] == len(used)
        ]
        first = fuller[0] if fuller else first  # a subtitle such as "Exported, 2024" came first
    if words[first] == 0:
        raise SurveyError(
            f"Line {rows[first][0]} holds numbers, not column names. Add a header, or name its line with header=."
        )
    return first


def read_grid(
    rows: Iterator[Row], columns: Sequence[str] | None, header: int | None, skip_footer: int
) -> tuple[dict[str, Any], list[int]]:
    """The chosen columns' cells, and the line of each row."""
    rows = (row for row in rows if not _is_empty(row[1]) and row[0] >= (header or 0))
    top = list(islice(rows, _GLANCE))
    if not top:
        raise SurveyError("The file has no table.")
    position = 0 if header else _find_header(top)
    titles = top[position][1]
    names = [" ".join(str(cell).split()) for cell in titles[: _filled(titles)[-1] + 1]]
    if repeated := [name for name in dict.fromkeys(names) if name and names.count(name) > 1]:
        raise SurveyError(f"More than one column is named {listing(map(repr, repeated))}. Rename them in the file.")
    unnamed = [f"column {place + 1}" for place, name in enumerate(names) if not name]
    names = [name or f"column {place + 1}" for place, name in enumerate(names)]
    chosen = choose_columns(names, columns)
    places = [names.index(name) for name in chosen]

    kept, lines, tail, misfit, shared = [], [], [], None, {}  # type: ignore[var-annotated]
    for line, row in chain(top[position + 1 :], rows):
        if row == titles:  # a header repeated at each page, or where files were joined
            continue
        if misfit is None and (len(row) < len(names) or not _is_empty(row[len(names) :])):
            misfit = (len(lines), line, len(row))
        row += [""] * (len(names) - len(row))
        kept.append(
            [shared.setdefault(cell, cell) if isinstance(cell, str) else cell for cell in map(row.__getitem__, places)]
        )
        lines.append(line)
        tail = [*tail[-skip_footer:], row] if skip_footer else [row]
    count = len(lines) - skip_footer
    if misfit is not None and misfit[0] < count:
        raise SurveyError(
            f"Line {misfit[1]:,} has {misfit[2]} fields, but the header on line {top[position][0]} has "
            f"{len(names)}. The file "
            "may be truncated, or have an unquoted delimiter in a value. For notes below the table, pass skip_footer=."
        )
    if count < 1:
        raise SurveyError("The file has a header but no rows. It may be truncated.")
    _check_last_row(tail[0], lines[count - 1], [row for _, row in top[position + 1 :]][: count - 1], len(names))
    cells = {
        name: np.fromiter(own, object, count) for name, own in zip(chosen, zip(*kept[:count], strict=True), strict=True)
    }
    return {name: own for name, own in cells.items() if name not in unnamed or not _is_empty(own.tolist())}, lines[
        :count
    ]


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
