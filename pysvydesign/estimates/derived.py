"""Results that follow from others, and keep their errors, degrees of freedom and rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, divide, offsets_of
from pysvydesign.core.errors import SurveyError
from pysvydesign.estimates.covariances import Mapped
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.layout import Layout
from pysvydesign.estimates.pooling import pool
from pysvydesign.estimates.record import Reach, Record, Sides
from pysvydesign.variance import intervals, robust
from pysvydesign.variance.replicated import DeviationCovariance

_OUTWEIGHS = 0.8  # of a function's variance


@dataclass(frozen=True)
class _MappedReach:
    """A function of functions uses the rows that they use."""

    gradients: Any
    inner: Reach

    def __call__(self, rows: Ints, gradient: Floats) -> tuple[float, int]:
        chosen = self.gradients[rows]
        slopes = chosen.T @ gradient
        used = np.flatnonzero(slopes) if slopes.any() else np.unique(chosen.indices)
        return self.inner(used, slopes[used])


def record_of(result: Any, function: str) -> Record:
    if not isinstance(result, Estimates):
        raise SurveyError(f"{function} takes a result that has estimates, not a {type(result).__name__}.")
    return result.record


def gradient_matrix(rows: Any, slopes: Any, estimates: int) -> Any:
    """From each function's estimates and its slopes in them, to a sparse (functions, estimates) array."""
    from scipy import sparse

    starts = offsets_of(np.array([len(used) for used in rows]))
    return sparse.csr_array((np.concatenate(slopes), np.concatenate(rows), starts), shape=(len(rows), estimates))


def difference_gradients(rows: Ints, estimates: int) -> Any:
    """Of the second of each pair of rows less the first."""
    return gradient_matrix(rows, np.tile([-1.0, 1.0], (len(rows), 1)), estimates)


def derive(
    source: Record,
    title: str,
    layout: Layout,
    facts: dict[str, str],
    estimate: Floats,
    gradients: Any,
    replicates: DeviationCovariance | None = None,
) -> Record:
    """`gradients` comes from `gradient_matrix`. `replicates` replace the delta method's covariance."""
    inner = np.nan_to_num(source.vcov())
    mapped = Mapped(gradients, inner)
    variance = mapped.variance() if replicates is None else np.maximum(np.diagonal(replicates()), 0)
    excess = Mapped(gradients, source.excess_covariance(inner))
    error = np.sqrt(variance + excess.variance())
    rule: intervals.Interval = robust.skewed_limits if source.context.robust else intervals.wald
    shape = intervals.Shape(skewness=_skewness(source, gradients, inner, variance))
    if source.sides is not None:
        rule = robust.sided_limits
        shape = _sides(source.sides, gradients)
    unknown = np.where(abs(gradients) @ np.isnan(source.se) > 0, np.nan, 1)
    error[abs(gradients) @ np.isnan(source.error) > 0] = np.nan

    reach = _MappedReach(gradients, source.reach)
    df, n = np.array([reach(np.array([row]), np.ones(1)) for row in range(len(estimate))]).T
    kept = {name: fact for name, fact in source.context.facts.items() if name != "Intervals"}
    counts_bias = "rmse" in source.extra and not np.array_equal(source.error, source.se, equal_nan=True)
    if counts_bias:
        kept["Intervals"] = "Wald, on the estimated RMSE"
    elif source.context.robust:
        kept["Intervals"] = "robust"
    context = replace(
        source.context,
        domains={},
        df=df.min(keepdims=True),
        n=n.max(keepdims=True).astype(int),
        facts=kept | facts,
        gaps_explained=True,
        footprint=None,
        counts_bias=counts_bias,
    )
    record = Record(
        title=title,
        context=context,
        layout=layout,
        estimate=estimate,
        se=np.sqrt(variance) * unknown,
        wider_error=error * unknown,
        row_df=df,
        row_n=n.astype(int),
        scale="signed",
        interval=rule,
        shape=shape,
        covariance=replicates or mapped,
        row_reach=reach,
        excess=excess,
        influence=source.influence and source.influence.mapped(gradients),
        extra={"rmse": error * unknown} if counts_bias else {},
    )
    if source.reference is None:
        return record
    gaps = source.reference.estimate - source.estimate
    return record.resting_on(derive(source.reference, title, layout, facts, estimate + gradients @ gaps, gradients))


def _sides(sides: Sides, gradients: Any) -> intervals.Shape:
    """Zou and Donner's (2008) rule: each side takes from every estimate the error of the side that moves it there.

    At the limit of a difference, two like estimates have each gone 1 / √2 of the way to their own. Their errors are
    read there, and not further out in a tail that is steeper, or open. One that outweighs the rest goes all the way.
    """
    correlation = sides.correlation()
    rounding = gradients.power(2) @ sides.rounding() ** 2
    part_way = np.array(sides.errors(0.5**0.5))
    all_the_way = np.array(sides.errors(1.0))
    function = np.repeat(np.arange(gradients.shape[0]), np.diff(gradients.indptr))

    def error(side: int) -> Floats:
        place = (np.where(gradients.data > 0, side, 1 - side), gradients.indices)
        moves = gradients.copy()
        moves.data = gradients.data * part_way[place]
        outweighs = moves.data**2 > _OUTWEIGHS * np.bincount(function, moves.data**2)[function]
        moves.data = np.where(outweighs, gradients.data * all_the_way[place], moves.data)
        return np.sqrt(Mapped(moves, correlation).variance() + rounding)

    return intervals.Shape(error_below=error(0), error_above=error(1))


def _skewness(source: Record, gradients: Any, covariance: Floats, variance: Floats) -> Floats:
    """Each estimate lends its skewness by the cube of its correlation with the function, up to the largest of them.

    That is exact for one estimate and for independent ones. The difference of two that move together keeps little.
    """
    of_estimates = np.nan_to_num(np.broadcast_to(source.shape.skewness, source.se.shape))
    if not of_estimates.any():
        return np.zeros(len(variance))
    used = gradients.toarray() != 0
    correlations = np.nan_to_num(divide(gradients @ covariance, np.outer(np.sqrt(variance), source.se)))
    largest = (used * np.abs(of_estimates)).max(axis=1)
    return np.clip((used * correlations**3) @ of_estimates, -largest, largest)


def pooled_estimates(results: Sequence[Estimates]) -> Estimates:
    """By Rubin's rules, as a result of the first one's kind."""
    first = results[0]
    record = pool([result.record for result in results], keys_are_cells=first._keys_are_cells)
    return first._pooled(record, results)
