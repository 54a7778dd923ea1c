"""The kernel estimate, Σ w K((t - y) / h) / (h Σ w): Bellhouse and Stafford's (2.2)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev, hermite_e, polynomial

from pysvydesign.core.arrays import Floats, Ints, Position, compress, offsets_of
from pysvydesign.density.base import Axis, Density, through_maps
from pysvydesign.distribution.kernels import GAUSSIAN, Kernel
from pysvydesign.variance.contract import Quotient, Scope, Statistic
from pysvydesign.variance.means import Mean
from pysvydesign.variance.tally import Polynomials, Tally

#: From a kernel's shape and the places where it sits, to its (points, places) heights.
Heights: TypeAlias = Callable[[Callable[[Floats], Floats], Floats], Floats]

# B-splines of this order, on knots this many bandwidths apart, are within 6e-6 of the normal kernel's peak.
_ORDER = 8
_SPACING = 0.55
_MOST_EXACT_TERMS = 10_000_000  # rows × points summed one by one
_MOST_EXACT_VALUES = 1024  # distinct values summed one by one, however many rows share them


@dataclass(frozen=True)
class KernelExpansion:
    """A kernel sum over many rows, as a few totals: each row adds to some columns, which map to heights."""

    #: Each row's first column, and its place within its piece of the line.
    first: Ints
    offset: Floats
    #: (columns, points)
    matrix: Floats


def amounts_of(kernel: Kernel) -> Floats:
    """What a row adds to each of its columns, as coefficients of the powers of its offset."""
    return np.eye(len(kernel.coefficients)) if kernel.coefficients else _spline_coefficients()


def _weight_stride(kernel: Kernel) -> int:
    """The columns that are this far apart add up to the rows' weight."""
    return len(kernel.coefficients) or 1


def expand(kernel: Kernel, values: Floats, images: Floats, bandwidth: float, heights: Heights) -> KernelExpansion:
    """`images` are the points on the working scale, with their reflections."""
    if kernel.coefficients:
        return _in_powers(kernel, values, images, bandwidth, heights)
    return _in_splines(values, bandwidth, heights)


def _in_powers(kernel: Kernel, values: Floats, images: Floats, bandwidth: float, heights: Heights) -> KernelExpansion:
    """Exact: between the places where it bends, the kernel at every point is a polynomial in the row's value."""
    count = len(kernel.coefficients)
    bends = np.array([-1, 0, 1] if any(kernel.coefficients[1::2]) else [-1, 1])
    ends = [values.min() - bandwidth, values.max() + bandwidth]
    cuts = np.unique([*ends, *(images[:, None] + bandwidth * bends).flat])
    piece, used = compress(np.searchsorted(cuts, values) - 1, len(cuts))
    centres = (cuts[used] + cuts[used + 1]) / 2
    radii = (cuts[used + 1] - cuts[used]) / 2

    nodes = chebyshev.chebpts1(count)
    at_nodes = heights(kernel.density, (centres[:, None] + radii[:, None] * nodes).ravel()).T
    matrix = np.linalg.inv(np.vander(nodes, increasing=True)) @ at_nodes.reshape(len(centres), count, -1)
    return KernelExpansion(piece * count, (values - centres[piece]) / radii[piece], matrix.reshape(at_nodes.shape))


def _in_splines(values: Floats, bandwidth: float, heights: Heights) -> KernelExpansion:
    """A B-spline shares each row among the nearest knots, and the kernel is sharpened to undo that blur."""
    least = values.min()
    spacing = _SPACING * bandwidth
    scaled = (values - least) / spacing
    whole = np.floor(scaled)
    if whole.max() < 2**52:
        cell, used = compress(whole.astype(np.intp), int(whole.max()) + 1)
    else:
        used, cell = np.unique(whole, return_inverse=True)
    # A knot that no row reaches gets no column.
    first = offsets_of(np.minimum(np.diff(used), _ORDER).astype(np.intp))
    knots = np.empty(first[-1] + _ORDER)
    for step in range(_ORDER):
        knots[first + step] = least + (used + step + 1 - _ORDER // 2) * spacing
    return KernelExpansion(first[cell], scaled - whole, heights(_sharpened_normal, knots).T)


@cache
def _spline_coefficients() -> Floats:
    """Each knot's share of a row, in powers of how far the row is through its cell."""
    degree = _ORDER - 1
    coefficients = np.zeros((_ORDER, _ORDER))
    for knot, power in np.ndindex(coefficients.shape):
        piece = degree - knot
        terms = [(-1) ** k * math.comb(_ORDER, k) * (piece - k) ** (degree - power) for k in range(piece + 1)]
        coefficients[knot, power] = math.comb(degree, power) * sum(terms) / math.factorial(degree)
    return coefficients


@cache
def _sharpening() -> tuple[float, Floats]:
    """The normal density deconvolved by the B-spline, whose transform is sinc(x) to the power of its order.

    -log sinc(x) = x²/6 + x⁴/180 + x⁶/2835 + ... The first term narrows the density; the others are Hermite terms.
    Returns the narrower deviation, and their coefficients in the square of the distance in those deviations.
    """
    deviation = math.sqrt(1 - _ORDER * _SPACING**2 / 12)
    half = _SPACING / (2 * deviation)
    fourth = _ORDER * half**4 / 180
    sixth = _ORDER * half**6 / 2835
    eighth = _ORDER * half**8 / 37800 + fourth**2 / 2
    powers = hermite_e.herme2poly([1, 0, 0, 0, fourth, 0, -sixth, 0, eighth])
    return deviation, powers[::2] / (deviation * math.sqrt(2 * math.pi))


def _sharpened_normal(u: Floats) -> Floats:
    deviation, coefficients = _sharpening()
    near = np.abs(u) <= GAUSSIAN.reach * deviation
    squares = (u[near] / deviation) ** 2
    heights = np.zeros(u.shape)
    heights[near] = np.exp(-0.5 * squares) * polynomial.polyval(squares, coefficients)
    return heights


class _KernelSums(Quotient):
    """Totals that each domain's matrix takes to kernel sums. Every `stride`th one is part of the weight."""

    def __init__(self, tally: Tally, maps: list[Floats], stride: int) -> None:
        self.tally = tally
        self.maps = maps
        self.stride = stride

    def numerator(self, totals: Floats, domain: Ints) -> Floats:
        return through_maps(totals, self.maps, domain)

    def denominator(self, totals: Floats, domain: Ints) -> Floats:
        return totals[..., :: self.stride].sum(axis=-1, keepdims=True)


class KernelDensity(Density):
    def __init__(self, scope: Scope, axis: Axis, positions: Floats, kernel: Kernel, bandwidths: Floats) -> None:
        """`positions` are the rows' values on the working scale; `bandwidths` has one for each domain."""
        self.scope = scope
        self.axis = axis
        self.positions = positions
        self.kernel = kernel
        self.bandwidths = bandwidths
        self._reach = kernel.reach * float(bandwidths.max())
        #: In all batches of domains together.
        self._rows_summed = len(positions)

    def _within(self, scope: Scope, rows: Ints, domains: slice) -> Self:
        part = type(self)(scope, self.axis, self.positions[rows], self.kernel, self.bandwidths[domains])
        if scope.count > 1:
            part._rows_summed = self._rows_summed
        return part

    @cached_property
    def support(self) -> tuple[float, float]:
        low = self.positions.min() - self._reach
        high = self.positions.max() + self._reach
        return max(low, self.axis.bounds.low), min(high, self.axis.bounds.high)

    def tallest_term(self, points: Floats) -> Floats:
        return np.repeat(self.kernel.density(np.zeros(1)) / self.bandwidths[:, None], len(points), axis=1)

    def _heights(self, points: Floats, bandwidth: Any, shape: Callable[[Floats], Floats], atoms: Floats) -> Floats:
        heights = self.axis.bounds.fold_density(
            lambda t: shape((t[:, None] - atoms) / bandwidth), self.axis.forward(points), self._reach
        )
        heights *= self.axis.slope(points)[:, None]
        heights /= bandwidth
        return heights

    def _integrals(self, domain: Position, positions: Floats) -> Floats:
        atoms = self.positions[self.scope.members(domain)]
        bandwidth = self.bandwidths[domain]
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
                maps = [self._heights(points, h, self.kernel.density, values).T for h in self.bandwidths]
                return _KernelSums(Tally.of_bins(codes, len(values)), maps, 1)
        if self._rows_summed * len(points) <= _MOST_EXACT_TERMS:
            heights = self._heights(points, self.scope.by_row(self.bandwidths), self.kernel.density, self.positions)
            return Mean(Tally.of_columns(list(heights)))
        return self._expanded(points)

    def _expanded(self, points: Floats) -> Statistic:
        places = self.axis.forward(points)
        places = places[np.isfinite(places)]
        images = np.concatenate([sign * places + shift for sign, shift in self.axis.bounds.images(self._reach)])

        def expansion_of(values: Floats, bandwidth: float) -> KernelExpansion:
            # Rows beyond these are all equally out of reach.
            low = images.min(initial=values[0]) - 2 * self._reach
            high = images.max(initial=values[0]) + 2 * self._reach
            heights = partial(self._heights, points, bandwidth)
            return expand(self.kernel, np.clip(values, low, high), images, bandwidth, heights)

        if self.scope.domain is None:
            whole = expansion_of(self.positions, self.bandwidths[0])
            first = whole.first
            offset = whole.offset
            maps = [whole.matrix]
        else:
            first = np.empty(len(self.positions), dtype=np.intp)
            offset = np.empty(len(first))
            maps = [np.zeros((0, len(points)))] * self.scope.count
            for domain in np.flatnonzero(self.scope.sizes):
                members = self.scope.members(domain)
                part = expansion_of(self.positions[members], self.bandwidths[domain])
                first[members] = part.first
                offset[members] = part.offset
                maps[domain] = part.matrix
        tally = Tally(Polynomials(first, offset, amounts_of(self.kernel)), max(map(len, maps)))
        return _KernelSums(tally, maps, _weight_stride(self.kernel))
