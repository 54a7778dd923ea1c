"""Routes that take many domains in one step give what each domain gives alone."""

import numpy as np
import pandas as pd
import pytest

import pysvydesign as sv

pytestmark = pytest.mark.filterwarnings("ignore::pysvydesign.SurveyWarning")


def simulated(kind):
    """Domains of very unequal sizes, with tied ranks. The last has two rows, and one has no positive total."""
    rng = np.random.default_rng(1)
    rows = 900
    domain = np.append(rng.choice(7, rows - 2, p=[0.5, 0.2, 0.1, 0.05, 0.05, 0.05, 0.05]), [7, 7])
    x = rng.normal(size=rows)
    columns = {"d": domain, "x": x, "rank": x.round(), "y": np.exp(x / 2) * rng.gamma(5, size=rows) * (domain != 3)}
    psu = rng.integers(0, 41 if kind == "lonely" else 40, rows)
    data = pd.DataFrame(columns | {"psu": psu, "stratum": psu // 4, "w": rng.uniform(1, 5, rows)})
    design = sv.SurveyDesign(data, ids="~psu", strata="~stratum", weights="~w", lonely_psu="adjust")
    if kind == "replicates":
        return design.as_replicate("JKn")
    return design.calibrate("~x", [2700, 0]) if kind == "calibrated" else design


@pytest.mark.parametrize("kind", ["clustered", "calibrated", "lonely"])
@pytest.mark.parametrize("per_domain", [0, 1500, 10**6])
def test_smooth_curves_in_batches_have_the_same_errors(kind, per_domain, monkeypatch):
    design = simulated(kind)
    expected = sv.svysmooth("y ~ x", design, by="~d", at=np.linspace(-1, 1, 41), bandwidth=0.8).to_frame()
    monkeypatch.setattr("pysvydesign.variance.linearised._MOST_DENSE", 0)
    monkeypatch.setattr("pysvydesign.variance.linearised._MOST_FANNED", 0)
    monkeypatch.setattr("pysvydesign.variance.linearised._FAN_OUT", 0)
    monkeypatch.setattr("pysvydesign.variance.linearised._BATCH", 3)
    monkeypatch.setattr("pysvydesign.variance.linearised._PER_DOMAIN", per_domain)
    found = sv.svysmooth("y ~ x", design, by="~d", at=np.linspace(-1, 1, 41), bandwidth=0.8).to_frame()
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7)


def plain_index(data, weights):
    rank, y = data["rank"].to_numpy(), data["y"].to_numpy()
    total = weights @ y
    standing = np.sign(rank[:, None] - rank) @ weights
    return (weights * y) @ standing / (total * weights.sum()) if total > 0 else np.nan


def test_concentration_on_replicates_is_the_plain_formula_in_each_domain():
    design = simulated("replicates").subset("d < 7")
    found = sv.svyconcentration("~y", design, rank="~rank", by="~d", inference="classical")
    assert np.isnan(found.estimate[3].item())
    expected = sv.svystat(plain_index, design.subset("d != 3"), by="~d", inference="classical")
    np.testing.assert_allclose(found.estimate.dropna(), expected.estimate, rtol=1e-10)
    np.testing.assert_allclose(found.se.dropna(), expected.se, rtol=1e-9)


def test_a_total_that_nearly_cancels_leaves_other_domains_concentration_alone():
    design = simulated("clustered")
    data = design.data
    first = data["d"] == 0
    centred = data["y"] - first * np.average(data["y"][first], weights=data["w"][first])
    found = sv.svyconcentration("~y", design.assign(y=centred), rank="~rank", by="~d").to_frame()
    expected = sv.svyconcentration("~y", design, rank="~rank", by="~d").to_frame()
    pd.testing.assert_frame_equal(found[1:], expected[1:], rtol=1e-9)
