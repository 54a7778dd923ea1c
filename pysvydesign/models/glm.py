"""A weighted generalised linear model."""

from typing import Self

import numpy as np
from scipy import special

from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.models.base import Covariates, FitFailure
from pysvydesign.models.families import (
    Binomial,
    Gamma,
    Gaussian,
    InverseGaussian,
    NegativeBinomial,
    ResponseFamily,
    link_named,
)
from pysvydesign.models.likelihood import Likelihood, cross_products, row_blocks, weighted, weighted_totals

#: θ is sought between these. At the larger, the negative binomial is the Poisson for any practical purpose.
THETA_RANGE = (1e-6, 1e6)
#: From this many columns and entries, the information costs several times what a step without it does.
_COSTLY_COLUMNS = 10
_COSTLY_ENTRIES = 200_000
#: Coefficients this close have the same information, to ten digits.
_SAME = 1e-10


class GeneralisedLinear(Likelihood):
    def __init__(self, rows: Covariates, y: Floats, family: ResponseFamily, trials: Floats | None = None) -> None:
        """With `trials`, `y` is the share of them that succeeded."""
        super().__init__(rows)
        self.y = y
        self.family = family
        self.is_categorical = isinstance(family, Binomial)
        self.has_r_squared = not isinstance(family, Gamma | InverseGaussian)
        self.trials = np.ones(len(y)) if trials is None else trials
        self._last = (b"", rows.offset)
        #: The coefficients and weights of the last information found, and that matrix.
        self._known: tuple[Floats, Floats, Floats] | None = None
        self._has_trials = trials is not None
        self._has_offset = bool(rows.offset.any())
        self._is_canonical = family.link == family.canonical
        self.is_linear = isinstance(family, Gaussian) and self._is_canonical
        has_units = family.link in ("identity", "inverse", "sqrt", "1/mu^2")
        self.can_separate = not has_units and not isinstance(family, Gaussian)
        if has_units:
            self.unit = abs(float(link_named(family.link)(np.abs(y).mean() or 1.0)))

    @classmethod
    def build(
        cls, rows: Ints, covariates: Covariates, y: Floats, family: ResponseFamily, trials: Floats | None
    ) -> Self:
        return cls(covariates, y[rows], family, None if trials is None else trials[rows])

    def predictor(self, coefficients: Floats) -> Floats:
        """The last is kept, since a step asks for it three times."""
        key = coefficients.tobytes()
        last = self._last
        if last[0] != key:
            predictor = self.x @ coefficients
            if self._has_offset:
                predictor += self.rows.offset
            last = self._last = (key, predictor)
        return last[1]

    def starts(self, weights: Floats) -> list[Floats]:
        if self.is_linear:
            return [np.zeros(self.size)]
        link = link_named(self.family.link)
        offset = self.rows.offset
        typical = np.average(self.y, weights=np.abs(weights) * self.trials)
        if typical in self.family.bounds:
            typical = 0.5
        # The last two keep every row's fitted value on one side of the typical one, for a link with a limited range.
        shifts = [offset.mean(), offset.max(), offset.min()] if self._has_offset else [0.0]
        targets = [link((self.y + typical) / 2) - offset]
        targets += [np.full(len(offset), link(typical) - shift) for shift in shifts]
        return [target @ self.x / len(offset) for target in targets]

    def fit(self, weights: Floats, start: Floats | None = None) -> Floats:
        is_costly = self.size >= _COSTLY_COLUMNS and self.x.size >= _COSTLY_ENTRIES
        if start is None and is_costly and self._is_canonical and not self.is_linear and weights.min() >= 0:
            start = self._approach(weights)
        return super().fit(weights, start)

    def _approach(self, weights: Floats) -> Floats | None:
        """A start at or near the maximum, by the BFGS method, which needs only scores. None if they grow.

        It begins as if all rows told alike, which in an orthonormal basis makes the information a multiple of I.
        """
        coefficients = self.starts(weights)[0]
        inverse = np.eye(self.size) / (weights @ self._expected(self.predictor(coefficients)))
        score = self.scores(coefficients[None], weights[None])[0]
        first = np.linalg.norm(score)
        for _ in range(min(self.size, 30)):
            step = inverse @ score
            if np.linalg.norm(step) < _SAME / 4:
                break
            coefficients = coefficients + step
            before, score = score, self.scores(coefficients[None], weights[None])[0]
            fall = before - score
            if not (step @ fall > 0 and np.linalg.norm(score) < 2 * first):
                return None
            moved = inverse @ fall
            half = np.outer(step, step * (1 + fall @ moved / (step @ fall)) / 2 - moved) / (step @ fall)
            inverse += half + half.T
        return coefficients

    def objective(self, coefficients: Floats, weights: Floats) -> float:
        return float(
            weighted(weights, self._times_trials(self.family.kernel(self.y, self.predictor(coefficients)))).sum()
        )

    def _times_trials(self, values: Floats, rows: slice = slice(None)) -> Floats:
        return values * self.trials[rows] if self._has_trials else values

    def _residuals(self, predictor: Floats, rows: slice) -> Floats:
        """The derivative of each row's log-likelihood with respect to its predictor."""
        if self._is_canonical:
            residuals = self.y[rows] - self.family.mean(predictor)
        else:
            residuals = self.family.first(self.y[rows], predictor) * self.family.slope(predictor)
        return self._times_trials(residuals, rows)

    def scores(self, coefficients: Floats, weights: Floats) -> Floats:
        if len(weights) == 1:
            return weighted_totals(weights, self._residuals(self.predictor(coefficients[0]), slice(None)), self.x)
        totals = np.zeros((len(weights), self.size))
        for rows in row_blocks(len(self.y), len(weights)):
            predictor = coefficients @ self.x[rows].T
            if self._has_offset:
                predictor += self.rows.offset[rows]
            totals += weighted_totals(weights[:, rows], self._residuals(predictor, rows), self.x[rows])
        return totals

    def row_scores(self, coefficients: Floats, weights: Floats) -> Floats:
        return self.x.T * self._residuals(self.predictor(coefficients), slice(None))

    def _expected(self, predictor: Floats) -> Floats:
        """Each row's Fisher information about its predictor."""
        slope = self.family.slope(predictor)
        if self._is_canonical:
            return self._times_trials(slope)
        variance = np.abs(self.family.variance(predictor))
        return self.trials * slope**2 / np.where(variance == 0, np.inf, variance)

    def curvature(self, coefficients: Floats, weights: Floats) -> Floats:
        if self._is_canonical and len(weights) == 1:
            return self.information(coefficients, weights[0])[None].copy()
        predictor = self.predictor(coefficients)
        if self._is_canonical:
            return cross_products(self.x, weights, self._expected(predictor))
        bend = self.family.bend(predictor)
        observed = self.family.second(self.y, predictor) * self.family.slope(predictor) ** 2
        observed -= self.family.first(self.y, predictor) * bend
        return cross_products(self.x, weights, self.trials * observed)

    def information(self, coefficients: Floats, weights: Floats) -> Floats:
        """Fisher's, as in R. The last step, the sandwich and the leverages all ask for the same."""
        known = self._known
        if known is not None and self._is_canonical:
            is_near = self.is_linear or np.linalg.norm(coefficients - known[0]) < _SAME
            if is_near and np.array_equal(weights, known[1]):
                return known[2]
        found = cross_products(self.x, weights[None], self._expected(self.predictor(coefficients)))[0]
        self._known = coefficients.copy(), weights.copy(), found
        return found

    def known_information(self, coefficients: Floats, weights: Floats) -> Floats:
        return self.information(coefficients, weights)

    def information_roots(self, coefficients: Floats, weights: Floats) -> Floats:
        return self.x[None]

    def information_scales(self, coefficients: Floats) -> Floats:
        return self._expected(self.predictor(coefficients))

    def strays(self, coefficients: Floats, weights: Floats) -> bool:
        if self._is_canonical:
            return False
        mean = self.family.mean(self.predictor(coefficients))[weights != 0]
        low, high = self.family.bounds
        return not ((mean >= low) & (mean <= high)).all()

    def predict(self, coefficients: Floats, rows: Covariates) -> Floats:
        return self.family.mean(coefficients @ rows.x.T + rows.offset)[..., None]

    def gradient(self, coefficients: Floats, rows: Covariates) -> Floats:
        return (rows.x * self.family.slope(rows.x @ coefficients + rows.offset)[:, None])[:, None]

    def deviances(self, coefficients: Floats) -> Floats:
        """Each row's share of the deviance, before weighting."""
        shortfall = self.family.saturated(self.y) - self.family.kernel(self.y, self.predictor(coefficients))
        return 2 * self.trials * np.maximum(shortfall, 0)


class FreeNegativeBinomial(GeneralisedLinear):
    """θ is estimated with the coefficients, and then held fixed: to first order, its error does not reach them."""

    def fit(self, weights: Floats, start: Floats | None = None) -> Floats:
        theta = 1.0
        for _ in range(100):
            self.family = NegativeBinomial(self.family.link, theta)
            start = super().fit(weights, start)
            before = theta
            theta = self._best_theta(self.family.mean(self.predictor(start)), weights)
            if abs(theta - before) <= 1e-9 * theta * max(1, theta):  # a large θ is known to fewer digits
                return start
        raise FitFailure("convergence")

    def log_likelihood(self, coefficients: Floats, weights: Floats) -> float:
        assert isinstance(self.family, NegativeBinomial)
        theta = self.family.theta
        constant = special.gammaln(self.y + theta) - special.gammaln(theta) - special.gammaln(self.y + 1)
        return self.objective(coefficients, weights) + weights @ (constant - self.y * np.log(theta))

    def _best_theta(self, mean: Floats, weights: Floats) -> float:
        from scipy import optimize

        counts, position = np.unique(self.y, return_inverse=True)
        count_weights = np.bincount(position, weights)

        def score(log_theta: float) -> float:
            theta = np.exp(log_theta)
            by_count = count_weights @ (special.digamma(counts + theta) - special.digamma(theta))
            return by_count + weights @ ((mean - self.y) / (mean + theta) - np.log1p(mean / theta))

        low, high = np.log(THETA_RANGE)
        # The first test is the score's sign as θ grows without end, which rounding cannot hide.
        if weights @ ((self.y - mean) ** 2 - self.y) <= 0 or score(high) >= 0:
            return THETA_RANGE[1]
        if score(low) <= 0:
            return THETA_RANGE[0]
        return float(np.exp(optimize.brentq(score, low, high, xtol=1e-12)))
