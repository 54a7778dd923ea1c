"""The jackknife's errors and their degrees of freedom, against their definitions in rows × rows matrices."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pysvydesign as sv
from tests.models.coverage import pvalues_by_lot
from tests.models.support import KINDS, fit, households, rows, weighted


def literal(x, residuals, working, weights, psu, stratum, power):
    """For each coefficient: the corrected standard error, and Satterthwaite's degrees of freedom."""
    root = np.sqrt(weights * working)
    scaled = x * root[:, None]
    bread = np.linalg.inv(scaled.T @ scaled)
    rest = np.eye(len(x)) - scaled @ bread @ scaled.T
    members = [np.flatnonzero(psu == own) for own in np.unique(psu)]
    strata = np.array([stratum[own[0]] for own in members])
    same = strata[:, None] == strata
    drawn = same.sum(axis=1)
    form = (np.eye(len(members)) - same / drawn) * drawn / (drawn - 1)
    errors = []
    dfs = []
    for direction in bread:
        loads = np.zeros((len(members), len(x)))
        for load, own in zip(loads, members, strict=True):
            values, axes = np.linalg.eigh(rest[np.ix_(own, own)])
            load[own] = axes / values**power @ axes.T @ scaled[own] @ direction
        terms = loads @ (residuals * weights / root)
        errors.append(np.sqrt(terms @ form @ terms) * (1 - 1 / len(members)) ** power)
        product = form @ loads @ rest @ np.diag(weights) @ rest @ loads.T
        dfs.append(np.trace(product) ** 2 / np.trace(product @ product))
    return np.array(errors), np.array(dfs)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("units", ["psu", "row"])
def test_limits_rest_on_the_corrected_error_and_its_degrees_of_freedom(family, units, monkeypatch):
    monkeypatch.setattr("pysvydesign.models.leverage._MANY_DF", np.inf)
    monkeypatch.setattr("pysvydesign.models.leverage.LEAST_DF", 1)
    frame = rows().eval("psu = stratum * 10 + psu").eval("rare = (psu == 11) | (psu == 21) | (psu == 32)")
    frame = frame.assign(row=np.arange(len(frame)), z=frame["y"] if family == "gaussian" else frame["count"] > 2)
    design = weighted(frame, ids=f"~{units}", strata="~stratum")
    model = sv.svyglm("z ~ x + rare", design, family=family, inference="robust")
    classical = sv.svyglm("z ~ x + rare", design, family=family, inference="classical")
    mean = model.fitted().to_numpy()
    errors, dfs = literal(
        np.column_stack([np.ones(len(frame)), frame["x"], frame["rare"]]).astype(float),
        frame["z"].to_numpy(dtype=float) - mean,
        np.ones(len(mean)) if family == "gaussian" else mean * (1 - mean),
        *(frame[name].to_numpy() for name in ["w", units, "stratum"]),
        power=1 if family == "gaussian" else 0.5,
    )
    most = sv.svymean("~y", design, inference="robust").to_frame()["df"].item()
    found = model.to_frame()
    np.testing.assert_allclose(model.se, classical.se)
    np.testing.assert_allclose(found["df"], np.minimum(dfs, most), rtol=1e-6)
    assert (dfs < most).any()
    errors = np.maximum(errors, model.se.to_numpy())
    np.testing.assert_allclose(found["upper"] - found["estimate"], errors * stats.t.isf(0.025, found["df"]), rtol=1e-6)
    np.testing.assert_allclose(found["pvalue"], 2 * stats.t.sf(abs(found["estimate"]) / errors, found["df"]), rtol=1e-5)
    assert model.wald_test("~rare").pvalue == pytest.approx(found["pvalue"].iloc[2])
    np.testing.assert_allclose(sv.svycontrast(model, [0, 0, 1]).confint(), model.confint().iloc[[2]])


def test_a_linear_models_error_is_that_of_leaving_out_each_row():
    frame = rows().head(40).assign(w=50.0, group=np.arange(40) < 4)
    model = sv.svyglm("y ~ group", weighted(frame))
    gaps = [frame.drop(row).groupby("group")["y"].mean().diff().iloc[1] for row in frame.index]
    assert model.record.error[1] == pytest.approx(np.sqrt(39 * np.var(gaps)))
    assert 3 < model.to_frame()["df"].iloc[1] < 4


@pytest.mark.parametrize(("limit", "value"), [("_MANY_DF", 10), ("_MOST_EXACT", 0), ("_SLIGHT", 0.1)])
def test_each_shortcut_gives_nearly_the_exact_limits(limit, value, monkeypatch):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=1000), "y": rng.normal(size=1000), "w": rng.uniform(5, 50, 1000)})
    design = weighted(frame.assign(few=frame.index < 60))
    monkeypatch.setattr("pysvydesign.models.leverage._MANY_DF", np.inf)
    exact = sv.svyglm("y ~ x + few", design).confint()
    monkeypatch.setattr(f"pysvydesign.models.leverage.{limit}", value)
    found = sv.svyglm("y ~ x + few", design).confint()
    assert not found.equals(exact)
    np.testing.assert_allclose(np.diff(found), np.diff(exact), rtol=max(0.005, value if value < 1 else 0))


def test_a_model_that_spends_the_designs_degrees_of_freedom_has_robust_limits():
    design = weighted(ids="~psu", strata="~stratum", inference="robust")
    assert sv.svyglm("y ~ factor(home) + kind * sex + x", design).to_frame()["pvalue"].notna().all()


@pytest.mark.slow
def test_a_logits_wald_test_of_groups_drawn_by_lot_is_not_timid():
    """At the 20% level, whose Monte Carlo error is 3 points. The jackknife's error rejects about 10%."""
    pvalues = pvalues_by_lot(districts=15, take=1000, groups=3, samples=150)
    assert len(pvalues) > 140 and 0.14 < np.mean(pvalues < 0.2) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_robust_limits_are_no_narrower_than_those_on_the_designs_degrees_of_freedom(name):
    for design in (households(), households().as_replicate()):
        robust = fit(name, design, inference="robust").confint()
        classical = fit(name, design, df=design.df, inference="classical").confint()
        assert (robust["upper"] > classical["upper"]).all()
        assert (robust["upper"] - robust["lower"] < 1.5 * (classical["upper"] - classical["lower"])).all()
