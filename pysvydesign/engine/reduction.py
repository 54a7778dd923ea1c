"""One pass of the engine, and a small design in memory with the same totals by PSU, replicate, domain and bin."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from pysvydesign.arrays import Floats
from pysvydesign.design.state import State
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.engine.cells import doubts_about, flag, label_keys, labels_in, usable
from pysvydesign.engine.declaration import Declaration
from pysvydesign.engine.faults import fault_sums, show_faults, undefined_in
from pysvydesign.engine.merging import Merging
from pysvydesign.engine.values import Value, count_below
from pysvydesign.engine.variances import sampling_of
from pysvydesign.errors import SurveyError, without_warnings
from pysvydesign.variance.cell_moments import CellMoments, needed_products
from pysvydesign.variance.contract import Design, Merged
from pysvydesign.variance.replicated import ReplicatedDesign
from pysvydesign.variance.replicates import Stored

MOST_CUTS = 1000
MOST_TOTALS = 25_000_000


@dataclass(frozen=True)
class Binned:
    """A variable of which only the bin is kept. A merged row has the largest of its respondents' values."""

    value: Value
    keys: Sequence[Any]
    #: Whether that is the largest in its whole bin and domain, so that merged rows make true steps of the CDF.
    as_steps: bool = False

    @classmethod
    def at(cls, value: Value, cuts: Floats, *, on_a_cut_goes_above: bool = False) -> "Binned":
        if len(cuts) > MOST_CUTS:
            raise SurveyError(
                f"An engine takes at most {MOST_CUTS:,} points, bins or quantiles in all, not {len(cuts):,}. "
                "Ask for fewer."
            )
        if not len(cuts):
            return cls(value, [])
        # The guard of `usable` stands once, outside the comparisons. Inside, an engine repeats it for every cut.
        bin_of_zero = int(np.sum(cuts <= 0 if on_a_cut_goes_above else cuts < 0))
        below = count_below(value.number, cuts, on_a_cut_goes_above)
        return cls(value, [nw.when(value.unusable).then(bin_of_zero).otherwise(below)])


@dataclass(frozen=True)
class Wanted:
    """What an analysis must still be able to tell once rows are merged, by the name that each variable is to have."""

    #: Variables whose categories stay apart, and variables whose totals are kept.
    labels: Mapping[str, Value] = field(default_factory=dict)
    numbers: Mapping[str, Value] = field(default_factory=dict)
    binned: Mapping[str, Binned] = field(default_factory=dict)
    #: Whether the sums of squares of the numbers are kept too, as a design effect needs.
    spread: bool = False


def _centres(plan: Declaration, values: list[Value]) -> list[float]:
    """Each variable's plain mean. Sums of squares about zero would lose the digits of one that is far from it."""
    if not values:
        return []
    sums = {f"sum{number}": usable(value) for number, value in enumerate(values)}
    sums |= {f"present{number}": flag(~value.missing) for number, value in enumerate(values)}
    found = plan.table.reduce({}, sums, where=plan.eligible).iloc[0]
    return [float(found[f"sum{number}"] / max(found[f"present{number}"], 1)) for number in range(len(values))]


def _named(kind: str, terms: tuple[int, ...]) -> str:
    return kind + "_".join(map(str, terms))


class _Pass:
    """The cells of like rows, with their sums."""

    def __init__(self, plan: Declaration, wanted: Wanted) -> None:
        self.plan = plan
        self.labels = wanted.labels
        # A variable whose every value is kept apart needs nothing more.
        self.numbers = {name: own for name, own in wanted.numbers.items() if name not in self.labels}
        self.binned = {name: own for name, own in wanted.binned.items() if name not in self.labels}
        self.numeric = self.numbers | {name: own.value for name, own in self.binned.items()}
        centres = _centres(plan, list(self.numbers.values()))
        self.terms = 1 + len(centres)
        faults = [undefined_in(name, own, plan.eligible) for name, own in {**self.numeric, **self.labels}.items()]
        keys = self._keys()
        sums = self._sums(centres, wanted.spread) | fault_sums(faults)
        extremes = {f"value{number}": usable(value) for number, value in enumerate(self.numeric.values())}
        width = len(keys) + len(sums) + 2 * len(extremes) + self.terms * (self.terms + len(plan.replicates))
        most = MOST_TOTALS // width
        self.cells = plan.table.reduce(keys, sums, extremes, most=most + 1)
        if len(self.cells) > most:
            raise SurveyError(
                f"This analysis would fetch over {most:,} combinations of PSU, domain, category and bin, with "
                f"{width:,} numbers each, which is over the limit of {MOST_TOTALS:,} numbers. Ask for fewer domains, "
                "variables or points at once, or group a measurement with cut()."
            )
        show_faults(faults, self.cells)
        least = [self.numbers_in(f"value{number}_min") for number in range(len(centres))]
        highest = [self.numbers_in(f"value{number}_max") for number in range(len(centres))]
        is_idle = ~self.cells["live"].to_numpy(dtype=bool)
        highest = [np.where(is_idle, low, high) for low, high in zip(least, highest, strict=True)]
        self.merging = Merging.of(len(self.cells), least, highest, centres)

    def _keys(self) -> dict[str, Any]:
        plan = self.plan
        keys = {"live": plan.weight > 0}
        keys |= {f"inside{number}": condition.holds for number, condition in enumerate(plan.conditions)}
        keys |= label_keys(plan.structure.values(), "structure")
        keys |= label_keys(plan.reweighted_on, "cell")
        keys |= label_keys(self.labels.values())
        keys |= {f"value{number}_missing": value.missing for number, value in enumerate(self.numeric.values())}
        bins = [key for own in self.binned.values() for key in own.keys]
        return keys | {f"bin{number}": key for number, key in enumerate(bins)}

    def _sums(self, centres: list[float], spread: bool) -> dict[str, Any]:
        plan = self.plan
        deviations = [usable(value) - centre for value, centre in zip(self.numbers.values(), centres, strict=True)]
        sums = {}
        for number, weight in enumerate([plan.weight, *plan.replicates]):
            sums[f"w{number}_0"] = weight
            sums |= {f"w{number}_{term}": weight * own for term, own in enumerate(deviations, 1)}
        for number, value in enumerate(self.numbers.values()):
            sums[f"not_binary{number}"] = flag((usable(value) != 0) & (usable(value) != 1))
        products: dict[str, list[tuple[int, ...]]] = {"square": [(0, 0)]}
        if not plan.ids:  # each respondent is a PSU, or counts as one for robust intervals
            products = {"square": needed_products(self.terms, 2), "cube": needed_products(self.terms, 3)}
            products["fourth"] = [(0, 0, 0, 0)]
        for name, each in products.items():
            sums |= {_named(name, own): reduce(operator.mul, [sums[f"w0_{term}"] for term in own]) for own in each}
        for a, b in needed_products(self.terms, 2) if spread else []:
            sums[_named("product", (a, b))] = sums[f"w0_{b}"] * deviations[a - 1] if a else sums[f"w0_{b}"]
        return sums

    def numbers_in(self, name: str) -> Floats:
        return self.cells[name].to_numpy(dtype=float)

    def weights(self, number: int) -> Floats:
        """The full-sample weights for 0, or else a replicate's."""
        return self.merging.weights(np.column_stack([self.numbers_in(f"w{number}_{own}") for own in range(self.terms)]))

    def products(self, name: str) -> Any:
        """None if the pass did not keep them."""
        if f"{name}0_{self.terms - 1}" not in self.cells:
            return None
        moments = np.empty((len(self.cells), self.terms, self.terms))
        for a, b in needed_products(self.terms, 2):
            moments[:, a, b] = moments[:, b, a] = self.numbers_in(_named(name, (a, b)))
        return self.merging.products(moments)

    def frame(self, names: Sequence[str], labels: Sequence[pd.Series]) -> pd.DataFrame:
        by_cell = pd.DataFrame(dict(zip(names, labels, strict=True)), index=self.cells.index)
        return by_cell.iloc[self.merging.cell].reset_index(drop=True)

    def analysed(self) -> pd.DataFrame:
        cell = self.merging.cell
        tops = []
        for number, own in enumerate(self.binned.values(), len(self.numbers)):
            top = self.cells[f"value{number}_max"].astype(float)
            if own.as_steps:
                keys = [name for name in self._keys() if not name.startswith(("structure", "cell"))]
                top = top.groupby([self.cells[name] for name in keys], dropna=False, sort=False).transform("max")
            tops.append(top.to_numpy()[cell])
        values = {
            name: np.where(self.cells[f"value{number}_missing"].to_numpy(dtype=bool)[cell], np.nan, own)
            for number, (name, own) in enumerate(zip(self.numeric, [*self.merging.values, *tops], strict=True))
        }
        labels = self.frame(list(self.labels), labels_in(self.cells, self.labels.values()))
        return pd.concat([labels, pd.DataFrame(values, labels.index)], axis=1)

    def within(self, state: State, first: int, last: int) -> State:
        """Narrowed by those of the conditions. It has had the earlier ones, which a reweighting may have absorbed."""
        if first == last:
            return state
        holds = self.cells[[f"inside{number}" for number in range(last)]].to_numpy(dtype=bool).all(axis=1)
        texts = [condition.text for condition in self.plan.conditions[first:last]]
        return replace(state, subset=holds[self.merging.cell], conditions=(*state.conditions, *texts))

    def merged(self, rows: Floats, weights: Floats) -> Merged:
        merging = self.merging
        merged = Merged(rows, merging.on_first_rows(self.cells["square0_0"]), self.products("product"))
        counts = [merging.on_first_rows(self.cells[f"not_binary{number}"]) for number in range(len(self.numbers))]
        merged = replace(merged, not_binary=dict(zip(self.numbers, counts, strict=True)))
        if self.plan.ids:
            return merged
        sums = {own: self.numbers_in(_named("square", own)) for own in needed_products(self.terms, 2)}
        sums |= {own: self.numbers_in(_named("cube", own)) for own in needed_products(self.terms, 3)}
        moments = CellMoments(merging.cell, merging.part == 0, weights, merging.basis[merging.cell, merging.part], sums)
        fourths = merging.on_first_rows(self.cells["fourth0_0_0_0"])
        return replace(merged, cubes=merging.on_first_rows(sums[0, 0, 0]), fourths=fourths, moments=moments)

    def declared(self) -> State:
        """Before any subset or reweighting."""
        plan = self.plan
        weights = self.weights(0)
        rows = self.merging.on_first_rows(self.cells["rows"])
        merged = self.merged(rows * (weights != 0), weights)
        structure = self.frame(list(plan.structure), labels_in(self.cells, plan.structure.values(), "structure"))
        variance: Design
        if plan.replication is None:
            sampling = sampling_of(plan, structure, weights, rows, None if plan.ids else self.products("square"))
            variance = replace(sampling.design, merged=merged)
            return State(structure, variance, plan.population, sampling.facts, sampling.notes)
        replicates = [self.weights(number) for number in range(1, len(plan.replicates) + 1)]
        stored = Stored(replicates, None, np.array([own.sum() for own in replicates]))
        variance = ReplicatedDesign(weights, stored, plan.replication, merged=merged)
        return State(structure, variance, plan.population, plan.facts, plan.notes)

    def edited(self) -> State:
        """After every subset and reweighting, whose warnings were given when each was first made."""
        applied = 0
        with without_warnings():
            state = self.declared()
            labels = iter(labels_in(self.cells, self.plan.reweighted_on, "cell"))
            for step in self.plan.reweightings:
                frame = self.frame(list(step.variables), [next(labels) for _ in step.variables])
                state = replace(self.within(state, applied, step.conditions), frame=frame, population=step.population)
                state = state_of(step.edit(SurveyDesign._of(state)))
                applied = step.conditions
        return self.within(state, applied, len(self.plan.conditions))


def as_declared(plan: Declaration) -> State:
    """Lonely PSUs and bad corrections show here, as they do when a design is built in memory."""
    return _Pass(plan, Wanted()).declared()


def reduced(plan: Declaration, wanted: Wanted) -> State:
    found = _Pass(plan, wanted)
    state = found.edited()
    notes = plan.notes + doubts_about(wanted.labels.values())
    state = replace(state, frame=found.analysed(), population=plan.population, notes=notes, labels=plan.labels)
    return replace(state, inference=plan.arguments["inference"])
