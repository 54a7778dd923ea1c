"""Survival curves, from `svykm` or a Cox model, and their quantiles."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Bools, Floats, Ints, Numbers, Seed, membership
from pysvydesign.core.errors import SurveyError, check_choice
from pysvydesign.distribution.quantile_results import read_shares
from pysvydesign.estimates.covariances import with_errors
from pysvydesign.estimates.curves import CurveEstimates
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.inference import widened, with_share_limits
from pysvydesign.estimates.layout import Context, Layout, Points
from pysvydesign.estimates.plot_options import styled
from pysvydesign.estimates.record import Record, explaining_gaps
from pysvydesign.models.settings import Times
from pysvydesign.models.solution import Linearised, joint_covariance, joint_influence
from pysvydesign.survival.curves import SurvivalCurve, variances
from pysvydesign.survival.times import as_times
from pysvydesign.variance import intervals
from pysvydesign.variance.band import cdf_band
from pysvydesign.variance.contract import Scope, check_held
from pysvydesign.variance.influence import MOST_INFLUENCES, RowInfluence
from pysvydesign.variance.intervals import PROPORTION_INTERVALS, Evidence, ForProportion, Shape, critical_value
from pysvydesign.variance.robust import BandError, band_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_JUMPS = 500
_TIE = 1e-10


@dataclass(frozen=True)
class _ForSurvival:
    """A curve reaches zero when its last few rows fail, which says no more than that it is below where it was."""

    interval: intervals.Interval

    def __call__(self, evidence: Evidence) -> tuple[Floats, Floats]:
        lower, upper = self.interval(evidence)
        return lower, np.where(evidence.estimate <= 0, np.maximum(upper, evidence.shape.one_row), upper)


def _jumps(curve: SurvivalCurve) -> Floats:
    """Every time of an event, or evenly many of them; and the end of follow-up."""
    times = curve.times[1:]
    if len(times) > _MOST_JUMPS:
        times = times[np.linspace(0, len(times) - 1, _MOST_JUMPS).round().astype(int)]
    return np.union1d(times, [max(curve.end, 0)])


@dataclass(frozen=True)
class _CurveRows:
    """One curve's rows in a result, and its times there."""

    domain: int
    rows: slice
    curve: SurvivalCurve
    times: Floats


def _linearised(runs: Sequence[_CurveRows]) -> tuple[dict[int, Linearised], Ints]:
    """Each domain's estimates, and their rows in the result."""
    by_domain: dict[int, list[Linearised]] = {}
    for run in runs:
        by_domain.setdefault(run.domain, []).append(run.curve.linearised(run.times))
    rows = np.concatenate([np.arange(run.rows.start, run.rows.stop) for run in runs])
    return {domain: Linearised.joined(linearised) for domain, linearised in by_domain.items()}, rows


def _covariance(scope: Scope, runs: Sequence[_CurveRows], size: int) -> Floats:
    if len(runs) == 1 and len(runs[0].times) == size:
        return runs[0].curve.covariance(runs[0].times)
    parts, rows = _linearised(runs)
    matrix = np.zeros((size, size))
    matrix[np.ix_(rows, rows)] = joint_covariance(scope, parts)
    return matrix


def _influence(scope: Scope, runs: Sequence[_CurveRows], size: int) -> RowInfluence:
    def values() -> Any:
        check_held(size, len(scope.weights), "rows", MOST_INFLUENCES)
        parts, rows = _linearised(runs)
        return joint_influence(scope, parts).values() @ membership(rows, size).T

    return RowInfluence(scope.design, values)


def _runs(layout: Layout, curves: Sequence[Mapping[int, SurvivalCurve]], times: Floats) -> Iterator[_CurveRows]:
    for domain, variable, rows in layout.curves():
        if domain in curves[variable]:
            yield _CurveRows(domain, rows, curves[variable][domain], times[rows])


def _has_curve(runs: Sequence[_CurveRows], size: int) -> Bools:
    found = np.zeros(size, dtype=bool)
    for run in runs:
        found[run.rows] = True
    return found


class SurvivalEstimates(CurveEstimates):
    """Survival curves: callable as `S(t)`, with `quantile(p)` and a simultaneous `band()`."""

    def __init__(
        self,
        record: Record,
        scope: Scope,
        curves: Sequence[Mapping[int, SurvivalCurve]],
        is_whole: bool,
        interval_type: str,
    ) -> None:
        super().__init__(record)
        self._scope = scope
        self._curves = curves
        self._time_scale = next(curve.scale for by_domain in curves for curve in by_domain.values())
        self._whole = is_whole
        self._interval_type = interval_type

    def __call__(self, t: Times) -> float | Floats | pd.Series | pd.DataFrame:
        """Survival at any times: a number or an array for one curve, and a Series or a frame for several."""
        return super().__call__(as_times(t, "t", self._time_scale))

    @cached_property
    def _runs(self) -> list[_CurveRows]:
        return list(_runs(self.record.layout, self._curves, self.record.layout.points))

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
        record = self.record
        lower, upper = np.full((2, len(rows)), np.nan)
        known = ~np.isnan(record.estimate[rows])
        if known.any() and not self._curves[variable][domain].is_lone:
            curve = self._curves[variable][domain]
            known_rows = rows[known]
            # An end of the curve says nothing of the points before it.
            inner = known_rows[record.estimate[known_rows] > 0]
            lower[known] = 0
            upper[known] = 1
            if len(inner):
                times = record.layout.points[inner]
                least, most = cdf_band(
                    1 - record.estimate[inner],
                    record.se[inner],
                    lambda chosen: curve.covariance(times[chosen]),
                    int(record.context.n[domain]),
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
        record = self.record
        if not record.context.robust:
            return None
        factor = band_factor(level, record.context.df[domain], self._scope.df[domain])
        return BandError(record.error[rows], self._scope.precision.one_row[domain], factor)

    @cached_property
    def _at_jumps(self) -> "SurvivalEstimates":
        record = self.record
        if self._whole:
            return self
        context = replace(record.context, gaps_explained=True)
        variables = record.layout.variables
        return survival_estimates(
            record.title, context, self._scope, variables, self._curves, None, self._interval_type
        )

    def quantile(
        self, p: Numbers | None = None, *, probs: Numbers | None = None, ci: bool = True
    ) -> "SurvivalQuantiles":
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
        whole = self._at_jumps
        return _survival_quantiles(whole.record, whole._scope, whole._curves, shares.given)

    @styled("x")
    def plot(
        self, ax: "Axes | None" = None, *, level: float | None = None, band: bool = False, rng: Seed = None
    ) -> "Axes":
        """Steps, shaded with pointwise intervals or, with `band=True`, the simultaneous band. Returns the Axes."""
        from pysvydesign.estimates import plots

        record = self.record
        level = self._level(level)
        lower, upper = self._shaded_limits(level, band, rng)
        ax = plots.new_axes(ax)
        entries = []
        for run in self._runs:
            rows, _ = self._rising(run.rows)
            start = int(self._whole)  # a whole curve sets out from 1 at time 0
            times = np.append([0.0] * start, record.layout.points[rows])
            (line,) = ax.step(times, np.append([1.0] * start, record.estimate[rows]), where="post")
            colour = line.get_color()
            ax.fill_between(times[start:], lower[rows], upper[rows], step="post", color=colour, alpha=0.2, linewidth=0)
            name = plots.curve_name(record.context, record.layout, run.domain, record.layout.variable[rows[0]])
            entries.append((line, name))
        plots.legend(ax, entries, ", ".join(map(record.context.label, record.context.domains)))
        label = record.context.label(self._time_scale.name) + " (days)" * self._time_scale.is_duration
        return plots.finish(ax, label, "Survival", plots.shading(level, band))


def survival_estimates(
    title: str,
    context: Context,
    scope: Scope,
    variables: list[str],
    curves: Sequence[Mapping[int, SurvivalCurve]],
    at: Points | None,
    interval_type: str,
) -> SurvivalEstimates:
    """For each variable, `curves` has the curve of each domain that has rows."""
    check_choice("interval_type", interval_type, PROPORTION_INTERVALS)
    layout = _layout_at(variables, curves, scope.count, at)
    estimate, variance, before_end = np.full((3, len(layout.domain)), np.nan)
    runs = list(_runs(layout, curves, layout.points))
    by_domain: dict[int, list[tuple[SurvivalCurve, Floats]]] = {}
    for run in runs:
        by_domain.setdefault(run.domain, []).append((run.curve, run.times))
    for run, run_variance in zip(runs, variances(scope, by_domain), strict=True):
        estimate[run.rows] = run.curve(run.times)
        variance[run.rows] = run_variance
        before_end[run.rows] = run.curve.survival[run.curve.survival > 0].min(initial=1)
    se = np.where(np.isnan(estimate), np.nan, np.sqrt(variance))

    context = context.stating({"Intervals": interval_type})
    if at is None and any(len(run.curve.times) > _MOST_JUMPS + 1 for run in runs):
        context = context.noting(f"A curve is shown at {_MOST_JUMPS} of its event times. S(t) and at= take any others.")
    covariance = partial(_covariance, scope, runs, len(estimate))
    rule = ForProportion(PROPORTION_INTERVALS[interval_type])
    influence = _influence(scope, runs, len(estimate))
    record = Record(title, context, layout, estimate, se, covariance, interval=rule, influence=influence)
    has_ended = np.isnan(estimate) & _has_curve(runs, len(estimate))
    record = record.doubting("Survival is NaN in {} at times after follow-up has ended there.", has_ended)
    record = with_share_limits(record, scope, is_named=interval_type != "logit")
    if context.robust:
        unseen = np.zeros(len(estimate))
        for run in runs:
            unseen[run.rows] = run.curve.unseen(run.times)
        record = widened(record, unseen)
    record = replace(record, interval=_ForSurvival(record.intervals["share"]), shape=Shape(np.nan_to_num(before_end)))
    if lone := [run.rows for run in runs if run.curve.is_lone]:
        df = record.df.astype(float)
        df[np.r_[*lone]] = 0
        record = replace(record, row_df=df)
    if at is None:  # the first and last events of any whole curve are few, which is no reason for a caution
        record = replace(record, context=replace(record.context, cautions=context.cautions))
    return SurvivalEstimates(explaining_gaps(record, None), scope, curves, at is None, interval_type)


def _layout_at(
    variables: list[str], curves: Sequence[Mapping[int, SurvivalCurve]], domains: int, at: Points | None
) -> Layout:
    if at is not None:
        return Layout.of_grids(variables, "at", domains, [at.given] * len(variables))
    grids = [[_jumps(known[d]) if d in known else np.array([np.nan]) for d in range(domains)] for known in curves]
    sizes = [np.array([len(grid) for grid in by_domain]) for by_domain in grids]
    return Layout.of_curves(variables, "at", sizes, [np.concatenate(by_domain) for by_domain in grids])


@dataclass(frozen=True)
class _FallTimes:
    """When the limits of whole curves first fall to 1 - p."""

    curves: Record
    layout: Layout
    #: Each curve's rows among the quantiles, and among its own estimates.
    pairs: list[tuple[_CurveRows, _CurveRows]]

    def __call__(self, critical: Any, level: Any) -> tuple[Floats, Floats]:
        record = self.curves
        rule = record.intervals["share"]
        size = len(self.layout.domain)
        critical = np.broadcast_to(critical, size)
        level = np.broadcast_to(level, size)
        limits = np.full((2, size), np.nan)
        for run, source in self.pairs:
            curve = run.curve
            error = np.interp(curve.times[1:], source.times, record.error[source.rows])
            shape = Shape(one_row=record.shape.one_row[source.rows.start])
            n = record.context.n[run.domain]
            for row in np.flatnonzero(np.isfinite(critical[run.rows])) + run.rows.start:
                evidence = Evidence(curve.survival[1:], error, critical[row], n, level[row], shape)
                share = self.layout.points[[row]]
                limits[:, row] = [_first_fall(curve.times[1:], limit, share)[0] for limit in rule(evidence)]
            limits[0, run.rows] = np.minimum(limits[0, run.rows], curve.end)
        return limits[0], limits[1]


class SurvivalQuantiles(Estimates):
    """A limit is where the curve's own limit falls to 1 - p. It is infinite if that is after follow-up has ended."""

    def __init__(self, record: Record, fall_times: _FallTimes) -> None:
        super().__init__(record)
        self._fall_times = fall_times

    def _limits(self, critical: Any, level: Any) -> tuple[Floats, Floats]:
        return self._fall_times(critical, level)


def _survival_quantiles(
    whole: Record, scope: Scope, curves: Sequence[Mapping[int, SurvivalCurve]], shares: Floats
) -> SurvivalQuantiles:
    variables = whole.layout.variables
    layout = Layout.of_grids(variables, "quantile", len(whole.context.n), [shares] * len(variables))
    runs = list(_runs(layout, curves, layout.points))
    pairs = list(zip(runs, _runs(whole.layout, curves, whole.layout.points), strict=True))
    estimate = np.full(len(layout.domain), np.nan)
    df = np.zeros(len(estimate))
    for run, source in pairs:
        estimate[run.rows] = _first_fall(run.curve.times, run.curve.survival, run.times)
        df[run.rows] = whole.df[source.rows].min()
    estimate[np.isinf(estimate)] = np.nan

    fall_times = _FallTimes(whole, layout, pairs)
    critical = critical_value(0.95, df)
    lower, upper = fall_times(critical, 0.95)
    width = np.where(np.isinf(upper), 2 * (estimate - lower), upper - lower)
    se = np.where(np.isnan(estimate), np.nan, width / (2 * critical))

    at_quantiles = [replace(run, times=np.nan_to_num(estimate[run.rows])) for run in runs]
    covariance = partial(_quantile_covariance, scope, at_quantiles, se)
    context = replace(whole.context, gaps_explained=True).stating({"Intervals": "Brookmeyer and Crowley's"})
    influence = _influence(scope, at_quantiles, len(se)).with_errors(se)
    record = Record("Survival quantiles", context, layout, estimate, se, covariance, row_df=df, influence=influence)
    is_beyond = np.isnan(estimate) & _has_curve(runs, len(estimate))
    record = record.doubting("A quantile is NaN in {}: too few have had the event when follow-up ends.", is_beyond)
    return SurvivalQuantiles(record, fall_times)


def _quantile_covariance(scope: Scope, runs: Sequence[_CurveRows], se: Floats) -> Floats:
    """The correlations of survival at the quantiles, scaled by the quantiles' own standard errors."""
    return with_errors(_covariance(scope, runs, len(se)), se)


def _first_fall(times: Floats, survival: Floats, shares: Floats) -> Floats:
    """When a curve is first at or below 1 - share; infinite if it never is."""
    lowest = np.minimum.accumulate(survival)
    return np.append(times, np.inf)[np.searchsorted(-lowest, shares - 1 - _TIE)]
