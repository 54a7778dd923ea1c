"""A sampling design as a quadratic form Q: the variance of a total is Q(z, z), for z its totals by unit.

Matrices of totals have a row for each unit of the last stage, and are dense or scipy-sparse.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pysvydesign.arrays import Bools, Floats, Ints, compress, divide, offsets_of, running_group_sums

_LEAST_FOR_PRODUCT = 100_000  # entries


@dataclass(frozen=True)
class Lonely:
    """What the lonely-PSU rule does to each column. As in R, it sees only the strata that a domain reaches."""

    inflation: Floats  # of the first stage, under "average"
    scale: Floats  # (lonely PSUs, columns): the weight of each one's squared distance, under "adjust"
    psus: Floats  # how many PSU totals that distance's centre is the mean of

    def take(self, columns: Any) -> "Lonely":
        return Lonely(self.inflation[columns], self.scale[:, columns], self.psus[columns])


class Form(ABC):
    units: int
    #: Whether Q(z, z) is sure not to be negative.
    definite = True

    def lonely(self, reached: Bools) -> Lonely | None:
        """The rule's effect on domains that reach the given (strata, domains)."""
        return None

    @abstractmethod
    def variance(self, totals: Any, lonely: Lonely | None) -> Floats:
        """Q(z, z) for each column z."""

    @abstractmethod
    def covariance(self, totals: Any, lonely: Lonely | None) -> Floats: ...

    @abstractmethod
    def product(self, totals: Floats, lonely: Lonely | None) -> Floats:
        """Q z for each dense column z. `lonely` has a single column."""

    @abstractmethod
    def running(self, unit: Ints, amounts: Floats, lonely: Lonely | None) -> tuple[Floats, Floats]:
        """For rows that are added in turn: (Q z) at each row's unit, halfway through adding it, and at the end."""


def dense(matrix: Any) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def block_sums(totals: Any, offsets: Ints | None) -> Any:
    """Add up consecutive blocks of rows."""
    if offsets is None:
        return totals
    # reduceat walks down each column in turn, so on a large, wide array a sparse product is faster.
    if isinstance(totals, np.ndarray) and (totals.size < _LEAST_FOR_PRODUCT or totals.size == len(totals)):
        return np.add.reduceat(totals, offsets[:-1], axis=0)
    from scipy import sparse

    rows = totals.shape[0]
    return sparse.csr_array((np.ones(rows), np.arange(rows), offsets), shape=(len(offsets) - 1, rows)) @ totals


def _weighted_squares(scale: Floats, totals: Any) -> Floats:
    return scale @ (totals * totals)


def _weighted_products(scale: Floats, totals: Any) -> Floats:
    return dense(totals.T @ (totals * scale[:, None]))


@dataclass(frozen=True)
class Stage:
    """One stage's sampling units, numbered so that each stratum's are consecutive."""

    #: Bounds of each unit's block of last-stage units; None at the last stage.
    blocks: Ints | None
    #: The number of units in each stratum; None if units are drawn independently (Poisson sampling).
    sizes: Ints | None
    #: The weight of each unit's squared deviation.
    scale: Floats

    @property
    def drawn(self) -> Ints | None:
        """The number of units that were sampled in each stratum."""
        return self.sizes

    @cached_property
    def _strata(self) -> tuple[Ints, Floats]:
        """Each stratum's bounds, and the weight of its squared total."""
        assert self.sizes is not None
        offsets = offsets_of(self.sizes)
        return offsets, self.scale[offsets[:-1]] / self.sizes

    def deviations(self, totals: Floats) -> Floats:
        totals = block_sums(totals, self.blocks)
        if self.sizes is None:
            return totals
        means = block_sums(totals, self._strata[0]) / self.sizes[:, None]
        deviations = np.repeat(means, self.sizes, axis=0)
        return np.subtract(totals, deviations, out=deviations)

    def form(self, totals: Any, squares_only: bool) -> Floats:
        reduce = _weighted_squares if squares_only else _weighted_products
        if isinstance(totals, np.ndarray):
            return reduce(self.scale, self.deviations(totals))
        # Centring would fill a sparse matrix; and with most totals zero, expanding the square cancels little.
        totals = block_sums(totals, self.blocks)
        if self.sizes is None:
            return reduce(self.scale, totals)
        offsets, scale = self._strata
        return reduce(self.scale, totals) - reduce(scale, block_sums(totals, offsets))

    def product(self, totals: Floats) -> Floats:
        scaled = self.deviations(totals) * self.scale[:, None]
        return scaled if self.blocks is None else np.repeat(scaled, np.diff(self.blocks), axis=0)

    @cached_property
    def _unit_of_last(self) -> Ints:
        assert self.blocks is not None
        return np.repeat(np.arange(len(self.scale)), np.diff(self.blocks))

    @cached_property
    def _stratum_of_unit(self) -> Ints:
        assert self.sizes is not None
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def own_unit(self, last_stage_unit: Ints) -> Ints:
        return last_stage_unit if self.blocks is None else self._unit_of_last[last_stage_unit]

    def running(self, unit: Ints, amounts: Floats) -> tuple[Floats, Floats]:
        unit = self.own_unit(unit)
        halfway, whole = _running_level(unit, amounts, self.scale)
        if self.sizes is not None:
            in_strata = _running_level(self._stratum_of_unit[unit], amounts, self._strata[1])
            halfway -= in_strata[0]
            whole -= in_strata[1]
        return halfway, whole


def _running_level(group: Ints, amounts: Floats, scale: Floats) -> tuple[Floats, Floats]:
    if len(scale) > 8 * len(group):  # a small domain must not pay for the whole design
        group, used = compress(group, len(scale))
        scale = scale[used]
    running, totals = running_group_sums(group, amounts, len(scale))
    running -= 0.5 * amounts
    running *= scale[group]
    return running, (scale * totals)[group]


class StagedForm(Form):
    """Stratified sampling in any number of stages: the sum of each stage's scaled squared deviations."""

    def __init__(self, stages: list[Stage], rule: str = "fail", lonely_scale: Floats | None = None) -> None:
        """`lonely_scale` is 1 - f for each first-stage stratum with a lonely PSU, and 0 for the others."""
        self.stages, self.rule = stages, rule
        self.units = len(stages[-1].scale)
        self._lonely_scale = lonely_scale if rule in ("adjust", "average") else None
        if self._lonely_scale is not None and stages[0].sizes is not None:
            self.lonely_strata = np.flatnonzero(self._lonely_scale)
            self._lonely_psus = offsets_of(stages[0].sizes)[self.lonely_strata]

    def lonely(self, reached: Bools) -> Lonely | None:
        sizes = self.stages[0].drawn
        if self._lonely_scale is None or sizes is None:
            return None
        reached_lonely = reached[self.lonely_strata]
        psus = np.maximum(sizes @ reached, 1).astype(float)
        if self.rule == "adjust":
            return Lonely(np.ones(len(psus)), self._lonely_scale[self.lonely_strata, None] * reached_lonely, psus)
        strata = reached.sum(axis=0)
        return Lonely(divide(strata, strata - reached_lonely.sum(axis=0)), np.zeros(reached_lonely.shape), psus)

    def _distances(self, totals: Any, lonely: Lonely) -> Floats:
        """Each lonely PSU's total less the mean of all PSU totals."""
        psu_totals = block_sums(totals, self.stages[0].blocks)
        return dense(psu_totals[self._lonely_psus]) - psu_totals.sum(axis=0) / lonely.psus

    def variance(self, totals: Any, lonely: Lonely | None) -> Floats:
        first, *later = (stage.form(totals, squares_only=True) for stage in self.stages)
        if lonely is not None:
            first = first * lonely.inflation + (lonely.scale * self._distances(totals, lonely) ** 2).sum(axis=0)
        return sum(later, first)

    def covariance(self, totals: Any, lonely: Lonely | None) -> Floats:
        first, *later = (stage.form(totals, squares_only=False) for stage in self.stages)
        if lonely is not None:
            root, distances = np.sqrt(lonely.inflation), np.sqrt(lonely.scale) * self._distances(totals, lonely)
            first = first * np.outer(root, root) + distances.T @ distances
        return sum(later, first)

    def product(self, totals: Floats, lonely: Lonely | None) -> Floats:
        first, *later = (stage.product(totals) for stage in self.stages)
        if lonely is not None:
            pulls = np.zeros((len(self.stages[0].scale), totals.shape[1]))
            pulls[self._lonely_psus] = lonely.scale * self._distances(totals, lonely)
            pulls -= pulls.sum(axis=0) / lonely.psus
            first = first * lonely.inflation + pulls[self.stages[0].own_unit(np.arange(self.units))]
        return sum(later, first)

    def running(self, unit: Ints, amounts: Floats, lonely: Lonely | None) -> tuple[Floats, Floats]:
        halfway, whole = self.stages[0].running(unit, amounts)
        if lonely is not None:
            extra = self._running_lonely(self.stages[0].own_unit(unit), amounts, lonely)
            halfway, whole = halfway * lonely.inflation + extra[0], whole * lonely.inflation + extra[1]
        for stage in self.stages[1:]:
            extra = stage.running(unit, amounts)
            halfway += extra[0]
            whole += extra[1]
        return halfway, whole

    def _running_lonely(self, psu: Ints, amounts: Floats, lonely: Lonely) -> tuple[Floats, Floats]:
        """Σ c (z_psu - T / n)², expanded: a level of PSUs, and terms in T and in the lonely PSUs' sum L."""
        scale = np.zeros(len(self.stages[0].scale))
        scale[self._lonely_psus] = lonely.scale[:, 0]
        halfway, whole = _running_level(psu, amounts, scale)
        on_total = (scale.sum() / lonely.psus - scale[psu]) / lonely.psus
        for summed, weight in [(amounts, on_total), (scale[psu] * amounts, -1 / lonely.psus)]:
            halfway += weight * (np.cumsum(summed) - 0.5 * summed)
            whole += weight * summed.sum()
        return halfway, whole


class PairwiseForm(Form):
    """A form given as its whole matrix."""

    definite = False

    def __init__(self, matrix: Floats) -> None:
        self.matrix, self.units = matrix, len(matrix)

    @classmethod
    def of_joint(cls, joint: Floats, yates_grundy: bool) -> "PairwiseForm":
        """The Horvitz-Thompson or the Sen-Yates-Grundy form, from joint inclusion probabilities."""
        single = np.diag(joint)
        matrix = 1 - np.outer(single, single) / joint
        return cls(matrix - np.diag(matrix.sum(axis=1)) if yates_grundy else matrix)

    def variance(self, totals: Any, lonely: Lonely | None) -> Floats:
        totals = dense(totals)
        return np.einsum("uc,uc->c", totals, self.matrix @ totals)

    def covariance(self, totals: Any, lonely: Lonely | None) -> Floats:
        totals = dense(totals)
        return totals.T @ self.matrix @ totals

    def product(self, totals: Floats, lonely: Lonely | None) -> Floats:
        return self.matrix @ totals

    def running(self, unit: Ints, amounts: Floats, lonely: Lonely | None) -> tuple[Floats, Floats]:
        block = self.matrix[np.ix_(unit, unit)]
        return np.tril(block) @ amounts - 0.5 * np.diag(block) * amounts, block @ amounts
