"""A file that lists animals, with an ID first on each line."""

from contextlib import suppress
from pathlib import Path

from vcest.io.tables.grid import Grid
from vcest.io.tables.ids import likely_cause, whole_number_list
from vcest.io.tables.text import Text, first_few, lookup
from vcest.runtime import findings
from vcest.runtime.arrays import Indices, Mask
from vcest.runtime.errors import InputError, counted
from vcest.runtime.finding import Finding

MOST_ABSENT = 0.5
"""The share of a list's animals that may be missing from the evaluation."""


def levels_in_file(path: Path, ids: Text, name: str) -> Indices:
    """The place among ``ids`` of each ID in the file's first column, or -1. ``name`` says what the list is."""
    return levels_of_list(path, read_id_list(path, ids), ids, name)


def levels_of_list(path: Path, listed: Text, ids: Text, name: str) -> Indices:
    """A first word that is no ID is a header."""
    levels = lookup(listed, ids)
    if (levels >= 0).any():
        first = int(levels[0] < 0 and listed[0].as_py().isalpha())
        leave_out_absent(path, listed[first:], levels[first:] < 0, ids, name)
    return levels


def leave_out_absent(
    path: Path, listed: Text, is_absent: Mask, known: Text, name: str, lines: Indices | None = None
) -> None:
    """Report the listed animals that are not among the ``known``. More than half of them are refused."""
    absent = listed.filter(is_absent)
    if not len(absent):
        return
    problem = (
        f"{path}: {counted(len(absent), 'animal')} of {name} not in the evaluation: {first_few(absent)}."
        f"{likely_cause(absent, known)}"
    )
    remedy = "Correct the IDs, or add the animals to the pedigree."
    lines = None if lines is None else lines[is_absent]
    finding = Finding("listed_animals_not_found", problem, remedy, path, lines=lines, ids=absent)
    findings.leave_out(finding, "They are left out.", len(listed), MOST_ABSENT)


def read_id_list(path: Path, known: Text) -> Text:
    """The first column. Blanks may part columns or lie within an ID: the reading with more ``known`` IDs holds."""
    grid = Grid(path)
    grid.require_values(grid.first_line, 0)
    listed = grid.cells(slice(None), 0)
    if grid.separator == " " and grid.widths.max() > 1 and path.is_file():  # a pipe cannot be read twice
        with suppress(InputError):  # a quoted ID with more on its line: the blanks part columns
            whole_lines = Grid(path, separator="\t").cells(slice(None), 0)
            if (lookup(whole_lines, known) >= 0).sum() > (lookup(listed, known) >= 0).sum():
                listed = whole_lines
    return whole_number_list(listed, str(path))
