"""Loglinear models, principal components, alpha and kappa: against R, and against their definitions."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysvydesign as sv
from pysvydesign import svycralpha, svykappa, svyloglin, svyprcomp
from tests.design import twins
from tests.reference import designs
from tests.reproductions import multivariate

ITEMS = "~api99 + api00 + meals + ell"
STORED = pd.read_csv(Path(__file__).with_name("from_r.csv")).groupby(["design", "name"])["value"].apply(np.array)
on_stored_designs = pytest.mark.parametrize("name", ["clus1", "clus2", "clus1_jk", "strat_jk", "clus1_linear"])
with_close_components = pytest.mark.filterwarnings("ignore:The variances of PC")


@cache
def schools(name="clus1"):
    design = designs.classical(designs.build(name))
    bands = {
        new: pd.cut(design.data[old], [0, 550, 700, 1000]) for new, old in [("before", "api99"), ("after", "api00")]
    }
    return design.assign(**bands)


def moments(result):
    return np.r_[result.estimate, result.se]


@with_close_components
@on_stored_designs
def test_components_and_alpha_agree_with_r(name):
    plain, scaled = (svyprcomp(ITEMS, schools(name), scale=scale) for scale in (False, True))
    alpha = svycralpha(ITEMS, schools(name))
    found = [plain, plain.loadings(), scaled, scaled.loadings(), scaled.explained(), alpha]
    assert_allclose(np.concatenate([each.estimate for each in found]), STORED[name, "summaries"], rtol=1e-8)
    assert_allclose(np.concatenate([each.se for each in found]), STORED[name, "errors"], rtol=1e-6)
    assert_allclose(alpha.estimate, STORED[name, "alpha"], rtol=1e-9)


@pytest.mark.parametrize("name", ["clus1", "clus1_jk"])
def test_scores_agree_with_r_on_equal_weights(name):
    found = svyprcomp(ITEMS, schools(name), **{"scale.": True, "scores": True})
    numbers = np.r_[found.sdev, found.rotation.T.stack(), found.scores()[:2].abs().T.stack()]
    assert_allclose(numbers, STORED[name, "svyprcomp"], rtol=1e-8)


@pytest.mark.parametrize("name", ["clus2", "clus1_linear"])
def test_uncentred_components_agree_with_r(name):
    found = svyprcomp(ITEMS, schools(name), center=False)
    assert_allclose(np.r_[found.sdev, found.rotation.T.stack()], STORED[name, "uncentred"], rtol=1e-8)


@on_stored_designs
def test_kappa_agrees_with_r(name):
    assert_allclose(moments(svykappa("~comp.imp + sch.wide", schools(name))), STORED[name, "kappa"], rtol=1e-8)
    credits = 1 - np.subtract.outer(range(3), range(3)) ** 2 / 4
    levels = schools(name).data["before"].cat.categories
    for weights in ["quadratic", credits, pd.DataFrame(credits, levels, levels).iloc[[1, 0, 2]]]:
        found = svykappa("~before + after", schools(name), weights=weights)
        assert_allclose(moments(found), STORED[name, "quadratic kappa"], rtol=1e-8)


@on_stored_designs
def test_loglinear_models_agree_with_r(name):
    main = svyloglin("~stype + comp.imp + before", schools(name))
    models = {
        "pair": main.update("~. + stype:comp.imp"),
        "scored": main.update(". ~ . + as.numeric(stype):as.numeric(before)"),
    }
    for kind, model in (models | {"main": main}).items():
        known = np.isfinite(STORED[name, kind])  # R's variance of a fixed margin rounds to below zero
        assert_allclose(moments(model)[known], STORED[name, kind][known], rtol=1e-5, atol=1e-7)
    for kind, model in models.items():
        tests = [main.anova(model, method=method, pval="chisq") for method in ("LRT", "score")]
        assert_allclose(
            [[test.statistic, test.pvalue] for test in tests], STORED[name, f"anova {kind}"].reshape(2, 2), 1e-4
        )
    assert_allclose(sv.regTermTest(models["pair"], "~comp.imp:stype").pvalue, STORED[name, "wald"], rtol=1e-4)
    assert_allclose(main.anova(pval="chisq").statistic, STORED[name, "deviance"], rtol=1e-7)


@on_stored_designs
def test_the_score_test_of_independence_is_svychisq(name):
    independent = svyloglin("~stype + comp.imp", schools(name))
    for other in [None, independent.update("~.^2"), svyloglin("~comp.imp * stype", schools(name))]:
        assert_allclose(sv.anova(independent, other, method="score").pvalue, STORED[name, "svychisq"], rtol=1e-7)
    for tail in ["lincom", "saddlepoint"] * ("jk" in name):
        expected = sv.svychisq("~stype + comp.imp", schools(name), statistic=tail).pvalue
        assert independent.anova(method="score", pval=tail).pvalue == pytest.approx(expected)


CALLS = {
    "alpha": lambda design, **more: svycralpha("~y + x + noise", design, **more),
    "kappa": lambda design, **more: svykappa("~a + b", design, weights="linear", **more),
    "variances": lambda design, **more: svyprcomp("~y + x + noise", design, **more),
    "shares": lambda design, **more: svyprcomp("~y + x + noise", design, **more).explained(),
    "loadings": lambda design, **more: svyprcomp("~y + x + noise", design, scale=True, **more).loadings(),
    "uncentred": lambda design, **more: svyprcomp("~y + x", design, center=False, scale=True, **more),
    "loglinear": lambda design, **more: svyloglin(
        "~a + b + as.numeric(as.factor(a)):as.numeric(as.factor(b))", design, **more
    ),
}


def rated(design, seed=1):
    data = design.data
    noise = data["x"].to_numpy() / 2 + 4 * np.sin(1000 * seed * data["y"].to_numpy())
    a, b = (np.digitize(values, [18, 23]) for values in (data["y"], 2 * noise))
    return design.assign(noise=noise, a=a, b=b, part=(data["x"].to_numpy() * 1000 % 3 > 1).astype(int))


@pytest.mark.filterwarnings("ignore::pysvydesign.SurveyWarning")
@pytest.mark.parametrize("kind", [kind for kind in twins.TWINS if kind != "standardised"])
def test_twin_designs_agree_and_so_do_by_and_subset(kind):
    first, second = map(rated, twins.pair(kind))
    columns = ["estimate", "se", "lower", "upper", "df", "n"]
    for name, call in CALLS.items():
        together = call(first, by="~part").to_frame()
        alone = call(first, subset="part == 1").to_frame()
        assert alone[columns].notna().all(axis=None)
        assert_allclose(together.query("part == 1")[columns], alone[columns], rtol=1e-6, atol=1e-9, err_msg=name)
        assert_allclose(call(second, subset="part == 1").se, alone["se"], rtol=1e-6, atol=1e-9, err_msg=name)


@with_close_components
@pytest.mark.parametrize("name", CALLS)
def test_influence_values_are_derivatives_in_the_weights(name):
    data = rated(twins.with_replacement()).data
    move = np.random.default_rng(2).normal(0, 1e-5, len(data)) * data["w"]
    here, up, down = (CALLS[name](sv.SurveyDesign(data, weights=data["w"] + k * move)) for k in (0, 1, -1))
    assert_allclose(move @ here.influence(), (up.estimate - down.estimate) / 2, rtol=1e-4, atol=1e-13)


@with_close_components
@pytest.mark.parametrize("name", CALLS)
def test_a_result_is_like_the_others(name):
    results = [CALLS[name](rated(twins.two_stages(), seed), by="~part") for seed in (1, 2, 3)]
    first = results[0]
    assert_allclose(
        sv.MIcombine(results).estimate.abs(), np.abs(results).mean(axis=0), atol=0.05 * (name != "alpha") + 1e-12
    )
    gradient = np.r_[1, np.zeros(len(first) - 2), -1]
    assert_allclose(sv.svycontrast(first, list(gradient)).se ** 2, gradient @ first.vcov() @ gradient)
    assert pickle.loads(pickle.dumps(first)).to_frame().equals(first.to_frame())
    assert first.plot().has_data() and "Part" in first.to_markdown() and first.record.title in str(first.summary())


def test_pooled_loadings_point_one_way():
    design = twins.two_stages()
    flipping = [svyprcomp("~y + z", design.assign(z=f"I(-{k} * y + x / 100)")).loadings() for k in (0.9, 1.1)]
    assert flipping[0].estimate.iloc[0] * flipping[1].estimate.iloc[0] < 0
    assert_allclose(sv.MIcombine(flipping).estimate.abs(), 0.5**0.5, atol=0.01)


def test_a_pooled_loglinear_model_is_updated_and_tested():
    models = [svyloglin("~a + b", rated(twins.two_stages(), seed)) for seed in (1, 2, 3)]
    larger = [model.update("~.^2") for model in models]
    pooled = sv.MIcombine(models)
    assert_allclose(pooled.update("~.^2").se, sv.MIcombine(larger).se)
    assert sv.anova(pooled, sv.MIcombine(larger)).pvalue == sv.MIcombine(map(sv.anova, models, larger)).pvalue
    assert sv.regTermTest(sv.MIcombine(larger), "~a:b").pvalue < 0.01


def test_scores_have_their_domains_variances_and_follow_new_rows():
    design = schools("clus2")
    found = svyprcomp("~api00 + scale(meals) + enroll", design, by="~stype", scale=True, tol=0.6)
    scores = found.scores()
    assert len(scores) == design.data["enroll"].notna().sum()
    assert_allclose(
        sv.svyvar("~z", design.assign(z=scores["PC1"].reindex(design.data.index)), by="~stype"),
        found.estimate.xs("PC1", level=1),
    )
    new = found.predict(design.data[::-1].assign(stype=lambda rows: rows["stype"].astype(str).replace("H", "other")))
    is_known = design.data["stype"][scores.index] != "H"
    pd.testing.assert_frame_equal(new.dropna().sort_index(), scores[is_known])
    assert list(svyprcomp(ITEMS, design, tol=0.1).rotation) == ["PC1", "PC2"]


def test_a_biplot_has_a_mark_for_each_row_and_variable():
    found = svyprcomp(ITEMS, schools("clus2"), scale=True)
    assert_allclose(found.biplot().collections[0].get_offsets(), (found.scores() / found.sdev)[["PC1", "PC2"]])
    assert len(found.biplot(xlabs="~dnum", weight="scaled", **{"max.cex": 1.5}).texts) >= 126 + 2 * 4


def test_perfect_agreement_is_not_certain():
    found = svykappa("~stype + copy", designs.build("clus1").assign(copy="stype")).to_frame().iloc[0]
    assert (
        found["estimate"] == 1
        and found["se"] < 1e-12
        and 0.8 < found["lower"] < 0.99
        and found["upper"] == pytest.approx(1)
    )


def test_ratings_are_matched_by_label_and_weighted_by_value():
    rows = pd.DataFrame({"a": [1, 2, 5, 5, 2, 1], "b": [2.0, 2, 5, 2, 2, 5], "w": 1.0})
    chance = np.abs(np.subtract.outer(rows["a"].to_numpy(), rows["b"].to_numpy())).mean()
    found = svykappa("~a + b", sv.SurveyDesign(rows, weights="~w"), weights="linear")
    assert float(found) == pytest.approx(1 - (rows["a"] - rows["b"]).abs().mean() / chance)


def test_an_empty_cell_leaves_no_coefficients_but_a_test():
    independent = svyloglin("~awards + sch.wide", designs.build("clus1"))
    with pytest.warns(sv.SurveyWarning, match="empty cells make some infinite"):
        saturated = independent.update("~.^2")
    assert saturated.estimate.isna().all()
    assert_allclose(saturated.fitted(), sv.svytable("~awards + sch.wide", schools(), Ntotal=1), atol=1e-10)
    assert sv.anova(independent, saturated).pvalue == pytest.approx(sv.anova(independent).pvalue)


def test_an_aliased_term_is_left_out_and_a_dropped_variable_stays_in_the_table():
    saturated = svyloglin("~stype * comp.imp", schools())
    same = saturated.update("~. + as.numeric(stype):as.numeric(comp.imp)")
    assert_allclose(same.estimate, saturated.estimate)
    assert any("Left out" in note for note in same.notes)
    assert len(saturated.update("~stype").fitted()) == 6


def test_components_that_cannot_be_told_apart_are_doubted():
    rng = np.random.default_rng(3)
    design = schools().assign(u=rng.normal(size=183), v=rng.normal(size=183), k=0.1)
    with pytest.warns(sv.SurveyWarning, match="PC2 and PC3 are within their errors"):
        svyprcomp("~api00 + u + v", design).loadings()
    with pytest.raises(sv.SurveyError, match="do not vary in k"):
        svyprcomp("~u + k", design, scale=True)
    with pytest.warns(sv.SurveyWarning, match="does not vary"):
        assert np.isnan(float(svycralpha("~u + I(3 - u)", design)))


@pytest.mark.filterwarnings("ignore::pysvydesign.SurveyWarning")
@pytest.mark.parametrize("replicated", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_an_empty_domain_and_a_single_row_spoil_no_other(name, replicated):
    design = rated(twins.with_replacement())
    group = np.minimum(np.arange(len(design.data)), 2)
    design = design.assign(g=group, y=design.data["y"].mask(group == 0), a=design.data["a"].mask(group == 0))
    design = design.as_replicate("JKn") if replicated else design
    found = CALLS[name](design, by="~g", inference="robust").to_frame()
    assert found.query("g == 0")["estimate"].isna().all() and found.query("g == 1")["lower"].isna().all()
    assert_allclose(
        found.query("g == 2")["upper"], CALLS[name](design, subset="g == 2", inference="robust").confint()["upper"]
    )
    with pytest.raises(sv.SurveyError, match="missing"):
        CALLS[name](design, na_rm=False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda design: svycralpha("~api00", design), "two or more"),
        (lambda design: svyprcomp("~api00 + stype", design), "a number is needed"),
        (lambda design: svykappa("~stype + awards", design), "never agree"),
        (
            lambda design: svykappa("~t + I(t)", design.assign(t=design.data["stype"].astype(str)), weights="linear"),
            "one order",
        ),
        (lambda design: svykappa("~before + after", design, weights=1 - np.eye(3)), "1 on its diagonal"),
        (lambda design: svyloglin("awards ~ stype", design), "no response"),
        (lambda design: svyloglin("~stype + award", design), "awards"),
        (lambda design: svyloglin("~stype + I(meals < 10)", design), "design.assign"),
        (lambda design: svyloglin("~stype + awards", design).update("~. + before"), "before"),
        (lambda design: sv.anova(svyloglin("~stype * awards", design)), "nothing to test"),
        (lambda design: sv.anova(svyloglin("~stype + awards", design, by="~both")), "subset="),
        (
            lambda design: sv.anova(svyloglin("~stype + awards", design), svyloglin("~stype * both", design)),
            "different tables",
        ),
        (
            lambda design: sv.anova(
                svyloglin("~stype + before * comp.imp", design), svyloglin("~before + stype * comp.imp", design)
            ),
            "not nested",
        ),
        (
            lambda design: sv.anova(
                svyloglin("~stype + awards", design), svyloglin("~stype * awards", schools("clus1_jk"))
            ),
            "designs",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::pysvydesign.SurveyWarning")
def test_refusals(call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call(schools())


def test_svybys_is_svyby_for_each_grouping():
    found = sv.svybys("~api00", "~awards + I(meals > 50)", schools(), sv.svyquantile, [0.5], subset="api99 > 450")
    for result, by in zip(found, ["~awards", "~I(meals > 50)"], strict=True):
        expected = sv.svyquantile("~api00", schools(), [0.5], by=by, subset="api99 > 450")
        pd.testing.assert_frame_equal(result.to_frame(), expected.to_frame())
    (crossed,) = sv.svybys("~enroll", "~stype", schools("clus2"), sv.svytotal, by="~awards", na_rm=True)
    assert crossed.se.equals(sv.svytotal("~enroll", schools("clus2"), by="~awards + stype", na_rm=True).se)


@on_stored_designs
def test_svybys_agrees_with_r(name):
    found = sv.svybys("~api00", "~stype + awards", schools(name), sv.svymean)
    assert_allclose(np.concatenate([moments(each) for each in found]), STORED[name, "svybys"], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("plan", multivariate.PLANS)
def test_limits_cover_a_real_population(plan):
    rates = multivariate.study(multivariate.PLANS[plan], 100).sort_index()
    assert rates.drop("rejects").min() > 0.95 - 3.5 * (0.95 * 0.05 / 100) ** 0.5
    assert 0.93 < rates.drop("rejects").mean() < 0.99
    assert rates["rejects"].max() < 0.05 + 3 * (0.95 * 0.05 / 100) ** 0.5
