"""Curves of estimates that have a simultaneous band."""

import pandas as pd
from scipy import special

from pysvydesign.arrays import Floats, Seed
from pysvydesign.results.estimates import Estimates
from pysvydesign.results.simultaneous import band_frame, simultaneous_critical


class BandedEstimates(Estimates):
    def _band_limits(self, level: float, rng: Seed) -> tuple[Floats, Floats]:
        critical = simultaneous_critical(self.record, level, rng)
        # Skewness matters more further into the tail, so each point allows for it at the level that it is held to.
        pointwise = 1 - 2 * special.stdtr(self.record.df, -critical)
        return self._limits(critical, pointwise)

    def band(self, level: float = 0.95, *, rng: Seed = None) -> pd.DataFrame:
        """Limits that cover a curve at all of its points at once, with probability `level` for each curve.

        The critical value is simulated: pass `rng`, a seed or a Generator, to get the same band again.
        """
        return band_frame(self.record, self._band_limits(level, rng))
