"""Measures under many replicates at once, against each replicate's weights on their own."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import pysvydesign as sv

CALLS = {
    "lorenz": sv.svylorenz,
    **{name: partial(sv.svyinequality, measure=name) for name in ("gini", "theil", "mld", "ge", "decile_shares")},
    **{f"atkinson {each}": partial(sv.svyinequality, measure="atkinson", epsilon=each) for each in (0.5, 1)},
}


@pytest.mark.filterwarnings("ignore::pysvydesign.SurveyWarning")
@pytest.mark.parametrize("name", CALLS)
def test_they_are_the_replicates_own_estimates(name, monkeypatch):
    """With ties, zero weights, a constant domain, and one that the first replicate drops."""
    monkeypatch.setattr("pysvydesign.distribution.measures._MOST_WEIGHTS", 1000)
    rng = np.random.default_rng(1)
    y = rng.lognormal(2, 0.8, 300)
    data = pd.DataFrame({"y": y, "tied": np.ceil(y / 4), "d": np.repeat(range(4), [200, 70, 20, 10]), "w": 2.0})
    data.loc[data["d"] == 2, "tied"] = 3
    weights = rng.choice([0.0, 2.0, 4.0], (300, 7))
    weights[data["d"] == 3, 0] = 0

    def estimates(rows):
        return CALLS[name]("~y + tied", sv.SurveyDesign(rows[rows["w"] > 0], weights="~w"), by="~d").estimate

    whole = estimates(data)
    squares = pd.concat([(estimates(data.assign(w=each)) - whole) ** 2 for each in weights.T], axis=1).sum(axis=1)
    design = sv.SurveyDesign.from_replicates(
        data.join(pd.DataFrame(weights).add_prefix("rep")),
        weights="~w",
        repweights=r"^rep\d$",
        type="other",
        scale=1,
        rscales=1,
        mse=True,
    )
    found = CALLS[name]("~y + tied", design, by="~d").se
    np.testing.assert_allclose(found, np.sqrt(squares[found.index]), atol=1e-12)
