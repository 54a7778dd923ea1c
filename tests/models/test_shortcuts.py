"""Each quick route of the models, against a plain one."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pysvydesign as sv
from pysvydesign.datasets import schools_design
from pysvydesign.models import leverage
from pysvydesign.models.base import OrthonormalBasis
from pysvydesign.models.simplex import least_loss
from tests.models.support import KINDS, fit, households, rows, weighted


def quantile_problem(seed):
    """Continuous or heaped, with covariates that may be categories, and weights that may be equal or zero."""
    rng = np.random.default_rng(seed)
    size, columns = rng.choice([12, 60, 700]), rng.integers(1, 6)
    x = rng.lognormal(size=(size, columns))
    if seed % 2:
        x = np.eye(columns)[np.arange(size) % columns] + (rng.random((size, columns)) < 0.05)
    x[:, 0] = 1
    y = x.sum(axis=1) * rng.standard_t(3, size)
    y = [y, y.round(), np.maximum(y, 0)][seed % 3]
    weights = np.array([np.ones(size), rng.lognormal(0, 2, size), rng.poisson(1, size) + (np.arange(size) < columns)])
    return OrthonormalBasis.of(x).apply(x), y / y.std(), weights, rng.choice([0.03, 0.25, 0.5, 0.9])


@pytest.mark.parametrize("seed", range(30))
def test_the_simplex_method_reaches_the_loss_of_a_general_solver(seed):
    x, y, weights, share = quantile_problem(seed)
    found = least_loss(x, y, weights, share, np.zeros(x.shape[1]))
    for coefficients, each in zip(found, weights, strict=True):
        dual = optimize.linprog(-y, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=np.outer(each, [share - 1, share]))
        residuals = y - x @ coefficients
        assert each @ (residuals * (share - (residuals < 0))) == pytest.approx(-dual.fun, rel=1e-8, abs=1e-9)


def test_of_equally_good_fits_a_quantile_regression_takes_the_quantile():
    design = weighted(pd.DataFrame({"y": np.arange(40.0), "w": 5.0}))
    np.testing.assert_allclose(sv.svyrq("y ~ 1", design, [0.25, 0.5]).estimate, [9, 19])


@pytest.mark.parametrize(
    "call",
    [
        *(lambda name=name: fit(name, households()) for name in KINDS),
        lambda: sv.svymle(stats.norm.logpdf, schools_design(), {"loc": "api00 ~ meals", "scale": "~1"}),
        lambda: sv.svynls("api00 ~ a * exp(b * meals)", schools_design(), {"a": 800, "b": 0}),
        lambda: sv.svysurvreg("Surv(api00) ~ meals", schools_design()),
    ],
)
def test_predictions_for_many_coefficients_are_those_for_each(call):
    found = call().fits[0]
    model = found.models[0]
    sets = found.coefficients[0].value * np.array([[1], [0.9], [1.1]])
    np.testing.assert_allclose(model.predict(sets, model.rows), [model.predict(each, model.rows) for each in sets])


@pytest.mark.parametrize("name", ["logit", "cox"])
@pytest.mark.parametrize("certain", [False, True])
def test_robust_limits_by_domain_are_those_of_each_domain_alone(name, certain):
    frame = rows().assign(side=lambda frame: frame.index % 2)
    frame["share"] = np.where(certain & (frame["stratum"] == 1), 1, 0.1)
    design = weighted(frame, ids="~psu", strata="~stratum", fpc="~share")
    alone = [fit(name, design, subset=f"side == {side}").confint() for side in (0, 1)]
    np.testing.assert_allclose(fit(name, design, by="~side").confint(), np.vstack(alone))


def test_sums_by_psu_are_the_same_through_a_sparse_matrix(monkeypatch):
    direct = fit("logit", households()).confint()
    monkeypatch.setattr(leverage, "_FEW_ENTRIES", 0)
    np.testing.assert_allclose(fit("logit", households()).confint(), direct)


@pytest.mark.parametrize("size", [150, 400, 500, 600, 900, 3000])
def test_leverage_is_slight_exactly_when_its_bound_is(size):
    roots = np.random.default_rng(size).normal(size=(size, 3))
    single = np.zeros(size, dtype=int)
    units = leverage.LeverageUnits(np.arange(size), single, np.ones(size), np.array([size]), 1)
    q = np.linalg.qr(roots)[0]
    bound = np.linalg.eigvalsh(q.T * (q**2).sum(axis=1) @ q)[-1]
    assert leverage.Leverage(roots[None], np.ones(size), units).is_slight == (bound < 0.01)


@pytest.mark.parametrize(("family", "strength"), [("binomial", 0.3), ("binomial", 4), ("poisson", 0.4)])
def test_a_start_found_without_the_information_gives_the_same_fit(family, strength, monkeypatch):
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"x": rng.normal(size=3000), "g": rng.integers(12, size=3000), "w": rng.uniform(5, 9, 3000)})
    predictor = strength * frame["x"] - frame["g"] / 10
    y = rng.poisson(np.exp(predictor)) if family == "poisson" else rng.logistic(size=3000) < predictor
    design = weighted(frame.assign(y=y))
    plain = sv.svyglm("y ~ x + factor(g)", design, family=family).confint()
    monkeypatch.setattr("pysvydesign.models.glm._COSTLY_ENTRIES", 0)
    np.testing.assert_allclose(sv.svyglm("y ~ x + factor(g)", design, family=family).confint(), plain, atol=1e-9)
    with pytest.raises(sv.SurveyError, match="Separation"):
        sv.svyglm("y ~ x + factor(g)", weighted(frame.assign(y=y * (frame["g"] != 3))), family=family)
