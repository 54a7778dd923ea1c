"""From strata, clusters, weights and corrections to a linearised variance, with every check on the way."""

from dataclasses import dataclass, replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Bools, Floats, Ints, compress, offsets_of, stable_order
from pysvydesign.core.errors import SurveyError, check_choice, counted, listing, warn
from pysvydesign.design.inputs import (
    is_formula,
    negative_weight_notes,
    numbers,
    read_probabilities,
    read_weights,
    zero_weight_notes,
)
from pysvydesign.design.options import Approximation, LonelyRule, NegativeWeights, PairwiseVariance, ZeroWeights
from pysvydesign.formula.columns import Factor, Number, require_complete
from pysvydesign.formula.evaluate import Evaluator
from pysvydesign.formula.labels import label_text
from pysvydesign.formula.terms import Term, one_sided
from pysvydesign.variance.clusters import Clusters
from pysvydesign.variance.contract import Rows
from pysvydesign.variance.forms import Form, PairwiseForm, Stage, StagedForm, approximate_stage
from pysvydesign.variance.linearised import LinearisedDesign

_APPROXIMATIONS = {"brewer": "Brewer's", "overton": "Overton's"} | dict.fromkeys(
    ["hartley-rao", "HR"], "Hartley and Rao's"
)
_CENSUS = 1 - 1e-7  # a sampling fraction above this leaves nothing to vary


@dataclass(frozen=True)
class Level:
    """One stage of sampling. Units are numbered by stratum, and strata by the unit that they lie in."""

    unit: Ints  # of each row
    stratum: Ints  # of each unit
    parent: Ints  # of each stratum: its unit at the stage above
    sizes: Ints  # units sampled in each stratum
    fraction: Floats  # of each stratum; 0 without an fpc
    #: Each unit's own probability, where they differ within a stratum. `fraction` is then their mean.
    chance: Floats | None = None

    @property
    def unit_chance(self) -> Floats:
        return self.fraction[self.stratum] if self.chance is None else self.chance

    @property
    def remaining(self) -> Floats:
        """Each stratum's 1 - f."""
        return np.where(self.fraction > _CENSUS, 0, 1 - self.fraction)


@dataclass(frozen=True)
class Sampling:
    design: LinearisedDesign
    facts: dict[str, str]
    notes: tuple[str, ...]
    #: The stages that count towards the variance, for building replicates; empty under joint probabilities.
    levels: tuple[Level, ...]
    #: The labels of the first-stage strata.
    strata: pd.Index | None
    joint: Floats | None
    strata_terms: tuple[Term, ...]
    #: The sampling units and the strata of each stage, as the data label them, on all rows.
    labelled_units: tuple[Factor, ...] = ()
    labelled_strata: tuple[Factor, ...] = ()


@dataclass(frozen=True)
class _Columns:
    """The design's columns, on the rows that count as sampled. None stands for "each row" or "no strata"."""

    ids: list[Factor | None]
    strata: list[Factor | None]
    fpc: list[Number]
    rows: int
    #: Which of those rows have weight; None for all.
    live: Bools | None = None

    def name_strata(self, levels: list[Level], strata: Ints) -> str:
        stage = len(levels) - 1
        level = levels[-1]
        row_of = np.empty(len(level.sizes), dtype=np.intp)
        row_of[level.stratum[level.unit]] = np.arange(self.rows)
        factors = [f for f in [*self.strata[: stage + 1], *self.ids[:stage]] if f is not None]
        names = [
            " and ".join(f"{f.name}={label_text(f.labels[f.codes[row]])}" for f in factors) or "the whole sample"
            for row in row_of[strata[:6]]
        ]
        return listing([*names, *[""] * (len(strata) - len(names))])


def build_sampling(
    frame: pd.DataFrame,
    ids: Any,
    strata: Any,
    weights: Any,
    probs: Any,
    fpc: Any,
    joint_probs: Any,
    lonely_psu: str,
    variance: str,
    *,
    zero_weights: str = "keep",
    negative_weights: str = "refuse",
    lonely_domain: bool = False,
) -> Sampling:
    scheme = joint_probs if isinstance(joint_probs, str) else None
    approximation = None if scheme == "poisson" else scheme
    _check_options(joint_probs, lonely_psu, variance, zero_weights, lonely_domain)
    check_choice("negative_weights", negative_weights, get_args(NegativeWeights))
    if weights is not None and probs is not None:
        raise SurveyError("Give weights= or probs=, not both: one is the reciprocal of the other.")
    matrix = None if joint_probs is None or scheme else _read_joint(joint_probs, len(frame))

    given = None
    if weights is not None:
        given = read_weights(weights, frame, negative_weights)
    elif probs is not None:
        given = 1 / read_probabilities(probs, frame)
    elif matrix is not None:
        given = 1 / np.diag(matrix)
    units = read_factors(frame, ids, "ids", "the sampling units")
    groups = read_factors(frame, strata, "strata", "the strata")
    corrections = [] if fpc is None else numbers(fpc, frame, "fpc")
    if corrections and joint_probs is not None and not approximation:
        if matrix is None or len(corrections) > 1 or not np.allclose(corrections[0].values, np.diag(matrix), 1e-6, 0):
            raise SurveyError("joint_probs (R's pps=) already holds the finite population correction. Leave out fpc=.")
        corrections = []
    if approximation and fpc is None:
        corrections = _chances_without_fpc(frame, probs, given, len(units) or 1)
    is_kept = zero_weights == "keep" and scheme != "poisson"
    sampled = _sampled_rows(given, groups, is_kept)
    plan = _read_plan(units, groups, corrections, sampled, given, len(frame))
    levels = _levels(plan, is_unequal=bool(approximation))
    row_weights = _weights_from_fpc(plan, levels) if given is None else given

    def on_all_rows(codes: Ints) -> Ints:
        if sampled is None:
            return codes
        spread = np.zeros(len(frame), dtype=np.intp)  # a row of zero weight adds nothing to any unit
        spread[sampled] = codes
        return spread

    notes: list[str] = []
    first = levels[0]
    unit = levels[-1].unit
    quadratic: Form
    if matrix is not None:
        _check_diagonal(matrix, row_weights)
        quadratic = PairwiseForm.of_joint(
            matrix if sampled is None else matrix[np.ix_(sampled, sampled)], variance == "YG"
        )
        unit = np.arange(plan.rows)
        method = "Sen-Yates-Grundy" if variance == "YG" else "Horvitz-Thompson"
        method = f"linearisation, {method} form from joint probabilities"
    elif scheme == "poisson":
        quadratic = _poisson_form(first, row_weights if sampled is None else row_weights[sampled])
        method = "linearisation, Poisson sampling"
    else:
        quadratic = _staged_form(plan, levels, lonely_psu, notes, approximation, variance)
        how = f"without replacement in {counted(len(levels), 'stage')}" if plan.fpc else "PSUs with replacement"
        method = f"linearisation, {how}"
        if approximation:
            method += f", by {_APPROXIMATIONS[approximation]} approximation"
    if lonely_domain:
        notes.append(f'lonely_psu="{lonely_psu}" also applies where a domain has one PSU in a stratum.')
    notes += zero_weight_notes(len(frame) - int(np.count_nonzero(row_weights)), is_kept)
    notes += negative_weight_notes(row_weights, negative_weights)

    clusters = Clusters(on_all_rows(first.unit), first.stratum, len(first.sizes))
    design = LinearisedDesign(row_weights, quadratic, on_all_rows(unit), clusters, method, lonely_domain=lonely_domain)
    is_staged = joint_probs is None or approximation
    kept = tuple(replace(level, unit=on_all_rows(level.unit)) for level in levels) if is_staged else ()
    labels = None if plan.strata[0] is None else plan.strata[0].labels
    terms = one_sided(strata, frame.columns)[:1]
    facts = _facts(plan, first)
    return Sampling(design, facts, tuple(notes), kept, labels, matrix, terms, tuple(units), tuple(groups))


def _check_options(joint: Any, lonely: str, form: str, zero_weights: str, lonely_domain: bool) -> None:
    check_choice("lonely_psu", lonely, get_args(LonelyRule))
    check_choice("variance", form, get_args(PairwiseVariance))
    check_choice("zero_weights", zero_weights, get_args(ZeroWeights))
    check_choice("lonely_domain", lonely_domain, (True, False))
    scheme = joint if isinstance(joint, str) else None
    if scheme is not None:
        check_choice("joint_probs", scheme, ("poisson", *get_args(Approximation)))
    if form == "YG" and (joint is None or scheme in ("poisson", "brewer")):
        raise SurveyError(
            'variance="YG" is for a fixed-size sample with a matrix in joint_probs=, or "overton" or "hartley-rao". '
            "Leave it out."
        )
    if lonely_domain and (lonely not in ("adjust", "average") or joint is not None):
        raise SurveyError(
            'lonely_domain=True extends lonely_psu="adjust" or "average" to domains. It needs one of those rules, '
            "and a design without joint_probs."
        )


def read_factors(frame: pd.DataFrame, formula: Any, argument: str, role: str) -> list[Factor]:
    found = [Evaluator.of_sample(frame).factor(term) for term in one_sided(formula, frame.columns, argument)]
    for factor in found:
        require_complete(factor, role)
    return found


def _chances_without_fpc(frame: pd.DataFrame, probs: Any, weights: Floats | None, stages: int) -> list[Number]:
    if is_formula(probs) and len(columns := numbers(probs, frame, "probs")) == stages:
        return columns
    if weights is None or stages > 1 or weights[weights != 0].min() < 1:
        raise SurveyError(
            "This approximation needs each unit's inclusion probability at each stage. Give them in fpc= or probs=, "
            "a term for each stage."
        )
    return [Number("1 / weights", 1 / np.maximum(weights, 1))]


def _sampled_rows(weights: Floats | None, strata: list[Factor], is_kept: bool) -> Ints | None:
    """The rows that count as sampled; None for all. A stratum without any weight has no variance to keep."""
    if weights is None or weights.all():
        return None
    if not is_kept:
        return np.flatnonzero(weights)
    if not strata:
        return None
    is_sampled = (np.bincount(strata[0].codes, weights != 0) > 0)[strata[0].codes]
    return None if is_sampled.all() else np.flatnonzero(is_sampled)


def _read_plan(
    ids: list[Factor], strata: list[Factor], fpc: list[Number], sampled: Ints | None, weights: Floats | None, rows: int
) -> _Columns:
    stages = len(ids) or 1
    if len(strata) > stages:
        raise SurveyError(
            f"strata has {len(strata)} terms, one for each stage, but ids has {counted(stages, 'stage')}. "
            'To cross them into one set of strata, write strata="~interaction(a, b)".'
        )
    if fpc and len(fpc) != stages:
        raise SurveyError(
            f"fpc has {counted(len(fpc), 'term')}, but ids has {counted(stages, 'stage')}. Give one for "
            "each stage; a column of zeros stands for sampling with replacement."
        )

    def by_stage(factors: list[Factor]) -> list[Factor | None]:
        return [*(factor.take(sampled).trimmed() for factor in factors), *[None] * (stages - len(factors))]

    live = None if weights is None else Rows(sampled).take(weights) != 0
    return _Columns(
        by_stage(ids),
        by_stage(strata),
        [column.take(sampled) for column in fpc],
        rows if sampled is None else len(sampled),
        None if live is None or live.all() else live,
    )


def _levels(plan: _Columns, is_unequal: bool) -> list[Level]:
    levels: list[Level] = []
    above: Ints
    stratum: Ints
    parent: Ints
    above = np.zeros(plan.rows, dtype=np.intp)
    units_above = 1
    # Without an fpc the first stage carries all the variance.
    for stage in range(len(plan.fpc) or 1):
        ids, strata = plan.ids[stage], plan.strata[stage]
        if strata is None:
            stratum = above
            parent = np.arange(units_above)
        elif stage == 0:
            stratum = strata.codes
            parent = np.zeros(len(strata.labels), dtype=np.intp)
        else:
            stratum, used = compress(above * len(strata.labels) + strata.codes, units_above * len(strata.labels))
            parent = used // len(strata.labels)
        unit, stratum_of_unit = units_within(stratum, len(parent), ids)
        sizes = np.bincount(stratum_of_unit, minlength=len(parent))
        levels.append(Level(unit, stratum_of_unit, parent, sizes, np.zeros(len(sizes))))
        if is_unequal and not plan.fpc[stage].values.min() >= 1:
            chance = _chances(plan, levels)
            levels[-1] = replace(levels[-1], fraction=np.bincount(stratum_of_unit, chance) / sizes, chance=chance)
        elif plan.fpc:
            levels[-1] = replace(levels[-1], fraction=_fractions(plan, levels, stratum))
        above = unit
        units_above = len(stratum_of_unit)
    return levels


def _chances(plan: _Columns, levels: list[Level]) -> Floats:
    column = plan.fpc[len(levels) - 1]
    level = levels[-1]
    chance = np.empty(len(level.stratum))
    chance[level.unit] = column.values
    if not ((chance >= 0) & (chance <= 1)).all() or not np.allclose(chance[level.unit], column.values, 1e-9, 0):
        raise SurveyError(
            f"{column.name!r} must be each sampling unit's inclusion probability at stage {len(levels)}: between 0 "
            "and 1, and the same in all of the unit's rows. Give those in fpc=."
        )
    certain = np.bincount(level.stratum, chance > _CENSUS)
    if (mixed := np.flatnonzero((certain > 0) & (certain < level.sizes))).size:
        warn(
            f"Units taken with certainty share a stratum with others ({plan.name_strata(levels, mixed)}), which "
            "distorts the approximate variance. Give them a stratum of their own."
        )
    return chance


def units_within(stratum: Ints, strata: int, ids: Factor | None) -> tuple[Ints, Ints]:
    """Each row's unit and each unit's stratum. A label is read within its stratum."""
    label: Ints
    if ids is None:
        label = np.arange(len(stratum))
        stratum_of_label = stratum
    else:
        label = ids.codes
        stratum_of_label = np.empty(len(ids.labels), dtype=np.intp)
        stratum_of_label[label] = stratum
        if not np.array_equal(stratum_of_label[label], stratum):  # labels repeat across strata
            unit, used = compress(stratum * len(ids.labels) + label, strata * len(ids.labels))
            return unit, used // len(ids.labels)
    if (stratum_of_label[1:] >= stratum_of_label[:-1]).all():
        return label, stratum_of_label
    order = stable_order(stratum_of_label, strata)
    rank = np.empty(len(order), dtype=np.intp)
    rank[order] = np.arange(len(order))
    return rank[label], stratum_of_label[order]


def _fractions(plan: _Columns, levels: list[Level], stratum: Ints) -> Floats:
    column = plan.fpc[len(levels) - 1]
    sizes = levels[-1].sizes
    values = column.values
    if plan.live is not None:  # a row of zero weight need not know its stratum's fpc
        values, stratum = values[plan.live], stratum[plan.live]
    if not (values >= 0).all():
        raise SurveyError(
            f"{column.name!r} (the fpc) is missing or negative in {counted(int((~(values >= 0)).sum()), 'row')}. "
            "Give every row its stratum's population size or sampling fraction."
        )
    by_stratum = np.ones(len(sizes)) if values.max() <= 1 else sizes.astype(float)  # no weight: nothing to vary
    by_stratum[stratum] = values
    if not np.array_equal(by_stratum[stratum], values):
        varying = np.unique(stratum[~np.isclose(by_stratum[stratum], values, rtol=1e-9, atol=0)])
        if len(varying):
            raise SurveyError(
                f"{column.name!r} (the fpc) varies within a stratum: {plan.name_strata(levels, varying)}. Give each "
                "stratum one population size or fraction; for unequal probabilities use probs= or joint_probs=."
            )
    if by_stratum.max() <= 1:
        return by_stratum
    short = np.flatnonzero(by_stratum < sizes)
    if len(short):
        raise SurveyError(
            f"{column.name!r} (the fpc) is below the sample size in {plan.name_strata(levels, short)}: "
            f"{by_stratum[short[0]]:g} against {sizes[short[0]]:,} sampled. Give each stratum's number of sampling "
            "units in the population, or sampling fractions throughout."
            + ("" if plan.live is None else ' If rows of zero weight were not sampled, pass zero_weights="drop".')
        )
    return sizes / by_stratum


def _weights_from_fpc(plan: _Columns, levels: list[Level]) -> Floats:
    if not plan.fpc:
        warn("No weights, probs or fpc were given, so every row has weight 1 and totals describe the sample only.")
        return np.ones(plan.rows)
    if any(level.unit_chance.min() == 0 for level in levels):
        raise SurveyError("Weights cannot be derived from an fpc that is zero or infinite. Give weights= or probs=.")
    return 1 / np.prod([level.unit_chance[level.unit] for level in levels], axis=0)


def _staged_form(
    plan: _Columns, levels: list[Level], rule: str, notes: list[str], approximation: str | None, form: str
) -> StagedForm:
    stages: list[Stage] = []
    lonely_scale = None
    reached = np.ones(1)  # the chance that each unit of the stage above was drawn
    for depth, level in enumerate(levels):
        scale = reached[level.parent] * level.remaining
        lonely = np.flatnonzero((level.sizes == 1) & (scale > 0))
        if len(lonely):
            what = "PSU" if depth == 0 else f"unit at stage {depth + 1}"
            where = f"{counted(len(lonely), 'stratum has', 'strata have')} a single {what}"
            where += f" ({plan.name_strata(levels[: depth + 1], lonely)})"
            if rule == "fail" or (rule == "average" and depth == 0 and len(lonely) == len(scale)):
                raise SurveyError(
                    f"{where}, so the variance there cannot be estimated. Merge each with a similar stratum, or set "
                    'lonely_psu= to "adjust" (conservative), "average", "remove" or "certainty".'
                )
            notes.append(f'{where}; lonely_psu="{rule}" applies.')
            if depth == 0:
                lonely_scale = scale * (level.sizes == 1)
            elif rule == "average":
                scale = scale * len(scale) / max(len(scale) - len(lonely), 1)
        blocks = None
        if level is not levels[-1]:
            owner = np.empty(len(levels[-1].stratum), dtype=np.intp)
            owner[levels[-1].unit] = level.unit
            blocks = offsets_of(np.bincount(owner))
        if approximation and level.chance is not None:
            weight = scale / np.where(level.remaining > 0, level.remaining, 1)
            stages.append(approximate_stage(approximation, form == "YG", blocks, level.sizes, level.chance, weight))
        else:
            scale = scale * np.where(level.sizes > 1, level.sizes / np.maximum(level.sizes - 1, 1), 0)
            stages.append(Stage(blocks, level.sizes, scale[level.stratum]))
        reached = reached[level.parent][level.stratum] * level.unit_chance
    staged = StagedForm(stages, rule, lonely_scale)
    staged.definite = approximation in (None, "brewer")
    return staged


def _poisson_form(level: Level, weights: Floats) -> StagedForm:
    by_unit = np.empty(len(level.stratum))
    by_unit[level.unit] = weights
    if by_unit.min() < 1 or not np.allclose(by_unit[level.unit], weights, rtol=1e-9, atol=0):
        raise SurveyError(
            'joint_probs="poisson" reads each PSU\'s inclusion probability from its weight, so weights must be at '
            "least 1 and constant within a PSU. Pass the unscaled design weights, or probs=."
        )
    return StagedForm([Stage(None, None, 1 - 1 / by_unit)])


def _read_joint(joint: Any, rows: int) -> Floats:
    try:
        matrix = np.array(joint, dtype=float)
    except (TypeError, ValueError) as error:
        raise SurveyError('joint_probs must be a matrix of numbers, or "poisson".') from error
    if matrix.shape != (rows, rows):
        raise SurveyError(f"joint_probs has shape {matrix.shape}; it needs a row and a column for each of {rows} rows.")
    single = np.diag(matrix)
    if not ((matrix > 0) & (matrix <= 1)).all():
        raise SurveyError("joint_probs must lie in (0, 1]: every pair in the sample had some chance of being drawn.")
    if not np.allclose(matrix, matrix.T) or (matrix > np.minimum.outer(single, single) * (1 + 1e-6)).any():
        raise SurveyError(
            "joint_probs must be symmetric, with each row's own probability on the diagonal and no pair above it."
        )
    return matrix


def _check_diagonal(matrix: Floats, weights: Floats) -> None:
    products = (np.diag(matrix) * weights)[weights > 0]
    if np.ptp(products) > 1e-3 * products.mean():
        warn("The diagonal of joint_probs is not proportional to 1 / weights. Check that the rows are in one order.")


def _facts(plan: _Columns, first: Level) -> dict[str, str]:
    def names(columns: list[Any]) -> str:
        return " + ".join(column.name for column in columns if column is not None)

    span = " to ".join(dict.fromkeys(f"{size:,}" for size in (first.sizes.min(), first.sizes.max())))
    sizes = f", {span} in a stratum" if len(first.sizes) > 1 else ""
    facts = {
        "Strata": f"{len(first.sizes):,} ({names(plan.strata)})" if names(plan.strata) else "none",
        "PSUs": f"{len(first.stratum):,} ({names(plan.ids[:1]) or 'each row'}){sizes}",
    }
    return facts | ({"Finite population correction": names(plan.fpc)} if plan.fpc else {})
