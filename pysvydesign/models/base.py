"""What every model offers. Coefficients are in the model's own basis, and `report` turns them into the user's."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, Ints

#: A column is aliased when earlier columns leave less than this share of its length: the tolerance of R's glm.
_ALIASED = 1e-11
#: While every column keeps this share, cross-products are accurate enough, and faster than a QR decomposition.
_DISTINCT = 1e-3
Cause: TypeAlias = Literal["separation", "range", "singular", "convergence", "no weight", "negative weight"]


@dataclass(frozen=True)
class OrthonormalBasis:
    """For a model's columns. In it, years, dates and their powers are as easy to fit as any."""

    #: (columns, rank): the columns times this have mean square 1 and are orthogonal. An aliased column's row is zero.
    transform: Floats
    kept: Bools
    #: (columns, aliased columns): combinations of the columns that are zero in every fitted row.
    null: Floats
    #: The root mean square of each column, or 1 if that is zero.
    scales: Floats
    #: (strata, columns) means to take off first, for a model whose thresholds or baselines stand for an intercept.
    centres: Floats | None = None

    @classmethod
    def of(cls, x: Floats, centres: Floats | None = None, stratum: Ints | None = None) -> "OrthonormalBasis":
        rows, columns = x.shape
        centred = _centred(x, centres, stratum)
        products = centred.T @ centred
        scales = np.sqrt((products.diagonal() if centres is None else np.einsum("rc,rc->c", x, x)) / rows)
        scales[scales == 0] = 1
        lengths = scales * np.sqrt(rows)
        triangle = _distinct_triangle(products / (lengths * lengths[:, None]))
        if triangle is not None:
            transform = np.linalg.inv(triangle) / scales[:, None]
            return cls(transform, np.ones(columns, dtype=bool), np.zeros((columns, 0)), scales, centres)
        triangle = np.asarray(np.linalg.qr(centred / lengths, mode="r"))
        kept = _independent(triangle)
        rotation, square = np.linalg.qr(triangle[:, kept])
        transform = np.zeros((columns, kept.sum()))
        transform[kept] = np.linalg.inv(square)
        null = np.eye(columns)[:, ~kept] - transform @ (rotation.T @ triangle[:, ~kept])
        return cls(transform / scales[:, None], kept, null / scales[:, None], scales, centres)

    def apply(self, x: Floats, stratum: Ints | None = None) -> Floats:
        """Rows in the basis, stored by column, which suits products with long vectors."""
        return (self.transform.T @ _centred(x, self.centres, stratum).T).T

    def unidentified(self, x: Floats, stratum: Ints | None = None) -> Bools:
        """The rows whose prediction would depend on which aliased column was dropped."""
        if not self.null.size:
            return np.zeros(len(x), dtype=bool)
        leak = np.abs(_centred(x, self.centres, stratum) @ self.null)
        return (leak > 1e-7 * (1 + np.abs(x) @ np.abs(self.null))).any(axis=1)

    def combination(self, column: int) -> Floats:
        """The combination of the columns that makes an aliased one zero, or with `centres` constant."""
        return self.null[:, np.count_nonzero(~self.kept[:column])]

    def sources(self, column: int) -> Ints:
        """The kept columns of which an aliased one is a combination."""
        combination = self.combination(column) * self.scales
        return np.flatnonzero((np.abs(combination) > 1e-6) & self.kept)


def _centred(x: Floats, centres: Floats | None, stratum: Ints | None) -> Floats:
    if centres is None:
        return x
    if stratum is None:
        return x - centres[0]
    return x - centres[stratum]


def _distinct_triangle(products: Floats) -> Floats | None:
    """R of the columns' QR decomposition, from their cross-products; or None if those lose too many digits."""
    try:
        triangle = np.linalg.cholesky(products).T
    except np.linalg.LinAlgError:
        return None
    return triangle if triangle.diagonal().min(initial=1) > _DISTINCT else None


def _independent(triangle: Floats) -> Bools:
    """Going from left to right, as R does, the columns that add to those already kept."""
    rows, columns = triangle.shape
    kept = np.zeros(columns, dtype=bool)
    directions = np.empty((columns, rows))
    for position, column in enumerate(triangle.T):
        span = directions[: kept.sum()]
        rest = column - (span @ column) @ span
        rest -= (span @ rest) @ span  # once more, for what rounding left
        length = np.linalg.norm(rest)
        if length > _ALIASED:
            kept[position] = True
            directions[len(span)] = rest / length
    return kept


class FitFailure(Exception):
    """No estimate exists under these weights. For separation, `direction` is where the coefficients run off to."""

    def __init__(self, cause: Cause, direction: Floats | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.direction = direction


@dataclass(frozen=True)
class Covariates:
    x: Floats
    offset: Floats
    #: Each row's baseline hazard, in a stratified Cox model.
    stratum: Ints | None = None

    def take(self, rows: Ints | slice) -> "Covariates":
        stratum = None if self.stratum is None else self.stratum[rows]
        return Covariates(self.x[rows], self.offset[rows], stratum)


class PredictionRule(ABC):
    """What a model predicts, for covariates in its basis."""

    @abstractmethod
    def predict(self, coefficients: Floats, rows: Covariates) -> Floats:
        """The (..., rows, outputs) predictions, for (..., size) coefficients."""

    @abstractmethod
    def gradient(self, coefficients: Floats, rows: Covariates) -> Floats:
        """Their (rows, outputs, coefficients) derivatives."""


class LinearPredictor(PredictionRule):
    """x'β plus the offset, for each of the equations that the coefficients hold."""

    def predict(self, coefficients: Floats, rows: Covariates) -> Floats:
        slopes = coefficients.reshape(*coefficients.shape[:-1], -1, rows.x.shape[1])
        return (slopes @ rows.x.T + rows.offset).mT

    def gradient(self, coefficients: Floats, rows: Covariates) -> Floats:
        equations = len(coefficients) // rows.x.shape[1]
        return np.einsum("ef,rc->refc", np.eye(equations), rows.x).reshape(len(rows.x), equations, -1)


class Caution(NamedTuple):
    """What a model's own rows show of limits that cover too little, under robust inference too."""

    #: Its {} is for the names of the domains.
    finding: str
    advice: str


class Model(PredictionRule):
    """One domain's rows under one model, ready to be fitted with any weights.

    Each kind has a class method `build(rows, covariates, ...)`, which takes the domain's positions among the fitted
    rows, and raises `SurveyError` if those can have no such model.
    """

    #: The response, with an entry for each row.
    y: Any
    #: How many sets of slopes there are.
    equations = 1
    #: How many coefficients follow the slopes.
    thresholds = 0
    #: Whether a few rows can hold most of the error even where the model's information is spread evenly.
    has_long_tailed_scores = False
    #: Whether the response is a category, whose chances fix its variance.
    is_categorical = False
    #: Whether its likelihood gives a pseudo-R².
    has_r_squared = False

    def __init__(self, rows: Covariates, centres: Floats | None = None) -> None:
        self.basis = OrthonormalBasis.of(rows.x, centres, rows.stratum)
        self.rows = self.in_basis(rows)
        self.x = self.rows.x

    def in_basis(self, rows: Covariates) -> Covariates:
        return Covariates(self.basis.apply(rows.x, rows.stratum), rows.offset, rows.stratum)

    @property
    def size(self) -> int:
        return self.equations * self.x.shape[1] + self.thresholds

    @property
    def spans(self) -> list[slice]:
        """The columns of each parameter that has its own."""
        return [slice(0, self.x.shape[1])]

    def in_every_equation(self, combinations: Floats) -> Floats:
        """From (k, columns) combinations of one equation's slopes, to those of every equation's."""
        count, columns = combinations.shape
        found = np.zeros((self.equations, count, self.equations * columns + self.thresholds))
        for equation, block in enumerate(found):
            block[:, equation * columns : (equation + 1) * columns] = combinations
        return found.reshape(self.equations * count, found.shape[2])

    @property
    def report(self) -> Floats:
        """The matrix that gives the user's coefficients. The row of an aliased one is zero."""
        return self.in_every_equation(self.basis.transform)

    def confounded(self, aliased: Ints) -> Bools:
        """Which of the user's coefficients take up the effects of some aliased columns."""
        basis = self.basis
        slopes = np.zeros(len(basis.kept), dtype=bool)
        moves_constant = False
        for column in aliased.tolist():
            slopes[basis.sources(column)] = True
            if basis.centres is not None:
                moves_constant |= bool(np.abs(basis.centres @ basis.combination(column)).max() > 1e-6)
        return np.append(np.tile(slopes, self.equations), np.full(self.thresholds, moves_constant))

    def is_exact(self, coefficients: Floats) -> bool:
        """Whether a numeric response is left with no residual."""
        if self.y.ndim > 1 or self.y.dtype.kind != "f":
            return False
        rounding = 1e-13 * np.abs(self.y).max()

        def fits(rows: slice) -> bool:
            residuals = self.y[rows, None] - self.predict(coefficients, self.rows.take(rows))
            return bool(np.abs(residuals).max() <= rounding)

        return fits(slice(32)) and fits(slice(None))  # the first few rows nearly always settle it

    def unseen_score(self, coefficients: Floats, weights: Floats, open_weights: Floats) -> Floats | None:
        """With long-tailed scores, the expected score of one more row that ignores the model.

        Its weight is drawn from `open_weights`, which are zero for rows taken with certainty.
        """
        return None

    def caution(self, coefficients: Floats, weights: Floats) -> Caution | None:
        return None

    def information_scales(self, coefficients: Floats) -> Floats | float:
        """Each row's factor on the z z' of `information_roots`, which can spare a scaled copy of the matrix."""
        return 1.0

    def known_information(self, coefficients: Floats, weights: Floats) -> Floats | None:
        """The weighted total of those, if the fit has found it."""
        return None

    @abstractmethod
    def fit(self, weights: Floats, start: Floats | None = None) -> Floats:
        """The coefficients. Raises `FitFailure` if there are none."""

    @abstractmethod
    def sandwich(self, coefficients: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """A matrix and (coefficients, rows) scores. Their product is the derivative with respect to each weight."""

    @abstractmethod
    def refit(self, coefficients: Floats, weights: Floats) -> tuple[Floats, dict[int, Cause]]:
        """The fit under each of (sets, rows) weights, from the full sample's; and the cause of each that has none."""

    @abstractmethod
    def information_roots(self, coefficients: Floats, weights: Floats) -> Floats:
        """(k, rows, coefficients) vectors z, such that Σ z z' over k is what one row is expected to tell."""
