"""Cronbach's alpha and Cohen's kappa."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats, Ints, divide
from pysvydesign.core.errors import SurveyError, check_choice, check_count, listing
from pysvydesign.design.selection import Selection
from pysvydesign.design.state import State
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.inference import Quantity
from pysvydesign.estimates.layout import Layout
from pysvydesign.formula.columns import Factor, as_factor
from pysvydesign.formula.labels import file_codes
from pysvydesign.means.moments import centred_in_domains, fisher_limits
from pysvydesign.multivariate.chained import Chained
from pysvydesign.variance.intervals import Evidence
from pysvydesign.variance.means import Mean
from pysvydesign.variance.tally import Tally

KappaWeights: TypeAlias = Literal["linear", "quadratic"] | pd.DataFrame | Floats | Sequence[Sequence[float]]
_MOST_RATINGS = 1_000


@np.errstate(all="ignore")
def _alpha_limits(evidence: Evidence) -> tuple[Floats, Floats]:
    """Bonett's (2002): Wald limits for log(1 - α), taken back."""
    rest = 1 - evidence.estimate
    factor = np.exp(evidence.critical * evidence.se / np.where(rest > 1e-12, rest, np.inf))
    return 1 - rest * factor, 1 - rest / factor


def alpha_of(state: State, selection: Selection) -> Estimates:
    scope = selection.scope
    count = len(selection.columns)
    items, centres = centred_in_domains(scope, [selection.values(position) for position in range(count)])
    squares = sum((item**2 for item in items), np.zeros(len(scope.weights)))
    moments = Mean(Tally.of_columns([*items, squares, np.sum(items, axis=0) ** 2]))
    noise = (1e-13 * np.abs(centres).sum(axis=1)) ** 2

    def alpha(means: Floats, domain: Ints) -> Floats:
        of_items = means[..., -2] - (means[..., :count] ** 2).sum(axis=-1)
        of_score = means[..., -1] - means[..., :count].sum(axis=-1) ** 2
        varies = of_score > noise[domain] + 1e-13 * means[..., -2]
        return (count / (count - 1) * (1 - of_items / np.where(varies, of_score, np.nan)))[..., None]

    # The items are centred, so a change in their means is of second order.
    of_items, of_score = scope.value(moments)[:, -2:].T
    slopes = np.zeros((scope.count, count + 2, 1))
    slopes[:, -2, 0] = divide(-count / (count - 1) * np.ones(scope.count), of_score)
    slopes[:, -1, 0] = -slopes[:, -2, 0] * divide(of_items, of_score)
    names = [column.name for column in selection.columns]
    name = " + ".join(names if count <= 4 else [*names[:2], "...", names[-1]])
    statistic = Chained(moments, alpha, slopes)
    record = statistic.record(
        "Cronbach's alpha",
        {"Estimator": f"for the sum of {', '.join(names)}", "Intervals": "on log(1 - alpha)"},
        state,
        selection,
        Layout.of_names([name], scope.count),
        Quantity(signed_rule=_alpha_limits, is_jackknifed=True),
        "Alpha is NaN in {}: the sum of the items does not vary.",
    )
    return Estimates(record)


def _kappa_limits(evidence: Evidence) -> tuple[Floats, Floats]:
    """Fisher's, and room below for the disagreements that a sample with none may have missed."""
    lower, upper = fisher_limits(evidence)
    unseen = -np.log(0.5 - evidence.level / 2) * evidence.shape.one_row
    lower = np.minimum(lower, np.maximum(evidence.estimate - unseen, -1))
    return np.minimum(lower, evidence.estimate), np.minimum(upper, 1)


def on_the_scale(rater: Factor, weights: KappaWeights | None) -> Factor:
    """The likes of "Refused" are at no distance from an answer, unless a frame of credits names them."""
    if weights is None or file_codes(rater.labels) is None:
        return rater
    named = weights.index if isinstance(weights, pd.DataFrame) else ()
    kept = np.array([not label.means_missing or label in named for label in rater.labels])
    return replace(rater, codes=rater.by_row(np.where(kept, np.cumsum(kept) - 1, -1), -1), labels=rater.labels[kept])


def _ratings(first: Factor, second: Factor) -> pd.Index:
    """The categories of either rater, those of the one who has more coming first."""
    longer, shorter = sorted([first.labels.tolist(), second.labels.tolist()], key=len, reverse=True)
    ratings = pd.Index(list(dict.fromkeys([*longer, *shorter])), dtype=object)
    check_count("The number of categories", len(ratings), most=_MOST_RATINGS)
    if len(ratings) == len(longer) + len(shorter):
        raise SurveyError(
            f"{first.name!r} has {listing(map(repr, first.labels.tolist()))}, and {second.name!r} has "
            f"{listing(map(repr, second.labels.tolist()))}, so they can never agree. Give them the same labels."
        )
    return ratings


def _places(ratings: pd.Index, raters: list[Factor]) -> Floats:
    """Numbers stand at their values, and categories at their positions, whether or not any row has them."""
    if pd.api.types.infer_dtype(ratings) in ("integer", "floating", "mixed-integer-float"):
        return ratings.to_numpy(dtype=float)
    if (codes := file_codes(ratings)) is not None:
        return codes
    is_declared = any(len(rater.labels) == len(ratings) and rater.origin in ("category", "listed") for rater in raters)
    orders = [ratings.get_indexer(rater.labels) for rater in raters if rater.origin in ("category", "listed")]
    if len(ratings) > 2 and not (is_declared and all((np.diff(order) > 0).all() for order in orders)):
        raise SurveyError(
            f"Weights need one order of the categories {listing(map(repr, ratings))}. Make both columns "
            "categoricals with the same levels, or pass weights= as a frame that is labelled by them."
        )
    return np.arange(len(ratings), dtype=float)


def _disagreements(weights: KappaWeights | None, ratings: pd.Index, raters: list[Factor]) -> Floats:
    """For each pair of ratings, 1 less the credit that it gets. Kappa is the same for any multiple of them."""
    if weights is None:
        return 1 - np.eye(len(ratings))
    if isinstance(weights, str):
        check_choice("weights", weights, ("linear", "quadratic"))
        places = _places(ratings, raters)
        return np.abs(places[:, None] - places) ** (1 if weights == "linear" else 2)
    if isinstance(weights, pd.DataFrame):
        order = np.arange(len(ratings))
        weights = weights.reindex(index=ratings, columns=ratings)
    else:
        order = _places(ratings, raters).argsort().argsort()
    problem = SurveyError(
        'weights must be "linear", "quadratic", or a square table of credits from 0 to 1, with 1 on its diagonal and '
        f"a row and a column for each of {listing(map(repr, ratings), 12)}."
    )
    try:
        credits = np.asarray(weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise problem from error
    if (
        credits.shape != (len(order),) * 2
        or not ((credits >= 0) & (credits <= 1)).all()
        or credits.trace() < len(order)
    ):
        raise problem
    return 1 - credits[np.ix_(order, order)]


def kappa_of(state: State, selection: Selection, weights: KappaWeights | None) -> Estimates:
    """1 less the mean disagreement over what independent raters would have."""
    scope = selection.scope
    raters = [as_factor(column) for column in selection.columns]
    ratings = _ratings(*raters)
    apart = _disagreements(weights, ratings, raters)
    first, second = (ratings.get_indexer(rater.labels.astype(object))[rater.codes] for rater in raters)
    margins = [Tally.of_bins(rating, len(ratings)) for rating in (first, second)]
    moments = Mean(Tally.side_by_side([Tally.of_columns([apart[first, second]]), *margins]))

    means = scope.value(moments)
    observed, down, across = np.split(means, [1, 1 + len(ratings)], axis=1)
    by_chance = (down @ apart * across).sum(axis=1, keepdims=True)
    inverse = divide(np.ones_like(by_chance), by_chance)
    ratio = observed * inverse
    slopes = inverse * np.hstack([-np.ones_like(ratio), ratio * (across @ apart.T), ratio * (down @ apart)])
    least_step = apart[apart > 0].min(initial=apart.max())
    kind = "unweighted" if weights is None else f"with {weights if isinstance(weights, str) else 'the given'} weights"
    statistic = Chained.tangent(moments, means, 1 - ratio, slopes[..., None])
    record = statistic.record(
        "Cohen's kappa",
        {"Estimator": kind, "Intervals": "Fisher's z"},
        state,
        selection,
        Layout.of_names([":".join(rater.name for rater in raters)], scope.count),
        Quantity(signed_rule=_kappa_limits, term=least_step * inverse.ravel(), is_jackknifed=True),
        "Kappa is NaN in {}: both raters give every row the same one category.",
    )
    return Estimates(record)
