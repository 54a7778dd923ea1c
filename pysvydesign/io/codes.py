"""Value labels and missing codes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.errors import SurveyError, listing, suggestion, warn
from pysvydesign.formula.operations import label_text

_SOUNDS_MISSING = re.compile(
    r"know|refus|missing|unknown|not (stated|appl|ascert|asked|report|in univ)|no answer|^n/?a$|^dk", re.I
)


@dataclass
class Coded:
    """A file's columns as it stores them."""

    frame: pd.DataFrame
    variable_labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)


def choose_columns(available: Sequence[str], wanted: Sequence[str] | None) -> list[str]:
    for name in wanted or ():
        if name not in available:
            raise SurveyError(f"The file has no column {name!r}.{suggestion(name, available)}")
    return list(available if wanted is None else dict.fromkeys(wanted))


def missing_for(missing: Any, name: str) -> list[Any]:
    codes = missing.get(name) if isinstance(missing, Mapping) else missing
    return [] if codes is None else list(codes) if pd.api.types.is_list_like(codes) else [codes]


def decode(coded: Coded, missing: Any, use_labels: bool) -> pd.DataFrame:
    if isinstance(missing, Mapping):
        choose_columns(list(coded.frame.columns), list(missing))
    columns, suspects = {}, []
    for name, values in coded.frame.reset_index(drop=True).items():
        labels, declared = coded.value_labels.get(name, {}), missing_for(missing, name)
        declared += [code for code, label in labels.items() if label in declared]
        if declared:
            values = values.mask(values.isin(declared))
            if isinstance(values.dtype, pd.CategoricalDtype):
                values = values.cat.remove_categories([own for own in values.cat.categories if own in declared])
        if labels and use_labels and (categories := _as_categories(values, labels, declared)) is not None:
            values = categories
        elif use_labels:
            odd = [
                f"{label_text(code)} ({label})"
                for code, label in labels.items()
                if _SOUNDS_MISSING.search(label) and (values == code).any()
            ]
            suspects += [f"{name}: {', '.join(odd)}"] if odd else []
        columns[name] = values
    if suspects:
        warn(
            f"Some measurements have codes that sound missing but count as numbers: {listing(suspects)}. "
            "Declare them in missing=."
        )
    frame = pd.DataFrame(columns, copy=False)
    frame.attrs["variable_labels"] = {
        name: label for name, label in coded.variable_labels.items() if label and name in columns
    }
    return frame


def _as_categories(values: pd.Series, labels: dict[Any, str], declared: list[Any]) -> pd.Series | None:
    """None for a measurement: one whose labels name fewer than two thirds of the values that occur."""
    seen = sorted(values.dropna().unique().tolist())
    if not seen or sum(code in labels for code in seen) < 2 / 3 * len(seen):
        return None
    between = [
        code for code in labels if isinstance(code, str) == isinstance(seen[0], str) and seen[0] <= code <= seen[-1]
    ]
    codes = sorted({*seen, *between} - set(declared))
    names = [labels.get(code, "").strip() or label_text(code) for code in codes]
    names = [
        f"{name} ({label_text(code)})" if names.count(name) > 1 else name
        for code, name in zip(codes, names, strict=True)
    ]
    return pd.Series(pd.Categorical.from_codes(pd.Index(codes).get_indexer(np.asarray(values)), names, ordered=True))
