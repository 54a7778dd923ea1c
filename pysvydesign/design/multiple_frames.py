"""Samples from overlapping frames, as one design: they are stacked, and share the weight of the units in common."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from pysvydesign.core.arrays import Floats, Numbers
from pysvydesign.core.errors import SurveyError, check_choice, counted, listing
from pysvydesign.core.r_arguments import takes_r_arguments
from pysvydesign.design.calibration import FixedFactors
from pysvydesign.design.inputs import aligned, is_formula, numbers
from pysvydesign.design.options import Matrix
from pysvydesign.design.stacking import stack
from pysvydesign.design.state import State, Step
from pysvydesign.design.steps import take_step
from pysvydesign.design.survey_design import SurveyDesign, design_of, state_of
from pysvydesign.formula.terms import FormulaLike


@takes_r_arguments
def multiframe(
    designs: Sequence[SurveyDesign],
    overlaps: Sequence[FormulaLike | Matrix],
    estimator: Literal["constant", "expected"] = "constant",
    theta: Numbers | None = None,
    *,
    column: str = "frame",
) -> SurveyDesign:
    """One design from independent samples of frames that overlap, such as lists of landlines and of mobile phones.

    Parameters
    ----------
    designs
        A design for each frame. All have replicates, or none has. Only the columns that all have are kept.
    overlaps
        For each design, a matrix with a column for each frame, or a formula with a term for each. An entry is 0 where
        the row is not in that frame. Otherwise it is 1 for `"constant"`; and for `"expected"`, the weight or else the
        probability that the row would have in a sample from that frame.
    estimator
        `"constant"` splits the weight in an overlap by `theta` (Hartley 1962). `"expected"` weights a row by 1 over
        the number of times that it is expected to be drawn (Bankier 1986).
    theta
        Each frame's share, or the first one's of two. By default, as in R, shares follow the designs' mean weights.
        Giving more to the more precise sample is usually better.
    column
        The name of a new column that numbers the frames from 1.

    Returns
    -------
    SurveyDesign

    References
    ----------
    Hartley, H. O. (1962). Multiple frame surveys.
    Bankier, M. D. (1986). Estimators based on several stratified samples with applications to multiple frame surveys.

    Examples
    --------
    >>> from pysvydesign import SurveyDesign, datasets, svymean
    >>> every = SurveyDesign(datasets.load("apisrs"), weights="~pw")
    >>> high = SurveyDesign(datasets.load("apistrat").query("stype == 'H'"), weights="~pw")
    >>> design = multiframe([every, high], ["~I(pw > 0) + I(stype == 'H')"] * 2, theta=0.3)
    >>> round(svymean("~api00", design).estimate.item(), 1)
    658.4
    """
    check_choice("estimator", estimator, ("constant", "expected"))
    if not isinstance(designs, Sequence) or len(designs) < 2:
        raise SurveyError("multiframe takes a list of at least two designs, one for each frame.")
    if not isinstance(overlaps, list | tuple) or len(overlaps) != len(designs):
        raise SurveyError(f"overlaps must be a list with a matrix or a formula for each of the {len(designs)} designs.")
    states = [state_of(design) for design in designs]
    tables = [
        _read_overlap(overlap, state, frame, len(states))
        for frame, (overlap, state) in enumerate(zip(overlaps, states, strict=True))
    ]
    if estimator == "constant":
        if not all(np.isin(table, (0, 1)).all() for table in tables):
            raise SurveyError(
                'overlaps must hold only 0 and 1. For weights or probabilities, pass estimator="expected".'
            )
        shares = _read_theta(theta, states)
        claims: list[Floats] = [table * shares for table in tables]
        how = "by " + listing((f"{share:.4g}" for share in shares), 12)
    elif theta is not None:
        raise SurveyError('theta= is for estimator="constant". Leave it out.')
    else:
        claims = _chances(tables)
        how = "by each row's chances"
    factors = np.concatenate([_share_of(frame, tables[frame], claims[frame]) for frame in range(len(states))])

    shared = [name for name in states[0].frame if all(name in state.frame for state in states)]
    lost = dict.fromkeys(name for state in states for name in state.frame if name not in shared)
    parts = {frame + 1: replace(state, frame=state.frame[shared]) for frame, state in enumerate(states)}
    stacked = stack(parts, column, False, None, None, are_waves=False)
    notes = [f"Left out, since not every design has them: {listing(lost)}."] if lost else []
    return design_of(take_step(stacked, Step(f"overlaps of frames shared {how}", FixedFactors(factors)), notes))


def _read_overlap(overlap: FormulaLike | Matrix, state: State, frame: int, frames: int) -> Floats:
    """A (rows, frames) table."""
    argument = f"overlaps[{frame}]"
    if is_formula(overlap):
        overlap = np.column_stack([column.values for column in numbers(overlap, state.frame, argument)])
    elif isinstance(overlap, pd.DataFrame):
        overlap = np.column_stack([aligned(values, state.frame.index, argument) for _, values in overlap.items()])
    try:
        table = np.array(overlap, dtype=float)
    except (TypeError, ValueError) as error:
        raise SurveyError(f"{argument} must be a formula or a matrix of numbers.") from error
    if table.shape != (len(state.frame), frames):
        raise SurveyError(
            f"{argument} has shape {table.shape}. It needs a row for each of the design's {len(state.frame):,}, those "
            f"outside its subset too, and a column for each of the {frames} frames."
        )
    if not (np.isfinite(table) & (table >= 0)).all():
        raise SurveyError(f"{argument} has a missing or negative entry. Write 0 where a row is not in a frame.")
    if outside := int(np.count_nonzero((table[:, frame] == 0) & (state.design.weights != 0))):
        raise SurveyError(
            f"{argument} leaves {counted(outside, 'row')} out of the frame that they were drawn from. Put its columns "
            "in the order of the designs."
        )
    return table


def _read_theta(theta: Numbers | None, states: list[State]) -> Floats:
    if theta is None:
        means = np.array([state.design.weights.sum() / np.count_nonzero(state.design.weights) for state in states])
        return means / means.sum()
    shares = np.array(theta, ndmin=1)
    if shares.dtype.kind in "fiu":
        if shares.shape == (1,) and len(states) == 2:
            shares = np.append(shares, 1 - shares)
        if shares.shape == (len(states),) and shares.min() >= 0 and abs(shares.sum() - 1) < 1e-8:
            return shares.astype(float)
    raise SurveyError(f"theta must be {len(states)} shares that add up to 1, or the first one of two, not {theta!r}.")


def _chances(tables: list[Floats]) -> list[Floats]:
    given = np.concatenate([table[table > 0] for table in tables])
    if np.all(given == 1) or given.min() < 1 < given.max():
        raise SurveyError(
            'For estimator="expected", overlaps must hold weights (none below 1) or probabilities (none above 1), '
            "and not only 0 and 1."
        )
    return tables if given.max() <= 1 else [1 / np.where(table > 0, table, np.inf) for table in tables]


def _share_of(frame: int, table: Floats, claims: Floats) -> Floats:
    """One frame's share of each of its rows. Frames that all have no claim to a row share it equally."""
    claims = np.where(claims.any(axis=1, keepdims=True), claims, table)
    return claims[:, frame] / np.maximum(claims.sum(axis=1), np.finfo(float).tiny)
