"""`svyfh`: from a result by domain and a table of areas, to the model's estimates for all those areas."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from pysvydesign.calls.public import public
from pysvydesign.core.arrays import Bools, Floats, Ints
from pysvydesign.core.errors import SurveyError, check_choice, counted, listing, without_warnings
from pysvydesign.estimates.cautions import Cautions
from pysvydesign.estimates.covariances import Moved
from pysvydesign.estimates.derived import record_of
from pysvydesign.estimates.estimates import Estimates, index_of
from pysvydesign.estimates.layout import Context, Layout, literal_text
from pysvydesign.estimates.pooling import Rubin
from pysvydesign.estimates.record import Record
from pysvydesign.formula.columns import as_frame, as_number, require_complete, series_of
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.matrix import ModelMatrix, parts_of, total_offset, without_calls
from pysvydesign.formula.terms import FormulaLike, parse, some_terms
from pysvydesign.small_area.benchmarks import AreaTable, Benchmark, BenchmarkLike, doubting_subject
from pysvydesign.small_area.diagnostics import Direct, FindDirect, SmallAreaEstimates, pooled_direct
from pysvydesign.small_area.fay_herriot import LINKS, AreaCovariance, AreaFit, AreaModel, AreaSamples, Link
from pysvydesign.variance import intervals
from pysvydesign.variance.contract import Covariance

_SPARE_AREAS = 3  # beyond the coefficients, for the areas' variance to exceed its own standard error
_LEAST_BEYOND = 2  # rows expected on each side of a quantile
_MOST_OVER = 0.1  # of the sampled areas: drawing with replacement can give a few more rows than units
_FAR = 20  # times the mean square of a term, which a normal one all but never reaches
_FILL = "Fill them in, or drop those areas."


class FHEstimates(SmallAreaEstimates):
    """Estimates from an area-level model. `se` is the root mean squared error, with any benchmark's move."""

    def __init__(
        self, record: Record, find_direct: FindDirect, coefficients: pd.DataFrame, variance: pd.Series
    ) -> None:
        super().__init__(record, find_direct)
        self._coefficients = coefficients
        self._area_variance = variance

    def coefficients(self) -> pd.DataFrame:
        """The `estimate` and `se` of each term's coefficient, on the model's scale."""
        return self._coefficients.copy()

    @property
    def area_variance(self) -> pd.Series:
        """The variance of the areas' effects, on the model's scale."""
        return self._area_variance.copy()

    def _summary_tables(self) -> list[pd.DataFrame]:
        return [self._coefficients.reset_index()]

    def _pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        tables = np.array([result._coefficients.to_numpy() for result in results])
        pooled = Rubin.of(tables[..., 0], tables[..., 1] ** 2)
        coefficients = self._coefficients.assign(estimate=pooled.estimate, se=np.sqrt(pooled.total))
        variance = pd.concat([result._area_variance for result in results], axis=1).mean(axis=1)
        return FHEstimates(record, partial(pooled_direct, results), coefficients, variance.rename("area_variance"))


@dataclass(frozen=True)
class _Areas:
    """The direct estimates in the order of the table. Arrays are (areas, outputs), or else (areas,)."""

    context: Context
    layout: Layout
    #: NaN without a sample.
    estimate: Floats
    variance: Floats
    is_census: Bools
    concentration: Floats
    are_short: bool
    sizes: Floats
    #: These are (outputs,).
    is_share: Bools
    least: Floats
    most: Floats

    @classmethod
    def of(cls, direct: Record, table: pd.DataFrame, sizes: Floats | None) -> "_Areas":
        source = direct.context
        outputs = _outputs_of(direct)
        labels = {name: pd.Index(series_of(table, name, "data=")) for name in source.domains}
        area = _locate(source, labels)
        is_listed = area >= 0

        def by_area(values: Any, otherwise: Any) -> Any:
            by_domain = np.reshape(values, (len(area), -1))
            found = np.full((len(table), by_domain.shape[1]), otherwise)
            found[area[is_listed]] = by_domain[is_listed]
            return found

        context = replace(
            source, domains=labels, n=by_area(source.n, 0)[:, 0], notes=_inherited_notes(source), doubts=[]
        )
        context = replace(context, cautions=Cautions(), footprint=None, robust=False, is_pooled=False)
        context = replace(context, counts_bias=True, gaps_explained=True, variance_from_first=False)
        first = np.tile(np.arange(outputs), len(table))
        layout = replace(
            direct.layout,
            domain=np.repeat(np.arange(len(table)), outputs),
            variable=direct.layout.variable[first],
            points=None if direct.layout.points is None else direct.layout.points[first],
            order=None,
            keys={name: keys[first] for name, keys in direct.layout.keys.items()},
        )
        footprint = source.footprint
        weight_sums = by_area(np.zeros(len(area)) if footprint is None else footprint.weight_sums, 0.0)[:, 0]
        typical_weight = weight_sums.sum() / max(context.n.sum(), 1)
        counted_units = np.full(len(table), np.inf)
        if typical_weight >= 2:  # weights of about 1 may have been rescaled, and then say nothing of sizes
            counted_units = weight_sums
        is_whole = np.isclose(counted_units if sizes is None else sizes, context.n, rtol=1e-9)[:, None]
        if sizes is None:  # with half of a row added, so that an unsampled area is not empty
            sizes = np.maximum(counted_units, context.n) + typical_weight / 2
        least, most = (np.broadcast_to(bound, direct.se.shape) for bound in direct.bounds or (-np.inf, np.inf))
        return cls(
            context=context,
            layout=layout,
            estimate=by_area(np.where(direct.n > 0, direct.estimate, np.nan), np.nan),
            variance=by_area(direct.se**2, np.nan),
            is_census=is_whole & by_area((direct.se <= 1e-12 * np.abs(direct.estimate)) & (direct.n > 0), False),
            concentration=by_area(_concentration(source), 1.0)[:, 0],
            are_short=footprint is None or bool(np.isinf(footprint.most_df)),
            sizes=sizes,
            is_share=direct.scales[:outputs] == "share",
            least=np.fmin.reduce(least.reshape(-1, outputs)),
            most=np.fmax.reduce(most.reshape(-1, outputs)),
        )

    @property
    def is_quantile(self) -> bool:
        return self.layout.point_name == "quantile"

    @property
    def are_all_shares(self) -> bool:
        """A calibrated or corrected share can leave its range, where it has no arcsine."""
        return bool(self.is_share.all() and not (np.abs(self.estimate - 0.5) > 0.5 + 1e-12).any())

    @property
    def is_biased(self) -> bool:
        """Whether a direct estimate from a few rows is."""
        return self.is_quantile or self.context.estimand == "spread"

    def has_enough_rows(self, output: int) -> Bools:
        """One row has no spread, and a few rows' extreme is no quantile."""
        n = self.context.n
        if not self.is_quantile:
            return n > (1 if self.is_biased else 0)
        share = self.layout.points[output]
        return n * min(share, 1 - share) >= _LEAST_BEYOND - 1e-9

    def samples(self, output: int, is_fitted: Bools) -> AreaSamples:
        return AreaSamples(
            self.estimate[is_fitted, output],
            self.variance[is_fitted, output],
            self.context.n[is_fitted].astype(float),
            self.concentration[is_fitted],
            self.are_short,
            self.is_census[is_fitted, output],
        )

    def refuse(self, is_bad: Bools, message: str) -> None:
        if is_bad.any():
            raise SurveyError(message.format(self.context.describe_some(np.flatnonzero(is_bad))))


def _inherited_notes(source: Context) -> tuple[str, ...]:
    """Without those on thin domains, which the model is there to mend."""
    with without_warnings():
        mended = replace(source, notes=()).doubting_thin_domains().notes
    return tuple(f"Of the direct estimates: {note}" for note in (*source.notes, *source.doubts) if note not in mended)


def _outputs_of(direct: Record) -> int:
    """How many estimates each domain has. They must be of the same things."""
    if not direct.context.domains:
        raise SurveyError('svyfh takes estimates by area, as from svymean("~y", design, by="~area").')
    if direct.context.counts_bias:
        raise SurveyError("These estimates borrow from other domains already. Give svyfh the direct ones.")
    layout = direct.layout
    domains = len(direct.context.n)
    outputs = len(layout.domain) // domains
    labels: list[Any] = [layout.variable, *layout.keys.values(), *([] if layout.points is None else [layout.points])]
    is_regular = np.array_equal(layout.domain, np.repeat(np.arange(domains), outputs))
    if not is_regular or any(np.ptp(pd.factorize(each)[0].reshape(domains, -1), axis=0).any() for each in labels):
        raise SurveyError("svyfh needs the same estimates in every area. Fix a curve's points with at=.")
    return outputs


def _locate(source: Context, labels: dict[str, pd.Index]) -> Ints:
    """Each domain's row in the table of areas; -1 for one that has neither a row nor a sample."""
    for name, column in labels.items():
        if column.hasnans:
            raise SurveyError(
                f"{name!r} is missing in {counted(int(np.count_nonzero(column.isna())), 'row')} of data=. {_FILL}"
            )
    listed = pd.MultiIndex.from_arrays(list(labels.values()))
    if not listed.is_unique:
        repeated = replace(source, domains=labels).describe_some(np.flatnonzero(listed.duplicated()))
        raise SurveyError(f"data= needs one row for each area, but has more for {repeated}. Aggregate it by area.")
    area = listed.get_indexer(pd.MultiIndex.from_arrays(list(source.domains.values())))
    if (lacking := np.flatnonzero((area < 0) & (source.n > 0))).size:
        raise SurveyError(
            f"data= has no row for {source.describe_some(lacking)}. Add them, check that the labels have the same type "
            "in both, or leave those areas out of the direct estimates with subset=."
        )
    return area


def _concentration(source: Context) -> Floats:
    """The sum of the PSUs' squared shares of each domain's rows. Where PSUs are hidden, each row counts as one."""
    n = np.maximum(source.n, 1)
    footprint = source.footprint
    if footprint is not None and footprint.clusters is not None and footprint.rows.domain is not None:
        domain = footprint.rows.domain
        if len(domain) == source.n.sum():  # an engine has not merged the rows
            keys = footprint.rows.take(footprint.clusters.psu).astype(np.int64) * len(n) + domain
            cell, distinct = pd.factorize(keys)
            return np.maximum(np.bincount(distinct % len(n), np.bincount(cell) ** 2.0, len(n)), 1) / n**2.0
    return np.where(source.df > 0, 1 / n, 1.0)


@dataclass(frozen=True)
class _AreaRegressors:
    x: Floats
    offset: Floats
    names: list[str]

    @classmethod
    def read(cls, formula: FormulaLike, table: pd.DataFrame) -> "_AreaRegressors":
        parsed = parse(formula, table.columns)
        if parsed.response:
            raise SurveyError('The direct estimates are the response, so leave the left of ~ empty, as in "~x + z".')
        parsed, offset_terms = without_calls(parsed, "offset")
        evaluator = replace(Evaluator.of_sample(table), where="data=")
        columns = [evaluator.regressor(part) for part in parts_of(parsed)]
        offsets = [evaluator.column(term) for term in offset_terms]
        for column in [*columns, *offsets]:
            require_complete(column, "in data=", _FILL)
        x, names, _ = ModelMatrix.fit(parsed, columns).build(columns, len(table), "data=", dense=True)
        if not names:
            raise SurveyError('The formula has no term. For a common mean alone, write "~1".')
        return cls(x, total_offset(offsets, len(table)), names)

    def doubting_leverage(self, context: Context) -> Context:
        """Names an area that holds most of a term's variation, and so decides its coefficient."""
        for name, column in zip(self.names, self.x.T, strict=True):
            squares = (column - column.mean()) ** 2
            is_far = squares > max(squares.sum() / 2, _FAR * squares.mean())
            if is_far.any() and len(np.unique(column)) > 2:
                context = context.doubting(
                    f"{literal_text(name)} lies so far out in {{}} that the regression rests on that one area, or is "
                    "extrapolated to it. Check data= for a code such as -999, or take the term's logarithm.",
                    np.flatnonzero(is_far),
                )
        return context

    def whitening(self, is_fitted: Bools) -> Floats:
        """The matrix that makes the fitted areas' columns orthonormal, so that their units cost no digits."""
        fitted = self.x[is_fitted]
        if len(fitted) < len(self.names) + _SPARE_AREAS:
            raise SurveyError(
                f"A model with {counted(len(self.names), 'coefficient')} needs {len(self.names) + _SPARE_AREAS} areas "
                f"with a usable direct estimate, but there are {len(fitted)}. Use fewer terms, or other areas."
            )
        triangle = np.linalg.qr(fitted, mode="r")
        is_aliased = np.abs(np.diagonal(triangle)) <= 1e-9 * np.linalg.norm(fitted, axis=0)
        if is_aliased.any():
            raise SurveyError(
                f"The sampled areas say nothing of {self.names[is_aliased.argmax()]}: it is zero in them all, or "
                "follows from the other terms. Drop it, or merge that category with another."
            )
        return np.linalg.inv(triangle)


def _fit(areas: _Areas, output: int, regressors: _AreaRegressors, link: Link, smooth: bool) -> AreaFit:
    """The model of one of the estimates that each area has."""
    y = areas.estimate[:, output]
    is_census = areas.is_census[:, output] & ~np.isnan(y)
    is_share = bool(areas.is_share[output]) or link is LINKS["arcsin"]
    if link is not LINKS[None]:
        most = 1 if link is LINKS["arcsin"] else np.inf
        areas.refuse(
            (y < -1e-12) | (y > most + 1e-12),
            f"The direct estimate of {{}} is outside the range of the {link.name} scale, 0 to {most:g}. Leave out "
            "transform=, or write percentages as shares.",
        )
        y = np.clip(y, 0, most)
    is_on_edge = np.abs(link.slope(y)) < 1e-7 * np.fmax.reduce(np.abs(y), initial=1e-300)
    is_fitted = np.isfinite(y) & ~(is_census & is_on_edge)
    if smooth:
        is_fitted &= areas.has_enough_rows(output) | is_census
    else:
        has_variance = (areas.variance[:, output] > (1e-9 * y) ** 2) & ~is_on_edge
        areas.refuse(
            is_fitted & ~has_variance & ~is_census,
            "The direct estimate of {} has no usable variance, which smooth=False needs. Leave out smooth=.",
        )
    whitening = regressors.whitening(is_fitted)
    samples = replace(areas.samples(output, is_fitted), estimate=y[is_fitted])
    model = AreaModel(regressors.x @ whitening, regressors.offset, is_fitted, link, is_share, areas.sizes)
    if smooth:
        fit = model.fit_smoothed(samples, is_biased=areas.is_biased, is_spread=areas.context.estimand == "spread")
    else:
        fit = model.fit_as_given(samples)
    return replace(
        fit,
        estimate=np.where(is_census, y, np.clip(fit.estimate, areas.least[output], areas.most[output])),
        mse=np.where(is_census, 0, fit.mse),
        coefficients=whitening @ fit.coefficients,
        coefficient_covariance=whitening @ fit.coefficient_covariance @ whitening.T,
    )


def _is_at_end(areas: _Areas, fits: list[AreaFit]) -> Bools:
    """The areas that the model, and no census, puts at the end of the measure's range."""
    estimate = np.column_stack([fit.estimate for fit in fits])
    least = np.where(areas.is_share, 0, areas.least)
    most = np.where(areas.is_share, 1, areas.most)
    is_at_end = (estimate <= least) | (estimate >= most)
    return np.any(is_at_end & ~areas.is_census, axis=1)


def _side_by_side(by_output: Sequence[Floats]) -> Floats:
    return np.column_stack(by_output).ravel()


def _record(title: str, areas: _Areas, fits: list[AreaFit], link: Link, names: list[str], smooth: bool) -> Record:
    context = areas.context
    is_predicted = np.isnan([fit.residual for fit in fits]).any(axis=0) & ~areas.is_census.all(axis=1)
    deviations = listing(f"{np.sqrt(fit.area_variance):.4g}" for fit in fits)
    facts = {
        "Estimator": f"Fay and Herriot's model, on the {link.name} scale, with {', '.join(names)}",
        "Model": f"areas' effects of σ {deviations}, by restricted maximum likelihood",
        "Direct variances": "smoothed" if smooth else "as given",
        "Intervals": f"on the estimated RMSE, on the {link.name} scale",
    }
    context = replace(context.stating(facts), df=np.full(len(context.n), float(min(fit.df for fit in fits))))
    context = context.noting(
        "se and rmse are the root mean squared error under the model. Intervals cover on average over areas, and less "
        "often in an unusual one. See diagnostics()."
    )
    if is_predicted.any():
        context = context.noting(
            f"The regression alone predicts {counted(int(is_predicted.sum()), 'area')} with no sample, or too small a "
            f"one for this measure: {context.describe_some(np.flatnonzero(is_predicted))}."
        )
    if len(fits) > 1:
        context = context.noting("An area's estimates have a model each, so they need not add up or keep order.")
    if not all(fit.has_converged for fit in fits):
        context = context.doubting("The fit did not settle. Look for outliers in diagnostics(), or drop transform=.")
    context = context.doubting(
        "The regression leaves the range of the measure in {}, so the estimate is held at its end. Pass "
        'transform="arcsin" for a share, or "log" for an amount.',
        np.flatnonzero(_is_at_end(areas, fits)),
    )
    if link is LINKS["log"] and areas.is_share.any():
        context = context.noting('Limits on the log scale never reach a share of 0, as transform="arcsin" does.')
    if any(fit.sees_no_effect for fit in fits) and not smooth:
        context = context.doubting(
            "The areas' variance is estimated as zero, so the errors may be far too small. Leave out smooth=."
        )

    outputs = np.arange(len(areas.layout.domain)) % len(fits)
    is_share = areas.is_share | (link is LINKS["arcsin"])
    is_positive = is_share | (link is LINKS["log"])
    rmse = np.sqrt(_side_by_side([fit.mse for fit in fits]))
    share_rule = intervals.clipped_wald if link is LINKS[None] else link.interval
    rules = {"share" if each else "amount": share_rule if each else link.interval for each in is_share}
    return Record(
        title=title,
        context=context,
        layout=areas.layout,
        estimate=_side_by_side([fit.estimate for fit in fits]),
        se=rmse,
        covariance=AreaCovariance(fits),
        scale=np.where(is_share, "share", "amount")[outputs],
        interval=rules,
        shape=intervals.Shape(one_row=1 / areas.sizes[areas.layout.domain] if link is LINKS["arcsin"] else 0.0),
        bounds=(np.where(is_positive, 0, areas.least)[outputs], np.where(is_share, 1, areas.most)[outputs]),
        extra={"rmse": rmse},
    )


def _read_sizes(sizes: FormulaLike, table: pd.DataFrame) -> Floats:
    term, *others = some_terms(sizes, table.columns, "sizes")
    column = as_number(Evaluator(table, "data=").column(term), "in sizes=")
    require_complete(column, "in sizes=", _FILL)
    if others or column.values.min() < 1:
        raise SurveyError("sizes= must name one column, which holds counts of at least 1.")
    return column.values


def _sum(first: Covariance, second: Covariance) -> Floats:
    return first() + second()


def _benchmarked(record: Record, areas: _Areas, benchmark: Benchmark) -> Record:
    if areas.is_quantile or areas.context.estimand != "mean" or len(set(areas.is_share)) > 1:
        raise SurveyError("benchmark= is for means or for shares, whose mean over areas is the overall figure.")
    sizes = areas.sizes
    before = record.estimate.reshape(areas.estimate.shape)
    is_unsampled = np.isnan(areas.estimate)
    direct = benchmark.means(np.where(is_unsampled, before, areas.estimate), sizes)
    direct[benchmark.means(1.0 * ~is_unsampled, sizes) == 0] = np.nan
    mse = record.se.reshape(before.shape) ** 2
    is_share = bool(record.scales[0] == "share")
    is_exact = mse.sum(axis=1) == 0
    after, notes = benchmark.apply(before, mse, sizes, direct, is_exact, is_share=is_share)
    move = (after - before).ravel()
    rmse = np.hypot(record.se, move)
    return replace(
        record,
        context=record.context.noting(*notes),
        estimate=after.ravel(),
        se=rmse,
        covariance=partial(
            _sum, record.covariance, Moved(record.covariance, record.se, rmse, record.layout.domain, move)
        ),
        extra={"rmse": rmse},
    )


def _model_tables(record: Record, fits: list[AreaFit], names: list[str]) -> tuple[pd.DataFrame, pd.Series]:
    """The coefficients, and the areas' variance."""
    labels = list(record.labels("term").items())[len(record.context.domains) :]
    outputs = {name: column[: len(fits)] for name, column in labels}
    index = {"term": np.tile(names, len(fits))}
    if len(fits) > 1:
        index = {name: np.repeat(np.asarray(column), len(names)) for name, column in outputs.items()} | index
    coefficients = {
        "estimate": np.concatenate([fit.coefficients for fit in fits]),
        "se": np.sqrt(np.concatenate([np.diagonal(fit.coefficient_covariance) for fit in fits])),
    }
    variance = pd.Series([fit.area_variance for fit in fits], index_of(outputs), name="area_variance")
    return pd.DataFrame(coefficients, index_of(index)), variance


@public()
def svyfh(
    direct: Estimates,
    formula: FormulaLike,
    data: pd.DataFrame,
    *,
    transform: Literal["auto", "none", "log", "arcsin"] | None = "auto",
    smooth: bool = True,
    benchmark: BenchmarkLike = False,
    sizes: FormulaLike | None = None,
) -> FHEstimates:
    """Fay and Herriot's area-level model: direct estimates, drawn towards a regression on what is known of each area.

    Parameters
    ----------
    direct
        A result by domain: means, shares, quantiles, or measures of poverty or inequality. If each domain has several
        estimates, each gets a model of its own.
    formula
        The regression's terms, such as `"~x + z"`.
    data
        A row for each area, sampled or not, with the variables of the result's `by=` and of `formula`.
    transform
        The model's scale: `"log"` for skewed amounts, or `"arcsin"` for shares, or `"none"` for the original one.
        `"auto"` takes the original one, unless it would put a share at 0 or 1, and then the arcsine. Estimates come
        back in their own units, corrected for the scale's bias.
    smooth
        Whether to steady the fit against small samples. `False` gives the textbook's, as R's `sae` does: every direct
        estimate and variance is taken as it is, and the areas' variance may be zero.
    benchmark
        Makes the areas add up. `True` is for the mean of the direct estimates, weighted by `sizes`, and `"~region"` for
        that within each region. A number, a Series by region or a result by region gives the figures themselves.
    sizes
        The column of `data` that holds each area's number of units, which `benchmark` needs. An area of few units is
        less predictable. By default the weights estimate that number.

    Returns
    -------
    FHEstimates
        A row for each area and estimate, in the order of `data`. It has `coefficients()`, `diagnostics()` and
        `plot_diagnostics()`.

    References
    ----------
    Fay, R. E., and Herriot, R. A. (1979). Estimates of income for small places.

    Datta, G. S., and Lahiri, P. (2000). A unified measure of uncertainty of estimated best linear unbiased predictors
    in small area estimation problems.

    Examples
    --------
    >>> import warnings
    >>> from pysvydesign import SurveyDesign, datasets, svyfh, svymean
    >>> design = SurveyDesign(datasets.load("apistrat"), strata="~stype", fpc="~fpc")
    >>> with warnings.catch_warnings(action="ignore"):  # some counties have one school, and so no standard error
    ...     direct = svymean("~api00", design, by="~cname")
    >>> counties = datasets.load("apipop").groupby("cname", as_index=False, observed=True)["api99"].mean()
    >>> modelled = svyfh(direct, "~api99", data=counties).to_frame()
    >>> len(direct), len(modelled), bool(modelled["rmse"].notna().all())
    (40, 57, True)
    """
    check_choice("transform", transform, ("auto", "none", *LINKS))
    check_choice("smooth", smooth, (True, False))
    record_of(direct, "svyfh")
    source = direct._of_one_measure()
    table = as_frame(data)
    if in_index := [name for name in source.context.domains if name in table.index.names and name not in table]:
        table = table.reset_index(in_index)
    if smooth and source.context.estimand == "total":
        raise SurveyError(
            "A small area's direct total varies chiefly with the number of rows that fell in it. Model the mean, and "
            "multiply by each area's size; or pass smooth=False."
        )
    areas = _Areas.of(source, table, None if sizes is None else _read_sizes(sizes, table))
    is_over = areas.context.n > areas.sizes
    if is_over.sum() > _MOST_OVER * np.count_nonzero(areas.context.n):
        areas.refuse(is_over, "sizes= gives {} fewer units than sampled rows. It must count each area's population.")
    regressors = _AreaRegressors.read(formula, table)
    outputs = range(len(areas.is_share))
    link = LINKS[None if transform == "auto" or transform == "none" else transform]
    fits = [_fit(areas, output, regressors, link, smooth) for output in outputs]
    if transform == "auto" and smooth and areas.are_all_shares and _is_at_end(areas, fits).any():
        link = LINKS["arcsin"]
        fits = [_fit(areas, output, regressors, link, smooth) for output in outputs]
    record = _record(source.title, areas, fits, link, regressors.names, smooth)
    record = replace(record, context=regressors.doubting_leverage(record.context))
    target = Benchmark.read(benchmark, AreaTable(table))
    if target is not None:
        if sizes is None:
            raise SurveyError('benchmark= needs the number of units in each area. Name its column, as in sizes="~N".')
        record = _benchmarked(doubting_subject(record, benchmark), areas, target)

    direct_se = np.sqrt(_side_by_side([fit.direct_variance for fit in fits]))
    find_direct = partial(Direct, areas.estimate.ravel(), direct_se, _side_by_side([fit.residual for fit in fits]))
    return FHEstimates(replace(record, level=source.level), find_direct, *_model_tables(record, fits, regressors.names))
