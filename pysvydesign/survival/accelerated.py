"""Accelerated failure times: a time, or its logarithm, is a location plus a scale times an error of known shape."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.core.errors import SurveyError
from pysvydesign.models.base import Caution, Covariates, PredictionRule
from pysvydesign.models.row_likelihood import Equations, RowLikelihood

#: How a time is known, in the codes of R's Surv(type="interval").
RIGHT, EXACT, LEFT, BETWEEN = range(4)
_FALSE_ALARMS = 0.01
_LARGEST = 100  # of a log hazard ratio, whose square must stay finite
_OUTLASTED = Caution(
    "in {}, some row lasts far longer than this distribution allows.",
    "A few such units can move the coefficients by more than their errors show, even robust ones. Try "
    'dist="loglogistic" or "lognormal", whose tails are longer.',
)


class ExtremeErrors:
    """The smallest extreme value's distribution. `slope` and `bend` are the derivatives of the log density."""

    def log_density(self, z: Floats) -> Floats:
        return z - np.exp(z)

    def slope(self, z: Floats) -> Floats:
        return 1 - np.exp(z)

    def bend(self, z: Floats) -> Floats:
        return -np.exp(z)

    def log_above(self, z: Floats) -> Floats:
        return -np.exp(z)

    def log_below(self, z: Floats) -> Floats:
        return np.log(-np.expm1(-np.exp(z)))

    def quantile(self, shares: Floats) -> Floats:
        return np.log(-np.log1p(-shares))


class LogisticErrors:
    def log_density(self, z: Floats) -> Floats:
        return -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z)))

    def slope(self, z: Floats) -> Floats:
        return -np.tanh(z / 2)

    def bend(self, z: Floats) -> Floats:
        return -2 * np.exp(self.log_density(z))

    def log_above(self, z: Floats) -> Floats:
        return special.log_expit(-z)

    def log_below(self, z: Floats) -> Floats:
        return special.log_expit(z)

    def quantile(self, shares: Floats) -> Floats:
        return special.logit(shares)


class NormalErrors:
    def log_density(self, z: Floats) -> Floats:
        return -(z**2 + np.log(2 * np.pi)) / 2

    def slope(self, z: Floats) -> Floats:
        return -z

    def bend(self, z: Floats) -> Floats:
        return np.full_like(z, -1)

    def log_above(self, z: Floats) -> Floats:
        return special.log_ndtr(-z)

    def log_below(self, z: Floats) -> Floats:
        return special.log_ndtr(z)

    def quantile(self, shares: Floats) -> Floats:
        return special.ndtri(shares)


@dataclass(frozen=True)
class StudentErrors:
    df: float = 4

    def log_density(self, z: Floats) -> Floats:
        return -(self.df + 1) / 2 * np.log1p(z**2 / self.df) - special.betaln(self.df / 2, 0.5) - np.log(self.df) / 2

    def slope(self, z: Floats) -> Floats:
        return -(self.df + 1) * z / (self.df + z**2)

    def bend(self, z: Floats) -> Floats:
        return (self.df + 1) * (z**2 - self.df) / (self.df + z**2) ** 2

    def log_above(self, z: Floats) -> Floats:
        return self.log_below(-z)

    def log_below(self, z: Floats) -> Floats:
        return np.log(special.stdtr(self.df, z))

    def quantile(self, shares: Floats) -> Floats:
        return special.stdtrit(self.df, shares)


Errors: TypeAlias = ExtremeErrors | LogisticErrors | NormalErrors | StudentErrors


@dataclass(frozen=True)
class TimeLaw:
    errors: Errors
    is_logged: bool
    #: None if it is estimated.
    scale: float | None = None


class AcceleratedFailure(RowLikelihood):
    """The parameters are the location and the log of the scale. `y` holds a time, a later one if any, and the code."""

    advice = "Look for a group that has no event or a single time, and merge it; or give start=."
    distribution: TimeLaw

    def __init__(self, rows: Ints, covariates: Covariates, equations: Equations, y: Floats, law: TimeLaw) -> None:
        self.y = y[rows]
        self._code = self.y[:, 2].astype(np.int8)
        if (self._code == RIGHT).all() or (self._code == LEFT).all():
            raise SurveyError("No fitted row has an event, so there are no times to model. Check the coding.")
        super().__init__(covariates, equations)
        self.distribution = law
        self._ends = np.log(self.y[:, :2].T) if law.is_logged else self.y[:, :2].T.copy()

    def caution(self, coefficients: Floats, weights: Floats) -> Caution | None:
        """With extreme errors, a row's score grows as its cumulative hazard, which is a censored unit exponential."""
        if not isinstance(self.distribution.errors, ExtremeErrors):
            return None
        location, log_scale = self.parameters(coefficients, self.rows)
        z = (self._ends[0] - location) * np.exp(-log_scale) / (self.distribution.scale or 1)
        return _OUTLASTED if z[self._code != LEFT].max() > np.log(np.log(len(z) / _FALSE_ALARMS)) else None

    def unseen_score(self, coefficients: Floats, weights: Floats, open_weights: Floats) -> Floats | None:
        """As for Cox's model: of a censored row with one row's covariates, and the time of another of its scale."""
        if not isinstance(self.distribution.errors, ExtremeErrors):
            return None
        location, log_scale = self.parameters(coefficients, self.rows)
        _, group = np.unique(log_scale.round(9), return_inverse=True)
        shrink = np.exp(-log_scale) / (self.distribution.scale or 1)
        times, locations = (np.array([self._ends[0], location]) - self._ends[0].max()) * shrink
        chances = np.abs(weights) / np.abs(weights).sum()
        hazards = chances / np.bincount(group, chances)[group] * np.exp(times)
        mean, moment = np.bincount(group, hazards)[group], np.bincount(group, hazards * times)[group]
        risks = chances * np.abs(open_weights) * np.exp(np.minimum(-locations, _LARGEST))
        slopes = risks * np.array([mean * shrink, moment - mean * locations])
        return np.einsum("pr,rpc->c", slopes, self.parameter_slopes(self.rows))

    def starts(self, weights: Floats) -> list[Floats]:
        """Least squares, as if no time were censored; and the same without slopes."""
        times = self._ends.mean(axis=0) - self.rows.offset[:, 0]
        span = self.spans[0]
        slopes = times @ self.x[:, span] / len(times)
        fitted = self.constant([0, np.log((times - self.x[:, span] @ slopes).std() or 1)])
        fitted[span] = slopes / self.units[0]
        return [fitted, self.constant([self._ends.mean(), np.log(times.std() or 1)])]

    def derivatives(self, order: int, rows: slice, parameters: Floats) -> Floats:
        found = np.empty((2,) * order + parameters.shape[1:])
        for code in (RIGHT, EXACT, LEFT, BETWEEN):
            if len(at := np.flatnonzero(self._code[rows] == code)):
                ends = self._ends[: 1 + (code == BETWEEN), rows].take(at, axis=-1)
                found[..., at] = self._of_code(order, code, ends[:, None], *parameters.take(at, axis=-1))
        return found

    def _of_code(self, order: int, code: int, ends: Floats, location: Floats, log_scale: Floats) -> Floats:
        """By the chain rule, from the derivatives in z, the standardised error at each of a time's ends."""
        law = self.distribution
        errors = law.errors
        if law.scale is not None:
            log_scale = log_scale + np.log(law.scale)
        shrink = np.exp(-log_scale)
        z = (ends - location) * shrink
        if code == EXACT:
            if order == 0:
                return errors.log_density(z[0]) - log_scale - law.is_logged * ends[0]
            pulls = errors.slope(z)
        else:
            height = errors.log_below(z[0]) if code == LEFT else errors.log_above(z[0])
            if code == BETWEEN:
                height = height + np.log(-np.expm1(errors.log_above(z[1]) - height))
            if order == 0:
                return height
            pulls = np.exp(errors.log_density(z) - height)
            if code != LEFT:
                pulls[0] *= -1
        first = -np.array([shrink * pulls.sum(axis=0), (z * pulls).sum(axis=0) + (code == EXACT)])
        if order == 1:
            return first
        bends = errors.bend(z) if code == EXACT else pulls * errors.slope(z)
        mixed = pulls + z * bends
        cross = shrink * mixed.sum(axis=0)
        second = np.array([[shrink**2 * bends.sum(axis=0), cross], [cross, (z * mixed).sum(axis=0)]])
        return second if code == EXACT else second - first * first[:, None]

    def predict(self, coefficients: Floats, rows: Covariates) -> Floats:
        return TimeAt(np.zeros(1), self.distribution.is_logged, self).predict(coefficients, rows)

    def gradient(self, coefficients: Floats, rows: Covariates) -> Floats:
        return TimeAt(np.zeros(1), self.distribution.is_logged, self).gradient(coefficients, rows)


@dataclass(frozen=True)
class TimeAt(PredictionRule):
    """The location plus the scale times each of some errors; or the exponential of that."""

    errors: Floats
    is_exponentiated: bool
    model: AcceleratedFailure

    def _parts(self, coefficients: Floats, rows: Covariates) -> tuple[Floats, Floats]:
        location, log_scale = self.model.parameters(coefficients, rows)[..., None]
        shifts = np.exp(log_scale) * (self.model.distribution.scale or 1) * self.errors
        return np.exp(location + shifts) if self.is_exponentiated else location + shifts, shifts

    def predict(self, coefficients: Floats, rows: Covariates) -> Floats:
        return self._parts(coefficients, rows)[0]

    def gradient(self, coefficients: Floats, rows: Covariates) -> Floats:
        times, shifts = self._parts(coefficients, rows)
        slopes = self.model.parameter_slopes(rows)
        found = slopes[:, :1] + shifts[:, :, None] * slopes[:, 1:]
        return found * times[:, :, None] if self.is_exponentiated else found
