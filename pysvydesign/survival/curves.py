"""Survival curves, as Kaplan and Meier's estimator or a Cox model gives them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeAlias

import numpy as np

from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.models.base import Covariates
from pysvydesign.models.likelihood import row_blocks
from pysvydesign.models.margins import Predictor
from pysvydesign.models.solution import Linearised, statistic_of, with_replicates
from pysvydesign.survival.cox import ProportionalHazards, SurvivalAtTimes
from pysvydesign.survival.risk_sets import RiskSets, TimeScale, per
from pysvydesign.variance.contract import Scope
from pysvydesign.variance.linearised import LinearisedScope
from pysvydesign.variance.replicated import DeviationCovariance, ReplicatedScope
from pysvydesign.variance.running import RunningInfluence

_FEW_TIMES = 8
_MOST_INFLUENCE = 4_000_000  # entries held at once


def _hazards(sets: RiskSets, weights: Floats) -> tuple[Floats, Floats]:
    """Each slot's hazard, and the weight at risk."""
    at_risk = sets.at_risk(weights)
    hazard = per(sets.failing(weights), at_risk)
    hazard[np.abs(hazard - 1) < 1e-11] = 1
    return hazard, at_risk


def log_rank_residuals(sets: RiskSets, groups: Floats, weights: Floats, rho: float, gamma: float) -> Floats:
    """Each row's part in the observed less the expected events of (groups, rows) indicators.

    They are the score residuals of a Cox model at zero. A time counts as S^ρ (1 - S)^γ, for survival S just before it.
    """
    hazard, at_risk = _hazards(sets, weights)
    curves = np.split(1 - hazard, sets.bounds[1:-1])
    before = np.clip(np.concatenate([np.append(1, np.cumprod(factors[:-1])) for factors in curves]), 0, 1)
    emphasis = before**rho * (1 - before) ** gamma
    shares = per(sets.at_risk(groups * weights), at_risk)
    observed = sets.at_own_event(emphasis) * (groups - shares.take(sets.exit, axis=1))
    counted = emphasis * hazard
    return observed - groups * sets.exposure(counted) + sets.exposure(counted * shares)


class SurvivalCurve(ABC):
    """One curve of one domain, whose own scope is `scope`."""

    scope: Scope
    #: The times of events, after minus infinity; and survival from each of them on.
    times: Floats
    survival: Floats
    #: When follow-up ends.
    end: float
    #: Whether it rests on a group within one PSU, and so has no degrees of freedom.
    is_lone = False
    scale: TimeScale

    def _steps(self, times: Floats) -> Ints:
        return np.searchsorted(self.times, times + self.scale.tolerance, side="right") - 1

    def carried(self, times: Floats) -> Floats:
        """Survival, carried on past the end of follow-up."""
        return self.survival[self._steps(times)]

    def __call__(self, times: Floats) -> Floats:
        """Unknown after follow-up has ended, unless nobody was left."""
        found = self.carried(times)
        return np.where((times > self.end + self.scale.tolerance) & (found > 0), np.nan, found)

    @abstractmethod
    def influence(self, times: Floats) -> RunningInfluence: ...

    @abstractmethod
    def repeated(self, times: Floats, block: slice, weights: Floats) -> Floats:
        """The (replicates, times) survival, for the numbers and weights of some replicates."""

    def unseen(self, times: Floats) -> Floats:
        """How far a model's unseen row would move it."""
        return np.zeros(len(times))

    def linearised(self, times: Floats) -> Linearised:
        part = Linearised(self.carried(times), self.influence(times).by_row())
        return with_replicates(self.scope, {0: part}, lambda _, *replicates: self.repeated(times, *replicates))[0]

    def covariance(self, times: Floats) -> Floats:
        if isinstance(self.scope, ReplicatedScope):
            return _replicated(self.scope, {0: [(self, times)]})[0]()
        return self.scope.covariance(self.influence(times))

    def variance_by_row(self, times: Floats) -> Floats:
        """From every row's influence at each time."""
        step = max(_MOST_INFLUENCE // len(self.scope.weights), _FEW_TIMES)
        parts = (self.linearised(times[start : start + step]) for start in range(0, len(times), step))
        return np.concatenate([self.scope.measure(statistic_of(self.scope, {0: part})).variance for part in parts])

    def checked(self, times: Floats, variance: Floats) -> Floats:
        """An error far below a simple random sample's may be hidden within one PSU, which only the rows can show."""
        survival = self.carried(times)
        is_doubtful = variance < 0.1 * (survival * (1 - survival)) ** 2 / len(self.scope.weights)
        if is_doubtful.any() and self.scope.df[0] > 0:
            variance[is_doubtful] = self.variance_by_row(times[is_doubtful])
        return variance


#: For each domain, some curves and their times.
CurvesAt: TypeAlias = Mapping[int, Sequence[tuple[SurvivalCurve, Floats]]]


def _replicated(scope: ReplicatedScope, curves: CurvesAt) -> dict[int, DeviationCovariance]:
    """Of each domain's curves in turn, from one pass over the replicates."""
    parts = {}
    for domain, pairs in curves.items():
        survival = np.concatenate([curve.carried(times) for curve, times in pairs])
        # Influence values serve only a replicate without weight in the domain, and there they add up to nothing.
        parts[domain] = Linearised(survival, np.zeros((0, scope.sizes[domain])), loadings=np.zeros((len(survival), 0)))

    def repeat(domain: int, block: slice, weights: Floats) -> Floats:
        return np.hstack([curve.repeated(times, block, weights) for curve, times in curves[domain]])

    return {
        domain: DeviationCovariance.of(np.asarray(part.replicates), part.value, scope.replication)
        for domain, part in with_replicates(scope, parts, repeat).items()
    }


def variances(scope: Scope, curves: CurvesAt) -> Iterator[Floats]:
    """Of each curve at its times, domain by domain."""
    if isinstance(scope, ReplicatedScope):
        for domain, covariance in _replicated(scope, curves).items():
            found = np.square(covariance.deviations).sum(axis=0)
            for curve, times in curves[domain]:
                yield curve.checked(times, found[: len(times)])
                found = found[len(times) :]
        return
    for curve, times in chain.from_iterable(curves.values()):
        assert isinstance(curve.scope, LinearisedScope)
        if len(times) <= _FEW_TIMES:
            yield curve.variance_by_row(times)
        else:
            yield curve.checked(times, curve.influence(times).variance(curve.scope))


class ProductLimit(SurvivalCurve):
    def __init__(self, scope: Scope, sets: RiskSets) -> None:
        self.scope = scope
        self._sets = sets
        self.scale = sets.scale
        self.times = sets.times
        self._hazard, self._at_risk = _hazards(sets, scope.weights)
        self.survival = np.cumprod(1 - self._hazard)
        self.end = float(sets.ends[0])
        #: Whether the curve reaches zero while some rows have yet to enter.
        self.empties_early = bool(self.survival[sets.entry.max()] == 0)

    def influence(self, times: Floats) -> RunningInfluence:
        slots = self._steps(times)
        per_survivor = per(np.ones(len(self.times)), self._at_risk * (1 - self._hazard))
        on_hazard = self._sets.accrued(slots, per_survivor, self._hazard * per_survivor)
        return replace(on_hazard, estimate=self.survival[slots], scale=-self.survival[slots])

    def repeated(self, times: Floats, block: slice, weights: Floats) -> Floats:
        slots = self._steps(times)
        blocks = row_blocks(len(weights), weights.shape[1], least=1)
        hazards = (_hazards(self._sets, weights[sets])[0] for sets in blocks)
        return np.vstack([np.cumprod(1 - hazard, axis=1)[:, slots] for hazard in hazards])


@dataclass(frozen=True)
class CoxFit:
    """One domain's model and its fit, with that domain's own scope."""

    scope: Scope
    model: ProportionalHazards
    fit: Linearised
    #: The shift of the coefficients that robust limits allow for.
    unseen: Floats

    def baseline(self, slots: Ints) -> RunningInfluence:
        """The cumulative hazard at some slots of one stratum."""
        return self.model.baseline_influence(self.fit.value, self.scope.weights, self.fit.influence, slots)

    def replicates(self, block: slice) -> Floats:
        assert self.fit.replicates is not None
        return self.fit.replicates[block]

    def at(self, times: Floats) -> Predictor:
        """What predicts survival at some times."""
        slots = [self.model.sets.slot_at(stratum, times) for stratum in range(len(self.model.sets.ends))]
        baseline = Linearised.joined([Linearised(part.estimate, part.by_row()) for part in map(self.baseline, slots)])

        def repeat(domain: int, block: slice, weights: Floats) -> Floats:
            return self.model.baseline(self.replicates(block), weights, np.concatenate(slots))

        baseline = with_replicates(self.scope, {0: baseline}, repeat)[0]
        return Predictor(SurvivalAtTimes(len(times)), Linearised.joined([self.fit, baseline]))


class PredictedCurve(SurvivalCurve):
    def __init__(self, fit: CoxFit, row: Covariates, is_lone: bool) -> None:
        """`row` is one row, in the model's basis."""
        assert row.stratum is not None
        self.scope = fit.scope
        self.is_lone = is_lone
        self._fit = fit
        self._row = row
        stratum = int(row.stratum[0])
        sets = fit.model.sets
        self._slots = np.arange(sets.bounds[stratum], sets.bounds[stratum + 1])
        self.scale = sets.scale
        self.times = sets.times[self._slots]
        self.survival = self._survival(fit.fit.value[None], fit.scope.weights[None], self._slots)[0]
        self.end = float(sets.ends[stratum])

    def _risk(self, coefficients: Floats) -> Floats:
        return np.exp(coefficients @ self._row.x.T + self._row.offset)

    def _survival(self, coefficients: Floats, weights: Floats, slots: Ints) -> Floats:
        return np.exp(-self._risk(coefficients) * self._fit.model.baseline(coefficients, weights, slots))

    def influence(self, times: Floats) -> RunningInfluence:
        baseline = self._fit.baseline(self._slots[self._steps(times)])
        survival = self.carried(times)
        loadings = baseline.loadings + baseline.estimate[:, None] * self._row.x
        scale = -self._risk(self._fit.fit.value) * survival
        return replace(baseline, estimate=survival, scale=scale, loadings=loadings)

    def unseen(self, times: Floats) -> Floats:
        influence = self.influence(times)
        return influence.scale * (influence.loadings @ self._fit.unseen)

    def repeated(self, times: Floats, block: slice, weights: Floats) -> Floats:
        return self._survival(self._fit.replicates(block), weights, self._slots[self._steps(times)])
