"""`svyby` and `svybys`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Protocol, TypeAlias, TypeVar, get_args, overload

import numpy as np
import pandas as pd

from pysvydesign.calls.measuring import context_of
from pysvydesign.calls.public import public
from pysvydesign.core.arrays import divide
from pysvydesign.core.errors import SurveyError, check_choice
from pysvydesign.core.progress import progress
from pysvydesign.design.options import ByRow, Condition
from pysvydesign.design.selection import select
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.rescaled import every_level, with_empty_domains
from pysvydesign.formula.terms import FormulaLike, one_sided, some_terms

VarType: TypeAlias = Literal["se", "ci", "cv", "cvpct", "var"]
_Domains: TypeAlias = FormulaLike | Mapping[str, ByRow]
_Result = TypeVar("_Result", covariant=True)


class _TakesBy(Protocol[_Result]):
    def __call__(self, *args: Any, by: FormulaLike | None, **options: Any) -> _Result: ...


def _stacked_by_subset(
    analyse: Callable[[SurveyDesign], Any], design: SurveyDesign, by: FormulaLike, na_rm: bool | None, drops_empty: bool
) -> pd.DataFrame:
    """Runs a function that knows no domains on each domain's subset, and stacks its frames after their labels."""
    state = state_of(design)
    selection = select(state, [], by, na_rm)
    context = context_of(state, selection, {})
    shown = context.with_ordered_domains()
    scope = selection.scope
    rows = scope.rows.take(np.arange(len(state.frame)))
    frames = []
    for domain in progress(range(scope.count), "Domains"):
        mask = np.zeros(len(state.frame), dtype=bool)
        mask[rows[scope.members(domain)]] = True
        try:
            result = analyse(design.subset(mask))
        except SurveyError as error:
            raise SurveyError(f"In {context.describe(domain)}: {error}") from error
        frame = result.to_frame() if hasattr(result, "to_frame") else pd.DataFrame({"estimate": np.ravel(result)})
        labels = pd.DataFrame(shown.by_columns(np.full(len(frame), domain), frame.columns))
        frames.append(pd.concat([labels, frame.reset_index(drop=True)], axis=1))
    stacked = pd.concat(frames, ignore_index=True)
    if drops_empty:
        return stacked
    grid = pd.MultiIndex.from_product(list(context.in_order(every_level(context)).values()), names=list(labels))
    return grid.to_frame(index=False).merge(stacked, how="left")


@overload
def svyby(
    formula: FormulaLike,
    by: _Domains,
    design: SurveyDesign,
    FUN: _TakesBy[_Result],
    *args: object,
    drop_empty_groups: Literal[True] = True,
    **options: Any,
) -> _Result: ...
@overload
def svyby(  # type: ignore[overload-overlap]
    formula: FormulaLike, by: _Domains, design: SurveyDesign, FUN: _TakesBy[Estimates], *args: object, **options: Any
) -> Estimates: ...
@overload
def svyby(
    formula: FormulaLike,
    by: _Domains,
    design: SurveyDesign,
    FUN: Callable[..., object],
    *args: object,
    **options: Any,
) -> pd.DataFrame: ...
@public()
def svyby(
    formula: FormulaLike,
    by: _Domains,
    design: SurveyDesign,
    FUN: Callable[..., object],
    *args: object,
    vartype: VarType | Sequence[VarType] = "se",
    drop_empty_groups: bool = True,
    subset: Condition | None = None,
    **options: object,
) -> object:
    """`FUN(formula, design, *args, by=by, **options)`, in R's order of arguments. `vcov()` covers all the domains.

    A function without `by=`, such as a test or your own, is run on each domain's subset, and its results'
    frames are stacked.

    Parameters
    ----------
    formula, design
        As `FUN` takes them.
    by
        The variables whose combinations are the domains; or a dict of new columns by name.
    FUN
        A function such as `svymean`.
    vartype
        One or a list of `"cv"`, `"cvpct"` and `"var"`, which add those columns. `"se"` and `"ci"` are always there.
    drop_empty_groups
        False shows every combination of the levels, with NaN where it has no rows. The result is then plain
        `Estimates`, without the methods of a curve or a model.
    subset
        Restricts the analysis to some rows, as `design.subset` does.
    *args, **options
        Passed on to `FUN`.

    Returns
    -------
    Estimates or pandas.DataFrame
        The result of `FUN` if it takes `by=`, and otherwise the stacked frames.

    References
    ----------
    Särndal, C.-E., Swensson, B. and Wretman, J. (1992). *Model Assisted Survey Sampling*, chapter 10. Springer.

    Examples
    --------
    >>> from pysvydesign import datasets, svyby, svyratio
    >>> svyby("~api00", "~stype", datasets.schools_design(), svyratio, denominator="~api99").vcov().shape
    (3, 3)
    """
    if not callable(FUN) or by is None or not isinstance(design, SurveyDesign):
        raise SurveyError(
            'svyby takes a formula, the domains as in "~region", the design, and a function such as svymean.'
        )
    if isinstance(by, Mapping):
        if taken := [name for name in by if name in state_of(design).frame.columns]:
            raise SurveyError(
                f"by names {taken[0]!r}, which is a column already. Write by={'~' + taken[0]!r}, or rename it."
            )
        design = design.assign(**by)
        by = list(by)
    if "by" in inspect.signature(FUN).parameters:
        result = design.pipe(FUN, formula, *args, by=by, **options)
        _add_vartypes(result, vartype)
        if drop_empty_groups:
            return result
        if not isinstance(result, Estimates) or not result.record.context.domains:
            raise SurveyError("drop_empty_groups=False needs estimates by domain, such as svymean gives.")
        state = state_of(design)
        each = [select(state, [], [term.quoted], True).domains for term in one_sided(by, state.frame.columns, "by")]
        return with_empty_domains(result, {name: labels for domains in each for name, labels in domains.items()})
    _add_vartypes(None, vartype)
    na_rm = options.get("na_rm") is None or bool(options["na_rm"])
    return _stacked_by_subset(
        lambda domain: FUN(formula, domain, *args, **options), design, by, na_rm, drop_empty_groups
    )


@public()
def svybys(
    formula: FormulaLike,
    bys: FormulaLike,
    design: SurveyDesign,
    FUN: Callable[..., object],
    *args: object,
    by: FormulaLike | None = None,
    subset: Condition | None = None,
    **options: object,
) -> list[Estimates | pd.DataFrame]:
    """`svyby` for each of several groupings in turn, not for their combinations.

    Parameters
    ----------
    formula, design, FUN, subset
        As in `svyby`.
    bys
        The groupings, as in `"~sex + region + sex:region"`.
    by
        Variables that every grouping is crossed with.
    *args, **options
        Passed on to `svyby`, and from there to `FUN`.

    Returns
    -------
    list
        A result for each grouping, in their order.

    References
    ----------
    Särndal, C.-E., Swensson, B. and Wretman, J. (1992). *Model Assisted Survey Sampling*, chapter 10. Springer.

    Examples
    --------
    >>> from pysvydesign import datasets, svybys, svymean
    >>> [len(means) for means in svybys("~api00", "~stype + awards", datasets.schools_design(), svymean)]
    [3, 2]
    """
    columns = state_of(design).frame.columns
    shared = [term.quoted for term in one_sided(by, columns, "by")]
    groupings = [[part.quoted for part in term.split()] for term in some_terms(bys, columns, "bys")]
    return [svyby(formula, shared + grouping, design, FUN, *args, **options) for grouping in groupings]


def _add_vartypes(result: Any, vartype: Any) -> None:
    """Adds columns to a new result's frame. It always has the standard error and the limits."""
    wanted = list(vartype) if isinstance(vartype, list | tuple) else [vartype]
    for name in wanted:
        check_choice("vartype", name, get_args(VarType))
    added = [name for name in wanted if name not in ("se", "ci")]
    if not added:
        return
    if not isinstance(result, Estimates):
        raise SurveyError(f"vartype={added[0]!r} needs a function that gives estimates by domain, such as svymean.")
    record = result.record
    relative = divide(record.se, record.estimate)
    columns = {"cv": relative, "cvpct": 100 * relative, "var": record.se**2}
    result.record = replace(record, extra={**record.extra, **{name: columns[name] for name in added}})
