"""From a file's bytes to its text."""

import codecs

from pysvydesign.errors import SurveyError
from pysvydesign.io.source import damaged

#: UTF-32's mark starts with UTF-16's, so it comes first.
_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def check_encoding(encoding: str) -> str:
    try:
        b"".decode(codecs.lookup(encoding).name)
    except (LookupError, TypeError) as error:
        raise SurveyError(f"encoding={encoding!r} is not one that Python knows.") from error
    return encoding


def decode_text(content: bytes, encoding: str | None) -> str:
    guessed = encoding or next((name for mark, name in _BOMS if content.startswith(mark)), None)
    if guessed is None and 8 * content[:400].count(0) > len(content[:400]):  # more than a stray one
        guessed = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    try:
        text = content.decode(guessed or "utf-8")
    except UnicodeDecodeError as error:
        ends_mid_character = error.end == len(content) and error.reason == "unexpected end of data"
        if guessed or (ends_mid_character and not content[: error.start].isascii()):
            raise damaged(f"it is not valid {guessed or 'UTF-8'} at byte {error.start:,}") from error
        # Windows' superset of Latin-1, whose five unassigned bytes stay as Latin-1 has them.
        text = content.decode("latin-1").translate(
            {byte: bytes([byte]).decode("cp1252", "ignore") or byte for byte in range(128, 160)}
        )
    if "\0" in text:
        raise damaged("it holds bytes that are not text")
    return text.lstrip("\ufeff").rstrip("\x1a")
