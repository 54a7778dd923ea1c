"""R's arguments are honoured, accepted or refused with what to write; and R's accessors."""

import numpy as np
import pandas as pd
import pytest

import pysvydesign as sv
from pysvydesign import SurveyError, SurveyWarning
from pysvydesign.general.accessors import SE, coef, confint, cv, deff, degf, unwtd_count, vcov

ROWS = sv.datasets.load("apiclus1")
DESIGN = sv.SurveyDesign(ROWS, ids="~dnum", weights="~pw", fpc="~fpc")
PAIRS = sv.SurveyDesign(ROWS.head(40).assign(h=np.arange(40) // 2), strata="~h", weights="~pw")
COUNTS = {"E": 4421, "H": 755, "M": 1018}


def frame(made):
    return (sv.svymean("~api00", made) if isinstance(made, sv.SurveyDesign) else made).to_frame()


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (lambda: sv.svydesign(id="~dnum", weight="~pw", fpc="~fpc", data=ROWS, check_strata=False), lambda: DESIGN),
        (lambda: sv.svydesign("~dnum", prob="~I(1 / pw)", fpc="~fpc", variables="~api00", data=ROWS), lambda: DESIGN),
        (
            lambda: sv.svydesign(id="~1", strat="~stype", prob="~1", data=ROWS),
            lambda: sv.SurveyDesign(ROWS, strata="~stype", weights=1.0),
        ),
        (
            lambda: PAIRS.as_replicate(type="Fay", fay_rho=0.3, compress=False),
            lambda: PAIRS.as_replicate("Fay", rho=0.3),
        ),
        (lambda: DESIGN.as_replicate("subboot", rng=1), lambda: DESIGN.as_replicate("subbootstrap", rng=1)),
        (lambda: DESIGN.calibrate("~1", pop=[6000], maxit=5), lambda: DESIGN.calibrate("~1", [6000])),
        (
            lambda: DESIGN.post_stratify(strata="~stype", population=COUNTS, partial=False),
            lambda: DESIGN.post_stratify("~stype", COUNTS),
        ),
        (
            lambda: DESIGN.rake(sample_margins=["~stype"], population_margins=[COUNTS], control={"maxit": 9}),
            lambda: DESIGN.post_stratify("~stype", COUNTS),
        ),
        (lambda: sv.svymean(x="~api00", design=DESIGN, **{"na.rm": True}, return_replicates=True), lambda: DESIGN),
        (lambda: sv.svymean("~api00", DESIGN, subset="ell > 9"), lambda: DESIGN.subset("ell > 9")),
        (
            lambda: sv.svyby("~api00", "~stype", sv.svymean, design=DESIGN, keep_var=False, covmat=True, vartype="ci"),
            lambda: sv.svymean("~api00", DESIGN, by="~stype"),
        ),
        (
            lambda: sv.svyby("~api00", {"kind": ROWS["stype"]}, DESIGN, sv.svymean),
            lambda: sv.svymean("~api00", DESIGN.assign(kind=ROWS["stype"]), by="~kind"),
        ),
        (
            lambda: sv.svyby("~api00", "~awards", DESIGN, sv.svyquantile, quantiles=0.5, ci=True, level=0.8),
            lambda: sv.svyquantile("~api00", DESIGN, 0.5, by="~awards", alpha=0.2),
        ),
        (
            lambda: sv.svyciprop("~awards", DESIGN, method="be"),
            lambda: sv.svyciprop("~awards", DESIGN, method="beta"),
        ),
    ],
)
def test_r_spellings_mean_ours(typed, meant):
    pd.testing.assert_frame_equal(frame(typed()), frame(meant()))


@pytest.mark.parametrize("function", [sv.svymean, sv.svytotal, sv.svyvar, sv.svyciprop, sv.svytable])
def test_level_and_df_set_the_limits_shown(function):
    plain = function("~as.numeric(ell > 9)", DESIGN)
    asked = function("~as.numeric(ell > 9)", DESIGN, level=0.8, df=5)
    np.testing.assert_allclose(asked.to_frame()[["lower", "upper"]], plain.confint(0.8, df=5))
    assert degf(asked) == 5
    assert "80%" in str(asked.summary())


def test_vartype_adds_its_columns():
    found = sv.svyby("~api00", "~stype", DESIGN, sv.svymean, vartype=["se", "cv", "cvpct", "var"]).to_frame()
    assert list(found.columns[-3:]) == ["cv", "cvpct", "var"]
    np.testing.assert_allclose(found["cvpct"], 100 * found["se"] / found["estimate"])
    np.testing.assert_allclose(found["var"], found["se"] ** 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sv.svydesign(id="~dnum", ids="~dnum", data=ROWS), "both"),
        (lambda: sv.svydesign(weigths="~pw", data=ROWS), "Did you mean 'weights'"),
        (lambda: DESIGN.calibrate("~1", [6000], trim=[0.5, 2]), "trim_weights"),
        (lambda: DESIGN.post_stratify("~stype", COUNTS, partial=True), "min_size=1"),
        (lambda: sv.svymean("~api00", DESIGN, rho=0.5), "as_replicate"),
        (lambda: sv.svyttest("api00 ~ awards", DESIGN, level=0.9), "confint"),
        (lambda: sv.svyhist("~api00", DESIGN, main="Scores"), "Axes"),
        (lambda: sv.svychisq("~stype + awards", DESIGN, "Wald"), "name the others"),
        (lambda: sv.svyciprop("~awards", DESIGN, method="l"), "not one of"),
        (lambda: deff(sv.svymean("~api00", DESIGN)), "deff=True"),
        (lambda: SE(ROWS), "not a DataFrame"),
        (lambda: confint(sv.svymean("~api00", DESIGN), 0.9), "write level="),
    ],
)
def test_what_is_not_honoured_says_what_to_write(call, message):
    with pytest.raises(SurveyError, match=message):
        call()


def test_accessors():
    result = sv.svymean("~api00 + enroll", DESIGN, deff=True)
    # R's values
    assert coef(result).tolist() == pytest.approx([644.1693989, 549.7158470])
    assert SE(result).tolist() == pytest.approx([23.54224069, 45.19137236])
    assert cv(result).tolist() == pytest.approx([23.54224069 / 644.1693989, 45.19137236 / 549.7158470])
    assert deff(result).iloc[0] == pytest.approx(9.3459, abs=1e-4)
    assert np.diagonal(vcov(result)) == pytest.approx(SE(result).to_numpy() ** 2)
    assert degf(DESIGN) == 14
    pd.testing.assert_frame_equal(
        confint(result, "enroll", level=0.9, df=np.inf), result.confint(0.9, df=np.inf).tail(1)
    )
    with pytest.warns(SurveyWarning, match="negative"):
        cv(sv.svymean("~I(api99 - api00)", DESIGN))


def test_unweighted_counts_leave_out_missing_values():
    counts = sv.svyby("~avg.ed", "~dnum", DESIGN, unwtd_count, keep_var=False)
    assert counts.estimate.tolist() == ROWS.groupby("dnum")["avg.ed"].count().tolist()
    assert (counts.to_frame()["upper"] == counts.estimate.to_numpy()).all()
