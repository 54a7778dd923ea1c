"""What is known of the whole population: a frame of units, counts by category or interval, or only its size."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from pysvydesign.core.arrays import Floats, Ints, Position
from pysvydesign.core.errors import SurveyError, check_number, counted, listing, warn
from pysvydesign.formula.columns import Column, Factor, as_frame, as_number, cross, crossed_codes, require_complete
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.labels import as_intervals, label_text
from pysvydesign.formula.matrix import ModelMatrix
from pysvydesign.formula.terms import Term
from pysvydesign.variance.contract import Design, Rows, Total
from pysvydesign.variance.tally import Tally

_FRAME_REMEDY = "Impute them, or drop those units from both the population and the sample."
_MOST_ERRORS = 6  # with two or three PSUs, Student's t would excuse any gap


@dataclass(frozen=True)
class CellCounts:
    """Population counts of the cells of some factors. `labels` has one index for each factor, a label for each cell."""

    names: tuple[str, ...]
    labels: tuple[pd.Index, ...]
    counts: Floats

    def describe(self, cell: Position) -> str:
        return " and ".join(
            f"{name}={label_text(labels[int(cell)])}" for name, labels in zip(self.names, self.labels, strict=True)
        )

    def locate(self, factors: Sequence[Factor]) -> Ints:
        """The cell of each sampled row. Every one must be in the population."""
        combination, parts = crossed_codes(factors)
        cell_key = np.zeros(len(self.counts), dtype=np.int64)
        sampled_key = np.zeros(len(parts[0]), dtype=np.int64)
        for factor, sampled, labels in zip(factors, parts, self.labels, strict=True):
            codes, known = pd.factorize(labels)
            position = _match_labels(factor, known)[sampled]
            cell_key = cell_key * (len(known) + 1) + codes + 1
            sampled_key = sampled_key * (len(known) + 1) + position + 1
        cell = pd.Index(cell_key).get_indexer(pd.Index(sampled_key))
        is_absent = (cell < 0) | (self.counts[cell] == 0)
        if is_absent.any():
            absent = np.flatnonzero(is_absent[combination])
            names = dict.fromkeys(
                " and ".join(f"{f.name}={label_text(f.labels[f.codes[row]])}" for f in factors) for row in absent[:1000]
            )
            raise SurveyError(
                f"The sample has {listing(names)}, for which the population has no count. "
                "Add the counts, or merge those categories with others in both sample and population."
            )
        return cell[combination]


def _match_labels(factor: Factor, known: pd.Index) -> Ints:
    """The position of each of the factor's labels among the population's, or -1."""
    if isinstance(known, pd.IntervalIndex):
        factor = replace(factor, labels=as_intervals(factor.labels))
    if isinstance(known, pd.IntervalIndex) and known.is_overlapping:
        raise SurveyError(f"The population's intervals of {factor.name!r} overlap. Make them disjoint.")
    kinds = [pd.api.types.infer_dtype(labels) == "string" for labels in (factor.labels, known)]
    if kinds[0] != kinds[1]:
        raise SurveyError(
            f"{factor.name!r} has labels such as {factor.labels.tolist()[0]!r} in the sample but {known.tolist()[0]!r} "
            "in the population. Convert one of them, so that both are text or both are numbers."
        )
    return known.get_indexer(factor.labels)


def _plain(labels: pd.Index) -> pd.Index:
    return labels.categories[labels.codes] if isinstance(labels, pd.CategoricalIndex) else labels


def cells_of_counts(counts: pd.Series, names: Sequence[str], argument: str = "population") -> CellCounts:
    index = counts.index
    if index.nlevels > len(names) and set(names) <= set(index.names):
        counts = counts.groupby(level=list(names), observed=True, sort=False).sum()
        index = counts.index
    by_name = set(index.names) == set(names)
    if index.nlevels != len(names) or (not by_name and index.nlevels > 1 and set(index.names) & set(names)):
        raise SurveyError(
            f"{argument} has counts by {listing(name or 'an unnamed level' for name in index.names)}, but counts by "
            f"{listing(names)} are needed. Index them by those, or pass the population frame."
        )
    if by_name and index.nlevels > 1:
        counts = counts.reorder_levels([index.names.index(name) for name in names]).sort_index()
        index = counts.index
    levels = names if by_name else range(len(names))
    labels = tuple(_plain(index.get_level_values(level)) for level in levels)
    cells = CellCounts(tuple(names), labels, counts.to_numpy(dtype=float))
    if len(labels) == 1 and labels[0].dtype.kind in "iufO" and not isinstance(index, pd.CategoricalIndex):
        order = pd.factorize(labels[0], sort=True)[0].argsort()  # value_counts() comes sorted by count
        return CellCounts(cells.names, (labels[0][order],), cells.counts[order])
    return cells


def read_counts(counts: pd.Series | Mapping[Any, float], argument: str) -> pd.Series:
    counts = pd.Series(counts)
    values = pd.to_numeric(counts, errors="coerce").astype(float)
    plain = values.to_numpy()
    if not (np.isfinite(plain) & (plain >= 0)).all() or not plain.sum() > 0:
        raise SurveyError(f"{argument} must hold counts: numbers that are not negative or missing, and not all zero.")
    if not counts.index.is_unique:
        repeated = counts.index[counts.index.duplicated()].unique()
        raise SurveyError(f"{argument} has more than one count for {listing(repeated)}. Add them up.")
    if any(counts.index.get_level_values(level).hasnans for level in range(counts.index.nlevels)):
        raise SurveyError(f"{argument} has a count whose label is missing. Give those units a category.")
    return values


class UnitsOnEngine(Protocol):
    """A population frame that stays on an engine. All that it can give is counts."""

    @property
    def engine(self) -> str: ...

    def category_counts(self, terms: Sequence[Term]) -> "Population": ...

    def interval_counts(self, term: Term, classes: int | None, cuts: Floats | None) -> "Population":
        """Counts between the cut points given, or else in so many classes of equal size."""


@dataclass(frozen=True)
class Population:
    size: float
    frame: pd.DataFrame | None = None
    counts: pd.Series | None = None
    #: A frame on an engine, whose size is not known until it is counted.
    table: UnitsOnEngine | None = None
    #: A reason to think that the sample no longer stands for this population, to be raised if it is used.
    doubt: str | None = None
    _sorted: dict[Term, Floats] = field(default_factory=dict, repr=False, compare=False)

    @classmethod
    def in_memory(cls, population: Any) -> "Population":
        """From a size, counts or a frame of units."""
        if isinstance(population, numbers.Real):
            return cls(check_number("population", population, above=0))
        if isinstance(population, pd.Series | Mapping):
            counts = read_counts(population, "population")
            return cls(float(counts.sum()), counts=counts)
        frame = as_frame(population, "population")
        if not len(frame):
            raise SurveyError("population has no rows. Pass a frame with one row for each unit.")
        return cls(len(frame), frame=frame)

    @property
    def description(self) -> str:
        if self.table is not None:
            return f"a frame on {self.table.engine}"
        kind = "a frame of" if self.frame is not None else "counts of" if self.counts is not None else "the size,"
        return f"{kind} {self.size:,.0f} units"

    def evaluator(self, purpose: str) -> Evaluator:
        if self.frame is None:
            raise SurveyError(
                f"{purpose} needs the population as a frame with one row for each unit, but it is given as "
                f"{self.description}. Pass a frame in memory as population=."
            )
        return Evaluator(self.frame, "the population")

    def column(self, term: Term, purpose: str) -> Column:
        column = self.evaluator(purpose).column(term)
        require_complete(column, "in the population", _FRAME_REMEDY)
        return column

    def regressors(self, model: ModelMatrix, purpose: str) -> list[Column]:
        """A model's variables, with the knots and breaks that it found in the sample."""
        columns = model.columns(self.evaluator(purpose).frame, "the population")
        for column in columns:
            require_complete(column, "in the population", _FRAME_REMEDY)
        return columns

    def factor(self, term: Term, purpose: str) -> Factor:
        factor = self.evaluator(purpose).factor(term)
        require_complete(factor, "in the population", _FRAME_REMEDY)
        return factor

    def sorted_values(self, term: Term, purpose: str) -> Floats:
        if term not in self._sorted:
            self._sorted[term] = np.sort(as_number(self.column(term, purpose), "in the population").values)
        return self._sorted[term]

    def cells(self, terms: Sequence[Term], purpose: str) -> CellCounts:
        if self.counts is not None:
            return cells_of_counts(self.counts, [term.name for term in terms])
        return self.classify(terms, purpose)[1]

    def classify(self, terms: Sequence[Term], purpose: str) -> tuple[Ints, CellCounts]:
        """The cell of each unit of the frame, and the cells."""
        codes, labels = cross([self.factor(term, purpose) for term in terms])
        return codes, CellCounts(tuple(term.name for term in terms), tuple(labels), np.bincount(codes).astype(float))

    def check_against(self, weights: Floats, design: Design | None = None, rows: Ints | None = None) -> None:
        """Catch the commonest mix-ups: the wrong frame, or weights that do not sum to a population.

        `weights` are those of the design's `rows` (None: all). A gap that their sum's own error explains is no mix-up.
        """
        if self.table is not None:
            self.evaluator('Anything but method="ps"')
        sampled, total = int(np.count_nonzero(weights)), float(weights.sum())
        if self.size < sampled:
            raise SurveyError(
                f"The population has {self.size:,.6g} units, fewer than the {counted(sampled, 'row')} of the sample. "
                "It must cover every unit, the sampled ones included, and hold counts rather than shares."
            )
        if self.counts is not None and abs(self.size - 100) <= 1.5 and total > 2 * self.size:
            raise SurveyError(
                f"The population's counts look like percentages: they add up to {self.size:.6g}, where the weights sum "
                f"to {total:,.6g}. Multiply them up to the population's size."
            )
        if self.doubt is not None:
            warn(self.doubt)
        elif not 2 / 3 <= total / self.size <= 1.5 and not _is_chance(self.size, design, rows):
            warn(
                f"The weights sum to {total:,.6g}, but the population has {self.size:,.0f} units. "
                "Check that the population is the one that was sampled, and that the weights are not rescaled."
            )


def _is_chance(size: float, design: Design | None, rows: Ints | None) -> bool:
    """On the log scale: a sample that misses the large clusters has both a small sum and a small standard error."""
    if design is None:
        return False
    scope = design.within(Rows(rows))
    measured = scope.measure(Total(Tally.of_columns([None])))
    total = measured.estimate[0]
    if total <= 0 or not scope.df[0] > 0:
        return False
    # Chance seldom halves or doubles the sum, so a gap that wide needs less evidence.
    confidence = 0.9995 if 0.5 < total / size < 2 else 0.995
    errors = min(special.stdtrit(scope.df[0], confidence), _MOST_ERRORS)
    return bool(abs(np.log(total / size)) <= errors * np.sqrt(measured.variance[0]) / total)


@dataclass(frozen=True)
class FirstPhase(Population):
    """The first phase of a two-phase design, in the place of a population. Its rows are the design's own."""

    weights: Floats = field(default_factory=lambda: np.ones(0))
    #: The second phase's weights, before any adjustment.
    second_weights: Floats = field(default_factory=lambda: np.ones(0))

    @property
    def description(self) -> str:
        return f"estimated by the first phase's {counted(len(self.weights), 'row')}"

    def evaluator(self, purpose: str) -> Evaluator:
        raise SurveyError(
            f'{purpose} cannot count the sampling error of a first phase. Use method="ps", or calibrate the design '
            "to its first phase; or pass the whole population's frame as population=."
        )

    def check_against(self, weights: Floats, design: Design | None = None, rows: Ints | None = None) -> None:
        if self.doubt is not None:
            warn(self.doubt)

    @property
    def facts(self) -> dict[str, str]:
        return {"Population": f"{self.description}, whose sampling error is counted"}

    def units(self, frame: pd.DataFrame) -> Population:
        """Its rows as a frame of units, which forgets their weights."""
        return Population(len(frame), frame=frame)


def require_population(population: Population | None, purpose: str) -> Population:
    if population is None:
        raise SurveyError(
            f"{purpose} needs to know the population. Pass population= to SurveyDesign or to this function: "
            "a frame with one row for each unit, or a Series of counts."
        )
    return population


def check_range(name: str, sample: Floats, least: float, most: float) -> None:
    outside = int(np.count_nonzero((sample < least) | (sample > most)))
    if outside:
        warn(
            f"{name!r} lies outside the population's range, {least:g} to {most:g}, in "
            f"{counted(outside, 'sampled row')}. Check that it has the same units and vintage in both."
        )
