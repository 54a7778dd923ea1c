"""Reads poverty lines: fixed or a share of the median, one or several, for all domains or for each."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from pysvydesign.arrays import Floats
from pysvydesign.errors import SurveyError, check_choice, check_number, listing, warn
from pysvydesign.estimators.measures import MEDIAN, Anchor, Source
from pysvydesign.formula.symbol import Symbol
from pysvydesign.results.layout import Context

WhoseMedian: TypeAlias = Literal["overall", "domain"]

_BY_ROW = 'For a line in each row, name its column, as in svypoverty("~y", design, line="~z").'
_MOST_SHARE = 5


@dataclass(frozen=True)
class Lines:
    values: Floats  # (domains, lines)
    se: Floats
    description: str
    #: The shares of the median, for relative lines; and that median, if all domains have the same.
    shares: Floats | None = None
    anchor: Anchor | None = None

    @property
    def defining(self) -> str:
        """What must be the same in results that are pooled."""
        if self.shares is not None:
            whose = "the" if self.anchor is not None else "the domain's"
            return f", for z = {listing(f'{own:g}' for own in self.shares)} of {whose} median"
        if (self.values != self.values[0]).any():
            return ""
        return f", for z = {listing(f'{own:.7g}' for own in self.values[0])}"

    @property
    def labels(self) -> tuple[str, Floats] | None:
        """The name and values of the column that tells several lines apart."""
        if self.values.shape[1] == 1:
            return None
        return ("at", self.values[0]) if self.shares is None else ("share", self.shares)


def _positive_numbers(argument: str, given: Any) -> Floats:
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    numbers = np.array([check_number(argument, value, above=0) for value in values])
    if not len(numbers) or len(np.unique(numbers)) < len(numbers):
        raise SurveyError(f"{argument} must be one number, or a list of different numbers.")
    return numbers


def _line_of_each_domain(line: Mapping[Any, float] | pd.Series, context: Context) -> Floats:
    if not context.domains:
        raise SurveyError(f"A Series or dict in line= gives each domain's line, but there is no by=. {_BY_ROW}")
    given = pd.Series(line)
    # Row numbers would pass for the labels of domains that are numbered.
    is_numbered = isinstance(line, pd.Series) and line.index.dtype.kind in "iu" and line.index.name is None
    if is_numbered and len(given) >= max(context.n.sum(), len(context.n) + 1):
        raise SurveyError(
            f"A Series in line= gives each domain's line, but this one seems to have a value for each row. {_BY_ROW} "
            "If its index does hold domains, name it after the variable of by=."
        )
    names = list(context.domains)
    if not given.index.is_unique:
        raise SurveyError("line= has more than one line for a domain. Keep one.")
    if set(given.index.names) <= set(names):
        names = list(given.index.names)
    labels = [context.domains[name].tolist() for name in names]
    keys = labels[0] if len(labels) == 1 else list(zip(*labels, strict=True))
    by_label = dict(given.items())
    if lacking := [key for key in keys if key not in by_label]:
        raise SurveyError(
            f"line= has no line for {listing(map(repr, lacking))}. Its labels must be those of {listing(names)}."
        )
    return np.array([[check_number("The poverty line", by_label[key], above=0)] for key in keys])


def _fixed(line: Any, context: Context) -> Lines:
    if isinstance(line, str | Symbol):
        raise SurveyError(
            f"An estimated distribution knows no rows, so it takes no line for each. {_BY_ROW} Or estimate the "
            'distribution of "~I(y / z)", and pass line=1.'
        )
    if isinstance(line, Mapping | pd.Series):
        values = _line_of_each_domain(line, context)
        return Lines(values, np.zeros(values.shape), "fixed, one for each domain")
    given = _positive_numbers("The poverty line", line)
    values = np.tile(given, (len(context.n), 1))
    return Lines(values, np.zeros(values.shape), f"{listing(f'{own:.7g}' for own in given)}, fixed")


def doubt_units(lines: Lines, sampled: Floats) -> None:
    """A percentage that was given for a share, or a share for a line."""
    if lines.shares is not None:
        if lines.shares.max() > _MOST_SHARE:
            warn(f"share={lines.shares.max():g} is that many times the median. Write 60% as share=0.6.")
    elif 0.1 <= lines.values.max() < 1 and np.median(sampled) > 100:
        warn(f"line={lines.values.max():g} is in the variable's own units. For a share of the median, use share=.")


def read_lines(line: Any, share: Any, median: WhoseMedian, source: Source, context: Context) -> Lines:
    check_choice("median", median, get_args(WhoseMedian))
    if line is not None:
        if share is not None or median != "overall":
            raise SurveyError("Give a fixed line= or a share= of the median=, not both.")
        return _fixed(line, context)
    shares = _positive_numbers("share", 0.6 if share is None else share)
    spelled = listing(f"{own:g}" for own in shares)
    if median == "domain":
        medians = source.measure(MEDIAN)
        if (bad := np.flatnonzero(medians.estimate <= 0)).size:
            raise SurveyError(
                f"The median is not positive in {context.describe_some(bad)}, so a share of it is no poverty line. "
                "Give a fixed line=."
            )
        se = np.sqrt(medians.variance if medians.mse is None else medians.mse)
        description = f"{spelled} of each domain's own median, whose error is counted"
        return Lines(np.outer(medians.estimate, shares), np.outer(se, shares), description, shares)
    anchor = source.anchor()
    if not anchor.value > 0:
        raise SurveyError(f"The median is {anchor.value:g}, so a share of it is no poverty line. Give a fixed line=.")
    each = np.tile(shares, (len(context.n), 1))
    lines = listing(f"{own:.7g}" for own in shares * anchor.value)
    description = f"{lines}: {spelled} of the median, whose error is counted"
    return Lines(each * anchor.value, each * np.sqrt(anchor.measured().variance[0]), description, shares, anchor)
