"""Predictions and margins, which know the covariates that they were made at."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Bools, Floats, Ints, Seed
from pysvydesign.core.errors import SurveyError, counted, listing
from pysvydesign.estimates.curves import band_critical
from pysvydesign.estimates.estimates import Estimates, index_of
from pysvydesign.estimates.layout import MOST_COVARIANCES, Context, Layout
from pysvydesign.estimates.plot_options import styled
from pysvydesign.estimates.record import Record
from pysvydesign.formula.columns import as_frame
from pysvydesign.formula.labels import label_text
from pysvydesign.models.base import Covariates, PredictionRule
from pysvydesign.models.fit import UNIDENTIFIED, Fit, Outputs
from pysvydesign.models.ratios import with_tests
from pysvydesign.models.settings import category_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 20
_MOST_BAND_POINTS = 100
_MOST_PADDED = 5_000_000


class PredictedEstimates(Estimates):
    """A model's predictions, margins or effects. Along a numeric covariate they are curves, with a `band()`."""

    def __init__(self, record: Record, covariates: pd.DataFrame, categories: frozenset[str]) -> None:
        """`categories` names the covariates that no curve runs along, though they may be numbers."""
        super().__init__(record)
        #: The covariates of each estimate.
        self.covariates = covariates.reset_index(drop=True)
        self._categories = categories

    def _pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        if "pvalue" in self.record.extra:
            record = with_tests(record)
        if len(record.estimate) != len(self):
            return Estimates(record)
        rows = self._index.get_indexer(index_of(record.layout.columns(record.context, record.extra)))
        return PredictedEstimates(record, self.covariates.iloc[rows], self._categories)

    def _beside(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With those covariates that are not among the labels, at the end."""
        others = self.covariates.drop(columns=list(self.record.layout.keys), errors="ignore")
        # Parquet takes pandas.cut's intervals, but not as categories.
        bins = {str(name): pd.Index(others[name].tolist()) for name in others if _is_binned(others[name].dtype)}
        return _side_by_side(frame, others.assign(**bins))

    def to_frame(self, level: float | None = None) -> pd.DataFrame:
        """One tidy row for each estimate, with its limits and its covariates."""
        return self._beside(super().to_frame(level))

    def _axis(self, x: str | None) -> str | None:
        """The covariate that curves run along: the measurement that takes the most values."""
        counts = self.covariates.select_dtypes(["number", "datetime", "datetimetz"]).nunique()
        if x is None:
            counts = counts[~counts.index.isin(self._categories)]
            return str(counts.idxmax()) if len(counts) and counts.max() > 2 else None
        if x not in counts:
            raise SurveyError(
                f"x={x!r} is not a numeric covariate of these estimates: those are {listing(counts.index)}."
            )
        return x

    def _curves(self, x: str | None) -> Iterator[tuple[str, Ints]]:
        """The name and the rows, in order, of each set of estimates that differ only in x."""
        record = self.record
        layout = record.layout
        labels = pd.DataFrame(record.labels())
        labels = labels.drop(columns=labels.columns[len(record.context.domains) :][: len(layout.keys)])
        if x is not None:
            labels = _side_by_side(labels, self.covariates.drop(columns=x))
        varying = [name for name in labels if labels[name].nunique(dropna=False) > 1]
        groups = [np.arange(len(self))]
        if varying:
            by_curve = labels.groupby(varying, sort=False, dropna=False, observed=True).indices
            groups = [np.asarray(rows) for rows in by_curve.values()]
        for rows in sorted(groups, key=min):
            name = ", ".join(f"{key} = {label_text(labels[key].iloc[rows[0]])}" for key in varying)
            yield name, rows if x is None else rows[self.covariates[x].iloc[rows].argsort().to_numpy()]

    def _band_limits(self, x: str | None, level: float, rng: Seed) -> tuple[Floats, Floats]:
        if len(self) > MOST_COVARIANCES:
            raise SurveyError(f"A band takes at most {MOST_COVARIANCES:,} estimates. Predict at fewer points.")
        curves = [rows for _, rows in self._curves(x)]
        critical = band_critical(self.record, curves, level, rng, _MOST_BAND_POINTS)
        return self._limits(critical, level)

    def band(self, level: float | None = None, *, x: str | None = None, rng: Seed = None) -> pd.DataFrame:
        """Limits that hold at all points of a curve at once. The critical value is simulated from `rng`."""
        record = self.record
        lower, upper = self._band_limits(self._axis(x), self._level(level), rng)
        columns = record.labels()
        return self._beside(pd.DataFrame(columns | {"estimate": record.estimate, "lower": lower, "upper": upper}))

    @styled("y")
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        level: float | None = None,
        x: str | None = None,
        band: bool = False,
        rng: Seed = None,
    ) -> "Axes":
        """Curves along the covariate `x`, by default the measurement that varies most; or else points on intervals.

        The shading is pointwise or, with `band=True`, simultaneous. Returns the Axes.
        """
        from pysvydesign.estimates import plots

        record = self.record
        level = self._level(level)
        x = self._axis(x)
        lower, upper = self._band_limits(x, level, rng) if band else self._checked_limits(level)
        if x is None:
            return self._plot_points(ax, (lower, upper), level, band)
        ax = plots.new_axes(ax)
        along = self.covariates[x].to_numpy()
        curves = list(self._curves(x))
        if len(curves) > _MOST_LINES or all(len(rows) == 1 for _, rows in curves):
            (points,) = ax.plot(along, record.estimate, "o", markersize=3)
            ax.vlines(along, lower, upper, color=points.get_color(), linewidth=0.8)
            curves = []
        entries = []
        for name, rows in curves:
            (line,) = ax.plot(along[rows], record.estimate[rows], marker="o" if len(rows) < 10 else "", markersize=4)
            ax.fill_between(along[rows], lower[rows], upper[rows], color=line.get_color(), alpha=0.2, linewidth=0)
            entries.append((line, name))
        plots.legend(ax, entries)
        what = f"{record.title}: {record.context.label(record.context.facts['Response'])}"
        return plots.finish(ax, record.context.label(x), what, plots.shading(level, band))

    def _plot_points(self, ax: "Axes | None", limits: tuple[Floats, Floats], level: float, band: bool) -> "Axes":
        from pysvydesign.estimates import plots

        record = self.record
        layout = record.layout
        if len(self.covariates.columns):
            layout = replace(layout, keys={str(name): pd.Index(values) for name, values in self.covariates.items()})
        ax = plots.intervals(ax, record.title, replace(record, layout=layout), limits, level)
        if band:
            plots.set_caption(ax, plots.shading(level, band))
        return ax


def _is_binned(dtype: Any) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) and isinstance(dtype.categories, pd.IntervalIndex)


def _side_by_side(frame: pd.DataFrame, covariates: pd.DataFrame) -> pd.DataFrame:
    """A covariate that has the name of one of the frame's columns gets a suffix."""
    renamed = covariates.rename(columns={name: f"{name}_newdata" for name in covariates if name in frame})
    return pd.concat([frame, renamed], axis=1)


def read_newdata(fit: Fit, newdata: Any, context: Context) -> tuple[pd.DataFrame, Covariates, Bools, Context]:
    """The rows, their covariates, which of them lack one, and a context that says so. Those borrow another row's."""
    frame = fit.data if newdata is None else as_frame(newdata, "newdata")
    if not len(frame):
        raise SurveyError("newdata has no rows. Give it one for each prediction.")
    gaps = fit.predictors.gaps(frame, "newdata")
    is_incomplete = np.logical_or.reduce([np.zeros(len(frame), dtype=bool), *gaps.values()])
    filled = frame
    if gaps and not is_incomplete.all():
        filled = frame.iloc[np.where(is_incomplete, is_incomplete.argmin(), np.arange(len(frame)))]
        lacking = counted(int(is_incomplete.sum()), "row")
        context = context.doubting(
            f"The prediction is NaN for {lacking} of newdata with a missing {' or '.join(gaps)}."
        )
    return frame, fit.covariates(filled, "newdata"), is_incomplete, context


def _own_rows(fit: Fit) -> tuple[Ints, Bools]:
    """Each domain's fitted rows, repeated to fill a (domains, most rows) array; and the places that are no repeat."""
    sizes = fit.scope.sizes
    if len(sizes) > 1 and len(sizes) * sizes.max() > _MOST_PADDED:
        raise SurveyError("There are too many domains and rows to predict at once. Use fitted(), or fit fewer domains.")
    everyone = np.arange(len(fit.data))
    cases = [np.resize(everyone[fit.scope.members(domain)], sizes.max()) for domain in range(len(sizes))]
    return np.array(cases), np.arange(sizes.max()) < sizes[:, None]


@np.errstate(all="ignore")
def predictions(
    fit: Fit,
    newdata: Any,
    name: str,
    outputs: Outputs,
    outcome: PredictionRule | Callable[[Any], PredictionRule] | None,
) -> PredictedEstimates:
    """Of the model's own outcome, unless another is given or made from it. Without `newdata`, of the fitted rows."""
    frame, covariates, is_incomplete, context = read_newdata(fit, newdata, fit.context_for(fit.residual_df))
    if newdata is None:
        cases, is_shown = _own_rows(fit)
    else:
        cases = np.tile(np.arange(len(frame)), (fit.scope.count, 1))
        is_shown = np.ones(cases.shape, dtype=bool)
    values = {}
    gradients = {}
    unidentified = []
    for domain, model in fit.models.items():
        chosen = covariates.take(cases[domain])
        unknown = fit.unidentified(domain, chosen, "newdata")
        rows = model.in_basis(chosen)
        coefficients = fit.coefficients[domain].value
        rule = outcome(model) if callable(outcome) else outcome or model
        values[domain] = rule.predict(coefficients, rows).ravel()
        gradients[domain] = rule.gradient(coefficients, rows).reshape(-1, model.size)
        if not np.isfinite(values[domain]).all():
            raise SurveyError("A prediction is undefined or infinite: newdata lies too far outside the fitted rows.")
        values[domain][np.repeat(unknown | is_incomplete[cases[domain]], outputs.count)] = np.nan
        unidentified += [domain] * bool(unknown.any())
    found = fit.without_lone_df(fit.delta(values, gradients), gradients)
    shown = np.flatnonzero(np.repeat(is_shown, outputs.count))
    domain_of, place, output = np.unravel_index(shown, (*cases.shape, outputs.count))
    case = cases[domain_of, place]
    points = None if outputs.points is None else np.asarray(outputs.points)[output]
    keys = {"row": frame.index.to_flat_index().take(case)}
    layout = Layout([name], domain_of, np.zeros(len(shown), dtype=np.intp), outputs.point_name, points, keys=keys)
    context = context.doubting(UNIDENTIFIED, np.array(unidentified))
    record = found.take(shown).record("Prediction", context, layout, outputs.scale, outputs.interval)
    return PredictedEstimates(
        record, frame[[column for column in fit.data.columns if column in frame]].iloc[case], category_names(fit)
    )
