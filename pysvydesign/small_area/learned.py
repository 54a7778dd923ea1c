"""Each domain's CDF from the learned G(t | x) and the domain's effects on the normal scores.

An unsampled unit is at or below t with the chance K_d(G(t | x)), where the kernel K_d is the distribution of the
domain's levels G(y | x). Kernels are linear between the points of one lattice of levels, and G between the points of
one grid of y. So the work for any number of kernels is one sparse product with the domains' counts by bin of x.

A domain's slope takes θ_d r K (1 - K) from that chance, as in Morgenstern's copula. With θ and the unit's place r both
within ±1 it is still a distribution, and it needs only one more product, with the counts times r.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from pysvydesign.auxiliary.conditional import ConditionalModel, IndexPoints
from pysvydesign.auxiliary.conditional_table import Bins, ConditionalTable
from pysvydesign.auxiliary.index import Index
from pysvydesign.core.arrays import Bools, Floats, Ints, divide
from pysvydesign.core.progress import progress
from pysvydesign.distribution.pointwise import blocks
from pysvydesign.small_area.base import Persons, UnitPredictor
from pysvydesign.small_area.effects import DomainRows, NormalScores, fit_effects

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SCORES = np.linspace(-4, 4, 81)
LEVELS = np.concatenate([[0], special.ndtr(_SCORES), [1]])
_MOST_POINTS = 400  # of the grid of y
_TENTHS = np.linspace(0, 1, 11)
_LOGIT_PER_SCORE = 1.6  # 4 φ(0)
_APART = 3.0  # in the residuals' standard deviations
_LEAST_APART = 5  # PSUs
MOST_FAR = 0.1  # of a domain's units
_BLOCK = 2_000_000  # entries of a domains × points × levels array


def normal_nodes(count: int) -> tuple[Floats, Floats]:
    """Gauss and Hermite's values of a standard normal variable, and their chances."""
    values, weights = hermite_e.hermegauss(count)
    return values, weights / weights.sum()


def between(grid: Floats, points: Floats) -> tuple[Ints, Floats]:
    """The grid's point at or below each of some points, and the share of the way to the next."""
    below = np.clip(np.searchsorted(grid, points, side="right") - 1, 0, len(grid) - 2)
    return below, np.clip((points - grid[below]) / (grid[below + 1] - grid[below]), 0, 1)


@dataclass(frozen=True)
class ValueGrid:
    """Rising values of y. G is 0 at the first, and 1 at the last."""

    points: Floats
    #: To which y is rounded, or 0.
    step: float

    @classmethod
    def of(cls, model: ConditionalModel, bins: Bins) -> "ValueGrid":
        """Some of the values on which the model puts mass, with a narrow cell for each point mass and for the least."""
        values = ConditionalTable(model, bins).values
        kept = np.linspace(0, len(values) - 1, min(len(values), _MOST_POINTS)).round().astype(np.intp)
        rough = cls(values[kept], model.grain.step)
        masses = rough.floor(np.concatenate([model.grain.atoms, values[[0, -1]]]))
        points = np.concatenate([rough.floor(rough.points), masses, rough.before(masses)])
        return cls(np.unique(points), rough.step)

    def floor(self, t: Floats) -> Floats:
        """The greatest value at or below t that y can take."""
        if not self.step:
            return t
        origin = self.points[-1]
        floored = origin + self.step * np.floor((t - origin) / self.step + 1e-7)
        return floored.round(12 - int(np.log10(np.abs(self.points).max())))

    def before(self, t: Floats) -> Floats:
        """The greatest value below t that y can take."""
        if self.step:
            return self.floor(t - 1e-6 * self.step)
        return t - 1e-12 * np.abs(self.points).max()

    def locate(self, t: Floats) -> tuple[Ints, Floats]:
        return between(self.points, self.floor(np.clip(t, self.points[0], self.points[-1])))

    def values(self, points: Floats) -> Floats:
        """The mean value in each cell between rising points. That of a narrow cell is exactly its top."""
        middles = (points[:-1] + self.step + points[1:]) / 2
        return np.where(points[:-1] >= self.before(points[1:]), points[1:], middles)


class LearnedPredictor(UnitPredictor):
    """F̂_d(t) = (Σ_s I(y ≤ t) + Σ_{U - s} K_d(G(t | x))) / N_d"""

    has_score_limits = True

    def __init__(
        self,
        model: ConditionalModel,
        index: Index,
        w: Floats,
        rows: DomainRows,
        frame_domain: Ints,
        persons: Persons,
        gaps: Iterable[Bools] = (),
    ) -> None:
        """`gaps` mark the units that lack each auxiliary."""
        super().__init__(model.y, w, rows.domain, frame_domain, persons)
        self.model = model
        self.rows = rows
        self.least = model.y.min(keepdims=True)
        index = Index(index.sample.mean(axis=0, keepdims=True), index.frame.mean(axis=0, keepdims=True))
        bins = Bins(index)
        self.grid = ValueGrid.of(model, bins)
        # A few rows that tie at an extreme stop the model, but only a point mass shows that y stops there too.
        is_closed = np.isin(self.span, [0, *model.grain.atoms])
        self.open_ends = (-np.inf if is_closed[0] else self.span[0], np.inf if is_closed[1] else self.span[1])
        #: G for each bin, at the grid's points.
        self.table = self._chances(model.targets(bins.centres), self.grid.points[None])

        frame_bin = np.searchsorted(bins.edges, index.frame[0])
        row_bin = np.searchsorted(bins.edges, index.sample[0])
        #: (domains, bins): the persons of the unsampled units, and the sum of their squares by unit.
        self.counts = self._unsampled(frame_domain, frame_bin, row_bin, persons.units, persons.rows)
        self.squares = self.counts
        if persons.units is not None:
            self.squares = self._unsampled(frame_domain, frame_bin, row_bin, persons.units**2, persons.rows**2)

        ends = self.grid.floor(self.y)[:, None]
        # Effects are added to the whole fit, so they are measured from it. Only the index is held out.
        levels = self._chances(model.targets(model.held_out.x), np.hstack([self.grid.before(ends), ends]))
        self._bin_scores = special.ndtri((np.cumsum(bins.counts) - bins.counts / 2) / bins.counts.sum())
        self._centres = np.nan_to_num(divide(self.counts @ self._bin_scores, self.counts.sum(axis=1)))
        self._row_places = self.places(self.domain, row_bin)
        #: The counts, each times its r.
        self.tilts = self.counts.copy()
        owners = np.repeat(np.arange(len(self.units)), np.diff(self.tilts.indptr))
        self.tilts.data *= self.places(owners, self.tilts.indices)

        far = np.flatnonzero(_far_units(index))
        #: The domains that rest on extrapolation.
        self.extrapolated = np.flatnonzero(np.bincount(frame_domain[far], minlength=rows.count) > MOST_FAR * self.units)
        unknown = far[np.isin(frame_domain[far], self.extrapolated)]
        for lacking in map(np.flatnonzero, gaps):
            shares = np.bincount(frame_domain[lacking], minlength=rows.count) / self.units
            is_gathered = shares > len(lacking) / len(frame_domain) + MOST_FAR
            unknown = np.union1d(unknown, lacking[is_gathered[frame_domain[lacking]]])
        of_unknown = np.ones(len(unknown)) if persons.units is None else persons.units[unknown]
        #: Errors of the (domains, bins) counts, where a domain's auxiliaries are far out, codes or missing.
        self.recoded = self._recoded(of_unknown, frame_domain[unknown], frame_bin[unknown], bins.counts)

        #: The rows', held out and standardised.
        self.residuals = model.residuals()[1] * ~np.isin(self.y, model.best.atoms)
        self.apartness = _apartness(rows, self.residuals)
        self.effects = fit_effects(NormalScores.between(*levels.T), rows, self._row_places, self.units)
        self._deviations = np.sqrt(np.exp(2 * self.effects.log_spread) + self.effects.level_variance)
        #: θ
        self.leans = np.clip(_LOGIT_PER_SCORE * self.effects.slope / self._deviations, -1, 1)
        #: (domains, levels): each domain's score at each level; and the share of its shape that is its own rows'.
        self._latent, self.departed = self._reshaped(self._calibrated_scores(), levels)
        #: (domains, levels): what the sample says of an unsampled unit, whose domain's effects are not known exactly.
        self.kernel = self._expected(self._latent, slice(None))
        self._on_grid: Floats | None = None

    def places(self, domain: Ints, unit_bin: Ints) -> Floats:
        """r: the normal score of a unit's index, less its domain's mean of those, and held within ±1."""
        return np.clip(self._bin_scores[unit_bin] - self._centres[domain], -1, 1)

    def _recoded(self, persons: Floats, domain: Ints, unit_bin: Ints, bin_counts: Floats) -> list["csr_array"]:
        """The change if some units were shared among the bins as the frame is, and how domains differ from that."""
        from scipy import sparse

        if not len(persons):
            return []
        taken = sparse.csr_array((persons, (domain, unit_bin)), self.counts.shape)
        totals = sparse.csr_array(taken.sum(axis=1)[:, None])
        shares = bin_counts[None] / bin_counts.sum()
        leaning = shares * (self._bin_scores - shares @ self._bin_scores) * self._centres.std()
        return [totals @ sparse.csr_array(shares) - taken, totals @ sparse.csr_array(leaning)]

    def _calibrated_scores(self) -> Floats:
        """For each of `LEVELS`, the score at which the sampled domains together reach it. So they add up to G."""
        weights = self.rows.weights / self.rows.weights.sum()
        trial = np.linspace(-12, 12, 481)
        together = sum(weights[block] @ self._expected(trial, block) for block in blocks(len(weights), len(trial)))
        reached = special.ndtri(np.clip(together, 1e-15, 1 - 1e-15))
        return np.concatenate([[-np.inf], np.interp(_SCORES, reached, trial), [np.inf]])

    def _reshaped(self, latent: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """A domain whose rows reject its kernel, by Cramér and von Mises' test, moves towards their own distribution.

        Under the kernel, the rows' (rows, 2) `levels` would be uniform. So the move is read off their tenths.
        """
        kernel = self._expected(latent, slice(None))
        low, high = self._of_levels(kernel, levels).T
        width = np.maximum(high - low, 1e-12)
        gaps = np.column_stack([self.rows.means(np.clip((p - low) / width, 0, 1)) - p for p in _TENTHS[1:-1]])
        statistic = np.nan_to_num(divide((gaps**2).sum(axis=1) / 10, self.rows.noise(self.effects.psu_share)))
        # The statistic's tail falls as exp(-π² W / 2). The model keeps the chance that any domain would go so far.
        departed = np.maximum(1 - np.count_nonzero(self.rows.is_sampled) * np.exp(-(np.pi**2) * statistic / 2), 0)
        departed = np.maximum(departed, self.apartness)

        found = np.tile(latent, (len(kernel), 1))
        for domain in np.flatnonzero(departed):
            before = np.clip(kernel[domain], 1e-12, 1 - 1e-12)
            after = before + departed[domain] * np.interp(before, _TENTHS, np.pad(gaps[domain], 1))
            moves = special.ndtri(np.clip(after, 1e-15, 1 - 1e-15)) - special.ndtri(before)
            found[domain] = np.maximum.accumulate(latent + self._deviations[domain] * moves)
        return found, departed

    def _chances(self, targets: IndexPoints, points: Floats) -> Floats:
        """G, without mass beyond the grid. A rounded y is at or below t when it is under t and half a step."""
        chances = self.model.cdf(
            targets, np.broadcast_to(points + self.grid.step / 2, (len(targets.x), points.shape[1]))
        )
        chances = np.where(points < self.grid.points[1], 0, chances)
        return np.clip(np.where(points >= self.grid.points[-1], 1, chances), 0, 1)

    def _unsampled(
        self, frame_domain: Ints, frame_bin: Ints, row_bin: Ints, of_units: Floats | None, of_rows: Floats
    ) -> "csr_array":
        """The frame less the sample, without needing to know which units were sampled.

        A row that matches no unit, as one drawn twice does not, is taken from all of its domain's alike.
        """
        from scipy import sparse

        shape = (len(self.sizes), len(self.table))
        of_units = np.ones(len(frame_bin)) if of_units is None else of_units
        counts = sparse.csr_array((of_units, (frame_domain, frame_bin)), shape)
        counts = counts - sparse.csr_array((of_rows, (self.domain, row_bin)), shape)
        left = np.maximum(counts.sum(axis=1), 0)
        counts = counts.maximum(0)
        return sparse.diags_array(left / np.maximum(counts.sum(axis=1), 1e-300)) @ counts

    def _expected(self, latent: Floats, domains: slice) -> Floats:
        effects = self.effects
        distances = latent - effects.level[domains, None]
        found = np.zeros(distances.shape)
        for node, chance in zip(*normal_nodes(3), strict=True):
            log_spread = effects.log_spread + node * np.sqrt(effects.log_spread_variance)
            deviation = np.sqrt(np.exp(2 * log_spread) + effects.level_variance)
            found += chance * special.ndtr(distances / deviation[domains, None])
        return found

    def given(self, shift: Floats | float = 0.0, log_factor: Floats | float = 0.0) -> Floats:
        """The (domains, levels) kernels, if the levels and spreads were known to be so far from their predictions."""
        level = self.effects.level + shift
        spread = np.exp(self.effects.log_spread + log_factor)
        return special.ndtr((self._latent - level[:, None]) / spread[:, None])

    def leaning(self, kernels: Floats, domains: slice = slice(None)) -> Floats:
        """What the slopes add to (domains, kernels, levels), for each unit of r."""
        return self.leans[domains, None, None] * kernels * (kernels - 1)

    def of_rows(self, t: Floats, slope: Floats) -> tuple[Floats, Floats]:
        """Each sampled row's held-out (rows, points) chances, and their slopes under the kernel `slope`."""
        levels = self._chances(self.model.held_out, t[None])
        chances = self._of_levels(self.kernel, levels)
        chances -= (self.leans[self.domain] * self._row_places)[:, None] * chances * (1 - chances)
        return chances, self._of_levels(slope, levels)

    def _of_levels(self, kernel: Floats, levels: Floats) -> Floats:
        below, share = between(LEVELS, levels)
        domain = self.domain[:, None]
        return kernel[domain, below] * (1 - share) + kernel[domain, below + 1] * share

    def lattice(self, nodes: Ints) -> "csr_array":
        """(bins, nodes × levels): each bin's G at some points of the grid, shared between two levels."""
        from scipy import sparse

        below, share = between(LEVELS, self.table[:, nodes])
        below += np.arange(len(nodes)) * len(LEVELS)
        places = np.stack([below, below + 1], axis=-1).ravel()
        shares = np.stack([1 - share, share], axis=-1).ravel()
        offsets = np.arange(len(below) + 1) * 2 * len(nodes)
        return sparse.csr_array((shares, places, offsets), (len(below), len(nodes) * len(LEVELS)))

    def blocks(self, nodes: int) -> Iterator[slice]:
        return progress(list(blocks(len(self.sizes), max(nodes * len(LEVELS), len(self.table)), _BLOCK)), "Domains")

    def totals(self, lattice: "csr_array", counts: "csr_array", kernels: Floats) -> Floats:
        """Σ K(G(t | x)) over the unsampled units, from (domains, kernels, levels) to (domains, kernels, nodes)."""
        at_levels = (lattice.T @ counts.toarray().T).T.reshape(len(kernels), -1, len(LEVELS))
        return kernels @ np.ascontiguousarray(at_levels).transpose(0, 2, 1)

    def totals_at(self, points: Floats, kernels: Floats, counts: "csr_array") -> Floats:
        """The (domains, kernels, k) totals at (k,) points, or at each domain's own (domains, k)."""
        below, share = self.grid.locate(self.everywhere(points))
        nodes = np.union1d(below, below + 1)
        position = np.searchsorted(nodes, below)[:, None]
        lattice = self.lattice(nodes)
        found = np.empty((*kernels.shape[:2], points.shape[-1]))
        for block in self.blocks(len(nodes)):
            totals = self.totals(lattice, counts[block], kernels[block])
            low = np.take_along_axis(totals, position[block], axis=2)
            high = np.take_along_axis(totals, position[block] + 1, axis=2)
            found[block] = low + (high - low) * share[block, None]
        return found

    def _predicted(self, points: Floats) -> Floats:
        kernel = self.kernel[:, None]
        of_slopes = self.totals_at(points, self.leaning(kernel), self.tilts)
        return (self.totals_at(points, kernel, self.counts) + of_slopes)[:, 0]

    def unsampled(self, points: Floats) -> Floats:
        if self._on_grid is None:
            if (points == points[0]).all():
                return self._predicted(points[0])
            # Domains' own points come from a search, which will ask again.
            self._on_grid = self._predicted(self.grid.points)
        below, share = self.grid.locate(points)
        low = np.take_along_axis(self._on_grid, below, axis=1)
        return low + (np.take_along_axis(self._on_grid, below + 1, axis=1) - low) * share

    @property
    def span(self) -> tuple[float, float]:
        return float(self.grid.points[1]), float(self.grid.points[-1])

    @property
    def reach(self) -> tuple[float, float]:
        return self.span

    def invert(self, p: Floats, borrowed: bool = False) -> Floats:
        return self.grid.floor(super().invert(p))


def _apartness(rows: DomainRows, residuals: Floats) -> Floats:
    """From 0 to 1, as a domain goes from half of its weight among the outliers on one side to all of it.

    Normal scores cannot tell how far out that is.
    """
    lower, middle, upper = np.quantile(residuals, [0.25, 0.5, 0.75])
    reach = _APART * max((upper - lower) / 1.349, 1)
    beyond = np.maximum(rows.means(1.0 * (residuals > middle + reach)), rows.means(1.0 * (residuals < middle - reach)))
    psus = np.bincount(rows.cluster_domain, minlength=rows.count)
    return np.clip(2 * beyond - 1 - 1e-9, 0, 1) * (psus >= _LEAST_APART)


def _far_units(index: Index) -> Bools:
    """Those whose index lies further beyond the sample's extreme than that does beyond the nearer quartile."""
    extremes, quartiles = np.quantile(index.sample, [[0, 1], [0.25, 0.75]])
    low, high = 2 * extremes - quartiles
    return (index.frame[0] < low) | (index.frame[0] > high)
