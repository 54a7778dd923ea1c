"""Lines the population up with an analysis: its subset, its domains, and the working model's columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.arrays import Floats, Ints, offsets_of, stable_order
from pysvydesign.design.editing import evaluate_text
from pysvydesign.design.population import Cells, Population, check_range, require_population
from pysvydesign.design.selection import Selection
from pysvydesign.design.state import State
from pysvydesign.errors import SurveyError, check_choice, counted
from pysvydesign.estimators.cdf.conditional import Conditional, FromGroups, FromJoint
from pysvydesign.estimators.cdf.model import Curve, Units
from pysvydesign.formula import operations
from pysvydesign.formula.columns import Column, Factor, Number, as_number, cross, require_complete
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.matrix import ModelMatrix, parts_of
from pysvydesign.formula.symbol import Symbol
from pysvydesign.formula.terms import Formula, FormulaLike, Term, some_terms
from pysvydesign.functions.request import Request
from pysvydesign.variance.contract import Rows

_SIGMAS: dict[str, Callable[[Floats], Floats]] = {"sqrt": np.sqrt, "constant": np.ones_like, "linear": np.asarray}


def subset_population(request: Request) -> Population:
    """The part of the population that the design's subset stands for."""
    state = request.state
    if not state.conditions:
        known = request.population()
        if known.table is not None:
            known.evaluator(request.purpose)
        return known
    known = require_population(Population.read(request.given_population) or state.population, request.purpose)
    try:
        evaluator = known.evaluator(request.purpose)
        truths = [operations.condition(evaluate_text(evaluator, text or "")).values == 1 for text in state.conditions]
    except SurveyError as error:
        if request.given_population is None:
            raise SurveyError(
                f"{request.purpose} needs the subset's own population, but the design's cannot be narrowed by "
                f'{state.subset_text}. Pass that part of it as population=, or use method="ps".'
            ) from error
    else:
        frame = evaluator.frame[np.logical_and.reduce(truths)]
        known = Population(len(frame), frame=frame)
    known.check_against(Rows(state.eligible).take(state.variance.weights))
    return known


def domain_factors(selection: Selection) -> list[Factor]:
    """The `by` variables, with a row for each domain."""
    return [Factor(name, *pd.factorize(labels)) for name, labels in selection.domains.items()]


def _check_domain_sizes(selection: Selection, sizes: Floats, describe: Callable[[int], str]) -> None:
    if (short := np.flatnonzero(sizes < selection.scope.sizes)).size:
        raise SurveyError(
            f"{describe(int(short[0]))} has {counted(int(selection.scope.sizes[short[0]]), 'sampled row')}, but only "
            f"{sizes[short[0]]:g} in the population. The population must include the sampled units."
        )


def domain_sizes(population: Population, selection: Selection, purpose: str) -> Floats:
    if not selection.by:
        return np.array([population.size], dtype=float)
    cells = population.cells(selection.by, f"by= with {purpose}")
    located = cells.locate(domain_factors(selection))
    _check_domain_sizes(selection, cells.counts[located], lambda domain: cells.describe(located[domain]))
    return cells.counts[located]


def domain_members(population: Population, selection: Selection, purpose: str) -> list[Ints | None]:
    """Each domain's rows of the frame; None for all of them."""
    if not selection.by:
        return [None]
    factors = [population.factor(term, f"by= with {purpose}") for term in selection.by]
    codes, parts = cross(factors)
    sizes = np.bincount(codes)
    labels = tuple(factor.labels[part] for factor, part in zip(factors, parts, strict=True))
    cells = Cells(tuple(selection.domains), labels, sizes.astype(float))
    located = cells.locate(domain_factors(selection))
    _check_domain_sizes(selection, cells.counts[located], lambda domain: cells.describe(located[domain]))
    order, offsets = stable_order(codes, len(sizes)), offsets_of(sizes)
    return [order[offsets[cell] : offsets[cell + 1]] for cell in located]


@dataclass(frozen=True)
class Columns:
    """Reads a term in the analysis's rows and in the frame."""

    state: State
    rows: Rows
    population: Population
    purpose: str

    def both(self, term: Term) -> tuple[Column, Column]:
        sampled = Evaluator(self.state.frame).column(term).take(self.rows.index)
        require_complete(
            sampled, "aux, in the sample", "Fill it in from the frame: it must be known for every sampled unit."
        )
        return sampled, self.population.column(term, self.purpose)

    def numbers(self, term: Term) -> tuple[Floats, Floats]:
        sampled, known = (as_number(column, f"for {self.purpose}").values for column in self.both(term))
        check_range(term.name, sampled, known.min(), known.max())
        return sampled, known

    def lone_number(self, terms: Sequence[Term]) -> tuple[Floats, Floats]:
        if len(terms) != 1:
            raise SurveyError(
                f'{self.purpose} takes one numeric variable. Combine several into one, as in aux="~I(x + 2 * z)", '
                'or use a method with a linear model, such as "rkm".'
            )
        return self.numbers(terms[0])


@dataclass(frozen=True)
class WorkingModel:
    sample: Units
    frame: Units
    curve: Curve | None
    description: str


def plain_units(x: Floats, sigma: Floats | None = None) -> Units:
    ones = np.ones(len(x))
    return Units(x[:, None] if x.ndim == 1 else x, ones if sigma is None else sigma, ones)


def read_model(
    columns: Columns,
    aux: Formula,
    sigma: Any = None,
    intercept: bool | None = None,
    mean: Any = None,
    start: Any = None,
) -> WorkingModel:
    """One numeric aux defaults to the ratio model: no intercept, σ = √x. Anything else: an intercept, constant σ."""
    check_choice("intercept", intercept, (None, True, False))
    parts = parts_of(aux)
    sampled, known = zip(*map(columns.both, parts), strict=True)
    for own, whole in zip(sampled, known, strict=True):
        if isinstance(own, Number) and isinstance(whole, Number):
            check_range(own.name, own.values, whole.values.min(), whole.values.max())
    numeric = all(isinstance(column, Number) and not column.logical for column in sampled)
    lone, curve = numeric and len(parts) == 1, _read_curve(mean, start, intercept)
    if intercept is None:
        intercept = aux.intercept if aux.intercept is not None else not lone and curve is None
    if numeric and list(aux.terms) == parts:
        values = [[as_number(column, "in the population").values for column in own] for own in (sampled, known)]
        matrices = [
            own[0] if lone and not intercept else np.column_stack([np.ones(len(own[0]))] * intercept + own)
            for own in values
        ]
    else:
        model = ModelMatrix.fit(Formula(aux.terms, intercept), sampled)
        sizes = [len(sampled[0].missing), int(columns.population.size)]
        matrices = [
            model.build(own, size, where)[0].toarray()
            for own, size, where in zip((sampled, known), sizes, ("the sample", "the population"), strict=True)
        ]

    sigma = ("sqrt" if lone else "constant") if sigma is None else sigma
    sigmas, spelled = _read_sigma(columns, sigma, (sampled[0], known[0]))
    terms = " + ".join(["1"] * intercept + [term.name for term in aux.terms])
    shape = (
        f"the function given, of {terms}"
        if curve
        else f"linear in {terms}" + ("" if intercept else ", through the origin")
    )
    in_sample, in_frame = map(plain_units, matrices, sigmas)
    return WorkingModel(in_sample, in_frame, curve, f"mean {shape}; σ {spelled}")


def _read_curve(mean: Any, start: Any, intercept: bool | None) -> Curve | None:
    if mean is None and start is None:
        return None
    if not callable(mean) or start is None or intercept:
        raise SurveyError(
            "mean= is a function f(x, *parameters) with any intercept inside it, and start= its first guess, "
            "as in mean=lambda x, a, b: a * x**b, start=[1, 1]."
        )
    return Curve(mean, np.array(start, dtype=float, ndmin=1))


def _read_sigma(
    columns: Columns, sigma: FormulaLike | Callable[[Floats], Floats], first: tuple[Column, Column]
) -> tuple[list[Floats], str]:
    name = first[0].name
    if isinstance(sigma, str) and sigma == "constant":
        return [np.ones(len(column.missing)) for column in first], "constant"
    if (
        isinstance(sigma, str)
        and not sigma.startswith("~")
        and sigma not in columns.state.frame.columns
        and "(" not in sigma
    ):
        check_choice("sigma", sigma, _SIGMAS)
    function: Any = _SIGMAS.get(sigma) if isinstance(sigma, str) else None if isinstance(sigma, Symbol) else sigma
    if callable(function):
        with np.errstate(all="ignore"):
            sigmas = [np.asarray(function(as_number(column, "for sigma").values), dtype=float) for column in first]
        spelled = (
            {"sqrt": f"∝ √{name}", "linear": f"∝ {name}"}[sigma]
            if isinstance(sigma, str)
            else f"the function given, of {name}"
        )
    else:
        term = some_terms(sigma, columns.state.frame.columns, "sigma")[0]  # type: ignore[arg-type]
        sigmas, spelled = [as_number(column, "for sigma").values for column in columns.both(term)], f"∝ {term.name}"
    for values, column, where in zip(sigmas, first, ("sampled row", "unit"), strict=True):
        if values.shape != column.missing.shape:
            raise SurveyError("sigma must give one number for each unit.")
        if bad := int(np.count_nonzero(~(np.isfinite(values) & (values > 0)))):
            raise SurveyError(
                f"The model's σ ({spelled}) must be positive, but is not for {counted(bad, where)}"
                f"{'' if where != 'unit' else ' of the population'}. Where {name} can be zero, "
                f'pass sigma="~sqrt({name} + 1)" or sigma="constant".'
            )
    return sigmas, spelled


def conditional_weights(state: State) -> Conditional | None:
    """π_i / π_ij over all of the design's rows, where the design fixes them and its weights are 1 / π."""
    sampling, weights = state.sampling, state.variance.weights
    if sampling is None or state.steps:
        return None
    if sampling.joint is not None:
        return FromJoint(sampling.joint)
    everyone = (np.zeros(len(weights), dtype=np.intp), np.ones(len(weights)))
    if not sampling.levels:  # Poisson sampling
        return FromGroups(weights, [everyone, (sampling.variance.unit, 1 / np.where(weights > 0, weights, 1) - 1)])
    levels: list[tuple[Ints, Floats]] = [everyone]
    chance = np.ones(len(weights))
    for level in sampling.levels:
        if level.fraction.min() == 0:
            return None
        stratum = level.stratum[level.unit]
        fraction, sampled = level.fraction[stratum], level.sizes[stratum]
        # Within a stratum, a second unit is drawn with chance (n - 1) / (N - 1) instead of n / N.
        apart = chance * np.where(sampled > 1, (sampled - fraction) / np.maximum(sampled - 1, 1), 1)
        levels += [(stratum, apart - chance), (level.unit, chance * fraction - apart)]
        chance = chance * fraction
    return FromGroups(1 / chance, levels) if np.allclose((weights * chance)[weights > 0], 1, rtol=1e-4) else None
