"""The tests of a table: that two variables are independent, or that one has given shares."""

import math
from typing import Any, Literal, TypeAlias

import numpy as np

from pysvydesign.analysis.context import context_of
from pysvydesign.analysis.crossing import Crossed, check_margins, check_size, check_varies, rao_scott, read_shares
from pysvydesign.errors import listing
from pysvydesign.estimators import association
from pysvydesign.formula.labels import label_text
from pysvydesign.results.hypothesis import Hypothesis, f_tail, f_test, require_df, wald_chi_square
from pysvydesign.variance.contract import Total

TableStatistic: TypeAlias = Literal["F", "Chisq", "Wald", "adjWald", "lincom", "saddlepoint"]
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
    scope = crossed.selection.scope
    shares = crossed.estimates(1)
    table = shares.record.estimate.reshape(crossed.shape)
    check_margins(crossed, table)
    is_wald = statistic in ("Wald", "adjWald")
    terms = (table.shape[0] - 1) * (table.shape[1] - 1)
    df = float(scope.df[0])
    require_df(df, terms if is_wald else 1, f"statistic={statistic!r}")
    leverage = 1.0
    if crossed.state.robust:
        leverage = float(scope.precision.leverage[0])
        df = max(float(scope.precision.df[0]), terms if is_wald else 0)
    if is_wald:
        measured = scope.measure(Total(crossed.tally()))
        departures = association.departures(measured.estimate.reshape(table.shape), leverage * measured.covariance())
        outcome = f_test(wald_chi_square(*departures, "the Wald test"), terms, df, hotelling=statistic == "adjWald")
    else:
        rows = int(scope.respondents[0])
        outcome = rao_scott(crossed, table, leverage * shares.vcov().to_numpy(), rows, df, statistic)
    context = context_of(crossed.state, crossed.selection, {"Test": _TITLES[statistic]})
    return Hypothesis("Test of independence", context, *outcome, shares)


def goodness_of_fit_test(crossed: Crossed, p: Any) -> Hypothesis:
    check_size(crossed)
    wanted = read_shares(p, crossed.factors[0])
    scope = crossed.selection.scope
    require_df(float(scope.df[0]), 1, "a test of fit")
    measured = scope.measure(Total(crossed.tally()))
    size = float(measured.estimate.sum())
    shares = crossed.estimates(1)
    check_varies(float(np.sum(shares.record.se**2)) * size)
    pearson, scale, df = association.goodness_of_fit(measured.estimate / size, wanted, measured.covariance(), size)
    below = math.inf
    if crossed.state.robust:
        scale *= float(scope.precision.leverage[0])
        below = df * float(scope.precision.df[0])
    pairs = zip(crossed.factors[0].labels, wanted, strict=True)
    facts = {"Null shares": listing((f"{label_text(label)} {share:.4g}" for label, share in pairs), 12)}
    context = context_of(crossed.state, crossed.selection, facts | {"Scale": f"{scale:.5g}"})
    shown_df = df if math.isinf(below) else (df, below)
    return Hypothesis("Test of fit", context, pearson, shown_df, f_tail(pearson / (scale * df), df, below), shares)
