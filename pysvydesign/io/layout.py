"""Where each column of a fixed-width file lies, and the cells that it cuts from the lines."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Literal

import numpy as np
import pandas as pd

from pysvydesign.errors import SurveyError, warn
from pysvydesign.io.codes import as_code, choose_columns, listed_for
from pysvydesign.io.encodings import decode_text
from pysvydesign.io.source import damaged


@dataclass(frozen=True)
class Span:
    """`first` and `last` count from 1 and are both included, as in a codebook."""

    first: int
    last: int
    #: Places after a decimal point that the file leaves out.
    decimals: int = 0
    #: None leaves it to the cells.
    kind: Literal["text", "number"] | None = None


@dataclass
class Layout:
    spans: dict[str, Span]
    variable_labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    formats: dict[str, str] = field(default_factory=dict)
    encoding: str | None = None

    @classmethod
    def given(cls, places: Mapping[str, Any]) -> "Layout":
        spans = {}
        for name, place in places.items():
            ends = list(place) if isinstance(place, tuple | list) else [place, place]
            are_whole = all(isinstance(own, numbers.Integral) and int(own) >= 0 for own in ends)
            if not (are_whole and len(ends) in (2, 3) and 1 <= ends[0] <= ends[1]):
                raise SurveyError(
                    f"layout gives {place!r} for {name!r}. Give its first and last character, counted from 1, as "
                    "(1, 4); or with implied decimal places, as (5, 12, 2)."
                )
            spans[name] = Span(ends[0], ends[1], ends[2], "number") if len(ends) == 3 else Span(*ends)
        if not spans:
            raise SurveyError('layout names no column. Write, for example, {"age": (1, 2), "weight": (3, 10, 2)}.')
        return cls(spans)

    def cut(
        self, content: bytes, columns: Sequence[str] | None, encoding: str | None, skip_footer: int
    ) -> tuple[dict[str, Any], list[int]]:
        """The chosen columns' cells, and the line of each row."""
        chosen = choose_columns(list(self.spans), columns)
        text = decode_text(content, encoding or self.encoding).replace("\r\n", "\n").replace("\r", "\n")
        numbered = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
        numbered = numbered[: max(len(numbered) - skip_footer, 0)]
        if not numbered:
            raise SurveyError("The file is empty.")
        lines: list[Any] = [line for _, line in numbered]
        # SAS counts bytes. That shows in UTF-8 where lines are equally long in bytes, but not in characters.
        if not text.isascii() and len(set(map(len, lines))) > 1 and len({len(own.encode()) for own in lines}) == 1:
            lines = [line.encode() for line in lines]
        self._check_lengths([len(line) for line in lines], numbered[-1][0])
        return {name: _cells(lines, self.spans[name]) for name in chosen}, [number for number, _ in numbered]

    def warn_of_unscaled_codes(self, columns: Mapping[str, pd.Series], missing: Any) -> None:
        """A codebook may give a missing code as it is written, 9999, where the column now holds 99.99."""
        for name, values in columns.items():
            span = self.spans[name]
            if not span.decimals:
                continue
            declared = [as_code(code) for code in listed_for(missing, name)]
            for code in declared:
                if not (isinstance(code, numbers.Real) and float(code).is_integer()):
                    continue
                written = f"{float(code):.0f}"
                # A short code in a list for all columns, such as 99, is not meant for a weight of 0.99.
                is_meant = isinstance(missing, Mapping) or len(written) > span.last - span.first
                scaled = _with_point(written, span.decimals)
                if is_meant and float(scaled) not in declared and values.isin([float(scaled)]).any():
                    warn(
                        f"Column {name!r} has implied decimal places, so {written} was read as {scaled}, which "
                        f"counts as a number. If it means missing, declare {scaled} in missing=."
                    )

    def _check_lengths(self, lengths: list[int], last_line: int) -> None:
        """Lines may lack trailing blanks; but not the last alone, and not all of them a whole column."""
        name, span = max(self.spans.items(), key=lambda pair: pair[1].last)
        if max(lengths) < span.first:
            raise SurveyError(
                f"The layout puts {name!r} at {span.first:,} to {span.last:,}, but the longest line has "
                f"{max(lengths):,} characters. Check that it is this file's layout."
            )
        if len(lengths) > 1 and lengths[-1] < span.last <= min(lengths[:-1]):
            raise damaged(f"line {last_line:,} has {lengths[-1]:,} of {span.last:,} characters")


def _cells(lines: list[Any], span: Span) -> Any:
    start = span.first - 1
    codes, distinct = pd.factorize(np.array([line[start : span.last] for line in lines], dtype=object))
    cells = [cell.decode(errors="replace") if isinstance(cell, bytes) else cell for cell in distinct]
    if span.decimals:
        cells = [_with_point(cell.strip(), span.decimals) for cell in cells]
    return np.array(cells, dtype=object)[codes]


def _with_point(cell: str, decimals: int) -> str:
    """As in SAS, a point that is written wins over the implied one."""
    return f"{Decimal(cell).scaleb(-decimals):f}" if cell.removeprefix("-").removeprefix("+").isdecimal() else cell
