"""One pass of the engine, and a small design in memory with the same totals by PSU, replicate, domain and bin."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats, Ints, membership
from pysvydesign.core.errors import SurveyError, without_warnings
from pysvydesign.design.state import State
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.engines.declaration import Declaration
from pysvydesign.engines.table import EngineTable
from pysvydesign.engines.values import (
    Value,
    count_below,
    doubts_about,
    fault_sums,
    flag,
    label_keys,
    labels_in,
    show_faults,
    undefined_in,
    usable,
)
from pysvydesign.engines.variances import CellMoments, about_means, needed_products, sampling_of
from pysvydesign.formula.terms import variable_names
from pysvydesign.variance.contract import Design, Merged
from pysvydesign.variance.replicated import ReplicatedDesign
from pysvydesign.variance.replicates import Stored

MOST_CUTS = 1000
MOST_TOTALS = 30_000_000
_MOST_CANCELLED = 1e5  # the factor by which a sum may exceed what is left of it about its cell's least value
_LEAST_COUNTED_FIRST = 40  # sums in a pass, from which counting its cells beforehand adds little


# Turns each cell of like rows into a few rows with the same weighted totals.
#
# A cell becomes one row. For each numeric variable it gets a further row, at a higher value, which takes just enough
# of the weight to make the cell's total right. That share is linear in the weights, so it is right under every
# replicate too.


@dataclass(frozen=True)
class _Merging:
    """A cell's sums are those of w, and of w (y - centre) for each variable y.

    The centre must be near the cell's values, as their range measures it. Otherwise rounding decides the shares.
    """

    #: Each new row's cell, and its part: 0 for the cell's first row, or else the number of its variable from 1.
    cell: Ints
    part: Ints
    #: (cells, parts, sums): from a cell's sums to its parts' weights.
    basis: Floats
    #: Each variable's value in the new rows.
    values: list[Floats]

    @classmethod
    def of(cls, cells: int, least: list[Floats], most: list[Floats], centres: list[Floats]) -> "_Merging":
        parts = 1 + len(centres)
        basis = np.tile(np.eye(parts), (cells, 1, 1))
        is_needed = np.ones((cells, parts), dtype=bool)
        steps = []
        for number, (low, high, centre) in enumerate(zip(least, most, centres, strict=True), 1):
            # Long enough to keep weights positive, and exactly the distance between two doubles.
            step = (low + 2 * len(centres) * (high - low)) - low
            is_needed[:, number] = step > 0
            inverse = np.divide(1, step, out=np.zeros(cells), where=step > 0)
            basis[:, number, number] = inverse
            basis[:, number, 0] = (centre - low) * inverse
            basis[:, 0] -= basis[:, number]
            steps.append(step)
        cell, part = np.nonzero(is_needed)
        values = [
            low[cell] + step[cell] * (part == number)
            for number, (low, step) in enumerate(zip(least, steps, strict=True), 1)
        ]
        return cls(cell, part, basis, values)

    def weights(self, sums: Floats) -> Floats:
        """From one set of weights' (cells, sums) to the new rows' weights."""
        return np.einsum("ra,ra->r", sums[self.cell], self.basis[self.cell, self.part])

    def on_first_rows(self, by_cell: Any) -> Floats:
        return np.asarray(by_cell, dtype=float)[self.cell] * (self.part == 0)

    def products(self, moments: Floats) -> Any:
        """From (cells, sums, sums) cross-products to a sparse M over the new rows, with z' M z the cells' Σ u z²."""
        from scipy import sparse

        rows = len(self.cell)
        by_cell = membership(self.cell, len(self.basis))
        first, second = (by_cell.T @ by_cell).nonzero()
        by_part = self.basis @ moments @ self.basis.transpose(0, 2, 1)
        entries = by_part[self.cell[first], self.part[first], self.part[second]]
        return sparse.csr_array((entries, (first, second)), shape=(rows, rows))


@dataclass(frozen=True)
class Binned:
    """A variable of which only the bin is kept. A merged row has the largest of its respondents' values."""

    value: Value
    keys: Sequence[Any]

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
class Needs:
    """What an analysis must still be able to tell once rows are merged, by the name that each variable is to have."""

    #: Variables whose categories stay apart, and variables whose totals are kept.
    labels: Mapping[str, Value] = field(default_factory=dict)
    numbers: Mapping[str, Value] = field(default_factory=dict)
    binned: Mapping[str, Binned] = field(default_factory=dict)
    #: Whether the sums of squares of the numbers are kept too, as a design effect needs.
    spread: bool = False


def _named(kind: str, terms: tuple[int, ...]) -> str:
    return kind + "_".join(map(str, terms))


class _Pass:
    """The cells of like rows, with their sums."""

    def __init__(self, plan: Declaration, wanted: Needs) -> None:
        self.plan = plan
        self.labels = wanted.labels
        # A variable whose every value is kept apart needs nothing more.
        self.numbers = {name: variable for name, variable in wanted.numbers.items() if name not in self.labels}
        self.binned = {name: variable for name, variable in wanted.binned.items() if name not in self.labels}
        self.numeric = self.numbers | {name: variable.value for name, variable in self.binned.items()}
        self.terms = 1 + len(self.numbers)
        self.spread = wanted.spread
        self.faults = [
            undefined_in(name, variable, plan.eligible) for name, variable in {**self.numeric, **self.labels}.items()
        ]
        self.extremes = {f"value{number}": usable(value) for number, value in enumerate(self.numeric.values())}
        #: The names of those extremes whose variables are summed, by term.
        self.summed = {term: f"value{term - 1}" for term in range(1, self.terms)}
        if not plan.ids:
            self.extremes["weight"] = plan.weight
            self.summed[0] = "weight"
        self.cells = self._fetch(plan.table, {})
        show_faults(self.faults, self.cells)
        centres: list[Floats] = [np.zeros(len(self.cells))] * len(self.numbers)
        if self.numbers and self._loses_digits():
            least = {f"least{term}": self.extremes[name] for term, name in self.summed.items()}
            table = plan.table.beside_least(self._keys(), least, MOST_TOTALS)
            self.cells = self._fetch(table, {term: nw.col(f"least{term}") for term in self.summed})
            centres = [self.numbers_in(f"centre{term}") for term in range(1, self.terms)]
        ends = [self._ends(term) for term in range(1, self.terms)]
        self.merging = _Merging.of(len(self.cells), [low for low, _ in ends], [high for _, high in ends], centres)

    def _fetch(self, table: EngineTable, centres: Mapping[int, Any]) -> pd.DataFrame:
        """`centres` are what is taken off each term's variable before it is summed; by default, nothing."""
        keys = self._keys()
        sums = self._sums(centres) | fault_sums(self.faults)
        width = len(keys) + len(sums) + 2 * len(self.extremes) + self.terms * (self.terms + len(self.plan.replicates))
        most = MOST_TOTALS // width

        def within_limit(cells: pd.DataFrame) -> pd.DataFrame:
            if len(cells) > most:
                raise SurveyError(
                    f"This analysis would fetch over {most:,} combinations of PSU, domain, category and bin, with "
                    f"{width:,} numbers each, which is over the limit of {MOST_TOTALS:,} numbers. Ask for fewer "
                    "domains, variables or points at once, or group a measurement with cut()."
                )
            return cells

        # An engine holds the sums of all cells, however few are fetched. Bins are slow to count, and seldom need it.
        if len(sums) >= _LEAST_COUNTED_FIRST and not centres and (self.labels or self.plan.structure):
            unbinned = {name: key for name, key in keys.items() if not name.startswith("bin")}
            count = len(within_limit(table.reduce(unbinned, {}, most=most + 1)))
            if self.binned and count * (MOST_CUTS + 1) > most:
                within_limit(table.reduce(keys, {}, most=most + 1))
        keys |= {f"centre{term}": centre for term, centre in centres.items()}
        return within_limit(table.reduce(keys, sums, self.extremes, most=most + 1))

    def _ends(self, term: int) -> tuple[Floats, Floats]:
        """The least and greatest value of a term's variable in each cell. Without weight, the least stands for all."""
        low = self.numbers_in(f"{self.summed[term]}_min")
        high = self.numbers_in(f"{self.summed[term]}_max")
        return low, np.where(self.cells["live"].to_numpy(dtype=bool), high, low)

    def _loses_digits(self) -> bool:
        """Whether the values of some cell lie so far from zero, for their range, that sums about zero blur them."""
        highest_power = 3 if not self.plan.ids else 2 if self.spread else 1
        reach = _MOST_CANCELLED ** (1 / highest_power)
        ends = map(self._ends, self.summed)
        return any(((high > low) & (np.abs(low) > reach * (high - low))).any() for low, high in ends)

    def _keys(self) -> dict[str, Any]:
        plan = self.plan
        keys = {"live": plan.weight > 0}
        keys |= {f"inside{number}": condition.holds for number, condition in enumerate(plan.conditions)}
        keys |= label_keys(plan.structure.values(), "structure")
        keys |= label_keys(plan.reweighted_on, "cell")
        keys |= label_keys(self.labels.values())
        keys |= {f"value{number}_missing": value.missing for number, value in enumerate(self.numeric.values())}
        bins = [key for variable in self.binned.values() for key in variable.keys]
        return keys | {f"bin{number}": key for number, key in enumerate(bins)}

    def _sums(self, centres: Mapping[int, Any]) -> dict[str, Any]:
        plan = self.plan
        centred = {term: self.extremes[name] for term, name in self.summed.items()}
        centred |= {term: centred[term] - centre for term, centre in centres.items()}
        sums = {}
        for number, weight in enumerate([plan.weight, *plan.replicates]):
            sums[f"w{number}_0"] = weight
            sums |= {f"w{number}_{term}": weight * centred[term] for term in range(1, self.terms)}
        for number, value in enumerate(self.numbers.values()):
            sums[f"not_binary{number}"] = flag((usable(value) != 0) & (usable(value) != 1))
        for power in (2,) if plan.ids else (2, 3, 4):
            sums[f"weight_to_{power}"] = reduce(operator.mul, [plan.weight] * power)
        if not plan.ids:  # each respondent is a PSU, or counts as one for robust intervals
            factors = [centred[0], *(sums[f"w0_{term}"] for term in range(1, self.terms))]
            for product in self._moments_needed():
                sums[_named("moment", product)] = reduce(operator.mul, [factors[term] for term in product])
        for a, b in needed_products(self.terms, 2) if self.spread else []:
            sums[_named("product", (a, b))] = sums[f"w0_{b}"] * centred[a] if a else sums[f"w0_{b}"]
        return sums

    def _moments_needed(self) -> list[tuple[int, ...]]:
        return [product for power in (1, 2, 3) for product in needed_products(self.terms, power)]

    def numbers_in(self, name: str) -> Floats:
        return self.cells[name].to_numpy(dtype=float)

    def weights(self, number: int) -> Floats:
        """The full-sample weights for 0, or else a replicate's."""
        return self.merging.weights(
            np.column_stack([self.numbers_in(f"w{number}_{term}") for term in range(self.terms)])
        )

    def products(self) -> Any:
        """None if the pass did not keep them."""
        if not self.spread:
            return None
        moments = np.empty((len(self.cells), self.terms, self.terms))
        for a, b in needed_products(self.terms, 2):
            moments[:, a, b] = moments[:, b, a] = self.numbers_in(_named("product", (a, b)))
        return self.merging.products(moments)

    def frame(self, names: Sequence[str], labels: Sequence[pd.Series]) -> pd.DataFrame:
        by_cell = pd.DataFrame(dict(zip(names, labels, strict=True)), index=self.cells.index)
        return by_cell.iloc[self.merging.cell].reset_index(drop=True)

    def analysed(self) -> pd.DataFrame:
        cell = self.merging.cell
        tops = []
        for number in range(len(self.numbers), len(self.numeric)):
            top = self.cells[f"value{number}_max"].astype(float)
            tops.append(top.to_numpy()[cell])
        values = {
            name: np.where(self.cells[f"value{number}_missing"].to_numpy(dtype=bool)[cell], np.nan, column)
            for number, (name, column) in enumerate(zip(self.numeric, [*self.merging.values, *tops], strict=True))
        }
        labels = self.frame(list(self.labels), labels_in(self.cells, self.labels.values()))
        return pd.concat([labels, pd.DataFrame(values, labels.index)], axis=1)

    def within(self, state: State, first: int, last: int) -> State:
        """Narrowed by those of the conditions. It has had the earlier ones, which a reweighting may have absorbed."""
        if first == last:
            return state
        holds: Any = self.cells[[f"inside{number}" for number in range(last)]].to_numpy(dtype=bool).all(axis=1)
        texts = [condition.text for condition in self.plan.conditions[first:last]]
        return replace(state, subset=holds[self.merging.cell], conditions=(*state.conditions, *texts))

    def merged(self, rows: Floats, weights: Floats) -> Merged:
        merging = self.merging
        merged = Merged(rows, merging.on_first_rows(self.cells["weight_to_2"]), self.products())
        counts = [merging.on_first_rows(self.cells[f"not_binary{number}"]) for number in range(len(self.numbers))]
        merged = replace(merged, not_binary=dict(zip(self.numbers, counts, strict=True)))
        if self.plan.ids:
            return merged
        cubes, fourths = (merging.on_first_rows(self.cells[f"weight_to_{power}"]) for power in (3, 4))
        return replace(merged, cubes=cubes, fourths=fourths, moments=self._moments(weights))

    def _moments(self, weights: Floats) -> CellMoments:
        merging = self.merging
        counts = self.numbers_in("rows")
        sums = about_means(
            {product: self.numbers_in(_named("moment", product)) for product in self._moments_needed()}, counts
        )
        # Equal weights have no deviations, whatever rounding has left of their sums.
        lightest, heaviest = self._ends(0)
        sums |= {product: moment * (heaviest > lightest) for product, moment in sums.items() if 0 in product}
        loadings = merging.basis[merging.cell, merging.part]
        return CellMoments(merging.cell, merging.part == 0, weights, loadings, counts, sums)

    def declared(self) -> State:
        """Before any subset or reweighting."""
        plan = self.plan
        weights = self.weights(0)
        rows = self.merging.on_first_rows(self.cells["rows"])
        merged = self.merged(rows * (weights != 0), weights)
        structure = self.frame(list(plan.structure), labels_in(self.cells, plan.structure.values(), "structure"))
        variance: Design
        if plan.replication is None:
            sampling = sampling_of(plan, structure, weights, rows, merged.moments)
            variance = replace(sampling.design, merged=merged)
            fixed = variable_names(sampling.strata_terms[:1])
            return State(structure, variance, plan.population, sampling.facts, sampling.notes, fixed=fixed)
        replicates = [self.weights(number) for number in range(1, len(plan.replicates) + 1)]
        stored = Stored(replicates, None, np.array([replicate.sum() for replicate in replicates]))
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
    return _Pass(plan, Needs()).declared()


def reduced(plan: Declaration, wanted: Needs) -> State:
    found = _Pass(plan, wanted)
    state = found.edited()
    notes = plan.notes + doubts_about(wanted.labels.values())
    state = replace(state, frame=found.analysed(), population=plan.population, notes=notes, labels=plan.labels)
    return replace(state, inference=plan.arguments["inference"])
