"""Small areas' errors on real populations, and inputs that would make them wrong."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysvydesign as sv
from pysvydesign.small_area.effects import DomainRows, _unsampled_concentration

SCHOOLS = sv.datasets.load("apipop")[["cname", "dnum", "stype", "api00", "api99", "meals"]]
COUNTIES = SCHOOLS.groupby("cname", as_index=False, observed=True).agg(meals=("meals", "mean"), N=("meals", "size"))
CENSUS = sv.SurveyDesign(SCHOOLS.assign(w=1.0), weights="~w")
quietly = pytest.mark.filterwarnings("ignore::pysvydesign.SurveyWarning")


def stratified(frame=SCHOOLS):
    return sv.SurveyDesign(sv.datasets.load("apistrat"), strata="~stype", fpc="~fpc", population=frame)


def simple(frame, rows, seed):
    return sv.SurveyDesign(frame.sample(rows, random_state=seed), fpc=len(frame), population=frame)


def districts(seed):
    drawn = np.random.default_rng(seed).choice(SCHOOLS["dnum"].unique(), 80, replace=False)
    sample = SCHOOLS[SCHOOLS["dnum"].isin(drawn)].assign(districts=757)
    return sv.SurveyDesign(sample, ids="~dnum", fpc="~districts", population=SCHOOLS)


def against(truth, results):
    table = pd.concat([result.to_frame() for result in results])
    table["truth"] = table["cname"].astype(object).map(truth.to_frame().set_index("cname")["estimate"])
    return table.assign(covers=table["truth"].between(table["lower"], table["upper"]))


def counts():
    """Simulated: skewed counts, mostly zero in some domains."""
    rng = np.random.default_rng(0)
    domain = np.repeat(np.arange(50), np.tile([3, 10, 50, 100, 150], 10))
    x = rng.lognormal(domain / 10 - 3, 0.5)
    return pd.DataFrame({"d": domain, "x": x, "y": rng.poisson(3 * x * rng.lognormal(0, 1, len(x)))})


@quietly
@pytest.mark.parametrize("options", [{"aux": "~meals"}, {}, {"method": "m", "aux": "~meals"}])
def test_a_quantile_does_not_depend_on_the_others(options):
    curves = sv.svydomaincdf("~api00", stratified(), by="~cname", at=600, **options)
    columns = ["estimate", "se", "rmse", "lower", "upper"]
    together = curves.quantile([0.1, 0.5, 0.9]).to_frame().query("quantile == 0.9")
    assert_allclose(curves.quantile(0.9).to_frame()[columns], together[columns])


@quietly
def test_a_quantiles_limits_are_where_the_curves_limits_hold_its_share():
    points = np.arange(300, 1000)
    curves = sv.svydomaincdf("~api00", stratified(), by="~cname", aux="~api99", at=points)
    table = curves.to_frame()
    medians = curves.quantile(0.5).to_frame()
    first = table[table["upper"] >= 0.5].groupby("cname", observed=True)["at"].min()
    last = table[table["lower"] < 0.5].groupby("cname", observed=True)["at"].max() + 1
    assert_allclose(medians["lower"], first[medians["cname"]], atol=2)
    assert_allclose(medians["upper"], last[medians["cname"]], atol=2)


@quietly
def test_skewed_counts_have_possible_errors():
    curves = sv.svydomaincdf("~y", simple(counts(), 400, 1), by="~d", aux="~x", at=0)
    limits = curves.quantile([0.05, 0.1, 0.5, 0.9]).to_frame()
    assert not (limits.groupby("d")[["lower", "upper"]].diff() < 0).any(axis=None)
    gini = curves.gini()
    assert gini.se.max() < 1
    assert "below zero" not in str(gini.summary())


@pytest.mark.slow
@quietly
def test_means_cover_in_a_sample_of_whole_districts():
    results = [sv.svydomaincdf("~api00", districts(i), by="~cname", aux="~meals", at=600).mean() for i in range(30)]
    table = against(sv.svymean("~api00", CENSUS, by="~cname"), results)
    assert table["covers"].mean() > 0.94
    assert table.query("n >= 30")["covers"].mean() > 0.9


def test_the_chance_that_two_unsampled_units_share_a_psu():
    # Half of the weight is in a cluster of 4, and half in clusters of 1. The last two domains have no rows.
    rows = DomainRows(np.ones(8), np.zeros(8, dtype=int), 3, np.array([0, 0, 0, 0, 1, 2, 3, 4]))
    assert_allclose(_unsampled_concentration(rows, np.array([108.0, 2, 1])), [1.5 / 100, 0.5 / 2, 0])


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("draw", [districts, lambda seed: simple(SCHOOLS, 400, seed)])
def test_modelled_gini_indices_cover(draw):
    direct = [sv.svygini("~api00", draw(seed), by="~cname") for seed in range(30)]
    results = [sv.svyfh(each, "~meals", COUNTIES, sizes="~N") for each in direct]
    assert against(sv.svygini("~api00", CENSUS, by="~cname"), results)["covers"].mean() > 0.9


def test_a_benchmark_must_count_the_same_units():
    frame = SCHOOLS.assign(persons=1 + SCHOOLS["meals"] // 25)
    design = simple(frame, 400, 0)
    rows = frame.sample(400, random_state=0)
    of_persons = sv.svymean("~api00", sv.SurveyDesign(rows.assign(w=rows["persons"] * len(frame) / 400), weights="~w"))
    households = sv.svydomaincdf("~api00", design, by="~cname", aux="~api99", at=600)
    persons = sv.svydomaincdf("~api00", design, by="~cname", aux="~api99", at=600, population_weights="~persons")
    for curves, wrong, right in [
        (persons, sv.svymean("~api00", design), of_persons),
        (households, of_persons, sv.svymean("~api00", design)),
    ]:
        with pytest.raises(sv.SurveyError, match="same units"):
            curves.mean(benchmark=wrong)
        assert_allclose(curves.mean(benchmark=right).estimate, curves.mean(benchmark=True).estimate)


@pytest.mark.parametrize("method", ["adaptive", "m"])
def test_a_frame_that_disagrees_with_the_sample(method):
    def fit(api99):
        sv.svydomaincdf("~api00", stratified(SCHOOLS.assign(api99=api99)), by="~cname", aux="~api99", method=method)

    with pytest.warns(sv.SurveyWarning, match="'api99' averages 695.1 in the population but 629.39"):
        fit(SCHOOLS["api99"] * 1.1)
    with pytest.raises(sv.SurveyError, match="text in the population"):
        fit(SCHOOLS["api99"].astype(str))


def test_a_table_of_areas_with_a_code_or_wrong_sizes():
    with pytest.warns(sv.SurveyWarning):  # some counties have one school
        direct = sv.svymean("~api00", stratified(), by="~cname")
    coded = COUNTIES.assign(meals=COUNTIES["meals"].mask(COUNTIES["cname"] == "Fresno", -999))
    with pytest.warns(sv.SurveyWarning, match="meals lies so far out in .*Fresno"):
        sv.svyfh(direct, "~meals", coded)
    with pytest.raises(sv.SurveyError, match="fewer units than sampled rows"):
        sv.svyfh(direct, "~meals", COUNTIES.assign(N=1), sizes="~N")
    plain = [sv.svyfh(direct, "~meals", COUNTIES, transform=name).estimate for name in ("none", None)]
    assert_allclose(*plain)
