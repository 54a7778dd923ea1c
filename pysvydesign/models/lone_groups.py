"""Groups of a model's rows that lie within one PSU, and the estimates that rest on them.

A model with a coefficient for such a group fits it exactly, so its residuals show none of its sampling error.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pysvydesign.core.arrays import Bools, Floats, Ints, compress
from pysvydesign.formula.columns import Factor, as_factor, cross
from pysvydesign.formula.labels import label_text
from pysvydesign.formula.matrix import columns_read, parts_of
from pysvydesign.models.base import Model
from pysvydesign.models.frame import ModelFrame
from pysvydesign.models.leverage import psu_scales
from pysvydesign.variance.contract import Rows, Scope

#: Leaving out this share of a variance shortens an interval by half a percent.
_NEGLIGIBLE = 0.01
_GLANCE = 100  # rows, which nearly always show that a number is no indicator
_STRIDE = 50  # rows


@dataclass(frozen=True)
class LoneGroup:
    name: str
    #: The columns of the data that say who is in it.
    columns: frozenset[str]
    #: Positions among its domain's rows.
    rows: Ints


def find_lone_groups(frame: ModelFrame, domains: Sequence[int]) -> dict[int, list[LoneGroup]]:
    """Among the cells that each term's categories and indicators make."""
    formula = frame.predictors.matrix.formula
    factors = {}
    for part, column in zip(parts_of(formula), frame.parts, strict=True):
        if isinstance(column, Factor) or (column.values.ndim == 1 and len(np.unique(column.values[:_GLANCE])) <= 2):
            factors[part] = as_factor(column)
    crossings = dict.fromkeys(tuple(part for part in term.split() if part in factors) for term in formula.terms)
    scope = frame.selection.scope
    is_wanted = np.zeros(scope.count, dtype=bool)
    is_wanted[list(domains)] = True
    found: dict[int, list[LoneGroup]] = {}
    for parts in filter(None, crossings):
        category, labels = cross([factors[part] for part in parts])
        width = len(labels[0])
        cell = category
        used: Ints = np.arange(width)
        if scope.domain is not None:
            cell, used = compress(scope.domain * width + category, scope.count * width)
        domain_of_cell = used // width
        is_compared = is_wanted & (np.bincount(domain_of_cell, minlength=scope.count) > 1)
        if not is_compared.any():
            continue
        for lone in used[_are_lone(scope, cell, len(used)) & is_compared[domain_of_cell]].tolist():
            domain, which = divmod(lone, width)
            values = [f"{part.name}={label_text(label[which])}" for part, label in zip(parts, labels, strict=True)]
            columns = frozenset(columns_read(parts, frame.data.columns))
            group = LoneGroup(" & ".join(values), columns, np.flatnonzero(category[scope.members(domain)] == which))
            found.setdefault(domain, []).append(group)
    return found


def _are_lone(scope: Scope, cell: Ints, cells: int) -> Bools:
    clusters = scope.design.clusters
    if clusters is None:  # only the replicates can tell
        return scope.design.within(Rows(scope.rows.index, cell, cells)).df <= 0
    psu = scope.rows.take(clusters.psu)
    example = np.full(cells, -1)  # a PSU of each cell
    is_lone = np.ones(cells, dtype=bool)
    for rows in (slice(None, None, _STRIDE), slice(None)):  # some of the rows nearly always settle it
        example[cell[rows]] = psu[rows]
        is_lone[cell[rows][psu[rows] != example[cell[rows]]]] = False
        if not is_lone.any():
            return is_lone
    # A PSU that was certain to be drawn has no error of its own to miss.
    return is_lone & (psu_scales(scope)[example] > 0)


def private_directions(model: Model, groups: Sequence[LoneGroup]) -> list[Floats]:
    """For each group, the (directions, coefficients) changes that move the predictor of no other row.

    With Q an orthonormal basis of the model's columns and constants, they are the right singular vectors of the
    group's rows of Q whose singular value is 1.
    """
    x = model.x
    stratum = model.rows.stratum
    sizes = np.zeros(0, dtype=np.intp)
    if stratum is not None:  # thresholds or baselines are constants beside x
        sizes = np.maximum(np.bincount(stratum), 1)
        means = np.column_stack([np.bincount(stratum, column) / sizes for column in x.T])
        x = x - means[stratum]
    in_span = np.zeros((len(model.spans), x.shape[1]))
    for marks, span in zip(in_span, model.spans, strict=True):
        marks[span] = 1
    whiten = np.linalg.inv(np.linalg.cholesky(x.T @ x * (in_span.T @ in_span))).T
    found = []
    for group in groups:
        q = (x[group.rows] @ whiten * in_span[:, None]).reshape(-1, x.shape[1])
        if stratum is not None:
            present = np.unique(stratum[group.rows])
            q = np.hstack([q, (stratum[group.rows, None] == present) / np.sqrt(sizes[present])])
        _, lengths, axes = np.linalg.svd(q, full_matrices=False)
        on_x, on_constants = np.split(axes[lengths > 1 - 1e-8], [x.shape[1]], axis=1)
        moves_slopes = np.linalg.norm(on_x, axis=1) > 1e-6
        directions = model.in_every_equation(on_x[moves_slopes] @ whiten.T)
        if model.thresholds:  # which enter with the opposite sign
            directions[:, -model.thresholds :] = -on_constants[moves_slopes] / np.sqrt(len(x))
        found.append(directions)
    return found


def rests_on(gradient: Floats, directions: Floats) -> Bools:
    """Which (estimates, coefficients) linear functions have more than a negligible part in some directions.

    The coefficients are in an orthonormal basis, where squared lengths are variances under the working model.
    """
    from scipy import linalg

    gradient = gradient[:, : directions.shape[1]]
    unseen = np.sum((gradient @ linalg.orth(directions.T)) ** 2, axis=1)
    return unseen > _NEGLIGIBLE * np.sum(gradient**2, axis=1)
