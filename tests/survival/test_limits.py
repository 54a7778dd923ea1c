"""What robust limits of Cox's model allow for, and where R's limits and tests differ."""

import numpy as np
import pandas as pd
import pytest

import pysvydesign as sv
from pysvydesign.survival.cox import ProportionalHazards
from tests.models.coverage import SPELL, coverage, schools
from tests.models.support import fit, households, weighted


def test_the_unseen_score_is_that_of_every_pair_of_rows():
    found = fit("cox", households(), ties="breslow").fits[0]
    model, weights, slopes = found.models[0], found.weights(0), found.coefficients[0].value
    start, stop, event, stratum = model.y.T
    risk = weights * np.exp(model.x @ slopes)
    expected = np.zeros(2)
    for failed in np.flatnonzero(event):
        peers = stratum == stratum[failed]
        at_risk = peers & (start < stop[failed]) & (stop[failed] <= stop)
        mean = np.average(model.x[at_risk], axis=0, weights=risk[at_risk])
        hazard = weights[failed] / risk[at_risk].sum()
        pull = np.average((risk[:, None] * (model.x - mean))[peers], axis=0, weights=weights[peers])
        expected -= weights[at_risk].sum() / weights.sum() * hazard * pull
    np.testing.assert_allclose(model.unseen_score(slopes, weights, weights), expected)


def steep(slope, **options):
    """Simulated, with proportional hazards and no censoring."""
    rng = np.random.default_rng(4)
    x = rng.normal(size=3000)
    frame = pd.DataFrame({"x": x, "t": rng.exponential(np.exp(-slope * x)) ** 0.2, "w": 10.0})
    return sv.svycoxph("Surv(t) ~ x", weighted(frame, **options))


@pytest.mark.parametrize(("slope", "least", "most"), [(0, 1, 1.02), (0.5, 1, 1.02), (3, 1.4, 1.45)])
def test_an_unseen_row_counts_only_against_a_sharp_model_and_at_most_doubles_its_variance(slope, least, most):
    result = steep(slope)
    assert least <= result.record.error.item() / result.se.item() <= most
    assert sv.regTermTest(result, "~x").pvalue == pytest.approx(result.to_frame()["pvalue"].item())


def test_a_census_has_no_unseen_row():
    census = sv.SurveyDesign(schools().assign(everyone=1.0), fpc="~everyone")
    assert not sv.svycoxph(f"{SPELL} ~ x", census).record.error.any()


@pytest.mark.slow
def test_an_unseen_row_helps_where_a_few_rows_outlast_the_model(monkeypatch):
    allowing = coverage("schools-robust", 150, ["Cox"])["Cox"].min()
    monkeypatch.setattr(ProportionalHazards, "unseen_score", lambda *_: None)
    assert allowing > coverage("schools-robust", 150, ["Cox"])["Cox"].min()


def test_tied_events_in_the_log_rank_test_are_breslows():
    """R: svytotal of resid(coxph(..., iter.max = 0, ties = "breslow"), "score") is -901.5192, with SE 377.1845."""
    design = sv.SurveyDesign(sv.datasets.load("apiclus2"), ids="~dnum", weights="~pw")
    test = sv.svylogrank("Surv(round(api00 / 50), ell > 5) ~ awards", design, inference="classical")
    assert test.estimate.item() == pytest.approx(-901.5192)
    assert test.statistic == pytest.approx((901.5192 / 377.1845) ** 2)
