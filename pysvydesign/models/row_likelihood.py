"""Any likelihood in which each row depends on a few parameters, and each of those has a linear predictor."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, compress, pairwise

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, Ints
from pysvydesign.core.errors import SurveyError, listing
from pysvydesign.models.base import Covariates, FitFailure, OrthonormalBasis
from pysvydesign.models.likelihood import Likelihood, row_blocks, weighted, weighted_totals

#: Second differences have eight digits, so less information than this, beside the most, may be none.
_FLAT = 1e-7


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
        """(parameters, ..., rows), for (..., size) coefficients."""
        scaled = coefficients * self._by_coefficient(self.units)
        found = np.empty((len(self.spans), *scaled.shape[:-1], len(rows.x)))
        for values, span, offset in zip(found, self.spans, rows.offset.T, strict=True):
            np.matmul(scaled[..., span], rows.x[:, span].T, out=values)
            values += offset
        return found

    def predict(self, coefficients: Floats, rows: Covariates) -> Floats:
        return np.moveaxis(self.parameters(coefficients, rows), 0, -1)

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
                totals[:, span] += weighted_totals(weights[:, rows], slope, self.x[rows, span])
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
