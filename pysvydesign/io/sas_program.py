"""Reads the INPUT, LABEL, FORMAT and VALUE statements of the SAS program that an agency publishes. Runs nothing."""

import re
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from pysvydesign.errors import SurveyError, listing, warn
from pysvydesign.io.codes import as_code, without_echoes
from pysvydesign.io.layout import Layout, Span
from pysvydesign.io.statistical import format_name

_QUOTED = r""""[^"]*(?:""[^"]*)*"|'[^']*(?:''[^']*)*'"""
_COMMENT = re.compile(r"\s*(?:/\*.*?\*/|%?\*[^;]*;)", re.DOTALL)
_PIECE = re.compile(rf"""/\*.*?\*/|{_QUOTED}|[^;"'/]+|.""", re.DOTALL)
_TOKEN = re.compile(rf"{_QUOTED}|[\w$.]+|\S")
_INPUT = re.compile(r"\binput\b", re.IGNORECASE)
_NAME = r"[A-Za-z_]\w*"
_ITEM = re.compile(
    rf"""\s*(?: @\s*(?P<at>\d+) | \+\s*(?P<skip>\d+) | (?P<name>{_NAME})\b \s*\?{{0,2}}\s* (?P<text>\$)? \s*
        (?: (?P<informat>[A-Za-z]*) (?P<width>\d+) \. (?P<places>\d*)
          | (?P<first>\d+) (?:\s*-\s*(?P<last>\d+))? (?:\s*\.(?P<decimals>\d+))? ) )""",
    re.VERBOSE,
)
_PLAIN_INFORMATS = ("", "F", "BEST", "COMMA", "CHAR")
_DATE_INFORMATS = ("YYMMDD", "MMDDYY", "DDMMYY", "DATE")


@dataclass
class Program:
    """Names are in capitals, since SAS ignores their case."""

    inputs: list[str] = field(default_factory=list)
    variable_labels: dict[str, str] = field(default_factory=dict)
    format_of: dict[str, str] = field(default_factory=dict)
    formats: dict[str, dict[Any, str]] = field(default_factory=dict)
    #: Statements after INPUT that change or drop data.
    changes: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, text: str) -> "Program":
        program = cls()
        for statement in _statements(text):
            word, *tokens = _TOKEN.findall(statement)
            match word.upper():
                case "INPUT":
                    program.inputs.append(statement[len(word) :])
                case "LABEL":
                    program.variable_labels |= {key[-1].upper(): label for key, label in _labelled(tokens, False)}
                case "FORMAT":
                    program._read_formats(tokens)
                case "VALUE":
                    program._read_values(tokens)
                case "IF" | "ELSE" | "DO" | "DELETE" | "WHERE" if program.inputs or _INPUT.search(statement):
                    program.changes.append(statement)
                case _ if program.inputs and tokens[:1] == ["="]:
                    program.changes.append(statement)
        return program

    def _read_formats(self, tokens: list[str]) -> None:
        waiting: list[str] = []
        for token in tokens:
            if "." in token:
                self.format_of |= dict.fromkeys(waiting, format_name(token))
                waiting = []
            elif token != "$":
                waiting.append(token.upper())

    def _read_values(self, tokens: list[str]) -> None:
        is_text = tokens[:1] != [] and tokens[0].startswith("$")
        name, *rest = (tokens[1:] if tokens[:1] == ["$"] else tokens) or [""]
        if rest[:1] == ["("] and ")" in rest:  # options, such as (default=32)
            rest = rest[rest.index(")") + 1 :]
        labels = self.formats[format_name(name)] = {}
        for key, label in _labelled(rest, is_text):
            for item in "\0".join(key).split("\0,\0"):
                # A range, OTHER or a missing value names no one code.
                code = _unquoted(item) if is_text else as_code(item.replace("\0", ""))
                if (is_text and "\0" not in item and item.upper() != "OTHER") or isinstance(code, float):
                    labels[code] = label

    def layout(self) -> Layout:
        if len(self.inputs) != 1 or any(re.search(r"(?i)\bthen\s+input\b", own) for own in self.changes):
            raise SurveyError(
                "The program must have one INPUT statement, for lines of one kind. For a file with several kinds, "
                "split the lines by kind, and give each its columns in layout=."
            )
        if self.changes:
            changes = listing((" ".join(own.split())[:60] for own in self.changes), 3)
            warn(f"The program goes on to change the data, which was not done here: {changes}. Do the same yourself.")
        spans = _spans(self.inputs[0].rstrip())
        variable_labels = {name: self.variable_labels.get(name.upper(), "") for name in spans}
        formats = {name: self.format_of[name.upper()] for name in spans if name.upper() in self.format_of}
        value_labels = {name: without_echoes(self.formats.get(own, {})) for name, own in formats.items()}
        return Layout(spans, variable_labels, value_labels, formats)


def _statements(text: str) -> list[str]:
    """Without comments, in which an apostrophe opens no string."""
    statements = []
    position = 0
    while position < len(text):
        if comment := _COMMENT.match(text, position):
            position = comment.end()
            continue
        pieces = []
        for piece in _PIECE.finditer(text, position):
            position = piece.end()
            if piece[0] == ";":
                break
            pieces.append(" " if piece[0].startswith("/*") else piece[0])
        statements.append("".join(pieces).strip())
    return [statement for statement in statements if statement]


def _is_quoted(token: str) -> bool:
    return len(token) > 1 and token[0] in "\"'"


def _unquoted(token: str) -> str:
    return token[1:-1].replace(token[0] * 2, token[0]).strip() if _is_quoted(token) else token


def _labelled(tokens: list[str], keys_are_text: bool) -> list[tuple[list[str], str]]:
    """The pairs of `key = "label"`. A long label is several strings in a row."""
    signs = [place for place, token in enumerate(tokens) if token == "="]
    pairs = []
    start = 0
    for sign, following in pairwise([*signs, len(tokens)]):
        end = sign + 2
        while end < following and _is_quoted(tokens[end]):
            is_next_key = keys_are_text and following < len(tokens) and tokens[end + 1] in ("=", ",", "-")
            if is_next_key:
                break
            end += 1
        words = [own[1:-1].replace(own[0] * 2, own[0]) if _is_quoted(own) else own for own in tokens[sign + 1 : end]]
        if tokens[start:sign]:
            pairs.append((tokens[start:sign], "".join(words).strip()))
        start = end
    return pairs


def _spans(statement: str) -> dict[str, Span]:
    spans = {}
    pointer = 1
    position = 0
    while position < len(statement):
        item = _ITEM.match(statement, position)
        informat = "" if item is None else (item["informat"] or "").upper()
        if item is None or informat not in _PLAIN_INFORMATS + _DATE_INFORMATS:
            raise SurveyError(
                f"Cannot follow the INPUT statement at {' '.join(statement[position:].split())[:40]!r}. It may have "
                "columns (AGE 1-2), or pointers and widths (@1 AGE 2.). Otherwise give the columns in layout=."
            )
        position = item.end()
        if item["name"] is None:
            pointer = int(item["at"]) if item["at"] else pointer + int(item["skip"])
            continue
        first = int(item["first"] or pointer)
        last = first + int(item["width"]) - 1 if item["width"] else int(item["last"] or first)
        if not 1 <= first <= last:
            raise SurveyError(f"The INPUT statement puts {item['name']} at {first} to {last}. Correct it.")
        if item["text"] or informat in _DATE_INFORMATS:
            spans[item["name"]] = Span(first, last, kind="text")
        else:
            spans[item["name"]] = Span(first, last, int(item["places"] or item["decimals"] or 0), "number")
        pointer = last + 1
    if not spans:
        raise SurveyError("The INPUT statement names no column. Give the columns in layout=.")
    return spans
