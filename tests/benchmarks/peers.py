"""The same tasks in pysvydesign, svy and R survey."""

import json
import statistics
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from pysvydesign import SurveyDesign, svycdf, svydensity, svymean, svyquantile
from tests.benchmarks.measure import alone, fastest, table, times
from tests.benchmarks.surveys import SHAPES, design_of

R_SCRIPT = Path(__file__).with_name("peer_survey.R")


def _ours(shape, folder):
    data = SHAPES[shape]()
    data.to_parquet(folder / "rows.parquet")
    if shape != "large":
        data.to_csv(folder / "rows.csv", index=False)
    values, design = data["value"].to_numpy(), design_of(data, shape == "acs")
    points = np.quantile(values, np.arange(1, 101) / 101)
    tasks = {
        "design and mean": lambda: svymean("~value", design_of(data, shape == "acs")),
        "means by region": lambda: svymean("~value", design, by="~region"),
        "deciles": lambda: svyquantile("~value", design, np.arange(1, 10) / 10),
        "medians by region": lambda: svyquantile("~value", design, 0.5, by="~region"),
        "CDF at 100 points": lambda: svycdf("~value", design, at=points),
        "CDF at every jump": lambda: svycdf("~value", design),
        "density": lambda: svydensity("~value", design),
    }
    seconds = {name: fastest(lambda task=task: task().to_frame()) for name, task in tasks.items()}
    return seconds, fastest(lambda: np.argsort(values))


def _peer(program, *arguments):
    """The peer's version and times; no times if it was not given."""
    if program is None:
        return {"version": "(not run)", "seconds": {}}
    output = subprocess.run([program, *map(str, arguments)], stdout=subprocess.PIPE, text=True, check=True).stdout
    return json.loads(output.splitlines()[-1])


def race(options):
    rows, gains, versions = [], {"svy": [], "R survey": []}, {}
    for shape in SHAPES:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            ours, sort = alone(_ours, shape, folder)
            peers = {"svy": _peer(options.svy, "-m", "tests.benchmarks.peer_svy", folder / "rows.parquet")}
            peers["R survey"] = _peer(None if shape == "large" else options.rscript, R_SCRIPT, folder / "rows.csv")
        for task, seconds in ours.items():
            rows.append([f"`{shape}`: {task}", f"{1000 * seconds:,.1f}", times(seconds / sort)])
            for peer, found in peers.items():
                if task in found["seconds"]:
                    gains[peer].append(found["seconds"][task] / seconds)
                    versions[peer] = found["version"]
                rows[-1].append(times(gains[peer][-1]) if task in found["seconds"] else "")
    rows.append(["**Geometric mean**", "", ""])
    rows[-1] += [f"**{times(statistics.geometric_mean(own))}**" if own else "" for own in gains.values()]
    against = [f"Speed against {peer} {versions.get(peer, '(not run)')}" for peer in gains]
    return table(["Task", "Milliseconds", "Time in sorts", *against], rows)


def _small(folder):
    rng = np.random.default_rng(1)
    population = pd.DataFrame({"size": rng.gamma(2, 150, 400)})
    sample = population.sample(50, random_state=rng).assign(weight=8.0, units=400)
    sample["value"] = 3 * sample["size"] + 8 * np.sqrt(sample["size"]) * rng.normal(size=50)
    sample.to_csv(folder / "rows.csv", index=False)
    population.to_csv(folder / "population.csv", index=False)
    points = np.quantile(sample["value"], np.arange(1, 12) / 12)

    def fifty_times():
        for _ in range(50):
            design = SurveyDesign(sample, weights="~weight", fpc="~units", population=population)
            svycdf("~value", design, aux="~size", method="ps", at=points)

    return fastest(fifty_times) / 50


def small_sample(options):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours = alone(_small, folder)
        theirs = _peer(options.rscript, R_SCRIPT, folder / "rows.csv", folder / "population.csv")["seconds"]
    row = ["Design and `ps` CDF at 11 points, n = 50", f"{1000 * ours:.2f}"]
    return table(
        ["Task", "Milliseconds", "Speed against R survey"], [[*row, times(theirs["small"] / ours) if theirs else ""]]
    )
