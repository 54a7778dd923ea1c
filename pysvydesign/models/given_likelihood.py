"""A user's log-likelihood, with the derivatives that it lacks found by differences."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.core.errors import SurveyError
from pysvydesign.models.base import Covariates
from pysvydesign.models.row_likelihood import Equations, RowLikelihood

#: A difference is taken over the step that bends the log-likelihood by this share. Truncation and rounding then match.
_BEND = 1e-8
_ROUGH = 0.05
_WRONG_GRADIENT = 1e-3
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
