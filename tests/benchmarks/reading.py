"""`read_survey` beside `pandas.read_csv`, on clean files."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from pysvydesign import read_survey
from tests.benchmarks.measure import fastest, table, times

_START = np.datetime64("1950-01-01T00:00:00")
COLUMNS = {
    "codes": lambda rng, rows: rng.integers(1, 99, rows),
    "decimals": lambda rng, rows: rng.lognormal(5, 1, rows),
    "gaps": lambda rng, rows: np.where(rng.random(rows) < 0.2, np.nan, rng.normal(50, 9, rows).round(1)),
    "categories": lambda rng, rows: rng.choice(["North", "South, coast", "East", ""], rows),
    "names": lambda rng, rows: np.char.add("person ", rng.integers(10**9, size=rows).astype(str)),
    "dates": lambda rng, rows: (_START + rng.integers(2 * 10**9, size=rows)).astype("datetime64[D]").astype(str),
    "times": lambda rng, rows: (_START + rng.integers(2 * 10**9, size=rows)).astype(str),
}
#: The rows, and the kind of each column.
FILES = {
    "Numbers": (200_000, ["codes", "decimals", "gaps"] * 4),
    "Codes": (200_000, ["codes"] * 20),
    "Text": (200_000, ["categories", "categories", "names"]),
    "Dates": (200_000, ["codes", "dates", "times"]),
    "All of these": (200_000, list(COLUMNS)),
    "Wide": (2_000, ["codes", "codes", "gaps", "categories"] * 250),
}


def write(name, path, scale=1.0):
    rows, kinds = FILES[name]
    rng = np.random.default_rng(0)
    columns = {f"{kind}{place}": COLUMNS[kind](rng, int(rows * scale)) for place, kind in enumerate(kinds)}
    pd.DataFrame(columns).to_csv(path, index=False)


def beside_pandas(options):
    """pandas is told which columns are dates, so that both give the same frame."""
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "survey.csv")
        for name, (rows, kinds) in FILES.items():
            write(name, path, options.scale)
            dates = [place for place, kind in enumerate(kinds) if kind in ("dates", "times")]
            ours = fastest(partial(read_survey, path))
            theirs = fastest(partial(pd.read_csv, path, parse_dates=dates or None))
            lines.append([name, f"{rows:,} × {len(kinds):,}", f"{1000 * ours:.0f}", times(ours / theirs)])
    return table(["File", "Size", "Milliseconds", "Time over `pandas.read_csv`"], lines)
