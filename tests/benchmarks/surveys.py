"""Simulated surveys with the sizes of real ones."""

import numpy as np
import pandas as pd

from pysvydesign import SurveyDesign

REPLICATES = 80


def two_stage(rows, strata, areas, regions, seed=1):
    """`areas` PSUs in each stratum, rows in no order, and regions that cut across the PSUs."""
    rng = np.random.default_rng(seed)
    area = rng.integers(0, strata * areas, rows)
    value = rng.gamma(30, 0.85, rows) * rng.lognormal(0, 0.05, strata * areas)[area]
    columns = {"stratum": area // areas, "area": area, "region": rng.integers(0, regions, rows)}
    return pd.DataFrame(columns | {"weight": rng.gamma(4, 40, rows), "value": value.round(5)})


def with_replicates(rows, regions, seed=1):
    """Whole-number weights with successive-difference factors, and incomes rounded to ten."""
    rng = np.random.default_rng(seed)
    weight = np.ceil(rng.gamma(3, 30, rows))
    factors = 1 + np.array([-1, 0, 0, 1]) / np.sqrt(2)
    columns = {"region": rng.integers(0, regions, rows), "weight": weight}
    columns["value"] = 10 * np.ceil(rng.lognormal(8.4, 0.85, rows))
    columns |= {f"weight{r + 1}": np.rint(weight * factors[rng.integers(0, 4, rows)]) for r in range(REPLICATES)}
    return pd.DataFrame(columns)


SHAPES = {
    "health": lambda: two_stage(61_239, 86, 46, 43),
    "large": lambda: two_stage(1_000_000, 500, 40, 50),
    "acs": lambda: with_replicates(300_000, 50),
}


def design_of(data, replicated):
    if replicated:
        return SurveyDesign.from_replicates(data, weights="~weight", repweights=r"^weight\d+$", type="ACS")
    return SurveyDesign(data, ids="~area", strata="~stratum", weights="~weight")
