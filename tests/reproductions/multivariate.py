"""How often the limits of alpha, kappa, components and loglinear models hold California's schools' own values.

python -m tests.reproductions.multivariate [samples]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import pysvydesign as sv
from pysvydesign import svycralpha, svykappa, svyloglin, svyprcomp

ITEMS = "~api00 + meals + ell + full"
PLANS = {
    "300 schools": sv.simulate.Stratified("~stype", {"E": 150, "H": 75, "M": 75}),
    "60 districts": sv.simulate.TwoStage("~dnum", psus=60, take=10),
}


def schools():
    """Without the districts of over 100 schools, which a design would take with certainty."""
    rows = sv.datasets.load("apipop").dropna(subset="full")
    rows = rows[rows.groupby("dnum")["dnum"].transform("size") <= 100]
    bands = {new: np.digitize(rows[old], [550, 700]) for new, old in [("before", "api99"), ("after", "api00")]}
    return rows.assign(**bands, coin=np.random.default_rng(0).integers(0, 3, len(rows)))


def analyses(design):
    components = svyprcomp(ITEMS, design, scale=True)
    return {
        "alpha": svycralpha("~meals + ell + emer + not.hsg", design, na_rm=True),
        "kappa": svykappa("~comp.imp + sch.wide", design),
        "weighted kappa": svykappa("~before + after", design, weights="quadratic"),
        "variances": components,
        "shares": components.explained(),
        "loadings": components.loadings(),
        "loglinear": svyloglin("~stype * comp.imp + before", design),
    }


def study(plan, samples):
    """The coverage of each estimate, and how often 5% tests reject a coin's independence."""
    population = schools()
    rng = np.random.default_rng(31)
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sv.SurveyWarning)
        truth = analyses(sv.SurveyDesign(population, weights=np.ones(len(population))))
        for _ in range(samples):
            design = plan.draw(population, rng=rng)
            covered = {}
            for name, result in analyses(design).items():
                lower, upper = result.confint().to_numpy().T
                true = truth[name].estimate.to_numpy()
                if name == "loadings":  # whose signs are arbitrary
                    true = true * np.sign((true * np.array(result)).reshape(4, 4).sum(axis=1)).repeat(4)
                covered |= {(name, place): holds for place, holds in enumerate((lower <= true) & (true <= upper))}
            null = svyloglin("~stype * comp.imp + coin", design)
            covered["rejects", "fit"] = null.anova().pvalue < 0.05
            covered["rejects", "nested"] = null.anova(null.update("~ . + stype:coin")).pvalue < 0.05
            found.append(covered)
    return pd.Series(
        np.mean([list(each.values()) for each in found], axis=0), pd.MultiIndex.from_tuples(list(found[0]))
    )


if __name__ == "__main__":
    samples = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    print(pd.DataFrame({name: study(plan, samples) for name, plan in PLANS.items()}).to_string())
