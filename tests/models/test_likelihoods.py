"""svymle, svysurvreg, svynls and svyivreg; the quasi family; and the working Wald test."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pysvydesign as sv
from pysvydesign.formula.syntax import parse_expression
from pysvydesign.models.nonlinear import MeanCurve
from tests.models.support import assert_same

SPELL = "Surv(api00, awards == 'Yes')"
DISTS = ["weibull", "exponential", "rayleigh", "lognormal", "loglogistic", "gaussian", "logistic", "extreme", "t"]
LINE = {"loc": "api00 ~ meals", "scale": "~1"}
STORED = pd.read_csv(Path(__file__).parent / "from_r" / "likelihoods.csv").groupby(["case", "design"])


def normal(x, mean, spread):
    return -(((x - mean) / np.exp(spread)) ** 2) / 2 - spread


def slopes(x, mean, spread):
    return (x - mean) / np.exp(2 * spread), (x - mean) ** 2 / np.exp(2 * spread) - 1


def bernoulli(y, logit):
    return special.log_expit(np.where(y == 1, logit, -logit))


def mle(formulas, design, loglike=normal, **options):
    return sv.svymle(loglike, design, formulas, **options)


def nls(formula, design, **options):
    return sv.svynls(formula, design, **{"start": {"a": 800, "b": 0}} | options)


def quasi(link, variance):
    return partial(sv.svyglm, "I(api00 / 600) ~ meals + stype", family="quasi", link=link, variance=variance)


CALLS = {
    **{dist: partial(sv.svysurvreg, f"{SPELL} ~ meals + stype", dist=dist) for dist in DISTS},
    "fixed scale": partial(sv.svysurvreg, f"{SPELL} ~ meals + stype", scale=0.2),
    "t on 8": partial(sv.svysurvreg, f"{SPELL} ~ meals + stype", dist="t", parms=8),
    "strata": partial(sv.svysurvreg, f"{SPELL} ~ meals + strata(stype)"),
    "tobit": partial(sv.svysurvreg, "Surv(pmax(growth, 10), growth > 10, type='left') ~ meals", dist="gaussian"),
    "interval": partial(sv.svysurvreg, "Surv(low, high, type='interval2') ~ meals + offset(ell / 500)"),
    "mle": partial(mle, {"mean": "I(api00 / 100) ~ I(meals / 50) + offset(ell / 100)", "spread": "~stype"}),
    "nls": partial(nls, "api00 ~ a * exp(b * meals) + c * (stype == 'E')", start={"a": 800, "b": 0, "c": 0}),
    "iv": partial(sv.svyivreg, "api00 ~ meals + stype | ell + not.hsg + stype"),
    "quasi constant": quasi("sqrt", "constant"),
    "quasi mu": quasi("inverse", "mu"),
    "quasi mu^2": quasi("log", "mu^2"),
    "quasi mu^3": quasi("1/mu^2", "mu^3"),
}
EACH = ["weibull", "mle", "nls", "iv"]


@cache
def schools(kind="clustered"):
    rows = sv.datasets.load("apiclus1")
    bracket = rows["api00"] // 50 * 50
    is_exact = rows["snum"] % 3 == 0
    rows["low"] = bracket.mask(is_exact, rows["api00"]).mask(bracket < 500)
    rows["high"] = (bracket + 50).mask(is_exact, rows["api00"]).mask(bracket > 750)
    design = sv.SurveyDesign(rows, ids="~dnum", weights="~pw", fpc="~fpc")
    if kind == "calibrated":
        return design.calibrate("~stype", [6194, 755, 1018])
    return design.as_replicate("JK1", mse=False) if kind == "replicates" else design


@pytest.mark.parametrize("kind", ["clustered", "replicates", "calibrated"])
@pytest.mark.parametrize("case", CALLS)
def test_agrees_with_r(case, kind):
    stored = STORED.get_group((case, kind))
    fit = CALLS[case](schools(kind))
    rtol = 1e-5 if case == "mle" else 1e-6  # R's own information is from differences
    np.testing.assert_allclose(fit.estimate, stored["estimate"], rtol=rtol)
    np.testing.assert_allclose(fit.se, stored["se"], rtol=rtol)


@pytest.mark.parametrize("kind", ["clustered", "replicates", "calibrated"])
def test_working_wald_agrees_with_r(kind):
    fit = sv.svyglm("api00 ~ meals + stype", schools(kind), inference="classical")
    test = sv.regTermTest(fit, "~stype", method="WorkingWald")
    statistic, pvalue = STORED.get_group(("working Wald", kind))["estimate"]
    assert test.statistic == pytest.approx(statistic, rel=1e-8)
    assert test.pvalue == pytest.approx(pvalue, rel=1e-4)  # R's search for the saddlepoint stops early


def test_quantiles_of_time_agree_with_r():
    found = CALLS["weibull"](schools()).predict(
        pd.DataFrame({"meals": [30], "stype": "M"}), type="quantile", p=[0.1, 0.5]
    )
    stored = STORED.get_group(("quantiles", "clustered"))
    np.testing.assert_allclose([found.estimate, found.se], stored[["estimate", "se"]].T, rtol=1e-6)


@pytest.mark.parametrize("kind", ["clustered", "replicates"])
def test_each_gives_the_ordinary_model_where_it_is_one(kind):
    design = schools(kind)
    linear = sv.svyglm("api00 ~ meals", design)
    logit = sv.svyglm("awards ~ meals", design, family="binomial")
    for fit, same in [
        (nls("api00 ~ a + b * meals", design), linear),
        (sv.svyivreg("api00 ~ meals | meals", design), linear),
        (mle({"logit": "awards ~ meals"}, design, bernoulli), logit),
    ]:
        assert_same(fit, same, rtol=1e-6)
        if same is linear:
            np.testing.assert_allclose(fit.confint(), same.confint(), rtol=1e-6)
            assert_same(fit.effects("~meals"), same.effects("~meals"), rtol=1e-6)
    test = sv.regTermTest(nls("api00 ~ a + b * meals", design), "~b", method="LRT")
    assert test.pvalue == pytest.approx(sv.regTermTest(linear, "~meals", method="LRT").pvalue, rel=1e-6)


def test_precision_weights_multiply_the_designs():
    rows = sv.datasets.load("apiclus1").eval("both = pw / enroll")
    linear = sv.svyglm("api00 ~ meals", sv.SurveyDesign(rows, ids="~dnum", weights="~both", fpc="~fpc"))
    assert_same(nls("api00 ~ a + b * meals", schools(), weights="~I(1 / enroll)"), linear)


@pytest.mark.parametrize(
    "text",
    [
        "+a - -b / x * I(a) + (x / a)^b + sqrt(a * x) + abs(b - x)",
        "exp(a) * expm1(b * x) + log(a + x) + log1p(b) + sin(a * x) * cos(b * pi)",
        "plogis(a * x) + pnorm(b - x) + pmin(a, x) + pmax(x, b, 0.4) + pmin(x, b) + pmax(a, x)",
    ],
)
def test_a_curves_derivatives_are_its_differences(text):
    curve = MeanCurve(parse_expression(text), ["a", "b"])
    x = np.array([[0.3], [1.0], [2.2]])
    at = np.array([1.3, 0.7])
    expected = [(curve.means(at + step, x) - curve.means(at - step, x)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(curve.with_slopes(at, x)[1], expected, rtol=1e-6)


def test_a_power_curve_takes_a_covariate_of_zero():
    assert (sv.datasets.load("apiclus1")["emer"] == 0).any()
    fit = nls("api00 ~ a - (emer / b)^c", schools(), start={"a": 700, "b": 0.01, "c": 0.6})
    same = nls("api00 ~ a - b * emer^c", schools(), start={"a": 700, "b": 20, "c": 0.6})
    np.testing.assert_allclose([fit.estimate["c"], fit.se["c"]], [same.estimate["c"], same.se["c"]], rtol=1e-6)


def test_a_gradient_changes_nothing_and_a_wrong_one_is_refused():
    assert_same(CALLS["mle"](schools(), gradient=slopes), CALLS["mle"](schools()), rtol=1e-6)
    with pytest.raises(sv.SurveyError, match="not the derivative"):
        CALLS["mle"](schools(), gradient=lambda *y, **at: slopes(*y, **at)[::-1])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("start", [None, [[80, 1], [20]], [[0, 0], [1e4]], [[5000, 0], [0.1]]])
def test_neither_units_nor_a_poor_start_move_the_maximum(unit, start):
    design = schools().assign(y=f"api00 * {unit}")
    start = start and np.hstack(start) * unit
    fit = mle({"loc": "y ~ meals", "scale": "~1"}, design, stats.norm.logpdf, start=start)
    linear = sv.svyglm("y ~ meals", design)
    np.testing.assert_allclose([fit.estimate[:2], fit.se[:2]], [linear.estimate, linear.se], rtol=1e-6)


def test_a_censored_likelihood_of_two_columns_is_svysurvreg():
    def censored(y, mean, spread):
        z = (np.log(y[:, 0]) - mean) / np.exp(spread)
        return np.where(y[:, 1] == 1, stats.norm.logpdf(z) - spread, stats.norm.logsf(z))

    formulas = {"mean": "I(cbind(api00, awards == 'Yes')) ~ meals + stype", "spread": "~1"}
    fit = mle(formulas, schools(), censored, method="BFGS", lower=[[-np.inf] * 4, -5], upper=np.inf)
    same = CALLS["lognormal"](schools())
    assert_same(fit, same, rtol=1e-6)
    assert sv.regTermTest(fit, "~stype", method="LRT").pvalue == pytest.approx(
        sv.regTermTest(same, "~stype", method="LRT").pvalue, rel=1e-5
    )


def test_each_way_to_write_censoring_gives_one_fit():
    design = schools().assign(won="awards == 'Yes'")
    same = sv.svysurvreg("Surv(api00, won) ~ meals", design)
    for response in [
        "Surv(api00, ifelse(won, api00, NA), type='interval2')",
        "Surv(api00, ifelse(won, api00, Inf), type='interval2')",
        "Surv(api00, api00 + 1, won, type='interval')",
        "Surv(event=won + 1, time=api00)",
        "Surv(api00, awards)",
    ]:
        assert_same(sv.svysurvreg(f"{response} ~ meals", design), same)


@pytest.mark.parametrize("kind", ["clustered", "replicates", "calibrated"])
@pytest.mark.parametrize("case", EACH)
@pytest.mark.filterwarnings("ignore::pysvydesign.SurveyWarning")
def test_a_domain_is_its_subset(case, kind):
    design = schools(kind).assign(half="snum %% 2")
    both = CALLS[case](design, by="~half")
    one = CALLS[case](design, subset="half == 1")
    np.testing.assert_allclose(both.to_frame().iloc[len(one) :][["estimate", "se"]].T, [one.estimate, one.se], 1e-6)


@pytest.mark.parametrize("case", EACH)
def test_it_predicts_tabulates_and_pools(case):
    fit = CALLS[case](schools())
    rows = sv.datasets.load("apiclus1")
    fitted = np.reshape(fit.fitted().to_numpy(), (len(rows), -1))
    np.testing.assert_allclose(fit.predict(rows[["meals", "stype", "ell"]]).estimate, fitted.ravel())
    np.testing.assert_allclose(fit.margins().estimate, fitted.mean(axis=0))
    assert fit.residuals().shape == fit.fitted().shape
    table = sv.model_table(fit, exponentiate=False).to_frame()
    np.testing.assert_allclose(np.sort(table["estimate"].dropna()), np.sort(fit.estimate))
    other = CALLS[case](schools().assign(meals="meals + snum %% 3"))
    pooled = sv.MIcombine([fit, other])
    np.testing.assert_allclose(pooled.estimate, (fit.estimate + other.estimate) / 2)
    margins = [model.margins("~stype").estimate for model in (pooled, fit, other)]
    np.testing.assert_allclose(margins[0], (margins[1] + margins[2]) / 2)
    assert 0 < pooled.wald_test("~c" if case == "nls" else "~stype").pvalue < 1


@pytest.mark.parametrize("method", ["Wald", "WorkingWald", "LRT"])
def test_three_ways_to_test_a_last_term_agree(method):
    design = sv.SurveyDesign(sv.datasets.load("apiclus1"), ids="~dnum", weights="~pw", inference="classical")
    for smaller, larger in [
        (sv.svysurvreg(f"{SPELL} ~ meals", design), CALLS["weibull"](design)),
        [mle({"mean": "api00 ~ meals", "spread": f"~meals{more}"}, design) for more in ("", " + stype")],
    ]:
        pvalue = sv.regTermTest(larger, "~stype", method=method).pvalue
        assert sv.anova(smaller, larger, method=method).pvalue == pytest.approx(pvalue, rel=1e-6)
        assert sv.anova(larger, method=method)["pvalue"]["stype"] == pytest.approx(pvalue, rel=1e-6)
        first = sv.regTermTest(smaller, "~meals", method=method).pvalue
        assert sv.anova(larger, method=method)["pvalue"]["meals"] == pytest.approx(first, rel=1e-4, abs=0)


def test_aic_compares_distributions_on_the_scale_of_the_times():
    fit = sv.svysurvreg("Surv(api00) ~ 1", schools(), dist="lognormal")
    mean, spread = fit.estimate
    heights = stats.lognorm.logpdf(sv.datasets.load("apiclus1")["api00"], np.exp(spread), scale=np.exp(mean))
    found = sv.AIC(fit)
    assert found["AIC"] - 2 * found["eff.p"] == pytest.approx(-2 * heights.sum())


def test_first_stage_f_of_one_instrument_is_its_squared_t():
    first = sv.svyglm("meals ~ ell + stype", schools())
    fit = sv.svyivreg("api00 ~ meals + stype | . - meals + ell", schools())
    assert fit.record.context.facts["First-stage F, meals"] == f"{(first.estimate / first.se)['ell'] ** 2:.3g}"


@pytest.mark.parametrize("terms", ["meals | sin(snum)", "meals + I(meals + cos(snum)) | ell + not.hsg"])
def test_weak_instruments_are_doubted(terms):
    with pytest.warns(sv.SurveyWarning, match="are weak in the sample"):
        sv.svyivreg(f"api00 ~ {terms}", schools())


def test_a_group_in_one_psu_has_no_limits():
    with pytest.warns(sv.SurveyWarning, match="within one PSU"):
        fit = sv.svysurvreg(f"{SPELL} ~ meals + I(dnum == 716)", schools())
    assert fit.confint().isna().any(axis=1).tolist() == [False, False, True, False]


def test_a_domain_without_the_reference_level_of_a_second_parameter_is_nan():
    design = schools().assign(part="stype != 'E' & snum %% 4 > 0")
    with pytest.warns(sv.SurveyWarning):
        fit = mle({"mean": "api00 ~ stype", "spread": "~stype"}, design, by="~part", inference="classical")
    assert fit.estimate.isna().tolist() == [False] * 6 + [True] * 6


def test_missing_values_leave_every_equation():
    fit = sv.svyivreg("api00 ~ meals | avg.ed", schools())
    assert_same(fit, sv.svyivreg("api00 ~ meals | avg.ed", schools(), subset="!is.na(avg.ed)"))
    with pytest.raises(sv.SurveyError, match=r"avg\.ed"):
        mle({"mean": "api00 ~ 1", "spread": "~avg.ed"}, schools(), na_rm=False)


def test_quasi_may_be_written_as_rs_call():
    written = sv.svyglm("I(api00 / 600) ~ meals + stype", schools(), family="quasi(link=log, var='mu^2')")
    assert_same(written, CALLS["quasi mu^2"](schools()))
    named = sv.svyglm("I(api00 / 600) ~ meals + stype", schools(), family="inverse.gaussian()")
    assert_same(named, CALLS["quasi mu^3"](schools()))
    share = partial(sv.svyglm, "I(meals / 100) ~ ell", schools())
    assert_same(share(family='quasi("logit", "mu(1-mu)")'), share(family="binomial"))
    with_zeros = sv.svyglm("emer ~ 1", schools(), family="quasi", link="log", variance="mu^2")
    assert np.exp(with_zeros.estimate.item()) == pytest.approx(sv.svymean("~emer", schools()).estimate.item())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(mle, {"mean": "~meals", "spread": "~1"}), "one has the response"),
        (partial(mle, LINE), "failed when given the response and loc"),
        (partial(mle, LINE, loglike=lambda y, **at: stats.norm.logpdf(y, **at).sum()), "Do not sum"),
        (partial(mle, LINE, loglike=stats.norm.logpdf, start=[0, 0, -1]), "not finite at the start"),
        (partial(mle, LINE, loglike=stats.norm.logpdf, start=[0, 1]), "start needs 3 numbers"),
        (partial(mle, LINE, loglike=stats.norm.logpdf, upper={"scale": 10}), r"scale.\(Intercept\) outside"),
        (partial(mle, LINE, loglike=stats.laplace.logpdf), "no second derivative|not converge"),
        (partial(mle, {"a": "api00 ~ 1", "b": "~1"}, loglike=lambda y, a, b: -((y - a - b) ** 2)), "not identified"),
        (partial(mle, {"a": "api00 ~ 1", "b": "~1"}, loglike=lambda y, a, b: -((y - a) ** 2)), r"flat in b\."),
        (partial(mle, {"a": "api00 ~ 1"}, loglike=lambda y, a: (y - a) ** 2 - 1), "not converge|no maximum"),
        (partial(mle, {"a": "api00 ~ 1"}, loglike=lambda y, a: (y - a) ** 2), "a density or a loss"),
        (partial(mle, {"logit": "I(meals > 50) ~ meals"}, loglike=bernoulli), "not converge"),
        (partial(mle, {"logit": "I(stype == 'H' | ell > 30) ~ stype"}, loglike=bernoulli), "not converge"),
        (partial(sv.svysurvreg, "api00 ~ meals"), "Write .Surv"),
        (partial(sv.svysurvreg, "Surv(api99, api00, ell > 5) ~ meals"), "delayed entry"),
        (partial(sv.svysurvreg, "Surv(emer) ~ meals"), "zero or negative"),
        (partial(sv.svysurvreg, "Surv(api00, ell) ~ meals"), "neither 0 nor 1"),
        (partial(sv.svysurvreg, "Surv(api00, ell < 0) ~ meals"), "has an event"),
        (partial(sv.svysurvreg, "Surv(api00, api99, type='interval2') ~ 1"), "is before"),
        (partial(sv.svysurvreg, "Surv(api00, stype != 'H') ~ stype"), "stypeH"),
        (partial(sv.svysurvreg, f"{SPELL} ~ strata(stype)", dist="exponential"), "fixed"),
        (partial(nls, "api00 ~ a * b * meals", start={"a": 1, "b": 1}), "not identified"),
        (partial(nls, "api00 ~ a + b * meal"), "neither a column nor a parameter"),
        (partial(nls, "api00 ~ a * meals"), "start names 'b'"),
        (partial(nls, "api00 ~ a + floor(b * meals)"), "cannot be differentiated"),
        (partial(nls, "api00 ~ a + log(b * meals)"), "not finite"),
        (partial(nls, "api00 ~ a + b * stype"), "stype"),
        (partial(sv.svyivreg, "api00 ~ meals"), "needs instruments"),
        (partial(sv.svyivreg, "api00 ~ meals + stype | ell"), "4 coefficients, but 2 instruments"),
        (partial(sv.svyglm, "api00 ~ meals", variance="mu"), 'belongs to family="quasi"'),
        (partial(sv.svyglm, "api00 ~ meals", std_errors="Bell-McCaffrey"), "differ from R's"),
        (lambda design: sv.anova(CALLS["nls"](design)), "regTermTest"),
        (lambda design: sv.anova(CALLS["iv"](design)), "needs a likelihood"),
        (lambda design: sv.anova(CALLS["weibull"](design), CALLS["lognormal"](design)), "their distribution"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call(schools())


def test_a_row_that_outlasts_a_weibull_model_is_pointed_out():
    rows = pd.DataFrame({"time": stats.weibull_min.ppf(np.arange(0.5, 500) / 500, 2), "w": 2.0})
    for longest, is_cautioned in [(2.7, False), (6, True)]:
        rows.loc[499, "time"] = longest
        fit = sv.svysurvreg("Surv(time) ~ 1", sv.SurveyDesign(rows, weights="~w"))
        assert ("lasts far longer" in " ".join(str(fit.summary()).split())) == is_cautioned


def test_a_weibull_models_unseen_score_is_the_mean_over_all_pairs_of_rows():
    fit = sv.svysurvreg(f"{SPELL} ~ meals", schools("calibrated")).fits[0]
    model, coefficients, weights = fit.models[0], fit.coefficients[0].value, fit.weights(0)
    times = np.log(model.y[:, :1])
    pair_weights = np.outer(weights, weights**2) / weights.sum() ** 2

    def height(at):
        location, log_scale = model.parameters(at[None], model.rows)[:, 0]
        return -np.sum(pair_weights * np.exp((times - location) / np.exp(log_scale)))

    expected = [(height(coefficients + step) - height(coefficients - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(model.unseen_score(coefficients, weights, weights), expected, rtol=1e-6)
