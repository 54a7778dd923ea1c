"""`svymle`, and how several formulas become one model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import TypeAliasType

from pysvydesign.calls.public import public
from pysvydesign.calls.tallies import as_binary
from pysvydesign.core.arrays import Floats, Ints, Numbers
from pysvydesign.core.errors import SurveyError, counted, listing
from pysvydesign.design.options import Condition, Inference
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.formula.columns import Factor
from pysvydesign.formula.matrix import ModelMatrix, Predictors, parts_of, without_calls
from pysvydesign.formula.terms import Formula, FormulaLike, parse
from pysvydesign.models.base import Covariates
from pysvydesign.models.fit import Kind, Outputs
from pysvydesign.models.fitting import fit_model
from pysvydesign.models.frame import ModelFormula, ModelFrame, check_model_size
from pysvydesign.models.given_likelihood import GivenFunctions, GivenLikelihood
from pysvydesign.models.results import ModelEstimates, result_of
from pysvydesign.models.row_likelihood import Equations, spans_of

#: Numbers for the coefficients: all in a row, or a list or dict with those of each parameter.
ByParameter = TypeAliasType("ByParameter", Numbers | Sequence[Numbers] | Mapping[str, Numbers])


@dataclass(frozen=True)
class StackedPredictors(Predictors):
    """Several parameters' columns side by side, and an offset for each. `matrix` knows the terms of them all."""

    #: By what stands before the names of their coefficients.
    equations: Mapping[str, Predictors] = field(default_factory=dict)

    def on(self, frame: pd.DataFrame, where: str) -> tuple[Floats, Floats, Ints | None]:
        matrices, offsets, _ = zip(*(each.on(frame, where) for each in self.equations.values()), strict=True)
        return np.hstack(matrices), np.stack(offsets).T, None


def union_of(formulas: Sequence[Formula]) -> Formula:
    terms = {term.key: term for formula in formulas for term in formula.terms}
    return Formula(tuple(terms.values()), True, removed=tuple(part for each in formulas for part in each.removed))


def equation_of(frame: ModelFrame, formula: Formula) -> Predictors:
    """For one of the formulas whose union the frame has read."""
    whole = frame.predictors
    right, offsets = without_calls(formula, "offset")
    spelled = {term.key: term for term in whole.matrix.formula.terms}
    right = replace(right, terms=tuple(spelled[term.key] for term in right.terms))
    columns = dict(zip(parts_of(whole.matrix.formula), frame.parts, strict=True))
    parts = [columns[part] for part in parts_of(right)]
    matrix = ModelMatrix.fit(right, parts, full_rank=False)
    _, names, owners = matrix.build([part.take(np.arange(1)) for part in parts], 1, dense=True)
    keys = {term.key for term in offsets}
    return Predictors(matrix, tuple(term for term in whole.offsets if term.key in keys), names, owners)


def stacked(frame: ModelFrame, equations: Mapping[str, Predictors]) -> tuple[ModelFrame, Equations]:
    names = [prefix + name for prefix, each in equations.items() for name in each.names]
    owners = [owner for each in equations.values() for owner in each.owners]
    check_model_size(frame.selection.scope, len(names))
    predictors = StackedPredictors(
        frame.predictors.matrix, frame.predictors.offsets, names, owners, equations=equations
    )
    covariates = Covariates(*predictors.on(frame.data, "the data"))
    spans = spans_of([len(each.names) for each in equations.values()])
    return replace(frame, predictors=predictors, covariates=covariates), Equations(covariates.x, spans, names)


class LikelihoodEstimates(ModelEstimates):
    """The coefficients of `svymle`. Its predictions, margins and effects are of each parameter."""

    def residuals(self) -> pd.Series | pd.DataFrame:
        """Score residuals: the derivative of each fitted row's log-likelihood in each parameter that is predicted."""
        count = self.fits[0].kind.outputs.count
        return self._by_fitted_row("residuals", lambda model, coefficients, _: model.at(1, coefficients)[:count].T)


@public()
def svymle(
    loglike: Callable[..., object],
    design: SurveyDesign,
    formulas: Mapping[str, FormulaLike],
    gradient: Callable[..., object] | None = None,
    *,
    start: ByParameter | None = None,
    lower: ByParameter | None = None,
    upper: ByParameter | None = None,
    subset: Condition | None = None,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    df: float | None = None,
    inference: Inference | None = None,
) -> LikelihoodEstimates:
    """A model from your own log-likelihood, in which each parameter has a linear predictor.

    It maximises the weighted sum of the rows' log-likelihoods by Newton's method, and has design-based errors.

    Parameters
    ----------
    loglike
        Takes an array of responses, and by name an array for each parameter. It gives each row's log-likelihood, or
        NaN where a parameter is out of range. It must be smooth, and treat each row alone. Fix any other argument with
        `functools.partial`.
    design
        The survey design. On replicates, the model is fitted again on each.
    formulas
        One for each parameter, such as `{"loc": "y ~ x", "scale": "~1"}`. One of them has the response, which
        `cbind(a, b)` makes an array with two columns.
    gradient
        Takes the same, and gives the derivatives: an array with a column for each parameter, or a tuple of them. It
        is checked against `loglike`. Without it, differences give the same errors.
    start
        Coefficients to start from, such as `[[600, 0], [100]]`. By default, the best of a few constants.
    lower, upper
        Bounds for the coefficients, written as `start` is. A maximum outside them is an error, since a fit that
        stopped at a bound would have no valid errors.
    subset
        Restricts the analysis to some rows, as `design.subset` does.
    by
        Domains, each with its own coefficients.
    na_rm
        Whether a row with a missing value leaves its domain, or is an error.
    df
        Degrees of freedom for limits and tests, in place of the design's.
    inference
        `"robust"`, or `"classical"` for the textbook's. The default is the design's, or else `"robust"`.

    Returns
    -------
    LikelihoodEstimates
        The coefficients, named as in `"loc.x"`. A term's test covers every parameter that has the term.

    References
    ----------
    Binder, D. A. (1983). On the variances of asymptotically normal estimators from complex surveys.
    *International Statistical Review* 51, 279-292.

    Examples
    --------
    >>> from scipy import stats
    >>> from pysvydesign import datasets, svymle
    >>> fit = svymle(stats.norm.logpdf, datasets.schools_design(), {"loc": "api00 ~ meals", "scale": "~1"})
    >>> fit.estimate.index.tolist()
    ['loc.(Intercept)', 'loc.meals', 'scale.(Intercept)']
    """
    if not callable(loglike) or not (gradient is None or callable(gradient)):
        raise SurveyError("loglike and gradient must be functions, such as scipy.stats.norm.logpdf.")
    state = state_of(design).inferring(inference, "robust")
    parsed = {}
    if isinstance(formulas, Mapping):
        parsed = {name: parse(formula, state.frame.columns, "formulas") for name, formula in formulas.items()}
    responses = [term for formula in parsed.values() for term in formula.response]
    if len(responses) != 1:
        raise SurveyError(
            "formulas must be a dict with a formula for each parameter of loglike, of which one has the response: "
            '{"loc": "y ~ x", "scale": "~1"}.'
        )
    inner = responses[0].arguments[0][1] if responses[0].function == "I" else responses[0]
    terms = [term for _, term in inner.arguments] if inner.function == "cbind" else responses
    read = ModelFormula(state, responses[0], union_of(list(parsed.values())))
    frame = ModelFrame.read(read, [read.evaluator.column(term) for term in terms], by=by, na_rm=na_rm)
    values = [as_binary(column)[1] if isinstance(column, Factor) else column.values for column in frame.responses]
    frame, equations = stacked(frame, {f"{name}.": equation_of(frame, formula) for name, formula in parsed.items()})

    names = list(parsed)
    slopes = None if gradient is None else partial(_evaluated, gradient, True, names)
    given = GivenFunctions(loglike, partial(_evaluated, loglike, False, names), slopes)
    y = values[0] if len(values) == 1 else np.column_stack(values)
    _require_logarithm(given, y, len(names))
    kind = Kind(
        title="Maximum pseudo-likelihood",
        facts={"Parameters": ", ".join(names)},
        response=read.response.name,
        build=partial(GivenLikelihood, equations=equations, y=y, given=given),
        link="identity",
        ratio="Exponentiated coefficients",
        outputs=Outputs("parameter", np.array(names, dtype=object), "signed"),
    )
    in_a_row = partial(_in_a_row, names=names, equations=equations)
    least = in_a_row("lower", lower, -np.inf)
    most = in_a_row("upper", upper, np.inf)
    fit = fit_model(frame, kind, df=df, start=None if start is None else in_a_row("start", start, 0))
    for domain, model in fit.models.items():
        found = model.report @ fit.coefficients[domain].value
        if outside := [equations.names[row] for row in np.flatnonzero((found < least) | (found > most))]:
            raise SurveyError(
                f"In {fit.context.describe(domain)}, the maximum found has {listing(outside)} outside lower and "
                "upper. Start elsewhere, or fix the parameter at its bound with an offset."
            )
    return result_of(fit, LikelihoodEstimates)


@np.errstate(all="ignore")
def _require_logarithm(given: GivenFunctions, y: Floats, parameters: int) -> None:
    """A log-likelihood falls below zero where the first parameter is far from the data. A density never does."""
    far = 1e3 * (1 + np.abs(y).max())
    values = np.ones((parameters, len(y)))
    is_positive = False
    for first in (0.5, y.mean(), y.flat[0], 10, -10, far, -far):
        values[0] = first
        heights = given.height(y, values)
        if (heights < 0).any():
            return
        is_positive |= bool((heights > 0).any())
    if is_positive:
        raise SurveyError(
            "loglike is never negative, so it is a density or a loss. Give the logarithm of the density, such as "
            "scipy.stats.norm.logpdf in place of pdf."
        )


def _evaluated(function: Callable[..., Any], is_gradient: bool, names: list[str], y: Floats, values: Floats) -> Floats:
    what = "gradient" if is_gradient else "loglike"
    try:
        found = function(y, **dict(zip(names, values, strict=True)))
    except TypeError as error:
        raise SurveyError(f"{what} failed when given the response and {listing(names)}: {error}") from error
    found = np.asarray(found, dtype=float).T if isinstance(found, tuple | list) else np.asarray(found, dtype=float)
    if is_gradient and found.ndim == 1:
        found = found[:, None]
    shape = (len(y), len(names)) if is_gradient else (len(y),)
    if found.shape != shape:
        raise SurveyError(f"{what} must give an array of shape {shape}, not {found.shape}. Do not sum over the rows.")
    return found


def _in_a_row(argument: str, given: Any, default: float, names: list[str], equations: Equations) -> Floats:
    found = np.full(len(equations.names), default, dtype=float)
    places: dict[Any, Any] = {name: row for row, name in enumerate(equations.names)}
    places |= dict(zip(names, equations.spans, strict=True))
    try:
        if isinstance(given, Mapping | pd.Series):
            for name, values in given.items():
                found[places[name]] = values
        elif given is not None:
            found[:] = given if np.isscalar(given) else np.hstack(given).reshape(found.shape)
    except (KeyError, TypeError, ValueError) as error:
        raise SurveyError(
            f"{argument} needs {counted(len(found), 'number')}, for {listing(equations.names, 12)}: in a list, or in "
            "a dict by those names or by the parameters'."
        ) from error
    return found
