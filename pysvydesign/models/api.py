"""`svyglm`, `svyolr`, `svymultinom` and `svyrq`."""

from functools import partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd

from pysvydesign.calls.public import public
from pysvydesign.core.arrays import Numbers
from pysvydesign.core.errors import SurveyError, check_choice, listing
from pysvydesign.design.options import Condition, Inference
from pysvydesign.design.survey_design import SurveyDesign
from pysvydesign.estimates.layout import Points
from pysvydesign.formula.columns import Factor, as_factor, as_number
from pysvydesign.formula.labels import label_text
from pysvydesign.formula.terms import FormulaLike
from pysvydesign.models import families
from pysvydesign.models.categorical import CumulativeLink, MultinomialLogit, require_categories
from pysvydesign.models.fit import Kind, Outputs, WithTerms
from pysvydesign.models.fitting import Start, fit_model
from pysvydesign.models.frame import ModelFormula, ModelFrame
from pysvydesign.models.glm_results import GLMEstimates, fit_glm
from pysvydesign.models.quantile import QuantileRegression
from pysvydesign.models.ratios import ThroughLink
from pysvydesign.models.results import ModelEstimates, result_of
from pysvydesign.variance import intervals
from pysvydesign.variance.contract import Scope
from pysvydesign.variance.replicated import ReplicatedScope

FamilyName = Literal[
    "gaussian",
    "binomial",
    "quasibinomial",
    "poisson",
    "quasipoisson",
    "gamma",
    "Gamma",
    "inverse.gaussian",
    "quasi",
    "negative_binomial",
]
_MOST_LEVELS = 100
_LINKS = {"logistic": "logit", "probit": "probit", "cloglog": "cloglog", "loglog": "loglog", "cauchit": "cauchit"}


@public()
def svyglm(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    family: FamilyName | str = "gaussian",
    link: families.LinkName | None = None,
    variance: families.VarianceName | None = None,
    theta: float | None = None,
    offset: FormulaLike | None = None,
    start: Start | None = None,
    subset: Condition | None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    df: float | None = None,
    inference: Inference | None = None,
) -> GLMEstimates:
    """A generalised linear model with design-based standard errors.

    It solves the weighted score equations, so it estimates the coefficients that a census would give, whether or
    not the model is true. A column that is a combination of earlier ones is dropped, with a warning.

    Parameters
    ----------
    formula
        Such as `"y ~ ns(x, 3) * factor(g) + offset(log(t))"`, or `"cbind(successes, failures) ~ x"`. Categories get
        treatment contrasts, ordered ones too.
    design
        The survey design. On replicates, the model is fitted again on each.
    family
        `"gaussian"`, `"binomial"`, `"poisson"`, `"gamma"`, `"inverse.gaussian"`, `"negative_binomial"` or `"quasi"`.
        `"quasibinomial"` and `"quasipoisson"` give the same numbers, since the design supplies the variance.
    link
        `"identity"`, `"log"`, `"inverse"`, `"logit"`, `"probit"`, `"cloglog"`, `"cauchit"`, `"sqrt"` or `"1/mu^2"`,
        as the family allows. The default is R's.
    variance
        For `"quasi"`, which takes any link: `"constant"`, `"mu(1-mu)"`, `"mu"`, `"mu^2"` or `"mu^3"`.
    theta
        For the negative binomial, whose variance is μ + μ² / θ. By default it is estimated by weighted likelihood.
    offset
        More offsets, as a formula.
    start
        Coefficients to start from, as a list or by name. They are seldom needed.
    subset
        Restricts the analysis to some rows, as `design.subset` does.
    by
        Domains, each with its own coefficients.
    na_rm
        Whether a row with a missing value leaves its domain, or is an error.
    df
        Degrees of freedom for limits and tests, in place of R's: the design's, less one for each slope.
    inference
        `"robust"`, or `"classical"` for the textbook's, as in R. The default is the design's, or else `"robust"`.

    Returns
    -------
    GLMEstimates
        The coefficients, with tests, predictions, margins and residuals.

    References
    ----------
    Binder, D. A. (1983). On the variances of asymptotically normal estimators from complex surveys.
    *International Statistical Review* 51, 279-292.

    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression with multi-stage
    samples. *Survey Methodology* 28, 169-181.

    Examples
    --------
    >>> from pysvydesign import datasets, svyglm
    >>> fit = svyglm("api00 ~ meals + stype", datasets.schools_design())
    >>> fit.estimate.index.tolist(), fit.wald_test("~stype").pvalue < 0.05
    (['(Intercept)', 'meals', 'stypeH', 'stypeM'], True)
    """
    read = ModelFormula.read(formula, design, inference)
    options: dict[str, Any] = {"family": family, "link": link, "variance": variance, "theta": theta, "offset": offset}
    options |= {"by": by, "na_rm": na_rm, "df": df}
    again = options | {"inference": inference}
    with_terms = WithTerms(svyglm, str(formula), design, again, read.state.frame.columns)
    return fit_glm(read, start=start, with_terms=with_terms, **options)


@public()
def svyolr(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    method: Literal["logistic", "probit", "cloglog", "loglog", "cauchit"] = "logistic",
    start: Start | None = None,
    subset: Condition | None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    df: float | None = None,
    inference: Inference | None = None,
) -> ModelEstimates:
    """An ordinal regression, P(Y ≤ k) = F(ζ_k - x'β): by default, the proportional odds model.

    A positive slope goes with higher categories.

    Parameters
    ----------
    formula
        Such as `"health ~ age + sex"`. The response has three or more categories in order: a pandas categorical,
        numbers, or `factor(y, levels=)`.
    design
        The survey design. On replicates, the model is fitted again on each.
    method
        The distribution F. `"cloglog"` is 1 - exp(-exp(η)), and `"loglog"` is exp(-exp(-η)).
    start
        Coefficients to start from, as a list or by name. They are seldom needed.
    subset
        Restricts the analysis to some rows, as `design.subset` does.
    by
        Domains, each with its own coefficients.
    na_rm
        Whether a row with a missing value leaves its domain, or is an error.
    df
        Degrees of freedom for limits and tests, in place of R's: the design's, less one for each slope.
    inference
        `"robust"`, or `"classical"` for the textbook's, as in R. The default is the design's, or else `"robust"`.

    Returns
    -------
    ModelEstimates
        The slopes, and then the thresholds. Predictions and margins give the chance of each category.

    References
    ----------
    McCullagh, P. (1980). Regression models for ordinal data. *Journal of the Royal Statistical Society B* 42, 109-142.

    Examples
    --------
    >>> from pysvydesign import datasets, svyolr
    >>> svyolr("cut(api00, c(0, 600, 750, 1000)) ~ meals", datasets.schools_design()).estimate.index[0]
    'meals'
    """
    check_choice("method", method, _LINKS)
    link = _LINKS[method]
    read = ModelFormula.read(formula, design, inference)
    column = read.evaluator.column(read.response)
    frame = ModelFrame.read(read, [column], by=by, na_rm=na_rm, absorbs_intercept=True)
    response = _categorical_response(read, frame, least=3)
    labels = [label_text(label) for label in response.labels]
    if isinstance(column, Factor) and not _declares_levels(read):
        frame.selection.notes.doubt(
            f"{response.name!r} is text, so its categories were put in alphabetical order: {listing(labels, 8)}. "
            f"Give their order with factor({response.name}, levels=c(...))."
        )
    thresholds = tuple(f"{below}|{above}" for below, above in pairwise(labels))
    kind = Kind(
        title="Ordinal regression",
        facts={"Family": f"cumulative {link}", "Thresholds": ", ".join(thresholds)},
        response=response.name,
        build=partial(
            CumulativeLink.build, level=response.codes, name=response.name, labels=response.labels.tolist(), link=link
        ),
        link=link,
        ratio="Cumulative odds ratios" if link == "logit" else "Exponentiated coefficients",
        outputs=_chances(response),
        thresholds=thresholds,
    )
    return result_of(fit_model(frame, kind, df=df, start=start), ModelEstimates)


@public()
def svymultinom(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    start: Start | None = None,
    subset: Condition | None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    df: float | None = None,
    inference: Inference | None = None,
) -> ModelEstimates:
    """A multinomial logistic regression: log P(Y = k) / P(Y = first) = x'β_k.

    Parameters
    ----------
    formula
        Such as `"tenure ~ age + region"`. The first category is the reference: choose another with
        `relevel(factor(y), ref=)`.
    design
        The survey design. On replicates, the model is fitted again on each.
    start
        Coefficients to start from, as a list or by name. They are seldom needed.
    subset
        Restricts the analysis to some rows, as `design.subset` does.
    by
        Domains, each with its own coefficients.
    na_rm
        Whether a row with a missing value leaves its domain, or is an error.
    df
        Degrees of freedom for limits and tests, in place of R's: the design's, less one for each slope.
    inference
        `"robust"`, or `"classical"` for the textbook's, as in R. The default is the design's, or else `"robust"`.

    Returns
    -------
    ModelEstimates
        The coefficients, outcome by outcome, named as in `"rented:age"`. Predictions and margins give the chance of
        each category.

    References
    ----------
    Binder, D. A. (1983). On the variances of asymptotically normal estimators from complex surveys.
    *International Statistical Review* 51, 279-292.

    Examples
    --------
    >>> from pysvydesign import datasets, svymultinom
    >>> svymultinom("stype ~ meals", datasets.schools_design()).estimate.index.tolist()
    ['H:(Intercept)', 'H:meals', 'M:(Intercept)', 'M:meals']
    """
    read = ModelFormula.read(formula, design, inference)
    frame = ModelFrame.read(read, [read.evaluator.column(read.response)], by=by, na_rm=na_rm)
    if frame.predictors.offsets:
        raise SurveyError("A multinomial model takes no offset, since it has an equation for each outcome.")
    response = _categorical_response(read, frame, least=2)
    reference, *others = map(label_text, response.labels)
    kind = Kind(
        title="Multinomial regression",
        facts={"Family": f"multinomial logit, against {reference}"},
        response=response.name,
        build=partial(
            MultinomialLogit.build, level=response.codes, name=response.name, labels=response.labels.tolist()
        ),
        link="logit",
        ratio="Odds ratios",
        outputs=_chances(response),
        prefixes=tuple(f"{label}:" for label in others),
    )
    return result_of(fit_model(frame, kind, df=df, start=start), ModelEstimates)


def _declares_levels(formula: ModelFormula) -> bool:
    """Whether the response's categories were chosen, rather than found in a plain column."""
    response = formula.response
    return not response.is_column or isinstance(formula.state.frame[response.name].dtype, pd.CategoricalDtype)


def _categorical_response(formula: ModelFormula, frame: ModelFrame, least: int) -> Factor:
    factor = as_factor(frame.responses[0])
    if not _declares_levels(formula):
        factor = factor.trimmed()
    if not least <= len(factor.labels) <= _MOST_LEVELS:
        remedy = "Group a measurement with cut()." if len(factor.labels) > least else "For two, use svyglm."
        raise SurveyError(
            f"{factor.name!r} must have from {least} to {_MOST_LEVELS} categories, not {len(factor.labels):,}. {remedy}"
        )
    require_categories(factor.codes, factor.name, factor.labels.tolist())
    return factor


def _chances(response: Factor) -> Outputs:
    categories = np.fromiter(response.labels.tolist(), dtype=object)
    rule = intervals.ForProportion(intervals.logit)
    return Outputs("category", categories, "share", ThroughLink("logit"), rule)


@public()
def svyrq(
    formula: FormulaLike,
    design: SurveyDesign,
    quantiles: Numbers = 0.5,
    *,
    refit: bool | None = None,
    subset: Condition | None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    df: float | None = None,
    inference: Inference | None = None,
) -> ModelEstimates:
    """Quantile regression: each quantile of the response, as a linear function of covariates.

    With a spline in age, its predictions are percentile curves. Each quantile is fitted alone, so curves can cross
    where rows are few. The linearised variance is Powell's sandwich, on Hall and Sheather's bandwidth.

    Parameters
    ----------
    formula
        Such as `"bmi ~ ns(age, 4) * sex"`.
    design
        The survey design.
    quantiles
        One or more shares between 0 and 1.
    refit
        Whether a replicate design fits the model again on each replicate, or linearises it. By default it refits,
        unless it is a jackknife, which is not consistent for quantiles.
    subset
        Restricts the analysis to some rows, as `design.subset` does.
    by
        Domains, each with its own coefficients.
    na_rm
        Whether a row with a missing value leaves its domain, or is an error.
    df
        Degrees of freedom for limits and tests, in place of R's: the design's, less one for each slope.
    inference
        `"robust"`, or `"classical"` for the textbook's, as in R. The default is the design's, or else `"robust"`.

    Returns
    -------
    ModelEstimates
        The coefficients, quantile by quantile, with their joint covariance. A term's test covers all the quantiles.

    References
    ----------
    Koenker, R. and Bassett, G. (1978). Regression quantiles. *Econometrica* 46, 33-50.

    Koenker, R. (2005). *Quantile Regression*. Cambridge University Press.

    Examples
    --------
    >>> import pandas as pd
    >>> from pysvydesign import datasets, svyrq
    >>> fit = svyrq("api00 ~ meals", datasets.schools_design(), [0.25, 0.75])
    >>> fit.predict(pd.DataFrame({"meals": [20, 60]})).to_frame()["quantile"].tolist()
    [0.25, 0.75, 0.25, 0.75]
    """
    check_choice("refit", refit, (None, True, False))
    shares = np.array(list(dict.fromkeys(Points.read(quantiles, "quantiles").given)))
    if shares.min() <= 0 or shares.max() >= 1:
        raise SurveyError("quantiles must lie strictly between 0 and 1. Write the 90th percentile as 0.9.")
    read = ModelFormula.read(formula, design, inference)
    column = as_number(read.evaluator.column(read.response), "for the response")
    frame = ModelFrame.read(read, [column], by=by, na_rm=na_rm)
    response = as_number(frame.responses[0])
    refits = _refits(frame.selection.scope, refit)
    kind = Kind(
        title="Quantile regression",
        facts={"Errors": "from refitting on each replicate" if refits else "Powell's sandwich"},
        response=response.name,
        build=partial(QuantileRegression.build, y=response.values, shares=shares),
        link="identity",
        ratio="Exponentiated coefficients",
        outputs=Outputs("quantile", shares),
        prefixes=("",) * len(shares),
        refits=refits,
    )
    return result_of(fit_model(frame, kind, df=df), ModelEstimates)


def _refits(scope: Scope, refit: bool | None) -> bool:
    if not isinstance(scope, ReplicatedScope):
        if refit:
            raise SurveyError('refit=True needs replicates. Make them with design.as_replicate("bootstrap").')
        return False
    if refit is None:
        return not scope.replication.type.startswith("JK")
    return refit
