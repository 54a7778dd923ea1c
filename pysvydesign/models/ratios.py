"""Estimates that go through a link: their limits, ratios as a result, and the plot of coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats, Numbers
from pysvydesign.core.errors import SurveyError
from pysvydesign.estimates import testing
from pysvydesign.estimates.covariances import Rescaled
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.plot_options import styled
from pysvydesign.estimates.pooling import pool
from pysvydesign.estimates.record import Reach, Record
from pysvydesign.models.families import link_named
from pysvydesign.variance.intervals import Evidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class ThroughLink:
    """Wald limits on the link's scale, taken back to the response's."""

    link: str

    @np.errstate(all="ignore")
    def __call__(self, evidence: Evidence) -> tuple[Floats, Floats]:
        link = link_named(self.link)
        predictor = link(evidence.estimate)
        margin = evidence.critical * evidence.se * np.abs(link.deriv(evidence.estimate))
        ends = np.array([predictor - margin, predictor + margin])
        if self.link in ("inverse", "sqrt", "1/mu^2"):  # these turn round at zero
            ends = np.where(ends * predictor < 0, 1e-300 * np.sign(predictor), ends)
        lower, upper = np.sort(link.inverse(ends), axis=0)
        return lower, upper


def forest(
    ax: "Axes | None", title: str, record: Record, limits: tuple[Floats, Floats], level: float, no_effect: float
) -> "Axes":
    """Intercepts and thresholds are left out, unless there is nothing else."""
    from pysvydesign.estimates import plots

    layout = record.layout
    is_slope = np.array([name not in record.context.constants for name in layout.variables])
    rows = np.flatnonzero(is_slope[layout.variable] | (not is_slope.any()))
    shown = layout.take(rows)
    shown_limits = (limits[0][rows], limits[1][rows])
    ax = plots.intervals(ax, title, replace(record, layout=shown, estimate=record.estimate[rows]), shown_limits, level)
    ax.axvline(no_effect, color="0.4", linewidth=0.8)
    return ax


@np.errstate(all="ignore")
def _on_log_scale(evidence: Evidence) -> tuple[Floats, Floats]:
    factor = np.exp(evidence.critical * evidence.se / evidence.estimate)
    return evidence.estimate / factor, evidence.estimate * factor


@dataclass(frozen=True)
class _RescaledReach:
    inner: Reach
    factors: Floats

    def __call__(self, rows: Any, gradient: Floats) -> tuple[float, int]:
        return self.inner(rows, gradient * self.factors[rows])


class RatioEstimates(Estimates):
    """Ratios, whose limits, tests and pooling are those of their logarithms. `se` is by the delta method."""

    def __init__(self, record: Record, logs: Record) -> None:
        super().__init__(record)
        self._logs = logs

    def _pooled(self, record: Record, results: Sequence[Any]) -> Estimates:
        return ratios_from_logs(with_tests(pool([result._logs for result in results])), self.record.title)

    def _t_statistic(self, null: Floats, df: Any) -> Floats:
        if (null <= 0).any():
            raise SurveyError("A ratio is tested on the log scale, so null must be positive. No effect is null=1.")
        return Estimates(self._logs)._t_statistic(np.log(null), df)

    def test(
        self, null: Numbers = 1, *, df: float | None = None, alternative: testing.Alternative = "two-sided"
    ) -> pd.DataFrame:
        """A t test of each ratio's logarithm, by default against a ratio of 1."""
        return super().test(null, df=df, alternative=alternative)

    @styled("x")
    def plot(self, ax: "Axes | None" = None, *, level: float | None = None) -> "Axes":
        """The ratios, but for any intercept or threshold, on a log axis. Returns the Axes."""
        ax = forest(ax, self.record.title, self.record, self._checked_limits(level), self._level(level), 1)
        ax.set_xscale("log")
        return ax


@np.errstate(all="ignore")
def ratios_from_logs(logs: Record, title: str) -> RatioEstimates:
    ratio = np.exp(logs.estimate)
    kind = "robust Wald" if logs.context.robust else "Wald"
    context = logs.context.stating({"Intervals": f"{kind} on the log scale"})
    record = replace(
        logs,
        title=title,
        context=context,
        estimate=ratio,
        se=ratio * logs.se,
        wider_error=ratio * logs.error,
        scale="signed",
        interval=_on_log_scale,
        covariance=Rescaled(logs.vcov, ratio),
        excess=None if logs.excess is None else Rescaled(logs.excess, ratio),
        row_reach=_RescaledReach(logs.reach, ratio),
        influence=logs.influence and logs.influence.times(ratio),
    )
    return RatioEstimates(record, logs)


def with_tests(record: Record) -> Record:
    """With each estimate's t statistic and p-value against zero."""
    statistic = record.estimate / np.where(record.error == 0, np.nan, record.error)
    return replace(record, extra={**record.extra, "statistic": statistic, "pvalue": testing.tail(statistic, record.df)})
