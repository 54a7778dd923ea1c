"""A sampling design as a quadratic form Q: the variance of a total is Q(z, z), for z its totals by unit."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, Ints, compress, divide, group_sums, offsets_of, running_group_sums

_LEAST_FOR_PRODUCT = 100_000  # entries
_LEAST_BLOCKED = 100_000
_BLOCK = 32_768
_MOST_FILL = 16  # dense entries for each sparse one
_MOST_FILLED = 1_000_000


# Matrices of totals have a row for each unit of the last stage, and are dense or scipy-sparse.


@dataclass(frozen=True)
class Lonely:
    """What the lonely-PSU rule does to each column. As in R, it sees only the strata that a domain reaches."""

    inflation: Floats  # of the first stage, under "average"
    strata: Ints  # those that are lonely in some column
    scale: Floats  # (those strata, columns): the weight of each one's squared distance, under "adjust"
    psus: Floats  # how many PSU totals that distance's centre is the mean of
    #: (strata, columns): 0 where "average" replaces a stratum that does have a variance, and else 1. None: all 1.
    kept: Floats | None = None

    def take(self, columns: Any) -> "Lonely":
        kept = None if self.kept is None else self.kept[:, columns]
        return Lonely(self.inflation[columns], self.strata, self.scale[:, columns], self.psus[columns], kept)


class Form(ABC):
    units: int
    #: Whether Q(z, z) is sure not to be negative.
    definite = True

    def lonely(self, reached: Bools, alone: Bools | None = None) -> Lonely | None:
        """The rule's effect on domains that reach the given (strata, domains). Those in `alone` count as lonely too."""
        return None

    @abstractmethod
    def diagonal(self) -> Floats:
        """Q_ii for each unit: 1 less its inclusion probability, as far as the form knows it."""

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
    if isinstance(totals, np.ndarray) and totals.flags.f_contiguous:
        return np.add.reduceat(totals.T, offsets[:-1], axis=-1).T
    # reduceat walks down each column in turn, so on a large array that lies by rows a sparse product is faster.
    if isinstance(totals, np.ndarray) and totals.size < _LEAST_FOR_PRODUCT:
        return np.add.reduceat(totals, offsets[:-1], axis=0)
    from scipy import sparse

    rows = totals.shape[0]
    return sparse.csr_array((np.ones(rows), np.arange(rows), offsets), shape=(len(offsets) - 1, rows)) @ totals


def _weighted_squares(scale: Floats, totals: Any) -> Floats:
    return scale @ (totals * totals)


def _weighted_products(scale: Floats, totals: Any) -> Floats:
    if not isinstance(totals, np.ndarray):
        totals = totals.tocsr()
        used = np.flatnonzero(totals.indptr[1:] != totals.indptr[:-1])
        # One domain's totals often fill their few rows, and then a dense product is much the faster.
        if len(used) * totals.shape[1] <= min(_MOST_FILL * totals.nnz, _MOST_FILLED):
            scale = scale[used]
            totals = totals[used].toarray()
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

    def diagonal(self) -> Floats:
        if self.sizes is None:
            return self.scale
        return self.scale * (1 - 1 / self.sizes[self._stratum_of_unit])

    def _stratum_means(self, totals: Floats) -> Floats:
        assert self.sizes is not None
        return block_sums(totals, self._strata[0]) / self.sizes[:, None]

    def deviations(self, totals: Floats) -> Floats:
        totals = block_sums(totals, self.blocks)
        if self.sizes is None:
            return totals
        deviations = np.repeat(self._stratum_means(totals), self.sizes, axis=0)
        return np.subtract(totals, deviations, out=deviations)

    def form(self, totals: Any, squares_only: bool) -> Floats:
        reduce = _weighted_squares if squares_only else _weighted_products
        if isinstance(totals, np.ndarray):
            if totals.size >= _LEAST_BLOCKED and self.sizes is not None and self.scale.min() >= 0:
                return self._form_in_blocks(block_sums(totals, self.blocks), squares_only)
            return reduce(self.scale, self.deviations(totals))
        # Centring would fill a sparse matrix; and with most totals zero, expanding the square cancels little.
        totals = block_sums(totals, self.blocks)
        if self.sizes is None:
            return reduce(self.scale, totals)
        offsets, scale = self._strata
        return reduce(self.scale, totals) - reduce(scale, block_sums(totals, offsets))

    def _form_in_blocks(self, totals: Floats, squares_only: bool) -> Floats:
        """The same of this stage's own dense totals, without a second array of their size."""
        units, columns = totals.shape
        means = self._stratum_means(totals)
        if squares_only and totals.flags.f_contiguous:
            assert self.sizes is not None
            squares = np.empty(columns)
            step = _BLOCK // units + 1
            for start in range(0, columns, step):
                batch = slice(start, start + step)
                deviations = np.repeat(means.T[batch], self.sizes, axis=1)
                deviations -= totals.T[batch]
                deviations *= deviations
                squares[batch] = np.einsum("cu,u->c", deviations, self.scale)
            return squares
        stratum = self._stratum_of_unit
        found = np.zeros(columns if squares_only else (columns, columns))
        step = _BLOCK // columns + 1
        if not squares_only:
            step = max(step, 4 * columns)  # so that adding up the products costs little beside making them
        for start in range(0, units, step):
            batch = slice(start, start + step)
            # Arrays that lie alike subtract several times as fast.
            centres = means.T.take(stratum[batch], axis=1).T if totals.flags.f_contiguous else means[stratum[batch]]
            deviations = np.subtract(totals[batch], centres, out=centres)
            if squares_only:
                found += self.scale[batch] @ np.square(deviations, out=deviations)
            else:
                deviations *= np.sqrt(self.scale[batch])[:, None]
                found += deviations.T @ deviations  # numpy works out only half of this
        return found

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

    def unit_at_stage(self, last_stage_unit: Ints) -> Ints:
        return last_stage_unit if self.blocks is None else self._unit_of_last[last_stage_unit]

    def running(self, unit: Ints, amounts: Floats) -> tuple[Floats, Floats]:
        unit = self.unit_at_stage(unit)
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
        self._lonely_scale = lonely_scale

    def diagonal(self) -> Floats:
        every = np.arange(self.units)
        diagonal = np.sum([stage.diagonal()[stage.unit_at_stage(every)] for stage in self.stages], axis=0)
        if self._lonely_scale is None or self.rule not in ("adjust", "average"):
            return diagonal
        return diagonal + self._lonely_scale[self._stratum_of_last]

    @cached_property
    def _stratum_of_last(self) -> Ints:
        first = self.stages[0]
        return first._stratum_of_unit[first.unit_at_stage(np.arange(self.units))]

    def lonely(self, reached: Bools, alone: Bools | None = None) -> Lonely | None:
        first = self.stages[0]
        sizes = first.drawn
        if self.rule not in ("adjust", "average") or sizes is None or (self._lonely_scale is None and alone is None):
            return None
        scale = np.zeros(len(sizes)) if self._lonely_scale is None else self._lonely_scale
        if alone is None:
            strata = np.flatnonzero(scale)
            is_lonely = reached[strata]
        else:
            scale = scale + first._strata[1]
            strata = np.flatnonzero((scale > 0) & alone.any(axis=1))
            is_lonely = alone[strata]
        psus = np.maximum(sizes @ reached, 1).astype(float)
        if self.rule == "adjust":
            return Lonely(np.ones(len(psus)), strata, scale[strata, None] * is_lonely, psus)
        count = reached.sum(axis=0)
        inflation = divide(count, count - is_lonely.sum(axis=0))
        return Lonely(inflation, strata, np.zeros(is_lonely.shape), psus, None if alone is None else 1.0 - alone)

    def _distances(self, totals: Any, lonely: Lonely) -> Floats:
        """Each lonely stratum's total, less what its PSUs would give at the mean of all PSU totals."""
        first = self.stages[0]
        assert first.sizes is not None and first.drawn is not None
        by_stratum = block_sums(block_sums(totals, first.blocks), offsets_of(first.sizes))
        mean = np.ravel(by_stratum.sum(axis=0)) / lonely.psus
        return dense(by_stratum[lonely.strata]) - first.drawn[lonely.strata, None] * mean

    def _kept(self, totals: Any, lonely: Lonely | None) -> Any:
        """The totals that the first stage sees."""
        if lonely is None or lonely.kept is None:
            return totals
        if isinstance(totals, np.ndarray):
            return totals * lonely.kept[self._stratum_of_last]
        entries = totals.tocoo(copy=True)
        entries.data *= lonely.kept[self._stratum_of_last[entries.row], entries.col]
        return entries.tocsr()

    def variance(self, totals: Any, lonely: Lonely | None) -> Floats:
        first = self.stages[0].form(self._kept(totals, lonely), squares_only=True)
        if lonely is not None:
            first = first * lonely.inflation + (lonely.scale * self._distances(totals, lonely) ** 2).sum(axis=0)
        return sum((stage.form(totals, squares_only=True) for stage in self.stages[1:]), first)

    def covariance(self, totals: Any, lonely: Lonely | None) -> Floats:
        first = self.stages[0].form(self._kept(totals, lonely), squares_only=False)
        if lonely is not None:
            root = np.sqrt(lonely.inflation)
            distances = np.sqrt(lonely.scale) * self._distances(totals, lonely)
            first = first * np.outer(root, root) + distances.T @ distances
        return sum((stage.form(totals, squares_only=False) for stage in self.stages[1:]), first)

    def product(self, totals: Floats, lonely: Lonely | None) -> Floats:
        first = self.stages[0].product(self._kept(totals, lonely))
        if lonely is not None:
            sizes = self.stages[0].drawn
            assert sizes is not None
            pulls = np.zeros((len(sizes), totals.shape[1]))
            pulls[lonely.strata] = lonely.scale * self._distances(totals, lonely)
            pulls -= sizes @ pulls / lonely.psus
            first = first * lonely.inflation + pulls[self._stratum_of_last]
        return sum((stage.product(totals) for stage in self.stages[1:]), first)

    def running(self, unit: Ints, amounts: Floats, lonely: Lonely | None) -> tuple[Floats, Floats]:
        halfway, whole = self.stages[0].running(unit, amounts)
        if lonely is not None:
            stratum = self._stratum_of_last[unit]
            inflation = lonely.inflation if lonely.kept is None else lonely.inflation * lonely.kept[stratum, 0]
            extra = self._running_lonely(stratum, amounts, lonely)
            halfway, whole = halfway * inflation + extra[0], whole * inflation + extra[1]
        for stage in self.stages[1:]:
            extra = stage.running(unit, amounts)
            halfway += extra[0]
            whole += extra[1]
        return halfway, whole

    def _running_lonely(self, stratum: Ints, amounts: Floats, lonely: Lonely) -> tuple[Floats, Floats]:
        """Σ c (T_h - n_h T / n)², expanded: a level of strata, and terms in T and in the lonely strata's sum L."""
        sizes = self.stages[0].drawn
        assert sizes is not None
        scale = np.zeros(len(sizes))
        scale[lonely.strata] = lonely.scale[:, 0]
        halfway, whole = _running_level(stratum, amounts, scale)
        crossed = (scale * sizes)[stratum]
        on_total = (scale @ sizes**2 / lonely.psus - crossed) / lonely.psus
        for summed, weight in [(amounts, on_total), (crossed * amounts, -1 / lonely.psus)]:
            halfway += weight * (np.cumsum(summed) - 0.5 * summed)
            whole += weight * summed.sum()
        return halfway, whole


class PairwiseForm(Form):
    """A form given as its whole matrix."""

    definite = False

    def __init__(self, matrix: Floats) -> None:
        self.matrix, self.units = matrix, len(matrix)

    def diagonal(self) -> Floats:
        return np.diagonal(self.matrix)

    @classmethod
    def of_joint(cls, joint: Floats, yates_grundy: bool) -> "PairwiseForm":
        """Horvitz and Thompson's Q_ij = 1 - π_i π_j / π_ij. Sen, Yates and Grundy's makes each row sum to zero."""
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


@dataclass(frozen=True)
class UnequalStage(Stage):
    """Units drawn without replacement, each with its own probability.

    Q_ij = pair_i + pair_j within a stratum, plus `scale` on the diagonal.
    Brewer's, Overton's and Hartley and Rao's approximations all have this shape, so none needs a units × units matrix.
    """

    pair: Any = None

    def diagonal(self) -> Floats:
        return self.scale + 2 * self.pair

    def _by_stratum(self, totals: Any) -> tuple[Any, Any]:
        assert self.sizes is not None
        offsets = offsets_of(self.sizes)
        paired = totals * self.pair[:, None]
        return block_sums(totals, offsets), block_sums(paired, offsets)

    def form(self, totals: Any, squares_only: bool) -> Floats:
        totals = block_sums(totals, self.blocks)
        plain, paired = self._by_stratum(totals)
        if squares_only:
            return self.scale @ (totals * totals) + 2 * np.ravel((plain * paired).sum(axis=0))
        crossed = dense(plain.T @ paired)
        return dense(totals.T @ (totals * self.scale[:, None])) + crossed + crossed.T

    def product(self, totals: Floats) -> Floats:
        totals = block_sums(totals, self.blocks)
        plain, paired = self._by_stratum(totals)
        stratum = self._stratum_of_unit
        product = self.scale[:, None] * totals + self.pair[:, None] * plain[stratum] + paired[stratum]
        return product if self.blocks is None else product[self._unit_of_last]

    def running(self, unit: Any, amounts: Floats) -> tuple[Floats, Floats]:
        unit = self.unit_at_stage(unit)
        stratum = self._stratum_of_unit[unit]
        pair = self.pair[unit]
        halfway = np.zeros(len(unit))
        whole = np.zeros(len(unit))
        for group, summed, weight in [
            (unit, amounts, self.scale[unit]),
            (stratum, amounts, pair),
            (stratum, amounts * pair, 1.0),
        ]:
            running, sums = running_group_sums(group, summed, int(group.max(initial=0)) + 1)
            halfway += weight * (running - 0.5 * summed)
            whole += weight * sums[group]
        return halfway, whole


def approximate_stage(
    name: str, yates_grundy: bool, blocks: Ints | None, sizes: Ints, chance: Floats, weight: Floats
) -> UnequalStage:
    """`chance` is each unit's probability π, and `weight` multiplies each stratum's contribution.

    Brewer: Σ (1 - π_i) n / (n - 1) (z_i - z̄)². The other two approximate π_ij by (n - 1) π_i π_j / (n - c_ij).
    Overton's c_ij is (π_i + π_j) / 2. Hartley and Rao's is π_i + π_j - Σ_U π² / n, whose sum the sample estimates.
    """
    stratum = np.repeat(np.arange(len(sizes)), sizes)
    n = sizes[stratum]
    others = np.maximum(n - 1, 1)

    def in_stratum(values: Floats) -> Floats:
        return group_sums(stratum, values, len(sizes))[stratum]

    if name == "brewer":
        scale = (1 - chance) * n / others
        pair = in_stratum(scale) / (2 * n**2) - scale / n
    else:
        half = chance / 2 if name == "overton" else chance - in_stratum(chance) / (2 * n)
        pair = (half - 0.5) / others
        scale = 1 - chance - 2 * pair
        if yates_grundy:  # each row of the matrix sums to zero
            scale = -(n * pair + in_stratum(pair))
    weight = np.where(sizes > 1, weight, 0)[stratum]
    return UnequalStage(blocks, sizes, weight * scale, weight * pair)
