"""Domains' effects on the learned scale."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pysvydesign as sv
from pysvydesign.auxiliary.conditional import ConditionalModel
from pysvydesign.small_area.effects import DomainRows, NormalScores, fit_effects
from tests.reference.designs import build

DOMAINS = 20
SIZE = 200


def population(seed=0, level=0.3, spreads=0.4):
    """Simulated: log y is a line in log x, plus a domain's effect and a unit's."""
    rng = np.random.default_rng(seed)
    d = np.arange(DOMAINS * SIZE) % DOMAINS
    x = rng.lognormal(rng.normal(0, 0.2, DOMAINS)[d], 0.6)
    errors = rng.normal(size=len(d)) * np.broadcast_to(spreads, DOMAINS)[d]
    y = 20 * x**0.8 * np.exp(rng.normal(0, level, DOMAINS)[d] + errors)
    return pd.DataFrame({"d": d, "x": x, "y": y, "persons": rng.integers(1, 6, len(d))})


FRAME = population()


def design_of(frame=FRAME, rows=400):
    """The rows are in random order within domains, so the first are a stratified sample."""
    sample = frame.iloc[:rows] if isinstance(rows, int) else frame[rows]
    return sv.SurveyDesign(sample, weights=np.full(len(sample), len(frame) / len(sample)), population=frame)


def predict(frame=FRAME, rows=400, **options):
    return sv.svydomaincdf("~y", design_of(frame, rows), **{"by": "~d", "aux": "~x", "at": [12, 20, 35]} | options)


@cache
def usual():
    return predict()


def by_domain(values, frame=FRAME):
    return pd.DataFrame(values).groupby(frame["d"].to_numpy()).mean().to_numpy().ravel()


def gini(y):
    return np.sort(y) @ (2 * np.arange(len(y)) + 1 - len(y)) / (len(y) * y.sum())


def test_it_is_the_default_with_aux_and_draws_nothing():
    assert usual().record.context.facts["Estimator"].startswith("adaptive")
    pd.testing.assert_frame_equal(predict(method="adaptive", rng=7).to_frame(), usual().to_frame())


def test_it_is_its_formula_unit_by_unit():
    """Without bins, a grid or a lattice."""
    estimator = usual()._estimator
    effects = estimator.effects
    nodes, chances = np.polynomial.hermite_e.hermegauss(9)
    log_spreads = effects.log_spread + nodes[:, None] * np.sqrt(effects.log_spread_variance)
    deviations = np.sqrt(np.exp(2 * log_spreads) + effects.level_variance)

    def kernels(score):
        return chances @ stats.norm.cdf(score, effects.level, deviations) / chances.sum()

    expected = []
    rest = FRAME.iloc[400:].query("d == 3")
    for t in (12, 20, 35):
        levels = estimator.model.cdf(estimator.model.targets(rest["x"].to_numpy()), np.array([t]))[:, 0]
        scores = [optimize.brentq(lambda z, p=p: kernels(z).mean() - p, -20, 20) for p in levels.clip(1e-9, 1 - 1e-9)]
        expected.append((sum(kernels(z)[3] for z in scores) + len(FRAME.iloc[:400].query("d == 3 and y <= @t"))) / SIZE)
    np.testing.assert_allclose(usual().to_frame().query("d == 3")["estimate"], expected, atol=3e-3)


def test_the_levels_are_the_best_linear_predictions_of_a_balanced_layout():
    rng = np.random.default_rng(1)
    domain = np.arange(3000) % 300
    z = rng.normal(0, 0.5, 300)[domain] + rng.normal(0, 0.85, 3000)
    effects = fit_effects(
        NormalScores(z, 0 * z), DomainRows(np.ones(3000), domain, 300, np.arange(3000)), z[::-1], np.ones(300)
    )
    table = z.reshape(10, 300)
    shrinkage = 1 - table.var(axis=0, ddof=1).mean() / (10 * table.mean(axis=0).var(ddof=1))
    np.testing.assert_allclose(effects.level, z.mean() + shrinkage * (table.mean(axis=0) - z.mean()), atol=0.04)


def test_a_tied_rows_score_has_the_moments_of_a_truncated_normal():
    low, high = np.tile([[0.1, 0.4], [0.6, 0.4]], 50_000)
    scores = NormalScores.between(low, high)
    truncated = stats.truncnorm(*stats.norm.ppf([0.1, 0.6]))
    np.testing.assert_allclose(scores.mean[:2], [truncated.mean(), stats.norm.ppf(0.4)], atol=1e-4)
    np.testing.assert_allclose(scores.variance[:2], [truncated.var(), 0], atol=1e-4)


def test_an_effect_of_psus_is_not_taken_for_one_of_domains():
    rng = np.random.default_rng(2)
    psu = np.arange(40_000) // 10
    frame = pd.DataFrame({"psu": psu, "d": psu % 40, "x": rng.normal(size=40_000)})
    frame["y"] = frame["x"] + rng.normal(0, 0.6, 4000)[psu] + rng.normal(0, 0.8, 40_000)
    found = {}
    for ids in ("~psu", "~1"):
        design = sv.SurveyDesign(frame[psu < 120], ids=ids, weights=np.full(1200, 100 / 3), population=frame)
        curves = sv.svydomaincdf("~y", design, by="~d", aux="~x", at=0)
        found[ids] = curves.coefficients()["estimate"], np.abs(curves.estimate - by_domain(frame["y"] <= 0, frame))
    errors = (frame["y"] - frame["x"])[:1200].to_numpy().reshape(120, 10)
    between = errors.mean(axis=1).reshape(3, 40).var(axis=0, ddof=1).mean() - errors.var(axis=1, ddof=1).mean() / 10
    assert found["~psu"][0]["sd(PSU)"] == pytest.approx(np.sqrt(between / errors.var()), abs=0.03)
    assert found["~psu"][0]["sd(domain's level)"] < 0.2 < found["~1"][0]["sd(domain's level)"]
    assert found["~psu"][1].mean() < 0.6 * found["~1"][1].mean()


def test_domains_that_are_whole_psus_keep_their_effects():
    def found(ids):
        sample = FRAME[:400].assign(district=FRAME["d"])
        design = sv.SurveyDesign(sample, ids=ids, weights=np.full(400, 10), population=FRAME)
        return sv.svydomaincdf("~y", design, by="~d", aux="~x", at=20).to_frame()

    np.testing.assert_allclose(found("~d")["estimate"], found("~1")["estimate"], atol=0.02)
    # Under another name the PSUs might be small parts of their domains, so the limits allow for both.
    unknown, truth = found("~district"), by_domain(FRAME["y"] <= 20)
    assert ((unknown["lower"] <= truth) & (truth <= unknown["upper"])).mean() >= 0.9


def test_a_domain_has_a_spread_of_its_own():
    frame = population(3, spreads=np.linspace(0.2, 1, DOMAINS))
    truth = frame.groupby("d")["y"].apply(gini).to_numpy()
    errors = predict(frame, 1000).gini().estimate - truth
    assert np.abs(errors).mean() < 0.6 * np.abs(truth - truth.mean()).mean()


def test_a_domain_has_a_slope_of_its_own():
    rng = np.random.default_rng(4)
    x = rng.normal(size=len(FRAME))
    frame = FRAME.assign(x=x, y=np.linspace(0.4, 1.6, DOMAINS)[FRAME["d"]] * x + rng.normal(size=len(x)))
    curves = predict(frame, 1000, at=np.linspace(-6, 6, 49))
    shares = np.reshape(curves.estimate, (DOMAINS, -1))
    assert (np.diff(shares) > -1e-12).all()
    assert np.corrcoef(curves._estimator.effects.slope, np.arange(DOMAINS))[0, 1] > 0.8
    truth = by_domain(frame["y"].to_numpy()[:, None] <= [-1.5, 1.5], frame)
    assert np.abs(shares[:, [18, 30]].ravel() - truth).mean() < 0.03


def test_unsampled_domains_follow_a_trend_in_size_only_where_there_is_one():
    rng = np.random.default_rng(6)
    domain = np.arange(1000) % 100
    sizes = np.append(np.geomspace(20, 2000, 100), 30)
    rows = DomainRows(np.ones(1000), domain, 101, np.arange(1000))
    noise = rng.normal(size=1000)
    for slope in (0, 0.3):
        z = noise + slope * np.log(sizes[domain] / 200)
        level = fit_effects(NormalScores(z - z.mean(), 0 * z), rows, np.zeros(1000), sizes).level[-1]
        assert level == pytest.approx(slope * np.log(30 / 200), abs=0.01 + slope / 3)


def test_smoothing_keeps_the_mean_and_the_variance_of_the_residuals():
    rng = np.random.default_rng(7)
    x = rng.normal(size=300)
    model = ConditionalModel(x, x + rng.normal(size=300), np.ones(300), np.arange(300) % 5)
    points = np.linspace(-8, 8, 1601)
    rough, smooth = (np.diff(each.cdf(each.targets(np.zeros(1)), points)[0]) for each in (model, model.smoothed()))
    for power in (0, 1, 2):
        assert smooth @ points[1:] ** power == pytest.approx(rough @ points[1:] ** power, abs=0.04)
    assert smooth @ smooth < rough @ rough


def test_errors_grow_in_a_domain_that_the_model_does_not_suit():
    """Its y has two modes, which neither a level nor a spread describes."""
    frame = FRAME.assign(y=FRAME["y"].mask(FRAME["d"] == 0, np.where(FRAME["persons"] > 2, 14, 60) + FRAME["x"]))
    found = predict(frame, 2000).to_frame().query("d == 0")
    truth = [(frame.query("d == 0")["y"] <= t).mean() for t in found["at"]]
    assert np.abs(found["estimate"] - truth).max() > 0.04
    assert ((found["lower"] <= truth) & (truth <= found["upper"])).all()


def test_measures_agree_with_the_curve():
    columns = ["estimate", "rmse", "lower", "upper"]
    at_twenty = usual().to_frame().query("at == 20")[columns].reset_index(drop=True)
    pd.testing.assert_frame_equal(usual().poverty(20).to_frame()[columns], at_twenty, atol=1e-3)
    points = np.linspace(0, 1.01 * usual()._estimator.span[1], 4001)
    shares = np.reshape(predict(at=points).estimate, (DOMAINS, -1))
    assert (np.diff(shares) > -1e-12).all() and (shares[:, 0] == 0).all() and np.allclose(shares[:, -1], 1)
    np.testing.assert_allclose(usual().mean().estimate, np.diff(shares) @ (points[1:] + points[:-1]) / 2, rtol=1e-3)
    for d, value in enumerate(usual().quantile(0.5).estimate):
        assert usual()(value - 1e-4)[d] <= 0.5 <= usual()(value + 1e-4)[d]


@pytest.mark.parametrize("step", [1, 0.1])
def test_zeros_and_rounding_are_kept(step):
    rounded = ((FRAME["y"] / 5).round() * (FRAME["persons"] > 2) * step).round(1)
    found = predict(FRAME.assign(y=rounded), at=np.array([-0.5, 0, 0.5, 2, 2.9]) * step)
    shares = np.reshape(found.estimate, (DOMAINS, -1))
    assert not shares[:, 0].any()
    assert shares[:, 1].mean() == pytest.approx((rounded == 0).mean(), abs=0.05)
    np.testing.assert_allclose(shares[:, [1, 3]], shares[:, [2, 4]])
    np.testing.assert_allclose(found.poverty(round(3 * step, 1)).estimate, shares[:, 3])
    assert set(found.quantile([0.2, 0.7]).estimate) <= set((np.arange(100) * step).round(1))


def test_a_domain_without_a_sample_is_predicted_and_a_census_is_exact():
    found = predict(rows=((FRAME.index < 400) & (FRAME["d"] != 0)) | (FRAME["d"] == 1)).mean().to_frame()
    assert found["n"][0] == 0
    assert (found["rmse"] / found["estimate"]).idxmax() == 0
    assert found["estimate"][1] == pytest.approx(FRAME.query("d == 1")["y"].mean())
    assert found["rmse"][1] < 1e-9


@pytest.mark.parametrize("options", [{}, {"method": "ebp", "rng": 1, "replicates": 20}, {"aux": None}])
def test_a_sample_with_replacement_may_have_more_rows_than_a_domain_has_units(options):
    frame = FRAME.assign(d=FRAME["d"].mask(FRAME.index < 4, 99))
    sample = frame.iloc[[0, 0, 1, 1, 2, 3, *range(4, 400)]]
    design = sv.SurveyDesign(sample, weights=np.full(402, 10), population=frame)
    found = sv.svydomaincdf("~y", design, **{"by": "~d", "aux": "~x", "at": 20} | options).mean()
    assert found.estimate.iloc[-1] == pytest.approx(
        (frame["y"][:4] if options != {"aux": None} else sample["y"][:6]).mean()
    )
    with pytest.raises(sv.SurveyError, match="6 sampled rows, but only 4"):
        sv.svydomaincdf("~y", sv.SurveyDesign(sample, fpc=4000, population=frame), by="~d", at=20)


def test_row_order_and_units_change_nothing():
    order = np.random.default_rng(5).permutation(len(FRAME))
    frame = FRAME.assign(y=FRAME["y"] * 100, x=FRAME["x"] / 7).iloc[order]
    moved = predict(frame, order < 400, at=[1200, 2000, 3500]).to_frame()
    np.testing.assert_allclose(moved[["estimate", "rmse"]], usual().to_frame()[["estimate", "rmse"]], atol=1e-6)


def test_covariances_benchmarks_and_saving():
    relative = usual().poverty(share=[0.5, 0.7], measure="gap")
    for result in (usual(), usual().quantile(0.5), relative, usual().lorenz([0.4, 0.9]), usual().inequality("theil")):
        np.testing.assert_allclose(np.diagonal(result.vcov()), result.se**2)
        assert np.linalg.eigvalsh(result.vcov()).min() > 0
    assert usual().mean(benchmark=True).estimate.mean() == pytest.approx(FRAME["y"][:400].mean())
    assert pickle.loads(pickle.dumps(usual())).gini().estimate.equals(usual().gini().estimate)


@pytest.mark.parametrize("kind", ["strat", "clus2"])
def test_several_auxiliaries_on_real_designs_and_their_replicates(kind):
    design = build(kind)
    truth = sv.datasets.load("apipop").groupby("cname", observed=True)["api00"].mean()
    for each in (design, design.as_replicate()):
        found = sv.svydomaincdf("~api00", each, by="~cname", aux="~api99 + stype", at=650).mean().to_frame()
        assert np.abs(found["estimate"] - truth[found["cname"]].to_numpy()).mean() < 12


@pytest.mark.parametrize("options", [{}, {"method": "ebp", "rng": 1}])
def test_population_weights_count_each_unit_as_its_persons(options):
    frame = FRAME.assign(y=FRAME["y"] / FRAME["persons"])
    found = predict(frame, (frame.index < 800) | (frame["d"] == 1), at=8, population_weights="~persons", **options)
    persons = frame.loc[frame.index.repeat(frame["persons"])]
    truth = by_domain(persons["y"] <= 8, persons)
    assert truth.mean() > (frame["y"] <= 8).mean() + 0.08
    assert found.estimate.mean() == pytest.approx(truth.mean(), abs=0.02)
    assert found.estimate.iloc[1] == pytest.approx(truth[1])
    assert found.gini().estimate.iloc[1] == pytest.approx(gini(persons.query("d == 1")["y"].to_numpy()))

    sample = persons[(persons.index < 800) | (persons["d"] == 1)]
    np.testing.assert_allclose(found.diagnostics()["direct"], by_domain(sample["y"] <= 8, sample))
    assert found.poverty(share=0.5).to_frame()["line"][0] == pytest.approx(sample["y"].median() / 2, rel=1e-3)
    moved = found.mean(benchmark=True).estimate
    assert np.average(moved, weights=persons["d"].value_counts().sort_index()) == pytest.approx(sample["y"].mean())


@pytest.mark.parametrize("options", [{}, {"method": "ebp", "rng": 1, "replicates": 20}])
def test_the_same_persons_in_every_unit_change_nothing(options):
    plain, tripled = (predict(FRAME.assign(p=3), population_weights=each, **options) for each in (None, "~p"))
    for first, second in ((plain, tripled), (plain.gini(), tripled.gini())):
        pd.testing.assert_frame_equal(first.to_frame(), second.to_frame())


def test_a_regressions_coefficients_are_those_of_svyglm():
    fit = sv.svyglm("y ~ x + persons", design_of()).to_frame()
    found = predict(method="greg", aux="~x + persons").coefficients()
    assert found.index.tolist() == ["(Intercept)", "x", "persons"]
    np.testing.assert_allclose(found, fit[["estimate", "se"]])
    nested = predict(method="ebp", replicates=20, rng=1).coefficients()
    assert nested.loc["log(x)", "estimate"] == pytest.approx(0.8, abs=3 * nested.loc["log(x)", "se"])
    assert nested.loc["log(x)", "se"] == pytest.approx(0.4 / 0.6 / 20, rel=0.15)
    with pytest.raises(sv.SurveyError, match="no model"):
        predict(aux=None).coefficients()


def test_units_far_beyond_the_sample_are_warned_of():
    frame = FRAME.assign(x=FRAME["x"].mask((FRAME["d"] == 4) & (FRAME.index > 3000), FRAME["x"] + 40))
    with pytest.warns(sv.SurveyWarning, match="d=4 have auxiliaries far beyond"):
        predict(frame)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"uncertainty": "design"}, "Leave out uncertainty"),
        ({"transform": "log"}, "does not take transform"),
        ({"frame": FRAME.assign(y=1)}, "one value"),
        ({"frame": FRAME.assign(y=2 * FRAME["x"])}, "without error"),
        ({"rows": (FRAME["d"] == 0).to_numpy()}, "One sampled domain"),
        ({"population_weights": "~I(persons - 1)"}, "must be a positive number"),
        ({"population_weights": "~persons + x"}, "one variable"),
        ({"population_weights": "~persons", "method": "m"}, "does not take population_weights"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(sv.SurveyError, match=message):
        predict(**options)


@pytest.mark.slow
def test_the_errors_are_those_of_new_populations_from_a_model():
    found = {"rate": [], "mean": [], "gini": [], "median": [], "contrast": []}
    pairs = np.eye(DOMAINS)[::2] - np.eye(DOMAINS)[1::2]
    for seed in range(25):
        frame = population(seed)
        curves = predict(frame, at=20)
        y = frame.groupby("d")["y"]
        rates = by_domain(frame["y"] <= 20, frame)
        contrasts = sv.svycontrast(curves, dict(enumerate(pairs)))
        results = [curves, curves.mean(), curves.gini(), curves.quantile(0.5), contrasts]
        truths = [rates, y.mean(), y.apply(lambda values: gini(values.to_numpy())), y.median(), pairs @ rates]
        for name, result, truth in zip(found, results, truths, strict=True):
            lower, upper = result.confint().to_numpy().T
            found[name].append(np.mean((lower <= truth) & (truth <= upper)))
    for name, covered in found.items():
        assert 0.93 < np.mean(covered) < 0.995, name
