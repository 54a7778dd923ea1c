"""Small-domain estimators from one regression over all domains: the model-based (2.5) and the generalised (2.12)."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from pysvydesign.auxiliary.frame_sums import ResidualCDF
from pysvydesign.auxiliary.working_model import FittedMean, Units, parameter_axes
from pysvydesign.core.arrays import Floats, Ints, group_sums, offsets_of
from pysvydesign.core.progress import progress
from pysvydesign.distribution.curve import TOLERANCE, Steps
from pysvydesign.distribution.pointwise import grid_for, isotonic
from pysvydesign.small_area.base import DomainEstimator, DomainInfluence, Expectation
from pysvydesign.small_area.scale import Scale
from pysvydesign.variance.tally import Tally

_CLASSES = 40  # of residuals, for the variance only: rows of one class share their influence


class DomainRegression(DomainEstimator):
    """(Σ_U G + Σ_s c (I - G)) / N_d: c is 1 with an unweighted G, or C w with a weighted one."""

    def __init__(
        self,
        y: Floats,
        w: Floats,
        domain: Ints,
        model: FittedMean,
        scale: Scale,
        frame: Units,
        frame_domain: Ints,
        coefficient: float | None,
    ) -> None:
        """`model` is of y on `scale`. `coefficient` is C, or None for the model-based estimator."""
        self.y = y
        self.w = w
        self.domain = domain
        self.model = model
        self.undefined = {}
        self._scale = scale
        self._frame = frame
        self._frame_domain = frame_domain
        self.work = len(frame_domain)
        self.sizes = self.units = np.bincount(frame_domain).astype(float)
        self._is_corrected = coefficient is not None
        self._residual_weights = np.ones(len(w)) if coefficient is None else w
        self._counts = self._residual_weights * (1 if coefficient is None else coefficient)
        self.direct_shares = self._counts / self.sizes[domain]
        self._cdf = ResidualCDF(model, self._residual_weights)
        _, tie, ties = np.unique(model.residuals, return_inverse=True, return_counts=True)
        self.scores = special.ndtri((np.cumsum(ties) - ties / 2) / len(y))[tie]
        self.irregular = coefficient is not None or not frame.collapsed().holds(model.sample)

    @property
    def span(self) -> tuple[float, float]:
        low, high = self._scale.back(np.array(self._cdf.span(self._frame)))
        return float(min(low, self.y.min())), float(max(high, self.y.max()))

    def _mean(self, of_frame: Floats, of_rows: Floats | float = 0.0) -> Floats:
        """Each domain's sum over the frame, plus its sum of c × the rows' values, over N_d."""
        count = len(self.sizes)
        in_frame = group_sums(self._frame_domain, of_frame, count)
        in_sample = group_sums(self.domain, self._counts * of_rows, count)
        return (in_frame + in_sample) / self.sizes

    def _chances(self, t: Floats, cdf: ResidualCDF) -> tuple[Floats, Floats]:
        """G in the frame and in the sample, each unit at its own domain's point."""
        z = self._scale.of_points(t)
        in_frame = cdf.shares[cdf.ranks_at(z[self._frame_domain], self._frame)]
        return in_frame, cdf.shares[cdf.ranks_at(z[self.domain], self.model.sample)]

    def _estimate(self, t: Floats, cdf: ResidualCDF) -> Floats:
        in_frame, in_sample = self._chances(t, cdf)
        return self._mean(in_frame, (self.y <= t[self.domain]) - in_sample)

    def evaluate(self, points: Floats) -> Floats:
        return np.column_stack([self._estimate(t, self._cdf) for t in progress(points.T, "Points")])

    def borrowed(self, points: Floats) -> Floats:
        return np.column_stack([self._mean(self._chances(t, self._cdf)[0]) for t in points.T])

    @cached_property
    def genuine(self) -> Steps:
        """All domains' repaired CDFs on one grid."""
        count = len(self.sizes)
        grid = grid_for(self.y, self.span, self.work)
        shares = self.evaluate(self.everywhere(grid))
        steps = Steps(np.tile(grid, count), shares.ravel(), offsets_of(np.full(count, len(grid))))
        return isotonic(steps) if self.irregular else steps.repaired()

    def steps_of(self, domain: int) -> Steps:
        steps = self.genuine
        span = steps.own(domain)
        return Steps(steps.values[span], steps.shares[span], np.array([0, span.stop - span.start]))

    def invert(self, p: Floats, borrowed: bool = False) -> Floats:
        low, high = (np.full(p.shape, end) for end in self.span)
        if not borrowed:  # the repaired grid picks the cell, where the raw curve may cross p more than once
            above = self.genuine.first_reaching(p)
            low = self.genuine.values[self.genuine.within(above - 1)]
            high = self.genuine.values[above]
        for _ in range(20 if borrowed else 40):
            middle = (low + high) / 2
            reached = (self.borrowed if borrowed else self.evaluate)(middle) >= p - TOLERANCE
            low = np.where(reached, low, middle)
            high = np.where(reached, middle, high)
        return high

    @cached_property
    def _shared(self) -> tuple[Tally, Ints, list[tuple[ResidualCDF, ResidualCDF]]]:
        """Columns for each class of residuals and each axis of the parameters; the classes' bounds; moved fits."""
        rows = len(self.y)
        weights = self._residual_weights
        bounds = np.unique(np.linspace(0, rows, _CLASSES + 1).astype(np.intp))
        member = np.empty(rows, dtype=np.intp)
        member[self._cdf.order] = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
        moves, by_row = parameter_axes(self.model)
        classes = Tally([(member, weights / (weights.sum() * self.w))], len(bounds) - 1)
        beta = self.model.parameters
        moved = [
            (ResidualCDF(self.model, weights, beta + move), ResidualCDF(self.model, weights, beta - move))
            for move in moves
        ]
        return Tally.side_by_side([classes, Tally.of_columns(list(by_row / self.w))]), bounds, moved

    def linearise(self, t: float) -> DomainInfluence:
        """All domains share G's classes of residuals and the parameters. A row's I - G is its domain's alone."""
        shared, bounds, moved = self._shared
        cdf = self._cdf
        count = len(self.sizes)
        width = len(bounds) - 1
        z = self._scale.of_points(t)
        in_sample = cdf.ranks_at(z, self.model.sample)
        ranks = np.concatenate([cdf.ranks_at(z, self._frame), in_sample])
        counts = np.concatenate([np.ones(len(self._frame_domain)), -self._counts])

        # A unit's G holds all of the classes below its rank, and part of the class that the rank is in.
        unit_class = np.minimum(np.searchsorted(bounds, ranks, side="right") - 1, width - 1)
        low = cdf.shares[bounds[unit_class]]
        high = cdf.shares[bounds[unit_class + 1]]
        key = np.concatenate([self._frame_domain, self.domain]) * width + unit_class
        whole = group_sums(key, counts, count * width).reshape(count, width)
        part = group_sums(key, counts * (cdf.shares[ranks] - low) / (high - low), count * width).reshape(count, width)
        beyond = whole.sum(axis=1, keepdims=True) - np.cumsum(whole, axis=1)
        loadings = (beyond + part) / self.sizes[:, None]
        loadings -= (loadings @ np.diff(cdf.shares[bounds]))[:, None]  # the classes' shares sum to 1

        everywhere = np.full(count, t)
        slopes = [(self._estimate(everywhere, up) - self._estimate(everywhere, down)) / 2 for up, down in moved]
        direct = self.direct_shares * ((self.y <= t) - cdf.shares[in_sample]) / self.w
        return DomainInfluence(shared, np.column_stack([loadings, *slopes]), direct)

    def _misfit_columns(self, chances: Floats, domain: Ints) -> Floats:
        """(3, units): how G would move with a shift, a change of spread, and a trend in the domains' log sizes."""
        log_sizes = np.log(self.sizes)
        log_sizes = np.clip(log_sizes, *np.quantile(log_sizes, [0.1, 0.9]))
        chances = _softened(chances, len(self.y))
        return np.sqrt(chances * (1 - chances)) * np.array([np.ones(len(domain)), chances, log_sizes[domain]])

    def expect(self, t: float) -> Expectation:
        """A poor model is off alike in like domains. So G is checked against the rows, and corrected beyond chance."""
        chances, of_rows = self._chances(np.full(len(self.sizes), t), self._cdf)
        residuals = (self.y <= t) - of_rows
        columns = self._misfit_columns(of_rows, self.domain)
        weighted = columns * self.w
        scores = weighted @ residuals
        noise = (weighted * np.maximum(residuals**2, columns[0] ** 2)) @ weighted.T
        statistic = float(scores @ np.linalg.pinv(noise, 1e-10) @ scores)
        misfit = (1 - len(scores) / max(statistic, len(scores))) * np.linalg.pinv(weighted @ columns.T, 1e-10) @ scores

        checked = np.clip(chances + misfit @ self._misfit_columns(chances, self._frame_domain), 0, 1)
        checked_rows = np.clip(of_rows + misfit @ columns, 0, 1)
        softened = _softened(checked, len(self.y))
        found = Expectation(
            checked_rows, self._mean(softened * (1 - softened)), self._mean(chances - checked, checked_rows - of_rows)
        )
        if not self._is_corrected:
            return found
        return replace(found, estimate=self._mean(chances, residuals), synthetic=self._mean(checked))


def _softened(chances: Floats, rows: int) -> Floats:
    return (rows * chances + 0.5) / (rows + 1)
