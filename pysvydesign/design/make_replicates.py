"""Makes replicates from strata and clusters, and exports them. For a total, each kind has the linearised variance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats, Ints, Seed, offsets_of
from pysvydesign.core.errors import SurveyError, check_choice, check_count, listing, warn
from pysvydesign.core.progress import progress
from pysvydesign.design.options import MadeType, Matrix
from pysvydesign.design.read_replicates import read_rho
from pysvydesign.design.sampling import Level, Sampling
from pysvydesign.design.state import State
from pysvydesign.formula.labels import label_text
from pysvydesign.variance.contract import Rows
from pysvydesign.variance.forms import StagedForm
from pysvydesign.variance.replicated import ReplicatedDesign, Replication
from pysvydesign.variance.replicates import FactorTable, Jackknife, Replicates

_DOUBLING = np.array([[1, 1], [1, -1]], dtype=np.int8)
_RANDOM = ("bootstrap", "subbootstrap", "mrbbootstrap")
_DIFFERENCES = "successive-difference"
_MOST_FACTORS = 500_000_000
_MOST_WEIGHTS = 1_000_000_000


# Hadamard matrices, for balanced half-samples.


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % divisor for divisor in range(2, math.isqrt(number) + 1))


def _conference(prime: int) -> Ints:
    """Paley's matrix of quadratic characters, with a border."""
    character = np.full(prime, -1, dtype=np.int8)
    character[np.arange(prime) ** 2 % prime] = 1
    character[0] = 0
    matrix = np.ones((prime + 1, prime + 1), dtype=np.int8)
    matrix[1:, 1:] = character[np.subtract.outer(np.arange(prime), np.arange(prime)) % prime]
    matrix[0, 0] = 0
    matrix[1:, 0] = 1 if prime % 4 == 1 else -1
    return matrix


def _of_order(order: int) -> Ints | None:
    if order == 2:
        return _DOUBLING
    if order % 4:
        return None
    if _is_prime(order - 1):
        return _conference(order - 1) + np.eye(order, dtype=np.int8)
    if order % 8 == 4 and _is_prime(order // 2 - 1):
        diagonal = np.kron(np.eye(order // 2, dtype=np.int8), np.array([[1, -1], [-1, -1]], dtype=np.int8))
        return np.kron(_conference(order // 2 - 1), _DOUBLING) + diagonal
    half = _of_order(order // 2)
    return None if half is None else np.kron(_DOUBLING, half)


def balanced_signs(columns: int) -> Ints:
    """Orthogonal columns of ±1 that each sum to zero, with as few rows as these constructions allow."""
    order = 4 * (columns // 4 + 1)
    while (matrix := _of_order(order)) is None:
        order += 4
    return (matrix * matrix[:, :1])[:, 1 : columns + 1]


def _given_signs(hadamard: Matrix, columns: int) -> Floats:
    """As in R, the matrix has a column for each replicate, and after its first row one for each pair of PSUs."""
    try:
        matrix = np.array(hadamard, dtype=float)
    except (TypeError, ValueError) as error:
        raise SurveyError("hadamard_matrix must be a matrix of numbers.") from error
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or np.unique(matrix).tolist() not in ([-1, 1], [0, 1]):
        raise SurveyError("hadamard_matrix must be square, and hold 1 and -1, or 1 and 0.")
    signs = np.where(matrix == matrix[0, 0], -1.0, 1.0)
    if not np.array_equal(signs @ signs.T, len(signs) * np.eye(len(signs))):
        raise SurveyError("hadamard_matrix is not one: any two of its rows must agree in just half of their entries.")
    if len(signs) <= columns:
        raise SurveyError(
            f"hadamard_matrix has {len(signs):,} rows, but its first is not used, and {columns:,} more are needed: one "
            "for each pair of PSUs. Pass a larger one, or leave it out."
        )
    return signs[1 : columns + 1].T


@dataclass(frozen=True)
class _FirstStage:
    level: Level
    #: Each stratum's 1 - f, with the lonely-PSU rule applied; 0 where it adds no variance.
    remaining: Floats

    @classmethod
    def of(cls, level: Level, form: StagedForm) -> "_FirstStage":
        remaining = level.remaining * (level.sizes > 1)
        if (lonely := form.lonely(np.ones((len(level.sizes), 1), dtype=bool))) is not None:
            remaining *= lonely.inflation
            remaining[lonely.strata] = lonely.scale[:, 0]
        return cls(level, remaining)

    @property
    def lonely_psus(self) -> Ints:
        """Those that count, under "adjust"."""
        return np.flatnonzero(((self.level.sizes == 1) & (self.remaining > 0))[self.level.stratum])

    def shake_lonely(self, signs: Ints, spread: float = 1.0) -> Floats:
        """Changes to the (replicates, PSUs) factors that move each lonely PSU's total against the mean of all."""
        changes = np.zeros((len(signs), len(self.level.stratum)))
        changes[:, self.lonely_psus] = spread * signs * np.sqrt(self.remaining[self.level.stratum[self.lonely_psus]])
        return changes - changes.mean(axis=1, keepdims=True)


@dataclass(frozen=True)
class _Made:
    replicates: Replicates
    scale: float
    rscales: Floats | None = None
    #: The degrees of freedom that so many replicates can carry.
    most_df: float = np.inf


def make_replicates(
    sampling: Sampling | None,
    kind: str,
    replicates: int | None,
    rho: float | None,
    mse: bool | None,
    rng: Seed,
    hadamard: Matrix | None = None,
) -> tuple[ReplicatedDesign, list[str]]:
    """The unadjusted design's replicates, and notes for the summary."""
    check_choice("type", kind, get_args(MadeType))
    check_choice("mse", mse, (None, True, False))
    if sampling is None or not isinstance(form := sampling.design.form, StagedForm) or not sampling.levels:
        raise SurveyError(
            "Replicates are made from strata and clusters. This design already has replicates, or rests on joint "
            "probabilities, so use it as it is."
        )
    first = _FirstStage.of(sampling.levels[0], form)
    fay = read_rho(kind, rho)
    if kind == "auto":
        kind = "JKn" if len(first.remaining) > 1 else "JK1"
    if hadamard is not None and kind not in ("BRR", "Fay"):
        raise SurveyError('hadamard_matrix= is for type="BRR" or "Fay". Choose one of those, or leave it out.')
    if replicates is not None and kind not in (*_RANDOM, _DIFFERENCES):
        raise SurveyError(f"The design fixes the number of {kind} replicates. Leave out replicates=.")
    if not first.remaining.any() and kind != "mrbbootstrap":
        raise SurveyError('No stratum varies at the first stage, so there is nothing to replicate. Try "mrbbootstrap".')

    if kind not in ("JK1", "JKn") and any(level.chance is not None for level in sampling.levels):
        raise SurveyError(f'{kind} replicates cannot give each PSU its own probability. Use type="auto", a jackknife.')

    base = sampling.design.weights
    if kind in ("JK1", "JKn"):
        made = _jackknife(first, base, kind)
    elif kind in ("BRR", "Fay"):
        pattern = balanced_signs if hadamard is None else partial(_given_signs, hadamard)
        table, pairs = _half_samples(first, sampling, 1 - fay, pattern)
        if mse is None:  # about their own mean, unbalanced replicates would understate the variance
            mse = not np.allclose(table.mean(axis=0), 1)
        made = _Made(FactorTable(base, first.level.unit, table), 1 / (len(table) * (1 - fay) ** 2), most_df=pairs)
    elif kind == "JK2":
        table, pairs = _half_samples(first, sampling, 1, np.eye)
        made = _Made(FactorTable(base, first.level.unit, table), 1.0, most_df=pairs)
    elif kind == _DIFFERENCES:
        table = _successive_differences(first, 80 if replicates is None else replicates)
        made = _Made(FactorTable(base, first.level.unit, table), 4 / len(table), most_df=len(table) - 1)
    else:
        made = _bootstrap(first, sampling, form, kind, 500 if replicates is None else replicates, rng)
    if mse is None:
        mse = kind == "JK2"  # its replicates are not balanced about the estimate
    name = "bootstrap" if kind in _RANDOM else kind
    rscales = np.ones(made.replicates.count) if made.rscales is None else made.rscales
    df = min(made.most_df, len(first.level.stratum) - len(first.remaining))
    replication = Replication(name, made.scale, rscales, bool(mse), float(df))
    unseen = sampling.design.unseen if first.level.fraction.any() else None
    design = ReplicatedDesign(base, made.replicates, replication, sampling.design.clusters, unseen=unseen)
    return design, _what_is_lost(sampling, kind)


def _what_is_lost(sampling: Sampling, kind: str) -> list[str]:
    notes = []
    fraction = sampling.levels[0].fraction
    if len(sampling.levels) > 1 and kind != "mrbbootstrap" and fraction.any():
        notes.append(
            f'{kind} replicates see the first stage only, and miss the later stages\' variance. "mrbbootstrap" has it.'
        )
        if fraction.max() > 0.1:
            warn(notes[-1])
    if sampling.design.lonely_domain:
        notes.append("Replicates are the same for every domain, so lonely_domain=True no longer applies.")
    return notes


def _jackknife(first: _FirstStage, base: Floats, kind: str) -> _Made:
    level = first.level
    if kind == "JK1" and len(level.sizes) > 1:
        raise SurveyError('type="JK1" is for a design without strata. Use "JKn".')
    dropped = np.flatnonzero(first.remaining[level.stratum])
    scales = (first.remaining * np.where(level.sizes > 1, 1 - 1 / level.sizes, 1))[level.stratum[dropped]]
    made = Jackknife(base, level.unit, level.stratum, dropped)
    if level.chance is not None:  # Brewer's approximation, for a total
        return _Made(made, 1.0, scales * (1 - level.chance[dropped]) / level.remaining[level.stratum[dropped]])
    return _Made(made, float(scales[0])) if kind == "JK1" else _Made(made, 1.0, scales)


def _half_samples(
    first: _FirstStage, sampling: Sampling, spread: float, pattern: Callable[[int], Any]
) -> tuple[Floats, int]:
    """The factors, and the number of pairs. A larger stratum is split into pairs of neighbouring PSUs.

    `pattern` gives the (replicates, pairs) signs: which PSU of each pair gains, or 0 to leave the pair alone.
    """
    level = first.level
    paired = (first.remaining > 0) & (level.sizes > 1)
    if (odd := np.flatnonzero(paired & (level.sizes % 2 == 1))).size:
        where = "the sample" if sampling.strata is None else f"strata {listing(map(label_text, sampling.strata[odd]))}"
        raise SurveyError(
            f"Half-samples need PSUs in pairs, but there is an odd number in {where}. "
            'Merge two PSUs there, or use type="JKn" or "bootstrap".'
        )
    psus = np.flatnonzero(paired[level.stratum])
    pairs = len(psus) // 2
    lonely = len(first.lonely_psus)
    check_count("The number of pairs of PSUs", pairs, most=10_000)
    signs = pattern(pairs + lonely)
    table = 1 + first.shake_lonely(signs[:, pairs:], spread)
    changes = spread * signs[:, :pairs] * np.sqrt(first.remaining[level.stratum[psus[::2]]])
    table[:, psus[::2]] += changes
    table[:, psus[1::2]] -= changes
    return table, pairs


def _successive_differences(first: _FirstStage, count: int) -> Floats:
    """Fay and Train (1995): for a total, half the squared differences of neighbouring PSUs, around each stratum."""
    level = first.level
    most = min(_MOST_FACTORS // len(level.stratum), 10_000)
    signs = balanced_signs(check_count("replicates", count, least=4, most=most) - 1)
    if len(signs) != count:
        raise SurveyError(f"Successive differences need a Hadamard matrix. The next has replicates={len(signs)}.")
    psus = np.arange(len(level.stratum))
    cycle, column = np.divmod(psus, count - 1)
    # Differences that share a column get unrelated signs, so that their products average to zero.
    flips = np.where(cycle > 0, np.random.default_rng(0).choice([-1, 1], len(psus)), 1)
    psu_signs: Any = signs[:, column] * flips.astype(np.int8)
    bounds = offsets_of(level.sizes)
    following = psus + 1
    following[bounds[1:] - 1] = bounds[:-1]
    table = 1 + 2**-1.5 * np.sqrt(first.remaining[level.stratum]) * (psu_signs - psu_signs[:, following])
    return table + first.shake_lonely(psu_signs[:, first.lonely_psus], 0.5)


def _bootstrap(first: _FirstStage, sampling: Sampling, form: StagedForm, kind: str, count: int, rng: Seed) -> _Made:
    levels = sampling.levels if kind == "mrbbootstrap" else sampling.levels[:1]
    count = check_count("replicates", count, least=2, most=_MOST_FACTORS // len(levels[-1].stratum))
    generator = np.random.default_rng(rng)
    if kind == "mrbbootstrap":
        table = _multistage(first, levels, form, count, generator)
    else:
        table = _rao_wu(first, count, generator)
    if len(first.lonely_psus):
        changes = first.shake_lonely(generator.choice([-1, 1], (count, len(first.lonely_psus))))
        if len(levels) > 1:  # the table has a column for each unit of the last stage
            changes = changes[:, form.stages[0].unit_at_stage(np.arange(form.units))]
        table += changes
    return _Made(FactorTable(sampling.design.weights, levels[-1].unit, table), 1 / (count - 1), most_df=count - 1)


def _rao_wu(first: _FirstStage, count: int, rng: np.random.Generator) -> Floats:
    """Draw n_h - 1 PSUs with replacement, and shrink towards 1 for the fpc."""
    level = first.level
    sizes = level.sizes[level.stratum]
    starts = offsets_of(level.sizes)[level.stratum]
    drawing = np.flatnonzero(np.arange(len(sizes)) != starts)
    shrink = np.where(sizes > 1, np.sqrt(first.remaining[level.stratum]), 0)
    table = np.empty((count, len(sizes)))
    for factors in table:
        hits = np.bincount(starts[drawing] + rng.integers(sizes[drawing]), minlength=len(sizes))
        factors[:] = 1 + shrink * (hits * sizes / np.maximum(sizes - 1, 1) - 1)
    return table


def _multistage(
    first: _FirstStage, levels: tuple[Level, ...], form: StagedForm, count: int, rng: np.random.Generator
) -> Floats:
    """Preston's (2009) rescaled bootstrap: half of the units at every stage, drawn without replacement."""
    table = np.empty((count, len(levels[-1].stratum)))
    for replicate in range(count):
        factors = np.ones(1)
        carried = np.ones(1)
        for level, stage in zip(levels, form.stages, strict=True):
            sizes = level.sizes[level.stratum]
            above = level.parent[level.stratum]
            if level is levels[0]:
                wanted = first.remaining[level.stratum] * (sizes > 1)
            else:
                wanted = stage.scale * (sizes - 1) / sizes
            half = np.maximum(sizes // 2, 1)
            rank = np.empty(len(sizes), dtype=np.intp)
            rank[np.argsort(level.stratum + rng.random(len(sizes)))] = np.arange(len(sizes))
            drawn = (rank - offsets_of(level.sizes)[level.stratum] < half) * sizes / half
            shrink = np.sqrt(wanted * half / np.maximum(sizes - half, 1))
            factors = factors[above] + carried[above] * shrink * (drawn - 1)
            carried = carried[above] * np.where(wanted > 0, np.sqrt(drawn), 1)
        table[replicate] = factors
    return table


def export_replicates(state: State, prefix: str, chosen: Any) -> pd.DataFrame:
    if not isinstance(state.design, ReplicatedDesign):
        raise SurveyError("This design has no replicates. Make them with design.as_replicate().")
    replicates = state.design.replicates
    every = range(replicates.count)
    if chosen is not None and (not isinstance(chosen, slice) or not every[chosen]):
        raise SurveyError(f"replicates must be a slice of the {len(every):,}, such as slice(0, 100), not {chosen!r}.")
    numbers = every if chosen is None else every[chosen]
    rows = Rows(None if state.subset is None else np.flatnonzero(state.subset))
    index = rows.take(state.frame.index)
    count = len(index) * len(numbers)
    if count > _MOST_WEIGHTS:
        raise SurveyError(
            f"{len(index):,} rows × {len(numbers):,} replicates take {8 * count / 1e9:,.1f} GB, over the limit of "
            f"{8 * _MOST_WEIGHTS / 1e9:g} GB. Estimates need no export. For other software, write a few at a time with "
            'replicates=slice(0, 50), or make fewer with as_replicate("bootstrap", replicates=200).'
        )
    matrix = np.empty((len(index), len(numbers)), order="F")
    for position, replicate in enumerate(progress(numbers, "Replicates")):
        matrix[:, position] = rows.take(replicates.weights(replicate))
    return pd.DataFrame(matrix, index, [f"{prefix}{number + 1}" for number in numbers], copy=False)
