"""svysmooth, against R's stored numbers and a local fit that is made row by row."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pysvydesign as sv
from tests.reference.designs import build
from tests.reproductions.smoothing import scenario_coverage

FROM_R = json.loads((Path(__file__).parent / "from_r.json").read_text())
SCHOOLS = build("strat")


@pytest.mark.parametrize("kind", FROM_R["smooth"])
def test_curves_agree_with_r(kind):
    design, expected = build(kind), FROM_R["smooth"][kind]
    mean = sv.svysmooth("api00 ~ meals", design, bandwidth=12, at=expected["at"])
    np.testing.assert_allclose(mean.estimate, expected["mean"], rtol=2e-4)  # R bins, and cuts its kernel off
    np.testing.assert_allclose(mean.estimate, expected["line"][0], rtol=1e-4)  # the four digits that binning keeps
    np.testing.assert_allclose(mean.se, expected["line"][1], rtol=3e-3)
    density = sv.svysmooth("~api00", design, bandwidth=30, at=[550, 650, 750])
    np.testing.assert_allclose(density.estimate, expected["density"], rtol=1e-3)
    quantile = sv.svysmooth("api00 ~ meals", design, "quantreg", quantile=0.7, df=5, at=expected["quantile_at"])
    np.testing.assert_allclose(quantile.estimate, expected["quantile"], rtol=1e-8)


@pytest.mark.parametrize("kind", FROM_R["smooth"])
def test_a_quantiles_errors_are_those_of_its_regression(kind):
    at = [10, 35, 60]
    design = build(kind)
    curve = sv.svysmooth("api00 ~ meals", design, "quantreg", quantile=0.7, df=5, at=at)
    fit = sv.svyrq("api00 ~ bs(meals, df=5)", design, 0.7, refit=False, inference="classical")
    np.testing.assert_allclose(curve.vcov(), fit.predict(pd.DataFrame({"meals": at})).vcov(), rtol=1e-6)


@pytest.mark.parametrize("kind", ["clus2", "strat", "clus1_linear"])
def test_robust_limits_rest_on_a_parabola_fitted_row_by_row(kind):
    design = build(kind)
    x, y, weights = design.data["ell"].to_numpy(), design.data["api00"].to_numpy(), np.asarray(design.weights)
    at = [30, 1, 12]
    parabola = sv.svysmooth("api00 ~ ell", design, bandwidth=6.5, at=at).record.reference
    for point, estimate, se in zip(at, parabola.estimate, parabola.se, strict=True):
        powers = np.vander(x - point, 3, increasing=True)
        kernel = np.exp(-0.5 * ((x - point) / 6.5) ** 2)
        pulls = np.linalg.solve((powers.T * kernel * weights) @ powers, powers.T * kernel)
        coefficients = pulls @ (weights * y)
        influence = sv.svytotal("~z", design.assign(z=pulls[0] * (y - powers @ coefficients)))
        assert estimate == pytest.approx(coefficients[0], abs=0.005 * se)
        assert se == pytest.approx(influence.se.item(), rel=3e-3)


def simulated(curve, rows=2000):
    rng = np.random.default_rng(5)
    x = rng.uniform(0, 80, rows)
    return sv.SurveyDesign(pd.DataFrame({"x": x, "y": curve(x) + rng.normal(0, 5, rows), "w": 9.0}), weights="~w")


@pytest.mark.parametrize("method", ["locpoly", "quantreg"])
def test_the_default_follows_a_sharp_bend(method):
    def growth(x):
        return 90 + 75 * np.tanh((x / 12) ** 2)

    band = sv.svysmooth("y ~ x", simulated(growth), method).band(0.99, rng=1)
    assert growth(band["at"]).between(band["lower"], band["upper"]).all()
    assert (band["upper"] - band["lower"]).median() < 8


@pytest.mark.parametrize("method", ["locpoly", "quantreg"])
def test_units_and_origins_change_nothing(method):
    plain = sv.svysmooth("api00 ~ ell", SCHOOLS, method).to_frame()
    moved = sv.svysmooth("I(1e6 + api00 / 8) ~ I(1e9 + 64 * ell)", SCHOOLS, method).to_frame()
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(8 * (moved[columns] - 1e6), plain[columns], rtol=1e-5)


def test_a_share_with_no_case_nearby_is_not_certain():
    curve = sv.svysmooth("I(api00 > 800) ~ meals", SCHOOLS, bandwidth=8, at=[90]).to_frame().iloc[0]
    assert abs(curve["estimate"]) < 0.001
    assert 0.03 < curve["upper"] < 0.3


@pytest.mark.parametrize("method", ["locpoly", "quantreg"])
def test_a_curve_along_a_psus_variable_does_not_pass_through_every_psu(method):
    rng = np.random.default_rng(2)
    psu = np.arange(1200) % 12
    rows = pd.DataFrame({"psu": psu, "y": rng.normal(size=12)[psu] + rng.normal(0, 0.1, 1200), "w": 5.0})
    curve = sv.svysmooth("y ~ psu", sv.SurveyDesign(rows, ids="~psu", weights="~w"), method).to_frame()
    assert (curve["upper"] - curve["lower"]).median() > 1  # which the mean of all 12 would have


def test_each_x_has_its_own_rows():
    design = SCHOOLS.assign(gappy=SCHOOLS.data["ell"].where(np.arange(200) % 7 > 0))
    both = sv.svysmooth("api00 ~ meals + gappy", design, at=[10, 30])
    alone = [sv.svysmooth(f"api00 ~ {name}", design, at=[10, 30]).to_frame() for name in ("meals", "gappy")]
    pd.testing.assert_frame_equal(both.to_frame(), pd.concat(alone, ignore_index=True))
    np.testing.assert_allclose(np.diagonal(both.vcov()), both.se**2)
    assert set(sv.svysmooth("api00 ~ meals + gappy", design, na_rm=True).to_frame()["n"]) == {171}
    ax = both.plot(Figure().subplots(), which="gappy", band=True, rng=1)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), alone[1]["estimate"])
    assert (len(ax.lines), ax.get_xlabel(), ax.get_ylabel()) == (1, "gappy", "Smoothed mean of api00")
    with pytest.raises(sv.SurveyError, match="which"):
        both.plot(Figure().subplots())


def test_contrasts_and_pooling_keep_the_allowance_for_bias():
    curve = sv.svysmooth("api00 ~ meals", SCHOOLS, at=[20, 70])
    np.testing.assert_allclose(sv.svycontrast(curve, [1, 0]).confint(), curve.confint()[:1], rtol=1e-3)
    shifted = [sv.svysmooth("y ~ meals", SCHOOLS.assign(y=f"api00 + {shift}"), at=[20, 70]) for shift in (-3, 3)]
    pooled = sv.MIcombine(shifted)
    np.testing.assert_allclose(pooled.se**2, curve.se**2 + 1.5 * 18)
    assert (pooled.band(rng=1)["lower"].to_numpy() < pooled.confint()["lower"].to_numpy()).all()


@pytest.mark.parametrize("design", [SCHOOLS, build("strat_jk")])
def test_every_gap_in_a_curve_has_its_reason(design):
    halves = sv.svysmooth("api00 ~ meals", design, by="~I(meals > 50)")
    frame = halves.band(rng=1)
    assert frame["estimate"].isna().equals(frame["lower"].isna())
    assert 95 < frame["estimate"].isna().sum() < 110
    assert "beyond the range" in " ".join(halves.notes)
    for options, reason in [
        ({"at": [50, np.inf]}, "beyond the range"),
        ({"bandwidth": 0.4}, "three bandwidths"),
        ({"by": "~I(snum < 200)", "at": [50]}, "needs 10 rows"),
    ]:
        with pytest.warns(sv.SurveyWarning, match=reason):
            assert sv.svysmooth("api00 ~ meals", design, **options).estimate.isna().any()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("api00 ~ stype", {}, "stype"),
        ("api00 ~ 1", {}, "smooth along"),
        ("api00 ~ I(1 * (ell > 9))", {}, "3 distinct values"),
        ("api00 ~ ell", {"quantile": 0.5}, "quantreg"),
        ("api00 ~ ell", {"method": "quantreg", "bandwidth": 3}, "no bandwidth"),
        ("api00 ~ ell", {"method": "quantreg", "quantile": 1}, "quantile"),
        ("api00 ~ ell", {"method": "quantreg", "df": 2}, "df"),
        ("~api00", {"method": "quantreg"}, "response"),
        ("api00 ~ ell", {"bandwidth": 0}, "bandwidth"),
        ("api00 ~ ell", {"ngrid": 50}, "at="),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(sv.SurveyError, match=message):
        sv.svysmooth(formula, SCHOOLS, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mean, 200 in 3 strata", "mean, 100 districts", "share", "median, 200 in 3 strata"])
def test_limits_cover_the_populations_curve(name):
    """Over 100 samples, a true 93% falls below 83% at one of 12 places less than once in 100 runs."""
    found = scenario_coverage(name, 100)
    assert found.min() >= 0.83
    assert found.mean() >= 0.92
