import numpy as np
import pandas as pd
import pytest

from pysvydesign import SurveyError, SurveyWarning, simulate, svycdf, svymean, svytotal

RNG = np.random.default_rng(1)
UNITS = pd.DataFrame({"x": RNG.uniform(1, 9, 240), "h": np.arange(240) // 160, "psu": np.arange(240) // 8 % 20})
UNITS["y"] = 3 * UNITS["x"] + RNG.normal(size=240)
PLANS = [
    simulate.SimpleRandom(30),
    simulate.Stratified("~h", {0: 10, 1: 20}),
    simulate.Stratified("~h + psu", 2),
    simulate.Poisson(30, size="~x"),
    simulate.PPS(100, size="~I(x^3)"),
    simulate.TwoStage("~psu", strata="~h", psus=4, take=3),
    simulate.TwoStage("~interaction(h, psu)", psus=30, take=2),
]


def mean(design):
    return svymean("~y", design)


@pytest.mark.parametrize("plan", PLANS, ids=repr)
def test_each_plan_gives_unbiased_totals_and_variances(plan):
    row = simulate.compare(UNITS, plan, lambda design: svytotal("~y", design), replicates=400, rng=1).to_frame().iloc[0]
    assert row["truth"] == pytest.approx(UNITS["y"].sum())
    assert abs(row["bias"]) < 3.5 * row["bias_mce"]
    assert abs(row["variance_bias"]) < 3.5 * row["variance_bias_mce"]


def test_a_fixed_allocation_is_met_with_equal_weights():
    design = simulate.FixedAllocation("~h", {0: 3, 1: 17}).draw(UNITS, rng=1)
    assert design.data["h"].value_counts().to_dict() == {1: 17, 0: 3}
    assert set(design.weights) == {12}
    assert svycdf("~y", design, poststrata="~h").weights.sum() == pytest.approx(240)


def test_the_measures_are_their_definitions():
    study = simulate.compare(
        UNITS, PLANS[0], lambda d: svycdf("~y", d, at=[10, 20]), replicates=60, balance="~x", rng=2
    )
    truth = np.array([(UNITS["y"] <= t).mean() for t in (10, 20)])
    estimate, se, lower, upper = (
        study.estimates()[name].to_numpy().reshape(60, 2) for name in ["estimate", "se", "lower", "upper"]
    )
    errors, frame, overall = estimate - truth, study.to_frame(), study.overall().iloc[0]
    expected = {
        "bias": errors.mean(axis=0),
        "bias_mce": errors.std(axis=0, ddof=1) / np.sqrt(60),
        "rmse": np.sqrt((errors**2).mean(axis=0)),
        "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=0),
        "width": (upper - lower).mean(axis=0),
        "variance_bias": (se**2).mean(axis=0) - estimate.var(axis=0, ddof=1),
    }
    pd.testing.assert_frame_equal(frame[list(expected)], pd.DataFrame(expected))
    expected = [np.abs(errors.mean(axis=0)).mean(), np.sqrt((errors**2).mean()), np.abs(errors).max(axis=1).mean()]
    np.testing.assert_allclose(overall[["avab", "avrmse", "mad"]], expected)
    conditional = study.conditional_bias(3).query("at == 10")
    assert conditional["bias"].is_monotonic_decreasing  # a sample of large x has too few small y
    assert conditional["bias"].mean() == pytest.approx(errors[:, 0].mean())
    for measure in ["rmse", "coverage", "conditional_bias"]:
        assert study.plot(measure=measure).get_ylabel()
    assert len(study.plot().collections) == 1
    ax = study.plot(label="first try", color="black", intervals=False)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["first try"]
    assert ax.lines[0].get_color() == "black" and not ax.collections
    np.testing.assert_allclose(ax.lines[0].get_ydata(), frame["rmse"])


def test_workers_do_not_change_the_numbers():
    first, second = (
        simulate.compare(UNITS, PLANS[5], mean, replicates=60, rng=3, n_jobs=jobs).estimates() for jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    assert not first.equals(simulate.compare(UNITS, PLANS[5], mean, replicates=60, rng=4).estimates())


def test_failures_are_counted_and_reported():
    def fragile(design):
        return 1 / int(design.data["y"].mean() > 15)

    with pytest.warns(SurveyWarning, match="'fragile' failed in"):
        study = simulate.compare(UNITS, PLANS[0], {"mean": mean, "fragile": fragile}, truth=[15], replicates=50, rng=5)
    failed = int((study.estimates("mean")["estimate"] <= 15).sum())
    assert study.overall()["failed"].tolist() == [0, failed]
    assert f"fragile failed in {failed} of 50 samples, mostly: ZeroDivisionError" in study.summary()


def test_domains_are_matched_by_label():
    study = simulate.compare(
        UNITS, simulate.SimpleRandom(10), lambda d: svytotal("~I(psu + 0 * y)", d, by="~psu"), replicates=30, rng=6
    )
    found = study.estimates().dropna(subset="estimate")
    assert len(found) < 30 * 20
    np.testing.assert_allclose(found["estimate"] % (24 * found["psu"].clip(lower=1)), 0, atol=1e-9)
    assert "gave no estimate" in study.summary()


@pytest.mark.parametrize(
    ("plan", "estimators", "message"),
    [
        (simulate.SimpleRandom(500), mean, "asks for 500"),
        (simulate.Stratified("~h", {0: 5}), mean, "a size for each stratum"),
        (simulate.PPS(10, size="~h"), mean, "positive for every unit"),
        ("srs", mean, "sampling plan"),
        (PLANS[0], {"mean": mean, "total": lambda d: svytotal("~y", d)}, "disagree on a census"),
    ],
)
def test_mistakes_are_named(plan, estimators, message):
    with pytest.raises(SurveyError, match=message):
        simulate.compare(UNITS, plan, estimators, replicates=2)
