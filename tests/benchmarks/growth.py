"""One time or memory over another of our own: with more rows or domains, with a band, and on import."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from pysvydesign import svycdf, svydensity, svymean, svyquantile
from tests.benchmarks.functions import TASKS, Sample, left_out
from tests.benchmarks.measure import allocated, alone, fastest, is_chosen, table, times
from tests.benchmarks.surveys import SHAPES, design_of, two_stage

#: What ten times the rows may multiply a function's time and memory by.
MOST_TIME = 15
MOST_MEMORY = 11


def _costs(rows):
    data = two_stage(rows, rows // 2000, 40, 50)
    design, values = design_of(data, False), data["value"].to_numpy()
    tasks = {
        "Design and mean": lambda: svymean("~value", design_of(data, False)).to_frame(),
        "Deciles": lambda: svyquantile("~value", design, np.arange(1, 10) / 10).to_frame(),
        "Medians by region": lambda: svyquantile("~value", design, 0.5, by="~region").to_frame(),
        "CDF at every jump": lambda: svycdf("~value", design).to_frame(),
        "Density": lambda: svydensity("~value", design).to_frame(),
        "`argsort` alone": lambda: np.argsort(values),
    }
    return {name: np.array([fastest(task), allocated(task)]) for name, task in tasks.items()}


def more_rows(options):
    fewer, more = (alone(_costs, round(rows * options.scale)) for rows in (100_000, 1_000_000))
    rows = [[name, *(f"{ratio:.1f}×" for ratio in more[name] / fewer[name])] for name in fewer]
    return table(["From 100,000 rows to 1,000,000", "Time", "Memory"], rows)


def _cost(task, sample):
    """Seconds and bytes. Each run starts from a new result, since a result keeps what it has worked out."""

    def given():
        return [task.given(sample)]

    seconds = fastest(task.run, runs=5, patience=0.15, given=given)
    # Second, so that what a design works out once and keeps counts at neither size.
    return np.array([seconds, allocated(task.run, *given())])


def _growth_rows(options):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        samples = {}
        for task in TASKS:
            if not is_chosen(task.name, options.only):
                continue
            count = round(task.rows * options.scale)
            fewer, more = (
                samples.setdefault(size, Sample(size, options.design, Path(folder))) for size in (count, 10 * count)
            )
            try:
                task.run(task.given(fewer))  # imports would flatter the ratios
                small = _cost(task, fewer)
                large = _cost(task, more)
                if large[0] > MOST_TIME * small[0]:  # a single run may have been disturbed
                    large = np.minimum(large, _cost(task, more))
            except Exception as error:
                rows.append([task.name, f"{count:,}", "", "", "", f"failed: {error!r:.100}"])
                continue
            time, memory = large / small
            over = ["time"] * bool(time > MOST_TIME) + ["memory"] * bool(memory > MOST_MEMORY)
            rows.append([task.name, f"{count:,}", f"{1000 * large[0]:,.1f}", f"{time:.1f}×", f"{memory:.1f}×"])
            rows[-1].append(" and ".join(over))
    return rows


def every_function(options):
    if missing := left_out():
        raise LookupError(f"tests/benchmarks/functions.py says nothing of {', '.join(missing)}.")
    rows = alone(_growth_rows, options)
    limits = f"Over {MOST_TIME}× and {MOST_MEMORY}×"
    header = ["Ten times the rows", "From rows", "Milliseconds then", "Time", "Memory", limits]
    return f"{table(header, rows)}\n\n{sum(not row[-1] for row in rows)} of {len(rows)} are within both limits."


def _band_costs(scale):
    design = design_of(SHAPES["health"](scale), False)
    curve = fastest(lambda: svycdf("~value", design).to_frame())
    return curve, fastest(lambda: svycdf("~value", design).band(rng=1))


def band(options):
    curve, both = alone(_band_costs, options.scale)
    row = ["`health`: CDF at every jump, with its band", f"{1000 * both:.1f}", times(both / curve)]
    return table(["Task", "Milliseconds", "Time over the CDF's alone"], [row])


def _median_costs(scale):
    data = SHAPES["health"](scale)
    design = design_of(data.assign(tract=np.random.default_rng(2).integers(0, 5000, len(data))), False)
    return [fastest(lambda by=by: svyquantile("~value", design, 0.5, by=by).to_frame()) for by in ("~region", "~tract")]


def more_domains(options):
    few, many = alone(_median_costs, options.scale)
    row = ["Medians of 5,000 domains of `health`", f"{1000 * many:.1f}", times(many / few)]
    return table(["Task", "Milliseconds", "Time over that for 43"], [row])


def importing(options):
    ours, floor = (
        fastest(lambda names=names: subprocess.run([sys.executable, "-c", f"import {names}"], check=True), patience=3)
        for names in ("pysvydesign", "pandas, formulaic")
    )
    row = ["`import pysvydesign`", f"{1000 * ours:.0f}", f"{ours / floor:.2f}×"]
    return table(["Task", "Milliseconds", "Time over `import pandas, formulaic`"], [row])
