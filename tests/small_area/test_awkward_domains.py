"""The adaptive method on extreme quantiles, wild values, codes and domains that stand apart."""

import numpy as np
import pytest

import pysvydesign as sv
from pysvydesign.variance import intervals
from tests.reproductions import areas

SCHOOLS = sv.datasets.load("apipop")
SAMPLE = sv.datasets.load("apistrat")


def counties(sample=SAMPLE, frame=SCHOOLS, aux="~api99"):
    design = sv.SurveyDesign(sample, strata="~stype", fpc="~fpc", population=frame)
    return sv.svydomaincdf("~api00", design, by="~cname", aux=aux, at=600)


def with_first_score(value):
    return SAMPLE.assign(api00=np.append(value, SAMPLE["api00"].iloc[1:]))


@pytest.mark.parametrize("p", [0.01, 0.9, 0.99])
def test_extreme_quantiles_pass_a_chance_tie_at_the_maximum_and_cover(p):
    assert (SAMPLE["api00"] == SAMPLE["api00"].max()).sum() == 2
    found = counties().quantile(p).to_frame().set_index("cname")
    scores = SCHOOLS.groupby("cname", observed=True)["api00"]
    truth = scores.apply(np.quantile, p, method="inverted_cdf")[found.index].to_numpy()
    assert (found["rmse"] > 0).all()
    assert ((found["lower"] <= truth) & (truth <= found["upper"])).mean() > 0.9
    assert (found["estimate"].max() > SAMPLE["api00"].max()) == (p > 0.5)


def test_a_quantile_at_the_end_of_the_model_is_open():
    capped = SAMPLE.assign(api00=SAMPLE["api00"].clip(upper=SAMPLE["api00"].nlargest(4).min()))
    with pytest.warns(sv.SurveyWarning) as caught:
        found = counties(capped).quantile(0.95).to_frame()
    assert any("that side is open" in str(warning.message) for warning in caught)
    at_end = found["estimate"] == capped["api00"].max()
    assert at_end.any()
    assert found["upper"].isna().equals(at_end)
    assert not (found["rmse"] == 0).any()


@pytest.mark.parametrize("value", [9999, 99999, -9999])
def test_a_wild_value_is_named_and_counts_for_its_weight(value):
    sample = with_first_score(value).rename(index={SAMPLE.index[0]: "odd"})
    with pytest.warns(sv.SurveyWarning, match="1 row, labelled odd"):
        curves = counties(sample, aux="~api99 + stype")
    overall = np.average(curves.mean().estimate, weights=curves._estimator.sizes)
    move = np.average(sample["api00"] - SAMPLE["api00"].to_numpy(), weights=SAMPLE["pw"])
    assert 0.5 < (overall - SCHOOLS["api00"].mean()) / move < 1.1


def test_a_note_names_the_outliers_that_widen_the_limits():
    assert not any("Outliers" in note for note in counties().notes)
    assert any(f"are labelled {SAMPLE.index[0]}, " in note for note in counties(with_first_score(0)).notes)


@pytest.mark.parametrize("factor", [0.1, 10, 0, np.nan])
def test_extrapolation_codes_and_gaps_are_named_and_counted(factor):
    is_kings = SCHOOLS["cname"] == "Kings"
    with pytest.warns(sv.SurveyWarning) as caught:
        curves = counties(frame=SCHOOLS.assign(api99=SCHOOLS["api99"] * np.where(is_kings, factor, 1)))
        mean = curves.mean()
    assert any(
        ("cname=Kings have auxiliaries far beyond" if factor > 0 else "cname=Kings") in str(warning.message)
        for warning in caught
    )
    scores = SCHOOLS["api00"][is_kings]
    for result, truth in ((curves, (scores <= 600).mean()), (mean, scores.mean())):
        kings = result.to_frame().set_index("cname").loc["Kings"]
        assert kings["lower"] <= truth <= kings["upper"]


@pytest.mark.parametrize("term", ["cname", "factor(cnum)", "api99:cname", "factor(dnum)"])
def test_the_domains_and_their_parts_are_refused_in_aux(term):
    with pytest.raises(sv.SurveyError, match="names the domains, or parts of them"):
        counties(aux=f"~api99 + {term}")


@pytest.mark.parametrize("shift", [-200, 200])
def test_a_domain_beyond_all_others_is_named_and_follows_its_rows(shift):
    with pytest.warns(sv.SurveyWarning, match="rows of cname=Orange lie beyond"):
        curves = counties(SAMPLE.assign(api00=SAMPLE["api00"] + shift * (SAMPLE["cname"] == "Orange")))
        orange = curves.mean().to_frame().set_index("cname").loc["Orange"]
    truth = SCHOOLS.query("cname == 'Orange'")["api00"].mean() + shift
    assert abs(orange["estimate"] - truth) < 20
    assert orange["lower"] < truth < orange["upper"]


def test_limits_reach_a_unit_that_has_one_chance_in_eight():
    """Of ten units, each beyond the point with the chance 1 / 80. Wald's limit stops short of it."""
    share = np.array([1 / 80, 79 / 80])
    evidence = intervals.Evidence(share, np.sqrt(share * (1 - share) / 10), np.array(1.96), 0, 0.95)
    lower, upper = intervals.predicted_share(evidence)
    assert intervals.wald(evidence)[1][0] < 0.1 < upper[0] < 0.2
    np.testing.assert_allclose([lower[0], upper[1], lower[1]], [0, 1, 1 - upper[0]])


@pytest.mark.parametrize("method", ["m", "greg"])
def test_a_regressions_errors_are_near_the_true_ones_under_a_good_and_a_poor_model(method):
    for name in ("scores", "English learners"):
        found = areas.study(*areas.STUDIES[name], [method], 3).iloc[0]
        assert 0.65 < found["claimed over actual"] < 1.6
        assert found["coverage"] > 0.88
