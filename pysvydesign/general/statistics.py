"""`svystat` and `withReplicates`: a user's function of data and weights, as a statistic that a design can measure."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pysvydesign.calls.by_domain import each_domain, linearised_by_domain
from pysvydesign.calls.measuring import context_of, covariance_of
from pysvydesign.calls.public import public
from pysvydesign.core.arrays import Floats, Seed
from pysvydesign.core.errors import SurveyError, listing
from pysvydesign.design.make_replicates import balanced_signs, make_replicates
from pysvydesign.design.options import Condition, Inference
from pysvydesign.design.selection import select
from pysvydesign.design.state import State
from pysvydesign.design.survey_design import SurveyDesign, state_of
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.inference import with_limits
from pysvydesign.estimates.layout import Context, Layout
from pysvydesign.estimates.record import Record
from pysvydesign.formula.labels import label_text
from pysvydesign.formula.terms import FormulaLike
from pysvydesign.variance.contract import Design, Refitted, Scope, Statistic
from pysvydesign.variance.forms import StagedForm
from pysvydesign.variance.influence import RowInfluence
from pysvydesign.variance.linearised import LinearisedDesign
from pysvydesign.variance.replicated import ReplicatedDesign, Replication
from pysvydesign.variance.replicates import FactorTable

_MOST_BALANCED = 500  # units; beyond them, a bootstrap takes fewer replicates
_MOST_UNITS = 4000  # for the root of a design's matrix
_SPREAD = 0.5  # Fay's usual perturbation
_LEAST_FACTOR = 0.05
UserFunction: TypeAlias = Callable[[pd.DataFrame, Floats], object]

_SMALL_STEP = 1e-5
_LARGE_STEP = 0.25
_MOST_MISMATCH = 5  # the factor by which influence values may miss a change; a wrong scale misses by far more


def _with_replicates(state: State, rng: Seed) -> tuple[Design, list[str]]:
    """The design with replicates that repeat every adjustment of its weights; and notes for the summary.

    The estimator may be a quantile or some other function that is not smooth, so a jackknife will not do.
    """
    base = state.unadjusted or state.design
    assert isinstance(base, LinearisedDesign)
    has_stages = isinstance(base.form, StagedForm) and state.sampling is not None and bool(state.sampling.levels)
    design: Design
    if has_stages and base.form.units > _MOST_BALANCED:
        design, notes = make_replicates(state.sampling, "mrbbootstrap", None, None, True, rng)
        notes = ["The design had no replicates, so a bootstrap was made. Pass rng= to repeat it.", *notes]
    else:
        design = _balanced(base)
        notes = ["The design had no replicates, so Fay's generalised ones were made. They are exact for a total."]
    for step in state.steps:
        design = design.adjusted(step.adjustment)
    return design, notes


def _balanced(base: LinearisedDesign) -> ReplicatedDesign:
    """Fay (1989): balanced signs times the root of the design's quadratic form reproduce that form."""
    units = base.form.units
    if units > _MOST_UNITS:
        raise SurveyError(
            f"Replicates cannot be made for this design of {units:,} units, over the limit of {_MOST_UNITS:,}. "
            "Pass the statistic's influence=."
        )
    lonely = base.form.lonely(np.ones((base.clusters.strata, 1), dtype=bool))
    values, vectors = np.linalg.eigh(base.form.product(np.eye(units), lonely))
    if values.min() < -1e-8 * max(values.max(), 1):
        raise SurveyError(
            "These joint probabilities can give a negative variance, which no replicates reproduce. "
            'Build the design with variance="YG", or pass the statistic\'s influence=.'
        )
    root = (vectors * np.sqrt(np.where(values > 1e-12, values, 0))) @ vectors.T
    changes = balanced_signs(units) @ root
    spread = min(_SPREAD, (1 - _LEAST_FACTOR) / max(-changes.min(), 1e-12))
    replicates = FactorTable(base.weights, base.unit, 1 + spread * changes)
    scale = 1 / (replicates.count * spread**2)
    df = float(len(base.clusters.stratum) - base.clusters.strata)
    replication = Replication("generalised Fay", scale, np.ones(replicates.count), True, df)
    return ReplicatedDesign(base.weights, replicates, replication, base.clusters, unseen=base.unseen)


def _estimates_of_function(
    function: UserFunction,
    influence: UserFunction | None,
    state: State,
    by: FormulaLike | None,
    na_rm: bool | None,
    rng: Seed,
) -> Estimates:
    measuring = state.design
    notes: list[str] = []
    if influence is None and not isinstance(measuring, ReplicatedDesign):
        measuring, notes = _with_replicates(state, rng)
    selection = select(state, [], by, na_rm, measuring)
    scope = selection.scope
    context = context_of(state, selection, {"Estimator": "the user's function"}, notes)

    user = _UserStatistic(function, state.frame, scope, context)
    statistic = user.replicated() if influence is None else user.linearised(influence)
    measured = scope.measure(statistic)
    layout = Layout.of_names(user.names, scope.count)
    undefined = np.isnan(measured.estimate)
    if undefined.all():
        raise SurveyError(
            "The function gives NaN or infinity. It gets rows with missing values too: leave them out with "
            "design.subset(), so that n and the degrees of freedom leave them out too."
        )
    context = context.doubting_thin_domains().doubting(
        "The function gives no finite value for some estimate in {}, which is NaN. Look for missing values there.",
        np.unique(layout.domain[undefined]),
    )
    if statistic.refit is None or not isinstance(measuring, ReplicatedDesign):
        context = context.stating(
            {"Variance": f"{scope.design.description}; linearised with the given influence values"}
        )
    se = np.where(undefined, np.nan, np.sqrt(measured.variance))
    context = replace(context, gaps_explained=True)
    record = Record("Statistic", context, layout, measured.estimate, se, covariance_of(measured), "signed")
    record = replace(record, influence=RowInfluence.of(scope, statistic))
    return Estimates(with_limits(record, scope, statistic))


def _named(output: Any) -> dict[str, Any]:
    if isinstance(output, pd.Series) and not output.index.is_unique:
        raise SurveyError("The function's Series repeats a label. Give each number a name of its own.")
    if isinstance(output, Mapping | pd.Series):
        keys = [key if isinstance(key, tuple) else (key,) for key in output.keys()]  # noqa: SIM118
        names = [":".join(map(label_text, key)) for key in keys]
        return dict(zip(names, (value for _, value in output.items()), strict=True))
    if isinstance(output, float) or np.ndim(output) == 0:
        return {"statistic": output}
    return {f"statistic{position}": value for position, value in enumerate(np.ravel(output), 1)}


def _numbers(output: Any) -> dict[str, float]:
    try:
        found = {name: np.nan if value is pd.NA else float(value) for name, value in _named(output).items()}
    except SurveyError:
        raise
    except (TypeError, ValueError) as error:
        raise SurveyError(
            f"The function must give a number, or a Series or dict of numbers, not this {type(output).__name__}."
        ) from error
    if not found:
        raise SurveyError("The function gave no number.")
    return {name: value if math.isfinite(value) else np.nan for name, value in found.items()}


class _UserStatistic:
    def __init__(self, function: UserFunction, frame: pd.DataFrame, scope: Scope, context: Context) -> None:
        self._function = function
        self._scope = scope
        self._context = context
        rows = scope.rows.take(np.arange(len(frame)))
        self._data = [frame.take(rows[scope.members(domain)]) for domain in range(scope.count)]
        self._found = [self._call(domain, self._weights(domain)) for domain in range(scope.count)]
        #: Every name that the function gives in any domain.
        self.names = list(dict.fromkeys(name for outputs in self._found for name in outputs))

    def _weights(self, domain: int) -> Floats:
        return self._scope.weights[self._scope.members(domain)]

    def _call(self, domain: int, weights: Floats) -> dict[str, float]:
        # Copies, so that a function which adds a column or rescales its weights spoils no later call.
        return _numbers(self._function(self._data[domain].copy(deep=False), weights.copy()))

    def _in_order(self, found: dict[str, float]) -> Floats:
        return np.array([found.get(name, np.nan) for name in self.names])

    def _estimate(self, domain: int, weights: Floats) -> Floats:
        with np.errstate(all="ignore"):  # a replicate without an estimate is counted, and reported once
            return self._in_order(self._call(domain, weights))

    def replicated(self) -> Statistic:
        estimate = np.array([self._in_order(outputs) for outputs in self._found])
        return Refitted(estimate, lambda weights: each_domain(self._scope, len(self.names), self._estimate, weights))

    def linearised(self, influence: UserFunction) -> Statistic:
        """Replicates repeat a smooth function itself, as they do a mean, and otherwise its influence values."""
        values = [self._influence(influence, domain) for domain in range(self._scope.count)]
        self._check_scale(values)
        is_smooth = all(self._is_smooth(domain, influences) for domain, influences in enumerate(values))

        def linearise(domain: int, _: Floats) -> tuple[Floats, Floats]:
            return self._in_order(self._found[domain]), values[domain]

        return linearised_by_domain(self._scope, len(self.names), linearise, self._estimate if is_smooth else None)

    def _influence(self, influence: UserFunction, domain: int) -> Floats:
        """The (names, rows) values. An estimate that is NaN has zeros."""
        data = self._data[domain]
        given_names = list(self._found[domain])
        output: Any = influence(data.copy(deep=False), self._weights(domain))
        if isinstance(output, pd.Series | pd.DataFrame) and _is_reordered(output.index, data.index):
            output = output.loc[data.index]
        if isinstance(output, Mapping | pd.DataFrame):
            columns = _named(dict(output.items()))
            if set(columns) != set(given_names):
                raise SurveyError(f"influence gives {listing(columns)}, but the function gives {listing(given_names)}.")
            output = np.column_stack([columns[name] for name in given_names])
        given = np.asarray(output, dtype=float)
        given = given[:, None] if given.ndim == 1 else given
        if given.shape != (len(data), len(given_names)):
            raise SurveyError(
                f"influence must give one value for each of the {len(data):,} rows, in a column for each of "
                f"{listing(given_names)}; its shape is {given.shape}."
            )
        values = np.zeros((len(self.names), len(data)))
        for name, column in zip(given_names, given.T, strict=True):
            if np.isnan(self._found[domain][name]):
                continue
            if not np.isfinite(column).all():
                raise SurveyError(
                    f"The influence values of {name} are missing or infinite in {self._context.describe(domain)}. "
                    "Give 0 for a row that the statistic does not use."
                )
            values[self.names.index(name)] = column
        return values

    def _change(self, domain: int, values: Floats, output: int, step: float) -> tuple[float, float]:
        """How far one output moves when each weight moves its way, and how far its influence values say it will."""
        weights = self._weights(domain)
        move = step * np.abs(weights) * np.sign(values[output])
        seen = self._estimate(domain, weights + move)[output] - self._estimate(domain, weights - move)[output]
        return seen / 2, float(values[output] @ move)

    def _is_smooth(self, domain: int, values: Floats) -> bool:
        changes = (self._change(domain, values, output, _SMALL_STEP) for output in range(len(values)))
        return all(not abs(seen - expected) > 1e-3 * expected for seen, expected in changes if expected)

    def _check_scale(self, values: list[Floats]) -> None:
        domain = int(self._scope.sizes.argmax())
        for output, name in enumerate(self.names):
            seen, expected = self._change(domain, values[domain], output, _LARGE_STEP)
            if seen and not np.isnan(seen) and not 1 / _MOST_MISMATCH < expected / seen < _MOST_MISMATCH:
                self._scope.notes.doubt(
                    f"The influence values of {name} predict {expected / seen:.3g} times the change that other weights "
                    "really make, so its standard error is suspect. They must be the derivative with respect to each "
                    "row's weight: for a mean, (y - mean) / Σ w."
                )


def _is_reordered(given: pd.Index, wanted: pd.Index) -> bool:
    is_positional = isinstance(given, pd.RangeIndex)
    return not is_positional and given.is_unique and len(given) == len(wanted) and bool(wanted.isin(given).all())


@public()
def svystat(
    function: UserFunction,
    design: SurveyDesign,
    *,
    by: FormulaLike | None = None,
    influence: UserFunction | None = None,
    na_rm: bool | None = None,
    rng: Seed = None,
    inference: Inference | None = None,
    subset: Condition | None = None,
) -> Estimates:
    """Any function of the data and the weights, with a design-based standard error.

    Without `influence`, the function is evaluated under every replicate's weights. A design without replicates
    gets some that also suit a function that is not smooth, and the summary says which.

    Parameters
    ----------
    function
        `function(data, weights)` gives a number, a Series or a dict. It gets one domain's rows as a DataFrame,
        missing values included, and their weights as an array.
    design
        The survey design.
    by
        The variables whose combinations are the domains.
    influence
        `influence(data, weights)` gives the derivative of the function with respect to each row's weight: an array
        or, for several numbers, a frame or dict with their names. The standard error is then linearised.
    na_rm
        Whether a row with a missing value of `by` is in no domain, or is an error.
    rng
        A seed or Generator, for a design so large that it gets bootstrap replicates.
    inference
        `"robust"`, or `"classical"` for the textbook's, as in R. The default is the design's, or else `"robust"`.
    subset
        Restricts the analysis to some rows, as `design.subset` does.

    Returns
    -------
    Estimates
        A row for each domain and each number.

    References
    ----------
    Deville, J.-C. (1999). Variance estimation for complex statistics and estimators: linearization and residual
    techniques. *Survey Methodology* 25, 193-203.

    Fay, R. E. (1989). Theory and application of replicate weighting for variance calculations. *Proceedings of the
    Survey Research Methods Section, ASA*, 212-217.

    Examples
    --------
    >>> from pysvydesign import datasets, svystat
    >>> def mean(data, weights):
    ...     return weights @ data.api00 / weights.sum()
    >>> def influence(data, weights):
    ...     return (data.api00 - mean(data, weights)) / weights.sum()
    >>> svystat(mean, datasets.schools_design(), influence=influence).se.round(1).item()
    30.1
    """
    if not callable(function) or not (influence is None or callable(influence)):
        raise SurveyError("svystat takes a function(data, weights) and then the design; influence= is a function too.")
    state = state_of(design).inferring(inference)
    return _estimates_of_function(function, influence, state, by, na_rm, rng)


@public()
def withReplicates(
    design: SurveyDesign,
    theta: Callable[[Floats, pd.DataFrame], object],
    *,
    by: FormulaLike | None = None,
    na_rm: bool | None = None,
    rng: Seed = None,
    inference: Inference | None = None,
    subset: Condition | None = None,
) -> Estimates:
    """`svystat` in R's order of arguments.

    Parameters
    ----------
    design
        The survey design.
    theta
        `theta(weights, data)` gives a number, a Series or a dict.
    by, na_rm, rng
        As in `svystat`.
    inference
        `"robust"`, or `"classical"` for the textbook's, as in R. The default is the design's, or else `"robust"`.
    subset
        Restricts the analysis to some rows, as `design.subset` does.

    Returns
    -------
    Estimates
        A row for each domain and each number.

    References
    ----------
    Wolter, K. M. (2007). *Introduction to Variance Estimation*, 2nd ed., chapters 3 to 5. Springer.

    Examples
    --------
    >>> from pysvydesign import datasets, withReplicates
    >>> design = datasets.schools_design().as_replicate("JK1")
    >>> withReplicates(design, lambda w, data: w @ data.api00 / w.sum()).se.round(2).item()
    33.99
    """
    if isinstance(design, Estimates):
        raise SurveyError(
            "withReplicates takes a design, not a result. For a function of estimates, use "
            'svycontrast(result, ..., method="replicates").'
        )
    if not callable(theta):
        raise SurveyError("withReplicates takes the design, and then a function theta(weights, data).")
    return svystat(lambda data, weights: theta(weights, data), design, by=by, na_rm=na_rm, rng=rng, inference=inference)
