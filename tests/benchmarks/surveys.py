"""Simulated surveys with the sizes of real ones."""

import math

import numpy as np
import pandas as pd

from pysvydesign import SurveyDesign

REPLICATES = 80
MEASUREMENTS = [f"x{number}" for number in range(1, 9)]
#: Each factor's number of categories. With the measurements and an intercept, they give a model 21 coefficients.
FACTORS = {"sex": 2, "age": 8, "race": 5}
#: Areas with their own population totals.
AREAS = {"district": 300, "tract": 1500}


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


def with_covariates(data):
    """Measurements, factors held as text, a trait that two measurements predict, and small areas."""
    rng = np.random.default_rng(2)
    rows = len(data)
    columns = {name: rng.standard_normal(rows) for name in MEASUREMENTS}
    columns |= {name: np.array(list("abcdefgh"))[rng.integers(0, count, rows)] for name, count in FACTORS.items()}
    columns["ill"] = 1.0 * (rng.logistic(size=rows) < 0.5 * columns["x1"] - 0.3 * columns["x2"] - 1)
    columns |= {name: rng.permutation(rows) % count for name, count in AREAS.items()}
    return data.join(pd.DataFrame(columns))


def known_totals(data, name):
    """Population totals that are up to 5% off the sample's in each category, and agree with it overall."""
    estimated = data.groupby(name)["weight"].sum()
    moved = estimated * (1 + 0.05 * np.cos(np.arange(len(estimated))))
    return (moved / moved.sum() * estimated.sum()).to_dict()


SHAPES = {
    "health": lambda scale: two_stage(round(61_239 * scale), math.ceil(86 * scale), 46, 43),
    "large": lambda scale: two_stage(round(1_000_000 * scale), math.ceil(500 * scale), 40, 50),
    "acs": lambda scale: with_replicates(round(300_000 * scale), 50),
}


def design_of(data, replicated):
    if replicated:
        return SurveyDesign.from_replicates(data, weights="~weight", repweights=r"^weight\d+$", type="ACS")
    return SurveyDesign(data, ids="~area", strata="~stratum", weights="~weight")
