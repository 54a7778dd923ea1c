"""Bandwidths, bin widths and grids. A design effect d enters every rule by turning n into n / d."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import hermite_e

from pysvydesign.core.arrays import Floats, Ints, divide
from pysvydesign.density.base import Axis
from pysvydesign.density.binned import bin_shares
from pysvydesign.distribution.curve import Steps, bins_of
from pysvydesign.distribution.kernels import GAUSSIAN, Bounds, Kernel
from pysvydesign.variance.contract import Scope

_CELLS = 2025  # odd, so that the median lies inside a cell and rounding cannot move it to the next
_SPAN = 12  # robust standard deviations on either side of the median; farther tails add no roughness
BINS_PER_WINDOW = 1.25  # Jones's (1989) ratio of bin width to bandwidth
GRID_POINTS = 512
MOST_GRID_POINTS = 4096
_MOST_EVEN_BINS = 400
_PILOT_BINS = 20


@dataclass(frozen=True)
class Heaping:
    unit: float = 0.0
    #: The narrowest normal window that does not show the heaps as ripples.
    window: float = 0.0


def find_heaping(values: Floats, shares: Floats, ties: Ints | None, scale: float) -> Heaping:
    """Look for rounding, or for heaps on multiples of a round number, among rising distinct values."""
    if ties is None or np.count_nonzero(ties >= 2) < 3:
        return Heaping()
    tied = np.flatnonzero(ties >= 2)
    spots = values[tied]
    mass = shares[tied] - np.where(tied > 0, shares[tied - 1], 0)
    found = Heaping()
    if mass.sum() > 0.5:  # rounded throughout, to whatever unit
        gaps = np.diff(spots)[:: max(1, len(spots) // 2000)]
        found = Heaping(float(np.median(gaps)), 0.6 * float(np.median(gaps)))
    if mass.max() > 3 * np.partition(mass, -2)[-2]:  # one spike, such as zero income, is a multiple of everything
        mass[mass.argmax()] = 0
    heaviest = np.argpartition(mass, -2000)[-2000:] if len(mass) > 2000 else slice(None)
    spots = spots[heaviest]
    mass = mass[heaviest]
    noise = max(0.05, 3 / math.sqrt(ties.sum()))
    decade = math.floor(math.log10(scale))
    for unit in (step * 10.0**power for power in range(decade - 2, decade + 1) for step in (1, 2, 2.5, 5)):
        # Smoothing leaves a ripple of 2 × strength × exp(-2 (π h / unit)²) of the density; hold that to 1%.
        strength = float(mass @ np.cos(2 * np.pi * spots / unit))
        if unit <= scale and strength > noise:
            window = unit / math.pi * math.sqrt(math.log(200 * strength) / 2)
            found = Heaping(unit, window) if window > found.window else found
    return found


@dataclass(frozen=True)
class Profile:
    """`shares` is F at the rising `positions`: a step function or, for brackets, linear between them."""

    positions: Floats
    shares: Floats
    bounds: Bounds
    bracketed: bool = False

    def quantile(self, p: Floats) -> Floats:
        if self.bracketed:
            return np.interp(p, self.shares, self.positions)
        return self.positions[np.minimum(np.searchsorted(self.shares, p - 1e-10), len(self.shares) - 1)]

    @cached_property
    def deviation(self) -> float:
        mass = np.diff(self.shares, prepend=0.0)
        centred = self.positions - mass @ self.positions
        return math.sqrt(max(float(mass @ centred**2), 0))

    @cached_property
    def interquartile(self) -> float:
        """The interquartile range; where half the weight is on one value, the normal distribution's."""
        lower, upper = self.quantile(np.array([0.25, 0.75]))
        return float(upper - lower) or 1.349 * self.deviation

    @property
    def scale(self) -> float:
        return min(self.deviation, self.interquartile / 1.349)

    @cached_property
    def _autocorrelation(self) -> tuple[Floats, Floats]:
        """Lags, and the weight of pairs of rows that far apart, with the data mirrored in any bound nearby."""
        median = float(self.quantile(np.array([0.5]))[0])
        low = max(median - _SPAN * self.scale, self.bounds.low)
        high = min(median + _SPAN * self.scale, self.bounds.high)
        edges = np.linspace(low, high, _CELLS + 1)
        if self.bracketed:
            mass = np.diff(np.interp(edges, self.positions, self.shares))
        else:
            edges[0] = np.nextafter(low, -np.inf)
            passed = np.searchsorted(self.positions, edges, side="right")
            mass = np.diff(np.where(passed > 0, self.shares[passed - 1], 0))
        mirrors = [low == self.bounds.low, high == self.bounds.high]
        if any(mirrors):
            mass = np.concatenate([mass[::-1], mass] if mirrors[0] else [mass, mass[::-1]])
        length = len(mass) if all(mirrors) else 2 * len(mass)  # between two mirrors the line closes into a circle
        pairs = np.fft.irfft(np.abs(np.fft.rfft(mass, length)) ** 2, length)[: length // 2] / (1 + any(mirrors))
        pairs[1:] *= 2
        return np.arange(length // 2) * (high - low) / _CELLS, pairs

    def roughness(self, derivative: int, size: float, least_window: float) -> float:
        """R_r = ∫ (f⁽ʳ⁾)², by Sheather and Jones's two-stage plug-in for `size` rows, in units of `scale`.

        R_{r+2} is the normal density's. Each stage then takes K = (-1)ʳ φ⁽²ʳ⁾ and the pilot window
        g = (2 K(0) / (n R_{r+1}))^(1 / (2r + 3)), and gives R_r = Σ_pairs K(lag / g) / g^(2r + 1).
        """
        lags, pairs = self._autocorrelation
        least = max(least_window, 2 * lags[1]) / self.scale  # a narrower pilot would see the heaps, or the cells
        lags = lags / self.scale
        r = derivative + 2
        roughness = math.factorial(2 * r) / (2 ** (2 * r + 1) * math.factorial(r) * math.sqrt(math.pi))
        for r in (derivative + 1, derivative):
            hermite = [0] * (2 * r) + [(-1) ** r / math.sqrt(2 * math.pi)]
            pilot = (2 * hermite_e.hermeval(0, hermite) / (roughness * size)) ** (1 / (2 * r + 3))
            pilot = max(pilot, least)
            near = lags < 10 * pilot
            u = lags[near] / pilot
            kernel = hermite_e.hermeval(u, hermite) * np.exp(-(u**2) / 2)
            roughness = float(pairs[near] @ kernel) / pilot ** (2 * r + 1)
            roughness = max(roughness, 1e-12)  # a flat density has none, and windows divide by it
        return roughness / self.scale ** (2 * derivative + 1)


@dataclass(frozen=True)
class Sample:
    """One domain, as the rules see it."""

    profile: Profile
    rows: int
    design_effect: float
    heaping: Heaping

    @property
    def size(self) -> float:
        return max(self.rows / self.design_effect, 1.0)

    @cached_property
    def bend_roughness(self) -> float:
        """Kept, since the bandwidth, the bins and the note on heaps all ask for it."""
        return self.roughness(2)

    def roughness(self, derivative: int) -> float:
        return self.profile.roughness(derivative, self.size, self.heaping.window)


def _plug_in_bandwidth(sample: Sample) -> float:
    best = (GAUSSIAN.roughness / (sample.size * sample.bend_roughness)) ** 0.2
    return min(best, 1.144 * sample.profile.deviation * sample.size**-0.2)  # no density needs more (Terrell 1990)


def _plug_in_width(sample: Sample) -> float:
    best = (6 / (sample.size * sample.roughness(1))) ** (1 / 3)
    return min(best, 3.729 * sample.profile.deviation * sample.size ** (-1 / 3))


#: For the normal kernel.
BANDWIDTH_RULES: dict[str, Callable[[Sample], float]] = {
    "plugin": _plug_in_bandwidth,
    "silverman": lambda sample: 0.9 * sample.profile.scale * sample.size**-0.2,
    "scott": lambda sample: 1.06 * sample.profile.deviation * sample.size**-0.2,
}
WIDTH_RULES: dict[str, Callable[[Sample], float]] = {
    "plugin": _plug_in_width,
    "scott": lambda sample: 3.49 * sample.profile.deviation * sample.size ** (-1 / 3),
    "fd": lambda sample: 2 * sample.profile.interquartile * sample.size ** (-1 / 3),
    "sturges": lambda sample: float(np.ptp(sample.profile.positions)) / math.ceil(math.log2(sample.size) + 1),
}


def bandwidth_for(sample: Sample, rule: str, kernel: Kernel) -> float:
    to_kernel = (kernel.roughness / kernel.variance**2 / GAUSSIAN.roughness) ** 0.2
    return max(BANDWIDTH_RULES[rule](sample), sample.heaping.window) * to_kernel


def smoothed_width_for(sample: Sample, rule: str) -> float:
    """The bin width of a smoothed histogram. Binning adds b² / 12 to the kernel's variance, so the window shrinks."""
    return BINS_PER_WINDOW * BANDWIDTH_RULES[rule](sample) / (1 + BINS_PER_WINDOW**2 / 12) ** 0.4


def bin_design_effects(shares: Floats, variances: Floats, rows: Floats) -> Floats:
    """n v / (p (1 - p)); NaN for a bin that is empty or holds everything."""
    return divide(rows * variances, np.where(shares < 1 - 1e-12, shares * (1 - shares), 0))


def profiles_of(steps: Steps, axis: Axis) -> list[Profile | None]:
    """None for a domain with fewer than two distinct values."""
    profiles: list[Profile | None] = []
    for domain, size in enumerate(steps.sizes):
        span = steps.own(domain)
        profile = Profile(axis.forward(steps.values[span]), steps.shares[span], axis.bounds)
        profiles.append(profile if size > 1 and profile.scale > 0 else None)
    return profiles


def pilot_edges(profiles: list[Profile | None]) -> Floats:
    """Each domain's evenly spaced edges."""
    edges = np.zeros((len(profiles), _PILOT_BINS - 1))
    for domain, profile in enumerate(profiles):
        if profile is not None:
            low, high = profile.quantile(np.array([0.01, 0.99]))
            edges[domain] = np.linspace(low, high, _PILOT_BINS - 1)
            edges[domain] += 1e-6 * profile.scale  # off the data, so that rounding cannot move a heap across an edge
    return edges


def pilot_design_effects(scope: Scope, positions: Floats, profiles: list[Profile | None]) -> Floats:
    """Each domain's mean design effect over pilot bins, and at least 1: even a census needs some smoothing."""
    measured = scope.measure(bin_shares(bins_of(positions, pilot_edges(profiles), scope), _PILOT_BINS))
    effects = bin_design_effects(
        measured.estimate, measured.variance, np.repeat(scope.respondents, _PILOT_BINS).astype(float)
    )
    effects = effects.reshape(scope.count, -1)
    return np.fmax(divide(np.nansum(effects, axis=1), np.isfinite(effects).sum(axis=1)), 1)


def even_edges(least: float, most: float, median: float, width: float, unit: float, bounds: Bounds) -> Floats:
    """Edges about `width` apart. Far out in a tail each bin is twice its neighbour, so an outlier costs few."""
    if unit:  # whole heaps to a bin, none of them on an edge
        width = max(round(width / unit), 1) * unit
        start = (math.floor(least / unit + 0.5) - 0.5) * unit
    else:
        width = (most - least) / math.ceil((most - least) / width)
        start = least
    count = math.ceil((most - start) / width - 1e-9)
    if count <= _MOST_EVEN_BINS:
        edges = start + width * np.arange(count + 1)
    else:
        skipped = min(max(math.floor((median - start) / width) - _MOST_EVEN_BINS // 2, 0), count - _MOST_EVEN_BINS)
        first = start + skipped * width if skipped < 2**40 else median - width * (_MOST_EVEN_BINS // 2)
        even = first + width * np.arange(_MOST_EVEN_BINS + 1)
        below, above = (
            width * (2.0 ** np.arange(2, 2 + math.ceil(math.log2(max(beyond / width, 0) / 2 + 1))) - 2)
            for beyond in (even[0] - least, most - even[-1])
        )
        edges = np.concatenate([even[0] - below[::-1], even, even[-1] + above])
    edges[0] = min(edges[0], least)
    edges[-1] = max(edges[-1], most)
    return np.unique(np.clip(edges, bounds.low, bounds.high))


def default_grid(atoms: Floats, narrowest: float, margins: Floats, reaches: Floats, bounds: Bounds) -> Floats:
    """Positions at which to draw a density whose kernels sit on `atoms`, never more than `narrowest` apart if it can.

    `margins` and `reaches` are how far each kernel is visible, and how far it is not zero. Empty stretches
    are skipped, and if that is not enough, so are the stretches with the fewest atoms.
    """
    low = max((atoms - margins).min(), bounds.low)
    high = min((atoms + margins).max(), bounds.high)
    if high - low <= narrowest * (GRID_POINTS - 1):
        return np.linspace(low, high, GRID_POINTS)
    order = np.argsort(atoms - reaches)
    starts = (atoms - 1.001 * reaches)[order]
    stops = np.maximum.accumulate((atoms + 1.001 * reaches)[order])
    first = np.flatnonzero(np.append(True, starts[1:] > stops[:-1]))
    last = np.append(first[1:], len(order)) - 1
    starts = np.maximum(starts[first], low)
    stops = np.minimum(stops[last], high)
    by_size = np.argsort(first - last, kind="stable")
    fits = np.cumsum((stops - starts)[by_size] / narrowest + 2) <= MOST_GRID_POINTS
    kept = np.sort(by_size[: max(int(fits.sum()), 1)])
    length = float((stops - starts)[kept].sum())
    step = max(min(narrowest, length / (GRID_POINTS - 1)), length / (MOST_GRID_POINTS - 2))
    stretches = [np.linspace(starts[i], stops[i], math.ceil((stops[i] - starts[i]) / step - 1e-9) + 1) for i in kept]
    return np.unique(np.concatenate(stretches))
