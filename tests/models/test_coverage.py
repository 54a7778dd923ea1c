"""Every coefficient, margin and point of a survival curve, in 1,000 two-stage samples."""

import pytest

from tests.models.coverage import coverage

pytestmark = pytest.mark.slow


def test_every_estimate_covers_on_a_clustered_design():
    found = coverage("simulated", 1000)
    assert {name: shares for name, shares in found.items() if shares.min() < 0.93 or shares.max() > 0.975} == {}


@pytest.mark.parametrize("name", ["own likelihood", "lognormal", "nonlinear", "instruments"])
def test_robust_limits_cover_for_californias_schools(name):
    assert coverage("schools-robust", 200, [name])[name].min() >= 0.9  # three Monte Carlo errors below 95%
