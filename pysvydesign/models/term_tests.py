"""Tests that some of a model's coefficients are zero, and how well it fits by its weighted likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, Self, TypeAlias

import numpy as np

from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.core.errors import SurveyError, check_df, listing, suggestion
from pysvydesign.estimates.hypothesis import (
    Hypothesis,
    Outcome,
    TailGrounds,
    WaldGrounds,
    f_tail,
)
from pysvydesign.estimates.pooling import require_same, takes_variance_from_first
from pysvydesign.estimates.testing import saddlepoint_tail
from pysvydesign.formula.matrix import INTERCEPT
from pysvydesign.formula.terms import FormulaLike, Term, parse
from pysvydesign.models.base import FitFailure
from pysvydesign.models.families import Gaussian
from pysvydesign.models.fit import Fit
from pysvydesign.models.glm import FreeNegativeBinomial, GeneralisedLinear
from pysvydesign.models.likelihood import Likelihood
from pysvydesign.models.nonlinear import NonlinearLeastSquares
from pysvydesign.models.row_likelihood import RowLikelihood

TestMethod: TypeAlias = Literal["Wald", "WorkingWald", "LRT"]


def columns_of(fit: Fit, terms: FormulaLike) -> tuple[Ints, str]:
    """The columns of the model's matrix that some terms own, and the terms' names."""
    matrix = fit.predictors.matrix
    known = {term.key: term.name for term in matrix.formula.terms if term.name in dict(matrix.blocks)}
    known |= {Term.column(name).key: name for name, block in matrix.blocks if not block and name != INTERCEPT}
    wanted = parse(terms, fit.data.columns, "terms")
    if wanted.response or not wanted.terms:
        raise SurveyError('terms must name terms of the model, as in "~x + x:z".')
    for term in wanted.terms:
        if term.key not in known:
            raise SurveyError(
                f"The model has no term {term.name!r}, only "
                f"{listing(known.values(), 12)}.{suggestion(term.name, known.values())}"
            )
    names = [known[term.key] for term in wanted.terms]
    return np.flatnonzero(np.isin(fit.predictors.owners, names)), " + ".join(names)


def constraints_on(fit: Fit, columns: Ints, what: str) -> Floats:
    """Orthonormal combinations of the coefficients, all zero when those columns' slopes are."""
    model, _ = fit.single(what)
    kept = columns[model.basis.kept[columns]]
    if not len(kept):
        raise SurveyError("Every coefficient of these terms is aliased, so there is nothing to test.")
    return model.in_every_equation(np.linalg.qr(model.basis.transform[kept].T)[0].T)


def _covariance(fit: Fit, constraints: Floats) -> Floats:
    return constraints @ (fit.robust_covariance if fit.context.robust else fit.covariance) @ constraints.T


def _denominator(fit: Fit, constraints: Floats, df: float | None) -> tuple[float, bool]:
    """The denominator's degrees of freedom, and whether they are Bell and McCaffrey's."""
    if fit.rests_on_lone_group(0, constraints).any():
        raise SurveyError(
            "No test of these terms is possible: they compare a group that lies within one PSU, whose sampling error "
            "cannot be estimated. Merge it with another category."
        )
    if df is not None:
        return check_df(df), False
    if not fit.context.robust or fit.df is not None or fit.design_df[0] <= 0:
        found = float(fit.residual_df[0])
        if found < 1:
            raise SurveyError(
                "Too few degrees of freedom for a test: the model's coefficients have used all of the design's "
                f'{fit.context.df[0]:g}. Pass df=, fit with inference="robust", or drop terms.'
            )
        return found, False
    each = fit.robust_df(0, fit.leverages[0].independent(constraints))
    return np.inf if np.isinf(each).all() else float(1 / np.mean(1 / each)), True


@dataclass(frozen=True)
class _TermGrounds:
    """Constraints on a fit. Each imputation has its own basis, so they meet in the user's coefficients."""

    fit: Fit
    constraints: Floats
    df: float | None
    rule: ClassVar[str] = WaldGrounds.rule

    def over(self, fits: Sequence[Fit], from_first: bool) -> Outcome:
        require_same("coefficients", [_estimable(fit) for fit in fits])
        on_coefficients = np.linalg.lstsq(self.fit.models[0].report.T, self.constraints.T, rcond=1e-30)[0].T
        versions = [_on_fit(fit, on_coefficients @ fit.models[0].report, self.df) for fit in fits]
        return WaldGrounds.pool(versions, from_first)

    @classmethod
    def pool(cls, grounds: Sequence[Self], from_first: bool) -> Outcome:
        return grounds[0].over([each.fit for each in grounds], from_first)


def _estimable(fit: Fit) -> list[str]:
    names = fit.kind.names(fit.predictors.names)
    return [names[row] for row in np.flatnonzero(fit.models[0].report.any(axis=1))]


def _on_fit(fit: Fit, constraints: Floats, df: float | None) -> WaldGrounds:
    below, is_robust = _denominator(fit, constraints, df)
    estimate = constraints @ fit.coefficients[0].value
    working = constraints @ fit.leverages[0].working_covariance @ constraints.T if is_robust else None
    return WaldGrounds([], estimate, _covariance(fit, constraints), below, is_df_given=df is not None, working=working)


def wald_test(fit: Fit, constraints: Floats, terms: str, df: float | None) -> Hypothesis:
    tested = _on_fit(fit, constraints, df)
    outcome = tested.outcome("this Wald test")
    context = fit.context.stating({"Terms": terms})
    if tested.working is not None and len(constraints) > 1:
        context = context.stating({"Test": "Rao-Scott F, in which each effective term has the design's df"})
    return Hypothesis("Wald test", context, *outcome, grounds=_TermGrounds(fit, constraints, df))


@np.errstate(all="ignore")
def _working_covariance(fit: Fit, model: Likelihood, constraints: Floats) -> Floats:
    return constraints @ np.linalg.solve(model.information(fit.coefficients[0].value, fit.weights(0)), constraints.T)


def _design_effects(fit: Fit, constraints: Floats, what: str) -> tuple[Likelihood, Floats]:
    """The model; and the eigenvalues of the design's covariance over that of weights taken as frequencies."""
    from scipy import linalg

    model, _ = fit.single(what)
    if not isinstance(model, Likelihood):
        raise SurveyError(f'{what} needs a likelihood, which this model lacks. Use method="Wald".')
    if not len(constraints):
        return model, np.zeros(0)
    return model, np.maximum(
        linalg.eigvalsh(_covariance(fit, constraints), _working_covariance(fit, model, constraints)), 0
    )


@np.errstate(all="ignore")
def _constrained_fit(model: Likelihood, weights: Floats, constraints: Floats) -> Floats:
    from scipy import linalg

    if len(constraints) == model.size:
        return np.zeros(model.size)
    try:
        return model.fit_within(weights, linalg.null_space(constraints) if len(constraints) else np.eye(model.size))
    except FitFailure as failure:
        raise SurveyError('The model without these terms has no fit. Use method="Wald".') from failure


@np.errstate(all="ignore")
def likelihood_ratio_test(fit: Fit, constraints: Floats, terms: str, df: float | None) -> Hypothesis:
    model, effects = _design_effects(fit, constraints, "A likelihood-ratio test")
    weights = fit.weights(0)
    smaller = model.objective(_constrained_fit(model, weights, constraints), weights)
    ratio = max(2 * (model.objective(fit.coefficients[0].value, weights) - smaller), 0)
    return _rao_scott("Rao-Scott likelihood-ratio test", fit, constraints, terms, df, ratio, effects)


@np.errstate(all="ignore")
def working_wald_test(fit: Fit, constraints: Floats, terms: str, df: float | None) -> Hypothesis:
    model, effects = _design_effects(fit, constraints, "A working Wald test")
    estimate = constraints @ fit.coefficients[0].value
    distance = float(estimate @ np.linalg.solve(_working_covariance(fit, model, constraints), estimate))
    return _rao_scott("Working Wald test", fit, constraints, terms, df, distance, effects)


def _rao_scott(
    title: str, fit: Fit, constraints: Floats, terms: str, df: float | None, statistic: float, effects: Floats
) -> Hypothesis:
    """For a statistic that would be chi-square if the weights were frequencies."""
    below, is_robust = _denominator(fit, constraints, df)
    if not np.isfinite(statistic) or not effects.max() > 0:
        raise SurveyError("These terms have no likelihood ratio, or no sampling variance. Test other terms.")
    if is_robust:  # each of the design effects has that many
        below *= float(effects.sum() ** 2 / (effects**2).sum())
    if len(effects) == 1:
        pvalue = f_tail(statistic / effects[0], 1, below)
    else:
        pvalue = saddlepoint_tail(statistic, effects, below)
    outcome = (statistic / effects.mean(), (len(constraints), below), pvalue)
    context = fit.context.stating({"Terms": terms})
    return Hypothesis(title, context, *outcome, grounds=TailGrounds.of(outcome))


TESTS = {"Wald": wald_test, "WorkingWald": working_wald_test, "LRT": likelihood_ratio_test}


def pooled_wald_test(fits: Sequence[Fit], constraints: Floats, terms: str, df: float | None) -> Hypothesis:
    """D1, for constraints on the first imputation's fit."""
    contexts = [fit.context for fit in fits]
    outcome = _TermGrounds(fits[0], constraints, df).over(fits, takes_variance_from_first(contexts))
    return Hypothesis("Pooled Wald test", contexts[0].stating({"Terms": terms}), *outcome, grounds=None)


# How well a model fits, by its weighted likelihood.


def _slopes(fit: Fit, what: str) -> Floats:
    """The constraints that leave only intercepts or thresholds."""
    model, _ = fit.single(what)
    columns = np.flatnonzero((np.array(fit.predictors.owners) != INTERCEPT) & model.basis.kept)
    return constraints_on(fit, columns, what) if len(columns) else np.zeros((0, model.size))


@np.errstate(all="ignore")
def _deviance(model: Likelihood, coefficients: Floats, weights: Floats) -> float:
    if isinstance(model, GeneralisedLinear):
        return float(weights @ model.deviances(coefficients))
    return -2 * model.objective(coefficients, weights)


def akaike(fit: Fit, cost: float) -> dict[str, float]:
    counted = _slopes(fit, "AIC")
    if isinstance(fit.models[0], RowLikelihood):  # its constants differ in number from one distribution to another
        counted = np.eye(fit.models[0].size)
    model, effects = _design_effects(fit, counted, "AIC")
    coefficients = fit.coefficients[0].value
    weights = fit.weights(0) / fit.weights(0).mean()
    effects = effects / fit.weights(0).mean()
    deviance = _deviance(model, coefficients, weights)
    if isinstance(model, FreeNegativeBinomial):  # deviances under different θ are not comparable
        deviance = -2 * model.log_likelihood(coefficients, weights)
        effects = np.append(effects, 1)
    elif isinstance(model, NonlinearLeastSquares) or (
        isinstance(model, GeneralisedLinear) and isinstance(model.family, Gaussian)
    ):
        # The variance is a parameter too, with the design effect that R gives it.
        variance = deviance / len(weights)
        scores = model.deviances(coefficients) / variance - 1
        effects = np.append(effects / variance, 2 / np.average(scores**2, weights=weights))
        deviance = len(weights) * (np.log(2 * np.pi * variance) + 1)
    total = float(effects.sum())
    return {"eff.p": total, "AIC": deviance + cost * total, "deltabar": total / max(len(effects), 1)}


def pseudo_r_squared(fit: Fit, nagelkerke: bool) -> float:
    model, coefficients = fit.single("psrsq")
    if not isinstance(model, Likelihood) or not model.has_r_squared:
        raise SurveyError("psrsq is for linear models, and models of counts or categories.")
    shares = fit.weights(0) / fit.weights(0).sum()
    deviance = _deviance(model, coefficients.value, shares)
    null_deviance = _deviance(model, _constrained_fit(model, fit.weights(0), _slopes(fit, "psrsq")), shares)
    if not null_deviance > 0:
        raise SurveyError("The response does not vary, so there is nothing for the model to explain.")
    if isinstance(model, GeneralisedLinear) and isinstance(model.family, Gaussian):
        return 1 - deviance / null_deviance
    cox_snell = -np.expm1(deviance - null_deviance)
    return float(cox_snell / -np.expm1(-null_deviance) if nagelkerke else cox_snell)
