"""The results of `svydensity` and `svyhist`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise, starmap
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats, Ints, Numbers, Seed
from pysvydesign.core.errors import SurveyError
from pysvydesign.density.base import Density, DensityQuantiles, Kind
from pysvydesign.density.binned import Bars, BinnedDensity, BinnedQuantiles, Polygon, bin_shares
from pysvydesign.density.smooth import KernelDensity
from pysvydesign.density.windows import Sample, bin_design_effects
from pysvydesign.distribution.kernels import Kernel
from pysvydesign.distribution.quantile_results import QuantileEstimates, quantile_estimates, read_shares
from pysvydesign.estimates.covariances import OfCurves
from pysvydesign.estimates.curves import CurveEstimates
from pysvydesign.estimates.layout import Context, Layout, Points
from pysvydesign.estimates.plot_options import styled
from pysvydesign.estimates.record import Record, explaining_gaps
from pysvydesign.estimates.side_by_side import of_each_variable
from pysvydesign.variance.band import density_band
from pysvydesign.variance.contract import Measured, Statistic
from pysvydesign.variance.influence import RowInfluence, row_values
from pysvydesign.variance.intervals import Shape, gamma
from pysvydesign.variance.replicated import ReplicatedDesign
from pysvydesign.variance.robust import band_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KNOTS = 60  # of a domain's kernel sum, typically
_MOST_HELD = 8_000_000  # numbers, for a batch of domains
_OF_THE_CURVE = (
    "The limits are for this curve's quantiles, and leave out the error of smoothing or interpolating. svyquantile "
    "gives those of the values themselves."
)


@dataclass(frozen=True)
class _BinEffects:
    each: Floats
    mean: float
    #: The mean of the whole matrix, whose off-diagonal entries are -n v_ij / (p_i p_j). Each is weighted by
    #: p_i p_j, as it is in the variance; unweighted, the nearly empty bins would decide it.
    covariance_mean: float

    @classmethod
    def of(cls, shares: Floats, covariance: Floats, rows: int) -> "_BinEffects":
        """Empty bins have no design effect, and stay out of both means."""
        each = bin_design_effects(shares, np.diagonal(covariance), np.array(float(rows)))
        used = np.isfinite(each)
        if not used.any():
            return cls(each, np.nan, np.nan)
        matrix = -rows * covariance[np.ix_(used, used)] / np.outer(shares[used], shares[used])
        np.fill_diagonal(matrix, each[used])
        overall = np.average(matrix, weights=np.outer(shares[used], shares[used]))
        return cls(each, float(each[used].mean()), float(overall))


def _aimse(kind: Kind, sample: Sample, effects: _BinEffects, kernel: Kernel, h: float, b: float) -> float:
    """The asymptotic integrated mean squared error for the bandwidth h and the bin width b.

    These are Bellhouse and Stafford's theorems 3.1 and 3.2. The paper has no polygon or postbinned case: those take
    Scott's and Jones's bias. `level`, `slope` and `curvature` are ∫ f², ∫ f'² and ∫ f''².
    """
    level, slope, curvature = (sample.roughness(derivative) for derivative in range(3))
    deff = effects.mean
    if kind == "histogram":
        variance = deff * (1 / b - level)
        squared_bias = max(b**2 * slope / 12 - b**4 * curvature / 360, 0)
    elif kind == "polygon":
        variance = deff * (2 / (3 * b) - level)
        squared_bias = 49 * b**4 * curvature / 2880
    elif kind == "smoothed":
        crossed = effects.covariance_mean
        variance = deff * kernel.roughness / h - crossed * level - (deff - crossed) * b * level * kernel.roughness / h
        squared_bias = (kernel.variance * h**2 + b**2 / 12) ** 2 * curvature / 4
    else:
        variance = deff * (kernel.roughness / h - level)
        squared_bias = (kernel.variance * h**2) ** 2 * curvature / 4
        if kind == "post":
            squared_bias += b**2 * slope / 12
    return variance / sample.rows + squared_bias


@dataclass(frozen=True)
class FittedDensity:
    """One variable's density, with the choices behind it. Widths are on the working scale."""

    name: str
    kind: Kind
    density: Density
    points: Points
    kernel: Kernel
    bandwidths: Floats  # of each domain; NaN where there is no kernel
    samples: list[Sample | None]
    #: The estimate's bins in the variable's own units; for a kernel estimate, those for its design effects.
    edges: Floats
    #: Each row's bin, or its value.
    rows: Ints | Floats
    #: Whether the data came in brackets, so that nothing is known of the values within one.
    is_bracketed: bool = False

    def quantiles(self, p: Floats, is_robust: bool) -> DensityQuantiles:
        is_binned = self.is_bracketed or (is_robust and self.rows.dtype.kind == "i")
        if is_binned and isinstance(self.density, BinnedDensity):
            return BinnedQuantiles(self.density, p, is_robust)
        return DensityQuantiles(self.density, p, is_robust)

    def effects(self, domain: int) -> tuple[Floats, _BinEffects]:
        """One domain's bin shares and their design effects."""
        scope = self.density.scope.only(domain)
        rows = self.rows[self.density.scope.members(domain)]
        bins: Any = rows if rows.dtype.kind == "i" else np.searchsorted(self.edges[1:-1], rows, side="right")
        measured = scope.measure(bin_shares(bins, len(self.edges) - 1))
        return measured.estimate, _BinEffects.of(measured.estimate, measured.covariance(), int(scope.respondents[0]))


class DensityEstimates(CurveEstimates):
    """A density or histogram: callable as `f(t)`, with `quantile(p)` and a simultaneous `band()`."""

    def __init__(self, record: Record, fits: list[FittedDensity]) -> None:
        super().__init__(record)
        self._fits = fits

    def _with_others(self, record: Record, results: Sequence[Self]) -> Self:
        return type(self)(record, [fit for result in results for fit in result._fits])

    def _evaluate(self, variable: int, points: Floats) -> Floats:
        density = self._fits[variable].density
        pieces = np.array_split(points, -(-len(points) // 2048))
        batches = _batches(density, len(pieces[0]))
        return np.block([[batch.scope.value(batch.statistic(piece)) for piece in pieces] for batch in batches])

    def _curve_band(
        self, domain: int, variable: int, rows: Ints, level: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        record = self.record
        density = self._fits[variable].density
        points = record.layout.points[rows]
        df = float(density.scope.df[domain])
        factor = band_factor(level, record.context.df[domain], df) if record.context.robust else 1
        return density_band(
            record.estimate[rows],
            record.error[rows] * factor,
            np.asarray(record.shape.one_row)[rows],
            lambda chosen: density.covariance(domain, points[chosen]),
            df,
            level,
            rng,
        )

    def _landmarks(self, rows: Ints) -> Ints:
        record = self.record
        mass = np.cumsum(np.maximum(record.estimate[rows], 0) * np.gradient(record.layout.points[rows]))
        found = np.searchsorted(mass, mass[-1] * np.array([0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99]))
        return rows[np.unique([*np.minimum(found, len(rows) - 1), record.estimate[rows].argmax()])]

    def _labelled(self, domain: int, variable: int, table: pd.DataFrame) -> pd.DataFrame:
        """One curve's table, after its domain and its variable."""
        keys = self.record.context.by_columns(np.full(len(table), domain), ["variable", *table.columns])
        return pd.DataFrame(keys | {"variable": self._fits[variable].name}, index=table.index).join(table)

    @cached_property
    def _effects(self) -> list[tuple[int, int, Floats, _BinEffects]]:
        return [
            (domain, variable, *self._fits[variable].effects(domain))
            for domain, variable, _ in self.record.layout.curves()
        ]

    @property
    def bandwidth(self) -> float | pd.Series:
        """The h of K((t - y) / h) / h: a number for one curve, else a Series with one for each."""
        if len(self._fits) == 1 and not self.record.context.domains:
            return float(self._fits[0].bandwidths[0])
        table = self.diagnostics()
        return table.set_index(list(table.columns[: len(self.record.context.domains) + 1]))["bandwidth"]

    def design_effects(self) -> pd.DataFrame:
        """Each bin's edges, share and design effect, n v / (p (1 - p)). An empty bin has none."""
        frames = []
        for domain, variable, shares, effects in self._effects:
            edges = self._fits[variable].edges
            columns = {"left": edges[:-1], "right": edges[1:], "share": shares, "deff": effects.each}
            frames.append(self._labelled(domain, variable, pd.DataFrame(columns)))
        return pd.concat(frames, ignore_index=True)

    def diagnostics(self) -> pd.DataFrame:
        """For each curve: its bandwidth, its typical bin width, the two mean design effects and the AIMSE."""
        frames = []
        for domain, variable, shares, effects in self._effects:
            fit = self._fits[variable]
            sample = self._fits[variable].samples[domain]
            widths = np.diff(fit.density.axis.forward(fit.edges))
            width = float(widths[np.nan_to_num(shares).argmax()])
            bandwidth = float(fit.bandwidths[domain])
            error = np.nan if sample is None else _aimse(fit.kind, sample, effects, fit.kernel, bandwidth, width)
            columns = {"bandwidth": bandwidth, "bin_width": width, "mean_deff": effects.mean}
            columns |= {"mean_covariance_deff": effects.covariance_mean, "aimse": error}
            frames.append(self._labelled(domain, variable, pd.DataFrame([columns])))
        return pd.concat(frames, ignore_index=True)

    def _summary_tables(self) -> list[pd.DataFrame]:
        return [self.diagnostics().dropna(axis=1, how="all").head(60)] if len(self.record.context.n) <= 200 else []

    @of_each_variable
    def quantile(self, p: Numbers) -> QuantileEstimates:
        """The points up to which this density integrates to p, with standard errors and Woodruff's intervals.

        From brackets, and from any bins under robust inference, the limits also allow for interpolating within one.
        """
        record = self.record
        shares = read_shares(p)
        context = record.context
        parts: list[Any] = [fit.quantiles(shares.rising, context.robust) for fit in self._fits]
        notes = () if all(isinstance(part, BinnedQuantiles) for part in parts) else (_OF_THE_CURVE,)
        how = " or ".join(dict.fromkeys(part.description for part in parts))
        context = context.stating({"Intervals": how}).noting(*notes)
        return quantile_estimates(context, record.layout.variables, parts, shares)

    @styled()
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        level: float = 0.95,
        band: bool = False,
        rng: Seed = None,
        histogram: bool = False,
        polygon: bool = False,
        log: bool | None = None,
    ) -> "Axes":
        """The curve or the bars, with pointwise intervals or, with `band=True`, the simultaneous band.

        `histogram=True` and `polygon=True` draw those behind one binned estimate. Returns the Axes.
        """
        from pysvydesign.estimates import plots

        record = self.record
        fit = self._fits[0]
        if (histogram or polygon) and (len(record.layout.curves()) > 1 or not isinstance(fit.density, BinnedDensity)):
            raise SurveyError(
                "histogram= and polygon= draw behind a single binned curve. Pass binned=True, without by=."
            )
        limits = self._shaded_limits(level, band, rng)
        if log is None and fit.density.axis.log:
            log = True
        if (histogram or polygon) and bool(log) != fit.density.axis.log:
            raise SurveyError("histogram= and polygon= are drawn on the scale of the estimate. Leave out log= here.")
        drawn = (record, limits, plots.shading(level, band), log)
        if fit.kind == "histogram":
            ax = plots.histogram(ax, *drawn, (record.extra["left"], record.extra["right"]))
        else:
            ax = plots.density(ax, *drawn)
        if isinstance(fit.density, BinnedDensity) and (histogram or polygon):
            entries = [(ax.containers[-1] if fit.kind == "histogram" else ax.lines[-1], record.title)]
            plots.legend(ax, entries + self._overlays(ax, fit.density, histogram and fit.kind != "histogram", polygon))
            ax.autoscale(axis="y")
            ax.set_ylim(bottom=0)
        return ax

    def _overlays(self, ax: "Axes", density: BinnedDensity, histogram: bool, polygon: bool) -> list[tuple[Any, str]]:
        axis = density.axis
        shares = density.shares[0]
        bars = Bars(density.shape.edges)
        entries: list[tuple[Any, str]] = []
        if histogram:
            edges = axis.back(bars.edges)
            style: dict[str, Any] = {"color": "0.9", "edgecolor": "0.7", "linewidth": 0.5, "zorder": 0, "gid": "guide"}
            entries.append(
                (ax.bar(edges[:-1], shares / bars.widths, np.diff(edges), align="edge", **style), "Histogram")
            )
        if polygon:
            ends = [bars.edges[0] - bars.widths[0] / 2, bars.edges[-1] + bars.widths[-1] / 2]
            corners = axis.back(np.clip([ends[0], *bars.midpoints, ends[1]], axis.bounds.low, axis.bounds.high))
            heights = shares @ density.heights(corners, Polygon(bars.edges)) / axis.slope(corners)
            entries.append((ax.plot(corners, heights, "--", color="0.2", linewidth=1)[0], "Frequency polygon"))
        return entries


def density_estimates(title: str, context: Context, fits: list[FittedDensity]) -> DensityEstimates:
    domains = len(context.n)
    scope = fits[0].density.scope
    scope.check_size(sum(len(fit.points.given) for fit in fits))
    layout = Layout.of_grids([fit.name for fit in fits], "at", domains, [fit.points.given for fit in fits])
    starts = np.cumsum([0, *(domains * len(fit.points.rising) for fit in fits[:-1])])
    positions = layout.arrange([start + fit.points.positions(domains) for start, fit in zip(starts, fits, strict=True)])
    estimate, variance = np.hstack([_moments(fit.density, fit.points.rising) for fit in fits])[:, positions]
    if scope.weights.min(initial=0) >= 0:
        estimate = np.maximum(estimate, 0)  # an expanded sum can dip a hair below zero far from the data
    se = np.sqrt(variance)

    extra = {}
    if fits[0].kind == "histogram":
        extra["left"] = layout.arrange([np.tile(fit.edges[:-1], domains) for fit in fits])
        extra["right"] = layout.arrange([np.tile(fit.edges[1:], domains) for fit in fits])
        extra["share"] = layout.arrange([fit.density.shares for fit in fits if isinstance(fit.density, BinnedDensity)])
    shape = Shape(layout.arrange([fit.density.one_row(fit.points.given) for fit in fits]))
    covariance = OfCurves(partial(_covariance, fits, positions), partial(_measured, fits, positions))
    record = Record(title, context, layout, estimate, se, covariance, interval=gamma, shape=shape, extra=extra)
    influence = RowInfluence(scope.design, lambda: row_values(scope, *_statistics(fits)))
    record = replace(record, influence=influence.take(positions))
    if context.robust:  # gamma limits already allow for a row that was not seen
        record = replace(record, wider_error=se * np.sqrt(scope.precision.leverage[layout.domain]))
    return DensityEstimates(explaining_gaps(record), fits)


def _batches(density: Density, points: int) -> Iterator[Density]:
    """Some of the domains at a time. For each point, a domain holds its replicates' values or its kernels' heights."""
    scope = density.scope
    held = _KNOTS if isinstance(density, KernelDensity) else 1
    if isinstance(scope.design, ReplicatedDesign):
        held += scope.design.replicates.count
    step = max(_MOST_HELD // (held * points), 1)
    starts = np.flatnonzero(scope.sizes)[step::step].tolist()  # so that no batch is without rows
    return map(density.among, starmap(slice, pairwise([0, *starts, scope.count])))


def _moments(density: Density, points: Floats) -> Floats:
    """The estimates and their variances, by domain and then point."""
    found = []
    for batch in _batches(density, len(points)):
        measured = batch.scope.measure(batch.statistic(points))
        found.append([measured.estimate, measured.variance])
    return np.hstack(found)


def _statistics(fits: list[FittedDensity]) -> list[Statistic]:
    return [fit.density.statistic(fit.points.rising) for fit in fits]


def _measure(fits: list[FittedDensity]) -> Measured:
    return fits[0].density.scope.measure(*_statistics(fits))


def _measured(fits: list[FittedDensity], positions: Ints) -> tuple[Measured, Ints]:
    return _measure(fits), positions


def _covariance(fits: list[FittedDensity], positions: Ints) -> Floats:
    return _measure(fits).covariance()[np.ix_(positions, positions)]
