"""Expressions of `pd.col` and `pl.col`, worked out so that gaps and a file's missing codes do not pass for answers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.core.errors import SurveyError
from pysvydesign.formula.columns import series_of
from pysvydesign.formula.labels import file_codes


def _is_labelled(values: Any) -> bool:
    dtype = getattr(values, "dtype", None)
    return isinstance(dtype, pd.CategoricalDtype) and file_codes(dtype.categories) is not None


def _comparison(name: str, is_of_order: bool = True) -> Callable[..., Any]:
    def compare(left: pd.Series, right: Any, *args: Any, **options: Any) -> Any:
        found = getattr(pd.Series, name)(left, right, *args, **options).astype("boolean")
        for side in (left, right):
            if isinstance(side, pd.Series) and options.get("fill_value") is None:
                found[side.isna()] = pd.NA
            if is_of_order and _is_labelled(side):
                found[side.isin([label for label in side.cat.categories if label.means_missing])] = pd.NA
        return found

    return compare


def _choice(name: str) -> Callable[..., Any]:
    def choose(values: pd.Series, cond: Any, *args: Any, **options: Any) -> Any:
        found = getattr(pd.Series, name)(values, cond, *args, **options)
        return pd.Series.where(found, cond.notna()) if isinstance(cond, pd.Series) else found

    return choose


class _GapSeries(pd.Series):
    """A comparison with a missing value is missing, and so is a choice that rests on one."""

    @property
    def _constructor(self) -> Any:
        return _GapSeries

    __eq__, __ne__, eq, ne = (_comparison(name, False) for name in ("__eq__", "__ne__", "eq", "ne"))
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("__lt__", "__le__", "__gt__", "__ge__"))
    lt, le, gt, ge = map(_comparison, ("lt", "le", "gt", "ge"))
    where, mask = map(_choice, ("where", "mask"))


class _GapFrame(pd.DataFrame):
    @property
    def _constructor(self) -> Any:
        return _GapFrame

    def __getitem__(self, name: Any) -> Any:
        series = series_of(pd.DataFrame(self), name)
        return _GapSeries(series.astype("string") if isinstance(series.dtype, pd.StringDtype) else series)


def by_pandas(expression: Any, data: pd.DataFrame) -> pd.Series:
    return pd.DataFrame(_GapFrame(data).assign(value=expression))["value"]


def by_polars(polars: Any, expression: Any, data: pd.DataFrame) -> pd.Series:
    """polars has no place for the codes of labels, so a result that holds labels or rests on their order is refused."""
    names = data.columns if expression.meta.has_multiple_outputs() else expression.meta.root_names()
    read = {name: series_of(data, name) for name in names}
    labelled = [name for name, series in read.items() if _is_labelled(series)]

    def evaluated(reversed_names: list[str]) -> pd.Series:
        columns = {"\0row": np.arange(len(data))}  # which gives a constant its length
        for name, series in read.items():
            column = polars.from_pandas(series)
            if name in labelled or (column.dtype == polars.Categorical and series.cat.ordered):
                levels = series.cat.categories.tolist()[:: -1 if name in reversed_names else 1]
                column = column.cast(polars.String).cast(polars.Enum(levels))  # else polars compares by the alphabet
            columns[name] = column
        try:
            return polars.DataFrame(columns).with_columns(value=expression)["value"].to_pandas().set_axis(data.index)
        except polars.exceptions.PolarsError as error:
            raise SurveyError(f"polars could not give one value for each row: {error}") from error

    found = evaluated([])
    for name in labelled:
        if found.isin(read[name].cat.categories).any() or not found.equals(evaluated([name])):
            raise SurveyError(
                f"{name!r} has a file's codes, which polars would lose, counting the likes of 'Refused' as answers. "
                f'pl.col can only test it for equality. Write text, as in "{name}" or "{name} <= 2", or use pd.col.'
            )
    return found
