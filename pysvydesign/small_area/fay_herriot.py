"""Fay and Herriot's model. Area d has the true value θ = g⁻¹(η), and its direct estimate is θ plus a sampling error.

    η = x'β + u,  var u = A        the areas, on the model's scale
    z = η + e,    var e = ψ        the direct estimates, on that scale
    γ = A / (A + ψ)                the share of an area's estimate that is its own; 0 without a sample

The mean squared error of η̂ = x'β̂ + γ (z - x'β̂) is Datta and Lahiri's (2000) g1 + g2 + 2 g3, where

    g1 = (1 - γ) A                 if β and A were known
    g2 = (1 - γ)² x' var(β̂) x      for β̂
    g3 = (1 - γ)² var(Â) / (A + ψ) for Â, whose variance is 2 / Σ (A + ψ)⁻²

The mean of only N units strays further from any regression, so the smoothed fit adds σ² / N to an area's A. That
widens its errors, and leaves its expected θ where it is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, divide
from pysvydesign.core.errors import SurveyError
from pysvydesign.variance import intervals
from pysvydesign.variance.intervals import Evidence, Interval

#: The curve through all areas' variances counts as this many degrees of freedom beside an area's own. A variance on so
#: many is still out by a third.
CURVE_DF = 20
#: The bias of a quantile or a measure of spread is about c / n, where c is of the size of one row's influence.
#: Rows that share a PSU add a like term, in one over the effective number of PSUs.
_BIAS_IN_ROW_DEVIATIONS = 2
_MOST_ROUNDS = 300
_TOLERANCE = 1e-5  # of the areas' standard deviation
_EDGE = 1e-9


@dataclass(frozen=True)
class Link:
    name: str
    forward: Callable[[Floats], Floats]
    #: dθ / dη, as a function of θ.
    slope: Callable[[Floats], Floats]
    #: θ's mean, for a normal η of some mean and variance.
    mean: Callable[[Floats, Floats], Floats]
    #: θ's variance, from η's mean and variance and from θ's mean.
    variance: Callable[[Floats, Floats, Floats], Floats]
    interval: Interval
    #: The least and the most that η can be.
    span: tuple[float, float] = (-np.inf, np.inf)


def _lognormal_limits(evidence: Evidence) -> tuple[Floats, Floats]:
    variance = np.log1p(np.nan_to_num(divide(evidence.se, evidence.estimate)) ** 2)
    median = evidence.estimate * np.exp(-variance / 2)
    factor = np.exp(evidence.critical * np.sqrt(variance))
    return median / factor, median * factor


def _arcsine_limits(evidence: Evidence) -> tuple[Floats, Floats]:
    """Those of the normal η whose sin² has this mean and variance. For its own variance s, `decay` is exp(-4 s).

    An area's share moves in steps of one unit, so a limit within half of one from an end is that end.
    """
    cosine = 1 - 2 * evidence.estimate
    room = (1 - cosine**2) ** 2 - 8 * evidence.se**2
    decay = np.where(
        room > 0, cosine**2 + np.sqrt(np.abs(room)), 1 - np.sqrt(8) * evidence.se
    )  # or else η is at its end
    decay = np.clip(decay, _EDGE, 1)
    eta = np.arccos(np.clip(cosine / np.sqrt(decay), -1, 1)) / 2
    margin = evidence.critical * np.sqrt(-np.log(decay) / 4)
    lower, upper = np.sin(np.maximum(eta - margin, 0)) ** 2, np.sin(np.minimum(eta + margin, np.pi / 2)) ** 2
    half_unit = evidence.shape.one_row / 2
    return np.where(lower < half_unit, 0, lower), np.where(upper > 1 - half_unit, 1, upper)


LINKS = {
    None: Link(
        "original", np.positive, np.ones_like, lambda eta, _: eta, lambda eta, spread, mean: spread, intervals.wald
    ),
    "log": Link(
        "log",
        np.log,
        np.positive,
        lambda eta, spread: np.exp(eta + spread / 2),
        lambda eta, spread, mean: mean**2 * np.expm1(spread),
        _lognormal_limits,
    ),
    "arcsin": Link(
        "arcsine",
        lambda share: np.arcsin(np.sqrt(share)),
        lambda share: 2 * np.sqrt(share * (1 - share)),
        lambda eta, spread: (1 - np.cos(2 * eta) * np.exp(-2 * spread)) / 2,
        lambda eta, spread, mean: -np.expm1(-4 * spread) * (1 - np.cos(4 * eta) * np.exp(-4 * spread)) / 8,
        _arcsine_limits,
        (0, np.pi / 2),
    ),
}


@dataclass(frozen=True)
class AreaSamples:
    """The direct estimates of the areas that enter the fit, and the samples behind them."""

    estimate: Floats
    #: NaN where it is unknown.
    variance: Floats
    rows: Floats
    #: The sum of the PSUs' squared shares of those rows: 1 / n without clusters, and 1 in a single PSU.
    concentration: Floats
    #: Whether the variances are linearised, and so fall short by the factor 1 - concentration.
    are_short: bool
    is_census: Bools


@dataclass(frozen=True)
class SmoothedVariances:
    relative: Floats
    #: The degrees of freedom of all the areas' variances, and how far those lie from the curve.
    df: float
    misfit: float


def smoothed_variances(samples: AreaSamples, unit: Floats, *, is_share: bool = False) -> SmoothedVariances:
    """Each area's variance over its `unit`, such as p (1 - p).

    The curve is a / n + b × concentration, for what rows and PSUs add. It is fitted as a gamma regression.
    """
    df = 1 / samples.concentration - 1
    relative = divide(samples.variance, unit)
    is_measured = np.isfinite(relative) & (df > _EDGE) & ~samples.is_census
    df = np.where(is_measured, df, 0)
    relative = np.where(is_measured, relative, 0)
    if samples.is_census.all():
        return SmoothedVariances(relative, np.inf, 0)
    if not relative.any():
        raise SurveyError(
            "No area has a direct variance to learn from: each lies in one PSU, or its rows all agree. Use larger "
            "areas, or svydomaincdf with a frame."
        )
    if samples.are_short:
        relative[is_measured] /= 1 - samples.concentration[is_measured]
    if is_share:  # p (1 - p) falls short too
        relative *= 1 - 1 / samples.rows

    from scipy import optimize

    terms = np.column_stack([1 / samples.rows, samples.concentration])
    curve = terms.sum(axis=1)
    for _ in range(10):
        root_weights = np.sqrt(df) * curve.mean() / curve
        curve = terms @ optimize.nnls(terms * root_weights[:, None], relative * root_weights / relative.max())[0]
    curve *= relative.max()
    smoothed = (df * relative + CURVE_DF * curve) / (df + CURVE_DF)
    misfit = df @ (np.sqrt(relative / curve) - 1) ** 2
    return SmoothedVariances(np.where(samples.is_census, 0, smoothed), float(df.sum()), float(misfit))


@dataclass(frozen=True)
class _AreaRegression:
    """Of z on x, with the variances A + ψ. P is the matrix that takes z to its weighted residuals."""

    x: Floats
    z: Floats
    psi: Floats
    #: The precision of a prior about zero for each coefficient; zero for none.
    prior: Floats

    def solve(self, area_variance: float) -> tuple[Floats, Floats, Floats]:
        """The weights, β̂ and its covariance."""
        weights = 1 / (area_variance + self.psi)
        weighted = self.x.T * weights
        covariance = np.linalg.inv(weighted @ self.x + np.diag(self.prior))
        return weights, covariance @ (weighted @ self.z), covariance

    def score(self, area_variance: float) -> float:
        """z'PPz / trace P - 1, which has the sign of the restricted likelihood's slope."""
        weights, beta, covariance = self.solve(area_variance)
        trace = weights.sum() - (covariance * ((self.x.T * weights**2) @ self.x)).sum()
        return float(np.square(weights * (self.z - self.x @ beta)).sum() / trace - 1)

    def distinctness(self, area_variance: float) -> float:
        """A² trace PP / 2 - 1, which is zero where A equals its own standard error."""
        weights, _, covariance = self.solve(area_variance)
        second = covariance @ (self.x.T * weights**2) @ self.x
        third = covariance @ (self.x.T * weights**3) @ self.x
        trace = weights @ weights - 2 * np.trace(third) + np.trace(second @ second)
        return float(area_variance**2 * trace / 2 - 1)

    def area_variance(self, at_least_its_error: bool) -> float:
        """By restricted maximum likelihood. The search comes from above, to find the largest of any maxima."""
        residuals = self.z - self.x @ self.solve(float(self.psi.max() + self.z.var()) or 1.0)[1]
        size = float(residuals @ residuals / (len(self.z) - self.x.shape[1]) + np.median(self.psi))
        if not size > 1e-20 * np.mean(self.z**2):
            raise SurveyError("The formula gives the direct estimates without error, so there is nothing to model.")

        from scipy import optimize

        def excess(variance: float) -> float:
            score = self.score(variance)
            return max(score, -self.distinctness(variance)) if at_least_its_error else score

        high = size
        while excess(high) > 0:
            high *= 4
        while excess(high / 4) < 0:
            high /= 4
            if high < 1e-10 * size:
                return high
        return float(optimize.brentq(excess, high / 4, high, xtol=1e-11 * high))


@dataclass(frozen=True)
class AreaFit:
    """Arrays run over all areas, and are on the model's scale until `estimate`."""

    area_variance: float
    coefficients: Floats
    coefficient_covariance: Floats
    eta: Floats
    #: The part of g1 that is due to A.
    spread: Floats
    #: The areas' errors have the covariance diag(apart) + loadings @ loadings.T.
    apart: Floats
    loadings: Floats
    #: Standardised; NaN outside the fit.
    residual: Floats
    estimate: Floats
    mse: Floats
    #: The sampling variances that were used, in the estimates' units; NaN outside the fit.
    direct_variance: Floats
    df: float
    #: For the fitted areas: a value of θ that heeds the direct estimate only as far as that is precise. A variance or a
    #: slope taken at θ̂ itself would give low direct estimates more weight than high ones.
    anchor: Floats
    #: The variance of θ about it.
    about_anchor: Floats
    has_converged: bool = True

    @property
    def sees_no_effect(self) -> bool:
        return bool(self.spread.max() < 1e-8 * self.apart.max())


@dataclass(frozen=True)
class _BiasTerms:
    """Regressors whose coefficients have standard normal priors."""

    #: Of the fitted areas' direct estimates alone.
    of_samples: Floats
    #: Of all areas' true values. A spread grows with its area, and without these that would pass for bias.
    of_areas: Floats


@dataclass(frozen=True)
class AreaModel:
    #: For all areas.
    x: Floats
    offset: Floats
    #: The areas whose direct estimates enter the fit.
    is_fitted: Bools
    link: Link
    is_share: bool
    #: Each area's population, or infinity.
    sizes: Floats

    def _of_fitted(self, values: Floats, otherwise: float) -> Floats:
        found = np.full((len(self.x), *values.shape[1:]), otherwise, dtype=float)
        found[self.is_fitted] = values
        return found

    def _variances(self, samples: AreaSamples) -> tuple[SmoothedVariances, bool]:
        """And whether they are relative to θ². Those of positive amounts are, if that fits them better."""
        y = samples.estimate
        if self.is_share:
            is_inside = (y > _EDGE) & (y < 1 - _EDGE)
            return smoothed_variances(samples, np.where(is_inside, y * (1 - y), 0), is_share=True), False
        if self.link is LINKS["log"]:
            return smoothed_variances(samples, y**2), True
        choices = [(smoothed_variances(samples, np.ones(len(y))), False)]
        if y.min() > 0:
            choices.append((smoothed_variances(samples, y**2), True))
        return min(choices, key=lambda choice: choice[0].misfit)

    def _predict(
        self, z: Floats, psi: Floats, finite: Floats, bias: _BiasTerms | None, at_least_its_error: bool
    ) -> AreaFit:
        """`finite` is σ² / N."""
        x = self.x
        fitted_x = x[self.is_fitted]
        prior = np.zeros(x.shape[1])
        if bias is not None:
            x = np.column_stack([x, bias.of_areas, np.zeros((len(x), bias.of_samples.shape[1]))])
            fitted_x = np.column_stack([fitted_x, bias.of_areas[self.is_fitted], bias.of_samples])
            prior = np.append(prior, np.ones(x.shape[1] - len(prior)))
        regression = _AreaRegression(fitted_x, z - self.offset[self.is_fitted], psi + finite[self.is_fitted], prior)
        area_variance = regression.area_variance(at_least_its_error)
        weights, beta, covariance = regression.solve(area_variance)
        root = np.linalg.cholesky((covariance + covariance.T) / 2)
        residuals = regression.z - fitted_x @ beta

        gamma = (area_variance + finite[self.is_fitted]) * weights
        eta = np.clip(self.offset + x @ beta + self._of_fitted(gamma * residuals, 0), *self.link.span)
        borrowed = self._of_fitted(psi * weights, 1)
        spread = area_variance * borrowed
        apart = (area_variance + finite) * borrowed + 2 * self._of_fitted(
            psi**2 * weights**3 * 2 / (weights @ weights), 0
        )
        loadings = (x - self._of_fitted(gamma[:, None] * fitted_x, 0)) @ root
        residual_variance = np.maximum(1 / weights - np.square(fitted_x @ root).sum(axis=1), _EDGE / weights)
        estimate = self.link.mean(eta, spread)
        if self.is_share:
            estimate = np.clip(estimate, 0, 1)
        mse = self.link.variance(eta, apart + np.square(loadings).sum(axis=1), estimate)

        regressed = np.clip(self.offset + x @ beta, *self.link.span)[self.is_fitted]
        of_effects = np.full(len(z), area_variance)
        synthetic = self.link.mean(regressed, of_effects)
        anchor = gamma**2 * estimate[self.is_fitted] + (1 - gamma**2) * synthetic
        terms = self.x.shape[1]
        return AreaFit(
            area_variance=area_variance,
            coefficients=beta[:terms],
            coefficient_covariance=covariance[:terms, :terms],
            eta=eta,
            spread=spread,
            apart=apart,
            loadings=loadings,
            residual=self._of_fitted(residuals / np.sqrt(residual_variance), np.nan),
            estimate=estimate,
            mse=np.minimum(mse, 1 / 4) if self.is_share else mse,
            direct_variance=self._of_fitted(psi * self.link.slope(estimate[self.is_fitted]) ** 2, np.nan),
            df=len(z) - terms,
            anchor=anchor,
            about_anchor=(1 - gamma**2) * self.link.variance(regressed, of_effects, synthetic),
        )

    def fit_as_given(self, samples: AreaSamples) -> AreaFit:
        """The textbook's fit: each direct estimate and variance is put on the model's scale, and taken as it is."""
        psi = samples.variance / self.link.slope(samples.estimate) ** 2
        fit = self._predict(
            self.link.forward(samples.estimate), psi, np.zeros(len(self.x)), None, at_least_its_error=False
        )
        return replace(fit, direct_variance=self._of_fitted(samples.variance, np.nan))

    def fit_smoothed(self, samples: AreaSamples, *, is_biased: bool, is_spread: bool) -> AreaFit:
        """With smoothed variances, and an A that is at least its own standard error.

        g(y) is biased in a small sample, and may not exist. So g is linearised about each area's expected θ, as in a
        generalised linear model: z = η̂ + (y - θ̂) / slope. That is repeated until θ̂ settles.
        """
        y = samples.estimate
        link = self.link
        smoothed, is_proportional = self._variances(samples)
        overall = np.average(y, weights=samples.rows)
        anchor = (samples.rows * y + overall) / (samples.rows + 1)
        eta = link.forward(np.clip(anchor, _EDGE, 1 - _EDGE) if self.is_share else anchor)
        # A share is not known to be nearer to 0 or 1 than half of one row, or else half of the overall rate.
        half_row = 0.5 / (samples.rows + 1)
        least = np.minimum(half_row, overall / 2)
        most = 1 - np.minimum(half_row, (1 - overall) / 2)
        spread: Floats = np.zeros(len(y))
        about_anchor: Floats = np.zeros(len(y))
        pace: Floats = np.full(len(y), 0.5)
        smallness = np.column_stack([1 / samples.rows, samples.concentration - 1 / samples.rows])
        smallness *= np.maximum(1 - samples.rows / self.sizes[self.is_fitted], 0)[:, None]
        by_size = is_spread / np.sqrt(self.sizes)
        last_step: Floats = np.zeros(len(y))
        for _ in range(_MOST_ROUNDS):
            variance = smoothed.relative
            if self.is_share:  # θ (1 - θ) is on average less than its value at θ's mean
                anchor = np.clip(anchor, least, most)
                variance = variance * np.maximum(anchor * (1 - anchor) - about_anchor, anchor * (1 - anchor) / 2)
            elif is_proportional:
                anchor = anchor if link is LINKS["log"] else np.maximum(anchor, y.min())
                variance = variance * anchor**2
            slope = link.slope(anchor)
            psi = variance / slope**2
            row_variance = float(np.median(psi * samples.rows))
            finite = self._of_fitted(psi * samples.rows, row_variance) / self.sizes
            if link is LINKS["log"]:
                finite = np.log1p(finite)
            deviation = _BIAS_IN_ROW_DEVIATIONS * np.sqrt(row_variance)
            bias = _BiasTerms(deviation * smallness, deviation * by_size) if is_biased else None
            z = eta + (y - link.mean(eta, spread)) / slope
            fit = self._predict(z, psi, finite, bias, at_least_its_error=True)

            step = fit.eta[self.is_fitted] - eta
            is_linear = link is LINKS[None] and not self.is_share and not is_proportional
            has_converged = is_linear or np.abs(step).max() < _TOLERANCE * np.sqrt(fit.area_variance)
            if has_converged:
                break
            # Steps can swing about an outlier, so an area that turns back slows down.
            pace = np.where(step * last_step < 0, pace / 2, np.minimum(1.2 * pace, 0.5))
            last_step = step
            step = pace * step
            eta = eta + (step if link is LINKS[None] else np.clip(step, -1, 1))
            spread = fit.spread[self.is_fitted]
            anchor = anchor * np.maximum(fit.anchor / anchor, 1 / 4) ** pace
            about_anchor = fit.about_anchor
        direct_variance = self._of_fitted(variance, np.nan)
        return replace(fit, direct_variance=direct_variance, df=min(fit.df, smoothed.df), has_converged=has_converged)


@dataclass(frozen=True)
class AreaCovariance:
    """Of one fit for each of an area's estimates. Their errors are taken to be correlated as their residuals are."""

    fits: list[AreaFit]

    def __call__(self) -> Floats:
        residuals = np.nan_to_num([fit.residual for fit in self.fits])
        products = residuals @ residuals.T
        norms = np.sqrt(np.diagonal(products))
        correlation = np.nan_to_num(divide(products, np.outer(norms, norms)))
        np.fill_diagonal(correlation, 1)

        loadings = np.stack([fit.loadings for fit in self.fits], axis=1)
        apart = np.sqrt(np.stack([fit.apart for fit in self.fits], axis=1))
        mse = np.stack([fit.mse for fit in self.fits], axis=1)
        to_units = np.sqrt(np.nan_to_num(divide(mse, apart**2 + np.square(loadings).sum(axis=2))))
        apart *= to_units
        shared = (loadings * to_units[..., None]).reshape(mse.size, -1)
        matrix = (shared @ shared.T).reshape(*mse.shape, *mse.shape)
        areas = np.arange(len(mse))
        matrix[areas, :, areas, :] += apart[:, :, None] * apart[:, None, :]
        matrix *= correlation[:, None, :]
        return matrix.reshape(mse.size, mse.size)
