"""The result of `svyquantile`, and of a curve's `quantile`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pysvydesign.arrays import Bools, Floats
from pysvydesign.errors import SurveyError, check_number
from pysvydesign.estimators.quantile.inversion import Quantiles
from pysvydesign.report import OWN_LEVEL
from pysvydesign.results import cautions, testing
from pysvydesign.results.covariances import Independent, with_errors
from pysvydesign.results.estimates import Estimates
from pysvydesign.results.layout import Context, Layout, Points
from pysvydesign.results.plot_options import styled
from pysvydesign.results.record import Record
from pysvydesign.variance.intervals import critical_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def read_shares(quantiles: Any) -> Points:
    shares = Points.read(quantiles, "quantiles")
    if shares.rising[0] < 0 or shares.rising[-1] > 1:
        outside = shares.rising[0] if shares.rising[0] < 0 else shares.rising[-1]
        raise SurveyError(f"quantiles must lie in [0, 1], but one is {outside:g}. Write the 90th percentile as 0.9.")
    return shares


def _cautioned(context: Context, parts: list[Quantiles], layout: Layout, shares: Points) -> Context:
    """Robust limits are open where rows are too few, and ties do not mislead them."""
    scope = parts[0].scope
    if context.robust or scope.count != len(context.n):
        return context
    context = context.cautioning(cautions.RareShares(scope, layout.points, layout.domain))
    jumps = [own for part in parts if (own := part.jumps()) is not None]
    if jumps:
        context = context.cautioning(cautions.Tied(scope, np.max(jumps, axis=0), shares.rising))
    return context


class QuantileEstimates(Estimates):
    """Quantiles. Limits come from the CDF's own, so they need not be symmetric."""

    def __init__(
        self, context: Context, variables: list[str], parts: list[Quantiles], shares: Points, alpha: float = 0.05
    ) -> None:
        self._parts = parts
        self._shares = shares
        self._layout = Layout.of_grids(variables, "quantile", len(context.n), [shares.given] * len(parts))
        level = 1 - check_number("alpha", alpha, above=0, below=1)
        critical = critical_value(level, context.df)[:, None]
        limits = [part.limits(critical, level) for part in parts]
        self._own_level: Any = level
        self._own_limits = (self._arrange([own[0] for own in limits]), self._arrange([own[1] for own in limits]))
        lengths = [(upper - lower) / (2 * critical) for lower, upper in limits]
        se = self._arrange([own if part.se is None else part.se for part, own in zip(parts, lengths, strict=True)])
        extra = {"rmse": self._arrange(lengths)} if parts[0].counts_bias else {}
        estimate = self._arrange([part.estimate for part in parts])
        context = _cautioned(context, parts, self._layout, shares)
        super().__init__("Quantiles", context, self._layout, estimate, se, None, extra=extra, error=extra.get("rmse"))
        self._doubt_limits(*self._own_limits)

    @cached_property
    def _rounding(self) -> Independent | None:
        """Two quantiles' errors cancel in their difference as those of F do, but each still rounds to its own step."""
        grains = [grain for part in self._parts if (grain := part.grain(self._context.df)) is not None]
        return Independent(self._arrange(grains) / 2) if len(grains) == len(self._parts) else None

    @property
    def record(self) -> Record:
        """Each estimate's degrees of freedom, n, scale, interval rule and error, for results derived from these."""
        return replace(super().record, excess=self._rounding)

    def _arrange(self, by_variable: Sequence[Floats]) -> Floats:
        return self._layout.arrange([own[:, self._shares.position] for own in by_variable])

    def _explain_missing(self, has_rows: Bools, has_df: Bools) -> None:
        self._doubt(
            np.isnan(self._estimate) & has_rows,
            "A quantile is NaN in {}: the estimated distribution is undefined there, or the quantile lies in an open "
            "top bracket (close it with bounds=).",
        )

    def _doubt_limits(self, lower: Floats, upper: Floats) -> None:
        usable = ~np.isnan(self._estimate) & self._by_row(self._context.df > 0)
        self._doubt(
            (np.isnan(lower) | np.isnan(upper)) & usable,
            "A confidence limit is NaN in {}: it lies beyond the sampled values, so that side is open. A "
            "standard error that rests on it is NaN too. Ask for a quantile nearer the middle, or merge domains.",
        )
        if self._context.robust:
            return
        self._doubt(
            (lower == upper) & usable,
            "An interval has no width in {}: the quantile sits on many tied values, or is the largest value sampled. "
            'Its standard error of 0 does not mean that it is exact. See inference="robust".',
        )

    def _checked_limits(self, level: float, df: float | None = None) -> tuple[Floats, Floats]:
        if df is None and self._level(level) == self._own_level:
            return self._own_limits[0].copy(), self._own_limits[1].copy()
        return super()._checked_limits(level, df)

    def _for_part(self, values: Any, variable: int) -> Floats:
        """From one value for each row of the result, to one variable's (domains, rising shares)."""
        given = np.broadcast_to(values, len(self))[self._layout.variable == variable]
        found = np.empty((len(self._context.n), len(self._shares.rising)))
        found[:, self._shares.position] = given.reshape(len(found), -1)
        return found

    def _limits(self, critical: Any, level: Any) -> tuple[Floats, Floats]:
        limits = []
        for variable, part in enumerate(self._parts):
            own_level: Any = level if np.ndim(level) == 0 else self._for_part(level, variable)
            limits.append(part.limits(self._for_part(critical, variable), own_level))
        return self._arrange([lower for lower, _ in limits]), self._arrange([upper for _, upper in limits])

    def _t_statistic(self, null: Floats, df: Any) -> Floats:
        if self._context.robust and not self._parts[0].counts_bias:
            return testing.inverted_statistic(self._limits, self._estimate, null, df)
        return super()._t_statistic(null, df)

    def _share_covariance(self) -> Floats:
        return self._parts[0].scope.measure(*(part.statistic() for part in self._parts)).covariance()

    def _covariance_matrix(self) -> Floats:
        """The correlations of F at the quantiles, scaled by the quantiles' own standard errors."""
        own = self._shares.positions(len(self._context.n))
        size = len(self._context.n) * len(self._shares.rising)
        positions = self._layout.arrange([own + size * variable for variable in range(len(self._parts))])
        covariance = self._share_covariance()[np.ix_(positions, positions)]
        return with_errors(covariance, self._se)

    @styled()
    def plot(self, ax: "Axes | None" = None, *, level: float = OWN_LEVEL, log: bool | None = None) -> "Axes":
        """Quantiles along an ordered domain, such as age; or else against their probabilities. Returns the Axes.

        With one probability, domains that have no order are sorted by their quantile.
        """
        from pysvydesign.results import plots

        drawn = (self._context, self._layout, self._estimate, self._checked_limits(level), self._level(level))
        measured: Literal["x", "y"] = "y"
        if plots.has_ordered_domains(self._context):
            ax = plots.along_domains(ax, *drawn)
        elif len(self._shares.given) > 1:
            ax = plots.quantiles(ax, *drawn)
        else:
            ax = plots.intervals(ax, plots.quantile_name(self._shares.given[0]), *drawn, sort=True)
            measured = "x"
        if log:
            plots.log_axis(ax, measured)
        return ax
