"""Covariances that follow from another one. These are classes so that a result can be pickled."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pysvydesign.arrays import Floats, divide
from pysvydesign.variance.contract import Covariance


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


def with_errors(covariance: Floats, se: Floats) -> Floats:
    """The covariance that has the same correlations, and these standard errors."""
    factors = np.nan_to_num(divide(se, np.sqrt(np.maximum(np.diagonal(covariance), 0))))
    scaled = covariance * np.outer(factors, factors)
    np.fill_diagonal(scaled, se**2)
    return scaled
