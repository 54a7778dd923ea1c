"""`svyivreg`: two-stage least squares, and the strength of its instruments."""

from dataclasses import replace
from functools import partial

import numpy as np

from pysvydesign.calls.public import public
from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.core.errors import SurveyError, counted, listing
from pysvydesign.design.options import Condition, Inference
from pysvydesign.design.survey_design import SurveyDesign
from pysvydesign.estimates.layout import literal_text
from pysvydesign.formula.columns import as_number
from pysvydesign.formula.matrix import ModelMatrix, parts_of, without_calls
from pysvydesign.formula.syntax import Call, Node, parse_sides
from pysvydesign.formula.terms import FormulaLike, parse
from pysvydesign.models.base import Cause, Covariates, LinearPredictor, Model, OrthonormalBasis
from pysvydesign.models.fit import Fit, Kind, Outputs
from pysvydesign.models.fitting import fit_model
from pysvydesign.models.frame import ModelFormula, ModelFrame
from pysvydesign.models.likelihood import cross_products
from pysvydesign.models.results import ModelEstimates, result_of
from pysvydesign.models.solution import Linearised, statistic_of

#: Staiger and Stock's rule for the first stage's F.
_WEAK = 10
_SINGULAR = 1e-11


class TwoStageLeastSquares(LinearPredictor, Model):
    def __init__(self, rows: Ints, covariates: Covariates, y: Floats, instruments: Floats) -> None:
        super().__init__(covariates)
        self.y = y[rows]
        self._z = OrthonormalBasis.of(instruments[rows]).apply(instruments[rows])
        if self._z.shape[1] < self.size:
            raise SurveyError(
                f"The model has {counted(self.size, 'coefficient')}, but {counted(self._z.shape[1], 'instrument')} "
                "that vary apart. Each needs one: after the |, list the exogenous terms too."
            )
        self._columns = np.hstack([self._z, self.x, (self.y - self.rows.offset)[:, None]])

    def _solved(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """For (sets, rows) weights: the coefficients, NaN if there are none; the first stage's; and the information."""
        count = self._z.shape[1]
        products = cross_products(self._columns, weights)[:, :count]
        first = np.linalg.pinv(products[:, :, :count], _SINGULAR, hermitian=True) @ products[:, :, count:-1]
        information = first.mT @ products[:, :, count:-1]
        least = np.abs(np.linalg.eigvalsh(information)).min(axis=1)
        is_regular = least > _SINGULAR * np.abs(weights).sum(axis=1)
        found = np.full((len(weights), self.size), np.nan)
        found[is_regular] = np.linalg.solve(information[is_regular], (first.mT @ products[:, :, -1:])[is_regular])[
            ..., 0
        ]
        return found, first, information

    def fit(self, weights: Floats, start: Floats | None = None) -> Floats:
        (found,), (first,), (self._information,) = self._solved(weights[None])
        if np.isnan(found).any():
            raise SurveyError("The model is not identified: the instruments predict nothing of some term. Add others.")
        self._first = first
        self._predicted = self._z @ first
        return found

    def refit(self, coefficients: Floats, weights: Floats) -> tuple[Floats, dict[int, Cause]]:
        found = self._solved(weights)[0]
        return found, dict.fromkeys(np.flatnonzero(np.isnan(found[:, 0])).tolist(), "singular")

    def sandwich(self, coefficients: Floats, weights: Floats) -> tuple[Floats, Floats]:
        residuals = self._columns[:, -1] - self.x @ coefficients
        return np.linalg.inv(self._information), self._predicted.T * residuals

    def information_roots(self, coefficients: Floats, weights: Floats) -> Floats:
        return self._predicted[None]

    def first_stage(self, column: int, weights: Floats) -> Linearised:
        """The slopes, on orthonormal instruments, of what the other terms leave of one (Sanderson and Windmeijer 2016).

        Their sum of squares over the sum of their variances is Montiel Olea and Pflueger's (2013) effective F.
        """
        from scipy import linalg

        combination = np.linalg.solve(self._information, self.report[column])
        others = self._first @ linalg.null_space(self.report[column][None])
        squares = cross_products(self._z, np.abs(weights)[None])[0]
        free = linalg.null_space(others.T @ squares) if others.size else np.eye(len(squares))
        instruments = np.linalg.solve(np.linalg.cholesky(free.T @ squares @ free), free.T) @ self._z.T
        explained = self._predicted @ combination
        return Linearised(instruments @ (weights * explained), instruments * (self.x @ combination - explained))


@public()
def svyivreg(
    formula: FormulaLike,
    design: SurveyDesign,
    *,
    subset: Condition | None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    df: float | None = None,
    inference: Inference | None = None,
) -> ModelEstimates:
    """Regression with instrumental variables, by two-stage least squares.

    The summary gives the design's first-stage F for each endogenous term. Under 10, a warning says that it is weak.

    Parameters
    ----------
    formula
        Such as `"wage ~ school + age | distance + age"`. After the `|` stand the instruments, with the exogenous terms.
        There, a dot stands for the terms before it, as in `. - school + distance`.
    design
        The survey design. On replicates, both stages are fitted again on each.
    subset
        Restricts the analysis to some rows, as `design.subset` does.
    by
        Domains, each with its own coefficients.
    na_rm
        Whether a row with a missing value leaves its domain, or is an error.
    df
        Degrees of freedom for limits and tests, in place of R's: the design's, less one for each slope.
    inference
        `"robust"`, or `"classical"` for the textbook's, as in R. The default is the design's, or else `"robust"`.

    Returns
    -------
    ModelEstimates
        The coefficients. Predictions and margins need no instruments, and tests are Wald's.

    References
    ----------
    Montiel Olea, J. L. and Pflueger, C. (2013). A robust test for weak instruments. *Journal of Business and Economic
    Statistics* 31, 358-369.

    Sanderson, E. and Windmeijer, F. (2016). A weak instrument F-test in linear IV models with multiple endogenous
    variables. *Journal of Econometrics* 190, 212-221.

    Examples
    --------
    >>> from pysvydesign import datasets, svyivreg
    >>> svyivreg("api00 ~ meals + stype | ell + stype", datasets.schools_design()).estimate.index.tolist()
    ['(Intercept)', 'meals', 'stypeH', 'stypeM']
    """
    left, right = parse_sides(str(formula))
    if left is None or not isinstance(right, Call) or right.function != "|" or len(right.arguments) != 2:
        raise SurveyError('The formula needs instruments, after a |: "y ~ x + age | z + age". Without, use svyglm.')
    terms, after = right.arguments
    read = ModelFormula.read(f"{left.text} ~ {terms.text}", design, inference)
    listed = parse(f"{left.text} ~ {_without_dot(after, terms.text)}", read.state.frame.columns)
    listed, _ = without_calls(listed, "offset")
    response = as_number(read.evaluator.column(read.response), "for the response")
    frame = ModelFrame.read(read, [response, *map(read.evaluator.regressor, parts_of(listed))], by=by, na_rm=na_rm)
    y, *parts = frame.responses
    instruments, names, _ = ModelMatrix.fit(listed, parts, full_rank=False).build(parts, y.size, dense=True)
    exogenous = {term.key for term in listed.terms}
    endogenous = [term.name for term in frame.predictors.matrix.formula.terms if term.key not in exogenous]
    excluded = [name for name in names if name not in frame.predictors.names]
    kind = Kind(
        title="Two-stage least squares",
        facts={"Instruments": listing(excluded, 12) or "none", "Endogenous": listing(endogenous, 12) or "none"},
        response=response.name,
        build=partial(TwoStageLeastSquares, y=as_number(y).values, instruments=instruments),
        link="identity",
        ratio="Exponentiated coefficients",
        outputs=Outputs(),
    )
    return result_of(_with_strength(fit_model(frame, kind, df=df), endogenous), ModelEstimates)


def _without_dot(node: Node, terms: str) -> str:
    if isinstance(node, Call) and node.function in ("+", "-") and len(node.arguments) > 1:
        return f" {node.function} ".join(_without_dot(argument, terms) for argument in node.arguments)
    return f"({terms})" if node.text == "." else node.text


@np.errstate(all="ignore")
def _with_strength(fit: Fit, endogenous: list[str]) -> Fit:
    context = fit.context
    for column in np.flatnonzero(np.isin(fit.predictors.owners, endogenous)).tolist():
        stages = {
            domain: model.first_stage(column, fit.weights(domain))
            for domain, model in fit.models.items()
            if isinstance(model, TwoStageLeastSquares) and model.basis.kept[column]
        }
        if not stages:
            continue
        domains = np.array(list(stages))
        noise = fit.scope.measure(statistic_of(fit.scope, stages)).variance.reshape(fit.scope.count, -1).sum(axis=1)
        strength = np.array([stage.value @ stage.value for stage in stages.values()]) / noise[domains]
        name = fit.predictors.names[column]
        context = context.stating({f"First-stage F, {name}": listing(f"{each:.3g}" for each in strength)}).doubting(
            f"The instruments for {literal_text(name)} are weak in {{}}: the first stage's F is under {_WEAK}. The "
            "estimates are biased, and their limits and tests are not to be trusted. Find stronger instruments.",
            domains[strength < _WEAK],
        )
    return replace(fit, context=context)
