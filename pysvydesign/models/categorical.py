"""Models of a categorical response: the cumulative link model and the multinomial logit."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.core.errors import SurveyError, listing
from pysvydesign.models.base import Covariates
from pysvydesign.models.families import Binomial, link_named, upper_tail
from pysvydesign.models.likelihood import Likelihood, cross_products, row_blocks, upper_pairs, weighted, weighted_totals


def require_categories(level: Ints, name: str, labels: Sequence[object]) -> None:
    """Every category must have rows, or its coefficients would have no finite estimate."""
    counts = np.bincount(level, minlength=len(labels))
    if empty := [repr(label) for label, count in zip(labels, counts, strict=True) if not count]:
        raise SurveyError(
            f"No fitted row has {name} = {listing(empty)}, so its chance cannot be modelled. Merge it with another "
            "category, or list the others in factor(..., levels=)."
        )


class _Categorical(Likelihood):
    """A model that predicts the chance of each category."""

    has_r_squared = True
    is_categorical = True

    def information_roots(self, coefficients: Floats, weights: Floats) -> Floats:
        """A draw among categories has the information Σ p' p' / p."""
        chances = self.predict(coefficients, self.rows)
        gradient = self.gradient(coefficients, self.rows)
        gradient /= np.sqrt(np.where(chances > 0, chances, np.inf))[:, :, None]
        return gradient.transpose(1, 0, 2)


class CumulativeLink(_Categorical):
    """P(Y ≤ k) = F(ζ_k - x'β).

    A row's level lies between two cuts, ζ - x'β. The first level has no lower cut, and the last no upper.
    """

    def __init__(self, rows: Covariates, level: Ints, levels: int, link: str) -> None:
        super().__init__(rows, rows.x.mean(axis=0, keepdims=True))
        self.y = level
        self.thresholds = levels - 1
        self.family = Binomial(link)
        self._has_upper = level < self.thresholds
        self._has_lower = level > 0
        self._last: tuple[bytes, tuple[Floats, ...]] = (b"", ())
        # The derivative of each row's cuts with respect to the coefficients.
        self._upper = np.hstack([-self.x, level[:, None] == np.arange(self.thresholds)])
        self._lower = np.hstack([-self.x, level[:, None] == np.arange(1, levels)])

    @classmethod
    def build(
        cls, rows: Ints, covariates: Covariates, level: Ints, name: str, labels: Sequence[object], link: str
    ) -> Self:
        require_categories(level[rows], name, labels)
        return cls(covariates, level[rows], len(labels), link)

    @property
    def report(self) -> Floats:
        assert self.basis.centres is not None
        uncentring = np.repeat(self.basis.centres @ self.basis.transform, self.thresholds, axis=0)
        return np.vstack([super().report, np.hstack([uncentring, np.eye(self.thresholds)])])

    def starts(self, weights: Floats) -> list[Floats]:
        running = np.cumsum(np.bincount(self.y, np.abs(weights)))
        thresholds = link_named(self.family.link)(running[:-1] / running[-1]) + self.rows.offset.mean()
        return [np.concatenate([np.zeros(self.x.shape[1]), thresholds])]

    def _cuts(self, coefficients: Floats, rows: slice) -> tuple[Floats, Floats, Floats]:
        """The upper cut, the lower cut, and the chance between them, which is NaN if they are out of order."""
        upper = coefficients @ self._upper[rows].T - self.rows.offset[rows]
        lower = coefficients @ self._lower[rows].T - self.rows.offset[rows]
        has_upper = self._has_upper[rows]
        has_lower = self._has_lower[rows]
        link = self.family.link
        from_below = np.where(has_upper, self.family.mean(upper), 1) - has_lower * self.family.mean(lower)
        from_above = upper_tail(link, lower) - has_upper * upper_tail(link, upper)
        chance = np.where(has_lower & (lower > 0), from_above, from_below)
        return upper, lower, np.where(chance > 0, chance, np.nan)

    def _pulls(self, upper: Floats, lower: Floats, chance: Floats, rows: slice) -> tuple[Floats, Floats]:
        """The derivatives of the log-likelihood with respect to the upper cut and, with its sign turned, the lower."""
        on_upper = self._has_upper[rows] * self.family.slope(upper) / chance
        on_lower = self._has_lower[rows] * self.family.slope(lower) / chance
        return on_upper, on_lower

    def _at(self, coefficients: Floats) -> tuple[Floats, ...]:
        """All rows' cuts, chances and pulls. The last are kept, since a step asks for them three times."""
        key = coefficients.tobytes()
        last = self._last
        if last[0] != key:
            cuts = self._cuts(coefficients, slice(None))
            last = self._last = (key, (*cuts, *self._pulls(*cuts, slice(None))))
        return last[1]

    def objective(self, coefficients: Floats, weights: Floats) -> float:
        return float(weighted(weights, np.log(self._at(coefficients)[2])).sum())

    def scores(self, coefficients: Floats, weights: Floats) -> Floats:
        if len(coefficients) == 1:
            on_upper, on_lower = self._at(coefficients[0])[3:]
            return weighted_totals(weights, on_upper, self._upper) - weighted_totals(weights, on_lower, self._lower)
        totals = np.zeros((len(weights), self.size))
        for rows in row_blocks(len(self.y), 2 * len(weights)):
            on_upper, on_lower = self._pulls(*self._cuts(coefficients, rows), rows)
            totals += weighted_totals(weights[:, rows], on_upper, self._upper[rows])
            totals -= weighted_totals(weights[:, rows], on_lower, self._lower[rows])
        return totals

    def row_scores(self, coefficients: Floats, weights: Floats) -> Floats:
        on_upper, on_lower = self._at(coefficients)[3:]
        return self._upper.T * on_upper - self._lower.T * on_lower

    def curvature(self, coefficients: Floats, weights: Floats) -> Floats:
        upper, lower, chance = self._at(coefficients)[:3]
        bend = self.family.bend
        found = cross_products(self.row_scores(coefficients, weights).T, weights)
        found -= cross_products(self._upper, weights, self._has_upper * bend(upper) / chance)
        found += cross_products(self._lower, weights, self._has_lower * bend(lower) / chance)
        return found

    def _all_cuts(self, coefficients: Floats, rows: Covariates) -> Floats:
        """(thresholds, rows), after any axis that the coefficients have for sets."""
        predictor = coefficients[..., : -self.thresholds] @ rows.x.T + rows.offset
        return coefficients[..., -self.thresholds :, None] - predictor[..., None, :]

    def predict(self, coefficients: Floats, rows: Covariates) -> Floats:
        below = self.family.mean(self._all_cuts(coefficients, rows))
        chances = np.ones((*coefficients.shape[:-1], self.thresholds + 1, len(rows.x)))
        chances[..., :-1, :] = below
        chances[..., 1:, :] -= below
        return chances.mT

    def gradient(self, coefficients: Floats, rows: Covariates) -> Floats:
        density = self.family.slope(self._all_cuts(coefficients, rows)).T[:, :, None]
        found = np.zeros((len(rows.x), self.thresholds + 1, self.size))
        below = np.concatenate([-density * rows.x[:, None], density * np.eye(self.thresholds)], axis=2)
        found[:, :-1] = below
        found[:, 1:] -= below
        return found


class MultinomialLogit(_Categorical):
    """log P(Y = k) / P(Y = first) = x'β_k."""

    def __init__(self, rows: Covariates, level: Ints, levels: int) -> None:
        super().__init__(rows)
        self.y = level
        self.equations = levels - 1
        self._observed = (level == np.arange(1, levels)[:, None]).astype(float)

    @classmethod
    def build(cls, rows: Ints, covariates: Covariates, level: Ints, name: str, labels: Sequence[object]) -> Self:
        require_categories(level[rows], name, labels)
        return cls(covariates, level[rows], len(labels))

    def starts(self, weights: Floats) -> list[Floats]:
        totals = np.bincount(self.y, np.abs(weights))
        return [np.outer(np.log(totals[1:] / totals[0]), self.x.mean(axis=0)).ravel()]

    def _predictors(self, coefficients: Floats, x: Floats) -> Floats:
        """(levels, sets, rows), less each row's largest, so that none overflows."""
        slopes = coefficients.reshape(-1, self.equations, x.shape[1]).swapaxes(0, 1)
        predictors = np.zeros((self.equations + 1, slopes.shape[1], len(x)))
        np.matmul(slopes, x.T, out=predictors[1:])
        predictors -= predictors.max(axis=0)
        return predictors

    def _chances(self, coefficients: Floats, x: Floats) -> Floats:
        chances = self._predictors(coefficients, x)
        np.exp(chances, out=chances)
        chances /= chances.sum(axis=0)
        return chances

    def objective(self, coefficients: Floats, weights: Floats) -> float:
        predictors = self._predictors(coefficients, self.x)[:, 0]
        return float(weights @ (predictors[self.y, np.arange(len(self.y))] - np.log(np.exp(predictors).sum(axis=0))))

    def scores(self, coefficients: Floats, weights: Floats) -> Floats:
        totals = np.zeros((self.equations, len(weights), self.x.shape[1]))
        for rows in row_blocks(len(self.y), self.equations * len(weights)):
            residuals = self._observed[:, None, rows] - self._chances(coefficients, self.x[rows])[1:]
            totals += (weights[:, rows] * residuals) @ self.x[rows]
        return totals.swapaxes(0, 1).reshape(len(weights), -1)

    def row_scores(self, coefficients: Floats, weights: Floats) -> Floats:
        residuals = self._observed - self._chances(coefficients, self.x)[1:, 0]
        return (residuals[:, None] * self.x.T).reshape(self.size, -1)

    def curvature(self, coefficients: Floats, weights: Floats) -> Floats:
        chances = self._chances(coefficients, self.x)[1:, 0]
        columns = self.x.shape[1]
        found = np.empty((len(weights), self.equations, columns, self.equations, columns))
        for one, other in zip(*upper_pairs(self.equations), strict=True):
            block = cross_products(self.x, weights, chances[one] * ((one == other) - chances[other]))
            found[:, one, :, other] = block
            found[:, other, :, one] = block
        return found.reshape(len(weights), self.size, self.size)

    def predict(self, coefficients: Floats, rows: Covariates) -> Floats:
        chances = self._chances(coefficients, rows.x).transpose(1, 2, 0)
        return chances if coefficients.ndim > 1 else chances[0]

    def gradient(self, coefficients: Floats, rows: Covariates) -> Floats:
        chances = self.predict(coefficients, rows)
        by_predictor = chances[:, :, None] * (np.eye(self.equations + 1)[:, 1:] - chances[:, None, 1:])
        return (by_predictor[..., None] * rows.x[:, None, None]).reshape(len(chances), -1, self.size)
