"""Quantiles and Woodruff's intervals from steps that are exact only where they will be read."""

import numpy as np

from pysvydesign.arrays import Floats, offsets_of
from pysvydesign.estimators.cdf.empirical import Empirical
from pysvydesign.estimators.cdf.steps import Steps
from pysvydesign.estimators.quantile.inversion import Woodruff
from pysvydesign.lazy_table import refuse
from pysvydesign.variance.contract import Scope
from pysvydesign.variance.intervals import Evidence, critical_value

HIGHEST_LEVEL = 0.999
RULES = ("math", "natural", "hf1", "school", "hf2")


class Narrowed(Empirical):
    """Merged rows, which give F's variance at the quantiles, with the engine's steps in place of their own."""

    def __init__(self, scope: Scope, values: Floats, steps: Steps) -> None:
        super().__init__(scope, values)
        self.replace_steps(steps)

    def replace_steps(self, steps: Steps) -> None:
        """`steps` has only the domains with a value."""
        sizes = np.zeros(self.scope.count, dtype=np.intp)
        sizes[self.scope.sizes > 0] = steps.sizes
        self._steps = Steps(steps.values, steps.shares, offsets_of(sizes))

    @property
    def steps(self) -> Steps:
        return self._steps

    @property
    def genuine(self) -> Steps:
        return self._steps


class NarrowedWoodruff(Woodruff):
    def widest(self, df: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest shares at which any interval will read the steps."""
        self._widest = critical_value(HIGHEST_LEVEL, df)[:, None]
        evidence = Evidence(self.share, self.share_se, self._widest, self.scope.respondents[:, None], HIGHEST_LEVEL)
        lower, upper = self.interval(evidence)
        return np.clip(np.fmin(lower, self.p), 0, 1), np.clip(np.fmax(upper, self.p), 0, 1)

    def limits(self, critical: Floats, level: float) -> tuple[Floats, Floats]:
        if level > HIGHEST_LEVEL or (critical > self._widest * (1 + 1e-12)).any():
            raise refuse(f"A quantile's interval wider than the {HIGHEST_LEVEL:.1%} one")
        return super().limits(critical, level)
