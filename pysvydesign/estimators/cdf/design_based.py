"""Design-consistent estimators: Horvitz-Thompson's, and those that a model assists. Numbers are Arnab's chapter 23."""

import numpy as np

from pysvydesign.arrays import Bools, Floats
from pysvydesign.errors import SurveyError, listing
from pysvydesign.estimators.cdf.conditional import Conditional
from pysvydesign.estimators.cdf.model import Data, Model, ResidualCDF
from pysvydesign.estimators.cdf.pointwise import Estimator


class HorvitzThompson(Estimator):
    """`weight` × (23.2.3) + (1 - `weight`) × the complement's estimator (23.2.5)."""

    def __init__(self, y: Floats, w: Floats, size: float, weight: float) -> None:
        self.y, self.w, self.size, self._complement = y, w, size, 1 - weight

    def estimate(self, t: Floats) -> Floats:
        return self.linearised(t)[0]

    def linearised(self, t: Floats) -> tuple[Floats, Floats]:
        influence = (self.indicators(t) - self._complement) / self.size
        return self._complement + influence @ self.w, influence


class Assisted(Estimator):
    """(Σ_s w e + a known part) / N, for residuals e of the indicator on some prediction of it."""

    def __init__(self, data: Data, model: Model) -> None:
        self.y, self.w, self.size, self.model = data.y, data.w, data.size, model

    def estimate(self, t: Floats) -> Floats:
        return self.linearised(t)[0]

    def residuals(self) -> tuple[Floats, Floats]:
        return self.model.fitted, self.model.residuals

    def _combine(self, residuals: Floats, known: Floats) -> tuple[Floats, Floats]:
        return (residuals @ self.w + known) / self.size, residuals / self.size


class Difference(Assisted):
    """(23.2.14), or with `ratio` (23.2.9). Where no sampled prediction is at or below t, the ratio is taken as 1."""

    def __init__(self, data: Data, model: Model, ratio: bool) -> None:
        super().__init__(data, model)
        self._ratio, self._predictions = ratio, np.sort(model.predict(data.frame, model.parameters))

    @property
    def span(self) -> tuple[float, float]:
        return float(min(self._predictions[0], self.y.min())), float(max(self._predictions[-1], self.y.max()))

    def linearised(self, t: Floats) -> tuple[Floats, Floats]:
        observed, predicted = self.indicators(t), self.model.fitted <= (t + self.model.nudge)[:, None]
        slope = np.ones(len(t))
        if self._ratio:
            below = predicted @ self.w
            slope = np.divide(observed @ self.w, below, out=slope, where=below != 0)
        known = np.searchsorted(self._predictions, t + self.model.nudge, side="right")
        return self._combine(observed - slope[:, None] * predicted, slope * known)


class ResidualAssisted(Assisted):
    """Rao, Kovar and Mantel's (23.2.25); with equal residual weights and no `conditional`, Dorfman's (23.2.29)."""

    def __init__(
        self, data: Data, model: Model, residual_weights: Floats, conditional: Conditional | None = None
    ) -> None:
        super().__init__(data, model)
        self.frame, self.cdf, self._conditional = (
            data.frame.collapsed(),
            ResidualCDF(model, residual_weights),
            conditional,
        )
        self.work = len(self.frame.counts)

    @property
    def span(self) -> tuple[float, float]:
        return self.cdf.span(self.frame)

    def linearised(self, t: Floats) -> tuple[Floats, Floats]:
        if self._conditional is None:
            predicted = self.cdf.in_sample(t)
        else:
            predicted = self._conditional.shares(self.cdf.order, self.cdf.ranks(t))
        return self._combine(self.indicators(t) - predicted, self.cdf.total(t, self.frame))


class ModelCalibration(ResidualAssisted):
    """Wu and Sitter's (23.2.41). Where the sample's predictions are all equal, the slope is taken as 1."""

    def _slope(self, observed: Floats, predicted: Floats) -> tuple[Floats, Floats]:
        """The regression's slope, and the centred predictions."""
        centred = predicted - (predicted @ self.w / self.w.sum())[:, None]
        varies = np.ptp(predicted, axis=1) > 0
        return np.divide(
            (centred * observed) @ self.w, centred**2 @ self.w, out=np.ones(len(observed)), where=varies
        ), centred

    def linearised(self, t: Floats) -> tuple[Floats, Floats]:
        observed, predicted = self.indicators(t), self.cdf.in_sample(t)
        slope = self._slope(observed, predicted)[0]
        return self._combine(observed - slope[:, None] * predicted, slope * self.cdf.total(t, self.frame))


class PseudoLikelihood(ModelCalibration):
    """Wu and Sitter's (23.2.42): the p that maximise Σ w log p, and give the predictions their population mean."""

    def _gaps(self, t: Floats) -> tuple[Floats, Floats, Bools]:
        """The predictions, their distances from the population mean, and where those have both signs."""
        predicted = self.cdf.in_sample(t)
        gaps = predicted - (self.cdf.total(t, self.frame) / self.size)[:, None]
        return predicted, gaps, (gaps.min(axis=1) < -1e-14) & (gaps.max(axis=1) > 1e-14)

    def check(self, t: Floats) -> None:
        t = t[(t >= self.y.min()) & (t < self.y.max())]  # elsewhere any p gives 0 or 1
        _, gaps, solvable = self._gaps(t)
        if (unsolved := t[~solvable & (np.abs(gaps).max(axis=1) > 1e-14)]).size:
            raise SurveyError(
                f"The pseudo-likelihood has no solution at {listing(f'{point:g}' for point in unsolved)}: the "
                "population's mean prediction lies outside the range of the sample's. Ask for points nearer the "
                'centre, or use method="model_calibration".'
            )

    def linearised(self, t: Floats) -> tuple[Floats, Floats]:
        """A point with no solution gets Hájek's estimate."""
        observed, (predicted, gaps, solvable) = self.indicators(t), self._gaps(t)
        shares = np.tile(self.w / self.w.sum(), (len(t), 1))
        shares[solvable] /= 1 + _multiplier(gaps[solvable], shares[0] if len(t) else shares)[:, None] * gaps[solvable]
        slope, centred = self._slope(observed, predicted)
        residuals = observed - (observed @ self.w / self.w.sum())[:, None] - (slope * solvable)[:, None] * centred
        return (shares * observed).sum(axis=1) / shares.sum(axis=1), residuals / self.w.sum()


def _multiplier(gaps: Floats, shares: Floats) -> Floats:
    """Each row's root of Σ d g / (1 + λ g), by Newton's method inside a shrinking bracket."""
    low, high = -1 / gaps.max(axis=1, initial=1e-300), -1 / gaps.min(axis=1, initial=-1e-300)
    root = np.zeros(len(gaps))
    for _ in range(200):
        terms = gaps / (1 + root[:, None] * gaps)
        value = terms @ shares
        low, high = np.where(value > 0, root, low), np.where(value < 0, root, high)
        step = value / (terms**2 @ shares)
        if (np.abs(step) <= 1e-14 * (1 + np.abs(root))).all():
            break
        root = np.where((root + step >= low) & (root + step <= high), root + step, (low + high) / 2)
        root = np.clip(root, -(1 - 1e-15) / gaps.max(axis=1), -(1 - 1e-15) / gaps.min(axis=1))
    return root
