"""Exact quantiles on an engine: bin the values, then split only the bins that hold what is wanted."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats, Ints, offsets_of
from pysvydesign.distribution import quantile_rules
from pysvydesign.distribution.curve import Empirical, Steps
from pysvydesign.distribution.quantiles import Robust, Woodruff
from pysvydesign.engines.declaration import Declaration
from pysvydesign.engines.table import EngineTable, refuse
from pysvydesign.engines.values import Value, balanced, flag, label_keys, labels_in, usable
from pysvydesign.formula.columns import cross, factor_from_series
from pysvydesign.variance.contract import Scope
from pysvydesign.variance.intervals import Evidence, critical_value

MOST_VALUES = 500_000
MOST_DOMAINS = 500
_BINS = 1024  # that each pass cuts a bin into
_MOST_ROWS = 500_000  # whose distinct values are fetched at once
_MOST_PASSES = 5  # a double has no more digits to split
_SLACK = 1e-8  # on a share, so that the neighbours of an exact boundary are resolved too
HIGHEST_LEVEL = 0.999
RULES = ("math", "natural", "hf1", "school", "hf2")


# Sums under a design's final weights, for the passes that learn a distribution's shape rather than its variance.


class _TooManyCells(Exception):
    """More than the caller would fetch."""


@dataclass(frozen=True)
class Weighed:
    """Some rows of a table. The engine knows their weights as drawn, and `factors` are put on its sums."""

    table: EngineTable
    weight: Any
    where: Any
    reweighted_on: Sequence[Value] = ()
    factors: pd.Series | None = None

    @classmethod
    def of(cls, plan: Declaration) -> "Weighed":
        return cls(plan.table, plan.weight, plan.eligible, plan.reweighted_on, plan.factors)

    def having(self, *values: Value) -> "Weighed":
        where = self.where
        for value in values:
            where = where & ~value.missing
        return replace(self, where=where)

    def sums(
        self,
        keys: Mapping[str, Any],
        terms: Mapping[str, Any] | None = None,
        extremes: Mapping[str, Any] | None = None,
        most: int | None = None,
    ) -> pd.DataFrame:
        """As `EngineTable.reduce`, with the sums `weight`, `squares` of the weights, and weight × each term."""
        sums = {"weight": self.weight} | {name: self.weight * term for name, term in (terms or {}).items()}
        cell_keys = label_keys(self.reweighted_on, "cell")
        squares = {"squares": self.weight * self.weight}
        cells = self.table.reduce({**keys, **cell_keys}, sums | squares, extremes, self.where, most and most + 1)
        if most is not None and len(cells) > most:
            raise _TooManyCells
        if self.factors is None:
            return cells
        labels = [column.astype(object) for column in labels_in(cells, self.reweighted_on, "cell")]
        factors = self.factors.reindex(pd.MultiIndex.from_arrays(labels)).to_numpy()
        cells = cells.assign(**{name: cells[name] * factors for name in sums}, squares=cells["squares"] * factors**2)
        rules = dict.fromkeys(["rows", "squares", *sums], "sum")
        rules |= {f"{name}_{end}": end for name in extremes or {} for end in ("min", "max")}
        if not keys:
            return cells.agg(rules).to_frame().T
        return cells.groupby(list(keys), dropna=False, sort=False, as_index=False).agg(rules)


class Narrower:
    """The weighted CDF of a value in each domain, in bins. A bin is one step, at its largest value."""

    def __init__(self, rows: Weighed, value: Value, by: Sequence[Value]) -> None:
        self.value = usable(value)
        self.by = by
        self.rows = rows.having(value, *by)
        self._keys = label_keys(by)

    @cached_property
    def extent(self) -> tuple[float, float]:
        """NaN if no row has a value."""
        found = self.rows.table.reduce({}, {}, {"value": self.value}, self.rows.where)
        return (
            (float(found["value_min"].iloc[0]), float(found["value_max"].iloc[0])) if len(found) else (np.nan, np.nan)
        )

    def _key(self, depth: int) -> Any:
        """Rises with the value, so that every bin is an interval."""
        low, high = self.extent
        return ((self.value - low) / ((high - low) / float(_BINS) ** depth or 1.0)).floor()

    def _pass(self, key: Any, where: Any, depth: int) -> pd.DataFrame:
        cells = replace(self.rows, where=where).sums(self._keys | {"key": key}, extremes={"value": self.value})
        return cells.assign(depth=depth, key=cells["key"].astype(float))

    @cached_property
    def _coarse(self) -> pd.DataFrame:
        return self._pass(self._key(1), self.rows.where, 1)

    @cached_property
    def count(self) -> int:
        """How many domains have a value."""
        return int(self._numbered(self._coarse)[0].max()) + 1

    def _numbered(self, cells: pd.DataFrame) -> tuple[Ints, list[pd.Index]]:
        if not self.by:
            return np.zeros(len(cells), dtype=np.intp), []
        return cross([factor_from_series("", column) for column in labels_in(cells, self.by)])

    def _steps(self, cells: pd.DataFrame) -> tuple[pd.DataFrame, Steps]:
        """The cells in order, and a step for each."""
        domain = self._numbered(cells)[0]
        order = np.lexsort((cells["value_max"], domain))
        cells = cells.iloc[order].reset_index(drop=True)
        domain = domain[order]
        running = cells["weight"].astype(float).groupby(domain).cumsum()
        shares = (running / running.groupby(domain).transform("last")).to_numpy()
        return cells, Steps(cells["value_max"].to_numpy(dtype=float), shares, offsets_of(np.bincount(domain)))

    def every_step(self, purpose: str) -> Steps:
        """A step at each distinct value."""
        try:
            cells = self.rows.sums(self._keys | {"value_max": self.value}, most=MOST_VALUES)
        except _TooManyCells:
            raise refuse(f"{purpose}, with over {MOST_VALUES:,} distinct values in all domains,") from None
        cells, steps = self._steps(cells)
        ties = cells["rows"].to_numpy(dtype=np.intp)
        return replace(steps, ties=ties if ties.max() > 1 else None)

    def sums(self, terms: dict[str, Any]) -> pd.DataFrame:
        """Each domain's `weight`, its `squares`, and its weighted sum of each term."""
        cells = self.rows.sums(self._keys, terms)
        return cells.iloc[np.argsort(self._numbered(cells)[0])].reset_index(drop=True)

    def by_row(self, by_domain: Floats) -> Any:
        """An expression that gives each row its domain's number, and 0 to a row of none."""
        if not self.by:
            return nw.lit(float(by_domain[0]), nw.Float64)
        if len(by_domain) > MOST_DOMAINS:
            raise refuse(f"This analysis of {len(by_domain):,} domains, over the limit of {MOST_DOMAINS:,},")
        firsts = self._coarse.iloc[np.unique(self._numbered(self._coarse)[0], return_index=True)[1]]
        stored = zip(*(firsts[f"label{number}"].tolist() for number in range(len(self.by))), strict=True)
        terms = []
        for labels, number in zip(stored, by_domain.tolist(), strict=True):
            tests = [(value.expression == label).fill_null(False) for value, label in zip(self.by, labels, strict=True)]
            terms.append(flag(balanced(operator.and_, tests)) * number)
        return balanced(operator.add, terms)

    def resolve(self, low: Floats, high: Floats) -> Steps:
        """Steps that are exact for all shares in each of the (domains, k) ranges."""
        cells = self._coarse
        where = self.rows.where
        depth = 1
        while True:
            cells, steps = self._steps(cells)
            marks = np.zeros(len(cells) + 1)
            np.add.at(marks, steps.first_reaching(low - _SLACK), 1)
            np.add.at(marks, steps.first_reaching(high + _SLACK) + 1, -1)
            mixed = (np.cumsum(marks)[:-1] > 0) & (cells["value_min"] < cells["value_max"]) & (cells["depth"] == depth)
            if not mixed.any():
                return steps
            keys = cells.loc[mixed, "key"].unique()
            replaced = cells["key"].isin(keys) & (cells["depth"] == depth)
            where = where & self._key(depth).is_in(keys.tolist())
            depth = depth + 1
            is_last = cells.loc[replaced, "rows"].sum() <= _MOST_ROWS or depth > _MOST_PASSES
            cells = pd.concat(
                [cells[~replaced], self._pass(self.value if is_last else self._key(depth), where, depth)],
                ignore_index=True,
            )


# Quantiles and Woodruff's intervals from steps that are exact only where they will be read.


def in_all_domains(steps: Steps, scope: Scope) -> Steps:
    """From the steps of just the domains that have a value."""
    sizes = np.zeros(scope.count, dtype=np.intp)
    sizes[scope.sizes > 0] = steps.sizes
    return replace(steps, offsets=offsets_of(sizes))


class Narrowed(Empirical):
    """Merged rows, which give F's variance at the quantiles, with the engine's steps in place of their own."""

    def __init__(self, scope: Scope, values: Floats, steps: Steps) -> None:
        super().__init__(scope, values)
        self.replace_steps(steps)

    def replace_steps(self, steps: Steps) -> None:
        self._steps = in_all_domains(steps, self.scope)

    @property
    def steps(self) -> Steps:
        return self._steps

    @property
    def genuine(self) -> Steps:
        return self._steps

    def invert(self, p: Floats) -> Floats:
        return quantile_rules.math(self._steps, p)


class NarrowedWoodruff(Woodruff):
    def widest(self, df: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest shares at which any interval will read the steps."""
        self._widest = critical_value(HIGHEST_LEVEL, df)[:, None]
        evidence = Evidence(self.share, self.share_se, self._widest, self.scope.respondents[:, None], HIGHEST_LEVEL)
        lower, upper = self.interval(evidence)
        return np.clip(np.fmin(lower, self.p), 0, 1), np.clip(np.fmax(upper, self.p), 0, 1)

    def limits(self, critical: Floats, level: float) -> tuple[Floats, Floats]:
        _check_width(critical, level, self._widest)
        return super().limits(critical, level)


def _check_width(critical: Floats, level: float, widest: Floats) -> None:
    if np.any(level > HIGHEST_LEVEL) or (critical > widest * (1 + 1e-12)).any():
        raise refuse(f"A quantile's interval wider than the {HIGHEST_LEVEL:.1%} one")


class NarrowedRobust(Robust):
    def widest(self, df: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest shares at which any interval will read the steps."""
        self._widest = critical_value(HIGHEST_LEVEL, df)[:, None]
        margin = np.nan_to_num(self._widest * np.fmax(self.null_error, self.share_se))
        lower = np.fmin(self.p, self.share) - margin
        upper = np.fmax(self.p, self.share) + margin
        return np.clip(lower, 0, 1), np.clip(upper, 0, 1)

    def limits(self, critical: Floats, level: float) -> tuple[Floats, Floats]:
        _check_width(critical, level, self._widest)
        return super().limits(critical, level)
