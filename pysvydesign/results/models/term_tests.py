"""Tests that some of a model's coefficients are zero."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from pysvydesign.arrays import Floats, Ints
from pysvydesign.errors import SurveyError, check_df, listing, suggestion
from pysvydesign.estimators.chi_square_sums import saddlepoint_tail
from pysvydesign.estimators.models.base import FitFailure
from pysvydesign.estimators.models.likelihood import Likelihood
from pysvydesign.formula.terms import FormulaLike, parse
from pysvydesign.results.hypothesis import Hypothesis, f_tail, f_test, require_df, wald_chi_square
from pysvydesign.results.models.fit import Fit

TestMethod: TypeAlias = Literal["Wald", "LRT"]


def columns_of(fit: Fit, terms: FormulaLike) -> tuple[Ints, str]:
    """The columns of the model's matrix that some terms own, and the terms' names."""
    known = {term.key: term.name for term in fit.predictors.matrix.formula.terms}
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
    each = fit.own_df(0, fit.leverages[0].independent(constraints))
    return np.inf if np.isinf(each).all() else float(1 / np.mean(1 / each)), True


def _hypothesis(title: str, fit: Fit, terms: str, statistic: float, df: tuple[int, float], pvalue: float) -> Hypothesis:
    context = replace(fit.context, facts=fit.context.facts | {"Terms": terms})
    return Hypothesis(title, context, statistic, df, pvalue)


def _wald(title: str, fit: Fit, terms: str, chi_square: float, count: int, df: float, hotelling: bool) -> Hypothesis:
    if hotelling:
        require_df(np.ceil(df), count, f"a Wald test of {count} coefficients")
    return _hypothesis(title, fit, terms, *f_test(chi_square, count, df, hotelling=hotelling))


def wald_test(fit: Fit, constraints: Floats, terms: str, df: float | None) -> Hypothesis:
    below, is_own = _denominator(fit, constraints, df)
    estimate = constraints @ fit.coefficients[0].value
    chi_square = wald_chi_square(estimate, _covariance(fit, constraints), "this Wald test")
    return _wald("Wald test", fit, terms, chi_square, len(constraints), below, is_own)


def design_effects(fit: Fit, constraints: Floats, what: str) -> tuple[Likelihood, Floats]:
    """The model; and the eigenvalues of the design's covariance over that of weights taken as frequencies."""
    from scipy import linalg

    model, coefficients = fit.single(what)
    if not isinstance(model, Likelihood):
        raise SurveyError(f'{what} needs a likelihood, which quantile regression lacks. Use method="Wald".')
    with np.errstate(all="ignore"):
        working = constraints @ np.linalg.solve(model.information(coefficients.value, fit.weights(0)), constraints.T)
    if not len(constraints):
        return model, np.zeros(0)
    return model, np.maximum(linalg.eigvalsh(_covariance(fit, constraints), working), 0)


@np.errstate(all="ignore")
def constrained_fit(model: Likelihood, weights: Floats, constraints: Floats) -> Floats:
    from scipy import linalg

    if len(constraints) == model.size:
        return np.zeros(model.size)
    try:
        return model.fit_within(weights, linalg.null_space(constraints) if len(constraints) else np.eye(model.size))
    except FitFailure as failure:
        raise SurveyError('The model without these terms has no fit. Use method="Wald".') from failure


@np.errstate(all="ignore")
def likelihood_ratio_test(fit: Fit, constraints: Floats, terms: str, df: float | None) -> Hypothesis:
    model, effects = design_effects(fit, constraints, "A likelihood-ratio test")
    below, _ = _denominator(fit, constraints, df)
    weights = fit.weights(0)
    smaller = model.objective(constrained_fit(model, weights, constraints), weights)
    ratio = max(2 * (model.objective(fit.coefficients[0].value, weights) - smaller), 0)
    if not np.isfinite(ratio) or not effects.max() > 0:
        raise SurveyError("These terms have no likelihood ratio, or no sampling variance. Test other terms.")
    pvalue = f_tail(ratio / effects[0], 1, below) if len(effects) == 1 else saddlepoint_tail(ratio, effects, below)
    title = "Rao-Scott likelihood-ratio test"
    return _hypothesis(title, fit, terms, ratio / effects.mean(), (len(constraints), below), pvalue)


TESTS = {"Wald": wald_test, "LRT": likelihood_ratio_test}


def pooled_wald_test(fits: Sequence[Fit], constraints: Sequence[Floats], terms: str, df: float | None) -> Hypothesis:
    """Li, Raghunathan and Rubin's (1991) D1, for each imputation's version of the same constraints.

    Their degrees of freedom are for large samples, so they are joined to the design's as Barnard and Rubin's are.
    """
    imputations = len(fits)
    count = len(constraints[0])
    pairs = list(zip(fits, constraints, strict=True))
    estimates = np.array([own @ fit.coefficients[0].value for fit, own in pairs])
    within = np.mean([_covariance(fit, own) for fit, own in pairs], axis=0)
    estimate = estimates.mean(axis=0)
    chi_square = wald_chi_square(estimate, within, "this Wald test")
    between = np.atleast_2d(np.cov(estimates, rowvar=False))
    increase = (1 + 1 / imputations) * np.trace(np.linalg.solve(within, between)) / count

    below, is_own = min(_denominator(fit, own, df) for fit, own in pairs)
    if df is None:
        draws = count * (imputations - 1)
        with np.errstate(divide="ignore", over="ignore"):
            if draws > 4 and count > 1:
                large_sample = 4 + (draws - 4) * (1 + (1 - 2 / draws) / increase) ** 2
            else:
                large_sample = draws * (1 + 1 / count) * (1 + 1 / increase) ** 2 / 2
            observed = (1 - 2 / (below + 3)) * below / (1 + increase)
            below = float(1 / (1 / large_sample + 1 / observed))
    return _wald("Pooled Wald test", fits[0], terms, chi_square / (1 + increase), count, below, is_own)
