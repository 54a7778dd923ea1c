"""`method="adaptive"`, and when it is the default. `corrected.py` has its mathematics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pysvydesign.auxiliary.conditional import ConditionalModel
from pysvydesign.auxiliary.frames import Columns, aux_values, filled, gaps_text, with_gaps
from pysvydesign.auxiliary.index import (
    EVERY_ROW,
    Index,
    Learned,
    Learner,
    Proposal,
    choose_index,
    deal_folds,
    dense_ranks,
    evenly_thinned,
    learned_index,
    stray_codes,
)
from pysvydesign.calls.method import Method, Request
from pysvydesign.cdf.by_domain import Analysis
from pysvydesign.cdf.corrected import AdaptiveCurve
from pysvydesign.cdf.results import Fitted
from pysvydesign.cdf.reweighted import PS
from pysvydesign.core.arrays import Bools, Floats, Ints, compress
from pysvydesign.core.errors import SurveyError, counted, listing, warn
from pysvydesign.design.editing import narrowed_population
from pysvydesign.design.population import check_range
from pysvydesign.design.selection import select
from pysvydesign.design.survey_design import read_population
from pysvydesign.formula.columns import Column, Number
from pysvydesign.formula.matrix import ModelMatrix, parts_of
from pysvydesign.formula.syntax import names_in
from pysvydesign.formula.terms import Formula, Term, one_sided
from pysvydesign.variance.contract import Scope

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_MOST_MISSING = 0.99  # of the frame: a class of their own serves for any share but all
_MOST_LEVELS = 30  # domains that may each get a level in the index
_MOST_LEARNED = 10_000  # rows: more would hardly improve a model that the design corrects
LEAST_ROWS = 10  # one for each fold
VARIANCE = "of the held-out residuals, with the correction that was left out"


class Auxiliaries:
    """A call's auxiliaries in its rows and in the frame, given which any variable's distribution can be learned."""

    def __init__(self, columns: Columns, aux: Formula, scope: Scope, learner: Learner | None) -> None:
        rows = len(scope.weights)
        if rows < LEAST_ROWS:
            raise SurveyError(
                f'method="adaptive" learns from at least {LEAST_ROWS} rows, and has {rows}. Use method="ps".'
            )
        self._scope = scope
        self._learner = learner
        self._names = " + ".join(term.name for term in aux.terms)
        #: What the last fit's index was made from.
        self.index_name = self._names
        self._units = int(columns.population.size)
        #: For each number with gaps, the sampled rows and the units that have one.
        gaps: list[tuple[Bools, Bools]] = []
        sampled, known = zip(*(_read(columns, part, gaps) for part in parts_of(aux)), strict=True)
        self._numbers = [
            (column, whole)
            for column, whole in zip(sampled, known, strict=True)
            if isinstance(column, Number) and isinstance(whole, Number)
        ]
        self._is_lone = learner is None and len(sampled) == len(self._numbers) == 1 and not gaps
        self._aux = aux
        self._columns = sampled, known
        self._gaps = gaps

    @cached_property
    def _model(self) -> ModelMatrix:
        """The frame names the categories, since the sample may lack some."""
        return ModelMatrix.fit(Formula(self._aux.terms, True), self._columns[1])

    def _matrix(self, in_frame: bool, groups: Sequence[Ints | None] = ()) -> "csr_matrix":
        """The formula's columns, and one for each class of missing values and each group of rows or units."""
        from scipy import sparse

        size, where = (self._units, "the population") if in_frame else (len(self._scope.weights), "the sample")
        matrix = self._model.build(self._columns[in_frame], size, where)[0][:, 1:]
        members = [np.flatnonzero(gap[in_frame]) for gap in self._gaps] + [rows for rows in groups if rows is not None]
        if not members:
            return matrix
        rows = np.concatenate(members)
        column = np.repeat(np.arange(len(members)), list(map(len, members)))
        classes = sparse.csr_matrix((np.ones(len(rows)), (rows, column)), shape=(size, len(members)))
        return sparse.csr_matrix(sparse.hstack([matrix, classes]))

    @cached_property
    def psu(self) -> Ints:
        """Each row's PSU. Where replicates hide them, each row is its own."""
        scope = self._scope
        clusters = scope.design.clusters
        if clusters is None:
            return np.arange(len(scope.weights))
        return compress(scope.rows.take(clusters.psu), len(clusters.stratum))[0]

    def fit(
        self, y: Floats, units: Sequence[Ints | None] = (), most_rows: int | None = None
    ) -> tuple[ConditionalModel, Index]:
        """Given each domain's `units`, the index may give the domains levels of their own.

        All but a learner is learned from about `most_rows` rows, if there are more.
        """
        w = self._scope.weights
        keys = self._numbers[0][0].values if self._is_lone else self._matrix(False).toarray().T
        ranks = dense_ranks(np.vstack([y, keys, w]))
        fold = deal_folds(ranks, self.psu)
        learned = EVERY_ROW if most_rows is None or len(y) <= most_rows else evenly_thinned(ranks, fold, most_rows)
        if self._learner is None:
            chosen = self._choose_index(learned, y[learned], w[learned], fold[learned], units)
            self.index_name = chosen.name
            index = chosen.everywhere()
        else:
            self.index_name = f"{type(self._learner).__name__} on {self._names}"
            index = learned_index(self._learner, self._matrix(False), self._matrix(True), y, w, fold, ranks)
        return ConditionalModel(index.held_out(fold), y, w, fold, learned), index

    def _choose_index(
        self, learned: Learned, y: Floats, w: Floats, fold: Ints, units: Sequence[Ints | None]
    ) -> Proposal:
        """A regression loses a relation that turns back, so each number alone is proposed too."""
        scope = self._scope
        proposals = [
            Proposal.of_column(column.name, column.values, whole.values, learned) for column, whole in self._numbers
        ]
        if not self._is_lone:
            proposals.insert(0, Proposal.of_regression(self._names, self._matrix, learned, y, w, fold))
        if 1 < len(units) <= _MOST_LEVELS:

            def with_domains(in_frame: bool) -> "csr_matrix":
                return self._matrix(in_frame, units if in_frame else list(map(scope.members, range(scope.count))))

            proposals.append(Proposal.of_regression(f"{self._names} + domain", with_domains, learned, y, w, fold))
        return choose_index(proposals, y, w, fold)


def _read(columns: Columns, term: Term, gaps: list[tuple[Bools, Bools]]) -> tuple[Column, Column]:
    """A term in the sample and the frame. A number's gaps, however many, are added to `gaps` and hold its median."""
    with_missing = with_gaps(columns.state, term, columns.rows.index, columns.population, most=_MOST_MISSING)
    if with_missing is None:
        sampled, known = columns.both(term)
    else:
        sampled, known, note = filled(*with_missing)
        columns.gaps[term.name] = with_missing[1].missing
        if isinstance(known, Number):
            gaps.append((with_missing[0].missing, with_missing[1].missing))
            note = f"{gaps_text(with_missing[1])}. They form a class, whose level the sample gives."
        columns.note(note)
    if not isinstance(sampled, Number) or not isinstance(known, Number):
        return sampled, known

    check_range(term.name, aux_values(sampled, f"for {columns.purpose}"), known.values.min(), known.values.max())
    codes = stray_codes(sampled.values, aux_values(known, f"for {columns.purpose}"))
    if len(codes):
        is_code = np.isin(known.values, codes)
        message = (
            f"{term.name!r} is {listing(f'{code:g}' for code in codes)} for {counted(int(is_code.sum()), 'unit')} of "
            "the population, far from all other values and in no sampled row. That looks like a code, so they are "
            'given the median. If it is a code, make it missing; if it is real, use method="ps".'
        )
        columns.note(message)
        warn(message)
        columns.gaps[term.name] = is_code | columns.gaps.get(term.name, False)
        known = replace(known, values=np.where(is_code, np.median(known.values[~is_code]), known.values))
    return sampled, known


def chosen_text(model: ConditionalModel, index: str) -> str:
    """For the summary: the candidate that counts most."""
    best = model.best
    shape = f"a curve of {best.pieces} pieces" if best.pieces else "a straight line"
    scale = ", on a log scale" if best.logarithmic else ""
    atoms = len(best.atoms)
    masses = f", beside {counted(atoms, 'common value')}" if atoms else ""
    share = max(share for share, _ in model.mixture)
    others = len(model.mixture) - 1
    mixed = f" ({share:.0%}, mixed with {counted(others, 'other model')})" if others else ""
    return f"{shape} in {index}{scale}{masses}{mixed}"


def _domains_read_response(request: Request) -> bool:
    state = request.state
    columns = state.frame.columns

    def read(text: str) -> set[str]:
        return {text} if text in columns else set(names_in(text, columns)) & set(columns)

    texts = [*filter(None, state.conditions), *(term.name for term in one_sided(request.by, columns, "by"))]
    return any(read(text) & read(name) for text in texts for name in request.variables)


def fit_curves(analysis: Analysis, learner: Learner | None) -> list[AdaptiveCurve]:
    for column in analysis.request.columns:
        if not isinstance(column, Number):
            raise SurveyError(
                f'method="adaptive" estimates the distribution of a number, and {column.name!r} has categories. '
                'Use method="ps".'
            )
    if _domains_read_response(analysis.request):
        raise SurveyError(
            'method="adaptive" cannot take domains or a subset that the response itself defines, since its predictions '
            'would cross their bounds. Use method="ps".'
        )
    auxiliaries = Auxiliaries(analysis.columns, analysis.request.aux_formula, analysis.scope, learner)
    curves = []
    for name, y in zip(analysis.request.variables, analysis.variables, strict=True):
        model, index = auxiliaries.fit(y, analysis.units, _MOST_LEARNED)
        analysis.facts[f"Chosen for {name}"] = chosen_text(model, auxiliaries.index_name)
        curve = AdaptiveCurve(analysis.scope, model, index, analysis.units, auxiliaries.psu, learner is not None)
        if curve.is_extrapolated:
            analysis.notes.doubt(
                f"Values of {name} far beyond the sampled ones are predicted for units with extreme auxiliaries, and "
                "move its mean by more than the plain mean's margin of error. Means and inequality rest on that "
                'extrapolation. Check the frame for errors, or use method="ps".'
            )
        curves.append(curve)
    return curves


def build(request: Request, *, learner: Learner | None = None) -> Fitted:
    analysis = Analysis(request)
    fitted = analysis.fitted(VARIANCE, [*fit_curves(analysis, learner)])
    fitted.tells_gain = True
    return fitted


ADAPTIVE = Method(
    name="adaptive",
    build=build,
    title="adaptive: a learned model, corrected by the design",
    options=("learner",),
    genuine=True,
)


def has_frame(request: Request) -> bool:
    """Whether a call has `aux=`, enough rows of numbers, and a frame that holds its domains and its subset."""
    state = request.state
    population = read_population(request.given_population) or state.population
    if not request.aux or population is None or population.frame is None or state.design.merged is not None:
        return False
    if not all(isinstance(column, Number) for column in request.columns) or _domains_read_response(request):
        return False
    selection = select(state, request.columns, request.by, request.na_rm)
    try:
        if state.conditions:
            population = narrowed_population(state, population, request.purpose)
        for term in selection.by:
            population.column(term, request.purpose)
    except SurveyError:
        return False
    return len(selection.scope.weights) >= LEAST_ROWS


@dataclass(frozen=True, kw_only=True)
class _DefaultWithAux(Method[Fitted]):
    """Adaptive with a frame. Otherwise, or with an option of its own, poststratified: so that is its record."""

    def settled(self, request: Request, options: Mapping[str, Any]) -> Method[Fitted]:
        is_adaptive = "learner" in options if options else has_frame(request)
        return ADAPTIVE if is_adaptive else PS

    def fit(self, request: Request, options: Mapping[str, Any], *arguments: Any) -> Fitted:
        return self.settled(request, options).fit(request, options)


DEFAULT_WITH_AUX = _DefaultWithAux(**vars(PS))
