"""The result of `svylorenz`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pysvydesign.arrays import Floats, Seed
from pysvydesign.results.banded import BandedEstimates
from pysvydesign.results.estimates import Estimates
from pysvydesign.results.plot_options import styled
from pysvydesign.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LorenzEstimates(BandedEstimates):
    """A Lorenz curve at some shares of the population."""

    #: Whether some incomes are negative, so that the curve can lie below zero.
    has_debts = False

    def _limits(self, critical: Any, level: Any) -> tuple[Floats, Floats]:
        lower, upper = super()._limits(critical, level)
        if not self.has_debts:
            lower = np.maximum(lower, np.minimum(self._estimate, 0))
        return lower, np.minimum(upper, np.maximum(self._layout.points, self._estimate))

    def pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        result = LorenzEstimates.of(record)
        result.has_debts = self.has_debts
        return result

    @styled()
    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95, band: bool = False, rng: Seed = None) -> "Axes":
        """The curve under the line of equality, with its intervals or, with `band=True`, its band. Returns the Axes."""
        from pysvydesign.results import plots

        limits = self._band_limits(level, rng) if band else self._checked_limits(level)
        ax = plots.lines(ax, self._context, self._layout, self._estimate, limits)
        ax.plot([0, 1], [0, 1], color="0.5", linewidth=0.8, linestyle="--")
        names = ", ".join(self._context.label(name) for name in self._layout.variables)
        return plots.finish(ax, "Poorest share of the population", f"Share of {names}", plots.shading(level, band))
