"""`svydomaincdf`."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.arrays import Floats, Ints
from pysvydesign.design.population import Cells as PopulationCells
from pysvydesign.design.population import Population
from pysvydesign.design.selection import Selection, select
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.errors import SurveyError, check_choice, counted, listing, warn
from pysvydesign.estimators.cdf.model import Model
from pysvydesign.estimators.cdf.pointwise import grid_for
from pysvydesign.estimators.domains import composite
from pysvydesign.estimators.domains.base import DomainEstimator
from pysvydesign.estimators.domains.regression import Regression
from pysvydesign.estimators.domains.uncertainty import Uncertainty
from pysvydesign.formula.columns import Factor, as_factor
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.terms import FormulaLike, Term, one_sided, some_terms
from pysvydesign.functions import frames
from pysvydesign.functions.common import context_of
from pysvydesign.functions.request import Request, check_options
from pysvydesign.results.domains import DomainEstimates
from pysvydesign.results.layout import Context, Points
from pysvydesign.variance.contract import Rows

#: For each method: its description, whether it borrows strength, and its options.
_METHODS: dict[str, tuple[str, bool, list[str]]] = {
    "direct": ("direct (2.1)", False, []),
    "direct_separate": ("direct, with the groups' overall shares", False, []),
    "ps": ("poststratified by group (2.2)", False, []),
    "synthetic": ("synthetic (2.3)", True, []),
    "m": ("model-based regression (2.5)", True, ["sigma", "intercept"]),
    "m0": ("model-based, one-way (2.8)", True, []),
    "m1": ("model-based, two-way (2.10)", False, []),
    "greg": ("generalised regression (2.12)", True, ["sigma", "intercept", "slope", "coefficient"]),
    "dm0": ("design-model, one-way (2.13)", True, ["coefficient"]),
    "dm1": ("design-model, two-way (2.14)", False, []),
}
_MOST_ROWS = 200_000  # of a result at the default points


def svydomaincdf(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    by: FormulaLike,
    groups: FormulaLike | None = None,
    method: str = "dm0",
    aux: FormulaLike | None = None,
    population: Any = None,
    at: Any = None,
    uncertainty: str | None = None,
    monotone: bool = True,
    na_rm: bool = True,
    **options: Any,
) -> DomainEstimates:
    """The distribution function in every domain of the population, sampled or not (Kovačević).

    Parameters
    ----------
    formula
        One numeric variable.
    design
        The survey design.
    by
        The variables whose combinations in the population are the domains.
    groups
        The classes across which domains borrow strength. By default the strata; `"~1"` for none.
    method
        Without borrowing: `"direct"`, `"direct_separate"`, `"ps"`, `"m1"`, `"dm1"`. Borrowing from the groups:
        `"synthetic"`, `"m0"`, `"dm0"`. Borrowing through a regression on `aux`: `"m"`, `"greg"`.
    population
        Replaces the design's: a frame or, without `aux`, a Series of counts whose index levels are named after
        `by` and `groups`.
    at
        The points. By default the sampled values, thinned if there are many.
    uncertainty
        What intervals rest on: `"rmse"`, the default where strength is borrowed, or `"design"`.
    monotone, na_rm
        As in `svycdf`.
    **options
        `coefficient=` is the C of `"dm0"` (a number, a Series by group or by cell, or a function of the cells'
        table) and of `"greg"` (1 by default). `"greg"` has `slope="weighted"` or `"blue"`; it and `"m"` take
        `sigma=` and `intercept=` as `svycdf(method="cd")` does.

    Examples
    --------
    >>> from pysvydesign import SurveyDesign, datasets, svydomaincdf
    >>> sample, population = datasets.load("apistrat"), datasets.load("apipop")
    >>> design = SurveyDesign(sample, strata="~stype", fpc="~fpc", population=population)
    >>> counties = svydomaincdf("~api00", design, by="~cname", at=[650]).to_frame()
    >>> len(counties), int((counties["n"] == 0).sum()), bool(counties["rmse"].notna().all())
    (57, 17, True)
    """
    check_choice("method", method, _METHODS)
    title, borrows, known_options = _METHODS[method]
    check_options(method, known_options, options)
    basis = ("rmse" if borrows else "design") if uncertainty is None else uncertainty
    check_choice("uncertainty", basis, ("rmse", "design"))
    check_choice("monotone", monotone, (True, False))
    state = state_of(design)
    request, has_model = Request.read(state, formula, by, na_rm, method, aux, population), method in ("m", "greg")
    request.require_aux() if has_model else request.refuse_aux()
    if len(request.columns) > 1:
        raise SurveyError("svydomaincdf takes one variable at a time.")
    known, by_terms = frames.subset_population(request), some_terms(by, state.frame.columns, "by")
    group_terms = _group_terms(request, known, groups, has_model)
    terms = list(dict.fromkeys([*by_terms, *group_terms]))

    factors = [Evaluator(state.frame).factor(term) for term in terms]
    selection = select(
        state, [*request.columns, *factors], None, na_rm, state.unadjusted if method in ("m", "m0", "m1") else None
    )
    y, scope = selection.values(0), selection.scope
    if not len(y):
        raise SurveyError(f"{request.columns[0].name!r} is missing in every row. Check the column and the subset.")
    if scope.weights.min() < 0:
        raise SurveyError(
            'Small-domain estimators need positive weights. Calibrate with calfun="raking" or with bounds=.'
        )
    table = _population_cells(known, terms)
    cells, labels = _cells(table, selection, by_terms, group_terms)
    facts = {"Estimator": f"{title} of Kovačević"}
    estimator: DomainEstimator
    if has_model:
        estimator = _regression(request, known, selection, table, cells, by_terms, facts, **options)
    else:
        facts["Groups"] = " × ".join(term.name for term in group_terms) or "none"
        estimator = composite.Composite(y, cells, _mix(method, cells, table, options.get("coefficient"), facts))

    rows = Rows(scope.rows.index, estimator.domain, cells.domains, borrowing=borrows)
    whole, by_domain = scope.design.within(replace(scope.rows, borrowing=True)), scope.design.within(rows)
    psu = None if state.sampling is None else rows.take(state.sampling.variance.clusters.psu)
    errors = Uncertainty(estimator, whole, by_domain, psu)
    context = context_of(state, replace(selection, scope=by_domain, domains=labels), facts)
    points = Points.read(_default_points(estimator) if at is None else at, "at")
    context = _explained(context, errors, basis, borrows, float(whole.df[0]))
    return DomainEstimates(
        context, request.columns[0].name, errors, points, basis, monotone, rows.take(state.frame.index)
    )


def _group_terms(
    request: Request, population: Population, groups: FormulaLike | None, has_model: bool
) -> tuple[Term, ...]:
    state = request.state
    if groups is not None:
        if has_model:
            raise SurveyError(
                f'method="{request.method}" borrows through aux, not groups. Add them to aux=, as in "~x + group".'
            )
        return one_sided(groups, state.frame.columns, "groups")
    strata = () if has_model or state.sampling is None else state.sampling.strata_terms
    names = (
        population.frame.columns
        if population.frame is not None
        else ()
        if population.counts is None
        else population.counts.index.names
    )
    if strata and strata[0].is_column and strata[0].name not in names:
        raise SurveyError(
            f"The groups are by default the strata, {strata[0].name!r}, which the population lacks. "
            'Name others in groups=, or pass groups="~1" for none.'
        )
    return strata


def _population_cells(population: Population, terms: Sequence[Term]) -> PopulationCells:
    counts, names = population.counts, [term.name for term in terms]
    if counts is not None and counts.index.nlevels > 1 and not set(names) <= set(counts.index.names):
        raise SurveyError(f"The levels of the population's counts must be named {listing(names)}. Use rename_axis().")
    cells = population.cells(terms, "svydomaincdf")
    used = np.flatnonzero(cells.counts)
    return PopulationCells(cells.names, tuple(labels[used] for labels in cells.labels), cells.counts[used])


def _combinations(table: PopulationCells, terms: Sequence[Term]) -> tuple[Ints, dict[str, pd.Index]]:
    """Each cell's combination of some of the variables, numbered in order of appearance, and their labels."""
    codes = np.zeros(len(table.counts), dtype=np.intp)
    for term in terms:
        own, labels = pd.factorize(table.labels[table.names.index(term.name)])
        codes = pd.factorize(codes * len(labels) + own)[0]
    first = np.unique(codes, return_index=True)[1]
    return codes, {term.name: table.labels[table.names.index(term.name)][first] for term in terms}


def _cells(
    table: PopulationCells, selection: Selection, by: Sequence[Term], groups: Sequence[Term]
) -> tuple[composite.Cells, dict[str, pd.Index]]:
    row = table.locate([as_factor(column) for column in selection.columns[1:]])
    domain, labels = _combinations(table, by)
    cells = composite.Cells(domain, _combinations(table, groups)[0], table.counts, row, selection.scope.weights)
    if (over := np.flatnonzero(cells.sampled > cells.counts)).size:
        raise SurveyError(
            f"{table.describe(over[0])} has {counted(int(cells.sampled[over[0]]), 'sampled row')}, but only "
            f"{cells.counts[over[0]]:g} in the population. The population must include the sampled units."
        )
    return cells, labels


def _mix(
    method: str, cells: composite.Cells, table: PopulationCells, coefficient: Any, facts: dict[str, str]
) -> composite.Mix:
    if method == "dm0":
        facts["Coefficient"] = "damped, min(N̂ / N, N / N̂) in each cell" if coefficient is None else "given"
    if coefficient is None:
        return composite.MIXES[method](cells)
    values = _read_coefficient(coefficient, cells, table)
    values = np.where(cells.sampled > 0, values, 0)
    if (bad := np.flatnonzero(~((values >= 0) & (values * cells.estimated <= cells.counts * (1 + 1e-9))))).size:
        raise SurveyError(
            f"coefficient is {values[bad[0]]:g} in {table.describe(bad[0])}, but only 0 to N / N̂ = "
            f"{cells.counts[bad[0]] / cells.estimated[bad[0]]:.4g} keeps the estimate a CDF there "
            f"({counted(len(bad), 'cell')} in all). Lower it, or leave it out for the damped coefficient."
        )
    return composite.with_coefficient(cells, values)


def _read_coefficient(coefficient: Any, cells: composite.Cells, table: PopulationCells) -> Floats:
    frame = pd.DataFrame(dict(zip(table.names, table.labels, strict=True)))
    if callable(coefficient):
        coefficient = np.asarray(coefficient(frame.assign(N=cells.counts, N_hat=cells.estimated, n=cells.sampled)))
    elif isinstance(coefficient, pd.Series):
        names = list(coefficient.index.names)
        if not set(names) <= set(table.names) or not coefficient.index.is_unique:
            raise SurveyError(
                f"coefficient must have one value for each label, in an index named from {listing(table.names)}."
            )
        coefficient = coefficient.reindex(frame.set_index(names).index).to_numpy()
    try:
        return np.broadcast_to(np.asarray(coefficient, dtype=float), len(cells.counts))
    except (TypeError, ValueError) as error:
        raise SurveyError(
            "coefficient must be a number, a Series, or a function that gives a number for each cell."
        ) from error


def _regression(
    request: Request,
    population: Population,
    selection: Selection,
    table: PopulationCells,
    cells: composite.Cells,
    by: Sequence[Term],
    facts: dict[str, str],
    sigma: Any = None,
    intercept: bool | None = None,
    slope: str = "weighted",
    coefficient: Any = 1.0,
) -> Regression:
    check_choice("slope", slope, ("weighted", "blue"))
    if not isinstance(coefficient, numbers.Real) or not 0 <= float(coefficient) <= 1:
        raise SurveyError(f'For method="greg", coefficient must be one number from 0 to 1, not {coefficient!r}.')
    scope, is_greg = selection.scope, request.method == "greg"
    working = frames.read_model(
        frames.Columns(request.state, scope.rows, population, request.purpose), request.aux_formula, sigma, intercept
    )
    weighted = is_greg and slope == "weighted"
    facts["Model"] = f"{working.description}; fitted {'with' if weighted else 'without'} the weights"
    factors: list[Factor] = [population.factor(term, request.purpose) for term in by]
    model = Model(selection.values(0), working.sample, scope.weights if weighted else np.ones(len(scope.weights)))
    frame_domain = cells.domain[table.locate(factors)]
    return Regression(
        model,
        scope.weights,
        cells.domain[cells.row],
        working.frame,
        frame_domain,
        float(coefficient) if is_greg else None,
    )


def _default_points(estimator: DomainEstimator) -> Floats:
    grid = grid_for(estimator.y, estimator.span, int(estimator.sizes.sum()) * isinstance(estimator, Regression))
    most = int(np.clip(min(_MOST_ROWS // len(estimator.sizes), 4_000_000 // len(estimator.y)), 21, 250))
    return grid if len(grid) <= most else grid[np.linspace(0, len(grid) - 1, most).astype(int)]


def _explained(context: Context, errors: Uncertainty, basis: str, borrows: bool, design_df: float) -> Context:
    """Adds the degrees of freedom, how the intervals are made, and the reason for every NaN."""
    estimator, effects, notes = errors.estimator, errors.effects, list(context.notes)

    def doubt(domains: Ints, message: str) -> None:
        if len(domains):
            notes.append(message.format(context.describe_some(domains)))
            warn(notes[-1])

    for reason, domains in estimator.undefined.items():
        doubt(domains, f'The estimate is NaN in {{}}: {reason}. method="dm0" with broader groups= has one.')
    df = np.full(len(context.n), design_df) if borrows else context.df
    facts = {"Intervals": "logit, on the design variance"}
    if basis == "rmse":
        df = np.full(len(df), min(design_df, max(effects.informative - 1.0, 0)))
        facts = {"Intervals": "Wald, on the estimated RMSE"}
        notes.append(
            "se is the design's standard error, and leaves out the bias of borrowing. rmse counts it, from how far "
            "domains' own rows lie from what they borrow. It is pooled, so intervals cover on average over domains, "
            "and less often in an unusual one."
        )
    elif borrows:
        notes.append(
            'These intervals leave out the bias of borrowing, often most of the error. See uncertainty="rmse".'
        )
    lacking = "fewer than two domains have two sampled rows" if basis == "rmse" else "no stratum has two PSUs there"
    doubt(
        np.flatnonzero((df <= 0) & (estimator.defined == 1)),
        f"No degrees of freedom in {{}}: {lacking}. Its limits are NaN.",
    )
    facts["RMSE model"] = (
        f"domains hold {effects.domain:.1%} of an indicator's variance and PSUs {effects.psu:.1%}, "
        f"from {counted(effects.informative, 'domain')}"
    )
    return replace(context, df=df, facts=context.facts | facts, notes=tuple(notes), gaps_explained=True)
