"""Prints each benchmark as a Markdown table."""

import argparse
import os
import platform
from importlib import metadata

from tests.benchmarks import frames, growth, on_disk, peers

BENCHMARKS = {
    "race": peers.race,
    "small": peers.small_sample,
    "rows": growth.more_rows,
    "domains": growth.more_domains,
    "auxiliary": frames.auxiliary,
    "small-domains": frames.small_domains,
    "parquet": on_disk.larger_than_memory,
    "import": growth.importing,
}

parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; by default all")
parser.add_argument("--svy", metavar="PYTHON", help="an interpreter that has svy")
parser.add_argument("--rscript", metavar="RSCRIPT", help="an Rscript that has survey and jsonlite")
options = parser.parse_args()
if unknown := set(options.names) - set(BENCHMARKS):
    parser.error(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(BENCHMARKS)}")

# Simulated tasks raise doubts, such as domains with no degrees of freedom, that say nothing about speed.
os.environ["PYTHONWARNINGS"] = "ignore::UserWarning"
libraries = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "pandas", "scipy", "duckdb"))
print(f"{os.cpu_count()} cores, {platform.machine()}; Python {platform.python_version()}, {libraries}")
for name in options.names or BENCHMARKS:
    print(f"\n## {name}\n\n{BENCHMARKS[name](options)}", flush=True)
