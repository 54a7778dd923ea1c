"""Dates in files: counts with a display format, and text that spells them."""

import datetime
import re
from contextlib import suppress
from typing import Any, Literal

import numpy as np
import pandas as pd

from pysvydesign.core.errors import SurveyError
from pysvydesign.formula.dates import TIME_OF_DAY, moment_of, spelled_parts

_DAY = 86_400  # seconds
_LONGEST = 9e12  # seconds, whose microseconds still fit in 64 bits
#: The formats of each unit.
_STATA = {
    "days": r"%-?t?d.*",
    "milliseconds": r"%-?t[cC].*",
    "weeks": r"%-?t?w.*",
    "months": r"%-?t?m.*",
    "quarters": r"%-?t?q.*",
    "halves": r"%-?t?h.*",
}
_SAS = {
    "days": r"DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|(E|B|IS)8601DA"
    r"|YEAR|QTRR?|MONTH|MONNAME|WEEK[UVW]|WEEKDAY|DOWNAME|DAY|JULIAN|JULDAY|NLDATE(L|M|MD|MN|S|W|WN|YM|YQ|YR|YW)?"
    r"|EURDF(DD|DE|DN|DWN|MN|MY|WDX|WKX)",
    "seconds": r"DATETIME|(DATE|MDY)AMPM|(E|B|IS)8601D[NTZ]|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM|EURDFDT",
    "time": r"TIME|TIMEAMPM|TOD|HHMM|MMSS|(E|B|IS)8601TM",
}
_SPSS = {"seconds": r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR", "time": r"[DM]?TIME"}
_MONTHS_IN = {"months": 1, "quarters": 3, "halves": 6}
Order = Literal["ymd", "dmy", "mdy"]
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?P<zone>Z|[-+]\d\d:?\d\d)?)?", re.ASCII)
_YEAR_LAST = re.compile(
    rf"(?P<left>\d\d?)(?P<mark>[-/.]) ?(?P<right>\d\d?)(?P=mark) ?(?P<year>\d{{4}}){TIME_OF_DAY}", re.ASCII | re.I
)
_NO_CENTURY = re.compile(rf"(?:[0-3]?\d/[0-3]?\d/|[0-3]?\d-[a-z]{{3}}-)\d\d{TIME_OF_DAY}", re.ASCII | re.I)
_AS_ZEROS = str.maketrans("123456789", "0" * 9)
_EXAMPLES = '"%d/%m/%Y" for the day first or "%m/%d/%Y" for the month first'


# Stata, SPSS and SAS keep a date as a count, and only its display format says of what.


def from_seconds(seconds: pd.Series, kind: str) -> pd.Series:
    """As a "timedelta64", or a "datetime64" from 1970. In microseconds, which reach dates such as 9999-12-31."""
    values = seconds.to_numpy(dtype=float, na_value=np.nan)
    known = np.isfinite(values)
    values = np.where(known, values, 0)
    if (np.abs(values) > _LONGEST).any():
        raise SurveyError(f"Column {seconds.name!r} has a number too large for a date. Leave it out with columns=.")
    ticks = np.round(values * 1e6).astype(np.int64)
    return pd.Series(ticks.view(f"{kind}[us]")).where(known)


def as_displayed(counts: pd.Series, display: str | None, kind: str) -> pd.Series:
    """Dates, times or durations if the format shows such. A week, month, quarter or half-year is its first day."""
    if not display or counts.dtype.kind not in "iuf":
        return counts
    units = {"dta": _STATA, "sav": _SPSS, "por": _SPSS}.get(kind, _SAS)
    unit = next((unit for unit, names in units.items() if re.fullmatch(rf"({names})\d*\.?\d*", display)), None)
    if unit is None:
        return counts
    counts = counts.astype(float)
    if unit == "time":
        is_time_of_day = counts.dropna().between(0, _DAY, inclusive="left").all()
        return from_seconds(counts, "datetime64").dt.time if is_time_of_day else from_seconds(counts, "timedelta64")
    origin = np.datetime64("1582-10-14" if units is _SPSS else "1960-01-01", "us")
    return from_seconds(_seconds(counts, unit), "timedelta64") + origin


def _seconds(counts: pd.Series, unit: str) -> pd.Series:
    if unit == "seconds":
        return counts
    if unit == "milliseconds":
        return counts / 1000
    days = np.floor(counts)
    if unit == "weeks":  # Stata's year has 52, of which the last is long
        days = _days_to_month(days // 52 * 12) + days % 52 * 7
    elif unit in _MONTHS_IN:
        days = _days_to_month(days * _MONTHS_IN[unit])
    return days * _DAY


def _days_to_month(months: pd.Series) -> pd.Series:
    """Both counted from January 1960."""
    starts = np.datetime64("1960-01") + months.fillna(0).to_numpy(dtype=np.int64)
    days = (starts - np.datetime64("1960-01-01")).astype(float)
    return pd.Series(days, name=months.name).where(months.notna())


# Columns of text that spell dates. Where the day and the month could change places, the whole column decides.


def looks_like_date(text: str) -> bool:
    return any(shape.fullmatch(text) for shape in (_ISO, _YEAR_LAST, _NO_CENTURY)) or spelled_parts(text) is not None


def read_dates(name: str, cells: list[Any], order: Order | None = None) -> Any:
    """The cells as an array of dates, or None if one has no date's shape. `order` is what a layout declares."""
    head = next(filter(None, cells), None)
    if not isinstance(head, str) or not (order or looks_like_date(head) or _ISO.fullmatch(head.replace("/", "-"))):
        return None
    texts = [cell for cell in cells if cell is not None]
    if pd.api.types.infer_dtype(texts) != "string":
        return None
    shapes = set("\0".join(texts).translate(_AS_ZEROS).split("\0"))
    if (dates := _iso_dates(cells, shapes)) is not None:
        return dates
    if order is None and (dates := _year_last_dates(cells, shapes)) is not None:
        return dates
    if order is not None:
        texts = [_with_marks(text, order) for text in texts]
    if not all(map(looks_like_date, texts)):
        return None
    found = iter(_only_reading(name, texts, order))
    return pd.array(np.array([None if cell is None else next(found) for cell in cells], dtype="datetime64[us]"))


def _year_last_dates(cells: list[Any], shapes: set[str]) -> Any:
    """pandas reads those without a time, if they fit just one order of the day and the month."""
    mark = min(shapes).strip("0")[:1]
    if mark not in ("-", "/", ".") or not all(re.fullmatch(f"00?[{mark}]00?[{mark}]0000", shape) for shape in shapes):
        return None
    readings = []
    for first, second in ("dm", "md"):
        with suppress(ValueError):
            readings.append(pd.to_datetime(cells, format=f"%{first}{mark}%{second}{mark}%Y", cache=False))
    return readings[0].as_unit("us").array if len(readings) == 1 else None


def _iso_dates(cells: list[Any], shapes: set[str]) -> Any:
    """Timestamps are many, and may have zones, so numpy and pandas read them. `shapes` have 0 for every digit."""
    zoned = set()
    for shape in filter(None, shapes):
        if (match := _ISO.fullmatch(shape.replace("/", "-"))) is None:
            return None
        zoned.add(match["zone"] is not None)
    if "/" in "".join(shapes):
        cells = [cell and cell.replace("/", "-") for cell in cells]
    try:
        if zoned == {True}:
            return pd.to_datetime(cells, format="ISO8601", utc=True).as_unit("us").array
        return pd.array(np.array(cells, dtype="datetime64[us]")) if zoned == {False} else None
    except ValueError:  # such as the 31st of February, which the slower reading names
        return None


def _with_marks(text: str, order: Order) -> str:
    digits = r"(\d{4})(\d\d)(\d\d)" if order == "ymd" else r"(\d\d)(\d\d)(\d{4})"
    return re.sub(f"^{digits}$", r"\1-\2-\3", text)


def _moment(text: str, is_day_first: bool) -> datetime.datetime | None:
    if match := _YEAR_LAST.fullmatch(text):
        day, month = match.group("left", "right") if is_day_first else match.group("right", "left")
        return moment_of(match.groupdict() | {"day": day, "month": month})
    parts = spelled_parts(text)
    return None if parts is None else moment_of(parts)


def _only_reading(name: str, texts: list[str], order: Order | None) -> list[Any]:
    def doubt(text: str, reason: str) -> SurveyError:
        return SurveyError(
            f"Column {name!r} has {text!r}, which {reason}. Give the column's format in dtype=, such as {_EXAMPLES} "
            f"(%y is a year of two digits), or keep it as text with dtype={{{name!r}: str}}."
        )

    if short := next(filter(_NO_CENTURY.fullmatch, texts), None):
        raise doubt(short, "is a date without its century")
    choices = [True, False] if order is None else [order == "dmy"]
    readings = [[_moment(text, is_day_first) for text in texts] for is_day_first in choices]
    whole = [reading for reading in readings if None not in reading]
    if not whole:
        nearest = min(readings, key=lambda reading: reading.count(None))
        raise doubt(texts[nearest.index(None)], "is no date in the form of the others, and is not in missing=")
    for text, one, other in zip(texts, whole[0], whole[-1], strict=True):
        if one != other:
            raise doubt(text, "could have the day first or the month first")
    return whole[0]
