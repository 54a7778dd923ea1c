"""Every dtype that users bring, reduced to two kinds of column: numbers and categories."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pysvydesign.core.arrays import Bools, Floats, Ints, compress
from pysvydesign.core.errors import SurveyError, counted, suggestion
from pysvydesign.formula.labels import file_codes
from pysvydesign.formula.syntax import LONGEST_SHORT, Node

_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


#: Where a factor's levels came from, which decides what `as.numeric` gives.
Origin: TypeAlias = Literal[
    "category",  # a column's own categories
    "values",  # the distinct values of a column, such as one of text
    "text",  # text that an expression made
    "found",  # factor(x), whose levels in R are those that its rows have
    "listed",  # levels that an expression lists
    "crossed",  # the combinations that occur
]


@dataclass(frozen=True)
class _Values:
    name: str
    _: KW_ONLY
    #: Whether these are values of their own, such as c(1, 2), and not one for each row.
    constant: bool = False
    #: What the calls that made the column learned from its rows.
    learned: Mapping[Node, Any] = field(default_factory=dict, repr=False, compare=False)


@dataclass(frozen=True)
class Number(_Values):
    """Doubles, NaN where missing. `undefined` marks results such as log(-1), which are errors, not gaps."""

    values: Floats
    logical: bool = False
    undefined: Bools | None = None
    #: Within an expression, the values as Python's numbers, if some are integers too long for a double.
    exact: NDArray[np.object_] | None = field(default=None, kw_only=True)

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def missing(self) -> Bools:
        gaps: Any = np.isnan(self.values)
        if gaps.ndim > 1:
            gaps = gaps.any(axis=1)
        return gaps if self.undefined is None else gaps & ~self.undefined

    @cached_property
    def has_all_values(self) -> bool:
        return bool(np.isfinite(self.values).all())

    def take(self, index: Ints | None) -> Self:
        if index is None:
            return self
        exact = None if self.exact is None else self.exact[index]
        return replace(self, values=self.values[index], undefined=_take(self.undefined, index), exact=exact)


@dataclass(frozen=True)
class Basis(Number):
    """Several numbers for each row, as a spline gives. Only a model's matrix takes one."""

    #: What follows the term's name in each column's name.
    suffixes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Factor(_Values):
    """Positions in `labels`, -1 where missing or undefined."""

    codes: Ints
    labels: pd.Index
    ordered: bool = False
    undefined: Bools | None = None
    origin: Origin = "category"

    @property
    def size(self) -> int:
        return len(self.codes)

    @property
    def missing(self) -> Bools:
        gaps = self.codes < 0
        return gaps if self.undefined is None else gaps & ~self.undefined

    @cached_property
    def has_all_values(self) -> bool:
        return bool(self.codes.min(initial=0) >= 0)

    def take(self, index: Ints | None) -> "Factor":
        if index is None:
            return self
        return replace(self, codes=self.codes[index], undefined=_take(self.undefined, index))

    @property
    def levels(self) -> pd.CategoricalDtype | None:
        """The order of the categories, where it is their own and not just that of sorting."""
        is_sorted = self.origin not in ("category", "listed") and self.labels.is_monotonic_increasing
        return None if is_sorted and not self.ordered else pd.CategoricalDtype(self.labels, self.ordered)

    def by_row(self, by_label: Any, otherwise: Any) -> Any:
        """Each row's entry in an array that has one for each label."""
        return np.append(by_label, otherwise)[self.codes]

    @cached_property
    def in_use(self) -> tuple[Ints, Ints]:
        """The codes without gaps, and the positions of the labels that some row has. No code may be missing."""
        return compress(self.codes, len(self.labels))

    def trimmed(self) -> "Factor":
        """Without the categories that no row has."""
        codes, used = self.in_use
        return self if len(used) == len(self.labels) else replace(self, codes=codes, labels=self.labels[used])


Column: TypeAlias = Number | Factor


def _take(mask: Bools | None, index: Ints) -> Bools | None:
    return None if mask is None else mask[index]


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """A pandas frame that later edits to `data` cannot reach. pandas 3 sees to that without copying."""
    if isinstance(data, pd.DataFrame):
        shares_edits = int(pd.__version__.partition(".")[0]) < 3 and pd.options.mode.copy_on_write is not True
        frame = data.copy(deep=shares_edits)
        for position, dtype in enumerate(data.dtypes):
            if _is_swapped(dtype):
                frame.isetitem(position, in_native_order(data.iloc[:, position]).array)
        frame.index = in_native_order(frame.index)
        return frame
    import narwhals as nw

    table = nw.from_native(data, eager_only=True, pass_through=True)
    if not isinstance(table, nw.DataFrame):
        raise SurveyError(f"{argument} must be a pandas, polars or Arrow table, not a {type(data).__name__}.")
    columns: dict[str, Any] = {}
    for name, dtype in table.schema.items():
        series = table[name]
        if isinstance(dtype, nw.Enum):
            columns[name] = pd.Categorical(series.to_list(), categories=list(dtype.categories), ordered=True)
        elif dtype in (nw.Int64, nw.UInt64) and series.null_count() and _has_long_integers(series):
            columns[name] = pd.Series(series.to_list(), dtype=str(dtype)).array
        elif dtype.is_integer() or dtype.is_float():
            columns[name] = series.to_numpy()
        else:
            columns[name] = series.to_list()
    return pd.DataFrame(columns, copy=False)


def _has_long_integers(series: Any) -> bool:
    return bool(max(series.max() or 0, -(series.min() or 0)) > LONGEST_SHORT)


def _is_swapped(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and not dtype.isnative


def in_native_order(values: Any) -> Any:
    """pandas cannot sort, group or take from big-endian numbers, which some binary files give."""
    return values.astype(values.dtype.newbyteorder("=")) if _is_swapped(getattr(values, "dtype", None)) else values


def series_of(frame: pd.DataFrame, name: str, where: str = "the data") -> pd.Series:
    if name not in frame.columns:
        raise SurveyError(f"There is no column {name!r} in {where}.{suggestion(name, frame.columns)}")
    series = frame[name]
    if isinstance(series, pd.DataFrame):
        raise SurveyError(f"More than one column of {where} is named {name!r}. Rename or drop the extra ones.")
    return series


class _Pinned:
    """The base of an array that may view a Series.

    pandas copies before a write only while another pandas object shares the data, and a result can outlive its
    design. Holding the Series keeps the user's later edits out of the result.
    """

    def __init__(self, series: pd.Series, values: Floats) -> None:
        self._held = (series, values)
        self.__array_interface__ = values.__array_interface__


def _pinned(series: pd.Series, values: Floats) -> Floats:
    return values if values.base is None and values.flags.writeable else np.asarray(_Pinned(series, values))


def from_series(name: str, series: pd.Series) -> Column:
    return number_from_series(name, series) or factor_from_series(name, series)


def number_from_series(name: str, series: pd.Series) -> Number | None:
    """None if it holds text or categories."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        return Number(name, _pinned(series, series.to_numpy().astype(float, copy=False)), logical=dtype.kind == "b")
    inferred = pd.api.types.infer_dtype(series) if pd.api.types.is_object_dtype(dtype) else None
    if dtype.kind in "fiub" or inferred in _NUMERIC_OBJECTS or pd.api.types.is_numeric_dtype(dtype):
        values = _pinned(series, series.to_numpy(dtype=float, na_value=np.nan))
        return Number(name, values, logical=dtype.kind == "b" or inferred == "boolean")
    return None


def factor_from_series(name: str, series: pd.Series) -> Factor:
    """Categories in their own order, else sorted. Integers stay exact, so long identifiers do not merge."""
    series = in_native_order(series)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return Factor(name, series.array.codes.astype(np.intp), dtype.categories, bool(dtype.ordered))
    if isinstance(dtype, np.dtype) and dtype.kind == "i" and len(series):
        values = series.to_numpy().astype(np.intp, copy=False)
        least, most = int(values.min()), int(values.max())
        if most - least < 8 * len(values):
            codes, used = compress(values - least, most - least + 1)
            return Factor(name, codes, pd.Index(used + least, copy=False), origin="values")
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        series = series.astype(object)
    elif dtype.kind == "f" and not isinstance(dtype, np.dtype):
        series = pd.Series(series.to_numpy(dtype=float, na_value=np.nan))  # NaN and NA are both missing
    try:
        codes, labels = pd.factorize(series, sort=True)
    except TypeError as error:
        raise SurveyError(f"Column {name!r} holds values that cannot be sorted. Convert it to text.") from error
    return Factor(name, codes, pd.Index(labels.tolist(), tupleize_cols=False), origin="values")


def as_factor(column: Column) -> Factor:
    if isinstance(column, Factor):
        return column
    values = column.values if column.exact is None else column.exact
    factor = factor_from_series(column.name, pd.Series(values, dtype=values.dtype, copy=False))
    labels = factor.labels.astype(bool) if column.logical else factor.labels
    return replace(factor, labels=labels, undefined=column.undefined, constant=column.constant, learned=column.learned)


def as_number(column: Column, role: str = "here") -> Number:
    """The column, if it holds numbers or was read with value labels."""
    if isinstance(column, Number):
        return column
    if (codes := file_codes(column.labels)) is not None:
        codes[[label.means_missing for label in column.labels]] = np.nan
        return Number(column.name, column.by_row(codes, np.nan), undefined=column.undefined)
    parsed = pd.to_numeric(pd.Series(column.labels.astype(str)), errors="coerce")
    unreadable = column.labels[~np.isfinite(np.asarray(parsed, dtype=float))]
    example = f" such as {(unreadable if len(unreadable) else column.labels)[0]!r}" if len(column.labels) else ""
    raise SurveyError(
        f"{column.name!r} holds text or categories{example}, but a number is needed {role}. "
        + (
            "For the positions of its ordered categories, use as.numeric()."
            if column.ordered
            else "Convert the column with pandas.to_numeric, after recoding whatever stands for missing."
        )
    )


def cross(factors: Sequence[Factor]) -> tuple[Ints, list[pd.Index]]:
    """Number the combinations that occur, first factor slowest. No code may be missing.

    Returns each row's combination and, for each factor, its label in each combination.
    """
    codes, parts = crossed_codes(factors)
    return codes, [factor.labels[part] for factor, part in zip(factors, parts, strict=True)]


def crossed_codes(factors: Sequence[Factor]) -> tuple[Ints, list[Ints]]:
    """As `cross`, with each factor's codes in place of its labels."""
    codes, used = factors[0].in_use
    parts = [used]
    for factor in factors[1:]:
        size = len(factor.labels)
        codes, used = compress(codes * size + factor.codes, len(parts[0]) * size)
        parts = [*(part[used // size] for part in parts), used % size]
    return codes, parts


def require_defined(column: Column) -> None:
    """Refuse infinities and the likes of log(0), which would otherwise pass for data or for gaps."""
    bad = column.undefined
    if isinstance(column, Number):
        endless: Any = np.isinf(column.values)
        if endless.ndim > 1:
            endless = endless.any(axis=1)
        bad = endless if bad is None else bad | endless
    if bad is not None and bad.any():
        raise SurveyError(
            f"{column.name!r} is infinite or undefined in {counted(int(bad.sum()), 'row')}. "
            "Recode those values, or leave the rows out with design.subset()."
        )


def require_complete(column: Column, role: str, remedy: str = "Fill them in, or drop those rows.") -> None:
    """Refuse gaps in a column that every row must have."""
    if is_clean(column):
        return
    gaps = column.missing
    if gaps.any():
        raise SurveyError(f"{column.name!r} ({role}) is missing in {counted(int(gaps.sum()), 'row')}. {remedy}")
    require_defined(column)


def is_clean(column: Column) -> bool:
    """A quick proof that nothing is missing, infinite or undefined."""
    return column.undefined is None and column.has_all_values
