"""Adjusting cell totals, and replicates in blocks, gives what adjusting each replicate's rows alone gives."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import pysvydesign as sv
from pysvydesign.design import calibration
from pysvydesign.design.calibration import Calibration
from pysvydesign.design.survey_design import state_of
from pysvydesign.variance import adjusted, gram, residuals
from pysvydesign.variance.replicates import FactorTable
from pysvydesign.variance.tally import Cells, Tally

pytestmark = pytest.mark.filterwarnings("ignore::pysvydesign.SurveyWarning")


def sample(rows=1500, areas=60):
    rng = np.random.default_rng(5)
    psu = rng.integers(12, size=rows)
    frame = pd.DataFrame({"psu": psu, "stratum": psu // 3, "w": rng.uniform(5, 15, rows), "x": rng.normal(size=rows)})
    for name, count in {"a": 2, "b": 4, "g": 3, "area": areas, "job": areas}.items():
        frame[name] = [f"{name}{own:03}" for own in rng.permutation(rows) % count]
    frame["y"] = frame["x"] + rng.normal(size=rows) + (frame["b"] == "b001")
    frame["answered"] = rng.random(rows) < 0.7
    frame["q"] = rng.choice([1.0, 2.5], rows)
    frame["rare"] = np.where(psu == 4, "few", "most")
    frame["cap"] = np.where(frame["g"] == "g000", 1.0, 6.0)
    factors = rng.choice([0, 0.5, 1, 2, -0.2], (rows, 8), p=[0.1, 0.3, 0.3, 0.27, 0.03])
    factors[(frame["a"] == "a000") & (frame["b"] == "b002"), 2] = 0  # a cell that no margin needs
    factors[(frame["a"] == "a001") & (frame["b"] == "b003"), 3] = -0.02
    frame[[f"rep{own}" for own in range(8)]] = factors * frame[["w"]].to_numpy()
    frame.loc[:20, "w"] = 0
    return frame


FRAME = sample()


def margin(name, frame=FRAME):
    counts = frame.groupby(name)["w"].sum()
    counts *= np.linspace(0.95, 1.05, len(counts))
    return counts * frame["w"].sum() / counts.sum()


def rake(design, *names, **options):
    return design.rake(list(names), [margin(name) for name in names], **options)


TOTALS = [margin("a").sum(), margin("a").iloc[1], *margin("b").iloc[1:]]
DESIGNS = {
    "stored": lambda: sv.SurveyDesign.from_replicates(FRAME, weights="~w", repweights="rep[0-9]", type="ACS"),
    "linearised": lambda: sv.SurveyDesign(FRAME, ids="~psu", strata="~stratum", weights="~w"),
    "jackknife": lambda: DESIGNS["linearised"]().as_replicate("JKn"),
}
STEPS = {
    "rake": lambda design: rake(design, "a", "b"),
    "poststrata": lambda design: design.post_stratify("~b", margin("b")),
    "shares": lambda design: design.rake(["a", "b"], [margin(name) / margin(name).sum() for name in "ab"]),
    "logit": lambda design: design.calibrate("~a + b", TOTALS, calfun="logit", bounds=(0.2, 4)),
    "bounded": lambda design: design.calibrate("~a + b", TOTALS, bounds=(0.3, "~cap"), variance="~q"),
    "fixed": lambda design: design.calibrate(
        "~a + b", TOTALS, calfun="raking", fixed="a == 'a000' & b == 'b000' & g == 'g000'"
    ),
    "numeric": lambda design: design.calibrate("~a + b + x", [*TOTALS, 300], calfun="raking"),
    "subset": lambda design: rake(design.subset("x > -0.5"), "a", "b"),
    "propensity": lambda design: design.adjust_nonresponse("answered", propensity="~a + g"),
    "chain": lambda design: rake(
        design.adjust_nonresponse("answered", cells="~g").trim_weights(upper=19), "a", "b"
    ).post_stratify("~g", margin("g")),
    "one wide": lambda design: rake(design, "a", "area", "b").post_stratify("~job", margin("job")),
    "two wide": lambda design: rake(design, "area", "job"),
}


def answers(design):
    results = [
        sv.svymean("~y", design),
        sv.svytotal("~y + job", design),
        sv.svymean("~y", design.subset("x > 0"), by="~g + rare"),
    ]
    found = [np.asarray(part).ravel() for result in results for part in (result.estimate, result.se)]
    return np.concatenate([design.weights, *found])


def by_rows_alone(patch):
    patch.setattr(Cells, "of", lambda *_: None)
    patch.setattr(Calibration, "meet_block", lambda _, weights, *__: [None] * len(weights))
    patch.setattr(adjusted.Scaled, "totals", adjusted.Replicates.totals)
    patch.setattr(gram.Split, "of", lambda _: None)


@pytest.mark.parametrize("kind", DESIGNS)
@pytest.mark.parametrize("step", STEPS)
def test_cells_and_blocks_give_what_rows_give(kind, step, monkeypatch):
    monkeypatch.setattr(calibration, "_MOST_DECOMPOSED", 30)
    monkeypatch.setattr(adjusted, "_MOST_TOGETHER", 5)
    design = STEPS[step](DESIGNS[kind]())
    if kind != "linearised":
        is_by_cell = isinstance(state_of(design).design.replicates, adjusted.AdjustedCells)
        assert is_by_cell == (step not in ("numeric", "two wide"))
    found = answers(design)
    by_rows_alone(monkeypatch)
    np.testing.assert_allclose(found, answers(STEPS[step](DESIGNS[kind]())), rtol=1e-7, atol=1e-5)


@pytest.mark.parametrize("fpc", [None, "~I(0 * x + 2000)"])
def test_residuals_by_column_are_those_of_the_written_out_products(fpc, monkeypatch):
    """A row for a unit and many domains make the scores sparse; an fpc adds a layer for response."""

    def covariances():
        design = sv.SurveyDesign(FRAME.assign(one=np.arange(len(FRAME)) % 90), weights="~w", fpc=fpc)
        design = rake(design.adjust_nonresponse("answered", cells="~g"), "area", "b").post_stratify(
            "~job", margin("job")
        )
        means = sv.svymean("~y", design, by="~one")
        return np.append(means.vcov(), means.se)

    written_out = covariances()
    monkeypatch.setattr(residuals.Residuals, "_is_wide", lambda *_: True)
    monkeypatch.setattr(residuals, "_MOST_PIECE", 50_000)
    monkeypatch.delattr(residuals.Residuals, "_products")
    np.testing.assert_allclose(covariances(), written_out, atol=1e-12)


def test_a_first_phase_estimates_the_totals_of_each_replicate(monkeypatch):
    def build():
        design = sv.twophase(["~psu", "~1"], weights=["~I(w + 1)", None], subset="answered", data=FRAME)
        return design.rake(["a", "b"]).as_replicate("JK1")

    found = answers(build())
    by_rows_alone(monkeypatch)
    np.testing.assert_allclose(found, answers(build()), rtol=1e-7)


def test_a_bootstrap_of_single_rows_goes_by_rows_for_many_cells(monkeypatch):
    design = sv.SurveyDesign(FRAME, weights="~w").as_replicate("bootstrap", replicates=5, rng=1)
    with monkeypatch.context() as patch:
        patch.setattr(FactorTable, "combine", None)
        raked = rake(design, "area", "b")
    found = answers(raked)
    by_rows_alone(monkeypatch)
    np.testing.assert_allclose(found, answers(rake(design, "area", "b")), rtol=1e-7, atol=1e-5)


def test_factors_that_are_too_many_to_keep_are_found_again(monkeypatch):
    kept = answers(STEPS["chain"](DESIGNS["stored"]()))
    monkeypatch.setattr(adjusted, "_MOST_FACTORS", 0)
    np.testing.assert_allclose(answers(STEPS["chain"](DESIGNS["stored"]())), kept, rtol=1e-12)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda design: rake(design, "a", "rare"), "did not converge: rare=few reaches 0 of"),
        (lambda design: design.post_stratify("~rare", margin("rare")), "No weight is left in rare=few"),
        (lambda design: design.adjust_nonresponse("psu == 4 | a == 'a000'", cells="~a"), "No respondent .* a=a001"),
    ],
)
def test_a_failing_replicate_and_its_cell_are_named(step, message):
    with pytest.raises(sv.SurveyError, match=f"In replicate 5 of 12: .*{message}"):
        step(DESIGNS["jackknife"]())


def test_a_mean_rebuilds_no_replicate(monkeypatch):
    design = rake(DESIGNS["stored"](), "a", "b").post_stratify("~g", margin("g"))
    monkeypatch.delattr(adjusted.AdjustedCells, "weights")
    assert (sv.svymean("~y", design, by="~g").se > 0).all()


@pytest.mark.parametrize("lowest", [0.0, -0.3])
def test_elimination_gives_the_dense_inverse(lowest):
    rng = np.random.default_rng(2)
    wide = rng.integers(70, size=900)
    nested = wide // 10
    parts = [Tally.of_bins(nested, 7), Tally.of_bins(wide, 72), Tally.of_columns([1e6 * rng.normal(size=900), None])]
    tally = Tally.side_by_side(parts)
    weights = rng.uniform(lowest, 2, 900) * (wide != 3)
    root = gram.roots(gram.squares(tally, weights))
    inverse = gram.Inverse.of(tally, weights)
    assert inverse.vectors.shape[1] < 25
    dense = gram.inverse_gram(tally.cross(tally, weights)[:, 0])
    np.testing.assert_allclose(root[:, None] * (inverse @ np.diag(root)), dense * np.outer(root, root), atol=1e-9)


def test_a_margin_of_many_cells_needs_no_square_matrix():
    frame = sample(rows=20_000, areas=4000).assign(w=1.0)
    design = sv.SurveyDesign(frame, weights="~w")
    margins = [margin(name, frame) for name in ("area", "b")]
    tracemalloc.start()
    error = sv.svymean("~y", design.rake(["area", "b"], margins)).se.item()
    sv.svymean("~y", design.rake(["area", "b"], margins), by="~g + b + a")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < error < sv.svymean("~y", design).se.item()
    assert peak < 8 * 4000**2 / 4


@pytest.mark.parametrize("options", [{}, {"variance": "~q"}])
@pytest.mark.parametrize("is_published", [False, True])
def test_linear_calibration_from_replicates_totals_gives_what_newtons_method_does(is_published, options, monkeypatch):
    if is_published:
        design = sv.SurveyDesign.from_replicates(FRAME, weights="~w", repweights=r"rep\d", type="ACS")
    else:
        design = sv.SurveyDesign(FRAME.query("w > 0"), ids="~psu", strata="~stratum", weights="~w").as_replicate()

    def replicates():
        totals = [15_000, 300, 3700, 3800, 3600]
        found = state_of(design.calibrate("~x + b", totals, **options)).design.replicates
        return [found.weights(replicate) for replicate in range(found.count)]

    with monkeypatch.context() as patch:
        patch.setattr(adjusted.AdjustedRows, "_solve_alone", lambda *_: pytest.fail("fell back on the rows"))
        quick = replicates()
    monkeypatch.setattr(calibration, "_MOST_PAIRED", 0)
    np.testing.assert_allclose(quick, replicates(), rtol=1e-9)
