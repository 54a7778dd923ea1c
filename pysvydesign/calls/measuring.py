"""What every function does between choosing its rows and wrapping its result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pysvydesign.core.arrays import divide
from pysvydesign.core.errors import Notes, check_choice
from pysvydesign.design.population import Population, require_population
from pysvydesign.design.selection import Selection
from pysvydesign.design.state import State
from pysvydesign.design.survey_design import read_population
from pysvydesign.estimates.cautions import DominantPSUs
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.inference import ANY_AMOUNT, Quantity, widened_for_bias, with_limits
from pysvydesign.estimates.layout import Context, Footprint, Layout, Sampled
from pysvydesign.estimates.printing import design_text
from pysvydesign.estimates.record import NO_DENOMINATOR, Record, Scale, Scales, explaining_gaps, kept_covariance
from pysvydesign.estimates.reliability import FEWEST_DF
from pysvydesign.estimates.testing import replaced_df
from pysvydesign.variance import intervals
from pysvydesign.variance.blockwise import measure_in_pieces
from pysvydesign.variance.contract import Covariance, Measured, Statistic, Total
from pysvydesign.variance.influence import RowInfluence
from pysvydesign.variance.means import simple_random_variance
from pysvydesign.variance.replicated import ReplicatedDesign


def context_of(state: State, selection: Selection, facts: dict[str, str], notes: Sequence[str] = ()) -> Context:
    scope = selection.scope
    facts = dict(facts)
    if state.conditions:
        facts["Subset"] = state.subset_text
    if state.steps:
        facts["Weights"] = ", then ".join(step.description.partition(";")[0] for step in state.steps)
    facts.setdefault("Variance", scope.design.description)
    all_notes = (*state.notes, *selection.notes, *notes)
    context = Context(
        selection.domains,
        scope.precision.df if state.robust else scope.df,
        scope.respondents,
        facts,
        all_notes,
        state.labels,
        scope.notes,
        footprint=Footprint.of(scope),
        robust=state.robust,
        is_part=state.is_part,
        variance_from_first=isinstance(state.design, ReplicatedDesign) and state.design.variance_from_first,
        design=design_text(state.facts),
        sample=Sampled(state.frame.index, state.design),
        design_df=scope.df,
        levels=selection.levels,
    )
    if not state.robust:
        return context.cautioning(DominantPSUs(scope))
    # Robust limits need no caution, but a flag for few degrees of freedom needs a reason where the design has many.
    thin = np.flatnonzero((context.df < FEWEST_DF) & (scope.df >= 2 * FEWEST_DF))
    if not len(thin):
        return context
    where = context.describe_some(thin)
    return context.noting(f"The degrees of freedom are few in {where}, since a few PSUs hold much of the weight.")


def population_for(state: State, population: Any, purpose: str) -> Population:
    """The function's own population, or else the design's, checked against the weights."""
    known = require_population(read_population(population) or state.population, purpose)
    if known.table is None:
        known.check_against(state.design.weights, state.design)
    return known


def covariance_of(measured: Measured) -> Covariance:
    return kept_covariance(measured.covariance, len(measured.estimate))


def span_text(values: Any) -> str:
    """One number, or the range of several."""
    low = f"{min(values):.4g}"
    high = f"{max(values):.4g}"
    return low if low == high else f"{low} to {high}"


def with_df(context: Context, df: float | None) -> Context:
    if df is None:
        return context
    return replace(context, df=replaced_df(context.df, df), footprint=None, design_df=None)


def estimates_of(
    title: str,
    facts: dict[str, str],
    state: State,
    selection: Selection,
    statistic: Statistic,
    layout: Layout,
    deff: bool | str = False,
    said: Sequence[str] = (),
    interval: intervals.Interval = intervals.wald,
    scale: Scale | Scales = "amount",
    is_named: bool = False,
    quantity: Quantity = ANY_AMOUNT,
    undefined: str = NO_DENOMINATOR,
) -> Estimates:
    """Runs one statistic through the design.

    `is_named` says that the user chose `interval`, which then stands. `undefined` explains a NaN.
    """
    check_choice("deff", deff, (False, True, "replace"))
    scope = selection.scope
    scope.check_size(len(layout.domain) // scope.count)
    measured = measure_in_pieces(scope, statistic)
    extra = {}
    notes = Notes(said)
    if deff:
        is_rescaled = deff != "replace" and state.looks_normalised
        plain = simple_random_variance(scope, statistic, replace=deff == "replace" or is_rescaled).ravel()
        extra["deff"] = divide(measured.variance, plain)
        if is_rescaled:
            facts = facts | {"Design effects": "against sampling with replacement, as the weights look rescaled"}
        if (np.isnan(extra["deff"]) & (scope.sizes[layout.domain] > 0)).any():
            notes.doubt(
                "A design effect is NaN: the variable is constant in its domain, or the domain's weights sum to no "
                'more than its rows, as in a census. deff="replace" does not read that sum.'
            )
    context = context_of(state, selection, facts, notes)
    if isinstance(statistic, Total):
        context = replace(context, estimand="total")
    estimate = (
        measured.estimate if scope.sizes.all() else np.where(scope.sizes[layout.domain] > 0, measured.estimate, np.nan)
    )
    se = np.sqrt(measured.variance)
    covariance = measured.covariance if state.is_part else covariance_of(measured)
    record = Record(title, context, layout, estimate, se, covariance, scale, interval, extra=extra)
    record = replace(record, influence=RowInfluence.of(scope, statistic))
    record = with_limits(record, scope, statistic, is_named, quantity, measured)
    if statistic.bias is not None:
        record = widened_for_bias(record, statistic.bias.ravel())
    return Estimates(explaining_gaps(record, undefined))
