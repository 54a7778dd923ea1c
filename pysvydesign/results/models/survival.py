"""Survival curves, from `svykm` or a Cox model, and their quantiles."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pysvydesign.arrays import Bools, Floats, Ints, Seed
from pysvydesign.errors import SurveyError, check_choice
from pysvydesign.estimators.models.solution import Linearised, joint_covariance, statistic_of
from pysvydesign.estimators.models.survival import Curve
from pysvydesign.report import OWN_LEVEL
from pysvydesign.results.covariances import with_errors
from pysvydesign.results.curves import CurveEstimates
from pysvydesign.results.estimates import Estimates
from pysvydesign.results.inference import share_basis
from pysvydesign.results.layout import Context, Layout, Points
from pysvydesign.results.plot_options import styled
from pysvydesign.results.quantiles import read_shares
from pysvydesign.variance import intervals
from pysvydesign.variance.band import cdf_band
from pysvydesign.variance.contract import Scope
from pysvydesign.variance.intervals import PROPORTION_INTERVALS, Evidence, ForProportion, Shape, critical_value
from pysvydesign.variance.robust import BandError, band_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_JUMPS = 500
_MOST_INFLUENCE = 4_000_000  # entries held at once
_TIE = 1e-10


def read_times(times: Any, argument: str) -> Points:
    points = Points.read(times, argument)
    if points.rising[0] < 0 or np.isinf(points.rising[-1]):
        raise SurveyError(f"{argument} must hold times that are finite and not negative.")
    return points


@dataclass(frozen=True)
class ForSurvival:
    """A curve reaches zero when its last few rows fail, which says no more than that it is below where it was."""

    interval: intervals.Interval

    def __call__(self, evidence: Evidence) -> tuple[Floats, Floats]:
        lower, upper = self.interval(evidence)
        return lower, np.where(evidence.estimate <= 0, np.maximum(upper, evidence.shape.one_row), upper)


def _jumps(curve: Curve) -> Floats:
    """Every time of an event, or evenly many of them; and the end of follow-up."""
    times = curve.times[1:]
    if len(times) > _MOST_JUMPS:
        times = times[np.linspace(0, len(times) - 1, _MOST_JUMPS).round().astype(int)]
    return np.union1d(times, [max(curve.end, 0)])


def _variance(curve: Curve, times: Floats) -> Floats:
    step = max(_MOST_INFLUENCE // len(curve.scope.weights), 8)
    parts = [
        curve.scope.measure(statistic_of(curve.scope, {0: curve.linearised(times[start : start + step])})).variance
        for start in range(0, len(times), step)
    ]
    return np.concatenate(parts)


@dataclass(frozen=True)
class _Run:
    """One curve's rows in a result, and its times there."""

    domain: int
    rows: slice
    curve: Curve
    times: Floats


def _covariance(scope: Scope, runs: Sequence[_Run], size: int) -> Floats:
    by_domain: dict[int, list[Linearised]] = {}
    for run in runs:
        by_domain.setdefault(run.domain, []).append(run.curve.linearised(run.times))
    rows = np.concatenate([np.arange(size)[run.rows] for run in runs])
    matrix = np.zeros((size, size))
    parts = {domain: Linearised.joined(own) for domain, own in by_domain.items()}
    matrix[np.ix_(rows, rows)] = joint_covariance(scope, parts)
    return matrix


def _runs(layout: Layout, curves: Sequence[Mapping[int, Curve]], times: Floats) -> Iterator[_Run]:
    for domain, variable, rows in layout.curves():
        if domain in curves[variable]:
            yield _Run(domain, rows, curves[variable][domain], times[rows])


class SurvivalEstimates(CurveEstimates):
    """Survival curves: callable as `S(t)`, with `quantile(p)` and a simultaneous `band()`."""

    def __init__(
        self,
        title: str,
        context: Context,
        scope: Scope,
        variables: list[str],
        curves: Sequence[Mapping[int, Curve]],
        at: Points | None,
        interval_type: str,
    ) -> None:
        """For each variable, `curves` has the curve of each domain that has rows."""
        check_choice("interval_type", interval_type, PROPORTION_INTERVALS)
        self._scope = scope
        self._curves = curves
        self._whole = at is None
        self._interval_type = interval_type
        layout = self._layout_at(variables, at)
        estimate, variance, before_end = np.full((3, len(layout.domain)), np.nan)
        self._runs = list(_runs(layout, curves, layout.points))
        for run in self._runs:
            estimate[run.rows] = run.curve(run.times)
            variance[run.rows] = _variance(run.curve, run.times)
            before_end[run.rows] = run.curve.survival[run.curve.survival > 0].min(initial=1)

        context = replace(context, facts=context.facts | {"Intervals": interval_type})
        if self._whole and any(len(run.curve.times) > _MOST_JUMPS + 1 for run in self._runs):
            note = f"A curve is shown at {_MOST_JUMPS} of its event times. S(t) and at= take any others."
            context = replace(context, notes=(*context.notes, note))
        context = context.doubting(
            np.unique(layout.domain[np.isnan(estimate) & (context.n[layout.domain] > 0)]),
            "Survival is NaN in {} at times after follow-up has ended there.",
        )
        se = np.where(np.isnan(estimate), np.nan, np.sqrt(variance))
        rule = ForProportion(PROPORTION_INTERVALS[interval_type])
        basis = share_basis(context, scope, estimate, se, layout.domain, rule, is_named=interval_type != "logit")
        options: dict[str, Any] = basis.options | {"interval": ForSurvival(basis.options["interval"])}
        shape = Shape(one_row=np.nan_to_num(before_end))
        # The first and last events of any whole curve are few, which is no reason for a caution.
        context = replace(basis.context, cautions=context.cautions) if self._whole else basis.context
        super().__init__(title, context, layout, estimate, se, None, shape=shape, **options)

    def _layout_at(self, variables: list[str], at: Points | None) -> Layout:
        domains = self._scope.count
        if at is not None:
            return Layout.of_grids(variables, "at", domains, [at.given] * len(variables))
        grids = [[_jumps(own[d]) if d in own else np.array([np.nan]) for d in range(domains)] for own in self._curves]
        sizes = [np.array([len(grid) for grid in own]) for own in grids]
        return Layout.of_curves(variables, "at", sizes, [np.concatenate(own) for own in grids])

    def _explain_missing(self, has_rows: Bools, has_df: Bools) -> None:
        super()._explain_missing(np.zeros_like(has_rows), has_df)

    def _covariance_matrix(self) -> Floats:
        return _covariance(self._scope, self._runs, len(self))

    def _evaluate(self, variable: int, points: Floats) -> Floats:
        found = np.full((self._scope.count, len(points)), np.nan)
        for domain, curve in self._curves[variable].items():
            found[domain] = curve(points)
        return found

    def _landmarks(self, rows: Ints) -> Ints:
        return rows[np.linspace(0, len(rows) - 1, 10).round().astype(int)]

    def _curve_band(
        self, domain: int, variable: int, rows: Ints, level: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        lower, upper = np.full((2, len(rows)), np.nan)
        known = ~np.isnan(self._estimate[rows])
        if known.any():
            curve = self._curves[variable][domain]
            own = rows[known]
            # An end of the curve says nothing of the points before it.
            inner = own[self._estimate[own] > 0]
            lower[known] = 0
            upper[known] = 1
            if len(inner):
                times = self._layout.points[inner]
                least, most = cdf_band(
                    1 - self._estimate[inner],
                    self._se[inner],
                    lambda chosen: joint_covariance(curve.scope, {0: curve.linearised(times[chosen])}),
                    int(self._context.n[domain]),
                    float(self._scope.df[domain]),
                    level,
                    rng,
                    self._guard(domain, inner, level),
                )
                upper[known] = 1 - least[-1]
                lower[: len(inner)] = 1 - most
                upper[: len(inner)] = 1 - least
        return lower, upper

    def _guard(self, domain: int, rows: Ints, level: float) -> BandError | None:
        if not self._context.robust:
            return None
        factor = band_factor(level, self._context.df[domain], self._scope.df[domain])
        return BandError(self._error[rows], self._scope.precision.one_row[domain], factor)

    @cached_property
    def _at_jumps(self) -> "SurvivalEstimates":
        if self._whole:
            return self
        context = replace(self._context, gaps_explained=True)
        variables = self._layout.variables
        return SurvivalEstimates(self._title, context, self._scope, variables, self._curves, None, self._interval_type)

    def quantile(self, p: Any = None, *, probs: Any = None, ci: bool = True) -> "SurvivalQuantiles":
        """The times by which shares `p` have had the event, with Brookmeyer and Crowley's limits.

        R's `probs=` gives the shares that still survive instead, so `probs=0.9` is `p=0.1`. `ci=` changes nothing.
        """
        if (p is None) == (probs is None):
            raise SurveyError("Give either the shares that have had the event, or probs=, the shares that survive.")
        if probs is not None:
            p = (1 - read_shares(probs).given).round(12)
        shares = read_shares(p)
        if shares.rising[0] == 0:
            raise SurveyError("A survival quantile needs a share above 0. The median is 0.5.")
        return SurvivalQuantiles(self._at_jumps, shares.given)

    @styled("x")
    def plot(
        self, ax: "Axes | None" = None, *, level: float = OWN_LEVEL, band: bool = False, rng: Seed = None
    ) -> "Axes":
        """Steps, shaded with pointwise intervals or, with `band=True`, the simultaneous band. Returns the Axes."""
        from pysvydesign.results import plots

        level = self._level(level)
        lower, upper = self._band_limits(level, rng) if band else self._checked_limits(level)
        ax = plots.new_axes(ax)
        entries = []
        for run in self._runs:
            rows, _ = self._rising(run.rows)
            start = int(self._whole)  # a whole curve sets out from 1 at time 0
            times = np.append([0.0] * start, self._layout.points[rows])
            (line,) = ax.step(times, np.append([1.0] * start, self._estimate[rows]), where="post")
            colour = line.get_color()
            ax.fill_between(times[start:], lower[rows], upper[rows], step="post", color=colour, alpha=0.2, linewidth=0)
            name = plots.curve_name(self._context, self._layout, run.domain, self._layout.variable[rows[0]])
            entries.append((line, name))
        plots.legend(ax, entries, ", ".join(map(self._context.label, self._context.domains)))
        return plots.finish(
            ax, self._context.label(self._context.facts["Time"]), "Survival", plots.shading(level, band)
        )


class SurvivalQuantiles(Estimates):
    """A limit is where the curve's own limit falls to 1 - p. It is infinite if that is after follow-up has ended."""

    def __init__(self, whole: SurvivalEstimates, shares: Floats) -> None:
        self._whole = whole
        record = whole.record
        variables = record.layout.variables
        self._layout = Layout.of_grids(variables, "quantile", len(record.context.n), [shares] * len(variables))
        runs = list(_runs(self._layout, whole._curves, self._layout.points))
        self._pairs = list(zip(runs, whole._runs, strict=True))
        estimate = np.full(len(self._layout.domain), np.nan)
        df = np.zeros(len(estimate))
        for run, source in self._pairs:
            estimate[run.rows] = _first_fall(run.curve.times, run.curve.survival, run.times)
            df[run.rows] = record.df[source.rows].min()
        estimate[np.isinf(estimate)] = np.nan

        critical = critical_value(0.95, df)
        lower, upper = self._limits(critical, 0.95)
        width = np.where(np.isinf(upper), 2 * (estimate - lower), upper - lower)
        se = np.where(np.isnan(estimate), np.nan, width / (2 * critical))
        context = replace(record.context, facts=record.context.facts | {"Intervals": "Brookmeyer and Crowley's"})
        context = replace(context, gaps_explained=True).doubting(
            np.unique(self._layout.domain[np.isnan(estimate) & (context.n[self._layout.domain] > 0)]),
            "A quantile is NaN in {}: too few have had the event when follow-up ends.",
        )
        super().__init__("Survival quantiles", context, self._layout, estimate, se, None, df=df)

    def _limits(self, critical: Any, level: Any) -> tuple[Floats, Floats]:
        record = self._whole.record
        rule: intervals.Interval = record.intervals["share"]
        size = len(self._layout.domain)
        critical = np.broadcast_to(critical, size)
        level = np.broadcast_to(level, size)
        limits = np.full((2, size), np.nan)
        for run, source in self._pairs:
            curve = run.curve
            error = np.interp(curve.times[1:], source.times, record.error[source.rows])
            shape = Shape(one_row=record.shape.one_row[source.rows.start])
            for row in np.flatnonzero(np.isfinite(critical[run.rows])) + run.rows.start:
                evidence = Evidence(
                    curve.survival[1:], error, critical[row], record.context.n[run.domain], level[row], shape
                )
                limits[:, row] = [
                    _first_fall(curve.times[1:], own, self._layout.points[[row]])[0] for own in rule(evidence)
                ]
            limits[0, run.rows] = np.minimum(limits[0, run.rows], curve.end)
        return limits[0], limits[1]

    def _covariance_matrix(self) -> Floats:
        """The correlations of survival at the quantiles, scaled by the quantiles' own standard errors."""
        runs = [replace(run, times=np.nan_to_num(self._estimate[run.rows])) for run, _ in self._pairs]
        covariance = _covariance(self._whole._scope, runs, len(self))
        return with_errors(covariance, self._se)


def _first_fall(times: Floats, survival: Floats, shares: Floats) -> Floats:
    """When a curve is first at or below 1 - share; infinite if it never is."""
    lowest = np.minimum.accumulate(survival)
    return np.append(times, np.inf)[np.searchsorted(-lowest, shares - 1 - _TIE)]
