"""The result of `svydomaincdf`."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Unpack, get_args

import numpy as np
import pandas as pd

from pysvydesign.cdf.results import StepEstimates
from pysvydesign.core.arrays import Floats, Ints, Numbers, Seed
from pysvydesign.core.errors import SurveyError, check_choice, check_count, suggestion
from pysvydesign.core.signatures import spelling_out_options
from pysvydesign.distribution.coarsening import QUANTILE_AT_CODE, top_code_notes
from pysvydesign.distribution.measure_results import Distributions, LorenzEstimates, WithMeasures
from pysvydesign.distribution.named_measures import InequalityMeasure, MeasureParameters, PovertyMeasure
from pysvydesign.distribution.pointwise import hold_between
from pysvydesign.distribution.poverty_lines import FindMedians, PovertyLine, WhoseMedian
from pysvydesign.distribution.quantile_results import QuantileEstimates, quantile_estimates, read_shares
from pysvydesign.distribution.quantile_rules import RULES
from pysvydesign.estimates.covariances import Moved
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.inference import with_share_limits
from pysvydesign.estimates.layout import Context, Layout, Points
from pysvydesign.estimates.record import Record
from pysvydesign.small_area import quantiles
from pysvydesign.small_area.base import DomainCurves, DomainErrors
from pysvydesign.small_area.benchmarks import AreaTable, Benchmark, BenchmarkLike, check_units, doubting_subject
from pysvydesign.small_area.diagnostics import DirectCurves, FindDirect, SmallAreaEstimates, TakeMeasure, pooled_direct
from pysvydesign.small_area.learned_errors import LearnedErrors
from pysvydesign.small_area.measures import DomainSource, benchmarked
from pysvydesign.small_area.regression import DomainRegression
from pysvydesign.small_area.uncertainty import MOST_INFLUENCE
from pysvydesign.variance import intervals, robust
from pysvydesign.variance.band import cdf_band, sup_t
from pysvydesign.variance.intervals import ForProportion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DomainRule: TypeAlias = Literal["math", "natural", "interpolated", "smooth"]
#: One domain's label, which is a tuple for several variables; or some labels.
Labels: TypeAlias = Hashable | Iterable[Hashable]
_MOST_PANELS = 100


def domain_record(context: Context, name: str, uncertainty: DomainErrors, at: Points, monotone: bool) -> Record:
    estimator = uncertainty.estimator
    layout = Layout.of_grids([name], "at", len(context.n), [at.given])
    errors = uncertainty.at(at.rising)
    curves = _curves_at(estimator, at.rising, monotone) if errors.estimate is None else errors.estimate
    estimate = curves[:, at.position].ravel()
    se = np.sqrt(errors.variance)[:, at.position].ravel()
    rmse = np.sqrt(errors.mse)[:, at.position].ravel()
    covariance = partial(uncertainty.covariance, estimator.everywhere(at.given))
    record = Record(
        "Distribution functions of domains", context, layout, estimate, se, covariance, extra={"rmse": rmse}
    )
    offset = np.broadcast_to(errors.offset, errors.mse.shape)[:, at.position].ravel()
    record = _with_share_limits(uncertainty, replace(record, shape=intervals.Shape(offset=offset)))
    if errors.bias is None or not context.counts_bias:
        return record
    bias = np.nan_to_num(errors.bias[:, at.position].ravel())
    return replace(record, excess=Moved(covariance, se, record.error, layout.domain, bias))


def _curves_at(estimator: DomainCurves, points: Floats, monotone: bool) -> Floats:
    raw = estimator.evaluate(estimator.everywhere(points))
    if monotone and isinstance(estimator, DomainRegression) and estimator.irregular:
        return hold_between(estimator.genuine, raw, points)
    return np.clip(raw, 0, 1) if monotone else raw


def _with_share_limits(uncertainty: DomainErrors, record: Record) -> Record:
    context = record.context
    if not context.counts_bias:
        scope = uncertainty.whole if uncertainty.by_domain.rows.borrowing else uncertainty.by_domain
        return with_share_limits(replace(record, interval=ForProportion(intervals.logit)), scope)
    error = record.extra["rmse"]
    if context.robust:
        # Beyond the sampled values the model sees no error at all, so the sample's own limit of resolution is added.
        error = robust.share_error(error**2, 1.0, uncertainty.whole.precision.one_row[0])
    context = replace(context, footprint=None)
    rule = intervals.predicted_share if uncertainty.estimator.has_score_limits else intervals.clipped_wald
    return replace(record, context=context, interval=rule, scale="share", wider_error=error)


def _refuse_benchmark(benchmark: BenchmarkLike) -> None:
    if not isinstance(benchmark, bool | np.bool_) or benchmark:
        raise SurveyError(
            "Inequality does not add up over domains, so it has no overall figure to meet. benchmark= is for the "
            "mean, and the poverty rate, gap or squared gap."
        )


class DomainLorenzEstimates(SmallAreaEstimates, LorenzEstimates):
    """Each small domain's Lorenz curve."""

    def _pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        return DomainLorenzEstimates(record, partial(pooled_direct, results))


class DomainQuantileEstimates(QuantileEstimates, SmallAreaEstimates):
    """Each small domain's quantiles."""

    def __init__(self, quantiles: QuantileEstimates, find_direct: FindDirect) -> None:
        vars(self).update(vars(quantiles))
        self._find_direct = find_direct


class DomainEstimates(SmallAreaEstimates, StepEstimates, WithMeasures):
    """The distribution functions of all domains. `se` is the design's; `rmse` also counts the bias of borrowing."""

    def __init__(
        self,
        record: Record,
        uncertainty: DomainErrors,
        at: Points,
        monotone: bool,
        index: pd.Index,
        find_medians: FindMedians,
        areas: AreaTable,
        coefficients: pd.DataFrame | None,
    ) -> None:
        """`index` labels the sampled rows."""
        self._direct_curves = DirectCurves(uncertainty.by_domain, uncertainty.estimator.y, record, find_medians)
        super().__init__(record, partial(self._direct_curves.shares, at))
        self._areas = areas
        self._coefficients = coefficients
        self._uncertainty = uncertainty
        self._estimator = uncertainty.estimator
        self._at = at
        self._monotone = monotone
        self._row_labels = index
        self._find_medians = find_medians

    @property
    def rmse(self) -> pd.Series:
        """The estimated root mean squared errors. They hold on average over domains, not for each one."""
        return self._series(self.record.extra["rmse"], "rmse")

    def coefficients(self) -> pd.DataFrame:
        """The model's parameters, by term, with `estimate` and `se`.

        A regression's are on the model's scale. `"adaptive"` has a curve in place of a line, so it gives the standard
        deviations of its effects, on normal scores whose own is 1.
        """
        if self._coefficients is None:
            raise SurveyError("This method fits no model, so it has no coefficients. Those that take aux= have.")
        return self._coefficients.copy()

    def plot_residuals(self) -> "list[Axes]":
        """The residuals of a unit-level regression, which only `method="ebp"` fits."""
        raise SurveyError('Only method="ebp" has residuals to plot.')

    def _evaluate(self, variable: int, points: Floats) -> Floats:
        return _curves_at(self._estimator, points, self._monotone)

    def _curve_band(
        self, domain: int, variable: int, rows: Ints, level: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        record = self.record
        points = record.layout.points[rows]
        estimate = record.estimate[rows]
        df = float(record.context.df[domain])
        if not record.context.counts_bias:

            def covariance(chosen: Ints) -> Floats:
                return self._uncertainty.covariance(points[None, chosen], np.array([domain]))

            guard = None
            if record.context.robust:
                guard = robust.BandError(record.error[rows], self._uncertainty.whole.precision.one_row[0])
            return cdf_band(estimate, record.se[rows], covariance, int(record.context.n[domain]), df, level, rng, guard)
        # Under the model behind the RMSE, errors are correlated as a Brownian bridge is.
        ranked = np.sort(self._estimator.y)
        shares = np.unique(np.searchsorted(ranked, points[:: -(-len(points) // 100)], side="right")) / len(ranked)
        critical = sup_t(np.minimum.outer(shares, shares) - np.outer(shares, shares), df, level, rng)
        shape = intervals.Shape(offset=record.shape.offset[rows])
        evidence = intervals.Evidence(estimate, record.error[rows], np.array(critical), record.n[rows], level, shape)
        lower, upper = record.intervals["share"](evidence)
        if not record.context.robust:
            return lower, upper
        return np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]

    def quantile(self, p: Numbers, *, qrule: DomainRule = "math") -> DomainQuantileEstimates:
        """Each domain's quantiles with intervals. `qrule` is `"math"` (natural), `"interpolated"` or `"smooth"`."""
        check_choice("qrule", qrule, get_args(DomainRule))
        shares = read_shares(p)
        context = self.record.context
        kind = quantiles.InvertedLimits if isinstance(self._uncertainty, LearnedErrors) else quantiles.DomainQuantiles
        part = kind(self._uncertainty, RULES[qrule], shares.rising, context)
        if context.robust and not context.counts_bias:
            part.make_robust()
        context = context.stating({"Quantile rule": qrule, "Intervals": part.description})
        samples = self._uncertainty.source(self._monotone).parts_of_sample(0)
        highest = np.fmax.reduce(part.estimate, axis=None)
        context = context.noting(*top_code_notes(self.record.layout.variables[0], samples, QUANTILE_AT_CODE, highest))
        found = quantile_estimates(context, self.record.layout.variables, [part], shares)
        return DomainQuantileEstimates(found, partial(self._direct_curves.quantiles, shares.given))

    def _distributions(self) -> Distributions:
        source = self._uncertainty.source(self._monotone)
        return Distributions(
            source,
            self.record.context,
            self.record.layout.variables,
            self._find_medians,
            partial(_with_share_limits, self._uncertainty),
        )

    def _measured(self, measure: TakeMeasure, benchmark: BenchmarkLike = False) -> tuple[Record, FindDirect]:
        distributions = self._distributions()
        target = Benchmark.read(benchmark, self._areas)
        if target is not None:
            if not self.record.context.counts_bias:
                raise SurveyError('Benchmarking adds to the RMSE. Pass uncertainty="rmse" to svydomaincdf.')
            check_units(benchmark, self.record.context, self._estimator.sizes.sum() / self._estimator.units.sum())
            assert isinstance(distributions.source, DomainSource)
            distributions = replace(distributions, benchmarked=partial(benchmarked, distributions.source, target))
        record = doubting_subject(measure(distributions).record, benchmark)
        return record, partial(self._direct_curves.measure, measure)

    def mean(self, *, benchmark: BenchmarkLike = False) -> SmallAreaEstimates:
        """Each domain's mean. `benchmark` scales them to add up, as for `poverty`."""
        return SmallAreaEstimates(*self._measured(methodcaller("mean"), benchmark))

    def gini(self, *, benchmark: BenchmarkLike = False) -> SmallAreaEstimates:
        """Each domain's Gini index. It does not add up over domains, so `benchmark` is refused."""
        return self.inequality("gini", benchmark=benchmark)

    @spelling_out_options
    def inequality(
        self,
        measure: InequalityMeasure = "theil",
        *,
        benchmark: BenchmarkLike = False,
        **parameters: Unpack[MeasureParameters],
    ) -> SmallAreaEstimates:
        """A measure of inequality in each domain, with the options of `svyinequality`. `benchmark` is refused."""
        _refuse_benchmark(benchmark)
        return SmallAreaEstimates(*self._measured(methodcaller("inequality", measure, **parameters)))

    def lorenz(self, quantiles: Numbers | None = None, *, benchmark: BenchmarkLike = False) -> DomainLorenzEstimates:
        """Each domain's Lorenz curve, as `svylorenz` gives it. `benchmark` is refused."""
        _refuse_benchmark(benchmark)
        return DomainLorenzEstimates(*self._measured(methodcaller("lorenz", quantiles)))

    def poverty(
        self,
        line: PovertyLine = None,
        *,
        share: Numbers | None = None,
        measure: PovertyMeasure = "rate",
        median: WhoseMedian = None,
        benchmark: BenchmarkLike = False,
    ) -> SmallAreaEstimates:
        """Poverty in each domain, with the options of `svypoverty`. The median is the direct estimate.

        With `benchmark=True`, one factor makes the domains' figures, or a rate's odds, add up to the direct overall
        figure. `"~region"` does so within each region. A number, a Series by region or a result gives the figures.
        """
        return SmallAreaEstimates(*self._measured(methodcaller("poverty", measure, line, share, median), benchmark))

    def _choose(self, domains: Any) -> Ints:
        labels = list(self.record.context.domains.values())
        known = labels[0].tolist() if len(labels) == 1 else list(zip(*labels, strict=True))
        if domains is None:
            return np.arange(len(known))
        wanted = [domains] if isinstance(domains, tuple) or not pd.api.types.is_list_like(domains) else list(domains)
        for label in wanted:
            if label not in known:
                raise SurveyError(f"There is no domain {label!r}.{suggestion(label, known)}")
        return np.array([known.index(label) for label in wanted], dtype=np.intp)

    def _jumps(self, domain: int) -> Floats:
        jumps = self._estimator.jumps(domain)
        if jumps is None:
            raise SurveyError('A regression puts mass on its predictions, so it has no jump weights. "dm0" has.')
        return jumps

    def jump_weights(self, domains: Labels | None = None) -> pd.DataFrame:
        """The weight of each sampled row (rows) in each domain's estimate (columns), which sum to 1.

        `domains` is a label or a list of labels. A domain without an estimate has NaN.
        """
        chosen = self._choose(domains)
        if len(chosen) * len(self._row_labels) > MOST_INFLUENCE:
            raise SurveyError("The jump weights of so many domains would not fit in memory. Name a few in domains=.")
        return pd.DataFrame(
            np.column_stack([self._jumps(d) for d in chosen]), self._row_labels, self._domain_index(chosen)
        )

    def _domain_index(self, domains: Ints, **others: Any) -> pd.Index:
        columns = self.record.context.by_columns(domains, others) | others
        index = pd.MultiIndex.from_arrays(list(columns.values()), names=list(columns))
        return index if len(columns) > 1 else index.get_level_values(0)

    def jump_bootstrap(self, *, replicates: int = 1000, rng: Seed = None) -> pd.Series:
        """Standard errors by Kovačević's bootstrap, which draws rows in proportion to their jumps.

        They tend to √(F (1 - F) / ν), for ν rows with a jump. That ignores both the design and the bias.
        """
        generator = np.random.default_rng(rng)
        count = check_count("replicates", replicates, least=2, most=10**6)
        found = np.full((len(self.record.context.n), len(self._at.rising)), np.nan)
        for domain in np.flatnonzero(self._estimator.defined == 1):
            found[domain] = quantiles.jump_bootstrap(
                self._estimator.y, self._jumps(int(domain)), self._at.rising, count, generator
            )
        return self._series(found[:, self._at.position].ravel(), "se")

    def exact_bootstrap_mse(self, p: Numbers) -> pd.Series:
        """The natural quantile's mean squared error under `jump_bootstrap`, exactly. It has the same faults."""
        shares = read_shares(p).given
        count = len(self.record.context.n)
        found = np.full((count, len(shares)), np.nan)
        for domain in np.flatnonzero(self._estimator.defined == 1):
            found[domain] = quantiles.exact_bootstrap_mse(self._estimator.y, self._jumps(int(domain)), shares)
        index = self._domain_index(np.repeat(np.arange(count), len(shares)), quantile=np.tile(shares, count))
        return pd.Series(found.ravel(), index, name="mse")

    def plot_domains(self, domains: Labels | None = None, *, level: float = 0.95) -> "list[Axes]":
        """Small multiples: each domain's estimate and intervals, with its direct estimate in grey. Returns the Axes."""
        from pysvydesign.estimates import plots

        record = self.record
        chosen = self._choose(domains)
        context = record.context
        estimator = self._estimator
        if len(chosen) > _MOST_PANELS:
            raise SurveyError(
                f"{len(chosen):,} domains are too many for one figure. Name up to {_MOST_PANELS} in domains=."
            )
        names = [f"{plots.curve_name(context, record.layout, d, 0)} (n = {context.n[d]})" for d in chosen]
        caption = f"Estimate with {plots.shading(level, False)}; direct estimate in grey"
        axes = plots.panels(names, context.label(record.layout.variables[0]), caption)
        (lower, upper) = self._checked_limits(level)
        curves = record.layout.curves()
        for ax, domain in zip(axes, chosen, strict=True):
            rows = self._rising(curves[domain][2])[0]
            points = record.layout.points[rows]
            sampled = np.flatnonzero(estimator.domain == domain)
            plots.draw_steps(ax, points, record.estimate[rows], (lower[rows], upper[rows]), "C0", whole=False)
            if len(sampled):
                sampled = sampled[np.argsort(estimator.y[sampled])]
                ends = [min(points[0], estimator.y[sampled[0]]), max(points[-1], estimator.y[sampled[-1]])]
                shares = np.concatenate([[0], np.cumsum(estimator.w[sampled]) / estimator.w[sampled].sum(), [1]])
                ax.step([ends[0], *estimator.y[sampled], ends[1]], shares, where="post", color="0.4", linewidth=0.9)
        return axes
