"""What the weights alone say of how far a design's variance estimate can be trusted, domain by domain.

Each figure is exact under a working model, as in Bell and McCaffrey (2002). There are two: the rows of a PSU are
independent, or they are all alike. The worse case stands.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, compress, divide, group_sums
from pysvydesign.variance.domain_psus import LEAST_DF
from pysvydesign.variance.tally import Tally

if TYPE_CHECKING:
    from pysvydesign.variance.contract import Scope


@dataclass(frozen=True)
class Precision:
    #: Satterthwaite's degrees of freedom, which are fewer than the design's where some PSUs outweigh the rest.
    df: Floats
    #: The share of its domain that one sampled row stands for, less its own: Σ w² (1 - π) / (Σ w)². 0 in a census.
    one_row: Floats
    #: The factor by which the variance estimate of a mean falls short, since heavy PSUs pull the mean to themselves.
    leverage: Floats

    @classmethod
    def of(cls, scope: "Scope") -> "Precision":
        psus = scope.psus
        units = (
            _Units.of_rows(scope) if psus.part is None else _Units.of_parts(scope, psus.part, scope.psu_parts.weights)
        )
        in_strata = units.sums(psus.by_stratum)
        in_domains = in_strata.sums(psus.by_domain)

        df = np.fmin.reduce([psus.satterthwaite(model.variance, model.variance_squared) for model in in_strata.models])
        df = np.maximum(df.round(6), LEAST_DF)  # rounded, so that equal weights give the design's own whole number
        df = np.fmin(df, scope.replicate_df)
        df = np.where(np.isinf(scope.df), np.inf, np.fmin(df, scope.df))

        independent = in_domains.models[0]
        one_row = divide(independent.variance, in_domains.weight**2)
        drawn = psus.by_domain(psus.drawn * (in_strata.weight_squared > 0))
        return cls(df, one_row, _leverage(scope, in_domains, drawn))


@dataclass(frozen=True)
class _Model:
    """Under one working model, a unit's total has the variance v. These are v, v² and v W, for its weight W."""

    variance: Floats
    variance_squared: Floats
    variance_times_weight: Floats


@dataclass(frozen=True)
class _Units:
    """The weights of some units and each working model's terms; or their sums over groups of units."""

    weight: Floats
    weight_squared: Floats
    #: That of independent rows comes first.
    models: list[_Model]

    @classmethod
    def of_rows(cls, scope: "Scope") -> "_Units":
        """Where each respondent is a PSU, the two models are one."""
        openness = scope.psus.openness
        squares = _squared_weights(scope)
        variance = _times(squares, openness)
        merged = scope.design.merged
        if merged is None:
            model = _Model(variance, variance * variance, variance * scope.weights)
        else:
            cubes = scope.rows.take(merged.powers(3))
            fourths = scope.rows.take(merged.powers(4))
            model = _Model(variance, fourths * openness**2, cubes * openness)
        return cls(scope.weights, squares, [model])

    @classmethod
    def of_parts(cls, scope: "Scope", part: Ints, weight: Floats) -> "_Units":
        openness = scope.psus.openness
        parts = len(weight)
        weight_squared = weight * weight
        if scope.design.merged is None:
            independent = Tally.of_columns([_times(scope.weights, openness)]).sums(scope.weights, part, parts)[:, 0]
        else:
            independent = group_sums(part, _times(_squared_weights(scope), openness), parts)
        if np.ndim(openness):
            alike = group_sums(part, scope.weights * np.sqrt(openness), parts) ** 2
        else:
            alike = _times(weight_squared, openness)
        return cls(weight, weight_squared, [_Model(v, v * v, v * weight) for v in (independent, alike)])

    def sums(self, add_up: Callable[[Floats], Floats]) -> "_Units":
        models = [_Model(*map(add_up, vars(model).values())) for model in self.models]
        return _Units(add_up(self.weight), add_up(self.weight_squared), models)

    def seen(self, model: _Model) -> Floats:
        """How much of Σ v is left in the residuals from a group's mean: Σ v (1 - 2 h) + Σ h² Σ v, for h = W / Σ W."""
        pulled = divide(model.variance_times_weight, self.weight)
        concentration = divide(self.weight_squared, self.weight**2)
        return np.nan_to_num(model.variance - 2 * pulled + concentration * model.variance)


def _times(values: Floats, openness: Any) -> Floats:
    """Without a pass over them, where there is no finite population correction."""
    return values if np.ndim(openness) == 0 and openness == 1 else values * openness


def _squared_weights(scope: "Scope") -> Floats:
    """For a merged row, the sum of its respondents'."""
    merged = scope.design.merged
    return scope.weights * scope.weights if merged is None else scope.rows.take(merged.squares)


def _leverage(scope: "Scope", in_domains: _Units, drawn: Floats) -> Floats:
    """Σ v over what the residuals hold of it. `drawn` counts the PSUs of the strata that each domain reaches."""
    whole = np.array([model.variance for model in in_domains.models])
    seen = np.array([in_domains.seen(model) for model in in_domains.models])

    design = scope.design
    if design.regressors is not None:
        # Each coefficient of a calibration takes up one row's share of the variance.
        squares = design.weights**2 if design.merged is None else design.merged.squares
        spent = (design.regressors.width - 1) * squares.sum() / design.weights.sum() ** 2
        seen *= 1 - min(spent, 0.5)
        for domain in _poststratified_domains(scope):
            in_poststrata = _in_poststrata(scope.only(domain))
            whole[:, domain] = [model.variance.sum() for model in in_poststrata.models]
            seen[:, domain] = [in_poststrata.seen(model).sum() for model in in_poststrata.models]

    factor = np.fmax.reduce(divide(whole, np.where(seen > 1e-9 * whole, seen, 0)))
    # The design's own n / (n - 1) has already made up for one mean.
    return np.fmax(factor * (1 - 1 / np.maximum(drawn, 1)), 1)


def _poststratified_domains(scope: "Scope") -> list[int]:
    """Those that hold most of a poststratified sample, so that their residuals are from the poststrata's means."""
    assert scope.design.regressors is not None
    (poststratum, _), *others = scope.design.regressors.entries
    if others or isinstance(poststratum, int):
        return []
    # With room for rounding, since a domain can hold exactly half.
    return np.flatnonzero(2 * scope.weight_sums >= scope.design.weights.sum() * (1 - 1e-9)).tolist()


def _in_poststrata(scope: "Scope") -> _Units:
    """The sums in each poststratum, of a single domain's PSUs' parts there."""
    assert scope.design.regressors is not None
    count = scope.design.regressors.width
    poststratum = scope.rows.take(scope.design.regressors.entries[0][0])
    psus = scope.psus
    if psus.part is None:
        units = _Units.of_rows(scope)
    else:
        part, used = compress(psus.part * count + poststratum, psus.parts * count)
        units = _Units.of_parts(scope, part, group_sums(part, scope.weights, len(used)))
        poststratum = used % count
    return units.sums(lambda by_unit: group_sums(poststratum, by_unit, count))
