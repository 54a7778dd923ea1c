"""How time and memory grow with rows and with domains, and what importing costs."""

import subprocess
import sys

import numpy as np

from pysvydesign import svycdf, svydensity, svymean, svyquantile
from tests.benchmarks.measure import allocated, alone, fastest, table, times
from tests.benchmarks.surveys import SHAPES, design_of, two_stage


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
    fewer, more = alone(_costs, 100_000), alone(_costs, 1_000_000)
    rows = [[name, *(f"{ratio:.1f}×" for ratio in more[name] / fewer[name])] for name in fewer]
    return table(["From 100,000 rows to 1,000,000", "Time", "Memory"], rows)


def _median_costs():
    data = SHAPES["health"]()
    design = design_of(data.assign(tract=np.random.default_rng(2).integers(0, 5000, len(data))), False)
    return [fastest(lambda by=by: svyquantile("~value", design, 0.5, by=by).to_frame()) for by in ("~region", "~tract")]


def more_domains(options):
    few, many = alone(_median_costs)
    row = ["Medians of 5,000 domains of `health`", f"{1000 * many:.1f}", times(many / few)]
    return table(["Task", "Milliseconds", "Time over that for 43"], [row])


def importing(options):
    ours, floor = (
        fastest(lambda names=names: subprocess.run([sys.executable, "-c", f"import {names}"], check=True), patience=10)
        for names in ("pysvydesign", "pandas, formulaic")
    )
    row = ["`import pysvydesign`", f"{1000 * ours:.0f}", f"{ours / floor:.2f}×"]
    return table(["Task", "Milliseconds", "Time over `import pandas, formulaic`"], [row])
