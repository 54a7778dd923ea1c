"""One domain's adaptive CDF: the model's prediction, corrected by the design as far as the sample supports.

With r_i(t) = I(y_i ≤ t) - G(t | x_i) from the fit without row i, and d_i the unsampled units that it stands for,

    D(t) = (Σ_s I(y_i ≤ t) + Σ_{U - s} G(t | x_j) + Σ_s d_i r_i(t)) / N

is the difference estimator, which is design-consistent under any G. A residual has a smooth part, which a change
in the model's location, spread or shape would explain, and a rough part e_i(t), which is mostly the indicator's own
noise. The estimate leaves out a correction c(t) that is within that noise, whose variance is v(t):

    F(t) = D(t) - (1 - λ(t)) c(t),   λ = max(0, 1 - 1.96² v / c²).

So F is within 1.96 √v of D, until it is made to rise from 0 to 1. For the whole sample, c = Σ_s d_i r_i / N. A domain
is not what the model was fitted to, so it keeps all of the smooth part, and c = Σ_s d_i e_i / N.

A large sample's model is learned from some of its rows. It is then noisier than the correction of a large domain or
of the whole, so those take D itself.
"""

from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from pysvydesign.auxiliary.conditional import ConditionalModel
from pysvydesign.auxiliary.conditional_table import Bins, ConditionalTable, tail_heavy_levels
from pysvydesign.auxiliary.index import Index, tents
from pysvydesign.core.arrays import Bools, Floats, Ints, compress, membership, offsets_of
from pysvydesign.distribution.curve import TOLERANCE, Steps
from pysvydesign.distribution.pointwise import Pointwise, Stepped, blocks
from pysvydesign.variance.contract import Scope

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SHOWN_LEVELS = tail_heavy_levels(300)
_LEVELS = 251  # cells of (0, 1); a prime, so that no share of equal weights lies on an edge
_NOISE = 1.96**2  # chance alone gives a larger c² / v one time in twenty
_MISFIT_ROWS = 2500  # with this many, a misfit too small to detect is taken to be half of v
_LEARNERS_MISFIT = 0.5  # of v, at least: a learner's own error lies outside the smooth part
# Where the model is learned from only some of the rows:
_SMALL_DOMAIN = 1000  # rows, at most, whose correction is far noisier than the model
_BINS = 640  # as for a sample of that size
_SMALL_DOMAINS_NODES = 64


def trust(correction: Floats, variance: Floats) -> Floats:
    """λ: none of a correction that is within its noise, and nearly all of one far beyond it."""
    squared = correction**2
    return np.maximum(squared - _NOISE * variance, 0) / np.maximum(squared, 1e-300)


class Unshrunk(Stepped):
    """D, made a genuine CDF."""

    def __init__(self, table: ConditionalTable, rows: Ints, unsampled: Floats, w: Floats, expansion: float) -> None:
        """`rows` are the domain's, and `unsampled` its other units in each bin. `expansion` takes weights to counts."""
        self._table = table
        self._rows = rows
        self.y = table.model.y[rows]
        self.w = w
        self._line = table.line[rows]
        self.size = float(round(unsampled.sum() + len(rows)))
        self._stands_for = _stands_for(w * expansion, self.size - len(rows))
        self._place_values()

        predicted = self._at_values(unsampled @ table.in_frame)
        observed = self._running(np.ones(len(rows)))
        #: D, at the values.
        self.unshrunk = (observed + predicted + self._residual_total(self._stands_for)) / self.size
        self.shares = _rising(self.unshrunk - self._left_out(unsampled))

    def _left_out(self, unsampled: Floats) -> Floats | float:
        """The part of the correction that the estimate does without."""
        return 0.0

    def _place_values(self) -> None:
        """The sampled values and the model's. Each takes the model's mass that is nearer to it than to any other."""
        table = self._table
        sampled, of_row = np.unique(self.y, return_inverse=True)
        hair = table.model.grain.half / 2
        is_clear = np.searchsorted(sampled, table.values - hair) == np.searchsorted(sampled, table.values + hair)
        self.values = np.sort(np.append(sampled, table.values[is_clear]), kind="stable")
        self._value = np.searchsorted(self.values, sampled)[of_row]
        cuts = (self.values[:-1] + self.values[1:]) / 2
        nodes = len(table.nodes)
        position = np.append(table.locate(cuts), nodes)
        self._node = np.minimum(position.astype(np.intp), nodes - 1)
        self._past_node = position - self._node

    def _at_values(self, at_nodes: Floats) -> Floats:
        return at_nodes[self._node] * (1 - self._past_node) + at_nodes[self._node + 1] * self._past_node

    def _running(self, weights: Floats) -> Floats:
        """Σ weights I(y ≤ t), at the values."""
        return np.cumsum(np.bincount(self._value, weights, len(self.values)))

    def _residual_total(self, weights: Floats) -> Floats:
        """Σ weights r(t), at the values."""
        held_out = self._table.held_out
        if len(self._line) < len(held_out):
            predicted = weights @ held_out[self._line]
        else:
            predicted = np.bincount(self._line, weights, len(held_out)) @ held_out
        return self._running(weights) - self._at_values(predicted)

    def _residuals(self, observed: Floats | Bools, slopes: Floats) -> Floats:
        """The (rows, k) residuals of k linear functions of F.

        `observed` is each function of each row's own indicator, and `slopes` are its (nodes + 1, k) coefficients.
        """
        held_out = self._table.held_out
        if len(self._line) < len(held_out):
            return observed - held_out[self._line] @ slopes
        return observed - (held_out @ slopes)[self._line]

    def _counted(self, residuals: Floats, slopes: Floats, left_out: Floats, unchecked: Floats) -> Floats:
        """What counts of the residuals in a variance."""
        return residuals

    def _influence(self, observed: Floats | Bools, slopes: Floats, left_out: Floats, unchecked: Floats) -> Floats:
        """The (k, rows) influence values."""
        influence = self._counted(self._residuals(observed, slopes), slopes, left_out, unchecked)
        influence -= self.w @ influence / self.w.sum()
        return influence.T / self.w.sum()

    def _passed(self, t: Floats) -> Ints:
        """How many of the values lie at or below each point. A rounded value's last digits do not count."""
        slack = 1e-11 * np.abs(self.values[[0, -1]]).max() if self._table.model.grain.step else 0.0
        return np.searchsorted(self.values, t + slack, side="right")

    def estimate(self, t: Floats) -> Floats:
        return np.append(0, self.shares)[self._passed(t)]

    def invert(self, p: Floats) -> Floats:
        """The smallest values at which F reaches p. For p = 0, the first that has any mass."""
        found = np.searchsorted(self.shares, np.maximum(p - TOLERANCE, TOLERANCE))
        return self.values[np.minimum(found, len(self.values) - 1)]

    def linearised(self, t: Floats) -> tuple[Floats, Floats]:
        last = self._passed(t) - 1
        is_reached = last >= 0
        points = np.arange(len(t))
        slopes = np.zeros((len(self._table.nodes) + 1, len(t)))
        slopes[self._node[last], points] = (1 - self._past_node[last]) * is_reached
        slopes[self._node[last] + 1, points] = self._past_node[last] * is_reached
        left_out = (self.unshrunk[last] - self.shares[last]) * is_reached
        shares = self.shares[last] * is_reached
        return shares, self._influence(self._value[:, None] <= last, slopes, left_out, _unchecked(shares))

    def influence_on_means(self, functions: Floats) -> Floats:
        # Summing by parts, Σ φ ΔF = -Σ F Δφ.
        on_shares = -np.diff(functions, append=0)
        columns = len(self._table.nodes) + 1
        slopes = np.empty((columns, len(functions)))
        for position, of_function in enumerate(on_shares):
            slopes[:, position] = np.bincount(self._node, of_function * (1 - self._past_node), columns)
            slopes[:, position] += np.bincount(self._node + 1, of_function * self._past_node, columns)
        left_out = on_shares @ (self.unshrunk - self.shares)
        # Each value counts as much as the error of F there moves the mean.
        importance = np.abs(on_shares) * np.sqrt(self.shares * (1 - self.shares))
        unchecked = importance @ _unchecked(self.shares) / np.maximum(importance.sum(axis=1), 1e-300)
        return self._influence(functions[:, self._value].T, slopes, left_out, unchecked)

    def residuals(self) -> tuple[Floats, Floats]:
        fitted, residuals = self._table.model.residuals()
        return fitted[self._rows], residuals[self._rows]


class Corrected(Unshrunk):
    """F, which leaves out a correction that is within its noise."""

    def __init__(
        self,
        table: ConditionalTable,
        rows: Ints,
        unsampled: Floats,
        w: Floats,
        expansion: float,
        psu: Ints,
        is_learned: bool,
    ) -> None:
        whole = len(table.line)
        self._misfit = max(whole / (whole + _MISFIT_ROWS), _LEARNERS_MISFIT * is_learned)
        self._psu = compress(psu, int(psu.max()) + 1)[0]
        super().__init__(table, rows, unsampled, w, expansion)

    def _left_out(self, unsampled: Floats) -> Floats:
        self._prepare_smoothing(unsampled)
        is_whole = len(self._rows) == len(self._table.line)
        correction = (self._residual_total(self._stands_for) if is_whole else self._rough_total()) / self.size
        variance = self._at_values(self._rough_variance_at_nodes()) + self._variance_within_cells()
        return (1 - trust(correction, variance)) * correction

    def _prepare_smoothing(self, unsampled: Floats) -> None:
        """The smooth part of r_i is a(u_i) + b_i'β, for the row's level u_i = G(y_i | x_i).

        a(u) is the share of the unsampled units that level u puts at or below t, less its mean: the row's influence
        through the residuals' distribution. β regresses r - a on b, the scores of a location and a spread that vary
        with x, and of each point mass.
        """
        model = self._table.model
        low, high = model.levels[self._rows].T
        self._shapes, self._shape = _through_shape(self._table.in_frame, unsampled, low, high)

        # Legendre's first two polynomials in u, averaged over the row's range of levels.
        low = 2 * low - 1
        high = 2 * high - 1
        location_score = np.sqrt(3) * (low + high) / 2
        spread_score = np.sqrt(5) * (low**2 + low * high + high**2 - 1) / 2
        pieces = max(round(sum(share * candidate.pieces for share, candidate in model.mixture) / 2 + 0.01), 1)
        weights = np.maximum(self._stands_for, 0)
        weights = weights / (weights.mean() or 1)
        rank = model.held_out.rank[self._rows]
        scores = [model.atom_scores[self._rows]]
        for score, splines in ((location_score, tents(rank, pieces)), (spread_score, tents(rank, 1))):
            scores.append(score[:, None] * (splines - weights @ splines / len(rank)))
        self._scores = np.hstack(scores)
        weighted = self._scores.T * weights
        #: (p, rows): it takes a response to β.
        self._regress = np.linalg.solve(weighted @ self._scores + np.eye(len(weighted)), weighted)

    def _rough_total(self) -> Floats:
        """Σ d e(t) at the values. It is linear in r - a, so no rows × values array is needed."""
        weights = self._stands_for - (self._stands_for @ self._scores) @ self._regress
        through_shape = np.bincount(self._shape, weights) @ self._shapes
        return self._residual_total(weights) - self._at_values(through_shape)

    def _smooth(self, residuals: Floats, through_shapes: Floats) -> Floats:
        """The smooth part of (rows, k) residuals, given their a(u) in each range of levels."""
        smooth = through_shapes[self._shape]
        smooth += self._scores @ (self._regress @ (residuals - smooth))
        return smooth

    def _total_and_variance(self, rough: Floats) -> tuple[Floats, Floats]:
        """c and v. v takes the PSUs as unstratified, so that the estimate is the same however errors are measured."""
        stands_for = self._stands_for
        total = stands_for @ rough
        # A row of weight w adds w (w - 1) e² to the variance.
        scale = np.sqrt(np.abs(stands_for * (stands_for + 1)))
        terms = (rough - total / (stands_for.sum() or 1)) * scale[:, None]
        psus = int(self._psu.max()) + 1
        if psus < len(terms):
            terms = self._by_psu @ terms
        variance = np.einsum("pk,pk->k", terms, terms) * psus / max(psus - 1, 1)
        return total / self.size, variance / self.size**2

    @cached_property
    def _by_psu(self) -> "csr_array":
        return membership(self._psu, int(self._psu.max()) + 1)

    def _rough_variance_at_nodes(self) -> Floats:
        points = np.append(self._table.nodes, np.inf)
        variance = np.empty(len(points))
        for block in blocks(len(points), len(self.y)):
            residuals = (self.y[:, None] <= points[block]) - self._table.held_out[self._line, block]
            rough = residuals - self._smooth(residuals, self._shapes[:, block])
            variance[block] = self._total_and_variance(rough)[1]
        return variance

    def _variance_within_cells(self) -> Floats:
        """What v gains between two nodes, from the rows whose indicators jump there while the table rises smoothly."""
        running = np.append(0, self._running(np.abs(self._stands_for * (self._stands_for + 1))))
        at_nodes = running[np.searchsorted(self.values, np.append(self._table.nodes, np.inf))]
        below = np.maximum(running[1:] - at_nodes[self._node], 0)
        above = np.maximum(at_nodes[self._node + 1] - running[1:], 0)
        return (below * (1 - self._past_node) ** 2 + above * self._past_node**2) / self.size**2

    def _counted(self, residuals: Floats, slopes: Floats, left_out: Floats, unchecked: Floats) -> Floats:
        """The smooth part, and κ times the rough part.

            κ² v = (f + (1 - f) λ) v + (1.645 / 1.96)² (D - F)²

        So the correction that was left out counts wherever a variance does. Being a bias, it threatens one limit only,
        hence the one-sided 1.645. f is the share of v for faults that the sample cannot see: the unsampled units' own
        noise, which is the sampling fraction, or a misfit, which stays as v falls with n. `unchecked` adds to it.
        """
        smooth = self._smooth(residuals, self._shapes @ slopes)
        rough = residuals - smooth
        correction, variance = self._total_and_variance(rough)
        sampling_fraction = self._stands_for.sum() / (self._stands_for @ (self._stands_for + 1) or 1)
        unseen = np.minimum(max(sampling_fraction, self._misfit) + unchecked, 1)
        bias = (1.645 / 1.96 * left_out) ** 2
        relative_bias = np.divide(bias, variance, out=np.zeros(len(bias)), where=variance > 1e-6 * bias)
        factor = np.sqrt(unseen + (1 - unseen) * trust(correction, variance) + relative_bias)
        return smooth + factor * rough


def _through_shape(table: Floats, unsampled: Floats, low: Floats, high: Floats) -> tuple[Floats, Ints]:
    """The (ranges, nodes + 1) means of a(u) over the distinct ranges of levels, and each row's range."""
    has_units = unsampled > 0
    shares = unsampled[has_units] / unsampled[has_units].sum()
    columns = table.shape[1]
    reached = (table[has_units] * _LEVELS + 0.499).astype(np.intp) * columns + np.arange(columns)
    masses = np.bincount(reached.ravel(), np.repeat(shares, columns), (_LEVELS + 1) * columns).reshape(-1, columns)

    first = np.clip((low * _LEVELS + 1e-6).astype(np.intp), 0, _LEVELS - 1)
    stop = np.clip(np.ceil(high * _LEVELS - 1e-6).astype(np.intp), first + 1, _LEVELS)
    of_row, ranges = compress(stop * _LEVELS + first, (_LEVELS + 1) * _LEVELS)
    stop, first = np.divmod(ranges, _LEVELS)
    integral = _integral_of_shape()
    return (integral[stop] - integral[first]) @ masses / (stop - first)[:, None], of_row


@cache
def _integral_of_shape() -> Floats:
    """The integral of a(u) up to each level (a row), if all the units reach t at one level (a column)."""
    above = -np.tri(_LEVELS, _LEVELS + 1)
    return np.pad(np.cumsum(above - above.mean(axis=0), axis=0), ((1, 0), (0, 0)))


def _stands_for(w: Floats, unsampled: float) -> Floats:
    """d = w - 1, scaled to the number of unsampled units. A negative weight stays as it is."""
    others = w - np.clip(w, 0, 1)
    if others.sum() <= 1e-9 * len(w):
        others = np.ones(len(w))
    return others * (unsampled / others.sum())


def _unchecked(shares: Floats) -> Floats:
    """0 between the sixteenths, where the candidates were scored, and rising to 1 at the ends."""
    return np.maximum(1 - 16 * np.minimum(shares, 1 - shares), 0)


def _rising(shares: Floats) -> Floats:
    """The nearest genuine CDF, by least squares."""
    from scipy import optimize

    shares = np.clip(optimize.isotonic_regression(shares).x, 0, 1)
    shares[-1] = 1
    return shares


class AdaptiveCurve(Pointwise):
    """The domains share one table, and each has its own correction. `steps` holds some 300 of each one's jumps."""

    def __init__(
        self,
        scope: Scope,
        model: ConditionalModel,
        index: Index,
        units: Sequence[Ints | None],
        psu: Ints,
        is_learned: bool,
    ) -> None:
        """`units` are each domain's in the frame, and `psu` is each row's. A learner's index `is_learned`."""
        self._y = model.y
        bins = Bins(index, _BINS) if model.is_thinned else Bins(index)
        table = cache(partial(ConditionalTable, model, bins))
        members = {domain: scope.members(domain) for domain in np.flatnonzero(scope.sizes).tolist()}
        unsampled = {domain: bins.unsampled(rows, units[domain]) for domain, rows in members.items()}
        size = len(scope.weights) + sum(counts.sum() for counts in unsampled.values())
        expansion = size / scope.weights.sum()

        def estimator(domain: int, rows: Ints) -> Unshrunk:
            sample = rows, unsampled[domain], scope.weights[rows], expansion
            if not model.is_thinned:
                return Corrected(table(), *sample, psu[rows], is_learned)
            if len(rows) <= _SMALL_DOMAIN:
                return Corrected(table(_SMALL_DOMAINS_NODES), *sample, psu[rows], is_learned)
            return Unshrunk(table(), *sample)

        #: The domains that have rows.
        self.domains = {domain: estimator(domain, rows) for domain, rows in members.items()}
        super().__init__(scope, [self.domains.get(domain) for domain in range(scope.count)])

    @property
    def is_extrapolated(self) -> bool:
        """Whether values far beyond the sampled ones move a mean by more than the plain mean's margin of error."""
        span = np.ptp(self._y)
        low = self._y.min() - span
        high = self._y.max() + span
        margin = 2 * self._y.std()
        return bool(span > 0) and any(
            abs(curve.masses @ (curve.values - np.clip(curve.values, low, high))) > margin / np.sqrt(len(curve.y))
            for curve in self.domains.values()
        )

    @property
    def unconfined(self) -> bool:
        return True

    @cached_property
    def steps(self) -> Steps:
        values: list[Floats] = [np.empty(0)] * self.scope.count
        shares: list[Floats] = [np.empty(0)] * self.scope.count
        for domain, estimator in self.domains.items():
            values[domain] = np.unique(estimator.invert(_SHOWN_LEVELS))
            shares[domain] = estimator.estimate(values[domain])
        return Steps(np.concatenate(values), np.concatenate(shares), offsets_of(np.array(list(map(len, values)))))

    def invert(self, p: Floats) -> Floats:
        quantiles = np.full(p.shape, np.nan)
        for domain, estimator in self.domains.items():
            quantiles[domain] = estimator.invert(p[domain])
        return quantiles
