"""Fits any model in each domain, and puts into words whatever went wrong."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pysvydesign.calls.measuring import context_of
from pysvydesign.core.arrays import Bools, Floats, Numbers
from pysvydesign.core.errors import SurveyError, check_df, counted, listing
from pysvydesign.estimates.layout import Context, literal_text
from pysvydesign.formula.matrix import ModelMatrix, parts_of
from pysvydesign.models.base import Cause, Caution, Covariates, FitFailure, Model, OrthonormalBasis
from pysvydesign.models.fit import Fit, Kind, WithTerms
from pysvydesign.models.frame import WIDE, ModelFrame, check_model_size
from pysvydesign.models.lone_groups import find_lone_groups
from pysvydesign.models.solution import Linearised, refitted
from pysvydesign.variance.contract import Scope

#: Coefficients to start from, by position or by name.
Start: TypeAlias = Numbers | Mapping[str, float]
_REPLICATE_CAUSES: dict[Cause, str] = {
    "separation": "separation",
    "range": "fitted values out of range",
    "singular": "a coefficient that no row with weight informs",
    "convergence": "no convergence",
    "no weight": "lack of weight in the domain",
    "negative weight": "negative weights",
}
_TOO_WIDE = (
    f"Caution: past {WIDE:,} coefficients, limits and tests are classical. They are too bold for a coefficient that "
    "few PSUs inform, so merge small categories."
)
_FAILURES: dict[Cause, str] = {
    "range": (
        "The model did not converge: its link takes fitted values out of the response's range. Try the default link. "
        'For risk ratios, family="quasipoisson" has no such limit; margins() gives risk differences.'
    ),
    "singular": (
        "The rows carry no information on some coefficient, as when weights cancel or a covariate never varies among "
        "those at risk. Drop a term, or merge categories."
    ),
    "negative weight": "Quantile regression cannot take negative weights. Calibrate with bounds, or by raking.",
    "convergence": "The model did not converge. Try the default link, give start=, or drop a term.",
}


@np.errstate(over="ignore")
def fit_model(
    frame: ModelFrame, kind: Kind, *, df: float | None, start: Start | None = None, with_terms: WithTerms | None = None
) -> Fit:
    scope = frame.selection.scope
    predictors = frame.predictors
    names = kind.names(predictors.names)
    check_model_size(scope, len(names))
    if len(names) > WIDE and frame.state.robust:
        frame = replace(frame, state=frame.state.inferring("classical"))
        frame.selection.notes.append(_TOO_WIDE)
    facts = {"Response": kind.response} | kind.facts
    if references := predictors.matrix.references:
        facts["Reference levels"] = references
    if frame.state.robust:
        facts["Intervals"] = "robust, on an error corrected for leverage"
    context = context_of(frame.state, frame.selection, facts).doubting_thin_domains()
    context = replace(context, constants=kind.constants)

    models, fits, reasons = _solve(scope, kind, frame.covariates, context, names, _read_start(start, names))
    for reason, domains in reasons.items():
        message = f"The model has no fit in {{}}, so its estimates there are NaN. {literal_text(reason)}"
        context = context.doubting(message, np.array(domains))
    context = _doubting_aliases(context, models, predictors.names)
    context = _doubting_single_categories(context, predictors.matrix)
    context = _cautioning(context, scope, models, fits)
    context = context.doubting(
        "The model fits every row exactly in {}, so its errors and p-values are only rounding. Check that the response "
        "varies, and is not computed from the terms.",
        np.array([domain for domain, model in models.items() if model.is_exact(fits[domain].value)]),
    )
    if kind.refits:
        fits, failures = refitted(scope, models, fits)
        context = _doubting_replicates(context, failures, fits)
    given_df = None if df is None else check_df(df)
    fit = Fit(kind, context, frame.state, scope, predictors, frame.data, models, fits, given_df, with_terms)
    fit = _with_confounded(fit, frame.covariates, names)
    fit = _with_lone_groups(fit, frame)
    return _doubting_spent_df(fit)


def _with_lone_groups(fit: Fit, frame: ModelFrame) -> Fit:
    domains = [domain for domain in fit.models if fit.context.df[domain] > 0]
    fit = replace(fit, lone_groups=find_lone_groups(frame, domains))
    domains_of: dict[str, list[int]] = {}
    for domain, groups in fit.lone_groups.items():
        pairs = zip(groups, fit.lone_directions[domain], strict=True)
        if names := [group.name for group, directions in pairs if len(directions)]:
            domains_of.setdefault("each of " * (len(names) > 1) + listing(names), []).append(domain)
    context = fit.context
    for names_text, named in domains_of.items():
        context = context.doubting(
            f"In {{}}, the rows of {literal_text(names_text)} lie within one PSU, so their sampling error "
            "cannot be estimated. A coefficient, prediction or margin that rests on such a group has NaN limits and "
            "p-value, and too small a standard error. Merge it with another category.",
            np.array(named),
        )
    return replace(fit, context=context)


def _with_confounded(fit: Fit, covariates: Covariates, names: list[str]) -> Fit:
    """Domains share their coefficients' names. Dropping a column in just one would change what those mean there."""
    if fit.scope.count == 1 or all(model.basis.kept.all() for model in fit.models.values()):
        return fit
    centres = None
    if covariates.stratum is not None:  # any row of each stratum serves to take off a constant
        centres = covariates.x[np.unique(covariates.stratum, return_index=True)[1]]
    is_kept_overall = OrthonormalBasis.of(covariates.x, centres, covariates.stratum).kept
    confounded = {}
    domains_of: dict[str, list[int]] = {}
    for domain, model in fit.models.items():
        confounded[domain] = model.confounded(np.flatnonzero(is_kept_overall & ~model.basis.kept))
        if lost := list(dict.fromkeys(compress(names, confounded[domain]))):
            domains_of.setdefault(listing(lost, 8), []).append(domain)
    context = fit.context
    references = fit.predictors.matrix.references
    lack = f"a reference level ({references}), or a covariate" if references else "a covariate"
    for lost_text, domains in domains_of.items():
        context = context.doubting(
            f"In {{}}, the coefficients of {literal_text(lost_text)} are NaN: the rows there lack {literal_text(lack)} "
            "that varies apart from the others, so these would not mean what they do elsewhere. Choose a reference "
            "that every domain has, with relevel(), or fit that domain alone with subset=.",
            np.array(domains),
        )
    return replace(fit, context=context, confounded=confounded)


def _spenders(fit: Fit, domains: list[int]) -> str:
    """The most coefficients that share the degrees of freedom of any of these domains."""
    model = max((fit.models[domain] for domain in domains), key=lambda model: model.size)
    coefficients = counted(model.x.shape[1] + min(model.thresholds, 1), "coefficient")
    if model.equations > 1:
        coefficients += f" for each {fit.kind.outputs.point_name}"
    if model.thresholds:
        coefficients += ", with the thresholds as one"
    return coefficients


def _noting_singular_covariance(fit: Fit) -> Fit:
    """Robust limits need no residual degrees of freedom, but a covariance has no more rank than the design gives."""
    crowded = [domain for domain, model in fit.models.items() if 0 < fit.scope.df[domain] < model.x.shape[1] - 1]
    if not crowded:
        return fit
    note = (
        f"The model has {_spenders(fit, crowded)}, and {fit.context.describe_some(np.array(crowded))} has fewer "
        "degrees of freedom than slopes. Each has its own limits, but they cannot all be tested together."
    )
    return replace(fit, context=fit.context.noting(note))


def _doubting_spent_df(fit: Fit) -> Fit:
    spent = [domain for domain in fit.models if fit.residual_df[domain] <= 0 < fit.context.df[domain]]
    if not spent:
        return _noting_singular_covariance(fit) if fit.context.robust else fit
    coefficients = _spenders(fit, spent)
    context = fit.context.doubting(
        f"No degrees of freedom are left in {{}} after {coefficients}, so limits and p-values "
        'are NaN, as in R. inference="robust" gives each coefficient its own; or pass df=, such as the design\'s.',
        np.array(spent),
    )
    return replace(fit, context=context, df_notes=context.notes[-1:])


@np.errstate(all="ignore")
def _solve(
    scope: Scope, kind: Kind, covariates: Covariates, context: Context, names: list[str], start: Floats | None = None
) -> tuple[dict[int, Model], dict[int, Linearised], dict[str, list[int]]]:
    """Each domain's model and its full-sample fit; and the domains that have none, by reason. One must have a fit."""
    models = {}
    fits = {}
    reasons: dict[str, list[int]] = {}
    for domain in np.flatnonzero(scope.sizes).tolist():
        rows = scope.members(domain)
        try:
            model = kind.build(rows, covariates if scope.domain is None else covariates.take(rows))
            fits[domain] = _fit_domain(model, scope.weights[rows], kind, names, start)
            models[domain] = model
        except SurveyError as error:
            reasons.setdefault(str(error), []).append(domain)
    if not models:
        reason, domains = next(iter(reasons.items()))
        raise SurveyError(f"In {context.describe_some(np.array(domains))}: {reason}" if context.domains else reason)
    return models, fits, reasons


def _fit_domain(model: Model, weights: Floats, kind: Kind, names: list[str], start: Floats | None) -> Linearised:
    rows = len(weights)
    if not model.size:
        raise SurveyError("No term of the model varies, so there is nothing to estimate.")
    if not model.basis.kept.all() and model.x.shape[1] >= rows - (model.basis.centres is not None):
        raise SurveyError(f"The model has {len(names)} coefficients, but only {counted(rows, 'row')}. Drop terms.")
    try:
        start_in_basis = None if start is None else np.linalg.lstsq(model.report, start, rcond=1e-30)[0]
        coefficients = model.fit(weights, start_in_basis)
        bread, scores = model.sandwich(coefficients, weights)
    except np.linalg.LinAlgError:
        raise SurveyError(_FAILURES["singular"]) from None
    except FitFailure as failure:
        raise SurveyError(_explain(failure, model, kind, names)) from None
    return Linearised(coefficients, scores, loadings=bread)


def _read_start(start: Any, names: list[str]) -> Floats | None:
    """By name, with zero for any that is not named; or by position."""
    if start is None:
        return None
    try:
        if isinstance(start, Mapping | pd.Series):
            if unknown := [name for name in dict(start) if name not in names]:
                raise SurveyError(f"start names {unknown[0]!r}, but the coefficients are {listing(names, 12)}.")
            start = [start.get(name, 0) for name in names]
        values = np.array(start, dtype=float, ndmin=1)
    except SurveyError:
        raise
    except (TypeError, ValueError) as error:
        raise SurveyError("start must hold numbers: one for each coefficient, or a dict of them by name.") from error
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise SurveyError(f"start needs {counted(len(names), 'finite number')}, for {listing(names, 12)}.")
    return values


def _explain(failure: FitFailure, model: Model, kind: Kind, names: list[str]) -> str:
    if failure.direction is None:
        return _FAILURES[failure.cause]
    scales = np.append(np.tile(model.basis.scales, model.equations), np.ones(model.thresholds))
    sizes = np.abs(model.report @ failure.direction) * scales
    runaway = [name for name, size in zip(names, sizes, strict=True) if size > 1e-3 * sizes.max()]
    slopes = [name for name in runaway if name not in kind.constants]
    return (
        f"Separation: the response is predicted perfectly in some rows, so the coefficients of "
        f"{listing(slopes or runaway)} have no finite estimate. Merge categories in which the response never varies "
        "or no event occurs, or drop the term."
    )


def _cautioning(context: Context, scope: Scope, models: Mapping[int, Model], fits: Mapping[int, Linearised]) -> Context:
    domains_of: dict[Caution, list[int]] = {}
    for domain, model in models.items():
        if caution := model.caution(fits[domain].value, scope.weights[scope.members(domain)]):
            domains_of.setdefault(caution, []).append(domain)
    for caution, domains in domains_of.items():
        findings = [(np.array(domains), caution.finding)]
        context = context.cautioning(findings.copy, caution.advice)
    return context


def _doubting_aliases(context: Context, models: Mapping[int, Model], names: list[str]) -> Context:
    domains_of: dict[str, list[int]] = {}
    for domain, model in models.items():
        reasons = []
        for column in np.flatnonzero(~model.basis.kept).tolist():
            sources = [names[source] for source in model.basis.sources(column)]
            how = f"is a combination of {listing(sources, 8)}" if sources else "does not vary"
            reasons.append(f"{names[column]} {how}")
        if reasons:
            more = f"; and {len(reasons) - 5} more" if len(reasons) > 5 else ""
            domains_of.setdefault("; ".join(reasons[:5]) + more, []).append(domain)
    for reasons_text, domains in domains_of.items():
        message = f"Aliased in {{}}, and dropped as in R: {literal_text(reasons_text)}."
        context = context.doubting(message, np.array(domains))
    return context


def _doubting_single_categories(context: Context, matrix: ModelMatrix) -> Context:
    """A factor with one category has no column to be aliased."""
    for part, levels in zip(parts_of(matrix.formula), matrix.levels, strict=True):
        if levels is not None and len(levels) == 1:
            message = f"{literal_text(part.name)} has a single category in {{}}, so it has no effect to estimate."
            context = context.doubting(message, np.flatnonzero(context.n))
    return context


def _doubting_replicates(
    context: Context, failures: Mapping[int, Mapping[int, Cause]], fits: Mapping[int, Linearised]
) -> Context:
    if not failures:
        return context
    causes = Counter(cause for by_replicate in failures.values() for cause in by_replicate.values())
    why = " or ".join(_REPLICATE_CAUSES[cause] for cause, _ in causes.most_common())
    worst = max(failures, key=lambda domain: len(failures[domain]))
    replicates = fits[worst].replicates
    assert replicates is not None
    numbers = listing(sorted(replicate + 1 for replicate in failures[worst]))
    message = (
        f"In {{}}, {'up to ' * (len(failures) > 1)}{len(failures[worst])} of {len(replicates)} replicates ({numbers}) "
        f"could not be fitted, because of {why}. Their linearised estimates stand in, and no standard error is below "
        "its linearised one."
    )
    domains = np.array(sorted(failures))
    if set(causes) == {"negative weight"}:  # an agency's replicates may have them, and nothing is amiss
        return context.noting(message.format(context.describe_some(domains)))
    return context.doubting(f"{message} Few PSUs inform some coefficient: consider merging categories.", domains)


def narrowed(fit: Fit, is_kept: Bools) -> Fit:
    """The same rows, fitted with only some columns of the matrix. The others are zero, and so aliased."""
    whole = fit.covariates(fit.data, "the data")
    names = fit.kind.names(fit.predictors.names)
    models, fits, _ = _solve(fit.scope, fit.kind, replace(whole, x=whole.x * is_kept), fit.context, names)
    context = fit.context
    if fit.kind.refits:
        fits, failures = refitted(fit.scope, models, fits)
        context = _doubting_replicates(context, failures, fits)
    return replace(fit, context=context, models=models, coefficients=fits)
