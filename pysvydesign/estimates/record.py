"""What a result knows of each of its estimates. Contrasts, tests and pooling work from this alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pysvydesign.core.arrays import Bools, Floats, Ints
from pysvydesign.core.errors import SurveyError
from pysvydesign.estimates.covariances import excess_by_domain
from pysvydesign.estimates.layout import MOST_COVARIANCES, Context, Layout
from pysvydesign.formula.labels import in_order
from pysvydesign.variance.contract import Covariance, KnownCovariance
from pysvydesign.variance.influence import RowInfluence
from pysvydesign.variance.intervals import Interval, Shape, wald
from pysvydesign.variance.replicated import DeviationCovariance

#: What an estimate measures, which decides its limits and when they are wide. Zero is no special size for "signed".
Scale: TypeAlias = Literal["share", "amount", "signed"]
Scales: TypeAlias = NDArray[Any]

_MOST_EAGER = 64
NO_DENOMINATOR = (
    "The estimate is NaN in {}: its denominator is zero, a negative income, or a mean that is not positive."
)


def kept_covariance(covariance: Covariance, estimates: int) -> Covariance:
    """A small covariance is cheaper to compute now than its ingredients are to keep."""
    if estimates > _MOST_EAGER or isinstance(covariance, DeviationCovariance):
        return covariance
    return KnownCovariance(covariance())


class Reach(Protocol):
    def __call__(self, rows: Ints, gradient: Floats) -> tuple[float, int]:
        """The degrees of freedom and the number of sampled rows behind a function of some estimates."""


@dataclass(frozen=True)
class Sides:
    """Errors that differ by side, as a quantile's do. NaN is an open side."""

    #: The errors below and above each estimate, as the limits at some fraction of its critical value imply them.
    errors: Callable[[float], tuple[Floats, Floats]]
    #: A further error of each estimate, which is independent of all others.
    rounding: Callable[[], Floats]
    correlation: Covariance


@dataclass(frozen=True)
class Record:
    """Every array has one entry for each estimate."""

    title: str
    context: Context
    layout: Layout
    estimate: Floats
    se: Floats
    #: The covariance that goes with `se`. It waits to be called.
    covariance: Covariance
    scale: Scale | Scales = "amount"
    #: The rule for the limits, or one for each scale; and what the rules need beside an estimate and its error.
    interval: Interval | Mapping[str, Interval] = wald
    shape: Shape = field(default_factory=Shape)
    #: The least and the most that the true values can be. Limits are held to them.
    bounds: tuple[Floats | float, Floats | float] | None = None
    #: The level of the limits where the user names none.
    level: float = 0.95
    #: More columns for the frame.
    extra: Mapping[str, Floats] = field(default_factory=dict)
    #: An error that exceeds `se`, as it counts a model's error or is robust; and the covariance of what it adds.
    wider_error: Floats | None = None
    excess: Covariance | None = None
    sides: Sides | None = None
    #: Given where they are not those of the estimates' domains.
    row_df: Floats | None = None
    row_n: Ints | None = None
    row_reach: Reach | None = None
    #: For an estimator that keeps its model's bias: the same quantities by one that does not. See `resting_on`.
    reference: "Record | None" = None
    #: The rows' influence values, where `se` is that of their totals.
    influence: RowInfluence | None = None

    @property
    def error(self) -> Floats:
        """What limits and tests rest on."""
        return self.se if self.wider_error is None else self.wider_error

    @property
    def df(self) -> Floats:
        return self.by_row(self.context.df) if self.row_df is None else self.row_df

    @property
    def n(self) -> Ints:
        return self.by_row(self.context.n) if self.row_n is None else self.row_n

    @cached_property
    def reach(self) -> Reach:
        return self.row_reach or DomainReach(self.context, self.layout.domain, self.df, self.error)

    @property
    def scales(self) -> Scales:
        return np.broadcast_to(self.scale, self.estimate.shape)

    @property
    def intervals(self) -> Mapping[str, Interval]:
        """The rule of each scale."""
        if isinstance(self.interval, Mapping):
            return self.interval
        return dict.fromkeys(np.unique(self.scale).tolist(), self.interval)

    @property
    def replicates(self) -> DeviationCovariance | None:
        """The estimates under each replicate, where they were kept."""
        return self.covariance if isinstance(self.covariance, DeviationCovariance) else None

    def labels(self, *added: str) -> dict[str, Any]:
        """A frame's columns of labels, which sort as their levels do. They are named apart from those `added`."""
        layout = self.layout
        if layout.keys:
            layout = replace(layout, keys=self.context.in_order(layout.keys))
        columns = layout.columns(self.context.with_ordered_domains(), (*self.extra, *added))
        if layout.point_name and layout.points.dtype.kind in "OU":
            columns[layout.point_name] = in_order(layout.points)
        return columns

    def by_row(self, by_domain: NDArray[Any]) -> NDArray[Any]:
        if len(by_domain) == 1:
            return np.broadcast_to(by_domain[0], self.estimate.shape)
        return by_domain[self.layout.domain]

    def doubting(self, message: str, rows: Bools) -> "Record":
        """See `Context.doubting`, which names the domains that these estimates belong to."""
        if not rows.any():
            return self
        return replace(self, context=self.context.doubting(message, np.unique(self.layout.domain[rows])))

    def stating(self, facts: Mapping[str, str]) -> "Record":
        return replace(self, context=self.context.stating(facts))

    def resting_on(self, reference: "Record") -> "Record":
        """With the limits of a design-consistent `reference`, stretched to hold the estimate, so they count its bias.

        For what reads no limits, `error` counts the gap between the two.
        """
        name = reference.context.facts.get("Known as", "the design-consistent rkm")
        intervals = f"robust: those of {name}, stretched to hold the estimate"
        context = replace(self.context, df=reference.context.df, cautions=reference.context.cautions)
        return replace(
            self,
            context=context.stating({"Intervals": intervals}),
            wider_error=np.hypot(np.fmax(self.se, reference.error), self.estimate - reference.estimate),
            row_df=reference.row_df,
            reference=reference,
        )

    def holding_estimate(self, limits: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        return np.minimum(limits[0], self.estimate), np.maximum(limits[1], self.estimate)

    def vcov(self) -> Floats:
        """The covariance, which is NaN where a standard error is."""
        if len(self.estimate) > MOST_COVARIANCES:
            raise SurveyError(
                f"The covariance of {len(self.estimate):,} estimates is over the limit of {MOST_COVARIANCES:,}. "
                "Ask for fewer points with at=, or fewer domains."
            )
        unknown = np.isnan(self.se)
        return np.where(unknown | unknown[:, None], np.nan, self.covariance())

    def excess_covariance(self, covariance: Floats) -> Floats:
        if self.excess is not None:
            return self.excess()
        if self.sides is not None:
            error = np.nan_to_num(np.fmax(self.error, self.se))
            return self.sides.correlation() * np.outer(error, error) + np.diag(self.sides.rounding() ** 2) - covariance
        factors = np.broadcast_to(np.sqrt(self.shape.inflation), self.se.shape)
        inflated = covariance * np.outer(factors, factors)
        return inflated - covariance + excess_by_domain(inflated, self.se * factors, self.error, self.layout.domain)


@dataclass(frozen=True)
class DomainReach:
    """Estimates use the rows of their domains, and several domains count as one."""

    context: Context
    domain: Ints
    df: Floats
    error: Floats

    def __call__(self, rows: Ints, gradient: Floats) -> tuple[float, int]:
        domains, position = np.unique(self.domain[rows], return_inverse=True)
        n = int(self.context.n[domains].sum())
        domain_df = np.full(len(domains), np.inf)
        np.minimum.at(domain_df, position, self.df[rows])
        footprint = self.context.footprint
        if len(domains) == 1 or footprint is None or domain_df.min() <= 0 or np.isinf(domain_df).all():
            return float(domain_df.min()), n
        joint = footprint.joint_df(domains)
        if self.context.robust:
            # Welch's rule, since a thin domain can hold most of the error; and dominant PSUs stay dominant.
            parts = np.bincount(position, (gradient * self.error[rows]) ** 2)
            welch = parts.sum() ** 2 / (parts**2 / domain_df).sum() if parts.any() else np.inf
            welch = domain_df.min() if np.isnan(welch) else welch  # an open interval has no error to weigh
            df = min(welch, joint * (domain_df / footprint.df[domains]).max())
        else:
            spent = np.maximum(footprint.df[domains] - domain_df, 0).sum()  # on a model's coefficients
            df = joint - spent
        return float(max(df, domain_df.min())), n


def explaining_gaps(record: Record, undefined: str | None = NO_DENOMINATOR) -> Record:
    """Gives the reason for every NaN that lacks one. `undefined` is the reason for an estimate's."""
    if record.context.gaps_explained:
        return record
    context = record.context.doubting_thin_domains()
    is_undefined = np.isnan(record.estimate)
    lacks_error = np.isnan(record.se) & ~is_undefined
    if context is record.context and not is_undefined.any() and not lacks_error.any():
        return record
    record = replace(record, context=context, se=np.where(is_undefined, np.nan, record.se))
    if undefined is not None:
        record = record.doubting(undefined, is_undefined & record.by_row(context.n > 0))
    return record.doubting(
        "The variance estimate is negative or undefined in {}, so the standard error is NaN. "
        'With joint probabilities, try variance="YG"; with two phases, as_replicate().',
        lacks_error & record.by_row(context.df > 0),
    )
