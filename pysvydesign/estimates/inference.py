"""What a result's limits rest on, under either kind of inference."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, divide
from pysvydesign.estimates import cautions
from pysvydesign.estimates.layout import Context
from pysvydesign.estimates.record import Record
from pysvydesign.variance import intervals, robust
from pysvydesign.variance.contract import Influence, Measured, Quotient, Scope, Statistic, Total
from pysvydesign.variance.domain_psus import LEAST_DF
from pysvydesign.variance.intervals import Interval, Shape
from pysvydesign.variance.skewness import jackknifed, skewness

#: Beside its estimate, an error below this is what rounding or a calibration's tolerance leaves.
_ROUNDING = 1e-7
_UNKNOWN_SKEWNESS = "The limits do not allow for skewness, which needs influence values."


@dataclass(frozen=True)
class Quantity:
    """What is known of some estimates before sampling. Each field is one value for all, or one for each."""

    #: The robust rule of those that are amounts. Signed ones have `signed_rule`.
    rule: Interval = robust.amount_limits
    signed_rule: Interval = robust.skewed_limits
    #: The least and the most that it can be.
    bounds: tuple[Floats | float, Floats | float] | None = None
    #: Whether it is a number of units.
    is_count: Any = False
    #: For a mean of terms that are mostly zero, such as shortfalls: the size of one that is not.
    term: Any = 0.0
    #: Whether it is a share or count of the design's own strata or margins, and so exact if it has no error.
    is_of_design: Any = False
    #: Whether one PSU can bend it so far that its error must be the jackknife's.
    is_jackknifed: bool = False


ANY_AMOUNT = Quantity()


def widened(record: Record, more: Floats) -> Record:
    """With one more error, independent of the others."""
    return replace(record, wider_error=np.hypot(record.error, more))


def widened_for_bias(record: Record, bias: Floats) -> Record:
    how = record.context.facts.get("Intervals", "Wald")
    return widened(record, bias).stating({"Intervals": f"{how}, and widened for the estimated bias"})


def with_share_limits(record: Record, scope: Scope, is_named: bool = False, unconfined: bool = False) -> Record:
    """For a record of shares that holds its classical rule. A rule that the user named stays under robust inference.

    `unconfined` says that the estimator can leave [0, 1]. A scope of one domain speaks for all of the record's.
    """
    context = record.context
    if not context.robust:
        return replace(record, context=_cautioning_shares(record, scope, record.estimate), scale="share")
    rule: Interval = robust.share_limits
    name = "Wilson"
    if is_named:
        (classical,) = record.intervals.values()
        rule = robust.Named(classical)
        name = context.facts["Intervals"]
    elif unconfined:
        rule = robust.unconfined_share_limits
        name = "Wilson or Wald, whichever is further out"
    context = context.stating({"Intervals": f"robust {name}"})
    return replace(record, context=context, interval=rule, wider_error=_share_error(record, scope), scale="share")


def with_limits(
    record: Record,
    scope: Scope,
    statistic: Statistic,
    is_named: bool = False,
    quantity: Quantity = ANY_AMOUNT,
    measured: Measured | None = None,
) -> Record:
    """For a record of any statistic's (domains, outputs) estimates that holds its scales and its classical rule."""
    is_share = (record.scales == "share") | isinstance(record.interval, intervals.ForProportion)
    if is_share.all():
        record = with_share_limits(record, scope, is_named)
        if not record.context.robust:
            return record
        error = np.where(_is_exact(record, scope, quantity), 0, record.error)
        return replace(record, wider_error=error, shape=Shape(inflation=_leverage(record, scope)))
    may_be_skewed = ~is_share & (record.se > _ROUNDING * np.abs(record.estimate))
    if record.context.robust:
        skew = _robust_skewness(record, scope, statistic, quantity, measured, may_be_skewed)
        return _with_robust_limits(record, scope, statistic, quantity, skew)
    context = _cautioning_shares(record, scope, np.where(is_share, record.estimate, np.nan))
    # The caution waits for a summary.
    caution = cautions.Skewed(scope, cache(partial(skewness, scope, statistic)), may_be_skewed)
    return replace(record, context=context.cautioning(caution))


def _has_single_rows(scope: Scope) -> bool:
    """Whether no two respondents share a PSU. Rows of zero weight that were dropped are filed under another's."""
    design = scope.design
    if scope.psus.part is None or design.clusters is None:
        return True
    if design.merged is not None or len(design.clusters.stratum) < np.count_nonzero(design.weights):
        return False
    return bool(np.bincount(design.clusters.psu[design.weights != 0]).max(initial=0) <= 1)


def _robust_skewness(
    record: Record, scope: Scope, statistic: Statistic, quantity: Quantity, measured: Measured | None, is_skewed: Bools
) -> Floats | None:
    """What the limits allow for, or None if that cannot be found."""
    if _has_single_rows(scope):  # they add one case each, so a count of them has no long tail
        is_skewed = is_skewed & ~np.asarray(quantity.is_count)
    # A jackknife's error and degrees of freedom already answer to one large unit.
    if quantity.is_jackknifed or not is_skewed.any():
        return np.zeros(len(is_skewed))
    found = skewness(scope, statistic, measured)
    if found is None:
        return None
    found = found * is_skewed
    if isinstance(statistic, Quotient):
        # Where a few PSUs hold the weight, they alone make the skewness, and leverage and Student's point allow for it.
        found *= np.cbrt(1 - LEAST_DF / np.maximum(record.by_row(scope.precision.df), LEAST_DF))
    return found


def _robust_context(context: Context, scope: Scope, quantity: Quantity, skew: Floats | None) -> Context:
    how = "robust, allowing for skewness"
    if quantity.is_jackknifed:
        how = f"{context.facts['Intervals']}, on the jackknife's error"
    context = context.stating({"Intervals": how})
    if skew is None:
        context = context.noting(_UNKNOWN_SKEWNESS)
    else:
        context = context.cautioning(cautions.LongTail(skew.reshape(scope.count, -1)), cautions.LONG_TAIL_ADVICE)
    if quantity.rule is robust.spread_limits:
        context = context.cautioning(cautions.FewPSUs(scope.precision.df), cautions.FEW_PSUS_ADVICE)
    return context


def _with_robust_limits(
    record: Record, scope: Scope, statistic: Statistic, quantity: Quantity, skew: Floats | None
) -> Record:
    leverage = _leverage(record, scope)
    # A jackknife that estimates afresh without each PSU has undone its pull already.
    is_refitted = scope.is_jackknife and (statistic.refit is not None or not isinstance(statistic, Influence))
    inflation: Floats | float = 1.0 if isinstance(statistic, Total) or is_refitted else leverage
    if quantity.is_jackknifed and (jackknife := jackknifed(scope, statistic)) is not None:
        record = replace(record, row_df=np.minimum(record.df, np.maximum(jackknife.df, LEAST_DF)))
        inflation = 1.0 if is_refitted else jackknife.inflation
    is_share = record.scales == "share"
    is_exact = _is_exact(record, scope, quantity)
    share_error = np.where(is_exact, 0, _share_error(record, scope))
    error = np.where(is_share, share_error, record.se * np.sqrt(inflation))

    # One more case takes the place of a row that is none, and the other way round.
    one_row = record.by_row(scope.precision.one_row)
    size = record.by_row(scope.weight_sums)
    case_weight = np.where(quantity.is_count & ~is_exact, one_row * size, 0)
    cases = np.clip(np.nan_to_num(divide(record.estimate, size)), 0, 1)
    shape = Shape(
        one_row=np.nan_to_num(case_weight * (1 - cases) + quantity.term * one_row),
        one_row_less=np.nan_to_num(case_weight * cases),
        skewness=np.zeros(len(error)) if skew is None else skew,
        inflation=np.where(is_share, leverage, inflation),
    )
    every_rule = {"share": robust.share_limits, "amount": quantity.rule, "signed": quantity.signed_rule}
    rules = {scale: every_rule[scale] for scale in record.intervals}
    context = _robust_context(record.context, scope, quantity, skew)
    return replace(record, context=context, interval=rules, wider_error=error, shape=shape, bounds=quantity.bounds)


def _is_exact(record: Record, scope: Scope, quantity: Quantity) -> Bools:
    whole = np.where(record.scales == "share", 1, record.by_row(scope.weight_sums))
    return quantity.is_of_design & (record.se <= _ROUNDING * whole)


def _leverage(record: Record, scope: Scope) -> Floats:
    return record.by_row(scope.precision.leverage)


def _share_error(record: Record, scope: Scope) -> Floats:
    domain = 0 if scope.count == 1 else record.layout.domain
    return robust.share_error(record.se**2, scope.precision.leverage[domain], scope.precision.one_row[domain])


def _cautioning_shares(record: Record, scope: Scope, shares: Floats) -> Context:
    domain = np.minimum(record.layout.domain, scope.count - 1)
    context = record.context.cautioning(cautions.RareShares(scope, shares, domain))
    return context.cautioning(cautions.Certain(scope, shares, record.se, domain))
