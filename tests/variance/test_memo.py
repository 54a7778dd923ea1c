"""What a design remembers between analyses changes no number, and is in no pickle."""

import pickle

import numpy as np
import pandas as pd
import pytest

import pysvydesign as sv


def simulated(kind):
    rng = np.random.default_rng(3)
    rows = 4000
    frame = pd.DataFrame({"psu": rng.integers(60, size=rows), "w": rng.uniform(1, 9, rows)})
    frame = frame.assign(y=rng.lognormal(size=rows), z=rng.normal(size=rows), stratum=frame.psu // 6)
    frame = frame.assign(a=rng.choice(list("pqrst"), rows), b=rng.choice(list("pqrst"), rows))
    frame["gappy"] = frame.z.where(rng.random(rows) < 0.9)
    design = sv.SurveyDesign(frame, ids="~psu", strata="~stratum", weights="~w")
    if kind == "stored":
        weights = frame.w.to_numpy()[:, None] * rng.choice([0.5, 1.5], (60, 40))[frame.psu]
        return sv.SurveyDesign.from_replicates(frame, weights="~w", repweights=weights, type="Fay", rho=0.5)
    if kind == "calibrated":
        return design.post_stratify("~a", dict.fromkeys("pqrst", 4000))
    return design


CALLS = [
    lambda design: sv.svymean("~y", design, by="~a"),
    lambda design: sv.svymean("~z", design, by="~a"),
    lambda design: sv.svymean("~z", design, by="~b"),  # as many domains, of other rows
    lambda design: sv.svymean("~gappy", design, by="~b", na_rm=True),
    lambda design: sv.svymean("~y", design, by="~b", subset="z > 0"),
    lambda design: sv.svymean("~y", design, by="~b", subset="z > 1"),
    lambda design: sv.svyquantile("~y", design, 0.5, by="~b", subset="z > 1"),
    lambda design: sv.svytotal("~y + b", design),
    lambda design: sv.svymean("~y", design.trim_weights(upper=8), by="~a"),
]


@pytest.mark.parametrize("kind", ["clustered", "stored", "calibrated"])
def test_a_result_does_not_depend_on_the_calls_before_it(kind):
    design = simulated(kind)
    for call in CALLS:
        afresh = call(simulated(kind)).to_frame()
        for _ in range(2):
            pd.testing.assert_frame_equal(call(design).to_frame(), afresh, check_exact=True)


@pytest.mark.parametrize("kind", ["clustered", "stored"])
def test_a_pickled_design_does_not_grow_with_use(kind):
    design = simulated(kind)
    before = len(pickle.dumps(design))
    sv.svymean("~y", design, by="~a")
    assert len(pickle.dumps(design)) < before + 4000
