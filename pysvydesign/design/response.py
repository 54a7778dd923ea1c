"""Weights respondents up for those who did not respond. Arrays only; each adjustment linearises itself."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, Ints
from pysvydesign.core.errors import SurveyError, listing
from pysvydesign.variance.contract import Adjustment
from pysvydesign.variance.gram import Inverse
from pysvydesign.variance.linearisation import Linearisation, Response, ScaledTally, ratio
from pysvydesign.variance.tally import Cells, Tally

_TOLERANCE = 1e-11  # of each score, relative to the sum of its absolute terms
_MOST_ITERATIONS = 100
#: A fitted propensity below this is on its way to zero: the model has isolated some nonrespondents.
LEAST_PROPENSITY = 1e-6


def _logistic(predictor: Floats) -> Floats:
    """numpy's exponential is vectorised, where scipy's expit is not."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-predictor))


class WeightingClasses(Adjustment):
    """Each class's respondents take on its whole weight. Rows in class -1 keep their weights."""

    loses_rows = True

    def __init__(self, cell: Ints, responded: Bools, names: list[str] | None = None, *, count: int) -> None:
        """Without `names`, a class that a replicate leaves without respondents is left out of it, not refused."""
        self.cell = cell
        self.responded = responded | (cell < 0)
        self.names = names
        self._tally = Tally.of_cells(cell, count)
        self.regressors = self._tally

    @cached_property
    def on_cells(self) -> tuple[Cells, Adjustment] | None:
        cells = Cells.of(self._tally, self.responded)
        if cells is None:
            return None
        responded = cells.take(self.responded)
        return cells, WeightingClasses(cells.take(self.cell), responded, self.names, count=self._tally.width)

    def solve(self, weights: Floats) -> Floats:
        sampled = self._tally.sums(weights)[0]
        responding = self._tally.sums(weights * self.responded)[0]
        empty = (responding <= 0) & (sampled > 0)
        if self.names is not None and empty.any():
            raise SurveyError(
                f"No respondent is left in {listing(self.names[cell] for cell in np.flatnonzero(empty))}. "
                'Pool small classes with min_size=, or use replicates that drop no row, such as "Fay".'
            )
        return np.append(ratio(sampled, responding), 1.0)

    def apply(self, weights: Floats, solution: Floats) -> Floats:
        return weights * self.responded * solution[self.cell]

    def linearise(self, before: Floats, after: Floats, solution: Floats) -> Linearisation:
        tally = self._tally
        has_weight = after != 0
        inverse = Inverse.of_diagonal(tally.sums(after)[0])
        respondents = np.append(tally.sums(has_weight.astype(float))[0], 0)
        # Residuals from the mean of m respondents are too small by (m - 1) / m.
        lost = np.maximum(1 - ratio(np.ones(len(solution)), solution), 0) * respondents / np.maximum(respondents - 1, 1)
        response = Response(lost[self.cell] * has_weight, ScaledTally(tally, after))
        pull = ScaledTally(tally, np.ones(len(after)))
        return Linearisation(tally, before, after, pull, inverse, ScaledTally(tally, after - before), None, response)


@dataclass
class Propensity(Adjustment):
    """Divides respondents' weights by their chance of responding, from a weighted logistic regression."""

    tally: Tally
    responded: Bools
    #: The rows that the model is for. The others keep their weights.
    modelled: Bools
    loses_rows = True

    def __post_init__(self) -> None:
        self.regressors = self.tally

    @cached_property
    def on_cells(self) -> tuple[Cells, Adjustment] | None:
        cells = Cells.of(self.tally, self.responded, self.modelled)
        if cells is None:
            return None
        return cells, Propensity(self.tally.take(cells.examples), cells.take(self.responded), cells.take(self.modelled))

    @cached_property
    def _signs(self) -> Floats:
        return np.where(self.responded, 1.0, -1.0)

    @cached_property
    def _magnitudes(self) -> Tally:
        return self.tally.absolute()

    def _predictor(self, coefficients: Floats) -> Floats:
        return self.tally.times(coefficients, len(self.modelled))

    def chances(self, coefficients: Floats) -> Floats:
        return np.where(self.modelled, _logistic(self._predictor(coefficients)), 1)

    def _assess(self, weights: Floats, coefficients: Floats) -> tuple[Floats, float]:
        """Every row's chance, and the log-likelihood."""
        predictor = self._predictor(coefficients)
        chances = _logistic(predictor)
        # The logarithm of the likelier outcome's chance loses no digits, and the other's is less by |x'β|.
        likelihoods = np.log(np.maximum(chances, 1 - chances)) + np.minimum(predictor * self._signs, 0)
        return chances, float(weights @ likelihoods)

    def _inverse_information(self, weights: Floats, chances: Floats) -> Inverse:
        return Inverse.of(self.tally, weights * chances * (1 - chances))

    def fit(self, weights: Floats, start: Floats | None = None) -> Floats:
        weights = weights * self.modelled
        allowed = _TOLERANCE * self._magnitudes.sums(np.abs(weights))[0]
        coefficients = np.zeros(self.tally.width) if start is None else start
        chances, likelihood = self._assess(weights, coefficients)
        for _ in range(_MOST_ITERATIONS):
            score = self.tally.sums(weights * (self.responded - chances))[0]
            if (np.abs(score) <= allowed).all():
                return coefficients
            step = self._inverse_information(weights, chances) @ score
            worst = likelihood - 1e-12 * abs(likelihood)  # near the top, rounding hides a gain
            for _ in range(30):
                trial = coefficients + step
                chances, likelihood = self._assess(weights, trial)
                if likelihood >= worst:
                    break
                step = step / 2
            coefficients = trial
        if (np.abs(score) <= 1e4 * allowed).all():  # where everyone responds, the last digits are out of reach
            return coefficients
        raise SurveyError("The response propensity's model did not converge. Use fewer variables, or cells=.")

    def solve_block(self, weights: Floats, as_drawn: Callable[[int], Floats | None], near: Floats) -> list[Any]:
        return self._in_turn(lambda position: self.solve(weights[position], near), len(weights))

    def solve(self, weights: Floats, start: Floats | None = None) -> Floats:
        coefficients = self.fit(weights, start)
        if ((self.chances(coefficients) < LEAST_PROPENSITY) & (weights != 0)).any():
            raise SurveyError(
                "The response propensity is zero for some rows: no respondent is like them. Merge small categories "
                'of the model, or use replicates that drop no row, such as "Fay".'
            )
        return coefficients

    def apply(self, weights: Floats, solution: Floats) -> Floats:
        return ratio(weights * (self.responded | ~self.modelled), self.chances(solution))

    def linearise(self, before: Floats, after: Floats, solution: Floats) -> Linearisation:
        chances = self.chances(solution)
        weights = before * self.modelled
        pull = ScaledTally(self.tally, 1 - chances)
        effect = ScaledTally(self.tally, weights * (self.responded - chances))
        response = Response((1 - chances) * (after != 0), ScaledTally(self.tally, weights))
        inverse = self._inverse_information(weights, chances)
        return Linearisation(self.tally, before, after, pull, inverse, effect, None, response)


@dataclass
class SecondPhase(Adjustment):
    """Divides the weights by the second phase's probabilities.

    A replicate also restores each second-phase stratum's share of the first phase's rows, as its fixed sample size
    does in the design (Kim, Navarro and Fuller 2006).
    """

    first_weights: Floats
    stratum: Ints
    #: Each row's probability in the second phase; 0 if it was not drawn.
    chance: Floats
    #: Whether the second phase drew rows one by one. Replicates cannot repeat any other.
    is_by_row: bool
    loses_rows = True

    def __post_init__(self) -> None:
        self._classes = WeightingClasses(self.stratum, self.chance > 0, count=int(self.stratum.max()) + 1)
        self._counted = self._classes.solve(np.ones(len(self.chance)))
        self.regressors = self._classes.regressors

    def solve(self, weights: Floats) -> Floats:
        return self._classes.solve(weights / self.first_weights) / self._counted

    def solve_replicate(self, weights: Floats, as_drawn: Any) -> Floats:
        if not self.is_by_row:
            raise SurveyError("A second phase that drew clusters cannot be replicated. Use the design as it is.")
        solution = self.solve(weights)
        if ((solution[self.stratum] <= 0) & (weights > 0)).any():
            raise SurveyError(
                "A stratum of the second phase has no row left. Merge small strata, or use replicates that drop no "
                'row, such as "Fay".'
            )
        return solution

    def apply(self, weights: Floats, solution: Floats) -> Floats:
        return ratio(weights * solution[self.stratum], self.chance)

    def linearise(self, before: Floats, after: Floats, solution: Floats) -> Linearisation:
        ones = np.ones(len(before))
        step = self._classes.linearise(ones, self._classes.apply(ones, self._counted), self._counted)
        return replace(step, before=before, after=after)
