"""`SurveyDesign` on an engine, with its subsets, new columns and reweighting."""

import copy
import numbers
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self

import narwhals as nw
import numpy as np
import pandas as pd

from pysvydesign.core.errors import SurveyError, without_warnings
from pysvydesign.core.summary import Summary
from pysvydesign.design.description import describe
from pysvydesign.design.editing import left_out_notes
from pysvydesign.design.options import Inference
from pysvydesign.design.population import Population
from pysvydesign.design.state import State
from pysvydesign.design.survey_design import Keep, SurveyDesign, design_of, state_of
from pysvydesign.engines.call import EngineCall
from pysvydesign.engines.coding import Declared, Unlisted
from pysvydesign.engines.declaration import Declaration, Edit, Reweighting, SubsetCondition
from pysvydesign.engines.declaring import replicate_plan, sampling_plan
from pysvydesign.engines.expressions import is_long
from pysvydesign.engines.handlers import HANDLERS
from pysvydesign.engines.reduction import Needs, as_declared, reduced
from pysvydesign.engines.table import refuse
from pysvydesign.engines.values import fault_sums, flag, show_faults, undefined_in
from pysvydesign.formula.columns import Number, require_complete
from pysvydesign.formula.matrix import columns_read
from pysvydesign.formula.symbol import Symbol, condition_text
from pysvydesign.formula.terms import FormulaLike, Term, one_sided, some_terms
from pysvydesign.variance.contract import Rows
from pysvydesign.variance.replicated import Replication

# Subsets, new columns and reweighting on an engine: from a declaration to the next one.


def _columns_in(plan: Declaration, text: str) -> list[str]:
    return columns_read([Term.written(text, plan.table.columns)], plan.table.columns)


def _subset_in_memory(text: str, example: Any) -> None:
    """Memory's own refusal of a condition that gives this value in every row."""
    SurveyDesign(pd.DataFrame({text: [example] * 2}), weights=1.0).subset(text)


def _subset(plan: Declaration, condition: Any) -> Declaration:
    text = condition_text(condition)
    if not isinstance(text, str):
        raise SurveyError('On an engine, a subset is text such as "age >= 20", not a mask, a function or pl.col.')
    if text.lstrip().startswith("~"):
        _subset_in_memory(text, True)
    value = plan.compiler.text(text)
    if value.kind == "label":
        _subset_in_memory(text, "a label")
    faults = [undefined_in(text, value, plan.eligible)]
    sums = {"kept": flag(value.true), "unknown": flag(value.missing)}
    if value.kind == "number":
        sums["other"] = flag(~value.unusable & ((value.number != 0) & (value.number != 1)).fill_null(False))
    found = plan.table.reduce({}, sums | fault_sums(faults), where=plan.eligible)
    show_faults(faults, found)
    if value.kind == "number" and found["other"].sum():
        _subset_in_memory(text, 2.0)
    if not found["kept"].sum():
        _subset_in_memory(text, False)
    notes = plan.notes + left_out_notes(int(found["unknown"].sum()), text)
    edit = Edit("subset", (text,), reads=_columns_in(plan, text))
    conditions = (*plan.conditions, SubsetCondition(text, value.true))
    return replace(plan, conditions=conditions, notes=notes, edits=(*plan.edits, edit))


def _expression_text(name: str, given: Any) -> str:
    if isinstance(given, str | Symbol):
        return condition_text(given).removeprefix("~")
    if isinstance(given, bool | np.bool_):
        return str(given).upper()
    if isinstance(given, numbers.Real) and np.isfinite(float(given)):
        return repr(float(given))
    raise SurveyError(
        f'On an engine, the new column {name!r} must be an expression such as "log(y)", or a number. '
        "For an array or a function, bring the design into memory with design.collect()."
    )


def _assign(plan: Declaration, name: str, given: Any) -> Declaration:
    text = _expression_text(name, given)
    value = plan.compiler.text(text)
    faults = [undefined_in(text, value, plan.eligible)]
    if sums := fault_sums(faults):
        show_faults(faults, plan.table.reduce({}, sums))
    declared: Declared = value.coding
    if declared is None and value.kind == "label":
        declared = Unlisted(False, None)
    expression = value.number if value.kind == "number" and not is_long(value, plan.table) else value.expression
    table = plan.table.with_column(name, nw.when(~value.unusable).then(expression), declared, value.kind == "logical")
    labels = {column: label for column, label in plan.labels.items() if column != name}
    edit = Edit("assign", options={name: given}, reads=_columns_in(plan, text))
    return replace(plan, table=table, labels=labels, edits=(*plan.edits, edit))


def _post_stratify(plan: Declaration, formula: Any, totals: Any, options: dict[str, Any]) -> Declaration:
    terms = some_terms(formula, plan.table.columns)
    on_merged_rows = Edit("post_stratify", ([term.name for term in terms], totals), options)
    return _reweight(plan, replace(on_merged_rows, arguments=(formula, totals)), on_merged_rows, terms)


def _rake(plan: Declaration, formulas: Any, totals: Any, options: dict[str, Any]) -> Declaration:
    bounds: Any = options.get("bounds")
    by_row = [options.get("aggregate_stage"), options.get("fixed"), options.get("bounds_const") or None]
    if pd.api.types.is_list_like(bounds):
        by_row += [bound for bound in bounds if not isinstance(bound, numbers.Real)]
    if any(option is not None for option in by_row):
        raise refuse("Raking with aggregate_stage=, fixed=, bounds_const= or bounds for each row")
    edit = Edit("rake", (formulas, totals), options)
    columns = plan.table.columns
    margins: list[tuple[Term, ...]]
    if isinstance(formulas, str | Symbol):  # each of its terms is a margin
        margins = [(term,) for term in some_terms(formulas, columns, "formulas")]
    elif isinstance(formulas, list | tuple):
        margins = [some_terms(formula, columns) for formula in formulas]
    else:
        margins = []
    names = [[term.name for term in margin] for margin in margins]
    terms = list(dict.fromkeys(term for margin in margins for term in margin))
    return _reweight(plan, edit, replace(edit, arguments=(names, totals)), terms)


def _reweight(plan: Declaration, edit: Edit, on_merged_rows: Edit, terms: Sequence[Term]) -> Declaration:
    """`edit` is the user's call. On merged rows, each of its terms is already a column."""
    edit = copy.deepcopy(edit)  # it is made again at each analysis, when the user may have changed the totals
    on_merged_rows = copy.deepcopy(on_merged_rows)
    variables = {term.name: plan.compiler.term(term) for term in terms}
    population = plan.population
    if edit.arguments[1] is None and population is not None and terms:
        population = _as_counts(population, terms)
    earlier = {f"\0{number}": value for number, value in enumerate(plan.reweighted_on)}
    before = reduced(plan, Needs(earlier | variables))
    _refuse_gaps(before, variables, edit)
    after = state_of(on_merged_rows(design_of(replace(before, population=population, notes=()))))

    rows = Rows(after.weighted)
    drawn = (after.unadjusted or after.design).weights
    cells = pd.MultiIndex.from_frame(after.frame[[*earlier, *variables]].astype(object))
    factors = pd.Series(rows.take(after.design.weights) / rows.take(drawn), rows.take(cells))
    return replace(
        plan,
        reweightings=(*plan.reweightings, Reweighting(on_merged_rows, variables, len(plan.conditions), population)),
        population=plan.population if plan.population and plan.population.table else after.population,
        factors=factors[~factors.index.duplicated()],
        notes=plan.notes + after.notes,
        edits=(*plan.edits, replace(edit, reads=columns_read(terms, plan.table.columns))),
    )


def _refuse_gaps(merged: State, names: Iterable[str], edit: Edit) -> None:
    """Memory's check would count the merged rows, not the respondents in them."""
    assert merged.design.merged is not None
    # Given totals are the subset's; a population's are the whole sample's.
    rows = Rows(merged.weighted if edit.arguments[1] is None else merged.eligible)
    respondents = rows.take(merged.design.merged.rows)
    for name in names:
        gaps = rows.take(merged.frame[name].isna().to_numpy())
        if count := round(respondents[gaps].sum()):
            column = Number(name, np.broadcast_to(np.nan, count))
            require_complete(
                column, f"a variable of {edit.method}", "Impute them, or give them a category of their own."
            )


def _as_counts(population: Population, terms: Sequence[Term]) -> Population:
    if population.table is not None:
        return population.table.category_counts(terms)
    if population.frame is None:
        return population
    # Each term is a column of the merged rows, and so it must be of the population.
    made = {term.name: population.factor(term, "Reweighting") for term in terms if not term.is_column}
    columns = {
        name: pd.Categorical.from_codes(factor.codes, factor.labels, factor.ordered) for name, factor in made.items()
    }
    return Population(population.size, frame=population.frame.assign(**columns))


class _NotInMemory(SurveyError, AttributeError):
    """An AttributeError too, so that `hasattr`, `inspect` and debuggers can look at the design."""


class EngineDesign(SurveyDesign):
    """A design whose rows stay on DuckDB, polars, Dask or Spark. `SurveyDesign` gives one for such data."""

    __slots__ = ("_plan",)
    _plan: Declaration

    def _declare(self, data: Any, arguments: dict[str, Any], population: Any, inference: Inference | None) -> None:
        plan = sampling_plan(data, arguments | {"population": population, "inference": inference})
        self._plan = replace(plan, notes=as_declared(plan).notes)

    @classmethod
    def _on(cls, plan: Declaration) -> Self:
        design = object.__new__(cls)
        design._plan = plan
        return design

    @classmethod
    def _of_replicates(cls, data: Any, arguments: dict[str, Any], preset: str | None) -> Self:
        return cls._on(replicate_plan(data, arguments, preset))

    def _run(self, function: Callable[..., Any], keep: Keep | None, arguments: dict[str, Any]) -> Any:
        if keep is None:
            return super()._run(function, keep, arguments)
        others = {name: value for name, value in arguments.items() if name != "design"}
        return HANDLERS[keep](EngineCall(function, self._plan, others))

    def __copy__(self) -> Self:
        return self._on(self._plan)

    def __deepcopy__(self, memo: Any) -> Self:
        return copy.copy(self)

    def __reduce__(self) -> tuple[Any, ...]:
        """What it was made from, and no rows."""
        plan = self._plan
        data = plan.data
        if isinstance(data, str | os.PathLike):
            data = plan.origin.source.location
        elif plan.table.engine in ("DuckDB", "Spark"):
            raise SurveyError(
                f"A design on a {plan.table.engine} frame cannot be pickled, since the frame cannot. Declare it on a "
                "Parquet path, or pickle design.collect(...)."
            )
        return _made_again, (data, plan.arguments, plan.edits)

    @property
    def _state(self) -> NoReturn:  # type: ignore[override]
        raise _NotInMemory(str(refuse("This function, method or option")))

    @property
    def replication(self) -> Replication | None:
        replication = self._plan.replication
        return None if replication is None else replace(replication, rscales=replication.rscales.copy())

    @property
    def df(self) -> float:
        return reduced(self._plan, Needs()).df

    def subset(self, condition: Any) -> Self:
        return self._on(_subset(self._plan, condition))

    def assign(self, **columns: Any) -> Self:
        plan = self._plan
        for name, value in columns.items():
            plan = _assign(plan, name, value)
        return self._on(plan)

    def post_stratify(self, formula: FormulaLike, totals: Any = None, **options: Any) -> Self:
        return self._on(_post_stratify(self._plan, formula, totals, options))

    def rake(self, formulas: Any, totals: Any = None, **options: Any) -> Self:
        return self._on(_rake(self._plan, formulas, totals, options))

    def collect(self, formula: FormulaLike | None = None) -> SurveyDesign:
        plan = self._plan
        terms = list(one_sided(formula, plan.table.columns))
        for term in terms:
            if term.is_column:
                plan.table.find(term.name)
        for argument in ("ids", "strata", "weights", "probs", "fpc", "repweights"):
            terms += one_sided(plan.arguments.get(argument), plan.origin.columns)
        terms += [Term.column(name) for edit in plan.edits for name in edit.reads]
        data = plan.origin.collect(columns_read(terms, plan.origin.columns))
        return _made_again(data, plan.arguments, plan.edits)

    def summary(self) -> Summary:
        return describe(reduced(self._plan, Needs()), self._plan.table.engine)


def _made_again(data: Any, arguments: dict[str, Any], edits: tuple[Edit, ...]) -> SurveyDesign:
    with without_warnings():
        declare: Any = SurveyDesign.from_replicates if "repweights" in arguments else SurveyDesign
        design = declare(data, **arguments)
        for edit in edits:
            design = edit(design)
    return design
