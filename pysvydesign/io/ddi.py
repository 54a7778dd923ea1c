"""The DDI codebook that comes with an IPUMS extract."""

import re
from typing import Any
from xml.etree import ElementTree

from pysvydesign.errors import SurveyError
from pysvydesign.io.codes import as_code, without_echoes
from pysvydesign.io.encodings import check_encoding
from pysvydesign.io.layout import Layout, Span
from pysvydesign.io.source import damaged

#: IPUMS lists a measurement's special codes in prose, one to a line, such as "9999999 = N.I.U.".
_INSTRUCTION = re.compile(r"^\s*(-?[\d.]+)\s*=\s*(\S.*?)\s*$", re.MULTILINE)


def read_ddi(content: bytes) -> Layout:
    try:
        book = ElementTree.fromstring(content)
    except ElementTree.ParseError as error:
        raise damaged(f"the codebook: {error}") from error
    structure = book.find(".//{*}fileStrc")
    if structure is not None and structure.get("type") == "hierarchical":
        raise SurveyError(
            "The codebook describes a hierarchical extract, whose lines are of several kinds. "
            "Request a rectangular one."
        )
    kind = book.find(".//{*}fileType")
    charset = None if kind is None else kind.get("charset")
    layout = Layout({}, encoding=charset and check_encoding(charset))
    for variable in book.iterfind(".//{*}dataDscr/{*}var"):
        name = variable.get("name") or variable.get("ID", "")
        layout.spans[name] = span = _span(name, variable)
        layout.variable_labels[name] = variable.findtext("{*}labl", "").strip()
        pairs = _INSTRUCTION.findall(variable.findtext("{*}codInstr", ""))
        for category in variable.iterfind("{*}catgry"):
            pairs.append((category.findtext("{*}catValu", "").strip(), category.findtext("{*}labl", "").strip()))
        labels = {code if span.kind == "text" else as_code(code): label for code, label in pairs}
        layout.value_labels[name] = without_echoes(labels)
    if not layout.spans:
        raise SurveyError("The codebook describes no variables. Pass the extract's DDI file, which ends in .xml.")
    return layout


def _span(name: str, variable: Any) -> Span:
    location = variable.find("{*}location")
    form = variable.find("{*}varFormat")
    is_text = form is not None and form.get("type") == "character"
    try:
        first = int(location.get("StartPos"))
        last = int(location.get("EndPos"))
        return Span(first, last, int(variable.get("dcml", 0)), "text" if is_text else "number")
    except (AttributeError, TypeError, ValueError) as error:
        raise SurveyError(f"The codebook does not say where {name!r} lies. Give the columns in layout=.") from error
