"""Simulated populations for the coverage studies."""

from functools import cache

import numpy as np
import pandas as pd

from pysvydesign import simulate


@cache
def clustered(strata, psus=40, people=50, place_effect=0.3):
    """Skewed y with an auxiliary x, in PSUs that differ in size and level."""
    rng = np.random.default_rng(strata)
    sizes = rng.integers(people * 3 // 4, people * 5 // 4, strata * psus)
    psu = np.repeat(np.arange(strata * psus), sizes)
    level = rng.normal(0, 0.2, strata)[psu // psus] + rng.normal(0, place_effect, strata * psus)[psu]
    x = np.exp(3 + 0.3 * (level + rng.normal(0, 1, len(psu))))
    y = x * np.exp(0.06 * level + rng.normal(0, 0.15, len(psu)))
    return pd.DataFrame({"stratum": psu // psus, "psu": psu, "x": x, "y": y, "group": rng.integers(2, size=len(psu))})


def two_stage(df):
    """A population, and a plan with 15 or 200 degrees of freedom."""
    strata, psus, take = {15: (15, 2, 25), 200: (50, 5, 8)}[df]
    return clustered(strata), simulate.TwoStage("~psu", strata="~stratum", psus=psus, take=take)


def deciles(population, name="y"):
    return np.quantile(population[name], [0.1, 0.3, 0.5, 0.7, 0.9], method="inverted_cdf")


def whole_curve_covered(band, ranked):
    """Whether a step band holds the population's CDF at every t, between the sample's jumps too."""
    at = band["at"].to_numpy()
    at_jump = np.searchsorted(ranked, at, side="right") / len(ranked)
    before_next = np.append(np.searchsorted(ranked, at[1:], side="left") / len(ranked), 1)
    return bool((band["lower"] <= at_jump).all() and (before_next <= band["upper"]).all())
