"""What every density estimator offers, and its quantiles."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, Self, TypeAlias

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, Position, divide
from pysvydesign.density.masses import members_of, scope_among
from pysvydesign.distribution.kernels import Bounds
from pysvydesign.distribution.quantiles import Quantiles, invert_inside
from pysvydesign.variance import robust
from pysvydesign.variance.contract import Scope, Statistic

Kind: TypeAlias = Literal["kernel", "smoothed", "post", "polygon", "histogram"]


@dataclass(frozen=True)
class Axis:
    """The scale on which smoothing is done: the variable's own, or its logarithm. `bounds` are on that scale."""

    log: bool
    bounds: Bounds

    def forward(self, values: Floats) -> Floats:
        if not self.log:
            return values
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0))

    def back(self, positions: Floats) -> Floats:
        return np.exp(positions) if self.log else positions

    def slope(self, values: Floats) -> Floats:
        """Takes a density on the working scale to one in the variable's own units."""
        return 1 / np.where(values > 0, values, np.inf) if self.log else np.ones(len(values))


def through_maps(totals: Floats, maps: list[Floats], domain: Ints) -> Floats:
    """Multiply (..., len(domain), width) totals by each domain's (at most width, outputs) map, or by a shared one."""
    if len(maps) == 1:
        return _banded_product(totals, maps[0])
    products = np.empty((*totals.shape[:-1], maps[0].shape[1]))
    order = np.argsort(domain, kind="stable")
    for places in np.split(order, np.flatnonzero(np.diff(domain[order])) + 1) if len(domain) else []:
        products[..., places, :] = _banded_product(totals[..., places, :], maps[domain[places[0]]])
    return products


def _banded_product(totals: Floats, matrix: Floats) -> Floats:
    flat = totals.reshape(-1, totals.shape[-1])
    if len(flat) <= 200:
        return (flat[:, : len(matrix)] @ matrix).reshape(*totals.shape[:-1], matrix.shape[1])
    product = np.zeros((len(flat), matrix.shape[1]))
    step = 64
    for start in range(0, matrix.shape[1], step):  # a kernel reaches few bins, so most of the matrix is zero
        used = np.flatnonzero(matrix[:, start : start + step].any(axis=1))
        if len(used):
            band = slice(used[0], used[-1] + 1)
            np.matmul(flat[:, band], matrix[band, start : start + step], out=product[:, start : start + step])
    return product.reshape(*totals.shape[:-1], matrix.shape[1])


class Density(ABC):
    """One variable's density in every domain of a scope. Points are in the variable's own units."""

    scope: Scope
    axis: Axis
    #: Shares above this lie in an open top bracket, whose shape the data do not tell; one for each domain.
    open_above: Floats | None = None

    @abstractmethod
    def statistic(self, points: Floats) -> Statistic:
        """The density at (k,) rising points."""

    @abstractmethod
    def integral(self, points: Floats) -> Statistic:
        """Its integral up to (domains, k) points."""

    @abstractmethod
    def integral_in(self, domain: int, position: float) -> float:
        """One domain's integral up to a position on the working scale."""

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """Where the mass begins and ends, on the working scale."""

    @abstractmethod
    def tallest_term(self, points: Floats) -> Floats:
        """The (domains, k) height on the working scale that all the weight would give if it lay at each point."""

    @abstractmethod
    def _within(self, scope: Scope, rows: Ints, domains: slice) -> Self:
        """The same for some of the domains, given their scope and the positions of its rows."""

    def among(self, domains: slice) -> Self:
        """The density in some consecutive domains."""
        numbers = range(self.scope.count)[domains]
        if len(numbers) == self.scope.count:
            return self
        return self._within(scope_among(self.scope, numbers), members_of(self.scope, numbers), domains)

    def only(self, domain: Position) -> Self:
        return self.among(slice(int(domain), int(domain) + 1))

    def one_row(self, points: Floats) -> Floats:
        """What one more row at each point would add, typically."""
        positions = self.axis.forward(points)
        bounds = self.axis.bounds
        inside = (positions >= bounds.low) & (positions <= bounds.high)
        return self.scope.typical_share[:, None] * self.tallest_term(points) * self.axis.slope(points) * inside

    def covariance(self, domain: int, points: Floats) -> Floats:
        alone = self.only(domain)
        return alone.scope.measure(alone.statistic(points)).covariance()

    def invert(self, p: Floats) -> Floats:
        """Solve for the (domains, k) points up to which the density integrates to p."""
        from scipy import optimize

        low, high = self.support
        positions = np.full(p.shape, np.nan)
        for domain, column in np.argwhere(np.broadcast_to(self.scope.sizes[:, None] > 0, p.shape)):
            if self.open_above is not None and p[domain, column] > self.open_above[domain] + 1e-12:
                continue
            # Aiming a hair short picks the start of a level stretch, as the rule "math" does.
            target = min(max(p[domain, column] - 1e-13, 1e-13), 1 - 1e-12)
            positions[domain, column] = optimize.brentq(
                lambda t, domain=domain, target=target: self.integral_in(domain, t) - target,
                low,
                high,
                xtol=1e-300,
                rtol=1e-14,
                maxiter=2000,
            )
        return self.axis.back(positions)


class DensityQuantiles(Quantiles):
    """Bellhouse and Stafford's (4.1), with the delta method's standard error and Woodruff's interval."""

    def __init__(self, density: Density, p: Floats, is_robust: bool) -> None:
        self.density = density
        self.scope = density.scope
        self.p = np.broadcast_to(p, (self.scope.count, len(p)))
        self.estimate = density.invert(self.p)
        self.share_se = np.sqrt(self.scope.measure(self.statistic()).variance).reshape(self.p.shape)
        heights = np.full(self.p.shape, np.nan)
        for domain in np.flatnonzero(self.scope.sizes):
            alone = density.only(domain)
            found = ~np.isnan(self.estimate[domain])
            if found.any():
                heights[domain, found] = alone.scope.value(alone.statistic(self.estimate[domain, found]))[0]
        self.se = divide(self.share_se, heights)
        if is_robust:
            precision = self.scope.precision
            self.share_se = robust.share_error(
                self.share_se**2, precision.leverage[:, None], precision.one_row[:, None]
            )

    def statistic(self) -> Statistic:
        return self.density.integral(np.nan_to_num(self.estimate, nan=1.0))

    def limits(self, critical: Floats, level: float) -> tuple[Floats, Floats]:
        margin = np.where(np.isnan(self.estimate), np.nan, critical * self.share_se)
        return invert_inside(self.density.invert, self.p - margin), invert_inside(self.density.invert, self.p + margin)
