"""Calibration, as linearisation sees it: scores are replaced by their residuals on the calibration variables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysvydesign.arrays import Floats, Ints
from pysvydesign.variance.contract import Rows
from pysvydesign.variance.forms import Form, Lonely
from pysvydesign.variance.tally import Tally


@dataclass(frozen=True)
class Calibrated:
    """One calibration: its variables, and the weights on either side of it."""

    regressors: Tally
    before: Floats
    after: Floats

    @cached_property
    def shrink(self) -> Floats:
        """Takes a score under the new weights back to the old ones."""
        return np.divide(self.before, self.after, out=np.zeros(len(self.after)), where=self.after != 0)


def inverse_gram(gram: Floats) -> Floats:
    """A generalised inverse that judges collinearity whatever the units of the variables."""
    diagonal = np.diagonal(gram)
    if np.count_nonzero(gram) == np.count_nonzero(diagonal):
        return np.diag(np.divide(1, diagonal, out=np.zeros(len(gram)), where=diagonal != 0))
    root = np.sqrt(np.where(diagonal == 0, 1, np.abs(diagonal)))
    scale = np.outer(root, root)
    return np.linalg.pinv(gram / scale, 1e-12, hermitian=True) / scale


class Residuals:
    """Residual totals by unit are z - P B, where P is `fitted` and B is linear in the rows' scores z.

    By the chain rule the last calibration is undone first, so B is `mix` times the raw cross-products.
    """

    def __init__(self, steps: tuple[Calibrated, ...], unit: Ints, form: Form, lonely: Lonely | None) -> None:
        self.steps, self.form, self.lonely = steps[::-1], form, lonely
        self.fitted = np.hstack([step.regressors.sums(step.after, unit, form.units) for step in self.steps])
        bounds = np.cumsum([0, *(step.regressors.width for step in self.steps)])
        self.mix = np.zeros((bounds[-1], bounds[-1]))
        for position, step in enumerate(self.steps):
            own = slice(bounds[position], bounds[position + 1])
            inverse = inverse_gram(step.regressors.cross(step.regressors, step.before)[:, 0])
            self.mix[own, own] = inverse
            for earlier, undone in enumerate(self.steps[:position]):
                overlap = step.regressors.cross(undone.regressors, step.shrink * undone.after)[:, 0]
                self.mix[own] -= inverse @ overlap @ self.mix[bounds[earlier] : bounds[earlier + 1]]

    def coefficients(self, tally: Tally, weights: Floats, rows: Rows) -> Floats:
        """B for each (domain, column) of a tally."""
        products = [
            step.regressors.take(rows.index).cross(tally, weights * rows.take(step.shrink), rows.domain, rows.count)
            for step in self.steps
        ]
        stacked = np.concatenate(products)
        return (self.mix @ stacked.reshape(len(stacked), -1)).reshape(stacked.shape)

    def row_coefficients(self, index: Ints, scores: Floats) -> Floats:
        """Each row's share of B, as (rows, regressors)."""
        shares, start = np.zeros((len(index), len(self.mix))), 0
        for step in self.steps:
            block = self.mix.T[start : start + step.regressors.width]
            shares += step.regressors.take(index).times(block, len(index)) * (scores * step.shrink[index])[:, None]
            start += step.regressors.width
        return shares

    @cached_property
    def pulled(self) -> Floats:
        """Q P."""
        return self.form.product(self.fitted, self.lonely)

    @cached_property
    def gram(self) -> Floats:
        """P' Q P."""
        return self.fitted.T @ self.pulled
