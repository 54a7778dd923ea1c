"""multiframe, and half-samples from a given Hadamard matrix."""

import numpy as np
import pytest
from scipy import linalg

import pysvydesign as sv
from tests.reference.designs import build, hajek_joint, load
from tests.reproductions.smoothing import frame_coverage
from tests.smoothing.test_smoothing import FROM_R

ELEMENTARY = load("apistrat").query("stype == 'E'")
SECOND = sv.SurveyDesign(ELEMENTARY, fpc="~fpc")
INSIDE = [np.column_stack([np.ones(183), load("apiclus1")["stype"] == "E"]), np.ones((100, 2))]
CHANCES = [table * [load("apiclus1")["pw"].iloc[0], ELEMENTARY["pw"].iloc[0]] for table in INSIDE]


def pairwise(data):
    return sv.SurveyDesign(data, weights="~pw", joint_probs=hajek_joint(1 / data["pw"].to_numpy()))


def numbers(*results):
    return [value for result in results for value in (result.estimate.item(), result.se.item())]


@pytest.mark.parametrize("call", ["default", "theta", "expected"])
@pytest.mark.parametrize("kind", FROM_R["frames"])
def test_frames_agree_with_r(kind, call):
    pair = [sv.SurveyDesign(load("apiclus1"), ids="~dnum", fpc="~fpc"), SECOND]
    if kind == "pairwise":
        pair = [pairwise(load("apiclus1")), pairwise(ELEMENTARY)]
    chances = [table * [np.max(design.weights) for design in pair] for table in INSIDE]
    calls = {"default": (INSIDE,), "theta": (INSIDE, "constant", 0.2), "expected": (chances, "expected")}
    design = sv.multiframe(pair, *calls[call])
    found = numbers(sv.svytotal("~enroll", design), sv.svymean("~api00", design))
    np.testing.assert_allclose(found, FROM_R["frames"][kind][call], rtol=1e-7)


@pytest.mark.parametrize("kind", FROM_R["parts"])
def test_a_total_adds_up_rs_parts_on_replicates_and_after_calibration(kind):
    pair = [build(kind), SECOND.as_replicate() if kind == "clus1_jk" else SECOND]
    found = sv.svytotal("~enroll", sv.multiframe(pair, INSIDE, theta=0.2))
    np.testing.assert_allclose(numbers(found), FROM_R["parts"][kind], rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"theta": [0.5, 0.3, 0.2]}, {"theta": [1, 0, 0]}])
def test_censuses_of_three_frames_count_each_unit_once(options):
    schools = load("apipop").assign(w=1.0, a=lambda f: f.meals < 60, b=lambda f: f.meals > 30, c=lambda f: f.ell > 20)
    censuses = [sv.SurveyDesign(schools[schools[name]], weights="~w") for name in "abc"]
    design = sv.multiframe(censuses, ["~a + b + c"] * 3, **options)
    assert float(sv.svytotal("~api00", design)) == pytest.approx(schools["api00"].sum())


def test_frames_can_be_calibrated_and_replicated():
    design = sv.multiframe([build("clus1"), SECOND], INSIDE).post_stratify("~stype", {"E": 4421, "H": 755, "M": 1018})
    linearised, replicated = (sv.svymean("~api00", each) for each in (design, design.as_replicate()))
    assert float(replicated) == pytest.approx(float(linearised))
    assert replicated.se.item() == pytest.approx(linearised.se.item(), rel=0.1)


def test_frames_are_no_waves_and_share_their_columns():
    pair = [build("clus1").assign(only="api00"), SECOND]
    design = sv.multiframe(pair, INSIDE)
    assert "only" not in design.data
    whole = sv.svypoverty("~enroll", design, share=0.9)
    assert float(whole) == pytest.approx(float(sv.svypoverty("~enroll", design, share=0.9, median="overall")))
    frames = [1 / np.where(table > 0, table, np.inf) for table in CHANCES]
    np.testing.assert_allclose(*(sv.multiframe(pair, given, "expected").weights for given in (frames, CHANCES)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((INSIDE[:1],), "each of the 2 designs"),
        ((INSIDE[::-1],), "shape"),
        (([INSIDE[0][:, ::-1], INSIDE[1]],), "drawn from"),
        (([INSIDE[0] * np.nan, INSIDE[1]],), "missing"),
        ((CHANCES,), "only 0 and 1"),
        ((INSIDE, "expected"), "weights"),
        ((CHANCES, "expected", 0.5), "theta"),
        *[((INSIDE, "constant", theta), "add up to 1") for theta in (1.2, [0.5, 0.6], "half", np.nan)],
    ],
)
def test_frames_refusals(arguments, message):
    with pytest.raises(sv.SurveyError, match=message):
        sv.multiframe([build("clus1"), SECOND], *arguments)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["constant", "expected"])
def test_limits_from_two_frames_cover(estimator):
    assert frame_coverage(200, estimator).min() >= 0.91


@pytest.mark.parametrize("kind", FROM_R["halves"])
def test_a_given_hadamard_matrix_agrees_with_r(kind):
    options = {"type": "Fay", "rho": 0.3} if kind == "Fay" else {"type": "BRR"}
    design = build("nhanes2").as_replicate(**options, hadamard_matrix=linalg.hadamard(64))
    if kind == "calibrated":
        design = design.calibrate("~highbp", [1.2e8, 4e7])
    np.testing.assert_allclose(numbers(sv.svymean("~zinc", design)), FROM_R["halves"][kind], rtol=1e-9)


def test_any_hadamard_matrix_gives_a_totals_variance():
    unbalanced = linalg.hadamard(32)[::-1]
    design = build("nhanes2").as_replicate("BRR", hadamard_matrix=(unbalanced + 1) // 2)
    assert numbers(sv.svytotal("~highbp", design)) == pytest.approx(numbers(sv.svytotal("~highbp", build("nhanes2"))))


@pytest.mark.parametrize(
    ("kind", "matrix", "message"),
    [
        ("BRR", linalg.hadamard(16), "31 more"),
        ("BRR", np.eye(32), "half of their entries"),
        ("BRR", linalg.hadamard(32)[1:], "square"),
        ("BRR", 2 * linalg.hadamard(32), "hold 1 and -1"),
        ("BRR", "paley", "numbers"),
        ("JKn", linalg.hadamard(32), "BRR"),
    ],
)
def test_hadamard_refusals(kind, matrix, message):
    with pytest.raises(sv.SurveyError, match=message):
        build("nhanes2").as_replicate(kind, hadamard_matrix=matrix)
