"""A curve's variance in one sweep, and its covariance from binned totals, against every row's influence."""

import numpy as np
import pandas as pd
import pytest

import pysvydesign as sv
from pysvydesign.models.solution import joint_covariance
from tests.models.support import assert_same, rows, weighted
from tests.reference.designs import build

RESPONSES = ["Surv(y, count > 1)", "Surv(round(x / 4), round(y / 3), count > 1)"]
DESIGNS = {
    name: lambda name=name: build(name)
    for name in ["weighted", "three_stage", "two_strata", "ht", "yg", "poisson", "ACS", "JKn", "fractions_jk"]
} | {
    "adjust": lambda: build("lonely", "adjust"),
    "average": lambda: build("lonely_fpc", "average"),
    "post-stratified": lambda: build("lonely_post", "adjust"),
    "brewer": lambda: sv.SurveyDesign(rows(), probs="~prob", joint_probs="brewer"),
    "nonresponse": lambda: build("fractions").assign(answered=rows()["person"] != 2).adjust_nonresponse("answered"),
}


@pytest.mark.filterwarnings("ignore::pysvydesign.SurveyWarning")
@pytest.mark.parametrize("response", RESPONSES)
@pytest.mark.parametrize("name", DESIGNS)
def test_whole_curves_have_the_errors_of_their_rows(name, response):
    design = DESIGNS[name]()
    fit = sv.svycoxph(f"{response} ~ x + sex + strata(half)", design)
    for result in (sv.svykm(f"{response} ~ sex", design), fit.predict(rows().groupby("half").head(1), type="curve")):
        for run in result._runs:
            curve = run.curve
            times = run.times[::-1]
            plain = joint_covariance(curve.scope, {0: curve.linearised(times)})
            np.testing.assert_allclose(curve.covariance(times), plain, atol=1e-13)
            np.testing.assert_allclose(result.record.se[run.rows] ** 2, curve.variance_by_row(run.times), atol=1e-13)


def test_the_tail_of_a_long_curve_keeps_its_digits():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"t": rng.exponential(size=20_000), "w": rng.lognormal(5, 1, 20_000)})
    design = weighted(frame.assign(psu=np.arange(20_000) % 40, start=frame["t"] * rng.random(20_000) ** 4), ids="~psu")
    at = np.sort(frame["t"])[[0, 1, 2, 50, 5000, 15_000, -50, -4, -3, -2]]
    for formula in ["Surv(t) ~ 1", "Surv(start, t, t > 0) ~ 1"]:
        swept = sv.svykm(formula, design, at=at)
        np.testing.assert_allclose(swept.se**2, swept._runs[0].curve.variance_by_row(at), rtol=1e-8)


def test_an_error_hidden_within_one_psu_is_withheld():
    """Only the first PSU has entered when the first events occur."""
    frame = pd.DataFrame({"psu": np.arange(60) // 10, "stop": np.arange(60) + 20.0, "w": 10.0})
    frame["start"] = np.where(frame["psu"] == 0, 0, 22.5)
    with pytest.warns(sv.SurveyWarning):
        curve = sv.svykm("Surv(start, stop, stop > 0) ~ 1", weighted(frame, ids="~psu"))
    assert curve.se.isna().tolist() == [True] * 3 + [False] * 57


def test_replicates_give_the_same_one_at_a_time(monkeypatch):
    """As they go in a large sample, where the terms that a Cox model keeps are those of each in turn."""

    def results():
        fit = sv.svycoxph(f"{RESPONSES[1]} ~ x + sex + strata(half)", build("ACS"))
        return [fit, fit.predict(rows().head(1), type="curve"), sv.svykm(f"{RESPONSES[1]} ~ 1", build("ACS"))]

    together = results()
    monkeypatch.setattr("pysvydesign.models.likelihood._BLOCK", 1)
    for one, other in zip(results(), together, strict=True):
        assert_same(one, other)
