"""Who is at risk when. Every survival estimator is made of sums over risk sets, and of sums over a row's follow-up."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, Ints, sort_order
from pysvydesign.variance.running import RunningInfluence

#: Times are tied when they differ by less than this share of their mean: half of a double's digits, as in R.
_ROUNDING = float(np.sqrt(np.finfo(float).eps))


@dataclass(frozen=True)
class TimeScale:
    """What survival times are measured in."""

    name: str = "time"
    #: Times no further apart than this are the same time.
    tolerance: float = 0.0
    #: Whether the data held durations, which are counted in days.
    is_duration: bool = False


def tie_times(times: Floats) -> tuple[Floats, float]:
    """The times, with each run of those that differ only by rounding set to its least; and the tolerance."""
    order, ranked = sort_order(times.ravel())
    gaps = np.diff(ranked, prepend=-np.inf)
    distinct = ranked[gaps > 0]
    tolerance = _ROUNDING * float(distinct.mean()) if len(distinct) else 0.0
    opens_run = gaps > tolerance
    if np.count_nonzero(opens_run) == len(distinct):
        return times, tolerance
    tied = np.empty(times.size)
    tied[order] = ranked[opens_run][opens_run.cumsum() - 1]
    return tied.reshape(times.shape), tolerance


@dataclass(frozen=True)
class Spells:
    """Each row is at risk after `start` and up to `stop`, when it has its event or is censored."""

    start: Floats
    stop: Floats
    event: Bools
    scale: TimeScale = TimeScale()

    def take(self, rows: Ints) -> "Spells":
        return Spells(self.start[rows], self.stop[rows], self.event[rows], self.scale)


class Ties:
    """The slots that have several events. Times measured finely have few, and pay only for those."""

    def __init__(self, sizes: Ints, event_slot: Ints) -> None:
        self.slots = np.flatnonzero(sizes > 1)
        self._sizes = sizes[self.slots]
        self._starts = self._sizes.cumsum() - self._sizes
        #: The tied events' positions among all events; and for each, how many are tied, and how many come before it.
        self.events = np.flatnonzero(sizes[event_slot] > 1)
        self.count = self._sizes.repeat(self._sizes)
        self.earlier = np.arange(len(self.events)) - self._starts.repeat(self._sizes)

    def sums(self, by_tied_event: Floats) -> Floats:
        return np.add.reduceat(by_tied_event, self._starts, axis=-1)

    def shared(self, by_tied_event: Floats) -> Floats:
        """For each tied event, its slot's sum."""
        return self.sums(by_tied_event).repeat(self._sizes, axis=-1)


class RiskSets:
    """A slot for each distinct event time of each stratum, after an empty slot that opens the stratum.

    A row is at risk in the slots after its `entry`, up to and including its `exit`. Values run along the last axis.
    """

    def __init__(self, spells: Spells, stratum: Ints | None = None, strata: int = 1) -> None:
        rows = len(spells.stop)
        self.event = spells.event
        self.scale = spells.scale
        self._is_delayed = bool(np.isfinite(spells.start[0]))
        moments = np.concatenate([spells.stop, spells.start]) if self._is_delayed else spells.stop
        group = None if stratum is None or strata == 1 else np.resize(stratum, len(moments))
        order, moments = sort_order(moments, group, strata)
        group = np.zeros(len(order), dtype=np.intp) if group is None else group[order]
        row = order % rows if self._is_delayed else order

        # A slot starts with each run of equal moments that has an event.
        opens_run = np.ones(len(order), dtype=bool)
        opens_run[1:] = (moments[1:] != moments[:-1]) | (group[1:] != group[:-1])
        events = np.flatnonzero(spells.event[row] & (order < rows))
        opens_slot = np.zeros(len(order), dtype=bool)
        opens_slot[np.flatnonzero(opens_run)[opens_run.cumsum()[events] - 1]] = True
        slot = opens_slot.cumsum() + group
        firsts = np.flatnonzero(opens_slot)
        held = slot[firsts]
        self.times = np.full(len(firsts) + strata, -np.inf)
        self.times[held] = moments[firsts]
        self._openings = np.flatnonzero(self.times == -np.inf)
        self.bounds = np.append(self._openings, len(self.times))
        self._slots_by_stratum = [slice(*span) for span in pairwise(self.bounds.tolist())]
        #: When each stratum's follow-up ends.
        self.ends = np.full(strata, -np.inf)
        np.maximum.at(self.ends, group, moments)

        slot_by_row = np.empty(len(order), dtype=np.intp)
        slot_by_row[order] = slot
        self.exit = slot_by_row[:rows]
        self.entry = (
            slot_by_row[rows:] if self._is_delayed else self.bounds[0 * self.exit if stratum is None else stratum]
        )
        #: The rows that have an event, in order; and the slot of each.
        self.events = row[events]
        self.event_slot = slot[events]
        self._first_event = np.zeros(len(self.times), dtype=np.intp)
        sizes = np.bincount(self.event_slot, minlength=len(self.times))
        self._first_event[held] = (sizes.cumsum() - sizes)[held]
        self.ties = Ties(sizes, self.event_slot) if len(events) > len(firsts) else None

        # Going back in time, a row joins the risk set at its exit and leaves it at its entry.
        self._changes = row[::-1].copy()
        self._signs = np.where(order[::-1] < rows, 1.0, -1.0) if self._is_delayed else None
        spans = len(order) - np.searchsorted(group, np.arange(strata + 1))
        self._changes_by_stratum = [slice(start, stop) for stop, start in pairwise(spans.tolist())]
        self._last_change = np.zeros(len(self.times), dtype=np.intp)
        self._last_change[held] = len(order) - 1 - firsts
        self._last_change_by_event = self._last_change[self.event_slot]

    def slot_at(self, stratum: int, times: Floats) -> Ints:
        """The slot of a stratum's last event at or before each time."""
        slots = self._slots_by_stratum[stratum]
        return slots.start + np.searchsorted(self.times[slots], times + self.scale.tolerance, side="right") - 1

    def at_risk(self, values: Floats) -> Floats:
        """Each slot's sum of its risk set's values. An opening slot's is zero."""
        sums = self._after_changes(values).take(self._last_change, axis=-1)
        sums[..., self._openings] = 0
        return sums

    def at_risk_by_event(self, values: Floats) -> Floats:
        return self._after_changes(values).take(self._last_change_by_event, axis=-1)

    def _after_changes(self, values: Floats) -> Floats:
        changes = values.take(self._changes, axis=-1)
        if self._signs is not None:
            changes *= self._signs
        return _running(changes, self._changes_by_stratum)

    def by_slot(self, by_event: Floats) -> Floats:
        """Each slot's sum over its events."""
        if not len(self.events):
            return np.zeros((*by_event.shape[:-1], len(self.times)))
        sums = by_event.take(self._first_event, axis=-1)
        sums[..., self._openings] = 0
        if self.ties:
            sums[..., self.ties.slots] = self.ties.sums(by_event.take(self.ties.events, axis=-1))
        return sums

    def failing(self, values: Floats) -> Floats:
        """Each slot's sum over the rows whose event is then."""
        return self.by_slot(values.take(self.events, axis=-1))

    def at_own_event(self, by_slot: Floats) -> Floats:
        """For each row, the value of the slot of its event, or else zero."""
        return by_slot.take(self.exit, axis=-1) * self.event

    def running(self, by_slot: Floats) -> Floats:
        """The sum so far, within each stratum."""
        return _running(by_slot, self._slots_by_stratum)

    def exposure(self, by_slot: Floats) -> Floats:
        """Each row's sum over the slots in which it is at risk. An opening slot's value must be zero."""
        running = self.running(by_slot)
        found = running.take(self.exit, axis=-1)
        if self._is_delayed:
            found -= running.take(self.entry, axis=-1)
        return found

    def accrued(
        self, slots: Ints, at_event: Floats, while_at_risk: Floats, risk: Floats | float = 1
    ) -> RunningInfluence:
        """As far as some slots of one stratum: `at_event` of a row's event, less its `risk` times its exposure.

        That is the row's influence on a cumulative hazard. The caller supplies the estimate.
        """
        stratum = self._slots_by_stratum[np.searchsorted(self.bounds, slots[0], side="right") - 1]
        is_inside = (self.exit >= stratum.start) & (self.exit < stratum.stop)
        terms = 1 + self._is_delayed
        moments = np.array([self.exit, self.entry][:terms])
        pending = np.array([[-1.0], [1.0]])[:terms] * (risk * is_inside)
        clock = self.running(while_at_risk)
        settled = pending * clock[moments]
        settled[0] += self.at_own_event(at_event) * is_inside
        steps = np.searchsorted(np.sort(slots), np.arange(len(self.times)))
        return RunningInfluence(
            estimate=np.zeros(len(slots)),
            rank=steps[slots],
            clock=clock[slots],
            scale=np.ones(len(slots)),
            step=steps[moments],
            pending=pending,
            settled=settled,
            loadings=np.zeros((len(slots), 0)),
            fixed=np.zeros((0, len(self.exit))),
        )


def _running(values: Floats, strata: list[slice]) -> Floats:
    """Afresh in each stratum: one running sum would let a large stratum drown a small one."""
    sums = np.empty(values.shape)
    for span in strata:
        np.add.accumulate(values[..., span], axis=-1, out=sums[..., span])
    return sums


def per(amount: Floats, size: Floats) -> Floats:
    """amount / size, and zero where the size is: a replicate may leave a risk set without weight."""
    is_empty = size == 0
    return amount / (np.where(is_empty, np.inf, size) if is_empty.any() else size)
