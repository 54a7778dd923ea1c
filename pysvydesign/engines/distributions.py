"""CDFs, quantiles and histograms on an engine."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pysvydesign.calls.measuring import context_of, with_df
from pysvydesign.cdf.methods import QUANTILES
from pysvydesign.cdf.results import own_recipe_note
from pysvydesign.core.arrays import Floats
from pysvydesign.core.errors import check_choice, check_count, without_warnings
from pysvydesign.density import inputs
from pysvydesign.density.base import Axis
from pysvydesign.density.windows import pilot_edges, profiles_of
from pysvydesign.design.selection import read_numbers, select
from pysvydesign.distribution.curve import Steps
from pysvydesign.distribution.quantile_results import quantile_estimates, read_shares
from pysvydesign.distribution.quantile_rules import RULES
from pysvydesign.distribution.quantiles import WOODRUFF_INTERVALS, QuantileFunction
from pysvydesign.engines import narrowing
from pysvydesign.engines.call import EngineCall, with_shape
from pysvydesign.engines.narrowing import Narrower, in_all_domains
from pysvydesign.engines.reduction import Binned, Needs
from pysvydesign.engines.table import refuse
from pysvydesign.engines.values import Value, flag
from pysvydesign.estimates.layout import Points

_GRID = 100
_UNDERSTOOD = {"formula", "quantiles", "by", "qrule", "interval_type", "alpha", "df", "na_rm", "method", "population"}


_UNDERSTOOD |= {"inference"}


def cdf(call: EngineCall) -> Any:
    name, value = call.lone_variable()
    at = call.arguments["at"]
    if at is None:  # a grid of the coarse pass's steps, about evenly spaced in F
        steps = call.narrower(name, value).resolve(*np.empty((2, 1, 0)))
        at = np.unique(steps.values[steps.first_reaching(np.linspace(0, 1, _GRID + 1)[None])])
    cuts = Points.read(at, "at").rising
    return call.run(Needs(binned={name: Binned.at(value, cuts[np.isfinite(cuts)])}), QUANTILES, at=at)


def quantiles(call: EngineCall) -> Any:
    name, value = call.lone_variable()
    arguments = call.arguments
    shares = read_shares(arguments["quantiles"])
    qrule = arguments["qrule"]
    kind = arguments["interval_type"] or "mean"
    check_choice("qrule", qrule, RULES)
    if call.needs(QUANTILES) != "plain":
        raise refuse("A quantile by poststrata, unless design.post_stratify() made them,")
    if qrule not in narrowing.RULES or kind not in WOODRUFF_INTERVALS:
        raise refuse('A quantile by another rule than "math" or "school", or with another interval than Woodruff\'s,')
    if others := [option for option, given in arguments.items() if given is not None and option not in _UNDERSTOOD]:
        raise refuse(f"A quantile with {others[0]}=")

    narrower = call.narrower(name, value, call.by)
    p = np.tile(shares.rising, (narrower.count, 1))
    steps = narrower.resolve(p, p)
    state = call.state(Needs(binned={name: Binned.at(value, np.unique(RULES[qrule](steps, p)))}))
    state = state.inferring(arguments["inference"], "robust" if arguments["interval_type"] is None else "classical")
    selection = select(state, read_numbers(state, [name]), arguments["by"], arguments["na_rm"])
    context = with_df(context_of(state, selection, {"Estimator": QUANTILES.default.description}), arguments["df"])

    distribution = narrowing.Narrowed(selection.scope, selection.values(0), steps)
    inverse = QuantileFunction(distribution, RULES[qrule])
    part: narrowing.NarrowedRobust | narrowing.NarrowedWoodruff
    if state.robust and kind == "mean":
        part = narrowing.NarrowedRobust(inverse, shares.rising)
    else:
        part = narrowing.NarrowedWoodruff(inverse, shares.rising, kind)
        context = replace(context, notes=context.notes + (own_recipe_note(kind),) * state.robust)
    low, high = part.widest(context.df)
    known = selection.scope.sizes > 0
    distribution.replace_steps(narrower.resolve(low[known], high[known]))
    facts = context.facts | {"Quantile rule": qrule, "Intervals": part.description}
    return quantile_estimates(replace(context, facts=facts), [name], [part], shares, arguments["alpha"])


# Histograms and binned densities. A rule for bins needs more of the distribution than merged rows show.


def _check_range(call: EngineCall, narrower: Narrower, low: float, high: float, check: Any) -> None:
    """Shows memory's check of values as many rows outside the range as there are, beside the extremes."""
    extent = np.array(narrower.extent)
    if low <= extent[0] and extent[1] <= high:
        check(extent)
        return
    is_outside = (extent < low) | (extent > high)
    outside = narrower.rows.where & ((narrower.value < low) | (narrower.value > high))
    count = int(call.plan.table.reduce({}, {}, where=outside)["rows"].sum())
    check(np.append(extent, np.full(count - is_outside.sum(), extent[is_outside][0])))


def bins(call: EngineCall) -> Any:
    arguments = call.arguments
    name, value = call.lone_variable()
    if arguments.get("binned", True) not in (True, "polygon"):
        raise refuse("A density that is not binned first, with binned=True,")
    if arguments.get("aux") is not None or arguments.get("method") is not None:
        raise refuse("A density with aux= or method=")
    bounds = inputs.read_bounds(arguments["bounds"])
    log = arguments["log"]
    narrower = call.narrower(name, value, call.by)
    least, most = narrower.extent
    if arguments["bounds"] is None:
        bounds = inputs.bounds_of_amount(least, arguments["bins"], log)
    axis = inputs.axis_of(bounds, log)
    for low, high in [(bounds.low, bounds.high), (np.nextafter(0, 1) if log else -np.inf, np.inf)]:
        _check_range(call, narrower, low, high, lambda values: inputs.check_values(name, values, bounds, log))
    # The least value and the greatest get cells of their own, so that the merged rows span the same range.
    ends = [flag(narrower.value > least), flag(narrower.value < most)]
    given = arguments["bins"]
    if given is None or isinstance(given, str) or isinstance(arguments.get("bandwidth"), str):
        steps = narrower.every_step("Choosing bins by a rule (a count or edges in bins= will do)")
        pilot = Binned(value, [*ends, _pilot_bin(narrower, steps, axis)])

        def with_keys(keys: list[Any]) -> Any:
            state = call.state(Needs(binned={name: replace(pilot, keys=[*pilot.keys, *keys])}))
            return call.on(with_shape(state, steps=in_all_domains(steps, call.scope(state, name))))

        with without_warnings():  # a first run, for its edges only
            edges = with_keys([])._fits[0].edges
        return with_keys(list(_between(value, edges).keys))
    if np.ndim(given) == 0:
        count = check_count("bins", given, most=inputs.MOST_BINS)
        first, last = axis.forward(np.array([least, most]))
        edges = axis.back(np.linspace(first, last, count + 1))
    else:
        edges = inputs.read_edges(given)
        check = partial(inputs.check_cover, name, edges, bounds=bounds, log=log)
        _check_range(call, narrower, edges[0], edges[-1], check)
    return call.run(Needs(binned={name: Binned(value, [*ends, *_between(value, edges).keys])}))


def _between(value: Value, edges: Floats) -> Binned:
    return Binned.at(value, edges[1:-1], on_a_cut_goes_above=True)


def _pilot_bin(narrower: Narrower, steps: Steps, axis: Axis) -> Any:
    """Each row's bin among those over which its domain's design effect is averaged."""
    edges = pilot_edges(profiles_of(steps, axis))
    widths = edges[:, 1] - edges[:, 0]
    scales = np.divide(1, widths, out=np.ones(len(widths)), where=widths > 0)
    # A row that lacks a value has 0 for it.
    position = narrower.value.clip(np.finfo(float).tiny).log() if axis.log else narrower.value
    steps_on = (position - narrower.by_row(edges[:, 0])) * narrower.by_row(scales)
    return steps_on.clip(0.0, float(edges.shape[1])).ceil()
