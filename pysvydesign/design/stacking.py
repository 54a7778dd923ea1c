"""Stacks designs: their rows, their stages or replicates, and their adjustments."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats, Ints, offsets_of
from pysvydesign.core.errors import SurveyError, check_choice, check_number, counted, listing, warn
from pysvydesign.design.calibration import FixedFactors
from pysvydesign.design.population import Population
from pysvydesign.design.sampling import Sampling, build_sampling
from pysvydesign.design.standard import Standard
from pysvydesign.design.state import State, Step
from pysvydesign.design.steps import take_step
from pysvydesign.formula.arguments import index_of
from pysvydesign.formula.columns import Factor
from pysvydesign.formula.integers import is_past_floats
from pysvydesign.formula.labels import file_codes
from pysvydesign.variance.clusters import Clusters
from pysvydesign.variance.contract import Adjustment, Rows
from pysvydesign.variance.forms import PairwiseForm, StagedForm
from pysvydesign.variance.linearisation import Linearisation, Response, ScaledTally
from pysvydesign.variance.linearised import LinearisedDesign
from pysvydesign.variance.replicated import ReplicatedDesign, Replication
from pysvydesign.variance.replicates import Replicates
from pysvydesign.variance.tally import Tally

# Stacks designs that have replicates.


def _stack_replicates(waves: list[ReplicatedDesign], frame: pd.DataFrame, is_shared: bool) -> State:
    replications = [wave.replication for wave in waves]
    scales = [replication.scale * replication.rscales for replication in replications]
    dfs = [replication.df for replication in replications]
    clusters = None
    notes = []
    if is_shared:
        has_one_centre = len({replication.mse for replication in replications}) == 1
        if not has_one_centre or not all(np.array_equal(wave_scales, scales[0]) for wave_scales in scales):
            raise SurveyError("shared_psus=True pairs the designs' replicates, so they need one number, scale and mse.")
        replication = replace(replications[0], df=min(dfs))
    else:
        clusters = _stacked_clusters([wave.clusters for wave in waves])
        # Without clusters, a domain cannot tell which designs it lies in.
        df = sum(dfs) if clusters else min(dfs)
        replication = Replication("other", 1.0, np.concatenate(scales), True, df)
        if not all(replication.mse for replication in replications):
            notes.append("Stacked replicates are centred on the full-sample estimate, not on their mean.")
    unseen = [np.zeros(len(wave.weights)) if wave.unseen is None else wave.unseen for wave in waves]
    weights = np.concatenate([wave.weights for wave in waves])
    design = ReplicatedDesign(weights, _Stacked(waves, is_shared), replication, clusters, unseen=np.concatenate(unseen))
    return State(frame, design, None, {}, tuple(notes))


def _stacked_clusters(parts: list[Clusters | None]) -> Clusters | None:
    psus = []
    strata = []
    psus_so_far = 0
    strata_so_far = 0
    for part in parts:
        if part is None:
            return None
        psus.append(part.psu + psus_so_far)
        strata.append(part.stratum + strata_so_far)
        psus_so_far += len(part.stratum)
        strata_so_far += part.strata
    return Clusters(np.concatenate(psus), np.concatenate(strata), strata_so_far)


class _Stacked(Replicates):
    """Shared: replicate r of every wave at once. Independent: each wave's in turn, with the others at rest."""

    def __init__(self, waves: list[ReplicatedDesign], is_shared: bool) -> None:
        self.waves = waves
        self.is_shared = is_shared
        self._starts = offsets_of(np.array([wave.replicates.count for wave in waves]))
        self.count = int(self._starts[1 if is_shared else -1])

    def weights(self, replicate: int) -> Floats:
        if self.is_shared:
            return np.concatenate([wave.replicates.weights(replicate) for wave in self.waves])
        varied = int(np.searchsorted(self._starts, replicate, side="right")) - 1
        parts = [wave.weights for wave in self.waves]
        parts[varied] = self.waves[varied].replicates.weights(replicate - int(self._starts[varied]))
        return np.concatenate(parts)

    def weights_at(self, replicate: int, rows: Ints) -> Floats:
        found = np.empty(len(rows))
        first_row = 0
        for wave, start in zip(self.waves, self._starts, strict=False):
            inside = (rows >= first_row) & (rows < first_row + len(wave.weights))
            in_wave = rows[inside] - first_row
            number = replicate if self.is_shared else replicate - int(start)
            is_varied = 0 <= number < wave.replicates.count
            found[inside] = wave.replicates.weights_at(number, in_wave) if is_varied else wave.weights[in_wave]
            first_row += len(wave.weights)
        return found

    def totals(self, tally: Tally, rows: Rows, size: int) -> Iterator[Floats]:
        """Each wave finds the totals of its own rows."""
        if self.is_shared:
            yield from super().totals(tally, rows, size)
            return
        index = np.arange(size) if rows.index is None else rows.index
        bounds = offsets_of(np.array([len(wave.weights) for wave in self.waves]))
        parts = []
        at_rest = np.empty((len(self.waves), rows.count, tally.width))
        for number, wave in enumerate(self.waves):
            inside = np.flatnonzero((index >= bounds[number]) & (index < bounds[number + 1]))
            in_wave = None if rows.index is None else index[inside] - bounds[number]
            part = Rows(in_wave, None if rows.domain is None else rows.domain[inside], rows.count)
            part_tally = tally.take(inside)
            parts.append((part_tally, part, len(inside)))
            at_rest[number] = part_tally.sums(part.take(wave.weights), part.domain, part.count)
        for number, (wave, (part_tally, part, count)) in enumerate(zip(self.waves, parts, strict=True)):
            others = np.delete(at_rest, number, axis=0).sum(axis=0)
            for block in wave.replicates.totals(part_tally, part, count):
                yield block + others


def stack(
    states: Mapping[Any, State],
    column: str,
    shared_psus: bool,
    scale: Any,
    population: Population | None,
    are_waves: bool = True,
) -> State:
    check_choice("shared_psus", shared_psus, (True, False))
    waves = list(states.values())
    factors = _read_scale(scale, list(states))
    frame = _stacked_frame(states, column)
    replicated = [wave.design for wave in waves if isinstance(wave.design, ReplicatedDesign)]
    if not shared_psus and not replicated and all(wave.sampling and wave.sampling.joint is not None for wave in waves):
        state = _stack_pairwise(states, frame)
    elif not replicated:
        state = _stack_stages(states, frame, shared_psus)
    elif len(replicated) == len(waves):
        if shared_psus and any(wave.sampling is not None for wave in waves):
            raise SurveyError("Replicates made for each design do not match. Stack first, then call as_replicate().")
        state = _stack_replicates(replicated, frame, shared_psus)
    else:
        raise SurveyError("Some of the designs have replicates and some do not. Call as_replicate() on the others.")

    if mixed := [name for name in frame if _mixes_codes([wave.frame[name] for wave in waves if name in wave.frame])]:
        warn(
            f"The designs differ in {listing(map(repr, mixed))}: text in some and numbers in others, so one answer "
            "would count as two categories. Code them alike before stacking."
        )
    how = "sharing their PSUs" if shared_psus else "independent"
    facts = {"Stacked": f"{listing(states, 12)} in {column}, {how}"} | state.facts
    notes = [f"{label}: {note}" for label, wave in states.items() for note in wave.notes]
    labels = {name: text for wave in waves[::-1] for name, text in wave.labels.items()}
    inferences = {wave.inference for wave in waves} - {None}
    if len(inferences) > 1:
        raise SurveyError("The designs have different inference=. Give them the same, or choose it in each call.")
    state = replace(
        _with_subsets(state, waves),
        facts=facts,
        labels=labels,
        population=population,
        inference=next(iter(inferences), None),
        standard=Standard.stacked([wave.standard for wave in waves], [len(wave.frame) for wave in waves]),
        waves=tuple(dict.fromkeys([column, *(name for wave in waves for name in wave.waves)])),
    )
    if not are_waves:
        state = replace(state, waves=state.waves[1:])
    elif factors is None:
        notes.append(f'Each design keeps its weights, so a total over {column} adds them up. scale="average" averages.')
    else:
        if partial := [name for name in frame if name != column and any(name not in wave.frame for wave in waves)]:
            notes.append(
                f"Not every design has {listing(partial)}. A pooled total of such a column is too small: "
                "stack only the designs that have it."
            )
        by_row = np.repeat(factors, [len(wave.frame) for wave in waves])
        shown = listing((f"{factor:.4g}" for factor in factors), 12)
        state = take_step(state, Step(f"scaled by {shown}", FixedFactors(by_row)))
    return replace(state, notes=(*notes, *state.notes))


def _with_subsets(stacked: State, waves: list[State]) -> State:
    """Each design keeps its own subset. Where their conditions differ, the whole is known only as a mask."""
    if all(wave.subset is None for wave in waves):
        return stacked
    masks = [np.ones(len(wave.frame), dtype=bool) if wave.subset is None else wave.subset for wave in waves]
    are_alike = len({wave.conditions for wave in waves}) == 1
    conditions = waves[0].conditions if are_alike else (None,)
    ineligible = [
        np.zeros(len(wave.frame), dtype=bool) if wave.ineligible is None else wave.ineligible for wave in waves
    ]
    assigned = [
        np.ones(len(wave.frame), dtype=bool) if wave.assigned_rows is None else wave.assigned_rows for wave in waves
    ]
    return replace(
        stacked,
        subset=np.concatenate(masks),
        conditions=conditions,
        ineligible=np.concatenate(ineligible),
        assigned_rows=np.concatenate(assigned),
        narrowed_by=next((wave.narrowed_by for wave in waves if wave.narrowed_by), None),
    )


def _read_scale(scale: Any, labels: list[Any]) -> list[float] | None:
    if not isinstance(scale, Mapping):
        check_choice("scale", scale, (None, "average"))
        return None if scale is None else [1 / len(labels)] * len(labels)
    if set(scale) != set(labels):
        raise SurveyError(f"scale needs a factor for each of {listing(labels, 12)}, and no other.")
    return [check_number(f"scale[{label!r}]", scale[label], above=0) for label in labels]


def _stacked_frame(states: Mapping[Any, State], column: str) -> pd.DataFrame:
    frames = [state.frame for state in states.values()]
    for label, frame in zip(states, frames, strict=True):
        if column in frame.columns:
            raise SurveyError(f"{label!r} already has a column {column!r}. Choose another name with column=.")
        if not frame.columns.is_unique:
            raise SurveyError(f"{label!r} has two columns of one name. Rename or drop the extra ones.")
    names = dict.fromkeys(name for frame in frames for name in frame)
    frames = _keeping_long_integers(_without_blanks(frames))
    stacked = pd.concat(frames, ignore_index=True)
    sizes = [len(frame) for frame in frames]
    waves = pd.Categorical.from_codes(
        np.repeat(np.arange(len(frames)), sizes), pd.Index(list(states), tupleize_cols=False)
    )
    for name in names:
        parts = [frame[name] for frame in frames if name in frame]
        if stacked[name].dtype != "category" and all(part.dtype == "category" for part in parts):
            stacked[name] = _with_categories(stacked[name], parts)
    if list(stacked) != list(names):
        stacked = stacked[list(names)]
    return pd.concat([stacked, pd.DataFrame({column: waves})], axis=1)


def _without_blanks(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """A question that one wave did not ask may have any type there, which must not decide the stacked column's."""
    blanks = [{name for name in frame if frame[name].isna().all()} for frame in frames]
    answered = {name for frame, blank in zip(frames, blanks, strict=True) for name in frame if name not in blank}
    return [frame.drop(columns=list(blank & answered)) for frame, blank in zip(frames, blanks, strict=True)]


def _keeping_long_integers(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """pandas stacks integers as doubles where a design lacks their column, or has another type of number in it."""
    long = {name for frame in frames for name in frame if is_past_floats(frame[name])}
    uneven = [name for name in long if len({str(frame.dtypes.get(name)) for frame in frames}) > 1]
    return [frame.astype({name: object for name in uneven if name in frame}) for frame in frames]


def _mixes_codes(parts: list[pd.Series]) -> bool:
    """Whether a column holds labels in one design and numbers in another."""
    values = [part.cat.categories if part.dtype == "category" else part for part in parts if part.notna().any()]
    kinds = {pd.api.types.infer_dtype(part) for part in values}
    return "string" in kinds and not kinds.isdisjoint({"integer", "floating", "mixed-integer-float", "boolean"})


def _with_categories(stacked: pd.Series, parts: list[pd.Series]) -> pd.Series:
    """pandas forgets the categories, their order and a file's numbers for them, unless every part has the same."""
    lists = [part.cat.categories.tolist() for part in parts]
    labels = list(dict.fromkeys(label for categories in lists for label in categories))
    if (codes := file_codes(index_of(labels))) is not None:
        order = [labels[position] for position in np.argsort(codes, kind="stable")]
    else:
        order = max(lists, key=len)
    place = {label: position for position, label in enumerate(order)}
    all_agree = len(order) == len(labels) and all(
        categories == sorted(categories, key=place.__getitem__) for categories in lists
    )
    is_ordered = all_agree and all(part.cat.ordered for part in parts)
    if is_ordered or codes is not None:
        labels = order
    return stacked.astype(pd.CategoricalDtype(index_of(labels), is_ordered))


# Stacks designs that have strata and clusters. Each one's adjustments go on acting on its own rows.


def _stack_stages(states: Mapping[Any, State], frame: pd.DataFrame, is_shared: bool) -> State:
    samplings = []
    for label, state in states.items():
        sampling = state.sampling
        if (
            not sampling
            or not sampling.levels
            or state.first_phase
            or any(level.chance is not None for level in sampling.levels)
        ):
            raise SurveyError(
                f"{label!r} rests on joint probabilities or two phases, which cannot be stacked as they are. "
                "Stack the designs' replicates, from as_replicate()."
            )
        samplings.append(sampling)
    forms = [sampling.design.form for sampling in samplings]
    rules = {form.rule for form in forms if isinstance(form, StagedForm)} - {"fail"}
    if len(rules) > 1 or len({sampling.design.lonely_domain for sampling in samplings}) > 1:
        raise SurveyError("The designs have different lonely_psu= or lonely_domain=. Give them the same.")

    notes: list[str] = []
    stages = _shared_stage(list(states), samplings, notes) if is_shared else _separate_stages(samplings)
    columns = pd.concat([stage.add_suffix(str(depth)) for depth, stage in enumerate(stages, 1)], axis=1)
    ids, strata, fpc = ([f"{role}{depth + 1}" for depth in range(len(stages))] for role in ("unit", "stratum", "fpc"))
    weights = np.concatenate([sampling.design.weights for sampling in samplings])
    has_fpc = columns["fpc1"].any()
    sampling = build_sampling(
        columns,
        ids,
        strata,
        weights,
        None,
        fpc if has_fpc else None,
        None,
        rules.pop() if rules else "fail",
        "HT",
        zero_weights="keep",
        lonely_domain=samplings[0].design.lonely_domain,
    )
    first = sampling.levels[0]
    facts = {"Strata": f"{len(first.sizes):,}", "PSUs": f"{len(first.stratum):,}"}
    sampling = replace(sampling, facts=facts, strata_terms=(), labelled_units=sampling.labelled_units[:1])
    stacked = State(frame, sampling.design, None, facts, tuple(notes), sampling)
    return _with_steps(stacked, states)


def _stack_pairwise(states: Mapping[Any, State], frame: pd.DataFrame) -> State:
    """Independent samples that each have a matrix of joint probabilities."""
    from scipy import linalg

    if any(state.first_phase for state in states.values()):
        raise SurveyError("A design of two phases cannot be stacked.")
    samplings = [state.sampling for state in states.values() if state.sampling]
    designs = [sampling.design for sampling in samplings]
    matrices = [design.form.matrix for design in designs if isinstance(design.form, PairwiseForm)]
    starts = offsets_of(np.array([len(matrix) for matrix in matrices]))
    unit = np.concatenate([design.unit + start for design, start in zip(designs, starts, strict=False)])
    weights = np.concatenate([design.weights for design in designs])
    clusters = _stacked_clusters([design.clusters for design in designs])
    assert clusters is not None
    method = "linearisation, from joint probabilities"
    design = LinearisedDesign(weights, PairwiseForm(linalg.block_diag(*matrices)), unit, clusters, method)
    within = linalg.block_diag(*(sampling.joint for sampling in samplings if sampling.joint is not None))
    joint = np.where(within > 0, within, np.outer(within.diagonal(), within.diagonal()))
    return _with_steps(State(frame, design, None, {}, (), Sampling(design, {}, (), (), None, joint, ())), states)


def _with_steps(stacked: State, states: Mapping[Any, State]) -> State:
    unadjusted = stacked.design
    bounds = offsets_of(np.array([len(state.frame) for state in states.values()])).tolist()
    for number, (label, state) in enumerate(states.items()):
        for step in state.steps:
            adjustment = _OnRows(step.adjustment, slice(bounds[number], bounds[number + 1]), bounds[-1])
            stacked = replace(
                stacked,
                design=stacked.design.adjusted(adjustment),
                unadjusted=unadjusted,
                steps=(*stacked.steps, Step(f"in {label}, {step.description}", adjustment)),
            )
    return stacked


def _separate_stages(samplings: list[Sampling]) -> list[pd.DataFrame]:
    """Each stage's stratum, unit and sampling fraction by row. A design with fewer stages is a census below them."""
    stages = []
    for depth in range(max(len(sampling.levels) for sampling in samplings)):
        parts = []
        strata_so_far = 0
        for sampling in samplings:
            level = sampling.levels[min(depth, len(sampling.levels) - 1)]
            stratum = level.stratum[level.unit]
            fraction = level.fraction[stratum] if depth < len(sampling.levels) else 1.0
            parts.append(pd.DataFrame({"stratum": stratum + strata_so_far, "unit": level.unit, "fpc": fraction}))
            strata_so_far += len(level.sizes)
        stages.append(pd.concat(parts, ignore_index=True))
    return stages


def _shared_stage(labels: list[Any], samplings: list[Sampling], notes: list[str]) -> list[pd.DataFrame]:
    """The first stage, with strata and PSUs matched by their labels."""
    if not all(sampling.labelled_units for sampling in samplings):
        raise SurveyError(
            "shared_psus=True matches PSUs by their labels. Give every design ids=, even if it is a row's."
        )
    if len({bool(sampling.labelled_strata) for sampling in samplings}) > 1:
        raise SurveyError("shared_psus=True needs the same strata in every design, but some have none.")

    def joined(choose: Callable[[Sampling], Factor]) -> Ints:
        factors = [choose(sampling) for sampling in samplings]
        return pd.factorize(np.concatenate([factor.labels.to_numpy(dtype=object)[factor.codes] for factor in factors]))[
            0
        ]

    unit = joined(lambda sampling: sampling.labelled_units[0])
    stratum = joined(lambda sampling: sampling.labelled_strata[0]) if samplings[0].labelled_strata else 0
    firsts = [sampling.levels[0] for sampling in samplings]
    fraction = np.concatenate([level.fraction[level.stratum[level.unit]] for level in firsts])
    stage = pd.DataFrame({"stratum": stratum, "unit": unit, "fpc": fraction})
    wave = np.repeat(np.arange(len(firsts)), [len(level.unit) for level in firsts])
    waves_by_psu = stage.assign(wave=wave).groupby(["stratum", "unit"])["wave"].nunique()
    if waves_by_psu.max() == 1:
        raise SurveyError(
            f"No PSU has the same label and stratum in two of {listing(labels)}. Check that the labels are of one "
            "type, or leave out shared_psus=True."
        )
    if partial := int((waves_by_psu < len(firsts)).sum()):
        notes.append(
            f"{counted(partial, 'PSU is', 'PSUs are')} not in every design. They count as drawn but empty in the "
            "others, which overstates the errors of totals."
        )
    is_exact = not partial and all(len(sampling.levels) == 1 for sampling in samplings)
    if fraction.any() and not (is_exact and stage.groupby("stratum")["fpc"].nunique().max() == 1):
        notes.append("The designs' overlap is not fully known, so the fpc is left out and errors may be too large.")
        stage["fpc"] = 0.0
    return [stage]


@dataclass
class _OnRows(Adjustment):
    """One wave's adjustment, which leaves the other waves' rows alone."""

    adjustment: Adjustment
    span: slice
    rows: int

    def __post_init__(self) -> None:
        self.regressors = None if self.adjustment.regressors is None else self._tally(self.adjustment.regressors)
        self.loses_rows = self.adjustment.loses_rows

    def _padded(self, values: Any) -> Any:
        padded = np.zeros(self.rows, dtype=values.dtype)
        padded[self.span] = values
        return padded

    def _tally(self, tally: Tally) -> Tally:
        scaled = tally.scaled(np.ones(self.span.stop - self.span.start))
        return Tally(
            [
                (column if isinstance(column, int) else self._padded(column), self._padded(amount))
                for column, amount in scaled.entries
            ],
            tally.width,
        )

    def _matrix(self, matrix: ScaledTally) -> ScaledTally:
        return ScaledTally(self._tally(matrix.tally), self._padded(matrix.scale))

    def solve(self, weights: Floats) -> Any:
        return self.adjustment.solve(weights[self.span])

    def apply(self, weights: Floats, solution: Any) -> Floats:
        adjusted = weights.copy()
        adjusted[self.span] = self.adjustment.apply(weights[self.span], solution)
        return adjusted

    def linearise(self, before: Floats, after: Floats, solution: Any) -> Linearisation | None:
        step = self.adjustment.linearise(before[self.span], after[self.span], solution)
        if step is None:
            return None
        response = step.response and Response(self._padded(step.response.scale), self._matrix(step.response.effect))
        pull = self._matrix(step.pull)
        effect = self._matrix(step.effect)
        return Linearisation(self._tally(step.regressors), before, after, pull, step.inverse, effect, None, response)
