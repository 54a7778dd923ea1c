"""Rubin's rules: one record from those of the same analysis of several imputations.

For m imputations' estimates Q_i, with variances U_i on ν degrees of freedom:

    estimate          Q = mean(Q_i)
    within            U = mean(U_i)
    between           B = Σ (Q_i - Q)² / (m - 1)
    Rubin's factor    1 + 1/m, which allows for a finite m
    total             T = U + (1 + 1/m) B
    missing fraction  λ = (1 + 1/m) B / T

Each imputation's values are a row of an (imputations, estimates) array, and pooled values are (estimates,).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats, Ints, divide
from pysvydesign.core.errors import Notes, SurveyError, counted, without_warnings
from pysvydesign.estimates.cautions import Cautions
from pysvydesign.estimates.layout import Context, Layout, combination_codes
from pysvydesign.estimates.record import Record
from pysvydesign.variance import intervals
from pysvydesign.variance.replicate_logit import ReplicatedLogit

#: Facts that make an analysis what it is; and those that may differ on purpose, as between plausible values.
_DEFINING = ("Estimator", "Family", "Measure", "Quantile rule", "Contrast", "p-values")
_DEFINING_A_TEST = ("Test", "Null value", "Null shares", "Alternative", "Scores", "Terms", "Groups", "Emphasis")
_TELLING = ("Response", "Subset")
#: Columns that describe an estimate, and so outlive pooling.
_AVERAGED = ("left", "right", "share", "line", "first", "second")
_SAME_CALL = "Run the same call on every imputation."
FIRST_VARIANCE = "The sampling variance is the first imputation's alone, by this survey's rule."


def rubins_factor(imputations: int) -> float:
    return 1 + 1 / imputations


@dataclass(frozen=True)
class Rubin:
    """The parts of the pooled variance."""

    imputations: int
    estimate: Floats
    within: Floats
    between: Floats

    @classmethod
    def of(cls, estimates: Floats, variances: Floats) -> "Rubin":
        return cls(len(estimates), estimates.mean(axis=0), variances.mean(axis=0), estimates.var(axis=0, ddof=1))

    @property
    def added(self) -> Floats:
        """What imputation adds to the variance."""
        return rubins_factor(self.imputations) * self.between

    @property
    def total(self) -> Floats:
        return self.within + self.added

    @property
    def missing_fraction(self) -> Floats:
        return np.where(self.total == 0, 0, divide(self.added, self.total))

    def missing_information(self, df: Floats) -> Floats:
        """Rubin's γ = λ + (1 - λ) 2 / (ν + 3). Its second term stays where nothing is missing, as in R's mitools."""
        return self.missing_fraction + (1 - self.missing_fraction) * 2 / (df + 3)

    def df(self, complete_df: Floats) -> Floats:
        return barnard_rubin(self.missing_fraction, complete_df, self.imputations)


@np.errstate(all="ignore")
def barnard_rubin(missing_fraction: Any, complete_df: Any, imputations: int) -> Any:
    """Barnard and Rubin's degrees of freedom, from Rubin's own for large samples, (m - 1) / λ²."""
    large_sample_df = (imputations - 1) / np.square(missing_fraction)
    return small_sample_df(large_sample_df, complete_df, missing_fraction)


@np.errstate(all="ignore")
def small_sample_df(large_sample_df: Any, complete_df: Any, missing_fraction: Any) -> Any:
    """1 / (1 / ν_large + 1 / ν_observed), where ν_observed = (ν + 1) / (ν + 3) ν (1 - λ)."""
    shrinkage = (complete_df + 1) / (complete_df + 3)
    observed_df = shrinkage * complete_df * (1 - missing_fraction)
    observed_df = np.where(np.isinf(complete_df), np.inf, observed_df)
    return 1 / (1 / large_sample_df + 1 / observed_df)


def d1_increase(estimates: Floats, within: Floats) -> float:
    """The relative increase r = (1 + 1/m) trace(B U⁻¹) / k, from the (imputations, k) estimates.

    Li, Raghunathan and Rubin's (1991) statistic for k quantities is then D1 = Q' U⁻¹ Q / (k (1 + r)).
    """
    imputations, count = estimates.shape
    between = np.atleast_2d(np.cov(estimates, rowvar=False))
    return float(rubins_factor(imputations) * np.trace(np.linalg.solve(within, between)) / count)


@np.errstate(divide="ignore", over="ignore")
def d1_df(increase: float, imputations: int, count: int, complete_df: float) -> float:
    """The authors' degrees of freedom are for large samples, so they are joined to the design's as Rubin's are."""
    between_df = count * (imputations - 1)
    inverse = 1 / np.float64(increase)
    if between_df > 4 and count > 1:
        large_sample_df = 4 + (between_df - 4) * (1 + (1 - 2 / between_df) * inverse) ** 2
    else:
        large_sample_df = between_df * (1 + 1 / count) * (1 + inverse) ** 2 / 2
    missing_fraction = increase / (1 + increase)
    return float(small_sample_df(large_sample_df, np.float64(complete_df), missing_fraction))


@np.errstate(divide="ignore", over="ignore")
def d2(chi_squares: Floats, count: float) -> tuple[float, float]:
    """Li, Meng, Raghunathan and Rubin's (1991) F statistic, held to zero from below, and its denominator's df.

    From χ² statistics d_i on k degrees of freedom:

        r  = (1 + 1/m) var(√d_i)
        D2 = (mean(d_i) / k - r (m + 1) / (m - 1)) / (1 + r)
    """
    imputations = len(chi_squares)
    roots = np.sqrt(chi_squares)
    increase = rubins_factor(imputations) * np.var(roots - roots[0], ddof=1)  # exactly zero where all are alike
    overstatement = increase * (imputations + 1) / (imputations - 1)
    statistic = (chi_squares.mean() / count - overstatement) / (1 + increase)
    df = count ** (-3 / imputations) * (imputations - 1) * (1 + 1 / increase) ** 2
    return max(float(statistic), 0.0), float(df)


def require_same(what: str, values: Sequence[Any]) -> None:
    """That every imputation's result has the same value of something that defines the analysis."""
    for other in values[1:]:
        if other != values[0]:
            raise SurveyError(
                f"The results are of different analyses: they differ in their {what}, {values[0]!r} and {other!r}. "
                + _SAME_CALL
            )


def require_same_choices(contexts: Sequence[Context]) -> None:
    require_same('use of inference="robust"', [context.robust for context in contexts])
    for name in (*_DEFINING, *_DEFINING_A_TEST):
        require_same(name.lower(), [context.facts.get(name) for context in contexts])


def fullest(categories: Sequence[list[Any]], name: str) -> int:
    """Which imputation has every category that any of them has."""
    seen = {category for listed in categories for category in listed}
    for imputation, listed in enumerate(categories):
        if len(listed) == len(seen):
            return imputation
    raise SurveyError(f"No imputation has all the categories of {name}. Merge the rare ones.")


def takes_variance_from_first(contexts: Sequence[Context]) -> bool:
    """Whether the survey's own rule has U_1 in place of U."""
    return all(context.variance_from_first for context in contexts)


def pooled_context(contexts: Sequence[Context], rule: str = "Rubin's rules") -> Context:
    """The first imputation's choices, with every imputation's notes and cautions."""
    first = contexts[0]
    pooled = f"{counted(len(contexts), 'imputation')}, by {rule}, with the first one's choices shown"
    inherited = [note for context in contexts for note in (*context.notes, *context.doubts)]
    notes = tuple(dict.fromkeys([*inherited, *_doubts(contexts)]))
    cautions = Cautions((partial(_every_caution, [context.cautions for context in contexts]),))
    context = replace(
        first, notes=notes, cautions=cautions, doubts=[], gaps_explained=True, footprint=None, is_pooled=True
    )
    return context.stating({"Pooled": pooled})


def _every_caution(cautions: Sequence[Cautions]) -> list[str]:
    return list(dict.fromkeys(text for found in cautions for text in found()))


def _stretch_of(rule: intervals.Interval | None) -> Floats | None:
    """Logit limits on replicates stretch each error, by an amount that is each imputation's own."""
    if isinstance(rule, intervals.ForProportion) and isinstance(rule.interval, ReplicatedLogit):
        return rule.interval.stretch
    return None


def _is_same_rule(one: intervals.Interval, other: intervals.Interval) -> bool:
    if _stretch_of(one) is None:
        return one == other
    return _stretch_of(other) is not None


def _check_alike(records: Sequence[Record]) -> None:
    require_same("kind", [record.title for record in records])
    require_same("labels", [list(record.layout.columns(record.context)) for record in records])
    require_same_choices([record.context for record in records])
    first = records[0]
    for other in records[1:]:
        shared = first.intervals.keys() & other.intervals.keys()
        if not all(_is_same_rule(first.intervals[scale], other.intervals[scale]) for scale in shared):
            raise SurveyError(f"The results are of different analyses: their intervals differ in kind. {_SAME_CALL}")


def _doubts(contexts: Sequence[Context]) -> list[str]:
    notes = Notes()
    for name in _TELLING:
        seen = list(dict.fromkeys(context.facts.get(name, "none") for context in contexts))
        if len(seen) > 1:
            notes.doubt(
                f"The results differ in their {name.lower()}: {seen[0]} and {seen[1]}. Pool them only if these are "
                "imputations of one thing."
            )
    return notes


@dataclass(frozen=True)
class _Alignment:
    """Every label that any record has, and where each record's rows are among those."""

    labels: pd.DataFrame
    domain: Ints
    positions: Sequence[Ints]
    #: Which (records, estimates) are unknown because the record lacks their whole domain.
    lacking: Any

    @classmethod
    def of(cls, records: Sequence[Record], keys_are_cells: bool) -> "_Alignment":
        frames = [pd.DataFrame(record.layout.columns(record.context)) for record in records]
        stacked = pd.concat(frames, ignore_index=True)
        names = list(stacked.columns)
        by = names[: len(records[0].context.domains)]
        cells = names[len(by) : names.index("variable")] if keys_are_cells else []
        estimate = combination_codes(stacked, names)
        domain = combination_codes(stacked, by)
        # A category or a cell that a record lacks was not seen there, so it is zero. Anything else must be in all.
        optional = [*cells, "category"] if records[0].layout.point_name == "category" else cells
        required = combination_codes(stacked, [name for name in names if name not in optional])
        first = np.unique(estimate, return_index=True)[1]
        order = np.lexsort((required[first], domain[first]))
        if len(first) == len(frames[0]):  # the first record has every estimate, so its order stands
            order = np.arange(len(first))
        first = first[order]

        bounds = np.cumsum([len(frame) for frame in frames])[:-1]
        lacking = np.array([~np.isin(domain[first], seen) for seen in np.split(domain, bounds)])
        for present, present_required, lacks_domain in zip(
            np.split(estimate, bounds), np.split(required, bounds), lacking, strict=True
        ):
            absent = first[~np.isin(required[first], present_required) & ~lacks_domain]
            if len(absent) or len(np.unique(present)) < len(present):
                which = f": one lacks {stacked.iloc[absent[0]].to_dict()}" if len(absent) else ""
                raise SurveyError(
                    f"Not every result has the same estimates, each once{which}. Fix points with at= and bins with "
                    "bins=, and merge domains, or categories of a model, that an imputation can miss."
                )
        positions = np.split(np.argsort(order)[estimate], bounds)
        return cls(stacked.iloc[first].reset_index(drop=True), domain[first], positions, lacking)

    def stack(self, values: Sequence[Any], absent: float) -> Floats:
        """The (records, estimates) values, with `absent` for a category that a record did not see."""
        stacked = np.full(self.lacking.shape, absent)
        for row, given, position in zip(stacked, values, self.positions, strict=True):
            row[position] = given
        return stacked

    def typical(self, values: Sequence[Any]) -> Floats:
        """The mean over the records that have each estimate."""
        present = self.stack([1.0] * len(values), 0.0)
        return self.stack(values, 0.0).sum(axis=0) / present.sum(axis=0)

    def layout(self, first: Record) -> Layout:
        variable, names = pd.factorize(self.labels["variable"])
        start = len(first.context.domains)
        keys = {name: pd.Index(self.labels.iloc[:, start + i]) for i, name in enumerate(first.layout.keys)}
        point = first.layout.point_name
        points = None if point is None else self.labels[point].to_numpy()
        return Layout(list(names), self.domain, variable, point, points, keys=keys)


@dataclass(frozen=True)
class _PooledCovariance:
    """T as an (estimates, estimates) matrix."""

    records: Sequence[Record]
    positions: Sequence[Ints]
    #: Q_i - Q, of shape (imputations, estimates).
    deviations: Floats

    def __call__(self) -> Floats:
        imputations = len(self.records)
        between = self.deviations.T @ self.deviations / (imputations - 1)
        return rubins_factor(imputations) * between + self._mean([record.vcov() for record in self.records])

    def excess(self) -> Floats:
        """What the errors that limits rest on add to it."""
        return self._mean([record.excess_covariance(np.nan_to_num(record.vcov())) for record in self.records])

    def _mean(self, matrices: Sequence[Floats]) -> Floats:
        size = self.deviations.shape[1]
        mean = np.zeros((size, size))
        for matrix, position in zip(matrices, self.positions, strict=True):
            mean[np.ix_(position, position)] += matrix / len(matrices)
        return mean


class _PooledReach:
    """A function of pooled estimates has the degrees of freedom that pooling the function itself would give."""

    def __init__(self, covariance: _PooledCovariance) -> None:
        self._covariance = covariance
        self._matrix: Floats | None = None

    def __call__(self, rows: Ints, gradient: Floats) -> tuple[float, int]:
        records = self._covariance.records
        reaches = []
        for record, positions in zip(records, self._covariance.positions, strict=True):
            used = np.flatnonzero(np.isin(positions, rows))
            if len(used):
                reaches.append(record.reach(used, gradient[np.searchsorted(rows, positions[used])]))
        complete_df, n = np.array(reaches).T
        if self._matrix is None:
            self._matrix = self._covariance()

        imputations = len(records)
        total = gradient @ self._matrix[np.ix_(rows, rows)] @ gradient
        deviations = self._covariance.deviations[:, rows] @ gradient
        between = np.square(deviations).sum() / (imputations - 1)
        missing_fraction = min(rubins_factor(imputations) * between / total, 1) if total > 0 else 0.0
        return float(barnard_rubin(missing_fraction, complete_df.min(), imputations)), round(n.mean())


def _context(records: Sequence[Record], aligned: _Alignment, df: Floats, n: Ints) -> Context:
    context = pooled_context([record.context for record in records])
    starts = np.flatnonzero(np.diff(aligned.domain, prepend=-1))
    domains = {name: pd.Index(aligned.labels.iloc[starts, i]) for i, name in enumerate(context.domains)}
    return replace(context, domains=domains, df=np.fmin.reduceat(df, starts), n=np.maximum.reduceat(n, starts))


def _rules(records: Sequence[Record], aligned: _Alignment, errors: Rubin) -> dict[str, intervals.Interval]:
    rules = {name: rule for record in records for name, rule in record.intervals.items()}
    if rules.get("share") is intervals.wald:
        rules["share"] = intervals.clipped_wald
    stretches = [found for record in records if (found := _stretch_of(record.intervals.get("share"))) is not None]
    if stretches:
        squares = [(record.error * stretch) ** 2 for record, stretch in zip(records, stretches, strict=True)]
        stretched_within = aligned.stack(squares, 0.0).mean(axis=0)
        stretch = np.sqrt(divide(stretched_within + errors.added, errors.total))
        rules["share"] = intervals.ForProportion(ReplicatedLogit(np.nan_to_num(stretch, nan=1)))
    return rules


def _extra(records: Sequence[Record], aligned: _Alignment, errors: Rubin) -> dict[str, Floats]:
    """The further columns that outlive pooling."""
    first = records[0]
    extra = {}
    if "rmse" in first.extra:
        within = aligned.typical([record.extra["rmse"] ** 2 for record in records])
        extra["rmse"] = np.sqrt(within + errors.added)
    for name in _AVERAGED:
        if name in first.extra:
            extra[name] = aligned.typical([record.extra[name] for record in records])
    if "line_se" in first.extra:
        lines = aligned.stack([record.extra["line"] for record in records], np.nan)
        variances = aligned.stack([record.extra["line_se"] ** 2 for record in records], np.nan)
        extra["line_se"] = np.sqrt(Rubin.of(lines, variances).total)
    return extra


def _widest_bounds(records: Sequence[Record], aligned: _Alignment) -> tuple[Floats, Floats] | None:
    bounds = [record.bounds for record in records if record.bounds is not None]
    if len(bounds) < len(records):
        return None
    least = aligned.stack([least for least, _ in bounds], np.inf).min(axis=0)
    most = aligned.stack([most for _, most in bounds], -np.inf).max(axis=0)
    return least, most


def _with_first_variance(records: Sequence[Record]) -> Sequence[Record]:
    """The first record's uncertainty about each one's estimates; unless some have estimates that it lacks."""
    first = records[0]
    labels = [pd.DataFrame(record.layout.columns(record.context)) for record in records]
    if not all(labels[0].equals(other) for other in labels):
        return records
    uncertainty = {
        name: getattr(first, name) for name in ("se", "wider_error", "covariance", "excess", "sides", "interval")
    }
    return [replace(record, context=record.context.noting(FIRST_VARIANCE), **uncertainty) for record in records]


def pool(records: Sequence[Record], *, keys_are_cells: bool = False) -> Record:
    """With `keys_are_cells`, the layouts' keys name a table's cells, and a cell that a record lacks is zero."""
    _check_alike(records)
    references = [record.reference for record in records if record.reference is not None]
    if takes_variance_from_first([record.context for record in records]):
        records = _with_first_variance(records)
    aligned = _Alignment.of(records, keys_are_cells)
    first = records[0]

    estimates = aligned.stack([record.estimate for record in records], 0.0)
    estimates[aligned.lacking] = np.nan
    variances = Rubin.of(estimates, aligned.stack([record.se**2 for record in records], 0.0))
    # Limits and tests rest on `error`, which exceeds `se` where it is robust or counts a model's error.
    errors = Rubin.of(estimates, aligned.stack([record.error**2 for record in records], 0.0))
    estimate = variances.estimate
    complete_df = aligned.stack([record.df for record in records], np.inf).min(axis=0)
    df = errors.df(complete_df)
    n = aligned.typical([record.n for record in records]).round().astype(int)

    is_lost = np.isnan(estimate) & ~(np.isnan(estimates).all(axis=0) & first.context.gaps_explained)
    context = _context(records, aligned, df, n).doubting(
        "Not every imputation has an estimate in {}, so the pooled one is NaN. Merge it with another domain.",
        np.unique(aligned.domain[is_lost]),
    )
    scale = np.empty(len(estimate), dtype="<U6")
    for record, position in zip(records, aligned.positions, strict=True):
        scale[position] = record.scales
    rules = _rules(records, aligned, errors)
    if all(rule in (intervals.wald, intervals.clipped_wald) for rule in rules.values()):
        basis = ", on the estimated RMSE" if first.context.counts_bias else ""
        context = context.stating({"Intervals": f"Wald{basis}"})

    # What lies between imputations is taken to be symmetric, so it dilutes the skewness within them.
    skewness_within = aligned.typical([record.shape.skewness for record in records])
    skewness = skewness_within * (1 - errors.missing_fraction) ** 1.5
    one_row = aligned.typical([record.shape.one_row for record in records])
    one_row_less = aligned.typical([record.shape.one_row_less for record in records])
    covariance = _PooledCovariance(records, aligned.positions, estimates - estimate)
    pooled = Record(
        title=first.title,
        context=context,
        layout=aligned.layout(first),
        estimate=estimate,
        se=np.sqrt(variances.total),
        wider_error=np.sqrt(errors.total),
        row_df=df,
        row_n=n,
        scale=scale,
        interval=rules,
        bounds=_widest_bounds(records, aligned),
        level=first.level,
        shape=intervals.Shape(one_row=one_row, one_row_less=one_row_less, skewness=skewness),
        covariance=covariance,
        excess=covariance.excess if first.context.robust else None,
        row_reach=_PooledReach(covariance),
        extra={"fmi": errors.missing_information(df)} | _extra(records, aligned, errors),
    )
    if not references:
        return pooled
    with without_warnings():
        return pooled.resting_on(pool(references))
