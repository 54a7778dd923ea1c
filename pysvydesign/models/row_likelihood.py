"""Any likelihood in which each row depends on a few parameters, and each of those has a linear predictor."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, combinations_with_replacement, compress, pairwise, product

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, Ints
from pysvydesign.core.errors import SurveyError, listing
from pysvydesign.models.base import Covariates, FitFailure, OrthonormalBasis
from pysvydesign.models.likelihood import Likelihood, row_blocks, weighted

#: A difference is taken over the step that bends the log-likelihood by this share. Truncation and rounding then match.
_BEND = 1e-8
#: Second differences have eight digits, so less information than this, beside the most, may be none.
_FLAT = 1e-7
_ROUGH = 0.05
_WRONG_GRADIENT = 1e-3


def spans_of(widths: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *widths]).tolist())]


@dataclass(frozen=True)
class Equations:
    """The parameters' matrices side by side, in all domains."""

    x: Floats
    spans: list[slice]
    names: list[str]

    def basis(self, x: Floats) -> OrthonormalBasis:
        """Orthonormal within each parameter's columns."""
        from scipy import linalg

        each = [OrthonormalBasis.of(x[:, span]) for span in self.spans]
        return OrthonormalBasis(
            linalg.block_diag(*(basis.transform for basis in each)),
            np.concatenate([basis.kept for basis in each]),
            linalg.block_diag(*(basis.null for basis in each)),
            np.concatenate([basis.scales for basis in each]),
        )

    @cached_property
    def kept(self) -> Bools:
        return self.basis(self.x).kept


class RowLikelihood(Likelihood):
    """The rows' offsets have a column for each parameter."""

    has_long_tailed_scores = True
    #: Two models can be nested only if they have the same.
    distribution: object
    #: What to do when there is no maximum.
    advice: str

    def __init__(self, rows: Covariates, equations: Equations) -> None:
        self._equations = equations
        self.basis = equations.basis(rows.x)
        self.rows = self.in_basis(rows)
        self.x = self.rows.x
        self._widths = [int(self.basis.kept[span].sum()) for span in equations.spans]
        self._spans = spans_of(self._widths)
        #: What a coefficient of 1 adds to each parameter. They keep the information even, whatever the data's units.
        self.units = np.ones(len(self._spans))
        self._known: dict[int, tuple[bytes, Floats]] = {}
        self._last_information = np.eye(self.size)
        self._found: list[Floats] = []

    @abstractmethod
    def derivatives(self, order: int, rows: slice, parameters: Floats) -> Floats:
        """Of some rows' log-likelihoods, at (parameters, sets, rows) values. Each order adds an axis in front."""

    @property
    def spans(self) -> list[slice]:
        return self._spans

    @property
    def report(self) -> Floats:
        return self.basis.transform * self._by_coefficient(self.units)

    def _by_coefficient(self, values: Floats) -> Floats:
        return np.repeat(values, self._widths, axis=0)

    def confounded(self, aliased: Ints) -> Bools:
        """A column that two parameters share is aliased in neither."""
        return super().confounded(np.flatnonzero(self._equations.kept & ~self.basis.kept))

    def parameters(self, coefficients: Floats, rows: Covariates) -> Floats:
        """(parameters, sets, rows), for (sets, size) coefficients."""
        scaled = coefficients * self._by_coefficient(self.units)
        found = np.empty((len(self.spans), len(scaled), len(rows.x)))
        for values, span in zip(found, self.spans, strict=True):
            np.matmul(scaled[:, span], rows.x[:, span].T, out=values)
        found += rows.offset.T[:, None]
        return found

    def predict(self, coefficients: Floats, rows: Covariates) -> Floats:
        return self.parameters(coefficients[None], rows)[:, 0].T

    def parameter_slopes(self, rows: Covariates) -> Floats:
        """(rows, parameters, size)."""
        return rows.x[:, None] * self._by_coefficient(np.diag(self.units)).T

    def gradient(self, coefficients: Floats, rows: Covariates) -> Floats:
        return self.parameter_slopes(rows)

    def at(self, order: int, coefficients: Floats) -> Floats:
        """Every row's derivatives. The last of each order are kept, since the fit asks for them again."""
        key = coefficients.tobytes() + self.units.tobytes()
        if order not in self._known or self._known[order][0] != key:
            parameters = self.parameters(coefficients[None], self.rows)
            self._known[order] = (key, self.derivatives(order, slice(None), parameters)[..., 0, :])
        return self._known[order][1]

    def constant(self, values: Sequence[float]) -> Floats:
        """The coefficients that come nearest to giving each parameter one value."""
        targets = (np.asarray(values) - self.rows.offset.mean(axis=0)) / self.units
        return self.x.mean(axis=0) * self._by_coefficient(targets)

    def objective(self, coefficients: Floats, weights: Floats) -> float:
        return float(weighted(weights, self.at(0, coefficients)).sum())

    def scores(self, coefficients: Floats, weights: Floats) -> Floats:
        totals = np.zeros((len(weights), self.size))
        for rows in row_blocks(len(self.x), len(coefficients)):
            slopes = self.derivatives(1, rows, self.parameters(coefficients, self.rows.take(rows)))
            for slope, span in zip(slopes, self.spans, strict=True):
                totals[:, span] += weighted(weights[:, rows], slope) @ self.x[rows, span]
        return totals * self._by_coefficient(self.units)

    def row_scores(self, coefficients: Floats, weights: Floats) -> Floats:
        return self.x.T * self._by_coefficient(self.at(1, coefficients) * self.units[:, None])

    def _summed(self, bends: Floats, weights: Floats) -> Floats:
        """From the rows' second derivatives, to the information under each set of weights."""
        found = np.empty((len(weights), self.size, self.size))
        for one, other in combinations_with_replacement(range(len(self.spans)), 2):
            across, down = self.spans[one], self.spans[other]
            scaled = self.x[:, down] * (bends[one, other] * -self.units[one] * self.units[other])[:, None]
            for column in range(across.start, across.stop):
                found[:, column, down] = found[:, down, column] = weights @ (scaled * self.x[:, column, None])
        return found

    def curvature(self, coefficients: Floats, weights: Floats) -> Floats:
        found = self._summed(self.at(2, coefficients), weights)
        self._last_information = found[0].copy()
        return found

    def information_roots(self, coefficients: Floats, weights: Floats) -> Floats:
        """A row's own information need not be definite, so each parameter's is taken alone."""
        roots = np.sqrt(np.abs(np.diagonal(self.at(2, coefficients))))
        return (self.parameter_slopes(self.rows) * roots[:, :, None]).transpose(1, 0, 2)

    def _rescaled(self, coefficients: Floats) -> Floats:
        """Chooses units in which a typical row's information is 1, and gives the same point in them."""
        factors = np.abs(np.diagonal(self.at(2, coefficients))).mean(axis=0) ** -0.5 / self.units
        factors[~np.isfinite(factors) | (factors == 0)] = 1
        self.units = self.units * factors
        rescaled = coefficients / self._by_coefficient(factors)
        self._known[2] = (rescaled.tobytes() + self.units.tobytes(), self._known[2][1])
        return rescaled

    def fit(self, weights: Floats, start: Floats | None = None) -> Floats:
        starts = self.starts(weights) if start is None else [start]
        heights = np.array([self.objective(each, weights) for each in starts])
        if not np.isfinite(heights).any():
            raise SurveyError(f"The log-likelihood of some row is not finite at the start. {self.advice}")
        best = starts[int(np.argmax(np.where(np.isfinite(heights), heights, -np.inf)))]
        try:
            found = self._rescaled(super().fit(weights, self._rescaled(best)))
        except FitFailure as failure:
            if failure.cause == "separation":
                raise
            self._require_information()
            raise SurveyError(f"The model did not converge. {self.advice}") from None
        self._found = [found]
        self.information(found, weights)
        self._require_information()
        if np.linalg.eigvalsh(self._last_information)[0] < 0:
            raise SurveyError(f"The model stopped at a point that is no maximum. {self.advice}")
        return found

    def _require_information(self) -> None:
        if not np.isfinite(self._last_information).all():
            raise SurveyError(f"The model did not converge: it reached the edge of a parameter's range. {self.advice}")
        values, directions = np.linalg.eigh(self._last_information)
        is_flat = np.abs(values) <= _FLAT * np.abs(values).max()
        if is_flat.any():
            sizes = np.abs(self.basis.transform @ directions[:, is_flat]).max(axis=1) * self.basis.scales
            raise SurveyError(
                f"The likelihood is flat in {listing(compress(self._equations.names, sizes > 0.01 * sizes.max()))}: "
                f"the model is not identified, or did not converge to a finite maximum. {self.advice}"
            )


#: From the response and then each parameter's values, to an array with an entry or a row for each row.
RowFunction = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class GivenFunctions:
    #: The user's own function, which `height` calls.
    source: object
    height: RowFunction
    slopes: RowFunction | None


class GivenLikelihood(RowLikelihood):
    """A user's log-likelihood. What derivatives it lacks are central differences in each parameter."""

    can_separate = False
    advice = "Give a start= nearer the answer, put a positive parameter on the log scale, or drop a term."

    def __init__(self, rows: Ints, covariates: Covariates, equations: Equations, y: Floats, given: GivenFunctions):
        super().__init__(covariates, equations)
        self.y = y[rows]
        self.distribution = given.source
        self._given = given
        if given.slopes is not None:
            self.advice = f"Try without gradient=, which may be wrong away from the start. {self.advice}"
        self._steps = np.full(len(self.spans), 1e-4)

    def starts(self, weights: Floats) -> list[Floats]:
        """The first parameter is tried as a location, and the others as spreads, plain or on the log scale."""
        y = self.y.reshape(len(self.y), -1)[:, 0]
        centres = [0, 0.5, y.mean(), np.log(np.abs(y).mean())]
        spreads = [0, 1, y.std(), np.log(y.std())] if len(self.spans) > 1 else [0]
        others = len(self.spans) - 1
        guesses = [self.constant([centre, *[spread] * others]) for centre, spread in product(centres, spreads)]
        return self._found + guesses

    def _call(self, function: RowFunction, rows: slice, parameters: Floats) -> Floats:
        count, sets, _ = parameters.shape
        found = function(np.concatenate([self.y[rows]] * sets), parameters.reshape(count, -1)).T
        return found.reshape(*found.shape[:-1], sets, -1)

    def _sides(self, rows: slice, parameters: Floats, moves: Floats) -> Iterator[list[Floats]]:
        """The log-likelihood after each move, and after its opposite."""
        for move in moves[:, :, None, None]:
            yield [self.derivatives(0, rows, parameters + move), self.derivatives(0, rows, parameters - move)]

    def _differences(self, rows: slice, parameters: Floats) -> Floats:
        sides = self._sides(rows, parameters, np.diag(self._steps))
        return np.stack([(up - down) / (2 * step) for (up, down), step in zip(sides, self._steps, strict=True)])

    def derivatives(self, order: int, rows: slice, parameters: Floats) -> Floats:
        if order == 0:
            return self._call(self._given.height, rows, parameters)
        if order == 1 and self._given.slopes is not None:
            return self._call(self._given.slopes, rows, parameters)
        if order == 1:
            return self._differences(rows, parameters)
        return self._second(parameters, self._tuned(parameters))

    def _bends(self, parameters: Floats, heights: Floats, moves: Floats) -> Floats:
        sides = self._sides(slice(None), parameters, moves)
        return np.array([up + down - 2 * heights for up, down in sides])

    def _tuned(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Fits the steps to the likelihood here. Gives its heights, and its second differences over those steps."""
        heights = self.derivatives(0, slice(None), parameters)
        wanted = _BEND * (np.abs(heights).mean() or 1)
        factors = np.ones(len(self._steps))
        for _ in range(8):
            self._steps = self._steps * factors
            bends = self._bends(parameters, heights, np.diag(self._steps))
            sizes = np.abs(bends).mean(axis=(1, 2))
            factors = np.where(np.isfinite(sizes), np.clip(np.sqrt(wanted / sizes), 1e-3, 1e2), 1e-2)
            if np.abs(np.log(factors)).max() < 1:
                break
        return heights, bends

    def _second(self, parameters: Floats, tuned: tuple[Floats, Floats], stretch: float = 1) -> Floats:
        heights, bends = tuned
        moves = np.diag(self._steps * stretch)
        found = np.empty((len(moves), *bends.shape))
        found[np.diag_indices(len(moves))] = bends
        for one, other in combinations(range(len(moves)), 2):
            together = self._bends(parameters, heights, (moves[one] + moves[other])[None])[0]
            found[one, other] = found[other, one] = (together - bends[one] - bends[other]) / 2
        return found / np.outer(np.diagonal(moves), np.diagonal(moves))[:, :, None, None]

    def _rescaled(self, coefficients: Floats) -> Floats:
        """The gradient is checked here, at the start and at the end."""
        rescaled = super()._rescaled(coefficients)
        if self._given.slopes is not None:
            parameters = self.parameters(rescaled[None], self.rows)
            expected = self._differences(slice(None), parameters)[:, 0]
            gaps = np.abs(self.at(1, rescaled) - expected).mean(axis=1)
            if not np.all(gaps <= _WRONG_GRADIENT * (np.abs(expected).mean(axis=1) + 1 / self.units)):
                raise SurveyError(
                    "gradient is not the derivative of loglike. It needs a column for each of formulas, in their "
                    "order. Correct it, or leave it out."
                )
        return rescaled

    def sandwich(self, coefficients: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """At a kink, second differences depend on their step, and would give errors that mean nothing."""
        bread, scores = super().sandwich(coefficients, weights)
        parameters = self.parameters(coefficients[None], self.rows)
        heights = self.at(0, coefficients)[None]
        bends = self._bends(parameters, heights, np.diag(self._steps * 10))
        wider = self._summed(self._second(parameters, (heights, bends), 10)[..., 0, :], weights[None])[0]
        if not np.isfinite(wider).all() or np.abs(np.linalg.eigvals(bread @ wider) - 1).max() > _ROUGH:
            raise SurveyError(
                "loglike has no second derivative at its maximum, or is flat there, so the errors cannot be found. "
                "For absolute deviations, use svyrq."
            )
        return bread, scores
