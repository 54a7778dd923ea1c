"""Kernel estimators of a CDF. Each is a weighted sum over the sample, with weights that do not depend on t."""

import numpy as np
from scipy import special

from pysvydesign.arrays import Floats
from pysvydesign.estimators.cdf.model import Data
from pysvydesign.estimators.cdf.pointwise import Estimator
from pysvydesign.estimators.cdf.smoother import Smoother


class KernelWeighted(Estimator):
    """Σ_s own × I + Σ_U fit - Σ_s own × fit, over N: `own` is 1 for Kuo, 0 for Kuk and w for Breidt and Opsomer."""

    def __init__(self, data: Data, smoother: Smoother, own: Floats) -> None:
        self.y, self.w, self.size, self.smoother = data.y, data.w, data.size, smoother
        frame, order = data.frame.collapsed(), np.argsort(smoother.x)
        self.weights = own + smoother.total(frame.leading, frame.counts)
        if own.any():
            self.weights -= smoother.total(smoother.x[order], own[order])
        self.irregular = bool(self.weights.min() < 0)
        #: The frame's units with no sampled neighbour, which rest on the nearest rows however far those are.
        self.stranded = int(frame.counts[smoother.distance(frame.leading) > smoother.reach].sum())

    def estimate(self, t: Floats) -> Floats:
        return self.indicators(t) @ self.weights / self.size

    def linearised(self, t: Floats) -> tuple[Floats, Floats]:
        observed = self.indicators(t)
        return observed @ self.weights / self.size, self._influence(observed) / self.size

    def _influence(self, observed: Floats) -> Floats:
        return self.smoother.residuals(observed, standardised=True) * (self.weights / self.w)

    def residuals(self) -> tuple[Floats, Floats]:
        residuals = self.smoother.residuals(self.y[None])[0]
        return self.y - residuals, residuals


class Kuo(KernelWeighted):
    """(23.2.37)."""

    def __init__(self, data: Data, bandwidth: float) -> None:
        equal = np.ones(len(data.y))
        super().__init__(data, Smoother(data.sample.leading, equal, bandwidth), equal)


class Kuk(KernelWeighted):
    """(23.2.38), which smooths the indicator too."""

    def __init__(self, data: Data, x_bandwidth: float, y_bandwidth: float) -> None:
        super().__init__(data, Smoother(data.sample.leading, data.w, x_bandwidth, logistic=True), np.zeros(len(data.y)))
        self.y_bandwidth = y_bandwidth

    @property
    def span(self) -> tuple[float, float]:
        return float(self.y.min() - 14 * self.y_bandwidth), float(self.y.max() + 14 * self.y_bandwidth)

    def indicators(self, t: Floats) -> Floats:
        return special.expit((t[:, None] - self.y) / self.y_bandwidth)


class LocalPolynomial(KernelWeighted):
    """Breidt and Opsomer's (23.2.35), with the variance (23.2.36) of its plain residuals."""

    def __init__(self, data: Data, bandwidth: float, degree: int) -> None:
        super().__init__(data, Smoother(data.sample.leading, data.w, bandwidth, degree), data.w)
        self.irregular = True

    def _influence(self, observed: Floats) -> Floats:
        return self.smoother.residuals(observed)
