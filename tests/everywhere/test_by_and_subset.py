"""A domain has one answer, whether it is asked for with by= or with subset(): every function, on every design."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pysvydesign as sv
from tests.design import twins


def unclustered():
    return twins.declare(strata="~stratum", weights="~w")


def poststratified(design):
    return design.post_stratify("~group")


DESIGNS = {
    **{
        kind: lambda kind=kind: twins.pair(kind)[0] for kind in twins.TWINS if kind != "standardised"
    },  # it refuses both
    "poststratified": lambda: poststratified(twins.two_stages()),
    "poststratified rows": lambda: poststratified(unclustered()),
    "poststratified jackknife": lambda: poststratified(twins.with_replacement()).as_replicate("JKn"),
    "calibrated rows": lambda: twins.calibrated(unclustered()),
}
QUICK = ("two stages", "calibrated", "nonresponse", "read replicates", "poststratified", "poststratified rows")
POINTS = [17, 21, 26]


def call(function, *formulas, after=(), then=lambda result: result, **options):
    return lambda design, **more: then(function(*formulas, design, *after, **options, **more))


def weighted_mean(rows, weights):
    return np.average(rows["amount"], weights=weights)


CALLS = {
    "mean": call(sv.svymean, "~amount + I(y > 20)"),
    "total": call(sv.svytotal, "~amount + I(y > 20)"),
    "ratio": call(sv.svyratio, "~amount", "~x"),
    "variance": call(sv.svyvar, "~y + x"),
    "correlation": call(sv.svycorr, "~y + x"),
    "proportion": call(sv.svyciprop, "~I(y > 20)"),
    "table": call(sv.svytable, "~I(y > 20)"),
    "cdf": call(sv.svycdf, "~y", at=POINTS),
    "quantile": call(sv.svyquantile, "~y", after=[[0.4, 0.6]]),
    "density": call(sv.svydensity, "~y", at=POINTS, bandwidth=3),
    "smooth mean": call(sv.svysmooth, "amount ~ x", at=[19, 21]),
    "smooth quantile": call(sv.svysmooth, "y ~ x", after=["quantreg"], at=[19, 21]),
    "histogram": call(sv.svyhist, "~y", bins=[0, *POINTS, 200]),
    "gini": call(sv.svygini, "~amount"),
    "theil": call(sv.svyinequality, "~amount"),
    "quintile share": call(sv.svyqsr, "~amount"),
    "lorenz": call(sv.svylorenz, "~amount", after=[[0.2, 0.6]]),
    "concentration": call(sv.svyconcentration, "~amount", rank="~x"),
    "poverty": call(sv.svypoverty, "~y", line=20),
    "poverty gap": call(sv.svypoverty, "~y", line=20, measure="gap"),
    "own statistic": call(sv.svystat, weighted_mean, rng=1),
    "linear": call(sv.svyglm, "amount ~ x"),
    "logistic": call(sv.svyglm, "coin ~ x", family="quasibinomial"),
    "ordinal": call(sv.svyolr, "factor(die) ~ x"),
    "multinomial": call(sv.svymultinom, "factor(die) ~ x"),
    "quantile regression": call(sv.svyrq, "y ~ x"),
    "nonlinear": call(sv.svynls, "amount ~ a + b * x", start={"a": 0, "b": 0}),
    "instruments": call(sv.svyivreg, "amount ~ x | I(2 * x)"),
    "censored": call(sv.svysurvreg, "Surv(amount, coin) ~ x", dist="gaussian"),
    "cox": call(sv.svycoxph, "Surv(amount, coin) ~ x"),
    "survival": call(sv.svykm, "Surv(y, coin) ~ 1", at=POINTS),
    **{f"mean {name}": call(sv.svymean, "~amount", aux="~x", method=name) for name in ["ps", "ratio"]},
    **{f"cdf {name}": call(sv.svycdf, "~y", at=POINTS, aux="~x", method=name) for name in ["ps", "calibration"]},
}


@cache
def with_domains(kind):
    """Domain 0 holds most of the sample and domain 1 misses some PSUs. Their amounts are skewed, and far apart."""
    design = DESIGNS[kind]()
    rng = np.random.default_rng(25)
    rows = len(design.data)
    part = ((rng.random(rows) < 0.4) & (design.data["psu"].to_numpy() % 5 > 0)).astype(int)
    amount = rng.lognormal(0, 1, rows) * 1e4**part
    return design.assign(part=part, amount=amount, coin=rng.integers(0, 2, rows), die=rng.integers(0, 3, rows))


@pytest.mark.filterwarnings("ignore::pysvydesign.SurveyWarning")
@pytest.mark.parametrize("inference", ["robust", pytest.param("classical", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind not in QUICK)) for kind in DESIGNS]
)
@pytest.mark.parametrize("name", CALLS)
def test_by_and_subset_agree(name, kind, inference):
    design = with_domains(kind)
    domain = "group" if name == "mean ratio" else "part"  # its domains must be known in the population
    together = CALLS[name](design, by=f"~{domain}", inference=inference).to_frame()
    for part in (0, 1):
        alone = CALLS[name](design.subset(f"{domain} == {part}"), inference=inference).to_frame()
        found = together[together[domain] == part].reset_index(drop=True)
        columns = ["estimate", "se", "lower", "upper", "df", "n"]
        assert alone[columns].notna().all(axis=None)
        pd.testing.assert_frame_equal(found[columns], alone[columns], check_dtype=False, rtol=1e-6, atol=1e-10)


def test_a_calibrated_domains_skewness_is_that_of_its_residuals_from_the_whole_sample():
    """Poststratifying to the number of rows turns a domain's total into a multiple of the mean of y in it, or 0."""
    rng = np.random.default_rng(25)
    psu = np.repeat(np.arange(30), rng.integers(2, 40, 30))
    is_first = np.diff(psu, prepend=-1) > 0  # so that the domain reaches every PSU
    rows = pd.DataFrame({"psu": psu, "y": rng.lognormal(0, 1.5, len(psu)), "all": 1, "w": 10.0})
    rows["inside"] = is_first | (rng.random(len(psu)) < 0.3)
    design = sv.SurveyDesign(rows, ids="~psu", weights="~w", inference="robust")
    total = sv.svytotal("~y", design.post_stratify("~all", {1: 10 * len(psu)}), by="~inside")
    mean = sv.svymean("~I(y * inside)", design)
    left_to_a_mean = np.cbrt(1 - 4 / mean.record.df[0])  # its leverage and degrees of freedom take the rest
    assert total.record.shape.skewness[1] * left_to_a_mean == pytest.approx(mean.record.shape.skewness[0])
    assert mean.record.shape.skewness[0] > 0.1
