"""How often `svysmooth`'s 95% limits hold a real population's curve, and `multiframe`'s its mean and total.

`python -m tests.reproductions.smoothing [SAMPLES] [INFERENCE]` prints the figures of docs/validation.md.
A population's curve is a spline of 10 pieces through all of its units, which neither of the estimators has a hand in.
"""

import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.interpolate import BSpline

import pysvydesign as sv
from pysvydesign.simulate import SimpleRandom, TwoStage
from tests.coverage.by_point import PAIRS, STRATIFIED, TWO_STAGES, schools

PIECES = 10
PERCENTILES = np.array([2, 5, 10, 25, 40, 50, 60, 75, 90, 95, 98])


def as_drawn(design):
    return design


#: The variables, the quantile (None for the mean), the plan, and what is done to each sample.
SCENARIOS = {
    "mean, 200 in 3 strata": ("api00", "meals", None, STRATIFIED, as_drawn),
    "mean, 1,000 schools": ("api00", "ell", None, SimpleRandom(1000), as_drawn),
    "mean, 100 districts": ("api00", "ell", None, TwoStage("~dnum", psus=100, take=5), as_drawn),
    "mean, 40 districts, jackknife": ("api00", "meals", None, TWO_STAGES, lambda design: design.as_replicate()),
    "mean, 30 districts, Fay": ("api00", "meals", None, PAIRS, lambda design: design.as_replicate("Fay", rho=0.5)),
    "mean, calibrated": ("api00", "meals", None, TWO_STAGES, lambda design: design.calibrate("~x", calfun="raking")),
    "mean, skewed y": ("enroll", "api00", None, SimpleRandom(300), as_drawn),
    "mean, skewed x": ("api.stu", "enroll", None, STRATIFIED, as_drawn),
    "mean, x of the district": ("api00", "district", None, TWO_STAGES, as_drawn),
    "median, x of the district": ("api00", "district", 0.5, TWO_STAGES, as_drawn),
    "share": ("high", "meals", None, SimpleRandom(300), as_drawn),
    "median, 200 in 3 strata": ("api00", "meals", 0.5, STRATIFIED, as_drawn),
    "median, 100 districts": ("api00", "ell", 0.5, TwoStage("~dnum", psus=100, take=5), as_drawn),
    "0.9 quantile, 1,000 schools": ("api00", "ell", 0.9, SimpleRandom(1000), as_drawn),
    "0.9 quantile, 200 in 3 strata": ("api00", "meals", 0.9, STRATIFIED, as_drawn),
}


@cache
def population(y, x):
    if y == "high":
        return schools("api00", x).assign(y=lambda frame: 1.0 * (frame["y"] > 650))
    if x == "district":
        return schools(y, "meals").assign(x=lambda frame: frame.groupby("dnum")["x"].transform("mean"))
    return schools(y, x)


def true_curve(frame, at, share):
    knots = np.pad(np.unique(frame["x"].quantile(np.linspace(0, 1, PIECES + 1))), 3, mode="edge")
    basis = BSpline.design_matrix(frame["x"].to_numpy(float), knots, 3)
    y = frame["y"].to_numpy(float)
    if share is None:
        return BSpline(knots, np.linalg.lstsq(basis.toarray(), y)[0], 3)(at)
    dual = optimize.linprog(
        -y, A_eq=sparse.csr_array(basis.T), b_eq=np.zeros(basis.shape[1]), bounds=(share - 1, share)
    )
    return BSpline(knots, -dual.eqlin.marginals, 3)(at)


def coverage(frame, share, plan, change, samples, inference="robust"):
    """At each point, and of the band. A point beyond a sample's values has no limits, and does not count."""
    at = np.percentile(frame["x"], PERCENTILES)
    truth = true_curve(frame, at, share)
    if frame["y"].isin([0, 1]).all():
        truth = truth.clip(0, 1)
    options = {} if share is None else {"method": "quantreg", "quantile": share}
    rng = np.random.default_rng(31)
    held = []
    for _ in range(samples):
        with warnings.catch_warnings(action="ignore", category=sv.SurveyWarning):
            curve = sv.svysmooth("y ~ x", change(plan.draw(frame, rng=rng)), at=at, inference=inference, **options)
        lower, upper = curve.confint().to_numpy().T
        band = curve.band(rng=rng)
        escapes = ((truth < band["lower"]) | (truth > band["upper"])).any()
        held.append([*np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper)), not escapes])
    return pd.Series(np.nanmean(held, axis=0), [*PERCENTILES, "band"])


def scenario_coverage(name, samples, inference="robust"):
    y, x, *rest = SCENARIOS[name]
    return coverage(population(y, x), *rest, samples, inference)


def frame_coverage(samples, estimator):
    """Of a mean and a total, from districts' lists that lack the poorest schools, and a list of the poorer half."""
    frame = schools("api00", "meals")
    first, second = frame[frame["x"] < 80], frame[frame["x"] > 45]
    chances = {"a": 100 / first["dnum"].nunique() * (frame["x"] < 80), "b": 150 / len(second) * (frame["x"] > 45)}
    chances["a"] *= np.minimum(5 / frame["dnum"].map(first["dnum"].value_counts()).fillna(1), 1)
    first, second = (part.assign(**chances) for part in (first, second))
    overlap = "~a + b" if estimator == "expected" else "~I(a > 0) + I(b > 0)"
    rng = np.random.default_rng(31)
    held = []
    for _ in range(samples):
        designs = [TwoStage("~dnum", psus=100, take=5).draw(first, rng=rng), SimpleRandom(150).draw(second, rng=rng)]
        design = sv.multiframe(designs, [overlap] * 2, estimator)
        limits = [function("~y", design).confint().to_numpy()[0] for function in (sv.svymean, sv.svytotal)]
        held.append(
            [low <= truth <= high for (low, high), truth in zip(limits, frame["y"].agg(["mean", "sum"]), strict=True)]
        )
    return pd.Series(np.mean(held, axis=0), ["mean", "total"])


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    for kind in sys.argv[2:] or ["robust"]:
        table = pd.DataFrame({name: scenario_coverage(name, count, kind) for name in SCENARIOS}).T
        print(kind, (100 * table).round().astype(int).to_string(), sep="\n")
    print(pd.DataFrame({name: frame_coverage(count, name) for name in ("constant", "expected")}))
