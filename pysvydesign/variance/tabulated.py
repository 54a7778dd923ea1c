"""A published table as a design: each bin is a row, weighted by its share, and the covariance is given."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysvydesign.arrays import Floats, Ints, divide
from pysvydesign.variance.clusters import Clusters
from pysvydesign.variance.contract import Rows
from pysvydesign.variance.forms import PairwiseForm
from pysvydesign.variance.linearised import LinearisedScope, LinearisedVariance


@dataclass(frozen=True)
class TabulatedVariance(LinearisedVariance):
    respondents: int = 0
    df: float = np.inf

    @classmethod
    def of(cls, shares: Floats, covariance: Floats, respondents: int, df: float) -> "TabulatedVariance":
        bins = np.arange(len(shares))
        form = PairwiseForm(np.nan_to_num(divide(covariance, np.outer(shares, shares))))
        clusters = Clusters(bins, np.zeros_like(bins), 1)
        return cls(shares, form, bins, clusters, "from the table's covariance", respondents=respondents, df=df)

    def within(self, rows: Rows) -> "TabulatedScope":
        return TabulatedScope(self, rows)


class TabulatedScope(LinearisedScope):
    design: TabulatedVariance

    @cached_property
    def sizes(self) -> Ints:
        return np.array([self.design.respondents])

    @property
    def typical_share(self) -> Floats:
        return 1 / self.sizes

    @property
    def df(self) -> Floats:
        return np.array([self.design.df])
