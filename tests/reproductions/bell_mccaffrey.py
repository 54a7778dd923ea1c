"""Robust limits beside R's Bell-McCaffrey ones: `python -m tests.reproductions.bell_mccaffrey SAMPLES RSCRIPT`.

Samples are drawn from California's schools as apiclus2 was: 40 districts, and up to 5 schools in each.
"""

import io
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd

import pysvydesign as sv

FORMULA = "api00 ~ ell + meals + mobility"
IN_R = f"""
suppressMessages(library(survey))
rows <- read.csv(file("stdin"))
limits <- lapply(split(rows, rows$sample), function(one) confint(svyglm(
  {FORMULA}, svydesign(~dnum, weights = ~w, data = one), std.errors = "Bell-McCaffrey", degf = TRUE)))
write.csv(do.call(rbind, limits), row.names = FALSE)
"""


def study(samples, rscript):
    schools = sv.datasets.load("apipop")[["dnum", "api00", "ell", "meals", "mobility"]].dropna()
    truth = sv.svyglm(FORMULA, sv.SurveyDesign(schools.assign(w=2.0), weights="~w")).estimate
    rng = np.random.default_rng(31)
    districts = schools["dnum"].unique()
    drawn, ours = [], []
    for sample in range(samples):
        rows = schools[schools["dnum"].isin(rng.choice(districts, 40, replace=False))].sample(frac=1, random_state=rng)
        size = rows.groupby("dnum")["dnum"].transform("size")
        rows = rows.assign(sample=sample, w=len(districts) / 40 * np.maximum(size / 5, 1)).groupby("dnum").head(5)
        drawn.append(rows.sort_values("dnum"))
        ours.append(sv.svyglm(FORMULA, sv.SurveyDesign(drawn[-1], ids="~dnum", weights="~w")).confint())
    text = pd.concat(drawn).to_csv(index=False)
    answer = subprocess.run([rscript, "-e", IN_R], input=text, capture_output=True, text=True, check=True).stdout
    found = {}
    for name, limits in {"robust": ours, "R": pd.read_csv(io.StringIO(answer))}.items():
        lower, upper = np.reshape(limits, (samples, len(truth), 2)).transpose(2, 0, 1)
        found[name, "coverage"] = 100 * ((lower <= truth.to_numpy()) & (truth.to_numpy() <= upper)).mean(axis=0)
        found[name, "median width"] = np.nanmedian(upper - lower, axis=0)
    return pd.DataFrame(found, index=truth.index)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sv.SurveyWarning)
    print(study(int(sys.argv[1]), sys.argv[2]).round(2))
