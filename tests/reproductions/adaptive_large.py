"""The adaptive CDF in samples of 40,000, whose model is learned from a quarter of the rows, against one from all.

Run `python -m tests.reproductions.adaptive_large`. It takes about three minutes.
"""

from unittest import mock

import numpy as np
import pandas as pd

import pysvydesign as sv

UNITS = 400_000
ROWS = 40_000
DOMAINS = 100


def populations():
    """Real schools, each many times over, in clusters; and simulated units, for which a candidate is exactly right."""
    rng = np.random.default_rng(1)
    schools = sv.datasets.load("apipop").sample(UNITS, replace=True, random_state=1).sort_values("dnum", kind="stable")
    x = rng.lognormal(3, 0.6, UNITS)
    for name, columns, per_psu in [
        ("schools", {"x": schools["api99"].to_numpy(), "y": schools["api00"].to_numpy()}, 10),
        ("simulated", {"x": x, "y": x * rng.lognormal(0, 0.3, UNITS)}, 1),
    ]:
        psu = np.arange(UNITS) // per_psu
        yield name, pd.DataFrame(columns).assign(psu=psu, domain=rng.integers(DOMAINS, size=UNITS)[psu])


def draw(units, seed):
    """PSUs whose mean y is in the top third are twice as likely to be drawn."""
    means = units.groupby("psu")["y"].mean()
    size = np.where(means > means.quantile(2 / 3), 2.0, 1.0)
    chance = size * ROWS / UNITS / size.mean()
    is_drawn = np.random.default_rng([seed, 2]).random(len(chance)) < chance
    rows = units.assign(w=1 / chance[units["psu"]])[is_drawn[units["psu"]]]
    return sv.SurveyDesign(rows, ids="~psu", weights="~w", population=units)


def study(units, by, samples):
    at = np.quantile(units["y"], [0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98], method="lower")
    below = pd.DataFrame(units["y"].to_numpy()[:, None] <= at)
    truth = (below.groupby(units["domain"]) if by else below).mean().to_numpy().ravel()
    frames = [sv.svycdf("~y", draw(units, seed), aux="~x", at=at, by=by).to_frame() for seed in range(samples)]
    estimate, lower, upper = (np.array([each[name] for each in frames]) for name in ("estimate", "lower", "upper"))
    by_point = (-1, len(at))
    covered = ((lower <= truth) & (truth <= upper)).reshape(by_point).mean(axis=0)
    errors = np.sqrt(((estimate - truth) ** 2).reshape(by_point).mean(axis=0))
    return (
        f"{samples} samples: error {1000 * errors.mean():.2f}, width {1000 * (upper - lower).mean():.2f}, "
        f"coverage {covered.mean():.1%}, least {covered.min():.1%}"
    )


if __name__ == "__main__":
    for name, units in populations():
        for by, samples, compared in [(None, 120, 25), ("~domain", 12, 4)]:
            print(name, by, "thinned,", study(units, by, samples), flush=True)
            with mock.patch("pysvydesign.cdf.adaptive._MOST_LEARNED", UNITS):
                print(name, by, "all rows,", study(units, by, compared), flush=True)
