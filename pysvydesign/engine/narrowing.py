"""Exact quantiles on an engine: bin the values, then split only the bins that hold what is wanted."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.arrays import Floats, Ints, offsets_of
from pysvydesign.engine.expressions import Value
from pysvydesign.engine.reduction import label_keys, labels_in, usable
from pysvydesign.estimators.cdf.steps import Steps
from pysvydesign.formula.columns import cross, factor_from_series
from pysvydesign.lazy_table import Table

_BINS = 1024  # that each pass cuts a bin into
_MOST_ROWS = 500_000  # whose distinct values are fetched at once
_MOST_PASSES = 5  # a double has no more digits to split
_SLACK = 1e-8  # on a share, so that the neighbours of an exact boundary are resolved too


class Narrower:
    """The weighted CDF of a value in each domain, in bins. A bin is one step, at its largest value."""

    def __init__(self, table: Table, value: Value, weight: Any, by: Sequence[Value], where: Any) -> None:
        self.table, self.value, self.weight, self.by = table, usable(value), weight, by
        self.where = ~value.missing if where is None else where & ~value.missing
        self._keys = label_keys(by)
        for label in by:
            self.where = self.where & ~label.missing

    @cached_property
    def extent(self) -> tuple[float, float]:
        """NaN if no row has a value."""
        found = self.table.reduce({}, {}, {"value": self.value}, self.where)
        return (
            (float(found["value_min"].iloc[0]), float(found["value_max"].iloc[0])) if len(found) else (np.nan, np.nan)
        )

    def _key(self, depth: int) -> Any:
        """Rises with the value, so that every bin is an interval."""
        low, high = self.extent
        return ((self.value - low) / ((high - low) / float(_BINS) ** depth or 1.0)).floor()

    def _pass(self, key: Any, where: Any, depth: int) -> pd.DataFrame:
        cells = self.table.reduce(self._keys | {"key": key}, {"weight": self.weight}, {"value": self.value}, where)
        return cells.assign(depth=depth, key=cells["key"].astype(float))

    @cached_property
    def _coarse(self) -> pd.DataFrame:
        return self._pass(self._key(1), self.where, 1)

    @cached_property
    def domains(self) -> list[pd.Index]:
        """For each `by` variable, its label in each domain that has a value."""
        return self._numbered(self._coarse)[1]

    def _numbered(self, cells: pd.DataFrame) -> tuple[Ints, list[pd.Index]]:
        if not self.by:
            return np.zeros(len(cells), dtype=np.intp), []
        return cross([factor_from_series("", own) for own in labels_in(cells, self.by)])

    def resolve(self, low: Floats, high: Floats) -> Steps:
        """Steps that are exact for all shares in each of the (domains, k) ranges."""
        cells, where, depth = self._coarse, self.where, 1
        while True:
            domain = self._numbered(cells)[0]
            order = np.lexsort((cells["value_max"], domain))
            cells, domain = cells.iloc[order].reset_index(drop=True), domain[order]
            shares = cells["weight"].astype(float).groupby(domain).cumsum()
            shares = (shares / shares.groupby(domain).transform("last")).to_numpy()
            steps = Steps(cells["value_max"].to_numpy(dtype=float), shares, offsets_of(np.bincount(domain)))
            marks = np.zeros(len(cells) + 1)
            np.add.at(marks, steps.first_reaching(low - _SLACK), 1)
            np.add.at(marks, steps.first_reaching(high + _SLACK) + 1, -1)
            mixed = (np.cumsum(marks)[:-1] > 0) & (cells["value_min"] < cells["value_max"]) & (cells["depth"] == depth)
            if not mixed.any():
                return steps
            keys = cells.loc[mixed, "key"].unique()
            replaced = cells["key"].isin(keys) & (cells["depth"] == depth)
            where, depth = where & self._key(depth).is_in(keys.tolist()), depth + 1
            is_last = cells.loc[replaced, "rows"].sum() <= _MOST_ROWS or depth > _MOST_PASSES
            cells = pd.concat(
                [cells[~replaced], self._pass(self.value if is_last else self._key(depth), where, depth)],
                ignore_index=True,
            )
