"""A domain keeps its labels, whatever it is called."""

import pandas as pd
import pytest

import pysvydesign as sv

DESIGN = sv.datasets.schools_design()
FRAMES = {
    "mean": lambda design, by: sv.svymean("~api00 + awards", design, by=by, deff=True).to_frame(),
    "test": lambda design, by: sv.svymean("~api00", design, by=by).test(),
    "gaps": lambda design, by: sv.svyqdiff("api00 ~ sch.wide", design, 0.5, by=by).to_frame(),
    "poverty": lambda design, by: sv.svypoverty("~api00", design, by=by).to_frame(),
    "table": lambda design, by: sv.svytable("~awards", design, by=by).to_frame().drop(columns="awards"),
    "vartype": lambda design, by: sv.svyby("~api00", by, design, sv.svymean, vartype=["cv", "cvpct"]).to_frame(),
    "stacked": lambda design, by: sv.svyby("api00 ~ 0", by, design, sv.svyttest),
    "density": lambda design, by: sv.svydensity("~api00", design, by=by, at=[600]).to_frame(),
    "windows": lambda design, by: sv.svydensity("~api00", design, by=by, at=[600]).diagnostics(),
    "bins": lambda design, by: sv.svyhist("~api00", design, by=by, bins=3).design_effects(),
    "pooled": lambda design, by: sv.withMI([design] * 2, lambda one: sv.svymean("~api00", one, by=by)).to_frame(),
}


@pytest.mark.filterwarnings("ignore::pysvydesign.SurveyWarning")
@pytest.mark.parametrize("frame_of", FRAMES.values(), ids=FRAMES)
def test_a_domain_with_the_name_of_any_column_gets_a_suffix(frame_of):
    expected = frame_of(DESIGN, "~stype")
    for name in expected.columns[1:]:
        found = frame_of(DESIGN.assign(**{name: DESIGN.data["stype"]}), [name])
        pd.testing.assert_frame_equal(found, expected.rename(columns={"stype": f"{name}_by"}))


def test_a_domain_that_clashes_with_nothing_keeps_its_name():
    assert sv.svymean("~api00", DESIGN.assign(decile="stype"), by="~decile").to_frame().columns[0] == "decile"


def test_a_suffix_does_not_hide_another_domain():
    frame = sv.svytotal("~api00", DESIGN.assign(n="awards", n_by="meals > 50"), by="~n + n_by").to_frame()
    assert list(frame.columns[:2]) == ["n_by_by", "n_by"]
