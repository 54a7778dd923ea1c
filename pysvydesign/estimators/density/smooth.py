"""The kernel estimate, Σ w K((t - y) / h) / (h Σ w): Bellhouse and Stafford's (2.2)."""

from functools import cached_property

import numpy as np

from pysvydesign.arrays import Floats, Ints, Position, compress
from pysvydesign.estimators.density.base import Axis, Density, through_maps
from pysvydesign.estimators.density.kernels import Kernel
from pysvydesign.estimators.means import Mean
from pysvydesign.variance.contract import Quotient, Scope, Statistic
from pysvydesign.variance.tally import Tally

_MOST_EXACT_TERMS = 10_000_000  # rows × points summed one by one
_MOST_EXACT_VALUES = 1024  # distinct values summed one by one, however many rows share them
# A polynomial through 8 Chebyshev nodes on a piece two bandwidths wide is within 2.1e-5 of the normal kernel's peak.
_GAUSSIAN_PIECE, _GAUSSIAN_NODES = 2.0, 8


class Moments(Quotient):
    """Totals of 1, u, u², ... in each piece of the line, mapped to kernel sums. u runs over [-1, 1] in a piece."""

    def __init__(self, tally: Tally, maps: list[Floats], powers: int) -> None:
        self.tally, self.maps, self.powers = tally, maps, powers

    def numerator(self, totals: Floats, domain: Ints) -> Floats:
        return through_maps(totals, self.maps, domain)

    def denominator(self, totals: Floats, domain: Ints) -> Floats:
        return totals[..., :: self.powers].sum(axis=-1, keepdims=True)


class KernelDensity(Density):
    def __init__(self, scope: Scope, axis: Axis, positions: Floats, kernel: Kernel, bandwidths: Floats) -> None:
        """`positions` are the rows' values on the working scale; `bandwidths` has one for each domain."""
        self.scope, self.axis, self.positions, self.kernel, self.bandwidths = scope, axis, positions, kernel, bandwidths
        self._reach = kernel.reach * float(bandwidths.max())

    def only(self, domain: Position) -> "KernelDensity":
        if self.scope.domain is None:
            return self
        positions = self.positions[self.scope.members(domain)]
        return KernelDensity(self.scope.only(domain), self.axis, positions, self.kernel, self.bandwidths[[int(domain)]])

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = self.positions.min() - self._reach, self.positions.max() + self._reach
        return max(low, self.axis.bounds.low), min(high, self.axis.bounds.high)

    def tallest_term(self, points: Floats) -> Floats:
        return np.repeat(self.kernel.density(np.zeros(1)) / self.bandwidths[:, None], len(points), axis=1)

    def _heights(self, points: Floats, atoms: Floats, bandwidth: Floats) -> Floats:
        heights = self.axis.bounds.fold_density(
            lambda t: self.kernel.density((t[:, None] - atoms) / bandwidth), self.axis.forward(points), self._reach
        )
        heights *= self.axis.slope(points)[:, None]
        heights /= bandwidth
        return heights

    def _integrals(self, domain: Position, positions: Floats) -> Floats:
        atoms, bandwidth = self.positions[self.scope.members(domain)], self.bandwidths[domain]
        return self.axis.bounds.fold_integral(
            lambda t: self.kernel.integral((t[:, None] - atoms) / bandwidth), positions, self._reach
        )

    def integral_in(self, domain: int, position: float) -> float:
        weights = self.scope.weights[self.scope.members(domain)]
        return float(self._integrals(domain, np.array([position]))[0] @ weights / weights.sum())

    def integral(self, points: Floats) -> Statistic:
        columns = np.empty((points.shape[1], len(self.positions)))
        for domain in np.flatnonzero(self.scope.sizes):
            columns[:, self.scope.members(domain)] = self._integrals(domain, self.axis.forward(points[domain]))
        return Mean(Tally.of_columns(list(columns)))

    def statistic(self, points: Floats) -> Statistic:
        rows = len(self.positions)
        # A glance at the first rows rules out most continuous variables without a sort.
        if len(np.unique(self.positions[: 4 * _MOST_EXACT_VALUES])) <= min(_MOST_EXACT_VALUES, rows // 4):
            values, codes = np.unique(self.positions, return_inverse=True)
            if len(values) <= _MOST_EXACT_VALUES and self.scope.count * len(values) * len(points) <= _MOST_EXACT_TERMS:
                maps = [self._heights(points, values, bandwidth).T for bandwidth in self.bandwidths]
                return Moments(Tally.of_bins(codes, len(values)), maps, 1)
        if rows * len(points) <= _MOST_EXACT_TERMS:
            heights = self._heights(points, self.positions, self.scope.by_row(self.bandwidths))
            return Mean(Tally.of_columns(list(heights)))
        return self._piecewise(points)

    def _piecewise(self, points: Floats) -> Statistic:
        """Swap the kernel for a polynomial in y on each piece of the line: exact, if the kernel is one itself."""
        powers = len(self.kernel.coefficients) or _GAUSSIAN_NODES
        nodes = np.cos(np.pi * (np.arange(powers) + 0.5) / powers)
        to_coefficients = np.linalg.inv(np.vander(nodes, increasing=True))
        piece, offset = np.empty(len(self.positions), dtype=np.intp), np.empty(len(self.positions))
        maps = []
        for domain, bandwidth in enumerate(self.bandwidths):
            members = slice(None) if self.scope.domain is None else self.scope.members(domain)
            piece[members], offset[members], centres, radii = self._pieces(self.positions[members], points, bandwidth)
            atoms = (centres[:, None] + radii[:, None] * nodes).ravel()
            heights = self._heights(points, atoms, bandwidth).T.reshape(len(centres), powers, len(points))
            maps.append((to_coefficients @ heights).reshape(-1, len(points)))
        piece *= powers
        amounts: list[Floats | None] = [None]
        while len(amounts) < powers:
            amounts.append(offset if amounts[-1] is None else amounts[-1] * offset)
        entries = [(piece + power, amount) for power, amount in enumerate(amounts)]
        return Moments(Tally(entries, max(map(len, maps))), maps, powers)

    def _pieces(self, values: Floats, points: Floats, bandwidth: float) -> tuple[Ints, Floats, Floats, Floats]:
        """Each value's piece and its u there; and the centre and radius of each piece that holds a value."""
        if not len(values):
            return np.empty(0, dtype=np.intp), values, values, values
        finite = self.axis.forward(points)[np.isfinite(self.axis.forward(points))]
        images = np.concatenate([sign * finite + shift for sign, shift in self.axis.bounds.images(self._reach)])
        low, high = images.min(initial=values[0]), images.max(initial=values[0])
        values = np.clip(values, low - 2 * self._reach, high + 2 * self._reach)  # all equally out of reach
        least = values.min()
        if not self.kernel.coefficients:
            scaled = (values - least) / (_GAUSSIAN_PIECE * bandwidth)
            whole = np.floor(scaled)
            if whole.max() < 2**52:
                piece, used = compress(whole.astype(np.intp), int(whole.max()) + 1)
            else:
                used, piece = np.unique(whole, return_inverse=True)
            radius = _GAUSSIAN_PIECE * bandwidth / 2
            return piece, 2 * (scaled - whole) - 1, least + (2 * used + 1) * radius, np.full(len(used), radius)
        knots = (-1, 0, 1) if any(self.kernel.coefficients[1::2]) else (-1, 1)
        cuts = np.unique(
            [least - bandwidth, values.max() + bandwidth, *(images[:, None] + bandwidth * np.array(knots)).flat]
        )
        piece, used = compress(np.searchsorted(cuts, values) - 1, len(cuts))
        centres, radii = (cuts[used] + cuts[used + 1]) / 2, (cuts[used + 1] - cuts[used]) / 2
        return piece, (values - centres[piece]) / radii[piece], centres, radii
