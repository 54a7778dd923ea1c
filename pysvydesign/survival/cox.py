"""Cox's model under weights (Binder 1992), with strata, delayed entry, and Efron's or Breslow's rule for ties."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, divide, group_sums
from pysvydesign.core.errors import SurveyError
from pysvydesign.models.base import Cause, Caution, Covariates, LinearPredictor, PredictionRule
from pysvydesign.models.likelihood import Likelihood, cross_products, row_blocks
from pysvydesign.survival.risk_sets import RiskSets, Spells, per
from pysvydesign.variance.running import RunningInfluence

_FALSE_ALARMS = 0.01
_OUTLIVED = Caution(
    "in {}, some row lasts far longer than proportional hazards allow.",
    "A few such units can move the coefficients by more than their errors show, even robust ones. Look at "
    "the lowest residuals(), and try strata() or effects that change with time.",
)


class _Events:
    """Sums by event. Under Efron's rule, the k-th of d tied events finds k/d of each of them gone from its risk set."""

    def __init__(self, sets: RiskSets, efron: bool) -> None:
        self.sets = sets
        self.tied = np.ones(len(sets.events))
        self._is_efron = efron
        if ties := sets.ties:
            self.tied[ties.events] = ties.count
            self._tied_rows = sets.events[ties.events]
            self._gone = ties.earlier / ties.count

    def mean_of_tied(self, values: Floats) -> Floats:
        """For each event, of the rows whose event is then."""
        means = values.take(self.sets.events, axis=-1)
        if ties := self.sets.ties:
            means[..., ties.events] = ties.shared(values.take(self._tied_rows, axis=-1)) / ties.count
        return means

    def over_risk_set(self, values: Floats) -> Floats:
        """For each event."""
        sums = self.sets.at_risk_by_event(values)
        if self._is_efron and (ties := self.sets.ties):
            sums[..., ties.events] -= self._gone * ties.shared(values.take(self._tied_rows, axis=-1))
        return sums

    def over_follow_up(self, by_event: Floats) -> Floats:
        """For each row, the sum over the events for which it is at risk."""
        return self.less_absences(self.sets.exposure(self.sets.by_slot(by_event)), by_event)

    def less_absences(self, sums: Floats, by_event: Floats) -> Floats:
        """Takes off each row's sum, in place, the part of its own slot for which it is gone."""
        if self._is_efron and (ties := self.sets.ties):
            sums[..., self._tied_rows] -= ties.shared(self._gone * by_event.take(ties.events, axis=-1))
        return sums


class _Terms:
    """The partial likelihood's parts. Each has a first axis for the sets of weights, and is worked out once."""

    def __init__(self, events: _Events, rows: Covariates, coefficients: Floats, weights: Floats) -> None:
        self._events = events
        self._x = rows.x
        predictor = np.dot(coefficients, rows.x.T)
        predictor += rows.offset
        #: Of each row: exp(x'β).
        self.risk = np.exp(predictor, out=predictor)
        self._weighted_risk = weights * self.risk
        #: Of each event: the weighted risk of its risk set, and the mean weight of those tied with it.
        self.size = events.over_risk_set(self._weighted_risk)
        self.weight = events.mean_of_tied(weights)
        self.hazard = per(self.weight, self.size)

    def column_blocks(self) -> Iterator[slice]:
        """Sums over risk sets make several copies of their columns, so a large matrix goes a part at a time."""
        return row_blocks(self._x.shape[1], self._weighted_risk.size, least=1)

    @cached_property
    def expected(self) -> Floats:
        """Each row's expected events."""
        found = self._events.over_follow_up(self.hazard)
        found *= self.risk
        return found

    @cached_property
    def means(self) -> Floats:
        """(sets, columns, events): of the covariates in each event's risk set."""
        means = np.empty((len(self.size), self._x.shape[1], self.size.shape[1]))
        for block in self.column_blocks():
            sums = self._events.over_risk_set(self._x.T[block] * self._weighted_risk[:, None])
            means[:, block] = per(sums, self.size[:, None])
        return means

    @cached_property
    def deviations(self) -> Floats:
        """(columns, rows), for one set: each row's distance from its risk sets, summed with its expected events."""
        deviations = self.expected * self._x.T
        for block in self.column_blocks():
            deviations[block] -= self.risk * self._events.over_follow_up(self.hazard * self.means[0, block])
        return deviations


class ProportionalHazards(LinearPredictor, Likelihood):
    #: A row that outlasts its hazard has a residual without bound.
    has_long_tailed_scores = True

    def __init__(self, rows: Covariates, spells: Spells, strata: int, efron: bool, weights: Floats) -> None:
        assert rows.stratum is not None
        totals = np.column_stack([np.bincount(rows.stratum, np.abs(weights) * column, strata) for column in rows.x.T])
        centres = divide(totals, np.bincount(rows.stratum, np.abs(weights), strata)[:, None])
        super().__init__(rows, np.nan_to_num(centres))
        self.y = np.column_stack([spells.start, spells.stop, spells.event, rows.stratum])
        self.sets = RiskSets(spells, rows.stratum, strata)
        self._events = _Events(self.sets, efron)
        self._latest: tuple[tuple[bytes, bytes], _Terms] | None = None

    @classmethod
    def build(
        cls, rows: Ints, covariates: Covariates, spells: Spells, strata: int, efron: bool, weights: Floats
    ) -> Self:
        if not spells.event[rows].any():
            raise SurveyError("No fitted row has an event, so there is no hazard to model. Check the coding.")
        return cls(covariates, spells.take(rows), strata, efron, weights[rows])

    def caution(self, coefficients: Floats, weights: Floats) -> Caution | None:
        """Under the model, a row's expected events are a censored unit exponential, which bounds the largest of n."""
        expected = self._terms(coefficients, weights).expected[0]
        return _OUTLIVED if expected.max() > np.log(len(expected) / _FALSE_ALARMS) else None

    def unseen_score(self, coefficients: Floats, weights: Floats, open_weights: Floats) -> Floats:
        """Of a censored row with the covariates of one row of its stratum, and the follow-up of another."""
        terms = self._terms(coefficients, weights)
        stratum = self.rows.stratum
        assert stratum is not None
        strata = len(self.sets.ends)
        chances = np.abs(weights) / np.abs(weights).sum()
        risks = per(chances, group_sums(stratum, chances, strata)[stratum]) * np.abs(open_weights) * terms.risk[0]
        exposures = self.sets.at_risk_by_event(chances) * terms.hazard[0]
        of_event = stratum[self.sets.events]
        of_risk_sets = terms.means[0] @ (exposures * np.bincount(stratum, risks, strata)[of_event])
        return of_risk_sets - (risks * np.bincount(of_event, exposures, strata)[stratum]) @ self.x

    def starts(self, weights: Floats) -> list[Floats]:
        return [np.zeros(self.size)]

    def _terms(self, coefficients: Floats, weights: Floats) -> _Terms:
        """The likelihood, its derivatives and the residuals are asked for in turn, so one set's terms are kept."""
        coefficients = coefficients.reshape(-1, self.x.shape[1])
        weights = weights.reshape(-1, len(self.x))
        if len(weights) > 1:
            return _Terms(self._events, self.rows, coefficients, weights)
        key = coefficients.tobytes(), weights.tobytes()
        latest = self._latest
        if latest is None or latest[0] != key:
            latest = self._latest = key, _Terms(self._events, self.rows, coefficients, weights)
        return latest[1]

    def objective(self, coefficients: Floats, weights: Floats) -> float:
        terms = self._terms(coefficients, weights)
        of_events = (weights * self.sets.event) @ (np.dot(self.x, coefficients) + self.rows.offset)
        # Negative weights can make a late, small risk set's size negative. The score is that of its absolute value.
        sizes = np.where(terms.weight[0] == 0, 1, np.abs(terms.size[0]))
        return float(of_events - terms.weight[0] @ np.log(sizes))

    def martingale_residuals(self, coefficients: Floats, weights: Floats) -> Floats:
        """(rows, sets): each row's events, less those expected."""
        return (self.sets.event - self._terms(coefficients, weights).expected).T

    def scores(self, coefficients: Floats, weights: Floats) -> Floats:
        residuals = self.martingale_residuals(coefficients, weights).T
        residuals *= weights
        return residuals @ self.x

    def curvature(self, coefficients: Floats, weights: Floats) -> Floats:
        terms = self._terms(coefficients, weights)
        whole = cross_products(self.x, weights * terms.expected)
        found = whole - (terms.means * terms.weight[:, None]) @ terms.means.mT
        # Where no risk set varies, the difference is rounding, which must not pass for information.
        found[np.abs(found).max(axis=(1, 2)) < 1e-14 * np.abs(whole).max(axis=(1, 2))] = 0
        return found

    def _blocks(self, weights: Floats) -> Iterator[slice]:
        """Of sets, so that their terms stay in the processor's cache."""
        return row_blocks(len(weights), len(self.x), least=1)

    def refit(self, coefficients: Floats, weights: Floats) -> tuple[Floats, dict[int, Cause]]:
        found = np.empty((len(weights), self.size))
        causes: dict[int, Cause] = {}
        of_full_sample = self._latest
        for sets in self._blocks(weights):
            found[sets], in_block = super().refit(coefficients, weights[sets])
            causes |= {sets.start + position: cause for position, cause in in_block.items()}
        self._latest = of_full_sample
        return found, causes

    def row_scores(self, coefficients: Floats, weights: Floats) -> Floats:
        terms = self._terms(coefficients, weights)
        scores = self.sets.event * self.x.T - terms.deviations
        for block in terms.column_blocks():
            scores[block] -= self.sets.at_own_event(self.sets.by_slot(terms.means[0, block] / self._events.tied))
        return scores

    def information_roots(self, coefficients: Floats, weights: Floats) -> Floats:
        terms = self._terms(coefficients, weights)
        return per(terms.deviations, np.sqrt(np.abs(terms.expected))).T[None]

    def baseline(self, coefficients: Floats, weights: Floats, slots: Ints) -> Floats:
        """The (sets, slots) cumulative hazard at each stratum's mean covariates, for each set's own coefficients."""
        found = np.empty((len(weights), len(slots)))
        for sets in self._blocks(weights):
            hazard = _Terms(self._events, self.rows, coefficients[sets], weights[sets]).hazard
            found[sets] = self.sets.running(self.sets.by_slot(hazard))[:, slots]
        return found

    def baseline_influence(
        self, coefficients: Floats, weights: Floats, influence: Floats, slots: Ints
    ) -> RunningInfluence:
        """On the cumulative hazard at some slots of one stratum, both direct and through the coefficients'."""
        sets = self.sets
        terms = self._terms(coefficients, weights)
        hazard = terms.hazard[0]
        dilution = per(hazard, terms.size[0])
        direct = sets.accrued(
            slots, sets.by_slot(per(1 / self._events.tied, terms.size[0])), sets.by_slot(dilution), terms.risk[0]
        )
        absent = self._events.less_absences(np.zeros(len(self.x)), dilution)
        direct.settled[0] += direct.pending[0] * absent
        slopes = sets.running(sets.by_slot(hazard * terms.means[0]))[:, slots]
        return replace(direct, estimate=sets.running(sets.by_slot(hazard))[slots], loadings=-slopes.T, fixed=influence)


@dataclass(frozen=True)
class SurvivalAtTimes(PredictionRule):
    """exp(-Λ exp(x'β)). The coefficients are β, and then each stratum's Λ at each of the times."""

    times: int

    def _parts(self, coefficients: Floats, rows: Covariates) -> tuple[Floats, Floats]:
        slopes, baselines = np.split(coefficients, [rows.x.shape[1]], axis=-1)
        risk = np.exp(slopes @ rows.x.T + rows.offset)[..., None]
        return risk, baselines.reshape(*coefficients.shape[:-1], -1, self.times)[..., rows.stratum, :]

    def predict(self, coefficients: Floats, rows: Covariates) -> Floats:
        risk, baseline = self._parts(coefficients, rows)
        return np.exp(-risk * baseline)

    def gradient(self, coefficients: Floats, rows: Covariates) -> Floats:
        assert rows.stratum is not None
        risk, baseline = self._parts(coefficients, rows)
        on_baseline = -risk * np.exp(-risk * baseline)
        count, columns = rows.x.shape
        found = np.zeros((count, self.times, len(coefficients)))
        found[:, :, :columns] = (on_baseline * baseline)[:, :, None] * rows.x[:, None]
        time = np.arange(self.times)
        found[np.arange(count)[:, None], time, columns + rows.stratum[:, None] * self.times + time] = on_baseline
        return found
