"""How often 95% limits hold the census's value: `python -m tests.models.coverage STUDY SAMPLES [ANALYSIS...]`."""

import sys
import warnings
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd

import pysvydesign as sv
from tests.populations import clustered

SPELL = "Surv(time, event)"


@cache
def people():
    """Simulated: 100,000 people in 2,000 PSUs. No model below is exactly true of them."""
    frame = clustered(50)
    rng = np.random.default_rng(18)
    x = (np.log(frame["x"]) - 3) / 0.3
    score = 0.6 * x + 0.5 * frame["group"] + rng.normal(0, 0.4, 2000)[frame["psu"]]
    failure = rng.weibull(1.3, len(frame)) * np.exp(-0.6 * score)
    censoring = rng.uniform(0.3, 2.5, len(frame))
    return frame.assign(
        x=x,
        y=score + rng.logistic(size=len(frame)) * np.exp(0.1 * x),
        count=rng.poisson(np.exp(0.5 * score) * rng.gamma(2, 0.5, len(frame))),
        time=np.minimum(failure, censoring).round(2),
        event=failure <= censoring,
    )


@cache
def schools():
    """California's schools, in districts of up to 60. A score stands in for a time, censored if a target was missed."""
    frame = sv.datasets.load("apipop").rename(columns={"dnum": "psu"})
    size = frame.groupby("psu")["psu"].transform("size")
    return frame.assign(
        stratum=np.digitize(size, [4, 9, 20]),
        x=(frame["meals"] - 45) / 30,
        group=(frame["stype"] != "E").astype(int),
        y=(frame["api00"] - 660) / 100,
        count=frame["emer"].fillna(0),
        time=(frame["api00"] - 340) / 500,
        event=frame["sch.wide"] == "Yes",
    )[size <= 60]


def normal(y, mean, spread):
    return -(((y - mean) / np.exp(spread)) ** 2) / 2 - spread


def analyses(design, inference, names):
    options = {"inference": inference}
    grade = "cut(y, c(-Inf, -0.5, 1, Inf))"
    times = [0.4, 0.6, 0.9]
    start = {"a": 5, "b": 0, "c": 0}
    logit = cache(lambda: sv.svyglm("I(y > 0) ~ x + group", design, family="binomial", **options))
    cox = cache(lambda: sv.svycoxph(f"{SPELL} ~ x + group", design, **options))
    calls = {
        "linear": lambda: sv.svyglm("y ~ x + group", design, **options),
        "logistic": logit,
        "negative binomial": lambda: sv.svyglm("count ~ x + group", design, family="negative_binomial", **options),
        "ordinal": lambda: sv.svyolr(f"{grade} ~ x + group", design, **options),
        "multinomial": lambda: sv.svymultinom(f"{grade} ~ x", design, **options),
        "quantile regression": lambda: sv.svyrq("y ~ x + group", design, [0.5, 0.9], **options),
        "Cox": cox,
        "margins": lambda: logit().margins("~group"),
        "margins by group": lambda: logit().margins("~group", by="~I(x > 0)"),
        "effects": lambda: logit().effects("~group + x"),
        "risk ratio": lambda: logit().effects("~group", type="ratio"),
        "Cox margins": lambda: cox().margins("~group", times=0.6),
        "Kaplan-Meier": lambda: sv.svykm(f"{SPELL} ~ 1", design, at=times, **options),
        "Cox curve": lambda: cox().predict(pd.DataFrame({"x": [0.5], "group": 1}), type="curve", at=times),
    }
    on_request = {
        "Cox curve, far out": lambda: cox().predict(pd.DataFrame({"x": [-1, 1.5], "group": 0}), type="curve", at=times),
        "own likelihood": lambda: sv.svymle(normal, design, {"mean": "y ~ x + group", "spread": "~x"}, **options),
        "Weibull": lambda: sv.svysurvreg("Surv(time + 0.01, event) ~ x + group", design, **options),
        "lognormal": lambda: sv.svysurvreg("Surv(time + 0.01, event) ~ x + group", design, dist="lognormal", **options),
        "tobit": lambda: sv.svysurvreg("Surv(pmin(y, 1), y < 1) ~ x + group", design, dist="gaussian", **options),
        "nonlinear": lambda: sv.svynls("I(y + 5) ~ a * exp(b * x) + c * group", design, start, **options),
        "instruments": lambda: sv.svyivreg("y ~ x + group | I(x > 0) + group", design, **options),
        "quasi": lambda: sv.svyglm("count ~ x + group", design, family="quasi(log, 'mu^2')", **options),
    }
    return {name: (calls | on_request)[name]() for name in names or calls}


#: The population, the PSUs drawn in each stratum, the units drawn in each PSU, and the kind of inference.
STUDIES = {
    "simulated": (people, 3, 6, "classical"),
    "simulated-robust": (people, 3, 6, "robust"),
    "schools": (schools, 15, 12, "classical"),
    "schools-robust": (schools, 15, 12, "robust"),
}


def coverage(study, samples, names=()):
    """For each analysis, the share of samples whose limits hold the census's value, estimate by estimate."""
    make_population, psus, take, inference = STUDIES[study]
    population = make_population()
    census = analyses(sv.SurveyDesign(population.assign(w=2.0), ids="~psu", weights="~w"), "classical", names)
    plan = sv.simulate.TwoStage("~psu", strata="~stratum", psus=psus, take=take)
    rng = np.random.default_rng(18)
    held = dict.fromkeys(census, 0)
    for _ in range(samples):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sv.SurveyWarning)
            found = analyses(plan.draw(population, rng=rng), inference, names)
        for name, result in found.items():
            lower, upper = result.confint().to_numpy().T
            truth = np.asarray(census[name])
            held[name] += (lower <= truth) & (truth <= upper)
    return {name: count / samples for name, count in held.items()}


def pvalues_by_lot(districts, take, groups, samples):
    """Of a logit's Wald test that groups of districts, drawn by lot, differ. A sample with separation is left out."""
    rng = np.random.default_rng(3)
    population = sv.datasets.load("apipop")[["dnum", "api00"]]
    found = []
    for _ in range(samples):
        design = sv.simulate.TwoStage("~dnum", psus=districts, take=take).draw(population, rng=rng)
        lots = design.assign(k=rng.permutation(districts)[pd.factorize(design.data["dnum"])[0]] % groups)
        with suppress(sv.SurveyError), warnings.catch_warnings(action="ignore", category=sv.SurveyWarning):
            model = sv.svyglm("I(api00 > 670) ~ factor(k)", lots, family="binomial")
            found.append(model.wald_test("~factor(k)").pvalue)
    return np.array(found)


if __name__ == "__main__":
    if sys.argv[1] == "lots":
        for case in [(15, 1000, 2), (15, 1000, 3), (40, 5, 2), (40, 5, 3)]:
            print(case, f"{np.mean(pvalues_by_lot(*case, int(sys.argv[2])) < 0.05):.1%} rejected")
    else:
        for name, shares in coverage(sys.argv[1], int(sys.argv[2]), sys.argv[3:]).items():
            print(f"{name:20}", *(f"{100 * share:5.1f}" for share in shares))
