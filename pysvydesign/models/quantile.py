"""Weighted quantile regression (Koenker and Bassett 1978), by linear programming."""

from typing import Self

import numpy as np
from scipy import special

from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.models.base import Cause, Caution, Covariates, FitFailure, LinearPredictor, Model
from pysvydesign.models.likelihood import cross_products
from pysvydesign.models.simplex import least_loss

_LEAST_SEEN = 1e-3
_FEW_TIES = 10  # rows on a fitted quantile, beyond one for each coefficient
_MOST_TIED = 0.2  # of the weight on the quantile's rarer side
_HEAPED = Caution(
    "in {}, a fitted quantile sits on many tied values of the response.",
    "Its errors, even robust ones, assume a continuous response and are not to be trusted. Model the share "
    "above a value with svyglm, or the categories with svyolr.",
)


class QuantileRegression(LinearPredictor, Model):
    def __init__(self, rows: Covariates, y: Floats, shares: Floats) -> None:
        super().__init__(rows)
        self.y = y
        self.shares = shares
        self.equations = len(shares)
        self._target = y - rows.offset
        self._spread = float(self._target.std()) or 1.0

    @classmethod
    def build(cls, rows: Ints, covariates: Covariates, y: Floats, shares: Floats) -> Self:
        return cls(covariates, y[rows], shares)

    def caution(self, coefficients: Floats, weights: Floats) -> Caution | None:
        on_line = self.residuals(coefficients) == 0
        is_many = on_line.sum(axis=0) >= self.x.shape[1] + _FEW_TIES
        is_heavy = weights @ on_line > _MOST_TIED * np.minimum(self.shares, 1 - self.shares) * weights.sum()
        return _HEAPED if (is_many & is_heavy).any() else None

    def fit(self, weights: Floats, start: Floats | None = None) -> Floats:
        if weights.min() < 0:
            raise FitFailure("negative weight")
        least_squares = self._target @ self.x / len(self.x)
        residuals = self._target - self.x @ least_squares
        ranks = (self.shares * (len(residuals) - 1)).astype(int)
        shifts = np.partition(residuals, ranks)[ranks]
        found = self._solve(weights[None], least_squares + np.outer(shifts, self.x.mean(axis=0)))[0]
        if np.isnan(found).any():
            raise FitFailure("convergence")
        return found

    def refit(self, coefficients: Floats, weights: Floats) -> tuple[Floats, dict[int, Cause]]:
        sizes = np.linalg.eigvalsh(cross_products(self.x, weights))
        causes: dict[int, Cause] = {}
        for position in np.flatnonzero(sizes[:, 0] <= 1e-11 * sizes[:, -1]).tolist():
            causes[position] = "singular"
        for position in np.flatnonzero(weights.min(axis=1) < 0).tolist():
            causes[position] = "negative weight"
        found = np.tile(coefficients, (len(weights), 1))
        usable = np.delete(np.arange(len(weights)), list(causes))
        found[usable] = self._solve(weights[usable] if causes else weights, coefficients.reshape(self.equations, -1))
        for position in np.flatnonzero(np.isnan(found).any(axis=1)).tolist():
            causes[position] = "convergence"
        return found, causes

    def _solve(self, weights: Floats, guesses: Floats) -> Floats:
        """For (sets, rows) weights, from a guess for each quantile."""
        target = self._target / self._spread
        pairs = zip(self.shares, guesses / self._spread, strict=True)
        return np.hstack([least_loss(self.x, target, weights, share, guess) for share, guess in pairs]) * self._spread

    def residuals(self, coefficients: Floats) -> Floats:
        """(rows, quantiles), and exactly zero for a row on the fitted line."""
        residuals = self.y[:, None] - self.predict(coefficients, self.rows)
        residuals[np.abs(residuals) < 1e-9 * self._spread] = 0
        return residuals

    def sandwich(self, coefficients: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Powell's: a kernel estimates the density of each row's response at its fitted quantile."""
        residuals = self.residuals(coefficients)
        columns = self.x.shape[1]
        bread = np.zeros((self.size, self.size))
        scores = []
        for start, share, errors in zip(range(0, self.size, columns), self.shares, residuals.T, strict=True):
            scores.append(self.x.T * self._signs(errors, weights, share))
            # The line passes through a row for each coefficient by construction, which is no sign of density there.
            on_line = errors == 0
            counted = np.where(on_line, weights * max(1 - columns / max(on_line.sum(), 1), 0), weights)
            width = _bandwidth(errors, counted, share) if counted.any() else 0.0
            if width > 0:  # or else the fit is perfect, and no change of weights moves it
                density = np.exp(-0.5 * (errors / width) ** 2) / (width * np.sqrt(2 * np.pi))
                block = slice(start, start + columns)
                bread[block, block] = np.linalg.inv(self._sensitivity(counted, weights, density))
        return bread, np.vstack(scores)

    def _sensitivity(self, counted: Floats, weights: Floats, density: Floats) -> Floats:
        found, whole = cross_products(self.x, np.array([counted, weights]), density)
        # Where the rows on the line are nearly all that the kernel sees of some coefficient, they must stay.
        return whole if np.linalg.eigvals(np.linalg.solve(whole, found)).real.min() < _LEAST_SEEN else found

    def _signs(self, residuals: Floats, weights: Floats, share: float) -> Floats:
        """The slope of each row's loss. A row on the fitted line has the one that balances the others."""
        signs = share - (residuals < 0)
        on_line = residuals == 0
        signs[on_line] = 0
        x_on_line = self.x[on_line]
        pull = np.linalg.lstsq((x_on_line.T * weights[on_line]) @ x_on_line, -(weights * signs) @ self.x, rcond=None)[0]
        signs[on_line] = np.clip(x_on_line @ pull, share - 1, share)
        return signs

    def information_roots(self, coefficients: Floats, weights: Floats) -> Floats:
        return self.gradient(coefficients, self.rows).transpose(1, 0, 2)


def _bandwidth(residuals: Floats, weights: Floats, share: float) -> float:
    """Hall and Sheather's window of shares, at Kish's effective size, as a normal kernel of the same variance."""
    n = weights.sum() ** 2 / (weights @ weights)
    z = special.ndtri(share)
    density = np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)
    critical = special.ndtri(0.975)
    half = (critical**2 * 1.5 * density**2 / (2 * z**2 + 1) / n) ** (1 / 3)
    # The window must stay between 0 and 1.
    half = min(half, 0.9 * min(share, 1 - share))
    order = np.argsort(residuals)
    order = order[weights[order] > 0]
    running = np.cumsum(weights[order])
    running /= running[-1]
    while True:
        low, high = residuals[order[np.searchsorted(running, [share - half, min(share + half, 1)])]]
        if high > low or half >= 1:
            return float(high - low) / np.sqrt(12)
        half *= 2  # ties fill the window
