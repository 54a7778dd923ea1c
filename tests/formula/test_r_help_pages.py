"""Calls of the kinds that R's help pages make for models, survival and imputations."""

import pandas as pd
import pytest

import pysvydesign as sv

ROWS = sv.datasets.load("apistrat")
DESIGN = sv.SurveyDesign(ROWS, strata="~stype", weights="~pw", fpc="~fpc")
SPELL = "Surv(api00, ell > 5) ~ awards"


def mean(design):
    return sv.svymean("~y", design)


def pooled(design=DESIGN):
    return sv.withPV({"y": ["api99", "api00"]}, design, mean)


def logit(**options):
    return sv.svyglm("awards ~ meals", DESIGN, **options)


def ordinal(**options):
    return sv.svyolr("cut(api00, 3) ~ meals", DESIGN).predict(ROWS.head(2), **options)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (lambda: logit(family="quasibinomial()"), lambda: logit(family="binomial")),
        (lambda: logit(family="binomial(link = 'probit')"), lambda: logit(family="binomial", link="probit")),
        (lambda: logit(family="binomial(log)"), lambda: logit(family="binomial()", link="log")),
        (lambda: ordinal(type="probs"), ordinal),
        (lambda: sv.svycoxph(SPELL, DESIGN, method="breslow"), lambda: sv.svycoxph(SPELL, DESIGN, ties="breslow")),
        (lambda: sv.svylogrank(SPELL, DESIGN, method="large"), lambda: sv.svylogrank(SPELL, DESIGN)),
        (lambda: sv.MIcombine(sv.withPV(["y ~ api99 + api00"], data=DESIGN, action=mean, rewrite=True)), pooled),
        (
            lambda: sv.withPV("y ~ api99 + api00", DESIGN, mean, subset="ell > 5"),
            lambda: pooled(DESIGN.subset("ell > 5")),
        ),
    ],
)
def test_a_call_typed_as_in_r_means_the_same(typed, meant):
    pd.testing.assert_frame_equal(typed().to_frame(), meant().to_frame())


def test_limits_of_a_curve_are_chosen_by_time():
    found = sv.confint(sv.svykm(SPELL, DESIGN, at=[500, 600]), parm=600)
    pd.testing.assert_frame_equal(found, sv.svykm(SPELL, DESIGN, at=600).confint())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: logit(family="quasi(link='identity', var='mu^4')"), "variance"),
        (lambda: logit(family="binomial(probit)", link="logit"), "two links"),
        (lambda: ordinal(type="class"), "Leave type= out"),
        (lambda: sv.svylogrank(SPELL, DESIGN, method="score"), "svycoxph"),
        (lambda: sv.confint(sv.svykm(SPELL, DESIGN, at=500), parm=365), "as at="),
        (lambda: sv.withPV("y ~ api99 - api00", DESIGN, mean), "a name and its columns"),
        (lambda: sv.withPV(["y ~ api99 + api00", "y ~ ell + meals"], DESIGN, mean), "twice"),
        (lambda: sv.withPV("y ~ api99 + api00", DESIGN, "svymean(~y, des)"), "lambda design"),
        (lambda: sv.withMI(DESIGN, mean), "list of designs"),
        (lambda: sv.MIcombine(sv.svymean("~api00", DESIGN)), "two or more"),
        (lambda: sv.MIcombine([], df_complete=10), "confint"),
        (lambda: sv.withReplicates(sv.svymean("~api00", DESIGN), sum), "svycontrast"),
        (lambda: sv.withReplicates(DESIGN, sum, scale_weights=True), "inside theta"),
        (lambda: sv.svycontrast(sv.svymean("~api00", DESIGN), "quote(2 * api00)"), "quoted already"),
    ],
)
def test_a_refusal_says_what_to_write(call, message):
    with pytest.raises(sv.SurveyError, match=message):
        call()
