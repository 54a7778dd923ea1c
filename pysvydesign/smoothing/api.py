"""`svysmooth`, and its result."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy import special

from pysvydesign.calls.measuring import context_of, covariance_of, span_text
from pysvydesign.calls.public import public
from pysvydesign.core.arrays import Bools, Floats, Ints, Numbers, Seed
from pysvydesign.core.errors import SurveyError, check_choice, check_count, check_number, listing
from pysvydesign.density.api import svydensity
from pysvydesign.density.results import DensityEstimates
from pysvydesign.design.options import Condition, Inference
from pysvydesign.design.selection import Selection, read_model_columns, select
from pysvydesign.design.state import State
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.estimates.curves import BandedEstimates
from pysvydesign.estimates.layout import Context, Layout, Points, literal_text
from pysvydesign.estimates.plot_options import styled
from pysvydesign.estimates.record import Record, explaining_gaps
from pysvydesign.estimates.side_by_side import side_by_side
from pysvydesign.formula.columns import as_number
from pysvydesign.formula.terms import FormulaLike, parse
from pysvydesign.models.base import FitFailure
from pysvydesign.smoothing.curves import (
    FEWEST_ROWS,
    Cloud,
    DomainCurve,
    KnotShares,
    LocalFit,
    QuantileSpline,
    SmoothCurves,
    default_pieces,
)
from pysvydesign.variance import robust
from pysvydesign.variance.influence import RowInfluence
from pysvydesign.variance.intervals import Shape
from pysvydesign.variance.skewness import skewness

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 101
_MOST_POINTS = 2000


class SmoothEstimates(BandedEstimates):
    """The mean or a quantile of y at points along x, with a simultaneous `band()`. Its `variable` is x."""

    def _pooled(self, record: Record, results: Sequence[object]) -> "SmoothEstimates":
        return SmoothEstimates(record)

    def _band_critical(self, level: float, rng: Seed) -> Floats:
        """Each point keeps its own degrees of freedom, so that a sparse tail does not widen the whole band."""
        record = self.record.reference or self.record
        typical = np.empty(len(self))
        for _, _, rows in record.layout.curves():
            typical[rows] = np.median(record.df[rows])
        critical = BandedEstimates(replace(record, row_df=typical))._band_critical(level, rng)
        return -special.stdtrit(record.df, special.stdtr(typical, -critical))

    def _summary_rows(self) -> Ints:
        rows = np.arange(len(self))
        return np.concatenate([rows[run][:: max(len(rows[run]) // 10, 1)] for _, _, run in self.record.layout.curves()])

    @styled("x")
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        which: str | None = None,
        level: float = 0.95,
        band: bool = False,
        rng: Seed = None,
    ) -> "Axes":
        """The curves, with pointwise intervals or, with `band=True`, the simultaneous band.

        `which` names the x to draw, if there are several. Returns the Axes.
        """
        from pysvydesign.estimates import plots

        record = self.record
        names = record.layout.variables
        name = names[0] if which is None and len(names) == 1 else which
        if name is None:
            raise SurveyError(f"There are curves along {listing(names)}. Choose one, as in which={names[0]!r}.")
        check_choice("which", name, names)
        is_drawn = record.layout.variable == names.index(str(name))
        drawn = replace(record, estimate=np.where(is_drawn, record.estimate, np.nan))
        ax = plots.lines(ax, drawn, self._shaded_limits(level, band, rng))
        return plots.finish(ax, record.context.label(str(name)), record.title, plots.shading(level, band))


@dataclass(frozen=True)
class _SmoothCall:
    bandwidth: float | None
    #: None for the mean.
    share: float | None
    pieces: int | None
    at: Floats | None

    def _curves(self, cloud: Cloud, points: Floats, is_robust: bool) -> list[DomainCurve]:
        """The estimate; and for robust limits, a more flexible one that has much less bias."""
        if self.share is None:
            binned = KnotShares(cloud, points, self.bandwidth)
            return [LocalFit(binned, degree) for degree in (1, 2)[: 1 + is_robust]]
        pieces = self.pieces or default_pieces(cloud, self.share)
        try:
            return [
                QuantileSpline(cloud, points, self.share, pieces * times, times > 1)
                for times in (1, 2)[: 1 + is_robust]
            ]
        except (FitFailure, np.linalg.LinAlgError) as error:
            raise SurveyError(
                "The quantile's spline cannot be fitted. It needs weights that are not negative, as "
                'calfun="raking" gives, and rows all along x: try a smaller df=.'
            ) from error

    def estimate(self, state: State, selection: Selection) -> SmoothEstimates:
        """The selection's first two columns are y and x."""
        scope = selection.scope
        y, x = selection.values(0), selection.values(1)
        response, name = (column.name for column in selection.columns[:2])
        fewest_values = 3 if self.share is None else 4
        needs = f"{FEWEST_ROWS} rows (or PSUs, if x is a PSU's), and {fewest_values} distinct values of {name!r}"
        every = [Cloud.of(scope, scope.members(domain), x, y) for domain in range(scope.count)]
        clouds = {
            domain: cloud
            for domain, cloud in enumerate(every)
            if len(cloud.units) >= FEWEST_ROWS and len(cloud.distinct) >= fewest_values
        }
        if not clouds:
            raise SurveyError(f"A smooth curve needs {needs}. For each value's own estimate, use by=.")
        points = self.at
        if points is None:
            whole = every[0] if scope.count == 1 else Cloud.of(scope, np.arange(len(x)), x, y)
            low, high = whole.quantiles([0.01, 0.99])
            points = np.unique(np.linspace(low, high, _POINTS))
        scope.check_size(len(points))
        fits = {domain: self._curves(cloud, points, state.robust) for domain, cloud in clouds.items()}
        smoothers = [
            SmoothCurves(scope, clouds, dict(zip(fits, curves, strict=True)), len(points))
            for curves in zip(*fits.values(), strict=True)
        ]

        context = context_of(state, selection, {"Response": response})
        context = self._explained(context, smoothers[0], points, name, needs)
        layout = Layout.of_grids([name], "at", scope.count, [points])
        title = "Smoothed mean" if self.share is None else f"Smoothed {self.share:g} quantile"
        title += f" of {context.label(response)}"
        is_share = self.share is None and bool(((y == 0) | (y == 1)).all())
        record = _measured(title, context, layout, smoothers[0], is_share, False)
        bounds = (0.0, 1.0) if is_share else None if self.share is None else _quantile_bounds(every, points, self.share)
        record = replace(record, bounds=bounds)
        if state.robust:
            flexible = "a local parabola" if self.share is None else "a spline with twice the pieces"
            context = context.stating({"Known as": flexible})
            reference = _measured(title, context, layout, smoothers[1], is_share, True)
            if bounds is not None:
                reference = replace(reference, estimate=np.clip(reference.estimate, *bounds), bounds=bounds)
            record = record.resting_on(reference)
        return SmoothEstimates(explaining_gaps(record, None))

    def _explained(self, context: Context, smoother: SmoothCurves, points: Floats, name: str, needs: str) -> Context:
        """With the choices made, and the reason for each gap in a curve."""
        curves = smoother.curves
        local = [curve.binned for curve in curves.values() if isinstance(curve, LocalFit)]
        splines = {domain: curve for domain, curve in curves.items() if isinstance(curve, QuantileSpline)}
        if local:
            bandwidths = span_text(np.concatenate([binned.bandwidths for binned in local]))
            facts = {"Estimator": "local linear, normal kernel", "Bandwidth": bandwidths}
        else:
            df = span_text([curve.width - 1 for curve in splines.values()])
            facts = {"Estimator": "quantile regression on a cubic spline", "Spline's df": df}
        context = context.stating(facts | {"Intervals": "Wald, for the population's curve as smoothed in this way"})

        small = np.setdiff1d(np.flatnonzero(context.n), list(curves))
        context = context.doubting(f"The curve is NaN in {{}}: it needs {literal_text(needs)}.", small)
        spans = {domain: cloud.spans(points) for domain, cloud in smoother.clouds.items()}
        if short := [domain for domain in curves if not spans[domain].all()]:
            beyond = f"In {context.describe_some(np.array(short))}, the curve is NaN beyond the range of {name!r}."
            context = context.noting(beyond) if self.at is None else context.doubting(beyond)
        holed = [domain for domain, curve in curves.items() if (spans[domain] & ~curve.known).any()]
        context = context.doubting(
            "In {}, the curve is NaN where fewer than three distinct values lie within three bandwidths. "
            "Widen bandwidth=, or leave it out.",
            np.array(holed, dtype=np.intp),
        )
        cautions = {domain: curve.caution for domain, curve in splines.items() if curve.caution}
        for caution in set(cautions.values()):
            context = context.doubting(f"Beware: {caution.finding} {caution.advice}", np.array(list(cautions)))
        return context


def _quantile_bounds(clouds: Sequence[Cloud], points: Floats, share: float) -> tuple[Floats, Floats]:
    """The range of y, where each side of a point has rows enough that ten should pass the quantile.

    Nearer the ends of x, a trend can carry the quantile beyond every sampled value, so only an amount's sign is kept.
    """
    least, most = np.full((2, len(clouds), len(points)), [[[-np.inf]], [[np.inf]]])
    for domain, cloud in enumerate(clouds):
        if len(cloud.y):
            beside = np.minimum(cloud.x.searchsorted(points, "right"), len(cloud.x) - cloud.x.searchsorted(points))
            is_inside = beside * cloud.size / len(cloud.x) * min(share, 1 - share) >= FEWEST_ROWS
            least[domain] = np.where(is_inside, cloud.y.min(), 0 if cloud.y.min() >= 0 else -np.inf)
            most[domain, is_inside] = cloud.y.max()
    return least.ravel(), most.ravel()


def _measured(
    title: str, context: Context, layout: Layout, smoother: SmoothCurves, is_share: bool, is_robust: bool
) -> Record:
    scope = smoother.scope
    measured = scope.measure(smoother)
    known = smoother.known.ravel()
    estimate = np.where(known, np.clip(measured.estimate, 0, 1) if is_share else measured.estimate, np.nan)
    se = np.where(known, np.sqrt(measured.variance), np.nan)
    covariance = measured.covariance if context.is_part else covariance_of(measured)
    record = Record(title, context, layout, estimate, se, covariance, influence=RowInfluence.of(scope, smoother))
    if not is_robust:
        return record
    # A point rests on the PSUs near it, and the local fit follows each of them part of the way.
    carriers, one_row = smoother.carriers()
    carriers = np.maximum(carriers, 3)
    leverage = np.maximum(record.by_row(scope.precision.leverage), 1 / (1 - 1 / carriers))
    record = replace(record, row_df=np.minimum(record.df, carriers))
    if is_share:
        error = robust.share_error(se**2, leverage, one_row)
        return replace(record, wider_error=error, interval=robust.share_limits)
    skew = skewness(scope, smoother, measured)
    shape = Shape(skewness=0.0 if skew is None else _steadied(skew, carriers, smoother.known), inflation=leverage)
    return replace(record, wider_error=se * np.sqrt(leverage), interval=robust.skewed_limits, shape=shape)


def _steadied(skew: Floats, carriers: Floats, known: Bools) -> Floats:
    """Each point's skewness, or what the whole curve's implies if that is more: few rows often miss a long tail."""
    roots = np.sqrt(np.where(np.isfinite(carriers), carriers, 1)).reshape(known.shape)
    local = np.nan_to_num(skew).reshape(known.shape) * known
    implied = (local * roots).sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1) / roots
    return np.where(np.abs(implied) > np.abs(local), implied, local).ravel()


@public()
def svysmooth(
    formula: FormulaLike,
    design: SurveyDesign,
    method: Literal["locpoly", "quantreg"] = "locpoly",
    bandwidth: float | None = None,
    *,
    quantile: float | None = None,
    df: int | None = None,
    at: Numbers | None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    inference: Inference | None = None,
    subset: Condition | None = None,
) -> SmoothEstimates | DensityEstimates:
    """The mean or a quantile of y as a smooth curve along x, or a density, with design-based errors and a band.

    Smoothing flattens peaks. Robust limits allow for that bias: they are those of a more flexible curve, so they are
    for the population's own mean or quantile at each x, and need not be centred on the estimate. Classical limits,
    and a density's, are for the population's curve after the same smoothing.

    Parameters
    ----------
    formula
        `"y ~ x"`. With `"y ~ x + z"`, y is smoothed along each alone. `"~y"` gives `svydensity`'s result.
    design
        The survey design.
    method
        `"locpoly"` for the mean, by local lines. `"quantreg"` for a quantile, by a cubic spline.
    bandwidth
        The standard deviation of `"locpoly"`'s normal kernel. By default the normal reference rule for x, but
        narrower where the curve bends and wider where x is sparse. One that is too wide leaves bias that limits miss.
    quantile
        For `"quantreg"`: a share between 0 and 1, by default 0.5.
    df
        The degrees of freedom of `"quantreg"`'s spline, at least 3. By default they grow with the rows and
        with the curve's bends.
    at
        The points (at most 2,000). By default 101, from the 1st to the 99th weighted percentile of x. A curve is NaN
        beyond its domain's values.
    by
        The variables whose combinations are the domains.
    na_rm
        By default each curve takes the rows that have its variables. `True` takes complete rows, and `False` refuses
        gaps.
    inference
        `"robust"` (the default) or `"classical"` limits, unless the design has a default of its own.
    subset
        Restricts the analysis to some rows, as `design.subset` does.

    Returns
    -------
    SmoothEstimates or DensityEstimates
        A row for each domain, x and point, with `band()` and `plot()`.

    References
    ----------
    Harms, T. and Duchesne, P. (2010). On kernel nonparametric regression designed for complex survey data.
    Calonico, S., Cattaneo, M. D. and Farrell, M. H. (2018). On the effect of bias estimation on coverage accuracy in
    nonparametric inference.

    Examples
    --------
    >>> from pysvydesign import datasets, svysmooth
    >>> svysmooth("api00 ~ meals", datasets.schools_design(), at=[20, 50, 80]).estimate.round().tolist()
    [737.0, 666.0, 527.0]
    """
    check_choice("method", method, ("locpoly", "quantreg"))
    if method == "locpoly" and (quantile is not None or df is not None):
        raise SurveyError('quantile= and df= are for a quantile\'s curve. Pass method="quantreg" too.')
    if method == "quantreg" and bandwidth is not None:
        raise SurveyError('method="quantreg" has no bandwidth. Choose its smoothness with df=.')
    state = state_of(design).inferring(inference)
    if method == "locpoly" and not parse(formula, state.frame.columns).response:
        return svydensity(formula, design, bandwidth=bandwidth, at=at, by=by, na_rm=na_rm, inference=inference)

    share = check_number("quantile", 0.5 if quantile is None else quantile, above=0, below=1)
    points = None if at is None else Points.read(at, "at").given
    if points is not None:
        check_count("The number of points in at", len(points), most=_MOST_POINTS)
    call = _SmoothCall(
        None if bandwidth is None else check_number("bandwidth", bandwidth, above=0),
        share if method == "quantreg" else None,
        None if df is None else check_count("df", df, least=3, most=50) - 2,
        points,
    )
    response, parsed = read_model_columns(state, formula)
    y = as_number(response, "to be smoothed")
    along = [as_number(state.analysis_evaluator.column(term), "to smooth along") for term in parsed.terms]
    if not along:
        raise SurveyError('The formula needs a variable to smooth along, as in "y ~ x". For a density, write "~y".')
    part = replace(state, is_part=True) if len(along) > 1 else state
    results = []
    for x in along:
        others = [other for other in along if na_rm and other is not x]
        results.append(call.estimate(part, select(part, [y, x, *others], by, na_rm)))
    return side_by_side(results) if len(results) > 1 else results[0]
