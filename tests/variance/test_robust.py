"""The parts of inference="robust", each against a literal transcription."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import pysvydesign as sv
from pysvydesign.variance.contract import Rows
from tests.reference.designs import build, load, plain

OPEN = pytest.mark.filterwarnings("ignore:A confidence limit is NaN")


def unclustered(y, **options):
    return sv.SurveyDesign(pd.DataFrame({"y": y, "w": 100.0}), weights="~w", **options)


def precision_of(design):
    return design._state.design.within(Rows()).precision


def uneven(seed=0):
    """Strata of 2, 9 and 14 PSUs that differ in size and weight."""
    rng = np.random.default_rng(seed)
    psu = np.repeat(np.arange(25), rng.integers(2, 7, 25))
    return pd.DataFrame(
        {
            "psu": psu,
            "stratum": np.searchsorted([2, 11], psu, side="right"),
            "w": rng.uniform(5, 15, len(psu)),
            "y": rng.lognormal(0, 0.8, len(psu)),
            "g": rng.integers(2, size=len(psu)),
        }
    )


def variance_matrix(psu, stratum):
    """A such that z' A z is the variance estimate of a total with row values z."""
    members = pd.get_dummies(psu).to_numpy(dtype=float)
    of_psu = stratum.groupby(psu).first().to_numpy()
    together = of_psu[:, None] == of_psu
    n = together.sum(axis=1)
    return members @ ((np.eye(len(n)) - together / n) * n / (n - 1)) @ members.T


def satterthwaite(matrix, covariance):
    product = matrix @ covariance
    return np.trace(product) ** 2 / np.trace(product @ product)


@pytest.mark.parametrize("clustered", [True, False])
def test_degrees_of_freedom_are_satterthwaites_under_the_worse_working_model(clustered):
    rows = uneven()
    psu = rows.psu if clustered else pd.Series(rows.index)
    design = sv.SurveyDesign(rows, ids="~psu" if clustered else None, strata="~stratum", weights="~w")
    matrix = variance_matrix(psu, rows.stratum)
    found = sv.svymean("~y", design, by="~g", inference="robust").to_frame().df
    for domain in (0, 1):
        w = np.where(rows.g == domain, rows.w, 0)
        alike = np.outer(w, w) * (psu.to_numpy()[:, None] == psu.to_numpy())
        expected = min(satterthwaite(matrix, np.diag(w**2)), satterthwaite(matrix, alike))
        assert expected > 4
        assert found[domain] == pytest.approx(min(expected, design.subset(f"g == {domain}").df), abs=1e-6)


@pytest.mark.parametrize("poststratified", [False, True])
def test_leverage_makes_the_variance_of_a_mean_unbiased_under_the_worse_working_model(poststratified):
    rows = uneven()
    design = sv.SurveyDesign(rows, ids="~psu", weights="~w")
    classes = np.zeros(len(rows))
    if poststratified:
        design, classes = design.post_stratify("~g", {0: 400, 1: 600}), rows.g.to_numpy()
    w = design.weights.to_numpy()
    together = classes[:, None] == classes
    scores = w[:, None] * (np.eye(len(w)) - together * w / (together @ w)[:, None])
    unit = (10 * rows.psu + classes).to_numpy()
    form = variance_matrix(rows.psu, 0 * rows.psu)
    models = (np.eye(len(w)), unit[:, None] == unit)
    factors = [w @ model @ w / np.trace(form @ scores @ model @ scores.T) for model in models]
    assert precision_of(design).leverage.item() == pytest.approx(max(factors))


def test_a_simple_random_sample_keeps_its_degrees_of_freedom_and_its_variance():
    found = precision_of(build("srs"))
    assert (found.df.item(), found.leverage.item()) == (199, pytest.approx(1))
    assert found.one_row.item() == pytest.approx((1 - 200 / 6194) / 200)


def test_replicates_that_are_made_know_what_their_design_knew():
    design = build("clus1").post_stratify("~stype")
    own, replicated = precision_of(design), precision_of(design.as_replicate())
    np.testing.assert_allclose(list(vars(replicated).values()), list(vars(own).values()))


@pytest.mark.parametrize("name", ["clus2", "strat", "clus1_jk", "clus2_post"])
def test_a_shares_limits_are_wilsons_with_half_a_row_unseen(name):
    design = build(name)
    own = precision_of(design)
    row = sv.svycdf("~api00", design, at=650).to_frame().iloc[0]
    size = row.estimate * (1 - row.estimate) / (own.leverage.item() * row.se**2 + own.one_row.item() ** 2 / 2)

    def excess(p):
        return (row.estimate - p) ** 2 - stats.t.ppf(0.975, row.df) ** 2 * p * (1 - p) / size

    expected = [optimize.brentq(excess, 0, row.estimate), optimize.brentq(excess, row.estimate, 1)]
    np.testing.assert_allclose([row.lower, row.upper], expected)
    for same in (
        sv.svyciprop("~I(api00 <= 650)", design, inference="robust").confint(),
        sv.svymean("~I(api00 <= 650) + api99", design, inference="robust").confint().iloc[[1]],
        sv.svytable("~I(api00 <= 650)", design, Ntotal=1, inference="robust").confint().iloc[[1]],
    ):
        np.testing.assert_allclose(same.iloc[0], expected)


def test_a_means_longer_limit_allows_for_the_cube_of_its_skewness():
    y = np.random.default_rng(1).lognormal(0, 1, 60)
    result = sv.svymean("~y", unclustered(y), inference="robust")
    skewness = stats.skew(y, bias=False) / np.sqrt(60)
    z, t = stats.norm.ppf(0.975), stats.t.ppf(0.975, 59)
    tail = z**2 * min(10 * skewness**3 * (1 - 4 / 59), 0.5)
    expected = y.mean() + stats.sem(y) * np.array([-t, z + np.hypot(t - z, tail)])
    np.testing.assert_allclose(result.confint().iloc[0], expected)
    mirrored = sv.svymean("~y", unclustered(-y), inference="robust").confint().iloc[0]
    np.testing.assert_allclose(mirrored, -expected[::-1])
    np.testing.assert_allclose(sv.svycontrast(result, [-1]).confint().iloc[0], -expected[::-1])


def test_the_skewness_of_a_calibrated_total_is_that_of_its_residuals():
    rng = np.random.default_rng(2)
    x = rng.lognormal(0, 1.5, 200)
    rows = pd.DataFrame({"x": x, "y": 5 * x + np.tile([-1.0, 1], 100), "w": 10.0})
    design = sv.SurveyDesign(rows, weights="~w")
    assert "lopsided" in sv.svytotal("~y", design, inference="classical").summary()
    assert (
        "lopsided"
        not in sv.svytotal("~y", design.calibrate("~x", [2000, 10 * x.sum()]), inference="classical").summary()
    )


@OPEN
@pytest.mark.filterwarnings("ignore:An interval has no width")
@pytest.mark.parametrize("options", [{}, {"aux": "~api99", "method": "ps"}])
@pytest.mark.parametrize("name", ["clus2", "strat", "clus1_jk"])
def test_a_quantiles_limits_are_where_the_cdf_leaves_wilsons_reach(name, options):
    shares = [0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99]
    found = sv.svyquantile("~api00", build(name), shares, inference="robust", **options).to_frame()
    classical = sv.svyquantile("~api00", build(name), shares, inference="classical", **options)
    np.testing.assert_array_equal(found[["estimate", "se"]], classical.to_frame()[["estimate", "se"]])
    curve = sv.svycdf("~api00", build(name), **options)
    steps = curve.to_frame().set_index("at").assign(error=curve.record.error)
    for row in found.itertuples():
        share, error = steps.loc[row.estimate, ["estimate", "error"]]
        size = max(share * (1 - share), error / np.sqrt(2)) / error**2
        reach = stats.t.ppf(0.975, row.df) * np.sqrt(row.quantile * (1 - row.quantile) / size)
        for limit, target in ((row.lower, row.quantile - reach), (row.upper, row.quantile + reach)):
            expected = steps.index[(steps.estimate >= min(target, 1 - 1e-9)).argmax()]
            # With a strong auxiliary, the error beside the quantile counts too.
            is_further = bool(options) and abs(limit - row.estimate) > abs(expected - row.estimate)
            assert np.isnan(limit) or limit == expected or is_further
    assert found.loc[3, ["lower", "upper"]].notna().all()


@pytest.mark.parametrize(
    "call",
    [
        lambda design: sv.svymean("~enroll", design, inference="robust"),
        lambda design: sv.svycdf("~api00", design, at=600),
        lambda design: sv.svygini("~enroll", design),
        lambda design: sv.svyttest("enroll ~ awards", design, inference="robust"),
    ],
)
def test_a_test_rejects_what_the_interval_leaves_out(call):
    result = call(build("clus2"))
    for limit in result.confint(0.9).iloc[0]:
        assert result.test(limit).pvalue.item() == pytest.approx(0.1, rel=1e-6)


def test_a_quantiles_test_rejects_what_its_interval_leaves_out():
    result = sv.svyquantile("~api00", build("strat"), 0.5, inference="robust")
    lower, upper = result.confint().iloc[0]
    pvalues = [result.test(null).pvalue.item() for null in (lower - 0.5, lower, upper, upper + 0.5)]
    assert [own < 0.05 for own in pvalues] == [True, False, False, True]


def test_the_robust_t_test_is_welchs():
    y = np.concatenate([np.linspace(-9, 9, 12), np.linspace(3, 5, 400)])
    design = sv.SurveyDesign(pd.DataFrame({"y": y, "g": np.arange(412) >= 12, "w": 10}), strata="~g", weights="~w")
    found, expected = sv.svyttest("y ~ g", design, inference="robust"), stats.ttest_ind(y[12:], y[:12], equal_var=False)
    np.testing.assert_allclose(
        [found.statistic, found.df, found.pvalue], [*expected[:1], expected.df, expected[1]], 1e-5
    )


@pytest.mark.parametrize(
    "test",
    [
        lambda design: sv.svyranktest("api00 ~ stype", design),
        lambda design: sv.svychisq("~stype + awards", design),
    ],
)
def test_dominant_psus_cost_a_test_its_degrees_of_freedom(test):
    data = load("apiclus2")
    classical, robust = (
        test(sv.SurveyDesign(data, ids="~dnum + snum", fpc="~fpc1 + fpc2", inference=kind))
        for kind in ("classical", "robust")
    )
    assert robust.df[1] / robust.df[0] < 7 < classical.df[1] / classical.df[0] / 2
    assert robust.pvalue > classical.pvalue


def test_no_discordant_row_is_not_certainty():
    population = pd.DataFrame({"x": np.arange(1.0, 1001), "y": np.arange(1.0, 1001)})
    design = sv.SurveyDesign(population.iloc[10::20].assign(N=1000), fpc="~N", population=population)
    for method in ("ps", "difference", "rkm"):
        robust, classical = (
            sv.svycdf("~y", design, at=500, aux="~x", method=method, inference=kind) for kind in ("robust", "classical")
        )
        assert classical.se.item() == robust.se.item() == pytest.approx(0, abs=1e-9)
        assert np.ptp(robust.confint()) > 2 / 50
        assert "place nearly every sampled row rightly" in classical.summary()


def test_only_a_census_is_certain():
    rows = pd.DataFrame({"h": [1] * 30 + [2] * 5, "N": [600] * 30 + [5] * 5, "y": [*range(30), 60, 70, 80, 90, 99]})
    design = sv.SurveyDesign(rows, strata="~h", fpc="~N")
    frame = sv.svycdf("~y", design, at=[-1, 50, 75, 100], by="~h").to_frame()
    assert ((frame.upper > frame.lower) == (frame.h == 1)).all()
    band = sv.svycdf("~y", design.subset("h == 2")).band(rng=1)
    assert band.lower.equals(band.upper)
    assert sv.svyquantile("~y", design.subset("h == 2"), 0.9, inference="robust").confint().iloc[0].tolist() == [99, 99]
    assert np.ptp(sv.svycdf("~y", design, at=50).confint()) > 0.1


def test_a_small_domains_share_is_never_certain():
    frame = sv.svydomaincdf("~api00", build("strat"), by="~cname", at=[0, 2000]).to_frame()
    assert (frame.lower < frame.upper).all()


@pytest.mark.parametrize("options", [{}, {"aux": "~api99"}, {"aux": "~api99", "method": "difference"}])
def test_a_band_never_falls_and_holds_the_pointwise_limits(options):
    result = sv.svycdf("~api00", build("strat"), **options)
    band = result.band(rng=1)
    assert band.lower.is_monotonic_increasing and band.upper.is_monotonic_increasing
    assert (band.upper - band.lower).mean() > np.diff(result.confint()).mean()


def test_the_call_chooses_before_the_design_and_the_design_before_the_function():
    robust = sv.SurveyDesign(plain(), ids="~psu", weights="~w")
    usual = sv.SurveyDesign(plain(), ids="~psu", weights="~w", inference="classical")
    expected = sv.svymean("~y", usual, inference="robust").confint()
    assert sv.svymean("~y", robust.assign(z=1).subset("z > 0")).confint().equals(expected)
    assert sv.svymean("~y", robust, inference="classical").confint().equals(sv.svymean("~y", usual).confint())
    assert not expected.equals(sv.svymean("~y", usual).confint())
    assert "robust" in sv.svymean("~y", robust.as_replicate()).summary().split("Intervals:")[1].splitlines()[0]
    with pytest.raises(sv.SurveyError, match="inference='exact' is not one of"):
        sv.svycdf("~y", usual, inference="exact")


def test_contrasts_and_pooling_rest_on_the_robust_error():
    curves = sv.svycdf("~api00", build("strat"), at=0, by="~stype")
    assert np.ptp(sv.svycontrast(curves, "H - E").confint()) > 0.05
    pooled = sv.MIcombine([curves, curves]).confint()
    np.testing.assert_allclose(pooled.upper, curves.confint().upper, rtol=0.01)
    with pytest.raises(sv.SurveyError, match="different analyses"):
        sv.MIcombine([curves, sv.svycdf("~api00", build("strat"), at=0, by="~stype", inference="classical")])


@OPEN
@pytest.mark.filterwarnings("ignore:An interval has no width")
@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (partial(sv.svymean, "~api00", build("clus2")), "a few PSUs hold much of the weight"),
        (partial(sv.svyglm, "api00 ~ meals", build("clus2")), "a few PSUs hold much of the weight"),
        (partial(sv.svychisq, "~stype + awards", build("clus2")), "a few PSUs hold much of the weight"),
        (partial(sv.svymean, "~y", unclustered(1.5 ** np.arange(30))), "lopsided"),
        (partial(sv.svyquantile, "~y", unclustered([1] * 48 + [2] * 72 + [3] * 80), 0.25), "tied values"),
        (partial(sv.svyquantile, "~y", unclustered(range(30)), 0.05), "fewer than about 5 rows"),
        (partial(sv.svyciprop, "~I(y < 2)", unclustered(range(300))), "fewer than about 5 rows"),
    ],
)
def test_a_classical_summary_names_the_cause_and_the_remedy(call, cause):
    text = " ".join(pickle.loads(pickle.dumps(call(inference="classical"))).summary().split())
    assert cause in text and 'inference="robust"' in text


@pytest.mark.parametrize("name", ["srs", "strat"])
def test_an_easy_sample_gets_no_caution(name):
    for result in (sv.svymean("~api00 + awards", build(name)), sv.svyquantile("~api00", build(name))):
        assert result.notes == ()


def test_adults_bmi_gets_no_caution(shared_data):
    data = pd.read_csv(shared_data / "nhanes_2015_2016.csv.gz")
    adults = sv.SurveyDesign(data, ids="~SDMVPSU", strata="~SDMVSTRA", weights="~WTMEC2YR").subset("RIDAGEYR >= 20")
    assert "Caution" not in sv.svymean("~BMXBMI", adults).summary() + sv.svyquantile("~BMXBMI", adults, 0.5).summary()


@OPEN
@given(seed=st.integers(0, 999), scale=st.floats(1e-3, 1e3))
def test_row_order_and_the_weights_scale_change_no_limit(seed, scale):
    rows = uneven(seed).assign(y=lambda own: own.y.round(1))
    designs = [
        sv.SurveyDesign(own, ids="~psu", strata="~stratum", weights="~w", inference="robust")
        for own in (rows, rows.sample(frac=1, random_state=seed).assign(w=lambda own: own.w * scale))
    ]
    for call in (sv.svymean, sv.svycdf, sv.svyquantile):
        first, second = (call("~y", design, by="~g") for design in designs)
        np.testing.assert_allclose(first.confint(), second.confint(), rtol=1e-5, atol=1e-9)
        assert not (first.confint(0.99).upper < first.confint(0.9).upper).any()


def test_a_contrast_of_correlated_estimates_has_nearly_its_own_limits():
    means = sv.svymean("~api00 + api99", build("clus2"), inference="robust")
    direct = sv.svymean("~I(api00 - api99)", build("clus2"), inference="robust").confint()
    np.testing.assert_allclose(sv.svycontrast(means, "api00 - api99").confint(), direct, atol=0.05 * np.ptp(direct))
    by_type = sv.svymean("~api00", build("clus2"), by="~stype", inference="robust")
    twice = sv.svycontrast(by_type, {"once": "H", "twice": "2 * H"})
    np.testing.assert_allclose(sv.svycontrast(twice, "twice - once").confint(), by_type.confint().loc["H"])


def test_a_test_aligns_its_nulls_and_knows_that_a_seen_share_is_not_zero():
    shares = sv.svyciprop("~I(api00 > 700)", build("strat"), by="~stype", inference="robust")
    assert shares.test(pd.Series({"M": 0.3, "H": 0.2, "E": 0.1})).equals(shares.test([0.1, 0.2, 0.3]))
    assert shares.test().pvalue.tolist() == [0, 0, 0]
    with pytest.raises(sv.SurveyError, match="labels of null"):
        shares.test(pd.Series({"E": 0.1}))


@pytest.mark.parametrize("on_engine", [False, True])
def test_a_column_of_zeros_and_ones_is_a_share(on_engine):
    rows = pd.DataFrame({"g": np.arange(200) % 2, "w": 9.0, "half": np.arange(200) % 3 / 2})
    rows["y"] = 1.0 * rows.g * (rows.index < 8)
    design = sv.SurveyDesign(pl.from_pandas(rows).lazy() if on_engine else rows, weights="~w", inference="robust")
    found = sv.svymean("~y", design, by="~g").confint()
    np.testing.assert_allclose(found, sv.svyciprop("~y", design, by="~g").confint(), atol=1e-12)
    assert found.upper.iloc[0] > 0.03
    assert "Wilson" not in sv.svymean("~half", design).summary()
