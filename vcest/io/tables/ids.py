"""The spellings of an ID: whole numbers written as decimals, and one ID written in two ways."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.io.tables.characters import HASH_MULTIPLIER, buffers, holds_any
from vcest.io.tables.text import MISSING, Text, among, first_few, matches, text
from vcest.kernels.jit import kernel
from vcest.kernels.pointers import at
from vcest.runtime import findings, journal
from vcest.runtime.arrays import Bytes, Indices, Mask
from vcest.runtime.errors import counted, listing
from vcest.runtime.findings import Finding

# A double holds 15 digits, so a longer number may have been rounded. Three zeros may be a group of thousands.
_WHOLE_DECIMAL = r"^-?\d{1,15}[.,](0|00|0{4,})$"
_ZERO_FRACTION = r"[.,]0*$"
_ONE_WAY = "If they are the same, write it in one way."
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


def other_spellings(unmatched: Text, ids: Text) -> Indices:
    """For each of ``unmatched``, the place in ``ids`` of another spelling of it; -1 if there is none."""
    unmatched_keys, _ = _spelling_keys(unmatched)
    keys, _ = _spelling_keys(ids)
    candidates = np.flatnonzero(np.array(pc.is_in(keys, pc.unique(unmatched_keys))))
    places = pc.index_in(unmatched_keys, pa.array(keys[candidates])).fill_null(-1)
    return np.append(candidates, -1)[np.array(places)]


def likely_cause(unmatched: Text, ids: Text) -> str:
    """A sentence with a space before it, if one of ``unmatched`` is another spelling of one of ``ids``; else ''."""
    unmatched = unmatched.drop_null()
    twins = other_spellings(unmatched, ids)
    if (twins < 0).all():
        return ""
    first = int((twins >= 0).argmax())
    return " " + _difference(text([unmatched[first].as_py(), ids[twins[first]].as_py()]))


def refuse_other_spellings(unmatched: Text, ids: Text, where: str, source: object) -> Mask:
    """Refuse those of the distinct IDs from ``where`` that ``source`` spells otherwise, and tell which they are."""
    twins = other_spellings(unmatched, ids)
    is_respelt = twins >= 0
    if is_respelt.any():
        respelt = unmatched.filter(is_respelt)
        problem = (
            f"{where}: {counted(len(respelt), 'ID')} spelt otherwise than in {source}: {first_few(respelt)}."
            f"{likely_cause(respelt[:1], ids.take(twins[is_respelt][:1]))}"
        )
        twin_ids = ids.take(twins[is_respelt])
        findings.refuse(Finding("two_spellings", problem, _ONE_WAY, where, ids=respelt, values=twin_ids))
    return is_respelt


def spelling_pairs(names: Text) -> Indices:
    """Pairs by (earlier, later): the places of those of these distinct ``names`` that differ only in spelling."""
    keys, any_respelt = _spelling_keys(names)
    if not any_respelt or np.diff(np.sort(keys)).all():
        return np.empty((0, 2), np.int64)
    order = np.argsort(keys, kind="stable")
    is_pair = keys[order[1:]] == keys[order[:-1]]
    return np.column_stack([order[:-1][is_pair], order[1:][is_pair]])


def check_spellings(names: Text, pairs: Indices, may_be_one_animal: Mask | bool, where: str) -> None:
    """Refuse the ``pairs`` that may part an animal from its records or its progeny, and list the others."""
    is_refused = np.broadcast_to(may_be_one_animal, len(pairs))
    if is_refused.any():
        findings.refuse(_spelling_finding(names, pairs[is_refused], where))
    if not is_refused.all():
        findings.keep(_spelling_finding(names, pairs[~is_refused], where), "They count as different.")


def _spelling_finding(names: Text, pairs: Indices, where: str) -> Finding:
    earlier, later = (names.take(places) for places in pairs.T)
    examples = listing((f"{one} and {other}" for one, other in zip(later, earlier)), len(pairs))
    problem = f"{where}: {counted(len(pairs), 'name')} in two spellings: {examples}. "
    problem += _difference(names.take(pairs[0, ::-1]))
    return Finding("two_spellings", problem, _ONE_WAY, where, ids=later, values=earlier)
