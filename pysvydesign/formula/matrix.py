"""Model matrices, with R's columns, names and order; and how any rows become a model's matrix, offset and strata."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Bools, Floats, Ints
from pysvydesign.core.errors import SurveyError, listing
from pysvydesign.formula.columns import Basis, Column, Number, as_factor, as_number, cross, require_complete
from pysvydesign.formula.comparisons import on_other_rows
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.labels import label_text
from pysvydesign.formula.syntax import names_in
from pysvydesign.formula.terms import Formula, Term

INTERCEPT = "(Intercept)"
_MOST_CATEGORIES = 2_000
_MOST_COLUMNS = 100_000

#: Columns that are the product of some parts: each part's position, and whether its first category is left out.
_Block: TypeAlias = list[tuple[int, bool]]


def parts_of(formula: Formula) -> list[Term]:
    """The distinct variables that a formula's terms multiply."""
    return list(dict.fromkeys(part for term in formula.terms for part in term.split()))


@dataclass(frozen=True)
class ModelMatrix:
    """Treatment contrasts, with R's names and order: main effects, then interactions."""

    #: Its terms have what they learned in the fit, so their parts mean the same in other data.
    formula: Formula
    #: For each of the formula's parts: its categories, or None for numbers.
    levels: list[pd.Index | None]
    #: Each block of columns, with the name of its term.
    blocks: list[tuple[str, _Block]]

    @classmethod
    def fit(cls, formula: Formula, columns: Sequence[Column], *, full_rank: bool = True) -> "ModelMatrix":
        """`columns` are the formula's parts, complete.

        R gives a:b without its main effects a column for every cell, beside the intercept, and leaves the fit to
        drop one. So does `full_rank=False`. By default formulaic chooses columns of which none is redundant.
        """
        levels = [None if isinstance(c, Number) and not c.logical else as_factor(c).trimmed().labels for c in columns]
        for column, labels in zip(columns, levels, strict=True):
            if labels is not None and len(labels) > _MOST_CATEGORIES:
                raise SurveyError(
                    f"{column.name!r} has {len(labels):,} categories. If it is a number, use pandas.to_numeric."
                )
        learned = {node: lesson for column in columns for node, lesson in column.learned.items()}
        formula = replace(formula, terms=tuple(replace(term, learned=learned) for term in formula.terms))
        position = {part: number for number, part in enumerate(parts_of(formula))}
        ordered = sorted(formula.terms, key=lambda term: len(term.parts))
        terms = {term.name: [position[part] for part in term.split()] for term in ordered}
        is_factor = [labels is not None for labels in levels]
        has_intercept = formula.intercept is not False
        crosses = any(len(term) > 1 and any(is_factor[part] for part in term) for term in terms.values())
        choose = _blocks_of_full_rank if full_rank and crosses else _blocks_of_r
        return cls(formula, levels, [(INTERCEPT, [])] * has_intercept + choose(terms, is_factor, has_intercept))

    @property
    def references(self) -> str:
        """The category that each factor's coefficients are measured from, for a summary."""
        parts = parts_of(self.formula)
        reduced = sorted({part for _, block in self.blocks for part, less in block if less})
        firsts = {parts[part].name: labels[0] for part in reduced if (labels := self.levels[part]) is not None}
        return ", ".join(f"{name} = {label_text(label)}" for name, label in firsts.items())

    @on_other_rows()
    def columns(self, frame: pd.DataFrame, where: str) -> list[Column]:
        """The formula's parts in other data, with the knots, centres and breaks of the fit."""
        return [Evaluator(frame, where).regressor(part) for part in parts_of(self.formula)]

    def width(self, columns: Sequence[Column]) -> int:
        """The number of columns that `build` gives."""
        widths = [
            len(labels) if labels is not None else len(column.suffixes) if isinstance(column, Basis) else 1
            for column, labels in zip(columns, self.levels, strict=True)
        ]
        return sum(math.prod(widths[part] - less for part, less in block) for _, block in self.blocks)

    def build(
        self, columns: Sequence[Column], rows: int, where: str = "the data", *, dense: bool = False
    ) -> tuple[Any, list[str], list[str]]:
        """The matrix, sparse or column by column; each column's name; and the name of each column's term."""
        coded = [
            _Coded.of(part.name, column, labels, where)
            for part, column, labels in zip(parts_of(self.formula), columns, self.levels, strict=True)
        ]
        count = self.width(columns)
        if count > _MOST_COLUMNS:
            raise SurveyError(f"The model has {count:,} columns, over the limit of {_MOST_COLUMNS:,}. Cross fewer.")
        products = []
        owners: list[str] = []
        for owner, block in self.blocks:
            if dense and len(block) == 1:
                product = coded[block[0][0]].spread(without_first=block[0][1])
            else:
                sides = [coded[part].without_first() if less else coded[part] for part, less in block]
                product = reduce(_Coded.times, sides or [_Coded([INTERCEPT], None, np.ones((rows, 1)))])
            if product.names:
                products.append(product)
                owners += [owner] * len(product.names)
        names = [name for product in products for name in product.names]
        return (_dense if dense else _sparse)(products, rows, len(names)), names, owners


def _dense(products: list["_Coded"], rows: int, width: int) -> Floats:
    matrix = np.zeros((rows, width), order="F")
    start = 0
    for product in products:
        block = matrix[:, start : start + len(product.names)]
        if product.positions is None:
            block[:] = product.amounts
        else:
            np.put_along_axis(block, product.positions, product.amounts, axis=1)
        start += len(product.names)
    return matrix


def _sparse(products: list["_Coded"], rows: int, width: int) -> Any:
    from scipy import sparse

    if not products:
        return sparse.csr_matrix((rows, 0))
    starts = np.cumsum([0, *(len(product.names) for product in products)])
    positions = np.hstack([product.places + start for product, start in zip(products, starts, strict=False)])
    amounts = np.hstack([product.amounts for product in products])
    offsets = np.arange(rows + 1) * amounts.shape[1]
    matrix = sparse.csr_matrix((amounts.ravel(), positions.ravel(), offsets), shape=(rows, width))
    matrix.eliminate_zeros()
    return matrix


def _blocks_of_r(terms: dict[str, list[int]], is_factor: list[bool], has_intercept: bool) -> list[tuple[str, _Block]]:
    """A factor loses its first category if the rest of its term lies within an earlier term."""
    blocks = []
    earlier: list[set[int]] = [set()]
    needs_constant = not has_intercept
    for name, term in terms.items():
        block = []
        for part in term:
            rest = set(term) - {part}
            less = is_factor[part] and any(rest <= other for other in earlier)
            if is_factor[part] and needs_constant:  # the first factor stands in for the intercept
                less = needs_constant = False
            block.append((part, less))
        blocks.append((name, block))
        earlier.append(set(term))
    return blocks


def _blocks_of_full_rank(
    terms: dict[str, list[int]], is_factor: list[bool], has_intercept: bool
) -> list[tuple[str, _Block]]:
    """formulaic's choice depends only on which parts are factors, so it is shown a table of two rows."""
    import formulaic

    table = pd.DataFrame(
        {f"v{part}": pd.Categorical([0, 1]) if entry else [0.0, 1.0] for part, entry in enumerate(is_factor)}
    )
    spelled = [":".join(f"v{part}" for part in term) for term in terms.values()]
    skeleton = " + ".join([str(int(has_intercept)), *spelled])
    structure = formulaic.model_matrix(skeleton, table, output="sparse", context={}).model_spec.structure
    return [
        (name, [(int(entry.factor.expr[1:]), entry.reduced) for entry in scoped.factors])
        for name, row in zip(terms, structure[int(has_intercept) :], strict=True)
        for scoped in row.scoped_terms
    ]


@dataclass(frozen=True)
class _Coded:
    """Named columns. Each row has the same number of entries in them: (rows, entries) positions and amounts."""

    names: list[str]
    #: None if each row has an entry in every column.
    positions: Ints | None
    amounts: Floats

    @property
    def places(self) -> Ints:
        if self.positions is None:
            return np.broadcast_to(np.arange(len(self.names)), self.amounts.shape)
        return self.positions

    @classmethod
    def of(cls, name: str, column: Column, levels: pd.Index | None, where: str) -> "_Coded":
        if levels is None:
            number = as_number(column, f"in {where}")
            suffixes = number.suffixes if isinstance(number, Basis) else ("",)
            amounts = number.values.reshape(number.size, len(suffixes))
            return cls([name + suffix for suffix in suffixes], None, amounts)
        factor = as_factor(column).trimmed()
        names = [name + label_text(label) for label in levels.tolist()]
        ones = np.broadcast_to(1.0, (factor.size, 1))
        if factor.labels is levels:
            return cls(names, factor.codes[:, None], ones)
        position = levels.get_indexer(factor.labels)
        if position.min(initial=0) < 0:
            raise SurveyError(
                f"{column.name!r} is {listing(map(repr, factor.labels[position < 0].tolist()))} in {where}, but in no "
                f"sampled row: those have {listing(map(repr, levels.tolist()))}. Pool such categories with others."
            )
        return cls(names, position[factor.codes][:, None], ones)

    def spread(self, without_first: bool) -> "_Coded":
        """One variable, with an entry in every column."""
        if self.positions is None:
            return self
        categories = np.arange(without_first, len(self.names))
        indicators: Any = categories[:, None] == self.positions.T
        return _Coded(self.names[without_first:], None, indicators.T)

    def without_first(self) -> "_Coded":
        return _Coded(self.names[1:], np.maximum(self.places - 1, 0), self.amounts * (self.places > 0))

    def times(self, other: "_Coded") -> "_Coded":
        """Every product of one column of each, of which ours vary fastest."""
        names = [f"{ours}:{theirs}" for theirs in other.names for ours in self.names]
        shape = (len(self.amounts), self.amounts.shape[1] * other.amounts.shape[1])
        positions = other.places[:, :, None] * len(self.names) + self.places[:, None, :]
        amounts = other.amounts[:, :, None] * self.amounts[:, None, :]
        return _Coded(names, positions.reshape(shape), amounts.reshape(shape))


# The right-hand side of a model: how any rows become its matrix, its offset and its strata.


def without_calls(formula: Formula, function: str) -> tuple[Formula, tuple[Term, ...]]:
    """The formula less its terms such as offset(...), and those terms."""
    calls = tuple(term for term in formula.terms if term.function == function)
    rest = tuple(term for term in formula.terms if term not in calls)
    return replace(formula, terms=rest), calls


def columns_read(terms: Iterable[Term], columns: Collection[str]) -> list[str]:
    parts = [part for term in terms for part in term.split()]
    names = [[part.name] if part.is_column else names_in(part.name, columns) for part in parts]
    return list(dict.fromkeys(name for of_part in names for name in of_part if name in columns))


def total_offset(columns: Sequence[Column], rows: int) -> Floats:
    return sum((as_number(column, "for an offset").values for column in columns), np.zeros(rows))


def strata_of(columns: Sequence[Column]) -> tuple[Ints, list[str]]:
    """Each row's combination of some categories, and the name of each combination."""
    factors = [as_factor(column) for column in columns]
    stratum, labels = cross(factors)
    return stratum, [", ".join(map(label_text, combination)) for combination in zip(*labels, strict=True)]


@dataclass(frozen=True)
class Predictors:
    matrix: ModelMatrix
    offsets: tuple[Term, ...]
    #: The name of each column, and of the term that it belongs to.
    names: list[str]
    owners: list[str]
    #: Whether the matrix's intercept is left out, for thresholds or a baseline hazard to take its place.
    absorbs_intercept: bool = False
    strata: tuple[Term, ...] = ()
    stratum_names: tuple[str, ...] = ("",)

    @on_other_rows()
    def _read(self, frame: pd.DataFrame, where: str) -> tuple[Sequence[Column], Sequence[Column], Sequence[Column]]:
        evaluator = Evaluator(frame, where)
        offsets = [evaluator.column(term) for term in self.offsets]
        return offsets, [evaluator.factor(term) for term in self.strata], self.matrix.columns(frame, where)

    def gaps(self, frame: pd.DataFrame, where: str) -> dict[str, Bools]:
        """For each variable that some rows lack, those rows."""
        missing = {column.name: column.missing for group in self._read(frame, where) for column in group}
        return {name: rows for name, rows in missing.items() if rows.any()}

    def on(self, frame: pd.DataFrame, where: str) -> tuple[Floats, Floats, Ints | None]:
        """The matrix, the offset and the strata of other rows, coded as the fitted rows were."""
        offsets, strata, parts = self._read(frame, where)
        for column in [*offsets, *strata, *parts]:
            require_complete(column, f"in {where}")
        x = self.matrix.build(parts, len(frame), where, dense=True)[0]
        offset = total_offset(offsets, len(frame))
        if not self.absorbs_intercept:
            return x, offset, None
        return x[:, 1:], offset, self._stratum(strata, len(frame), where)

    def _stratum(self, strata: Sequence[Column], rows: int, where: str) -> Ints:
        if not strata:
            return np.zeros(rows, dtype=np.intp)
        stratum, names = strata_of(strata)
        position = pd.Index(self.stratum_names).get_indexer(pd.Index(names))
        if position.min() < 0:
            raise SurveyError(
                f"The stratum {names[position.argmin()]!r} is in {where}, but in no fitted row: those are in "
                f"{listing(map(repr, self.stratum_names))}."
            )
        return position[stratum]
