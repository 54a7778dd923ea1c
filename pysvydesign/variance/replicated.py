"""Replication: the variance is scale × Σ rscale (θ_r - centre)²."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, divide
from pysvydesign.variance.adjusted import adjusted_replicates
from pysvydesign.variance.clusters import Clusters
from pysvydesign.variance.contract import (
    Adjustment,
    Design,
    Measured,
    Merged,
    Rows,
    Scope,
    Statistic,
    check_held,
    recalled,
)
from pysvydesign.variance.linearisation import Linearisation
from pysvydesign.variance.replicate_df import replicate_df
from pysvydesign.variance.replicates import Replicates, each_replicate
from pysvydesign.variance.tally import Tally
from pysvydesign.variance.unmoved import HiddenPSUs, without_unmoved

_MOST_REPLICATES = 200
MOST_VALUES = 100_000_000  # replicates × estimates
_LEAST_RESPONSE = 0.01  # less than this share of a variance is not worth more replicates
_ROUNDING = 1e-3  # an error this small beside its estimate may be no more than the rounding of published weights


# Further replicates for the variance of responding, which those of a sample drawn without replacement understate.


@dataclass(frozen=True)
class _WithResponse(Replicates):
    """After the parent's replicates, one for each respondent, or for each group of them where there are many.

    Such a replicate moves its respondents' weights by their standard deviation, and the others' as the adjustment
    would in answer. Signs alternate at random within a group, so that products of two respondents average to zero.
    """

    parent: Replicates
    step: Linearisation
    rows: Ints
    moves: Floats
    added: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", self.parent.count + self.added)

    @classmethod
    def of(cls, parent: Replicates, step: Linearisation, scale: Floats) -> "_WithResponse":
        rows = np.flatnonzero(scale)
        # A fixed pattern, like a Hadamard matrix: the same design must always give the same replicates.
        pattern = np.random.default_rng(0)
        rows = pattern.permutation(rows)
        moves = pattern.choice([-1, 1], len(rows)) * np.sqrt(scale[rows])
        return cls(parent, step, rows, moves, min(len(rows), _MOST_REPLICATES))

    def weights(self, replicate: int) -> Floats:
        if replicate < self.parent.count:
            return self.parent.weights(replicate)
        step = self.step
        assert step.response is not None
        moved = slice(replicate - self.parent.count, None, self.added)
        rows = self.rows[moved]
        effect = step.response.effect
        shift = step.inverse @ effect.tally.take(rows).sums(effect.scale[rows] * self.moves[moved])[0]
        factors = 1 - step.pull.scale * step.pull.tally.times(shift, len(step.after))
        factors[rows] += self.moves[moved]
        return step.after * factors

    def as_drawn(self, replicate: int) -> Floats | None:
        return self.parent.as_drawn(replicate) if replicate < self.parent.count else None


@dataclass(frozen=True)
class Replication:
    """How replicate estimates become a variance: the arguments that R's `svrepdesign` needs to get the same one."""

    type: str
    scale: float
    rscales: Floats
    #: Whether deviations are from the full-sample estimate, rather than from the replicates' mean.
    mse: bool
    df: float
    #: Whether `df` comes from the survey's documentation, rather than from counting replicates.
    df_declared: bool = False


@dataclass(frozen=True)
class ReplicatedDesign(Design):
    weights: Floats
    replicates: Replicates
    replication: Replication
    #: Known when the replicates were made here. They give each domain its own degrees of freedom.
    clusters: Clusters | None = None
    merged: Merged | None = None
    #: The share of each row's own variance that the replicates miss: its sampling fraction. None: they miss none.
    unseen: Floats | None = None
    calibrated_on: Tally | None = None
    #: What the replicates showed of the PSUs before the first adjustment blurred it; None if there has been none.
    unadjusted_psus: HiddenPSUs | None = None
    #: Whether the survey's rule takes the sampling variance from the first of several imputations alone.
    variance_from_first: bool = False

    @property
    def hidden_psus(self) -> HiddenPSUs:
        scales = self.replication.scale * self.replication.rscales
        return self.unadjusted_psus or HiddenPSUs(self.weights, self.replicates, scales, self.merged is not None)

    @property
    def openness(self) -> Any:
        return 1.0 if self.unseen is None else np.clip(1 - self.unseen, 0, 1).round(12)

    @property
    def regressors(self) -> Tally | None:
        return self.calibrated_on

    @property
    def description(self) -> str:
        how = self.replication
        centre = "the full-sample estimate" if how.mse else "their mean"
        kind = "" if how.type == "other" else f" {how.type}"
        return f"{self.replicates.count:,}{kind} replicates, scale {how.scale:.6g}, centred on {centre}"

    def within(self, rows: Rows) -> "ReplicatedScope":
        return ReplicatedScope(self, rows)

    def adjusted(self, adjustment: Adjustment) -> "ReplicatedDesign":
        solution = adjustment.solve(self.weights)
        weights = adjustment.apply(self.weights, solution)
        merged = None if self.merged is None else self.merged.reweighted(self.weights, weights)
        replicates = adjusted_replicates(self.replicates, adjustment, self.weights, solution)
        regressors = adjustment.regressors or self.calibrated_on
        design = replace(self, weights=weights, merged=merged, replicates=replicates, calibrated_on=regressors)
        design = replace(design, unadjusted_psus=self.hidden_psus)
        if not adjustment.loses_rows or self.unseen is None:
            return design
        return design._with_response(adjustment.linearise(self.weights, weights, solution), self.unseen)

    def _with_response(self, step: Linearisation | None, unseen: Floats) -> "ReplicatedDesign":
        if step is None or step.response is None:
            return self
        scale = unseen * step.response.scale
        if scale.max() < _LEAST_RESPONSE:
            return self
        replicates = _WithResponse.of(self.replicates, step, scale)
        rscales = np.append(self.replication.rscales, np.full(replicates.added, 1 / self.replication.scale))
        # Each added replicate would count the error of the replicates' mean in full, so centre on the estimate.
        replication = replace(self.replication, type="other", rscales=rscales, mse=True)
        return replace(self, replicates=replicates, replication=replication, unseen=np.maximum(unseen - scale, 0))


@dataclass(frozen=True)
class DeviationCovariance:
    deviations: Floats
    #: The (replicates, estimates) values themselves, for functions of them.
    values: Floats
    replication: Replication

    @classmethod
    def of(cls, values: Floats, estimate: Floats, replication: Replication) -> "DeviationCovariance":
        """A replicate that gives no estimate is left out of that estimate's variance."""
        deviations = values - estimate
        scales = replication.scale * replication.rscales
        counted = ~np.isnan(deviations) & (scales > 0)[:, None]
        deviations[~counted] = 0
        if not replication.mse:
            centre = deviations.sum(axis=0) / np.maximum(counted.sum(axis=0), 1)
            np.subtract(deviations, centre, out=deviations, where=counted)
        deviations *= np.sqrt(scales)[:, None]
        return cls(deviations, values, replication)

    def __call__(self) -> Floats:
        return self.against(self)

    def against(self, other: "DeviationCovariance") -> Floats:
        return self.deviations.T @ other.deviations


class ReplicatedScope(Scope):
    def __init__(self, design: ReplicatedDesign, rows: Rows) -> None:
        super().__init__(design, rows)
        self.replicates = design.replicates
        self.replication = design.replication
        self._clusters = design.clusters
        self.is_jackknife = self.replication.type.startswith("JK")
        self._scales = self.replication.scale * self.replication.rscales
        self._hidden_psus = design.hidden_psus

    @recalled
    def df(self) -> Floats:
        if self._clusters is not None:
            most = self._clusters.reach(self.rows)[0]
        else:
            most = np.maximum(self.respondents - 1.0, 0)
            most[self._hidden_psus.hold_whole_domains(self.rows)] = 0
        if self.replication.df_declared:  # it is for the whole sample, however few rows that has
            is_whole = self.sizes == np.count_nonzero(self.design.weights)
            most = np.where(is_whole & (most > 0), self.replication.df, most)
        return np.where(np.isinf(self.replication.df) & (most > 0), np.inf, np.minimum(most, self.replication.df))

    @property
    def replicate_df(self) -> Floats:
        hides_psus = self._clusters is None and self.design.merged is None
        return replicate_df(self, self._hidden_psus) if hides_psus else super().replicate_df

    def _replicate_values(self, statistic: Statistic) -> Floats:
        if statistic.replicated is not None:
            return statistic.replicated.reshape(self.replicates.count, -1)
        size = len(self.weights)
        refit = statistic.refit
        if refit is not None:
            fits = each_replicate(lambda r: refit(self.rows.take(self.replicates.weights(r))), self.replicates.count, 0)
            return np.stack(list(fits)).reshape(self.replicates.count, -1)
        domains = np.arange(self.count)
        blocks = [statistic.value(block, domains) for block in self.replicates.totals(statistic.tally, self.rows, size)]
        return np.concatenate(blocks).reshape(self.replicates.count, -1)

    def measure(self, *statistics: Statistic) -> Measured:
        estimate = np.concatenate([self.value(statistic).ravel() for statistic in statistics])
        check_held(len(estimate), self.replicates.count, "replicates", MOST_VALUES)
        values = np.hstack([self._replicate_values(statistic) for statistic in statistics])
        self._note_lost(int(np.isnan(values[self._scales > 0]).sum(axis=0)[~np.isnan(estimate)].max(initial=0)))
        covariance = DeviationCovariance.of(values, estimate, self.replication)
        variance = np.einsum("rc,rc->c", covariance.deviations, covariance.deviations)
        variance = without_unmoved(self, statistics, estimate, variance, self._hidden_psus.shared_with, _ROUNDING)
        return Measured(estimate, variance, covariance)

    def _note_lost(self, replicates: int) -> None:
        if replicates:
            self.notes.doubt(
                f"Up to {replicates} of {self.replicates.count} replicates give no estimate, for lack of weight in a "
                "domain. They are left out, as in R, so such a standard error may be too small."
            )

    def running_variance(self, order: Ints, offsets: Ints, shares: Floats) -> Floats:
        index = self.rows.in_design(order)
        sizes = np.diff(offsets)
        sizes, starts = sizes[sizes > 0], offsets[:-1][sizes > 0]

        def deviation(replicate: int) -> tuple[Floats, Floats]:
            running = self.replicates.weights(replicate)[index]
            whole = np.add.reduceat(running, starts)
            running[starts[1:]] -= whole[:-1]  # so that one running sum starts afresh in each domain
            np.cumsum(running, out=running)
            running *= np.repeat(divide(1, whole), sizes) if len(sizes) > 1 else divide(1, whole)
            running -= shares
            return running if whole.all() else np.nan_to_num(running), whole != 0

        squares, sums, scaled_sums = np.zeros((3, len(order)))
        counts, scale_sums = np.zeros((2, len(sizes)))
        found = each_replicate(deviation, self.replicates.count, len(order)) if len(order) else []
        for scale, (change, defined) in zip(self._scales, found, strict=False):
            if scale > 0:
                counts += defined
                scale_sums += scale * defined
                if not self.replication.mse:
                    sums += change
                    scaled_sums += scale * change
                change *= change
                change *= scale
                squares += change
        self._note_lost(int((np.count_nonzero(self._scales) - counts).max(initial=0)))
        centre = sums / np.repeat(np.maximum(counts, 1), sizes)
        squares += centre * (centre * np.repeat(scale_sums, sizes) - 2 * scaled_sums)
        squares[starts + sizes - 1] = 0
        return np.maximum(squares, 0, out=squares)
