"""`read_survey` and `join_files`."""

import gzip
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from pysvydesign.errors import SurveyError, check_choice, check_count, listing
from pysvydesign.io import binary, text
from pysvydesign.io.cells import typed_frame
from pysvydesign.io.codes import Coded, choose_columns, decode
from pysvydesign.io.grid import read_grid

_R, _PARQUET, _EXCEL = (".rds", ".rda", ".rdata"), (".parquet", ".pq"), (".xlsx", ".xlsm", ".xls")
_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", ".psv")


def read_survey(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    missing: Any = None,
    value_labels: bool = True,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    skip_footer: int = 0,
) -> pd.DataFrame:
    """Read a Stata, SPSS, SAS, R, Parquet, Excel or delimited text file, gzipped or not, into a pandas frame.

    Value labels become ordered categories, except on a measurement with a few labelled codes. Declared missing
    codes become missing. Variable labels go to `frame.attrs["variable_labels"]`, and on to summaries and axes.

    Parameters
    ----------
    path
        The file. Its extension says which format it is.
    columns
        Read only these.
    missing
        More codes or labels that mean missing: a list for all columns, or a dict of lists by column.
    value_labels
        `False` keeps every column's codes.
    sheet
        Which sheet of a workbook, or which data frame of an `.rda` file, where there are several.
    encoding
        Of the file's text. Like the next three, it is found from the file by default.
    sep
        The delimiter.
    decimal
        The decimal mark, `"."` or `","`.
    header
        For text and Excel: the line of the column names, counted from 1.
    skip_footer
        How many lines of totals or notes end the table.
    """
    source = Path(path).expanduser()
    suffix = Path(source.name.lower().removesuffix(".gz")).suffix
    check_choice("The file's extension", suffix, [*binary.READSTAT, *_R, *_PARQUET, *_EXCEL, *_TEXT])
    check_choice("decimal", decimal, (None, ".", ","))
    if header is not None:
        check_count("header", header)
    wanted = [columns] if isinstance(columns, str) else None if columns is None else list(columns)
    if wanted == []:
        raise SurveyError("columns is empty. Name some, or leave it out to read them all.")
    with _unzipped(source, suffix) as plain:
        if suffix in binary.READSTAT:
            coded = binary.read_statistical(plain, suffix, wanted, encoding)
        elif suffix in _R:
            coded = binary.read_r(plain, suffix.replace(".rdata", ".rda"), wanted, sheet)
        elif suffix in _PARQUET:
            coded = binary.read_parquet(plain, wanted)
        else:
            if suffix in _EXCEL:
                rows, delimiter = text.excel_rows(plain, suffix, sheet), ""
            else:
                rows, delimiter = text.text_rows(text.decode_text(plain.read_bytes(), encoding), sep)
            grid, lines = read_grid(rows, wanted, header, check_count("skip_footer", skip_footer, least=0))
            coded = Coded(typed_frame(grid, lines, missing, decimal, "." if delimiter == "," else None))
    return decode(coded, missing, value_labels)


@contextmanager
def _unzipped(source: Path, suffix: str) -> Iterator[Path]:
    with source.open("rb") as file:
        is_gzip = file.read(2) == b"\x1f\x8b"
    if not is_gzip:
        yield source
        return
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, f"data{suffix}")
        try:
            with gzip.open(source) as packed, plain.open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise binary.damaged(error) from error
        yield plain


def join_files(first: pd.DataFrame, *others: pd.DataFrame, on: str | Sequence[str]) -> pd.DataFrame:
    """Add other files' columns to each row of the first, keeping the variable labels that `pandas.merge` drops.

    Every row of `first` stays, as the design needs. A key may occur at most once in each of the others.
    """
    keys, joined = [on] if isinstance(on, str) else list(on), first
    for number, other in enumerate(others, 2):
        for frame in (joined, other):
            choose_columns(list(frame.columns), keys)
        if other.duplicated(keys).any() or other[keys].isna().any(axis=None):
            raise SurveyError(
                f"File {number} has repeated or missing values of {listing(keys)}. Put the file of respondents first."
            )
        if both := [name for name in other.columns if name in joined.columns and name not in keys]:
            raise SurveyError(f"{listing(both)} is in more than one file. Leave it out of one with columns=.")
        joined = joined.merge(other, on=keys, how="left")
    joined.attrs["variable_labels"] = {
        k: v for frame in (*others, first) for k, v in frame.attrs.get("variable_labels", {}).items()
    }
    return joined
