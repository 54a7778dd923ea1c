"""What a small-domain estimator offers. Its error has a part that all domains share, and a part of each one's own."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, group_sums, offsets_of, sort_order
from pysvydesign.distribution.curve import TOLERANCE, Steps
from pysvydesign.distribution.measures import Source
from pysvydesign.distribution.pointwise import grid_for
from pysvydesign.variance.contract import Scope
from pysvydesign.variance.tally import Tally

_MOST_ROWS = 200_000  # of a result at the default points


@dataclass(frozen=True)
class DomainInfluence:
    """At one point, a row's influence on domain d is `shared` @ `loadings[d]`, plus `direct` if the row is in d."""

    shared: Tally
    loadings: Floats
    direct: Floats

    def of_domain(self, domain: int, row_domains: Ints) -> Floats:
        return self.shared.times(self.loadings[domain], len(self.direct)) + self.direct * (row_domains == domain)

    def scaled(self, factors: Floats, row_domains: Ints) -> "DomainInfluence":
        """Each domain's influence times its factor."""
        return DomainInfluence(self.shared, self.loadings * factors[:, None], self.direct * factors[row_domains])

    @classmethod
    def added(cls, parts: Sequence["DomainInfluence"]) -> "DomainInfluence":
        """Parts that share a tally share its columns."""
        tallies = list({id(part.shared): part.shared for part in parts}.values())
        loadings = [sum(part.loadings for part in parts if part.shared is tally) for tally in tallies]
        direct = np.sum([part.direct for part in parts], axis=0)
        return cls(Tally.side_by_side(tallies), np.hstack(loadings), direct)


@dataclass(frozen=True)
class Expectation:
    """What the borrowed information says of the indicators at one point."""

    of_rows: Floats
    #: For each domain, the mean variance of its units' indicators about what is expected of them.
    variance: Floats
    #: The error that the estimator would make in each domain if the borrowed information were right.
    bias: Floats
    #: Where a few rows can throw an estimate far off: the raw estimates, and what is expected of the domains.
    estimate: Floats | None = None
    synthetic: Floats | None = None

    def gap(self, *, held: bool) -> Floats | None:
        """From the one to the other. A share is `held` within 0 and 1, where a mean takes the raw curve."""
        if self.estimate is None or self.synthetic is None:
            return None
        return (np.clip(self.estimate, 0, 1) if held else self.estimate) - self.synthetic


class DomainCurves(ABC):
    """The CDFs of all domains."""

    y: Floats
    w: Floats
    domain: Ints  # of each row
    #: Of each domain in the population: what its distribution counts, and its rows of the frame.
    sizes: Floats
    units: Floats
    #: Why the estimator is undefined in some domains.
    undefined: dict[str, Ints]
    irregular = False
    #: Whether limits allow for F's error growing towards the middle, as Wilson's do.
    has_score_limits = False
    #: The least and greatest values that a model predicts, where the variable itself may go further.
    open_ends = (-np.inf, np.inf)
    #: The terms summed for each point, beside the sample's.
    work = 0

    @abstractmethod
    def evaluate(self, points: Floats) -> Floats:
        """At (domains, k) points."""

    @abstractmethod
    def borrowed(self, points: Floats) -> Floats:
        """The purely synthetic CDFs, at (domains, k) points."""

    @property
    @abstractmethod
    def span(self) -> tuple[float, float]: ...

    @abstractmethod
    def steps_of(self, domain: int) -> Steps:
        """One domain's genuine CDF."""

    @abstractmethod
    def invert(self, p: Floats, borrowed: bool = False) -> Floats:
        """The natural quantiles at (domains, k) shares, of the estimates or of the synthetic CDFs."""

    def jumps(self, domain: int) -> Floats | None:
        """The weight (2.16) of each row in one domain's estimate, if the estimator is a reweighting."""
        return None

    @cached_property
    def defined(self) -> Floats:
        """1 for each domain with an estimate, and NaN for the others."""
        flags = np.ones(len(self.sizes))
        for domains in self.undefined.values():
            flags[domains] = np.nan
        return flags

    @cached_property
    def default_points(self) -> Floats:
        grid = grid_for(self.y, self.span, self.work)
        most = int(np.clip(min(_MOST_ROWS // len(self.sizes), 4_000_000 // len(self.y)), 21, 250))
        if len(grid) <= most:
            return grid
        return grid[np.linspace(0, len(grid) - 1, most).astype(int)]

    def everywhere(self, points: Floats) -> Floats:
        return np.broadcast_to(points, (len(self.sizes), points.shape[-1]))


@dataclass(frozen=True)
class Persons:
    """How many each sampled row stands for in its domain's distribution, and each unit of the frame (None: one)."""

    rows: Floats
    units: Floats | None = None


class UnitPredictor(DomainCurves):
    """CDFs in which the sampled units count as observed, and a model predicts the others."""

    def __init__(self, y: Floats, w: Floats, domain: Ints, frame_domain: Ints, persons: Persons) -> None:
        self.y = y
        self.w = w
        self.domain = domain
        self.undefined = {}
        self.units = np.bincount(frame_domain).astype(float)
        self.sizes = self.units
        count = len(self.units)
        self._persons = persons.rows
        #: Σ p² / Σ p over the unsampled units' persons p, who share their unit's error.
        self.crowding = np.ones(count)
        if persons.units is not None:
            self.sizes = group_sums(frame_domain, persons.units, count)
            squares = group_sums(frame_domain, persons.units**2, count) - group_sums(domain, persons.rows**2, count)
            left = self.sizes - group_sums(domain, persons.rows, count)
            np.divide(np.maximum(squares, 0), left, out=self.crowding, where=left > 1e-9 * self.sizes)
        self._order, self._ranked = sort_order(y, domain, count)
        self._offsets = offsets_of(np.bincount(domain, minlength=count))

    @abstractmethod
    def unsampled(self, points: Floats) -> Floats:
        """The expected number of unsampled persons at or below (domains, k) points."""

    @property
    @abstractmethod
    def reach(self) -> tuple[float, float]:
        """Beyond which no domain has any mass."""

    def sampled(self, domain: int) -> tuple[Floats, Floats]:
        """One domain's rising values, and their persons."""
        rows = slice(self._offsets[domain], self._offsets[domain + 1])
        return self._ranked[rows], self._persons[self._order[rows]]

    def evaluate(self, points: Floats) -> Floats:
        return self.with_sampled(points, self.unsampled(points))

    def with_sampled(self, points: Floats, unsampled: Floats) -> Floats:
        seen = [group_sums(self.domain, self._persons * (self.y <= t[self.domain]), len(self.sizes)) for t in points.T]
        return np.clip((np.column_stack(seen) + unsampled) / self.sizes[:, None], 0, 1)

    def borrowed(self, points: Floats) -> Floats:
        return self.evaluate(points)

    def invert(self, p: Floats, borrowed: bool = False) -> Floats:
        """Bisection, first among the sampled values, where the curves jump, and then between two of them."""
        least, most = self.reach
        values = np.unique([least, *self.y, most])
        below = np.full(p.shape, -1)
        above = np.full(p.shape, len(values) - 1)
        while (above - below > 1).any():
            middle = (below + above + 1) // 2
            reached = self.evaluate(values[middle]) >= p - TOLERANCE
            below = np.where(reached, below, np.minimum(middle, above - 1))
            above = np.where(reached, middle, above)
        low = values[np.maximum(below, 0)]
        high = values[above]
        for _ in range(30):
            between = (low + high) / 2
            reached = self.evaluate(between) >= p - TOLERANCE
            low = np.where(reached, low, between)
            high = np.where(reached, between, high)
        return high

    @cached_property
    def _steps(self) -> tuple[Floats, Floats]:
        grid = grid_for(self.y, self.reach, self.work)
        return grid, np.maximum.accumulate(self.evaluate(self.everywhere(grid)), axis=1)

    def steps_of(self, domain: int) -> Steps:
        grid, shares = self._steps
        return Steps(grid, shares[domain], np.array([0, len(grid)]))


class DomainEstimator(DomainCurves):
    """CDFs whose design variance comes from their influence values."""

    #: The share of its domain's estimate that each row carries directly, beside what is borrowed.
    direct_shares: Floats
    #: The normal scores of a regression's residuals.
    scores: Floats | None = None

    @abstractmethod
    def linearise(self, t: float) -> DomainInfluence: ...

    @abstractmethod
    def expect(self, t: float) -> Expectation: ...


@dataclass(frozen=True)
class Errors:
    variance: Floats
    mse: Floats
    #: How far the centre of the limits lies from the estimate.
    offset: Floats | float = 0.0
    #: The known part of the error, which `mse` counts, and which cancels between like domains.
    bias: Floats | None = None
    #: The curves themselves, where the same work gives them.
    estimate: Floats | None = None


class DomainErrors(ABC):
    """The errors of some `DomainCurves`. The two scopes have the same rows."""

    estimator: DomainCurves
    whole: Scope
    by_domain: Scope

    @abstractmethod
    def at(self, points: Floats) -> Errors:
        """Both (domains, k) errors, at points common to all domains."""

    @abstractmethod
    def covariance(self, points: Floats, domains: Ints | None = None) -> Floats:
        """Of all domains' estimates, or of some, each at its own (domains, k) points."""

    @abstractmethod
    def source(self, monotone: bool) -> Source:
        """The curves, ready for their measures."""
