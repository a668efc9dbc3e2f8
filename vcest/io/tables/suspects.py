"""Warnings about values that are legal, but probably not what the user meant."""

import unicodedata

import numpy as np
import pyarrow.compute as pc

from vcest.io.tables.hashing import buffers
from vcest.io.tables.text import Text, lookup, some, text
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import counted

_MANGLED = (
    (r"^\d[.,]?\d*[eE]\+\d+$", "A spreadsheet has probably rounded long numbers, and different IDs may now be equal"),
    (r"^\d+[.,]0$", "A spreadsheet or script has probably stored them as decimals, and 12.0 is not 12"),
)
_PLACEHOLDER = r"^(#?n/?a|null|none|nan|unk|unknown|missing|[-?*]+|00+|-1|-9+|#[a-z/0]+[!?])$"
_SENTINELS = (-9, -99, -999, -9999)


def warn_of_mangled(ids: Text, where: str) -> None:
    raw = buffers(ids)[1]
    if not ((raw == ord(".")) | (raw == ord("+")) | (raw == ord(","))).any():
        return
    for pattern, cause in _MANGLED:
        if len(found := ids.filter(pc.match_substring_regex(ids, pattern))):
            journal.warn(
                f"{where}: {counted(len(found), 'ID')} like {some(found, 3)}. {cause}. Export the column as text."
            )


def warn_of_placeholders(parents: Text, where: str) -> None:
    """``parents`` have no line of their own."""
    if len(found := parents.filter(pc.match_substring_regex(parents, _PLACEHOLDER, ignore_case=True))):
        journal.warn(
            f"{where}: {some(found)} is used as a real parent, which makes all its progeny sibs. "
            "If it means unknown, write 0, or list it under pedigree.unknown."
        )


def _plain_characters(ids: Text) -> Text:
    if buffers(ids)[1].max(initial=0) < 128:
        return ids
    return text(unicodedata.normalize("NFKC", name) for name in ids.to_pylist())


def likely_cause(strangers: Text, ids: Text) -> str:
    """A sentence, if unmatched IDs would match but for leading zeros, a decimal point or case."""
    strangers = strangers.drop_null()[:1000]
    for change, cause in (
        (lambda values: pc.utf8_ltrim(values, "0"), "leading zeros, which a spreadsheet drops"),
        (lambda values: pc.replace_substring_regex(values, r"[.,]0$", ""), "a decimal point"),
        (pc.utf8_lower, "upper and lower case"),
        (_plain_characters, "how its characters are encoded"),
    ):
        found = lookup(change(strangers), change(ids))
        if (found >= 0).any():
            first = int((found >= 0).argmax())
            return f" {strangers[first]} differs from {ids[int(found[first])]} only in {cause}."
    return ""


def warn_of_sentinels(values: Array, where: str) -> None:
    """A code for no value is repeated, and lies below all else or is far commoner than its neighbours."""
    for code in _SENTINELS:
        count = int((values == code).sum())
        if count > 1 and count > 3 * np.count_nonzero((np.abs(values - code) <= 0.2 * -code) & (values != code)):
            journal.warn(
                f"{where}: {code} occurs {count:,} times and is used as a value. "
                "If it means none, list it under data.missing."
            )
