"""What a model's summary says of its own limits."""

import pickle

import numpy as np
import pytest

import pysvydesign as sv
from tests.models.coverage import SPELL, people, schools
from tests.models.support import households, rows, weighted


def says(result, text):
    return any(text in note for note in result.notes)


@pytest.mark.parametrize("inference", ["classical", "robust"])
def test_cox_cautions_where_rows_outlast_the_model(inference):
    design = weighted(schools().assign(w=2.0), ids="~psu")
    fit = sv.svycoxph(f"{SPELL} ~ x + group", design, inference=inference)
    for result in (fit, fit.exponentiated(), pickle.loads(pickle.dumps(fit))):
        assert says(result, "lasts far longer")


def test_cox_has_no_caution_where_its_limits_hold():
    fit = sv.svycoxph(f"{SPELL} ~ x + group", weighted(people().iloc[::100].assign(w=2.0)))
    assert not says(fit, "lasts far longer")


def test_a_quantile_on_a_heap_has_a_caution():
    design = weighted(people().iloc[::100].assign(w=2.0))
    assert says(sv.svyrq("count ~ group", design, 0.5), "many tied values")
    assert says(sv.svyrq("pmin(y, 2) ~ group", design, [0.5, 0.95]), "many tied values")
    assert not says(sv.svyrq("round(y, 1) ~ group", design, [0.5, 0.9]), "many tied values")


def test_a_factor_with_one_category_is_named():
    with pytest.warns(sv.SurveyWarning, match="sex has a single category in the sample"):
        sv.svyglm("y ~ x + sex", households(), subset="sex == 'm'")


def test_margins_name_the_scale_of_their_limits():
    fit = sv.svyglm("count ~ x + sex", households(), family="poisson")
    assert "robust Wald on the log scale" in str(fit.margins("~sex"))
    assert "robust Wald on the log scale" in str(fit.exponentiated())
    assert "log scale" not in str(fit.effects("~sex"))


def test_a_slope_stays_within_the_fitted_values():
    z = np.linspace(1, 5, len(rows()))
    z[1] = 1 + 1e-6
    fit = sv.svyglm("y ~ I((z - 1)^1.5)", weighted(rows().assign(z=z)))
    slope = fit.estimate.iloc[1] * np.average(1.5 * np.sqrt(z - 1), weights=rows()["w"])
    assert fit.effects("~z").estimate.iloc[0] == pytest.approx(slope, rel=1e-3)


def test_cluster_points_to_the_design():
    with pytest.raises(sv.SurveyError, match="design's ids="):
        sv.svycoxph("Surv(y, count > 1) ~ x + cluster(psu)", households())
