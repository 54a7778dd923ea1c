"""Small domains' limits, and those of their contrasts, on populations beside the counties' study.

Each row is over all domains and the three quartiles. A contrast is of two domains that are next in size.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import pysvydesign as sv
from tests.reproductions.common import show

SCHOOLS = sv.datasets.load("apipop")
#: The variable, its auxiliary and the plan.
STUDIES = {
    "scores": ("api00", "api99", sv.simulate.Stratified("~stype", {"E": 100, "H": 50, "M": 50})),
    "English learners": ("ell", "meals", sv.simulate.Stratified("~stype", {"E": 300, "H": 100, "M": 100})),
    "graduates' children": ("grad.sch", "api99", sv.simulate.Stratified("~stype", {"E": 1400, "H": 300, "M": 300})),
}
WITH_AUX = ("adaptive", "ebp", "m", "greg")


def holds(frame, truth):
    is_known = frame["lower"].notna().to_numpy()
    covered = (frame["lower"].to_numpy() <= truth + 1e-9) & (truth - 1e-9 <= frame["upper"].to_numpy())
    return np.where(is_known, covered, np.nan)


def study(y, x, plan, methods, samples):
    units = SCHOOLS[["stype", "cname"]].assign(y=SCHOOLS[y], x=SCHOOLS[x])
    at = units["y"].quantile([0.25, 0.5, 0.75], interpolation="lower").to_numpy()
    truth = pd.DataFrame(units["y"].to_numpy()[:, None] <= at).groupby(units["cname"].to_numpy()).mean()
    means = units.groupby("cname", observed=True)["y"].mean()[truth.index].to_numpy()
    by_size = np.argsort(units["cname"].value_counts()[truth.index].to_numpy(), kind="stable")
    pairs = np.eye(len(truth))[by_size[1::2]] - np.eye(len(truth))[by_size[2::2]]
    contrasts = np.kron(pairs, np.eye(3))
    shares = truth.to_numpy().ravel()

    rows = []
    for method in methods:
        options = {"aux": "~x"} if method in WITH_AUX else {"groups": "~stype"}
        options |= {"replicates": 50, "rng": 1} if method == "ebp" else {}
        found = {"shares": [], "means": [], "contrasts": [], "errors": [], "claimed": []}
        for seed in range(samples):
            curves = sv.svydomaincdf("~y", plan.draw(units, rng=seed), by="~cname", at=at, method=method, **options)
            frame = curves.to_frame()
            found["shares"].append(holds(frame, shares))
            found["errors"].append((frame["estimate"].to_numpy() - shares) ** 2)
            found["claimed"].append(frame["rmse"].to_numpy() ** 2)
            known = contrasts[np.abs(contrasts) @ frame["lower"].isna() == 0]
            if len(known):
                found["contrasts"] += [
                    *holds(sv.svycontrast(curves, dict(enumerate(known))).to_frame(), known @ shares)
                ]
            if seed % 4 == 0:
                found["means"].append(holds(curves.mean().to_frame(), means))
        by_domain = np.nanmean(np.reshape(found["shares"], (samples, -1, 3)), axis=(0, 2))
        rows.append(
            {
                "method": method,
                "rmse": np.nanmean(np.sqrt(np.nanmean(found["errors"], axis=0))),
                "claimed over actual": np.sqrt(np.nanmean(found["claimed"]) / np.nanmean(found["errors"])),
                "coverage": np.nanmean(found["shares"]),
                "worst tenth": np.nanquantile(by_domain, 0.1),
                "of means": np.nanmean(found["means"]),
                "of contrasts": np.nanmean(found["contrasts"]),
            }
        )
    return pd.DataFrame(rows).round(3)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if sys.argv[1:] else 40
    for name, (y, x, plan) in STUDIES.items():
        show(name, study(y, x, plan, sys.argv[2:] or ("adaptive", "ebp", "m", "greg", "dm0", "ps", "direct"), count))
