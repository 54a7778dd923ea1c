"""Weighted pictures of the data: `svyboxplot`, `svyqqplot` and `svyplot`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from scipy import special

from pysvydesign.calls.public import public
from pysvydesign.core.arrays import Floats
from pysvydesign.core.errors import SurveyError, check_choice, check_count, counted
from pysvydesign.design.options import Condition, Inference
from pysvydesign.design.selection import Selection, read_model_columns, read_numbers, require_standardised, select
from pysvydesign.design.state import State
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.distribution import quantile_rules
from pysvydesign.distribution.quantile_rules import WeightedQuantile
from pysvydesign.estimates.plot_options import styled
from pysvydesign.formula.columns import Column, Number, as_factor, as_number
from pysvydesign.formula.labels import label_text
from pysvydesign.formula.terms import FormulaLike, parse
from pysvydesign.models.frame import ModelFormula
from pysvydesign.models.glm_results import fit_glm
from pysvydesign.tables.describing import design_with, present_only
from pysvydesign.variance.contract import Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BUBBLES = 2_000
_MOST_CODES = 12  # a number with more values is a measurement, and no code for a group


def _left_out(selection: Selection, state: State) -> str:
    rows = len(state.frame) if state.eligible is None else len(state.eligible)
    lost = rows - len(selection.scope.weights)
    return f"{counted(lost, 'incomplete row')} left out" if lost else ""


def _select(state: State, columns: Sequence[Column]) -> Selection:
    selection = select(state, columns, None, True)
    if not len(selection.scope.weights):
        raise SurveyError("No row has a value of every variable, so there is nothing to draw. Check the subset.")
    if selection.scope.weights.min() < 0:
        raise SurveyError("Some weights are negative, which a picture cannot show. Calibrate within bounds.")
    return selection


@dataclass(frozen=True)
class _Samples:
    """A measurement's values and weights in each group."""

    name: str
    by: str
    groups: dict[str, tuple[Floats, Floats]]
    #: What the caption must say of incomplete rows.
    left_out: str

    @classmethod
    def read(cls, formula: FormulaLike, state: State) -> "_Samples":
        if parse(formula, state.frame.columns).response:
            response, parsed = read_model_columns(state, formula)
            numbers = [as_number(response, "for this figure")]
            factors = [present_only(state, state.evaluator.factor(term)) for term in parsed.terms]
        else:
            numbers = read_numbers(state, formula)
            factors = []
        if len(numbers) > 1 or len(factors) > 1:
            raise SurveyError('This figure takes "~y" or "y ~ group". Cross several groupings with interaction().')
        selection = _select(state, [*numbers, *factors])
        for factor in factors:
            index = selection.scope.rows.index
            require_standardised(state, Rows(index, factor.take(index).codes, len(factor.labels)), [factor.name])
        values = selection.values(0)
        weights = selection.scope.weights
        name = state.labels.get(numbers[0].name) or numbers[0].name
        if not factors:
            return cls(name, "", {"": (values, weights)}, _left_out(selection, state))
        group = as_factor(selection.columns[1]).trimmed()
        groups = {
            label_text(label): (values[group.codes == code], weights[group.codes == code])
            for code, label in enumerate(group.labels)
        }
        return cls(name, state.labels.get(group.name) or group.name, groups, _left_out(selection, state))


def _two_measurements(formula: FormulaLike, state: State) -> _Samples | None:
    """As two groups, x and then y, on the rows that have both. None unless the formula is of that kind."""
    parsed = parse(formula, state.frame.columns)
    if not parsed.response or len(parsed.terms) != 1:
        return None
    x = state.analysis_evaluator.column(parsed.terms[0])
    if not isinstance(x, Number) or pd.Series(x.take(state.eligible).values).nunique() <= _MOST_CODES:
        return None
    pair = _Scatter.read(formula, state, log=False)
    names = pair.names if len(set(pair.names)) == 2 else [column.name for column in pair.selection.columns]
    weights = pair.selection.scope.weights
    groups = {name: (pair.selection.values(position), weights) for position, name in enumerate(names)}
    return _Samples("", "", groups, pair.left_out)


def _weighted_quantiles(values: Floats, weights: Floats, shares: Floats) -> Floats:
    return WeightedQuantile.of(values, weights, quantile_rules.math)(shares[None])[0]


@dataclass(frozen=True)
class _Scatter:
    """Two measurements, x and then y, on the rows that have both."""

    state: State
    selection: Selection
    log: bool

    @classmethod
    def read(cls, formula: FormulaLike, state: State, log: bool) -> "_Scatter":
        response, parsed = read_model_columns(state, formula)
        if len(parsed.terms) != 1:
            raise SurveyError('svyplot takes one measurement on each side of ~, as in "y ~ x".')
        remedy = "for a scatter plot (svyboxplot takes categories)"
        columns = [as_number(column, remedy) for column in (state.analysis_evaluator.column(parsed.terms[0]), response)]
        selection = _select(state, columns)
        for position, column in enumerate(columns):
            if log and selection.values(position).min() <= 0:
                raise SurveyError(f'log=True needs positive values. Use design.subset("{column.name} > 0").')
        return cls(state, selection, log)

    @property
    def names(self) -> list[str]:
        return [self.state.labels.get(column.name) or column.name for column in self.selection.columns]

    @property
    def left_out(self) -> str:
        return _left_out(self.selection, self.state)

    def spline(self, df: int, level: float) -> Floats:
        """Four rows: the points, and the fit and its limits there."""
        scope = self.selection.scope
        x = self.selection.values(0)
        if (distinct := len(np.unique(x))) <= df:
            way_out = f"smooth={distinct - 1} or smooth=None" if distinct > 1 else "smooth=None"
            raise SurveyError(
                f"{self.selection.columns[0].name!r} has {counted(distinct, 'distinct value')}, too few for a smoother "
                f"with smooth={df}. Pass {way_out}, or use svyboxplot."
            )
        low, high = self._on_axis(_weighted_quantiles(x, scope.weights, np.array([0.01, 0.99])))
        grid = np.linspace(low, high, 100)
        design_df = float(scope.df[0])
        fit_df = design_df if design_df > 0 and not self.state.robust else None
        design = design_with(self.state, [self._column(0, "x"), self._column(1, "y")])
        try:
            fit = fit_glm(ModelFormula.read(f"y ~ ns(x, df = {df})", design, None), df=fit_df)
            predicted = fit.predict(pd.DataFrame({"x": grid})).to_frame(level)
        except SurveyError as error:
            raise SurveyError(f"The smoother cannot be fitted: lower smooth=, or pass smooth=None. {error}") from error
        curve = np.vstack([grid, predicted[["estimate", "lower", "upper"]].to_numpy().T])
        return np.exp(curve) if self.log else curve

    def _on_axis(self, values: Floats) -> Floats:
        return np.log(values) if self.log else values

    def _column(self, position: int, name: str) -> Number:
        """For all of the design's rows: those that are not drawn are missing."""
        values = np.full(len(self.state.frame), np.nan)
        rows = self.selection.scope.rows.take(np.arange(len(values)))
        values[rows] = self._on_axis(self.selection.values(position))
        return Number(name, values)


@public()
@styled()
def svyboxplot(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    ax: "Axes | None" = None,
    outliers: bool = False,
    log: bool = False,
    subset: Condition | None = None,
) -> "Axes":
    """Boxes of weighted quartiles, with whiskers to the furthest values within 1.5 times a box's length of it.

    Parameters
    ----------
    formula
        `"~y"`, or `"y ~ group"` for a box for each group.
    design
        The survey design.
    ax
        The Axes to draw on.
    outliers
        Whether to draw the sampled values beyond the whiskers. Each stands for a different number of people.
    log
        Whether the axis is logarithmic. The whiskers do not change.
    subset
        Restricts the analysis to some rows, as `design.subset` does.

    Returns
    -------
    matplotlib.axes.Axes

    References
    ----------
    Korn, E. L. and Graubard, B. I. (1999). *Analysis of Health Surveys*, chapter 3. Wiley.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from pysvydesign import datasets
    >>> svyboxplot("api00 ~ stype", datasets.schools_design(), ax=Figure().subplots()).get_xlabel()
    'api00'
    """
    from pysvydesign.figures import drawing

    check_choice("outliers", outliers, (True, False))
    samples = _Samples.read(formula, state_of(design))
    boxes = {}
    for name, (values, weights) in samples.groups.items():
        first, median, third = _weighted_quantiles(values, weights, np.array([0.25, 0.5, 0.75]))
        reach = 1.5 * (third - first)
        inside = (values >= first - reach) & (values <= third + reach)
        beyond = np.unique(values[~inside]) if outliers else np.empty(0)
        boxes[name] = drawing.Box(values[inside].min(), first, median, third, values[inside].max(), beyond)
    caption = _caption("Weighted quartiles", "" if outliers else "outliers not drawn", samples.left_out)
    return drawing.boxes(ax, boxes, samples.name, samples.by, caption, log)


@public()
@styled()
def svyqqplot(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    ax: "Axes | None" = None,
    log: bool = False,
    subset: Condition | None = None,
) -> "Axes":
    """Weighted quantiles against a normal distribution's, another measurement's, or those of the first group.

    There are up to 99 quantiles, and no more than the smallest group has rows.

    Parameters
    ----------
    formula
        `"~y"` for the normal distribution, with a line through the quartiles; or `"y ~ group"` or `"y ~ x"`, with the
        line of equality. A number with over 12 values is a second measurement, unless it is wrapped in `factor()`.
    design
        The survey design.
    ax
        The Axes to draw on.
    log
        Whether the variable's axes are logarithmic. Against the normal, a straight line is then a lognormal.
    subset
        Restricts the analysis to some rows, as `design.subset` does.

    Returns
    -------
    matplotlib.axes.Axes

    References
    ----------
    Korn, E. L. and Graubard, B. I. (1999). *Analysis of Health Surveys*, chapter 3. Wiley.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from pysvydesign import datasets
    >>> svyqqplot("~api00", datasets.schools_design(), ax=Figure().subplots()).get_xlabel()
    'Standard normal quantile'
    """
    from pysvydesign.figures import drawing

    state = state_of(design)
    samples = _two_measurements(formula, state) or _Samples.read(formula, state)
    count = min(99, *(len(values) for values, _ in samples.groups.values()))
    shares = np.arange(1, count + 1) / (count + 1)
    found = {name: _weighted_quantiles(*sample, shares) for name, sample in samples.groups.items()}
    caption = _caption(counted(count, "weighted quantile"), samples.left_out)
    if "" in found and not samples.by:
        quartiles = _weighted_quantiles(*samples.groups[""], np.array([0.25, 0.75]))
        return drawing.against_normal(ax, special.ndtri(shares), found[""], quartiles, samples.name, caption, log)
    if len(found) < 2:
        raise SurveyError(f'{samples.by!r} has one group here. Write "~y" to compare with the normal distribution.')
    return drawing.against_first(ax, found, samples.name, samples.by, caption, log)


@public()
@styled()
def svyplot(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    ax: "Axes | None" = None,
    kind: Literal["bubble", "hex"] | None = None,
    smooth: int | None = 4,
    level: float = 0.95,
    log: bool = False,
    inference: Inference | None = None,
    subset: Condition | None = None,
) -> "Axes":
    """A weighted scatter plot with a smoother: `svyglm`'s natural spline, with its pointwise design-based intervals.

    Parameters
    ----------
    formula
        Two measurements, as in `"y ~ x"`.
    design
        The survey design.
    ax
        The Axes to draw on.
    kind
        `"bubble"` gives each row an area in proportion to its weight. `"hex"`, the default above 2,000 rows, shades
        hexagons by their sum of weights.
    smooth
        The spline's degrees of freedom: 1 is a straight line, and `None` draws none. It runs between the 1st and
        the 99th weighted percentile of x.
    level
        The level of the intervals, which are on the design's degrees of freedom.
    log
        Whether both axes are logarithmic. The spline is then fitted to the logarithms.
    inference
        `"robust"`, or `"classical"` for the textbook's, as in R. The default is the design's, or else `"robust"`.
    subset
        Restricts the analysis to some rows, as `design.subset` does.

    Returns
    -------
    matplotlib.axes.Axes

    References
    ----------
    Korn, E. L. and Graubard, B. I. (1999). *Analysis of Health Surveys*, chapter 3. Wiley.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> from pysvydesign import datasets
    >>> svyplot("api00 ~ meals", datasets.schools_design(), ax=Figure().subplots()).get_xlabel()
    'meals'
    """
    from pysvydesign.estimates import plots
    from pysvydesign.figures import drawing

    check_choice("kind", kind, (None, "bubble", "hex"))
    scatter = _Scatter.read(formula, state_of(design).inferring(inference), log)
    selection = scatter.selection
    weights = selection.scope.weights
    curve = None
    shading = ""
    if smooth is not None:
        curve = scatter.spline(check_count("smooth", smooth), level)
        shading = plots.shading(level, False)
    is_binned = kind == "hex" or (kind is None and len(weights) > _MOST_BUBBLES)
    ax = drawing.scatter(ax, selection.values(0), selection.values(1), weights, curve, is_binned, log)
    x_name, y_name = scatter.names
    caption = _caption(shading, "shade: weight" if is_binned else "area: weight", scatter.left_out)
    return plots.finish(ax, x_name, y_name, caption)


def _caption(*parts: str) -> str:
    return "; ".join(filter(None, parts))
