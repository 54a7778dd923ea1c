"""The designs of the stored cases. designs.R builds the same ones."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from pysvydesign import SurveyDesign, datasets

HERE = Path(__file__).parent
load = cache(datasets.load)


@cache
def full():
    return pd.read_csv(HERE / "sample.csv")


def plain():
    return full().query("stratum <= 4")


def hajek_joint(p):
    joint = np.outer(p, p) * (1 - np.outer(1 - p, 1 - p) / (1 - p).sum())
    np.fill_diagonal(joint, p)
    return joint


def _schools(name, **options):
    return SurveyDesign(load(name), population=load("apipop"), **options)


def _staged(data, **options):
    return SurveyDesign(data, **{"ids": "~psu", "strata": "~stratum", "weights": "~w"} | options)


def _pairwise(form):
    return SurveyDesign(plain(), probs="~prob", joint_probs=hajek_joint(plain()["prob"].to_numpy()), variance=form)


BUILDERS = {
    "srs": lambda: _schools("apisrs", fpc="~fpc"),
    "strat": lambda: _schools("apistrat", strata="~stype", weights="~pw", fpc="~fpc"),
    "clus1": lambda: _schools("apiclus1", ids="~dnum", weights="~pw", fpc="~fpc"),
    "clus2": lambda: _schools("apiclus2", ids="~dnum + snum", fpc="~fpc1 + fpc2"),
    "hospital": lambda: SurveyDesign(
        load("hospital"), ids="~hospno", strata="~oblevel", weights="~weighta", fpc="~tothosp"
    ),
    "nhanes2": lambda: SurveyDesign(load("nhanes2"), ids="~psuid", strata="~stratid", weights="~finalwgt"),
    "weighted": lambda: SurveyDesign(plain(), weights="~w"),
    "clustered": lambda: _staged(plain(), ids="~psu + home"),
    "fractions": lambda: _staged(plain(), fpc="~f1"),
    "three_stage": lambda: _staged(plain(), ids="~psu + home + person", fpc="~N1 + N2 + N3", weights=None),
    "two_strata": lambda: _staged(plain(), ids="~psu + home", strata="~stratum + half", fpc="~N1 + N2", weights=None),
    "ht": lambda: _pairwise("HT"),
    "yg": lambda: _pairwise("YG"),
    "poisson": lambda: SurveyDesign(plain(), probs="~prob", joint_probs="poisson"),
    "lonely": lambda rule: _staged(full(), lonely_psu=rule),
    "lonely_fpc": lambda rule: _staged(full(), ids="~psu + home", fpc="~N1 + N2", lonely_psu=rule),
}


@cache
def build(name, lonely="fail"):
    return BUILDERS[name](lonely) if name.startswith("lonely") else BUILDERS[name]()
