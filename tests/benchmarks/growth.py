"""One time or memory over another of our own: with more rows or domains, and on import."""

import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

from pysvydesign import svymean
from tests.benchmarks.functions import TASKS, Sample, Task
from tests.benchmarks.measure import allocated, alone, fastest, is_chosen, table, times

#: Each column's heading, its limit, and how its figures are written.
COLUMNS = [
    ("Time over `svymean`'s", 100, times),
    ("Ten times the rows", 15, times),
    ("Ten times the domains", 15, times),
    ("Megabytes", 1000, "{:,.0f}".format),
]
_MEAN = Task("`svymean`", lambda design, by: svymean("~value", design, by=by))
_FEWER_DOMAINS = 10
_FEWEST_ROWS = 30
_BRIEF = 0.005  # seconds, of a run that is worth repeating


@cache
def _seconds(task, sample, domains):
    """Each run starts from a new result, since a result keeps what it has worked out."""
    timed = partial(fastest, task.perform, given=lambda: (task.given(sample), domains))
    first = timed(runs=1)
    return first if first > _BRIEF else min(first, timed(runs=2))


def _figures(task, fewer, more):
    """Those of `COLUMNS`. The time over a mean's is the worst of the numbers of domains."""
    task.perform(task.given(fewer))  # imports would flatter the ratios
    counts = [1, *more.domains] if task.is_by_domain else [1]
    seconds = [_seconds(task, more, count) for count in counts]
    return [
        max(taken / _seconds(_MEAN, more, count) for taken, count in zip(seconds, counts, strict=True)),
        seconds[0] / _seconds(task, fewer, 1),
        seconds[2] / seconds[1] if task.is_by_domain else None,
        allocated(task.perform, task.given(more), counts[-1]) / 1e6,
    ]


def _cells(task, fewer, more):
    """The figures as text, and then the verdict, which is empty if all is well."""
    try:
        figures = _figures(task, fewer, more)
    except Exception as error:  # the other tasks are still worth their minutes
        return [*[""] * len(COLUMNS), f"failed: {error!r:.100}"]
    cells = []
    verdict = ""
    for figure, (_, limit, write) in zip(figures, COLUMNS, strict=True):
        if figure is None:
            cells.append("")
        elif figure > limit:
            cells.append(f"**{write(figure)}**")
            verdict = "over"
        else:
            cells.append(write(figure))
    return [*cells, verdict]


def _lines(kind, domains, options):
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        sample_of = cache(lambda rows: Sample(rows, kind, Path(folder), domains))
        for task in TASKS:
            if is_chosen(task.name, options.only) and (task.uses_design or kind == options.design[0]):
                rows = max(round(task.rows * options.scale), _FEWEST_ROWS)
                lines.append([task.name, kind, f"{10 * rows:,}", *_cells(task, sample_of(rows), sample_of(10 * rows))])
    return lines


def every_function(options):
    fewer = max(round(_FEWER_DOMAINS * options.scale), 2)
    lines = [line for kind in options.design for line in alone(_lines, kind, (fewer, 10 * fewer), options)]
    header = ["Task", "Design", "Rows", *(f"{heading} (at most {limit:,})" for heading, limit, _ in COLUMNS), ""]
    within = f"{sum(not line[-1] for line in lines)} of {len(lines)} are within every limit."
    return f"{table(header, lines)}\n\nThe domains are 1, {fewer:,} and {10 * fewer:,}. {within}"


def importing(options):
    ours, floor = (
        fastest(lambda names=names: subprocess.run([sys.executable, "-c", f"import {names}"], check=True), patience=3)
        for names in ("pysvydesign", "pandas, formulaic")
    )
    row = ["`import pysvydesign`", f"{1000 * ours:.0f}", f"{ours / floor:.2f}×"]
    return table(["Task", "Milliseconds", "Time over `import pandas, formulaic`"], [row])
