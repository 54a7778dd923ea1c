"""Estimates along a curve, on which a row's influence changes its form at one or two of the points."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, group_sums, stable_order
from pysvydesign.variance.contract import Statistic
from pysvydesign.variance.forms import Form, Lonely
from pysvydesign.variance.linearised import LinearisedScope
from pysvydesign.variance.tally import Entry, Tally


@dataclass(frozen=True)
class RunningInfluence(Statistic):
    """One domain's estimates, for a linearised design. No (points, rows) matrix is needed.

    Each row has some terms. A term is `clock` × `pending` at the points whose rank is below its `step`, and `settled`
    from there on. The row's influence is `scale` × (the sum of its terms + `loadings` @ `fixed`).
    """

    # For each point.
    estimate: Floats
    rank: Ints
    clock: Floats
    scale: Floats
    # (terms, rows)
    step: Ints
    pending: Floats
    settled: Floats
    #: (points, k) and (k, rows), for influence that comes through k coefficients.
    loadings: Floats
    fixed: Floats

    def by_row(self) -> Floats:
        """The (points, rows) influence values."""
        found = self.loadings @ self.fixed
        for step, pending, settled in zip(self.step, self.pending, self.settled, strict=True):
            found += np.where(step <= self.rank[:, None], settled, self.clock[:, None] * pending)
        found *= self.scale[:, None]
        return found

    @cached_property
    def tally(self) -> Tally:  # type: ignore[override]
        """The settled amounts by step, the pending ones by step, and the fixed ones."""
        steps = len(self.rank) + 1
        entries: list[Entry] = [
            *zip(self.step, self.settled, strict=True),
            *zip(self.step + steps, self.pending, strict=True),
            *enumerate(self.fixed, 2 * steps),
        ]
        return Tally(entries, 2 * steps + len(self.fixed))

    def value(self, totals: Floats, domain: Ints) -> Floats:
        return np.broadcast_to(self.estimate, (*totals.shape[:-1], len(self.estimate)))

    def linearise(self, changes: Floats, totals: Floats, domain: Ints) -> Floats:
        return self._at_points(changes)

    def _at_points(self, totals: Floats) -> Floats:
        steps = len(self.rank) + 1
        settled = self._so_far(totals[..., :steps])
        pending = self._to_come(totals[..., steps : 2 * steps])
        return self.scale * (settled + self.clock * pending + totals[..., 2 * steps :] @ self.loadings.T)

    def _so_far(self, by_step: Floats) -> Floats:
        return by_step.cumsum(axis=-1)[..., self.rank]

    def _to_come(self, by_step: Floats) -> Floats:
        """Summed from the top, since little is left there, and the clock multiplies it by much."""
        return by_step[..., ::-1].cumsum(axis=-1)[..., len(self.rank) - 1 - self.rank]

    def variance(self, scope: LinearisedScope) -> Floats:
        """At every point, in a time that does not grow with their number."""
        design = scope.design
        weights = scope.score_weights
        variance = self._swept(design.form, scope.unit, weights, scope.lonely)
        if len(self.fixed):  # Q(X + U L, X + U L) = Q(X, X) + 2 L Q(U, X + U L) - L Q(U, U) L
            fixed = Tally.of_columns(list(self.fixed)).sums(weights, scope.unit, design.form.units)
            pulled = design.form.product(fixed, scope.lonely)
            loadings = self.loadings.T * self.scale
            crossed = self._at_points((self._by_unit(scope).T @ pulled).T)
            variance += (loadings * (2 * crossed - fixed.T @ pulled @ loadings)).sum(axis=0)
        if residuals := design.residuals:  # Q(Z - P B, Z - P B) = Q(Z, Z) + B'(P'QP B - 2 P'QZ)
            coefficients = self._at_points(residuals.coefficients(self.tally, weights, scope.rows)[:, 0])
            crossed = self._at_points(residuals.with_totals(self._by_unit(scope).tocsc()))
            variance += (coefficients * (residuals.with_fitted(coefficients) - 2 * crossed)).sum(axis=0)
        return scope.non_negative(variance, self.estimate)

    def _by_unit(self, scope: LinearisedScope) -> Any:
        """The tally's sparse totals."""
        from scipy import sparse

        by_row = self.tally.sparse(len(scope.weights), scale=scope.score_weights)
        unit = np.repeat(scope.unit, len(self.tally.entries))
        shape = (scope.design.form.units, self.tally.width)
        return sparse.coo_array((by_row.data, (unit, by_row.indices)), shape=shape)

    def _swept(self, form: Form, unit: Ints, weights: Floats, lonely: Lonely | None) -> Floats:
        """Q(A + c R, A + c R), for the clock c and the units' totals A of settled terms and R of pending ones.

        As a term settles, one entry of A and one of R change, so Q(A, A), Q(A, R) and Q(R, R) are running sums.
        """
        steps = len(self.rank) + 1
        order = stable_order(self.step.ravel(), steps)
        step = self.step.take(order)
        unit = unit.take(order, mode="wrap")
        settled = (self.settled * weights).take(order)
        pending = (self.pending * weights).take(order)
        with_settled = form.running(unit, settled, lonely)[0]
        with_pending = form.running(unit[::-1], pending[::-1], lonely)[0][::-1]

        of_settled = self._so_far(group_sums(step, settled * with_settled, steps))
        of_both = self._so_far(group_sums(step, settled * with_pending - pending * with_settled, steps))
        of_pending = self._to_come(group_sums(step, pending * with_pending, steps))
        return 2 * self.scale**2 * (of_settled + self.clock * (of_both + self.clock * of_pending))
