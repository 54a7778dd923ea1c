"""The same tasks in pysvydesign, svy and R survey."""

import json
import operator
import statistics
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pysvydesign as sv
from tests.benchmarks.measure import alone, fastest, is_chosen, one_sort, table, times
from tests.benchmarks.surveys import AREAS, FACTORS, MEASUREMENTS, SHAPES, design_of, known_totals, with_covariates

R_SCRIPT = Path(__file__).with_name("peer_survey.R")
RAKED = {"rake": list(FACTORS)} | {f"rake to {count:,} cells": [name, "sex", "age"] for name, count in AREAS.items()}
#: Of the day's tasks on `acs`, those that R finishes in about 20 seconds.
R_ON_ACS = ["cross-table test", "shares by region", "8 means by region", "rank test"]


def _quick_tasks(data, replicated):
    design = design_of(data, replicated)
    points = np.quantile(data["value"], np.arange(1, 101) / 101)
    return {
        "design and mean": lambda: sv.svymean("~value", design_of(data, replicated)).to_frame(),
        "means by region": lambda: sv.svymean("~value", design, by="~region").to_frame(),
        "deciles": lambda: sv.svyquantile("~value", design, np.arange(1, 10) / 10).to_frame(),
        "medians by region": lambda: sv.svyquantile("~value", design, 0.5, by="~region").to_frame(),
        "CDF at 100 points": lambda: sv.svycdf("~value", design, at=points).to_frame(),
        "CDF at every jump": lambda: sv.svycdf("~value", design).to_frame(),
        "density": lambda: sv.svydensity("~value", design).to_frame(),
    }


def _margins(data, replicated):
    """Many cells are raked without replicates, which would multiply a slow peer's time by 80."""
    tasks = ["rake"] if replicated else RAKED
    return {task: {name: known_totals(data, name) for name in RAKED[task]} for task in tasks}


def _slow_tasks(data, replicated):
    design = design_of(data, replicated)
    covariates = " + ".join([*MEASUREMENTS, *FACTORS])

    def raked_mean(margins):
        return lambda: sv.svymean("~value", design.rake(list(margins), list(margins.values()))).to_frame()

    return {
        "linear model": lambda: sv.svyglm(f"value ~ {covariates}", design).to_frame(),
        "logistic model": lambda: sv.svyglm(f"ill ~ {covariates}", design, family="quasibinomial").to_frame(),
        **{task: raked_mean(margins) for task, margins in _margins(data, replicated).items()},
        "cross-table test": lambda: sv.svychisq("~age + race", design).pvalue,
        "shares by region": lambda: sv.svymean("~age", design, by="~region").to_frame(),
        "8 means by region": lambda: sv.svymean(MEASUREMENTS, design, by="~region").to_frame(),
        "rank test": lambda: sv.svyranktest("value ~ sex", design).pvalue,
        "Table 1": lambda: sv.svysummary([*MEASUREMENTS, "age", "race"], design, by="~sex").to_frame(),
        "Gini by region": lambda: sv.svygini("~value", design, by="~region").to_frame(),
        "CDF with its band": lambda: sv.svycdf("~value", design).band(rng=1),
    }


def _write_for_r(data, path):
    """Columns of doubles, which R reads far faster than text. A factor goes as its codes."""
    with path.open("wb") as file:
        for name, column in data.items():
            values = pd.factorize(column, sort=True)[0] if name in FACTORS else column
            np.asarray(values, dtype=float).tofile(file)
    return {"columns": list(data), "rows": len(data)}


def _first_and_repeated(make_tasks, name):
    """A design remembers its latest domains, so the first call on a new one can take longer than the next."""
    first = fastest(operator.call, runs=3, given=lambda: [make_tasks()[name]])
    return first, fastest(make_tasks()[name])


def _ours(shape, is_day, options, folder):
    """Our seconds, and those of one sort. It leaves the peers the same rows, and a plan of the same tasks."""
    data = SHAPES[shape](options.scale)
    plan = {"measurements": MEASUREMENTS, "factors": list(FACTORS)}
    if is_day:
        data = with_covariates(data)
        margins = _margins(data, shape == "acs").items()
        plan["margins"] = {task: {name: list(known.values()) for name, known in each.items()} for task, each in margins}
    make_tasks = partial(_slow_tasks if is_day else _quick_tasks, data, shape == "acs")
    chosen = [name for name in make_tasks() if is_chosen(f"{shape}: {name}", options.only)]
    seconds = {name: _first_and_repeated(make_tasks, name) for name in chosen}
    if options.svy:
        data.to_parquet(folder / "rows.parquet")
    if options.rscript and shape != "large":
        plan |= _write_for_r(data, folder / "rows.bin")
    (folder / "plan.json").write_text(json.dumps(plan))
    return seconds, one_sort(data["value"].to_numpy())


def _peer(program, arguments, tasks):
    """The peer's version, and its seconds for those of the tasks that it has."""
    if program is None or not tasks:
        return {"seconds": {}}
    command = [program, *map(str, arguments), *tasks]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()[-1])


def _tasks_for_r(shape, is_day, tasks):
    if shape == "large":
        return []
    return [task for task in tasks if task in R_ON_ACS or not (is_day and shape == "acs")]


def _against_peers(options, shapes, is_day):
    rows = []
    gains = {"svy": [], "R survey": []}
    versions = dict.fromkeys(gains, "(not run)")
    for shape in shapes:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            ours, sort = alone(_ours, shape, is_day, options, folder)
            peers = {
                "svy": _peer(options.svy, ["-m", "tests.benchmarks.peer_svy", folder], ours),
                "R survey": _peer(options.rscript, [R_SCRIPT, folder], _tasks_for_r(shape, is_day, ours)),
            }
        for task, (first, repeated) in ours.items():
            row = [f"`{shape}`: {task}", f"{1000 * first:,.1f}", f"{1000 * repeated:,.1f}", times(repeated / sort)]
            for peer, found in peers.items():
                if task not in found["seconds"]:
                    row += ["", ""]
                    continue
                gains[peer].append(found["seconds"][task] / np.array([first, repeated]))
                versions[peer] = found["version"]
                row += map(times, gains[peer][-1])
            rows.append(row)
    header = ["Task", "First call, ms", "Repeated, ms", "Repeated over `argsort`"]
    means = ["**Geometric mean**", "", "", ""]
    for peer, pairs in gains.items():
        for column, call in enumerate(["First", "Repeated"]):
            header.append(f"{call}: speed against {peer} {versions[peer]}")
            means.append(f"**{times(statistics.geometric_mean(pair[column] for pair in pairs))}**" if pairs else "")
    return table(header, [*rows, means])


def race(options):
    """Means, quantiles and curves, which take milliseconds."""
    return _against_peers(options, SHAPES, is_day=False)


def day(options):
    """Models, weighting and tables: the work that users wait for."""
    return _against_peers(options, ["health", "acs"], is_day=True)


def _floor_seconds(scale):
    data = SHAPES["acs"](scale)
    weights = np.ascontiguousarray(data.filter(regex="^weight").to_numpy().T)
    values = data["value"].to_numpy()

    def make_tasks():
        design = design_of(data, replicated=True)
        return {
            "One matrix-vector product over all the weights": lambda: weights @ values,
            "Mean": lambda: sv.svymean("~value", design).to_frame(),
            "Means by region": lambda: sv.svymean("~value", design, by="~region").to_frame(),
        }

    # The product comes last, since BLAS's threads go on spinning after it.
    seconds = {name: _first_and_repeated(make_tasks, name) for name in reversed(make_tasks())}
    return dict(reversed(seconds.items()))


def floor(options):
    """A mean on replicates must read every weight once, so the memory's bandwidth bounds its speed."""
    seconds = alone(_floor_seconds, options.scale)
    least = min(next(iter(seconds.values())))
    rows = [
        [name, *(f"{1000 * taken:.1f}" for taken in pair), *(times(taken / least) for taken in pair)]
        for name, pair in seconds.items()
    ]
    return table(["On `acs`", "First call, ms", "Repeated, ms", "First over the product", "Repeated over it"], rows)


def _small(folder):
    rng = np.random.default_rng(1)
    population = pd.DataFrame({"size": rng.gamma(2, 150, 400)})
    sample = population.sample(50, random_state=rng).assign(weight=8.0, units=400)
    sample["value"] = 3 * sample["size"] + 8 * np.sqrt(sample["size"]) * rng.normal(size=50)
    plan = _write_for_r(sample, folder / "rows.bin") | {"sizes": population["size"].tolist()}
    (folder / "plan.json").write_text(json.dumps(plan))
    points = np.quantile(sample["value"], np.arange(1, 12) / 12)

    def fifty_times():
        for _ in range(50):
            design = sv.SurveyDesign(sample, weights="~weight", fpc="~units", population=population)
            sv.svycdf("~value", design, aux="~size", method="ps", at=points)

    return fastest(fifty_times) / 50


def small_sample(options):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours = alone(_small, folder)
        theirs = _peer(options.rscript, [R_SCRIPT, folder], ["small"])["seconds"]
    row = ["Design and `ps` CDF at 11 points, n = 50", f"{1000 * ours:.2f}"]
    return table(
        ["Task", "Milliseconds", "Speed against R survey"], [[*row, times(theirs["small"] / ours) if theirs else ""]]
    )
