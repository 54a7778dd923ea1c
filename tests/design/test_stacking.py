"""Stacked and standardised designs, against the separate designs that they are made from."""

import numpy as np
import pandas as pd
import pytest

from pysvydesign import (
    SurveyDesign,
    SurveyError,
    stack_designs,
    svycontrast,
    svymean,
    svystandardize,
    svystat,
    svytotal,
)
from pysvydesign.io.codes import Coded, decode
from tests.reference.designs import build, plain

WAVES = {
    "different stages": lambda: (build("clus2"), build("strat")),
    "with and without fpc": lambda: (build("clus1"), SurveyDesign(build("srs").data, weights="~pw")),
    "calibrated": lambda: (build("clus1_raking"), build("strat_post").trim_weights(upper=40)),
    "nonresponse": lambda: (build("clus2"), build("strat").adjust_nonresponse("snum %% 3 > 0", propensity="~meals")),
    "subset": lambda: (build("clus1").subset("meals > 30"), build("subset_post")),
    "replicates": lambda: (build("clus1").as_replicate(mse=True), build("strat_post").as_replicate(mse=True)),
}


@pytest.mark.parametrize("name", WAVES)
def test_independent_waves_keep_their_estimates_and_do_not_covary(name):
    waves = WAVES[name]()
    stacked = stack_designs(dict(zip(["old", "new"], waves, strict=True)))
    for estimator in (svymean, svytotal):
        apart = pd.concat([estimator("~api00", wave).to_frame() for wave in waves])
        together = estimator("~api00", stacked, by="~wave")
        columns = ["estimate", "se", "df", "n"]
        np.testing.assert_allclose(together.to_frame()[columns], apart[columns], rtol=1e-9)
        assert svycontrast(together, "new - old").se.item() == pytest.approx(np.hypot(*apart["se"]))


@pytest.mark.parametrize("name", ["clustered", "fractions", "Fay"])
def test_shared_psus_give_the_error_of_the_paired_difference(name):
    design = build(name)
    stacked = stack_designs({"old": design.assign(z="x"), "new": design.assign(z="y")}, shared_psus=True)
    change = svycontrast(svymean("~z", stacked, by="~wave"), "new - old")
    paired = svymean("~I(y - x)", design)
    np.testing.assert_allclose([change.estimate, change.se], [paired.estimate, paired.se], rtol=1e-9)


def test_replicates_of_a_stack_repeat_each_waves_steps():
    stacked = stack_designs({1: build("clus1_post"), 2: build("strat_linear")}).as_replicate(mse=True)
    apart = [svymean("~api00", build(name).as_replicate(mse=True)).se.item() for name in ("clus1_post", "strat_linear")]
    np.testing.assert_allclose(svymean("~api00", stacked, by="~wave").se, apart, rtol=1e-8)


@pytest.mark.parametrize(
    ("scale", "factors"), [(None, [1, 1]), ("average", [0.5, 0.5]), ({1: 0.2, 2: 0.8}, [0.2, 0.8])]
)
def test_pooled_totals_follow_the_scale(scale, factors):
    waves = {1: build("clus1"), 2: build("strat")}
    apart = pd.concat([svytotal("~api00", wave).to_frame() for wave in waves.values()])
    pooled = svytotal("~api00", stack_designs(waves, scale=scale))
    assert pooled.estimate.item() == pytest.approx(apart["estimate"] @ factors)
    assert pooled.se.item() == pytest.approx(np.hypot(*(apart["se"] * factors)))


def test_categories_keep_their_order():
    def wave(labels):
        return SurveyDesign(pd.DataFrame({"g": pd.Categorical(labels, labels), "w": 5}), weights="~w")

    stacked = stack_designs({"b": wave(["low", "high"]), "a": wave(["low", "high", "top"])})
    assert stacked.data["g"].cat.categories.tolist() == ["low", "high", "top"]
    assert stacked.data["wave"].cat.categories.tolist() == ["b", "a"]


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (["srs"], {}, "at least two"),
        (["srs", "clus1_jk"], {}, "Some of the designs have replicates"),
        (["srs", "ht"], {}, "joint probabilities"),
        (["srs", "strat"], {"column": "stype"}, "already has a column"),
        (["srs", "strat"], {"shared_psus": True}, "Give every design ids="),
        (["clustered", "nhanes2"], {"scale": {"nhanes2": 1}}, "a factor for each"),
        (["BRR", "ACS"], {"shared_psus": True}, "one number, scale and mse"),
        (["clus1_jk", "strat_jk"], {"shared_psus": True}, "Stack first"),
    ],
)
def test_bad_stacks_are_refused(names, options, message):
    with pytest.raises(SurveyError, match=message):
        stack_designs({name: build(name) for name in names}, **options)


def test_shared_psus_must_have_a_label_in_common():
    other = SurveyDesign(
        plain().assign(psu=lambda d: d["psu"].astype(str)), ids="~psu", strata="~stratum", weights="~w"
    )
    with pytest.raises(SurveyError, match="No PSU has the same label"):
        stack_designs({1: build("clustered"), 2: other}, shared_psus=True)


@pytest.mark.parametrize("name", ["clustered", "Fay"])
def test_a_standardised_mean_is_the_standards_mix_of_the_categories_means(name):
    standard = svystandardize(build(name), "~kind", "~sex", {"c": 20, "a": 50, "b": 30})
    found = svymean("~y", standard, by="~sex")
    cells = svymean("~y", build(name), by="~sex + kind")
    mix = np.kron(np.eye(2), [0.5, 0.3, 0.2])
    np.testing.assert_allclose(found.estimate, mix @ cells.estimate)
    np.testing.assert_allclose(found.vcov(), mix @ cells.vcov().to_numpy() @ mix.T)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("~kind", "~sex", [1, 2]), "each of the 3 categories"),
        (("~kind", "~sex"), "each of the 3 categories"),
        (("~kind", "~sex", {"a": 1, "b": 2}), "kind=c"),
        (("~kind", "~sex", {"a": 1, "b": 2, "c": 1, "d": 1}), "kind=d, but the sample has none"),
        (("~kind", "~I(kind == 'a')", [1, 1, 1]), "no row with kind=a"),
        (("~I(gappy > 40)", "~sex", [1, 2]), "excluding_missing"),
    ],
)
def test_bad_standards_are_refused(arguments, message):
    with pytest.raises(SurveyError, match=message):
        svystandardize(build("clustered"), *arguments)


def _wave_of(answers):
    return SurveyDesign(pd.DataFrame({"trust": answers}), weights=1.0)


def test_value_labels_keep_their_numbers_and_order_when_a_wave_lacks_one():
    def read(codes):
        coded = Coded({"trust": pd.Series(codes)}, value_labels={"trust": {10: "low", 20: "mid", 50: "high"}})
        return _wave_of(decode(coded, None, None, True, {"trust": None})["trust"])

    for first, second in [([20, 50, 50], [10, 20, 50]), ([20, 50, 50], [10, 20, 20]), ([10, 50, 50], [10, 20, 50])]:
        stacked = stack_designs({"a": read(first), "b": read(second)})
        means = svymean("~as.numeric(trust)", stacked, by="~wave").estimate
        np.testing.assert_allclose(means, [np.mean(first), np.mean(second)])
        assert stacked.data["trust"].cat.categories.tolist() == ["low", "mid", "high"]
        assert len(stacked.subset("trust >= 'mid'").data) == sum(code >= 20 for code in first + second)
    not_asked = stack_designs({"a": read([10, 50, 50]), "b": _wave_of([np.nan, np.nan])})
    assert svymean("~as.numeric(trust)", not_asked).estimate.item() == pytest.approx(110 / 3)


@pytest.mark.parametrize(
    ("second", "expected", "ordered"),
    [(["low", "mid", "high"], ["low", "mid", "high"], True), (["high", "mid", "low"], ["mid", "high", "low"], False)],
)
def test_categories_stay_ordered_only_if_the_waves_agree(second, expected, ordered):
    lists = {"a": ["mid", "high"], "b": second}
    waves = {name: _wave_of(pd.Categorical(own, own, ordered=True)) for name, own in lists.items()}
    trust = stack_designs(waves).data["trust"]
    assert trust.tolist() == ["mid", "high", *second]
    assert trust.cat.categories.tolist() == expected
    assert trust.cat.ordered == ordered


@pytest.mark.parametrize("subset", [None, "y > 0", "wave == 'b'"])
def test_totals_found_wave_by_wave_are_those_of_the_stacked_weights(subset):
    rng = np.random.default_rng(3)
    frames = [pd.DataFrame({"y": rng.normal(size=size), "g": np.arange(size) % 3, "w": 4.0}) for size in (30, 41)]
    waves = [SurveyDesign(frame, weights="~w").as_replicate("bootstrap", replicates=20, rng=1) for frame in frames]
    stacked = stack_designs(dict(zip("ab", waves, strict=True)), column="wave")
    plain = svystat(lambda data, w: w @ data["y"], stacked, by="~g", subset=subset)
    np.testing.assert_allclose(svytotal("~y", stacked, by="~g", subset=subset).vcov(), plain.vcov(), atol=1e-9)
