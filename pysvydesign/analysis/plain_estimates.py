"""Runs one statistic through the design, and wraps it as the plain result."""

from collections.abc import Sequence

import numpy as np

from pysvydesign.analysis.context import context_of, covariance_of
from pysvydesign.arrays import divide
from pysvydesign.design.selection import Selection
from pysvydesign.design.state import State
from pysvydesign.errors import check_choice, warn
from pysvydesign.estimators.means import simple_random_variance
from pysvydesign.results.estimates import Estimates
from pysvydesign.results.inference import basis_of
from pysvydesign.results.layout import Layout
from pysvydesign.results.record import Scale, Scales
from pysvydesign.variance import intervals
from pysvydesign.variance.blockwise import measure_in_pieces
from pysvydesign.variance.contract import Statistic


def estimates_of(
    title: str,
    facts: dict[str, str],
    state: State,
    selection: Selection,
    statistic: Statistic,
    layout: Layout,
    deff: bool | str = False,
    said: Sequence[str] = (),
    interval: intervals.Interval = intervals.wald,
    scale: Scale | Scales = "amount",
    is_named: bool = False,
) -> Estimates:
    """`is_named` says that the user chose `interval`, so that robust inference keeps it."""
    check_choice("deff", deff, (False, True, "replace"))
    scope = selection.scope
    measured = measure_in_pieces(scope, statistic)
    extra, notes = {}, list(said)
    if deff:
        plain = simple_random_variance(scope, statistic, replace=deff == "replace").ravel()
        extra["deff"] = divide(measured.variance, plain)
        if (np.isnan(extra["deff"]) & (scope.sizes[layout.domain] > 0)).any():
            notes.append(
                "A design effect is NaN: the variable is constant in its domain, or the weights sum to no more than "
                'the number of rows. For rescaled weights, pass deff="replace".'
            )
            warn(notes[-1])
        elif deff != "replace" and state.looks_normalised:
            notes.append(
                "The weights sum to about the number of rows, so deff=True compares with a near census. If they were "
                'rescaled, pass deff="replace".'
            )
            warn(notes[-1])
    context = context_of(state, selection, facts, notes)
    estimate = (
        measured.estimate if scope.sizes.all() else np.where(scope.sizes[layout.domain] > 0, measured.estimate, np.nan)
    )
    se = np.sqrt(measured.variance)
    basis = basis_of(context, scope, statistic, estimate, se, scale, interval, is_named)
    if statistic.bias is not None:
        basis = basis.counting_bias(se, statistic.bias.ravel())
    return Estimates(title, basis.context, layout, estimate, se, covariance_of(measured), extra=extra, **basis.options)
