"""`svyfh`."""

import pickle
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

import pysvydesign as sv
from pysvydesign.core.errors import without_warnings
from pysvydesign.small_area.fay_herriot import LINKS, AreaSamples, smoothed_variances
from pysvydesign.variance.intervals import Evidence
from tests.reproductions import area_level as study

MILK = pd.read_csv(Path(__file__).parents[1] / "reference" / "fay_herriot.csv")
FRAME, AREAS = study.incomes()
AREAS = AREAS.assign(N=FRAME.groupby("area").size(), region=AREAS["area"] % 4)
SAMPLE = FRAME.sample(900, random_state=1).assign(fpc=len(FRAME), region=lambda rows: rows["area"] % 4)
DESIGN = sv.SurveyDesign(SAMPLE, fpc="~fpc")


def quietly(function, *args, **options):
    """Some areas have one row, of which the direct functions warn."""
    with without_warnings():
        return function(*args, **options)


def as_result(table):
    """Two rows at y ± se, as a stratum, have that mean and standard error."""
    rows = pd.concat([table.assign(y=table["y"] + sign * table["se"], w=1.0) for sign in (-1, 1)], ignore_index=True)
    return sv.svymean("~y", sv.SurveyDesign(rows, strata="~area", weights="~w"), by="~area")


MEANS = quietly(study.mean, DESIGN)
SHARES = quietly(study.share, DESIGN)


def test_the_milk_data_give_the_published_estimates_and_errors():
    """Those of sae's `mseFH`, and the coefficients that samplics 0.6 records. Both stop at a change of 1e-4."""
    result = sv.svyfh(as_result(MILK), "~factor(region)", MILK, smooth=False)
    assert_allclose(result.estimate, MILK["sae_eblup"], rtol=1e-5)
    assert_allclose(result.se**2, MILK["sae_mse"], rtol=1e-5)
    assert_allclose(result.area_variance, 0.01855022, rtol=1e-5)
    coefficients = result.coefficients()
    assert coefficients.index.tolist() == ["(Intercept)", "factor(region)2", "factor(region)3", "factor(region)4"]
    assert_allclose(coefficients["estimate"], [0.968189, 0.1327801, 0.2269462, -0.2413011], rtol=1e-5)
    assert_allclose(coefficients["se"], [0.06936208, 0.10300072, 0.09232981, 0.08161707], rtol=1e-5)


@pytest.mark.parametrize("scale", ["plain", "log"])
def test_the_fit_is_metafors_in_sampled_and_unsampled_areas(scale):
    r = MILK.filter(like=scale).rename(columns=lambda name: name.partition("_")[2])
    table = pd.concat([MILK, MILK.assign(area=MILK["area"] + 100)])
    result = sv.svyfh(
        as_result(MILK), "~factor(region)", table, smooth=False, transform=None if scale == "plain" else scale
    )
    psi = MILK["se"] ** 2 / (MILK["y"] ** 2 if scale == "log" else 1)
    total = r["variance"] + psi
    g3 = psi**2 / total**3 * 2 / (total**-2).sum()
    eta = np.append(r["blup"], r["fitted"])
    mse = np.append(r["blup_se"] ** 2 + 2 * g3, r["variance"] + r["fitted_se"] ** 2)
    if scale == "log":
        g1 = np.append(r["variance"] * psi / total, r["variance"])
        eta = np.exp(eta + g1 / 2)
        mse = eta**2 * np.expm1(mse)
    assert_allclose(result.area_variance, r["variance"][0], rtol=1e-7)
    assert_allclose(result.estimate, eta, rtol=1e-7)
    assert_allclose(result.se**2, mse, rtol=1e-7)
    assert_allclose(result.diagnostics()["residual"][:43], r["residual"], rtol=1e-6)


@pytest.mark.parametrize("transform", ["log", "arcsin"])
def test_a_scales_moments_and_limits_are_those_of_a_normal_variable(transform):
    link = LINKS[transform]
    back = np.exp if transform == "log" else lambda eta: np.sin(eta) ** 2
    normal = stats.norm(0.5, 0.2)
    mean = link.mean(0.5, 0.04)
    variance = link.variance(0.5, 0.04, mean)
    assert_allclose(mean, normal.expect(back, lb=-2, ub=3))
    assert_allclose(variance, normal.expect(lambda eta: (back(eta) - mean) ** 2, lb=-2, ub=3))
    assert_allclose(link.interval(Evidence(mean, np.sqrt(variance), 2, 1, 0.95)), back(np.array([0.1, 0.9])))


def test_smoothing_finds_what_rows_and_psus_add():
    rng = np.random.default_rng(1)
    psus, size = rng.integers(1, 6, 4000), rng.integers(1, 9, 4000)
    true = 4 / (psus * size) + 1 / psus
    linearised = true * rng.chisquare(np.maximum(psus - 1, 1e-9)) / psus
    linearised[::10] = np.nan
    samples = AreaSamples(0 * true, linearised, 1.0 * psus * size, 1 / psus, True, true < 0)
    ratios = smoothed_variances(samples, np.ones(4000)).relative / true
    assert_allclose(ratios[psus == 1], 1, atol=0.1)
    assert_allclose(ratios.mean(), 1, atol=0.03)


@pytest.mark.parametrize(("measure", "transform"), [(study.mean, None), (study.mean, "log"), (study.share, "arcsin")])
def test_large_samples_keep_their_own_estimates_and_errors(measure, transform):
    rng = np.random.default_rng(2)
    area = np.repeat(np.arange(10), 10_000)
    y = rng.gamma(2 + area % 3, 3000)
    direct = measure(sv.SurveyDesign(pd.DataFrame({"area": area, "y": y, "low": y < 9000, "w": 1e4}), weights="~w"))
    result = sv.svyfh(direct, "~1", AREAS[:10], transform=transform)
    assert_allclose(result.estimate, direct.estimate, rtol=1e-3)
    assert_allclose(result.se, direct.se, rtol=0.01)


@pytest.mark.parametrize("transform", ["log", "arcsin"])
def test_a_scale_adds_no_bias_where_most_direct_estimates_are_zero(transform):
    rng = np.random.default_rng(3)
    areas = pd.DataFrame({"area": np.arange(8000), "x": rng.normal(size=8000)})
    effects = 0.5 * areas["x"] + rng.normal(size=8000)
    true = np.exp(-2.3 + 0.45 * effects) if transform == "log" else np.sin(0.35 + 0.1 * effects) ** 2
    area = np.repeat(areas["area"], rng.integers(0, 9, 8000)).to_numpy()
    rows = pd.DataFrame({"area": area, "low": rng.random(len(area)) < true[area], "w": 1e4})
    direct = quietly(study.share, sv.SurveyDesign(rows, weights="~w"))
    assert (direct.estimate == 0).mean() > 0.5
    table = sv.svyfh(direct, "~x", areas, transform=transform).to_frame()
    assert_allclose(table["estimate"].mean(), rows["low"].mean(), rtol=0.02)
    assert 0.92 < true.between(table["lower"], table["upper"]).mean() < 0.99


@pytest.mark.parametrize("transform", [None, "log"])
def test_skewed_amounts_get_no_bias(transform):
    rng = np.random.default_rng(5)
    true = rng.lognormal(0, 0.3, 4000)
    area = np.repeat(np.arange(4000), rng.integers(1, 20, 4000))
    rows = pd.DataFrame({"area": area, "y": true[area] * rng.exponential(size=len(area)), "w": 1e4})
    direct = quietly(study.mean, sv.SurveyDesign(rows, weights="~w"))
    table = sv.svyfh(direct, "~1", pd.DataFrame({"area": range(4000)}), transform=transform).to_frame()
    assert_allclose(table["estimate"].mean(), rows["y"].mean(), rtol=0.03)
    assert 0.92 < np.mean((table["lower"] < true) & (true < table["upper"])) < 0.99


@pytest.mark.parametrize("measure", [study.gini, lambda design: sv.svyquantile("~y", design, 0.25, by="~area")])
def test_the_bias_of_small_samples_is_not_passed_on(measure):
    rng = np.random.default_rng(4)
    area = np.repeat(np.arange(600), rng.choice([1, 3, 8, 12, 40], 600))
    direct = quietly(
        measure, sv.SurveyDesign(pd.DataFrame({"area": area, "y": rng.random(len(area)), "w": 1e3}), weights="~w")
    )
    true = 1 / 3 if measure is study.gini else 0.25
    assert_allclose(sv.svyfh(direct, "~1", pd.DataFrame({"area": range(600)})).estimate.mean(), true, rtol=0.05)


CLUSTERED = sv.SurveyDesign(SAMPLE.assign(psu=SAMPLE["area"] * 3 + SAMPLE.index % 3, w=100.0), ids="~psu", weights="~w")
DIRECT = {
    "shares": lambda: SHARES,
    "categories": lambda: sv.svymean("~factor(low)", DESIGN, by="~area"),
    "quartiles": lambda: sv.svyquantile("~y", DESIGN, [0.25, 0.75], by="~area"),
    "curve": lambda: sv.svycdf("~y", DESIGN, at=[9000, 30000], by="~area"),
    "rates": lambda: sv.svypoverty("~y", DESIGN, by="~area"),
    "gaps": lambda: sv.svypoverty("~y", DESIGN, by="~area", measure="gap"),
    "clustered": lambda: study.mean(CLUSTERED),
    "replicates": lambda: study.mean(CLUSTERED.as_replicate("bootstrap", replicates=40, rng=1)),
    "calibrated": lambda: study.mean(DESIGN.post_stratify("~region", AREAS.groupby("region")["N"].sum())),
    "gaps in y": lambda: study.mean(
        sv.SurveyDesign(SAMPLE.assign(y=SAMPLE["y"].where(SAMPLE["area"] > 9)), fpc="~fpc")
    ),
    "pooled": lambda: sv.MIcombine([MEANS, MEANS]),
}


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.parametrize("kind", DIRECT)
def test_every_area_gets_an_estimate_and_limits(kind, transform):
    direct = quietly(DIRECT[kind])
    with pytest.warns(sv.SurveyWarning, match="held at its end") if kind == "curve" else nullcontext():
        result = pickle.loads(pickle.dumps(sv.svyfh(direct, "~x", AREAS, transform=transform)))
    table = result.to_frame()
    assert table["area"].unique().tolist() == AREAS["area"].tolist() and (table["n"] == 0).any()
    assert table["estimate"].between(table["lower"], table["upper"]).all() and (table["lower"] < table["upper"]).all()
    assert result.diagnostics()["gain"].median() > 2
    covariance = result.vcov().to_numpy()
    assert_allclose(np.diagonal(covariance), table["rmse"] ** 2)
    assert np.linalg.eigvalsh(covariance)[0] > -1e-9 * covariance.max()
    assert "(Intercept)" in str(result.summary()) and len(result.reliability()) == len(table)
    assert "Fay" in str(result.summary()) and result.to_markdown()


def test_notes_on_the_data_are_kept_and_those_on_thin_areas_are_not():
    direct = quietly(DIRECT["gaps in y"])
    kept = [note for note in sv.svyfh(direct, "~x", AREAS).notes if note.startswith("Of the direct")]
    assert "No degrees of freedom" in " ".join(direct.notes) and "No degrees of freedom" not in " ".join(kept)
    assert "missing" in " ".join(kept)


@pytest.mark.parametrize("transform", [None, "log", "arcsin"])
@pytest.mark.parametrize("measure", ["rate", "gap"])
def test_rare_poverty_in_tiny_areas_stays_in_its_range_and_at_its_level(measure, transform):
    frame, areas = study.schools()
    design = sv.SurveyDesign(frame.sample(800, random_state=2), fpc=len(frame))
    poverty = partial(sv.svypoverty, "~y", design, line=420 if measure == "rate" else 550, measure=measure)
    with pytest.warns(sv.SurveyWarning, match="held at its end") if transform is None else nullcontext():
        table = sv.svyfh(quietly(poverty, by="~area"), "~meals", areas, transform=transform).to_frame()
    assert table["lower"].min() >= 0 and table["upper"].max() <= 1 and table["rmse"].between(1e-5, 0.5).all()
    assert_allclose(np.average(table["estimate"], weights=table["n"]), float(poverty()), rtol=0.25)


def test_units_and_order_do_not_matter():
    plain = sv.svyfh(MEANS, "~x", AREAS)
    scaled = quietly(study.mean, sv.SurveyDesign(SAMPLE.assign(y=SAMPLE["y"] * 1e-9), fpc="~fpc"))
    other = sv.svyfh(scaled, "~I(1e6 + 1e3 * x)", AREAS[::-1].set_index("area"))
    assert_allclose(other.estimate[::-1] * 1e9, plain.estimate, rtol=1e-6)
    assert_allclose(other.se[::-1] * 1e9, plain.se, rtol=1e-6)


def test_an_offset_is_a_term_whose_coefficient_is_one():
    direct = as_result(MILK)
    shifted = sv.svyfh(as_result(MILK.assign(y=MILK["y"] + MILK["region"])), "~offset(region)", MILK, smooth=False)
    assert_allclose(shifted.estimate - MILK["region"].to_numpy(), sv.svyfh(direct, "~1", MILK, smooth=False).estimate)


@pytest.mark.parametrize("transform", [None, "log"])
def test_an_enumerated_area_is_known_exactly(transform):
    rows = pd.concat(
        [SAMPLE[SAMPLE["area"] > 0], FRAME[FRAME["area"] == 0].assign(fpc=AREAS["N"][0])], ignore_index=True
    )
    direct = quietly(study.mean, sv.SurveyDesign(rows, strata="~fpc", fpc="~fpc"))
    first = sv.svyfh(direct, "~x", AREAS, transform=transform, benchmark=True, sizes="~N").to_frame().iloc[0]
    assert_allclose(first[["estimate", "lower", "upper"]].astype(float), FRAME.query("area == 0")["y"].mean())


def test_contrasts_count_what_areas_share():
    """Unsampled areas of one region have the same prediction, so their difference has only their own effects."""
    table = pd.concat([MILK, pd.DataFrame({"area": [98, 99], "region": 1})])
    result = sv.svyfh(as_result(MILK), "~factor(region)", table, smooth=False)
    difference = sv.svycontrast(result, np.append(np.zeros(43), [1, -1]))
    assert_allclose(difference.se**2, 2 * result.area_variance.item())
    categories = sv.svyfh(quietly(DIRECT["categories"]), "~x", AREAS)
    both = sv.svycontrast(categories, np.append([1, 1], np.zeros(238)))
    assert_allclose([both.estimate.item(), both.se.item()], [1, 0], atol=1e-5)


def test_pooling_follows_rubin_and_keeps_the_model():
    designs = [sv.SurveyDesign(SAMPLE.assign(y=SAMPLE["y"] * factor), fpc="~fpc") for factor in (0.9, 1.1)]
    results = [sv.svyfh(quietly(study.mean, design), "~x", AREAS, transform="log") for design in designs]
    pooled = sv.MIcombine(results)
    estimates = np.array([result.estimate for result in results])
    within = np.mean([result.se**2 for result in results], axis=0)
    assert_allclose(pooled.to_frame()["rmse"] ** 2, within + 1.5 * estimates.var(axis=0, ddof=1))
    assert_allclose(pooled.coefficients()["estimate"], sum(each.coefficients()["estimate"] for each in results) / 2)
    assert_allclose(pooled.diagnostics().query("n > 0")["direct"], MEANS.estimate)
    assert len(pooled.plot_diagnostics()) == 2
    pyplot.close("all")
    with pytest.raises(sv.SurveyError, match="different analyses"):
        sv.MIcombine([results[0], sv.svyfh(MEANS, "~1", AREAS, transform="log")])


def by_region(values):
    return (values * AREAS["N"]).groupby(AREAS["region"]).sum() / AREAS.groupby("region")["N"].sum()


def test_benchmarks_are_met_in_each_region():
    def fit(benchmark):
        return sv.svyfh(SHARES, "~x", AREAS, transform="arcsin", benchmark=benchmark, sizes="~N").diagnostics()

    plain = fit(False)
    published = sv.svyciprop("~low", DESIGN, by="~region")
    moved = fit(published)
    assert_allclose(by_region(moved["estimate"]), published.estimate)
    assert_allclose(moved["rmse"], np.hypot(plain["rmse"], moved["estimate"] - plain["estimate"]))
    assert_allclose(by_region(fit("~region")["estimate"]), by_region(plain["direct"].fillna(plain["estimate"])))
    assert_allclose(np.average(fit(0.12)["estimate"], weights=AREAS["N"]), 0.12)


def test_the_textbooks_fit_warns_when_it_sees_no_effect():
    with pytest.warns(sv.SurveyWarning, match="estimated as zero"):
        sv.svyfh(as_result(MILK.assign(se=1.0)), "~1", MILK, smooth=False)


REFUSED = {
    "by area": lambda: sv.svyfh(sv.svymean("~y", DESIGN), "~x", AREAS),
    "has estimates": lambda: sv.svyfh(MEANS.to_frame(), "~x", AREAS),
    "borrow from other": lambda: sv.svyfh(sv.svyfh(MEANS, "~x", AREAS), "~x", AREAS),
    "Fix a curve's points": lambda: sv.svyfh(sv.svycdf("~y", DESIGN, by="~area"), "~x", AREAS),
    "Model the mean": lambda: sv.svyfh(sv.svytotal("~y", DESIGN, by="~area"), "~x", AREAS),
    "no row for area=": lambda: sv.svyfh(MEANS, "~x", AREAS[10:]),
    "same type": lambda: sv.svyfh(MEANS, "~x", AREAS.astype({"area": str})),
    "has more for area=0": lambda: sv.svyfh(MEANS, "~x", pd.concat([AREAS, AREAS[:1]])),
    "'area'": lambda: sv.svyfh(MEANS, "~x", AREAS.drop(columns="area")),
    "'x' .* is missing in 1 row": lambda: sv.svyfh(MEANS, "~x", AREAS.assign(x=AREAS["x"].shift())),
    "left of ~": lambda: sv.svyfh(MEANS, "N ~ x", AREAS),
    "say nothing of I": lambda: sv.svyfh(MEANS, "~x + I(2 * x)", AREAS),
    "needs 4 areas": lambda: sv.svyfh(as_result(MILK[:3]), "~1", MILK),
    "outside the range of the arcsine": lambda: sv.svyfh(MEANS, "~x", AREAS, transform="arcsin"),
    "no usable variance": lambda: sv.svyfh(SHARES, "~x", AREAS, smooth=False),
    "to learn from": lambda: sv.svyfh(study.mean(sv.SurveyDesign(SAMPLE, ids="~area", weights="~fpc")), "~x", AREAS),
    'sizes="~N"': lambda: sv.svyfh(MEANS, "~x", AREAS, benchmark=True),
    "at least 1": lambda: sv.svyfh(MEANS, "~x", AREAS, sizes="~x"),
    "for means or for shares": lambda: sv.svyfh(study.gini(DESIGN), "~x", AREAS, benchmark=True, sizes="~N"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message):
    with pytest.raises(sv.SurveyError, match=message):
        quietly(REFUSED[message])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["schools, mean", "schools, mean on meals", "incomes, mean, log"])
def test_it_halves_the_error_and_covers(name):
    found = study.SCENARIOS[name].run(60)
    assert found["error"] < 0.5 and found["coverage"] > 0.92


def test_arcsine_limits_reach_an_end_that_is_within_half_a_unit():
    lower = {}
    for units in (20, 10**6):
        table = AREAS.assign(N=np.where(AREAS["area"].isin(SAMPLE["area"]), AREAS["N"], units))
        found = sv.svyfh(SHARES, "~x", table, transform="arcsin", sizes="~N").to_frame()
        lower[units] = found.query("n == 0")["lower"]
    assert (lower[20] == 0).any()
    assert not lower[20].between(0, 1 / 40, inclusive="neither").any()
    assert lower[10**6].between(0, 1 / 40, inclusive="neither").any()
