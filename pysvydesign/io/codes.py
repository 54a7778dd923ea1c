"""A column's value labels, its missing codes, and the type that `dtype=` asks for."""

import numbers
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.core.errors import SurveyError, listing, suggestion, warn
from pysvydesign.formula.integers import is_past_floats
from pysvydesign.formula.labels import ValueLabel, label_text

SOUNDS_MISSING = re.compile(
    r"know|refus|missing|unknown|inappl|not (stated|appl|ascert|asked|report|in univ)|no (answer|response)"
    r"|^n/?a$|^dk|^n\.?i\.?u\b",
    re.IGNORECASE,
)
#: A label that says only that there is no value, after any code of its own. "N/A or none" may be a true zero.
SAYS_MISSING = re.compile(
    r"(?:[-+(\[]*\d+[.:)\]=]\s*)?(?:(?:n\.?i\.?u|n/a|dk|missing|unknown|blank|inapplicable|no (?:answer|response)"
    r"|refus(?:ed|al)(?: to answer)?|(?:don.?t|doesn.?t|do not|does not) know"
    r"|not (?:in universe|applicable|ascertained|asked|known|reported|stated))(?:\([^()]*\)|[\s.,/-]|\bor\b)*)+",
    re.IGNORECASE,
)
_SOUNDS_TOP_CODED = re.compile(r"\+|\b(more|over|above|older|top)", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_NINES = re.compile(r"9+(\.9*)?[5-9]")
_KINDS: dict[Any, str] = dict.fromkeys([str, "str", "string", "text", object], "text")


@dataclass
class Coded:
    """A file's columns as it stores them."""

    columns: dict[str, pd.Series]
    variable_labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    #: Each column's SAS format, under which a catalog files its value labels.
    formats: dict[str, str] = field(default_factory=dict)


def choose_columns(available: Sequence[str], wanted: Sequence[str] | None) -> list[str]:
    known = set(available)
    for name in wanted or ():
        if name not in known:
            raise SurveyError(f"The file has no column {name!r}.{suggestion(name, available)}")
    return list(available if wanted is None else dict.fromkeys(wanted))


def listed_for(option: Any, name: str) -> list[Any]:
    """A column's entries in an option that is one list for all columns, or a dict of lists."""
    entries = option.get(name) if isinstance(option, Mapping) else option
    if entries is None:
        return []
    return list(entries) if pd.api.types.is_list_like(entries) else [entries]


def as_code(value: Any) -> Any:
    """One form for 99, 99.0, "99" and "099"."""
    if isinstance(value, str):
        text = value.strip()
        # Digits past a float's would make distinct identifiers equal.
        return float(text) if len(text.lstrip("0")) <= 15 and _NUMBER.fullmatch(text) else text
    return value


def without_echoes(labels: dict[Any, str]) -> dict[Any, str]:
    """A codebook may label the age 34 as "34", which makes no category of it."""
    return {code: label for code, label in labels.items() if label and as_code(label) != as_code(code)}


def decode(
    coded: Coded, missing: Any, not_missing: Any, use_labels: bool | list[str], kinds: dict[str, str | None]
) -> pd.DataFrame:
    """A list in `use_labels` names the columns that become categories, whatever share of them is labelled.

    A column that `kinds` gives a type keeps its codes.
    """
    if isinstance(use_labels, list) and (bare := [name for name in use_labels if not coded.value_labels.get(name)]):
        raise SurveyError(f"{listing(bare)} has no value labels in the file. Leave it out of value_labels=.")
    columns = {}
    suspects = []
    for name, values in coded.columns.items():
        labels = coded.value_labels.get(name, {})
        declared = {as_code(code) for code in listed_for(missing, name)}
        if isinstance(missing, Mapping):
            _warn_of_misspelling(name, values, labels, declared)
        declared |= {as_code(code) for code, label in labels.items() if label.strip() in declared}
        if not isinstance(values.index, pd.RangeIndex) or (values.index.start, values.index.step) != (0, 1):
            values = values.reset_index(drop=True)
        values = _without(values, declared)
        labels = {code: label for code, label in labels.items() if as_code(code) not in declared}
        if labels and use_labels is not False and kinds[name] in (None, "number"):
            is_chosen = name in use_labels if isinstance(use_labels, list) else _is_mostly_labelled(values, labels)
            kept = {as_code(code) for code in listed_for(not_missing, name)}
            judged = {code: label for code, label in labels.items() if kept.isdisjoint([as_code(code), label.strip()])}
            non_answers, odd = _sift_codes(values, labels, judged)
            if is_chosen and kinds[name] is None:
                values = _as_categories(values, labels, non_answers)
            else:
                values = _without(values, non_answers)
                if odd:
                    suspects.append(f"{name}: {', '.join(f'{label_text(code)} ({labels[code]})' for code in odd)}")
        columns[name] = values
    if suspects:
        warn(
            f"Some measurements have labelled codes that may not be answers, but count as numbers: "
            f"{listing(suspects)}. Declare them in missing=, or confirm them in not_missing=."
        )
    frame = pd.DataFrame(columns, copy=True)  # in few blocks, or pandas would warn at the next new column
    frame.attrs["variable_labels"] = {
        name: label for name, label in coded.variable_labels.items() if label and name in columns
    }
    return frame


def _warn_of_misspelling(name: str, values: pd.Series, labels: dict[Any, str], declared: set[Any]) -> None:
    """A label that is nearly right would leave its code among the answers."""
    known = [label.strip() for label in labels.values()]
    if isinstance(values.dtype, pd.CategoricalDtype):
        known += [str(category).strip() for category in values.cat.categories]
    for text in sorted(code for code in declared if isinstance(code, str)):
        if text in known or text in labels:
            continue
        hint = suggestion(text, [label for label in known if label not in declared])
        if labels and not hint and declared.isdisjoint([*known, *labels]):
            hint = f" Its labels are {listing(map(repr, known))}."
        if hint and not values.isin([text]).any():
            warn(f"missing= names {text!r}, which is not a label of {name!r}, so it made nothing missing.{hint}")


def masked(values: pd.Series, gaps: pd.Series) -> pd.Series:
    if gaps.any() and is_past_floats(values):
        values = values.convert_dtypes()
    return values.mask(gaps)


def _without(values: pd.Series, declared: set[Any]) -> pd.Series:
    if not declared:
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_categories(
            [category for category in values.cat.categories if as_code(category) in declared]
        )
    if values.dtype.kind in "iuf":
        return masked(values, values.isin([code for code in declared if isinstance(code, numbers.Real)]))
    if values.dtype.kind == "M":
        moments = [pd.to_datetime(code, errors="coerce") for code in declared if not isinstance(code, numbers.Real)]
        return values.mask(values.dt.tz_localize(None).isin(moments))
    if values.dtype.kind == "b":
        return values
    return values.mask(values.map(as_code).isin(declared))


def _is_mostly_labelled(values: pd.Series, labels: dict[Any, str]) -> bool:
    """A measurement's labels name fewer than two thirds of the values that occur."""
    seen = values.dropna().unique().tolist()
    return bool(seen) and sum(code in labels for code in seen) >= 2 / 3 * len(seen)


def _sift_codes(values: pd.Series, labels: dict[Any, str], judged: dict[Any, str]) -> tuple[set[Any], list[Any]]:
    """Of the `judged` codes: those that are no answer, and those in use that might not be.

    A label settles it if it says so outright, or if it hints at it and the code lies where no measurement would.
    """
    if values.dtype.kind not in "iuf":
        return set(), []
    seen = np.unique(values.dropna().to_numpy(dtype=float))
    present = set(seen.tolist())
    used = [code for code in labels if code in present]
    hinted = {code for code in used if SOUNDS_MISSING.search(labels[code])}
    are_codes = _is_mostly_labelled(values, labels)  # among which distance alone means nothing
    others = np.setdiff1d(seen, list(hinted) if are_codes else used)
    apart = {code for code in used if (code in hinted or not are_codes) and _stands_apart(code, labels[code], others)}
    non_answers = {code for code, label in judged.items() if SAYS_MISSING.fullmatch(label.strip())} | (
        hinted & apart & set(judged)
    )
    doubtful = (hinted | apart) - non_answers
    return non_answers, [code for code in judged if code in doubtful]


def _stands_apart(code: float, label: str, others: Any) -> bool:
    """Whether the code lies where no measurement would. `others` are the distinct values without a label."""
    if len(others) < 2 or others[0] <= code <= others[-1]:
        return False
    gap = max(others[0] - code, code - others[-1])
    if code < 0 <= others[0]:
        return True
    if code != 0 and gap > others[-1] - others[0]:  # 0 for "none" is a true amount, however far from the rest
        return True
    is_nines = code > others[-1] and _NINES.fullmatch(label_text(float(code))) and not _SOUNDS_TOP_CODED.search(label)
    return bool(is_nines and gap > 2 * np.median(np.diff(others[-11:])))


def _as_categories(values: pd.Series, labels: dict[Any, str], non_answers: set[Any]) -> pd.Series:
    seen = sorted(values.dropna().unique().tolist())
    is_text = bool(seen) and isinstance(seen[0], str)
    between = [code for code in labels if seen and isinstance(code, str) == is_text and seen[0] <= code <= seen[-1]]
    codes = sorted({*seen, *between})
    plain = [labels.get(code, "").strip() or label_text(code) for code in codes]
    counts = Counter(plain)
    names = [
        f"{name} ({label_text(code)})" if counts[name] > 1 else name for code, name in zip(codes, plain, strict=True)
    ]
    categories = pd.Index(names)
    if not is_text:
        numbered = [ValueLabel(name, float(code), code in non_answers) for code, name in zip(codes, names, strict=True)]
        categories = pd.Index(numbered, dtype=object)
    positions = pd.Index(codes).get_indexer(values.astype(object))
    return pd.Series(pd.Categorical.from_codes(positions, categories, ordered=True))


# Dates as pandas dates, and the types that `dtype=` asks for.


_KINDS |= dict.fromkeys([float, int, "float", "int", "float64", "int64", "number", np.float64, np.int64], "number")


def kind_for(dtype: Any, name: str) -> str | None:
    """One of "text", "number", a format of dates, or None to go by the cells."""
    asked = dtype.get(name) if isinstance(dtype, Mapping) else dtype
    if asked is None or is_date_format(asked):
        return asked
    if not isinstance(asked, str | type) or asked not in _KINDS:
        raise SurveyError(f'dtype takes str, float, or a format of dates such as "%d/%m/%Y", not {asked!r}.')
    return _KINDS[asked]


def is_date_format(kind: Any) -> bool:
    return isinstance(kind, str) and "%" in kind


def converted(name: str, values: pd.Series, kind: str | None) -> pd.Series:
    """For a column that the file gave a type."""
    if kind is None:
        is_dates = values.dtype == object and pd.api.types.infer_dtype(values) in ("date", "datetime")
        return _in_microseconds(values) if is_dates else values
    if kind == "text":
        return values.astype(object).map(label_text, na_action="ignore").infer_objects()
    if kind == "number" and values.dtype.kind in "iuf":
        return values
    if is_date_format(kind) and values.dtype.kind == "M":
        return values
    texts = converted(name, values, "text")
    if kind == "number":
        found = values.astype(float) if values.dtype.kind == "b" else pd.to_numeric(texts, errors="coerce")
    else:
        try:
            found = pd.to_datetime(texts, format=kind, errors="coerce", utc="%z" in kind)
        except ValueError as error:
            raise SurveyError(f"dtype={kind!r} is not a format of dates ({error}).") from error
    if (unread := found.isna() & values.notna()).any():
        row = int(np.argmax(unread))
        raise not_of_kind(name, texts.iloc[row], f"in row {row + 1:,}", kind)
    return found


def not_of_kind(name: str, cell: Any, where: str, kind: str) -> SurveyError:
    wanted = "a number" if kind == "number" else f"a date of the form {kind}"
    return SurveyError(
        f"Column {name!r} has {cell!r} {where}, which is not {wanted}. Declare it in missing=, or change the "
        "column's type with dtype=."
    )


def _in_microseconds(values: pd.Series) -> pd.Series:
    """Which reach dates such as 9999-12-31."""
    return pd.Series(np.array(values.where(values.notna(), None).tolist(), dtype="datetime64[us]"), values.index)
