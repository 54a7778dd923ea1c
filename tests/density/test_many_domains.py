"""The shortcuts for densities in many domains, against the plain routes."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pysvydesign as sv
from pysvydesign.variance.intervals import gamma_quantile

pytestmark = pytest.mark.filterwarnings("ignore::pysvydesign.SurveyWarning")


def simulated(kind):
    """Unequal domains, of which the fourth to the seventh have no values."""
    rng = np.random.default_rng(1)
    x = rng.gamma(4, 5, 4500)
    units = pd.DataFrame({"x": x, "y": x * rng.lognormal(0, 0.3, len(x)), "d": (12 * rng.random(len(x)) ** 2) // 1})
    rows = units[:1500].assign(w=rng.uniform(2, 4, 1500), psu=np.arange(1500) // 25)
    design = sv.SurveyDesign(
        rows.assign(y=rows["y"].mask(rows["d"].between(3, 6))), ids="~psu", weights="~w", population=units
    )
    if kind == "calibrated":
        return design.calibrate("~x")
    return design.as_replicate() if kind == "replicates" else design


@pytest.mark.parametrize("kind", ["clustered", "calibrated", "replicates"])
@pytest.mark.parametrize("options", [{}, {"binned": True}, {"binned": "post"}, {"aux": "~x"}], ids=str)
@pytest.mark.parametrize("held", [1, 4000])
def test_batches_of_domains_change_nothing(kind, options, held, monkeypatch):
    design = simulated(kind)
    at = np.linspace(1, 60, 20)
    whole = sv.svydensity("~y", design, by="~d", at=at, **options)
    expected = whole.to_frame(), whole(at / 2)
    monkeypatch.setattr("pysvydesign.density.results._MOST_HELD", held)
    found = sv.svydensity("~y", design, by="~d", at=at, **options)
    pd.testing.assert_frame_equal(found.to_frame(), expected[0], rtol=1e-7, atol=1e-12)
    np.testing.assert_allclose(found(at / 2), expected[1], atol=1e-12)


@pytest.mark.parametrize("kind", ["clustered", "calibrated", "replicates"])
def test_a_histograms_errors_are_those_of_its_shares(kind, monkeypatch):
    design = simulated(kind).subset("y < 60")
    edges = np.array([0, 5, 10, 20, 30, 60])
    shares = [sv.svymean(f"~I(1 * (y >= {a}) * (y < {b}))", design, by="~d").se for a, b in pairwise(edges)]
    monkeypatch.setattr("pysvydesign.variance.linearised._MOST_DENSE", 0)
    bars = sv.svyhist("~y", design, bins=edges, by="~d")
    np.testing.assert_allclose(bars.se.to_numpy().reshape(-1, 5) * np.diff(edges), np.transpose(shares), atol=1e-10)


@pytest.mark.parametrize("p", [2e-9, 0.0005, 0.025, 0.25, 0.975, 1 - 1e-6])
def test_interpolated_gamma_quantiles_are_right(p):
    shape = np.append(np.geomspace(0.01, 1e14, 12_000), [0, np.nan, np.inf])
    np.testing.assert_allclose(gamma_quantile(shape, p), special.gammaincinv(shape, p), rtol=1e-10)


@pytest.mark.parametrize("kind", ["clustered", "calibrated"])
def test_each_domains_own_covariance_gives_the_same_errors(kind, monkeypatch):
    design = simulated(kind)
    monkeypatch.setattr("pysvydesign.density.smooth._MOST_EXACT_TERMS", 0)
    expected = sv.svydensity("~y", design, by="~d", bandwidth=6)
    monkeypatch.setattr("pysvydesign.variance.linearised._LEAST_FANNED", 0)
    monkeypatch.setattr("pysvydesign.variance.linearised._PER_DOMAIN", 0)
    np.testing.assert_allclose(sv.svydensity("~y", design, by="~d", bandwidth=6).se, expected.se, atol=1e-9)
