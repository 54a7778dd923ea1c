"""Weighted least squares for a mean that is any smooth function of its parameters."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.core.errors import SurveyError, listing
from pysvydesign.formula.columns import as_number
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.syntax import Call, Name, Node, names_in, names_under, quoted, unbracketed
from pysvydesign.models.base import Covariates, FitFailure, OrthonormalBasis
from pysvydesign.models.frame import refuse_rows
from pysvydesign.models.likelihood import Likelihood, cross_products, row_blocks, weighted

#: A function, and its derivative in each argument. The derivatives take its value and then its arguments.
_RULES: dict[tuple[str, int], tuple[Callable[..., Any], ...]] = {
    ("+", 2): (np.add, lambda v, a, b: 1, lambda v, a, b: 1),
    ("-", 2): (np.subtract, lambda v, a, b: 1, lambda v, a, b: -1),
    ("*", 2): (np.multiply, lambda v, a, b: b, lambda v, a, b: a),
    ("/", 2): (np.divide, lambda v, a, b: 1 / b, lambda v, a, b: -v / b),
    ("^", 2): (np.power, lambda v, a, b: b * a ** (b - 1), lambda v, a, b: special.xlogy(v, a)),
    ("pmin", 2): (np.minimum, lambda v, a, b: 1.0 * (a <= b), lambda v, a, b: 1.0 * (a > b)),
    ("pmax", 2): (np.maximum, lambda v, a, b: 1.0 * (a >= b), lambda v, a, b: 1.0 * (a < b)),
    ("I", 1): (np.positive, lambda v, a: 1),
    ("+", 1): (np.positive, lambda v, a: 1),
    ("-", 1): (np.negative, lambda v, a: -1),
    ("exp", 1): (np.exp, lambda v, a: v),
    ("expm1", 1): (np.expm1, lambda v, a: v + 1),
    ("log", 1): (np.log, lambda v, a: 1 / a),
    ("log1p", 1): (np.log1p, lambda v, a: 1 / (1 + a)),
    ("sqrt", 1): (np.sqrt, lambda v, a: 0.5 / v),
    ("abs", 1): (np.abs, lambda v, a: np.sign(a)),
    ("sin", 1): (np.sin, lambda v, a: np.cos(a)),
    ("cos", 1): (np.cos, lambda v, a: -np.sin(a)),
    ("plogis", 1): (special.expit, lambda v, a: v * (1 - v)),
    ("pnorm", 1): (special.ndtr, lambda v, a: np.exp(-(a**2) / 2) / np.sqrt(2 * np.pi)),
}
_ADVICE = "Give a start= nearer the answer, or use fewer parameters."
#: A value, and its derivative in each parameter that it depends on.
_Dual: TypeAlias = tuple[Any, dict[int, Any]]


def _applied(function: str, *operands: _Dual) -> _Dual:
    evaluate, *derivatives = _RULES[function, len(operands)]
    arguments = [argument for argument, _ in operands]
    value = evaluate(*arguments)
    slopes: dict[int, Any] = {}
    for derivative, (_, inner) in zip(derivatives, operands, strict=True):
        outer = derivative(value, *arguments) if inner else 0
        for parameter, slope in inner.items():
            # Where the inner slope is zero, an infinite outer one is no matter: (x / b) ^ c at x = 0.
            through = weighted(np.asarray(slope), outer)
            slopes[parameter] = slopes[parameter] + through if parameter in slopes else through
    return value, slopes


class MeanCurve:
    """An expression, whose parts without a parameter are worked out once, as its `inputs`."""

    def __init__(self, tree: Node, parameters: list[str]) -> None:
        self.parameters = parameters
        self.inputs: list[Node] = []
        self._constants: dict[Node, float] = {}
        self._tree = tree
        self._read(tree)

    def _read(self, node: Node) -> None:
        node = unbracketed(node)
        if not names_in(node.text, self.parameters):
            self._constants[node] = as_number(Evaluator(pd.DataFrame(index=[0])).expression(node.text)).values[0]
        elif set(names_under(node)).isdisjoint(self.parameters):
            self.inputs += [node] * (node not in self.inputs)
        elif isinstance(node, Call):
            if (node.function, min(len(node.arguments), 2)) not in _RULES or any(node.keywords):
                raise SurveyError(
                    f"{quoted(node.text)} cannot be differentiated. A parameter may be inside these: "
                    f"{' '.join(dict.fromkeys(function for function, _ in _RULES))}."
                )
            for argument in node.arguments:
                self._read(argument)

    def _at(self, node: Node, values: Floats, x: Floats, with_slopes: bool) -> _Dual:
        node = unbracketed(node)
        if node in self._constants:
            return self._constants[node], {}
        if node in self.inputs:
            return x[:, self.inputs.index(node)], {}
        if isinstance(node, Name):
            position = self.parameters.index(node.name)
            return values[..., position, None], {position: 1.0} if with_slopes else {}
        assert isinstance(node, Call)
        operands = [self._at(argument, values, x, with_slopes) for argument in node.arguments]
        if len(operands) == 1:
            return _applied(node.function, *operands)
        return reduce(partial(_applied, node.function), operands)

    def means(self, values: Floats, x: Floats) -> Floats:
        return self._at(self._tree, values, x, False)[0] + np.zeros(len(x))

    def with_slopes(self, values: Floats, x: Floats) -> tuple[Floats, Floats]:
        """For one set of values or several: the (..., rows) means, and their (..., parameters, rows) derivatives."""
        means, slopes = self._at(self._tree, values, x, True)
        found = np.empty((*values.shape, len(x)))
        for position, slope in slopes.items():
            found[..., position, :] = slope
        return means, found


class NonlinearLeastSquares(Likelihood):
    """scipy finds the minimum. The basis is then that of the mean's derivatives there, which stand for a matrix."""

    can_separate = False

    def __init__(
        self,
        rows: Ints,
        covariates: Covariates,
        curve: MeanCurve,
        y: Floats,
        precision: Floats,
        weights: Floats,
        start: Floats,
    ) -> None:
        self.curve = curve
        self.y = y[rows]
        self.rows = covariates
        self._precision = precision[rows]
        found = self._search(np.sqrt(np.abs(weights[rows]) * self._precision), start)
        slopes = curve.with_slopes(found, covariates.x)[1].T * np.sqrt(self._precision)[:, None]
        basis = OrthonormalBasis.of(slopes)
        spread = np.linalg.norm(basis.transform, axis=1) * basis.scales
        if lost := list(compress(curve.parameters, ~basis.kept | (spread > 1e7))):
            raise SurveyError(
                f"The model is not identified: where the search ended, a change in {listing(lost)} does nothing that "
                f"the other parameters cannot do. {_ADVICE}"
            )
        self.basis = basis
        self.x = basis.apply(slopes)
        self._found = np.linalg.solve(basis.transform, found)
        self.unit = float(np.sqrt(np.mean(self._precision * self.y**2))) or 1.0

    def _search(self, roots: Floats, start: Floats) -> Floats:
        from scipy import optimize

        x = self.rows.x
        if len(x) <= len(start):
            raise SurveyError(f"The model has {len(start)} parameters, and needs more rows than that.")
        means, slopes = self.curve.with_slopes(start, x)
        is_undefined = ~np.isfinite(means + slopes.sum(axis=0))
        refuse_rows(is_undefined, "At start, the mean or its derivative is not finite", ". Start elsewhere.")

        def residuals(values: Floats) -> Floats:
            found = roots * (self.curve.means(values, x) - self.y)
            return found if np.isfinite(found.sum()) else np.full(len(x), 1e100)  # so the step is refused

        def jacobian(values: Floats) -> Floats:
            return self.curve.with_slopes(values, x)[1] * roots

        found, *_, status = optimize.leastsq(residuals, start, Dfun=jacobian, col_deriv=True, full_output=True)
        if status not in (1, 2, 3, 4) or not np.isfinite(jacobian(found)).all():
            raise SurveyError(f"The model did not converge. {_ADVICE}")
        return found

    def fit(self, weights: Floats, start: Floats | None = None) -> Floats:
        try:
            return super().fit(weights)
        except FitFailure:
            raise SurveyError(f"The model did not converge. {_ADVICE}") from None

    def in_basis(self, rows: Covariates) -> Covariates:
        return rows

    def starts(self, weights: Floats) -> list[Floats]:
        return [self._found]

    def predict(self, coefficients: Floats, rows: Covariates) -> Floats:
        return self.curve.means(coefficients @ self.basis.transform.T, rows.x)[..., None]

    def gradient(self, coefficients: Floats, rows: Covariates) -> Floats:
        slopes = self.curve.with_slopes(self.basis.transform @ coefficients, rows.x)[1]
        return (self.basis.transform.T @ slopes).T[:, None]

    def deviances(self, coefficients: Floats) -> Floats:
        return self._precision * (self.y - self.predict(coefficients, self.rows)[:, 0]) ** 2

    def objective(self, coefficients: Floats, weights: Floats) -> float:
        return -float(weighted(weights, self.deviances(coefficients)).sum()) / 2

    def scores(self, coefficients: Floats, weights: Floats) -> Floats:
        totals = np.zeros((len(weights), self.size, 1))
        for rows in row_blocks(len(self.y), len(coefficients)):
            means, slopes = self.curve.with_slopes(coefficients @ self.basis.transform.T, self.rows.x[rows])
            totals += slopes @ (weights[:, rows] * (self._precision[rows] * (self.y[rows] - means)))[:, :, None]
        return totals[:, :, 0] @ self.basis.transform

    def row_scores(self, coefficients: Floats, weights: Floats) -> Floats:
        means, slopes = self.curve.with_slopes(self.basis.transform @ coefficients, self.rows.x)
        return self.basis.transform.T @ slopes * (self._precision * (self.y - means))

    def curvature(self, coefficients: Floats, weights: Floats) -> Floats:
        """Gauss and Newton's, as in R."""
        return cross_products(self.gradient(coefficients, self.rows)[:, 0], weights, self._precision)

    def information_roots(self, coefficients: Floats, weights: Floats) -> Floats:
        return self.x[None]
