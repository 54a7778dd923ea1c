"""Fits a model in each domain and under each replicate, and hands what follows from it to the design."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from pysvydesign.calls.by_domain import linearised_by_domain
from pysvydesign.core.arrays import Floats, Ints, offsets_of
from pysvydesign.core.progress import progress
from pysvydesign.models.base import Cause, Model
from pysvydesign.variance.contract import Influence, Scope, Statistic
from pysvydesign.variance.influence import RowInfluence, row_values
from pysvydesign.variance.replicated import DeviationCovariance, ReplicatedScope

_MOST_BLOCK = 25_000_000  # entries

#: From a domain, the numbers of some replicates and their (replicates, rows) weights there, to their values.
Repeat: TypeAlias = Callable[[int, slice, Floats], Floats]


@dataclass(frozen=True)
class Linearised:
    """Some estimates of one domain."""

    value: Floats
    #: (k, rows): the influence values; or with `loadings`, what they are combinations of.
    scores: Floats
    #: (replicates, estimates), where they were estimated afresh under each replicate.
    replicates: Floats | None = None
    #: (estimates, coefficients): the derivative with respect to the coefficients that they come from.
    gradient: Floats | None = None
    #: (estimates, k). A design applies them to its PSUs' totals, which are far fewer than the rows.
    loadings: Floats | None = None

    @cached_property
    def influence(self) -> Floats:
        return self.scores if self.loadings is None else self.loadings @ self.scores

    def mapped(self, matrix: Floats) -> "Linearised":
        """Linear functions of them."""
        replicates = None if self.replicates is None else self.replicates @ matrix.T
        gradient = matrix if self.gradient is None else matrix @ self.gradient
        loadings = matrix if self.loadings is None else matrix @ self.loadings
        return Linearised(matrix @ self.value, self.scores, replicates, gradient, loadings)

    def logarithm(self) -> "Linearised":
        assert self.gradient is not None
        replicates = None if self.replicates is None else np.log(self.replicates)
        scale = self.value[:, None]
        return Linearised(np.log(self.value), self.influence / scale, replicates, self.gradient / scale)

    def split(self, count: int) -> list["Linearised"]:
        """Into so many parts of equal size."""
        if count == 1:
            return [self]
        size = len(self.value) // count
        return [
            Linearised(
                self.value[part],
                self.influence[part],
                None if self.replicates is None else self.replicates[:, part],
                None if self.gradient is None else self.gradient[part],
            )
            for part in (slice(start, start + size) for start in range(0, len(self.value), size))
        ]

    @classmethod
    def joined(cls, parts: Sequence["Linearised"]) -> "Linearised":
        if len(parts) == 1:
            return parts[0]
        replicates = [part.replicates for part in parts if part.replicates is not None]
        gradients = [part.gradient for part in parts if part.gradient is not None]
        return cls(
            np.concatenate([part.value for part in parts]),
            np.vstack([part.influence for part in parts]),
            np.hstack(replicates) if replicates else None,
            np.vstack(gradients) if gradients else None,
        )


def with_replicates(
    scope: Scope, parts: Mapping[int, Linearised], repeat: Repeat, workspace: int = 0
) -> dict[int, Linearised]:
    """On a replicate design, the parts with their values under every replicate.

    Where `repeat` finds none, the linearised value stands in: to leave the replicate out would shrink the variance.
    `workspace` is how many numbers `repeat` holds for each replicate.
    """
    if not isinstance(scope, ReplicatedScope):
        return dict(parts)
    count = scope.replicates.count
    values = {domain: np.empty((count, len(part.value))) for domain, part in parts.items()}
    step = max(1, _MOST_BLOCK // (len(scope.weights) + workspace))
    # Rows go in order of domain, so that each domain's weights are a slice.
    index = scope.rows.index
    if scope.domain is not None:
        order = np.concatenate([scope.members(domain) for domain in range(scope.count)])
        index = order if index is None else index[order]
    offsets = offsets_of(scope.sizes)
    held = np.empty((min(step, count), len(scope.weights)))
    for start in progress(range(0, count, step), "Replicates"):
        block = slice(start, min(start + step, count))
        weights = held[: block.stop - start]
        for replicate, row_weights in enumerate(weights, start):
            if index is None:
                row_weights[:] = scope.replicates.weights(replicate)
            else:
                scope.replicates.weights(replicate).take(index, out=row_weights, mode="clip")
        for domain, part in parts.items():
            row_weights = weights[:, offsets[domain] : offsets[domain + 1]]
            with np.errstate(all="ignore"):
                found = repeat(domain, block, row_weights)
            lost = ~np.isfinite(found)
            doubtful = np.flatnonzero(row_weights[:, 0] == 0)
            lost[doubtful[~row_weights[doubtful].any(axis=1)]] = True
            some = lost.any(axis=1)
            if some.any():
                changes = row_weights[some] - scope.weights[scope.members(domain)]
                found[some] = np.where(lost[some], part.value + changes @ part.influence.T, found[some])
            values[domain][block] = found
    return {domain: replace(part, replicates=values[domain]) for domain, part in parts.items()}


def refitted(
    scope: Scope, models: Mapping[int, Model], fits: Mapping[int, Linearised]
) -> tuple[dict[int, Linearised], dict[int, dict[int, Cause]]]:
    """The fits with their replicates'; and for each domain, why each replicate that has no fit has none."""
    failures: dict[int, dict[int, Cause]] = {}

    def repeat(domain: int, block: slice, weights: Floats) -> Floats:
        found, causes = models[domain].refit(fits[domain].value, weights)
        for position, cause in causes.items():
            found[position] = np.nan
            failures.setdefault(domain, {})[block.start + position] = cause if weights[position].any() else "no weight"
        return found

    found = with_replicates(scope, fits, repeat, 4 * max(model.size for model in models.values()) ** 2)
    if failures:
        found |= _at_least_linearised(scope, {domain: found[domain] for domain in failures}, models)
    return found, failures


def _at_least_linearised(
    scope: Scope, fits: Mapping[int, Linearised], models: Mapping[int, Model]
) -> dict[int, Linearised]:
    """The replicates, spread out until no coefficient's error is below its linearised one."""
    assert isinstance(scope, ReplicatedScope)
    shown = {domain: fit.mapped(models[domain].report) for domain, fit in fits.items()}
    plain = {domain: Linearised(part.value, part.influence) for domain, part in shown.items()}
    linearised = scope.measure(statistic_of(scope, plain)).variance.reshape(scope.count, -1)
    found = {}
    for domain, fit in fits.items():
        part = shown[domain]
        assert fit.replicates is not None and part.replicates is not None
        replicated = np.diagonal(DeviationCovariance.of(part.replicates, part.value, scope.replication)())
        stretch = np.sqrt(np.max(linearised[domain, replicated > 0] / replicated[replicated > 0], initial=1))
        found[domain] = replace(fit, replicates=fit.value + stretch * (fit.replicates - fit.value))
    return found


class _Loaded(Influence):
    """The estimates of a single domain, whose influence values are combinations of scores."""

    def __init__(self, scope: Scope, part: Linearised, loadings: Floats) -> None:
        super().__init__(scope, part.value[None], part.scores)
        self._loadings = loadings

    def linearise(self, changes: Floats, totals: Floats, domain: Ints) -> Floats:
        return changes @ self._loadings.T


def statistic_of(scope: Scope, parts: Mapping[int, Linearised]) -> Statistic:
    """The parts as one statistic. A domain with fewer estimates than another, or none, is padded with zeros."""
    outputs = max(len(part.value) for part in parts.values())

    def linearise(domain: int, weights: Floats) -> tuple[Floats, Floats]:
        if domain not in parts:
            return np.zeros(outputs), np.zeros((outputs, len(weights)))
        part = parts[domain]
        lacking = outputs - len(part.value)
        if not lacking:
            return part.value, part.influence
        return np.pad(part.value, (0, lacking)), np.pad(part.influence, [(0, lacking), (0, 0)])

    if scope.count == 1 and parts[0].loadings is not None:
        statistic: Statistic = _Loaded(scope, parts[0], parts[0].loadings)
    else:
        statistic = linearised_by_domain(scope, outputs, linearise)
    kept = {domain: part.replicates for domain, part in parts.items() if part.replicates is not None}
    if kept:
        statistic.replicated = np.zeros((len(next(iter(kept.values()))), scope.count, outputs))
        for domain, replicates in kept.items():
            statistic.replicated[:, domain, : replicates.shape[1]] = replicates
    return statistic


def joint_covariance(scope: Scope, parts: Mapping[int, Linearised]) -> Floats:
    """Of the parts' estimates, one domain after another."""
    unpadded = _unpadded(parts)
    return scope.measure(statistic_of(scope, parts)).covariance()[np.ix_(unpadded, unpadded)]


def joint_influence(scope: Scope, parts: Mapping[int, Linearised]) -> RowInfluence:
    """In the same order."""
    return RowInfluence(scope.design, lambda: row_values(scope, statistic_of(scope, parts))[:, _unpadded(parts)])


def _unpadded(parts: Mapping[int, Linearised]) -> Ints:
    outputs = max(len(part.value) for part in parts.values())
    return np.concatenate([domain * outputs + np.arange(len(part.value)) for domain, part in parts.items()])
