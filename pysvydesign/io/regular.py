"""The body of a delimited file whose rows are all alike, parsed by pandas.

pandas pads a short row, drops an identifier's zeros and forgets the lines. So the places of the delimiters are
checked first, and a column is left to `cells` unless it is plainly numbers, ISO dates, or words.
"""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pysvydesign.core.arrays import Ints
from pysvydesign.core.threads import in_threads
from pysvydesign.io.cells import Choices, ParsedColumn, all_tidied, is_plain_text, looks_numeric, marks_of
from pysvydesign.io.codes import kind_for
from pysvydesign.io.delimited import Delimited

_Guess = Literal["numbers", "dates", "words"]
_QUOTE, _NEWLINE, _SPACE, _ZERO = b'"\n 0'
_WIDE_SPACES = [space for space in map(chr, range(0x80, 0x3001)) if space.isspace()]
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)
_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_GLANCE = 10  # rows
_SAMPLE = 1_000  # rows
_BLOCK = 1 << 18  # bytes, which stay in the cache
#: Before 3.1, pandas' default can miss a number's last digit.
_EXACT: Any = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


def _places_of(data: NDArray[np.uint8], wanted: bytes) -> Ints:
    def of_block(number: int) -> Ints:
        block = data[number * _BLOCK : (number + 1) * _BLOCK]
        is_wanted = block == wanted[0]
        for byte in wanted[1:]:
            is_wanted |= block == byte
        places = np.flatnonzero(is_wanted)
        places += number * _BLOCK
        return places

    blocks = -(-len(data) // _BLOCK)
    return np.concatenate(list(in_threads(of_block, blocks, blocks)))


@dataclass(frozen=True)
class RegularBody:
    text: str
    #: The body in UTF-8, with a newline before the first row and after every row.
    data: NDArray[np.uint8]
    delimiter: str
    #: The (rows, columns) places of the delimiter or newline before each cell, and after it.
    before: Ints
    after: Ints
    lines: Ints
    #: A file that holds one line of names, and then just the body. pandas shares only a file among threads.
    path: Path | None

    @classmethod
    def of(cls, delimited: Delimited, titles: Sequence[str], first_line: int) -> "RegularBody | None":
        """None if a row is of another width, may be blank or the header again, or has a quotation mark out of place."""
        text = delimited.text
        delimiter = delimited.delimiter
        if delimiter in ' "' or not delimiter.isascii() or "\x1e" in text:
            return None
        content = (text if text.endswith("\n") and not text.endswith("\n\n") else text.rstrip("\n") + "\n").encode()
        start = -1
        for _ in range(first_line - 1):
            start = content.index(b"\n", start + 1)
        data = np.frombuffer(content, np.uint8)[start:]
        has_quotes = content.find(b'"', start) > 0
        bounds = _places_of(data, b"\n" + delimiter.encode() + b'"' * has_quotes)
        found = data[bounds]
        newlines = bounds[found == _NEWLINE]
        if has_quotes:
            is_quote = found == _QUOTE
            quotes = bounds[is_quote]
            beside = np.concatenate([data[quotes[::2] - 1], data[quotes[1::2] + 1]])
            if len(quotes) % 2 or not ((beside == ord(delimiter)) | (beside == _NEWLINE) | (beside == _QUOTE)).all():
                return None
            outside = np.flatnonzero(~(np.logical_xor.accumulate(is_quote) | is_quote))
            bounds, found = bounds[outside], found[outside]
        width = len(titles)
        row_ends = bounds[::width]
        if np.count_nonzero(found == _NEWLINE) != len(row_ends) or (found[::width] != _NEWLINE).any():
            return None
        if np.diff(row_ends).max() > csv.field_size_limit() and np.diff(bounds).max() > csv.field_size_limit():
            return None
        ending = np.arange(1, len(row_ends)) if len(newlines) == len(row_ends) else newlines.searchsorted(row_ends[1:])
        # In a line that it skips, pandas sees no quotation mark after a space.
        is_whole_file = first_line == 2 and not text.endswith("\n\n") and b' "' not in content[:start]
        body = cls(
            text,
            data,
            delimiter,
            bounds[:-1].reshape(-1, width),
            bounds[1:].reshape(-1, width),
            first_line - 1 + ending,
            delimited.path if is_whole_file else None,
        )
        return body if body._has_only_data(titles) else None

    @cached_property
    def _starts(self) -> tuple[Ints, NDArray[np.uint8]]:
        """The place before each cell's text, and its first byte."""
        first = self.data[1:].take(self.before)
        if (is_quoted := first == _QUOTE).any():
            starts = self.before + is_quoted
            return starts, self.data[1:].take(starts)
        return self.before, first

    def _has_only_data(self, titles: Sequence[str]) -> bool:
        """Whether each row has a cell that starts with no blank, nor as its title does."""
        first = self._starts[1]
        suspects = np.arange(len(first))
        for place, title in enumerate(titles):
            blank_or_title = np.arange(256) <= _SPACE
            blank_or_title[[_QUOTE, ord(self.delimiter), 0xC2, 0xE1, 0xE2, 0xE3, *title.encode()[:1]]] = True
            suspects = suspects[blank_or_title[first[suspects, place]]]  # C2 to E3 start Unicode's spaces
            if not len(suspects):
                return True
        return False

    @property
    def last_row(self) -> list[str]:
        line = self.data[self.before[-1, 0] + 1 :].tobytes().decode()
        return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))

    def _columns_of(self, cells: Ints) -> set[int]:
        return set(np.flatnonzero(np.bincount(cells % self.before.shape[1])).tolist())

    @cached_property
    def _padded(self) -> set[int]:
        """The columns with a cell that starts with a blank."""
        first = self._starts[1]
        return self._columns_of(
            np.flatnonzero((first <= _SPACE) & (first != _NEWLINE) & (first != ord(self.delimiter)))
        )

    @cached_property
    def _with_zeros(self) -> set[int]:
        """The columns with a cell that starts with 0 and another digit, as an identifier may."""
        starts, first = self._starts
        zeros = np.flatnonzero(first == _ZERO)
        return self._columns_of(zeros[self.data[starts.ravel()[zeros] + 2] - _ZERO < 10])

    def _guess(self, name: str, place: int, seen: set[str], is_numeric: bool, choices: Choices) -> _Guess | None:
        kind = kind_for(choices.dtype, name)
        if place in self._padded or kind not in (None, "number"):
            return None
        if is_numeric and place not in self._with_zeros:
            return "numbers"
        if kind is not None:
            return None
        if seen and all(map(_ISO.fullmatch, seen)):  # pandas would take a missing code of 99 to match 99.0 as well
            return None if any(map(looks_numeric, choices.declared(name))) else "dates"
        return "words" if place in self._with_zeros or is_plain_text(list(seen), has_gaps=True) else None

    def columns(self, places: dict[str, int], top: list[list[str]], choices: Choices, raw: list[str]) -> dict[str, Any]:
        """Each named column, parsed or as its cells. `top` has the first rows, and those named in `raw` stay cells."""
        absent = {place: choices.absent(name) for name, place in places.items()}
        glance = list(zip(*top[:_GLANCE], strict=True))
        seen = {place: set(glance[place]) - absent[place] for place in absent}
        marks = {place: marks_of(cells) for place, cells in seen.items()}
        mark = choices.decimal or ("," if {","} in marks.values() and self.delimiter != "," else ".")
        guesses = {
            place: guess
            for name, place in places.items()
            if name not in raw
            and (guess := self._guess(name, place, seen[place], mark in marks[place] - {self.delimiter}, choices))
        }

        # pandas spends time on each column's own codes, and on each type that it is told.
        initials = self._starts[1].tobytes()
        possible = {codes: [code for code in codes if code.encode()[:1] in initials] for codes in set(absent.values())}
        codes = {place: possible[absent[place]] for place in guesses}
        found = self._parsed(
            list(absent),
            decimal=mark if mark != self.delimiter else ".",
            na_values=next(iter(codes.values())) if len(possible) == 1 and len(codes) == len(absent) else codes,
            dtype={place: str for place in absent if marks[place] and guesses.get(place) != "numbers"} or None,
        )
        confirmed = {place: self._confirmed(found[place], guess, place) for place, guess in guesses.items()}
        parsed = {place: values for place, values in confirmed.items() if values is not None}
        plain = set(parsed)
        numeric = {place for place in plain if guesses[place] == "numbers"}
        if numeric and choices.decimal is None and not any(marks[place] == {mark} for place in numeric):
            plain -= numeric & self._holding(mark)  # whose cells alone can tell which mark that is
        as_written = {place for place in found.keys() - guesses.keys() if _is_text(found[place])}
        if again := sorted(found.keys() - plain - as_written):
            found |= self._parsed(again, dtype=str)
        return {
            name: ParsedColumn(name, parsed[place], marks[place] if place in numeric else set())
            if place in plain
            else found[place]
            for name, place in places.items()
        }

    def _holding(self, mark: str) -> set[int]:
        """The columns that have a character in some cell."""
        return self._columns_of(self.before.ravel().searchsorted(_places_of(self.data, mark.encode())) - 1)

    def _parsed(self, places: list[int], **options: Any) -> dict[Any, pd.Series]:
        """A column that proves to be of mixed types is read again, so it needs no warning."""
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = pd.read_csv(
                self.path or io.BytesIO(b"names" + self.data.data),
                compression=None,
                sep=self.delimiter,
                header=None,
                skiprows=1,
                skip_blank_lines=False,
                skipinitialspace=True,
                usecols=places if len(places) < self.before.shape[1] else None,
                keep_default_na=False,
                **options | _EXACT,
            )
        return dict(frame.items())

    def _confirmed(self, values: pd.Series, guess: _Guess, place: int) -> pd.Series | None:
        """The column, if it is all that its first rows suggested."""
        if guess == "numbers":  # and not "inf", nor so many digits that they may be an identifier's
            is_plain = values.dtype.kind in "if" and not np.fmax.reduce(np.abs(values.to_numpy()), initial=0) >= 2**53
            return values if is_plain else None
        if not _is_text(values):
            return None
        if guess == "dates":
            return self._dates(values, place)
        sample = []
        if len(values) > 10 * _SAMPLE:
            sample = values.take(np.random.default_rng(0).integers(len(values), size=_SAMPLE)).dropna().tolist()
        if len(set(sample)) > max(0.9 * len(sample), _SAMPLE / 10):  # they seldom repeat, so it stands for them all
            starts, stops = self._spans(place)
            is_tidy = self._is_tidy and not ((self.data[stops - 1] <= _SPACE) & (stops > starts)).any()
            has_gaps = True
        else:
            distinct = values.unique().tolist()
            sample = [cell for cell in distinct if isinstance(cell, str)]
            is_tidy = all_tidied(sample) == sample
            has_gaps = len(sample) < len(distinct)
        is_identifier = place in self._with_zeros and values.dropna().str.isdigit().all()
        if not is_tidy or not (is_identifier or is_plain_text(sample, has_gaps)):
            return None
        return values.where(values.notna(), None) if values.dtype == object else values

    def _spans(self, place: int) -> tuple[Ints, Ints]:
        """Where the text of each of a column's cells starts and stops, within any quotation marks."""
        starts = self._starts[0][:, place]
        return starts + 1, self.after[:, place] - (starts - self.before[:, place])

    @cached_property
    def _is_tidy(self) -> bool:
        text = self.text
        return text.isascii() or (
            not any(map(text.__contains__, _WIDE_SPACES)) and unicodedata.is_normalized("NFC", text)
        )

    def _dates(self, values: pd.Series, place: int) -> pd.Series | None:
        """If every cell has digits and marks just where the first has them."""
        present = values.notna().to_numpy()
        starts, stops = (places[present] for places in self._spans(place))
        length = stops[0] - starts[0]
        if (stops - starts != length).any():
            return None
        cells = np.ndarray(len(self.data) - length + 1, f"S{length}", self.data, strides=1)[starts]
        shapes = cells.tobytes().translate(_AS_ZEROS)
        if shapes != shapes[:length] * len(cells):
            return None
        dates = np.full(len(present), "NaT", dtype="datetime64[us]")
        try:
            dates[present] = cells.astype(dates.dtype)
        except ValueError:  # such as the 31st of February, which `cells` names
            return None
        return pd.Series(dates)


def _is_text(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(values) == "string"
