"""What a formula function is given: values that line up, options that are constants, and rows to learn from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Bools, Floats, Ints
from pysvydesign.core.errors import SurveyError
from pysvydesign.formula.columns import Column, Factor, Number, as_number
from pysvydesign.formula.integers import with_exact
from pysvydesign.formula.syntax import Node, quoted

MOST_VALUES = 10_001

_Learned = TypeVar("_Learned")


@dataclass(frozen=True)
class Lesson:
    """What one call, such as ns(x, 3) or mean(x), takes from the data. It is learned once, and holds for other data."""

    node: Node
    learned: dict[Node, Any]
    #: The rows to learn from; None for all.
    rows: Ints | None
    #: Why nothing can be learned here, if so.
    refusal: Callable[[], SurveyError] | None

    def learn(self, column: Any, study: Callable[[Any], _Learned], *, from_rows: bool = True) -> _Learned:
        """`study` of the column's rows; or, without `from_rows`, of the column as it is."""
        if column.constant:
            return study(column)
        if self.node not in self.learned:
            if self.refusal is not None:
                raise self.refusal()
            self.learned[self.node] = study(column.take(self.rows) if from_rows else column)
        return self.learned[self.node]


def constant(values: Any, *, logical: bool = False) -> Number:
    return Number("", np.array(values, dtype=float, ndmin=1), logical, constant=True)


def exact_constant(values: list[Any], *, logical: bool = False) -> Number:
    return with_exact(constant(values, logical=logical), values)


NA = constant(np.nan, logical=True)


def factor_of(values: Iterable[Any]) -> Factor:
    """Values, of which None is missing, with their distinct ones in order as labels."""
    values = list(values)
    labels = sorted({value for value in values if value is not None})
    position = {label: number for number, label in enumerate(labels)}
    codes = np.array([position.get(value, -1) for value in values], dtype=np.intp)
    return Factor("", codes, index_of(labels), origin="text")


def text_constant(text: str) -> Factor:
    return replace(factor_of([text]), name=repr(text), constant=True)


def index_of(labels: list[Any]) -> pd.Index:
    """pandas would turn text that remembers a number into plain text."""
    is_special = any(isinstance(label, str) and type(label) is not str for label in labels)
    return pd.Index(labels, dtype=object if is_special else None)


def is_na(value: Column) -> bool:
    """Whether it is the constant NA, which goes with numbers and with text alike."""
    return value.constant and value.size == 1 and bool(value.missing[0])


def common_size(*values: Column) -> int:
    """R would recycle a short vector along the rows, which is all but always a mistake."""
    sizes = {value.size for value in values if not value.constant}
    vectors = [value for value in values if value.constant and value.size != 1]
    if vectors and (sizes or len({vector.size for vector in vectors}) > 1):
        raise SurveyError(
            f"{quoted(vectors[0].name)} has {vectors[0].size} values where one is needed. "
            "To match any of several, use %in%."
        )
    return max([*sizes, *(vector.size for vector in vectors)], default=1)


def undefined_in(*values: Column) -> Bools | None:
    masks = [value.undefined for value in values if value.undefined is not None]
    if not masks:
        return None
    return np.broadcast_to(reduce(np.logical_or, masks), common_size(*values))


def items(value: Column, role: str) -> list[Any]:
    """A constant's values, with None for NA."""
    if not value.constant:
        raise SurveyError(f"{role} takes values of its own, such as c(1, 2), not the column {quoted(value.name)}.")
    if value.undefined is not None and value.undefined.any():
        raise SurveyError(f"{quoted(value.name)} is undefined. Check {role}.")
    if isinstance(value, Factor):
        labels = [*value.labels.tolist(), None]
        return [labels[code] for code in value.codes]
    if value.exact is not None:
        return np.where(value.missing, np.array(None), value.exact).tolist()
    kind = bool if value.logical else float
    return [None if np.isnan(number) else kind(number) for number in value.values]


def numbers(value: Column, role: str) -> Floats:
    if None in items(value, role):
        raise SurveyError(f"{role} cannot be NA.")
    return as_number(value, f"for {role}").values


def one_number(value: Column, role: str) -> float:
    found = numbers(value, role)
    if len(found) != 1 or not np.isfinite(found[0]):
        raise SurveyError(f"{role} must be one finite number, not {quoted(value.name)}.")
    return float(found[0])


def whole(value: Column, role: str, least: int, most: int) -> int:
    found = one_number(value, role)
    if not found.is_integer() or not least <= found <= most:
        raise SurveyError(f"{role} must be a whole number from {least:,} to {most:,}, not {found:g}.")
    return int(found)


def switch(value: Column | None, role: str, default: bool = False) -> bool:
    if value is None:
        return default
    if items(value, role) not in ([True], [False]):
        raise SurveyError(f"{role} must be TRUE or FALSE, not {quoted(value.name)}.")
    return bool(items(value, role)[0])


def one_text(value: Column | None, role: str, default: str = "") -> str:
    if value is None:
        return default
    found = items(value, role)
    if len(found) != 1 or not isinstance(found[0], str):
        raise SurveyError(f"{role} must be one piece of text in quotes, not {quoted(value.name)}.")
    return found[0]
