"""Curves of y along x: local polynomials for the mean, and regression splines for a quantile."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, Ints, compress, divide, group_sums, offsets_of
from pysvydesign.core.errors import SurveyError
from pysvydesign.models.base import Covariates
from pysvydesign.models.quantile import QuantileRegression
from pysvydesign.variance.contract import Scope, Statistic
from pysvydesign.variance.tally import Tally

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

FEWEST_ROWS = 10
_MOST_PIECES = 24
_NEIGHBOURS = 20  # units that a default bandwidth must have within twice itself
_REACH = 6  # bandwidths, beyond which the kernel is nothing
_KNOTS_IN_BANDWIDTH = 4
_MOST_KNOTS = 2000
_GROUPS = 256  # of rows, alike enough in their pull on a spline
#: Cubic interpolation: the shares of a row that go to the four knots around it, in powers of its place among them.
_SHARES = np.linalg.inv(np.vander(np.arange(-1.0, 3.0), increasing=True)).T


@dataclass(frozen=True)
class Cloud:
    """One domain's rows, in order of x."""

    #: Their positions among the analysis's rows.
    rows: Ints
    x: Floats
    y: Floats
    weights: Floats
    #: The x of each row; or of each PSU, if x is a PSU's, since a curve through a few PSUs would show no error.
    units: Floats

    @classmethod
    def of(cls, scope: Scope, rows: Ints, x: Floats, y: Floats) -> "Cloud":
        rows = rows[np.argsort(x[rows])]
        units = rising = x[rows]
        if scope.psus.part is not None:
            psu, used = compress(scope.psus.part[rows], scope.psus.parts)
            by_psu = np.empty(len(used))
            by_psu[psu] = rising
            units = np.sort(by_psu) if np.array_equal(by_psu[psu], rising) else rising
        return cls(rows, rising, y[rows], scope.weights[rows], units)

    @cached_property
    def distinct(self) -> Floats:
        return self.x[np.diff(self.x, prepend=-np.inf) > 0]

    @cached_property
    def size(self) -> float:
        """Kish's effective number of rows."""
        return float(np.abs(self.weights).sum() ** 2 / (self.weights @ self.weights))

    def quantiles(self, shares: Sequence[float] | Floats) -> Floats:
        running = np.cumsum(np.abs(self.weights))
        return self.x[np.searchsorted(running, running[-1] * np.array(shares))]

    def spans(self, points: Floats) -> Bools:
        return (points >= self.x[0]) & (points <= self.x[-1])


class DomainCurve(ABC):
    """One domain's curve, as a function of its totals. It is 0 at the points that are not `known`."""

    known: Bools
    width: int
    #: For each of the cloud's rows: the first of the consecutive totals that it adds to, and the (k, rows) amounts.
    first: Ints
    amounts: Floats

    @abstractmethod
    def value(self, totals: Floats) -> Floats: ...

    @abstractmethod
    def slopes(self, totals: Floats) -> Floats:
        """The (width, points) derivative."""

    @abstractmethod
    def pulls(self) -> tuple[Ints, Floats]:
        """A group for each row, and the (groups, points) pull on the curve of a unit of weight there."""


def _distance_to(rank: int, rising: Floats, points: Floats) -> Floats:
    """From each point to the value that is so many away, counting from the nearest."""
    rank = min(rank, len(rising))
    starts = np.clip(np.searchsorted(rising, points)[:, None] - np.arange(rank + 1), 0, len(rising) - rank)
    return np.maximum(points[:, None] - rising[starts], rising[starts + rank - 1] - points[:, None]).min(axis=1)


def _plain_pieces(cloud: Cloud) -> int:
    """R's two at 250 rows, and more as a bandwidth would shrink."""
    return max(round(2 * (cloud.size / 250) ** 0.2), 2)


def _splines(cloud: Cloud, pieces: int) -> "BSpline":
    """The cubic B-splines on knots at quantiles of x, with no more pieces than the rows can bear."""
    from scipy.interpolate import BSpline

    pieces = max(min(pieces, len(cloud.distinct) - 3, len(cloud.units) // FEWEST_ROWS), 1)
    knots = np.unique(np.interp(np.linspace(0, len(cloud.x) - 1, pieces + 1), np.arange(len(cloud.x)), cloud.x))
    return BSpline(np.pad(knots, 3, mode="edge"), np.eye(len(knots) + 2), 3)


def _plain_bandwidth(cloud: Cloud) -> tuple[float, float]:
    """The normal reference rule for x, and the least that any rule may give."""
    weights = np.abs(cloud.weights)
    centred = cloud.x - np.average(cloud.x, weights=weights)
    deviation = np.sqrt(np.average(centred**2, weights=weights))
    low, first, third, high = cloud.quantiles([0.01, 0.25, 0.75, 0.99])
    spread = min(deviation, (third - first) / 1.349) or deviation
    least = (high - low or deviation) / 200
    return max(1.06 * spread * cloud.size**-0.2, least), least


def _narrowing(cloud: Cloud, points: Floats, plain: float) -> Floats:
    """At each point, the plug-in (σ² / (2 √π n f m''²))^(1/5) over the plain bandwidth, if that is below 1.

    m is a flexible spline. Its squared bend, beyond what noise would give, is averaged near the point. Some noise
    remains, which errs towards less bias.
    """
    splines = _splines(cloud, 4 * _plain_pieces(cloud))
    weights = np.abs(cloud.weights)
    starts = np.arange(0, len(weights), -(-len(weights) // _GROUPS))
    sums, x, y = (np.add.reduceat(weights * values, starts) for values in (1, cloud.x, cloud.y))
    x /= sums
    basis = splines(x)
    pulls = np.linalg.pinv((basis.T * sums) @ basis, 1e-10, hermitian=True) @ basis.T
    residuals = cloud.y - type(splines)(splines.t, pulls @ y, 3)(cloud.x)
    squares = np.add.reduceat((weights * residuals) ** 2, starts)
    bends = splines(x, nu=2) @ pulls
    near = np.exp(-0.5 * np.minimum(((points[:, None] - x) / plain) ** 2, 200))
    bending = near @ (sums * np.maximum((bends @ y) ** 2 - bends**2 @ squares, 0)) * (near @ sums)
    # σ² / (n f) is √(2 π) h Σ K w² e² / (Σ K w)².
    ratio = divide(near @ squares, np.sqrt(2) * plain**4 * bending)
    return np.fmin(ratio**0.2, 1)


def default_bandwidths(cloud: Cloud, points: Floats) -> Floats:
    """The plain rule, but narrower where the curve bends sharply, and wider where x is sparse."""
    plain, least = _plain_bandwidth(cloud)
    sparse = np.maximum(_distance_to(_NEIGHBOURS, cloud.units, points), _distance_to(3, cloud.distinct, points)) / 2
    return np.maximum(plain * _narrowing(cloud, points, plain), np.maximum(sparse, least))


def default_pieces(cloud: Cloud, share: float) -> int:
    """As many more than usual as a bandwidth would be narrower, in the fifth of the rows where the mean bends most."""
    narrowing = _narrowing(cloud, cloud.quantiles(np.linspace(0.05, 0.95, 19)), _plain_bandwidth(cloud)[0])
    wanted = _plain_pieces(cloud) / max(float(np.quantile(narrowing, 0.2)), 0.25)
    # A piece needs rows on the quantile's rarer side, or its errors are too small.
    borne = cloud.size * min(share, 1 - share) / FEWEST_ROWS
    return max(round(min(wanted, borne, _MOST_PIECES)), 1)


class KnotShares:
    """A cloud's rows, each shared among four knots so that sums of a smooth kernel keep about four digits."""

    def __init__(self, cloud: Cloud, points: Floats, bandwidth: float | None) -> None:
        inside = np.clip(points, cloud.x[0], cloud.x[-1])
        self.points = inside
        self.bandwidths = default_bandwidths(cloud, inside) if bandwidth is None else np.full(len(points), bandwidth)
        self.known = cloud.spans(points) & (_distance_to(3, cloud.distinct, inside) <= 3 * self.bandwidths)
        reach = _REACH * self.bandwidths
        x = np.clip(cloud.x, (inside - reach).min(), (inside + reach).max())
        spacing = self.bandwidths.min() / _KNOTS_IN_BANDWIDTH
        places = (x - x[0]) / spacing
        cell = np.floor(places)
        is_new = np.diff(cell, prepend=-1) > 0
        knots = np.unique(cell[is_new][:, None] + np.arange(-1, 3))
        if len(knots) > _MOST_KNOTS * (1 if bandwidth else 4):
            raise SurveyError("The bandwidth is too narrow for so wide a range. Widen it, or smooth along a logarithm.")
        self.knots = x[0] + spacing * knots
        below = np.searchsorted(knots, cell[is_new])[np.cumsum(is_new) - 1]
        offset = places - cell
        self.nearest = below + (offset > 0.5)
        self.first = 2 * (below - 1)
        # Each knot has two totals, of 1 and of y. Centring y keeps its digits.
        self.centre = cloud.y.mean()
        shares = _SHARES @ np.array([np.ones(len(x)), offset, offset * offset, offset * offset * offset])
        self.amounts = np.repeat(shares, 2, axis=0)
        self.amounts[1::2] *= cloud.y - self.centre
        self.weights = group_sums(
            (below + np.arange(-1, 3)[:, None]).ravel(), (shares * cloud.weights).ravel(), len(knots)
        )


class LocalFit(DomainCurve):
    """At each point, the intercept of a line or a parabola that is fitted with a normal kernel's weights."""

    def __init__(self, binned: KnotShares, degree: int) -> None:
        self.binned = binned
        self.terms = degree + 1
        self.known = binned.known
        self.width = 2 * len(binned.knots)
        self.first = binned.first
        self.amounts = binned.amounts

    def _kernels(self) -> Floats:
        """The (powers, knots, points) K(u) uᵏ."""
        u = (self.binned.knots[:, None] - self.binned.points) / self.binned.bandwidths
        kernels = np.empty((2 * self.terms - 1, *u.shape))
        kernels[0] = np.exp(-0.5 * np.minimum(u * u, 200))
        for power in range(1, len(kernels)):
            np.multiply(kernels[power - 1], u, out=kernels[power])
        return kernels

    def _inverse(self, weights: Floats, kernels: Floats) -> Floats:
        """The (terms, terms, ..., points) inverse of each point's moments, by cofactors. NaN if there is none."""
        if self.terms == 2:
            a, b, c = moments = weights @ kernels
            cofactors = np.array([[c, -b], [-b, a]])
        else:
            a, b, c, d, e = moments = weights @ kernels
            top = [c * e - d * d, c * d - b * e, b * d - c * c]
            cofactors = np.array([top, [top[1], a * e - c * c, b * c - a * d], [top[2], b * c - a * d, a * c - b * b]])
        determinant = (moments[: self.terms] * cofactors[0]).sum(axis=0)
        return np.where(self.known, divide(cofactors, determinant), 0)

    def value(self, totals: Floats) -> Floats:
        kernels = self._kernels()
        flat = totals.reshape(-1, self.width)
        inverse = self._inverse(flat[:, ::2].copy(), kernels)
        fitted = (inverse[0] * (flat[:, 1::2].copy() @ kernels[: self.terms])).sum(axis=0)
        return (fitted + self.binned.centre * self.known).reshape(*totals.shape[:-1], -1)

    def slopes(self, totals: Floats) -> Floats:
        """A row moves the curve by its pull times its residual from the local polynomial."""
        kernels = self._kernels()
        inverse = self._inverse(totals[::2], kernels)
        coefficients = (inverse * (totals[1::2] @ kernels[: self.terms])).sum(axis=1)
        products = np.zeros((len(kernels), len(self.known)))
        for power, coefficient in enumerate(coefficients):
            products[power : power + self.terms] += inverse[0] * coefficient
        slopes = np.empty((self.width, len(self.known)))
        slopes[::2] = -np.einsum("kp,kbp->bp", products, kernels)
        slopes[1::2] = np.einsum("kp,kbp->bp", inverse[0], kernels[: self.terms])
        return slopes

    def pulls(self) -> tuple[Ints, Floats]:
        kernels = self._kernels()
        inverse = self._inverse(self.binned.weights, kernels)
        return self.binned.nearest, np.einsum("kp,kbp->bp", inverse[0], kernels[: self.terms])


class _SteadyRegression(QuantileRegression):
    """With the density at the quantile averaged along x. A short piece sees too few rows near it to find its own."""

    def __init__(self, rows: Covariates, cloud: Cloud, share: float) -> None:
        super().__init__(rows, cloud.y, np.array([share]))
        x = cloud.x
        reach = int(FEWEST_ROWS / min(share, 1 - share) * len(x) / cloud.size)
        middle = (x.searchsorted(x) + x.searchsorted(x, "right")) // 2  # tied rows go together
        self._starts = x.searchsorted(x[np.maximum(middle - reach, 0)])
        self._stops = x.searchsorted(x[np.minimum(middle + reach, len(x) - 1)], "right")

    def _sensitivity(self, counted: Floats, weights: Floats, density: Floats) -> Floats:
        running = np.pad(np.cumsum([counted * density, weights], axis=1), ((0, 0), (1, 0)))
        seen, whole = running[:, self._stops] - running[:, self._starts]
        return super()._sensitivity(weights, weights, seen / whole)


class QuantileSpline(DomainCurve):
    """Quantile regression on a cubic spline with knots at quantiles of x. Its totals are of influence values."""

    def __init__(self, cloud: Cloud, points: Floats, share: float, pieces: int, is_steady: bool = False) -> None:
        splines = _splines(cloud, pieces)
        rows = Covariates(splines(cloud.x), np.zeros(len(cloud.x)))
        model = (
            _SteadyRegression(rows, cloud, share) if is_steady else QuantileRegression(rows, cloud.y, np.array([share]))
        )
        self.coefficients = model.fit(cloud.weights)
        self.caution = model.caution(self.coefficients, cloud.weights)
        inverse, scores = model.sandwich(self.coefficients, cloud.weights)
        self.amounts = inverse @ scores
        self.first = np.zeros(len(cloud.x), dtype=np.intp)
        self.width = len(self.coefficients)
        self.known = cloud.spans(points)
        inside = splines(np.clip(points, cloud.x[0], cloud.x[-1]))
        self._at_points = model.in_basis(Covariates(inside, np.zeros(len(points)))).x.T * self.known
        self._centre = self.amounts @ cloud.weights

        groups = min(_GROUPS, len(cloud.x))
        typical = model.x[((np.arange(groups) + 0.5) * len(cloud.x) / groups).astype(np.intp)]
        self._pulls = typical @ np.linalg.solve((model.x.T * cloud.weights) @ model.x, self._at_points)

    def value(self, totals: Floats) -> Floats:
        return (self.coefficients + totals - self._centre) @ self._at_points

    def slopes(self, totals: Floats) -> Floats:
        return self._at_points

    def pulls(self) -> tuple[Ints, Floats]:
        return np.arange(len(self.first)) * len(self._pulls) // len(self.first), self._pulls


class SmoothCurves(Statistic):
    """Every domain's curve. A domain that is too small has none, and is 0 throughout."""

    def __init__(self, scope: Scope, clouds: dict[int, Cloud], curves: dict[int, DomainCurve], points: int) -> None:
        self.scope = scope
        self.clouds = clouds
        self.curves = curves
        self.known = np.zeros((scope.count, points), dtype=bool)
        first = np.zeros(len(scope.weights), dtype=np.intp)
        amounts = np.zeros((max(len(curve.amounts) for curve in curves.values()), len(first)))
        for domain, curve in curves.items():
            self.known[domain] = curve.known
            first[clouds[domain].rows] = curve.first
            amounts[: len(curve.amounts), clouds[domain].rows] = curve.amounts
        entries = [(first + step if first.any() else step, amount) for step, amount in enumerate(amounts)]
        self.tally = Tally(entries, max(curve.width for curve in curves.values()))

    def _by_domain(self, totals: Floats, domain: Ints, find: Callable[[int, Floats], Floats]) -> Floats:
        if len(domain) == 1 and (only := int(domain[0])) in self.curves:
            return find(only, totals[..., : self.curves[only].width])
        if self.scope.count == 1:
            return find(0, totals)
        found = np.zeros((*totals.shape[:-1], self.known.shape[1]))
        order = np.argsort(domain, kind="stable")
        bounds = offsets_of(np.bincount(domain))
        for each in np.flatnonzero(np.diff(bounds)).tolist():
            if each in self.curves:
                chosen = order[bounds[each] : bounds[each + 1]]
                found[..., chosen, :] = find(each, totals[..., chosen, : self.curves[each].width])
        return found

    def value(self, totals: Floats, domain: Ints) -> Floats:
        return self._by_domain(totals, domain, lambda each, part: self.curves[each].value(part))

    def linearise(self, changes: Floats, totals: Floats, domain: Ints) -> Floats:
        def moved(each: int, part: Floats) -> Floats:
            curve = self.curves[each]
            return (part.reshape(-1, curve.width) @ curve.slopes(totals[each, : curve.width])).reshape(
                *part.shape[:-1], -1
            )

        return self._by_domain(changes, domain, moved)

    def carriers(self) -> tuple[Floats, Floats]:
        """How many PSUs carry each point's variance, (Σ v)² / Σ v²; and Σ v, the share of it that a typical row has.

        A PSU's v is the sum of its rows' squared pulls: its part of the variance if they were independent.
        """
        from scipy import sparse

        psus = self.scope.psus
        squares = self.scope.weights**2 * psus.openness
        whole = np.zeros(self.known.shape)
        squared = np.zeros(self.known.shape)
        for domain, curve in self.curves.items():
            rows = self.clouds[domain].rows
            group, pulls = curve.pulls()
            pulls = pulls**2
            whole[domain] = np.bincount(group, squares[rows], len(pulls)) @ pulls
            if psus.part is None:
                squared[domain] = np.bincount(group, squares[rows] ** 2, len(pulls)) @ pulls**2
            else:
                psu, used = compress(psus.part[rows], psus.parts)
                table = sparse.csr_array((squares[rows], (psu, group)), shape=(len(used), len(pulls)))
                squared[domain] = np.square(table @ pulls).sum(axis=0)
        return np.where(squared > 0, divide(whole**2, squared), np.inf).ravel(), whole.ravel()
