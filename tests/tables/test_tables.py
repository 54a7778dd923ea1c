"""Summary tables, cross-tables and model tables, against R and against their definitions."""

import itertools
import pickle
import runpy
import sys
from functools import cache, partial
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysvydesign as sv
from pysvydesign import model_table, svycrosstab, svysummary
from tests.reference.designs import build, load

HERE = Path(__file__).parent
LIMITS = ["estimate", "lower", "upper"]


@cache
def from_r(name):
    return pytest.approx(pd.read_csv(HERE / "from_r.csv").query("name == @name")["value"].tolist(), rel=1e-6)


def flat(frame):
    return frame.to_numpy(dtype=float).ravel().tolist()


def nhanes(data=None):
    return sv.SurveyDesign(
        load("nhanes2") if data is None else data,
        ids="~psuid",
        strata="~stratid",
        weights="~finalwgt",
        inference="classical",
    )


def test_a_summary_agrees_with_r_and_drops_no_row_for_another_variable():
    frame = svysummary("~zinc + factor(region) + highlead", nhanes(), by="~race", overall=False).to_frame()
    zinc, region, lead = (own for _, own in frame.groupby("variable", sort=False))
    assert flat(zinc["estimate"]) == from_r("mean")
    assert flat(zinc["se"]) == from_r("se")
    assert flat(zinc["sd"]) == from_r("sd")
    assert flat(region["estimate"]) == from_r("shares")
    assert flat(lead["estimate"]) == from_r("lead")
    assert flat(frame["pvalue"].drop_duplicates()) == from_r("p")
    data = load("nhanes2")
    assert flat(region["n"]) == flat(pd.crosstab(data["race"], data["region"]))
    assert flat(lead["missing"]) == flat(data["highlead"].isna().groupby(data["race"]).sum())
    assert flat(lead["n"]) == flat(data.groupby("race")["highlead"].sum())


def test_medians_and_tests_of_two_groups_agree_with_r():
    frame = svysummary("~zinc", nhanes(), by="~race", statistic="median", overall=False).to_frame()
    assert flat(frame[["q1", "estimate", "q3"]]) == from_r("quartiles")
    for statistic, name in (("mean_sd", "p of two"), ("median", "p of ranks")):
        assert flat(
            svysummary("~zinc", nhanes(), by="~highbp", statistic=statistic).to_frame()["pvalue"][:1]
        ) == from_r(name)


def test_standardised_differences_follow_their_definitions():
    frame = svysummary("~zinc + highbp + factor(region)", nhanes(), by="~race", test=False, overall=False).to_frame()
    zinc, pressure, region = (own for _, own in frame.groupby("variable", sort=False))
    expected = []
    for a, b in itertools.combinations(range(3), 2):
        mean, sd, p = zinc["estimate"].to_numpy(), zinc["sd"].to_numpy(), pressure["estimate"].to_numpy()
        t, c = region["estimate"].to_numpy().reshape(3, 4)[[a, b], 1:]
        s = -(np.outer(t, t) + np.outer(c, c)) / 2
        np.fill_diagonal(s, (t * (1 - t) + c * (1 - c)) / 2)
        expected.append(
            [
                abs(mean[a] - mean[b]) / np.sqrt((sd[a] ** 2 + sd[b] ** 2) / 2),
                abs(p[a] - p[b]) / np.sqrt((p[a] * (1 - p[a]) + p[b] * (1 - p[b])) / 2),
                np.sqrt((t - c) @ np.linalg.inv(s) @ (t - c)),
            ]
        )
    assert flat(frame["smd"].drop_duplicates()) == pytest.approx(np.mean(expected, axis=0))


@settings(max_examples=3)
@given(st.integers(0, 1000), st.floats(0.01, 100))
def test_row_order_and_the_scale_of_weights_change_no_table(seed, scale):
    data = load("apiclus1")
    other = data.sample(frac=1, random_state=seed).assign(pw=lambda own: own["pw"] * scale)
    designs = [sv.SurveyDesign(own, ids="~dnum", weights="~pw") for own in (data, other)]
    for make in (lambda d: svysummary("~api00 + stype", d, by="~awards"), lambda d: svycrosstab("~stype + awards", d)):
        pd.testing.assert_frame_equal(*(make(design).to_frame() for design in designs))


@pytest.mark.parametrize("inference", ["classical", "robust"])
@pytest.mark.parametrize("change", [lambda d: d.as_replicate(), lambda d: d.post_stratify("~stype")])
def test_tables_repeat_the_estimators_on_other_designs(change, inference):
    design = change(build("clus1")).subset("meals > 10")
    frame = svysummary("~avg.ed", design, by="~awards", inference=inference).to_frame()
    assert flat(frame["se"][1:]) == pytest.approx(flat(sv.svymean("~avg.ed", design, by="~awards").se))
    assert frame["pvalue"][0] == pytest.approx(sv.svyttest("avg.ed ~ awards", design, inference=inference).pvalue)
    cells = svycrosstab("~awards + stype", design, method="beta", inference=inference).cells
    alone = sv.svyciprop("~stype", design, by="~awards", method="beta", inference=inference)
    assert flat(cells.confint()) == pytest.approx(flat(alone.confint()))


def test_rows_without_a_group_and_groups_without_values_are_shown():
    data = load("nhanes2").assign(only=lambda own: own["zinc"].where(own["highlead"] == 0))
    with pytest.warns(sv.SurveyWarning, match="No p-value for only. It has no value where highlead is 1"):
        table = svysummary("~only", nhanes(data), by="~highlead")
    assert (
        table.notes[0] == f"{data['highlead'].isna().sum():,} rows with a missing highlead: counted in Overall alone."
    )
    assert table.formatted().to_frame().iloc[0, 3:].tolist() == ["–", "", ""]
    assert str(pickle.loads(pickle.dumps(table))) == str(table)


def test_labels_can_be_left_out_or_replaced():
    data = load("nhanes2").copy()
    data.attrs["variable_labels"] = {"zinc": "Serum zinc"}
    firsts = [
        svysummary("~zinc", nhanes(data), labels=own).formatted().rows[0][0].text
        for own in (True, False, {"zinc": "Zn"})
    ]
    assert firsts == ["Serum zinc, mean (SE)", "zinc, mean (SE)", "Zn, mean (SE)"]


@pytest.mark.parametrize("percent", ["row", "column", "cell"])
def test_cross_tables_agree_with_r(percent):
    table = svycrosstab("~race + region", nhanes(), percent=percent)
    frame = table.to_frame()
    assert flat(frame[LIMITS][:12]) == from_r(percent)
    black_south = frame.query("race == '2' & region == '3'").iloc[0]
    assert table.formatted().rows[1][3].text.startswith(f"{100 * black_south['estimate']:.1f} (")
    assert black_south["count"] == len(load("nhanes2").query("race == 2 & region == 3"))


def test_svyciprop_takes_any_factor_and_a_column_of_0_and_1_is_a_proportion():
    assert flat(sv.svyciprop("~factor(region)", nhanes(), by="~race").to_frame()[LIMITS]) == from_r("row")
    assert sv.svymean("~highbp + zinc", nhanes()).record.scales.tolist() == ["share", "amount"]
    robust = [f("~diabetes", nhanes(), by="~race", inference="robust").confint() for f in (sv.svymean, sv.svyciprop)]
    assert flat(robust[0]) == pytest.approx(flat(robust[1]))


def test_a_model_table_has_r_s_odds_ratios_and_each_models_own_reference():
    fit = sv.svyglm("highbp ~ factor(race) + zinc", nhanes(), family="quasibinomial")
    assert flat(model_table(fit).to_frame().query("not reference")[LIMITS]) == from_r("odds")
    fits = [sv.svyglm("zinc ~ factor(race)", design) for design in (nhanes(), nhanes().subset("race > 1"))]
    cells = model_table(fits, pvalues=False).formatted().to_frame()
    assert [[text[:4] for text in row] for row in cells.iloc[2:4, 1:].to_numpy()] == [
        ["Ref.", ""],
        [f"{fits[0].estimate.iloc[1]:.2f}"[:4], "Ref."],
    ]


def test_every_coefficient_of_an_interaction_is_on_its_own_line():
    fit = sv.svyglm("zinc ~ factor(race) * factor(region) + factor(race):highbp", nhanes())
    frame = model_table(fit).to_frame().query("not reference").set_index(["term", "level"])["estimate"]
    assert len(frame) == len(fit)
    assert frame["factor(race):factor(region)", "3 × 2"] == fit.estimate["factor(race)3:factor(region)2"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: svysummary("~zinc", d, by="~race + region"), "one variable"),
        (lambda d: svysummary("~race", d, by="~race"), "both in the table"),
        (lambda d: svysummary("~zinc", d, statistic={"zink": "median"}), "'zink'"),
        (lambda d: svysummary("~factor(finalwgt)", d), "categories"),
        (lambda d: svysummary("~zinc", d.subset("is.na(zinc)")), "No row has a value of 'zinc'"),
        (lambda d: svycrosstab("~race", d), "two variables"),
        (lambda d: model_table([sv.svymean("~zinc", d)]), "fitted models"),
        (lambda d: sv.svymean("~zinc", d).to_html(percent=True), "exceeds 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call(nhanes())


@pytest.mark.slow
def test_the_nhanes_report_is_short_and_agrees_with_r(shared_data, tmp_path, monkeypatch):
    script = HERE.parents[1] / "examples" / "nhanes_report.py"
    assert len(script.read_text(encoding="utf-8").splitlines()) <= 25
    monkeypatch.setattr(sys, "argv", ["", str(shared_data), str(tmp_path / "report.docx")])
    monkeypatch.setattr(sv, "SurveyDesign", partial(sv.SurveyDesign, inference="classical"))  # for R's limits
    made = runpy.run_path(str(script))
    table = made["table"].to_frame().query("group != 'Overall'")
    assert flat(table["estimate"]) == from_r("report table")
    assert flat(table["pvalue"].drop_duplicates()) == from_r("report p")
    assert flat(made["obesity"].to_frame()[["estimate", "se"]]) == from_r("report obesity")
    assert flat(made["obesity"].confint()) == from_r("report limits")
    assert flat(made["pairs"].to_frame()[["estimate", "se"]]) == from_r("report pairs")
    assert flat(made["models"].to_frame().query("model == 'Model 2' & not reference")[LIMITS]) == from_r("report odds")
    document = docx.Document(tmp_path / "report.docx")
    assert (len(document.tables), len(document.inline_shapes)) == (4, 1)
