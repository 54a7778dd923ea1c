"""`method="adaptive"`: the effects of domains on the scale that the adaptive estimator learns."""

from dataclasses import replace

import numpy as np

from pysvydesign.auxiliary.index import Learner
from pysvydesign.calls.method import Method, Request
from pysvydesign.cdf.adaptive import Auxiliaries, chosen_text
from pysvydesign.core.arrays import Floats, Ints, Seed
from pysvydesign.core.errors import SurveyError, counted, listing
from pysvydesign.estimates.layout import Context
from pysvydesign.formula.columns import Factor
from pysvydesign.formula.matrix import parts_of
from pysvydesign.formula.terms import FormulaLike
from pysvydesign.small_area.analysis import DomainAnalysis, DomainArguments, coefficient_table
from pysvydesign.small_area.effects import DomainRows
from pysvydesign.small_area.learned import MOST_FAR, LearnedPredictor
from pysvydesign.small_area.learned_errors import LearnedErrors
from pysvydesign.small_area.results import DomainEstimates

_LEAST_SPREAD = 1e-5  # of the range of y
_MOST_NESTED = 0.5  # of the frame's units
_MOST_WILD = 0.05  # of the rows
_WILD_GAP = 5.0  # in ranges of the other rows
_NOTED_TAIL_FACTOR = 1.5
_NAMED_OUTLIERS = 3
_SET_APART = (
    "The rows of {} lie beyond nearly all others with like auxiliaries, so the estimates there follow their own "
    'rows, and the other domains\' lean a little towards them. Compare diagnostics(), or method="ebp".'
)
_EXTRAPOLATED = (
    f"Over {MOST_FAR:.0%} of the units in {{}} have auxiliaries far beyond the sample's, so the estimates there rest "
    "on extrapolation, and their errors are wide. Check the frame for codes such as 0 or 999999."
)


def _psus_are_domains(analysis: DomainAnalysis) -> bool:
    """A PSU's effect is then its domain's, and no noise."""
    sampling = analysis.request.state.sampling
    stages = () if sampling is None else sampling.labelled_units
    return bool(stages) and stages[0].name in [term.name for term in analysis.by]


def _refuse_nested_factors(analysis: DomainAnalysis) -> None:
    """Their levels would give each domain a fixed effect from its few rows, whose error the model cannot see."""
    domains = analysis.cells.domains
    for term in parts_of(analysis.aux):
        if not isinstance(analysis.request.state.evaluator.column(term), Factor):
            continue
        column = analysis.columns.both(term)[1]
        if not isinstance(column, Factor) or len(column.labels) < domains:
            continue
        some_domain = np.zeros(len(column.labels), dtype=np.intp)
        some_domain[column.codes] = analysis.unit_domains
        crossing = column.codes[some_domain[column.codes] != analysis.unit_domains]
        if np.isin(column.codes, crossing, invert=True).mean() > _MOST_NESTED:
            raise SurveyError(
                f"{term.name!r} in aux names the domains, or parts of them. The model gives each domain its own "
                "effect already, and a second one would hide its error. Leave it out of aux."
            )


def _wild_rows(y: Floats) -> Ints:
    """The few rows at either end beyond a gap that is several times as wide as all the others' range."""
    most = max(int(_MOST_WILD * len(y)), 1)
    is_wild = np.zeros(len(y), dtype=bool)
    for values in (y, -y):
        rising = np.sort(values)
        tops = rising[-most - 1 : -1]
        ranges = tops - rising[most]  # without any wild rows at the other end
        is_before_gap = (np.diff(rising[-most - 1 :]) > _WILD_GAP * ranges) & (ranges > 0)
        is_wild |= values > tops[is_before_gap].min(initial=np.inf)
    return np.flatnonzero(is_wild)


def _cautioned(analysis: DomainAnalysis, errors: LearnedErrors) -> Context:
    """Names the domains and the rows that the model does not suit."""
    context = analysis.context().doubting(_EXTRAPOLATED, errors.estimator.extrapolated)
    context = context.doubting(_SET_APART, np.flatnonzero(errors.estimator.apartness))
    name = analysis.request.columns[0].name
    labels = analysis.scope.rows.take(analysis.request.state.frame.index)
    if (wild := _wild_rows(analysis.y)).size:
        return context.doubting(
            f"{name!r} lies far from all its other values in {counted(len(wild), 'row')}, labelled "
            f"{listing(labels[wild])}. The model expects such values in every domain, which moves all means and "
            "indices of inequality, and widens all limits. Correct a code or a slip, or make it missing."
        )
    if errors.tail_factor > _NOTED_TAIL_FACTOR:
        furthest = np.argsort(-np.abs(errors.estimator.residuals), kind="stable")[:_NAMED_OUTLIERS]
        return context.noting(
            "Outliers widen the limits of all domains, since they may gather in any. The rows furthest from their "
            f"predicted {name!r} are labelled {listing(labels[furthest])}."
        )
    return context


def _build(
    request: Request,
    arguments: DomainArguments,
    *,
    learner: Learner | None = None,
    population_weights: FormulaLike | None = None,
    rng: Seed = None,
) -> DomainEstimates:
    """Nothing is drawn at random. `rng` is taken so that a call can swap this method for "ebp"."""
    if arguments.basis != "rmse":
        raise SurveyError(f'method="{request.method}" has only its model\'s error. Leave out uncertainty=.')
    analysis = DomainAnalysis(request, arguments, population_weights)
    name = request.columns[0].name
    weights = analysis.scope.weights
    if np.ptp(analysis.y) == 0:
        raise SurveyError(f"{name!r} has one value in the whole sample, so there is nothing to model.")
    auxiliaries = Auxiliaries(analysis.columns, analysis.aux, analysis.scope, learner)
    _refuse_nested_factors(analysis)
    psu = np.arange(len(weights)) if _psus_are_domains(analysis) else auxiliaries.psu
    rows = DomainRows(weights, analysis.row_domains, analysis.cells.domains, psu)
    sampled = int(np.count_nonzero(rows.is_sampled))
    if sampled < 2:
        raise SurveyError("One sampled domain cannot show how domains differ. Use svycdf, or finer domains in by=.")
    model, index = auxiliaries.fit(analysis.y)
    spread = model.best.location_and_spread(model.held_out)[1]
    if spread.max() < _LEAST_SPREAD * np.ptp(model.best.y_scale.forward(analysis.y)) and not len(model.grain.atoms):
        raise SurveyError(f'aux predicts {name!r} without error, so there is nothing to model. Use method="m".')
    gaps = analysis.columns.gaps.values()
    estimator = LearnedPredictor(model.smoothed(), index, weights, rows, analysis.unit_domains, analysis.persons, gaps)

    deviations = estimator.effects.deviations
    analysis.coefficients = coefficient_table(
        [f"sd({kind})" for kind in deviations], *np.array([*deviations.values()]).T
    )
    effects = ", ".join(f"{kind} {deviation:.2f}" for kind, (deviation, _) in deviations.items())
    analysis.facts |= {
        f"Chosen for {name}": chosen_text(model, auxiliaries.index_name),
        "Effects": f"on normal scores, from {counted(sampled, 'sampled domain')}, with standard deviations: {effects}",
        "Variance": "the model's, with its misfit",
        "Intervals": "Wald, on the estimated RMSE; a share's lean to the middle and to the domain's own rows",
    }
    analysis.notes.append(
        "se and rmse are both the root mean squared error under the model. Intervals cover less often in a domain "
        "that is unusual and has too few rows to show it. See diagnostics()."
    )
    if analysis.scope.design.clusters is None:
        analysis.notes.append(
            "Replicate weights hide the PSUs, so the model has no effect for them. Where a domain has few PSUs, its "
            "errors may be too small."
        )
    errors = LearnedErrors(estimator, analysis.whole, analysis.by_domain)
    context = _cautioned(analysis, errors)
    # The errors average over what few domains leave unknown, so the degrees of freedom need not count that again.
    df = np.full(rows.count, max(analysis.whole.df[0], 1.0))
    return analysis.wrap(DomainEstimates, replace(context, df=df, gaps_explained=True), errors)


ADAPTIVE = Method(
    name="adaptive",
    build=_build,
    title="adaptive: domains' effects on a learned scale",
    options=("learner", "population_weights", "rng"),
    consistent=False,
    genuine=True,
    borrows=True,
)
