"""Measures of small domains' distributions. To first order each is a sum of the CDF's values, and has its error."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pysvydesign.core.arrays import Floats, group_sums
from pysvydesign.core.errors import Notes, SurveyError
from pysvydesign.distribution.indices import Incomes
from pysvydesign.distribution.measures import Anchoring, Grid, Measure, Outcome, Source, effective_rows, just_below_zero
from pysvydesign.distribution.pointwise import grid_for, hold_between
from pysvydesign.small_area.base import DomainErrors, DomainInfluence
from pysvydesign.small_area.benchmarks import Benchmark
from pysvydesign.small_area.regression import DomainRegression
from pysvydesign.variance.contract import Covariance, Scope, Total
from pysvydesign.variance.tally import Tally

if TYPE_CHECKING:
    from pysvydesign.small_area.uncertainty import BorrowingErrors

_MOST_JUMPS = 100  # that a regression's grid keeps exactly where they are
_MOST_CUTS = 48  # points at which the error is linearised
_LEAST_CUTS = 8
_WORK = 30_000_000  # rows × shared columns × cuts


class DomainSource(Source):
    def __init__(self, errors: DomainErrors) -> None:
        self.whole = errors.whole
        self._by_domain = errors.by_domain
        self._curves = errors.estimator
        self.sizes = errors.estimator.sizes
        self.is_enumerated = errors.by_domain.sizes >= errors.estimator.units
        self.samples = [errors.estimator.y]
        self.defined = errors.estimator.defined == 1

    @property
    def by_domain(self) -> Scope:
        return self._by_domain

    def below_zero(self) -> Floats:
        return self._curves.evaluate(self._curves.everywhere(just_below_zero(self.samples[0])))[:, 0]

    def direct(self, measure: Measure) -> Floats:
        """The (domains, outputs) estimates from each domain's own rows; 0 where it has none."""
        scope = self._by_domain
        found = np.zeros((scope.count, measure.outputs))
        for domain in np.flatnonzero(scope.sizes).tolist():
            rows = scope.members(domain)
            incomes = Incomes(self.samples[0][rows], scope.weights[rows])
            found[domain] = measure.value(domain, incomes)
        return found


class Borrowed(DomainSource):
    """The estimators of Kovačević."""

    def __init__(self, errors: "BorrowingErrors", monotone: bool) -> None:
        super().__init__(errors)
        self._errors = errors
        self._estimator = errors.estimator
        self._monotone = monotone

    def _distributions(self, measure: Measure) -> Iterator[Incomes]:
        estimator = self._estimator
        if not isinstance(estimator, DomainRegression):
            for domain in range(len(self.sizes)):
                steps = estimator.steps_of(domain)
                yield Incomes(steps.values, np.diff(steps.shares, prepend=0), is_curve=True)
            return
        jumps = grid_for(estimator.y, estimator.span, estimator.work)
        jumps = np.append(jumps[:: -(-len(jumps) // _MOST_JUMPS)], _lines(measure, 4 * _MOST_JUMPS))
        grid, shares = Grid.around(jumps, estimator.span).refined(lambda t: estimator.evaluate(estimator.everywhere(t)))
        # A small domain's raw curve is so rough that only its mean can bear the negative masses.
        is_mean = measure.linear and measure.lines is None
        if not is_mean and self._monotone and estimator.irregular:
            shares = hold_between(estimator.genuine, shares, grid.points)
        values = measure.held(grid.values, estimator.y)
        for curve in shares:
            yield Incomes(values, np.diff(curve), effective_rows(estimator.w), is_curve=True)

    def _coarse_grid(self, measure: Measure) -> tuple[Floats, Floats]:
        """Cuts, even in rank and even in value; and the value that stands for each cell about them."""
        estimator = self._estimator
        y = estimator.y
        columns = estimator.linearise(float(y[0])).shared.width
        count = int(np.clip(_WORK // (len(y) * columns), _LEAST_CUTS, _MOST_CUTS))
        low, high = estimator.span
        by_rank = np.quantile(y, np.linspace(0, 1, 2 * count // 3, endpoint=False), method="inverted_cdf")
        by_value = np.linspace(low, high, count // 3, endpoint=False)
        cuts = np.unique([*by_rank, *by_value, *np.nextafter(_lines(measure, count), -np.inf)])
        cell = np.searchsorted(cuts, y)
        weights = group_sums(cell, estimator.w, len(cuts) + 1)
        values = (np.append(min(low, cuts[0]), cuts) + np.append(cuts, max(high, cuts[-1]))) / 2
        np.divide(group_sums(cell, estimator.w * y, len(weights)), weights, out=values, where=weights > 0)
        # Rounding must not take a cell's value across the line that bounds it.
        values = np.clip(values, np.append(-np.inf, np.nextafter(cuts, np.inf)), np.append(cuts, np.inf))
        return cuts, measure.held(values, y)

    def measure(self, measure: Measure, anchoring: Anchoring | None = None) -> Outcome:
        cuts, values = self._coarse_grid(measure)
        shape = (len(self.sizes), measure.outputs)
        estimate = np.full(shape, np.nan)
        medians = 0 if anchoring is None else len(anchoring[0].values)
        per_anchor = np.zeros((*shape, medians))
        per_share = np.zeros((*shape, len(cuts)))
        for domain, incomes in enumerate(self._distributions(measure)):
            if self.defined[domain]:
                # The cells' values join in without mass, for their influence alone.
                masses = np.append(incomes.w, np.zeros(len(values)))
                padded = replace(incomes, y=np.append(incomes.y, values), w=masses)
                estimate[domain], influence = measure(domain, padded)
                per_share[domain] = -np.diff(influence[:, -len(values) :])
                if anchoring is not None:
                    per_anchor[domain] = np.nan_to_num(anchoring[1](domain, incomes))

        outside = np.zeros((medians, medians))  # what rows beyond a subset add to the medians' covariance
        if anchoring is not None:
            on_anchor = Tally.of_columns(list(anchoring[0].on(self.whole)))
            if len(anchoring[0].influence) > len(self.samples[0]):
                outside = anchoring[0].covariance - self.whole.covariance(Total(on_anchor))

        parts = []
        variance, mse, bias = np.empty((3, *shape))
        for output in range(measure.outputs):
            moved = None
            if anchoring is not None:
                moved = DomainInfluence(on_anchor, per_anchor[:, output], np.zeros(len(self.samples[0])))
            part, errors = self._errors.of_sum(cuts, per_share[:, output], moved)
            parts.append(part)
            variance[:, output] = errors.variance
            mse[:, output] = errors.mse
            bias[:, output] = errors.bias
        known = np.where(np.isnan(estimate), np.nan, 1).ravel()
        covariance = partial(self._errors.covariance_of, parts)
        outcome = Outcome(estimate.ravel(), variance.ravel() * known, covariance, mse.ravel() * known)
        outcome = replace(outcome, move=np.nan_to_num(bias).ravel())
        return with_error_of_lines(outcome, per_anchor, outside)


def with_error_of_lines(outcome: Outcome, slopes: Floats, of_medians: Floats) -> Outcome:
    """Adds an error of the medians that is taken to be independent of the domains' own."""
    assert outcome.mse is not None
    loadings = slopes.reshape(len(outcome.estimate), len(of_medians))
    added = ((loadings @ of_medians) * loadings).sum(axis=1)
    variance = np.maximum(outcome.variance + added, 0)
    mse = np.maximum(outcome.mse + added, 0)
    covariance = partial(_with_lines, outcome.covariance, loadings, of_medians)
    return replace(outcome, variance=variance, covariance=covariance, mse=mse)


def _with_lines(covariance: Covariance, loadings: Floats, of_medians: Floats) -> Floats:
    return covariance() + loadings @ of_medians @ loadings.T


def _lines(measure: Measure, most: int) -> Floats:
    """The measure's distinct lines, thinned evenly if every domain has its own."""
    if measure.lines is None:
        return np.empty(0)
    lines = np.unique(measure.lines[np.isfinite(measure.lines)])
    return lines[:: max(-(-len(lines) // most), 1)]


def benchmarked(
    source: DomainSource, benchmark: Benchmark, measure: Measure, outcome: Outcome, is_share: bool
) -> tuple[Outcome, Notes]:
    """The moved estimates, with the move counted as error, and a note."""
    assert outcome.mse is not None
    if not measure.linear or not source.defined.all():
        raise SurveyError(
            "benchmark= needs an estimate in every domain, and a measure that adds up over them: the mean, "
            "or the poverty rate, gap or squared gap."
        )
    before = outcome.estimate.reshape(len(source.sizes), -1)
    mse = outcome.mse.reshape(before.shape)
    is_exact = source.is_enumerated & (mse <= 1e-12 * (before**2).max(axis=0)).all(axis=1)
    direct = benchmark.means(source.direct(measure), source.by_domain.weight_sums)
    after, notes = benchmark.apply(before, mse, source.sizes, direct, is_exact, is_share=is_share)
    move = (after - before).ravel()
    return replace(outcome, estimate=after.ravel(), mse=outcome.mse + move**2, move=move), notes
