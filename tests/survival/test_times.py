"""Survival times that differ only by rounding are tied, and durations are times."""

import datetime

import numpy as np
import pandas as pd
import pytest

import pysvydesign as sv
from tests.models.support import assert_as_in_r, assert_same

AT = [0.3, 0.7, 1.1]


def followed(change=lambda times: times):
    i = np.arange(1, 91)
    age = 20 + (i * 37) % 501 / 10
    late = (i * 7) % 4 / 10
    times = {"entry": (age + late) - age, "exit": (age + late + (1 + (i * 11) % 13) / 10) - age}
    rows = pd.DataFrame({"died": i % 7 > 1, "x": (i * 5) % 9, "arm": i % 2, "w": 10 + i % 6, "psu": i % 15})
    return sv.SurveyDesign(rows.assign(**{name: change(times[name]) for name in times}), ids="~psu", weights="~w")


def rounded():
    return followed(lambda times: times.round(1))


def durations():
    return followed(lambda times: pd.to_timedelta(times.round(1), unit="D"))


def test_ties_are_those_of_r():
    design = followed()
    assert design.data["exit"].nunique() > 2 * rounded().data["exit"].nunique()
    for ties in ("efron", "breslow"):
        assert_as_in_r(sv.svycoxph("Surv(exit, died) ~ x + arm", design, ties=ties), ties)
    assert_as_in_r(sv.svycoxph("Surv(entry, exit, died) ~ x + arm", design), "entry")
    assert_as_in_r(sv.svykm("Surv(exit, died) ~ 1", design, at=AT), "curve")
    assert_as_in_r(sv.svykm("Surv(entry, exit, died) ~ 1", design, at=AT), "entry curve")


@pytest.mark.parametrize("spell", ["Surv(exit, died)", "Surv(entry, exit, died)"])
@pytest.mark.parametrize("make", [followed, durations, lambda: followed(lambda times: times.round(1) * (1 + 1e-12))])
def test_every_analysis_is_that_of_the_rounded_numbers(spell, make):
    def analyses(design):
        fit = sv.svycoxph(f"{spell} ~ x + arm", design)
        curve = sv.svykm(f"{spell} ~ arm", design, at=AT)
        predicted = fit.predict(pd.DataFrame({"x": [2], "arm": [1]}), type="curve", at=AT)
        return fit, fit.margins("~arm", times=AT), predicted, curve, sv.svylogrank(f"{spell} ~ arm", design)

    for found, expected in zip(analyses(make()), analyses(rounded()), strict=True):
        assert_same(found, expected)


def test_a_time_just_short_of_an_event_or_just_past_the_end_is_that_time():
    curve = sv.svykm("Surv(exit, died & exit < 1.45) ~ 1", rounded())
    end = curve.to_frame()["at"].max()
    assert curve(0.3 - 1e-12) == curve(0.3) < curve(0.3 - 1e-6)
    assert curve(end + 1e-12) == curve(end) > 0
    assert np.isnan(curve(end + 1e-6))


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_ties_do_not_depend_on_the_unit(unit):
    assert_as_in_r(sv.svycoxph("Surv(exit, died) ~ x + arm", followed(lambda times: times * unit)), "efron")


def test_a_spell_that_lasts_only_a_rounding_error_is_refused():
    with pytest.raises(sv.SurveyError, match="at or before its start"):
        sv.svykm("Surv(exit - 1e-13, exit, died) ~ 1", rounded())


@pytest.mark.parametrize(
    "noon",
    [pd.Timedelta(hours=12), datetime.timedelta(hours=12), np.timedelta64(12, "h"), pd.to_timedelta([12], unit="h")],
)
def test_durations_are_asked_for_in_days_or_as_durations(noon):
    curve = sv.svykm("Surv(exit, died) ~ 1", durations(), at=noon)
    assert "exit, in days" in curve.summary()
    assert curve.estimate.item() == np.ravel(curve(noon))[0] == curve(0.5) < 1
    with pytest.raises(sv.SurveyError, match="'exit' holds numbers"):
        sv.svykm("Surv(exit, died) ~ 1", rounded())(noon)


def test_a_duration_beside_a_number_is_refused():
    with pytest.raises(sv.SurveyError, match="units may differ"):
        sv.svykm("Surv(arm, exit, died) ~ 1", durations())


def test_a_missing_duration_leaves_the_domain():
    rows = durations().data
    design = sv.SurveyDesign(rows.assign(exit=rows["exit"].where(rows["x"] > 0)), ids="~psu", weights="~w")
    assert_same(
        sv.svycoxph("Surv(exit, died) ~ x", design), sv.svycoxph("Surv(exit, died) ~ x", rounded(), subset="x > 0")
    )


def test_cox_gives_the_same_a_column_at_a_time(monkeypatch):
    blocks = "pysvydesign.survival.cox._Terms.column_blocks"
    monkeypatch.setattr(blocks, lambda terms: [slice(0, 1), slice(1, 2)])
    assert_as_in_r(sv.svycoxph("Surv(entry, exit, died) ~ x + arm", followed()), "entry")
