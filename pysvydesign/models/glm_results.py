"""From a family's name to a fitted generalised linear model, and its result."""

from dataclasses import replace
from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd

from pysvydesign.calls.tallies import as_binary
from pysvydesign.core.arrays import Floats
from pysvydesign.core.errors import SurveyError, check_choice, check_number, listing
from pysvydesign.core.r_arguments import takes_r_arguments
from pysvydesign.design.options import Data
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.formula.columns import Column, Number, as_number
from pysvydesign.formula.terms import FormulaLike
from pysvydesign.models import families
from pysvydesign.models.base import LinearPredictor
from pysvydesign.models.families import NegativeBinomial
from pysvydesign.models.fit import Fit, Kind, Outputs, WithTerms
from pysvydesign.models.fitting import Start, fit_model
from pysvydesign.models.frame import ModelFormula, ModelFrame, refuse_rows
from pysvydesign.models.glm import THETA_RANGE, FreeNegativeBinomial, GeneralisedLinear
from pysvydesign.models.predictions import predictions
from pysvydesign.models.ratios import ThroughLink
from pysvydesign.models.results import ModelEstimates, result_of
from pysvydesign.variance import intervals

_FAMILIES: dict[str, type[families.ResponseFamily]] = {
    "gaussian": families.Gaussian,
    "binomial": families.Binomial,
    "quasibinomial": families.Binomial,
    "poisson": families.PoissonCounts,
    "quasipoisson": families.PoissonCounts,
    "gamma": families.Gamma,
    "Gamma": families.Gamma,
    "inverse.gaussian": families.InverseGaussian,
    "negative_binomial": families.NegativeBinomial,
}
#: A quasi-likelihood depends on the variance function alone.
_VARIANCES: dict[str, type[families.ResponseFamily]] = {
    "constant": families.Gaussian,
    "mu(1-mu)": families.Binomial,
    "mu": families.PoissonCounts,
    "mu^2": families.Gamma,
    "mu^3": families.InverseGaussian,
}


def _thetas(fit: Fit) -> Floats:
    found = np.full(fit.scope.count, np.nan)
    for domain, model in fit.models.items():
        if not isinstance(model, GeneralisedLinear) or not isinstance(model.family, NegativeBinomial):
            raise AttributeError('Only family="negative_binomial" has a theta.')
        found[domain] = model.family.theta
    return found


def _with_theta_facts(fit: Fit) -> Fit:
    """The fit, with a summary that gives its estimates of θ."""
    thetas = _thetas(fit)
    context = fit.context.doubting(
        "The counts in {} vary no more than a Poisson model allows, so θ has no finite estimate and the fit is that "
        'of family="quasipoisson".',
        np.flatnonzero(thetas >= THETA_RANGE[1]),
    )
    text = listing(f"{theta:.5g}" for theta in thetas)
    return replace(fit, context=context.stating({"Estimated θ": text}))


class GLMEstimates(ModelEstimates):
    """A generalised linear model's coefficients. `to_frame()` adds each one's t `statistic` and `pvalue`."""

    @takes_r_arguments
    def predict(self, newdata: Data | None = None, *, type: Literal["response", "link"] = "response") -> Estimates:
        """The mean for each row of `newdata`, or each fitted row; or, with `type="link"`, its linear predictor."""
        check_choice("type", type, ("response", "link"))
        if type == "link":
            return self._each(lambda fit: predictions(fit, newdata, type, Outputs(scale="signed"), LinearPredictor()))
        return self._each(lambda fit: predictions(fit, newdata, type, fit.kind.outputs, None))

    def residuals(self, *, type: Literal["deviance", "pearson", "response", "working"] = "deviance") -> pd.Series:
        """Each fitted row's residual. The sampling weights do not enter them, though in R they scale the first two."""
        check_choice("type", type, ("deviance", "pearson", "response", "working"))

        def compute(model: GeneralisedLinear, coefficients: Floats, weights: Floats) -> Floats:
            predictor = model.predictor(coefficients)
            plain = model.y - model.family.mean(predictor)
            if type == "deviance":
                return np.sign(plain) * np.sqrt(model.deviances(coefficients))
            if type == "pearson":
                return np.where(plain == 0, 0, plain * np.sqrt(model.trials / model.family.variance(predictor)))
            if type == "working":
                return plain / model.family.slope(predictor)
            return plain

        return self._by_fitted_row("residuals", compute)

    @property
    def theta(self) -> float | pd.Series:
        """The negative binomial's θ, in the variance μ + μ² / θ: a number, or with `by=` one for each domain.

        A pooled model has the mean of its imputations'.
        """
        fit = self.fits[0]
        found = np.mean([_thetas(imputed) for imputed in self.fits], axis=0)
        if not fit.context.domains:
            return float(found[0])
        return pd.DataFrame(fit.context.domains).assign(theta=found).set_index(list(fit.context.domains))["theta"]


def fit_glm(
    formula: ModelFormula,
    *,
    family: str = "gaussian",
    link: str | None = None,
    variance: str | None = None,
    theta: float | None = None,
    offset: FormulaLike | None = None,
    start: Start | None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    df: float | None = None,
    with_terms: WithTerms | None = None,
) -> GLMEstimates:
    distribution = _read_family(family, link, variance, theta)
    frame = ModelFrame.read(formula, _glm_columns(formula, distribution), offset=offset, by=by, na_rm=na_rm)
    response, y, trials = _glm_response(formula, frame, distribution, takes_zeros=variance == "mu^2")
    estimates_theta = family == "negative_binomial" and theta is None
    facts = {"Family": f"{family}, {distribution.link} link"}
    if family == "quasi":
        facts["Family"] += f", variance {variance or 'constant'}"
    if theta is not None:
        facts["Family"] += f", θ = {theta:g}"
    model = FreeNegativeBinomial if estimates_theta else GeneralisedLinear
    kind = Kind(
        title="Generalised linear model",
        facts=facts,
        response=response,
        build=partial(model.build, y=y, family=distribution, trials=trials),
        link=distribution.link,
        ratio=_ratio_name(distribution),
        outputs=_outputs(distribution),
    )
    fit = fit_model(frame, kind, df=df, start=start, with_terms=with_terms)
    if estimates_theta:
        fit = _with_theta_facts(fit)
    return result_of(fit, GLMEstimates)


def _read_family(family: str, link: str | None, variance: str | None, theta: float | None) -> families.ResponseFamily:
    check_choice("family", family, [*_FAMILIES, "quasi"])
    if family == "quasi":
        check_choice("variance", variance or "constant", _VARIANCES)
        kind = _VARIANCES[variance or "constant"]
        links = get_args(families.LinkName)
    elif variance is not None:
        raise SurveyError('variance belongs to family="quasi".')
    else:
        kind = _FAMILIES[family]
        links = kind.links
    if link is None:
        link = links[0]
    check_choice("link", link, links)
    if theta is None:
        return kind(link)
    if kind is not families.NegativeBinomial:
        raise SurveyError('theta belongs to family="negative_binomial".')
    return families.NegativeBinomial(link, check_number("theta", theta, above=0))


def _ratio_name(family: families.ResponseFamily) -> str:
    if family.link == "logit":
        return "Odds ratios"
    if family.link != "log":
        return "Exponentiated coefficients"
    return "Risk ratios" if isinstance(family, families.Binomial) else "Ratios of means"


def _outputs(family: families.ResponseFamily) -> Outputs:
    rule = intervals.wald if family.link == "identity" else ThroughLink(family.link)
    if isinstance(family, families.Binomial) and family.link in ("logit", "probit", "cloglog", "cauchit"):
        return Outputs(scale="share", interval=rule, average_interval=intervals.ForProportion(intervals.logit))
    return Outputs(interval=rule, average_interval=rule if family.link == "log" else intervals.wald)


def _glm_columns(formula: ModelFormula, family: families.ResponseFamily) -> list[Column]:
    """The response; or for cbind(successes, failures), both, with a row that has neither counted as missing."""
    response = formula.response
    if response.function != "cbind":
        column = formula.evaluator.column(response)
        return [column if isinstance(family, families.Binomial) else as_number(column, "for the response")]
    if not isinstance(family, families.Binomial) or len(response.arguments) != 2:
        raise SurveyError('cbind(successes, failures) takes two columns, and needs family="quasibinomial".')
    successes, failures = (as_number(formula.evaluator.column(term), "in cbind()") for _, term in response.arguments)
    untried = (successes.values == 0) & (failures.values == 0)
    trials = Number("share of successes (0 of 0)", np.where(untried, np.nan, 0))
    return [successes, failures, trials]


def _glm_response(
    formula: ModelFormula, frame: ModelFrame, family: families.ResponseFamily, takes_zeros: bool
) -> tuple[str, Floats, Floats | None]:
    """Its name, its values, and the number of trials if it has them."""
    column = frame.responses[0]
    if len(frame.responses) > 1:
        successes, failures = (as_number(count) for count in frame.responses[:2])
        for count in (successes, failures):
            refuse_rows(count.values < 0, f"{count.name!r} is negative", ". cbind() takes successes and then failures.")
        trials = successes.values + failures.values
        return formula.response.name, successes.values / trials, trials

    if isinstance(family, families.Binomial):
        name, y = as_binary(column)
        problem = f"{name!r} is outside the binomial family's range"
        refuse_rows(
            (y < 0) | (y > 1), problem, f': it must lie in [0, 1]. Write a condition, such as "I({name} == 1)".'
        )
        return name, y, None
    y = as_number(column).values
    if isinstance(family, families.Gamma | families.InverseGaussian) and not takes_zeros:
        kind = "gamma" if isinstance(family, families.Gamma) else "inverse Gaussian"
        problem = f"{column.name!r} is outside the {kind} family's range"
        refuse_rows(y <= 0, problem, ': it must be positive. Use family="quasipoisson", which allows zeros.')
    elif not isinstance(family, families.Gaussian):
        problem = f"{column.name!r} is outside the range of a count"
        refuse_rows(y < 0, problem, ": it must not be negative. Recode any codes for missing.")
    return column.name, y, None
