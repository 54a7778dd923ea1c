"""Forms poststrata from the options that `method="ps"` takes, and reweights the design to them."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.arrays import Floats, Ints, group_sums
from pysvydesign.design.calibration import Calibration, PostStratification
from pysvydesign.design.inputs import is_formula
from pysvydesign.design.population import Cells, Population, check_range
from pysvydesign.design.state import State
from pysvydesign.errors import SurveyError, check_choice, check_count, listing, warn
from pysvydesign.estimators.boundaries import SCHEMES, pool, singh
from pysvydesign.formula.columns import Column, Number, as_factor, as_number, require_complete
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.terms import Term, some_terms
from pysvydesign.variance.contract import Adjustment, Rows, Variance
from pysvydesign.variance.linearised import LinearisedVariance
from pysvydesign.variance.tally import Tally

_PURPOSE = "Cutting aux into poststrata"


@dataclass(frozen=True)
class Classes:
    """A partition of the population. `row` is the class of each row that has weight."""

    name: str
    row: Ints
    counts: Floats
    #: Cut points for classes (a, b] of a number; else a label for each class.
    cuts: Floats | None = None
    labels: Sequence[str] = ()
    how: str = ""
    #: What the classes are made from; and for categories, the population's cells and the class of each.
    terms: Sequence[Term] = ()
    cells: tuple[Cells, Ints] | None = None

    def of_frame(self, population: Population) -> Ints:
        """The class of each unit of a frame."""
        if self.cells is None:
            assert self.cuts is not None
            return np.searchsorted(self.cuts, as_number(population.column(self.terms[0], _PURPOSE)).values)
        return self.cells[1][self.cells[0].locate([population.factor(term, _PURPOSE) for term in self.terms])]

    def describe(self, first: int, last: int) -> str:
        if self.cuts is None:
            return " + ".join(self.labels[first : last + 1])
        edges = [-np.inf, *self.cuts, np.inf]
        return f"({edges[first]:g}, {edges[last + 1]:g}]"

    @property
    def description(self) -> str:
        where = (
            f", cut at {listing((f'{cut:g}' for cut in self.cuts), 12)}"
            if self.cuts is not None and len(self.cuts)
            else ""
        )
        return f"{len(self.counts)} by {self.name}{self.how}{where}"


@dataclass
class Poststrata:
    """One partition for each auxiliary, and what the summary should say of them."""

    state: State
    partitions: list[Classes] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def facts(self) -> dict[str, str]:
        return {"Poststrata": "; ".join(classes.description for classes in self.partitions)}

    def cells(self, classes: Classes) -> Ints:
        """The class of every row of the design. A row without weight may go anywhere."""
        if self.state.weighted is None:
            return classes.row
        cells = np.zeros(len(self.state.frame), dtype=np.intp)
        cells[self.state.weighted] = classes.row
        return cells

    def pooled(self, min_size: int) -> "Poststrata":
        check_count("min_size", min_size)
        return replace(self, partitions=[self._pool(classes, min_size) for classes in self.partitions])

    def _pool(self, classes: Classes, min_size: int) -> Classes:
        sampled = np.bincount(classes.row, minlength=len(classes.counts))
        if sampled.min() >= min_size:
            return classes
        pools = pool(sampled, min_size)
        lasts = np.flatnonzero(np.diff(pools, append=-1)).tolist()
        spans = list(zip([0, *(last + 1 for last in lasts[:-1])], lasts, strict=True))
        merged = [classes.describe(first, last) for first, last in spans if last > first]
        self.notes.append(
            f"Poststrata of {classes.name} with fewer than {min_size} sampled rows were pooled with a neighbour, "
            f"giving {listing(merged)}."
        )
        if classes.cuts is None:  # neighbouring categories need not be alike
            warn(self.notes[-1] + " Merge categories yourself to choose the pools.")
        return replace(
            classes,
            row=pools[classes.row],
            cells=None if classes.cells is None else (classes.cells[0], pools[classes.cells[1]]),
            counts=group_sums(pools, classes.counts, len(spans)),
            cuts=None if classes.cuts is None else classes.cuts[lasts[:-1]],
            labels=[classes.describe(*span) for span in spans] if classes.cuts is None else (),
        )

    def reweight(self, plain_residuals: bool = False) -> Variance:
        adjustment: Adjustment = PostStratification(self.cells(self.partitions[0]), self.partitions[0].counts)
        if len(self.partitions) > 1:  # Silva and Skinner's section 3.3: regression on each auxiliary's classes
            tally = Tally.side_by_side([Tally.of_bins(self.cells(own), len(own.counts)) for own in self.partitions])
            names = [f"{own.name} in {own.describe(g, g)}" for own in self.partitions for g in range(len(own.counts))]
            adjustment = Calibration(tally, np.concatenate([own.counts for own in self.partitions]), names)
        variance = self.state.variance.adjusted(adjustment)
        if not plain_residuals:
            return variance
        if not isinstance(variance, LinearisedVariance):
            raise SurveyError(
                'variance="plain" is a linearised formula. A replicate design poststratifies each replicate.'
            )
        return variance.with_plain_residuals()


def sampled_column(state: State, term: Term) -> Column:
    """An auxiliary on every row that has weight, in the subset or not."""
    column = Evaluator(state.frame).column(term).take(state.weighted)
    require_complete(
        column, "aux, in the sample", "Fill it in from the frame: it must be known for every sampled unit."
    )
    return column


def form_poststrata(
    state: State, population: Population, aux: Sequence[Term], poststrata: Any, scheme: str | None, study: Column
) -> Poststrata:
    """`study` is the variable of interest, which the scheme "singh" looks at."""
    found = Poststrata(state)
    if poststrata is not None and is_formula(poststrata):
        terms = some_terms(poststrata, state.frame.columns, "poststrata")
        found.partitions.append(_categories(state, population, terms, None, scheme))
        return found
    if not aux:
        raise SurveyError(
            'Poststratification needs aux=, such as "~x", or categories in poststrata=, such as "~region".'
        )
    for term in aux:
        column = sampled_column(state, term)
        if isinstance(column, Number) and not column.logical and population.counts is None:
            schemes = SCHEMES | {"singh": partial(_singh_for, state, column, study)}
            classes = cut_into_classes(column, population.sorted_values(term, _PURPOSE), poststrata, scheme, schemes)
            found.partitions.append(replace(classes, terms=[term]))
        else:
            alone = len(aux) == 1
            found.partitions.append(
                _categories(state, population, [term], poststrata if alone else None, scheme if alone else None)
            )
    return found


def _singh_for(state: State, aux: Number, study: Column, values: Floats, classes: int) -> Floats:
    y = as_number(study, 'for scheme="singh"').take(state.weighted).values
    seen = np.isfinite(y)
    return singh(values, classes, aux.values[seen], y[seen], Rows(state.weighted).take(state.variance.weights)[seen])


def _categories(state: State, population: Population, terms: Sequence[Term], cuts: Any, scheme: str | None) -> Classes:
    if cuts is not None or scheme is not None:
        raise SurveyError(
            "These poststrata are already fixed, by categories or by the population's counts, so they take no "
            "scheme=, count or cut points. Leave those out, or pass a numeric aux and the population frame."
        )
    cells = population.cells(terms, "Poststratification")
    row = cells.locate([as_factor(sampled_column(state, term)) for term in terms])
    labels = [cells.describe(cell) for cell in range(len(cells.counts))]
    used = np.flatnonzero(cells.counts)
    own_class = np.cumsum(cells.counts > 0) - 1
    names = [labels[cell] for cell in used]
    return Classes(
        " × ".join(cells.names), own_class[row], cells.counts[used], None, names, "", terms, (cells, own_class)
    )


def cut_into_classes(
    column: Number, frame_values: Floats, poststrata: Any, scheme: str | None, schemes: dict[str, Any] = SCHEMES
) -> Classes:
    check_range(column.name, column.values, frame_values[0], frame_values[-1])
    if poststrata is None or isinstance(poststrata, numbers.Integral):
        count = check_count("poststrata", 4 if poststrata is None else poststrata, most=len(frame_values))
        scheme = "equal" if scheme is None else scheme
        check_choice("scheme", scheme, schemes)
        cuts, how = np.unique(schemes[scheme](frame_values, count)), f" (scheme {scheme!r})"
        cuts = cuts[cuts < frame_values[-1]]
        if len(cuts) < count - 1:
            how = f" (scheme {scheme!r}; {count} were asked for, but cut points tied)"
            warn(
                f"{column.name!r} has so many equal values that cut points tie: {len(cuts) + 1} poststrata remain of "
                f"{count}. Ask for fewer, or give cut points in poststrata=."
            )
    else:
        cuts, how = _read_cuts(poststrata, scheme), ""
    counts = np.diff(np.searchsorted(frame_values, cuts, side="right"), prepend=0, append=len(frame_values))
    row = np.searchsorted(cuts, column.values)
    if counts.min() == 0:
        empty = Classes(column.name, row, counts, cuts).describe(int(counts.argmin()), int(counts.argmin()))
        raise SurveyError(f"No unit of the population has {column.name} in {empty}. Drop that cut point.")
    return Classes(column.name, row, counts.astype(float), cuts, how=how)


def _read_cuts(poststrata: Any, scheme: str | None) -> Floats:
    if scheme is not None:
        raise SurveyError("scheme= chooses cut points, but poststrata= already gives them. Leave one out.")
    cuts = pd.to_numeric(pd.Series(np.ravel(poststrata)), errors="coerce").to_numpy(dtype=float)
    if np.ndim(poststrata) != 1 or np.isnan(cuts).any():
        raise SurveyError("poststrata must be a whole number, a list of cut points or a formula of categories.")
    if not (np.diff(cuts) > 0).all():
        raise SurveyError(
            f"The cut points {listing(f'{cut:g}' for cut in cuts)} are tied or out of order. They must rise."
        )
    return cuts[np.isfinite(cuts)]


def row_weights(state: State, variance: Variance) -> tuple[Floats, pd.Index]:
    """The new weights of the design's rows, or of its subset's, with their index labels."""
    rows = Rows(None if state.subset is None else np.flatnonzero(state.subset))
    return rows.take(variance.weights), rows.take(state.frame.index)
