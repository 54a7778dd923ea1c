"""The likelihoods of generalised linear models, on statsmodels' links.

Each is defined wherever its formula is, even outside the response's range: a success has a likelihood at a fitted
probability of 1.1. So Newton's method can cross that edge on its way to a root inside. statsmodels' own families clip
there, and round a probability near 1 to 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
from scipy import special

from pysvydesign.core.arrays import Floats

LinkName: TypeAlias = Literal["identity", "log", "inverse", "logit", "probit", "cloglog", "cauchit", "sqrt", "1/mu^2"]
VarianceName: TypeAlias = Literal["constant", "mu(1-mu)", "mu", "mu^2", "mu^3"]

_LINKS = {
    "identity": "Identity",
    "log": "Log",
    "inverse": "InversePower",
    "logit": "Logit",
    "probit": "Probit",
    "cloglog": "CLogLog",
    "loglog": "LogLog",
    "cauchit": "Cauchy",
    "sqrt": "Sqrt",
    "1/mu^2": "InverseSquared",
}
#: For a link that is a distribution function F, the link whose inverse at -η is 1 - F(η).
_MIRRORS = {"logit": "logit", "probit": "probit", "cauchit": "cauchit", "cloglog": "loglog", "loglog": "cloglog"}
#: The derivative of the logarithm of the mean's slope. statsmodels' second derivatives of these links go through a
#: clipped mean, and so are wrong in the tails, where separation is decided.
_LOG_SLOPES: dict[str, Callable[[Floats], Floats]] = {
    "log": np.ones_like,
    "logit": lambda predictor: -np.tanh(predictor / 2),
    "cloglog": lambda predictor: -np.expm1(predictor),
    "loglog": lambda predictor: np.expm1(-predictor),
}


@cache
def link_named(name: str) -> Any:
    from statsmodels.genmod.families import links

    return getattr(links, _LINKS[name])()


def _inverse(link: str, predictor: Floats) -> Floats:
    if link == "cloglog":  # statsmodels' rounds a small chance to zero
        return -np.expm1(-np.exp(predictor))
    if link == "logit" and np.ndim(predictor):  # in place, since replicates spend most of their time here
        odds_against = np.negative(predictor, dtype=float)
        np.exp(odds_against, out=odds_against)
        odds_against += 1
        return np.divide(1, odds_against, out=odds_against)
    return link_named(link).inverse(predictor)


def upper_tail(link: str, predictor: Floats) -> Floats:
    """One less the fitted value, without losing digits where that value is near 1."""
    if link in _MIRRORS:
        return _inverse(_MIRRORS[link], -predictor)
    return 1 - link_named(link).inverse(predictor)


def _over(count: Floats, mean: Floats) -> Floats:
    """count / mean: zero for no count, and NaN where a count is impossible."""
    return np.where(count == 0, 0, count / np.where(mean > 0, mean, np.nan))


@dataclass(frozen=True)
class ResponseFamily(ABC):
    """Methods take the response and the linear predictor. Derivatives are with respect to the mean."""

    link: str

    #: The links allowed, of which the first is the default.
    links: ClassVar[tuple[str, ...]]
    #: The link under which the score is the residual.
    canonical: ClassVar[str | None] = None
    bounds: ClassVar[tuple[float, float]] = (0, np.inf)

    def mean(self, predictor: Floats) -> Floats:
        if self.link == "sqrt":
            predictor = np.where(predictor < 0, np.nan, predictor)
        return _inverse(self.link, predictor)

    def slope(self, predictor: Floats) -> Floats:
        """Of the mean. Far in a tail, the links' formulas give inf / inf for what is zero."""
        if self.link == "logit":
            predictor = -np.abs(predictor)
        return link_named(self.link).inverse_deriv(predictor)

    def bend(self, predictor: Floats) -> Floats:
        """The mean's second derivative."""
        if self.link not in _LOG_SLOPES:
            return link_named(self.link).inverse_deriv2(predictor)
        slope = self.slope(predictor)
        return np.where(slope == 0, 0, slope * _LOG_SLOPES[self.link](predictor))

    @abstractmethod
    def variance(self, predictor: Floats) -> Floats: ...

    @abstractmethod
    def kernel(self, y: Floats, predictor: Floats) -> Floats:
        """The log-likelihood, less what does not depend on the mean."""

    @abstractmethod
    def saturated(self, y: Floats) -> Floats:
        """The kernel where the mean is the response."""

    @abstractmethod
    def first(self, y: Floats, predictor: Floats) -> Floats: ...

    @abstractmethod
    def second(self, y: Floats, predictor: Floats) -> Floats:
        """With its sign turned, so that it is positive at a maximum."""


class Gaussian(ResponseFamily):
    links = ("identity", "log", "inverse")
    canonical = "identity"
    bounds = (-np.inf, np.inf)

    def variance(self, predictor: Floats) -> Floats:
        return np.ones_like(predictor)

    def kernel(self, y: Floats, predictor: Floats) -> Floats:
        return -0.5 * (y - self.mean(predictor)) ** 2

    def saturated(self, y: Floats) -> Floats:
        return np.zeros_like(y)

    def first(self, y: Floats, predictor: Floats) -> Floats:
        return y - self.mean(predictor)

    def second(self, y: Floats, predictor: Floats) -> Floats:
        return np.ones_like(predictor)


class Binomial(ResponseFamily):
    links = ("logit", "probit", "cloglog", "cauchit", "log", "identity")
    canonical = "logit"
    bounds = (0, 1)

    def variance(self, predictor: Floats) -> Floats:
        return self.mean(predictor) * upper_tail(self.link, predictor)

    def kernel(self, y: Floats, predictor: Floats) -> Floats:
        if self.link == "logit":
            return y * predictor - np.maximum(predictor, 0) - np.log1p(np.exp(-np.abs(predictor)))
        return special.xlogy(y, self.mean(predictor)) + special.xlogy(1 - y, upper_tail(self.link, predictor))

    def saturated(self, y: Floats) -> Floats:
        return special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)

    def first(self, y: Floats, predictor: Floats) -> Floats:
        return _over(y, self.mean(predictor)) - _over(1 - y, upper_tail(self.link, predictor))

    def second(self, y: Floats, predictor: Floats) -> Floats:
        return _over(y, self.mean(predictor) ** 2) + _over(1 - y, upper_tail(self.link, predictor) ** 2)


class PoissonCounts(ResponseFamily):
    links = ("log", "identity", "sqrt")
    canonical = "log"

    def variance(self, predictor: Floats) -> Floats:
        return self.mean(predictor)

    def kernel(self, y: Floats, predictor: Floats) -> Floats:
        mean = self.mean(predictor)
        return special.xlogy(y, mean) - mean

    def saturated(self, y: Floats) -> Floats:
        return special.xlogy(y, y) - y

    def first(self, y: Floats, predictor: Floats) -> Floats:
        return _over(y, self.mean(predictor)) - 1

    def second(self, y: Floats, predictor: Floats) -> Floats:
        return _over(y, self.mean(predictor) ** 2)


class Gamma(ResponseFamily):
    links = ("inverse", "log", "identity")

    def variance(self, predictor: Floats) -> Floats:
        return self.mean(predictor) ** 2

    def kernel(self, y: Floats, predictor: Floats) -> Floats:
        """A zero, which only the quasi family allows, has no saturated value to be measured from."""
        mean = self.mean(predictor)
        return np.log(np.where(y > 0, y, 1) / mean) - y / mean

    def saturated(self, y: Floats) -> Floats:
        return -1.0 * (y > 0)

    def first(self, y: Floats, predictor: Floats) -> Floats:
        mean = self.mean(predictor)
        return (_over(y, mean) - 1) / mean

    def second(self, y: Floats, predictor: Floats) -> Floats:
        mean = self.mean(predictor)
        return (2 * y - mean) / mean**3


class InverseGaussian(ResponseFamily):
    links = ("1/mu^2", "inverse", "log", "identity")

    def variance(self, predictor: Floats) -> Floats:
        return self.mean(predictor) ** 3

    def kernel(self, y: Floats, predictor: Floats) -> Floats:
        mean = self.mean(predictor)
        return -_over(y, mean) * (1 - mean / y) ** 2 / (2 * mean)

    def saturated(self, y: Floats) -> Floats:
        return np.zeros_like(y)

    def first(self, y: Floats, predictor: Floats) -> Floats:
        mean = self.mean(predictor)
        return (_over(y, mean) - 1) / mean**2

    def second(self, y: Floats, predictor: Floats) -> Floats:
        mean = self.mean(predictor)
        return (3 * y - 2 * mean) / mean**4


@dataclass(frozen=True)
class NegativeBinomial(ResponseFamily):
    """The variance is μ + μ² / θ."""

    theta: float = 1.0

    links = ("log", "identity", "sqrt")

    def variance(self, predictor: Floats) -> Floats:
        mean = self.mean(predictor)
        return mean + mean**2 / self.theta

    def _at(self, y: Floats, mean: Floats) -> Floats:
        return special.xlogy(y, mean) - (y + self.theta) * np.log1p(mean / self.theta)

    def kernel(self, y: Floats, predictor: Floats) -> Floats:
        return self._at(y, self.mean(predictor))

    def saturated(self, y: Floats) -> Floats:
        return self._at(y, y)

    def first(self, y: Floats, predictor: Floats) -> Floats:
        mean = self.mean(predictor)
        return _over(y, mean) - (y + self.theta) / (mean + self.theta)

    def second(self, y: Floats, predictor: Floats) -> Floats:
        mean = self.mean(predictor)
        return _over(y, mean**2) - (y + self.theta) / (mean + self.theta) ** 2
