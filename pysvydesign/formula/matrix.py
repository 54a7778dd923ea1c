"""Model matrices. formulaic chooses the contrasts, and sees only columns that we have already evaluated."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.errors import SurveyError, listing
from pysvydesign.formula.columns import Column, Factor, Number, as_factor, as_number
from pysvydesign.formula.operations import label_text
from pysvydesign.formula.terms import Formula, Term

INTERCEPT = "(Intercept)"
_MOST_COLUMNS = 2_000


def parts_of(formula: Formula) -> list[Term]:
    """The distinct variables that a formula's terms multiply."""
    return list(dict.fromkeys(part for term in formula.terms for part in term.split()))


@dataclass(frozen=True)
class ModelMatrix:
    """Treatment contrasts, with R's names and order: main effects, then interactions."""

    formula: Formula
    #: For each of the formula's parts: its categories, or None for a number.
    levels: list[pd.Index | None]

    @classmethod
    def fit(cls, formula: Formula, columns: Sequence[Column]) -> "ModelMatrix":
        """`columns` are the formula's parts, complete."""
        levels = [None if isinstance(c, Number) and not c.logical else as_factor(c).trimmed().labels for c in columns]
        for column, own in zip(columns, levels, strict=True):
            if own is not None and len(own) > _MOST_COLUMNS:
                raise SurveyError(
                    f"{column.name!r} has {len(own):,} categories. If it is a number, use pandas.to_numeric."
                )
        return cls(formula, levels)

    def build(self, columns: Sequence[Column], rows: int, where: str = "the data") -> tuple[Any, list[str], list[str]]:
        """The sparse matrix, each column's name, and the name of each column's term."""
        import formulaic

        parts = parts_of(self.formula)
        table = pd.DataFrame(
            {
                f"v{i}": _coded(column, own, where)
                for i, (column, own) in enumerate(zip(columns, self.levels, strict=True))
            },
            index=pd.RangeIndex(rows),
        )
        terms = {":".join(f"v{parts.index(part)}" for part in term.split()): term.name for term in self.formula.terms}
        skeleton = " + ".join(["0" if self.formula.intercept is False else "1", *terms])
        matrix = formulaic.model_matrix(skeleton, table, output="sparse", na_action="ignore", context={})

        def word(match: re.Match[str]) -> str:
            own = self.levels[int(match[1])]
            return parts[int(match[1])].name + ("" if own is None else label_text(own[int(match[2])]))

        names, owners = [], []
        for term, positions in matrix.model_spec.term_indices.items():
            for position in positions:
                name = matrix.model_spec.column_names[position]
                names.append(INTERCEPT if name == "Intercept" else re.sub(r"v(\d+)(?:\[(?:T\.)?(\d+)\])?", word, name))
                owners.append(terms.get(str(term), INTERCEPT))
        return matrix.tocsr(), names, owners


def _coded(column: Column, levels: pd.Index | None, where: str) -> Any:
    if levels is None:
        return as_number(column, f"in {where}").values
    factor: Factor = as_factor(column).trimmed()
    position = levels.get_indexer(factor.labels)
    if position.min(initial=0) < 0:
        raise SurveyError(
            f"{column.name!r} is {listing(map(repr, factor.labels[position < 0].tolist()))} in {where}, but in no "
            f"sampled row: those have {listing(map(repr, levels.tolist()))}. Pool such categories with others."
        )
    return pd.Categorical.from_codes(position[factor.codes], np.arange(len(levels)))
