"""The handler for each thing that a function can ask an engine's pass to keep."""

from collections.abc import Callable
from typing import Any

from pysvydesign.on_engine import distributions, histograms, poverty, totals
from pysvydesign.on_engine.call import Call
from pysvydesign.on_engine.dispatch import Keep

HANDLERS: dict[Keep, Callable[[Call], Any]] = {
    "totals": totals.totals,
    "ratios": totals.ratios,
    "categories": totals.categories,
    "groups": totals.groups,
    "cdf": distributions.cdf,
    "quantiles": distributions.quantiles,
    "bins": histograms.bins,
    "poverty": poverty.poverty,
}
