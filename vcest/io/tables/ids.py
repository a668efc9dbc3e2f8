"""The spellings of an ID: whole numbers written as decimals, and one ID written in two ways."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow.compute as pc

from vcest.io.tables.hashing import buffers
from vcest.io.tables.text import MISSING, Text, among, first_few, holds_any, lookup, matches, text
from vcest.runtime import findings, journal
from vcest.runtime.arrays import Indices, Mask
from vcest.runtime.errors import counted, listing
from vcest.runtime.finding import Finding

# A double holds 15 digits, so a longer number may have been rounded. Three zeros may be a group of thousands.
_WHOLE_DECIMAL = r"^-?\d{1,15}[.,](0|00|0{4,})$"
_ZERO_FRACTION = r"[.,]0*$"
_ONE_WAY = "If they are the same, write it in one way."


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


def _plainest(ids: Text) -> Text:
    """What all spellings of each ID share: upper case, and no spaces, leading zeros or final . or .0."""
    if buffers(ids)[1].max(initial=0) >= 128:
        ids = pc.utf8_upper(_plain_characters(ids))
    if _has_decimal_mark(ids):
        ids = pc.replace_substring_regex(ids, f"(.){_ZERO_FRACTION}", r"\1")
    if holds_any(ids, b" "):
        ids = pc.replace_substring(ids, " ", "")
    return pc.ascii_upper(pc.ascii_ltrim(ids, "0"))


def other_spellings(unmatched: Text, ids: Text) -> Indices:
    """For each of ``unmatched``, the place in ``ids`` of another spelling of it; -1 if there is none."""
    wanted = _plainest(unmatched)
    plainest = _plainest(ids)
    candidates = np.flatnonzero(lookup(plainest, wanted) >= 0)  # so that only the few are hashed
    return np.append(candidates, -1)[lookup(wanted, plainest.take(candidates))]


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
    plainest = _plainest(names)
    if plainest.equals(names):
        return np.empty((0, 2), np.int64)
    first = lookup(plainest, plainest)
    later = np.flatnonzero(first != np.arange(len(names)))
    return np.column_stack([first[later], later])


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
