"""The mean, inequality and poverty of any estimated distribution."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar, Unpack

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, Numbers, Seed
from pysvydesign.core.errors import SurveyError, counted, without_warnings
from pysvydesign.core.signatures import spelling_out_options
from pysvydesign.distribution import indices
from pysvydesign.distribution.coarsening import bracket_notes, top_code_notes
from pysvydesign.distribution.indices import Incomes, Linear
from pysvydesign.distribution.measures import Anchoring, Measure, Outcome, Source
from pysvydesign.distribution.named_measures import (
    InequalityMeasure,
    MeasureParameters,
    NamedMeasure,
    PovertyIndex,
    PovertyMeasure,
    inequality_index,
    poverty_index,
)
from pysvydesign.distribution.poverty_lines import (
    FindMedians,
    PovertyLine,
    WhoseMedian,
    against_lines,
    doubt_units,
    read_lines,
)
from pysvydesign.distribution.quantile_results import read_shares
from pysvydesign.distribution.two_groups import Side, share_dominance
from pysvydesign.estimates.covariances import Moved
from pysvydesign.estimates.curves import BandedEstimates
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.hypothesis import Hypothesis
from pysvydesign.estimates.inference import ANY_AMOUNT, Quantity, widened, with_limits, with_share_limits
from pysvydesign.estimates.layout import Context, Layout
from pysvydesign.estimates.plot_options import styled
from pysvydesign.estimates.record import Record, Scale, explaining_gaps, kept_covariance
from pysvydesign.estimates.side_by_side import of_each_variable
from pysvydesign.variance import intervals, robust
from pysvydesign.variance.contract import Scope
from pysvydesign.variance.replicated import ReplicatedScope

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BELOW_ZERO = 0.02  # of a domain, that a model may predict there without a warning
_MOST_SHORTFALL = 0.99  # of the line: Watts's index has no value for an income of nothing
_UNDERSTATED = "inequality is understated"
_UNDEFINED = "The estimate is NaN in {}: its denominator is zero or negative, or a group that it compares is empty."
_NO_REFERENCE = (
    "The limits are NaN in {}: they rest on the design-consistent rkm, which has no estimate of this measure there. "
    'Use method="ps".'
)
_UNMEASURED = (
    "The error is NaN in {}: the measure is undefined in the resampled populations, as the median gap is where no "
    "one is poor. Use a measure that always exists, such as the poverty gap."
)


class LorenzEstimates(BandedEstimates):
    """A Lorenz curve at some shares of the population."""

    def _pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        return LorenzEstimates(record)

    def dominance(self, alternative: Side = "greater") -> Hypothesis:
        """A test of Lorenz dominance between two domains, over the shares between 0 and 1 that were asked for.

        A small p-value says that the second's curve is `"greater"`, and so more equal, or `"less"`, at every one.
        """
        return share_dominance(self.record, alternative, "Lorenz")

    @styled()
    def plot(
        self, ax: "Axes | None" = None, *, level: float | None = None, band: bool = False, rng: Seed = None
    ) -> "Axes":
        """The curve under the line of equality, with its intervals or, with `band=True`, its band. Returns the Axes."""
        from pysvydesign.estimates import plots

        level = self._level(level)
        limits = self._shaded_limits(level, band, rng)
        return plots.shares_held(ax, self.record, limits, "Poorest share of the population", plots.shading(level, band))


class _CutWatch:
    """Computes a share ratio, once for each of a domain's variables in turn, and keeps what Eurostat's rule did to it.

    That rule counts the row at a quantile as wholly below it.
    """

    def __init__(self, ratio: Measure, domains: int, variables: int) -> None:
        self._ratio = ratio
        self._done = np.zeros(domains, dtype=np.intp)
        #: How far each ratio is from the one that splits that row, whose error the influence values give.
        self.rounding = np.zeros((domains, variables))

    def compute(self, domain: int, incomes: Incomes) -> Linear:
        found = self._ratio.compute(domain, incomes)
        if incomes.is_curve:
            return found
        as_curve = replace(incomes, is_curve=True)
        vars(as_curve).update(order=incomes.order, running=incomes.running, quantile=incomes.quantile)  # no second sort
        split = self._ratio.compute(domain, as_curve)
        self.rounding[domain, self._done[domain]] = np.nan_to_num(found.estimate - split.estimate)
        self._done[domain] += 1
        return found


def _everywhere(compute: Callable[[Incomes], Linear], **properties: Any) -> Measure:
    return Measure(lambda _, incomes: compute(incomes), **properties)


Options = ParamSpec("Options")
Result = TypeVar("Result", bound=Estimates)


def _counting_bias(
    measure: Callable[Concatenate["Distributions", Options], Result],
) -> Callable[Concatenate["Distributions", Options], Result]:
    """Takes the measure of the reference too, if there is one, and rests the limits on that."""

    @wraps(measure)
    def of_both(distributions: "Distributions", /, *args: Options.args, **options: Options.kwargs) -> Result:
        found = measure(distributions, *args, **options)
        if distributions.reference is None:
            return found
        with without_warnings():
            reference = measure(distributions.reference, *args, **options).record
        is_lost = np.isnan(reference.estimate) & ~np.isnan(found.record.estimate)
        return type(found)(found.record.resting_on(reference).doubting(_NO_REFERENCE, is_lost))

    return of_both


@dataclass(frozen=True)
class Distributions:
    """Estimated CDFs, with what is to be said of them."""

    source: Source
    context: Context
    variables: list[str]
    find_medians: FindMedians
    #: For small domains: gives a record of shares the limits that their CDFs have.
    with_share_limits: Callable[[Record], Record] | None = None
    #: For small domains: moves a measure's outcome to add up to an overall figure, and gives a note on the move.
    benchmarked: Callable[[Measure, Outcome, bool], tuple[Outcome, list[str]]] | None = None
    #: Design-consistent curves, where these keep their model's bias.
    reference: "Distributions | None" = None

    @property
    def _has_debts(self) -> bool:
        return any(values.min(initial=0) < 0 for values in self.source.samples)

    def _measure(
        self, measure: Measure, anchoring: Anchoring | None = None, is_share: bool = False
    ) -> tuple["Distributions", Outcome]:
        """The outcome, and these distributions with what is to be said of it."""
        outcome = self.source.measure(measure, anchoring)
        if is_share:
            outcome = replace(outcome, estimate=np.clip(outcome.estimate, 0, 1))
        if self.benchmarked is None:
            return self._stating_linearisation(measure), outcome
        outcome, notes = self.benchmarked(measure, outcome, is_share)
        return self._noting(*notes), outcome

    def _stating_linearisation(self, measure: Measure) -> "Distributions":
        """A method that does not reweight the sample has said so already."""
        scope = self.source.by_domain
        if measure.smooth or not self.source.is_weighted_sample or not isinstance(scope, ReplicatedScope):
            return self
        variance = f"{self.context.facts['Variance']}; of linearised values, since the measure rests on a quantile"
        return replace(self, context=self.context.stating({"Variance": variance}))

    def _of_amounts(
        self, measure: Measure, with_debts: str, anchoring: Anchoring | None = None
    ) -> tuple["Distributions", Outcome]:
        """For a measure that negative values upset. Those of the sample count, and those of a model alone do not."""
        if self._has_debts:
            return self._noting_debts(with_debts)._measure(measure, anchoring)
        noted = self._doubting(
            self.source.below_zero() > _MOST_BELOW_ZERO,
            f"The model puts over {_MOST_BELOW_ZERO:.0%} of {{}} below zero, where no sampled value is. Those count as "
            "zero, and the measure may be far off. Use a model on a log scale, or another method.",
        )
        return noted._measure(replace(measure, floor=0.0), anchoring)

    def _doubting(self, domains: Bools, message: str) -> "Distributions":
        return replace(self, context=self.context.doubting(message, np.flatnonzero(domains)))

    def _noting(self, *notes: str) -> "Distributions":
        return replace(self, context=self.context.noting(*notes))

    def _noting_coarsening(self, with_top_code: str, reach: float = np.inf) -> "Distributions":
        """`reach` is the largest value that bears on the measure."""
        if self.source.by_domain.design.merged is not None:  # merged rows hide their ties
            return self
        notes: list[str] = []
        for variable, name in enumerate(self.variables):
            notes += top_code_notes(name, self.source.parts_of_sample(variable), with_top_code, reach)
            notes += bracket_notes(name, self.source.samples[variable])
        return self._noting(*notes)

    def _noting_debts(self, consequence: str) -> "Distributions":
        noted = self
        for name, values in zip(self.variables, self.source.samples, strict=True):
            if negative := int(np.count_nonzero(values < 0)):
                noted = noted._noting(
                    f"{name} is negative in {counted(negative, 'row')}. They count as they are, so {consequence}."
                )
        return noted

    def _require_values(self, index: NamedMeasure, subject: str, alternative: str) -> None:
        if not index.logs:
            return
        allows_zero = index.takes == "non-negative"
        for name, values in zip(self.variables, self.source.samples, strict=True):
            if bad := int(np.count_nonzero(values < 0 if allows_zero else values <= 0)):
                fault, kept = ("negative", ">=") if allows_zero else ("zero or negative", ">")
                raise SurveyError(
                    f"{index.title} undefined: {name!r} is {fault} in {counted(bad, 'row')}. Use {alternative}, "
                    f'which takes them. subset="{name} {kept} 0" leaves them out, but they are the very poorest, so '
                    f"{subject} would be understated."
                )

    def _layout(self, labels: tuple[str, Any] | None) -> Layout:
        domains = len(self.context.n)
        if labels is None:
            return Layout.of_names(self.variables, domains)
        name, points = labels
        return replace(Layout.of_grids(self.variables, name, domains, [points] * len(self.variables)), order=None)

    def _record(
        self,
        title: str,
        facts: dict[str, str],
        outcome: Outcome,
        labels: tuple[str, Any] | None = None,
        is_share: bool = False,
        extra: dict[str, Floats] | None = None,
        quantity: Quantity = ANY_AMOUNT,
    ) -> Record:
        interval: intervals.Interval = intervals.wald
        rule = "Wald"
        if is_share and not self.context.counts_bias:
            interval = intervals.ForProportion(intervals.logit)
            rule = "logit"
        columns = {} if outcome.mse is None else {"rmse": np.sqrt(outcome.mse)}
        facts = facts | {"Intervals": f"{rule}, on the estimated RMSE" if self.context.counts_bias else rule}
        context = self.context.stating(facts)
        layout = self._layout(labels)
        if context.gaps_explained:  # those of the CDFs, but not those of this measure alone
            lost = np.isnan(outcome.estimate).reshape(len(context.n), -1).any(axis=1) & self.source.defined
            context = context.doubting(_UNDEFINED, np.flatnonzero(lost))
            unmeasured = np.isnan(outcome.variance) & ~np.isnan(outcome.estimate)
            context = context.doubting(_UNMEASURED, np.unique(layout.domain[unmeasured]))
        covariance = outcome.covariance
        if outcome.mse is None and not context.is_part:
            covariance = kept_covariance(covariance, len(outcome.estimate))
        se = np.sqrt(outcome.variance)
        scale: Scale = "share" if is_share else "amount"
        extra = columns | (extra or {})
        record = Record(title, context, layout, outcome.estimate, se, covariance, scale, interval, extra=extra)
        record = replace(record, influence=outcome.influence if outcome.move is None else None)
        if is_share and self.with_share_limits is not None:
            record = self.with_share_limits(replace(record, shape=intervals.Shape(offset=outcome.offset)))
        elif outcome.measured_as is None:
            record = replace(record, wider_error=columns["rmse"] if context.counts_bias else None)
        elif is_share:
            record = with_share_limits(record, outcome.measured_as[0], unconfined=self.source.unconfined)
        else:
            record = with_limits(record, *outcome.measured_as, quantity=quantity)
            if context.robust and outcome.rounding is not None:
                record = widened(record, outcome.rounding)
        if outcome.move is not None and context.counts_bias:
            record = replace(record, excess=Moved(covariance, se, record.error, layout.domain, outcome.move))
        return explaining_gaps(record)

    def _bounded(self, most: float, record: Record) -> Estimates:
        """Without debts, the measure lies from 0 to `most`. Classical limits stay plain Wald's, as R's are."""
        if not self._has_debts and (self.context.robust or self.context.counts_bias):
            record = replace(record, bounds=(0, most))
        return Estimates(record)

    def _without_impossible(self, outcome: Outcome, most: float) -> tuple["Distributions", Outcome]:
        if self._has_debts or not self.source.irregular:
            return self, outcome
        outside = (outcome.estimate < -1e-9) | (outcome.estimate > most + 1e-9)
        noted = self._doubting(
            outside.reshape(len(self.context.n), -1).sum(axis=1) > 0,
            "The estimate is NaN in {}: the method's raw curve falls so far that the measure leaves its range. Use "
            'a method whose curve never falls, such as "pseudo_el" or "ps".',
        )
        known = np.where(outside, np.nan, 1)
        return noted, replace(outcome, estimate=outcome.estimate * known, variance=outcome.variance * known)

    def _far_beyond_sample(self, means: Floats) -> Bools:
        """The domains whose mean is further from the sampled values than those are wide."""
        by_variable = means.reshape(len(self.context.n), -1).T
        is_far = np.zeros(len(self.context.n), dtype=bool)
        for estimates, values in zip(by_variable, self.source.samples, strict=True):
            if len(values) and (width := np.ptp(values)) > 0:
                is_far |= (estimates > values.max() + width) | (estimates < values.min() - width)
        return is_far

    @_counting_bias
    def mean(self) -> Estimates:
        noted, outcome = self._measure(_everywhere(indices.mean, linear=True))
        noted = noted._doubting(
            self._far_beyond_sample(outcome.estimate),
            "The mean of {} lies far beyond every sampled value. Check the working model: with a response on a log "
            "scale, an auxiliary that is an amount usually needs log() too.",
        )
        noted = noted._noting_coarsening("the mean is too low")
        facts = {"Measure": "the mean of the estimated distribution"}
        return noted._bounded(np.inf, noted._record("Mean", facts, outcome))

    @_counting_bias
    def inequality(self, name: InequalityMeasure, **parameters: Unpack[MeasureParameters]) -> Estimates:
        index = inequality_index(name, parameters)
        self._require_values(index, "inequality", "the Gini index")
        outputs = 1 if index.labels is None else len(index.labels[1])
        measure = _everywhere(index.compute, outputs=outputs, smooth=index.cuts is None, logs=index.logs)
        with_debts = "the measure can leave its usual range, and is NaN unless the total is positive"
        if index.cuts is None:
            noted, outcome = self._of_amounts(measure, with_debts)
        else:
            cuts = _CutWatch(measure, len(self.context.n), len(self.variables))
            noted, outcome = self._of_amounts(replace(measure, compute=cuts.compute), with_debts)
            outcome = replace(outcome, rounding=cuts.rounding.ravel() * (outcome.variance > 0))
        if self.context.counts_bias:
            noted = noted._noting(
                "Caution: the model gives every domain much the same spread, so this says little of how domains "
                "differ, beyond what their auxiliaries and groups show."
            )
        noted = noted._noting_coarsening(_UNDERSTATED)
        noted, outcome = noted._without_impossible(outcome, index.most)
        noted = replace(noted, context=replace(noted.context, estimand="spread"))
        is_spread = index.labels is None and not self._has_debts
        quantity = Quantity(robust.spread_limits) if is_spread else ANY_AMOUNT
        record = noted._record(index.title, {"Measure": index.definition}, outcome, index.labels, quantity=quantity)
        return noted._bounded(index.most, record)

    @_counting_bias
    def lorenz(self, quantiles: Numbers | None) -> LorenzEstimates:
        p = read_shares(np.arange(21) / 20 if quantiles is None else quantiles).given
        measure = _everywhere(partial(indices.lorenz, p=p), outputs=len(p))
        noted, outcome = self._of_amounts(measure, "the curve dips below zero, and is NaN unless the total is positive")
        noted = noted._noting_coarsening(_UNDERSTATED)
        facts = {"Measure": "the share of all income that the poorest hold, linear within a row"}
        record = noted._record("Lorenz curve", facts, outcome, ("quantile", p))
        least = -np.inf if self._has_debts else 0
        return LorenzEstimates(replace(record, bounds=(least, record.layout.points)))

    @_counting_bias
    def poverty(
        self,
        name: PovertyMeasure,
        line: PovertyLine,
        share: Numbers | None,
        median: WhoseMedian,
        line_column: str | None = None,
    ) -> Estimates:
        """With `line_column`, the variable is already each row's income over its own line."""
        index = poverty_index(name)
        if len(self.variables) > 1 or self.context.is_part or not len(self.source.samples[0]):
            raise SurveyError("Poverty is measured on one variable, which must have a value in some row.")
        self._require_values(index, "poverty", "the poverty gap")
        lines = read_lines(line, share, median, self.source, self.context, self.find_medians)
        if line_column is None:
            doubt_units(lines, self.source.samples[0])
        measure, anchoring = against_lines(index, lines, self.source.by_domain)
        facts = {"Measure": index.definition + lines.defining, "Line": lines.description}
        extra = {"line": lines.values.ravel(), "line_se": lines.se.ravel()}
        if line_column is not None:
            facts = {"Measure": index.definition, "Line": f"each row's own {line_column}"}
            extra = {}
        noted = self._noting(*lines.notes)._noting_coarsening("the line lies where values are hidden", lines.reach)
        if index.is_share:
            noted, outcome = noted._measure(measure, anchoring, is_share=True)
            return Estimates(noted._record(index.title, facts, outcome, lines.labels, True, extra))
        noted, outcome = noted._of_amounts(measure, "a shortfall can exceed the line", anchoring)
        quantity = ANY_AMOUNT
        if outcome.measured_as is not None and measure.linear:
            quantity = Quantity(term=self._unseen_terms(index, outcome.measured_as[0], lines.values))
        record = noted._record(index.title, facts, outcome, lines.labels, False, extra, quantity=quantity)
        return noted._bounded(index.most, record)

    def _unseen_terms(self, index: PovertyIndex, scope: Scope, lines: Floats) -> Floats:
        """For each domain and line, the measure of one poor unit that the sample may have missed."""
        values = self.source.samples[0]
        terms = np.zeros(lines.shape)
        for domain in np.flatnonzero(scope.sizes):
            rows = scope.members(domain) if len(values) == len(scope.weights) else slice(None)
            for position, line in enumerate(lines[domain]):
                shortfall = min(indices.typical_shortfall(values[rows], line), _MOST_SHORTFALL)
                unit = Incomes(np.array([line * (1 - shortfall)]), np.ones(1))
                terms[domain, position] = index.at_line(unit, line).estimate
        return terms.ravel()


class WithMeasures(ABC):
    """What a result that holds CDFs gives beside them. Each measure's error follows from that of the curves."""

    @abstractmethod
    def _distributions(self) -> Distributions: ...

    @of_each_variable
    def mean(self) -> Estimates:
        """The mean of each estimated distribution."""
        return self._distributions().mean()

    @of_each_variable
    def gini(self) -> Estimates:
        """The Gini index of each estimated distribution."""
        return self._distributions().inequality("gini")

    @spelling_out_options
    @of_each_variable
    def inequality(self, measure: InequalityMeasure = "theil", **parameters: Unpack[MeasureParameters]) -> Estimates:
        """A measure of inequality of each estimated distribution. The options are those of `svyinequality`."""
        return self._distributions().inequality(measure, **parameters)

    @of_each_variable
    def lorenz(self, quantiles: Numbers | None = None) -> LorenzEstimates:
        """The Lorenz curve of each estimated distribution, as `svylorenz` gives it."""
        return self._distributions().lorenz(quantiles)

    def poverty(
        self,
        line: PovertyLine = None,
        *,
        share: Numbers | None = None,
        measure: PovertyMeasure = "rate",
        median: WhoseMedian = None,
    ) -> Estimates:
        """Poverty in each estimated distribution. The options are those of `svypoverty`."""
        return self._distributions().poverty(measure, line, share, median)
