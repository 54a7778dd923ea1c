"""The robust rule of each kind of statistic, with no option set."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pysvydesign as sv
from pysvydesign.datasets import load, schools_design
from tests.design.twins import read_back

OPEN = pytest.mark.filterwarnings("ignore:A confidence limit is NaN")


def simple(**columns):
    return sv.SurveyDesign(pd.DataFrame(columns).assign(w=100.0), weights="~w")


def limits(result, row=0):
    return result.confint().iloc[row].to_numpy()


@pytest.mark.parametrize(
    "call",
    [
        partial(sv.svyciprop, "~awards", method="beta"),
        partial(sv.svyciprop, "~awards", method="logit"),
        partial(sv.svyquantile, "~api00", quantiles=0.5, interval_type="mean"),
        partial(sv.svykm, "Surv(api00) ~ 1", at=[600], interval_type="loglog"),
        partial(sv.svychisq, "~stype + awards", statistic="adjWald"),
    ],
)
def test_a_call_that_names_rs_recipe_gets_it(call):
    named = call(design=schools_design()).to_frame()
    pd.testing.assert_frame_equal(named, call(design=schools_design(), inference="classical").to_frame())
    assert not named.equals(call(design=schools_design(), inference="robust").to_frame())


@pytest.mark.parametrize(
    "call",
    [
        partial(sv.svyvar, "~api00 + meals"),
        partial(sv.svycorr, "~api00 + meals"),
        partial(sv.svyquantile, "~api00", quantiles=[0.4, 0.6], df=20),
        partial(sv.svyquantile, "~api00", quantiles=[0.4, 0.6], alpha=0.2),
        partial(sv.svycoxph, "Surv(api00) ~ meals"),
    ],
)
def test_estimates_and_their_covariance_are_the_classical_ones(call):
    robust, classical = call(design=schools_design()), call(design=schools_design(), inference="classical")
    assert robust.estimate.equals(classical.estimate)
    np.testing.assert_allclose(robust.vcov(), classical.vcov(), rtol=1e-12)


def test_the_upper_limit_grows_smoothly_with_the_largest_value():
    means = [sv.svymean("~y", simple(y=[*range(1, 30), top])) for top in np.arange(30, 120.0)]
    reaches = np.array([(limits(mean)[1] - mean.estimate.item()) / mean.se.item() for mean in means])
    assert reaches[0] == pytest.approx(stats.t.ppf(0.975, 29))
    assert reaches[-1] == pytest.approx(1.96 + 1.96**2 / 2, rel=1e-3)
    assert np.diff(reaches).min() > -1e-9 and np.diff(reaches).max() < 0.5


def test_an_amount_has_no_negative_limit_unless_its_domain_has_a_negative_value():
    design = simple(y=[0, 0, 0, 1, 50, 0, 0, 0, -1, 50], g=[0] * 5 + [1] * 5, x=1.0)
    for call in (partial(sv.svymean, "~y"), partial(sv.svytotal, "~y"), partial(sv.svyratio, "~y", "~x")):
        lower = call(design, by="~g").confint()["lower"]
        assert lower.iloc[0] == 0 > lower.iloc[1]


def test_a_count_of_no_row_or_of_every_row_is_not_certain():
    every, none = sv.svytotal("~I(y > 99)", simple(y=range(50))).confint().to_numpy()
    poisson = 100 * stats.gamma.ppf(0.975, 1)
    np.testing.assert_allclose([none, every], [[0, poisson], [5000 - poisson, 5000]], rtol=1e-5)
    np.testing.assert_allclose(limits(sv.svytotal("~one", simple(one=[1] * 50))), 5000)


@pytest.mark.parametrize("function", [sv.svymean, sv.svytotal, sv.svyciprop, sv.svytable])
def test_what_the_design_fixes_is_exact_and_what_only_the_sample_fixes_is_not(function):
    stratified = sv.SurveyDesign(load("apistrat"), strata="~stype", fpc="~fpc")
    for design in (stratified, schools_design().post_stratify("~stype"), schools_design().rake(["~stype"])):
        fixed = function("~stype", design)
        np.testing.assert_allclose(fixed.confint().T, [fixed.estimate] * 2, rtol=1e-6)
        alike = function("~copy", design.assign(copy="stype"))
        assert (np.diff(alike.confint()) > 0.005 * alike.estimate.to_numpy()[:, None]).all()


def test_a_function_of_the_domains_and_strata_is_exact_but_not_one_of_a_calibrated_number():
    stratified = sv.SurveyDesign(load("apistrat"), strata="~stype", fpc="~fpc")
    for function in (sv.svymean, sv.svytotal):
        for by in (None, "~stype"):
            fixed = function("~I(stype == 'H')", stratified, by=by)
            np.testing.assert_allclose(fixed.confint().T, [fixed.estimate] * 2, atol=1e-9)
    assert limits(sv.svymean("~I(api99 > 960)", schools_design().calibrate("~api99")), 1)[1] > 0.01


def test_dominant_psus_count_once_whatever_the_route():
    design = sv.SurveyDesign(load("apiclus1"), ids="~dnum", weights="~pw", fpc="~fpc")
    expected = limits(sv.svyglm("api00 ~ 1", design))
    for each in (design, design.as_replicate("JK1")):
        np.testing.assert_allclose(limits(sv.svymean("~api00", each)), expected, atol=0.1 * np.ptp(expected))


def test_a_variances_limits_are_students_on_the_log_scale_with_its_tail():
    y = np.random.default_rng(1).normal(size=200)
    result = sv.svyvar("~y", simple(y=y))
    variance, se = result.estimate.item(), result.se.item()
    z, t = stats.norm.ppf(0.975), stats.t.ppf(0.975, 199)
    tail = z**2 * 10 * (stats.skew((y - y.mean()) ** 2, bias=False) / np.sqrt(200)) ** 3
    expected = variance * np.exp(np.array([-t, t]) * se / variance) + [0, se * (z + np.hypot(t - z, tail) - t)]
    np.testing.assert_allclose(limits(result), expected)


def test_a_correlation_has_the_jackknifes_error_on_fishers_scale():
    rng = np.random.default_rng(1)
    x = rng.lognormal(size=40)
    y = x + rng.normal(0, 0.3, 40)
    result = sv.svycorr("~x + y", simple(x=x, y=y))
    without = np.array([np.corrcoef(np.delete(x, row), np.delete(y, row))[0, 1] for row in range(40)])
    deviations = without - without.mean()
    assert result.record.error.item() == pytest.approx(np.sqrt(39 * without.var()))
    carriers = (deviations @ deviations) ** 2 / np.sum(deviations**4)
    assert result.to_frame()["df"].item() == pytest.approx(max(carriers, 4))
    lower, upper = limits(result)
    assert upper < 1 and result.estimate.item() - lower > upper - result.estimate.item()


def test_a_quantile_within_a_take_all_stratum_is_known():
    """The largest 50 of 1,000 are all taken, and lie far above the 40 that are drawn from the rest."""
    rows = pd.DataFrame({"y": [*range(40), *range(100, 150)], "N": [950] * 40 + [50] * 50})
    design = sv.SurveyDesign(rows, strata="~N", fpc="~N")
    assert limits(sv.svyquantile("~y", design, 0.98)).tolist() == [129, 129]
    assert np.ptp(limits(sv.svyquantile("~y", design, 0.5))) > 10


@OPEN
def test_a_gap_of_quantiles_is_open_only_where_they_are():
    design = simple(y=[*range(8), *range(400)], g=[0] * 8 + [1] * 400)
    lower, upper = limits(sv.svyqdiff("y ~ g", design, [0.1]))
    assert np.isfinite(lower) and np.isnan(upper)


def test_a_contrast_of_one_quantile_has_its_limits():
    quantile = sv.svyquantile("~enroll", simple(enroll=load("apisrs")["enroll"]), 0.75)
    width = np.ptp(limits(quantile))
    np.testing.assert_allclose(-limits(sv.svycontrast(quantile, [-1]))[::-1], limits(quantile), atol=0.02 * width)


@pytest.mark.parametrize("kind", ["Fay", "JKn", "bootstrap"])
def test_a_files_replicates_show_how_few_psus_carry_a_domain(kind):
    rows = load("nhanes2").assign(part=lambda rows: np.searchsorted([1, 3, 8, 18], rows["stratid"]))
    design = sv.SurveyDesign(rows, ids="~psuid", strata="~stratid", weights="~finalwgt")
    options = {"Fay": {"rho": 0.5}, "JKn": {}, "bootstrap": {"replicates": 100, "rng": 1}}[kind]
    hidden = read_back(design.as_replicate(kind, **options))
    known, found = (sv.svymean("~zinc", each, by="~part").to_frame()["df"] for each in (design, hidden))
    np.testing.assert_allclose(found, known, rtol=0.25)
    assert found[:2].tolist() == [1, 2]


def test_a_joint_test_is_rao_and_scotts():
    design = simple(y=load("apisrs")["api00"], k=load("apisrs")["stype"])
    model = sv.svyglm("y ~ k", design)
    x = pd.get_dummies(design.data["k"]).to_numpy(dtype=float, copy=True)
    x[:, 0] = 1
    working = np.linalg.inv(x.T @ x)[1:, 1:]
    covariance = (model.vcov().to_numpy() + model.record.excess())[1:, 1:]
    effects = np.linalg.eigvals(np.linalg.solve(working, covariance))
    slopes = model.estimate.to_numpy()[1:]
    test = model.wald_test("~k")
    assert test.statistic == pytest.approx(slopes @ np.linalg.solve(working, slopes) / effects.sum())
    assert test.df[0] == pytest.approx(effects.sum() ** 2 / (effects @ effects))


@pytest.mark.parametrize(
    "test",
    [
        partial(sv.svyranktest, "api00 ~ stype"),
        partial(sv.svylogrank, "Surv(api00) ~ stype"),
        lambda design: sv.svyglm("api00 ~ stype", design).wald_test("~stype"),
    ],
)
def test_imputations_that_agree_pool_to_their_own_joint_test(test):
    single = test(schools_design())
    pooled = sv.MIcombine([single] * 3)
    assert pooled.statistic == pytest.approx(single.statistic)
    assert single.pvalue <= pooled.pvalue < single.pvalue + 0.05  # Barnard and Rubin's df are a few less


def test_leverage_cancels_in_a_contrast_within_clusters_also_when_pooled():
    means = sv.svymean("~api00 + api99", schools_design())
    gain = sv.svycontrast(means, "api00 - api99").record
    assert gain.error / gain.se == pytest.approx(means.record.error[0] / means.record.se[0])
    assert sv.svycontrast(sv.MIcombine([means, means]), "api00 - api99").record.error == pytest.approx(gain.error)


def test_a_gap_has_the_same_limits_however_its_domains_median_is_named():
    gap = partial(sv.svypoverty, "~api00", schools_design(), share=0.85, by="~awards", measure="gap")
    np.testing.assert_allclose(gap(median="~awards").confint(), gap(median="domain").confint(), atol=1e-12)


def test_only_a_very_long_tail_draws_a_caution():
    (reason,) = sv.svymean("~api00", schools_design()).notes
    assert "a few PSUs" in reason and "Caution" not in reason
    (note,) = sv.svymean("~y", simple(y=[*range(30), 500])).notes
    assert note.startswith("Caution") and "median" in note


def test_a_spread_from_few_psus_draws_a_caution():
    for design, is_cautioned in ((schools_design(), True), (simple(api00=load("apisrs")["api00"]), False)):
        assert any("whole spread" in note for note in sv.svygini("~api00", design).notes) == is_cautioned


def school_samples(plan, count):
    rng = np.random.default_rng(27)
    schools = load("apipop")[["dnum", "api00", "api99"]]
    return ((plan.draw(schools, rng=rng), rng) for _ in range(count))


@pytest.mark.slow
@pytest.mark.parametrize(("districts", "take"), [(40, 5), (15, 1000)])
def test_groups_drawn_by_lot_differ_about_one_time_in_twenty(districts, take):
    rejected = []
    for design, rng in school_samples(sv.simulate.TwoStage("~dnum", psus=districts, take=take), 150):
        district = pd.factorize(design.data["dnum"])[0]
        lots = design.assign(two=rng.permutation(districts)[district] % 2, high="api00 > 670")
        tests = [
            sv.svyttest("api00 ~ two", lots),
            sv.svyranktest("api00 ~ two", lots),
            sv.svychisq("~high + two", lots),
            sv.svyglm("api00 ~ two", lots).wald_test("~two"),
        ]
        rejected.append([test.pvalue < 0.05 for test in tests])
    # The Monte Carlo error of each rate is 1.8 points.
    assert np.mean(rejected, axis=0).max() < 0.1 and np.mean(rejected) > 0.015


@pytest.mark.slow
@pytest.mark.parametrize(("index", "least"), [(1.5, 0.85), (2, 0.89), (3, 0.91)])
def test_limits_allow_for_a_pareto_tail(index, least):
    """Each of 1,000 domains is a simulated sample of 100."""
    population = ((np.arange(20_000) + 0.5) / 20_000) ** (-1 / index)
    samples = simple(y=np.random.default_rng(27).choice(population, 100_000), sample=np.arange(100_000) // 100)
    for function in (sv.svymean, sv.svygini):
        truth = function("~y", simple(y=population)).estimate.item()
        robust, classical = (
            function("~y", samples, by="~sample", inference=kind).confint().eval(f"lower <= {truth} <= upper").mean()
            for kind in ("robust", "classical")
        )
        assert robust > max(least, classical + 0.02)


@pytest.mark.slow
def test_model_calibration_covers_where_the_weights_miss_the_populations_size():
    scores = load("apipop")["api00"]
    point = scores.quantile(0.95)
    covered = []
    for design, _ in school_samples(sv.simulate.TwoStage("~dnum", psus=40, take=5), 60):
        lower, upper = limits(sv.svycdf("~api00", design, at=point, aux="~api99", method="model_calibration"))
        covered.append(lower <= (scores <= point).mean() <= upper)
    assert np.mean(covered) > 0.88
