"""The results of tests."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from pysvydesign.arrays import Floats
from pysvydesign.errors import SurveyError, check_number
from pysvydesign.report import Reportable, ReportTable
from pysvydesign.results import testing
from pysvydesign.results.estimates import Estimates
from pysvydesign.results.layout import Context
from pysvydesign.results.plot_options import styled
from pysvydesign.results.tables.notes import design_note
from pysvydesign.summary import Summary, summarise

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def require_df(df: float, needed: int, test: str) -> None:
    if not df >= needed:
        raise SurveyError(
            f"Too few degrees of freedom for {test}: it needs {needed}, and the design has {df:g} here. "
            "Merge categories, drop terms, or use a larger part of the sample."
        )


def f_tail(statistic: float, above: float, below: float) -> float:
    if np.isinf(below):
        return float(special.chdtrc(above, statistic * above))
    return float(special.fdtrc(above, below, statistic))


def f_test(chi_square: float, count: int, df: float, *, hotelling: bool) -> tuple[float, Any, float]:
    """From Wald's χ² of `count` estimates to an F statistic, its degrees of freedom and its p-value.

    Hotelling's correction is for a covariance that is less sure than one variance: each further estimate costs a
    degree of freedom.
    """
    statistic = chi_square / count
    if hotelling and np.isfinite(df):
        statistic *= (df - count + 1) / df
        df = df - count + 1
    return statistic, (count, df), f_tail(statistic, count, df)


def wald_chi_square(estimate: Floats, covariance: Floats, test: str) -> float:
    deviation = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    if deviation.min() > 1e-13 * np.abs(estimate).max():
        correlation = covariance / np.outer(deviation, deviation)
        if np.isfinite(correlation).all() and np.linalg.eigvalsh(correlation)[0] >= 1e-10:
            return float(estimate / deviation @ np.linalg.solve(correlation, estimate / deviation))
    raise SurveyError(
        f"The covariance for {test} is singular: too few PSUs inform it. Merge categories, or test fewer terms."
    )


class Hypothesis(Reportable):
    """A test: `statistic`, `df` (a pair for an F statistic) and `pvalue`, with the estimates that it is about."""

    def __init__(
        self, title: str, context: Context, statistic: float, df: Any, pvalue: float, effect: Estimates | None = None
    ) -> None:
        self._title = title
        self._context = context
        self._effect = effect
        self.statistic = float(statistic)
        self.df = df
        self.pvalue = float(pvalue)

    def _estimates(self) -> Estimates:
        if self._effect is None:
            raise AttributeError("This test has a statistic, df and pvalue, but no estimate of its own.")
        return self._effect

    @property
    def estimate(self) -> pd.Series:
        """The difference that is tested, or the table's proportions."""
        return self._estimates().estimate

    @property
    def se(self) -> pd.Series:
        """The standard errors of `estimate`."""
        return self._estimates().se

    def vcov(self) -> pd.DataFrame:
        """The covariance of `estimate`."""
        return self._estimates().vcov()

    def confint(self, level: float = 0.95, *, df: float | None = None) -> pd.DataFrame:
        """Limits for `estimate`."""
        return self._estimates().confint(level, df=df)

    def test(
        self, null: Any = 0, *, df: float | None = None, alternative: testing.Alternative = "two-sided"
    ) -> pd.DataFrame:
        """A t test of each part of `estimate`, against another null value or a one-sided alternative."""
        return self._estimates().test(null, df=df, alternative=alternative)

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95, **options: Any) -> "Axes":
        """`estimate` with its intervals, and with the options of any result's `plot`. Returns the Axes."""
        return self._estimates().plot(ax, level=level, **options)

    def to_frame(self) -> pd.DataFrame:
        """One row: the statistic, its degrees of freedom (`df` and, for an F statistic, `ddf`) and the p-value."""
        df = dict(zip(["df", "ddf"], np.ravel(self.df), strict=False))
        return pd.DataFrame([{"statistic": self.statistic, **df, "pvalue": self.pvalue}])

    def _report(self, level: float) -> ReportTable:
        return ReportTable(
            self.to_frame(), notes=[f"{self._context.facts.get('Test', self._title)}.", design_note(self._context)]
        )

    def summary(self) -> Summary:
        """The test, and the estimates that it is about."""
        facts = self._context.facts | {"Statistic": f"{self.statistic:.5g}"}
        facts |= {
            "Degrees of freedom": " and ".join(f"{df:.5g}" for df in np.ravel(self.df)),
            "p-value": f"{self.pvalue:.4g}",
        }
        tables = [] if self._effect is None or len(self._effect) > 30 else [self._effect.to_frame()]
        return summarise(self._title, facts, tables, self._context.remarks)


class CurveHypothesis(Hypothesis):
    """The test that two domains have one distribution. It rejects exactly when `band()` leaves out zero somewhere."""

    def __init__(self, context: Context, difference: Estimates, scale: Floats, largest: Floats) -> None:
        """The statistic is the largest |difference| / `scale`; `largest` holds draws of it under the hypothesis."""
        self._scale = scale
        self._largest = np.sort(largest)
        statistic = np.max(np.abs(difference.record.estimate) / scale)
        pvalue = (1 + np.count_nonzero(largest >= statistic)) / (1 + len(largest))
        super().__init__("Test of equal distributions", context, statistic, float(context.df[0]), pvalue, difference)

    def band(self, level: float = 0.95) -> pd.DataFrame:
        """Limits for the difference of the two CDFs that hold at all of the points at once."""
        rank = int(np.ceil(check_number("level", level, above=0, below=1) * (1 + len(self._largest)) - 1e-9))
        frame = self._estimates().to_frame()
        margin = (self._largest[rank - 1] if rank <= len(self._largest) else np.inf) * self._scale
        return frame[["variable", "at", "estimate"]].assign(
            lower=frame["estimate"] - margin, upper=frame["estimate"] + margin
        )

    @styled("x")
    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """The difference of the CDFs with its simultaneous band. Returns the Axes."""
        from pysvydesign.results import plots

        ax = plots.new_axes(ax)
        band = self.band(level)
        layout = self._estimates().record.layout
        limits = (band["lower"].to_numpy(), band["upper"].to_numpy())
        plots.draw_steps(ax, layout.points, band["estimate"].to_numpy(), limits, "C0", whole=False)
        ax.axhline(0, color="0.3", linewidth=0.8)
        caption = f"{plots.as_text(self._context.facts['Difference'])}\n{plots.shading(level, True)}"
        name = self._context.label(layout.variables[0])
        return plots.finish(ax, name, "Difference in CDF", f"{caption}; p = {self.pvalue:.3g}")
