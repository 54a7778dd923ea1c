"""The mean, inequality and poverty of any estimated distribution."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from pysvydesign.arrays import Floats
from pysvydesign.errors import SurveyError, check_choice, check_number, counted
from pysvydesign.estimators import inequality
from pysvydesign.estimators.domains.measures import DomainSource
from pysvydesign.estimators.inequality import AtLine, Incomes, Linear
from pysvydesign.estimators.measures import Anchoring, Measure, Outcome, Source
from pysvydesign.results.estimates import Estimates
from pysvydesign.results.inference import Basis, basis_of, share_basis
from pysvydesign.results.layout import Context, Layout
from pysvydesign.results.lorenz import LorenzEstimates
from pysvydesign.results.poverty_lines import Lines, WhoseMedian, read_lines
from pysvydesign.results.quantiles import read_shares
from pysvydesign.results.record import Scale, kept_covariance
from pysvydesign.variance import intervals

InequalityMeasure: TypeAlias = Literal["gini", "theil", "mld", "atkinson", "qsr", "palma", "decile_shares"]
PovertyMeasure: TypeAlias = Literal["rate", "gap", "squared_gap", "median_gap"]
_Result = TypeVar("_Result", bound=Estimates)

_INEQUALITY: dict[str, tuple[str, str, Callable[[Incomes], Linear]]] = {
    "gini": ("Gini index", "Σ Σ w_i w_j |y_i - y_j| / (2 Σ w Σ w y)", inequality.gini),
    "theil": ("Theil index", "the mean of (y / μ) log(y / μ)", inequality.theil),
    "mld": ("Mean log deviation", "the mean of log(μ / y)", inequality.mean_log_deviation),
    "qsr": (
        "Quintile share ratio",
        "income above P80 / income up to P20",
        partial(inequality.share_ratio, poorest=0.2, richest=0.8),
    ),
    "palma": (
        "Palma ratio",
        "income above P90 / income up to P40",
        partial(inequality.share_ratio, poorest=0.4, richest=0.9),
    ),
    "decile_shares": ("Decile shares", "each tenth's share of all income, poorest first", inequality.decile_shares),
}
_POVERTY: dict[str, tuple[str, str, Callable[[Incomes, float], AtLine]]] = {
    "rate": ("Poverty rate", "the share strictly below the line z", inequality.poverty_rate),
    "gap": ("Poverty gap", "the mean of max(1 - y / z, 0)", inequality.poverty_gap),
    "squared_gap": ("Squared poverty gap", "the mean of max(1 - y / z, 0)²", partial(inequality.poverty_gap, power=2)),
    "median_gap": ("Median poverty gap", "1 - the median of the poor / z", inequality.median_poverty_gap),
}


def _not_below_zero(evidence: intervals.Evidence) -> tuple[Floats, Floats]:
    lower, upper = intervals.wald(evidence)
    return np.maximum(lower, np.minimum(evidence.estimate, 0)), upper


def _everywhere(compute: Callable[[Incomes], Linear], **properties: Any) -> Measure:
    return Measure(lambda _, incomes: compute(incomes), **properties)


def _against_lines(at_line: Callable[[Incomes, float], AtLine], lines: Lines) -> tuple[Measure, Anchoring | None]:
    def compute(domain: int, incomes: Incomes) -> Linear:
        found = [at_line(incomes, line) for line in lines.values[domain]]

        def influence() -> Floats:
            at_fixed_lines = np.array([own.influence() for own in found])
            if lines.shares is None or lines.anchor is not None:
                return at_fixed_lines
            per_median = lines.shares * [own.slope() for own in found]
            return at_fixed_lines + np.outer(per_median, inequality.median(incomes).influence())

        return Linear(np.array([own.estimate for own in found]), influence)

    def slopes(domain: int, incomes: Incomes) -> Floats:
        return np.array([at_line(incomes, line).slope() for line in lines.values[domain]]) * lines.shares

    linear = at_line is not inequality.median_poverty_gap
    measure = Measure(compute, lines.values.shape[1], smooth=False, lines=lines.values, linear=linear)
    return measure, None if lines.anchor is None else (lines.anchor, slopes)


@dataclass(frozen=True)
class Distributions:
    """Estimated CDFs, with what is to be said of them."""

    source: Source
    context: Context
    variables: list[str]
    #: Whether limits rest on the root mean squared error, rather than on the design's standard error.
    counts_bias: bool = False
    #: For small domains: what a share's limits rest on, from the estimates, their `se` and their `rmse`.
    share_basis: Callable[[Context, Layout, Floats, Floats, Floats], Basis] | None = None
    benchmark: bool = False

    def benchmarking(self, benchmark: bool) -> "Distributions":
        check_choice("benchmark", benchmark, (True, False))
        if not benchmark:
            return self
        if not self.counts_bias:
            raise SurveyError('Benchmarking adds to the RMSE. Pass uncertainty="rmse" to svydomaincdf.')
        note = "The estimates are benchmarked: they add up to the direct overall figure, and rmse counts the move."
        return replace(self._noting(note), benchmark=True)

    def _measure(self, measure: Measure, anchoring: Anchoring | None = None, is_share: bool = False) -> Outcome:
        outcome = self.source.measure(measure, anchoring)
        if is_share:
            outcome = replace(outcome, estimate=np.clip(outcome.estimate, 0, 1))
        if not self.benchmark:
            return outcome
        assert isinstance(self.source, DomainSource)
        return self.source.benchmarked(measure, outcome, is_share)

    def _noting(self, note: str) -> "Distributions":
        return replace(self, context=replace(self.context, notes=(*self.context.notes, note)))

    def _noting_debts(self, consequence: str) -> "Distributions":
        noted = self
        for name, values in zip(self.variables, self.source.samples, strict=True):
            if negative := int(np.count_nonzero(values < 0)):
                noted = noted._noting(
                    f"{name} is negative in {counted(negative, 'row')}. They count as they are, so {consequence}."
                )
        return noted

    def _require_logs(self, title: str, allows_zero: bool) -> None:
        for name, values in zip(self.variables, self.source.samples, strict=True):
            if bad := int(np.count_nonzero(values < 0 if allows_zero else values <= 0)):
                fault, kept = ("negative", ">=") if allows_zero else ("zero or negative", ">")
                raise SurveyError(
                    f"{name!r} is {fault} in {counted(bad, 'row')}, which leaves the {title} undefined. Leave them out "
                    f'with design.subset("{name} {kept} 0"), or use the Gini index, which takes them.'
                )

    def _layout(self, labels: tuple[str, Any] | None) -> Layout:
        domains = len(self.context.n)
        if labels is None:
            return Layout.of_names(self.variables, domains)
        name, points = labels
        return replace(Layout.of_grids(self.variables, name, domains, [points] * len(self.variables)), order=None)

    def _wrap(
        self,
        kind: type[_Result],
        title: str,
        facts: dict[str, str],
        outcome: Outcome,
        labels: tuple[str, Any] | None = None,
        is_share: bool = False,
        extra: dict[str, Floats] | None = None,
    ) -> _Result:
        interval: intervals.Interval = intervals.wald
        rule = "Wald"
        if self.counts_bias and self.source.samples[0].min() >= 0:
            interval = _not_below_zero
        elif is_share and not self.counts_bias:
            interval = intervals.ForProportion(intervals.logit)
            rule = "logit"
        columns = {} if outcome.mse is None else {"rmse": np.sqrt(outcome.mse)}
        facts = facts | {"Intervals": f"{rule}, on the estimated RMSE" if self.counts_bias else rule}
        context = replace(self.context, facts=self.context.facts | facts)
        layout = self._layout(labels)
        if context.gaps_explained:  # those of the CDFs, but not those of this measure alone
            lost = np.isnan(outcome.estimate).reshape(len(context.n), -1).any(axis=1) & self.source.defined
            context = context.doubting(np.flatnonzero(lost), "The estimate is NaN in {}: its denominator is zero.")
        covariance = outcome.covariance
        if outcome.mse is None:
            covariance = kept_covariance(covariance, len(outcome.estimate))
        se = np.sqrt(outcome.variance)
        scale: Scale = "share" if is_share else "amount"
        if is_share and self.share_basis is not None:
            basis = self.share_basis(context, layout, outcome.estimate, se, columns["rmse"])
        elif outcome.measured_as is None:
            error = columns["rmse"] if self.counts_bias else None
            basis = Basis(context, {"interval": interval, "scale": scale, "error": error})
        elif is_share:
            scope = outcome.measured_as[0]
            basis = share_basis(
                context, scope, outcome.estimate, se, layout.domain, interval, False, self.source.irregular
            )
        else:
            basis = basis_of(context, *outcome.measured_as, outcome.estimate, se, scale, interval)
        extra = columns | (extra or {})
        return kind(title, basis.context, layout, outcome.estimate, se, covariance, extra=extra, **basis.options)

    def mean(self) -> Estimates:
        outcome = self._measure(_everywhere(inequality.mean, linear=True))
        return self._wrap(Estimates, "Mean", {"Measure": "the mean of the estimated distribution"}, outcome)

    def inequality(self, name: InequalityMeasure, epsilon: float | None) -> Estimates:
        check_choice("measure", name, [*_INEQUALITY, "atkinson"])
        if name == "atkinson":
            epsilon = 1.0 if epsilon is None else check_number("epsilon", epsilon, above=0, below=20)
            title = "Atkinson index"
            definition = f"1 - the power mean of y / μ of order 1 - ε, for ε = {epsilon:g}"
            compute: Callable[[Incomes], Linear] = partial(inequality.atkinson, epsilon=epsilon)
        elif epsilon is None:
            title, definition, compute = _INEQUALITY[name]
        else:
            raise SurveyError('epsilon= belongs to measure="atkinson". Leave it out.')
        logs = name in ("theil", "mld", "atkinson")
        if logs:
            self._require_logs(title, allows_zero=name == "theil" or (epsilon or 1) < 1)
        labels = ("decile", np.arange(1, 11)) if name == "decile_shares" else None
        measure = _everywhere(compute, outputs=10 if labels else 1, smooth=name not in ("qsr", "palma"), logs=logs)
        noted = self._noting_debts("the measure can leave its usual range, and is NaN unless the total is positive")
        if self.counts_bias:
            noted = noted._noting(
                "Caution: the model gives every domain much the same spread, so these limits cover less often than "
                "those of a mean or a rate, most of all in large domains."
            )
        return noted._wrap(Estimates, title, {"Measure": definition}, self.source.measure(measure), labels)

    def lorenz(self, quantiles: Any) -> LorenzEstimates:
        p = read_shares(np.arange(21) / 20 if quantiles is None else quantiles).given
        outcome = self.source.measure(_everywhere(partial(inequality.lorenz, p=p), outputs=len(p)))
        facts = {"Measure": "the share of all income that the poorest hold, linear within a row"}
        noted = self._noting_debts("the curve dips below zero, and is NaN unless the total is positive")
        result = noted._wrap(LorenzEstimates, "Lorenz curve", facts, outcome, ("quantile", p))
        result.has_debts = any(values.min(initial=0) < 0 for values in self.source.samples)
        return result

    def poverty(
        self, name: PovertyMeasure, line: Any, share: Any, median: WhoseMedian, line_column: str | None = None
    ) -> Estimates:
        """With `line_column`, the variable is already each row's income over its own line."""
        check_choice("measure", name, _POVERTY)
        if len(self.variables) > 1 or not len(self.source.samples[0]):
            raise SurveyError("Poverty is measured on one variable, which must have a value in some row.")
        title, definition, at_line = _POVERTY[name]
        lines = read_lines(line, share, median, self.source, self.context)
        outcome = self._measure(*_against_lines(at_line, lines), is_share=name == "rate")
        facts = {"Measure": definition, "Line": lines.description}
        extra = {"line": lines.values.ravel(), "line_se": lines.se.ravel()}
        if line_column is not None:
            facts["Line"] = f"each row's own {line_column}"
            extra = {}
        noted = self if name == "rate" else self._noting_debts("a shortfall can exceed the line")
        return noted._wrap(Estimates, title, facts, outcome, lines.labels, name == "rate", extra)


class WithMeasures(ABC):
    """What a result that holds CDFs gives beside them. Each measure's error follows from that of the curves."""

    @abstractmethod
    def _distributions(self) -> Distributions: ...

    def mean(self) -> Estimates:
        """The mean of each estimated distribution."""
        return self._distributions().mean()

    def gini(self) -> Estimates:
        """The Gini index of each estimated distribution."""
        return self._distributions().inequality("gini", None)

    def inequality(self, measure: InequalityMeasure = "theil", *, epsilon: float | None = None) -> Estimates:
        """A measure of inequality of each estimated distribution. The options are those of `svyinequality`."""
        return self._distributions().inequality(measure, epsilon)

    def lorenz(self, quantiles: Any = None) -> LorenzEstimates:
        """The Lorenz curve of each estimated distribution, as `svylorenz` gives it."""
        return self._distributions().lorenz(quantiles)

    def poverty(
        self, line: Any = None, *, share: Any = None, measure: PovertyMeasure = "rate", median: WhoseMedian = "overall"
    ) -> Estimates:
        """Poverty in each estimated distribution. The options are those of `svypoverty`."""
        return self._distributions().poverty(measure, line, share, median)
