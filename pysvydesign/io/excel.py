"""Splits a sheet of a workbook into numbered rows of cells."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from pysvydesign.errors import SurveyError, listing
from pysvydesign.extras import require
from pysvydesign.io.grid import Row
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
        if cell.value is None and formula.data_type == "f":
            raise SurveyError(
                f"Cell {formula.coordinate} has a formula with no stored value. Open and save the workbook first."
            )
        # An identifier that is shown with its zeros keeps them.
        if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format):
            return f"{cell.value:0{len(cell.number_format)}d}"
        return "" if cell.value is None else cell.value

    try:
        with path.open("rb") as first, path.open("rb") as second:
            books = [
                openpyxl.load_workbook(file, read_only=True, data_only=stored)
                for file, stored in [(first, True), (second, False)]
            ]
            sheets = {}
            for pair in zip(*(book.worksheets for book in books), strict=True):
                for own in pair:
                    own.reset_dimensions()  # some writers declare too small a sheet
                sheets[pair[0].title] = [
                    list(map(value, *rows)) for rows in zip(*(own.iter_rows() for own in pair), strict=True)
                ]
            return sheets
    except (zipfile.BadZipFile, KeyError, EOFError, SyntaxError) as error:
        raise damaged(error) from error


def _old_sheets(path: Path) -> dict[str, list[list[Any]]]:
    require("xlrd", "io", "Reading an .xls file")
    try:
        frames = pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False, engine="xlrd")
    except Exception as error:  # xlrd has no one type for a bad file
        raise damaged(error) from error
    return {str(name): frame.to_numpy().tolist() for name, frame in frames.items()}
