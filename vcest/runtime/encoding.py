"""Bytes as text, for every kind of input."""

import re
from pathlib import Path

from vcest.runtime import journal
from vcest.runtime.errors import InputError

_CODE_PAGE = "windows-1252"


def decoded(raw: bytes, path: Path) -> str:
    """From the encoding that a byte-order mark names, or else UTF-8, or else Windows-1252.

    The library tries them in that order. Those that guess from the characters' frequencies misread short UTF-8.
    """
    if raw.isascii() and b"\0" not in raw:
        return raw.decode()
    from bs4 import UnicodeDammit

    found = UnicodeDammit(raw, user_encodings=["utf-8", _CODE_PAGE])
    text = found.unicode_markup or ""
    is_code_page = found.original_encoding == _CODE_PAGE
    is_unicode = str(found.original_encoding).startswith("utf")
    if found.contains_replacement_characters or not (is_unicode or is_code_page) or "\0" in text:
        raise InputError(
            f"{path}: this is not text in UTF-8, Windows-1252, or UTF-16 with its byte-order mark; or it is damaged. "
            "Save it as UTF-8 text, such as CSV."
        )
    if is_code_page:
        if not raw.decode(errors="ignore").isascii():
            raise InputError(f"{path}: only part of it is UTF-8, as in joined files. Save each part as UTF-8.")
        first = re.search(r"[^\0-\x7f]", text)
        example = " ".join(text[max(first.start() - 10, 0) : first.end() + 10].split()) if first else ""
        journal.warn(f"{path} is not UTF-8 and was read as Windows-1252. If '{example}' looks wrong, save it as UTF-8.")
    return text
