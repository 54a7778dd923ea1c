"""Solves for weights that meet known totals. Arrays only."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import special

from pysvydesign.core.arrays import Bools, Floats, Ints
from pysvydesign.core.errors import SurveyError, listing
from pysvydesign.variance.contract import Adjustment
from pysvydesign.variance.gram import NARROW, Inverse, Split, inverse_gram, roots, squares
from pysvydesign.variance.linearisation import Linearisation
from pysvydesign.variance.tally import Cells, Entry, Tally

_CACHED = 1 << 16  # entries of a piece of work that stays in the processor's cache
_MOST_DECOMPOSED = 100  # columns; beyond them, conjugate gradients are quicker
_MOST_PAIRED = 8  # variables, whose products in pairs are held for every row
_MOST_GRADIENTS = 500
_TOLERANCE = 1e-11  # of each total, relative to the sum of its absolute terms
_LEAST_SLOPE = 1e-6
_MOST_ITERATIONS = 100
_MOST_IN_BLOCK = 12  # a replicate that needs more is solved alone, so that an impossible one fails soon


class _Regressors(ABC):
    """The variables of a calibration as a matrix X, for a block of sets of weights at once.

    Weights are (sets, rows), and totals and multipliers (sets, columns).
    """

    @staticmethod
    def of(tally: Tally, rows: int) -> "_Regressors":
        is_compact = tally.width <= 3 * len(tally.entries) or rows * tally.width <= _CACHED
        if is_compact and tally.width <= max(NARROW, 2 * len(tally.entries)):
            return _Dense(tally, rows)
        return _Sparse(tally, rows)

    @abstractmethod
    def times(self, multipliers: Floats) -> Floats: ...

    @abstractmethod
    def sums(self, weights: Floats) -> Floats: ...

    @abstractmethod
    def absolute_sums(self, weights: Floats) -> Floats:
        """The totals of |X|."""

    @abstractmethod
    def solve(self, weights: Floats, totals: Floats) -> Floats:
        """The multipliers λ for which X'WX λ gives the totals."""


class _Dense(_Regressors):
    def __init__(self, tally: Tally, rows: int) -> None:
        self._columns = np.zeros((tally.width, rows))
        for column, amount in tally.entries:
            where = slice(None) if isinstance(column, int) else np.arange(rows)
            self._columns[column, where] += 1 if amount is None else amount

    def _pieces(self, sets: int) -> Iterator[tuple[slice, Floats]]:
        width, rows = self._columns.shape
        step = max(_CACHED // (sets * width), 256)
        for start in range(0, rows, step):
            yield slice(start, start + step), self._columns[:, start : start + step]

    def times(self, multipliers: Floats) -> Floats:
        return multipliers @ self._columns

    def sums(self, weights: Floats) -> Floats:
        return weights @ self._columns.T

    def absolute_sums(self, weights: Floats) -> Floats:
        return np.sum([weights[:, rows] @ np.abs(piece).T for rows, piece in self._pieces(1)], axis=0)

    def solve(self, weights: Floats, totals: Floats) -> Floats:
        sets, width = totals.shape
        grams = np.zeros((sets * width, width))
        for rows, piece in self._pieces(sets):
            grams += (weights[:, None, rows] * piece).reshape(sets * width, -1) @ piece.T
        return (inverse_gram(grams.reshape(sets, width, width)) @ totals[..., None])[..., 0]


class _Sparse(_Regressors):
    def __init__(self, tally: Tally, rows: int) -> None:
        self._tally = tally
        self._matrix = tally.sparse(rows)
        self._transposed = self._matrix.T
        self._split = Split.of(tally) if tally.width > NARROW else None

    def times(self, multipliers: Floats) -> Floats:
        return np.stack([self._matrix @ one_set for one_set in multipliers])

    def sums(self, weights: Floats) -> Floats:
        return np.stack([self._transposed @ one_set for one_set in weights])

    def absolute_sums(self, weights: Floats) -> Floats:
        magnitudes = self._tally.absolute()
        return np.concatenate([magnitudes.sums(one_set) for one_set in weights])

    def solve(self, weights: Floats, totals: Floats) -> Floats:
        return np.stack([self._solve_one(*pair) for pair in zip(weights, totals, strict=True)])

    def _solve_one(self, weights: Floats, totals: Floats) -> Floats:
        if self._split is None:
            return Inverse.of(self._tally, weights) @ totals
        if self._split.rest.width > _MOST_DECOMPOSED and (found := self._by_gradients(weights, totals)) is not None:
            return found
        return (self._split.inverse(weights) or Inverse.of(self._tally, weights)) @ totals

    def _by_gradients(self, weights: Floats, totals: Floats) -> Floats | None:
        """Four digits, which are enough for a step of Newton's. None if there seems to be no solution."""
        from scipy.sparse.linalg import LinearOperator, cg

        root = roots(squares(self._tally, weights))

        def product(vector: Floats) -> Floats:
            return self._transposed @ (weights * (self._matrix @ (vector / root))) / root

        gram = LinearOperator((len(root), len(root)), product, dtype=float)
        with np.errstate(all="ignore"):
            solution, failed = cg(gram, totals / root, rtol=1e-4, maxiter=_MOST_GRADIENTS)
        # Without a solution the iterates grow until rounding makes the residual that cg tracks look small.
        if failed or np.linalg.norm(product(solution) - totals / root) > 1e-3 * np.linalg.norm(totals / root):
            return None
        return solution / root


@dataclass(frozen=True)
class _Attempt:
    """Where Newton's method ended, for each set of weights."""

    multipliers: Floats
    shortfall: Floats
    #: What each shortfall is judged against.
    scale: Floats

    @property
    def misses(self) -> Floats:
        return np.abs(self.shortfall / self.scale)

    @property
    def is_met(self) -> Bools:
        return self.misses.max(axis=1) < _TOLERANCE


@dataclass(frozen=True)
class _Dual:
    """Deville and Särndal's weights d g(q x'λ), by Newton's method on the convex dual.

    With G the integral of g, λ minimises Σ d G(q x'λ) / q - t'λ for the totals t. The gradient is minus the
    shortfall t - Σ d g x, and the Hessian is Σ d q g' x x'.
    """

    regressors: _Regressors
    calfun: str
    bounds: tuple[Any, Any]
    leeway: Floats | None

    def factors(self, multipliers: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's g, with its derivative and its integral in x'λ."""
        predictor = self.regressors.times(multipliers)
        if self.leeway is None:
            return self._shape(predictor)
        factor, slope, integral = self._shape(predictor * self.leeway)
        is_free = self.leeway > 0
        integral = np.divide(integral, self.leeway, out=predictor, where=is_free)
        return np.where(is_free, factor, 1), slope, integral

    def _shape(self, predictor: Floats) -> tuple[Floats, Floats, Floats]:
        low, high = self.bounds
        if self.calfun == "logit":
            steepness = (high - low) / ((1 - low) * (high - 1))
            logit = steepness * predictor + np.log((1 - low) / (high - 1))
            share = special.expit(logit)
            integral = low * predictor + (high - low) / steepness * np.logaddexp(0, logit)
            return low + (high - low) * share, (high - low) * steepness * share * (1 - share), integral
        if self.calfun == "linear":
            least = low - 1
            most = high - 1
        else:
            least = np.log(np.maximum(low, np.exp(-200)))
            most = np.minimum(np.log(high), 200)
        if np.max(least) <= predictor.min() and predictor.max() <= np.min(most):
            return self._unbounded(predictor)
        inside = np.clip(predictor, least, most)
        factor, slope, integral = self._unbounded(inside)
        return factor, slope * (inside == predictor), integral + factor * (predictor - inside)

    def _unbounded(self, predictor: Floats) -> tuple[Floats, Floats, Floats]:
        if self.calfun == "linear":
            integral = 0.5 * predictor
            integral += 1
            integral *= predictor
            return 1 + predictor, np.broadcast_to(1.0, predictor.shape), integral
        factor = np.exp(predictor)
        return factor, factor, factor

    def _assess(self, weights: Floats, totals: Floats, multipliers: Floats) -> tuple[Floats, Floats, Floats]:
        """The shortfalls, the rows' slopes, and the objective."""
        factor, slope, integral = self.factors(multipliers)
        shortfall = totals - self.regressors.sums(weights * factor)
        # Rows held at a bound keep a little slope, so that Newton's method can free them again. A factor that is
        # merely tiny keeps its own slope, or the steps towards a tiny total would be far too short.
        if slope.min() < _LEAST_SLOPE:
            slope = np.maximum(slope, _LEAST_SLOPE * np.where(slope > 0, np.minimum(np.abs(factor), 1), 1))
        return shortfall, slope, np.vecdot(weights, integral) - np.vecdot(totals, multipliers)

    def minimise(self, weights: Floats, sizes: Floats, totals: Floats, start: Floats, patience: int) -> _Attempt:
        """`sizes` are the weights without their signs. `patience` limits the steps, and the halvings of each."""
        scale = np.maximum(self.regressors.absolute_sums(sizes), np.abs(totals))
        scale[scale == 0] = 1
        shortfall, slope, objective = self._assess(weights, totals, start)
        found = _Attempt(start.copy(), shortfall, scale)
        curvature = np.empty(weights.shape)
        is_stuck = np.zeros(len(weights), dtype=bool)

        def of(values: Floats, sets: Ints) -> Floats:
            return values if len(sets) == len(values) else values[sets]

        def keep_curvature(sets: Ints, slope: Floats) -> None:
            weighted_slope = slope * of(weights, sets)
            curvature[sets] = weighted_slope if self.leeway is None else weighted_slope * self.leeway

        keep_curvature(np.arange(len(weights)), slope)
        for _ in range(patience):
            sets = np.flatnonzero(~found.is_met & ~is_stuck)
            if not len(sets):
                break
            error = found.misses.max(axis=1)
            step = self.regressors.solve(of(curvature, sets), shortfall[sets])
            for _ in range(min(patience, 40)):
                trial = found.multipliers[sets] + step
                left, slope, value = self._assess(of(weights, sets), totals[sets], trial)
                is_better = (value < objective[sets]) | (np.abs(left / scale[sets]).max(axis=1) < error[sets] / 2)
                moved = sets[is_better]
                found.multipliers[moved] = trial[is_better]
                shortfall[moved] = left[is_better]
                objective[moved] = value[is_better]
                going_on = np.flatnonzero(is_better & ~found.is_met[sets])
                keep_curvature(sets[going_on], of(slope, going_on))
                sets = sets[~is_better]
                step = step[~is_better] / 2
                if not len(sets):
                    break
            is_stuck[sets] = True
        return found


class ToTotals(Adjustment):
    """An adjustment that meets the `totals` of a `tally`."""

    tally: Tally
    totals: Floats

    @cached_property
    def on_cells(self) -> "tuple[Cells, ToTotals] | None":
        return None

    @abstractmethod
    def meet(self, weights: Floats, totals: Floats) -> Floats:
        """As `solve`, for other totals."""

    def meet_block(self, weights: Floats, totals: Floats, near: Floats) -> list[Any]:
        """As `solve_block`, with totals for each replicate."""
        return self._in_turn(lambda position: self.meet(weights[position], totals[position]), len(weights))

    def solve(self, weights: Floats) -> Floats:
        return self.meet(weights, self.totals)

    def solve_block(self, weights: Floats, as_drawn: Callable[[int], Floats | None], near: Floats) -> list[Any]:
        return self.meet_block(weights, np.tile(self.totals, (len(weights), 1)), near)

    def linearise(self, before: Floats, after: Floats, solution: Floats) -> Linearisation:
        return Linearisation.of_calibration(self.tally, before, after)


class PostStratification(ToTotals):
    """Scales each cell's weights to its count. Rows in cell -1 keep their weights."""

    def __init__(self, cell: Ints, counts: Floats, names: list[str] | None = None) -> None:
        """Without `names`, a cell that a replicate empties is left out of it instead of being refused."""
        self.cell = cell
        self.totals = counts
        self.names = names
        self.tally = self.regressors = Tally.of_cells(cell, len(counts))

    @cached_property
    def on_cells(self) -> tuple[Cells, ToTotals] | None:
        cells = Cells.of(self.tally)
        if cells is None:
            return None
        return cells, PostStratification(cells.take(self.cell), self.totals, self.names)

    def meet(self, weights: Floats, totals: Floats) -> Floats:
        estimated = self.tally.sums(weights)[0]
        empty = estimated <= 0
        if self.names is not None and (lost := np.flatnonzero(empty & (totals != 0))).size:
            raise SurveyError(
                f"No weight is left in {listing(self.names[cell] for cell in lost)}. "
                "Pool small cells, with min_size= or by merging their categories."
            )
        return np.append(totals / np.where(empty, np.inf, estimated), 1.0)

    def apply(self, weights: Floats, solution: Floats) -> Floats:
        return weights * solution[self.cell]


@dataclass
class Calibration(ToTotals):
    """Deville and Särndal's weights d g(q x'λ). A solution is λ."""

    tally: Tally
    totals: Floats
    names: list[str]
    calfun: str = "linear"
    #: The limits of g: numbers, or arrays over the rows.
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    #: Each row's q: the reciprocal of its variance, and 0 if it keeps its weight. None for 1 throughout.
    leeway: Floats | None = None

    def __post_init__(self) -> None:
        self.regressors = self.tally
        self._known_dual: _Dual | None = None

    @cached_property
    def on_cells(self) -> "tuple[Cells, Calibration] | None":
        cells = Cells.of(self.tally, *self.bounds, self.leeway)
        if cells is None:
            return None
        bounds = (cells.take(self.bounds[0]), cells.take(self.bounds[1]))
        tally = self.tally.take(cells.examples)
        return cells, replace(self, tally=tally, bounds=bounds, leeway=cells.take(self.leeway))

    def _dual(self, rows: int) -> _Dual:
        if self._known_dual is None:
            self._known_dual = _Dual(_Regressors.of(self.tally, rows), self.calfun, self.bounds, self.leeway)
        return self._known_dual

    def meet(self, weights: Floats, totals: Floats) -> Floats:
        solver = self
        sizes = np.abs(weights)
        if self.on_cells is not None:
            cells, solver = self.on_cells
            weights = cells.sums(weights)
            sizes = cells.sums(sizes)
        start = np.zeros((1, len(totals)))
        found = solver._dual(len(weights)).minimise(weights[None], sizes[None], totals[None], start, _MOST_ITERATIONS)
        if not found.is_met[0]:
            raise SurveyError(self._failure(found, totals))
        return found.multipliers[0]

    def meet_block(self, weights: Floats, totals: Floats, near: Floats) -> list[Any]:
        # Negative weights can allow several solutions. The one to take is that which is reached from no change.
        start = np.outer(weights.min(axis=1) >= 0, near)
        found = self._dual(weights.shape[1]).minimise(weights, np.abs(weights), totals, start, _MOST_IN_BLOCK)
        return [
            multipliers if is_met else None for multipliers, is_met in zip(found.multipliers, found.is_met, strict=True)
        ]

    def solve_from_totals(self, weights: Floats, totals_of: Callable[[Tally], Iterator[Floats]]) -> list[Any] | None:
        """Without bounds, linear weights solve X'WQX λ = the shortfall."""
        width = self.tally.width
        is_linear = self.calfun == "linear" and not any(np.isfinite(bound).any() for bound in self.bounds)
        if not is_linear or width > NARROW or len(self.tally.entries) > _MOST_PAIRED:
            return None
        entries = self.tally.scaled(np.ones(len(weights))).entries
        leeway = 1.0 if self.leeway is None else self.leeway
        pairs: list[Entry] = [
            (column * width + other, np.asarray(amount) * other_amount * (leeway / 2 if first == second else leeway))
            for (first, (column, amount)), (second, (other, other_amount)) in combinations_with_replacement(
                enumerate(entries), 2
            )
        ]
        scale = np.maximum(self.tally.absolute().sums(np.abs(weights))[0], np.abs(self.totals))
        found: list[Any] = []
        for totals in totals_of(Tally.side_by_side([self.tally, Tally(pairs, width**2)])):
            shortfall = self.totals - totals[:, :width]
            halves = totals[:, width:].reshape(-1, width, width)
            grams = halves + halves.mT
            multipliers = np.einsum("sij,sj->si", inverse_gram(grams), shortfall)
            rounding = np.finfo(float).eps * np.einsum("sij,sj->si", np.abs(grams), np.abs(multipliers))
            misses = np.abs(shortfall - np.einsum("sij,sj->si", grams, multipliers)) + rounding
            is_met = (misses <= _TOLERANCE * scale).all(axis=1)
            found += [each if met else None for each, met in zip(multipliers, is_met, strict=True)]
        return found

    def _failure(self, found: _Attempt, totals: Floats) -> str:
        worst = int(found.misses[0].argmax())
        miss = f"{self.names[worst]} reaches {totals[worst] - found.shortfall[0, worst]:,.6g} of {totals[worst]:,.6g}"
        if any(np.isfinite(bound).any() for bound in self.bounds):
            by_row = any(np.ndim(bound) for bound in self.bounds)
            return (
                f"The totals cannot be met within {'the bounds' if by_row else f'bounds={self.bounds}'}: {miss}. "
                f"Widen the bounds{'' if by_row else ', which limit new weight / old weight'}, or calibrate on fewer "
                "variables."
            )
        return (
            f"Calibration did not converge: {miss}. The totals may contradict each other, or lie beyond what the "
            "sample can reach. Check them, or merge small categories."
        )

    def apply(self, weights: Floats, solution: Floats) -> Floats:
        if self.on_cells is None:
            return weights * self._dual(len(weights)).factors(solution[None])[0][0]
        cells, solver = self.on_cells
        return weights * solver.apply(np.ones(cells.count), solution)[cells.of_row]

    def linearise(self, before: Floats, after: Floats, solution: Floats) -> Linearisation:
        cells = None if self.on_cells is None else self.on_cells[0]
        return Linearisation.of_calibration(self.tally, before, after, self.leeway, cells)


@dataclass
class FixedFactors(Adjustment):
    """The same factor on a row's weight in every replicate."""

    factors: Floats
    regressors: Tally | None = None
    is_fixed = True

    def solve(self, weights: Floats) -> None:
        return None

    def apply(self, weights: Floats, solution: None) -> Floats:
        return weights * self.factors


def trimmed(weights: Floats, low: Floats, high: Floats) -> Floats:
    """Cut weights to the limits and share what was cut equally among the rest, until all are within them."""
    weights, free, total = weights.copy(), np.ones(len(weights), dtype=bool), weights.sum()
    while (beyond := (weights < low) | (weights > high)).any():
        free &= ~beyond
        np.clip(weights, low, high, out=weights)
        lost = total - weights.sum()
        if abs(lost) <= 1e-13 * total:
            break
        # Once every weight has been cut, any that has room may take its share.
        sharing = free if free.any() else weights < high if lost > 0 else weights > low
        weights[sharing] += lost / sharing.sum()
    return weights
