"""Labels of categories: text that remembers the numbers behind it, and numbers written as R writes them."""

import math
from typing import Any, Self

import numpy as np
import pandas as pd


class ValueLabel(str):
    """A file's label for a number. It is the category itself, so merges, filters and renames keep the number."""

    code: float
    #: Whether it reads like "Refused", so that it is missing wherever a number is needed.
    means_missing: bool

    def __new__(cls, text: str, code: float = math.nan, means_missing: bool = False) -> Self:
        label = super().__new__(cls, text)
        label.code = code
        label.means_missing = means_missing
        return label


class BinLabel(str):
    """R's label for a bin of `cut`, such as "(0,50]", with the attributes of its exact pandas Interval."""

    interval: pd.Interval | None

    def __new__(cls, text: str, interval: pd.Interval | None = None) -> Self:
        label = super().__new__(cls, text)
        label.interval = interval
        return label

    def __getattr__(self, name: str) -> Any:
        if name in ("left", "right", "mid", "length", "closed"):
            return getattr(self.interval, name)
        raise AttributeError(name)


def file_codes(labels: pd.Index) -> np.ndarray | None:
    """The numbers that a file gave these labels, if it gave one to each."""
    if len(labels) and labels.dtype == object and all(isinstance(label, ValueLabel) for label in labels):
        return np.array([label.code for label in labels], dtype=float)
    return None


def as_intervals(labels: pd.Index) -> pd.Index:
    """The labels of `cut` as an IntervalIndex. Any others come back as they are."""
    if len(labels) and labels.dtype == object and all(isinstance(label, BinLabel) for label in labels):
        return pd.IntervalIndex([label.interval for label in labels])
    return labels


def label_text(label: object) -> str:
    """A label as people write it: codes that were read as floats lose their ".0"."""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def _is_mixed(labels: Any) -> bool:
    return labels.dtype == object and pd.api.types.infer_dtype(labels) in ("mixed", "mixed-integer")


def _as_text(labels: Any) -> pd.Index:
    return pd.Index(labels, dtype=object, tupleize_cols=False).map(label_text, na_action="ignore")


def in_order(labels: Any, levels: pd.CategoricalDtype | None = None) -> Any:
    """An Index or an array of labels, made to sort as their `levels` do, or else as they first appear.

    Labels of several types become text, since Arrow takes only one. Numbers that sort so already stay numbers.
    """
    if _is_mixed(labels) or (levels is not None and _is_mixed(levels.categories)):
        labels = _as_text(labels)
        levels = levels and pd.CategoricalDtype(_as_text(levels.categories).unique(), levels.ordered)
    if levels is None:
        codes, found = pd.factorize(labels)
        levels = pd.CategoricalDtype(found)
    else:
        codes = levels.categories.get_indexer(labels)
        if codes.min() < 0:
            return labels
    if levels.categories.inferred_type != "string" and levels.categories.is_monotonic_increasing:
        return labels
    return pd.Categorical.from_codes(codes, dtype=levels, validate=False)


def r_text(label: object) -> str:
    """A value as R's `as.character` writes it."""
    if isinstance(label, bool | np.bool_):
        return str(label).upper()
    if isinstance(label, pd.Timestamp):
        return label.tz_localize(None).isoformat(" ").removesuffix(" 00:00:00")
    if not isinstance(label, float):
        return str(label)
    if math.isinf(label):
        return str(label).replace("inf", "Inf")
    rounded = float(f"{label:.15g}") + 0.0  # adding zero takes the sign off -0
    fixed = np.format_float_positional(rounded, trim="-")
    # R writes 100000 as "1e+05" if it is a double, but not if it is an integer. A code is the likelier.
    if rounded.is_integer() and abs(rounded) < 1e15:
        return fixed
    return min(fixed, np.format_float_scientific(rounded, trim="-"), key=len)
