"""Predictive margins and average effects: predictions averaged over the sample (Graubard and Korn 1999)."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Bools, Floats, Ints, compress
from pysvydesign.core.errors import SurveyError
from pysvydesign.design.editing import subset_rows
from pysvydesign.design.selection import select
from pysvydesign.estimates.layout import Context, Footprint
from pysvydesign.estimates.record import Record
from pysvydesign.estimates.testing import replaced_df
from pysvydesign.formula.labels import label_text
from pysvydesign.formula.matrix import columns_read
from pysvydesign.formula.terms import FormulaLike, Term
from pysvydesign.models.base import Covariates, PredictionRule
from pysvydesign.models.fit import UNIDENTIFIED, Fit, MeasuredEstimates, Outputs
from pysvydesign.models.likelihood import row_blocks
from pysvydesign.models.predictions import PredictedEstimates
from pysvydesign.models.ratios import with_tests
from pysvydesign.models.settings import Setting, Settings, Values, category_names, crossed, with_values
from pysvydesign.models.solution import Linearised, with_replicates
from pysvydesign.variance import intervals
from pysvydesign.variance.contract import Rows, Scope

_MOST_INFLUENCE = 100_000_000  # entries: every fitted row moves every group's estimates
Comparison: TypeAlias = Literal["difference", "ratio"]
#: The estimates of each group that has a model.
_Parts: TypeAlias = list[Linearised]
_WHERE = "the margins"
#: A slope is a central difference over this share of the covariate's deviation, or of its value where that is less.
_STEP = 1e-4


@dataclass(frozen=True)
class _Scenario:
    """One group's rows with some covariates changed, and what each row's prediction is multiplied by."""

    rows: Covariates
    factor: Floats


@dataclass(frozen=True)
class Group:
    """The rows that an average is taken over: their positions among those of the domain whose model predicts them."""

    domain: int
    rows: Ints


@dataclass(frozen=True)
class Predictor:
    """One domain's way to predict, and the estimates that it needs."""

    outcome: PredictionRule
    coefficients: Linearised

    def total(self, coefficients: Floats, scenarios: Sequence[_Scenario]) -> Floats:
        """The (sets, rows, outputs) sums over the scenarios, for (sets, size) coefficients."""
        terms = (each.factor[:, None] * self.outcome.predict(coefficients, each.rows) for each in scenarios)
        return reduce(np.add, terms)

    def repeated(self, coefficients: Floats, scenarios: Sequence[_Scenario], weights: Floats) -> Floats:
        """The (sets, outputs) averages, each with its own coefficients and weights."""
        totals = [
            (weights[sets, None] @ self.total(coefficients[sets], scenarios))[:, 0]
            for sets in row_blocks(len(weights), weights.shape[1], least=1)
        ]
        return np.concatenate(totals) / weights.sum(axis=1, keepdims=True)

    def average(self, scenarios: Sequence[_Scenario], weights: Floats, members: Ints) -> Linearised:
        """Over some of the domain's rows. Every row moves it through the coefficients, and those also directly."""
        weights = weights[members]
        coefficients = self.coefficients.value
        predictions = self.total(coefficients[None], scenarios)[0]
        shares = weights / weights.sum()
        value = shares @ predictions
        gradient = np.zeros((len(value), len(coefficients)))
        for scenario in scenarios:
            for rows in row_blocks(len(weights), gradient.size):
                slopes = self.outcome.gradient(coefficients, scenario.rows.take(rows))
                sums = (shares[rows] * scenario.factor[rows]) @ slopes.reshape(len(slopes), -1)
                gradient += sums.reshape(gradient.shape)
        influence = gradient @ self.coefficients.influence
        influence[:, members] += (predictions - value).T / weights.sum()
        return Linearised(value, influence, None, gradient)


@np.errstate(all="ignore")
def _averages(
    scope: Scope, predictors: Mapping[int, Predictor], groups: Sequence[Group], scenarios: Sequence[Sequence[_Scenario]]
) -> list[Linearised]:
    """Each group's, with influence values for all rows of its domain."""
    by_domain: dict[int, list[int]] = {}
    for position, group in enumerate(groups):
        by_domain.setdefault(group.domain, []).append(position)
    parts = {}
    for domain, positions in by_domain.items():
        weights = scope.weights[scope.members(domain)]
        each = [predictors[domain].average(scenarios[g], weights, groups[g].rows) for g in positions]
        parts[domain] = Linearised.joined(each)

    def repeat(domain: int, block: slice, weights: Floats) -> Floats:
        predictor = predictors[domain]
        assert predictor.coefficients.replicates is not None
        found = []
        for g in by_domain[domain]:
            rows = groups[g].rows
            in_group = weights if len(rows) == weights.shape[1] else weights[:, rows]
            found.append(predictor.repeated(predictor.coefficients.replicates[block], scenarios[g], in_group))
        return np.hstack(found)

    if all(predictor.coefficients.replicates is not None for predictor in predictors.values()):
        parts = with_replicates(scope, parts, repeat)
    by_group: dict[int, Linearised] = {}
    for domain, positions in by_domain.items():
        by_group.update(zip(positions, parts[domain].split(len(positions)), strict=True))
    return [by_group[position] for position in range(len(groups))]


@dataclass(frozen=True)
class Grouping:
    """The model's own domains, divided by `by=` and narrowed by `subset=`. These are the result's domains."""

    fit: Fit
    context: Context
    #: Those of the result's domains that have a model, by their number.
    groups: Mapping[int, Group]
    description: str = "the fitted rows"

    @classmethod
    def read(cls, fit: Fit, by: FormulaLike | None, subset: Any) -> "Grouping":
        context = fit.context_for(fit.design_df)
        if by is None and subset is None:
            return cls(fit, context, {d: Group(d, np.arange(fit.scope.sizes[d])) for d in fit.models})

        state = fit.state if subset is None else subset_rows(fit.state, subset)
        everyone = np.arange(len(state.frame))
        fitted = fit.scope.rows.take(everyone)
        place = np.full(len(everyone), -1)  # of each row, among the fitted rows of its domain
        domain = np.zeros(len(everyone), dtype=np.intp)
        for number in range(fit.scope.count):
            rows = fitted[fit.scope.members(number)]
            place[rows] = np.arange(len(rows))
            domain[rows] = number
        is_chosen = place >= 0 if state.subset is None else (place >= 0) & state.subset
        if not is_chosen.any():
            raise SurveyError("No fitted row is in the subset: all of its rows lack a variable of the model.")
        selection = select(replace(state, subset=is_chosen), [], by, na_rm=True)

        index = selection.scope.rows.take(everyone)
        width = selection.scope.count
        within = 0 if selection.scope.domain is None else selection.scope.domain
        codes, used = compress(domain[index] * width + within, fit.scope.count * width)
        scope = state.design.within(Rows(index, codes if len(used) > 1 else None, len(used)))
        labels = {name: values[used // width] for name, values in context.domains.items()}
        labels |= {name: values[used % width] for name, values in selection.domains.items()}
        groups = {
            number: Group(parent, place[index[scope.members(number)]])
            for number, parent in enumerate((used // width).tolist())
            if parent in fit.models
        }
        if not groups:
            raise SurveyError("The subset's rows are all in domains where the model has no fit.")

        df = scope.precision.df if context.robust else scope.df
        notes = (*context.notes, *state.notes[len(fit.state.notes) :], *selection.notes)
        context = replace(context, domains=labels, df=df, n=scope.respondents, notes=notes)
        context = replace(context, levels={**context.levels, **selection.levels})
        context = replace(context, footprint=Footprint.of(scope)).doubting_thin_domains()
        if fit.df is not None:
            context = replace(context, df=replaced_df(df, fit.df))
        description = "the fitted rows" if by is None else "each group's fitted rows"
        if subset is not None:
            description += f" that meet {state.conditions[-1] or 'a mask'}"
        return cls(fit, context, groups, description)

    def check_size(self, estimates: int) -> None:
        """`estimates` is how many each group has."""
        most_groups = np.bincount([group.domain for group in self.groups.values()]).max()
        rows = len(self.fit.data)
        if most_groups > 1 and most_groups * estimates * rows > _MOST_INFLUENCE:
            raise SurveyError(
                f"{most_groups * estimates:,} margins by {rows:,} fitted rows are over the limit of "
                f"{_MOST_INFLUENCE:,}. Ask for fewer values, or for some groups at a time with subset=."
            )

    def context_beside(self, covariates: Collection[str], facts: Mapping[str, str]) -> Context:
        """A variable that both groups the rows and is set in them needs two columns."""
        domains = {name + "_by" * (name in covariates): labels for name, labels in self.context.domains.items()}
        return replace(self.context, domains=domains).stating(facts)

    def measure(self, parts: Sequence[Linearised], changed: Collection[str]) -> MeasuredEstimates:
        """From each group's estimates. A domain's groups share its coefficients, so they are measured as one."""
        fit = self.fit
        size = len(parts[0].value)
        by_domain: dict[int, list[Linearised]] = {}
        slots = {}
        for (number, group), part in zip(self.groups.items(), parts, strict=True):
            siblings = by_domain.setdefault(group.domain, [])
            slots[number] = (group.domain, len(siblings))
            siblings.append(part)
        joined = {domain: _without_gaps(Linearised.joined(siblings)) for domain, siblings in by_domain.items()}
        width = max(map(len, by_domain.values()))

        count = len(self.context.n)
        starts = np.zeros(count, dtype=np.intp)
        is_known = np.zeros((count, size), dtype=bool)
        for (number, (domain, slot)), part in zip(slots.items(), parts, strict=True):
            starts[number] = (domain * width + slot) * size
            is_known[number] = ~np.isnan(part.value)
        gradients = {domain: part.gradient for domain, part in joined.items()}
        found = fit.without_lone_df(fit.measure(joined, fit.design_df), gradients, changed)
        found = found.take((starts[:, None] + np.arange(size)).ravel())

        def shown(values: Floats) -> Floats:
            return np.where(is_known.ravel(), values, np.nan)

        df = np.minimum(found.df, np.repeat(self.context.df, size))
        error = None if found.error is None else shown(found.error)
        return replace(found, estimate=shown(found.estimate), se=shown(found.se), df=df, error=error)


def _without_gaps(part: Linearised) -> Linearised:
    """Zeros stand in for what is unknown, so that no NaN reaches the variance of the rest."""
    if not np.isnan(part.value).any():
        return part
    assert part.gradient is not None
    replicates = None if part.replicates is None else np.nan_to_num(part.replicates)
    return Linearised(
        np.nan_to_num(part.value), np.nan_to_num(part.influence), replicates, np.nan_to_num(part.gradient)
    )


@dataclass(frozen=True)
class Averager:
    """Averages one fit's predictions over groups of its own rows."""

    fit: Fit
    predictors: Mapping[int, Predictor]
    outputs: Outputs
    grouping: Grouping
    #: For each domain of a Cox model, the times that are after its follow-up.
    too_late: Mapping[int, Bools] = field(default_factory=dict)

    def _sum(self, frames: Sequence[tuple[pd.DataFrame, Floats]]) -> _Parts:
        """The average of Σ factor × prediction, over some versions of the rows. NaN where the model cannot tell."""
        fit = self.fit
        groups = list(self.grouping.groups.values())
        scenarios: list[list[_Scenario]] = [[] for _ in groups]
        is_unknown = np.zeros(len(groups), dtype=bool)
        for frame, factor in frames:
            covariates = fit.covariates(frame, _WHERE)
            for position, group in enumerate(groups):
                rows = fit.scope.members(group.domain)[group.rows]
                chosen = covariates.take(rows)
                is_unknown[position] |= fit.unidentified(group.domain, chosen, _WHERE).any()
                scenarios[position].append(_Scenario(fit.models[group.domain].in_basis(chosen), factor[rows]))
        parts = _averages(fit.scope, self.predictors, groups, scenarios)
        if not all(np.isfinite(part.value).all() for part in parts):
            raise SurveyError("A margin is undefined or infinite: its values lie too far outside the fitted rows.")
        for position in np.flatnonzero(is_unknown).tolist():
            parts[position].value[:] = np.nan
        return parts

    def _margin(self, values: Values) -> _Parts:
        return self._sum([(with_values(self.fit.data, values), np.ones(len(self.fit.data)))])

    def _slope(self, name: str, values: Values) -> _Parts:
        frame = with_values(self.fit.data, values)
        centre = frame[name].to_numpy(dtype=float)
        seen = self.fit.data[name].to_numpy(dtype=float)
        step = _STEP * np.clip(np.abs(centre), 1e-3 * seen.std(), seen.std())
        # At an end of the fitted values, a spline or a root may be defined on one side only. A one-sided
        # difference is less exact, so its step is shorter.
        step[(centre == seen.min()) | (centre == seen.max())] /= 1000
        above = np.where(centre <= seen.max(), np.minimum(centre + step, seen.max()), centre + step)
        below = np.where(centre >= seen.min(), np.maximum(centre - step, seen.min()), centre - step)
        factor = 1 / (above - below)
        return self._sum([(with_values(frame, {name: above}), factor), (with_values(frame, {name: below}), -factor)])

    def margins(self, formula: FormulaLike | None, at: Mapping[str, Any] | None) -> PredictedEstimates:
        settings = Settings(self.fit, at)
        chosen = {term.name: settings.of(term) for term in settings.terms(formula)}
        keys, cases = crossed(list((chosen | settings.fixed).values()))
        self.grouping.check_size(len(cases) * self.outputs.count)
        parts = [self._margin(values) for values in cases]
        variable = np.zeros(len(cases), dtype=np.intp)
        return self._result(
            "Predictive margins", parts, [self.fit.kind.response], variable, keys, self.outputs, cases[0]
        )

    def effects(self, formula: FormulaLike, at: Mapping[str, Any] | None, type: Comparison) -> PredictedEstimates:
        """Ratios are given as their logarithms."""
        settings = Settings(self.fit, at)
        terms = settings.terms(formula)
        if not terms:
            raise SurveyError('formula names no covariate. Write, for example, "~sex + age".')
        compared = {term.name: settings.of(term) for term in terms if not settings.is_measurement(term)}
        keys, cases = crossed([entry for name, entry in settings.fixed.items() if name not in compared])
        per_case = sum(len(compared[term.name].values) if term.name in compared else 1 for term in terms)
        self.grouping.check_size(len(cases) * per_case * self.outputs.count)
        found: list[dict[str, _Parts]] = []
        for values in cases:
            found.append({})
            for term in terms:
                if term.name in compared:
                    found[-1] |= self._comparisons(compared[term.name], values, type)
                else:
                    _check_slope(settings, term, type)
                    found[-1][term.name] = self._slope(term.name, values)

        names = list(found[0])
        parts = [part for entry in found for part in entry.values()]
        keys = {name: labels.repeat(len(names)) for name, labels in keys.items()}
        outputs = replace(self.outputs, scale="signed", average_interval=intervals.wald)
        changed = [*columns_read(terms, self.fit.data.columns), *settings.fixed]
        title = "Average effects" if type == "difference" else "Log ratios of margins"
        result = self._result(title, parts, names, np.tile(np.arange(len(names)), len(cases)), keys, outputs, changed)
        return PredictedEstimates(with_tests(result.record), result.covariates, category_names(self.fit))

    @np.errstate(all="ignore")
    def _comparisons(self, setting: Setting, values: Values, type: Comparison) -> dict[str, _Parts]:
        """Each category against the first."""
        if len(setting.values) < 2:
            raise SurveyError(f"{setting.name!r} has one value here, so there is nothing to compare. Give it more.")
        margins = [self._margin({**values, **level}) for level in setting.values]
        if type == "ratio":
            known = [part for margin in margins for part in margin if not np.isnan(part.value).any()]
            if not all(_is_positive(part) for part in known):
                raise SurveyError('A ratio needs margins above zero, in every replicate too. Use type="difference".')
            margins = [[part.logarithm() for part in margin] for margin in margins]
        difference = np.kron([[-1.0, 1.0]], np.eye(self.outputs.count))
        sign = "-" if type == "difference" else "/"
        return {
            f"{setting.name}: {label_text(label)} {sign} {label_text(setting.labels[0])}": [
                Linearised.joined(pair).mapped(difference) for pair in zip(margins[0], level, strict=True)
            ]
            for label, level in zip(setting.labels[1:], margins[1:], strict=True)
        }

    def _result(
        self,
        title: str,
        cases: Sequence[_Parts],
        variables: list[str],
        variable: Any,
        keys: Mapping[str, pd.Index],
        outputs: Outputs,
        changed: Collection[str],
    ) -> PredictedEstimates:
        """`changed` is the columns that were given other values."""
        fit = self.fit
        grouping = self.grouping
        found = grouping.measure([Linearised.joined(parts) for parts in zip(*cases, strict=True)], changed)
        layout = outputs.layout(len(grouping.context.n), variables, variable, keys)
        facts = {"Averaged over": f"{grouping.description}, whose own sampling error is counted"}
        robust = "robust " if grouping.context.robust else ""
        if isinstance(outputs.average_interval, intervals.ForProportion):
            facts["Intervals"] = f"{robust}logit"
        elif outputs.average_interval is not intervals.wald:
            facts["Intervals"] = f"{robust}Wald on the {fit.kind.link} scale"
        context = grouping.context_beside(keys, facts)
        record = found.record(title, context, layout, outputs.scale, outputs.average_interval)
        has_model = np.isin(layout.domain, list(grouping.groups))
        record = self._within_follow_up(record.doubting(UNIDENTIFIED, np.isnan(record.estimate) & has_model))
        covariates = pd.DataFrame(layout.keys, index=pd.RangeIndex(len(layout.domain)))
        return PredictedEstimates(record, covariates, category_names(fit))

    def _within_follow_up(self, record: Record) -> Record:
        shape = (len(record.context.n), -1, self.outputs.count)
        by_domain = np.zeros(len(record.estimate), dtype=bool).reshape(shape)
        for number, group in self.grouping.groups.items():
            by_domain[number] = self.too_late.get(group.domain, False)
        is_late = by_domain.ravel()
        estimate = np.where(is_late, np.nan, record.estimate)
        se = np.where(is_late, np.nan, record.se)
        message = "Survival is NaN in {} at times after follow-up has ended there."
        return replace(record, estimate=estimate, se=se).doubting(message, is_late)


def _is_positive(part: Linearised) -> bool:
    return bool((part.value > 0).all() and (part.replicates is None or (part.replicates > 0).all()))


def _check_slope(settings: Settings, term: Term, type: Comparison) -> None:
    settings.require_smooth(term.name)
    if type == "ratio":
        raise SurveyError(
            f"{term.name!r} is a measurement, so its effect is a slope and no ratio. Take the margins at two of its "
            "values, and divide them with svycontrast."
        )
