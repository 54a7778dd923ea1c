"""G(t | x), the distribution of y given one index x, learned from a weighted sample.

A candidate is a location-scale model on a plain or logarithmic scale g, beside any point masses a:

    G(t | x) = Σ_a p_a(x) I(a ≤ t) + (1 - Σ_a p_a(x)) H((g(t) - m(x)) / s(x) | x)

The location m, the spread s, the residuals' distribution H and the shares p are linear splines in the rank of x,
and m has a line in g(x) too. Candidates differ in g and in the number of pieces, and are mixed by their held-out
Brier scores. Everything is fitted once without each fold, and once on all rows: the fit numbered `whole`.
"""

import copy
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pysvydesign.auxiliary.index import (
    CACHED,
    EVERY_ROW,
    Learned,
    WorkingScale,
    huber_weights,
    knots_of,
    ridge,
    tents,
    training_rows,
    upper_median,
)
from pysvydesign.core.arrays import Bools, Floats, Ints, group_sums
from pysvydesign.distribution.pointwise import blocks

_LEAST_ATOM_ROWS = 5  # fewer ties can come from rounding alone
_LEAST_ATOM_SHARE = 0.05  # of the rows
_MOST_OTHER_SIGN = 0.05  # of the rows, as with a few debts among incomes
_MOST_PIECES = 32
_SCORED_LEVELS = np.arange(1, 16) / 16
_LEAST_SHARE = 0.02  # of the mixture: a candidate with less is not worth evaluating
_ROBUST_STEPS = 2
_WILD = 6.0  # in mean absolute residuals: Tukey's far fence, for normal errors
_BULK = 2.5  # standard deviations
_KERNEL_NODES = special.ndtri((np.arange(9) + 0.5) / 9)
_TINY = 1e-9  # of one row's weight: it keeps an empty fold or knot defined


@dataclass(frozen=True)
class Grain:
    """How coarse y is: its point masses, and the step to which it is rounded."""

    atoms: Floats
    #: 0 unless every sampled value is a whole number of steps from every other.
    step: float
    #: t ± `half` lies between t and its neighbours: half a step, or a hair.
    half: float

    @classmethod
    def of(cls, y: Floats) -> "Grain":
        values, counts = np.unique(y, return_counts=True)
        atoms = values[counts >= max(_LEAST_ATOM_ROWS, _LEAST_ATOM_SHARE * len(y))]
        span = values[-1] - values[0]
        hair = max(1e-9 * span, 1e-13 * np.abs(values).max()) or 1e-9
        gaps = np.diff(values)
        if not len(gaps) or gaps.min() < 100 * hair:
            return cls(atoms, 0.0, hair)
        multiples = gaps / gaps.min()
        if np.abs(multiples - multiples.round()).max() > 1e-4:
            return cls(atoms, 0.0, hair)
        step = span / multiples.round().sum()
        return cls(atoms, step, step / 2)


@dataclass(frozen=True)
class IndexPoints:
    """Where G is wanted: values of the index, their ranks in the sample, and the fit to use for each."""

    x: Floats
    rank: Floats
    fit: Ints

    def take(self, chosen: Bools | slice) -> "IndexPoints":
        return IndexPoints(self.x[chosen], self.rank[chosen], self.fit[chosen])

    def spline(self, at_knots: Floats) -> Floats:
        """The linear spline through each fit's (fits, knots) values."""
        pieces = at_knots.shape[1] - 1
        knot, upper = knots_of(self.rank, pieces)
        return at_knots[self.fit, knot] * (1 - upper) + at_knots[self.fit, np.minimum(knot + 1, pieces)] * upper


class Candidate:
    """One model of y given x. Its parameters have a leading axis for the fits."""

    def __init__(self, rows: IndexPoints, y: Floats, w: Floats, atoms: Floats, logarithmic: bool, pieces: int) -> None:
        """`w` has mean 1, so that a penalty or a prior of 1 counts as one row."""
        self.logarithmic = logarithmic
        self.pieces = pieces
        self._spread_pieces = max(pieces, 2)
        self._shape_pieces = pieces // 4
        self._atom_pieces = max(2 * pieces, 4)
        self._cells = 2 * int(min(12 * np.sqrt(len(y)), 2048))
        self.atoms = atoms
        training = training_rows(rows.fit)

        is_atom = y[:, None] == atoms
        if len(atoms):
            self._atom_shares = _local_means(is_atom, training * w, tents(rows.rank, self._atom_pieces), _TINY**0.5)
        # Point masses stay where they are, and take no part in the rest.
        is_free = ~is_atom.any(axis=1)
        if is_free.any():
            training = training[:, is_free]
            rows = rows.take(is_free)
            y = y[is_free]
            w = w[is_free] + _TINY

        self._x_scale = WorkingScale.of(rows.x, logarithmic)
        self.y_scale = WorkingScale.of(y, logarithmic)
        scaled_x = self._x_scale.forward(rows.x)
        self._x_centre = upper_median(scaled_x)
        self._x_range = np.ptp(scaled_x) or np.inf
        residuals, spreads = self._fit_location_and_spread(rows, self.y_scale.forward(y), w, training)
        standardised = residuals / spreads
        #: The whole fit's standardised residuals.
        self.residuals = standardised[-1]
        self._shapes = self._fit_shapes(rows.rank, standardised, training * w)

    def _line(self, x: Floats) -> Floats:
        return (self._x_scale.forward(x) - self._x_centre) / self._x_range

    def _fit_location_and_spread(
        self, rows: IndexPoints, y: Floats, w: Floats, training: Floats
    ) -> tuple[Floats, Floats]:
        """Huber's regression, with weights 1 / s². Returns each fit's (fits, rows) residuals and spreads."""
        columns = np.column_stack([np.ones(len(y)), self._line(rows.x), tents(rows.rank, self.pieces)])
        spread_tents = tents(rows.rank, self._spread_pieces)
        penalty = np.ones(columns.shape[1])
        penalty[:2] = _TINY
        self._y_centre = upper_median(y)
        least = 1e-6 * (float(np.ptp(y)) or abs(self._y_centre) or 1.0)
        y = y - self._y_centre

        def fit_spreads(residuals: Floats, weights: Floats) -> Floats:
            sizes = np.maximum(np.abs(residuals), least)
            # One wild residual must not set the spread, yet most residuals being zero must not make it zero.
            most = max(6 * upper_median(sizes[-1]), sizes[-1].mean())
            sizes = np.minimum(sizes, most)
            overall = (weights * sizes).sum(axis=1, keepdims=True) + _TINY * least
            overall /= weights.sum(axis=1, keepdims=True) + _TINY
            return ((weights * sizes) @ spread_tents + 2 * overall) / (weights @ spread_tents + 2)

        robust = w
        for _ in range(_ROBUST_STEPS):
            residuals = y - columns @ ridge(columns, y, robust[None], penalty)[0]
            spreads = spread_tents @ fit_spreads(residuals[None], w[None])[0]
            robust = w * huber_weights(residuals / spreads, 1e-3) / spreads**2
            robust *= w.sum() / robust.sum()

        self._coefficients = ridge(columns, y, training * robust, penalty)
        residuals = y - self._coefficients @ columns.T
        self._spreads = fit_spreads(residuals, training * w)
        return residuals, self._spreads @ spread_tents.T

    def _position(self, z: Floats) -> Floats:
        """Where a standardised residual lies among the cells, which are narrow near 0 and wide in the tails."""
        position = np.abs(z)
        position += 2
        np.divide(z, position, out=position)
        position *= self._cells / 2
        position += self._cells / 2 + 0.25  # 0 lies on no edge, so rounding errors decide nothing
        return position

    def _fit_shapes(self, rank: Floats, z: Floats, weights: Floats) -> Floats:
        """H, as (fits, knots, cells + 2) shares of the weight below each cell's lower edge."""
        shape = (len(z), self._shape_pieces + 1, self._cells + 2)
        knot, upper = knots_of(rank, self._shape_pieces)
        place = (np.arange(len(z))[:, None] * shape[1] + knot) * shape[2] + self._position(z).astype(np.intp) + 1
        masses = group_sums(place.ravel(), (weights * (1 - upper)).ravel(), math.prod(shape))
        if self._shape_pieces:
            masses += group_sums(place.ravel() + shape[2], (weights * upper).ravel(), math.prod(shape))
        masses = masses.reshape(shape)
        masses += masses.sum(axis=1, keepdims=True) / len(rank)  # each knot borrows one row from all
        masses[..., self._cells // 2 + 1] += _TINY**2
        running = masses.cumsum(axis=-1)
        return running / running[..., -1:]

    def smoothed(self) -> "Candidate":
        """With H averaged over a normal kernel, and its bulk drawn in to keep its variance."""
        lower, middle, upper = np.quantile(self.residuals, [0.25, 0.5, 0.75])
        deviation = 2 * min(upper - middle, middle - lower) / 1.349  # the steeper side, which may be an edge
        width = len(self.residuals) ** (-1 / 7)  # the best rate for a distribution function, by a kernel of order 4
        edges = np.clip((np.arange(self._cells + 2) - 0.25) * 2 / self._cells - 1, _TINY - 1, 1 - _TINY)
        z = 2 * edges / (1 - np.abs(edges))
        z += (np.hypot(1, width) - 1) * np.clip(z - middle, -_BULK * deviation, _BULK * deviation)
        moves = width * deviation * _KERNEL_NODES / _KERNEL_NODES.std()
        nearest_edge = (self._position(z + moves[:, None]) + 0.5).astype(np.intp)
        nearest_edge[:, [0, -1]] = 0, self._cells + 1
        found = copy.copy(self)
        found._shapes = self._shapes.take(nearest_edge, axis=2).mean(axis=2)
        return found

    def location_and_spread(self, targets: IndexPoints) -> tuple[Floats, Floats]:
        """m(x) and s(x), on the candidate's scale."""
        intercept, slope = self._coefficients[:, :2].T
        line = intercept[targets.fit] + slope[targets.fit] * self._line(targets.x)
        return line + targets.spline(self._coefficients[:, 2:]) + self._y_centre, targets.spline(self._spreads)

    def cdf(self, targets: IndexPoints, t: Floats) -> Floats:
        """The (targets, k) values of G, at (k,) points or at each target's own (targets, k)."""
        location, spread = self.location_and_spread(targets)
        z = self.y_scale.forward(t) - location[:, None]
        z /= spread[:, None]

        _, knots, edges = self._shapes.shape
        knot, upper = knots_of(targets.rank, self._shape_pieces)
        position = self._position(z)
        position += ((targets.fit * knots + knot) * edges + 0.5)[:, None]
        nearest_edge = position.astype(np.intp)
        flat = self._shapes.reshape(-1)
        shares = flat.take(nearest_edge)
        if self._shape_pieces:
            shares += (flat[edges:].take(nearest_edge) - shares) * upper[:, None]
        if not len(self.atoms):
            return shares

        masses = np.column_stack([targets.spline(of_atom) for of_atom in self._atom_shares.transpose(2, 0, 1)])
        running = np.cumsum(np.pad(masses, ((0, 0), (1, 0))), axis=1)
        passed = np.broadcast_to(np.searchsorted(self.atoms, t, side="right"), shares.shape)
        return np.take_along_axis(running, passed, axis=1) + (1 - running[:, -1:]) * shares


def _local_means(values: Bools, weights: Floats, splines: Floats, prior: float) -> Floats:
    """The (fits, knots, columns) means of (rows, columns) values round each knot, with `prior` rows of the overall."""
    sums = np.stack([splines.T @ (of_fit[:, None] * values) for of_fit in weights])
    sizes = (weights @ splines)[..., None]
    overall = sums.sum(axis=1, keepdims=True) / (sizes.sum(axis=1, keepdims=True) + _TINY**2)
    return (sums + prior * overall) / (sizes + prior)


def pieces_to_try(rows: int) -> list[int]:
    """A line; about the n^(1/5) pieces that suit a smooth curve; and enough for one with corners."""
    return sorted({0, min(round(rows**0.25), _MOST_PIECES // 2), min(round(rows**0.4), _MOST_PIECES)})


class ConditionalModel:
    """The mixture of candidates, from the rows' index, values, weights and folds."""

    def __init__(self, x: Floats, y: Floats, w: Floats, fold: Ints, learned: Learned = EVERY_ROW) -> None:
        self.x = x
        self.y = y
        self.fold = fold
        self.grain = Grain.of(y)
        self.whole = int(fold.max()) + 1
        self._values, counts = np.unique(x, return_counts=True)
        self._midranks = (np.cumsum(counts) - counts / 2) / len(x)

        rows = self.targets(x[learned], fold[learned])
        self._learned = rows, y[learned]
        y = y[learned]
        #: Whether it was learned from only some of the rows.
        self.is_thinned = len(y) < len(x)
        w = np.maximum(w[learned], 0)
        w = w / w.mean()
        # A common value may be a kind of its own, as zero income is, or only the floor or rounding of an amount.
        treatments = [np.empty(0), self.grain.atoms] if len(self.grain.atoms) else [np.empty(0)]
        # Across zero a logarithm's residuals are huge, and carried elsewhere they would multiply y many times over.
        is_signed = min((y < 0).mean(), (y > 0).mean()) > _MOST_OTHER_SIGN
        candidates = [
            Candidate(rows, y, w, atoms, logarithmic, pieces)
            for atoms in treatments
            for logarithmic in ((False,) if is_signed else (False, True))
            for pieces in pieces_to_try(len(y))
        ]
        # Before the data, a line is as likely as the two curves together.
        prior = np.array([1.0 if candidate.pieces else 2.0 for candidate in candidates])
        shares = _mixing_shares(self._brier_scores(candidates, w), prior, len(w) ** 2 / (w @ w))
        #: The candidates that count, each with its share of the mixture.
        self.mixture = [(share, candidate) for share, candidate in zip(shares, candidates, strict=True) if share]
        self.best = candidates[int(np.argmax(shares.round(9)))]

    def _brier_scores(self, candidates: list[Candidate], w: Floats) -> Floats:
        """Σ w (I(y ≤ t) - G(t | x))², over the held-out rows and the sample's sixteenths t."""
        rows, y = self._learned
        order = np.argsort(y)
        running = np.cumsum(w[order]) / w.sum()
        points = y[order[np.searchsorted(running, _SCORED_LEVELS - 1e-10)]] + self.grain.half
        below = y[:, None] <= points
        return np.array([(w @ (below - model.cdf(rows, points)) ** 2).sum() for model in candidates])

    @cached_property
    def held_out(self) -> IndexPoints:
        """Each row, with the fit that did not see it."""
        return self.targets(self.x, self.fold)

    def smoothed(self) -> "ConditionalModel":
        """For predictions of a few units. Over a whole frame, the steps of H average out by themselves."""
        found = copy.copy(self)
        found.mixture = [(share, candidate.smoothed()) for share, candidate in self.mixture]
        return found

    def targets(self, x: Floats, fit: Ints | None = None) -> IndexPoints:
        """By default, with the fit on all rows."""
        rank = np.interp(x, self._values, self._midranks)
        return IndexPoints(x, rank, np.full(len(x), self.whole) if fit is None else fit)

    def cdf(self, targets: IndexPoints, t: Floats) -> Floats:
        """The (targets, k) values of G, at (k,) points or at each target's own (targets, k)."""
        mixed = np.zeros((len(targets.x), t.shape[-1]))
        for block in blocks(*mixed.shape, CACHED):
            points = t[block] if t.ndim == 2 and len(t) > 1 else t
            for share, candidate in self.mixture:
                mixed[block] += share * candidate.cdf(targets.take(block), points)
        return mixed

    @cached_property
    def levels(self) -> Floats:
        """(rows, 2): the held-out G just below and at each row's own y. Under the model, a level between is uniform."""
        return self.cdf(self.held_out, self.y[:, None] + [-self.grain.half, self.grain.half])

    @cached_property
    def atom_scores(self) -> Floats:
        """(rows, atoms): whether a row is on each point mass, less the held-out chance of that, standardised."""
        atoms = self.grain.atoms
        if not len(atoms):
            return np.empty((len(self.y), 0))
        chance = self.cdf(self.held_out, atoms + self.grain.half) - self.cdf(self.held_out, atoms - self.grain.half)
        scores = (self.y[:, None] == atoms) - chance
        return scores / np.sqrt((scores**2).mean(axis=0) + _TINY)

    def predictions(self, x: Floats, count: int) -> Floats:
        """(len(x), count) values that y may take at each x, from the least residual to the greatest."""
        location, spread = self.best.location_and_spread(self.targets(x))
        residuals = np.sort(self.best.residuals)
        chosen = residuals[np.linspace(0, len(residuals) - 1, count).round().astype(np.intp)]
        scale = self.best.y_scale
        predicted = scale.back(location[:, None] + spread[:, None] * chosen)
        # A wild residual is carried to another x as it is: a spread or a logarithm must not multiply it.
        tame = scale.back(location[:, None] + spread[:, None] * [-_WILD, _WILD])
        rows, y = self._learned
        plain = y - scale.back(self.best.location_and_spread(rows)[0])
        shifted = scale.back(location)[:, None] + [plain.min(), plain.max()]
        return np.clip(predicted, np.minimum(tame, shifted)[:, :1], np.maximum(tame, shifted)[:, 1:])

    def residuals(self) -> tuple[Floats, Floats]:
        """The best candidate's held-out fitted values, and its residuals in units of its spread."""
        location, spread = self.best.location_and_spread(self.held_out)
        scale = self.best.y_scale
        return scale.back(location), (scale.forward(self.y) - location) / spread


def _mixing_shares(scores: Floats, prior: Floats, effective_rows: float) -> Floats:
    """Exponential weights. A score's relative error is of the order of 1 / √n, so that is the unit of a gap."""
    gaps = (scores - scores.min()) / (scores.min() + _TINY**0.5)
    shares = prior * np.exp(-4 * np.sqrt(effective_rows) * gaps)
    shares[shares < _LEAST_SHARE * shares.sum()] = 0
    return shares / shares.sum()
