"""Covariances that follow from another one. These are classes so that a result can be pickled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, divide
from pysvydesign.variance.contract import Covariance, Measured


@dataclass(frozen=True)
class Mapped:
    """G C G': the covariance of functions whose slopes are the rows of a sparse array."""

    gradients: Any
    inner: Floats

    def __call__(self) -> Floats:
        return self.gradients @ (self.gradients @ self.inner).T

    def variance(self) -> Floats:
        """The diagonal, without the whole matrix."""
        diagonal = self.gradients.multiply(self.gradients @ self.inner).sum(axis=1)
        return np.maximum(np.ravel(diagonal), 0)


@dataclass(frozen=True)
class Rescaled:
    """The covariance of some estimates, each times a factor."""

    inner: Covariance
    factors: Floats

    @np.errstate(all="ignore")
    def __call__(self) -> Floats:
        return self.inner() * np.outer(self.factors, self.factors)


@dataclass(frozen=True)
class OfCurves:
    """A covariance that can also be taken against another variable's, which has other rows."""

    covariance: Covariance
    #: Runs the curves through the design, and says where the estimates are among the outputs.
    measure: Callable[[], tuple[Measured, Ints]]

    def __call__(self) -> Floats:
        return self.covariance()


@dataclass(frozen=True)
class Moved:
    """The excess error of estimates that one cause has moved together, as benchmarking does."""

    covariance: Covariance
    se: Floats
    #: It counts the move.
    error: Floats
    domain: Ints
    move: Floats

    def __call__(self) -> Floats:
        unmoved = np.sqrt(np.maximum(self.error**2 - self.move**2, 0))
        apart = excess_by_domain(np.nan_to_num(self.covariance()), self.se, unmoved, self.domain)
        return apart + np.outer(self.move, self.move)


def excess_by_domain(covariance: Floats, se: Floats, error: Floats, domain: Ints) -> Floats:
    """Of what `error` adds to `se`: independent between domains, and correlated within one as `covariance` is."""
    excess = np.nan_to_num(np.sqrt(np.maximum(error**2 - se**2, 0)))
    factors = np.nan_to_num(divide(excess, se))
    matrix = covariance * np.outer(factors, factors)
    matrix *= domain[:, None] == domain
    np.fill_diagonal(matrix, excess**2)
    return matrix


def with_errors(covariance: Floats, se: Floats) -> Floats:
    """The covariance that has the same correlations, and these standard errors."""
    factors = np.nan_to_num(divide(se, np.sqrt(np.maximum(np.diagonal(covariance), 0))))
    scaled = covariance * np.outer(factors, factors)
    np.fill_diagonal(scaled, se**2)
    return scaled
