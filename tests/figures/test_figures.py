"""What figures draw, and the options that they share."""

import itertools

import numpy as np
import pandas as pd
import pytest

import pysvydesign as sv
from pysvydesign import svyboxplot, svyplot, svyqqplot
from tests.reference.designs import build


def skewed():
    """Simulated amounts, of which some are zero."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"y": np.exp(rng.normal(12, 1.3, 600)), "w": rng.uniform(1, 4, 600), "age": np.arange(600) % 6})
    data.loc[:5, "y"] = 0
    return sv.SurveyDesign(data, weights="~w")


def visible_labels(ax):
    ax.figure.canvas.draw()
    low, high = ax.get_xlim()
    return [own for own in ax.get_xticklabels() if own.get_text() and low <= own.get_position()[0] <= high]


@pytest.mark.parametrize("estimator", [sv.svycdf, sv.svydensity, sv.svyquantile, sv.svymean])
def test_two_results_share_one_axes(estimator):
    ax = estimator("~api00", build("srs")).plot(label="$5 to $6", color="red", ls=":")
    spans = len(ax.collections)
    estimator("~api99", build("srs")).plot(ax, label="_before", intervals=False)
    assert (ax.lines[0].get_color(), ax.lines[0].get_linestyle()) == ("red", ":")
    assert len(ax.collections) == spans > 0
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"\$5 to \$6", "_before"]


def test_a_long_tail_is_cut_and_the_caption_says_how_much():
    result = sv.svycdf("~y", skewed())
    ax = result.plot()
    assert f"{100 * (1 - result(ax.get_xlim()[1])):.1f}% lie beyond" in ax.get_title("right")
    assert "1,000,000" in [own.get_text() for own in visible_labels(ax)]
    assert result.plot(log=False).get_xlim()[1] > skewed().data["y"].max()
    assert result.plot(log=True).get_xlim()[0] <= 0


def test_a_histogram_on_a_log_axis_keeps_its_shares():
    result = sv.svyhist("~enroll", build("srs"), breaks=[100, 200, 500, 1000, 4000])
    areas = [bar.get_height() * np.log1p(bar.get_width() / bar.get_x()) for bar in result.plot(log=True).patches]
    assert areas == pytest.approx(result.to_frame()["share"].tolist())


@pytest.mark.parametrize(
    "draw",
    [
        lambda d: sv.svycdf("~I(1000 * y)", d).plot(),
        lambda d: sv.svycdf("~y", d).plot(log=True),
        lambda d: sv.svyquantile("~y", d, [0.1, 0.5, 0.9, 0.91]).plot(),
        lambda d: sv.svyquantile("~y", d, 0.5, by="~cut(1e6 * age, 6)").plot(),
    ],
)
def test_labels_do_not_collide(draw):
    boxes = [label.get_window_extent() for label in visible_labels(draw(skewed()))]
    assert len(boxes) > 1
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))


def test_quantiles_run_along_an_ordered_domain():
    result = sv.svyquantile("~y", skewed(), 0.5, by="~age")
    assert result.plot().lines[0].get_xydata().tolist() == [[*pair] for pair in enumerate(result.estimate)]


def test_boxes_and_quantile_plots_show_weighted_quantiles():
    design = build("strat")
    quartiles = sv.svyquantile("~api00", design, by="~awards").estimate.to_numpy().reshape(2, 3)
    ax = svyboxplot("api00 ~ awards", design)
    assert [[bar.get_x(), bar.get_x() + bar.get_width()] for bar in ax.patches] == quartiles[:, ::2].tolist()
    assert [line.get_xdata()[0] for line in ax.lines[1::2]] == quartiles[:, 1].tolist()
    points = svyqqplot("api00 ~ awards", design).lines[0].get_xydata()
    assert points[len(points) // 2].tolist() == quartiles[:, 1].tolist()
    assert svyqqplot("~api00", design).lines[0].get_xydata()[49].tolist() == [
        0,
        float(sv.svyquantile("~api00", design, 0.5)),
    ]


def test_the_smoother_is_the_weighted_fit_and_hexagons_hold_all_the_weight():
    design = build("strat")
    ax = svyplot("api00 ~ meals", design, smooth=1, kind="hex")
    x, y = ax.lines[0].get_data()
    line = np.polyfit(design.data["meals"], design.data["api00"], 1, w=np.sqrt(design.weights))
    assert y == pytest.approx(np.polyval(line, x))
    assert ax.collections[0].get_array().sum() == pytest.approx(design.weights.sum())
    assert len(svyplot("api00 ~ meals", design, intervals=False).collections) == 1


def test_bad_options_are_refused():
    with pytest.raises(sv.SurveyError, match="line styles"):
        sv.svymean("~y", skewed()).plot(colour="red")
    with pytest.raises(sv.SurveyError, match="y > 0"):
        svyplot("y ~ w", skewed(), log=True)


def test_a_curve_without_intervals_leaves_the_caption_of_those_already_drawn():
    design = build("srs")
    ax = sv.svycdf("~api00", design).plot(band=True, rng=1)
    sv.svycdf("~api99", design).plot(ax, intervals=False)
    assert ax.get_title("right") == "95% simultaneous band"
