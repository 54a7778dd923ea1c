"""The one contract between estimators and designs.

An estimator is a `Statistic`: a function of weighted totals, with its derivative. A design, narrowed to the
rows and domains of one analysis, is a `Scope`. It evaluates the function under its replicate weights, or
applies the derivative to its PSU totals, and returns a `Measured`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, wraps
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, Position, divide, group_sums, offsets_of, stable_order
from pysvydesign.core.errors import Notes, SurveyError
from pysvydesign.core.memo import Remembered
from pysvydesign.variance.domain_psus import DomainPSUs, Parts
from pysvydesign.variance.linearisation import Linearisation
from pysvydesign.variance.precision import Precision
from pysvydesign.variance.tally import Cells, Tally

if TYPE_CHECKING:
    from pysvydesign.variance.clusters import Clusters

MOST_ESTIMATES = 10_000_000
_Found = TypeVar("_Found")


class Statistic(ABC):
    """Some outputs in each domain, as a function of that domain's totals of `tally`.

    Both methods take arrays of shape (..., len(domain), tally.width) and keep the leading axes.
    """

    tally: Tally
    #: For an estimator that is no function of totals: its (domains, outputs) values under other row weights.
    refit: Callable[[Floats], Floats] | None = None
    #: Its (replicates, domains, outputs) values, where the estimator has found them for all replicates together.
    replicated: Floats | None = None
    #: Its (domains, outputs) bias, where the estimator can measure one. Limits and tests count it beside the variance.
    bias: Floats | None = None

    @abstractmethod
    def value(self, totals: Floats, domain: Ints) -> Floats: ...

    @abstractmethod
    def linearise(self, changes: Floats, totals: Floats, domain: Ints) -> Floats:
        """The first-order change in the outputs, when the full-sample `totals` of all domains change."""


def check_held(estimates: int, each: int, what: str, most: int) -> None:
    """Refuses a variance that holds too many numbers: for every estimate, one for `each` of the design's `what`."""
    if estimates * each > most:
        raise SurveyError(
            f"{estimates:,} estimates on {each:,} {what} need {estimates * each:,} numbers, over the limit of "
            f"{most:,}. Ask for fewer categories, points or variables, or take some of the domains at a time with "
            "subset=."
        )


class Total(Statistic):
    def __init__(self, tally: Tally) -> None:
        self.tally = tally

    def value(self, totals: Floats, domain: Ints) -> Floats:
        return totals

    def linearise(self, changes: Floats, totals: Floats, domain: Ints) -> Floats:
        return changes


class Quotient(Statistic):
    """One linear function of the totals over another: a mean, a ratio, a CDF, a density."""

    @abstractmethod
    def numerator(self, totals: Floats, domain: Ints) -> Floats: ...

    def denominator(self, totals: Floats, domain: Ints) -> Floats:
        return (totals @ np.ones(totals.shape[-1]))[..., None]

    def value(self, totals: Floats, domain: Ints) -> Floats:
        return divide(self.numerator(totals, domain), self.denominator(totals, domain))

    def linearise(self, changes: Floats, totals: Floats, domain: Ints) -> Floats:
        """d(A / B) = (dA - (A / B) dB) / B."""
        used: Ints = np.arange(len(totals))
        place = domain
        if len(domain) < len(totals):  # a few domains must not pay for all
            used, place = domain, np.arange(len(domain))
        below = self.denominator(totals[used], used)
        inverse = 1 / np.where(below == 0, np.inf, below)
        quotient = self.numerator(totals[used], used) * inverse
        # Arrays that lie alike combine several times as fast, and totals lie by column.
        scores = quotient.T.take(place, axis=1).T * self.denominator(changes, domain)
        np.subtract(self.numerator(changes, domain), scores, out=scores)
        scores *= inverse.T.take(place, axis=1).T
        return scores


class Influence(Statistic):
    """Any estimator, given as its (domains, outputs) estimate and its (outputs, rows) influence values.

    A row's influence is the derivative of its domain's estimate with respect to the row's weight.
    """

    def __init__(
        self, scope: "Scope", estimate: Floats, influence: Floats, refit: Callable[[Floats], Floats] | None = None
    ) -> None:
        self.tally = Tally.of_columns(list(influence))
        self.refit = refit
        self.estimate = estimate
        self._totals = partial(self.tally.sums, scope.weights, scope.domain, scope.count)

    @cached_property
    def _centre(self) -> Floats:
        return self._totals()

    def value(self, totals: Floats, domain: Ints) -> Floats:
        return self.estimate[domain] + self.linearise(totals - self._centre[domain], self._centre, domain)

    def linearise(self, changes: Floats, totals: Floats, domain: Ints) -> Floats:
        return changes


class Refitted(Statistic):
    """An estimator without influence values, which only replicates can measure."""

    def __init__(self, estimate: Floats, refit: Callable[[Floats], Floats]) -> None:
        self.tally = Tally([], 0)
        self.refit = refit
        self._estimate = estimate

    def value(self, totals: Floats, domain: Ints) -> Floats:
        return self._estimate[domain]

    def linearise(self, changes: Floats, totals: Floats, domain: Ints) -> Floats:
        raise TypeError("A refitted statistic needs a replicate design.")


class Covariance(Protocol):
    def __call__(self) -> Floats: ...


class ScopeCovariance(Covariance, Protocol):
    def against(self, other: Any) -> Floats:
        """The covariance of these few estimates with those of another scope of the same design."""


@dataclass(frozen=True)
class KnownCovariance:
    matrix: Floats

    def __call__(self) -> Floats:
        return self.matrix


@dataclass(frozen=True)
class Measured:
    """Estimates and variances, flat, by statistic, then domain, then output. The covariance waits to be asked for."""

    estimate: Floats
    variance: Floats
    covariance: ScopeCovariance
    #: The (`psu_parts`, outputs) linearised totals, where measuring found them.
    psu_scores: Floats | None = None


@dataclass(frozen=True)
class Rows:
    """The rows of the design that an analysis uses (None: all), and the domain of each (None: just one)."""

    index: Ints | None = None
    domain: Ints | None = None
    count: int = 1
    #: Whether each domain's estimate draws on the whole sample, so that it reaches every stratum.
    borrowing: bool = False

    def take(self, values: Any) -> Any:
        return values if self.index is None else values[self.index]

    def in_design(self, positions: Any) -> Any:
        """The design's rows that some of these are."""
        return positions if self.index is None else self.index[positions]

    def equals(self, other: "Rows") -> bool:
        pairs: list[Any] = [(self.index, other.index), (self.domain, other.domain)]
        is_alike = (self.count, self.borrowing) == (other.count, other.borrowing)
        return is_alike and all(ours is theirs or np.array_equal(ours, theirs) for ours, theirs in pairs)


def recalled(find: Callable[[Any], _Found]) -> "cached_property[_Found]":
    """A scope's property that follows from its design and rows alone, so that the next analysis of them can have it."""

    @wraps(find)
    def recall(scope: "Scope") -> Any:
        if find.__name__ not in scope.memo:
            scope.memo[find.__name__] = find(scope)
        return scope.memo[find.__name__]

    return cached_property(recall)


class Scope(ABC):
    """A design as one analysis sees it. `weights` and every tally run over the analysis's rows only."""

    #: Whether its replicates each leave out a PSU.
    is_jackknife = False

    def __init__(self, design: "Design", rows: Rows) -> None:
        self.design = design
        self.rows = rows
        self.domain = rows.domain
        self.count = rows.count
        self.weights: Floats = rows.take(design.weights)
        #: What went wrong while measuring uncertainty, for the summary.
        self.notes = Notes()
        is_whole = rows.index is None and rows.domain is None and not rows.borrowing
        self.memo = design.memo.setdefault("whole", Remembered()) if is_whole else Remembered()

    @recalled
    def sizes(self) -> Ints:
        """The number of rows in each domain."""
        return np.array([len(self.weights)]) if self.domain is None else np.bincount(self.domain, minlength=self.count)

    @recalled
    def respondents(self) -> Ints:
        """The number of respondents in each domain: its rows, unless those have been merged."""
        if self.design.merged is None:
            return self.sizes
        return group_sums(self.domain, self.rows.take(self.design.merged.rows), self.count).round().astype(np.intp)

    @recalled
    def weight_sums(self) -> Floats:
        return group_sums(self.domain, self.weights, self.count)

    @property
    def typical_share(self) -> Floats:
        """The share of its domain's weight that a typical row has: 1 over Kish's effective size."""
        squares = self.weights**2 if self.design.merged is None else self.rows.take(self.design.merged.squares)
        return divide(group_sums(self.domain, squares, self.count), self.weight_sums**2)

    def weighted_squares(self, values: Floats) -> Floats:
        """Each domain's Σ w z², over respondents even where rows have been merged."""
        merged = self.design.merged
        if merged is None or merged.products is None:
            return group_sums(self.domain, self.weights * values**2, self.count)
        index = self.rows.index
        products = merged.products if index is None else merged.products[index][:, index]
        return group_sums(self.domain, values * (products @ values), self.count)

    @recalled
    def _by_domain(self) -> tuple[Ints, Ints]:
        order = np.arange(len(self.weights)) if self.domain is None else stable_order(self.domain, self.count)
        return order, offsets_of(np.array([len(order)]) if self.domain is None else self.sizes)

    def members(self, domain: Position) -> Ints:
        """The positions of one domain's rows among the analysis's rows."""
        order, offsets = self._by_domain
        return order[offsets[domain] : offsets[domain + 1]]

    def only(self, domain: Position) -> "Scope":
        if self.domain is None:
            return self
        members = self.members(domain)
        return self.design.within(Rows(self.rows.in_design(members)))

    def check_size(self, outputs: int) -> None:
        """Refuses so many outputs in each domain that the result would not fit in memory."""
        if self.count * outputs > MOST_ESTIMATES:
            raise SurveyError(
                f"{self.count:,} domains with {outputs:,} categories, points or variables each make "
                f"{self.count * outputs:,} estimates, over the limit of {MOST_ESTIMATES:,}. Ask for fewer, or take "
                "some of the domains at a time with subset=."
            )

    def totals(self, tally: Tally) -> Floats:
        counts, others = tally.apart_from_counts()
        totals = others.sums(self.weights, self.domain, self.count)
        for column in counts:
            totals[:, column] += self.weight_sums
        return totals

    def value(self, statistic: Statistic) -> Floats:
        """The (domains, outputs) estimate alone."""
        if isinstance(statistic, Influence):
            return statistic.estimate.copy()
        return statistic.value(self.totals(statistic.tally), np.arange(self.count))

    def by_row(self, by_domain: Any) -> Any:
        """Spread one value for each domain over that domain's rows."""
        return by_domain[0] if self.domain is None else by_domain[self.domain]

    @property
    @abstractmethod
    def df(self) -> Floats:
        """Each domain's design degrees of freedom."""

    @property
    def replicate_df(self) -> Floats:
        """Each domain's effective degrees of freedom, where only replicates can show that it has few."""
        return np.full(self.count, np.inf)

    @recalled
    def psu_parts(self) -> Parts:
        clusters = self.design.clusters
        assert clusters is not None
        return Parts.of(self, clusters.psu, len(clusters.stratum))

    @recalled
    def psus(self) -> DomainPSUs:
        return DomainPSUs.of(self)

    @recalled
    def precision(self) -> Precision:
        """What robust intervals need to know of the design, in each domain."""
        return Precision.of(self)

    @abstractmethod
    def measure(self, *statistics: Statistic) -> Measured: ...

    def covariance(self, *statistics: Statistic) -> Floats:
        """The covariance alone, for a scope that can then spare the work of the variances."""
        return self.measure(*statistics).covariance()

    @abstractmethod
    def running_variance(self, order: Ints, offsets: Ints, shares: Floats) -> Floats:
        """The variance of each domain's running share of weight, after every row.

        `order` sorts the rows by domain and value, `offsets` bounds each domain in it, and `shares` are the
        running shares themselves.
        """


class Adjustment(ABC):
    """A change of weights, such as a calibration. Replicates repeat it, and it supplies its own linearisation."""

    #: The variables of its equations, over all of the design's rows; None if there are none.
    regressors: Tally | None
    #: Whether it weights up for rows that were lost by chance, so that its linearisation may have a `response`.
    loses_rows = False
    #: Whether its factors are the same whatever the weights, so that a replicate has nothing to solve.
    is_fixed = False

    @cached_property
    def on_cells(self) -> "tuple[Cells, Adjustment] | None":
        """The cells whose rows get one factor, and the same adjustment with a cell for a row; None without such."""
        return None

    @abstractmethod
    def solve(self, weights: Floats) -> Any:
        """The few numbers that `apply` needs. Raises `SurveyError` when there are none."""

    def solve_replicate(self, weights: Floats, as_drawn: Callable[[], Floats | None]) -> Any:
        """`as_drawn` gives the replicate's weights before any adjustment, or None if they are the full sample's."""
        return self.solve(weights)

    def solve_from_totals(self, weights: Floats, totals_of: Callable[[Tally], Iterator[Floats]]) -> list[Any] | None:
        """Every replicate's solution, as `solve_block` gives them, if some totals decide it.

        `weights` are the full sample's, and `totals_of` gives blocks of (replicates, width) totals.
        """
        return None

    def solve_block(self, weights: Floats, as_drawn: Callable[[int], Floats | None], near: Any) -> list[Any]:
        """The solutions for (replicates, rows) weights, with None for any that `solve_replicate` must look into.

        `as_drawn` takes a position in the block, and `near` is the full sample's solution.
        """
        return self._in_turn(
            lambda position: self.solve_replicate(weights[position], partial(as_drawn, position)), len(weights)
        )

    @staticmethod
    def _in_turn(solve: Callable[[int], Any], count: int) -> list[Any]:
        """The solutions of a block, with None from the first that fails."""
        solutions: list[Any] = [None] * count
        with suppress(SurveyError):
            for position in range(count):
                solutions[position] = solve(position)
        return solutions

    @abstractmethod
    def apply(self, weights: Floats, solution: Any) -> Floats: ...

    def linearise(self, before: Floats, after: Floats, solution: Any) -> Linearisation | None:
        """None if the factors count as fixed. The default is a calibration to exact totals."""
        return None if self.regressors is None else Linearisation.of_calibration(self.regressors, before, after)


@dataclass(frozen=True)
class Merged:
    """Where each row of a design stands for many: how many respondents, and the sum of their squared weights."""

    rows: Floats
    squares: Floats
    #: A sparse M such that the respondents' Σ w z² is z' M z. None where z is constant within each row.
    products: Any = None
    #: The sums of the weights' third and fourth powers, where respondents are their own PSUs.
    cubes: Floats | None = None
    fourths: Floats | None = None
    #: There too, the `CellMoments` that give the skewness of the respondents' scores.
    moments: Any = None
    #: For each variable whose totals were kept: how many respondents have a value other than 0 and 1.
    not_binary: dict[str, Floats] = field(default_factory=dict)

    def powers(self, power: int) -> Floats:
        """The sums of the weights' second, third or fourth powers. Where they are not known, weights count as equal."""
        known = {2: self.squares, 3: self.cubes, 4: self.fourths}[power]
        if known is not None:
            return known
        return self.rows * np.nan_to_num(divide(self.squares, self.rows)) ** (power / 2)

    def reweighted(self, before: Floats, after: Floats) -> "Merged":
        """After an adjustment, which gives all the respondents of a row one factor."""
        factors = np.divide(after, before, out=np.zeros(len(after)), where=before != 0)
        products = None if self.products is None else self.products.multiply(factors[:, None]).tocsr()
        squares, cubes, fourths = (self.powers(power) * factors**power for power in (2, 3, 4))
        rows = self.rows * (after != 0)
        return replace(self, rows=rows, squares=squares, products=products, cubes=cubes, fourths=fourths)


class Design(ABC):
    """A whole design's weights, and its way of measuring uncertainty."""

    weights: Floats
    merged: Merged | None
    #: None where replicates came with the data, and hide the PSUs.
    clusters: "Clusters | None"

    @property
    @abstractmethod
    def openness(self) -> Any:
        """Each row's 1 - π as far as the variance knows it, or one number for all: 0 in a census, 1 without an fpc."""

    @property
    @abstractmethod
    def regressors(self) -> Tally | None:
        """The variables of the last calibration, if any."""

    @cached_property
    def memo(self) -> Remembered:
        return Remembered()

    @property
    @abstractmethod
    def description(self) -> str: ...

    @abstractmethod
    def within(self, rows: Rows) -> Scope: ...

    def recalling(self, rows: Rows) -> Scope:
        """As `within`. Analyses of the same rows and domains tend to come in a run, so the latest are remembered."""
        scope = self.within(rows)
        if rows.index is None and rows.domain is None:
            return scope
        latest = self.memo.get("latest")
        if latest is not None and rows.equals(latest[0]):
            scope.memo = latest[1]
        else:
            self.memo["latest"] = rows, scope.memo
        return scope

    @abstractmethod
    def adjusted(self, adjustment: Adjustment) -> "Design": ...
