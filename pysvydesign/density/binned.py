"""Densities that spread each bin's share over some shape: the histogram, its polygon and its smoothed form."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.density.base import Axis, Density, DensityQuantiles, through_maps
from pysvydesign.density.smooth import KernelDensity
from pysvydesign.distribution.kernels import Kernel
from pysvydesign.variance.contract import Quotient, Scope, Statistic
from pysvydesign.variance.means import Mean
from pysvydesign.variance.tally import Tally


@dataclass(frozen=True)
class BinShape(ABC):
    """A unit of mass for each bin. Methods take (k,) positions on the working scale and give (k, bins)."""

    edges: Floats

    @property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @property
    def midpoints(self) -> Floats:
        return self.edges[:-1] + self.widths / 2

    @property
    @abstractmethod
    def reach(self) -> float:
        """How far mass may lie beyond the edges."""

    @property
    def peaks(self) -> Floats:
        return 1 / self.widths

    @abstractmethod
    def density(self, positions: Floats) -> Floats: ...

    @abstractmethod
    def integral(self, positions: Floats) -> Floats: ...


class Bars(BinShape):
    """The histogram (2.4). Bins are [a, b), and the last is closed."""

    @property
    def reach(self) -> float:
        return 0.0

    def density(self, positions: Floats) -> Floats:
        inside = (positions[:, None] >= self.edges[:-1]) & (positions[:, None] < self.edges[1:])
        inside[:, -1] |= positions == self.edges[-1]
        return inside / self.widths

    def integral(self, positions: Floats) -> Floats:
        return np.clip((positions[:, None] - self.edges[:-1]) / self.widths, 0, 1)


class Polygon(BinShape):
    """Straight lines between the bars' midpoints: a triangle of unit area over each bin's neighbours."""

    @property
    def reach(self) -> float:
        return float(max(self.widths[0], self.widths[-1])) / 2

    def _sides(self, positions: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """How far up each triangle's rising side a position is and how far down its falling one, and their bases."""
        middle = self.midpoints
        widths = self.widths
        bases = np.concatenate([widths[:1], np.diff(middle), widths[-1:]])
        distance = positions[:, None] - middle
        return np.clip(1 + distance / bases[:-1], 0, 1), np.clip(distance / bases[1:], 0, 1), bases[:-1], bases[1:]

    def density(self, positions: Floats) -> Floats:
        up, down, left, right = self._sides(positions)
        return (up - down) * 2 / (left + right)

    def integral(self, positions: Floats) -> Floats:
        up, down, left, right = self._sides(positions)
        return (left * up**2 + right * (1 - (1 - down) ** 2)) / (left + right)


@dataclass(frozen=True)
class Smoothed(BinShape):
    """The smoothed histogram (2.6): a kernel on each midpoint."""

    kernel: Kernel
    bandwidths: Floats  # of each bin

    @property
    def reach(self) -> float:
        return self.kernel.reach * float(self.bandwidths.max())

    @property
    def peaks(self) -> Floats:
        return self.kernel.density(np.zeros(1)) / self.bandwidths

    def density(self, positions: Floats) -> Floats:
        return self.kernel.density((positions[:, None] - self.midpoints) / self.bandwidths) / self.bandwidths

    def integral(self, positions: Floats) -> Floats:
        return self.kernel.integral((positions[:, None] - self.midpoints) / self.bandwidths)


class _BinMixture(Quotient):
    """The bins' shares, through a map. The shares are totals by bin, or kernel heights times widths."""

    def __init__(self, tally: Tally, maps: list[Floats], heights: Quotient | None, widths: Floats) -> None:
        self.tally = tally
        self.maps = maps
        self.heights = heights
        self.widths = widths

    def _masses(self, totals: Floats, domain: Ints) -> Floats:
        return totals if self.heights is None else self.heights.numerator(totals, domain) * self.widths

    def numerator(self, totals: Floats, domain: Ints) -> Floats:
        masses = self._masses(totals, domain)
        return through_maps(masses, self.maps, domain) if self.maps else masses

    def denominator(self, totals: Floats, domain: Ints) -> Floats:
        return super().denominator(self._masses(totals, domain), domain)


class _BarHeights(Mean):
    """Each moves with its own bin and the whole weight only, so its variance needs no covariances among the bins."""

    def __init__(self, bins: Ints, per_share: Floats) -> None:
        super().__init__(Tally.of_bins(bins, len(per_share)))
        self._per_share = per_share

    def numerator(self, totals: Floats, domain: Ints) -> Floats:
        return super().numerator(totals, domain) * self._per_share


def bin_shares(bins: Ints, count: int) -> Statistic:
    return _BinMixture(Tally.of_bins(bins, count), [], None, np.ones(count))


class BinnedDensity(Density):
    def __init__(self, scope: Scope, axis: Axis, shape: BinShape, source: Ints | KernelDensity) -> None:
        """`source` is each row's bin or, for the postbinned estimate, the kernel estimate to read at the midpoints."""
        self.scope = scope
        self.axis = axis
        self.shape = shape
        self.source = source
        self.shares = scope.value(self.mixture([]))

    def mixture(self, maps: list[Floats]) -> Statistic:
        """With no maps, the bins' shares themselves."""
        widths = self.shape.widths
        if not isinstance(self.source, KernelDensity):
            return _BinMixture(Tally.of_bins(self.source, len(widths)), maps, None, widths)
        midpoints = self.axis.back(self.shape.midpoints)
        heights = self.source.statistic(midpoints)
        assert isinstance(heights, Quotient)
        return _BinMixture(heights.tally, maps, heights, widths / self.axis.slope(midpoints))

    def _within(self, scope: Scope, rows: Ints, domains: slice) -> Self:
        source = self.source
        part = source.among(domains) if isinstance(source, KernelDensity) else source[rows]
        return type(self)(scope, self.axis, self.shape, part)

    @property
    def support(self) -> tuple[float, float]:
        edges = self.shape.edges
        reach = self.shape.reach
        bounds = self.axis.bounds
        return max(edges[0] - reach, bounds.low), min(edges[-1] + reach, bounds.high)

    def tallest_term(self, points: Floats) -> Floats:
        nearest = np.searchsorted(self.shape.edges[1:-1], self.axis.forward(points), side="right")
        return np.tile(self.shape.peaks[nearest], (self.scope.count, 1))

    def heights(self, points: Floats, shape: BinShape) -> Floats:
        """The (bins, k) map from shares to the density that a shape gives them."""
        positions = self.axis.forward(points)
        if isinstance(shape, Bars):  # nothing to fold, and a bound on an edge must not count its bar twice
            return shape.density(positions).T * self.axis.slope(points)
        return self.axis.bounds.fold_density(shape.density, positions, shape.reach).T * self.axis.slope(points)

    def statistic(self, points: Floats) -> Statistic:
        heights = self.heights(points, self.shape)
        is_diagonal = len(heights) == len(points) and np.count_nonzero(heights) == np.count_nonzero(heights.diagonal())
        if is_diagonal and not isinstance(self.source, KernelDensity):
            return _BarHeights(self.source, heights.diagonal().copy())
        return self.mixture([heights])

    def _integrals(self, positions: Floats) -> Floats:
        return self.axis.bounds.fold_integral(self.shape.integral, positions, self.shape.reach)

    def integral(self, points: Floats) -> Statistic:
        return self.mixture([self._integrals(self.axis.forward(of_domain)).T for of_domain in points])

    def integral_in(self, domain: int, position: float) -> float:
        return float(self._integrals(np.array([position]))[0] @ self.shares[domain])


def quantile_range(edges: Floats, shares: Floats, p: Floats, is_open_above: bool) -> tuple[Floats, Floats]:
    """Where each quantile can lie, if the density in its bin is no further from its bar than a neighbouring bar is."""
    shares = np.maximum(shares, 0)
    widths = np.diff(edges)
    heights = np.pad(shares / widths, 1)
    if is_open_above:  # the height that is drawn there is an assumption
        heights[-2] = 0
    steps = np.abs(np.diff(heights))
    leeway = np.maximum(steps[:-1], steps[1:])
    # Where the bars rise towards an end, nothing says how steeply the density does.
    leeway[[0, -1]] = np.where(heights[[1, -2]] > heights[[2, -3]], np.inf, leeway[[0, -1]])

    running = np.cumsum(shares)
    target = np.clip(p, 1e-12, 1 - 1e-12) * running[-1]
    found = np.searchsorted(running, target)
    above = running[found] - target
    below = shares[found] - above
    most = heights[found + 1] + leeway[found]
    least = np.maximum(heights[found + 1] - leeway[found], 0)
    left, right = edges[found], edges[found + 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmax(left + below / most, right - above / least), np.fmin(left + below / least, right - above / most)


class BinnedQuantiles(DensityQuantiles):
    """Quantiles from bins, whose limits count the error of interpolating within one."""

    density: BinnedDensity
    description = "Woodruff, widened for the error of interpolating within a bin"
    has_grain = True

    def __init__(self, density: BinnedDensity, p: Floats, is_robust: bool) -> None:
        super().__init__(density, p, is_robust)
        # A straight line between two shares varies less than either, though no more is known there than at the edges.
        edges = density.shape.edges
        positions = density.axis.forward(np.nan_to_num(self.estimate, nan=1.0))
        found = np.searchsorted(edges[1:-1], positions)
        part = np.clip((positions - edges[found]) / density.shape.widths[found], 0, 1)
        left, within, right = (
            self.scope.measure(density.integral(density.axis.back(at))).variance.reshape(part.shape)
            for at in (edges[found], positions, edges[found + 1])
        )
        self.share_se = np.sqrt(self.share_se**2 + np.maximum((1 - part) * left + part * right - within, 0))

    def _range(self, p: Floats) -> tuple[Floats, Floats]:
        density = self.density
        found = np.full((2, *p.shape), np.nan)
        for domain in np.flatnonzero(self.scope.sizes):
            found[:, domain] = quantile_range(
                density.shape.edges, density.shares[domain], np.nan_to_num(p[domain]), density.open_above is not None
            )
        lower, upper = density.axis.back(found)
        return lower, upper

    def limits(self, critical: Floats, level: float) -> tuple[Floats, Floats]:
        lower, upper = super().limits(critical, level)
        margin = critical * self.share_se
        return np.minimum(lower, self._range(self.p - margin)[0]), np.maximum(upper, self._range(self.p + margin)[1])

    def grain(self, df: Floats) -> Floats:
        """The width about each estimate that holds its range."""
        lower, upper = self._range(self.p)
        return 2 * np.maximum(upper - self.estimate, self.estimate - lower)
