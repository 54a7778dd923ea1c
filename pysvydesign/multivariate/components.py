"""Principal components: the eigenvalues and eigenvectors of the population's covariances or correlations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats, Ints, divide
from pysvydesign.core.errors import SurveyError, check_choice, check_count, check_number, listing
from pysvydesign.core.r_arguments import takes_r_arguments
from pysvydesign.design.options import Data
from pysvydesign.design.selection import Selection
from pysvydesign.design.state import State
from pysvydesign.estimates.estimates import Estimates, index_of
from pysvydesign.estimates.inference import Quantity
from pysvydesign.estimates.layout import Layout
from pysvydesign.estimates.pooling import pool
from pysvydesign.estimates.record import Record
from pysvydesign.formula.columns import as_frame, as_number
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.terms import FormulaLike, Term, some_terms
from pysvydesign.means.moments import Covariances, fisher_limits
from pysvydesign.multivariate.chained import Chained
from pysvydesign.variance import robust
from pysvydesign.variance.contract import KnownCovariance, Statistic, check_held
from pysvydesign.variance.influence import MOST_INFLUENCES, Unsaved
from pysvydesign.variance.means import Mean
from pysvydesign.variance.tally import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNDEFINED = "The components are NaN in {}: it has one row, or a variable that must vary does not."
_MOST_LABELS = 2_000


class Eigenanalysis(Unsaved):
    """Each domain's components, with the rows that their errors need."""

    def __init__(self, state: State, selection: Selection, center: bool, scale: bool, tol: float | None) -> None:
        self.state = state
        self.selection = selection
        self.is_scaled = scale
        scope = selection.scope
        self.names = [column.name for column in selection.columns]
        columns = [selection.values(position) for position in range(len(self.names))]
        self.first, self.second = np.triu_indices(len(columns))
        check_held(len(self.first), len(scope.weights), "rows", MOST_INFLUENCES)
        means = scope.value(Mean(Tally.of_columns(columns)))
        self.centres = means * center
        self.noise = (1e-13 * means) ** 2
        self.moments: Statistic
        if center:
            self.moments = Covariances(scope, columns)
        else:
            correction = scope.by_row(divide(scope.sizes, scope.sizes - 1.0))
            pairs = zip(self.first, self.second, strict=True)
            self.moments = Mean(
                Tally.of_columns([np.nan_to_num(columns[i] * columns[j] * correction) for i, j in pairs])
            )

        moments = scope.value(self.moments)
        self.variances, vectors, self.scales = self._solved(moments, np.arange(scope.count))
        if np.isnan(self.variances).all():
            varies = np.ravel((moments[:, self.first == self.second] > self.noise).all(axis=0))
            constant = [name for name, is_varying in zip(self.names, varies, strict=True) if not is_varying]
            raise SurveyError(f"There are no components, since the rows do not vary in {listing(constant)}.")
        largest = np.abs(vectors).round(10).argmax(axis=1)[:, None]
        self.vectors = vectors * np.sign(np.take_along_axis(vectors, largest, axis=1))
        is_dropped = ~(self.variances > (tol or 0) ** 2 * self.variances[:, :1]).any(axis=0)
        self.kept = np.flatnonzero(~is_dropped | (tol is None))
        self.components = [f"PC{number + 1}" for number in self.kept]
        matrix = "correlations" if scale else "covariances"
        self.facts = {"Estimator": f"from the {matrix}{'' if center else ' about zero'} of {listing(self.names, 12)}"}

    def _solved(self, moments: Floats, domain: Ints) -> tuple[Floats, Floats, Floats]:
        """The falling eigenvalues, their vectors in columns, and what each variable was divided by."""
        size = len(self.names)
        matrix = np.empty((*moments.shape[:-1], size, size))
        matrix[..., self.first, self.second] = matrix[..., self.second, self.first] = moments
        squares = moments[..., self.first == self.second]
        varies = squares > self.noise[domain]
        scales = np.sqrt(np.where(varies, squares, np.nan)) if self.is_scaled else np.ones(squares.shape)
        matrix /= scales[..., :, None] * scales[..., None, :]
        undefined = ~np.isfinite(matrix).all(axis=(-2, -1)) | ~varies.any(axis=-1)
        matrix[undefined] = 0
        values, vectors = np.linalg.eigh(matrix)
        values[undefined] = vectors[undefined] = np.nan
        return np.maximum(values[..., ::-1], 0), vectors[..., ::-1], scales

    def _perturbed(self, left: Ints, right: Ints) -> Floats:
        """The (domains, moments, len(left)) derivatives of v_left' M v_right in each moment, with the v held fixed."""
        per_unit = self.vectors / self.scales[..., None]
        first = per_unit[:, self.first]
        second = per_unit[:, self.second]
        slopes = first[..., left] * second[..., right] + second[..., left] * first[..., right]
        # A variance stands once in the matrix. If it also scales its variable, it shrinks that row and column.
        shrinkage = self.is_scaled * (self.variances[:, None, left] + self.variances[:, None, right]) / 2
        slopes[:, self.first == self.second] *= (1 - shrinkage) / 2
        return slopes

    def of_variances(self, as_shares: bool) -> Record:
        every = np.arange(len(self.names))
        slopes = self._perturbed(every, every)
        if as_shares:
            whole = self.variances.sum(axis=1)[:, None, None]
            slopes = (slopes - slopes.sum(axis=2, keepdims=True) * self.variances[:, None] / whole) / whole

        def variances(moments: Floats, domain: Ints) -> Floats:
            values = self._solved(moments, domain)[0]
            return (values / values.sum(axis=-1, keepdims=True) if as_shares else values)[..., self.kept]

        bounds = (0, 1 if as_shares else len(every) if self.is_scaled else np.inf)
        statistic = Chained(self.moments, variances, slopes[..., self.kept])
        record = statistic.record(
            "Principal components' shares of the variance" if as_shares else "Variances of principal components",
            self.facts,
            self.state,
            self.selection,
            Layout.of_names(self.components, self.selection.scope.count),
            Quantity(robust.spread_limits, bounds=bounds),
            _UNDEFINED,
        )
        return replace(record, context=replace(record.context, estimand="spread"))

    def of_loadings(self) -> Record:
        """A vector turns towards each other one, by their perturbation over the gap between their variances."""
        count = self.selection.scope.count
        size = len(self.names)
        check_held(count * size * len(self.kept), len(self.first), "covariances", MOST_INFLUENCES)
        gaps = self.variances[:, self.kept, None] - self.variances[:, None]
        is_level = np.abs(gaps) <= 1e-13 * self.variances[:, :1, None]
        is_tied = is_level.sum(axis=2) > 1
        perturbed = self._perturbed(np.repeat(self.kept, size), np.tile(np.arange(size), len(self.kept)))
        turns = perturbed.reshape(count, -1, len(self.kept), size) / np.where(is_level, np.inf, gaps)[:, None]
        slopes = turns @ self.vectors.swapaxes(1, 2)[:, None]

        def loadings(moments: Floats, domain: Ints) -> Floats:
            vectors = self._solved(moments, domain)[1]
            vectors = vectors * np.copysign(1, (vectors * self.vectors[domain]).sum(axis=-2, keepdims=True))
            by_component = np.where(is_tied[domain, :, None], np.nan, vectors[..., self.kept].swapaxes(-1, -2))
            return by_component.reshape(*moments.shape[:-1], size * len(self.kept))

        layout = Layout.of_outputs(count, self.names, np.tile(np.arange(size), len(self.kept)))
        statistic = Chained(self.moments, loadings, slopes.reshape(count, len(self.first), -1))
        return statistic.record(
            "Loadings of principal components",
            self.facts | {"Intervals": "Fisher's z"},
            self.state,
            self.selection,
            replace(layout, keys={"component": pd.Index(np.tile(np.repeat(self.components, size), count))}),
            Quantity(signed_rule=fisher_limits, is_jackknifed=True),
            "Some loadings are NaN in {}: components have equal variances, or none, and so no one direction.",
        )


class _Loadings(Estimates):
    def _pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        """A component's sign is arbitrary, so each imputation's is first turned to point as the first one's does."""
        first = self.record
        if any(len(result) != len(self) for result in results):
            raise SurveyError("The imputations differ in their domains or components, so loadings cannot be pooled.")
        size = len(first.layout.variables)
        turned = []
        for each in (result.record for result in results):
            signs = np.copysign(1, (each.estimate * first.estimate).reshape(-1, size).sum(axis=1)).repeat(size)
            covariance = KnownCovariance(each.covariance() * np.outer(signs, signs))
            turned.append(replace(each, estimate=each.estimate * signs, covariance=covariance))
        return Estimates(pool(turned))


class ComponentEstimates(Estimates):
    """The variances of principal components, from the largest. Each component's largest loading is positive."""

    def __init__(self, found: Eigenanalysis, terms: Sequence[Term]) -> None:
        super().__init__(found.of_variances(as_shares=False))
        self._found: Eigenanalysis | None = found
        columns = found.selection.columns
        self._terms = [replace(term, learned=column.learned) for term, column in zip(terms, columns, strict=True)]
        self._by = found.selection.by
        self._vectors = found.vectors[..., found.kept]
        self._centres = found.centres
        self._scales = found.scales

    def _with_rows(self) -> Eigenanalysis:
        if self._found is None:
            raise SurveyError("A pickled result holds no rows. Run svyprcomp again, or pass new rows to predict().")
        return self._found

    @property
    def sdev(self) -> pd.Series:
        """The components' standard deviations."""
        return self._series(np.sqrt(self.record.estimate), "sdev")

    @property
    def rotation(self) -> pd.DataFrame:
        """The loadings, with a column for each component. `loadings()` has their errors."""
        layout = Layout.of_names([term.name for term in self._terms], len(self._vectors))
        index = index_of(layout.columns(self.record.context))
        return pd.DataFrame(np.vstack(list(self._vectors)), index=index, columns=self.record.layout.variables)

    def explained(self) -> Estimates:
        """Each component's share of the variables' summed variances."""
        return Estimates(replace(self._with_rows().of_variances(as_shares=True), level=self.record.level))

    def loadings(self) -> Estimates:
        """Each variable's loading on each component. It warns of components that the sample cannot tell apart."""
        record = replace(self._with_rows().of_loadings(), level=self.record.level)
        # North, Bell, Cahalan and Moeng's (1982) rule of thumb: a gap within the variances' errors is no gap.
        variances, errors = (
            values.reshape(len(self._vectors), -1) for values in (self.record.estimate, self.record.se)
        )
        is_close = -np.diff(variances) < np.hypot(errors[:, :-1], errors[:, 1:])
        pairs = listing(f"PC{number + 1} and PC{number + 2}" for number in np.flatnonzero(is_close.any(axis=0)))
        doubt = (
            f"The variances of {pairs} are within their errors of each other in {{}}, so another sample could mix or "
            "swap these components, and their loadings' limits may be too narrow. Keep fewer with tol=."
        )
        return _Loadings(replace(record, context=record.context.doubting(doubt, np.flatnonzero(is_close.any(axis=1)))))

    @takes_r_arguments
    def predict(self, newdata: Data | None = None) -> pd.DataFrame:
        """The scores of the analysed rows, or of new ones, each on its own domain's components.

        A new row that lacks a variable, or is in none of the domains, has NaN.
        """
        if newdata is None:
            found = self._with_rows()
            scope = found.selection.scope
            index = scope.rows.take(found.state.frame.index)
            columns = found.selection.columns
            domain = np.zeros(len(index), dtype=np.intp) if scope.domain is None else scope.domain
        else:
            evaluator = Evaluator(as_frame(newdata, "newdata"), "newdata")
            index = newdata.index if isinstance(newdata, pd.DataFrame) else evaluator.frame.index
            columns = [evaluator.column(term) for term in self._terms]
            domain = np.zeros(len(index), dtype=np.intp)
            if self._by:
                labels = [
                    factor.by_row(factor.labels.astype(object), None) for factor in map(evaluator.factor, self._by)
                ]
                known = pd.MultiIndex.from_arrays(
                    [each.astype(object) for each in self.record.context.domains.values()]
                )
                domain = known.get_indexer(pd.MultiIndex.from_arrays(labels))
        values = np.column_stack([as_number(column, "in newdata").values for column in columns])
        scores = np.full((len(index), self._vectors.shape[2]), np.nan)
        members: Any = pd.Series(domain).groupby(domain).indices
        for number, rows in members.items():
            if number >= 0:
                scores[rows] = (values[rows] - self._centres[number]) / self._scales[number] @ self._vectors[number]
        return pd.DataFrame(scores, index=index, columns=self.record.layout.variables)

    def scores(self) -> pd.DataFrame:
        """Each analysed row's score on each component, labelled as the data's rows are."""
        return self.predict()

    @takes_r_arguments
    def biplot(
        self,
        ax: "Axes | None" = None,
        *,
        choices: tuple[int, int] = (1, 2),
        xlabs: FormulaLike | None = None,
        weight: Literal["transparent", "scaled", "none"] = "transparent",
        max_alpha: float = 0.5,
        max_cex: float = 0.5,
    ) -> "Axes":
        """The rows' standardised scores on two components, and an arrow for each variable. Returns the Axes.

        `choices` numbers the components, and `xlabs` is a variable whose values replace the points. A row's weight
        shows as its opacity or its area, of which the largest are `max_alpha` and `max_cex`.
        """
        from pysvydesign.estimates import plots

        check_choice("weight", weight, ("transparent", "scaled", "none"))
        found = self._with_rows()
        if len(self._vectors) > 1 or np.shape(choices) != (2,):
            raise SurveyError("A biplot shows two components of one domain. Pass two choices=, and subset= for by=.")
        chosen = [check_count("choices", choice, most=len(found.kept)) - 1 for choice in choices]
        deviations = np.sqrt(self.record.estimate[chosen])
        points = divide(self.predict().to_numpy()[:, chosen], deviations)
        rows = found.selection.scope.rows
        shares = np.maximum(found.selection.scope.weights, 0) / found.selection.scope.weights.max()
        opacity = min(check_number("max_alpha", max_alpha, above=0), 1) * shares ** (weight == "transparent")
        size = 14 * check_number("max_cex", max_cex, above=0) * np.sqrt(shares) ** (weight == "scaled")

        ax = plots.new_axes(ax, 5.6)
        if xlabs is None:
            ax.scatter(points[:, 0], points[:, 1], s=size**2, alpha=opacity, color="0.2", linewidths=0)
        else:
            check_count("The number of rows to label with xlabs=", len(points), most=_MOST_LABELS)
            factor = found.state.evaluator.factor(some_terms(xlabs, found.state.frame.columns, "xlabs")[0])
            labels = rows.take(factor.by_row(np.array([plots.as_text(label) for label in factor.labels]), ""))
            for (x, y), label, alpha, height in zip(points, labels, opacity, size, strict=True):
                ax.text(x, y, label, alpha=alpha, fontsize=max(height, 1), ha="center", va="center")
        arrows = self._vectors[0][:, chosen] * deviations
        arrows *= 0.8 * np.nanmax(np.abs(points)) / np.abs(arrows).max()
        for name, (x, y) in zip(found.names, arrows, strict=True):
            ax.annotate("", (x, y), (0, 0), arrowprops={"arrowstyle": "->", "color": "darkred"})
            label = plots.as_text(self.record.context.label(name))
            ax.text(x, y, label, color="darkred", ha="left" if x > 0 else "right", va="bottom" if y > 0 else "top")
        ax.update_datalim(np.nan_to_num(np.vstack([points, 1.2 * arrows])))
        ax.set_aspect("equal", "datalim")
        ax.autoscale_view()
        explained = found.variances[0] / found.variances[0].sum()
        across, up = (f"PC{number + 1} ({explained[number]:.0%} of the variance)" for number in chosen)
        return plots.finish(ax, across, up, "Standardised scores, and the variables' directions")

    def _summary_tables(self) -> list[pd.DataFrame]:
        return [self.rotation.reset_index()] if len(self._vectors) == 1 else []
