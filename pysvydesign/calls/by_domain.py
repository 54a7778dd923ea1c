"""From weights to an estimate and its influence values, domain by domain."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pysvydesign.core.arrays import Floats
from pysvydesign.variance.contract import Influence, Scope

#: From a domain's number and the weights of its rows, to its (outputs,) estimate.
Estimate: TypeAlias = Callable[[int, Floats], Floats]
#: The same, with the (outputs, rows) derivative of that estimate with respect to each row's weight.
Linearise: TypeAlias = Callable[[int, Floats], tuple[Floats, Floats]]


def each_domain(scope: Scope, outputs: int, estimate: Estimate, weights: Floats) -> Floats:
    """The (domains, outputs) estimates under some weights. A domain that is left without weight has NaN."""
    found = np.full((scope.count, outputs), np.nan)
    for domain in np.flatnonzero(scope.sizes).tolist():
        domain_weights = weights if scope.domain is None else weights[scope.members(domain)]
        if domain_weights[0] or domain_weights.any():
            found[domain] = estimate(domain, domain_weights)
    return found


def linearised_by_domain(scope: Scope, outputs: int, linearise: Linearise, refit: Estimate | None = None) -> Influence:
    """Any estimator as a statistic that every design can measure.

    With `refit`, a replicate design estimates afresh under each replicate's weights. Without it, the influence
    values go through the replicates, which suits an estimator that is not smooth: a jackknife cannot bear one.
    """
    estimate = np.full((scope.count, outputs), np.nan)
    influence = np.empty((outputs, len(scope.weights)))
    for domain in np.flatnonzero(scope.sizes).tolist():
        rows = scope.members(domain)
        estimate[domain], influence[:, rows] = linearise(domain, scope.weights[rows])
    if refit is None:
        return Influence(scope, estimate, influence)
    return Influence(scope, estimate, influence, lambda weights: each_domain(scope, outputs, refit, weights))
