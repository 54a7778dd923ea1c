"""The result of `svytable`."""

from functools import cached_property

import pandas as pd

from pysvydesign.errors import check_choice
from pysvydesign.results.estimates import Estimates


class TableEstimates(Estimates):
    """A weighted cross-table: an estimate for each cell, indexed by the variables. `n` counts each cell's rows."""

    @cached_property
    def _index(self) -> pd.Index:
        keys = self._context.by_columns(self._layout.domain)
        index = pd.MultiIndex.from_arrays(list(keys.values()), names=list(keys))
        return index if len(keys) > 1 else index.get_level_values(0)

    def table(self, *, normalize: str | None = None) -> pd.DataFrame:
        """The estimates with the last variable across. `normalize` is `"all"`, `"index"` or `"columns"`."""
        check_choice("normalize", normalize, (None, "all", "index", "columns"))
        estimate = self.estimate
        wide = estimate.to_frame()
        if estimate.index.nlevels > 1:  # unstack would sort the labels, and lose the categories' order
            down, across = estimate.index.droplevel(-1).unique(), estimate.index.get_level_values(-1).unique()
            wide = estimate.unstack().reindex(index=down, columns=across)
        if normalize == "index":
            return wide.div(wide.sum(axis=1), axis=0)
        return wide if normalize is None else wide / (wide.sum() if normalize == "columns" else wide.sum().sum())
