"""The least weighted check loss, for many sets of weights at once.

A general solver takes a millisecond to start, and domains × replicates make a hundred thousand problems. So this is
Barrodale and Roberts's (1973) simplex method, with each step taken in every set together.
"""

import numpy as np

from pysvydesign.core.arrays import Floats
from pysvydesign.models.likelihood import row_blocks

_FEW_ROWS = 300
#: A residual this small, beside the target's deviation, is on the line.
_ON_LINE = 1e-11
#: Tied rows are put this far to either side of the line, so that every step gains and none can be repeated.
_NUDGE = 1e-60
_FLAT = 1e-13  # of the weight
#: Where many fits are equally good, a share smaller by this much chooses the lowest, as a quantile does.
_LEAN = 1e-10


def least_loss(x: Floats, target: Floats, weights: Floats, share: float, guess: Floats) -> Floats:
    """The (sets, columns) coefficients for (sets, rows) weights, or NaN. `x` is orthonormal, and `target` standardised.

    Only rows near a guess can change sides, so the rest enter as one sum (Portnoy and Koenker 1997). The answer is
    exact: it stands only if every other row did stay on its side.
    """
    rows, columns = x.shape
    share *= 1 - _LEAN
    flat = _FLAT * weights.sum(axis=1)
    found = np.full((len(weights), columns), np.nan)
    waiting = np.arange(len(weights))
    count = max(_FEW_ROWS, int(3 * np.sqrt(rows * columns)))
    while len(waiting):
        residuals = target - x @ guess
        if count >= rows:
            found[waiting] = guess + _descend(x, residuals, weights, np.zeros((len(weights), columns)), share, flat)
            break
        residuals[np.abs(residuals) < _ON_LINE] = 0
        # No row can cross the line until the coefficients have moved by its distance.
        distance = np.abs(residuals) / np.maximum(np.sqrt(np.einsum("rc,rc->r", x, x)), 1e-12)
        is_far = distance > np.partition(distance, count)[count]
        near = np.flatnonzero(~is_far)
        far_pull = weights @ (x.T * (is_far * (share - (residuals < 0)))).T
        changes = _descend(x[near], residuals[near], weights[:, near], far_pull, share, flat)

        is_bounded = ~np.isnan(changes[:, 0])
        reached = np.flatnonzero(is_far & (distance < np.linalg.norm(changes[is_bounded], axis=1).max(initial=0)))
        stands = is_bounded.copy()
        for block in row_blocks(len(reached), len(weights)):
            some = reached[block]
            crossed = np.sign(residuals[some]) * (residuals[some] - changes @ x[some].T) < -_ON_LINE
            stands &= ~(crossed & (weights[:, some] > 0)).any(axis=1)
        found[waiting[stands]] = guess + changes[stands]
        if len(waiting) == 1 and is_bounded[0]:
            guess = guess + changes[0]
        waiting, weights, flat = waiting[~stands], weights[~stands], flat[~stands]
        count *= 2
    return found


def _descend(x: Floats, residuals: Floats, weights: Floats, far_pull: Floats, share: float, flat: Floats) -> Floats:
    """The change in each set's coefficients, or NaN where the far rows pull harder than these can resist."""
    changes = np.empty(far_pull.shape)
    for sets in row_blocks(len(weights), len(x) + x.shape[1] ** 2, least=1):
        changes[sets] = _pivot(x, residuals, weights[sets], far_pull[sets], share, flat[sets])
    return changes


def _pivot(x: Floats, start: Floats, weights: Floats, far_pull: Floats, share: float, flat: Floats) -> Floats:
    """A fit passes through one row for each column. Each step lets one go, and goes downhill until another stops it.

    At first, weightless rows hold each coefficient at the guess, and the first steps let those go in turn.
    """
    count, columns = far_pull.shape
    found = np.full((count, columns), np.nan)
    sets = np.arange(count)
    residuals = np.repeat(start[None], count, axis=0)
    nudges = _NUDGE * np.cos(np.arange(len(x), dtype=float) ** 2)  # no combination of them is zero
    np.copyto(residuals, nudges, where=np.abs(residuals) < _ON_LINE)
    corners = np.repeat(np.eye(columns)[None], count, axis=0)
    held = np.zeros((count, columns), dtype=np.intp)
    held_weights = np.zeros((count, columns))
    each = np.arange(count)
    for step in range(columns + 10 * len(x)):
        inverses = np.linalg.inv(corners)
        lengths = np.sqrt(np.einsum("sck,sck->sk", inverses, inverses))
        pull = (weights * (share * (residuals != 0) - (residuals < 0))) @ x + far_pull
        pulls = np.einsum("sc,sck->sk", pull, inverses)
        rising, falling = (1 - share) * held_weights - pulls, share * held_weights + pulls
        slopes = np.minimum(rising, falling) / lengths
        leaving = np.full(len(sets), step) if step < columns else slopes.argmin(axis=1)
        slope = slopes[each, leaving]
        sign = np.where(rising < falling, 1, -1) / lengths
        moves = (inverses[each, :, leaving] * sign[each, leaving, None]) @ x.T

        is_going = slope < -flat if step >= columns else np.ones(len(sets), dtype=bool)
        if not is_going.all():
            done = ~is_going
            found[sets[done]] = np.einsum("sck,sk->sc", inverses[done], start[held[done]])
            if done.all():
                break

        # Each row that the line passes takes some of the slope away. The one that takes the last of it enters.
        moves[np.abs(moves) < _ON_LINE] = 0
        is_ahead = residuals * moves > 0
        distances = np.divide(residuals, moves, out=np.full(moves.shape, np.inf), where=is_ahead)
        order = distances.argsort(axis=1)
        taken = (weights * np.abs(moves) * is_ahead)[each[:, None], order].cumsum(axis=1)
        is_past = taken > np.maximum(-slope - flat, 0)[:, None]
        entering = order[each, is_past.argmax(axis=1)]
        distance = distances[each, entering]

        is_going &= is_past[:, -1]
        if not is_going.all():
            if not is_going.any():
                break
            state = sets, residuals, weights, far_pull, flat, corners, held, held_weights
            sets, residuals, weights, far_pull, flat, corners, held, held_weights = (part[is_going] for part in state)
            moves, leaving, entering, distance = (part[is_going] for part in (moves, leaving, entering, distance))
            each = each[: len(sets)]
        corners[each, leaving] = x[entering]
        held[each, leaving] = entering
        held_weights[each, leaving] = weights[each, entering]
        residuals -= distance[:, None] * moves
        has_moved = distance[:, None] > np.sqrt(_NUDGE)
        np.copyto(residuals, nudges, where=has_moved & (np.abs(residuals) < _ON_LINE))
        residuals[each[:, None], held[:, : step + 1]] = 0
    return found
