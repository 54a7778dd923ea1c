"""The first stage of a design, cut up by domain: the part of each PSU, and of each stratum, that lies in each."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, compress, divide, group_sums
from pysvydesign.variance.tally import Tally

if TYPE_CHECKING:
    from pysvydesign.variance.contract import Scope, Statistic

#: Below this, Satterthwaite's approximation overshoots (Tipton 2015): the small PSUs keep the variance away from zero.
LEAST_DF = 4


@dataclass(frozen=True)
class Parts:
    """The part of each unit, such as a PSU, that lies in each domain. They are numbered by domain, then by unit."""

    of_row: Ints
    #: Each part's domain × units + its unit. None where every pair has a part, though some are empty.
    keys: Ints | None
    units: int
    domains: int
    row_weights: Floats

    @classmethod
    def of(cls, scope: "Scope", unit: Ints, units: int) -> "Parts":
        """`unit` is that of each of the design's rows."""
        key = scope.rows.take(unit)
        if scope.domain is not None:
            key = scope.domain * units + key
        pairs = scope.count * units
        of_row, keys = (key, None) if pairs <= 2 * len(key) else compress(key, pairs)
        return cls(of_row, keys, units, scope.count, scope.weights)

    @property
    def count(self) -> int:
        return self.domains * self.units if self.keys is None else len(self.keys)

    @cached_property
    def domain_and_unit(self) -> tuple[Ints, Ints]:
        return np.divmod(np.arange(self.count) if self.keys is None else self.keys, self.units)

    @cached_property
    def weights(self) -> Floats:
        return group_sums(self.of_row, self.row_weights, self.count)

    def sums(self, tally: Tally) -> Floats:
        """The (parts, width) weighted totals."""
        counts, others = tally.apart_from_counts()
        totals = others.sums(self.row_weights, self.of_row, self.count)
        for column in counts:
            totals[:, column] += self.weights
        return totals

    def by_domain(self, by_part: Floats) -> Floats:
        """From (parts, k) to (domains, k) sums."""
        if self.keys is None:
            return by_part.T.reshape(-1, self.domains, self.units).sum(axis=2).T
        bounds = np.searchsorted(self.keys, np.arange(self.domains + 1) * self.units)
        has_rows = bounds[1:] > bounds[:-1]
        sums = np.zeros((self.domains, by_part.shape[1]))
        sums[has_rows] = np.add.reduceat(by_part.T, bounds[:-1][has_rows], axis=1).T
        return sums

    def linearised(self, statistic: "Statistic", changes: Floats, totals: Floats) -> Floats:
        """From the (parts, width) totals of its tally, to a statistic's (parts, outputs) scores."""
        if self.keys is not None:
            return statistic.linearise(changes, totals, self.domain_and_unit[0])
        by_unit = changes.T.reshape(changes.shape[1], self.domains, self.units).T
        scores = statistic.linearise(by_unit, totals, np.arange(self.domains))
        return scores.T.reshape(scores.shape[-1], self.count).T

    def table(self, by_part: Floats) -> Floats:
        """From (parts, k) to (units, domains × k) values."""
        width = by_part.shape[1]
        if self.keys is None:
            return by_part.T.reshape(width, self.domains, self.units).swapaxes(0, 1).reshape(-1, self.units).T
        domain, unit = self.domain_and_unit
        table = np.full((self.domains * width, self.units), 0.0)
        if width > len(unit):
            table.reshape(self.domains, width, -1)[domain, :, unit] = by_part
            return table.T
        place = domain * (width * self.units) + unit
        for column, values in enumerate(by_part.T):
            table.reshape(-1)[column * self.units :][place] = values
        return table.T

    def sparse_table(self, by_part: Floats) -> Any:
        from scipy import sparse

        width = by_part.shape[1]
        domain, unit = self.domain_and_unit
        columns = (domain[:, None] * width + np.arange(width)).ravel()
        shape = (self.units, self.domains * width)
        return sparse.csr_array((by_part.ravel(), (np.repeat(unit, width), columns)), shape=shape)


@dataclass(frozen=True)
class DomainPSUs:
    """Parts are numbered by domain, then by stratum, then by PSU. Some may be empty."""

    #: Each row's part of a PSU. None where every respondent is a PSU, as is assumed where replicates hide the PSUs.
    part: Ints | None
    parts: int
    #: Each part's domain × the design's PSUs + its PSU. None where every pair has a part, or `part` is None.
    keys: Ints | None
    #: Where each part of a stratum starts among the parts of PSUs; or, if `part` is None, the one that each row is in.
    group: Ints | None
    #: For each part of a stratum: its domain, and the number of PSUs that the whole stratum has.
    domain: Ints
    drawn: Floats
    domains: int
    #: Each row's 1 - π, or one number for all.
    openness: Any

    @classmethod
    def of(cls, scope: "Scope") -> "DomainPSUs":
        design = scope.design
        clusters = design.clusters
        rows = len(scope.weights)
        openness = design.openness if np.ndim(design.openness) == 0 else scope.rows.take(design.openness)
        if clusters is None:
            everyone = np.count_nonzero(design.weights) if design.merged is None else design.merged.rows.sum()
            drawn = np.full(scope.count, float(everyone))
            return cls(None, rows, None, scope.domain, np.arange(scope.count), drawn, scope.count, openness)

        psus = len(clusters.stratum)
        is_unclustered = clusters.counts is not None or (design.merged is None and psus == len(clusters.psu))
        if is_unclustered:
            of_strata = Parts.of(scope, clusters.stratum_of_row, clusters.strata)
            group = of_strata.of_row
            part = keys = None
            parts = rows
            pairs = np.arange(of_strata.count) if of_strata.keys is None else of_strata.keys
        else:
            part = scope.psu_parts.of_row
            keys = scope.psu_parts.keys
            parts = scope.psu_parts.count
            if keys is None:
                pairs = np.arange(scope.count * clusters.strata)
                first_psu = np.searchsorted(clusters.stratum, np.arange(clusters.strata))
                group = np.add.outer(np.arange(scope.count) * psus, first_psu).ravel()
            else:
                domain, psu = scope.psu_parts.domain_and_unit
                pair = domain * clusters.strata + clusters.stratum[psu]
                group = np.flatnonzero(np.diff(pair, prepend=-1))
                pairs = pair[group]
        domain, stratum = np.divmod(pairs, clusters.strata)
        return cls(part, parts, keys, group, domain, clusters.drawn[stratum], scope.count, openness)

    @cached_property
    def stratum_of_part(self) -> Ints:
        """The part of a stratum that each part of a PSU is in."""
        if self.group is None:
            return np.zeros(self.parts, dtype=np.intp)
        if self.part is None:
            return self.group
        return np.repeat(np.arange(len(self.group)), np.diff(self.group, append=self.parts))

    @cached_property
    def domain_of_part(self) -> Ints:
        return self.domain[self.stratum_of_part]

    def sums(self, by_row: Floats) -> Floats:
        return by_row if self.part is None else group_sums(self.part, by_row, self.parts)

    def by_stratum(self, by_part: Floats) -> Floats:
        if self.part is None or self.group is None:
            return group_sums(self.group, by_part, len(self.drawn))
        return np.add.reduceat(by_part, self.group)

    def by_domain(self, by_stratum: Floats) -> Floats:
        return group_sums(self.domain, by_stratum, self.domains)

    def satterthwaite(self, variances: Floats, their_squares: Floats) -> Floats:
        """2 E² / Var of the stratified variance estimate, were the PSUs' totals normal.

        It takes each stratum's sum of the PSUs' variances, and of their squares.
        """
        n = self.drawn
        spread = (n * (n - 2) * their_squares + variances**2) / np.maximum(n - 1, 1) ** 2
        spread = np.where(n > 1, spread, their_squares)
        return divide(self.by_domain(variances) ** 2, self.by_domain(spread))
