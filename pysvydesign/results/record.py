"""What a result knows of each of its estimates. Contrasts, tests and pooling work from this alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pysvydesign.arrays import Floats, Ints
from pysvydesign.results.covariances import excess_by_domain
from pysvydesign.results.layout import Context, Layout
from pysvydesign.variance.contract import Covariance, KnownCovariance
from pysvydesign.variance.intervals import Interval, Shape
from pysvydesign.variance.replicated import DeviationCovariance

#: What an estimate measures, which decides its limits and when they are wide. Zero is no special size for "signed".
Scale: TypeAlias = Literal["share", "amount", "signed"]
Scales: TypeAlias = NDArray[Any]

_MOST_EAGER = 64


def kept_covariance(covariance: Covariance, estimates: int) -> Covariance:
    """A small covariance is cheaper to compute now than its ingredients are to keep."""
    if estimates > _MOST_EAGER or isinstance(covariance, DeviationCovariance):
        return covariance
    return KnownCovariance(covariance())


class Reach(Protocol):
    def __call__(self, rows: Ints, gradient: Floats) -> tuple[float, int]:
        """The degrees of freedom and the number of sampled rows behind a function of some estimates."""


@dataclass(frozen=True)
class Record:
    """Every array has one entry for each estimate."""

    title: str
    context: Context
    layout: Layout
    estimate: Floats
    se: Floats
    #: The error that limits and tests rest on. It exceeds `se` where it counts a model's error, or is robust.
    error: Floats
    df: Floats
    n: Ints
    scale: Scales
    #: The interval rule of each scale, and what the rules need beside an estimate and its error.
    intervals: Mapping[str, Interval]
    shape: Shape
    #: The covariance that goes with `se`.
    covariance: Covariance
    reach: Reach
    #: The estimates under each replicate, where they were kept.
    replicates: DeviationCovariance | None
    extra: Mapping[str, Floats]
    #: The covariance of the error that `se` leaves out, where it is known.
    excess: Covariance | None = None

    def excess_covariance(self, covariance: Floats) -> Floats:
        if self.excess is not None:
            return self.excess()
        return excess_by_domain(covariance, self.se, self.error, self.layout.domain)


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
        own_df = np.full(len(domains), np.inf)
        np.minimum.at(own_df, position, self.df[rows])
        footprint = self.context.footprint
        if len(domains) == 1 or footprint is None or own_df.min() <= 0 or np.isinf(own_df).all():
            return float(own_df.min()), n
        joint = footprint.joint_df(domains)
        if self.context.robust:
            # Welch's rule, since a thin domain can hold most of the error; and dominant PSUs stay dominant.
            parts = np.bincount(position, (gradient * self.error[rows]) ** 2)
            welch = parts.sum() ** 2 / (parts**2 / own_df).sum() if parts.any() else np.inf
            df = min(welch, joint * (own_df / footprint.df[domains]).max())
        else:
            spent = np.maximum(footprint.df[domains] - own_df, 0).sum()  # on a model's coefficients
            df = joint - spent
        return float(max(df, own_df.min())), n
