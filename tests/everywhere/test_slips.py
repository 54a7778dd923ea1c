"""Natural calls that could give a plausible wrong number: each gives the right one, or is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import pysvydesign as sv
from pysvydesign.formula.labels import ValueLabel

SCALE = pd.Index([ValueLabel("Refused", -9, True), *map(ValueLabel, ["Low", "Mid", "High"], [1, 2, 5])], dtype=object)
needs_col = pytest.mark.skipif(not hasattr(pd, "col"), reason="pandas 2 has no col")


@pytest.fixture(scope="module")
def design():
    rows = sv.datasets.load("apistrat")
    rows["one"] = pd.Categorical.from_codes(rows["snum"] % 4, SCALE, ordered=True)
    rows["two"] = pd.Categorical.from_codes((rows["snum"] + (rows["meals"] > 60)) % 4, SCALE, ordered=True)
    rows["gappy"] = rows["meals"].where(rows["snum"] % 5 > 0)
    rows["kind"] = rows["stype"].astype(str).where(rows["snum"] % 7 > 0)
    rows["high"] = 1.0 * (rows["api00"] > 650)
    return sv.svydesign(strata="~stype", weights="~pw", data=rows)


def same_column(design, expression, text):
    both = design.assign(found=expression, wanted=text).data
    assert_allclose(*(both[name].to_numpy(dtype=float, na_value=np.nan) for name in ("found", "wanted")))


@pytest.mark.parametrize("weights", ["quadratic", 1 - np.subtract.outer([1, 2, 5], [1, 2, 5]) ** 2 / 16])
def test_a_refusal_is_no_point_of_kappas_scale(design, weights):
    found = sv.svykappa("~one + two", design, weights=weights).to_frame()
    wanted = sv.svykappa("~as.numeric(one) + as.numeric(two)", design, weights="quadratic").to_frame()
    assert_allclose(found[["estimate", "se", "n"]], wanted[["estimate", "se", "n"]])
    assert found["n"].item() < 200


def test_polars_only_tests_a_labelled_column_for_equality(design):
    same_column(design, pl.col("one") == "Low", "one == 'Low'")
    one = pl.col("one")
    for lossy in (one, one <= "Mid", one.to_physical(), one.cast(pl.String), pl.when(pl.col("meals") > 9).then(one)):
        with pytest.raises(sv.SurveyError, match="file's codes"):
            design.assign(z=lossy)
    with pytest.raises(sv.SurveyError, match="one value for each row"):
        design.assign(z=pl.col("gappy").drop_nulls())


@needs_col
def test_a_comparison_of_pandas_keeps_the_gaps(design):
    gappy, meals = pd.col("gappy"), pd.col("meals")
    for expression, text in [
        (gappy > 40, "gappy > 40"),
        (~(np.sqrt(2 * gappy) > 9), "sqrt(2 * gappy) <= 9"),
        (meals.ne(gappy), "meals != gappy"),
        (gappy.between(9, 40) | (meals > 80), "(gappy >= 9 & gappy <= 40) | meals > 80"),
        (gappy.isna(), "is.na(gappy)"),
        (gappy.fillna(0) > 40, "coalesce(gappy, 0) > 40"),
        (meals.mask(gappy > 40, 0), "ifelse(gappy > 40, 0, meals)"),
        (meals.case_when([(gappy > 40, 0)]), "ifelse(gappy > 40, 0, meals)"),
        (pd.col("kind") != "E", "kind != 'E'"),
        (pd.col("kind").str.startswith("E"), "kind == 'E'"),
        (pd.col("one") <= "Mid", "one <= 'Mid'"),
        (pd.col("one") == "Refused", "one == 'Refused'"),
    ]:
        same_column(design, expression, text)
    assert len(design.subset(~(gappy > 40)).data) == (design.data["gappy"] <= 40).sum()
    same_column(design.assign(z=pd.col("one")), "as.numeric(z)", "as.numeric(one)")
    with pytest.raises(sv.SurveyError, match="assign"):
        sv.svymean("~api00", design, by=pd.col("stype"))


@pytest.mark.parametrize(
    "make",
    [
        lambda design: sv.svysmooth("high ~ meals", design),
        lambda design: sv.svycdf("~api00", design),
        lambda design: sv.svykm("Surv(api00, ell > 5) ~ 1", design),
        lambda design: sv.svyglm("high ~ meals", design, family="quasibinomial").margins(at={"meals": [9, 30, 60]}),
    ],
)
def test_a_curve_in_percent_is_a_curve(design, make):
    curve = make(design)
    columns = ["estimate", "lower", "upper"]
    assert_allclose((curve * 100).band(rng=1)[columns], 100 * curve.band(rng=1)[columns])
    plain, percent = (each.plot(Figure().subplots()) for each in (curve, curve * 100))
    assert_allclose(percent.lines[0].get_xydata(), plain.lines[0].get_xydata() * [1, 100])
    shades = [ax.collections[0].get_paths()[0].vertices for ax in (plain, percent)]
    assert_allclose(shades[1], shades[0] * [1, 100])
    assert_allclose(percent.dataLim.intervaly, 100 * plain.dataLim.intervaly)
    assert percent.get_ylim()[1] >= shades[1][:, 1].max()


@pytest.mark.parametrize("inference", ["robust", "classical"])
def test_smooth_curves_stay_within_reach(design, inference):
    shares = sv.svysmooth("high ~ api99", design, bandwidth=40, inference=inference)
    for frame in (shares.to_frame(), shares.band(rng=1)):
        values = frame[["estimate", "lower", "upper"]].to_numpy()
        assert (values.min(), values.max()) == (0, 1)
    assert "Smoothed mean of high" in shares.to_markdown()
    median = sv.svysmooth("ell ~ meals", design, "quantreg", inference=inference).to_frame(1 - 1e-12)
    assert (median["lower"] >= np.minimum(median["estimate"], 0)).all()
    assert median["upper"][median["at"].between(20, 80)].max() <= design.data["ell"].max()


def test_an_extreme_quantiles_limits_have_a_steady_width():
    """The true error is nearly the same all along x, so few widths should be twice or half the usual one."""
    rng = np.random.default_rng(0)

    def curve(rows):
        design = sv.svydesign(weights="~w", data=rows)
        return sv.svysmooth("y ~ x", design, "quantreg", quantile=0.95, df=8, at=range(25, 75))

    limits = []
    for _ in range(20):
        rows = pd.DataFrame({"x": rng.integers(20, 80, 900), "y": rng.normal(size=900), "w": rng.uniform(1, 4, 900)})
        limits.append(curve(rows).confint().to_numpy())
    lower, upper = np.vstack(limits).T
    assert np.log(upper - lower).std() < np.log(2) / 2
    assert ((lower < stats.norm.ppf(0.95)) & (stats.norm.ppf(0.95) < upper)).mean() > 0.9
    assert_allclose(curve(rows).record.reference.se, curve(rows[::-1]).record.reference.se, 1e-6)


def test_a_term_is_not_doubted_on_rows_that_lack_its_value(design):
    fit = sv.svyglm("api00 ~ I(kind == 'E')", design)
    intercept, slope = fit.estimate
    assert_allclose(fit.margins("~kind").estimate, [intercept + slope, intercept, intercept])
    assert_allclose(fit.predict(pd.DataFrame({"kind": ["H"]})).estimate, intercept)
    with pytest.warns(sv.SurveyWarning, match="never takes"):
        sv.svymean("~I(kind == 'e')", design)


def test_a_pooled_prediction_gives_the_one_reason_for_a_gap(design):
    pooled = sv.MIcombine([sv.svyglm("y ~ meals", design.assign(y=name)) for name in ("api99", "api00")])
    with pytest.warns(sv.SurveyWarning, match="missing meals"):
        found = pooled.predict(pd.DataFrame({"meals": [1, np.nan]}))
    assert found.estimate.isna().tolist() == [False, True]
    assert "Merge" not in " ".join(found.notes)


def test_a_level_whose_rows_all_lack_another_variable_is_an_empty_group(design):
    design = design.assign(k=lambda data: (data["snum"] % 2).where(data["kind"] != "H"))
    found = sv.svyby("~api00", "~kind + k", design, sv.svymean, drop_empty_groups=False).to_frame()
    assert found["kind"].tolist() == list("EEHHMM")
    assert found["estimate"].isna().tolist() == [False, False, True, True, False, False]


def test_an_fpc_may_repeat_the_diagonal_of_joint_probabilities():
    rows = pd.DataFrame({"y": [1.0, 4, 9], "p": [0.5, 0.4, 0.8]})
    joint = np.array([[0.5, 0.15, 0.35], [0.15, 0.4, 0.3], [0.35, 0.3, 0.8]])
    total = sv.svytotal("~y", sv.svydesign("~1", fpc="~p", pps=joint, data=rows))
    expanded = (rows["y"] / rows["p"]).to_numpy()
    assert_allclose(total.se**2, expanded @ (1 - np.outer(rows["p"], rows["p"]) / joint) @ expanded)
    with pytest.raises(sv.SurveyError, match="Leave out fpc"):
        sv.svydesign("~1", fpc="~I(p / 2)", pps=joint, data=rows)


def test_a_log_density_may_be_positive_in_every_row(design):
    fit = sv.svymle(stats.norm.logpdf, design, {"loc": "I(api00 / 1e5) ~ 1", "scale": "~1"}, log=True)
    assert_allclose(fit.estimate.iloc[0] * 1e5, sv.svymean("~api00", design).estimate, 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: sv.svymle(stats.norm.pdf, d, {"loc": "api00 ~ meals", "scale": "~1"}), "logpdf"),
        (lambda d: sv.svymle(lambda y, m: stats.poisson.pmf(y, np.exp(m)), d, {"m": "ell ~ 1"}), "logpdf"),
        (lambda d: sv.svysurvreg("Surv(api00, high) ~ meals", d).predict(p=0.1), "for quantiles"),
        (lambda d: sv.svynls("api00 ~ a * meals^ell", d, {"a": 1, "ell": 1}), "a column too"),
        (lambda d: sv.svycralpha("~meals * ell", d), "interaction"),
        (lambda d: d.assign(p=sv.svyglm("api00 ~ gappy", d).predict()), "Series or array"),
        (lambda d: d.assign(p=sv.svyglm("api00 ~ gappy", d).fitted()), "reindex"),
        (lambda d: sv.svysmooth("api00 ~ meals + ell", d).plot(), "which='meals'"),
    ],
)
def test_a_slip_is_refused(design, call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call(design)
