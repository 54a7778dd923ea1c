"""`svykm`, `svycoxph` and `svylogrank`."""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from pysvydesign.calls.measuring import context_of, covariance_of
from pysvydesign.calls.public import public
from pysvydesign.core.errors import SurveyError, check_choice, check_df, check_number, listing
from pysvydesign.design.options import Condition, Inference
from pysvydesign.design.selection import require_standardised, select
from pysvydesign.design.survey_design import SurveyDesign
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.hypothesis import Hypothesis, WaldGrounds, require_df
from pysvydesign.estimates.layout import Layout
from pysvydesign.estimates.record import Record, explaining_gaps
from pysvydesign.formula.labels import label_text
from pysvydesign.formula.matrix import parts_of, strata_of, without_calls
from pysvydesign.formula.terms import FormulaLike, one_sided
from pysvydesign.models.fit import Kind, Outputs
from pysvydesign.models.fitting import Start, fit_model
from pysvydesign.models.frame import ModelFormula, ModelFrame
from pysvydesign.models.results import result_of
from pysvydesign.models.settings import Times
from pysvydesign.survival.cox import ProportionalHazards
from pysvydesign.survival.cox_results import CoxEstimates
from pysvydesign.survival.curves import ProductLimit, log_rank_residuals
from pysvydesign.survival.results import SurvivalEstimates, survival_estimates
from pysvydesign.survival.risk_sets import RiskSets, Spells
from pysvydesign.survival.times import read_times, spells_of, survival_columns
from pysvydesign.variance.contract import Rows, Total
from pysvydesign.variance.tally import Tally

_MOST_GROUPS = 100


@public()
def svykm(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    at: Times | None = None,
    interval_type: Literal["logit", "wald", "loglog", "beta"] | None = None,
    subset: Condition | None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    inference: Inference | None = None,
) -> SurvivalEstimates:
    """Kaplan and Meier's survival curve, weighted, with design-based intervals, bands and quantiles.

    Parameters
    ----------
    formula
        `"Surv(time, event) ~ 1"`, or `"Surv(start, stop, event) ~ sex"` for delayed entry and a curve for each group.
        The event is a condition, 0 and 1, or as in R 1 and 2. A duration counts in days.
    design
        The survey design.
    at
        The times to report. By default, those of events and the end of follow-up.
    interval_type
        The scale of the pointwise limits, as for `svycdf`.
    subset
        Restricts the analysis to some rows, as `design.subset` does.
    by
        More groups, as a formula.
    na_rm
        Whether a row with a missing value leaves its domain, or is an error.
    inference
        `"robust"`, or `"classical"` for the textbook's, as in R. The default is the design's, or else `"robust"`.

    Returns
    -------
    SurvivalEstimates
        Callable as `S(t)`, with `quantile(p)` and `band()`. Survival after follow-up has ended is NaN.

    References
    ----------
    Kaplan, E. L. and Meier, P. (1958). Nonparametric estimation from incomplete observations. *Journal of the American
    Statistical Association* 53, 457-481.

    Williams, R. L. (1995). Product-limit survival functions with correlated survival times. *Lifetime Data Analysis*
    1, 171-186.

    Examples
    --------
    >>> from pysvydesign import datasets, svykm
    >>> curve = svykm("Surv(api00, awards == 'Yes') ~ 1", datasets.schools_design())
    >>> curve(0), bool(curve(800) < curve(700))
    (1.0, True)
    """
    read = ModelFormula.read(formula, design, inference, "robust" if interval_type is None else "classical")
    interval_type = "logit" if interval_type is None else interval_type
    groups = [*parts_of(read.right), *one_sided(by, read.state.frame.columns, "by")]
    texts = [term.quoted for term in groups]
    selection = select(read.state, survival_columns(read), texts or None, na_rm)
    scope = selection.scope
    if not len(scope.weights):
        raise SurveyError("No row has both a time and an event or censoring. Check the columns and the subset.")
    spells, facts = spells_of(selection.columns)
    curves = {
        domain: ProductLimit(scope.only(domain), RiskSets(spells.take(scope.members(domain))))
        for domain in np.flatnonzero(scope.sizes).tolist()
    }
    context = context_of(read.state, selection, facts)
    context = context.doubting(
        "No event occurs in {}, so survival there is 1, with a limit that rests on the number of rows alone.",
        np.array([domain for domain, curve in curves.items() if len(curve.times) == 1]),
    )
    context = context.doubting(
        "In {}, everyone at risk has the event before others have entered, so the curve is 0 from then on. Start "
        "follow-up later, when more are at risk.",
        np.array([domain for domain, curve in curves.items() if curve.empties_early]),
    )
    points = None if at is None else read_times(at, "at", spells.scale)
    return survival_estimates("Survival", context, scope, [read.response.name], [curves], points, interval_type)


@public()
def svycoxph(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    ties: Literal["efron", "breslow"] = "efron",
    start: Start | None = None,
    subset: Condition | None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    df: float | None = None,
    inference: Inference | None = None,
) -> CoxEstimates:
    """Cox's proportional hazards model, with design-based standard errors.

    Parameters
    ----------
    formula
        Such as `"Surv(time, event) ~ age + strata(sex)"`. `Surv(start, stop, event)` gives delayed entry, and
        `strata()` a baseline hazard for each group.
    design
        The survey design. On replicates, the model is fitted again on each.
    ties
        The rule for events at the same time.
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
    CoxEstimates
        The log hazard ratios, with predicted survival curves and their margins.

    References
    ----------
    Binder, D. A. (1992). Fitting Cox's proportional hazards models from survey data. *Biometrika* 79, 139-147.

    Lin, D. Y. (2000). On fitting Cox's proportional hazards models to survey data. *Biometrika* 87, 37-47.

    Examples
    --------
    >>> from pysvydesign import datasets, svycoxph
    >>> fit = svycoxph("Surv(api00, awards == 'Yes') ~ meals + strata(stype)", datasets.schools_design())
    >>> bool(fit.exponentiated().estimate["meals"] > 1)
    True
    """
    check_choice("ties", ties, ("efron", "breslow"))
    read = ModelFormula.read(formula, design, inference)
    columns = survival_columns(read)
    frame = ModelFrame.read(read, columns, by=by, na_rm=na_rm, absorbs_intercept=True, takes_strata=True)
    if not frame.predictors.names:
        raise SurveyError("A Cox model needs a covariate. For survival curves alone, use svykm.")
    spells, facts = spells_of(frame.responses)
    _doubt_quiet_strata(frame, spells)
    strata = len(frame.predictors.stratum_names)
    facts["Family"] = f"proportional hazards, with {ties.capitalize()}'s rule for ties"
    if frame.predictors.strata:
        facts["Baselines"] = f"{strata:,}, by {' + '.join(term.name for term in frame.predictors.strata)}"
    weights = frame.selection.scope.weights
    kind = Kind(
        title="Cox model",
        facts=facts,
        response=read.response.name,
        build=partial(ProportionalHazards.build, spells=spells, strata=strata, efron=ties == "efron", weights=weights),
        link="log hazard",
        ratio="Hazard ratios",
        outputs=Outputs(scale="signed"),
    )
    return result_of(fit_model(frame, kind, df=df, start=start), CoxEstimates)


@public()
def svylogrank(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    rho: float = 0,
    gamma: float = 0,
    subset: Condition | None = None,
    na_rm: bool | None = None,
    df: float | None = None,
    inference: Inference | None = None,
) -> Hypothesis:
    """The log-rank test that groups have one survival curve, with the design's variance of its scores.

    Parameters
    ----------
    formula
        Such as `"Surv(time, event) ~ group"`. With `+ strata(x)`, groups are compared within each x.
    design
        The survey design.
    rho, gamma
        A time counts as S^ρ (1 - S)^γ, for pooled survival S just before it. `rho=1` stresses early differences.
    subset
        Restricts the analysis to some rows, as `design.subset` does.
    na_rm
        Whether a row with a missing value is left out, or is an error.
    df
        Makes it an F test, with these degrees of freedom in the denominator.
    inference
        `"robust"`, or `"classical"` for the textbook's, as in R. The default is the design's, or else `"robust"`.

    Returns
    -------
    Hypothesis
        Its `estimate` is each later group's weighted events, less those expected.

    References
    ----------
    Rader, K. A. (2014). *Methods for Analyzing Survival and Binary Data in Complex Surveys*. Harvard University.

    Harrington, D. P. and Fleming, T. R. (1982). A class of rank test procedures for censored survival data.
    *Biometrika* 69, 553-566.

    Examples
    --------
    >>> from pysvydesign import datasets, svylogrank
    >>> svylogrank("Surv(api00, awards == 'Yes') ~ stype", datasets.schools_design(), inference="classical").df
    2
    """
    for name, power in {"rho": rho, "gamma": gamma}.items():
        if check_number(name, power) < 0:
            raise SurveyError(f"{name} must not be negative.")
    read = ModelFormula.read(formula, design, inference)
    return _log_rank_test(read, rho, gamma, na_rm, None if df is None else check_df(df))


def _doubt_quiet_strata(frame: ModelFrame, spells: Spells) -> None:
    """A Cox model's stratum without events is allowed, but the user should know."""
    scope = frame.selection.scope
    stratum = frame.covariates.stratum
    assert stratum is not None
    names = np.array(frame.predictors.stratum_names)
    if len(names) < 2:
        return
    for domain in np.flatnonzero(scope.sizes).tolist():
        rows = scope.members(domain)
        where = _where(frame, domain)
        if not spells.event[rows].any():
            continue  # it has no model
        quiet = np.setdiff1d(stratum[rows], stratum[rows][spells.event[rows]])
        if len(quiet):
            frame.selection.notes.doubt(
                f"No event occurs in the stratum {listing(map(repr, names[quiet].tolist()))}{where}. Its rows say "
                "nothing of the coefficients, and its predicted survival is 1. Merge it with another."
            )


def _where(frame: ModelFrame, domain: int) -> str:
    labels = [f"{name}={label_text(values[domain])}" for name, values in frame.selection.domains.items()]
    return f" where {', '.join(labels)}" if labels else ""


def _log_rank_test(formula: ModelFormula, rho: float, gamma: float, na_rm: bool | None, df: float | None) -> Hypothesis:
    """A Wald test that the totals of the scores are zero."""
    right, strata_terms = without_calls(formula.right, "strata")
    group_terms = parts_of(right)
    if not group_terms:
        raise SurveyError('The formula needs groups to compare, as in "Surv(time, event) ~ sex".')
    factors = [formula.evaluator.factor(term) for term in [*group_terms, *strata_terms]]
    selection = select(formula.state, [*factors, *survival_columns(formula)], None, na_rm)
    scope = selection.scope
    spells, facts = spells_of(selection.columns[len(factors) :])
    if not spells.event.any():
        raise SurveyError("No row has an event, so there are no curves to compare. Check the coding and the subset.")
    group, labels = strata_of(selection.columns[: len(group_terms)])
    grouping = " + ".join(term.name for term in group_terms)
    if not 2 <= len(labels) <= _MOST_GROUPS:
        raise SurveyError(
            f"The test compares from 2 to {_MOST_GROUPS} groups, but {grouping} has {len(labels):,}: "
            f"{listing(labels)}. For a measurement, use cut() or svycoxph."
        )
    require_standardised(formula.state, Rows(scope.rows.index, group, len(labels)), [grouping])
    sets = RiskSets(spells)
    if strata_terms:
        stratum, names = strata_of(selection.columns[len(group_terms) : len(factors)])
        sets = RiskSets(spells, stratum, len(names))
    indicators = (group == np.arange(1, len(labels))[:, None]).astype(float)
    residuals = log_rank_residuals(sets, indicators, scope.weights, rho, gamma)
    measured = scope.measure(Total(Tally.of_columns(list(residuals))))

    facts |= {"Groups": f"{grouping}: {listing(labels)}", "Estimates": "weighted events, less those expected"}
    if rho or gamma:
        facts["Emphasis"] = f"ρ = {rho:g}, γ = {gamma:g}"
    context = context_of(formula.state, selection, facts)
    count = len(labels) - 1
    require_df(scope.df[0], count, "a log-rank test")
    layout = Layout.of_outputs(1, [grouping], np.zeros(count, dtype=np.intp), np.array(labels[1:], dtype=object))
    se = np.sqrt(measured.variance)
    record = Record("Log-rank scores", context, layout, measured.estimate, se, covariance_of(measured), "signed")
    scores = Estimates(explaining_gaps(record))

    grounds = WaldGrounds(list(labels), measured.estimate, measured.covariance(), df or np.inf, is_df_given=bool(df))
    if df is None and context.robust:
        shares = np.bincount(group, scope.weights)[1:] / scope.weight_sums[0]
        working = np.diag(shares) - np.outer(shares, shares)
        # The scores are taken under the hypothesis, so a dominant PSU swells their variance as much as them, and costs
        # no degrees of freedom.
        covariance = grounds.covariance * scope.precision.leverage[0]
        grounds = replace(grounds, covariance=covariance, df=float(scope.df[0]), working=working)
    outcome = grounds.outcome("this log-rank test")
    if df is None and not context.robust:
        outcome = (outcome[0] * count, count, outcome[2])
    return Hypothesis("Log-rank test", context, *outcome, scores, grounds=grounds)
