"""Times svy, under any interpreter that has it: ``python -m tests.benchmarks.peer_svy FOLDER TASK...``."""

import json
import sys
from functools import partial
from pathlib import Path

import polars as pl
import svy

from tests.benchmarks.measure import fastest

folder = Path(sys.argv[1])
plan = json.loads((folder / "plan.json").read_text())
data = pl.read_parquet(folder / "rows.parquet")
if "weight1" in data.columns:
    data = data.rename({"weight": "main"})  # svy finds replicates by their prefix
    design = svy.Design(wgt="main", rep_wgts=svy.SdrWgts(prefix="weight", n_reps=80))
    options = {"method": "replication"}
else:
    design = svy.Design(stratum="stratum", psu="area", wgt="weight")
    options = {}
sample = svy.Sample(data, design)
ready = sample.estimation
measurements = plan["measurements"]
covariates = [*measurements, *(svy.Cat(name) for name in plan["factors"])]


def raked_mean(controls):
    return sample.weighting.rake(controls=controls, tol=1e-8).estimation.mean("value", **options)


def table_one():
    """svy has no such table, so these are the estimates and tests that it holds."""
    for by in (None, "sex"):
        ready.mean(measurements, by=by, **options)
        for name in ("age", "race"):
            ready.prop(name, by=by, **options)
    for name in measurements:
        sample.categorical.ttest(name, group="sex", **options)
    for name in ("age", "race"):
        sample.categorical.tabulate(name, "sex", **options)


tasks = {
    "design and mean": lambda: svy.Sample(data, design).estimation.mean("value", **options),
    "means by region": lambda: ready.mean("value", by="region", **options),
    "deciles": lambda: ready.quantile("value", p=[k / 10 for k in range(1, 10)], **options),
    "medians by region": lambda: ready.quantile("value", p=[0.5], by="region", **options),
    "linear model": lambda: sample.glm.fit("value", x=covariates, **options),
    "logistic model": lambda: sample.glm.fit("ill", x=covariates, family="binomial", **options),
    "cross-table test": lambda: sample.categorical.tabulate("age", "race", **options),
    "shares by region": lambda: ready.prop("age", by="region", **options),
    "8 means by region": lambda: ready.mean(measurements, by="region", **options),
    "rank test": lambda: sample.categorical.ranktest("value", group="sex", score="kruskal-wallis", **options),
    "Table 1": table_one,
}
for task, margins in plan.get("margins", {}).items():
    by_label = {name: dict(zip(data[name].unique().sort(), own, strict=True)) for name, own in margins.items()}
    tasks[task] = partial(raked_mean, by_label)

# svy imports much on first use, which must not count against a task that is run only once.
few = svy.Sample(data.head(500), svy.Design(wgt=design.wgt))
few.estimation.mean("value")
if "ill" in data.columns:
    few.glm.fit("ill", x=measurements, family="binomial")
seconds = {name: fastest(tasks[name]) for name in sys.argv[2:] if name in tasks}
print(json.dumps({"version": svy.__version__, "seconds": seconds}))
