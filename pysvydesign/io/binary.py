"""The formats of Stata, SPSS, SAS, R and Parquet."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.errors import SurveyError, listing, suggestion
from pysvydesign.extras import require
from pysvydesign.io.codes import Coded, choose_columns

READSTAT = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
_XPT_RECORD = 80


def damaged(reason: object) -> SurveyError:
    return SurveyError(f"The file is truncated, damaged or not what its name says ({reason}). Download it again.")


def read_statistical(path: Path, suffix: str, columns: Sequence[str] | None, encoding: str | None) -> Coded:
    """Through ReadStat, which unlike pandas.read_sas reads a transport file's zeros as zero."""
    pyreadstat = require("pyreadstat", "io", f"Reading a {suffix} file")
    reader = getattr(pyreadstat, READSTAT[suffix])
    # Old files do not name their encoding.
    for attempt in [encoding] if encoding or suffix == ".por" else [None, "WINDOWS-1252"]:
        options = {"encoding": attempt} if attempt else {}
        try:
            header = reader(str(path), metadataonly=True, **options)[1]
            chosen = choose_columns(header.column_names, columns)
            frame, meta = reader(str(path), usecols=chosen, **options)
            break
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeDecodeError) as error:
            failure = error
    else:
        raise damaged(failure) from failure
    if suffix == ".xpt":
        _check_transport(path, sum(header.variable_storage_width.values()))
    elif suffix == ".dta" and not _stata_is_closed(path):
        raise damaged("its closing tag is absent")
    elif header.number_rows and header.number_rows > len(frame):
        raise damaged(f"{len(frame):,} of {header.number_rows:,} rows")
    frame = (
        frame[chosen].apply(lambda own: own if own.dtype.kind in "iufM" else own.mask(own == "").infer_objects())
        if len(frame)
        else frame
    )
    return Coded(
        frame, dict(meta.column_names_to_labels), {name: dict(own) for name, own in meta.variable_value_labels.items()}
    )


def _stata_is_closed(path: Path) -> bool:
    """Value labels come last, and ReadStat does not miss them."""
    with path.open("rb") as file:
        is_tagged = file.read(11) == b"<stata_dta>"
        file.seek(-20, 2)
        return not is_tagged or b"</stata_dta>" in file.read()


def _check_transport(path: Path, row_length: int) -> None:
    """The format does not count its rows; but it ends on a whole record, with only blanks after the last row."""
    import mmap

    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(b"HEADER RECORD*******OBS") + _XPT_RECORD
        left_over = (len(content) - start) % row_length
        if len(content) % _XPT_RECORD or content[len(content) - left_over :].strip(b" \0"):
            raise damaged("it ends inside a row")


def read_parquet(path: Path, columns: Sequence[str] | None) -> Coded:
    parquet, pyarrow = (require(name, "io", "Reading a Parquet file") for name in ("pyarrow.parquet", "pyarrow"))
    try:
        chosen = choose_columns(parquet.read_schema(path).names, columns)
        frame = pd.read_parquet(path, columns=None if columns is None else chosen)
    except (pyarrow.ArrowException, OSError) as error:
        raise damaged(error) from error
    labels, frame.attrs = dict(frame.attrs.get("variable_labels", {})), {}
    return Coded(frame.reset_index(drop=not any(frame.index.names)), labels)


def read_r(path: Path, suffix: str, columns: Sequence[str] | None, name: str | int | None) -> Coded:
    rdata = require("rdata", "io", f"Reading an {suffix} file")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that classes such as tibbles and haven's come out as plain frames and vectors
        try:
            objects = _r_objects(rdata.parser.parse_file(path, extension=suffix).object, suffix)
        except Exception as error:  # rdata raises whatever its parser or decompressor meets
            raise damaged(f"{type(error).__name__}: {error}") from error
        tables = {
            key: own for key, own in objects.items() if "data.frame" in _r_attributes(rdata, own).get("class", ())
        }
        if name is None and len(tables) != 1:
            raise SurveyError(
                f"The file holds {len(tables)} data frames: {listing(tables, 12) or 'none'}. Choose one with sheet=."
            )
        if name is not None and name not in tables:
            raise SurveyError(
                f"The file has no data frame {name!r}, only {listing(tables, 12)}.{suggestion(name, tables)}"
            )
        table = tables[name] if name is not None else next(iter(tables.values()))
        vectors = dict(zip(map(str, _r_attributes(rdata, table)["names"]), table.value, strict=True))
        coded, values = Coded(pd.DataFrame()), {}
        for column in choose_columns(list(vectors), columns):
            values[column] = _r_column(rdata, column, vectors[column], coded)
    coded.frame = pd.DataFrame(values)
    return coded


def _r_pairs(pairs: Any) -> dict[str, Any]:
    """The entries of one of R's pairlists, by tag."""
    found = {}
    while pairs is not None and pairs.tag is not None:
        symbol = pairs.tag.referenced_object or pairs.tag
        found[symbol.value.value.decode()], pairs = pairs.value
    return found


def _r_objects(top: Any, suffix: str) -> dict[Any, Any]:
    return {"the object": top} if suffix == ".rds" else _r_pairs(top)


def _r_convert(rdata: Any, vector: Any) -> Any:
    return rdata.conversion.convert(vector, default_encoding="utf-8")


def _r_attributes(rdata: Any, vector: Any) -> dict[str, Any]:
    wanted = ("class", "names", "label", "labels", "na_values", "na_range")
    return {name: _r_convert(rdata, own) for name, own in _r_pairs(vector.attributes).items() if name in wanted}


def _r_column(rdata: Any, name: str, vector: Any, coded: Coded) -> pd.Series:
    """haven keeps a file's labels and missing codes in attributes."""
    values, attributes = _r_convert(rdata, vector), _r_attributes(rdata, vector)
    if np.ndim(values) != 1 or isinstance(values, list | dict):
        raise SurveyError(f"Column {name!r} holds lists or a matrix. Leave it out with columns=.")
    if isinstance(values, np.ma.MaskedArray):
        series = pd.Series(values.data).convert_dtypes().mask(np.ma.getmaskarray(values))
    else:
        series = pd.Series(values if isinstance(values, pd.Categorical) else np.asarray(values)).infer_objects()
    if "label" in attributes:
        coded.variable_labels[name] = str(np.ravel(attributes["label"])[0])
    if "labels" in attributes:
        words = _r_attributes(rdata, _r_pairs(vector.attributes)["labels"])["names"]
        coded.value_labels[name] = dict(zip(np.asarray(attributes["labels"]).tolist(), map(str, words), strict=True))
    if "na_values" in attributes:
        series = series.mask(series.isin(np.asarray(attributes["na_values"])))
    if "na_range" in attributes:
        series = series.mask(series.between(*np.asarray(attributes["na_range"])))
    classes = list(attributes.get("class", ()))
    if "Date" in classes or "POSIXct" in classes:
        return pd.to_datetime(series, unit="D" if "Date" in classes else "s")
    return series
