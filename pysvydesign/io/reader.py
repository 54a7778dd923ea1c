"""`read_survey`, which hands a file to its format's reader, and `join_files`."""

import codecs
import glob
import os
import tempfile
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import IO, Any, Literal

import pandas as pd

from pysvydesign.core.errors import SurveyError, check_choice, check_count, listing, warn
from pysvydesign.formula.columns import as_frame
from pysvydesign.formula.integers import is_past_floats
from pysvydesign.io import spss_syntax, stata_dictionary, statistical
from pysvydesign.io.cells import Choices, tidied, typed_columns
from pysvydesign.io.codes import Coded, choose_columns, converted, decode, kind_for
from pysvydesign.io.ddi import read_ddi
from pysvydesign.io.delimited import ROW_NAMES, Delimited
from pysvydesign.io.grid import check_no_totals, read_grid
from pysvydesign.io.layout import FileLayout
from pysvydesign.io.parquet import read_parquet
from pysvydesign.io.r_files import read_r
from pysvydesign.io.sas_program import Program
from pysvydesign.io.source import FORMATS, Plain, Unpacker, check_encoding, decode_text, extension_of
from pysvydesign.io.workbooks import excel_rows

File = str | os.PathLike[str] | IO[str] | IO[bytes]
Code = float | str | date
#: For all columns, or by column.
Codes = Code | Collection[Code] | Mapping[str, Code | Collection[Code]]
Format = Literal["csv", "dta", "sav", "por", "sas7bdat", "xpt", "rds", "rda", "parquet", "xlsx", "xls"]


def read_survey(
    path: File,
    *,
    columns: Sequence[str] | None = None,
    missing: Codes | None = None,
    value_labels: bool | Sequence[str] = True,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header: int | tuple[int, int] | None = None,
    skip_footer: int = 0,
    dtype: type | str | Mapping[str, type | str] | None = None,
    not_missing: Codes | None = None,
    member: str | None = None,
    layout: File | Mapping[str, int | Sequence[int]] | None = None,
    catalog: File | None = None,
    format: Format | None = None,
) -> pd.DataFrame:
    """Read a Stata, SPSS, SAS, R, Parquet, Excel, delimited or fixed-width file into a pandas frame.

    Value labels become ordered categories, except on a measurement with a few labelled codes. Declared missing
    codes become missing, and dates become pandas dates. Where a guess could be wrong, it stops and names the option.

    Parameters
    ----------
    path
        A path or an open file, perhaps compressed or zipped; or a folder or pattern of Parquet files.
    columns
        Read only these.
    missing
        More codes or labels that mean missing: a list for all columns, or a dict of lists by column.
        `99` and `"99"` both match the number 99 and the text `099`.
    value_labels
        `False` keeps every column's codes. A list makes categories of just those columns.
    sheet
        Which sheet of a workbook, data frame of an `.rda` file or data set of a transport file, of several.
    encoding
        Of the text of the file, its layout and its catalog. By default it is the one that the file names, or UTF-8.
    sep
        The delimiter. Like the next two, it is found from the file by default.
    decimal
        The decimal mark, `"."` or `","`.
    header
        For delimited text and Excel: the line of the column names, counted from 1; or that line and the last
        line of a longer header.
    skip_footer
        How many lines of totals or notes end the table.
    dtype
        `str`, `float` or a format of dates such as `"%d/%m/%Y"`: for all columns, or a dict by column.
        Such a column keeps its codes, not its value labels.
    not_missing
        Text such as `"NA"` that is a value here, or a code that its label or the layout calls missing: a list for
        all columns, or a dict of lists by column.
    member
        Which file of a zip archive, of several.
    layout
        For fixed-width text: a SAS program, SPSS syntax, a Stata dictionary, an IPUMS `.xml` codebook, or a dict of
        each column's first and last character, counted from 1, and any implied decimal places.
    catalog
        For a SAS file's value labels: a `.sas7bcat` catalog, or a SAS program with VALUE statements.
    format
        The format, as its usual extension, where neither the name nor the first bytes tell it.

    Returns
    -------
    pandas.DataFrame
        With variable labels in `attrs["variable_labels"]`, from where they go on to summaries and axes.

    References
    ----------
    Stata, SPSS and SAS files are parsed by ReadStat through pyreadstat, and R's by rdata.

    Examples
    --------
    >>> from io import StringIO
    >>> from pysvydesign import read_survey
    >>> read_survey(StringIO("0341250\\n0990875\\n"), layout={"age": (1, 3, 0), "weight": (4, 7, 2)}, missing=99)
        age  weight
    0  34.0   12.50
    1   NaN    8.75
    """
    check_choice("decimal", decimal, (None, ".", ","))
    wanted = _names(columns, "columns")
    if wanted == []:
        raise SurveyError("columns is empty. Name some, or leave it out to read them all.")
    options = _ReadOptions(
        wanted,
        sheet,
        None if encoding is None else check_encoding(encoding),
        sep,
        _header_lines(header),
        check_count("skip_footer", skip_footer, least=0),
        Choices(missing, not_missing, dtype, decimal),
    )
    with tempfile.TemporaryDirectory() as folder:
        unpacker = Unpacker(Path(folder))
        plain = _folder_or_pattern(path) or unpacker.open(path, member)
        coded = _read(plain, _format_of(plain, format, layout), _layout(layout, unpacker, encoding), options, unpacker)
        if catalog is not None:
            _add_catalog(coded, unpacker.companion(catalog, "catalog"), encoding)
    for option in (missing, not_missing, dtype):
        if isinstance(option, Mapping):
            choose_columns(list(coded.columns), list(option))
    labelled: bool | list[str]
    if isinstance(value_labels, str) or pd.api.types.is_list_like(value_labels):
        labelled = choose_columns(list(coded.columns), _names(value_labels, "value_labels"))
    else:
        labelled = bool(value_labels)
    return _finished(coded, missing, not_missing, dtype, labelled)


def _finished(coded: Coded, missing: Any, not_missing: Any, dtype: Any, labelled: bool | list[str]) -> pd.DataFrame:
    """Missing codes go first, since one such as "refused" would stop a column from becoming numbers."""
    kinds = {name: kind_for(dtype, name) for name in coded.columns}
    for name, kind in kinds.items():
        if kind is None:
            coded.columns[name] = converted(name, coded.columns[name], None)
    frame = decode(coded, missing, not_missing, labelled, kinds)
    for name, kind in kinds.items():
        if kind is not None:
            frame[name] = converted(name, frame[name], kind)
    return frame.copy() if any(kinds.values()) else frame  # in few blocks again


@dataclass(frozen=True)
class _ReadOptions:
    columns: list[str] | None
    sheet: str | int | None
    encoding: str | None
    sep: str | None
    header: tuple[int, int] | None
    skip_footer: int
    choices: Choices


def _header_lines(header: Any) -> tuple[int, int] | None:
    if header is None:
        return None
    first, last = header if isinstance(header, tuple | list) and len(header) == 2 else (header, header)
    first = check_count("header", first)
    return first, check_count("header's last line", last, least=first)


def _names(names: Any, argument: str) -> list[str] | None:
    if names is None:
        return None
    if isinstance(names, str):
        return [names]
    if not pd.api.types.is_list_like(names):
        raise SurveyError(f"{argument} takes a list of column names, not {names!r}.")
    return list(names)


def _folder_or_pattern(path: Any) -> Plain | None:
    """Only Parquet data come in several files."""
    if not isinstance(path, str | os.PathLike):
        return None
    source = Path(path).expanduser()
    is_parquet = FORMATS.get(extension_of(source.name)) == "parquet"
    if source.is_dir() or (is_parquet and glob.has_magic(str(source)) and not source.exists()):
        return Plain(source, "parts.parquet")
    return None


def _format_of(plain: Plain, given: str | None, layout: Any) -> str:
    if given is not None:
        check_choice("format", given, FORMATS)
    kind = plain.format() if given is None else FORMATS[given]
    if layout is not None and kind not in (None, "text"):
        raise SurveyError(f"layout= is for fixed-width text, but this is a .{kind} file. For labels, pass catalog=.")
    if kind is None and layout is None:
        raise SurveyError(
            f"The extension of {plain.name!r} is not one of {', '.join(FORMATS)} or zip. Name its format with format=."
        )
    return kind or "text"


def _layout(layout: Any, unpacker: Unpacker, encoding: str | None) -> FileLayout | None:
    if layout is None:
        return None
    if isinstance(layout, Mapping):
        return FileLayout.given(layout)
    if isinstance(layout, str) and ("\n" in layout or (";" in layout and "input" in layout.casefold())):
        return _program_layout(layout, "")
    file = unpacker.companion(layout, "layout")
    content = file.path.read_bytes()
    if content.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"<"):  # XML names its own encoding
        return read_ddi(content)
    return _program_layout(decode_text(content, file.encoding or encoding), extension_of(file.name))


def _program_layout(text: str, extension: str) -> FileLayout:
    text = "\n".join(tidied(text).splitlines())
    if extension == "sps" or (extension != "sas" and spss_syntax.OPENING.search(text)):
        return spss_syntax.read_syntax(text)
    if extension == "dct" or (extension != "sas" and stata_dictionary.OPENING.search(text)):
        return stata_dictionary.read_dictionary(text)
    return Program.read(text).layout()


def _read(plain: Plain, kind: str, layout: FileLayout | None, options: _ReadOptions, unpacker: Unpacker) -> Coded:
    if kind in statistical.READERS:
        path = plain.path
        if kind == "xpt":
            path = statistical.transport_member(path, options.sheet, unpacker.scratch())
        return statistical.read_statistical(path, kind, options.columns, options.encoding)
    if kind in ("rds", "rda"):
        return read_r(plain.path, kind, options.columns, options.sheet, options.encoding)
    if kind == "parquet":
        return read_parquet(plain.path, options.columns, options.choices.dtype)
    options = replace(options, encoding=plain.encoding or options.encoding)
    if layout is None:
        return Coded(_read_table(plain, kind, options))
    asked = {name: kind_for(options.choices.dtype, name) or span.kind for name, span in layout.spans.items()}
    choices = replace(options.choices, dtype=asked, decimal=options.choices.decimal or ".")
    if extension_of(plain.name) == "csv":  # IPUMS gives the same codebook with either kind of extract
        columns = _read_table(plain, kind, replace(options, choices=choices))
    else:
        grid, lines = layout.cut(plain.path.read_bytes(), options.columns, options.encoding, options.skip_footer)
        columns = typed_columns(grid, lines, choices, None)
    layout.finish(columns, options.choices)
    layout.warn_of_unscaled_codes(columns, choices.missing)
    return Coded(columns, layout.variable_labels, layout.value_labels, layout.formats)


def _read_table(plain: Plain, kind: str, options: _ReadOptions) -> dict[str, pd.Series]:
    if kind == "text":
        content = plain.path.read_bytes()
        # Without a byte-order mark, or DOS's end of file.
        is_utf8 = options.encoding is None and content[:3] != b"\xef\xbb\xbf" and content[-1:] != b"\x1a"
        delimited = Delimited.of(decode_text(content, options.encoding), options.sep, plain.path if is_utf8 else None)
        del content
        rows = delimited.rows()
    else:
        rows = excel_rows(plain.path, kind, options.sheet)
        delimited = None
    grid, lines = read_grid(rows, options.columns, options.header, options.skip_footer, options.choices, delimited)
    if options.columns is None and all(map(str.isdecimal, map(str, grid.get(ROW_NAMES, ["none"])))):
        del grid[ROW_NAMES]  # R's numbering of the rows
    columns = typed_columns(grid, lines, options.choices, "." if delimited and delimited.delimiter == "," else None)
    check_no_totals(columns, int(lines[-1]))
    return columns


def _add_catalog(coded: Coded, catalog: Plain, encoding: str | None) -> None:
    with catalog.path.open("rb") as file:
        is_binary = file.read(4) == bytes(4)
    formats = coded.formats
    if is_binary:
        labels = statistical.read_catalog(catalog.path, encoding)
    else:
        program = Program.read(decode_text(catalog.path.read_bytes(), catalog.encoding or encoding))
        labels = program.formats
        formats = formats | program.declared(coded.columns)["format"]
    found = {name: labels[used] for name, used in formats.items() if used in labels and name in coded.columns}
    if not found:
        warn(f"No column that was read has one of the catalog's formats, such as {listing(labels, 3) or 'none'}.")
    coded.value_labels |= found


def join_files(first: pd.DataFrame, *others: pd.DataFrame, on: str | Sequence[str]) -> pd.DataFrame:
    """Add other files' columns to each row of the first, keeping the variable labels that `pandas.merge` drops.

    Parameters
    ----------
    first
        The file of respondents. Every row stays, as the design needs.
    *others
        Files in which a key occurs at most once.
    on
        The key's column or columns.

    Returns
    -------
    pandas.DataFrame
        The rows of `first`, in their order.

    References
    ----------
    This is SQL's left outer join, and R's `merge(all.x = TRUE)`.

    Examples
    --------
    >>> import pandas as pd
    >>> from pysvydesign import join_files
    >>> join_files(pd.DataFrame({"id": [1, 2]}), pd.DataFrame({"id": [2], "bmi": [22.5]}), on="id")["bmi"].tolist()
    [nan, 22.5]
    """
    keys = [on] if isinstance(on, str) else list(on)
    joined = as_frame(first, "first")
    for number, other in enumerate(map(as_frame, others), 2):
        for frame in (joined, other):
            choose_columns(list(frame.columns), keys)
        if other.duplicated(keys).any() or other[keys].isna().any(axis=None):
            raise SurveyError(
                f"File {number} has repeated or missing values of {listing(keys)}. Put the file of respondents first."
            )
        if both := [name for name in other.columns if name in joined.columns and name not in keys]:
            raise SurveyError(f"{listing(both)} is in more than one file. Leave it out of one with columns=.")
        if mixed := [key for key in keys if _is_text(joined[key]) != _is_text(other[key])]:
            raise SurveyError(f"{listing(mixed)} is text in one file and a number in another. Read both with dtype=.")
        if rounded := [key for key in keys if _would_round(joined[key], other[key])]:
            raise SurveyError(
                f"{listing(rounded)} has integers too long to match with another type of number. Read it as text in "
                "both files, with dtype=."
            )
        for name in other.columns.difference(keys, sort=False):
            if is_past_floats(other[name]):  # a row without a match would make floats of them
                other[name] = other[name].convert_dtypes()
        joined = joined.merge(other, on=keys, how="left")
    joined.attrs["variable_labels"] = {
        name: label for frame in (*others, first) for name, label in frame.attrs.get("variable_labels", {}).items()
    }
    return joined


def _would_round(left: pd.Series, right: pd.Series) -> bool:
    """pandas matches numbers of different kinds as floats."""
    kinds = {left.dtype.kind, right.dtype.kind}
    return len(kinds & set("iuf")) == 2 and (is_past_floats(left) or is_past_floats(right))


def _is_text(key: pd.Series) -> bool:
    values = key.cat.categories if isinstance(key.dtype, pd.CategoricalDtype) else key
    return bool(pd.api.types.infer_dtype(values) == "string")
