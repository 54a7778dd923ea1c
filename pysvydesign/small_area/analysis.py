"""What the small-domain methods share: the rows and cells of one call, and the account of its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from pysvydesign.auxiliary import frames
from pysvydesign.auxiliary.missing import Respondents, for_respondents
from pysvydesign.calls.measuring import context_of
from pysvydesign.calls.method import Request
from pysvydesign.cdf.medians import MedianFinder
from pysvydesign.cdf.reweighted import HAJEK
from pysvydesign.core.arrays import Floats, Ints, Numbers, group_sums
from pysvydesign.core.errors import Notes, SurveyError, counted, listing
from pysvydesign.design.calibration import FixedFactors
from pysvydesign.design.population import CellCounts, Population
from pysvydesign.design.selection import Selection, select
from pysvydesign.distribution.measures import effective_rows
from pysvydesign.estimates.layout import Context, Points, literal_text
from pysvydesign.formula.columns import as_factor, as_number
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.matrix import columns_read
from pysvydesign.formula.terms import Formula, FormulaLike, Term, one_sided, some_terms
from pysvydesign.small_area import composite
from pysvydesign.small_area.base import DomainErrors, DomainEstimator, Persons
from pysvydesign.small_area.benchmarks import AreaTable
from pysvydesign.small_area.results import DomainEstimates, domain_record
from pysvydesign.small_area.uncertainty import BorrowingErrors
from pysvydesign.variance.contract import Rows, Total
from pysvydesign.variance.tally import Tally

_Result = TypeVar("_Result", bound=DomainEstimates)
_MOST_DISAGREEMENT = 4  # standard errors, between the means of an auxiliary in the sample and in the frame
_MOST_GAPS = 0.02  # of a domain's units, that may lack an auxiliary without a warning
_BELOW_ZERO = (
    "The model predicts negative values, though none was sampled. If there can be none, pass bounds=(0, None), or "
    'transform="log".'
)


def _read_groups(request: Request, population: Population, groups: FormulaLike | None) -> tuple[Term, ...]:
    state = request.state
    if groups is not None:
        if request.aux:
            raise SurveyError(
                f'method="{request.method}" borrows through aux, not groups. Add them to aux=, as in "~x + group".'
            )
        return one_sided(groups, state.frame.columns, "groups")
    if request.aux or state.sampling is None:
        return ()
    strata = state.sampling.strata_terms
    names = []
    if population.frame is not None:
        names = list(population.frame.columns)
    elif population.counts is not None:
        names = [name for name in population.counts.index.names if isinstance(name, str)]
    if not strata or not strata[0].is_column or strata[0].name in names:
        return strata
    renamed = _under_another_name(state.frame, strata[0].name, names)
    if renamed is None:
        raise SurveyError(
            f"The groups are by default the strata, {strata[0].name!r}, which the population lacks. "
            'Name others in groups=, or pass groups="~1" for none.'
        )
    return (*renamed, *strata[1:])


def _under_another_name(sample: pd.DataFrame, stratum: str, names: Sequence[str]) -> tuple[Term, ...] | None:
    """The population's variable that splits the sample just as its stratum codes do; none for a single stratum."""
    codes = pd.factorize(sample[stratum])[0]
    if not codes.any():
        return ()
    for name in names:
        if name in sample.columns and np.array_equal(pd.factorize(sample[name])[0], codes):
            return (Term.column(name),)
    return None


def _population_cells(population: Population, terms: Sequence[Term]) -> CellCounts:
    counts = population.counts
    names = [term.name for term in terms]
    if counts is not None and counts.index.nlevels > 1 and not set(names) <= set(counts.index.names):
        raise SurveyError(f"The levels of the population's counts must be named {listing(names)}. Use rename_axis().")
    cells = population.cells(terms, "svydomaincdf")
    used = np.flatnonzero(cells.counts)
    return CellCounts(cells.names, tuple(labels[used] for labels in cells.labels), cells.counts[used])


def _combinations(table: CellCounts, terms: Sequence[Term]) -> tuple[Ints, dict[str, pd.Index]]:
    """Each cell's combination of some of the variables, numbered in order of appearance, and their labels."""
    codes = np.zeros(len(table.counts), dtype=np.intp)
    for term in terms:
        level, labels = pd.factorize(table.labels[table.names.index(term.name)])
        codes = pd.factorize(codes * len(labels) + level)[0]
    first = np.unique(codes, return_index=True)[1]
    return codes, {term.name: table.labels[table.names.index(term.name)][first] for term in terms}


def _sample_cells(
    table: CellCounts, selection: Selection, by: Sequence[Term], groups: Sequence[Term]
) -> tuple[composite.DomainCells, dict[str, pd.Index]]:
    row = table.locate([as_factor(column) for column in selection.columns[1:]])
    domain, labels = _combinations(table, by)
    cells = composite.DomainCells(domain, _combinations(table, groups)[0], table.counts, row, selection.scope.weights)
    return cells, labels


@dataclass(frozen=True)
class DomainArguments:
    """The arguments of `svydomaincdf` that every method takes."""

    groups: FormulaLike | None
    at: Numbers | None
    #: What intervals rest on.
    basis: Literal["rmse", "design"]
    monotone: bool
    borrows: bool


class DomainAnalysis:
    def __init__(
        self, request: Request, arguments: DomainArguments, population_weights: FormulaLike | None = None
    ) -> None:
        if len(request.columns) > 1:
            raise SurveyError("svydomaincdf takes one variable at a time.")
        state = request.state
        self.request = request
        self.arguments = arguments
        self.population = frames.subset_population(request)
        self.by = some_terms(request.by, state.frame.columns, "by")
        self.groups = _read_groups(request, self.population, arguments.groups)
        terms = list(dict.fromkeys([*self.by, *self.groups]))

        factors = [Evaluator(state.frame).factor(term) for term in terms]
        columns = [*request.columns, *factors]
        respondents = Respondents(request.design)
        if request.aux:  # a mixture takes each cell's CDF of its own respondents already
            respondents = for_respondents(replace(request, columns=columns, by=None), request.design)
        self.selection = select(state, columns, None, request.na_rm, respondents.design)
        self.scope = self.selection.scope
        self.y = self.selection.values(0)
        if not len(self.y):
            raise SurveyError(f"{request.columns[0].name!r} is missing in every row. Check the column and the subset.")
        if self.scope.weights.min() < 0:
            raise SurveyError(
                'Small-domain estimators need positive weights. Calibrate with calfun="raking" or with bounds=.'
            )
        self.table = _population_cells(self.population, terms)
        self.cells, self._labels = _sample_cells(self.table, self.selection, self.by, self.groups)
        draws = self._draws()
        self.row_domains = self.cells.domain[self.cells.row]
        self.facts = {"Estimator": request.estimator} | respondents.facts
        self.notes = Notes()
        self.columns = frames.Columns(state, self.scope.rows, self.population, request.purpose, self.notes)
        #: Warnings about some domains, whose names fill each message's {}.
        self.doubts: list[tuple[Ints, str]] = []
        #: The model's, if there is one.
        self.coefficients: pd.DataFrame | None = None

        self.aux = request.aux_formula
        self.persons = Persons(1 / draws)
        #: For direct estimates: each row's weight counts its persons.
        self._direct_state = state
        design = self.scope.design
        if population_weights is not None:
            by_persons = FixedFactors(self._read_persons(population_weights))
            self._direct_state = replace(state, design=state.design.adjusted(by_persons))
            design = design.adjusted(by_persons)
        self.whole = design.within(replace(self.scope.rows, borrowing=True))
        rows = Rows(self.scope.rows.index, self.row_domains, self.cells.domains, borrowing=arguments.borrows)
        self.by_domain = design.within(rows)
        if self.population.frame is not None:
            for name in columns_read(self.aux.terms, state.frame.columns):
                if name in self.population.frame and name not in [term.name for term in self.by]:
                    self._compare_auxiliary(name, state.frame[name], self.population.frame[name])

    def _compare_auxiliary(self, name: str, sampled: pd.Series, known: pd.Series) -> None:
        """A model carries any difference between the two into every domain. Nonresponse can make a real one."""
        if not pd.api.types.is_any_real_numeric_dtype(sampled):
            return
        if not pd.api.types.is_numeric_dtype(known):
            if pd.api.types.is_string_dtype(known.iloc[:100].dropna()):
                raise SurveyError(
                    f"{name!r} holds numbers in the sample, but text in the population. Convert it with pd.to_numeric."
                )
            return
        of_rows = self.scope.rows.take(sampled.to_numpy(float, na_value=np.nan))
        of_units = known.to_numpy(float, na_value=np.nan)
        of_units = of_units[np.isfinite(of_units)]
        is_known = np.isfinite(of_rows)
        weights = self.scope.weights[is_known]
        if not len(of_units) or not weights.any() or self.scope.df[0] < 1:
            return
        mean = np.average(of_rows[is_known], weights=weights)
        squared_gap = (mean - of_units.mean()) ** 2
        # The frame's variance comes first, since a sample that misses the greatest units understates its own error.
        if squared_gap <= _MOST_DISAGREEMENT**2 * of_units.var() / effective_rows(weights) + 1e-18 * mean**2:
            return
        influence = np.where(is_known, of_rows - mean, 0) / weights.sum()
        variance = self.scope.covariance(Total(Tally.of_columns([influence]))).item()
        if squared_gap > special.stdtrit(self.scope.df[0], special.ndtr(_MOST_DISAGREEMENT)) ** 2 * variance:
            self.notes.doubt(
                f"{name!r} averages {of_units.mean():.5g} in the population but {mean:.5g} in the weighted sample, "
                "which is far beyond chance. If they differ in date, units or definition, every estimate is biased "
                "and its limits are wrong. Take the sample's values from the frame."
            )

    def _draws(self) -> Floats:
        """How often each row's unit was drawn, as far as a cell with more rows than units shows it.

        Only a sample with replacement can have such a cell. Its rows of equal value are then taken for one unit.
        """
        cells = self.cells
        draws = np.ones(len(self.y))
        crowded = np.flatnonzero((cells.sampled > cells.counts)[cells.row])
        if len(crowded) and self.request.weighted and np.all(self.scope.design.openness == 1):
            rows = np.column_stack([cells.row[crowded], self.y[crowded]])
            _, unit, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
            draws[crowded] = counts[unit.ravel()]
        units = group_sums(cells.row, 1 / draws, len(cells.counts)).round()
        is_over = units > cells.counts
        frames.check_sampled_within(self.table, np.arange(len(units)), np.where(is_over, cells.sampled, units))
        return draws

    def _read_persons(self, formula: FormulaLike) -> Floats:
        """Sets `persons`, and returns those of all the design's rows."""
        state = self.request.state
        term, *others = some_terms(formula, state.frame.columns, "population_weights")
        if others:
            raise SurveyError('population_weights is one variable, such as "~persons".')
        of_rows = as_number(state.evaluator.column(term), "for population_weights").values
        of_rows = np.where(state.design.weights == 0, 1, of_rows)
        of_units = as_number(self.population.column(term, "population_weights"), "for population_weights").values
        for values, unit in ((of_rows, "sampled row"), (of_units, "unit")):
            if bad := int(np.count_nonzero(~(np.isfinite(values) & (values > 0)))):
                raise SurveyError(
                    f"population_weights must be a positive number in the sample and in the population, but "
                    f"{term.name!r} is not in {counted(bad, unit)}. Fill it in, or leave those out."
                )
        self.persons = Persons(self.scope.rows.take(of_rows) * self.persons.rows, of_units)
        left = group_sums(self.unit_domains, of_units, self.cells.domains)
        if (group_sums(self.row_domains, self.persons.rows, len(left)) > left * (1 + 1e-9)).any():
            raise SurveyError(
                f"Some domain's sampled rows have more {term.name!r} than all of its units in the population. Take the "
                "sample's values from the frame."
            )
        self.facts["Counted"] = f"each unit as its {term.name}"
        # A prediction that ignored a unit's persons would be biased wherever y depends on them.
        is_used = set(columns_read([term], state.frame.columns)) <= set(
            columns_read(self.aux.terms, state.frame.columns)
        )
        if not is_used and np.ptp(self.scope.rows.take(of_rows)) > 0:
            self.aux = replace(self.aux, terms=(*self.aux.terms, term))
        return of_rows

    @cached_property
    def unit_domains(self) -> Ints:
        """The domain of each unit of the frame."""
        terms = dict.fromkeys([*self.by, *self.groups])
        factors = [self.population.factor(term, self.request.purpose) for term in terms]
        return self.cells.domain[self.table.locate(factors)]

    def _area_table(self) -> AreaTable:
        if self.population.frame is not None:
            return AreaTable.of_units(self.population.frame, self.unit_domains, self.cells.domains)
        cells = pd.DataFrame(dict(zip(self.table.names, self.table.labels, strict=True)))
        return AreaTable.of_units(cells, self.cells.domain, self.cells.domains)

    def context(self) -> Context:
        selection = replace(self.selection, scope=self.by_domain, domains=self._labels)
        return context_of(self.request.state, selection, self.facts, self.notes)

    def _doubting_gaps(self, context: Context, sizes: Floats) -> Context:
        for name, missing in self.columns.gaps.items():
            shares = np.bincount(self.unit_domains[missing], minlength=len(sizes)) / sizes
            worst = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > _MOST_GAPS)]
            name = literal_text(name)
            context = context.doubting(
                f"{name} is missing for over {_MOST_GAPS:.0%} of the units, and up to {shares.max():.0%}, in {{}}. The "
                "model takes their filled values as known, so the estimates there may be far off, and their errors too "
                "small. Impute those units from what else is known of them.",
                worst,
            )
        return context

    def wrap(self, kind: type[_Result], context: Context, errors: DomainErrors) -> _Result:
        arguments = self.arguments
        points = Points.read(errors.estimator.default_points if arguments.at is None else arguments.at, "at")
        index = self.scope.rows.take(self.request.state.frame.index)
        context = self._doubting_gaps(context, errors.estimator.units)
        if errors.estimator.span[0] < 0 <= self.y.min():
            context = context.noting(_BELOW_ZERO)
        context = replace(context, counts_bias=arguments.basis == "rmse")
        record = domain_record(context, self.request.columns[0].name, errors, points, arguments.monotone)
        direct = replace(self.request, state=self._direct_state, method=HAJEK.name, aux_formula=Formula(()))
        medians = MedianFinder(HAJEK, direct, {}, self.scope.rows).detached()
        return kind(record, errors, points, arguments.monotone, index, medians, self._area_table(), self.coefficients)

    @property
    def psu(self) -> Ints | None:
        """Each row's, where the design knows it."""
        sampling = self.request.state.sampling
        return None if sampling is None else self.scope.rows.take(sampling.design.clusters.psu)

    def result(self, estimator: DomainEstimator) -> DomainEstimates:
        errors = BorrowingErrors(estimator, self.whole, self.by_domain, self.psu)
        context = _explained(self.context(), errors, self.arguments)
        for domains, message in self.doubts:
            context = context.doubting(message, domains)
        return self.wrap(DomainEstimates, context, errors)


def coefficient_table(terms: Sequence[str], estimate: Floats, se: Floats) -> pd.DataFrame:
    return pd.DataFrame({"estimate": estimate, "se": se}, pd.Index(terms, name="term"))


def _explained(context: Context, errors: BorrowingErrors, arguments: DomainArguments) -> Context:
    """Adds the degrees of freedom, how the intervals are made, and the reason for every NaN."""
    estimator = errors.estimator
    effects = errors.effects
    for reason, domains in estimator.undefined.items():
        context = context.doubting(
            f'The estimate is NaN in {{}}: {reason}. method="dm0" with broader groups= has one.', domains
        )
    design_df = float((errors.whole.precision if context.robust else errors.whole).df[0])
    notes = Notes()
    if arguments.basis == "rmse":
        df = np.full(len(context.n), min(design_df, max(effects.informative - 1.0, 0)))
        facts = {"Intervals": "Wald, on the estimated RMSE"}
        lacking = "fewer than two domains have two sampled rows"
        notes.append(
            "se is the design's standard error, and leaves out the bias of borrowing. rmse counts it, from how far "
            "domains' own rows lie from what they borrow. It is pooled, so intervals cover on average over domains, "
            "and less often in an unusual one."
        )
    else:
        df = context.df
        facts = {"Intervals": "logit, on the design variance"}
        lacking = "no stratum has two PSUs there"
        if arguments.borrows:
            df = np.full(len(context.n), design_df)
            notes.append(
                'These intervals leave out the bias of borrowing, often most of the error. See uncertainty="rmse".'
            )
    context = context.doubting(
        f"No degrees of freedom in {{}}: {lacking}. Its limits are NaN.",
        np.flatnonzero((df <= 0) & (estimator.defined == 1)),
    )
    facts["RMSE model"] = (
        f"domains hold {effects.domain:.1%} of an indicator's variance and PSUs {effects.psu:.1%}, "
        f"from {counted(effects.informative, 'domain')}"
    )
    return replace(context.stating(facts).noting(*notes), df=df, gaps_explained=True)
