"""The tests of a table: that two variables are independent, or that one has given shares."""

import math
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from pysvydesign.calls.measuring import context_of
from pysvydesign.core.arrays import Floats, divide
from pysvydesign.core.errors import SurveyError, listing
from pysvydesign.estimates.hypothesis import (
    Grounds,
    Hypothesis,
    Outcome,
    TailGrounds,
    WaldGrounds,
    f_tail,
    require_df,
)
from pysvydesign.estimates.testing import exact_tail, saddlepoint_tail
from pysvydesign.formula.columns import Factor, as_factor
from pysvydesign.formula.labels import label_text
from pysvydesign.tables.crossing import Crossed
from pysvydesign.variance.contract import Total
from pysvydesign.variance.replicated import ReplicatedScope

TableStatistic: TypeAlias = Literal["F", "Chisq", "Wald", "adjWald", "lincom", "saddlepoint"]
_MOST_TESTED_CELLS = 2_000  # the test's work grows with the cube of this
_LEAST_DESIGN_EFFECT = 1e-4  # the rounding of published replicate weights alone gives less
_TITLES = {
    "F": "Rao-Scott F",
    "Chisq": "Pearson's χ², with the Rao-Scott correction",
    "Wald": "Wald F",
    "adjWald": "adjusted Wald F",
    "lincom": "Pearson's χ², against its limiting sum of χ² terms",
    "saddlepoint": "Pearson's χ², against a saddlepoint approximation of its limit",
}


def independence_test(crossed: Crossed, statistic: TableStatistic) -> Hypothesis:
    check_size(crossed)
    _check_standardised(crossed)
    scope = crossed.selection.scope
    shares = crossed.estimates(1)
    table = shares.record.estimate.reshape(crossed.shape)
    check_margins(crossed, table)
    if crossed.state.robust and statistic not in ("lincom", "saddlepoint"):
        statistic = "F"  # the others are too bold or too timid with few PSUs
    is_wald = statistic in ("Wald", "adjWald")
    terms = (table.shape[0] - 1) * (table.shape[1] - 1)
    df = float(scope.df[0])
    require_df(df, terms if is_wald else 1, f"statistic={statistic!r}")
    leverage = 1.0
    if crossed.state.robust:
        leverage = float(scope.precision.leverage[0])
        df = float(scope.precision.df[0])
    grounds: Grounds
    if is_wald:
        measured = scope.measure(Total(crossed.tally()))
        departures = _departures(measured.estimate.reshape(table.shape), measured.covariance())
        labels = [factor.labels.tolist() for factor in crossed.factors]
        grounds = WaldGrounds(labels, *departures, df, hotelling=statistic == "adjWald")
        outcome = grounds.outcome("the Wald test")
    else:
        rows = int(scope.respondents[0])
        outcome = rao_scott(crossed, table, leverage * shares.record.vcov(), rows, df, statistic)
        grounds = TailGrounds.of(outcome)
    context = context_of(crossed.state, crossed.selection, {"Test": _TITLES[statistic]})
    return Hypothesis("Test of independence", context, *outcome, shares, grounds=grounds)


def _check_standardised(crossed: Crossed) -> None:
    """On a standardised design, one of the two variables must give groups that were standardised."""
    if len(crude := crossed.unstandardised()) == 2:
        raise SurveyError(
            f"The groups of {' or '.join(crude)} were not standardised, so their estimates would be crude. "
            "Name them in svystandardize's over=."
        )


def goodness_of_fit_test(crossed: Crossed, p: Any) -> Hypothesis:
    check_size(crossed)
    wanted = _read_shares(p, crossed.factors[0])
    scope = crossed.selection.scope
    require_df(float(scope.df[0]), 1, "a test of fit")
    measured = scope.measure(Total(crossed.tally()))
    size = float(measured.estimate.sum())
    shares = crossed.estimates(1)
    check_varies(float(np.sum(shares.record.se**2)) * size)
    pearson, scale, df = _goodness_of_fit(measured.estimate / size, wanted, measured.covariance(), size)
    below = math.inf
    if crossed.state.robust:
        below = df * float(scope.df[0])
    pairs = zip(crossed.factors[0].labels, wanted, strict=True)
    facts = {"Null shares": listing((f"{label_text(label)} {share:.4g}" for label, share in pairs), 12)}
    context = context_of(crossed.state, crossed.selection, facts | {"Scale": f"{scale:.5g}"})
    shown_df = df if math.isinf(below) else (df, below)
    outcome = (pearson, shown_df, f_tail(pearson / (scale * df), df, below))
    return Hypothesis("Test of fit", context, *outcome, shares, grounds=TailGrounds.of(outcome))


def rao_scott(crossed: Crossed, table: Floats, covariance: Floats, rows: int, df: float, statistic: str) -> Outcome:
    try:
        effects = _generalised_design_effects(table, covariance, rows)
    except np.linalg.LinAlgError as error:
        raise SurveyError("Too many cells of the table are empty for this test. Merge categories.") from error
    pearson = _pearson(table, rows)
    trace = float(np.trace(effects))
    check_varies(trace / len(effects), _LEAST_DESIGN_EFFECT)
    if statistic == "Chisq":
        return pearson, len(effects), float(special.chdtrc(len(effects), pearson * len(effects) / trace))
    spread_df = trace**2 / float(np.trace(effects @ effects))
    if statistic == "F":
        return pearson / trace, (spread_df, spread_df * df), f_tail(pearson / trace, spread_df, spread_df * df)
    tail = exact_tail if statistic == "lincom" else saddlepoint_tail
    below = spread_df * df
    point = pearson
    if not crossed.state.robust and isinstance(crossed.selection.scope, ReplicatedScope):
        below = math.inf  # as in R
    elif not crossed.state.robust and math.isfinite(below):  # R's denominator has a whole number of χ² terms
        terms = max(math.floor(below + 1e-9), 1)
        point *= terms / below
        below = terms
    return pearson, (len(effects), below), tail(point, np.linalg.eigvals(effects).real, below)


def check_varies(effect: float, least: float = 1e-12) -> None:
    if not effect > least:
        raise SurveyError("The table's cells have no sampling variance in this design, so there is nothing to test.")


def _read_shares(p: Any, factor: Factor) -> Floats:
    labels = [label_text(label) for label in factor.labels]
    if isinstance(p, Mapping | pd.Series):
        given = {label_text(label): share for label, share in p.items() if label_text(label) in labels or share != 0}
        if set(given) != set(labels):
            raise SurveyError(
                f"p has {listing(given, 12)}, but the sample's rows of {factor.name!r} have {listing(labels, 12)}. "
                "Give a share for each, and merge a category that has no rows with another."
            )
        p = [given[label] for label in labels]
    shares = pd.to_numeric(pd.Series(np.ravel(p)), errors="coerce").to_numpy(dtype=float)
    if len(shares) != len(labels) or not (np.isfinite(shares) & (shares > 0)).all():
        raise SurveyError(f"p must be {len(labels)} positive numbers, for {listing(labels, 12)}.")
    return shares / shares.sum()


def check_margins(crossed: Crossed, table: Floats) -> None:
    for axis, (factor, whole) in enumerate(zip(crossed.factors, crossed.selection.columns, strict=True)):
        if len(factor.labels) < 2 or table.sum(axis=1 - axis).min() <= 0:
            absent = [label for label in as_factor(whole).labels.tolist() if label not in factor.labels]
            raise SurveyError(
                f"The table has an empty margin: {factor.name!r} has weight in fewer than two categories, or "
                "none in one"
                + (f" (no row has {absent[0]!r})" if absent else "")
                + ". Test variables that vary in this sample."
            )


def check_size(crossed: Crossed) -> None:
    if (cells := math.prod(crossed.shape)) > _MOST_TESTED_CELLS:
        shape = " × ".join(f"{size:,}" for size in crossed.shape)
        raise SurveyError(
            f"A test of {shape} = {cells:,} cells is over the limit of {_MOST_TESTED_CELLS:,}. Merge categories, or "
            "group a measurement with cut()."
        )


def _pearson(shares: Floats, rows: int) -> float:
    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    return float(rows * ((shares - expected) ** 2 / expected).sum())


def _generalised_design_effects(shares: Floats, covariance: Floats, rows: int) -> Floats:
    """Rao and Scott's (1984) matrix, whose eigenvalues weight the χ² terms of Pearson's statistic."""
    contrasts = np.kron(*(np.eye(size)[:, 1:] - 1 / size for size in shares.shape))
    scaled = contrasts * np.divide(1, shares, out=np.zeros(shares.shape), where=shares != 0).reshape(-1, 1)
    return np.linalg.solve(contrasts.T @ scaled / rows, scaled.T @ covariance @ scaled)


def _departures(totals: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Observed less expected totals, but for the first row and column; and their covariance."""
    across = totals.sum(axis=1)
    down = totals.sum(axis=0)
    size = totals.sum()
    rows, columns = (np.eye(length)[1:] for length in totals.shape)
    through_rows = np.kron(rows, np.outer(down[1:], np.ones(len(down))))
    through_columns = np.kron(np.outer(across[1:], np.ones(len(across))), columns)
    margins = through_rows + through_columns
    expected = np.outer(across, down)[1:, 1:].ravel() / size
    derivative = np.kron(rows, columns) - margins / size + expected[:, None] / size
    return totals[1:, 1:].ravel() - expected, derivative @ covariance @ derivative.T


def _goodness_of_fit(shares: Floats, wanted: Floats, covariance: Floats, size: float) -> tuple[float, float, float]:
    """Pearson's statistic for a population table, and the scale and df of Satterthwaite's χ² for it.

    `covariance` is that of the totals, which sum to `size`.
    """
    statistic = size * ((shares - wanted) ** 2 / wanted).sum()
    # The derivative of each Pearson residual, (total - size × wanted) / √(size × wanted), in each total.
    derivative = (np.eye(len(shares)) - ((shares + wanted) / 2)[:, None]) / np.sqrt(size * wanted)[:, None]
    effects = derivative @ covariance @ derivative.T
    trace = np.trace(effects)
    squares = (effects**2).sum()
    return float(statistic), float(divide(squares, trace)), float(divide(trace**2, squares))
