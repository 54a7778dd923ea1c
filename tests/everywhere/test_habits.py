"""What a script from R, pandas or polars tries first."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import pysvydesign as sv
from pysvydesign.core.r_names import INSTEAD

GRADES = pd.CategoricalDtype(["low", "mid", "high", "unseen"], ordered=True)
COUNTS = {"E": 4421, "H": 755, "M": 1018}


@pytest.fixture(scope="module")
def design():
    rows = sv.datasets.load("apistrat")
    rows["grade"] = pd.Categorical.from_codes(rows["snum"] % 3, dtype=GRADES)
    rows["band"] = pd.cut(rows["meals"], [-1, 9, 50, 100])
    rows["k"] = rows["dnum"] % 2
    return sv.svydesign(strata="~stype", weights="~pw", data=rows)


def test_rs_functions_are_the_designs_methods(design):
    margins = [COUNTS, {"No": 2000, "Yes": 4194}]
    totals = [6194, 3914069]
    pairs = [
        (sv.postStratify(design, strata="~awards", population=margins[1]), design.post_stratify("~awards", margins[1])),
        (sv.rake(design, ["~stype", "~awards"], margins, control={}), design.rake(["~stype", "~awards"], margins)),
        (sv.calibrate(design, "~api99", pop=totals, calfun="rak"), design.calibrate("~api99", totals, calfun="raking")),
        (sv.trimWeights(design, 40, 16, strict=True), design.trim_weights(lower=16, upper=40)),
        (sv.as_svrepdesign(design, "Fay", 0.3, compress=False), design.as_replicate("Fay", rho=0.3)),
    ]
    for function, method in pairs:
        assert sv.svymean("~api00", function).to_frame().equals(sv.svymean("~api00", method).to_frame())
    with pytest.raises(sv.SurveyError, match="min_size=1"):
        sv.postStratify(design, "~stype", COUNTS, partial=True)
    with pytest.raises(sv.SurveyError, match="first argument must be a SurveyDesign"):
        sv.calibrate("~api99", design)


def test_rs_other_names_say_what_to_write():
    assert not any(hasattr(sv, name) for name in INSTEAD)
    with pytest.raises(AttributeError, match="margins"):
        _ = sv.marginpred
    with pytest.raises(ImportError, match="margins"):
        from pysvydesign import marginpred  # noqa: F401
    with pytest.raises(AttributeError, match="svymean"):
        _ = sv.svymaen


def by_pandas():
    if not hasattr(pd, "col"):
        pytest.skip("pandas 2 has no col")
    return pd.col("grade") > "low"


@pytest.mark.parametrize(
    "make", [lambda: lambda data: data["grade"] > "low", by_pandas, lambda: pl.col("grade") > "low"]
)
def test_conditions_and_columns_may_be_functions_or_expressions(design, make):
    inner = design.subset("stype != 'H'")
    wanted = sv.svymean("~api00", inner.subset("grade != 'low'")).se
    assert sv.svymean("~api00", inner.subset(make())).se.equals(wanted)
    assert sv.svymean("~api00", inner, subset=make()).se.equals(wanted)
    assert sv.svymean("~api00", inner.assign(upper=make()), subset="upper").se.equals(wanted)


def test_a_polars_condition_that_is_missing_is_counted(design):
    gappy = design.assign(x=pl.when(pl.col("stype") != "H").then(pl.col("api00")), one=pl.lit(1))
    assert gappy.data["one"].sum() == 200
    assert "50 rows left out" in sv.svymean("~api00", gappy, subset=pl.col("x") != 0).notes[0]
    with pytest.raises(sv.SurveyError, match="no column 'stipe'"):
        design.subset(pl.col("stipe") == "E")


def test_pipe_puts_the_design_in_its_place(design):
    assert design.pipe(sv.svyquantile, "~api00", 0.3).se.equals(sv.svyquantile("~api00", design, 0.3).se)
    assert design.pipe(sv.svyratio, "~api00", denominator="~api99").se.item() > 0
    assert design.pipe(sv.trimWeights, upper=40).weights.max() == 40
    assert design.pipe(lambda given, more: given.df + more, 1) == 198


RESULTS = {
    "share": lambda design: sv.svymean("~I(ell > 50)", design, by="~stype", deff=True),
    "quantile": lambda design: sv.svyquantile("~enroll", design, 0.8, by="~awards"),
    "table": lambda design: sv.svytable("~grade", design),
    "odds": lambda design: sv.svyglm("awards ~ meals", design, family="binomial").exponentiated(),
    "replicates": lambda design: sv.svytotal("~enroll", design.as_replicate(replicates=None), by="~awards"),
}


@pytest.mark.parametrize("factor", [100, np.float64(-0.5)])
@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_times_a_number_has_the_same_limits_tests_and_contrasts(design, kind, factor):
    source = RESULTS[kind](design)
    scaled = pickle.loads(pickle.dumps(factor * source))
    assert scaled.estimate.equals(source.estimate * factor)
    assert_allclose(scaled.vcov(), source.vcov() * factor**2)
    assert_allclose(scaled.confint(0.9), np.sort(source.confint(0.9) * factor))
    assert_allclose((scaled / factor).confint(), source.confint())
    null = 0.9 * source.estimate + 0.01
    assert_allclose(scaled.test(null * factor)["statistic"], source.test(null)["statistic"] * np.sign(factor))
    assert scaled.reliability()["flag"].equals(source.reliability()["flag"])
    assert list(scaled.to_frame()) == list(source.to_frame())
    assert f"multiplied by {factor:g}" in str(scaled)

    weights = np.zeros(len(source))
    weights[[0, -1]] = 1, -2
    wanted = sv.svycontrast(source, weights * factor).to_frame().loc[:, "estimate":]
    assert_allclose(sv.svycontrast(scaled, weights).to_frame().loc[:, "estimate":], wanted)


def test_scaled_results_pool_as_their_sources_and_arrays_stay_arrays(design):
    shares = [sv.svyciprop(f"~I(y > {cut})", design.assign(y=y)) for y, cut in [("api99", 850), ("api00", 850)]]
    assert_allclose(sv.MIcombine([share * 100 for share in shares]).confint(), sv.MIcombine(shares).confint() * 100)
    with pytest.raises(sv.SurveyError, match="different numbers"):
        sv.MIcombine([shares[0] * 100, shares[1]])
    for bad in (0, np.nan):
        with pytest.raises(sv.SurveyError):
            shares[0] * bad
    with pytest.raises(TypeError):
        shares[0] * shares[1]
    assert_allclose(np.array([2.0]) * shares[0] / shares[0], [2])


MODELS = {
    "glm": lambda design, **by: sv.svyglm("api00 ~ ns(meals, 2) + awards + offset(ell)", design, **by),
    "ordinal": lambda design, **by: sv.svyolr("cut(api00, 3) ~ meals + awards", design, **by),
    "quantile": lambda design, **by: sv.svyrq("api00 ~ meals + awards", design, [0.4, 0.6], **by),
    "cox": lambda design, **by: sv.svycoxph("Surv(api00, ell > 5) ~ meals + strata(awards)", design, **by),
}


@pytest.mark.parametrize("kind", MODELS)
def test_predict_takes_the_fitted_rows_and_goes_past_missing_covariates(design, kind):
    inner = design.subset("snum % 5 > 0")
    fit = MODELS[kind](inner)
    whole = fit.predict(inner.data).to_frame()
    assert fit.predict().to_frame().equals(whole)

    new = inner.data.iloc[:4].assign(meals=lambda rows: rows["meals"].mask([True, False, False, False]))
    new["awards"] = new["awards"].mask([False, False, True, False])
    with pytest.warns(sv.SurveyWarning, match="NaN for 2 rows of newdata with a missing"):
        found = fit.predict(new).to_frame()
    is_kept = found["row"].isin(new.index[[1, 3]])
    assert found.loc[~is_kept, "estimate":"upper"].isna().all(axis=None)
    assert_allclose(found.loc[is_kept, "estimate":"se"], whole[: len(found)].loc[is_kept, "estimate":"se"])


def test_each_domains_model_predicts_its_own_rows(design):
    fit = MODELS["glm"](design, by="~stype")
    found = fit.predict().to_frame().set_index("row").sort_index()
    assert_allclose(found["estimate"], fit.fitted())
    every = fit.predict(design.data).to_frame().set_index(["stype", "row"])
    assert_allclose(found["se"], every["se"][list(zip(design.data["stype"], found.index, strict=True))])


def test_a_cox_curve_goes_past_a_missing_covariate(design):
    fit = sv.svycoxph("Surv(api00, ell > 5) ~ meals", design)
    with pytest.warns(sv.SurveyWarning, match="NaN for 1 row"):
        found = fit.predict(pd.DataFrame({"meals": [np.nan, 20]}), type="curve", at=[600]).estimate
    wanted = fit.predict(pd.DataFrame({"meals": [20]}), type="curve", at=[600]).estimate.item()
    assert_allclose(found, [np.nan, wanted])


def test_svyby_passes_unnamed_arguments_on(design):
    found = sv.svyby("~api00", "~stype", design, sv.svyquantile, [0.2, 0.7], subset="k == 1")
    assert found.se.equals(sv.svyquantile("~api00", design, [0.2, 0.7], by="~stype", subset="k == 1").se)
    ratios = sv.svyby("~api00", "~stype", design, sv.svyratio, "~api99")
    assert ratios.se.equals(sv.svyratio("~api00", "~api99", design, by="~stype").se)
    stacked = sv.svyby("~api00", "~stype", design, lambda formula, part, more: len(part.data) + more, 1)
    assert stacked["estimate"].tolist() == [101, 51, 51]


@pytest.mark.parametrize(("function", "args"), [(sv.svytotal, ()), (sv.svyquantile, ([0.4, 0.6],))])
def test_svyby_keeps_empty_groups_when_asked(design, function, args):
    call = ("~api00", "~grade + k", design.subset("grade != 'low' | k == 1"), function, *args)
    plain = sv.svyby(*call)
    full = sv.svyby(*call, drop_empty_groups=False)
    frame = full.to_frame()
    assert frame[["grade", "k"]].drop_duplicates().to_numpy().tolist() == [
        [grade, k] for grade in GRADES.categories for k in (0, 1)
    ]
    is_empty = frame["n"] == 0
    assert frame.loc[is_empty, "estimate":"upper"].isna().all(axis=None)
    assert frame[~is_empty].reset_index(drop=True).equals(plain.to_frame())
    assert_allclose(full.vcov().to_numpy()[np.ix_(~is_empty, ~is_empty)], plain.vcov())
    assert "3 groups without sampled rows" in str(full)


def test_stacked_frames_keep_empty_groups_too(design):
    found = sv.svyby("~api00", "~grade", design, lambda formula, part: 1.0, drop_empty_groups=False)
    assert found["grade"].dtype == GRADES
    assert_allclose(found["estimate"], [1, 1, 1, np.nan])


FRAMES = {
    "domains": ("grade", lambda design: sv.svycdf("~api00", design, by="~k + grade", at=[600, 700])),
    "categories": ("category", lambda design: sv.svymean("~grade + api00 + factor(k) + I(k == 1) + band", design)),
    "table": ("grade", lambda design: sv.svytable("~grade + band", design)),
    "crosstab": ("grade", lambda design: sv.svycrosstab("~grade + k", design)),
    "summary": ("category", lambda design: sv.svysummary("~grade + api00 + I(k == 1) + band", design, by="~k")),
    "summary's groups": ("group", lambda design: sv.svysummary("~api00", design, by="~grade")),
    "indicators": ("group", lambda design: sv.svyindicators("~api00", design, measures="mean", by=["~grade", "~k"])),
    "margins": ("grade", lambda design: sv.svyglm("api00 ~ grade + band", design).margins("~grade")),
    "margins by": ("grade", lambda design: sv.svyglm("api00 ~ awards", design).margins("~awards", by="~grade")),
    "chances": (
        "category",
        lambda design: sv.svymultinom("factor(grade, levels=c('low', 'mid', 'high')) ~ meals", design).predict(),
    ),
    "predictions": ("grade", lambda design: sv.svyglm("api00 ~ grade + band", design).predict()),
    "pairs": ("second", lambda design: sv.svypairwise(sv.svymean("~api00", design, by="~grade"))),
    "pooled": ("grade", lambda design: sv.withMI([design] * 2, lambda one: sv.svymean("~band", one, by="~grade"))),
    "percent": ("grade", lambda design: sv.svymean("~awards", design, by="~grade + band") * 100),
    "model table": ("level", lambda design: sv.model_table(sv.svyglm("api00 ~ grade", design))),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_frames_keep_the_order_of_levels_and_convert(design, kind):
    column, make = FRAMES[kind]
    frame = make(design).to_frame()
    for table in (frame, pd.read_parquet(io.BytesIO(frame.to_parquet()))):
        grades = [label for label in table[column].sort_values().unique() if label in GRADES.categories]
        assert grades in (["low", "mid", "high"], ["mid", "high"])
    if not hasattr(pl, "Extension"):  # without those, polars has no type for pandas.cut's intervals
        frame = frame.select_dtypes(exclude="interval")
    assert pl.from_pandas(frame).shape == frame.shape


def test_labels_that_are_equal_in_python_stay_apart(design):
    found = sv.svymean("~factor(k) + I(k == 1)", design).to_frame()["category"]
    assert found.tolist() == ["0", "1", "False", "True"]
    assert sv.svymean("~factor(k)", design, by="~dnum > 300").to_frame()["category"].tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize("term", ["scale(meals)", "bs(meals, df=4)", "poly(meals, 3)", "I(meals - median(meals))"])
def test_terms_learn_from_the_second_phase(term):
    rows = sv.datasets.load("apisrs")
    both = sv.twophase(["~1", "~1"], strata=[None, "~stype"], subset="snum % 2 == 0", data=rows).subset("ell > 1")
    alone = sv.SurveyDesign(both.data.assign(w=both.weights).query("w > 0"), weights="~w")
    assert_allclose(sv.svyglm(f"api00 ~ {term}", both).estimate, sv.svyglm(f"api00 ~ {term}", alone).estimate)


def test_domains_hold_for_the_whole_first_phase():
    both = sv.twophase(["~1", "~1"], subset="snum % 3 == 0", data=sv.datasets.load("apisrs"))
    both = both.assign(bin="cut(api99, 3)")
    found, wanted = (
        sv.svymean("~api00", both, by=by, aux="~api99", method="ratio") for by in ("~cut(api99, 3)", "~bin")
    )
    assert_allclose(found.estimate, wanted.estimate)
