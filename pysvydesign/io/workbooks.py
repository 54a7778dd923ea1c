"""Splits a sheet of a workbook into numbered rows of cells."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from pysvydesign.core.errors import SurveyError, listing, require
from pysvydesign.io.cells import Row
from pysvydesign.io.source import choose_table, damaged


def excel_rows(path: Path, kind: str, sheet: str | int | None) -> Iterator[Row]:
    sheets = _old_sheets(path) if kind == "xls" else _sheets(path)
    names = list(sheets)
    rows = sheets[_only_table(sheets) if sheet is None else names[choose_table(names, sheet, "sheet")]]
    width = max(map(len, rows), default=0)
    return enumerate((row + [""] * (width - len(row)) for row in rows), 1)


def _only_table(sheets: dict[str, list[list[Any]]]) -> str:
    """A sheet of notes has at most one cell in each row."""
    tables = [name for name, rows in sheets.items() if any(sum(cell != "" for cell in row) > 1 for row in rows)]
    if len(tables) > 1:
        raise SurveyError(f"The workbook has tables on several sheets: {listing(tables, 12)}. Choose one with sheet=.")
    return tables[0] if tables else max(sheets, key=lambda name: len(sheets[name]))


def _sheets(path: Path) -> dict[str, list[list[Any]]]:
    openpyxl = require("openpyxl", "io", "Reading an Excel file")

    def value(cell: Any, formula: Any) -> Any:
        if cell.value is None and formula.data_type == "f" and cell.data_type not in ("s", "str"):  # else empty text
            raise SurveyError(
                f"Cell {formula.coordinate} has a formula with no stored value. Open and save the workbook first."
            )
        # An identifier that is shown with its zeros keeps them.
        if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format):
            return f"{cell.value:0{len(cell.number_format)}d}"
        return "" if cell.value is None else cell.value

    try:
        is_streamed = not _has_merged_cells(path)  # a stream is lighter, but does not show them
        with path.open("rb") as first, path.open("rb") as second:
            books = [
                openpyxl.load_workbook(file, read_only=is_streamed, data_only=stored)
                for file, stored in [(first, True), (second, False)]
            ]
            sheets = {}
            for stored, written in zip(*(book.worksheets for book in books), strict=True):
                if is_streamed:  # some writers declare too small a sheet
                    stored.reset_dimensions()
                    written.reset_dimensions()
                rows = [list(map(value, *pair)) for pair in zip(stored.iter_rows(), written.iter_rows(), strict=True)]
                for merged in () if is_streamed else stored.merged_cells.ranges:
                    _fill_down(rows[merged.min_row - 1 : merged.max_row], merged.min_col - 1)
                sheets[stored.title] = rows
            return sheets
    except (zipfile.BadZipFile, KeyError, EOFError, SyntaxError) as error:
        raise damaged(error) from error


def _has_merged_cells(path: Path) -> bool:
    with zipfile.ZipFile(path) as book:
        return any(b"mergeCell " in book.read(name) for name in book.namelist() if name.startswith("xl/worksheets/"))


def _fill_down(rows: list[list[Any]], place: int) -> None:
    """A cell that is merged over several rows, such as their stratum, is stored in the first alone."""
    for row in rows[1:]:
        row[place] = rows[0][place]


def _old_sheets(path: Path) -> dict[str, list[list[Any]]]:
    xlrd = require("xlrd", "io", "Reading an .xls file")
    try:
        book = xlrd.open_workbook(file_contents=path.read_bytes(), formatting_info=True)
        frames = pd.read_excel(book, sheet_name=None, header=None, dtype=object, na_filter=False, engine="xlrd")
    except Exception as error:  # xlrd has no one type for a bad file
        raise damaged(error) from error
    sheets = {str(name): frame.to_numpy().tolist() for name, frame in frames.items()}
    for name, rows in sheets.items():
        for top, bottom, left, _ in book.sheet_by_name(name).merged_cells:
            _fill_down(rows[top:bottom], left)
    return sheets
