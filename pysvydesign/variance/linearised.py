"""Taylor linearisation: a statistic's derivative, applied to its totals by unit, goes into the design's form."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, Ints, compress, membership, offsets_of
from pysvydesign.variance.blockwise import WHOLE, Derivative, assembled, transformed
from pysvydesign.variance.clusters import Clusters
from pysvydesign.variance.contract import (
    Adjustment,
    Design,
    Influence,
    Measured,
    Merged,
    Rows,
    Scope,
    Statistic,
    check_held,
    recalled,
)
from pysvydesign.variance.domain_psus import Parts
from pysvydesign.variance.forms import Form, Lonely, dense
from pysvydesign.variance.layers import Layer, LayeredForm, weighted_squares
from pysvydesign.variance.linearisation import Linearisation
from pysvydesign.variance.residuals import Residuals
from pysvydesign.variance.tally import Tally
from pysvydesign.variance.unmoved import without_unmoved

_BLOCK = 1 << 20  # entries of a rows × calibration variables array held at once
_ROUNDING = 1e-7  # of an error, beside its estimate: what an iterative fit leaves
MOST_COEFFICIENTS = 50_000_000  # calibration totals × estimates
_MOST_DENSE = 30_000_000  # entries of a units × columns array
_FAN_OUT = 1.5  # outputs for each total
_LEAST_FANNED = 500_000  # entries of a units × outputs array
_PER_DOMAIN = 20_000  # entries of it that cost as much as one domain's own covariance
_MOST_FANNED = 4_000_000  # entries of it, beyond which the domains take turns
_BATCH = 40  # small domains, whose outputs go through the form together
_LEAST_RESPONSE = 1e-4  # less than this share of a variance is not worth working row by row


@dataclass(frozen=True)
class Scores:
    """One statistic's linearised totals, units × (domain, column), dense or sparse."""

    totals: Any
    domain: Ints  # of each column
    #: Calibration coefficients whose fitted totals are still to be taken off.
    coefficients: Floats | None = None
    #: Each domain's derivative, where applying it to every unit would cost too much.
    derivatives: list[Derivative] | None = None

    def applied(self) -> "Scores":
        """With no derivative left to apply, which is possible for a single domain's dense totals."""
        if self.derivatives is None:
            return self
        assert isinstance(self.totals, np.ndarray)
        (derivative,) = self.derivatives
        coefficients = None if self.coefficients is None else derivative(self.coefficients)
        return Scores(derivative(self.totals), np.zeros(derivative.outputs, dtype=np.intp), coefficients)


def _span(derivative: Derivative) -> slice:
    """Its domain's columns, among those of all."""
    return slice(derivative.domain * derivative.columns, (derivative.domain + 1) * derivative.columns)


@dataclass(frozen=True)
class _ScoreCovariance:
    form: Form
    lonely: Lonely | None
    residuals: Residuals | None
    parts: list[Scores]

    def _lonely(self, domain: Ints) -> Lonely | None:
        return None if self.lonely is None else self.lonely.take(domain)

    def _covariance(self, totals: Any, domain: Ints, coefficients: Floats | None) -> Floats:
        """Q(Z - P B, Z - P B) = Z'QZ - H - H', where H = (P'QZ - P'QP B / 2)' B. `Residuals` defines P and B."""
        covariance = self.form.covariance(totals, self._lonely(domain))
        if coefficients is not None and self.residuals is not None:
            pulled = self.residuals.with_totals(totals) - 0.5 * self.residuals.with_fitted(coefficients)
            half = pulled.T @ coefficients
            covariance -= half + half.T
        return covariance

    def _in_blocks(self, totals: Any, domain: Ints, coefficients: Floats | None) -> Floats:
        """The same, of sparse totals."""
        if len(domain) <= WHOLE:
            return self._covariance(totals, domain, coefficients)
        by_column = totals.tocsc()

        def covariance_of(chosen: Ints) -> Floats:
            pending = None if coefficients is None else coefficients[:, chosen]
            return self._covariance(by_column[:, chosen].tocsr(), domain[chosen], pending)

        return assembled(len(domain), covariance_of)

    def _columns(self, part: Scores, by_column: Any, chosen: slice) -> Scores:
        coefficients = None if part.coefficients is None else part.coefficients[:, chosen]
        return Scores(by_column[:, chosen].tocsr(), part.domain[chosen], coefficients)

    def _variance_through(self, derivative: Derivative, columns: Scores) -> Floats:
        """Where output j is a_j z_j + b_j z_last, its variance is a_j² V_jj + 2 a_j b_j V_j,last + b_j² V_last."""
        slopes = derivative.by_column()
        if slopes is None:
            return derivative.variances(self._in_blocks(columns.totals, columns.domain, columns.coefficients))
        slope, shared = slopes
        each = self.variance(columns)
        last = self._columns(columns, columns.totals, slice(derivative.columns - 1, None))
        with_last = replace(self, parts=[last]).against(replace(self, parts=[columns]))[0]
        return slope**2 * each[: len(slope)] + 2 * slope * shared * with_last[: len(slope)] + shared**2 * each[-1]

    def _applied_in(self, part: Scores, by_column: Any, derivatives: list[Derivative]) -> Scores:
        """Some small domains' outputs. Each derivative is applied only to the units that its domain reaches."""
        from scipy import sparse

        blocks, units, coefficients = [], [], []
        for derivative in derivatives:
            chosen = _span(derivative)
            bounds = by_column.indptr[chosen.start : chosen.stop + 1]
            entries = slice(bounds[0], bounds[-1])
            row, reached = compress(by_column.indices[entries].astype(np.intp), by_column.shape[0])
            changes = np.zeros((len(reached), derivative.columns))
            changes[row, np.repeat(np.arange(derivative.columns), np.diff(bounds))] = by_column.data[entries]
            pending = np.zeros(derivative.columns) if part.coefficients is None else part.coefficients[:, chosen]
            moved = derivative(np.vstack([changes, pending]))
            blocks.append(moved[: len(reached)])
            coefficients.append(moved[len(reached) :])
            units.append(reached)
        outputs = blocks[0].shape[1]
        # A unit's outputs in one domain are a block of one row, and go to their place together.
        unit = np.concatenate(units)
        order = np.argsort(unit, kind="stable")
        place = np.repeat(np.arange(len(units)), list(map(len, units)))[order]
        starts = offsets_of(np.bincount(unit, minlength=by_column.shape[0]))
        shape = (by_column.shape[0], len(units) * outputs)
        totals = sparse.bsr_array((np.vstack(blocks)[order, None], place, starts), shape=shape).tocsr()
        domain = np.repeat([derivative.domain for derivative in derivatives], outputs)
        return Scores(totals, domain, None if part.coefficients is None else np.hstack(coefficients))

    def _variance_by_domain(self, part: Scores, derivatives: list[Derivative]) -> Floats:
        """A large domain goes through the covariance of its totals. For a small one, the outputs cost less."""
        by_column = part.totals.tocsc()
        columns, outputs = derivatives[0].columns, derivatives[0].outputs
        units = np.diff((membership(part.domain, len(derivatives)) @ abs(by_column.T)).indptr)  # that each reaches
        variance = np.empty((len(derivatives), outputs))
        small = []
        for derivative in derivatives:
            if units[derivative.domain] * max(outputs, columns / 4) <= _PER_DOMAIN:
                small.append(derivative)
            else:
                scores = self._columns(part, by_column, _span(derivative))
                variance[derivative.domain] = self._variance_through(derivative, scores)
        for start in range(0, len(small), _BATCH):
            scores = self._applied_in(part, by_column, small[start : start + _BATCH])
            variance[scores.domain[::outputs]] = self.variance(scores).reshape(-1, outputs)
        return variance.ravel()

    def variance(self, part: Scores) -> Floats:
        if part.derivatives is not None and isinstance(part.totals, np.ndarray):
            return part.derivatives[0].variances(self._covariance(part.totals, part.domain, part.coefficients))
        if part.derivatives is not None:
            return self._variance_by_domain(part, part.derivatives)
        variance = self.form.variance(part.totals, self._lonely(part.domain))
        if part.coefficients is not None and self.residuals is not None:
            pulled = self.residuals.with_totals(part.totals)
            fitted = (part.coefficients * self.residuals.with_fitted(part.coefficients)).sum(axis=0)
            rounding = 1e-13 * (np.abs(variance) + np.abs(fitted))
            variance += fitted - 2 * (part.coefficients * pulled).sum(axis=0)
            variance[np.abs(variance) <= rounding] = 0  # all that is left of an exact fit
        return variance

    def against(self, other: "_ScoreCovariance") -> Floats:
        """Q(Z₁ - P B₁, Z₂ - P B₂): the covariances of this statistic's outputs with the other's."""
        (ours,) = (part.applied() for part in self.parts)
        (theirs,) = (part.applied() for part in other.parts)
        totals = dense(ours.totals)
        pulled = self.form.product(totals, self._lonely(ours.domain[:1]))
        products = (theirs.totals.T @ pulled).T
        if self.residuals is None:
            return products
        with_residuals = self.residuals.with_totals(totals)
        if ours.coefficients is not None:
            products -= ours.coefficients.T @ self.residuals.with_totals(theirs.totals)
            with_residuals -= self.residuals.with_fitted(ours.coefficients)
        if theirs.coefficients is not None:
            products -= with_residuals.T @ theirs.coefficients
        return products

    def __call__(self) -> Floats:
        from scipy import sparse

        domain = np.concatenate([part.domain for part in self.parts])
        totals: Any
        if len(self.parts) == 1 and isinstance(self.parts[0].totals, np.ndarray):
            totals = self.parts[0].totals
        elif all(isinstance(part.totals, np.ndarray) for part in self.parts):
            totals = np.hstack([part.totals for part in self.parts])
        else:
            totals = sparse.hstack([sparse.csr_array(part.totals) for part in self.parts], format="csr")
        coefficients = None
        if self.residuals is not None and any(part.coefficients is not None for part in self.parts):
            size = len(self.residuals.mix)
            pending = [
                np.zeros((size, len(p.domain))) if p.coefficients is None else p.coefficients for p in self.parts
            ]
            coefficients = np.hstack(pending)
        if isinstance(totals, np.ndarray):
            covariance = self._covariance(totals, domain, coefficients)
        else:
            covariance = self._in_blocks(totals, domain, coefficients)
        derivatives = [
            derivative for part in self.parts for derivative in part.derivatives or [Derivative(len(part.domain))]
        ]
        if any(derivative.statistic for derivative in derivatives):
            return transformed(covariance, derivatives)
        return covariance


def sweep(form: Form, unit: Ints, scores: Floats, shares: Floats, lonely: Lonely | None) -> Floats:
    """A CDF's variance after each of one domain's sorted rows.

    With A the units' weights at or below t, and W their whole weights, each as a share of the domain's,
    Var F(t) = Q(A, A) - 2 F Q(A, W) + F² Q(W, W). A row changes one entry of A, so each Q is a running sum.
    """
    halfway, whole = form.running(unit, scores, lonely)
    halfway *= scores
    whole *= scores
    total = whole.sum()
    middle = len(scores) // 2
    variance = np.zeros(len(scores))
    variance[:middle] = _from_one_end(halfway[:middle], whole[:middle], shares[:middle], total)
    # The terms cancel as F nears 1, so the upper half is the variance of 1 - F, swept from the top.
    top = slice(None, middle, -1)
    upper = _from_one_end(whole[top] - halfway[top], whole[top], 1 - shares[middle:-1][::-1], total)
    variance[middle:-1] = upper[::-1]
    return variance


def _from_one_end(halfway: Floats, whole: Floats, shares: Floats, total: float) -> Floats:
    mixed = np.cumsum(whole)
    mixed -= (0.5 * total) * shares
    mixed *= shares
    variance = np.cumsum(halfway)
    variance -= mixed
    variance *= 2
    return variance


def _calibrate_sweep(
    variance: Floats, residuals: Residuals, index: Ints, unit: Ints, scores: Floats, shares: Floats
) -> Floats:
    """Q(z - P B, z - P B) = Q(z, z) + B'(P'QP B - 2 P'Qz), where B and P'Qz are running sums too."""
    step = max(1, _BLOCK // len(residuals.mix))
    blocks = [slice(start, start + step) for start in range(0, len(scores), step)]

    def terms(rows: slice) -> Floats:
        pulled = residuals.pulled[unit[rows]] * scores[rows, None]
        return np.stack([residuals.row_coefficients(index[rows], scores[rows]), pulled])

    whole = sum(terms(rows).sum(axis=1, keepdims=True) for rows in blocks)
    carried = np.zeros(1)
    corrected = np.empty(len(scores))
    for rows in blocks:
        running = np.cumsum(terms(rows), axis=1) + carried
        carried = running[:, -1:]
        coefficients, pulled = running - shares[rows, None] * whole
        correction = np.einsum("rk,rk->r", coefficients, coefficients @ residuals.gram - 2 * pulled)
        corrected[rows] = variance[rows] + correction
    corrected[np.abs(corrected) <= 1e-11 * np.abs(variance)] = 0  # what is left of an exact fit is rounding
    corrected[-1] = 0
    return corrected


@dataclass(frozen=True)
class LinearisedDesign(Design):
    weights: Floats
    form: Form
    unit: Ints  # of each row, at the form's last stage
    clusters: Clusters
    method: str
    calibrations: tuple[Linearisation, ...] = ()
    #: The weights that multiply influence values, where they are not the estimate's own.
    score_weights: Floats | None = None
    merged: Merged | None = None
    #: Whether a stratum with one PSU in a domain counts as lonely there.
    lonely_domain: bool = False

    @property
    def description(self) -> str:
        return self.method + (", on calibration residuals" if self.calibrations else "")

    @cached_property
    def openness(self) -> Any:
        by_unit = np.clip(self.form.diagonal(), 0, 1).round(12)
        return by_unit[0] if by_unit.min() == by_unit.max() else by_unit[self.unit]

    @cached_property
    def has_psus_as_units(self) -> bool:
        return self.form.units == len(self.clusters.stratum) and (
            self.unit is self.clusters.psu or np.array_equal(self.unit, self.clusters.psu)
        )

    @property
    def regressors(self) -> Tally | None:
        return self.calibrations[-1].regressors if self.calibrations else None

    def within(self, rows: Rows) -> "LinearisedScope":
        return LinearisedScope(self, rows)

    def adjusted(self, adjustment: Adjustment) -> "LinearisedDesign":
        solution = adjustment.solve(self.weights)
        weights = adjustment.apply(self.weights, solution)
        merged = None if self.merged is None else self.merged.reweighted(self.weights, weights)
        design = replace(self, weights=weights, merged=merged)
        if self.score_weights is None:
            step = adjustment.linearise(self.weights, weights, solution)
        else:
            score_weights = adjustment.apply(self.score_weights, solution)
            step = adjustment.linearise(self.score_weights, score_weights, solution)
            design = replace(design, score_weights=score_weights)
        if step is None:
            return design
        design = replace(design, calibrations=(*self.calibrations, step))
        if step.response is None or self.merged is not None:
            return design
        scale = self.unseen * step.response.scale
        if scale.max() < _LEAST_RESPONSE:
            return design
        rows = np.arange(len(weights))
        layer = Layer(weighted_squares(scale), rows, "response", len(self.calibrations))
        return replace(design, form=LayeredForm.over(self.form, self.unit, layer), unit=rows)

    @property
    def unseen(self) -> Floats:
        """The share of each row's own variance that the form misses: its sampling fraction, or 0 with replacement."""
        return np.clip(1 - self.form.diagonal()[self.unit], 0, 1)

    def with_plain_residuals(self) -> "LinearisedDesign":
        """Weight the last calibration's residuals by the weights before it, leaving out its g-factors."""
        *earlier, last = self.calibrations
        return replace(self, calibrations=(*earlier, last.without_factors()), score_weights=last.before)

    @cached_property
    def residuals(self) -> Residuals | None:
        if not self.calibrations:
            return None
        everywhere = self.form.lonely(np.ones((self.clusters.strata, 1), dtype=bool))
        return Residuals(self.calibrations, self.unit, self.form, everywhere)


class LinearisedScope(Scope):
    design: LinearisedDesign

    def __init__(self, design: LinearisedDesign, rows: Rows) -> None:
        super().__init__(design, rows)
        self.unit: Ints = rows.take(design.unit)
        self.score_weights = self.weights if design.score_weights is None else rows.take(design.score_weights)

    @recalled
    def _parts(self) -> Parts:
        design = self.design
        return self.psu_parts if design.has_psus_as_units else Parts.of(self, design.unit, design.form.units)

    @recalled
    def _reach(self) -> tuple[Floats, Bools]:
        return self.design.clusters.reach(self.rows)

    @property
    def df(self) -> Floats:
        return self._reach[0]

    @cached_property
    def lonely(self) -> Lonely | None:
        reached = self._reach[1]
        # Calibration leaves a residual in every stratum, whichever the domain's rows are in.
        everywhere = self.design.calibrations or self.rows.borrowing
        if everywhere:
            return self.design.form.lonely(np.ones_like(reached))
        alone = self.design.clusters.alone(self.rows) if self.design.lonely_domain else None
        return self.design.form.lonely(reached, alone)

    def measure(self, *statistics: Statistic) -> Measured:
        values, parts, by_part = zip(*map(self._linearise, statistics), strict=True)
        covariance = _ScoreCovariance(self.design.form, self.lonely, self.design.residuals, list(parts))
        estimate = np.concatenate([block_values.ravel() for block_values in values])
        variance = np.concatenate([covariance.variance(part) for part in parts])
        variance = self.non_negative(variance, estimate)
        variance = without_unmoved(self, statistics, estimate, variance, self._shared_with, _ROUNDING)
        is_by_psu = len(statistics) == 1 and self.design.has_psus_as_units and self.design.score_weights is None
        return Measured(estimate, variance, covariance, by_part[0] if is_by_psu else None)

    def _shared_with(self, row: int, rows: Ints) -> Bools:
        """Which of the rows are in one row's PSU. None is, if that PSU was taken with certainty."""
        psu = self.design.clusters.psu
        is_sampled = np.broadcast_to(self.design.openness, len(psu))[row] > 0
        return (psu[rows] == psu[row]) & is_sampled

    def covariance(self, *statistics: Statistic) -> Floats:
        parts = [self._linearise(statistic)[1] for statistic in statistics]
        return _ScoreCovariance(self.design.form, self.lonely, self.design.residuals, parts)()

    def non_negative(self, variance: Floats, estimate: Floats) -> Floats:
        """Rounding below zero becomes zero. A truly negative variance, from joint probabilities, becomes NaN."""
        if not self.design.form.definite:
            variance[variance < -1e-14 * estimate**2] = np.nan
        return np.maximum(variance, 0, out=variance)

    def _linearise(self, statistic: Statistic) -> tuple[Floats, Scores, Floats | None]:
        """The (domains, outputs) estimates and their scores; and the (parts, outputs) scores, if those were found."""
        parts = self._parts
        tally = statistic.tally
        room = np.inf if self.rows.borrowing else max(_MOST_DENSE, 4 * len(self.weights) * len(tally.entries))
        changes = self._changes(tally) if parts.count * tally.width <= room else None
        is_plain = self.design.score_weights is None
        totals = parts.by_domain(changes) if changes is not None and is_plain else self.totals(tally)
        domains = np.arange(self.count)
        value = self.value(statistic) if isinstance(statistic, Influence) else statistic.value(totals, domains)
        outputs = value.shape[-1]
        raw = None
        if (residuals := self.design.residuals) is not None:
            check_held(value.size, len(residuals.mix), "calibration totals", MOST_COEFFICIENTS)
            raw = residuals.coefficients(tally, self.score_weights, self.rows)

        # For a curve drawn from a few totals, it can be cheaper to apply the derivative to their covariance.
        is_curve = _FAN_OUT * tally.width <= outputs
        is_narrow = self.count == 1 and tally.width <= WHOLE and parts.units * tally.width <= _MOST_DENSE
        if changes is not None and is_curve and is_narrow and parts.units * outputs >= _LEAST_FANNED:
            return value, self._postponed(statistic, totals, parts.table(changes), raw), None
        if is_curve and not self.rows.borrowing:
            room = np.clip(_PER_DOMAIN * self.count, _LEAST_FANNED, _MOST_FANNED)
        if changes is None or parts.count * outputs > room:
            by_row = tally.sparse(len(self.weights), self.domain, self.count, self.score_weights)
            return value, self._postponed(statistic, totals, membership(self.unit, parts.units) @ by_row, raw), None

        by_part = parts.linearised(statistic, changes, totals)
        coefficients = None if raw is None else statistic.linearise(raw, totals, domains).reshape(len(raw), -1)
        return value, self._scores(by_part, coefficients), by_part

    def _changes(self, tally: Tally) -> Floats:
        """The (parts, width) totals that the derivative applies to."""
        if self.design.score_weights is None:
            return self._parts.sums(tally)
        return tally.sums(self.score_weights, self._parts.of_row, self._parts.count)

    def _postponed(self, statistic: Statistic, totals: Floats, by_unit: Any, raw: Floats | None) -> Scores:
        """The tally's own totals by unit and calibration coefficients, with the derivatives still to be applied."""
        width = statistic.tally.width
        derivatives = [Derivative(width, statistic, totals, domain) for domain in range(self.count)]
        pending = None if raw is None else raw.reshape(len(raw), -1)
        return Scores(by_unit, np.repeat(np.arange(self.count), width), pending, derivatives)

    def _scores(self, by_part: Floats, coefficients: Floats | None) -> Scores:
        """`coefficients` are the outputs' on the calibration's variables."""
        parts = self._parts
        domain = np.repeat(np.arange(self.count), by_part.shape[1])
        if parts.units * self.count > 8 * len(self.weights) + 100_000 or parts.units * len(domain) > _MOST_DENSE:
            return Scores(parts.sparse_table(by_part), domain, coefficients)
        residuals = self.design.residuals
        if residuals is None or residuals.fitted is None or coefficients is None:
            return Scores(parts.table(by_part), domain, coefficients)
        return Scores(parts.table(by_part) - residuals.fitted @ coefficients, domain)

    def running_variance(self, order: Ints, offsets: Ints, shares: Floats) -> Floats:
        form, residuals = self.design.form, self.design.residuals
        variance = np.empty(len(order))
        for domain in np.flatnonzero(self.sizes):
            span = slice(offsets[domain], offsets[domain + 1])
            unit, scores = self.unit[order[span]], self.score_weights[order[span]]
            scores /= self.weight_sums[domain]
            lonely = None if self.lonely is None else self.lonely.take([domain])
            variance[span] = sweep(form, unit, scores, shares[span], lonely)
            if residuals is not None:
                index = self.rows.in_design(order[span])
                variance[span] = _calibrate_sweep(variance[span], residuals, index, unit, scores, shares[span])
        return self.non_negative(variance, shares)
