"""The spellings of an ID: whole numbers written as decimals, and one ID written in two ways."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow.compute as pc

from vcest.io.tables.hashing import HASH_MULTIPLIER, buffers, holds_any
from vcest.io.tables.text import MISSING, Text, among, matches, text
from vcest.runtime import journal
from vcest.runtime.arrays import Bytes, Indices
from vcest.runtime.errors import counted, listing
from vcest.runtime.jit import at, kernel

# A double holds 15 digits, so a longer number may have been rounded. Three zeros may be a group of thousands.
_WHOLE_DECIMAL = r"^-?\d{1,15}[.,](0|00|0{4,})$"
_ZERO_FRACTION = r"[.,]0*$"
_SPACE, _COMMA, _POINT, _ZERO, _LOWER_A, _LOWER_Z = b" ,.0az"
_CASE_DISTANCE = ord("a") - ord("A")


def whole_number_ids(columns: Sequence[Text], where: str, missing: Sequence[str] = ()) -> list[Text]:
    """The ID columns of one file, with 12.0 read as 12 where a column is written so throughout.

    A script writes a column of whole numbers so when it has gaps. Nulls, 0, the usual missing codes and ``missing``
    stay as they are. If any column has a point or a comma in another kind of ID, such as 12.1, nothing is changed.
    A note that begins with ``where`` says what was done.
    """
    decimal_columns = [number for number, ids in enumerate(columns) if _has_decimal_mark(ids)]
    converted = list(columns)
    example = None
    for number in decimal_columns:
        ids = columns[number]
        is_code = among(ids, ("0", *MISSING, *missing))
        known = ids.filter(~is_code).drop_null()
        if not _has_decimal_mark(known):
            continue
        # The first IDs nearly always settle it, which saves a search through millions.
        if not matches(known[:100], _WHOLE_DECIMAL).all() or not matches(known, _WHOLE_DECIMAL).all():
            return list(columns)
        converted[number] = pc.if_else(is_code, ids, _without_zero_fraction(ids))
        example = known[:1]
    if example is not None:
        whole = _without_zero_fraction(example)
        journal.note(f"{where}: IDs are written as decimals throughout, so {example[0]} is read as {whole[0]}")
    return converted


def whole_number_list(ids: Text, where: str) -> Text:
    """As ``whole_number_ids``, for a list of IDs whose first may be a header."""
    header = [name for name in ids[:1].to_pylist() if name[:1].isalpha()]
    (converted,) = whole_number_ids([ids], where, header)
    return converted


def _has_decimal_mark(ids: Text) -> bool:
    return holds_any(ids, b".,")


def _without_zero_fraction(ids: Text) -> Text:
    return pc.replace_substring_regex(ids, _ZERO_FRACTION, "")


def _plain_characters(ids: Text) -> Text:
    """With one encoding for each accent, and plain digits and letters for full-width ones."""
    return pc.utf8_normalize(ids, "NFKD")


_DIFFERENCES: dict[str, Callable[[Text], Text]] = {
    "leading zeros, which a spreadsheet drops": lambda ids: pc.utf8_ltrim(ids, "0"),
    "a decimal point": _without_zero_fraction,
    "upper and lower case": pc.utf8_upper,
    "spaces": lambda ids: pc.replace_substring(ids, " ", ""),
    "how its characters are encoded": _plain_characters,
}


def _difference(pair: Text) -> str:
    """A sentence that says how the two spellings in ``pair`` differ."""
    cause = "leading zeros, case, spaces or a decimal point"
    for name, normalise in _DIFFERENCES.items():
        first, second = normalise(pair).to_pylist()
        if first == second:
            cause = name
            break
    return f"{pair[0]} differs from {pair[1]} only in {cause}."


def _spelling_keys(ids: Text) -> tuple[Indices, bool]:
    """A 64-bit hash of each ID that all its spellings share, and whether any ID is not in the plainest spelling."""
    is_ascii = buffers(ids)[1].max(initial=0) < 128
    if not is_ascii:
        ids = pc.utf8_upper(_plain_characters(ids))
    keys = np.empty(len(ids), np.int64)
    respelt = _hash_plain_spellings(*buffers(ids), keys)
    return keys, respelt > 0 or not is_ascii


@kernel
def _hash_plain_spellings(offsets: Indices, characters: Bytes, keys: Indices) -> int:
    """Hash each ID in upper case, without spaces, leading zeros and a final . or .0. Returns how many change."""
    respelt = 0
    for i in range(len(keys)):
        name = at(characters, offsets[i])
        length = offsets[i + 1] - offsets[i]
        end = length
        while end > 0 and name[end - 1] == _ZERO:
            end -= 1
        if end > 1 and (name[end - 1] == _POINT or name[end - 1] == _COMMA):
            end -= 1
        else:
            end = length
        start = 0
        while start < end - 1 and name[start] == _ZERO:
            start += 1
        changed = end - start < length
        key = np.int64(0)
        for k in range(start, end):
            character = np.int64(name[k])
            if character == _SPACE:
                changed = True
                continue
            if _LOWER_A <= character <= _LOWER_Z:
                character -= _CASE_DISTANCE
                changed = True
            key = key * HASH_MULTIPLIER + character
        keys[i] = key
        respelt += changed
    return respelt


def likely_cause(unmatched: Text, ids: Text) -> str:
    """A sentence with a space before it, if one of ``unmatched`` is another spelling of one of ``ids``; else ''."""
    unmatched = unmatched.drop_null()
    unmatched_keys, _ = _spelling_keys(unmatched)
    keys, _ = _spelling_keys(ids)
    is_respelt = np.array(pc.is_in(unmatched_keys, pc.filter(keys, pc.is_in(keys, pc.unique(unmatched_keys)))))
    if not is_respelt.any():
        return ""
    first = int(is_respelt.argmax())
    twin = int((keys == unmatched_keys[first]).argmax())
    return " " + _difference(text([unmatched[first].as_py(), ids[twin].as_py()]))


def warn_of_two_spellings(ids: Text, where: str, noun: str) -> None:
    """Warn if two of these distinct ``ids`` differ only in spelling. ``noun`` is what each one counts as."""
    keys, any_respelt = _spelling_keys(ids)
    if not any_respelt:
        return
    ordered = np.sort(keys)
    shared_keys = np.unique(ordered[1:][ordered[1:] == ordered[:-1]])
    if not len(shared_keys):
        return
    pairs = [ids.take(np.flatnonzero(keys == key)[1::-1]) for key in shared_keys[:5]]
    examples = listing((f"{pair[0]} and {pair[1]}" for pair in pairs), len(shared_keys))
    journal.warn(
        f"{where}: {counted(len(shared_keys), 'name')} in two spellings, which count as different {noun}s: "
        f"{examples}. {_difference(pairs[0])} If they are the same {noun}, write it in one way."
    )
