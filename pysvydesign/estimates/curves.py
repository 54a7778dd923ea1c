"""Results along a curve, which have a simultaneous band."""

from abc import abstractmethod
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import special

from pysvydesign.core.arrays import Floats, Ints, Numbers, Seed
from pysvydesign.core.errors import SurveyError
from pysvydesign.core.progress import progress
from pysvydesign.estimates.estimates import Estimates
from pysvydesign.estimates.layout import Points
from pysvydesign.estimates.record import Record
from pysvydesign.variance.band import sup_t


def band_critical(record: Record, curves: Iterable[Ints], level: float, rng: Seed, most: int | None = None) -> Floats:
    """For each estimate, the `level` quantile of the largest |t| along its curve, where that has errors.

    A smooth curve needs only the `most` of its points, evenly spaced.
    """
    generator = np.random.default_rng(rng)
    record = record.reference or record
    covariance = record.vcov()
    if record.excess is not None:
        covariance = covariance + record.excess()
    critical = np.empty(len(record.estimate))
    for rows in curves:
        varying = rows[np.diagonal(covariance)[rows] > 0]
        if most is not None and len(varying) > most:
            varying = varying[np.linspace(0, len(varying) - 1, most).round().astype(np.intp)]
        df = float(np.fmin.reduce(record.df[rows]))
        critical[rows] = sup_t(covariance[np.ix_(varying, varying)], df, level, generator)
    return critical


class BandedEstimates(Estimates):
    """Estimates along a curve, which have a simultaneous band."""

    def _band_critical(self, level: float, rng: Seed) -> Floats:
        curves = [np.arange(rows.start, rows.stop) for _, _, rows in self.record.layout.curves()]
        return band_critical(self.record, curves, self._level(level), rng)

    def _band_limits(self, level: float, rng: Seed) -> tuple[Floats, Floats]:
        critical = self._band_critical(level, rng)
        # Skewness matters more further into the tail, so each point allows for it at the level that it is held to.
        pointwise = 1 - 2 * special.stdtr(self.record.df, -critical)
        return self._limits(critical, pointwise)

    def _shaded_limits(self, level: float, band: bool, rng: Seed) -> tuple[Floats, Floats]:
        """What a plot shades: the band, or else the pointwise limits."""
        return self._band_limits(level, rng) if band else self._checked_limits(level)

    def band(self, level: float | None = None, *, rng: Seed = None) -> pd.DataFrame:
        """Limits that cover a curve at all of its points at once, with probability `level` for each curve.

        The critical value is simulated: pass `rng`, a seed or a Generator, to get the same band again. A point
        without a standard error has no limits, and the band covers the others. A density's band covers the smoothed
        population density, which is what the estimate is centred on.
        """
        record = self.record
        lower, upper = self._band_limits(self._level(level), rng)
        columns = record.labels()
        return pd.DataFrame(columns | {"estimate": record.estimate, "lower": lower, "upper": upper})


class CurveEstimates(BandedEstimates):
    """A curve that can be evaluated at any point, and finds its band curve by curve."""

    @abstractmethod
    def _evaluate(self, variable: int, points: Floats) -> Floats:
        """The (domains, k) values of one variable's curves at rising points."""

    @abstractmethod
    def _curve_band(
        self, domain: int, variable: int, rows: Ints, level: float, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """One curve's band at some of the result's rows, whose points rise."""

    @abstractmethod
    def _landmarks(self, rows: Ints) -> Ints:
        """Which of one curve's rows, whose points rise, stand for it in the summary."""

    def __call__(self, t: Numbers) -> float | Floats | pd.Series | pd.DataFrame:
        """The estimate at any points.

        One curve gives a number for a number, and an array for an array. Several curves give a Series, or a
        frame with a row for each point and a column for each curve. A missing point gives NaN.
        """
        record = self.record
        try:
            flat = np.asarray(t, dtype=float).ravel()
        except (TypeError, ValueError) as error:
            raise SurveyError("A curve is evaluated at a number or an array of numbers.") from error
        variables = record.layout.variables
        known = ~np.isnan(flat)
        values = np.full((len(record.context.n), len(variables), len(flat)), np.nan)
        if known.any():
            points = Points.read(flat[known], "t")
            for variable in range(len(variables)):
                values[:, variable, known] = self._evaluate(variable, points.rising)[:, points.position]
        if len(variables) == 1 and not record.context.domains:
            return float(values[0, 0, 0]) if np.ndim(t) == 0 else values[0, 0].reshape(np.shape(t))
        keys = record.context.by_columns(np.repeat(np.arange(len(values)), len(variables)), ["variable"])
        keys |= {"variable": variables * len(values)} if len(variables) > 1 else {}
        columns = pd.MultiIndex.from_arrays(list(keys.values()), names=list(keys))
        frame = pd.DataFrame(values.reshape(-1, len(flat)).T, index=pd.Index(flat, name="at"))
        frame.columns = columns if len(keys) > 1 else columns.get_level_values(0)
        return frame.iloc[0] if np.ndim(t) == 0 else frame

    def _rising(self, rows: slice) -> tuple[Ints, Ints]:
        """A curve's rows with distinct, rising points; and where each of its rows is among those."""
        _, first, position = np.unique(self.record.layout.points[rows], return_index=True, return_inverse=True)
        return rows.start + first, position

    def _band_limits(self, level: float, rng: Seed) -> tuple[Floats, Floats]:
        level = self._level(level)
        generator = np.random.default_rng(rng)
        if self._by_variable:
            lowers, uppers = zip(*(part._band_limits(level, generator) for part in self._by_variable), strict=True)
            return self.record.layout.arrange(lowers), self.record.layout.arrange(uppers)
        lower = np.empty(len(self))
        upper = np.empty(len(self))
        for domain, variable, rows in progress(self.record.layout.curves(), "Bands"):
            rising, position = self._rising(rows)
            limits = self._curve_band(domain, variable, rising, level, generator)
            lower[rows], upper[rows] = limits[0][position], limits[1][position]
        return lower, upper

    def _summary_rows(self) -> Ints:
        chosen = []
        for _, _, rows in self.record.layout.curves()[:60]:
            short = rows.stop - rows.start <= 25 or np.isnan(self.record.estimate[rows]).any()
            chosen.append(np.arange(rows.start, rows.stop)[:25] if short else self._landmarks(self._rising(rows)[0]))
        return np.concatenate(chosen)
