"""`svymean`, `svytotal`, `svyratio`, `svyvar` and `svyciprop`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pysvydesign.arrays import Floats, divide
from pysvydesign.design.selection import Selection, read_columns, read_numbers, select
from pysvydesign.design.state import State
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.errors import SurveyError, check_choice, warn
from pysvydesign.estimators.means import Mean, Ratio, simple_random_variance
from pysvydesign.estimators.moments import Covariances
from pysvydesign.formula.columns import Column, Factor, Number
from pysvydesign.formula.terms import FormulaLike
from pysvydesign.functions.common import context_of, covariance_of
from pysvydesign.functions.dispatch import works_on_engines
from pysvydesign.functions.mean_methods import plan_for
from pysvydesign.functions.request import Request, default_method
from pysvydesign.results.estimates import Estimates
from pysvydesign.results.layout import Layout
from pysvydesign.variance import intervals
from pysvydesign.variance.contract import Statistic, Total
from pysvydesign.variance.tally import Tally

_MOST_CATEGORIES = 10_000
_PROPORTION_METHODS: dict[str, intervals.Interval] = {
    "logit": intervals.logit,
    "xlogit": intervals.logit,
    "beta": intervals.beta,
    "wilson": intervals.wilson,
    "likelihood": intervals.likelihood,
    "asin": intervals.arcsine,
    "mean": intervals.wald,
}


@works_on_engines
def svymean(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    by: FormulaLike | None = None,
    na_rm: bool = True,
    deff: bool | str = False,
    method: str | None = None,
    aux: FormulaLike | None = None,
    population: Any = None,
    variance: str | None = None,
    **options: Any,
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
    method
        `"hajek"`; or, with `aux` and a population, `"ps"` (the default then), `"fuller"`, `"ratio"`,
        `"combined_ratio"` or `"separate_ratio"` (Bedier 1989).
    aux, population
        As in `svycdf`.
    variance
        `"linearised"` (the default) and `"plain"`, which leaves out the g-factors, suit any design. `"conditional"`
        and `"unconditional"` are the formulas for a simple random sample.
    **options
        `poststrata=`, `scheme=` and `min_size=`, as in `svycdf`. `"fuller"` takes `prior=` instead of `min_size=`.

    Examples
    --------
    >>> from pysvydesign import datasets, svymean
    >>> svymean("~api00", datasets.schools_design()).to_frame().round(2)
      variable  estimate    se   lower   upper  df    n
    0    api00    670.81  30.1  609.93  731.69  39  126
    """
    return _mean_or_total(formula, design, by, na_rm, deff, method, aux, population, variance, options, total=False)


@works_on_engines
def svytotal(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    by: FormulaLike | None = None,
    na_rm: bool = True,
    deff: bool | str = False,
    method: str | None = None,
    aux: FormulaLike | None = None,
    population: Any = None,
    variance: str | None = None,
    **options: Any,
) -> Estimates:
    """Weighted totals, Σ w y. A variable of categories gives the count of each. The options are those of `svymean`.

    Examples
    --------
    >>> from pysvydesign import datasets, svytotal
    >>> svytotal("~stype", datasets.schools_design()).estimate.round(1).tolist()
    [3493.6, 688.9, 946.2]
    """
    return _mean_or_total(formula, design, by, na_rm, deff, method, aux, population, variance, options, total=True)


def _mean_or_total(
    formula: FormulaLike,
    design: SurveyDesign,
    by: FormulaLike | None,
    na_rm: bool,
    deff: bool | str,
    method: str | None,
    aux: FormulaLike | None,
    population: Any,
    variance: str | None,
    options: dict[str, Any],
    total: bool,
) -> Estimates:
    state = state_of(design)
    request = Request.read(
        state, formula, by, na_rm, method or default_method(aux, options), aux, population, numeric=False
    )
    plan = plan_for(request, variance, options, total)
    selection = select(state, request.columns, by, na_rm, plan.variance)
    tally, shift, layout = tally_of(selection, centre=not total and plan.ratio is None)
    statistic = Total(tally) if total else Mean(tally, shift)
    title = "Total" if total else "Mean" if layout.point_name is None else "Proportion"
    chosen = statistic if plan.ratio is None else plan.ratio(selection, tally)
    return estimates_of(title, plan.facts, state, selection, chosen, layout, deff, plan.notes)


@works_on_engines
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
    layout = Layout.of_names(names, selection.scope.count)
    statistic = Ratio(values[: len(above)], values[len(above) :])
    return estimates_of("Ratio", {"Estimator": "Σ w y / Σ w x"}, state, selection, statistic, layout, deff)


def svyvar(
    formula: FormulaLike, design: SurveyDesign, *, by: FormulaLike | None = None, na_rm: bool = True
) -> Estimates:
    """Population variances, n / (n - 1) × Σ w (y - ȳ)² / Σ w; and for several variables, each pair's covariance `y:z`.

    Examples
    --------
    >>> from pysvydesign import datasets, svyvar
    >>> svyvar("~api00 + api99", datasets.schools_design()).estimate.index.tolist()
    ['api00', 'api00:api99', 'api99']
    """
    state = state_of(design)
    selection = select(state, read_numbers(state, formula), by, na_rm)
    statistic = Covariances(selection.scope, [selection.values(i) for i in range(len(selection.columns))])
    names = [":".join(dict.fromkeys(selection.columns[i].name for i in pair)) for pair in statistic.pairs]
    facts = {"Estimator": "n / (n - 1) × Σ w (y - ȳ)² / Σ w"}
    return estimates_of("Variance", facts, state, selection, statistic, Layout.of_names(names, selection.scope.count))


@works_on_engines
def svyciprop(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    method: str = "logit",
    by: FormulaLike | None = None,
    na_rm: bool = True,
) -> Estimates:
    """The proportion for which a condition holds, with limits that stay within [0, 1].

    `formula` gives true or false, 0 or 1, or two categories, of which the second counts. `method` is `"logit"`
    or `"xlogit"` (the same interval), `"beta"` (Korn and Graubard's), `"wilson"`, `"likelihood"`, `"asin"` or `"mean"`.

    Examples
    --------
    >>> from pysvydesign import datasets, svyciprop
    >>> svyciprop("~I(api00 > 800)", datasets.schools_design(), method="beta").confint().round(2).values.tolist()
    [[0.12, 0.46]]
    """
    check_choice("method", method, _PROPORTION_METHODS)
    state = state_of(design)
    selection = select(state, read_columns(state, formula), by, na_rm)
    names, values = zip(*map(as_binary, selection.columns), strict=True)
    if any(np.count_nonzero((own != 0) & (own != 1)) for own in values):
        raise SurveyError(f'svyciprop needs 0 or 1, or true or false. Write a condition, such as "~I({names[0]} > 0)".')
    facts, layout = {"Estimator": "Hájek", "Intervals": method}, Layout.of_names(list(names), selection.scope.count)
    interval = intervals.ForProportion(_PROPORTION_METHODS[method])
    return estimates_of(
        "Proportion", facts, state, selection, Mean(Tally.of_columns(values)), layout, interval=interval
    )


def as_binary(column: Column) -> tuple[str, Floats]:
    """A name that says what counts as 1, and the values."""
    if isinstance(column, Number):
        return column.name, column.values
    factor = column if len(column.labels) == 2 else column.trimmed()
    if len(factor.labels) != 2:
        example = factor.labels.tolist()[-1] if len(factor.labels) else "yes"
        raise SurveyError(
            f'{column.name!r} must have two categories. Write a condition, such as "I({column.name} == {example!r})".'
        )
    return f"{column.name} = {factor.labels[1]}", factor.codes.astype(float)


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
    facts: dict[str, str],
    state: State,
    selection: Selection,
    statistic: Statistic,
    layout: Layout,
    deff: bool | str = False,
    said: Sequence[str] = (),
    interval: intervals.Interval = intervals.wald,
) -> Estimates:
    check_choice("deff", deff, (False, True, "replace"))
    scope = selection.scope
    spread = scope.spread(statistic)
    extra, notes = {}, list(said)
    if deff:
        plain = simple_random_variance(scope, statistic, replace=deff == "replace").ravel()
        extra["deff"] = divide(spread.variance, plain)
        if (np.isnan(extra["deff"]) & (scope.sizes[layout.domain] > 0)).any():
            notes.append(
                "A design effect is NaN: the variable is constant in its domain, or the weights sum to no more than "
                'the number of rows. For rescaled weights, pass deff="replace".'
            )
            warn(notes[-1])
    context = context_of(state, selection, facts, notes)
    estimate = (
        spread.estimate if scope.sizes.all() else np.where(scope.sizes[layout.domain] > 0, spread.estimate, np.nan)
    )
    return Estimates(
        title,
        context,
        layout,
        estimate,
        np.sqrt(spread.variance),
        covariance_of(spread),
        interval=interval,
        extra=extra,
    )
