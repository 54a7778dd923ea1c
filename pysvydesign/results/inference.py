"""What a result's limits rest on, under either kind of inference."""

from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from pysvydesign.arrays import Floats, Ints
from pysvydesign.results import cautions
from pysvydesign.results.layout import Context
from pysvydesign.results.record import Scale, Scales
from pysvydesign.variance import intervals, robust
from pysvydesign.variance.contract import Scope, Statistic, Total
from pysvydesign.variance.intervals import Interval, Shape
from pysvydesign.variance.skewness import skewness

_UNKNOWN_SKEWNESS = "The limits do not allow for skewness, which needs influence values."


@dataclass(frozen=True)
class Basis:
    """A result's context, and the keywords of `Estimates` that say how its limits are made."""

    context: Context
    options: dict[str, Any] = field(default_factory=dict)

    def widened(self, se: Floats, more: Floats) -> "Basis":
        """With one more error, independent of the others."""
        return replace(self, options=self.options | {"error": np.hypot(self.options.get("error", se), more)})

    def counting_bias(self, se: Floats, bias: Floats) -> "Basis":
        how = self.context.facts.get("Intervals", "Wald")
        context = _described(self.context, f"{how}, and widened for the estimated bias")
        return replace(self.widened(se, bias), context=context)


def share_basis(
    context: Context,
    scope: Scope,
    shares: Floats,
    se: Floats,
    domain: Ints,
    interval: Interval,
    is_named: bool = False,
    unconfined: bool = False,
) -> Basis:
    """`interval` is the classical rule. One that the user named is kept under robust inference too.

    `unconfined` says that the estimator can leave [0, 1].
    """
    if not context.robust:
        context = context.cautioning(cautions.RareShares(scope, shares, domain))
        context = context.cautioning(cautions.Certain(scope, shares, se, domain))
        return Basis(context, {"interval": interval, "scale": "share"})
    own = 0 if scope.count == 1 else domain
    error = robust.share_error(se**2, scope.precision.leverage[own], scope.precision.one_row[own])
    rule: Interval = robust.share_limits
    name = "Wilson"
    if is_named:
        rule = robust.Named(interval)
        name = context.facts["Intervals"]
    elif unconfined:
        rule = robust.unconfined_share_limits
        name = "Wilson or Wald, whichever is further out"
    return Basis(_described(context, f"robust {name}"), {"interval": rule, "error": error, "scale": "share"})


def basis_of(
    context: Context,
    scope: Scope,
    statistic: Statistic,
    estimate: Floats,
    se: Floats,
    scale: Scale | Scales = "amount",
    interval: Interval = intervals.wald,
    is_named: bool = False,
) -> Basis:
    """For the flat (domains, outputs) estimates of any statistic. `interval` is the classical rule."""
    domain = np.repeat(np.arange(scope.count), len(estimate) // scope.count)
    scale = "share" if isinstance(interval, intervals.ForProportion) else scale
    is_share = np.broadcast_to(np.asarray(scale) == "share", estimate.shape)
    shares = share_basis(context, scope, np.where(is_share, estimate, np.nan), se, domain, interval, is_named)
    if is_share.all():
        return shares
    context = context if context.robust else shares.context
    # Classical limits leave it to the caution, which waits for a summary.
    find_skewness = cache(partial(skewness, scope, statistic))
    context = context.cautioning(cautions.Skewed(scope, find_skewness, ~is_share))
    if not context.robust:
        return Basis(context, {"interval": interval, "scale": scale})

    found = find_skewness()
    if found is None:
        context = replace(context, notes=(*context.notes, _UNKNOWN_SKEWNESS))
    leverage = 1.0 if isinstance(statistic, Total) else scope.precision.leverage[domain]
    rules = {name: robust.skewed_limits for name in np.unique(scale).tolist() if name != "share"}
    options = {
        "interval": rules | ({"share": robust.share_limits} if is_share.any() else {}),
        "error": np.where(is_share, shares.options["error"], se * np.sqrt(leverage)),
        "shape": Shape(skewness=0.0 if found is None else found),
        "scale": scale,
    }
    return Basis(_described(context, "robust, allowing for skewness"), options)


def rests_on_rmse(context: Context) -> bool:
    """Whether the limits count the error of borrowing from other domains."""
    return "RMSE" in context.facts.get("Intervals", "")


def _described(context: Context, how: str) -> Context:
    return replace(context, facts=context.facts | {"Intervals": how})
