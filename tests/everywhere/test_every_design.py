"""Every estimator on every kind of design. A new estimator joins with one line in ESTIMATORS.

Each design has a twin, which reaches the same weights and variance by another route.
"""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest

import pysvydesign as sv
from tests.design.twins import SLOW, TWINS, pair, with_replacement


def cdf(method, **options):
    return lambda design, by: sv.svycdf("~y", design, at=[17, 21, 26], by=by, method=method, **options)


def quantile(method, **options):
    return lambda design, by: sv.svyquantile("~y", design, [0.4, 0.6], by=by, method=method, **options)


def domains(method, **options):
    options = options or {"groups": "~I(x > 20)"}
    return lambda design, by: sv.svydomaincdf("~y", design, at=[17, 21, 26], by=by, method=method, **options)


def poverty(measure, design, by):
    return sv.svypoverty("~y", design, measure=measure, share=0.9, median="overall", by=by)  # a twin has no waves


def mean(method, design, by):
    return sv.svymean("~y", design, aux="~x", method=method, by=by)


ESTIMATORS = {
    "mean": lambda design, by: sv.svymean("~y + I(y > 20)", design, by=by),
    "total": lambda design, by: sv.svytotal("~y", design, by=by),
    "ratio": lambda design, by: sv.svyratio("~y", "~x", design, by=by),
    "variance": lambda design, by: sv.svyvar("~y + x", design, by=by),
    "proportion": lambda design, by: sv.svyciprop("~I(y > 20)", design, by=by, method="beta"),
    "table": lambda design, by: sv.svytable("~I(y > 20)", design, by=by),
    "glm": lambda design, by: sv.svyglm("I(y > 20) ~ x", design, family="binomial", by=by),
    "contrast": lambda design, by: sv.svycontrast(sv.svyquantile("~y", design, 0.5, by=by), "`1` / `0`"),
    "plausible values": lambda design, by: sv.withPV(
        {"z": ["x", "y"]}, design, lambda own: sv.svymean("~z", own, by=by)
    ),
    "concentration": lambda design, by: sv.svyconcentration("~y", design, rank="~x", by=by),
    "decomposition": lambda design, by: sv.svydecompose(
        "y ~ I(floor(10 * x) %% 2)", design, covariates="~I(x > 20)", by=by
    ),
    "gini": lambda design, by: sv.svygini("~y", design, by=by),
    "quintile share": lambda design, by: sv.svyqsr("~y", design, by=by),
    "lorenz": lambda design, by: sv.svylorenz("~y", design, [0.2, 0.6], by=by),
    **{f"poverty {name}": partial(poverty, name) for name in ["rate", "gap", "median_gap"]},
    **{f"mean {name}": partial(mean, name) for name in ["ps", "ratio", "combined_ratio", "separate_ratio"]},
    "every jump": lambda design, by: sv.svycdf("~y", design, by=by),
    "score": lambda design, by: sv.svyquantile("~y", design, 0.5, by=by, interval_type="score"),
    "kernel": lambda design, by: sv.svydensity("~y", design, at=[17, 21, 26], bandwidth=3, by=by),
    "smoothed": lambda design, by: sv.svydensity("~y", design, at=[17, 21, 26], binned=True, bins=12, by=by),
    "postbinned": lambda design, by: sv.svydensity(
        "~y", design, at=[17, 26], binned="post", bins=12, bandwidth=3, by=by
    ),
    "polygon": lambda design, by: sv.svydensity("~y", design, at=[17, 21, 26], binned="polygon", bins=12, by=by),
    "smooth mean": lambda design, by: sv.svysmooth("y ~ x", design, at=[19, 21], by=by),
    "smooth median": lambda design, by: sv.svysmooth("y ~ x", design, "quantreg", at=[19, 21], by=by),
    "histogram": lambda design, by: sv.svyhist("~y", design, bins=[0, 17, 21, 26, 200], by=by),
    "smoothed quantile": lambda design, by: sv.svydensity("~y", design, binned=True, by=by).quantile(0.5),
    **{f"cdf {name}": cdf(name) for name in ["hajek", "ht", "ht_complement", "ht_mixed"]},
    **{f"cdf {name}": cdf(name, aux="~x") for name in ["ps", "calibration", "ratio", "difference", "rkm", "dorfman"]},
    **{f"cdf {name}": cdf(name, aux="~x") for name in ["wang_dorfman", "model_calibration", "pseudo_el", "local_poly"]},
    **{f"cdf {name}": cdf(name, aux="~x") for name in ["cd", "mak_kuk", "kuo", "kuk"]},
    **{
        f"domains {name}": domains(name) for name in ["direct", "direct_separate", "ps", "synthetic", "m0", "m1", "dm0"]
    },
    **{f"domains {name}": domains(name, aux="~x") for name in ["m", "greg"]},
    "domain quantile": lambda design, by: domains("dm0")(design, by).quantile(0.5),
    "quantile": quantile("hajek"),
    **{
        f"quantile {name}": quantile(name, aux="~x")
        for name in ["ps", "rkm", "cd", "kuk", "position", "stratification"]
    },
    **{name: quantile(name, aux="~x") for name in ["quantile_ratio", "quantile_difference"]},
}
AUXILIARY = {
    *["ps", "ratio", "combined_ratio", "separate_ratio", "calibration", "difference", "rkm", "dorfman", "wang_dorfman"],
    *["model_calibration", "pseudo_el", "local_poly", "cd", "mak_kuk", "kuo", "kuk", "m", "greg", "position"],
    *["stratification", "quantile_ratio", "quantile_difference"],
}
PLAIN = {"ratio", "domains ps"}
KINDS = [pytest.param(kind, marks=[pytest.mark.slow] * (kind in SLOW)) for kind in TWINS]


@pytest.mark.filterwarnings("ignore:.*no sampled neighbour")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_works_on_every_design(name, kind):
    design, twin = pair(kind)
    undoes_standard = name == "decomposition" or (name not in PLAIN and name.split()[-1] in AUXILIARY)
    if kind == "standardised" and undoes_standard:
        with pytest.raises(sv.SurveyError, match=r"not (be )?standardised"):
            ESTIMATORS[name](design, "~group")
        return
    result = ESTIMATORS[name](design, "~group")
    frame = result.to_frame()
    assert frame[["estimate", "se", "lower", "upper"]].notna().all(axis=None)
    assert (
        (frame["lower"] <= frame["estimate"])
        & (frame["estimate"] <= frame["upper"])
        & (frame["lower"] < frame["upper"])
    ).all()
    np.testing.assert_allclose(np.sqrt(np.abs(np.diagonal(result.vcov()))), frame["se"], rtol=1e-6, atol=1e-8)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).to_frame(), frame)
    assert "Variance" in result.summary()
    if hasattr(result, "band"):
        band = result.band(rng=1)
        assert ((band["lower"] <= band["estimate"]) & (band["estimate"] <= band["upper"])).all()
    if kind in ("two phases", "overton") and name.split()[-1] in ("rkm", "wang_dorfman"):
        return  # these estimates read the twin's joint probabilities, which the design has no matrix of
    expected = ESTIMATORS[name](twin, "~group")
    np.testing.assert_allclose(frame["estimate"], expected.estimate, rtol=1e-7)
    np.testing.assert_allclose(frame["se"], expected.se, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("kind", ["jackknife", "bootstrap", "read replicates"])
@pytest.mark.parametrize("name", ["mean", "total", "ratio", "variance", "table", "kernel", "histogram"])
def test_replicates_of_a_smooth_estimator_are_near_its_linearisation(name, kind):
    found = ESTIMATORS[name](pair(kind)[0], "~group")
    expected = ESTIMATORS[name](with_replacement(), "~group")
    # 200 bootstrap replicates give a standard error to 5%, so this is three times their noise.
    np.testing.assert_allclose(found.se, expected.se, rtol=0.15 if kind == "bootstrap" else 0.03)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "test",
    [
        lambda design: sv.svyttest("y ~ group", design),
        lambda design: sv.svyranktest("y ~ group", design),
        lambda design: sv.svychisq("~group + I(y > 20)", design),
        lambda design: sv.svycdftest("y ~ group", design, rng=1),
        lambda design: sv.svyglm("y ~ group + x", design).wald_test("~group"),
    ],
)
def test_every_test_works_on_every_design(test, kind):
    found, expected = map(test, pair(kind))
    assert 0 < found.pvalue < 1
    assert found.statistic == pytest.approx(expected.statistic, rel=1e-6)
    assert pickle.loads(pickle.dumps(found)).summary() == found.summary()
