"""Replicate weights that come with a file."""

import re
from collections.abc import Hashable, Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd
from scipy import special

from pysvydesign.core.arrays import Floats, Ints
from pysvydesign.core.errors import SurveyError, check_choice, check_df, check_number, listing, warn
from pysvydesign.design.inputs import is_formula, negative_weight_notes, read_weights, zero_weight_notes
from pysvydesign.design.options import StoredType
from pysvydesign.formula.columns import Number, as_frame, as_number, from_series, require_complete, series_of
from pysvydesign.formula.terms import some_terms
from pysvydesign.variance.replicated import ReplicatedDesign, Replication
from pysvydesign.variance.replicates import Stored, dot_products

_NUMBER = re.compile(r"\d+")
_ACS_REPLICATES = 80
_ENOUGH_ROWS = 30  # for a share of zeros or a correlation to mean anything
_UNNAMED = "column {}"
_FIXED_SCALE = ("BRR", "Fay", "successive-difference", "ACS")
_ROUNDING = 1e-3  # of the sum of published weights
_ROWS_COMPARED = 2000
_ROWS_SCREENED = 1000
_ROWS_GROUPED = 10_000
_MOST_GROUPS = 20  # of one column; a number with more values is cut into quarters
_LEAST_OFFSET = 0.02  # of a weight: rounding and an agency's calibration leave about half of this
_ANOTHER_WEIGHT = (
    "They belong to another weight, or to other rows. Name the weight that they replicate; and if it was rescaled, "
    "trimmed or calibrated, do that to the design instead, or to every replicate too."
)


# Warnings for replicate weights that do not look like what they were declared to be.


def doubt_selection(names: Sequence[Any], available: Sequence[Any], pattern: Any, weight_names: Sequence[str]) -> None:
    """A pattern can catch a second set of replicates, or only part of one."""
    if not isinstance(pattern, str) or pattern.startswith("~"):
        return
    stems = {_NUMBER.sub("#", str(name)): name for name in reversed(names)}
    if len(stems) > 1:
        warn(
            f"repweights={pattern!r} catches columns with different stems, such as {listing(stems.values(), 3)}. "
            "If those are two sets of replicates, anchor it with ^ and $; if not, pass the columns as a list."
        )
        return
    chosen = {*names, *weight_names}
    siblings = [name for name in available if name not in chosen and _NUMBER.sub("#", str(name)) in stems]
    # The full-sample weight often has the stem too, with the number 0.
    if missed := [name for name in siblings if int(_NUMBER.findall(str(name))[-1])]:
        warn(
            f"repweights={pattern!r} catches {len(names)} columns, but not {listing(missed, 3)}. "
            'End it with "[0-9]+$" to catch them all; or, to use only some, pass them as a list.'
        )


def _doubt_count(kind: str, count: int) -> None:
    if kind == "ACS" and count != _ACS_REPLICATES:
        warn(
            f"The ACS has {_ACS_REPLICATES} replicates, but repweights gives {count}. Check the columns; for another "
            'survey, use type="successive-difference" with mse=True.'
        )


def _doubt_scales(scale: float, is_given: bool, rscales: Floats) -> None:
    """One common `rscales` beside a scale is usually that scale again."""
    if scale == 1 or rscales[0] == 1 or np.ptp(rscales) > 0 or (is_given and not np.isclose(scale, rscales[0])):
        return
    warn(
        f"The variance is multiplied by both the scale, {scale:.6g}, and rscales, {rscales[0]:.6g}. "
        'If those are the same factor, it applies twice: leave out rscales=, or use type="other" with one of them.'
    )


def doubt_copies(kind: str, copies: Sequence[str]) -> None:
    """Where the scale follows from the number of replicates, an idle one shrinks the variance."""
    if copies and kind not in ("JK2", "JKn", "other"):
        warn(
            f"The replicate {listing(map(repr, copies))} equals the full-sample weight, and lowers the variance of "
            f'type={kind!r} by being counted. Leave it out; or, if it belongs, use type="other" with scale=.'
        )


def _doubt_halves(kind: str, rho: float | None, columns: Sequence[Floats], main: Floats, preset: str | None) -> None:
    """Plain half-samples drop about half of the rows, and Fay's none."""
    if kind not in ("BRR", "Fay"):
        return
    has_weight = main != 0
    dropped = np.mean([np.mean(column[has_weight] <= 0) for column in columns[:4]])
    if not rho and dropped == 0:
        finding = "No weight is zero in the first replicates, but half-samples drop half of the rows."
        remedy = 'If they are Fay\'s, pass type="Fay" with rho=; if they hold an fpc, type="other" with scale=.'
    elif rho and dropped > 0.3:
        finding = f"{dropped:.0%} of the replicate weights are zero, but Fay's method drops no row."
        remedy = 'Check for type="BRR".'
    else:
        return
    if preset is not None:
        remedy = f"The files of preset={preset!r} are not like this. Check that these are its replicates, as published."
    warn(f"{finding} {remedy}")


def _doubt_order(columns: Sequence[Floats], main: Floats) -> None:
    """A row's replicate weights average about its main weight, unless they are another row's."""
    if len(main) < _ENOUGH_ROWS or main.std() < 0.1 * main.mean():
        return
    average = sum(columns[1:20], columns[0])
    if np.ptp(average) > 0 and (agreement := np.corrcoef(average, main)[0, 1]) < 0.3:
        warn(
            f"The replicate weights hardly follow the full-sample weights (correlation {agreement:.2f}). "
            "Check that repweights has its rows in the data's order, and holds whole weights."
        )


def read_replicates(
    frame: pd.DataFrame,
    weights: Any,
    repweights: Any,
    kind: str,
    scale: Any,
    rscales: Any,
    rho: Any,
    mse: Any,
    combined: Any,
    df: Any,
    *,
    negative: str,
    preset: str | None,
) -> tuple[ReplicatedDesign, dict[str, str], tuple[str, ...]]:
    """The variance, and the facts and notes for the summary."""
    if weights is None:
        raise SurveyError("A replicate design needs its full-sample weights. Pass weights=.")
    main = read_weights(weights, frame, negative)
    weight_names = [term.name for term in some_terms(weights, frame.columns)] if is_formula(weights) else []
    columns = _read_columns(frame, repweights, weight_names, main)
    names = [column.name for column in columns]
    check_choice("type", kind, get_args(StoredType))
    check_choice("combined_weights", combined, (True, False))
    columns = _zero_where_weightless(columns, main)
    sums = _checked_sums(columns, main, combined, repweights, kind)
    replication, facts, notes = replication_of(names, kind, scale, rscales, rho, mse, combined, df)
    doubt_selection(names, frame.columns.tolist(), repweights, weight_names)
    values = [column.values for column in columns]
    if combined:
        rows = slice(None, None, len(main) // _ROWS_COMPARED + 1)
        offsets = _checked_offsets(np.array([column[rows] for column in values]), main[rows])
        suspects = _shifted_columns(frame, {*names, *weight_names}, rows, offsets, main[rows])
        _check_groups_agree(values, main, frame, suspects)
    _doubt_halves(kind, rho, values, main, preset)
    if combined and not is_formula(repweights):
        _doubt_order(values, main)
    return (
        ReplicatedDesign(main, Stored(values, None if combined else main, sums), replication),
        facts,
        zero_weight_notes(len(main) - int(np.count_nonzero(main))) + negative_weight_notes(main, negative) + notes,
    )


def replication_of(
    names: list[str], kind: str, scale: Any, rscales: Any, rho: Any, mse: Any, combined: Any, df: Any
) -> tuple[Replication, dict[str, str], tuple[str, ...]]:
    check_choice("type", kind, get_args(StoredType))
    check_choice("mse", mse, (None, True, False))
    check_choice("combined_weights", combined, (True, False))
    count = len(names)
    factors = _read_rscales(rscales, count, kind)
    if kind == "other" and scale is None and rscales is None:
        raise SurveyError(
            'type="other" has no formula of its own. Give scale= or rscales=, from the file\'s documentation.'
        )

    notes = []
    is_declared = df is not None
    if df is not None:
        df = check_df(df)
    elif kind == "JKn" and abs(factors.sum() - round(factors.sum())) < 1e-3 and 1 <= round(factors.sum()) < count:
        df = round(factors.sum())  # rscales of (n_h - 1) / n_h add up to the PSUs less the strata
    else:
        df = count - 1
        notes.append(
            "The design has replicates - 1 degrees of freedom. If the survey documents fewer, give the design df=."
        )
    replication = Replication(
        kind, _scale(kind, count, scale, rho), factors, kind == "ACS" if mse is None else mse, float(df), is_declared
    )
    _doubt_scales(replication.scale, scale is not None and kind not in _FIXED_SCALE, factors)
    if names[0] != _UNNAMED.format(1):  # a matrix was not picked out of a file
        _doubt_count(kind, count)
    how = "weights" if combined else "factors on the weights"
    return (
        replication,
        {"Replicates": f"{names[0]} to {names[-1]}, as {how}" + (f"; rho {rho:g}" if rho else "")},
        tuple(notes),
    )


def replicate_names(available: list[Any], repweights: Any, weight_names: list[str]) -> list[Any]:
    """The columns that a pattern, a list or a formula names; all of them, for None."""
    if isinstance(repweights, str) and not repweights.startswith("~"):
        try:
            names = [name for name in available if re.search(repweights, str(name))]
        except re.error as error:
            raise SurveyError(f"repweights={repweights!r} is not a regular expression: {error}.") from error
        if not names:
            near = [name for name in available if repweights[:3].casefold() in str(name).casefold()]
            raise SurveyError(
                f"repweights={repweights!r} matches no column. It is a case-sensitive regular expression"
                + (f"; the data have {listing(near)}." if near else ".")
            )
    else:
        names = (
            available if repweights is None else [term.name for term in some_terms(repweights, available, "repweights")]
        )
    if caught := [name for name in names if name in weight_names]:
        raise SurveyError(
            f"repweights catches the full-sample weight {caught[0]!r}, which would count as a replicate. "
            f'Narrow it, for example to "^{re.escape(caught[0])}[0-9]+$".'
        )
    if len(names) < 2:
        raise SurveyError(f"repweights gives {len(names)} column, but a variance needs at least two replicates.")
    return names


def _read_columns(frame: pd.DataFrame, repweights: Any, weight_names: list[str], main: Floats) -> list[Number]:
    if not is_formula(repweights) and not isinstance(repweights, pd.Index):
        frame = _as_table(repweights, frame.index, main)
        repweights = None
        weight_names = []
    names = replicate_names(frame.columns.tolist(), repweights, weight_names)
    # A file's replicates often lie row by row in memory; each must be one stretch for products to be fast.
    columns = [as_number(from_series(str(name), series_of(frame, name)), "for repweights") for name in names]
    return [
        column if column.values.flags.c_contiguous else Number(column.name, column.values.copy()) for column in columns
    ]


def _by_label(table: pd.DataFrame, index: pd.Index, main: Floats) -> pd.DataFrame:
    """In the data's order. Labels 0, 1, 2, ... may be the rows' own, or only what pandas gave to a matrix."""
    if table.index.equals(index):
        return table
    has_labels = table.index.is_unique and index.is_unique and index.isin(table.index).all()
    if not table.index.equals(pd.RangeIndex(len(table))):
        if not has_labels:
            raise SurveyError(
                "repweights is a frame whose index is not the data's. Pass its .to_numpy() if the rows are in the "
                "same order."
            )
        return table.loc[index]
    if not has_labels or len(table) != len(index):
        return table
    # A row's replicates average about its weight, which tells the right order wherever the weights vary.
    average = table.mean(axis=1, numeric_only=True)
    by_position = np.square(average.to_numpy(dtype=float) - main).sum()
    by_label = np.square(average.loc[index].to_numpy(dtype=float) - main).sum()
    if 2 * by_label < by_position:
        return table.loc[index]
    if 2 * by_position < by_label:
        return table
    raise SurveyError(
        "repweights has the data's index labels in another order, and the weights do not show which order is right. "
        "If the data were sorted after the replicates were made, pass repweights.loc[data.index]; if not, its "
        ".to_numpy()."
    )


def _as_table(repweights: Any, index: pd.Index, main: Floats) -> pd.DataFrame:
    if hasattr(repweights, "columns"):
        table = as_frame(repweights, "repweights")
        table = _by_label(table, index, main)
    elif np.ndim(repweights) == 2:
        matrix = np.array(repweights, order="F")  # our own copy, with each replicate in one stretch of memory
        table = pd.DataFrame(matrix, columns=[_UNNAMED.format(r + 1) for r in range(matrix.shape[1])], copy=False)
    else:
        raise SurveyError("repweights must be a regular expression, a list of columns or a matrix.")
    if len(table) != len(index):
        raise SurveyError(
            f"repweights has {len(table):,} rows, but the data have {len(index):,}. Give a column for each replicate."
        )
    return table


def _zero_where_weightless(columns: list[Number], main: Floats) -> list[Number]:
    """Rows without weight are in no estimate, so whatever their replicates hold, blanks too, counts as zero."""
    if main.all():
        return columns
    weightless = np.flatnonzero(main == 0)
    return [
        Number(column.name, np.where(main == 0, 0, column.values)) if column.values[weightless].any() else column
        for column in columns
    ]


def _checked_offsets(replicates: Floats, main: Floats) -> Floats:
    """Each row's mean replicate less its weight. They scatter about it, as they do about no other with the same sum."""
    mean = replicates.mean(axis=0)
    offsets = mean - main
    replicates -= mean
    scatter = np.einsum("rk,rk->", replicates, replicates) / (len(replicates) - 1)
    if np.square(offsets).sum() > scatter + _ROUNDING**2 * np.square(main).sum():
        raise SurveyError(
            f"The replicates lie further from the full-sample weights than from each other. {_ANOTHER_WEIGHT}"
        )
    return offsets


def _check_groups_agree(columns: list[Floats], main: Floats, frame: pd.DataFrame, suspects: list[Hashable]) -> None:
    """A main weight that was raked again shifts whole groups of rows, by too little to show in any one row.

    In a group, the replicates' totals must scatter about the main weight's. The groups tried are the data's categories.
    """
    count = len(columns)
    least = max(_LEAST_OFFSET, 2 / count)  # a paired jackknife leaves the halves that it doubles 1 / count too heavy
    if not suspects:
        return
    rows = slice(None, None, len(main) // _ROWS_GROUPED + 1)
    changes = np.array([column[rows] for column in columns]) - main[rows]
    offsets = changes.mean(axis=0)
    variances = changes.var(axis=0, ddof=1)
    # Half-samples that are not fully balanced keep one half of some stratum throughout, which is no shift.
    is_varying = offsets**2 < variances
    weights = main[rows] * is_varying
    offsets *= is_varying
    chance = max(3, special.stdtrit(count - 1, 1 - 1e-9) / np.sqrt(count))
    for name in suspects:
        if (group := _groups_of(frame[name], rows)) is None:
            continue
        shifts = np.abs(np.bincount(group, offsets))
        is_large = np.bincount(group, is_varying) >= _ENOUGH_ROWS
        for suspect in np.flatnonzero(is_large & (shifts > least * np.bincount(group, weights))):
            totals = changes @ ((group == suspect) & is_varying)
            if shifts[suspect] > chance * totals.std(ddof=1):
                raise SurveyError(
                    f"The replicates and the full-sample weights give different totals by {name!r}. {_ANOTHER_WEIGHT}"
                )


def _shifted_columns(
    frame: pd.DataFrame, weight_names: set[str], rows: slice, offsets: Floats, main: Floats
) -> list[Hashable]:
    """Those with a group whose rows' mean replicates lie to one side of their weights. Few rows show that, cheaply."""
    if np.count_nonzero(np.abs(offsets) > _LEAST_OFFSET * main) <= np.count_nonzero(main) / 2:
        return []
    rows = slice(None, None, rows.step * (len(offsets) // _ROWS_SCREENED + 1))
    offsets = offsets[:: len(offsets) // _ROWS_SCREENED + 1].copy()
    squares = offsets * offsets
    shifted: list[Hashable] = []
    for name in frame.columns.tolist():
        if str(name) in weight_names or (group := _groups_of(frame[name], rows)) is None:
            continue
        # Four standard errors of a sum whose signs are drawn by lot.
        if (np.bincount(group, offsets) ** 2 > 16 * np.bincount(group, squares)).any():
            shifted.append(name)
    return shifted


def _groups_of(column: pd.Series, rows: slice) -> Ints | None:
    """A few groups of some rows, or None if the column makes none. Missing values are a group of their own."""
    if column.dtype.kind not in "biuf":
        values = column.iloc[rows]
        if pd.api.types.infer_dtype(values) not in ("string", "categorical", "boolean"):
            return None
        codes, labels = pd.factorize(values)
        return codes + 1 if len(labels) <= _MOST_GROUPS else None
    if isinstance(column.dtype, np.dtype):
        numbers = column.to_numpy()[rows].astype(float)
    else:
        numbers = column.iloc[rows].to_numpy(dtype=float, na_value=np.nan)
    is_known = numbers == numbers
    ranked = np.sort(numbers)[: np.count_nonzero(is_known)]
    is_rising = ranked[1:] != ranked[:-1]
    if np.count_nonzero(is_rising) < _MOST_GROUPS:
        return (np.searchsorted(ranked[1:][is_rising], numbers, side="right") + 1) * is_known
    group = is_known.astype(np.intp)
    for quarter in (1, 2, 3):
        group += numbers >= ranked[quarter * len(ranked) // 4]
    return group


def check_sizes(sizes: Floats, kind: str, combined: bool) -> None:
    """`sizes` are the replicates' sums over the expected one. They must scatter about 1."""
    count = len(sizes)
    # The more replicates there are, the better their spread is known.
    chance = max(2, special.stdtrit(count - 1, 1 - 1e-6) / np.sqrt(count)) * sizes.std(ddof=1)
    # A paired jackknife may double the heavier half of every zone.
    allowed = max(chance, _ROUNDING, 1 / count if kind in ("JK2", "other") else 0)
    ratio = sizes.mean()
    if not 0.25 < ratio < 4 or abs(ratio - 1) > allowed:
        meaning = "weights" if combined else "factors on the weights"
        raise SurveyError(
            f"The replicate columns are {ratio:.4g} times the size expected of {meaning}. {_ANOTHER_WEIGHT} "
            f"Or combined_weights={not combined} is meant."
        )


def _checked_sums(columns: list[Number], main: Floats, combined: bool, repweights: Any, kind: str) -> Floats:
    main_sum = main.sum()
    with np.errstate(invalid="ignore"):
        sums = dot_products([column.values for column in columns])[:, 0]
    for position in np.flatnonzero(~np.isfinite(sums)):
        require_complete(columns[position], "a replicate weight", "Fill them in: a row that a replicate drops has 0.")
    constants, copies = [], []
    weighted = slice(None) if main.all() else np.flatnonzero(main)
    rows = np.count_nonzero(main)
    start = np.argmax(main != 0)
    for column, total in zip(columns, sums, strict=True):  # the sums rule out nearly every column without a second pass
        first = column.values[start]
        constants.append(
            first if abs(total - first * rows) <= 1e-9 * abs(total) and np.ptp(column.values[weighted]) == 0 else None
        )
        copies.append(abs(total - main_sum) <= 1e-9 * main_sum and np.array_equal(column.values, main))
    names = [column.name for column in columns]
    sizes = sums / (main_sum if combined else rows)
    check_replicate_columns(names, constants, copies, combined and np.ptp(main[weighted]) > 0, repweights)
    check_sizes(sizes, kind, combined)
    doubt_copies(kind, [name for name, is_copy in zip(names, copies, strict=True) if is_copy])
    return sums


def check_replicate_columns(
    names: list[str],
    constants: list[Any],
    copies: list[Any],
    must_vary: Any,
    repweights: Any,
) -> None:
    """For each column: its one value if constant, and whether it is the main weight."""
    by_pattern = isinstance(repweights, str)
    for name, constant, is_copy in zip(names, constants, copies, strict=True):
        if constant is not None and (by_pattern or constant == 0 or must_vary):
            raise SurveyError(
                f"repweights catches {name!r}, which is {constant:g} in every row: a flag, not a replicate. "
                'Narrow the pattern (end it with "[0-9]+$"), or list the columns.'
            )
        if by_pattern and is_copy:
            raise SurveyError(
                f"repweights catches {name!r}, which equals the full-sample weight. Narrow the pattern; "
                "or, if it really is a replicate, pass the columns as a list."
            )


def _read_rscales(rscales: Any, count: int, kind: str) -> Floats:
    if rscales is None:
        if kind == "JKn":
            raise SurveyError('type="JKn" needs rscales=: (n_h - 1) / n_h for the stratum of each replicate.')
        return np.ones(count)
    factors = pd.to_numeric(pd.Series(np.ravel(rscales)), errors="coerce").to_numpy(dtype=float, copy=True)
    if np.ndim(rscales) and len(factors) != count:
        raise SurveyError(f"rscales has {len(factors)} values, but there are {count} replicates. Give one for each.")
    if not (np.isfinite(factors) & (factors >= 0)).all() or not factors.any():
        raise SurveyError("rscales must be numbers that are not negative or missing, and not all zero.")
    return np.resize(factors, count)


def read_rho(kind: str, rho: Any) -> float:
    if kind != "Fay":
        if rho:
            raise SurveyError(f'rho= belongs to type="Fay", not to {kind!r}. Change the type, or leave rho out.')
        return 0.0
    if rho is None:
        raise SurveyError('type="Fay" needs rho=, the factor on the half-sample left out: often 0.5 (PISA) or 0.3.')
    return 0.0 if rho == 0 else check_number("rho", rho, above=0, below=1)


def _scale(kind: str, count: int, scale: Any, rho: Any) -> float:
    usual = {
        "BRR": 1 / count,
        "Fay": 1 / (count * (1 - read_rho(kind, rho)) ** 2),
        "JK1": (count - 1) / count,
        "bootstrap": 1 / (count - 1),
        "successive-difference": 4 / count,
        "ACS": 4 / count,
    }.get(kind, 1.0)
    if scale is None:
        return usual
    scale = check_number("scale", scale, above=0)
    if kind in _FIXED_SCALE and not np.isclose(scale, usual):
        raise SurveyError(
            f'type={kind!r} fixes the scale at {usual:.6g}, not {scale:g}. Leave it out, or use type="other".'
        )
    return scale
