"""A lazy table behind narwhals, whose columns go by safe names so that no user's text reaches a query."""

import glob
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pysvydesign.errors import SurveyError, suggestion
from pysvydesign.extras import require
from pysvydesign.progress import is_watched

_ENGINES = {"duckdb": "DuckDB", "_duckdb": "DuckDB", "dask": "Dask", "pyspark": "Spark"}


def engine_of(data: Any) -> str | None:
    """The name of the engine that holds the data; None for data in memory."""
    if isinstance(data, str | os.PathLike):
        return "DuckDB"
    package = type(data).__module__.partition(".")[0]
    return "polars" if package == "polars" and type(data).__name__ == "LazyFrame" else _ENGINES.get(package)


def _open_parquet(path: str | os.PathLike[str]) -> tuple[Any, Any]:
    """The relation, and its connection."""
    source = Path(path).expanduser()
    if not source.is_dir() and source.suffix.lower() not in (".parquet", ".pq"):
        raise SurveyError(
            f"{str(path)!r} is not a Parquet file or a folder of them. Read other files with read_survey()."
        )
    duckdb = require("duckdb", "scale", "A design on a Parquet file")
    # DuckDB reads every path as a pattern, so "data[1].parquet" would open data1.parquet.
    literal = Path(glob.escape(str(source))) if source.exists() else source
    connection, files = duckdb.connect(), str(literal / "**" / "*.parquet" if source.is_dir() else literal)
    if not is_watched():  # DuckDB would otherwise write its progress bar into logs
        connection.execute("SET enable_progress_bar = false")
    try:
        return connection.read_parquet(files), connection
    except duckdb.Error as error:
        raise SurveyError(f"{str(path)!r} could not be read as Parquet: {error}") from error


@dataclass(frozen=True)
class Table:
    frame: Any
    engine: str
    #: For each of the user's column names, its safe name and its narwhals dtype.
    columns: dict[str, tuple[str, Any]]
    #: Ours, for a Parquet path. Older DuckDB closes a connection that only a relation refers to.
    connection: Any = None

    @classmethod
    def open(cls, data: Any) -> "Table":
        import narwhals as nw

        engine = engine_of(data)
        native, connection = _open_parquet(data) if isinstance(data, str | os.PathLike) else (data, None)
        names = list(native.collect_schema() if engine == "polars" else native.columns)
        safe = [f"c{position}" for position in range(len(names))]
        if engine == "DuckDB":  # by position, since DuckDB and Spark read dots and quotes in a name as syntax
            import duckdb

            native = native.select(
                *(duckdb.SQLExpression(f"#{position}").alias(name) for position, name in enumerate(safe, 1))
            )
        elif engine == "Spark":
            native = native.toDF(*safe)
        else:
            renames = dict(zip(names, safe, strict=True))
            native = native.rename(renames) if engine == "polars" else native.rename(columns=renames)
        frame = nw.from_native(native)
        schema = frame.collect_schema()
        columns = {name: (own, schema[own]) for name, own in zip(names, safe, strict=True)}
        return cls(frame, str(engine), columns, connection)

    def find(self, name: str, where: str = "the data") -> tuple[str, Any]:
        if name not in self.columns:
            raise SurveyError(f"There is no column {name!r} in {where}.{suggestion(name, self.columns)}")
        return self.columns[name]

    def reduce(
        self,
        keys: Mapping[str, Any],
        sums: Mapping[str, Any],
        extremes: Mapping[str, Any] | None = None,
        where: Any = None,
    ) -> pd.DataFrame:
        """One pass: for each combination of the keys, its `rows`, the sums, and each extreme's `min` and `max`."""
        import narwhals as nw

        extremes = extremes or {}
        frame = self.frame if where is None else self.frame.filter(where)
        keys = keys or {"everyone": nw.lit(0)}
        frame = frame.with_columns(**keys, **sums, **extremes)
        aggregates = [nw.len().alias("rows"), *(nw.col(name).sum() for name in sums)]
        aggregates += [
            getattr(nw.col(name), end)().alias(f"{name}_{end}") for name in extremes for end in ("min", "max")
        ]
        return _to_pandas(frame.group_by(*keys, drop_null_keys=False).agg(*aggregates))

    def collect(self, names: Sequence[str]) -> pd.DataFrame:
        return _to_pandas(self.frame.select(*(self.find(name)[0] for name in names))).set_axis(list(names), axis=1)


def _to_pandas(frame: Any) -> pd.DataFrame:
    return frame.collect().to_pandas().reset_index(drop=True)


def refuse(what: str) -> SurveyError:
    return SurveyError(
        f"{what} is not available for data on an engine. Bring the columns that it needs into memory, beside the "
        'design\'s own, with design.collect("~y + group"), and use that design.'
    )
