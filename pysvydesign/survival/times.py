"""Reads survival times: the response `Surv(...)`, and the times at which results are asked for."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysvydesign.calls.tallies import as_binary
from pysvydesign.core.arrays import Floats
from pysvydesign.core.errors import SurveyError
from pysvydesign.estimates.layout import Points
from pysvydesign.formula.columns import Column, Factor, Number, as_number
from pysvydesign.formula.terms import Term
from pysvydesign.models.frame import ModelFormula, refuse_rows
from pysvydesign.survival.risk_sets import Spells, TimeScale, tie_times

SURV_SLOTS = ("time", "time2", "event")
_SURV = 'Write "Surv(time, event)", or "Surv(start, stop, event)" for delayed entry, on the left of ~.'


def surv_arguments(response: Term) -> dict[str, Term]:
    """By name. As in R, those without one fill the slots that are left."""
    named = {keyword: term for keyword, term in response.arguments if keyword}
    unnamed = [term for keyword, term in response.arguments if not keyword]
    return named | dict(zip([slot for slot in SURV_SLOTS if slot not in named], unnamed, strict=False))


def survival_columns(formula: ModelFormula) -> list[Column]:
    """The start, the stop and the event of Surv(), which has R's arguments. Each is there only if it was given."""
    response = formula.response
    if response.function != "Surv":
        raise SurveyError(f"{response.name!r} is not a survival time. {_SURV}")
    named = surv_arguments(response)
    if not set(named) <= set(SURV_SLOTS) or not 1 <= len(response.arguments) <= 3:
        raise SurveyError(f"Only right-censored times are modelled. {_SURV}")
    if "time" not in named:
        raise SurveyError(f"{response.name!r} has no time. {_SURV}")
    columns = [formula.evaluator.column(named[slot]) for slot in SURV_SLOTS if slot in named]
    if len(columns) > 1:
        columns[-1] = as_event(columns[-1], formula.state.eligible)
    return columns


def as_event(column: Column, rows: Any) -> Column:
    """As in R, 1 and 2 stand for censored and failed."""
    if isinstance(column, Factor):
        return column
    values = column.values if rows is None else column.values[rows]
    seen = set(np.unique(values[~np.isnan(values)]).tolist())
    if 2 in seen and seen <= {1, 2}:
        return replace(column, name=f"{column.name} = 2", values=column.values - 1)
    return column


def _is_duration(column: Column) -> bool:
    return isinstance(column, Factor) and column.labels.dtype.kind == "m"


def in_days(column: Column) -> Number:
    """Durations become days, and numbers stay as they are."""
    if isinstance(column, Factor) and _is_duration(column):
        days = np.asarray(pd.TimedeltaIndex(column.labels) / pd.Timedelta(days=1))
        return Number(column.name, column.by_row(days, np.nan))
    return as_number(column, "for a time (subtract dates first)")


def _read_time(column: Column) -> Floats:
    values = in_days(column).values
    refuse_rows(values < 0, f"The time {column.name!r} is negative", ". Recode any codes for missing.")
    return values


def spells_of(columns: list[Column]) -> tuple[Spells, dict[str, str]]:
    """The spells, and facts that say what they are."""
    times = columns[: max(len(columns) - 1, 1)]
    first = times[0]
    last = times[-1]
    if _is_duration(first) != _is_duration(last):
        raise SurveyError(
            f"Only one of {first.name!r} and {last.name!r} holds durations, so their units may differ. "
            "Divide that one by its unit, such as pandas.Timedelta(days=1)."
        )
    # Entries are tied with exits too, since that decides who is at risk.
    tied, tolerance = tie_times(np.stack([_read_time(column) for column in times]))
    scale = TimeScale(last.name, tolerance, _is_duration(last))
    facts = {"Time": last.name + ", in days" * scale.is_duration}
    stop = tied[-1]
    start = np.full(len(stop), -np.inf)
    if len(times) == 2:
        start = tied[0]
        facts["Entry"] = first.name
        problem = f"Follow-up ends ({last.name}) at or before its start ({first.name})"
        refuse_rows(stop <= start, problem, ". Correct those times, or leave the rows out with subset=.")
    if len(columns) == 1:
        return Spells(start, stop, np.ones(len(start), dtype=bool), scale), facts | {"Event": "every row"}
    name, event = as_binary(columns[-1])
    remedy = f'. Write a condition, such as "Surv({last.name}, {columns[-1].name} == 1)".'
    refuse_rows((event != 0) & (event != 1), f"The event {name!r} is neither 0 nor 1", remedy)
    return Spells(start, stop, event == 1, scale), facts | {"Event": name}


def as_times(times: Any, argument: str, scale: TimeScale) -> Any:
    """Durations become days, and anything else stays as it is."""
    flat = np.ravel(np.asarray(times, dtype=None if hasattr(times, "dtype") else object))
    if pd.api.types.infer_dtype(flat) not in ("timedelta", "timedelta64"):
        return times
    if not scale.is_duration:
        raise SurveyError(f"{argument} holds durations, but {scale.name!r} holds numbers. Give numbers in its unit.")
    return np.reshape(np.asarray(pd.to_timedelta(flat) / pd.Timedelta(days=1)), np.shape(times))


def read_times(times: Any, argument: str, scale: TimeScale) -> Points:
    points = Points.read(as_times(times, argument, scale), argument)
    if points.rising[0] < 0 or np.isinf(points.rising[-1]):
        raise SurveyError(f"{argument} must hold times that are finite and not negative.")
    return points
