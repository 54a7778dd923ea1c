"""Nonresponse, against derivatives taken numerically, textbook formulas and a jackknife that redoes every step."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import pysvydesign as sv
from pysvydesign import SurveyDesign, SurveyError, SurveyWarning, svycdf, svymean, svytotal
from tests.design.twins import read_back
from tests.reference.designs import load

pytestmark = pytest.mark.filterwarnings("ignore:An interval has no width")


@cache
def schools():
    rng = np.random.default_rng(16)
    data = load("apistrat").assign(rich=lambda d: d["meals"] < 40)
    data["answered"] = rng.random(len(data)) < np.where(data["rich"], 0.85, 0.55)
    status = pd.Series(rng.choice([1.0, 0, np.nan], len(data), p=[0.8, 0.1, 0.1]))
    return data.assign(open=status.mask(data["answered"] & status.isna(), 1))


def declare(data=None, **options):
    options = {"strata": "~stype", "weights": "~pw", "population": load("apipop")} | options
    return SurveyDesign(schools() if data is None else data, **options)


CHAINS = {
    "overall": lambda d: d.adjust_nonresponse("answered"),
    "classes": lambda d: d.adjust_nonresponse("answered", cells="~rich + awards"),
    "propensity": lambda d: d.adjust_nonresponse("answered", propensity="~meals + stype"),
    "eligibility": lambda d: d.adjust_nonresponse("answered", cells="~rich", eligible="open"),
    "modelled eligibility": lambda d: d.adjust_nonresponse("answered", propensity="~meals", eligible="open"),
    "then post-stratified": lambda d: CHAINS["propensity"](d).post_stratify("~sch.wide"),
    "after post-stratifying": lambda d: CHAINS["classes"](d.post_stratify("~sch.wide")),
    "twice": lambda d: CHAINS["classes"](d).adjust_nonresponse("snum % 5 != 0", propensity="~api99"),
    "then shares": lambda d: CHAINS["classes"](d).subset("ell < 60").post_stratify("~both", {"No": 0.4, "Yes": 0.6}),
}


def test_classes_scale_respondents_up_to_their_class():
    data = schools()
    by_class = [data["rich"], data["awards"]]
    responding = data["pw"] * data["answered"]
    expected = (
        responding * data["pw"].groupby(by_class).transform("sum") / responding.groupby(by_class).transform("sum")
    )
    np.testing.assert_allclose(CHAINS["classes"](declare()).weights, expected, rtol=1e-12)


def test_propensities_are_those_of_a_weighted_logistic_regression():
    data = schools()
    matrix = pd.get_dummies(data[["meals", "stype"]], dtype=float)
    fit = sm.GLM(data["answered"] * 1.0, matrix, sm.families.Binomial(), var_weights=data["pw"]).fit(tol=1e-12)
    expected = data["pw"] * data["answered"] / fit.fittedvalues
    np.testing.assert_allclose(CHAINS["propensity"](declare()).weights, expected, rtol=1e-8)


def test_a_saturated_propensity_is_weighting_classes_even_where_all_respond():
    design = declare().assign(answered="answered | stype == 'E'")
    modelled = svytotal("~api00", design.adjust_nonresponse("answered", propensity="~stype"))
    classed = svytotal("~api00", design.adjust_nonresponse("answered", cells="~stype"))
    np.testing.assert_allclose([modelled.estimate, modelled.se], [classed.estimate, classed.se], rtol=1e-7)


def test_unknown_cases_are_eligible_in_the_proportion_of_the_known():
    data = pd.DataFrame({"open": [1] * 6 + [0] * 2 + [np.nan] * 2, "answered": [1] * 3 + [0] * 7, "w": 10})
    design = SurveyDesign(data, weights="~w").adjust_nonresponse("answered", eligible="open")
    assert design.weights.tolist() == pytest.approx([25] * 3 + [0] * 5)
    assert "3 of 6 eligible, besides 2 ineligible and 2 unknown; rate 40.0%" in design.summary()


def test_ineligible_rows_stand_for_the_frames_ineligible_units():
    adjusted = CHAINS["eligibility"](declare())
    assert adjusted.post_stratify("~stype").weights.sum() == pytest.approx(adjusted.weights.sum(), rel=0.03)
    assert adjusted.weights.sum() < 0.95 * 6194


@pytest.mark.parametrize("name", CHAINS)
def test_linearisation_is_the_derivative_through_every_step(name):
    data = schools().iloc[::2].assign(block=lambda d: np.arange(len(d)) % 7)

    def total(weights):
        design = CHAINS[name](declare(data, ids="~block", strata=None, weights=weights))
        return svytotal("~api00", design)

    scores = []
    for block in range(7):
        step = 1e-4 * (data["block"] == block)
        scores.append(
            (total(data["pw"] * 2 * (1 + step)).estimate - total(data["pw"] * 2 * (1 - step)).estimate) / 2e-4
        )
    assert total(data["pw"] * 2).se.item() == pytest.approx(np.sqrt(7 * np.var(scores, ddof=1)), rel=1e-6)


@pytest.mark.parametrize(
    "fpc", [*(pytest.param(own, marks=pytest.mark.slow) for own in (None, 0.5)), {"E": 0.1, "M": 0.5, "H": 1.0}]
)
@pytest.mark.parametrize("name", CHAINS)
def test_a_jackknife_that_redoes_every_step_agrees(name, fpc):
    design = declare(fpc=schools()["stype"].map(fpc).astype(float) if isinstance(fpc, dict) else fpc)
    linearised = CHAINS[name](design)
    jackknife = linearised.as_replicate("JKn")
    for estimator in (svymean, svytotal):
        np.testing.assert_allclose(estimator("~api00", jackknife).se, estimator("~api00", linearised).se, rtol=0.04)


def test_replicates_may_be_made_before_the_adjustment_or_after_and_exported():
    design = declare(fpc=0.5)
    before = CHAINS["propensity"](design.as_replicate("Fay", rho=0.5))
    after = CHAINS["propensity"](design).as_replicate("Fay", rho=0.5)
    exported = read_back(after)
    errors = [svymean("~api00", own).se.item() for own in (before, after, exported)]
    assert errors == pytest.approx([errors[0]] * 3, rel=1e-10)


def test_a_bootstrap_of_a_large_sampling_fraction_agrees_on_average():
    design = CHAINS["classes"](declare(fpc=0.3))
    errors = [svymean("~api00", design.as_replicate("bootstrap", replicates=40, rng=seed)).se for seed in range(12)]
    # 480 replicates in all give the error to 3%.
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(svymean("~api00", design).se.item(), rel=0.09)


def test_a_take_all_stratum_has_the_variance_of_a_sample_of_its_respondents():
    census = SurveyDesign(schools(), strata="~stype", fpc=1.0).adjust_nonresponse("answered", cells="~stype")
    data = schools().assign(size=lambda d: d.groupby("stype", observed=True)["pw"].transform("size"))
    sample = SurveyDesign(data[data["answered"]], strata="~stype", fpc="~size")
    for estimate in (
        lambda design: svytotal("~api00 + awards", design, by="~rich").vcov(),
        lambda design: svycdf("~api00", design).se,
    ):
        np.testing.assert_allclose(estimate(census), estimate(sample), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("name", ["propensity", "then post-stratified", "twice"])
def test_the_sweep_agrees_with_single_points(name):
    design = CHAINS[name](declare(fpc=0.6))
    swept = svycdf("~api00", design).to_frame().iloc[5:-5:9]
    points = svymean("~" + " + ".join(f"I(1 * (api00 <= {at}))" for at in swept["at"]), design)
    np.testing.assert_allclose(swept["se"], points.se, rtol=1e-8)


@given(st.integers(0, 1000), st.floats(0.01, 100), st.sampled_from(["classes", "propensity", "eligibility"]))
def test_row_order_and_the_weights_scale_do_not_matter(seed, scale, name):
    shuffled = schools().sample(frac=1, random_state=seed).assign(pw=lambda d: d["pw"] * scale)
    found, expected = (svymean("~api00", CHAINS[name](declare(data, fpc=0.3))) for data in (shuffled, schools()))
    np.testing.assert_allclose([found.estimate, found.se], [expected.estimate, expected.se], rtol=1e-8)


def test_nonrespondents_values_are_never_read():
    blank = declare(schools().assign(api00=lambda d: d["api00"].where(d["answered"])))
    found = svymean("~api00", CHAINS["classes"](blank), na_rm=False)
    assert found.to_frame().equals(svymean("~api00", CHAINS["classes"](declare())).to_frame())
    assert found.to_frame()["n"].item() == schools()["answered"].sum()


def test_the_summary_shows_each_classs_rate_and_factor():
    data = pd.DataFrame({"g": list("aaaabbbbb"), "answered": [1, 1, 0, 0, 1, 1, 1, 1, 0], "w": 3})
    text = " ".join(SurveyDesign(data, weights="~w").adjust_nonresponse("answered", cells="~g").summary().split())
    assert "g=a 4 2 0.500000 2.00000 1 g=b 5 4 0.800000 1.25000" in text
    assert "6 of 9; rate 66.7%" in text


def test_propensity_classes_share_one_factor_each():
    design = declare().adjust_nonresponse("answered", propensity="~meals", cells=4)
    assert (design.weights / schools()["pw"]).round(9).nunique() == 4 + 1
    assert design.weights.sum() == pytest.approx(schools()["pw"].sum())


@pytest.mark.parametrize(
    ("responded", "options", "message"),
    [
        ("answered & stype != 'H'", {"cells": "~stype"}, r"no respondent in stype=H \(0 of 50\).*min_size"),
        ("answered & stype != 'H'", {"propensity": "~stype"}, "propensity is zero for 50 rows.*stype=H"),
        ("open", {}, "who responded.*missing"),
        ("meals", {}, "not true or false"),
        ("stype", {}, "not true or false"),
        ("meals > 1000", {}, "No eligible row responded"),
        ("meals >= 0", {"eligible": "open"}, "eligible is missing for"),
        ("answered", {"cells": "~open"}, "'open'.*missing"),
        ("answered", {"propensity": "~open"}, "'open'.*missing"),
        ("answered", {"cells": "~stype", "propensity": "~meals"}, "one or the other"),
        ("answered", {"cells": 5}, "one or the other"),
        ("answered", {"propensity": np.ones(200)}, "formula of a logistic model"),
        ("answered", {"propensity": "answered ~ meals"}, "right side alone"),
        ("answered", {"min_size": 5}, "Give cells="),
    ],
)
def test_bad_input_is_refused(responded, options, message):
    with pytest.raises(SurveyError, match=message):
        declare().adjust_nonresponse(responded, **options)


@pytest.mark.parametrize("options", [{"cells": "~stype"}, {"propensity": "~stype"}])
def test_a_propensity_near_zero_is_named(options):
    first_high = schools().index[schools()["stype"] == "H"][0]
    responded = (schools()["stype"] != "H") | (schools().index == first_high)
    with pytest.warns(SurveyWarning, match="stype=H"):
        declare().adjust_nonresponse(responded, **options)


def test_an_empty_class_can_be_pooled():
    design = declare().adjust_nonresponse("answered & stype != 'H'", cells="~stype", min_size=2)
    assert design.weights.sum() == pytest.approx(schools()["pw"].sum())
    assert "stype=H + stype=M" in design.summary()


def test_a_weighted_subset_is_the_sample():
    counts = load("apipop")["stype"].value_counts()
    weighted = declare().subset("answered").post_stratify("~stype", counts)
    alone = declare(schools()[schools()["answered"]]).post_stratify("~stype", counts)
    for estimate in (
        lambda design: svytotal("~api00", design.calibrate("~api99")),
        lambda design: svytotal("~api00", design, aux="~api99"),
        lambda design: svytotal("~api00", design, aux="~api99", method="ratio"),
        lambda design: sv.svyquantile("~api00", design, 0.5, aux="~api99", method="ps"),
    ):
        assert estimate(weighted).estimate.item() == pytest.approx(estimate(alone).estimate.item(), rel=1e-10)


def test_a_weighted_subpopulation_meets_its_own_part_of_the_frame():
    design = declare().subset("stype == 'E'").post_stratify("~stype", {"E": 4421}).calibrate("~api99")
    expected = load("apipop").query("stype == 'E'")["api99"].sum()
    assert svytotal("~api99", design).estimate.item() == pytest.approx(expected)


def test_a_weighted_subset_that_fits_no_population_is_doubted():
    design = declare().subset("!rich | answered").post_stratify("~both", {"No": 2000, "Yes": 3000})
    with pytest.warns(SurveyWarning, match="weighted to 5,000 units.*6,194"):
        design.calibrate("~api99")
