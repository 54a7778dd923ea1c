"""The routes that save time on large inputs, against the plain ones."""

import threading

import numpy as np
import pandas as pd
import pytest
from scipy import special

from pysvydesign import SurveyDesign, svydensity, svymean, svyratio, svytotal
from pysvydesign.core import threads
from pysvydesign.density import smooth
from pysvydesign.variance import forms, linearised, replicates
from pysvydesign.variance.intervals import beta_quantile
from tests.variance.test_routes import designs


@pytest.mark.parametrize("p", [2e-9, 1e-5, 0.025, 0.5, 0.975, 1 - 2e-9])
def test_interpolated_beta_quantiles_keep_ten_digits(p):
    a, b = 10 ** np.random.default_rng(1).uniform(1.5, 6.5, (2, 2500))
    exact = special.betaincinv(a, b, p)
    found = beta_quantile(a, b, p)
    assert (found != exact).sum() > 1000
    np.testing.assert_allclose(found, exact, rtol=1e-10)
    np.testing.assert_allclose(1 - found, 1 - exact, rtol=1e-10)


def test_beta_quantiles_leave_the_edges_to_scipy():
    a, b = np.tile([[0, 0.3, np.nan, 500, -900], [900, 900, 900, 0, 900]], 500)
    np.testing.assert_array_equal(beta_quantile(a, b, 0.01), special.betaincinv(a, b, 0.01))


def varieties():
    design = designs()["adjust"]
    data = design.data.assign(p=1 / design.data["w"])
    return {
        "lonely, adjusted": design,
        "lonely, averaged": designs()["average"].subset("g < 70"),
        "raked": design.rake(["x"], [{0: 30_000, 1: 25_000, 2: 28_000}]),
        "unequal": SurveyDesign(data, probs="~p", joint_probs="brewer"),
    }


@pytest.mark.parametrize("name", ["lonely, adjusted", "lonely, averaged", "raked", "unequal"])
@pytest.mark.parametrize("formula, binned", [("~y", True), ("~y + w", True), ("~round(y)", False)])
def test_a_curve_from_the_covariance_of_its_totals_is_the_same(name, formula, binned, monkeypatch):
    design = varieties()[name]
    applied = []
    variances = linearised.Derivative.variances
    monkeypatch.setattr(linearised.Derivative, "variances", lambda *own: applied.append(1) or variances(*own))
    found = []
    for least in (np.inf, 0):
        monkeypatch.setattr(linearised, "_LEAST_FANNED", least)
        result = svydensity(formula, design, binned=binned, at=np.linspace(5, 80, 120))
        found.append((result.se, result.vcov(), result.band(rng=1)[["lower", "upper"]]))
        assert bool(applied) == (least == 0)
    for plain, fast in zip(*found, strict=True):
        np.testing.assert_allclose(fast, plain, rtol=1e-6, atol=1e-12 * np.max(plain.to_numpy()))


@pytest.mark.parametrize("name", ["lonely, adjusted", "lonely, averaged", "raked", "unequal"])
@pytest.mark.parametrize("at", [[40, 50], np.linspace(5, 80, 120)])
def test_an_expanded_density_has_the_exact_covariance(name, at, monkeypatch):
    design = varieties()[name].assign(z="y + w / 100")
    exact = svydensity("~z", design, at=at, bandwidth=3)
    covariance = exact.vcov().to_numpy()
    monkeypatch.setattr(smooth, "_MOST_EXACT_TERMS", 0)
    fast = svydensity("~z", design, at=at, bandwidth=3)
    np.testing.assert_allclose(fast.estimate, exact.estimate, atol=6e-6 * exact.estimate.max())
    np.testing.assert_allclose(fast.se, exact.se, atol=1e-5 * exact.se.max())
    np.testing.assert_allclose(fast.vcov(), covariance, atol=2e-5 * covariance.max())


@pytest.mark.parametrize("function", [svymean, svytotal])
@pytest.mark.parametrize("by", [None, "~x"])
def test_a_form_in_blocks_is_the_same(function, by, monkeypatch):
    design = designs()["adjust"]
    plain = function("~y + w", design, by=by)
    monkeypatch.setattr(forms, "_LEAST_BLOCKED", 0)
    monkeypatch.setattr(forms, "_BLOCK", 500)
    blocked = function("~y + w", design, by=by)
    np.testing.assert_allclose(blocked.se, plain.se, rtol=1e-12)
    np.testing.assert_allclose(blocked.vcov(), plain.vcov(), rtol=1e-9)


@pytest.mark.parametrize("combined", [True, False])
@pytest.mark.parametrize(
    "call",
    [
        lambda design: svymean("~a + b", design, by="~g"),
        lambda design: svytotal("~a + b + c + I(a * b)", design.subset("c > 1"), na_rm=True),
        lambda design: svyratio("~a", "~c", design.subset("c > 0"), by="~g"),
    ],
)
def test_gathered_replicates_give_the_same_totals(call, combined, monkeypatch):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.normal(size=(1100, 3)), columns=list("abc"))
    data["g"] = np.append(rng.integers(3, size=1000), [3] * 100)  # the last domain is in few blocks
    data["w"] = rng.uniform(1, 9, 1100)
    data.loc[::17, "a"] = np.nan
    weights = rng.choice([0.5, 1.5], (1100, 7)) * (data[["w"]].to_numpy() if combined else 1)
    design = SurveyDesign.from_replicates(
        data, weights="~w", repweights=weights, type="bootstrap", combined_weights=combined
    )
    plain = call(design)
    calls = []
    monkeypatch.setattr(replicates, "_BLOCK", 64)
    monkeypatch.setattr(replicates, "_LEAST_RUN", 1)
    monkeypatch.setattr(replicates, "_MOST_SETS", 3)
    monkeypatch.setattr(replicates, "_LEAST_COLUMNS", 1)
    gather = replicates.gathered_totals
    monkeypatch.setattr(replicates, "gathered_totals", lambda *given: calls.append(1) or gather(*given))
    np.testing.assert_allclose(call(design).vcov(), plain.vcov(), rtol=1e-9)
    assert calls


@pytest.mark.parametrize("cores", [1, 2, 5])
@pytest.mark.parametrize("most_waiting", [0, 1, 3, 100])
def test_threads_keep_the_order_and_bound_what_waits(cores, most_waiting, monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: cores)
    made = []
    for number, found in enumerate(threads.in_threads(lambda own: made.append(own) or own, 23, most_waiting)):
        assert found == number
        assert len(made) - number - 1 <= most_waiting
    assert sorted(made) == list(range(23))


def test_every_core_is_used_with_the_callers_floating_point_rules(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads, "_usable_cores", lambda: 6)
    together = threading.Barrier(6)

    def work(number):
        together.wait(timeout=30)
        return np.geterr()["divide"]

    with np.errstate(divide="ignore"):
        assert list(threads.in_threads(work, 6, 10)) == ["ignore"] * 6


@pytest.mark.parametrize("limit, expected", [("2", 2), ("3,1", 3), ("64", 6), ("", 6), ("0", 6), ("many", 6)])
def test_the_environment_can_limit_the_threads(limit, expected, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    monkeypatch.setattr(threads, "_usable_cores", lambda: 6)
    assert threads.thread_count() == expected


@pytest.mark.parametrize("formula, by", [("~k", None), ("~k", "~g"), ("~a", "~two"), ("~a", None)])
@pytest.mark.parametrize("function", [svymean, svytotal])
def test_stored_replicates_give_what_each_would_as_the_weight(function, formula, by):
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"a": rng.normal(size=3500), "w": rng.uniform(1, 9, 3500), "k": rng.choice(list("xyz"), 3500)})
    data = data.assign(g=rng.integers(5, size=3500), two=rng.integers(2, size=3500))
    data.loc[::17, ["a", "k"]] = np.nan
    weights = rng.choice([0.5, 1.5], (3500, 4)) * data[["w"]].to_numpy()
    design = SurveyDesign.from_replicates(data, weights="~w", repweights=weights, type="bootstrap")
    each = [function(formula, SurveyDesign(data, weights=own), by=by, na_rm=True).estimate for own in weights.T]
    np.testing.assert_allclose(function(formula, design, by=by, na_rm=True).se, np.std(each, axis=0, ddof=1), rtol=1e-9)


def test_work_in_threads_may_itself_use_threads(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)

    def row(first):
        return list(threads.in_threads(lambda second: first * second, 4, 10))

    assert list(threads.in_threads(row, 4, 10)) == np.outer(range(4), range(4)).tolist()
