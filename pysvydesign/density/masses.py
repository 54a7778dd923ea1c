"""Densities of an estimated distribution, by the same code as those of a weighted sample."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pysvydesign.calls.by_domain import linearised_by_domain
from pysvydesign.core.arrays import Floats, Ints, Position
from pysvydesign.core.memo import Remembered
from pysvydesign.distribution.pointwise import Stepped, blocks
from pysvydesign.variance.contract import Measured, Scope, Statistic


class MassScope(Scope):
    """A curve's masses in the place of rows, so that any statistic of a weighted sample can be taken of the curve.

    Its errors are those of the sample's own scope, by the chain rule through each mass.
    """

    def __init__(self, sample: Scope, domains: Mapping[int, Stepped]) -> None:
        self._sample = sample
        self._domains = domains
        self.design = sample.design
        self.rows = sample.rows
        self.count = sample.count
        self.notes = sample.notes
        self.memo = Remembered()
        self.values = np.concatenate([curve.values for curve in domains.values()])
        self.weights = np.concatenate([curve.masses for curve in domains.values()])
        lengths = [len(curve.values) for curve in domains.values()]
        self.domain = None if sample.domain is None else np.repeat(list(domains), lengths)
        self.respondents = sample.respondents
        self.precision = sample.precision

    @property
    def df(self) -> Floats:
        return self._sample.df

    @property
    def typical_share(self) -> Floats:
        return self._sample.typical_share

    def only(self, domain: Position) -> Scope:
        return self if self.domain is None else self.among(range(domain, domain + 1))

    def among(self, domains: range) -> "MassScope":
        curves = {domain - domains.start: self._domains[domain] for domain in domains if domain in self._domains}
        return MassScope(scope_among(self._sample, domains), curves)

    def measure(self, *statistics: Statistic) -> Measured:
        return self._sample.measure(*map(self._on_rows, statistics))

    def _on_rows(self, statistic: Statistic) -> Statistic:
        tally = statistic.tally
        totals = self.totals(tally)
        estimates = statistic.value(totals, np.arange(self.count))

        def linearise(domain: int, _: Floats) -> tuple[Floats, Floats]:
            members = self.members(domain)
            on_masses = np.empty((estimates.shape[1], len(members)))
            for block in blocks(len(members), tally.width):
                count = len(members[block])
                changes = tally.take(members[block]).sums(np.ones(count), np.arange(count), count)
                on_masses[:, block] = statistic.linearise(changes, totals, np.full(count, domain)).T
            return estimates[domain], self._domains[domain].influence_on_means(on_masses)

        return linearised_by_domain(self._sample, estimates.shape[1], linearise)

    def running_variance(self, order: Ints, offsets: Ints, shares: Floats) -> Floats:
        raise TypeError("A curve's masses are not rows. Ask the curve for its variance.")


def members_of(scope: Scope, domains: range) -> Ints:
    return np.concatenate([scope.members(domain) for domain in domains])


def scope_among(scope: Scope, domains: range) -> Scope:
    """Some consecutive domains, with their rows in the order of `members_of`."""
    if isinstance(scope, MassScope):
        return scope.among(domains)
    if len(domains) == 1:
        return scope.only(domains.start)
    members = members_of(scope, domains)
    index = scope.rows.in_design(members)
    domain = np.repeat(np.arange(len(domains)), scope.sizes[domains.start : domains.stop])
    part = scope.design.within(replace(scope.rows, index=index, domain=domain, count=len(domains)))
    part.notes = scope.notes
    return part
