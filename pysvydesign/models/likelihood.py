"""Newton's method for a weighted likelihood: with care for one set of weights, and at speed for many."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from functools import cache

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, Ints
from pysvydesign.models.base import Cause, FitFailure, Model

_BLOCK = 65_536  # entries
_FEW_SETS = 4
_FEW_ENTRIES = 8_192  # for which the fewest calls are fastest
#: Past this, the products of all pairs of columns take more memory than sharing them is worth.
_MOST_PAIRED = 200
_MOST_STEPS = 200
_MOST_HALVINGS = 50
#: A step this small, beside the coefficients, is the last: Newton's method then squares the error.
_CONVERGED = 1e-9
_SETTLED = 1e-3
#: A step that promises less than this, beside the information at the start, gains nothing.
_NO_GAIN = 1e-10
_LONG_STEP = 1e-5
#: Near a maximum, steps shrink as soon as they stop gaining. So many long ones that gain nothing mean there is none.
_MOST_IDLE_STEPS = 4
_SINGULAR = 1e-14
#: A step moves a row's predictor by at most this, and half its size. Far in a tail the likelihood is flat to
#: rounding, so a leap there could pass for a maximum where there is none, or for separation where there is one.
_STRIDE = 4.0
#: A start that puts a predictor beyond this is already in such a tail.
_FAR_START = 8.0
#: A replicate is refitted until its error is this share of its distance from the full sample's fit.
_REPLICATE_ERROR = 1e-8
_MOST_SHARED_STEPS = 25


def row_blocks(rows: int, width: int, least: int = 256) -> Iterator[slice]:
    """Blocks that stay in the processor's cache."""
    step = max(least, _BLOCK // max(width, 1))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def weighted(weights: Floats, values: Floats | float) -> Floats:
    """The product, in which a row without weight adds nothing even where its value is undefined."""
    product = weights * values
    if math.isfinite(product.sum()):
        return product
    return np.where(weights == 0, 0, product)


def weighted_totals(weights: Floats, values: Floats, x: Floats) -> Floats:
    """`weighted(weights, values) @ x`, which looks for undefined values in the few totals."""
    totals = (weights * values) @ x
    return totals if math.isfinite(totals.sum()) else weighted(weights, values) @ x


@cache
def upper_pairs(count: int) -> tuple[Ints, ...]:
    """Each pair of positions once, and each position with itself."""
    return np.triu_indices(count)


def _length(vector: Floats) -> float:
    return math.sqrt(vector @ vector)


def cross_products(x: Floats, weights: Floats, factor: Floats | float = 1.0) -> Floats:
    """Σ weight × factor × x x' for each of (sets, rows) weights.

    The products of pairs of columns are the same for every set, so one matrix product serves them all.
    """
    rows, columns = x.shape
    if len(weights) * x.size <= _FEW_ENTRIES:
        return (x.T * weighted(weights, factor)[:, None]) @ x
    found = np.zeros((len(weights), columns, columns))
    if len(weights) <= _FEW_SETS or columns > _MOST_PAIRED:
        for total, part in zip(found, weighted(weights, factor), strict=True):
            roots = np.sqrt(np.abs(part))
            for block in row_blocks(rows, columns, least=max(columns, 256)):
                scaled = x[block].T * roots[block]
                total += scaled @ scaled.T  # numpy works out only half of a product with its own transpose
            negative = part < 0
            if negative.any():
                total += 2 * (x[negative].T * part[negative]) @ x[negative]
        return found

    first, second = upper_pairs(columns)
    factors = np.broadcast_to(factor, rows)
    sums = np.zeros((len(weights), len(first)))
    for block in row_blocks(rows, len(first) // 4):
        part = x[block].T
        scaled = part * factors[block]
        pairs = np.empty((len(first), part.shape[1]))
        start = 0
        for column in range(columns):
            stop = start + columns - column
            np.multiply(scaled[column], part[column:], out=pairs[start:stop])
            start = stop
        sums += weights[:, block] @ pairs.T
    found[:, first, second] = sums
    found[:, second, first] = sums
    return found


class Likelihood(Model):
    """A model that maximises a weighted log-likelihood."""

    #: The size of a change in the linear predictor that matters.
    unit = 1.0
    #: Whether the likelihood can rise for ever as a fitted value nears the end of its range.
    can_separate = True
    #: Whether the scores are linear in the coefficients, so that one step solves them.
    is_linear = False

    @abstractmethod
    def starts(self, weights: Floats) -> list[Floats]:
        """Places to start from. One has no slopes, so that it suits any smaller model too."""

    @abstractmethod
    def objective(self, coefficients: Floats, weights: Floats) -> float:
        """The log-likelihood, up to a constant; not finite where the coefficients are impossible."""

    @abstractmethod
    def scores(self, coefficients: Floats, weights: Floats) -> Floats:
        """Its gradient for (sets, rows) weights, at (sets, size) coefficients or at (1, size) that all share."""

    @abstractmethod
    def curvature(self, coefficients: Floats, weights: Floats) -> Floats:
        """The (sets, size, size) observed information at one vector of coefficients, for (sets, rows) weights."""

    @abstractmethod
    def row_scores(self, coefficients: Floats, weights: Floats) -> Floats:
        """The (size, rows) derivatives of the gradient with respect to each row's weight."""

    def information(self, coefficients: Floats, weights: Floats) -> Floats:
        """The information that the sandwich and the likelihood-ratio test use."""
        return self.curvature(coefficients, weights[None])[0]

    def strays(self, coefficients: Floats, weights: Floats) -> bool:
        """Whether a fitted value has left the response's range."""
        return False

    def sandwich(self, coefficients: Floats, weights: Floats) -> tuple[Floats, Floats]:
        return np.linalg.inv(self.information(coefficients, weights)), self.row_scores(coefficients, weights)

    def fit(self, weights: Floats, start: Floats | None = None) -> Floats:
        if start is not None and not (self.can_separate and self._predictor_sizes(start).max() > _FAR_START):
            try:
                return self._checked(self._climb(weights, start, np.eye(self.size)), weights)
            except FitFailure:
                pass  # a poor start must not be taken for a fault of the data
        return self.fit_within(weights, np.eye(self.size))

    def fit_within(self, weights: Floats, span: Floats) -> Floats:
        """The best coefficients among the combinations of some orthonormal columns."""
        starts = [span @ (span.T @ start) for start in self.starts(weights)]
        if len(starts) == 1:
            return self._checked(self._climb(weights, starts[0], span), weights)
        heights = np.array([self.objective(start, weights) for start in starts])
        best = int(np.argmax(np.where(np.isfinite(heights), heights, -np.inf)))
        return self._checked(self._climb(weights, starts[best], span, heights[best]), weights)

    def _checked(self, coefficients: Floats, weights: Floats) -> Floats:
        if self.strays(coefficients, weights):
            raise FitFailure("range")
        return coefficients

    def _climb(self, weights: Floats, start: Floats, span: Floats, height: float | None = None) -> Floats:
        """`height` is the objective at the start, if that is known."""
        coefficients = start
        if height is None:
            height = 0.0 if self.is_linear else self.objective(start, weights)
        if not np.isfinite(height):
            raise FitFailure("range")
        step = None
        negligible = 0.0
        idle = 0
        curvature = None
        for _ in range(_MOST_STEPS):
            score = self.scores(coefficients[None], weights[None])[0] @ span
            if curvature is not None and step is not None:
                # If the last matrix gives a step that is tiny, and far shorter than the last, a new one would too.
                last = span @ np.linalg.solve(curvature, score)
                if _length(last) <= min(self._tiny(coefficients), _SETTLED * _length(step)):
                    return coefficients + last
            curvature = self._usable_curvature(coefficients, weights, span)
            if curvature is None:
                raise self._failure(coefficients, weights, step)
            if step is None:
                negligible = _NO_GAIN * np.abs(curvature.diagonal()).sum() / len(curvature) * self.unit**2
            move = np.linalg.solve(curvature, score)
            step = span @ move
            length = _length(step)
            if self.is_linear or length <= self._tiny(coefficients):
                return coefficients + step
            is_idle = abs(score @ move) < negligible and length > _LONG_STEP * self.unit
            idle = idle + 1 if is_idle else 0
            if idle == _MOST_IDLE_STEPS:
                raise self._failure(coefficients, weights, step)
            coefficients, height = self._halved(coefficients, height, self._shortened(coefficients, step), weights)
        raise FitFailure("range" if self.strays(coefficients, weights) else "convergence")

    def _predictor_sizes(self, coefficients: Floats) -> Floats:
        """The size of each row's x'β in each equation, and of each threshold."""
        slopes = self.size - self.thresholds
        predictors = coefficients[:slopes].reshape(self.equations, -1) @ self.x.T
        return np.abs(np.concatenate([predictors.ravel(), coefficients[slopes:]]))

    def _shortened(self, coefficients: Floats, step: Floats) -> Floats:
        # The basis is orthonormal, so no row moves by more than √rows times the step's length.
        if not self.can_separate or _length(step) * math.sqrt(len(self.x)) <= _STRIDE:
            return step
        moves = self._predictor_sizes(step)
        if moves.max() <= _STRIDE:
            return step
        return step / max(np.max(moves / (_STRIDE + self._predictor_sizes(coefficients) / 2)), 1)

    def _tiny(self, coefficients: Floats) -> float:
        return _CONVERGED * (_length(coefficients) + self.unit)

    def _usable_curvature(self, coefficients: Floats, weights: Floats, span: Floats) -> Floats | None:
        """Newton's matrix where it points uphill, or else Fisher's. None if both are singular."""
        observed = span.T @ self.curvature(coefficients, weights[None])[0] @ span
        if _is_regular(observed[None], _SINGULAR, definite=not self.is_linear)[0]:
            return observed
        expected = span.T @ self.information(coefficients, weights) @ span
        if not _is_regular(expected[None], _SINGULAR, definite=False)[0]:
            return None
        values, vectors = np.linalg.eigh(expected)
        return (vectors * np.abs(values)) @ vectors.T

    def _halved(self, coefficients: Floats, height: float, step: Floats, weights: Floats) -> tuple[Floats, float]:
        """The longest of the step, its half, its quarter and so on that does not go downhill."""
        rounding = 1e-13 * (abs(height) + np.abs(weights).sum())
        for halving in range(_MOST_HALVINGS):
            trial = coefficients + step / 2**halving
            reached = self.objective(trial, weights)
            if math.isfinite(reached) and reached >= height - rounding:
                return trial, reached
        raise FitFailure("range" if self.strays(coefficients + step, weights) else "convergence")

    def _failure(self, coefficients: Floats, weights: Floats, step: Floats | None) -> FitFailure:
        """Why the likelihood is flat here."""
        if step is None:
            return FitFailure("singular")
        if self.strays(coefficients, weights):
            return FitFailure("range")
        return FitFailure("separation", step) if self.can_separate else FitFailure("convergence")

    def refit(self, coefficients: Floats, weights: Floats) -> tuple[Floats, dict[int, Cause]]:
        curvatures = self.curvature(coefficients, weights)
        regular = _is_regular(curvatures, 1e-11, definite=not self.is_linear)
        curvatures[~regular] = np.eye(self.size)
        found, settled = self._shared_steps(coefficients, weights, np.linalg.inv(curvatures), regular)
        causes: dict[int, Cause] = {}
        for position in np.flatnonzero(~settled).tolist():
            try:
                found[position] = self._climb(weights[position], coefficients, np.eye(self.size))
            except FitFailure as failure:
                causes[position] = failure.cause
        return found, causes

    def _shared_steps(self, start: Floats, weights: Floats, inverses: Floats, regular: Bools) -> tuple[Floats, Bools]:
        """Steps for all sets together, each with its own information at the start, for as long as they shrink fast.

        Returns where each set got to, and whether that is its solution.
        """
        steps = np.einsum("sij,sj->si", inverses, self.scores(start[None], weights))
        found = start + steps
        if self.is_linear:
            return found, regular
        lengths = np.linalg.norm(steps, axis=1)
        allowed = _REPLICATE_ERROR * lengths + 1e-14 * (_length(start) + self.unit)
        settled = regular & (lengths <= allowed)
        active = np.flatnonzero(regular & ~settled)
        for _ in range(_MOST_SHARED_STEPS):
            if not len(active):
                break
            active_weights = weights if len(active) == len(weights) else weights[active]
            steps = np.einsum("sij,sj->si", inverses[active], self.scores(found[active], active_weights))
            found[active] += steps
            latest = np.linalg.norm(steps, axis=1)
            rate = latest / lengths[active]
            lengths[active] = latest
            shrinking = rate < 0.6
            settled[active] = shrinking & (latest * rate <= allowed[active] * (1 - rate))
            active = active[shrinking & ~settled[active]]
        return found, settled


def _is_regular(matrices: Floats, tolerance: float, definite: bool) -> Bools:
    finite = np.isfinite(matrices.sum(axis=(1, 2)))
    values = np.linalg.eigvalsh(np.where(finite[:, None, None], matrices, 0))
    sizes = np.abs(values)
    return (values if definite else sizes).min(axis=1) > tolerance * sizes.max(axis=1)
