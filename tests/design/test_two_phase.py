"""Two phases, against the matrix formula written out, a textbook's, and a jackknife that redoes every step."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pysvydesign as sv
from pysvydesign import SurveyError, svycdf, svymean, svytotal, twophase
from tests.design.twins import simple_joint
from tests.reference.designs import load, plain


@cache
def schools():
    """800 schools, of which about a third have the score."""
    rng = np.random.default_rng(2)
    data = load("apipop").sample(800, random_state=2).assign(size=6194)
    data["second"] = rng.random(800) < np.where(data["stype"] == "E", 0.25, 0.5)
    data["answered"] = rng.random(800) < np.where(data["meals"] < 40, 0.9, 0.6)
    return data.assign(api00=data["api00"].where(data["second"]))


def declare(data=None, **options):
    options = {"strata": [None, "~stype"], "fpc": ["~size", None], "subset": "second"} | options
    return twophase(options.pop("id", ["~1", "~1"]), data=schools() if data is None else data, **options)


def test_the_variance_is_horvitz_and_thompsons_with_the_products_of_probabilities():
    data = plain().assign(second=lambda d: d["y"].round() % 3 != 0, row=np.arange(len(plain())))
    design = twophase(
        ["~psu + home", "~1"], strata=["~stratum", "~kind"], fpc=["~N1 + N2", None], subset="second", data=data
    )
    data["place"] = data.groupby(["stratum", "psu"]).ngroup()
    data["address"] = data.groupby(["place", "home"]).ngroup()
    by_kind = data.groupby("kind")["second"]
    joint = simple_joint(
        data["stratum"], data["place"], data.groupby("stratum")["psu"].transform("nunique"), data["N1"]
    )
    joint *= simple_joint(
        data["place"], data["address"], data.groupby("place")["home"].transform("nunique"), data["N2"]
    )
    joint *= simple_joint(data["kind"], data["row"], by_kind.transform("sum"), by_kind.transform("size"))
    joint = joint[np.ix_(data["second"], data["second"])]
    single = np.diag(joint)
    scores = data.loc[data["second"], "x"].to_numpy() / single
    total = svytotal("~x", design)
    assert total.estimate.item() == pytest.approx(scores.sum(), rel=1e-12)
    assert total.se.item() ** 2 == pytest.approx(scores @ (1 - np.outer(single, single) / joint) @ scores, rel=1e-9)
    assert design.df == 10


def test_two_simple_phases_are_one_simple_sample():
    drawn = sv.SurveyDesign(schools().query("second"), fpc="~size")
    np.testing.assert_allclose(svycdf("~api00", declare(strata=None)).se, svycdf("~api00", drawn).se, atol=1e-9)


def test_the_ratio_estimator_has_cochrans_variance_for_double_sampling():
    first = schools()
    second = first.query("second")
    ratio = second["api00"].sum() / second["api99"].sum()
    residuals = second["api00"] - ratio * second["api99"]
    expected = (1 / 800 - 1 / 6194) * second["api00"].var() + (1 / len(second) - 1 / 800) * residuals.var()
    found = svymean("~api00", declare(strata=None), aux="~api99", method="ratio")
    assert found.estimate.item() == pytest.approx(ratio * first["api99"].mean(), rel=1e-12)
    assert found.se.item() == pytest.approx(np.sqrt(expected), rel=0.01)  # ours has the factor X̂1 / X̂ too
    assert "sampling error is counted" in " ".join(found.summary().split())


def test_calibration_meets_the_first_phases_weighted_estimates():
    data = load("apistrat").assign(second=lambda d: d["snum"] % 3 != 0)
    design = twophase(["~1", "~1"], strata=["~stype", None], fpc=["~fpc", None], subset="second", data=data)
    expected = svytotal("~api99 + awards", sv.SurveyDesign(data, strata="~stype", fpc="~fpc")).estimate
    np.testing.assert_allclose(svytotal("~api99 + awards", design.calibrate("~api99 + awards")).estimate, expected)


def test_aux_poststratifies_to_the_first_phase():
    design = declare().assign(high="api99 > 620")
    for estimator in (svymean, svytotal, svycdf):
        found = estimator("~api00", design, aux="~api99", poststrata=[620]).to_frame()
        expected = estimator("~api00", design.post_stratify("~high")).to_frame()
        np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], atol=1e-8)


def responding(design):
    return design.adjust_nonresponse("answered", cells="~I(meals < 40)")


ESTIMATES = {
    "plain": lambda d: svymean("~api00", d, by="~awards"),
    "calibrated": lambda d: svytotal("~api00", d.calibrate("~meals + stype"), by="~awards"),
    "raked": lambda d: svymean("~api00", d.rake(["~I(api99 > 620)", "~awards"])),
    "to known totals": lambda d: svymean(
        "~api00", d.calibrate("~meals").post_stratify("~stype", {"E": 4421, "H": 755, "M": 1018})
    ),
    "nonresponse": lambda d: svymean("~api00", responding(d).calibrate("~api99")),
    "ps": lambda d: svycdf("~api00", d, at=[600, 700], aux="~api99"),
    "ratio": lambda d: svytotal("~api00", d, aux="~api99", method="ratio", by="~awards"),
    "ratio mean": lambda d: svymean("~api00", d.subset("meals > 20"), aux="~api99", method="ratio", by="~awards"),
    "combined": lambda d: svymean("~api00", d, aux="~api99", method="combined_ratio"),
    "separate": lambda d: svymean("~ifelse(answered, api00, NA)", d, aux="~api99", method="separate_ratio"),
}


@pytest.mark.slow
@pytest.mark.parametrize("size", [6194, 1000])
@pytest.mark.parametrize("name", ESTIMATES)
def test_a_jackknife_that_redoes_both_phases_agrees(name, size):
    design = declare(schools().assign(size=size))
    # Linearisation takes the first phase's spread of aux from the second, and the jackknife from all of the first.
    np.testing.assert_allclose(ESTIMATES[name](design.as_replicate()).se, ESTIMATES[name](design).se, rtol=0.1)


@given(st.integers(0, 1000))
def test_row_order_does_not_matter(seed):
    found, expected = (
        svymean("~api00", declare(data), aux="~api99", method="ratio")
        for data in (schools().sample(frac=1, random_state=seed), schools())
    )
    np.testing.assert_allclose([found.estimate, found.se], [expected.estimate, expected.se], rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": "~stype"}, "an entry for each phase"),
        ({"method": "approx"}, "not offered"),
        ({"subset": "meals > 500"}, "second phase is empty"),
        ({"subset": "api00 > 0"}, "who is in the second phase.*missing"),
        ({"subset": "second & stype != 'H'"}, "no row in stype=H"),
        ({"strata": [None, "~I(api00 > 600)"]}, "needed for the whole first phase"),
        ({"id": ["~1", "~dnum"], "strata": None}, "only some of the rows"),
        ({"probs": [None, "~meals"]}, r"outside \(0, 1\]"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(SurveyError, match=message):
        declare(**options)


def test_a_lonely_unit_of_the_second_phase_is_named():
    first_high = schools().index[schools()["stype"] == "H"][0]
    with pytest.raises(SurveyError, match="single unit in stype=H"):
        declare(subset=(schools()["stype"] != "H") | (schools().index == first_high))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: svycdf("~api00", d, aux="~api99", method="rkm"), "cannot count the sampling error"),
        (lambda d: svycdf("~api00", d, method="ht"), "cannot count the sampling error"),
        (lambda d: sv.svydomaincdf("~api00", d, by="~awards", groups="~stype"), "cannot count the sampling error"),
        (lambda d: svymean("~api00", d.subset("api00 > 600"), aux="~api99", method="ratio"), "known for all"),
        (lambda d: d.calibrate("~api00"), "'api00'.*missing"),
        (lambda d: d.calibrate("~api99", [1, 2], phase=2), "phase=2"),
    ],
)
def test_what_the_first_phase_cannot_give_is_refused(call, message):
    with pytest.raises(SurveyError, match=message):
        call(declare())


@pytest.mark.parametrize(
    "call",
    [
        lambda design: sv.svytable("~cut(api99, 3)", design).estimate,
        lambda design: sv.svycrosstab("~cut(api99, 3) + awards", design, test=False).cells.estimate,
        lambda design: sv.svydecompose("api00 ~ awards", design, covariates="~I(api99 > mean(api99))").estimate,
        lambda design: sv.svysmooth("api00 ~ scale(api99)", design, at=[0, 1]).estimate,
        lambda design: sv.svykappa("~I(api99 > mean(api99)) + I(meals < 50)", design).estimate,
        lambda design: sv.svyplot("api00 ~ scale(api99)", design).dataLim.intervalx,
    ],
)
def test_what_is_analysed_learns_from_the_second_phase(call):
    both = twophase(["~1", "~1"], subset="second & api99 < 800", data=schools())
    alone = sv.SurveyDesign(both.data.assign(w=both.weights).query("w > 0"), weights="~w")
    np.testing.assert_allclose(call(both), call(alone))
