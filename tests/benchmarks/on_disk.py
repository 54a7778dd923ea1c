"""A simulated Parquet file that would fill 10 GB as doubles."""

import math
import tempfile
import time
from pathlib import Path

from pysvydesign import svyquantile
from tests.benchmarks.measure import alone, peak_gigabytes, table, times
from tests.benchmarks.surveys import REPLICATES, design_of, with_replicates

ROWS, ROWS_AT_ONCE, STATES = 16_000_000, 250_000, 51


def _write(path, parts):
    import pyarrow as pa
    from pyarrow import parquet

    def part(seed):
        return pa.Table.from_pandas(with_replicates(ROWS_AT_ONCE, STATES, seed), preserve_index=False)

    with parquet.ParquetWriter(path, part(0).schema) as writer:
        for seed in range(parts):
            writer.write_table(part(seed))


def _one_scan(path):
    import duckdb

    sums = [duckdb.FunctionExpression("sum", duckdb.ColumnExpression(f"weight{r + 1}")) for r in range(REPLICATES)]
    duckdb.execute("SET enable_progress_bar = false")
    began = time.perf_counter()
    duckdb.read_parquet(str(path)).aggregate(sums, "region").fetchall()
    return time.perf_counter() - began


def _medians(path, rows):
    began = time.perf_counter()
    medians = svyquantile("~value", design_of(path, True), 0.5, by="~region").to_frame()
    seconds = time.perf_counter() - began
    assert len(medians) == STATES and medians["n"].sum() == rows and (medians["lower"] < medians["upper"]).all()
    return seconds, peak_gigabytes()


def larger_than_memory(options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "households.parquet"
        parts = math.ceil(options.scale * ROWS / ROWS_AT_ONCE)
        alone(_write, path, parts)
        scan = alone(_one_scan, path)
        seconds, memory = alone(_medians, path, parts * ROWS_AT_ONCE)
    row = ["Design and medians of 51 states", f"{seconds:.0f}", times(seconds / scan), f"{memory:.2f}"]
    return table(["Task", "Seconds", "Time over DuckDB's sum of the weights by state", "Peak GB"], [row])
