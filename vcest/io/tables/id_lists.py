"""A file that lists animals, with an ID first on each line."""

from contextlib import suppress
from pathlib import Path

from vcest.io.tables.grid import Grid
from vcest.io.tables.ids import whole_number_list
from vcest.io.tables.text import Text, lookup
from vcest.runtime.errors import InputError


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
