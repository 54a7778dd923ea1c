"""Pairs of designs that must give the same answers, although they share as little code as possible."""

import warnings
from functools import cache

import numpy as np

import pysvydesign as sv
from pysvydesign import stack_designs, svystandardize, twophase
from tests.populations import clustered

CLUSTERS = {"ids": "~psu", "strata": "~stratum"}


@cache
def two_stages():
    return sv.simulate.TwoStage("~psu", strata="~stratum", psus=2, take=12).draw(clustered(12), rng=3)


def rows():
    return two_stages().data.assign(w=two_stages().weights)


def declare(**arguments):
    return sv.SurveyDesign(rows(), population=clustered(12), **arguments)


def with_replacement():
    """Classical, since robust limits know the PSUs, which replicates that are read back have lost."""
    return declare(weights="~w", inference="classical", **CLUSTERS)


def same(column):
    values = np.asarray(column)
    return values[:, None] == values


def simple_joint(stratum, unit, sampled, size):
    """The chance that two rows' units are both among `sampled` drawn from the `size` of each stratum."""
    single = np.asarray(sampled / size)
    both = single * np.asarray((sampled - 1) / (size - 1))
    return np.where(same(unit), single, np.where(same(stratum), both, np.outer(single, single)))


def two_stages_by_pairs():
    data = rows()
    first = simple_joint(data["stratum"], data["psu"], 2, data["_psus"])
    second = simple_joint(data["psu"], data["_unit"], 12, data["_units"])
    return declare(joint_probs=first * second, **CLUSTERS)


def yates_grundy():
    data = rows()
    sizes = data["stratum"].map(clustered(12)["stratum"].value_counts())
    joint = simple_joint(data["stratum"], data["_unit"], 24, sizes)
    return declare(strata="~stratum", joint_probs=joint, variance="YG"), declare(strata="~stratum", fpc=sizes)


def poisson():
    single = 1 / rows()["w"].to_numpy()
    joint = np.outer(single, single)
    np.fill_diagonal(joint, single)
    return declare(weights="~w", joint_probs="poisson"), declare(joint_probs=joint)


def read_back(design, **options):
    """As a file would hold a design's replicates, without the PSUs."""
    how = design.replication
    read = {"type": "other", "scale": how.scale, "rscales": how.rscales, "mse": how.mse}
    return sv.SurveyDesign.from_replicates(
        design.data, weights=design.weights, repweights=design.replicate_weights(), **read | options
    )


def with_export(design):
    return design, read_back(design, df=design.replication.df, inference="classical", population=clustered(12))


def on_both_routes(change):
    return change(two_stages()), change(two_stages_by_pairs())


def calibrated(design):
    return design.calibrate("~x + factor(group)", calfun="raking")


def fay(design):
    return design.as_replicate("Fay", rho=0.5)


def before_and_after_export(change):
    """A step replayed on new replicates, and the same step taken on replicates that were read."""
    return fay(change(with_replacement())), change(with_export(fay(with_replacement()))[1])


def responding(design):
    return design.adjust_nonresponse("(3 * psu + 7 * _unit) %% 10 < 8", propensity="~x").post_stratify("~group")


def two_phases():
    """A simple second phase of rows, and the same design given by its joint probabilities."""
    data = rows().assign(second=lambda own: own["_unit"] * 7 % 11 < 8)
    design = twophase(
        ["~psu", "~1"],
        strata=["~stratum", None],
        weights=["~w", None],
        fpc=["~_psus", None],
        subset="second",
        data=data,
        population=clustered(12),
    )
    drawn = data[data["second"]]
    first = simple_joint(drawn["stratum"], drawn["psu"], 2, drawn["_psus"])
    second = simple_joint(0 * drawn["psu"], drawn["_unit"], len(drawn), np.full(len(drawn), len(data)))
    weights = drawn["w"] * len(data) / len(drawn)
    with warnings.catch_warnings(action="ignore"):  # the weights hold a stage that the probabilities leave out
        twin = sv.SurveyDesign(drawn, weights=weights, joint_probs=first * second, population=clustered(12), **CLUSTERS)
    return design, twin


def overton():
    data = rows()
    single = 1 / data["w"].to_numpy()
    joint = np.outer(single, single)
    joint = np.where(same(data["stratum"]), 23 * joint / (24 - np.add.outer(single, single) / 2), joint)
    np.fill_diagonal(joint, single)
    options = {"strata": "~stratum", "weights": "~w", "variance": "YG"}
    return declare(joint_probs="overton", **options), declare(joint_probs=joint, **options)


def stacked():
    """Two halves, adjusted apart and stacked; and the whole, adjusted within the same halves."""
    data = rows().assign(late=lambda own: own["stratum"] >= 6)
    # Robust limits differ a little between two steps and one, so they are no common ground.
    options = {"ids": "~psu + _unit", "strata": "~stratum", "fpc": "~_psus + _units", "inference": "classical"}
    answered = "(3 * psu + 7 * _unit) %% 10 < 8"
    halves = {
        late: sv.SurveyDesign(half, **options).adjust_nonresponse(answered, cells="~group")
        for late, half in data.groupby("late")
    }
    whole = sv.SurveyDesign(data, population=clustered(12), **options)
    return stack_designs(halves, population=clustered(12)), whole.adjust_nonresponse(answered, cells="~late + group")


def standardised(design):
    return svystandardize(design, "~I(x > 20)", "~group", [0.52, 0.48])


TWINS = {
    "two stages": lambda: on_both_routes(lambda design: design),
    "subset": lambda: on_both_routes(lambda design: design.subset("stratum != 3")),
    "joint": yates_grundy,
    "poisson": poisson,
    "jackknife": lambda: with_export(with_replacement().as_replicate("JKn")),
    "bootstrap": lambda: with_export(with_replacement().as_replicate("bootstrap", replicates=200, rng=1)),
    "read replicates": lambda: with_export(fay(with_replacement()))[::-1],
    "calibrated": lambda: on_both_routes(calibrated),
    "calibrated replicates": lambda: before_and_after_export(calibrated),
    "nonresponse": lambda: on_both_routes(responding),
    "two phases": two_phases,
    "nonresponse replicates": lambda: before_and_after_export(responding),
    "overton": overton,
    "stacked": stacked,
    "standardised": lambda: on_both_routes(standardised),
}
#: Left to the slow suite.
SLOW = ("two phases", "nonresponse replicates", "overton", "stacked", "standardised")


@cache
def pair(kind):
    return TWINS[kind]()
