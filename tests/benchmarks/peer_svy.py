"""Times svy on a Parquet file, under any interpreter that has it: ``python -m tests.benchmarks.peer_svy FILE``."""

import json
import sys

import polars as pl
import svy

from tests.benchmarks.measure import fastest

data = pl.read_parquet(sys.argv[1])
if "weight1" in data.columns:
    data = data.rename({"weight": "main"})  # svy finds replicates by their prefix
    design = svy.Design(wgt="main", rep_wgts=svy.SdrWgts(prefix="weight", n_reps=80))
    options = {"method": "replication"}
else:
    design, options = svy.Design(stratum="stratum", psu="area", wgt="weight"), {}
ready = svy.Sample(data, design).estimation
seconds = {
    "design and mean": fastest(lambda: svy.Sample(data, design).estimation.mean("value", **options)),
    "means by region": fastest(lambda: ready.mean("value", by="region", **options)),
    "deciles": fastest(lambda: ready.quantile("value", p=[k / 10 for k in range(1, 10)], **options)),
    "medians by region": fastest(lambda: ready.quantile("value", p=[0.5], by="region", **options)),
}
print(json.dumps({"version": svy.__version__, "seconds": seconds}))
