"""The degrees of freedom of replicates that came with a file, and hide the PSUs.

A domain's mean has the variance estimate |D e|², for the rows' values e and the (replicates, rows) matrix D of
scaled changes in their weights, less the part that only rescales them all. Were the rows independent, its
Satterthwaite degrees of freedom would be tr(G)² / tr(G²), for G = D D'. That is small where few PSUs carry the domain.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from pysvydesign.core.arrays import Floats, Ints, divide
from pysvydesign.variance.domain_psus import LEAST_DF

if TYPE_CHECKING:
    from pysvydesign.variance.replicated import ReplicatedScope
    from pysvydesign.variance.unmoved import HiddenPSUs

#: From here on Student's point is within 4% of the normal one, so the count of the replicates stands.
_ENOUGH_DF = 30
#: So it does where they keep this share of it, which the replicates' own noise can take them down to.
_SLIGHT_LOSS = 2 / 3
#: Rows that share PSUs leave less than this share of the degrees of freedom that single rows would.
_CLUSTERED = 1 / 2
#: Of a domain's rows, this many tell so few degrees of freedom well enough.
_MOST_ROWS = 5 * _ENOUGH_DF
#: So many rows clear a domain if they keep this share, which is over two of their standard errors above `_CLUSTERED`.
_SCREENED_ROWS = 40
_CLEAR = 0.7
_MOST_ENTRIES = 250_000  # of a replicates × rows block
#: Beside the largest, an eigenvalue below this is what rounding or recalibrating the replicates leaves.
_NEGLIGIBLE = 1e-3


def replicate_df(scope: "ReplicatedScope", hidden: "HiddenPSUs") -> Floats:
    """For each domain; infinite where the replicates show no lack of them."""
    sizes = scope.sizes
    df = np.full(scope.count, np.inf)
    is_doubtful = sizes > 2
    for domains, changes in _changes(scope, hidden, np.flatnonzero(sizes > _SCREENED_ROWS), _SCREENED_ROWS):
        found, unclustered = _satterthwaite(changes, sizes[domains])
        is_doubtful[domains] = found <= _CLEAR * unclustered
    for domains, changes in _changes(scope, hidden, np.flatnonzero(is_doubtful), _MOST_ROWS):
        found, unclustered = _satterthwaite(changes, sizes[domains])
        # What few rows and few replicates cost is counted elsewhere. Only a greater loss shows that rows move together.
        is_clustered = found <= _CLUSTERED * unclustered
        df[domains[is_clustered]] = found[is_clustered].round(6)
        is_least = is_clustered & (found < LEAST_DF)
        eigenvalues = np.linalg.eigvalsh(_gram(changes[is_least]))
        df[domains[is_least]] = np.minimum((eigenvalues > _NEGLIGIBLE * eigenvalues[:, -1:]).sum(axis=1), LEAST_DF)
    return np.where(df < np.minimum(_ENOUGH_DF, _SLIGHT_LOSS * scope.df), df, np.inf)


def _changes(scope: "ReplicatedScope", hidden: "HiddenPSUs", judged: Ints, most: int) -> Iterator[tuple[Ints, Floats]]:
    """Some domains, and their (domains, rows, replicates) columns of D for at most so many rows. The rest are zero."""
    if not len(judged):
        return
    sampled = np.minimum(scope.sizes[judged], most)
    is_sampled = np.arange(sampled.max()) < sampled[:, None]
    rows = np.zeros(is_sampled.shape, dtype=np.intp)
    rows[is_sampled] = np.concatenate([_some_rows(scope, domain, most) for domain in judged.tolist()])
    roots = np.sqrt(hidden.scales)
    # Replicates that are worked out afresh cost a pass over all rows, however few are asked for.
    step = max(max(_MOST_ENTRIES, 16 * len(hidden.weights)) // (len(rows[0]) * len(roots)), 1)
    for start in range(0, len(judged), step):
        block = slice(start, start + step)
        weights = hidden.weights_at(rows[block].ravel()).reshape(-1, *rows[block].shape)
        weights *= is_sampled[block]
        main = hidden.weights[rows[block]] * is_sampled[block]
        weights -= (weights.sum(axis=2) / main.sum(axis=1))[..., None] * main
        weights *= roots[:, None, None]
        yield judged[block], weights.transpose(1, 2, 0)


def _some_rows(scope: "ReplicatedScope", domain: int, most: int) -> Ints:
    """Rows of the design. They are drawn by lot, since agencies deal rows to replicates in cycles."""
    size = scope.sizes[domain]
    chosen = np.arange(size) if size <= most else np.random.default_rng(0).choice(size, most, replace=False)
    if scope.domain is not None:
        chosen = scope.members(domain)[chosen]
    return scope.rows.in_design(chosen)


def _gram(changes: Floats) -> Floats:
    """Each domain's smaller of D D' and D'D, which have the same eigenvalues.

    Not as a matrix product, whose threads would go on spinning while ours total the replicates.
    """
    _, sampled, replicates = changes.shape
    wide = np.ascontiguousarray(changes.swapaxes(1, 2) if replicates < sampled else changes)
    return np.vecdot(wide[:, :, None], wide[:, None])


def _satterthwaite(changes: Floats, rows: Ints) -> tuple[Floats, Floats]:
    """The degrees of freedom, and what they would be with no PSUs. `changes` are for samples of so many rows."""
    _, most, replicates = changes.shape
    sampled = np.minimum(rows, most)
    by_row = np.einsum("dkr,dkr->dk", changes, changes)
    trace_squared = by_row.sum(axis=1) ** 2
    # tr(G²) is a sum over single rows and over pairs of rows, and a sample holds a smaller share of the pairs.
    singles = np.square(by_row).sum(axis=1)
    pairs = np.square(_gram(changes)).sum(axis=(1, 2)) - singles
    share = sampled / rows
    df = divide(trace_squared, singles * share + pairs * share * (rows - 1) / (sampled - 1))
    return df, 1 / (1 / replicates + divide(singles * share, trace_squared))
