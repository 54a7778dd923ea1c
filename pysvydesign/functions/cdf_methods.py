"""The table of CDF methods. A method is a function of a `Request`, whose keywords are its options."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from pysvydesign.design.population import Population
from pysvydesign.design.selection import read_numbers, select
from pysvydesign.design.state import State
from pysvydesign.errors import SurveyError, check_choice, listing, suggestion
from pysvydesign.estimators.cdf.distribution import Distribution
from pysvydesign.estimators.cdf.empirical import Empirical
from pysvydesign.formula.columns import Number
from pysvydesign.formula.terms import FormulaLike, Term, one_sided
from pysvydesign.functions.common import context_of, population_for
from pysvydesign.functions.poststrata import form_poststrata, row_weights
from pysvydesign.results.cdf import Fitted
from pysvydesign.variance.contract import Variance


@dataclass(frozen=True)
class Request:
    state: State
    method: str
    columns: list[Number]
    by: FormulaLike | None
    na_rm: bool
    aux: tuple[Term, ...]
    given_population: Any

    def population(self) -> Population:
        purpose = f'aux (method="{self.method}")' if self.aux else f'method="{self.method}"'
        return population_for(self.state, self.given_population, purpose)

    def reweighted(self, variance: Variance | None, facts: dict[str, str], notes: list[str]) -> Fitted:
        """The weighted empirical CDF, under the design's weights or new ones."""
        selection = select(self.state, self.columns, self.by, self.na_rm, variance)
        curves: list[Distribution] = [Empirical(selection.scope, selection.values(i)) for i in range(len(self.columns))]
        weights = None if variance is None else row_weights(self.state, variance)
        context = context_of(self.state, selection, facts, notes)
        return Fitted(context, [column.name for column in self.columns], curves, weights)


def hajek(request: Request) -> Fitted:
    if request.aux:
        raise SurveyError('method="hajek" uses no auxiliary variable. Leave out aux=, or choose a method such as "ps".')
    return request.reweighted(None, {"Estimator": "Hájek, Σ w I(y ≤ t) / Σ w"}, [])


def poststratified(
    request: Request,
    *,
    poststrata: Any = None,
    scheme: str | None = None,
    min_size: int = 2,
    variance: str = "weighted",
) -> Fitted:
    check_choice("variance", variance, ("weighted", "plain"))
    formed = form_poststrata(request.state, request.population(), request.aux, poststrata, scheme).pooled(min_size)
    facts = {"Estimator": "poststratified (Silva and Skinner 1995)", **formed.facts}
    reweighted = formed.reweight(plain_residuals=variance == "plain")
    if variance == "plain":
        facts["Variance"] = f"{reweighted.description}, not scaled by N_g / N̂_g"
    return request.reweighted(reweighted, facts, formed.notes)


METHODS: dict[str, Callable[..., Fitted]] = {"hajek": hajek, "ps": poststratified}


@cache
def _options_of(method: Callable[..., Any]) -> list[str]:
    return [name for name, own in inspect.signature(method).parameters.items() if own.kind is own.KEYWORD_ONLY]


def check_options(name: str, method: Callable[..., Any], options: dict[str, Any]) -> None:
    known = _options_of(method)
    for option in options:
        if option not in known:
            takes = f"It takes {listing(known, 10)}." if known else "It has no options."
            raise SurveyError(f'method="{name}" does not take {option}=. {takes}{suggestion(option, known)}')


def read_request(
    state: State,
    formula: FormulaLike,
    by: Any,
    na_rm: bool,
    method: str | None,
    aux: Any,
    population: Any,
    options: dict[str, Any],
) -> Request:
    terms = one_sided(aux, state.frame.columns, "aux")
    if method is None:
        method = "ps" if terms or "poststrata" in options else "hajek"
    return Request(state, method, read_numbers(state, formula), by, na_rm, terms, population)


def fit_cdf(request: Request, options: dict[str, Any]) -> Fitted:
    check_choice("method", request.method, METHODS)
    check_options(request.method, METHODS[request.method], options)
    return METHODS[request.method](request, **options)
