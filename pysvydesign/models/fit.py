"""What a fitted model keeps, and how anything computed from it becomes a result."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Bools, Floats, Ints
from pysvydesign.core.errors import SurveyError, counted
from pysvydesign.design.state import State
from pysvydesign.estimates.covariances import Mapped, Rescaled
from pysvydesign.estimates.layout import Context, Layout
from pysvydesign.estimates.record import Record, Scale, kept_covariance
from pysvydesign.estimates.testing import replaced_df
from pysvydesign.formula.matrix import INTERCEPT, Predictors
from pysvydesign.models.base import Covariates, Model
from pysvydesign.models.leverage import Leverage, LeverageUnits
from pysvydesign.models.lone_groups import LoneGroup, private_directions, rests_on
from pysvydesign.models.solution import Linearised, joint_covariance, joint_influence, statistic_of
from pysvydesign.variance import intervals
from pysvydesign.variance.contract import Covariance, KnownCovariance, Scope
from pysvydesign.variance.influence import RowInfluence
from pysvydesign.variance.replicated import DeviationCovariance
from pysvydesign.variance.skewness import observed_spread

UNIDENTIFIED = (
    "Some estimates are NaN in {}: the fitted rows there have no such combination of covariates, so a coefficient "
    "that they need is aliased. Merge categories or domains, or drop the term."
)

_ROUNDING = 1e-9  # of an estimate
_MOST_ROBUST_DF = 100  # estimates of a domain; each costs a pass over its PSUs


@dataclass(frozen=True)
class Outputs:
    """What a model predicts for each row: one number, or one for each category, quantile or time."""

    point_name: str | None = None
    points: Any = None
    scale: Scale = "amount"
    #: The rules for the limits of one row's prediction, and of an average of many.
    interval: intervals.Interval = intervals.wald
    average_interval: intervals.Interval = intervals.wald

    @property
    def count(self) -> int:
        return 1 if self.points is None else len(self.points)

    def layout(self, domains: int, variables: list[str], variable: Ints, keys: Mapping[str, pd.Index]) -> Layout:
        """Every output of some cases in every domain. `variable` and `keys` have an entry for each case."""
        case = np.tile(np.repeat(np.arange(len(variable)), self.count), domains)
        domain = np.repeat(np.arange(domains), len(variable) * self.count)
        points = None if self.points is None else np.tile(self.points, domains * len(variable))
        case_keys = {name: labels.take(case) for name, labels in keys.items()}
        return Layout(variables, domain, variable[case], self.point_name, points, keys=case_keys)


@dataclass(frozen=True)
class Kind:
    """How a kind of model is fitted and labelled."""

    title: str
    facts: dict[str, str]
    response: str
    #: From one domain's positions among the fitted rows, and its covariates, to its model.
    build: Callable[[Ints, Covariates], Model]
    #: The scale of the coefficients, and what their exponentials are called.
    link: str
    ratio: str
    outputs: Outputs
    #: What stands before the names of each equation's coefficients; and the names of those that follow all slopes.
    prefixes: tuple[str, ...] = ("",)
    thresholds: tuple[str, ...] = ()
    #: Whether a replicate design fits the model afresh, rather than linearising it.
    refits: bool = True

    @property
    def constants(self) -> frozenset[str]:
        """The names that intercepts and thresholds have."""
        return frozenset(self.names([INTERCEPT]))

    def names(self, columns: list[str]) -> list[str]:
        """Of the coefficients."""
        return [prefix + name for prefix in self.prefixes for name in columns] + list(self.thresholds)


@dataclass(frozen=True)
class WithTerms:
    """Calls a model's function again, with more terms in its formula."""

    function: Callable[..., Any]
    formula: str
    design: Any
    options: Mapping[str, Any]
    #: All of the design's.
    columns: pd.Index

    def __call__(self, terms: str) -> Any:
        return self.function(f"{self.formula} + {terms}", self.design, **self.options)


@dataclass(frozen=True)
class MeasuredEstimates:
    """Flat over domains and estimates. The last two are those of robust inference, or None."""

    estimate: Floats
    se: Floats
    covariance: Covariance
    df: Floats
    influence: RowInfluence | None
    error: Floats | None = None
    excess: Covariance | None = None

    def record(
        self, title: str, context: Context, layout: Layout, scale: Scale, interval: intervals.Interval
    ) -> Record:
        scale = "share" if isinstance(interval, intervals.ForProportion) else scale
        record = Record(title, context, layout, self.estimate, self.se, self.covariance, scale, interval)
        return replace(record, row_df=self.df, wider_error=self.error, excess=self.excess, influence=self.influence)

    def take(self, rows: Ints) -> "MeasuredEstimates":
        if np.array_equal(rows, np.arange(len(self.estimate))):
            return self
        error = None if self.error is None else self.error[rows]
        excess = None if self.excess is None else _Selected(self.excess, rows)
        covariance: Covariance = _Selected(self.covariance, rows)
        if isinstance(self.covariance, DeviationCovariance):
            whole = self.covariance
            covariance = replace(whole, deviations=whole.deviations[:, rows], values=whole.values[:, rows])
        influence = self.influence and self.influence.take(rows)
        return MeasuredEstimates(
            self.estimate[rows], self.se[rows], covariance, self.df[rows], influence, error, excess
        )


@dataclass(frozen=True)
class _Selected:
    whole: Covariance
    rows: Ints

    def __call__(self) -> Floats:
        return self.whole()[np.ix_(self.rows, self.rows)]


@dataclass(frozen=True)
class _Excess:
    robust: Covariance
    classical: Covariance

    def __call__(self) -> Floats:
        return self.robust() - self.classical()


@dataclass(frozen=True)
class _WithShifts:
    """A covariance, and the square of a shift in each domain's estimates."""

    covariance: Covariance
    shifts: Sequence[Floats]

    def __call__(self) -> Floats:
        from scipy.linalg import block_diag

        return self.covariance() + block_diag(*(np.outer(shift, shift) for shift in self.shifts))


@dataclass(frozen=True)
class Fit:
    """A model fitted in each domain whose rows allow it. Coefficients are in each model's own basis."""

    kind: Kind
    #: Its degrees of freedom are the design's.
    context: Context
    #: The design, and the part of it that was fitted.
    state: State
    scope: Scope
    predictors: Predictors
    #: The columns that the right-hand side reads, on the fitted rows.
    data: pd.DataFrame
    models: Mapping[int, Model]
    coefficients: Mapping[int, Linearised]
    #: The user's own degrees of freedom.
    df: float | None = None
    with_terms: WithTerms | None = None
    #: Those of the context's notes that other degrees of freedom would outdate.
    df_notes: tuple[str, ...] = ()
    #: For some domains, the user's coefficients that would not mean there what their names say.
    confounded: Mapping[int, Bools] = field(default_factory=dict)
    lone_groups: Mapping[int, Sequence[LoneGroup]] = field(default_factory=dict)

    def weights(self, domain: int) -> Floats:
        return self.scope.weights if self.scope.domain is None else self.scope.weights[self.scope.members(domain)]

    def single(self, what: str) -> tuple[Model, Linearised]:
        if self.scope.count > 1:
            raise SurveyError(f"{what} needs a single model. Fit the domain with design.subset(), or use svycontrast.")
        return self.models[0], self.coefficients[0]

    def covariates(self, frame: pd.DataFrame, where: str) -> Covariates:
        return Covariates(*self.predictors.on(frame, where))

    def unidentified(self, domain: int, rows: Covariates, where: str) -> Bools:
        """The rows that a domain's model cannot predict. That is an error unless there are other domains."""
        model = self.models[domain]
        unknown = model.basis.unidentified(rows.x, rows.stratum)
        if unknown.any() and self.scope.count == 1:
            dropped = [name for name, kept in zip(self.predictors.names, model.basis.kept, strict=True) if not kept]
            raise SurveyError(
                f"The model cannot predict {counted(int(unknown.sum()), 'row')} of {where}: "
                f"{self.context.describe(domain)} has no such combination of covariates, which is why {dropped[0]} "
                "is aliased. Merge categories, or drop the term."
            )
        return unknown

    @cached_property
    def design_df(self) -> Floats:
        return self.context.df if self.df is None else replaced_df(self.context.df, self.df)

    @cached_property
    def residual_df(self) -> Floats:
        """As in R, each slope takes one. Bell and McCaffrey's own already allow for the slopes."""
        if self.df is not None or self.context.robust:
            return self.design_df
        spent = np.zeros(self.scope.count)
        for domain, model in self.models.items():
            spent[domain] = model.x.shape[1] + min(model.thresholds, 1) - 1
        return np.maximum(self.context.df - spent, 0)

    @cached_property
    @np.errstate(all="ignore")
    def leverages(self) -> dict[int, Leverage]:
        units = LeverageUnits.by_domain(self.scope)
        found = {}
        for domain, model in self.models.items():
            value, weights = self.coefficients[domain].value, self.weights(domain)
            roots, scales = model.information_roots(value, weights), model.information_scales(value)
            information = model.known_information(value, weights)
            found[domain] = Leverage(roots, weights, units[domain], scales, information, model.is_categorical)
        return found

    @cached_property
    def _is_corrected(self) -> bool:
        return not all(leverage.is_slight for leverage in self.leverages.values())

    @cached_property
    def _corrected(self) -> dict[int, Linearised]:
        corrected = {}
        for domain, part in self.coefficients.items():
            leverage = self.leverages[domain]
            influence = part.influence if leverage.is_slight else leverage.corrected(part.influence)
            corrected[domain] = Linearised(part.value, influence)
        return corrected

    @cached_property
    def covariance(self) -> Floats:
        """Of the coefficients in their bases, where no digits cancel; one domain after another."""
        return joint_covariance(self.scope, self.coefficients)

    @cached_property
    @np.errstate(all="ignore")
    def unseen(self) -> dict[int, Floats]:
        """Where scores have a long tail: how far half a row of it would move the coefficients.

        A sample that holds no such row shows no sign of them, as with a share that is estimated at zero.
        """
        design = self.scope.design
        shifts = {}
        for domain, model in self.models.items():
            if not model.has_long_tailed_scores:
                break
            part = self.coefficients[domain]
            weights = self.weights(domain)
            openness = design.openness
            if np.ndim(openness):
                members = self.scope.members(domain)
                openness = openness[self.scope.rows.in_design(members)]
            score = model.unseen_score(part.value, weights, weights * np.sqrt(openness))
            if score is not None and part.loadings is not None:
                row_scores = part.scores * weights
                squared_errors = score @ np.linalg.lstsq(row_scores @ row_scores.T, score)[0]
                # The pull is a first-order step, which overshoots where it is long. It may at most double a variance.
                shifts[domain] = part.loadings @ score / max(2, np.sqrt(abs(squared_errors)))
        return shifts

    @cached_property
    def robust_covariance(self) -> Floats:
        covariance = self.covariance
        if self._is_corrected:
            covariance = _at_least(joint_covariance(self.scope, self._corrected), covariance, self.coefficients)
        if not self.unseen:
            return covariance
        return _WithShifts(KnownCovariance(covariance), list(self.unseen.values()))()

    def robust_df(self, domain: int, gradient: Floats) -> Floats:
        """Bell and McCaffrey's, for linear functions of the coefficients."""
        return self._robust_dfs({domain: gradient})[domain]

    def _robust_dfs(self, gradients: Mapping[int, Floats]) -> dict[int, Floats]:
        """Of very many functions, all get the least of some."""
        found = {domain: np.full(len(gradient), self.design_df[domain]) for domain, gradient in gradients.items()}
        if self.df is not None:
            return found
        chosen = {domain: _some(gradient) for domain, gradient in gradients.items() if self.design_df[domain] > 0}
        observed = self._observed_df({d: each for d, each in chosen.items() if self.models[d].has_long_tailed_scores})
        for domain, gradient in chosen.items():
            df = np.minimum(self.leverages[domain].df(gradient), observed.get(domain, np.inf))
            found[domain] = np.minimum(found[domain], df if len(df) == len(found[domain]) else df.min())
        return found

    def _observed_df(self, gradients: Mapping[int, Floats]) -> dict[int, Floats]:
        """How many PSUs carry each function's variance, by the scores themselves."""
        if not gradients:
            return {}
        scope = self.scope
        scores = np.zeros((max(map(len, gradients.values())), len(scope.weights)))
        for domain, gradient in gradients.items():
            scores[: len(gradient), scope.members(domain)] = gradient @ self._corrected[domain].influence
        df = np.array([observed_spread(scope, scope.psus.sums(row * scope.weights))[1] for row in scores])
        return {domain: df[: len(gradient), domain] for domain, gradient in gradients.items()}

    @cached_property
    def lone_directions(self) -> dict[int, list[Floats]]:
        return {domain: private_directions(self.models[domain], groups) for domain, groups in self.lone_groups.items()}

    def rests_on_lone_group(self, domain: int, gradient: Floats, changed: Collection[str] | None = None) -> Bools:
        """For linear functions of the coefficients.

        An average gives the columns that it `changed`. Where rows stay in their groups, it counts how those differ.
        """
        pairs = zip(self.lone_groups.get(domain, []), self.lone_directions.get(domain, []), strict=True)
        chosen = [
            directions
            for group, directions in pairs
            if len(directions) and (changed is None or group.columns.intersection(changed))
        ]
        return rests_on(gradient, np.vstack(chosen)) if chosen else np.zeros(len(gradient), dtype=bool)

    def is_in_lone_group(self, domain: int, row: Covariates) -> bool:
        """For one row in the model's basis: whether a direction that moves such a group's predictor alone moves its.

        A stratum's constant takes up the rest, so a move is measured from a row of the stratum outside the group.
        """
        model = self.models[domain]
        assert row.stratum is not None
        for group, directions in zip(
            self.lone_groups.get(domain, []), self.lone_directions.get(domain, []), strict=True
        ):
            if not len(directions):
                continue
            is_outside = model.rows.stratum == row.stratum[0]
            is_outside[group.rows] = False
            if not is_outside.any():
                return True
            moves = np.abs((np.vstack([row.x, model.x[group.rows]]) - model.x[is_outside.argmax()]) @ directions.T)
            if moves[0].max() > 1e-6 * moves[1:].max():
                return True
        return False

    def without_lone_df(
        self, found: MeasuredEstimates, gradients: Mapping[int, Floats | None], changed: Collection[str] | None = None
    ) -> MeasuredEstimates:
        """An estimate that rests on a group within one PSU has no degrees of freedom, as that group's mean has none."""
        if not self.lone_groups:
            return found
        df = found.df.reshape(self.scope.count, -1).copy()
        for domain, gradient in gradients.items():
            assert gradient is not None
            df[domain, np.flatnonzero(self.rests_on_lone_group(domain, gradient, changed))] = 0
        return replace(found, df=df.ravel())

    def _flat(self, by_domain: Mapping[int, Floats], absent: float) -> Floats:
        flat = np.full((self.scope.count, max(map(len, by_domain.values()))), absent, dtype=float)
        for domain, values in by_domain.items():
            flat[domain, : len(values)] = values
        return flat.ravel()

    def _robust(self, found: MeasuredEstimates, robust: Covariance, variance: Floats, slopes: Any) -> MeasuredEstimates:
        df = self._flat(self._robust_dfs(slopes), 0)
        is_fixed_by_calibration = found.se <= _ROUNDING * np.abs(found.estimate)
        error = np.where(is_fixed_by_calibration, found.se, np.maximum(np.sqrt(variance), found.se))
        return replace(found, df=df, error=error, excess=_Excess(robust, found.covariance))

    def measure(self, parts: Mapping[int, Linearised], df: Floats, known: Bools | None = None) -> MeasuredEstimates:
        """For estimates with influence values of their own. Those that are not `known` are NaN."""
        statistic = statistic_of(self.scope, parts)
        measured = self.scope.measure(statistic)
        estimate = self._flat({domain: part.value for domain, part in parts.items()}, np.nan)
        if known is not None:
            estimate[~known] = np.nan
        se = np.where(np.isnan(estimate), np.nan, np.sqrt(measured.variance))
        each_df = np.repeat(df, len(se) // len(df))
        influence = RowInfluence.of(self.scope, statistic)
        found = MeasuredEstimates(estimate, se, kept_covariance(measured.covariance, len(se)), each_df, influence)
        if not self.context.robust:
            return found

        slopes = {}
        for domain, part in parts.items():
            assert part.gradient is not None
            slopes[domain] = part.gradient[:, : self.models[domain].size]
        covariance, variance = found.covariance, measured.variance
        if self._is_corrected:
            covariance, variance = self._with_leverage(parts, slopes, measured.variance)
        if self.unseen:
            shifts = self._flat({domain: slopes[domain] @ self.unseen[domain] for domain in slopes}, 0)
            covariance = _WithShifts(covariance, np.split(shifts, self.scope.count))
            variance = np.maximum(variance, measured.variance) + shifts**2
        return self._robust(found, covariance, variance, slopes)

    def _with_leverage(
        self, parts: Mapping[int, Linearised], slopes: Mapping[int, Floats], classical: Floats
    ) -> tuple[Covariance, Floats]:
        corrected = {}
        for domain, part in parts.items():
            change = self._corrected[domain].influence - self.coefficients[domain].influence
            corrected[domain] = Linearised(part.value, part.influence + slopes[domain] @ change)
        robust = self.scope.measure(statistic_of(self.scope, corrected))
        covariance = kept_covariance(robust.covariance, len(classical))
        if np.any(robust.variance < classical):
            covariance = Rescaled(covariance, np.sqrt(np.maximum(_ratio(classical, robust.variance), 1)))
        return covariance, robust.variance

    def delta(self, values: Mapping[int, Floats], gradients: Mapping[int, Floats]) -> MeasuredEstimates:
        """For functions of the coefficients alone, however many."""
        from scipy import sparse

        count = len(next(iter(values.values())))
        blocks = [gradients.get(domain, np.zeros((count, 0))) for domain in range(self.scope.count)]
        matrix = sparse.block_diag([sparse.coo_array(block) for block in blocks], format="csr")
        estimate = self._flat(values, np.nan)
        covariance = Mapped(matrix, self.covariance)
        se = np.where(np.isnan(estimate), np.nan, np.sqrt(covariance.variance()))
        influence = joint_influence(self.scope, self.coefficients).mapped(matrix)
        found = MeasuredEstimates(estimate, se, covariance, np.repeat(self.residual_df, count), influence)
        if not self.context.robust:
            return found
        robust = Mapped(matrix, self.robust_covariance)
        return self._robust(found, robust, robust.variance(), gradients)

    def context_for(self, df: Floats) -> Context:
        """For a result that follows from the fit, whose gaps the fit has explained."""
        return replace(self.context, df=df, gaps_explained=True)


def _some(gradient: Floats) -> Floats:
    if len(gradient) <= max(_MOST_ROBUST_DF, gradient.shape[1]):
        return gradient
    return gradient[np.linspace(0, len(gradient) - 1, _MOST_ROBUST_DF).astype(int)]


def _ratio(above: Floats, below: Floats) -> Floats:
    return above / np.where(below > 0, below, np.inf)


def _at_least(robust: Floats, classical: Floats, parts: Mapping[int, Linearised]) -> Floats:
    """Refitting on a jackknife already corrects for leverage, and by more. Then its covariance stands."""
    is_refitted = any(part.replicates is not None for part in parts.values())
    return classical if is_refitted and np.trace(classical) > np.trace(robust) else robust
