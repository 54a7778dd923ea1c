"""Several auxiliaries become one index: a prediction of y by a fit that did not see the row's own fold.

The folds, the scales and the robust least squares serve the conditional model too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np

from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.core.errors import SurveyError, require
from pysvydesign.distribution.pointwise import blocks

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

#: The sampled rows from which a model is learned.
Learned: TypeAlias = Ints | slice
EVERY_ROW = slice(None)

CACHED = 100_000  # entries of an array that stay in the processor's cache
_ROBUST_STEPS = 6
_CLEARLY_BETTER = 0.8  # of the first proposal's error
_MOST_CODES = 3  # at each end, as in 9997, 9998 and 9999
_LEAST_CODED = 3  # units: two real values may tie by chance
_MOST_FOLDS = 10
_HUBER = 2.0  # in median absolute residuals: Huber's 1.345 σ, for normal errors
_LARGEST_LOG = 200.0  # its exponential can still be squared


def dense_ranks(keys: Floats) -> Ints:
    """The ranks of rows by their (keys, rows) values, of which the first counts most. Equal rows share a rank."""
    ranks = np.unique(keys[0], return_inverse=True)[1]
    for key in keys[1:]:
        if ranks.max() == len(ranks) - 1:  # no tie is left to break
            break
        ranks = np.unique(ranks * len(ranks) + np.unique(key, return_inverse=True)[1], return_inverse=True)[1]
    return ranks


def deal_folds(ranks: Ints, psu: Ints) -> Ints:
    """Each row's fold. The PSUs are dealt out like cards, in the order of their rows' mean rank, so no seed is needed.

    A lone PSU cannot be held out, so its rows are dealt instead.
    """
    if psu.max() == 0:
        psu = np.arange(len(psu))
    sizes = np.bincount(psu)
    mean_rank = np.bincount(psu, ranks) / sizes
    mean_square = np.bincount(psu, ranks**2) / sizes
    order = np.lexsort((sizes, mean_square, mean_rank))
    fold = np.empty(len(order), dtype=np.intp)
    fold[order] = np.arange(len(order)) % _MOST_FOLDS
    return fold[psu]


def evenly_thinned(ranks: Ints, fold: Ints, count: int) -> Ints:
    """About `count` rows, at even steps through the ranks of each fold. Every fold keeps at least one."""
    kept = []
    for number in range(fold.max() + 1):
        rows = np.flatnonzero(fold == number)
        taken = -(-count * len(rows) // len(fold))
        steps = (2 * np.arange(taken) + 1) * len(rows) // (2 * taken)
        kept.append(rows[np.argsort(ranks[rows])[steps]])
    return np.concatenate(kept)


def training_rows(fold: Ints) -> Floats:
    """(folds + 1, rows): 1 where a row lies outside the fold. The last fit leaves no row out."""
    return (fold != np.arange(fold.max() + 2)[:, None]).astype(float)


def upper_median(values: Floats) -> float:
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle])


@dataclass(frozen=True)
class WorkingScale:
    """A variable as it is, or asinh(value / unit): a logarithm that takes zeros and negative values too."""

    #: None for the plain scale.
    unit: float | None = None

    @classmethod
    def of(cls, values: Floats, logarithmic: bool) -> "WorkingScale":
        """The logarithm bends into a line below a tenth of the typical size, whatever the units."""
        if not logarithmic:
            return cls()
        sizes = np.abs(values[values != 0])
        return cls(upper_median(sizes) / 10 if len(sizes) else 1.0)

    def forward(self, values: Floats) -> Floats:
        return values if self.unit is None else np.arcsinh(values / self.unit)

    def back(self, values: Floats) -> Floats:
        return values if self.unit is None else self.unit * np.sinh(np.clip(values, -_LARGEST_LOG, _LARGEST_LOG))


def tents(rank: Floats, pieces: int) -> Floats:
    """The (rows, pieces + 1) linear B-splines on [0, 1], with even knots. Each row sums to 1."""
    knot, upper = knots_of(rank, pieces)
    rows = np.arange(len(rank))
    splines = np.zeros((len(rank), pieces + 1))
    splines[rows, np.minimum(knot + 1, pieces)] = upper
    splines[rows, knot] = 1 - upper
    return splines


def knots_of(rank: Floats, pieces: int) -> tuple[Ints, Floats]:
    """The knot at or below each rank, and the share that goes to the knot above."""
    position = rank * pieces
    below = position.astype(np.intp)
    return below, position - below


def ridge(columns: Floats, y: Floats, weights: Floats, penalty: Floats) -> Floats:
    """β = (X'WX + diag(penalty))⁻¹ X'Wy, for (rows, p) columns X. (fits, rows) weights give (fits, p) coefficients."""
    gram = np.tile(np.diag(penalty), (len(weights), 1, 1))
    for rows in blocks(len(y), len(penalty), CACHED):
        for of_fit, fit_weights in zip(gram, weights, strict=True):
            of_fit += (columns[rows] * fit_weights[rows, None]).T @ columns[rows]
    moments = (weights * y) @ columns
    return np.linalg.solve(gram, moments[..., None])[..., 0]


def huber_weights(residuals: Floats, least: float) -> Floats:
    """min(1, k / |e|), for k twice the median |e|. Residuals below `least` are rounding errors."""
    sizes = np.maximum(np.abs(residuals), least)
    return np.minimum(1, _HUBER * upper_median(sizes) / sizes)


class Learner(Protocol):
    """A scikit-learn regressor."""

    def fit(self, X: Floats, y: Floats) -> object: ...

    def predict(self, X: Floats) -> Floats: ...


@dataclass(frozen=True)
class Index:
    """Each fit's index in the sample and in the frame. An auxiliary that is its own index has one fit."""

    sample: Floats  # (fits, rows)
    frame: Floats  # (fits, units)

    def held_out(self, fold: Ints) -> Floats:
        return self.sample[0] if len(self.sample) == 1 else self.sample[fold, np.arange(len(fold))]


@dataclass(frozen=True)
class Proposal:
    """An index that is known in the rows it was learned from, and is worked out elsewhere only if it is chosen."""

    name: str
    sample: Floats  # (fits, learned rows)
    everywhere: Callable[[], Index]

    @classmethod
    def of_column(cls, name: str, sample: Floats, frame: Floats, learned: Learned) -> "Proposal":
        return cls(name, sample[None, learned], lambda: Index(sample[None], frame[None]))

    @classmethod
    def of_regression(
        cls, name: str, matrix: Callable[[bool], "csr_matrix"], learned: Learned, y: Floats, w: Floats, fold: Ints
    ) -> "Proposal":
        """Huber's regression on (rows, p) columns, on the scale where its held-out predictions rank y best.

        `matrix` gives the columns in the frame, or else in the sample. `y`, `w` and `fold` are the learned rows'.
        """
        whole = matrix(False)
        sample = whole[learned]
        w = np.maximum(w, 0)
        w = w / w.mean()
        regressions = [_Regression(sample, y, w, fold, logarithmic) for logarithmic in (False, True)]
        errors = []
        for regression in regressions:
            held_out = regression.predict(sample)[fold, np.arange(len(y))]
            errors.append(w @ np.abs(_midranks(held_out) - _midranks(y)))
        best = regressions[int(errors[1] < errors[0] * (1 - 1e-9))]
        return cls(
            f"a robust regression on {name}",
            best.predict(sample),
            lambda: Index(best.predict(whole), best.predict(matrix(True))),
        )

    def error(self, y: Floats, w: Floats, fold: Ints) -> float:
        """The held-out squared error of a spline of y's rank on the index's, which need not rise."""
        rows = len(y)
        rank = _midranks(Index(self.sample, self.sample).held_out(fold)) / rows
        splines = tents(rank, min(round(rows**0.3), 16))
        levels = _midranks(y) / rows - 0.5
        w = np.maximum(w, 0)
        w = w / w.mean()
        coefficients = ridge(splines, levels, training_rows(fold)[:-1] * w, np.full(splines.shape[1], 0.1))
        return float(w @ (levels - np.einsum("rk,rk->r", splines, coefficients[fold])) ** 2)


def choose_index(proposals: Sequence[Proposal], y: Floats, w: Floats, fold: Ints) -> Proposal:
    """The first, unless another is clearly better."""
    if len(proposals) == 1:
        return proposals[0]
    errors = np.array([proposal.error(y, w, fold) for proposal in proposals])
    errors[0] *= _CLEARLY_BETTER
    return proposals[int(np.argmin(errors.round(9)))]


def stray_codes(sample: Floats, frame: Floats) -> Floats:
    """Values such as 9999 or -9: the frame's few most extreme, shared by several units but by no sampled row, and
    further from all other values than the sample's quartiles are apart."""
    quartile_range = np.subtract(*np.quantile(sample, [0.75, 0.25]))
    codes = []
    for sign, beyond in ((1, frame[frame > sample.max()]), (-1, frame[frame < sample.min()])):
        values, counts = np.unique(sign * beyond, return_counts=True)
        is_detached = np.diff(values, prepend=(sign * sample).max()) > quartile_range
        for first in range(max(len(values) - _MOST_CODES, 0), len(values)):
            if quartile_range > 0 and is_detached[first] and counts[first:].min() >= _LEAST_CODED:
                codes.extend(sign * values[first:])
                break
    return np.sort(codes)


def _midranks(values: Floats) -> Floats:
    rising = np.sort(values)
    return (np.searchsorted(rising, values) + np.searchsorted(rising, values, side="right")) / 2


class _Regression:
    """Its ridge is the prior that p columns share y's variance: p (1 - R²) rows, for standardised columns."""

    def __init__(self, sample: "csr_matrix", y: Floats, w: Floats, fold: Ints, logarithmic: bool) -> None:
        self._y_scale = WorkingScale.of(y, logarithmic)
        self._units = None
        if logarithmic:
            self._units = np.array([WorkingScale.of(column, True).unit for column in sample.toarray().T])
        y = self._y_scale.forward(y)
        x = self._scaled(sample).toarray()
        centres = x.mean(axis=0)
        deviations = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
        columns = np.column_stack([np.ones(len(y)), (x - centres) / deviations])

        y_size = np.abs(y - y.mean()).mean() or 1.0
        unexplained = 1.0
        robust = w
        for _ in range(_ROBUST_STEPS):
            penalty = np.append(1e-9, np.full(x.shape[1], x.shape[1] * unexplained))
            residuals = y - columns @ ridge(columns, y, robust[None], penalty)[0]
            robust = w * huber_weights(residuals, 1e-6 * y_size)
            unexplained = max((np.abs(residuals).mean() / y_size) ** 2, 1e-6)
        coefficients = ridge(columns, y, training_rows(fold)[:-1] * robust, penalty)
        self._slopes = coefficients[:, 1:] / deviations
        self._intercepts = coefficients[:, 0] - self._slopes @ centres

    def _scaled(self, matrix: "csr_matrix") -> "csr_matrix":
        if self._units is None:
            return matrix
        scaled = matrix.copy()
        scaled.data = np.arcsinh(matrix.data / self._units[matrix.indices])
        return scaled

    def predict(self, matrix: "csr_matrix") -> Floats:
        """(folds, rows), in y's own units. A sparse product gives equal rows exactly equal predictions."""
        scaled = self._scaled(matrix)
        predictions = np.empty((len(self._slopes), matrix.shape[0]))
        for fold, (intercept, slopes) in enumerate(zip(self._intercepts, self._slopes, strict=True)):
            predictions[fold] = self._y_scale.back(intercept + scaled @ slopes)
        return predictions


def learned_index(
    learner: Learner, sample: "csr_matrix", frame: "csr_matrix", y: Floats, w: Floats, fold: Ints, ranks: Ints
) -> Index:
    """A copy of the learner is fitted without each fold, on rows in the order of `ranks`."""
    base = require("sklearn.base", "learn", "learner=")
    validation = require("sklearn.utils.validation", "learn", "learner=")
    if not isinstance(learner, base.BaseEstimator) or not base.is_regressor(learner):
        raise SurveyError(
            f"learner must be a scikit-learn regressor, such as HistGradientBoostingRegressor(), not {learner!r}."
        )
    unseeded = [name for name, value in learner.get_params().items() if name.endswith("random_state") and value is None]
    takes_weights = validation.has_fit_parameter(learner, "sample_weight")
    order = np.argsort(ranks, kind="stable")
    w = np.maximum(w, 0)
    x = sample.toarray()

    folds = int(fold.max()) + 1
    index = Index(np.empty((folds, len(y))), np.empty((folds, frame.shape[0])))
    for left_out in range(folds):
        rows = order[fold[order] != left_out]
        # Rounded, since a tree's choice between equal splits would follow the last bit of the weights' sum.
        weighting = {"sample_weight": (w[rows] / w[rows].mean()).round(9)} if takes_weights else {}
        model = base.clone(learner).set_params(**dict.fromkeys(unseeded, 0))
        model.fit(x[rows], y[rows], **weighting)
        index.sample[left_out] = np.ravel(model.predict(x))
        for units in blocks(*frame.shape):
            index.frame[left_out, units] = np.ravel(model.predict(frame[units].toarray()))
    if not (np.isfinite(index.sample).all() and np.isfinite(index.frame).all()):
        raise SurveyError(f"The learner {learner!r} predicts values that are not finite. Choose another.")
    return index
