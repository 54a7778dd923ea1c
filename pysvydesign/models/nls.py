"""`svynls`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pysvydesign.calls.public import public
from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.core.errors import SurveyError, check_number
from pysvydesign.design.options import Condition, Inference
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.formula.columns import Column, as_number, require_complete
from pysvydesign.formula.matrix import Predictors
from pysvydesign.formula.syntax import names_in, parse_sides
from pysvydesign.formula.terms import Formula, FormulaLike, Term, some_terms
from pysvydesign.models.base import Covariates
from pysvydesign.models.fit import Kind, Outputs
from pysvydesign.models.fitting import fit_model
from pysvydesign.models.frame import ModelFormula, ModelFrame, refuse_rows
from pysvydesign.models.nonlinear import MeanCurve, NonlinearLeastSquares
from pysvydesign.models.results import ModelEstimates, result_of


@dataclass(frozen=True)
class _CurveInputs(Predictors):
    """The matrix holds a curve's inputs, while the names are its parameters'."""

    def on(self, frame: pd.DataFrame, where: str) -> tuple[Floats, Floats, Ints | None]:
        columns = self.matrix.columns(frame, where)
        for column in columns:
            require_complete(column, f"in {where}")
        values = [as_number(column, "in a nonlinear mean (compare it with a label)").values for column in columns]
        return np.reshape(values, (len(columns), len(frame))).T, np.zeros(len(frame)), None


@public()
def svynls(
    formula: str,
    design: SurveyDesign,
    start: Mapping[str, float],
    *,
    weights: FormulaLike | None = None,
    subset: Condition | None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    df: float | None = None,
    inference: Inference | None = None,
) -> ModelEstimates:
    """Nonlinear least squares, with design-based standard errors.

    Parameters
    ----------
    formula
        Such as `"y ~ a * x / (b + x)"`. The right side is arithmetic on columns and parameters, with `exp`, `log`,
        `sqrt`, `plogis`, `pnorm`, `pmin` and the like. For a group's effect, write `c * (sex == 'F')`.
    design
        The survey design. On replicates, the model is fitted again on each.
    start
        Names the parameters, and gives each a value to start from. The minimum found is the one that it leads to.
    weights
        Precision weights, such as `"~I(1 / x)"`, which multiply the design's.
    subset
        Restricts the analysis to some rows, as `design.subset` does.
    by
        Domains, each with its own parameters.
    na_rm
        Whether a row with a missing value leaves its domain, or is an error.
    df
        Degrees of freedom for limits and tests, in place of the design's.
    inference
        `"robust"`, or `"classical"` for the textbook's. The default is the design's, or else `"robust"`.

    Returns
    -------
    ModelEstimates
        The parameters. Tests take their names as terms.

    References
    ----------
    Bates, D. M. and Watts, D. G. (1988). *Nonlinear Regression Analysis and Its Applications*. Wiley.

    Examples
    --------
    >>> from pysvydesign import datasets, svynls
    >>> fit = svynls("api00 ~ a * exp(b * meals)", datasets.schools_design(), {"a": 800, "b": 0})
    >>> bool(fit.estimate["b"] < 0)
    True
    """
    state = state_of(design).inferring(inference, "robust")
    left, right = parse_sides(formula) if isinstance(formula, str) else (None, None)
    if left is None or right is None or not isinstance(start, Mapping | pd.Series) or not len(start):
        raise SurveyError('svynls takes a formula such as "y ~ a * exp(b * x)", and start={"a": 1, "b": 0}.')
    names = [str(name) for name in dict(start)]
    values = np.array([check_number(f"start[{name!r}]", value) for name, value in start.items()])
    used = names_in(right.text, [*names, *state.frame.columns])
    if unknown := [name for name in used if name not in names and name not in state.frame.columns]:
        raise SurveyError(f"{unknown[0]!r} is neither a column nor a parameter. Give each parameter a value in start.")
    if unused := [name for name in names if name not in used]:
        raise SurveyError(f"start names {unused[0]!r}, which is not on the right of the formula.")
    if hiding := [name for name in names if name in state.frame.columns]:
        raise SurveyError(f"start names {hiding[0]!r}, which is a column too. Give the parameter another name.")
    curve = MeanCurve(right, names)

    read = ModelFormula(state, Term.of(left), Formula(tuple(map(Term.of, curve.inputs))))
    terms = [read.response, *(() if weights is None else some_terms(weights, state.frame.columns, "weights"))]
    if len(terms) > 2:
        raise SurveyError('weights must be one variable, such as "~I(1 / x)".')
    columns: list[Column] = [as_number(read.evaluator.column(term)) for term in terms]
    frame = ModelFrame.read(read, columns, by=by, na_rm=na_rm)
    y, *given = (as_number(column).values for column in frame.responses)
    precision = given[0] if given else np.ones(len(y))
    refuse_rows(precision <= 0, "weights is not positive", ". Leave such rows out with subset=.")
    matrix = frame.predictors.matrix
    matrix = replace(matrix, levels=[None] * len(matrix.levels), blocks=[(name, []) for name in names])
    predictors = _CurveInputs(matrix, (), names, names)
    frame = replace(frame, predictors=predictors, covariates=Covariates(*predictors.on(frame.data, "the data")))
    sampling = frame.selection.scope.weights
    kind = Kind(
        title="Nonlinear least squares",
        facts={"Mean": right.text},
        response=read.response.name,
        build=partial(NonlinearLeastSquares, curve=curve, y=y, precision=precision, weights=sampling, start=values),
        link="identity",
        ratio="Exponentiated coefficients",
        outputs=Outputs(),
    )
    return result_of(fit_model(frame, kind, df=df), ModelEstimates)
