"""Prints each benchmark as a Markdown table."""

import argparse
import os
import platform
import sys
import time
import traceback
from importlib import metadata

from tests.benchmarks import frames, functions, growth, on_disk, peers, reading

BENCHMARKS = {
    "race": peers.race,
    "day": peers.day,
    "floor": peers.floor,
    "small": peers.small_sample,
    "auxiliary": frames.auxiliary,
    "adaptive": frames.adaptive,
    "small-domains": frames.small_domains,
    "prediction": frames.prediction,
    "import": growth.importing,
    "growth": growth.every_function,
    "reading": reading.beside_pandas,
    "parquet": on_disk.larger_than_memory,
}

parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; by default all")
parser.add_argument("--skip", nargs="+", default=[], choices=BENCHMARKS, metavar="NAME", help="leave these out")
parser.add_argument("--svy", metavar="PYTHON", help="an interpreter that has svy")
parser.add_argument("--rscript", metavar="RSCRIPT", help="an Rscript that has survey and jsonlite")
parser.add_argument(
    "--only",
    nargs="+",
    default=[],
    metavar="TEXT",
    help="in race, day, auxiliary and growth: just the rows whose names hold any of these",
)
parser.add_argument(
    "--design", nargs="+", choices=functions.DESIGNS, default=functions.DESIGNS, help="those that growth uses"
)
parser.add_argument("--scale", type=float, default=1.0, help="multiplies the rows, and growth's domains")
options = parser.parse_args()
if unknown := set(options.names) - set(BENCHMARKS):
    parser.error(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(BENCHMARKS)}")

# Simulated tasks raise doubts, such as domains with no degrees of freedom, that say nothing about speed.
os.environ["PYTHONWARNINGS"] = "ignore::UserWarning"
os.environ["TQDM_DISABLE"] = "1"
libraries = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "pandas", "scipy", "duckdb"))
print(f"{os.cpu_count()} cores, {platform.machine()}; Python {platform.python_version()}, {libraries}")
if options.scale != 1:
    print(f"Every benchmark has {options.scale:g} times its usual rows.")
failed = []
for name in options.names or BENCHMARKS:
    if name in options.skip:
        continue
    print(f"\n## {name}\n", flush=True)
    began = time.perf_counter()
    try:
        print(BENCHMARKS[name](options))
    except Exception:  # the other tables are still worth their minutes
        traceback.print_exc()
        failed.append(name)
    print(f"\nThat took {time.perf_counter() - began:.0f} s.", flush=True)
if failed:
    sys.exit(f"Failed: {', '.join(failed)}")
