"""`svymean`, `svytotal` and `svyratio`."""

from typing import Any

import numpy as np

from pysvydesign.arrays import Floats, divide
from pysvydesign.design.selection import Selection, read_columns, read_numbers, select
from pysvydesign.design.state import State
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.errors import SurveyError, check_choice, warn
from pysvydesign.estimators.means import Mean, Ratio, simple_random_variance
from pysvydesign.formula.columns import Column, Factor, Number
from pysvydesign.formula.terms import FormulaLike
from pysvydesign.functions.common import context_of, covariance_of
from pysvydesign.results.estimates import Estimates
from pysvydesign.results.layout import Layout
from pysvydesign.variance.contract import Statistic, Total
from pysvydesign.variance.tally import Tally

_MOST_CATEGORIES = 10_000


def svymean(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    by: FormulaLike | None = None,
    na_rm: bool = True,
    deff: bool | str = False,
) -> Estimates:
    """Weighted means, Σ w y / Σ w. A variable of categories, or of true and false, gives proportions.

    Parameters
    ----------
    formula
        The variables. A row that lacks any of them is left out for all, as in R.
    design
        The survey design.
    by
        The variables whose combinations are the domains. `vcov()` covers all domains together.
    na_rm
        Whether a row with a missing value leaves its domain (and stays in the design), or is an error.
    deff
        `True` adds design effects against simple random sampling without replacement, which needs weights that
        sum to the population; `"replace"` compares with sampling with replacement.

    Examples
    --------
    >>> from pysvydesign import datasets, svymean
    >>> svymean("~api00", datasets.schools_design()).to_frame().round(2)
      variable  estimate    se   lower   upper  df    n
    0    api00    670.81  30.1  609.93  731.69  39  126
    """
    state = state_of(design)
    selection = select(state, read_columns(state, formula), by, na_rm)
    tally, shift, layout = tally_of(selection, centre=True)
    title = "Mean" if layout.point_name is None else "Proportion"
    return estimates_of(title, "Hájek, Σ w y / Σ w", state, selection, Mean(tally, shift), layout, deff)


def svytotal(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    by: FormulaLike | None = None,
    na_rm: bool = True,
    deff: bool | str = False,
) -> Estimates:
    """Weighted totals, Σ w y. A variable of categories gives the count of each. The options are those of `svymean`.

    Examples
    --------
    >>> from pysvydesign import datasets, svytotal
    >>> svytotal("~stype", datasets.schools_design()).estimate.round(1).tolist()
    [3493.6, 688.9, 946.2]
    """
    state = state_of(design)
    selection = select(state, read_columns(state, formula), by, na_rm)
    tally, _, layout = tally_of(selection, centre=False)
    return estimates_of("Total", "Horvitz-Thompson, Σ w y", state, selection, Total(tally), layout, deff)


def svyratio(
    numerator: FormulaLike,
    denominator: FormulaLike,
    design: SurveyDesign,
    *,
    by: FormulaLike | None = None,
    na_rm: bool = True,
    deff: bool | str = False,
) -> Estimates:
    """Ratios of totals, Σ w y / Σ w x, for each numerator over each denominator. The options are those of `svymean`.

    Examples
    --------
    >>> from pysvydesign import datasets, svyratio
    >>> svyratio("~api00", "~api99", datasets.schools_design()).estimate.round(4)
    variable
    api00/api99    1.04
    Name: estimate, dtype: float64
    """
    state = state_of(design)
    above, below = read_numbers(state, numerator, "numerator"), read_numbers(state, denominator, "denominator")
    selection = select(state, [*above, *below], by, na_rm)
    values = [selection.values(position) for position in range(len(selection.columns))]
    names = [f"{top.name}/{bottom.name}" for top in above for bottom in below]
    layout = Layout.of_outputs(selection.scope.count, names, np.arange(len(names)))
    statistic = Ratio(values[: len(above)], values[len(above) :])
    return estimates_of("Ratio", "Σ w y / Σ w x", state, selection, statistic, layout, deff)


def tally_of(selection: Selection, centre: bool) -> tuple[Tally, Floats, Layout]:
    """A column for each number and for each category; what was taken off each; and the result's rows."""
    tallies, shifts, variable, categories = [], [], [], []
    for position, column in enumerate(selection.columns):
        if isinstance(column, Number) and not column.logical:
            shift = float(np.median(column.values[:15])) if centre and len(column.values) else 0.0
            tallies.append(Tally.of_columns([column.values - shift if shift else column.values]))
            labels = [None]
        else:
            codes, labels = categories_of(column)
            shift = 0.0
            tallies.append(Tally.of_bins(codes, len(labels)))
        shifts += [shift] * len(labels)
        variable += [position] * len(labels)
        categories += labels
    points = np.fromiter(categories, dtype=object) if any(label is not None for label in categories) else None
    names = [column.name for column in selection.columns]
    layout = Layout.of_outputs(selection.scope.count, names, np.array(variable), points)
    return Tally.side_by_side(tallies), np.array(shifts), layout


def categories_of(column: Column) -> tuple[Any, list[Any]]:
    if not isinstance(column, Factor):
        return column.values.astype(np.intp), [False, True]
    factor = column.trimmed()
    if len(factor.labels) > _MOST_CATEGORIES:
        raise SurveyError(
            f"{column.name!r} has {len(factor.labels):,} categories, over the limit of {_MOST_CATEGORIES:,}. "
            "If it holds numbers stored as text, convert it with pandas.to_numeric."
        )
    return factor.codes, factor.labels.tolist() or [None]


def estimates_of(
    title: str,
    estimator: str,
    state: State,
    selection: Selection,
    statistic: Statistic,
    layout: Layout,
    deff: bool | str,
) -> Estimates:
    check_choice("deff", deff, (False, True, "replace"))
    scope = selection.scope
    spread = scope.spread(statistic)
    extra, notes = {}, []
    if deff:
        plain = simple_random_variance(scope, statistic, replace=deff == "replace").ravel()
        extra["deff"] = divide(spread.variance, plain)
        if (np.isnan(extra["deff"]) & (scope.sizes[layout.domain] > 0)).any():
            notes.append(
                "A design effect is NaN: the variable is constant in its domain, or the weights sum to no more than "
                'the number of rows. For rescaled weights, pass deff="replace".'
            )
            warn(notes[-1])
    context = context_of(state, selection, {"Estimator": estimator}, notes)
    estimate = (
        spread.estimate if scope.sizes.all() else np.where(scope.sizes[layout.domain] > 0, spread.estimate, np.nan)
    )
    return Estimates(title, context, layout, estimate, np.sqrt(spread.variance), covariance_of(spread), extra=extra)
