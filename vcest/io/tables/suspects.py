"""IDs and class levels that are legal, but probably not what the user meant."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from vcest.io.tables.hashing import buffers
from vcest.io.tables.remarks import SPREADSHEET_ERROR
from vcest.io.tables.table import Table
from vcest.io.tables.text import Text, among, first_few, holds_any, matches
from vcest.runtime import findings, journal
from vcest.runtime.arrays import Indices, Mask
from vcest.runtime.errors import InputError, counted
from vcest.runtime.finding import Finding

_SPOILT = {
    r"^\d[.,]?\d*[eE]\+\d+$": (
        "A spreadsheet has probably rounded long numbers, and different IDs may now be equal. The lost digits do not "
        "come back with another format: take the IDs from their source again, as text."
    ),
    SPREADSHEET_ERROR: (
        "A formula of a spreadsheet has failed there. Put the right IDs in their place. If that stands for unknown, "
        "list it under pedigree.unknown."
    ),
}
_FORMULA = r'^[" ]*([=@].|[-+].*[\pL(]|[-+]\d+[-+*/])'
_NO_VALUE = r"#?n\.?/?a\.?|<na>|nan|null|\\n|missing|\?+|\*+|-9+([.,]0+)?|#[a-z/0]+[!?]"
_UNKNOWN = (
    r"unk|unkn|unknown|not[ _-]?(known|recorded|available)|"
    r"unbekannt|inconnue?|onbekend|desconocid[oa]|sconosciut[oa]|ukjent|ukendt|okänd"
)
_PARENT = r"(sire|dam|parent|father|mother|bull|cow|ram|ewe|boar|sow|male|female|animal)"
_NO_PARENT = (
    rf"none|nil|-+|_+|xx+|00+|0[.,]0+|-1|u/k|tbd|dummy|various|purchased|bought|"
    rf"(unk|unknown|no|missing|dummy)[ _.-]?{_PARENT}|{_PARENT}[ _.-]?(unk|unknown)"
)
_NINES = ["9" * digits for digits in range(3, 16)]


def refuse_spoilt(ids: Text, table: Table, column: str, unknown: Sequence[str]) -> None:
    """Refuse IDs that a spreadsheet has spoilt. ``ids`` has one, or an ``unknown`` code, for each row of the table."""
    if not holds_any(ids, b"+#"):
        return
    for pattern, remedy in _SPOILT.items():
        rows = np.flatnonzero(matches(ids, pattern) & ~among(ids, unknown))
        if len(rows):
            spoilt = ids.take(rows)
            problem = (
                f"{table.where(rows[0])}, column {column}: {counted(len(rows), 'ID')} like "
                f"{first_few(spoilt.unique(), 3)}."
            )
            findings.refuse(Finding("spoilt_ids", problem, remedy, table.path, column, table.lines[rows], spoilt))


def require_plain_names(names: Text, where: str) -> None:
    """Refuse IDs, levels or markers that would not stay one cell of text in a result. ``where`` names their file."""
    offsets, characters = buffers(names)
    if not len(characters):
        return
    if characters.min() < ord(" "):
        for name in names.filter(matches(names, r"[\x00-\x1f]"))[:1].to_pylist():
            raise InputError(f"{where}: {name[:60]!r} holds a tab, a line break or another control sign. Remove it.")
    is_sign = np.zeros(256, bool)
    is_sign[list(b'=+-@" ')] = True
    candidates = names.filter(is_sign[characters.take(offsets[:-1], mode="clip")]).unique()
    formulas = candidates.filter(matches(candidates, _FORMULA))
    if len(formulas):
        problem = f"{where}: a spreadsheet that opens the results would run {first_few(formulas)} as a formula."
        remedy = "Begin such a name with a letter or a digit."
        findings.refuse(Finding("formula_names", problem, remedy, where, values=formulas))


def warn_of_lines_with_hash(table: Table, rows: Indices) -> None:
    """Warn that these rows of the table's grid were read as data, although a # begins them."""
    journal.warn(
        f"{table.grid.where(rows[0])}: {counted(len(rows), 'line')} read as data although a # comes first: "
        f"{first_few(table.grid.cells(rows, 0))}. If such a line is a remark, put a space after its #."
    )


def is_missing_code(levels: Text) -> Mask:
    """Which of a class's distinct levels look like a code for no value.

    A run of nines does if it is far above all other numbers: a herd may well be number 999.
    """
    is_code = matches(levels, f"^({_NO_VALUE}|\\.|)$", ignore_case=True)
    is_nines = among(levels, _NINES)
    if is_nines.any():
        others = levels.filter(~is_nines & matches(levels, r"^\d{1,15}$")).cast(pa.int64())
        largest = np.array(others).max(initial=0)
        is_code[is_nines] = np.array(levels.filter(is_nines).cast(pa.int64())) > 5 * largest
    return is_code


def says_unknown(levels: Text) -> Mask:
    return matches(levels, f"^({_UNKNOWN})$", ignore_case=True)


def is_word_for_no_animal(ids: Text) -> Mask:
    """Which IDs can only mean an unknown animal: words such as UNKNOWN, dashes, and zero however it is written."""
    is_word = ~matches(ids, r"[1-9]") & np.array(ids.is_valid())
    candidates = ids.filter(is_word)
    is_word[is_word] = is_placeholder(candidates, candidates) & ~matches(candidates, SPREADSHEET_ERROR)
    return is_word


def is_placeholder(parents: Text, ids: Text) -> Mask:
    """Which of these parents look like a word for an unknown one. ``ids`` are all the animals.

    A run of nines does unless the animals are numbered up to it.
    """
    is_word = matches(parents, f"^({_NO_VALUE}|{_UNKNOWN}|{_NO_PARENT})$", ignore_case=True)
    for place in np.flatnonzero(among(parents, _NINES)):
        number = int(parents[place].as_py())
        neighbours = [str(number + step) for step in range(-20, 21) if step]
        is_word[place] = not among(ids, neighbours).any()
    return is_word
