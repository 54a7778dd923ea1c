"""Turns the options of `svydensity` and `svyhist` into one variable's estimator, and words the choices made."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pysvydesign.calls.measuring import span_text
from pysvydesign.cdf.corrected import AdaptiveCurve
from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.core.errors import Notes, SurveyError, check_choice, check_count, counted
from pysvydesign.density import inputs, windows
from pysvydesign.density.base import Axis, Density, Kind
from pysvydesign.density.binned import Bars, BinnedDensity, BinShape, Polygon, Smoothed, bin_shares
from pysvydesign.density.masses import MassScope
from pysvydesign.density.results import FittedDensity
from pysvydesign.density.smooth import KernelDensity
from pysvydesign.density.windows import (
    BANDWIDTH_RULES,
    BINS_PER_WINDOW,
    WIDTH_RULES,
    Heaping,
    Profile,
    Sample,
    find_heaping,
)
from pysvydesign.distribution.coarsening import NEIGHBOURS, is_heap
from pysvydesign.distribution.curve import Ranking, Steps, count_below
from pysvydesign.distribution.kernels import Bounds, Kernel
from pysvydesign.distribution.measures import known_steps
from pysvydesign.estimates.layout import Points
from pysvydesign.formula.columns import Column, Factor, as_number
from pysvydesign.variance.contract import Scope

_VISIBLE = 4  # standard deviations of the normal kernel that the default grid adds at each end


@dataclass
class DensityFitter:
    scope: Scope
    kind: Kind
    kernel: Kernel
    bandwidth: float | str | None
    bins: Any
    bounds: Bounds
    axis: Axis
    at: Points | None
    design_effect: float | None
    facts: dict[str, str] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)

    def fit_unbounded(self, column: Column, curve: AdaptiveCurve | None) -> FittedDensity:
        """For a call that gave no bounds."""
        bounds = inputs.bounds_of_amount(inputs.least_of(column), self.bins, self.axis.log)
        if bounds.low == 0:
            self._say(column.name, "Bounds", "0 and above, by reflection, as no value is negative")
        return replace(self, bounds=bounds, axis=inputs.axis_of(bounds, self.axis.log)).fit(column, curve)

    def fit(self, column: Column, curve: AdaptiveCurve | None = None) -> FittedDensity:
        """With a `curve`, the sample chooses the bandwidth and the bins, and the curve's masses fill them."""
        # Sizes that are given can be refused before the work on each domain.
        if self.at is not None:
            self.scope.check_size(len(self.at.given))
        if isinstance(self.bins, numbers.Integral):
            self.scope.check_size(int(self.bins))
        if inputs.is_bracketed(column):
            assert isinstance(column, Factor)
            return self._fit_brackets(column)
        name = column.name
        values = as_number(column).values
        extremes = inputs.check_values(name, values, self.bounds, self.axis.log)
        positions = self.axis.forward(values)
        steps = Ranking.of(self.scope, values).steps.repaired()
        samples: list[Sample | None] = [None] * self.scope.count
        if (exact := known_steps(self.scope)) is not None:
            steps = exact
        if exact is not None or self.scope.design.merged is None:  # merged rows say nothing of the shape within a bin
            samples = self._samples(steps, positions)
            self._note_top_code(name, steps, values, extremes[1])
        edges = self._edges(name, values, extremes, samples)
        scope = self.scope
        if curve is not None:
            scope = MassScope(scope, curve.domains)
            values = np.clip(scope.values, self.bounds.low, self.bounds.high)
            positions = self.axis.forward(values)
        if self.kind not in ("kernel", "post"):
            return self._fit_bins(scope, name, edges, count_below(np.nextafter(edges[1:-1], -np.inf), values), samples)

        bandwidths = self._bandwidths(name, samples)
        smooth = KernelDensity(scope, self.axis, positions, self.kernel, bandwidths)
        density: Density = smooth
        if self.kind == "kernel":
            atoms = self.axis.forward(steps.values)
            points = self.at or self._grid(atoms, bandwidths.max(keepdims=True), bandwidths.min())
        else:
            density = self._postbinned(smooth, edges)
            points = self.at or Points.read(np.linspace(edges[0], edges[-1], windows.GRID_POINTS), "at")
        return FittedDensity(name, self.kind, density, points, self.kernel, bandwidths, samples, edges, values)

    def _postbinned(self, smooth: KernelDensity, edges: Floats) -> BinnedDensity:
        density = BinnedDensity(smooth.scope, self.axis, Bars(self.axis.forward(edges)), smooth)
        if not (np.isfinite(density.shares).all(axis=1) | (self.scope.sizes == 0)).all():
            raise SurveyError("No bin's midpoint is within the kernel's reach of the data. Use narrower bins.")
        return density

    def _fit_brackets(self, column: Factor) -> FittedDensity:
        if self.kind in ("kernel", "post") or self.bins is not None:
            raise SurveyError(
                f"{column.name!r} is already in brackets, so it takes no bins= and has no values to smooth one by one. "
                "Use svyhist, or svydensity with binned=True."
            )
        brackets = inputs.read_brackets(column, self.bounds, self.axis.log)
        self.notes += brackets.notes
        shares = self.scope.value(bin_shares(brackets.bins, len(brackets.edges) - 1))
        positions = self.axis.forward(brackets.edges)
        samples = []
        for rows, of_bins in zip(self.scope.respondents, shares, strict=True):
            profile = Profile(positions, np.append(0, np.cumsum(of_bins)), self.axis.bounds, bracketed=True)
            heaping = Heaping(window=float(np.median(np.diff(positions))) / BINS_PER_WINDOW)
            usable = rows and np.count_nonzero(of_bins) > 1
            samples.append(Sample(profile, int(rows), self.design_effect or 1.0, heaping) if usable else None)
        self._say(column.name, "Bins", f"its {len(positions) - 1} brackets")
        fit = self._fit_bins(self.scope, column.name, brackets.edges, brackets.bins, samples)
        fit.density.open_above = 1 - shares[:, -1] if brackets.open_top else None
        return replace(fit, is_bracketed=True)

    def _fit_bins(
        self, scope: Scope, name: str, edges: Floats, bins: Ints, samples: list[Sample | None]
    ) -> FittedDensity:
        self.scope.check_size(len(edges) - 1)
        shape: BinShape = Bars(self.axis.forward(edges))
        bandwidth = np.nan
        if self.kind == "smoothed":
            each = shape.widths / (BINS_PER_WINDOW * self.kernel.deviation)
            if self.bandwidth is not None and not (isinstance(self.bandwidth, str) and self.bins is None):
                each = np.full(len(each), _typical(self._bandwidths(name, samples)))
            else:
                self._say(
                    name, "Bandwidth", f"{span_text(each)} (bin width / {BINS_PER_WINDOW * self.kernel.deviation:.3g})"
                )
            shape = Smoothed(shape.edges, self.kernel, each)
            bandwidth = float(np.median(each))
        elif self.kind == "polygon":
            shape = Polygon(shape.edges)
        density = BinnedDensity(scope, self.axis, shape, bins)
        if self.kind == "histogram":
            points = Points.read(self.axis.back(shape.midpoints), "at")
        elif isinstance(shape, Smoothed):
            used = np.nan_to_num(density.shares).any(axis=0)
            points = self.at or self._grid(shape.midpoints[used], shape.bandwidths[used], shape.bandwidths[used].min())
        else:  # a polygon is known by its corners
            points = self.at or self._as_points(np.unique([*density.support, *shape.midpoints]))
        bandwidths = np.full(self.scope.count, bandwidth)
        return FittedDensity(name, self.kind, density, points, self.kernel, bandwidths, samples, edges, bins)

    def _samples(self, steps: Steps, positions: Floats) -> list[Sample | None]:
        """None for a domain with fewer than two distinct values."""
        profiles = windows.profiles_of(steps, self.axis)
        effects = np.full(self.scope.count, self.design_effect)
        if self.design_effect is None:
            effects = windows.pilot_design_effects(self.scope, positions, profiles)
        samples: list[Sample | None] = [None] * len(profiles)
        for domain, profile in enumerate(profiles):
            if profile is not None:
                heaping = self._heaping(steps, steps.own(domain))
                samples[domain] = Sample(profile, int(self.scope.respondents[domain]), float(effects[domain]), heaping)
        return samples

    def _heaping(self, steps: Steps, span: slice) -> Heaping:
        if steps.ties is None:
            return Heaping()
        raw = Profile(steps.values[span], steps.shares[span], self.bounds)
        heaping = find_heaping(raw.positions, raw.shares, steps.ties[span], raw.interquartile / 1.349)
        return Heaping(window=heaping.window / float(raw.quantile(np.array([0.5]))[0])) if self.axis.log else heaping

    def _note_top_code(self, name: str, steps: Steps, values: Floats, most: float) -> None:
        if steps.ties is None:
            return
        at_top = values == most
        rows = int(steps.ties[steps.values == most].sum())
        fullest = int(steps.sizes.argmax())
        counts = self.scope.respondents
        neighbours = steps.ties[steps.own(fullest)][-NEIGHBOURS - 1 : -1] * counts.sum() / counts[fullest]
        if is_heap(rows, neighbours):
            share = self.scope.weights[at_top].sum() / self.scope.weights.sum()
            self.notes.append(
                f"{name} looks top-coded at {most:g}: {counted(rows, 'row')} ({share:.2%} of the weight) have that "
                "value. The bump there stands for everything above it."
            )

    def _by_rule(self, name: str, samples: list[Sample | None], rule: Callable[[Sample], float]) -> Floats:
        """Each domain's window. A domain with one distinct value takes the others' geometric mean."""
        found = np.array([np.nan if sample is None else rule(sample) for sample in samples])
        if np.isnan(found).all():
            raise SurveyError(
                f"{name!r} is constant within every domain, so no rule applies. Give bandwidth= or bins=."
            )
        return np.where(np.isnan(found), _typical(found), found)

    def _rule_text(self, rule: str, samples: list[Sample | None]) -> str:
        known = [sample for sample in samples if sample is not None]
        return f"rule {rule!r}, for a design effect of {span_text(np.array([s.design_effect for s in known]))}"

    def _bandwidths(self, name: str, samples: list[Sample | None]) -> Floats:
        if isinstance(self.bandwidth, float):
            self._say(name, "Bandwidth", f"{self.bandwidth:g} (given)")
            return np.full(self.scope.count, self.bandwidth)
        rule = self.bandwidth or "plugin"
        found = self._by_rule(name, samples, lambda sample: windows.bandwidth_for(sample, rule, self.kernel))
        self._say(name, "Bandwidth", f"{span_text(found)} ({self._rule_text(rule, samples)})")
        held = [s.heaping for s in samples if s is not None and s.heaping.window > BANDWIDTH_RULES[rule](s)]
        if held:
            unit = f" on multiples of {held[0].unit:.4g}" if held[0].unit else ""
            self.notes.append(f"{name} is heaped{unit}, so the bandwidth was widened to smooth over the heaps.")
        return found

    def _edges(self, name: str, values: Floats, extremes: tuple[float, float], samples: list[Sample | None]) -> Floats:
        least, most = self.axis.forward(np.array(extremes)).tolist()
        if isinstance(self.bins, numbers.Integral):
            positions = np.linspace(least, most, check_count("bins", self.bins, most=inputs.MOST_BINS) + 1)
            how = ""
        elif self.bins is not None and not isinstance(self.bins, str):
            edges = inputs.read_edges(self.bins)
            inputs.check_cover(name, edges, values, self.bounds, self.axis.log)
            self._say(name, "Bins", f"{len(edges) - 1} of width {span_text(np.diff(self.axis.forward(edges)))} (given)")
            return edges
        else:
            width, how = self._width(name, samples, most - least)
            known = [sample for sample in samples if sample is not None]
            unit = max((sample.heaping.unit for sample in known), default=0.0)
            width = max([width, *(sample.heaping.window for sample in known)])
            median = np.median([s.profile.quantile(np.array([0.5]))[0] for s in known] or [least])
            positions = windows.even_edges(least, most, float(median), width, unit, self.axis.bounds)
            how += f", in whole multiples of the rounding unit {unit:.4g}" if unit > width / 20 else ""
        edges = np.clip(self.axis.back(positions), self.bounds.low, self.bounds.high)
        edges[0] = min(edges[0], extremes[0])
        edges[-1] = max(edges[-1], extremes[1])
        if self.kind != "kernel":
            text = f"{len(edges) - 1} of width {span_text(np.diff(positions))}, from {edges[0]:.6g} to {edges[-1]:.6g}"
            self._say(name, "Bins", text + (f" ({how})" if how else ""))
        return edges

    def _width(self, name: str, samples: list[Sample | None], span: float) -> tuple[float, str]:
        """One bin width for all domains, so that their bars can be compared."""
        if self.kind == "smoothed" and isinstance(self.bandwidth, float) and self.bins is None:
            return self.bandwidth * BINS_PER_WINDOW * self.kernel.deviation, "to suit the bandwidth"
        if self.kind == "kernel" and not any(samples):
            return span / 10, ""
        if self.kind in ("smoothed", "kernel"):
            rule = self.bins or (self.bandwidth if isinstance(self.bandwidth, str) else "plugin")
            check_choice("bins", rule, BANDWIDTH_RULES)
            widths = self._by_rule(name, samples, lambda sample: windows.smoothed_width_for(sample, rule))
        else:
            rule = self.bins or "plugin"
            check_choice("bins", rule, WIDTH_RULES)
            widths = self._by_rule(name, samples, WIDTH_RULES[rule])
        return _typical(widths), self._rule_text(rule, samples)

    def _grid(self, atoms: Floats, bandwidths: Floats, narrowest: float) -> Points:
        visible = min(_VISIBLE, self.kernel.reach) * bandwidths
        reach = self.kernel.reach * bandwidths
        grid = windows.default_grid(atoms, narrowest * self.kernel.deviation, visible, reach, self.axis.bounds)
        if np.ptp(np.diff(grid)) > 1e-6 * (grid[1] - grid[0]):
            self.notes.append("The tail is long, so the grid skips stretches that hold no data. Consider log=True.")
            nearest = np.searchsorted(grid, atoms).clip(1, len(grid) - 1)
            if (np.minimum(atoms - grid[nearest - 1], grid[nearest] - atoms) > reach).any() or atoms.max() > grid[-1]:
                self.notes.doubt("The tail is too long to draw: the grid misses its farthest values. Use log=True.")
        return self._as_points(grid)

    def _as_points(self, positions: Floats) -> Points:
        # A hair inside the bounds, which the way back from the log scale could otherwise overstep.
        inside = 1 + 1e-14 * self.axis.log
        return Points.read(
            np.clip(self.axis.back(positions), self.bounds.low * inside, self.bounds.high / inside), "at"
        )

    def _say(self, name: str, fact: str, text: str) -> None:
        self.facts[f"{fact} for {name}"] = text + (", on the log scale" if self.axis.log else "")


def _typical(values: Floats) -> float:
    return float(np.exp(np.nanmean(np.log(values))))
