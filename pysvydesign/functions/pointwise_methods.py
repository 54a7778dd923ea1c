"""CDF methods that treat each domain as a population of its own: a row of `METHODS` for each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysvydesign.arrays import Floats, Ints
from pysvydesign.design.selection import Selection, select
from pysvydesign.errors import SurveyError, check_choice, check_count, check_number, counted, warn
from pysvydesign.estimators.cdf import design_based, model_based, nonparametric
from pysvydesign.estimators.cdf.conditional import Conditional
from pysvydesign.estimators.cdf.model import Curve, Data, Model
from pysvydesign.estimators.cdf.pointwise import Estimator, Pointwise
from pysvydesign.functions import frames
from pysvydesign.functions.common import context_of, span_text
from pysvydesign.functions.request import Request
from pysvydesign.progress import progress
from pysvydesign.results.cdf import Fitted
from pysvydesign.variance.replicated import ReplicatedScope

#: From a domain's data, and the positions of its rows in the design, to its estimator.
Builder = Callable[[Data, Ints], Estimator]


@dataclass(frozen=True)
class Method:
    """A method with a working model. `build` also gets the mean function and the design's π_i / π_ij, if any."""

    title: str
    variance: str
    build: Callable[[Data, Curve | None, Conditional | None], Estimator]
    model_based: bool = False
    #: Whether it uses the model's σ, rather than only its predictions.
    scaled: bool = True


def _weighted(data: Data, curve: Curve | None) -> Model:
    return Model(data.y, data.sample, data.w, curve, ratio=True)


def _unweighted(data: Data, curve: Curve | None) -> Model:
    return Model(data.y, data.sample, np.ones(len(data.y)), curve)


def _pseudo_likelihood(data: Data, curve: Curve | None, _: object) -> Estimator:
    _require_positive(data, "pseudo_el")
    return design_based.PseudoLikelihood(data, _weighted(data, curve), np.ones(len(data.y)))


def _require_positive(data: Data, method: str) -> None:
    if data.w.min() <= 0:
        raise SurveyError(f'method="{method}" needs positive weights. Calibrate with calfun="raking" or with bounds=.')


_OF_RESIDUALS, _OF_THE_FIT = "of the indicator's residuals", "of the whole estimator, its fitted model included"
MODEL_METHODS = {
    "ratio": Method(
        "ratio (Rao, Kovar and Mantel 1990)",
        _OF_RESIDUALS,
        lambda data, curve, _: design_based.Difference(data, _weighted(data, curve), ratio=True),
        scaled=False,
    ),
    "difference": Method(
        "difference (Rao, Kovar and Mantel 1990)",
        _OF_RESIDUALS,
        lambda data, curve, _: design_based.Difference(data, _weighted(data, curve), ratio=False),
        scaled=False,
    ),
    "rkm": Method(
        "model-assisted difference (Rao, Kovar and Mantel 1990)",
        _OF_RESIDUALS,
        lambda data, curve, joint: design_based.ResidualAssisted(data, _weighted(data, curve), data.w, joint),
    ),
    "dorfman": Method(
        "design-corrected Chambers-Dunstan (Dorfman 2009)",
        _OF_RESIDUALS,
        lambda data, curve, _: design_based.ResidualAssisted(data, _unweighted(data, curve), np.ones(len(data.y))),
    ),
    "model_calibration": Method(
        "model calibration (Wu and Sitter 2001)",
        _OF_RESIDUALS,
        lambda data, curve, _: design_based.ModelCalibration(data, _weighted(data, curve), np.ones(len(data.y))),
    ),
    "pseudo_el": Method("pseudo-empirical likelihood (Wu and Sitter 2001)", _OF_RESIDUALS, _pseudo_likelihood),
    "cd": Method(
        "model-based (Chambers and Dunstan 1986)",
        _OF_THE_FIT,
        lambda data, curve, _: model_based.ChambersDunstan(data, _unweighted(data, curve)),
        model_based=True,
    ),
    "mak_kuk": Method(
        "model-based with normal residuals (Mak and Kuk 1993)",
        _OF_THE_FIT,
        lambda data, curve, _: model_based.MakKuk(data, _unweighted(data, curve)),
        model_based=True,
    ),
}


class Analysis:
    """The steps that these methods share."""

    def __init__(self, request: Request, ignores_weights: bool = False) -> None:
        state = request.state
        # Calibrating weights that an estimator never reads cannot make it more precise.
        variance = state.unadjusted if ignores_weights else None
        self.request, self.population = request, frames.subset_population(request)
        self.selection: Selection = select(state, request.columns, request.by, request.na_rm, variance)
        self.scope = self.selection.scope
        if not len(self.scope.weights):
            raise SurveyError(f"{request.columns[0].name!r} is missing in every row. Check the column and the subset.")
        self.columns = frames.Columns(state, self.scope.rows, self.population, request.purpose)
        self.design_rows = np.arange(len(state.frame)) if self.scope.rows.index is None else self.scope.rows.index
        self.facts: dict[str, str] = {}
        self.notes: list[str] = []
        if self.selection.notes:
            self.notes.append("Rows with a missing value count as unsampled units of the population.")

    def describe(self, domain: int) -> str:
        return context_of(self.request.state, self.selection, {}).describe(domain)

    def doubt(self, message: str) -> None:
        self.notes.append(message)
        warn(message)

    def curves(self, model: frames.WorkingModel, build: Builder) -> list[Pointwise]:
        members = frames.domain_members(self.population, self.selection, self.request.purpose)
        return [
            Pointwise(
                self.scope,
                [self._estimator(model, build, y, d, own) for d, own in enumerate(progress(members, "Domains"))],
            )
            for y in map(self.selection.values, range(len(self.request.columns)))
        ]

    def _estimator(
        self, model: frames.WorkingModel, build: Builder, y: Floats, domain: int, units: Ints | None
    ) -> Estimator | None:
        rows, frame = self.scope.members(domain), model.frame if units is None else model.frame.take(units)
        if not len(rows):
            return None
        try:
            data = Data(y[rows], self.scope.weights[rows], model.sample.take(rows), frame, len(frame.counts))
            return build(data, self.design_rows[rows])
        except SurveyError as error:
            raise SurveyError(f"In {self.describe(domain)}: {error}") from error

    def check_model(self, curves: list[Pointwise], references: list[Pointwise], reference: str) -> None:
        self.notes.append(
            "This estimator rests on its model, and can be badly biased where that is wrong. The standard errors leave "
            "the bias out. See plot_residuals()."
        )
        for column, curve, other in zip(self.request.columns, curves, references, strict=True):
            pairs = [(a, b) if a and b else None for a, b in zip(curve.estimators, other.estimators, strict=True)]
            worst = model_based.disagreement(self.scope, pairs)
            if worst is None:
                self.notes.append(
                    f"{column.name} could not be checked against {reference}: their gap has no standard error."
                )
                continue
            text = (
                f"At {column.name} = {worst.point:.5g} in {self.describe(worst.domain)}, it differs from the "
                f"design-consistent {reference} by {worst.gap:+.3f}, or {worst.errors:.1f} standard errors"
            )
            if worst.beyond_chance:
                self.doubt(f'{text}: more than chance. The model is biasing the estimate; use method="{reference}".')
            else:
                self.notes.append(f"{text}, the most among the deciles: within chance.")

    def fitted(self, title: str, variance: str, curves: list[Pointwise], weights: Any = None) -> Fitted:
        how = ", as linearised values" if isinstance(self.scope, ReplicatedScope) else ""
        facts = {"Estimator": title, **self.facts, "Variance": f"{self.scope.design.description}; {variance}{how}"}
        return self.request.fitted(self.selection, curves, facts, self.notes, weights)


def horvitz_thompson(request: Request, weight: float, title: str) -> Fitted:
    request.refuse_aux()
    analysis = Analysis(request)
    scope, sizes = analysis.scope, frames.domain_sizes(analysis.population, analysis.selection, request.purpose)
    if analysis.selection.notes:
        analysis.doubt('Rows with a missing value still count in N, which biases this estimator. Use method="hajek".')
    members = [scope.members(domain) for domain in range(scope.count)]
    curves = [
        Pointwise(
            scope,
            [
                design_based.HorvitzThompson(y[rows], scope.weights[rows], size, weight) if len(rows) else None
                for rows, size in zip(members, sizes, strict=True)
            ],
        )
        for y in map(analysis.selection.values, range(len(request.columns)))
    ]
    return analysis.fitted(title, "of the indicator's total", curves)


def _read_weight(weight: Any) -> float:
    return float(weight) if weight in (0, 1) else check_number("weight", weight, above=0, below=1)


def ht_mixed(request: Request, *, weight: float = 0.5) -> Fitted:
    return horvitz_thompson(
        request, _read_weight(weight), f"{weight:g} × Horvitz-Thompson, the rest its complement (Kuk 1988)"
    )


def _fit_model(request: Request, method: Method, uses_joint: bool, ignores_weights: bool, **options: Any) -> Fitted:
    request.require_aux()
    analysis = Analysis(request, ignores_weights)
    model = frames.read_model(analysis.columns, request.aux_formula, **options)
    analysis.facts["Model"] = model.description if method.scaled else model.description.partition(";")[0]
    joint = frames.conditional_weights(request.state) if uses_joint else None
    if uses_joint:
        analysis.facts["Joint probabilities"] = (
            "the design's, in Ĝ_ic" if joint else "not fixed by the design: Ĝ_i stands for Ĝ_ic"
        )
    curves = analysis.curves(
        model, lambda data, rows: method.build(data, model.curve, joint.take(rows) if joint else None)
    )
    if method.model_based:
        references = analysis.curves(model, lambda data, _: MODEL_METHODS["rkm"].build(data, model.curve, None))
        analysis.check_model(curves, references, "rkm")
    if request.method == "pseudo_el":
        analysis.notes.append(
            "Far in a tail, a default point where the likelihood has no solution gets Hájek's estimate."
        )
    return analysis.fitted(method.title, method.variance, curves)


def with_predictions(request: Request, *, intercept: bool | None = None, mean: Any = None, start: Any = None) -> Fitted:
    options = {"sigma": "constant", "intercept": intercept, "mean": mean, "start": start}
    return _fit_model(request, MODEL_METHODS[request.method], False, False, **options)


def with_residuals(
    request: Request, *, sigma: Any = None, intercept: bool | None = None, mean: Any = None, start: Any = None
) -> Fitted:
    method, options = (
        MODEL_METHODS[request.method],
        {"sigma": sigma, "intercept": intercept, "mean": mean, "start": start},
    )
    return _fit_model(request, method, request.method == "rkm", method.model_based, **options)


def wang_dorfman(
    request: Request,
    *,
    estimators: tuple[str, str] = ("dorfman", "rkm"),
    weight: float = 0.5,
    sigma: Any = None,
    intercept: bool | None = None,
    mean: Any = None,
    start: Any = None,
) -> Fitted:
    if isinstance(estimators, str) or len(estimators) != 2:
        raise SurveyError('estimators must name two methods, such as ("cd", "rkm").')
    for name in estimators:
        check_choice("estimators", name, MODEL_METHODS)
    share, (first, second) = _read_weight(weight), (MODEL_METHODS[name] for name in estimators)
    blend = Method(
        f"{share:g} × {estimators[0]} + {1 - share:g} × {estimators[1]} (Wang and Dorfman 1996)",
        "of the same blend of the two estimators' influence values",
        lambda *given: model_based.Blend(first.build(*given), second.build(*given), share),
        first.model_based or second.model_based,
    )
    options = {"sigma": sigma, "intercept": intercept, "mean": mean, "start": start}
    return _fit_model(request, blend, "rkm" in estimators, first.model_based and second.model_based, **options)


def _normal_reference(data: Data) -> float:
    """Kuo's bandwidth, 1.06 σ_x n^(-1/5), with the population's σ_x. Where x is constant, any bandwidth will do."""
    return 1.06 * float(data.frame.leading.std() or 1) * len(data.y) ** -0.2


def _fit_kernel(request: Request, title: str, build: Callable[[Data], Any], ignores_weights: bool = False) -> Fitted:
    request.require_aux()
    analysis = Analysis(request, ignores_weights)
    sampled, known = analysis.columns.lone_number(request.aux)
    model = frames.WorkingModel(frames.plain_units(sampled), frames.plain_units(known), None, "")

    def checked(data: Data, _: Ints) -> Estimator:
        _require_positive(data, request.method)
        return build(data)

    curves = analysis.curves(model, checked)
    fits: list[Any] = [own for own in curves[0].estimators if own is not None]
    analysis.facts["Bandwidth"] = f"{span_text([own.smoother.bandwidth for own in fits])} for {request.aux[0].name}"
    if request.method == "kuk":
        analysis.facts["Bandwidth"] += f", {span_text([own.y_bandwidth for own in fits])} for {request.columns[0].name}"
    if stranded := sum(own.stranded for own in fits):
        analysis.doubt(
            f"{counted(stranded, 'unit')} of the population have no sampled neighbour within the kernel's reach, and "
            f"take the nearest rows' values. Widen bandwidth=, or shorten the tail of aux with a root or a log."
        )
    if request.method == "local_poly":
        return analysis.fitted(title, _OF_RESIDUALS, curves)
    references = analysis.curves(model, lambda data, _: nonparametric.LocalPolynomial(data, _normal_reference(data), 0))
    analysis.check_model(curves, references, "local_poly")
    weights = None
    if request.method == "kuo":
        values = np.empty(len(analysis.scope.weights))
        for domain, own in zip(np.flatnonzero(analysis.scope.sizes), fits, strict=True):
            values[analysis.scope.members(domain)] = own.weights
        weights = (values, request.state.frame.index[analysis.design_rows])
    return analysis.fitted(title, "of the kernel-weighted residuals", curves, weights)


def _bandwidth(given: Any) -> float | None:
    return None if given is None else check_number("bandwidth", given, above=0)


def kuo(request: Request, *, bandwidth: float | None = None) -> Fitted:
    given = _bandwidth(bandwidth)
    return _fit_kernel(
        request, "kernel (Kuo 1988)", lambda data: nonparametric.Kuo(data, given or _normal_reference(data)), True
    )


def kuk(request: Request, *, bandwidth: float | tuple[float | None, float | None] | None = None) -> Fitted:
    pair = tuple(bandwidth) if isinstance(bandwidth, tuple | list) else (bandwidth, bandwidth)
    if len(pair) != 2:
        raise SurveyError("bandwidth must be one number for both x and y, or a pair (for x, for y).")
    for_x, for_y = map(_bandwidth, pair)

    def build(data: Data) -> Estimator:
        shrink = 0.4 * len(data.y) ** (-1 / 3)  # near Kuk's range / n at his sample sizes
        quartiles = np.quantile(data.y, [0.25, 0.75])
        y_scale = (
            min(data.y.std(), (quartiles[1] - quartiles[0]) / 1.349) or data.y.std() or 1e-9 * (abs(data.y[0]) or 1)
        )
        return nonparametric.Kuk(
            data, for_x or shrink * float(data.frame.leading.std() or 1), for_y or shrink * y_scale
        )

    return _fit_kernel(request, "kernel (Kuk 1993)", build)


def local_poly(request: Request, *, bandwidth: float | None = None, degree: int = 1) -> Fitted:
    given, order = _bandwidth(bandwidth), check_count("degree", degree, least=0, most=3)
    return _fit_kernel(
        request,
        f"local polynomial of degree {order} (Breidt and Opsomer 2000)",
        lambda data: nonparametric.LocalPolynomial(data, given or _normal_reference(data) * (1 + order / 2), order),
    )
