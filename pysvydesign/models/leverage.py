"""The jackknife's correction for PSUs that pull a fit towards themselves, and its degrees of freedom.

In coordinates where the information is the identity, let A be one PSU's part of it. Without the PSU, one Newton step
moves the fit by (I - A)⁻¹ times its score. The degrees of freedom are Satterthwaite's for the resulting variance, if
the rows were independent and the model true (Bell and McCaffrey 2002).

The jackknife overshoots, which pays for variances that differ in ways that the model does not know. A category's
variance is known, and its coefficients' errors already grow with their size (Hauck and Donner 1977). There the
correction is the square root of that matrix, which makes the variance unbiased (Kauermann and Carroll 2001).
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, Ints, compress, group_sums, membership, offsets_of, stable_order
from pysvydesign.models.likelihood import cross_products, row_blocks
from pysvydesign.variance.contract import Scope
from pysvydesign.variance.domain_psus import LEAST_DF

#: A mean leverage below this changes an error by under a hundredth, and leaves about 100 degrees of freedom or more.
_SLIGHT = 0.01
#: To prove that, the PSUs below this share of it can usually be taken as equal to it, and left unread.
_FLOOR = 0.85
#: Below this, to correct a PSU's rows one by one is wrong by its square at most, which is under a thousandth.
_NEEDS_AXES = 0.03
#: Satterthwaite's degrees of freedom need the fit's effect on the residuals only where they are fewer than this.
_MANY_DF = 50
#: That effect costs the cube of the number of coefficients for each estimate.
_MOST_EXACT = 100
#: Above this, a PSU alone decides a coefficient, and has no residual there to correct.
_WHOLE = 1 - 1e-9
#: A sparse matrix takes as long to build as this many entries take to add up without one.
_FEW_ENTRIES = 20_000


def psu_scales(scope: Scope) -> Floats:
    """Each PSU's factor in the first stage's variance: zero if it is certain, or alone in its stratum."""
    clusters = scope.design.clusters
    assert clusters is not None
    stages = getattr(getattr(scope.design, "form", None), "stages", None)
    if stages and len(stages[0].scale) == len(clusters.stratum):
        return stages[0].scale
    drawn = np.bincount(clusters.stratum)
    return (drawn / np.maximum(drawn - 1, 1))[clusters.stratum]


@dataclass(frozen=True)
class LeverageUnits:
    """The PSUs that one domain's rows are in, and the first stage's variance: Σ scale (z - its stratum's mean)²."""

    of_row: Ints
    stratum: Ints
    scale: Floats
    #: How many PSUs each of those strata has, in the domain or not.
    drawn: Ints
    #: The design's variance already allows for one fitted mean, which the correction must not count again.
    allowance: float

    @classmethod
    def by_domain(cls, scope: Scope) -> list["LeverageUnits"]:
        clusters = scope.design.clusters
        if clusters is None:  # replicates that came with the data hide the PSUs
            everyone = len(scope.design.weights)
            drawn = np.array([everyone])
            return [
                cls(np.arange(size), np.zeros(size, dtype=np.intp), np.ones(size), drawn, 1 - 1 / everyone)
                for size in scope.sizes
            ]

        psus = len(clusters.stratum)
        scale = psu_scales(scope)
        psu = scope.rows.take(clusters.psu)
        unit, span = psu, psus
        if not scale.min() > 0:  # a PSU that is compared with no other has its rows count one by one
            unit, span = np.where(scale[psu] > 0, psu, psus + np.arange(len(psu))), psus + len(psu)
        of_row, units = compress(unit if scope.domain is None else scope.domain * span + unit, scope.count * span)
        psu_of_unit = np.empty(len(units), dtype=np.intp)
        psu_of_unit[of_row] = psu
        keys = units // span * clusters.strata + clusters.stratum[psu_of_unit]
        stratum, strata = compress(keys, scope.count * clusters.strata)
        scale = scale[psu_of_unit]
        drawn = np.bincount(clusters.stratum)[strata % clusters.strata]

        domains = np.arange(scope.count + 1)
        unit_bounds = pairwise(np.searchsorted(units, domains * span))
        stratum_bounds = pairwise(np.searchsorted(strata, domains * clusters.strata))
        allowance = 1 - 1 / max(psus, 2)
        found = []
        for domain, ((start, stop), (first, last)) in enumerate(zip(unit_bounds, stratum_bounds, strict=True)):
            rows = of_row if scope.domain is None else of_row[scope.members(domain)] - start
            found.append(cls(rows, stratum[start:stop] - first, scale[start:stop], drawn[first:last], allowance))
        return found


class _Summing:
    def __init__(self, group: Ints, count: int) -> None:
        self.group = group
        self._count = count

    @cached_property
    def _matrix(self) -> Any:
        return membership(self.group, self._count)

    def sums(self, values: Floats) -> Floats:
        """Over the first axis."""
        shape = (self._count, *values.shape[1:])
        width = values.size // len(values)
        if values.size > _FEW_ENTRIES:
            return (self._matrix @ values.reshape(-1, width)).reshape(shape)
        keys = self.group[:, None] * width + np.arange(width)
        return group_sums(keys.ravel(), values.ravel(), self._count * width).reshape(shape)


@dataclass(frozen=True)
class _UnitMatrices:
    """A symmetric matrix for each unit, held as the sum of factor × v v' over some vectors."""

    vectors: Floats
    units: _Summing
    factors: Floats | float = 1.0

    def times(self, by_unit: Floats) -> Floats:
        """Each unit's matrix times its own vectors, in a (units, k, size) array."""
        lengths = self.factors * np.einsum("vc,vkc->kv", self.vectors, by_unit[self.units.group])
        return self.units.sums(np.einsum("vc,kv->vkc", self.vectors, lengths, order="C"))


def _effective_count(trace: Floats, trace_of_square: Floats) -> Floats:
    return np.divide(trace**2, trace_of_square, out=np.full(len(trace), np.inf), where=trace_of_square > 0)


class Leverage:
    def __init__(
        self,
        roots: Floats,
        weights: Floats,
        units: LeverageUnits,
        scales: Floats | float = 1.0,
        information: Floats | None = None,
        is_categorical: bool = False,
    ) -> None:
        """From a model's `information_roots`, `information_scales`, `known_information` and `is_categorical`."""
        self._units = units
        self._count = len(units.stratum)
        self._strata = _Summing(units.stratum, len(units.drawn))
        self._weights = weights
        self._roots = roots.reshape(-1, roots.shape[-1])
        self._scales = scales
        self._is_categorical = is_categorical
        self._copies = len(roots)
        typical = np.abs(weights).sum() / len(weights)
        self._relative_weights = np.abs(weights) / typical
        self._sizes = self._by_root(self._relative_weights * scales)
        self._unit = self._by_root(units.of_row)
        if information is None or weights.min() < 0:
            information = cross_products(self._roots, self._sizes[None], typical)[0]
        values, axes = np.linalg.eigh(information / typical)
        self._lengths = np.sqrt(np.maximum(values, 1e-14 * values[-1]))
        self._whiten = axes / self._lengths
        self._unwhiten = axes * self._lengths

    def _by_root(self, by_row: Any) -> Any:
        return by_row if self._copies == 1 else np.tile(by_row, self._copies)

    @cached_property
    def _traces(self) -> Floats:
        squares = np.empty(len(self._sizes))
        for block in row_blocks(*self._roots.shape):
            whitened = self._whiten.T @ self._roots[block].T
            np.einsum("cr,cr->r", whitened, whitened, out=squares[block])
        return group_sums(self._unit, squares * self._sizes, self._count)

    @cached_property
    def is_slight(self) -> bool:
        """Whether the PSUs pull too little, in every direction, to need a correction or to cost degrees of freedom.

        Along a direction u, their mean leverage is Σ u'A²u, which is at most u' (Σ tr(A) A) u.
        """
        if self._count * _SLIGHT <= len(self._whiten):  # the traces add up to the number of coefficients
            return False
        # In a model's basis the information is nearly round, so its shortest axis bounds the traces cheaply.
        squares = np.einsum("rc,rc->r", self._roots, self._roots) * self._sizes
        bounds = np.bincount(self._unit, squares, self._count) / self._lengths[0] ** 2
        return (
            self._is_surely_slight(bounds)
            or self._is_surely_slight(self._traces)
            or self._largest_pull(self._traces) < _SLIGHT
        )

    def _is_surely_slight(self, traces: Floats) -> bool:
        """With the small traces raised to a floor, only the few units above it need be read."""
        if traces.max() < _SLIGHT:
            return True
        floor = _FLOOR * _SLIGHT
        excess = np.maximum(traces - floor, 0)
        return bool(4 * np.count_nonzero(excess) < len(excess) and floor + self._largest_pull(excess) < _SLIGHT)

    def _largest_pull(self, factors: Floats) -> float:
        """The largest eigenvalue of Σ factor × A, for which only the units that have a factor are read."""
        rows: Ints | slice = slice(None) if factors.all() else np.flatnonzero((factors > 0)[self._unit])
        pulls = cross_products(self._roots[rows], self._sizes[None, rows], factors[self._unit[rows]])[0]
        return float(np.linalg.eigvalsh(self._whiten.T @ pulls @ self._whiten)[-1])

    @cached_property
    def _information(self) -> _UnitMatrices:
        return self._principal(self._sizes, self._traces > _NEEDS_AXES)

    @cached_property
    def _variance(self) -> _UnitMatrices:
        """A score's variance has each weight squared, where the information has it once."""
        return self._principal(self._sizes * self._by_root(self._relative_weights), np.zeros(self._count, dtype=bool))

    @cached_property
    def _correction(self) -> _UnitMatrices:
        """(I - A)⁻¹ - I, or the same with the inverse's square root."""
        axes = self._information.vectors
        leverage = np.einsum("vc,vc->v", axes, axes)
        rest = np.maximum(1 - leverage, 1 - _WHOLE)
        factors = np.where(leverage < _WHOLE, 1 / (rest + np.sqrt(rest) if self._is_categorical else rest), -1)
        return _UnitMatrices(axes, self._information.units, factors)

    def _principal(self, sizes: Floats, needs_axes: Bools) -> _UnitMatrices:
        """Each unit's Σ size × z z', on its principal axes if it needs them or has many rows."""
        width = self._roots.shape[1]
        vectors = self._roots @ self._whiten
        vectors *= np.sqrt(sizes)[:, None]
        rows = np.bincount(self._unit, minlength=self._count)
        turned = (rows > 4 * width) | ((rows > 1) & needs_axes)
        if not turned.any():
            return _UnitMatrices(vectors, _Summing(self._unit, self._count))
        order = stable_order(self._unit, self._count)
        starts = offsets_of(rows)
        found = [vectors[~turned[self._unit]]]
        owners = [self._unit[~turned[self._unit]]]
        for size in np.unique(rows[turned]):  # units of one size are decomposed together
            units = np.flatnonzero(turned & (rows == size))
            blocks = vectors.take(order[starts[units, None] + np.arange(size)], axis=0)
            if size > width:
                values, axes = np.linalg.eigh(blocks.mT @ blocks)
                blocks = np.sqrt(np.maximum(values, 0))[:, :, None] * axes.mT
            else:
                blocks = np.linalg.eigh(blocks @ blocks.mT)[1].mT @ blocks
            found.append(blocks.reshape(-1, width))
            owners.append(np.repeat(units, blocks.shape[1]))
        return _UnitMatrices(np.concatenate(found), _Summing(np.concatenate(owners), self._count))

    @property
    def working_covariance(self) -> Floats:
        """The inverse of the information, but for a factor."""
        return self._whiten @ self._whiten.T

    def corrected(self, influence: Floats) -> Floats:
        """(coefficients, rows) influence values whose total in each PSU is the corrected one."""
        of_row = self._units.of_row
        totals = _Summing(of_row, self._count).sums((influence * self._weights).T)
        additions = self._correction.times((totals @ self._unwhiten)[:, None])[:, 0] @ self._whiten.T
        # Spread over the PSU's rows so that their weighted sum is the addition, whatever the weights' signs.
        shares = np.sign(self._weights) / np.bincount(of_row, np.abs(self._weights))[of_row]
        allowance = np.sqrt(self._units.allowance) if self._is_categorical else self._units.allowance
        return (influence + additions[of_row].T * shares) * allowance

    def df(self, gradient: Floats) -> Floats:
        """For each of some (estimates, coefficients) linear functions. Infinite if no PSU's total counts."""
        if self.is_slight:
            return np.full(len(gradient), np.inf)
        df = self._satterthwaites(gradient)
        if df.min(initial=np.inf) >= LEAST_DF:
            return df
        # As for a mean, unequal weights do not take them below the floor. Having few PSUs to inform it does.
        return np.maximum(df, np.minimum(self._evenly_weighted._satterthwaites(gradient), LEAST_DF))

    @cached_property
    def _evenly_weighted(self) -> "Leverage":
        """The same, had every PSU the same weight."""
        of_row = self._units.of_row
        weights = np.abs(self._weights)
        roots = self._roots.reshape(-1, len(weights), self._roots.shape[1])
        return Leverage(
            roots, weights / np.bincount(of_row, weights)[of_row], self._units, self._scales, None, self._is_categorical
        )

    def _satterthwaites(self, gradient: Floats) -> Floats:
        directions = gradient @ self._whiten
        df = self._carriers(directions)
        if directions.shape[1] > _MOST_EXACT:
            return np.maximum(df - 1, 1)  # as for a mean of so many PSUs
        few = np.flatnonzero(df < _MANY_DF)
        for block in row_blocks(len(few), self._variance.vectors.size, least=1):
            df[few[block]] = self._satterthwaite(directions[few[block]])
        return df

    def _carriers(self, directions: Floats) -> Floats:
        """The effective number of PSUs behind each direction's variance: Satterthwaite's, for known coefficients."""
        by_vector = np.square(self._variance.vectors @ directions.T)
        return _effective_count(*self._diagonal_traces(self._variance.units.sums(by_vector)))

    @cached_property
    def _core(self) -> Floats:
        """K, below."""
        vectors = self._variance.vectors
        size = vectors.shape[1]
        core = -np.eye(2 * size, k=size) - np.eye(2 * size, k=-size)
        core[:size, :size] = vectors.T @ vectors
        return core

    def _satterthwaite(self, directions: Floats) -> Floats:
        """tr(QΩ)² / tr(QΩQΩ), for the design's form Q and the covariance Ω = D + U K U' of the PSUs' terms.

        For each direction, D is diagonal, U is (units, 2 × size), and K is square. No (units, units) matrix is formed.
        """
        units = self._units
        loads = np.repeat(directions[None], self._count, axis=0)
        loads += self._correction.times(loads)
        spread = self._variance.times(loads)
        d = np.einsum("ukc,ukc->uk", loads, spread)
        u = np.concatenate([self._information.times(loads), spread], axis=2)

        # Q takes off each stratum's mean, and scales.
        stratum_means = self._strata.sums(u) / units.drawn[:, None, None]
        qu = ((u - stratum_means[units.stratum]) * units.scale[:, None, None]).swapaxes(0, 1)
        kuqu = self._core @ (u.transpose(1, 2, 0) @ qu)
        trace, trace_of_square = self._diagonal_traces(d)
        trace += np.einsum("kcc->k", kuqu)
        trace_of_square += 2 * np.einsum("cd,kcd->k", self._core, (qu.mT * d.T[:, None]) @ qu)
        trace_of_square += np.einsum("kcd,kdc->k", kuqu, kuqu)
        return np.maximum(_effective_count(trace, trace_of_square), 1)

    def _diagonal_traces(self, d: Floats) -> tuple[Floats, Floats]:
        """tr(QD) and tr(QDQD), for each column of (units, k) diagonals."""
        units = self._units
        scaled = d * units.scale[:, None]
        share = 1 / units.drawn[units.stratum]
        stratum_means = self._strata.sums(scaled) / units.drawn[:, None]
        return (1 - share) @ scaled, (1 - 2 * share) @ scaled**2 + np.einsum("sk,sk->k", stratum_means, stratum_means)

    def independent(self, constraints: Floats) -> Floats:
        """The same (constraints, coefficients) hypothesis, in directions that the information makes uncorrelated."""
        return np.linalg.qr((constraints @ self._whiten).T)[0].T @ self._unwhiten.T
