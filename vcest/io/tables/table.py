"""A grid with named columns: the one reader for records, pedigrees and small tables."""

from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from vcest.io.tables.decimal_marks import DecimalMarks, thousands_among_hundreds
from vcest.io.tables.grid import Grid
from vcest.io.tables.hashing import buffers
from vcest.io.tables.layout import name_key
from vcest.io.tables.text import MISSING, Text, is_number, matches, numbers, sample_rows
from vcest.io.tables.widths import require_named_width
from vcest.runtime import findings, journal
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import InputError, counted, listing, suggestion
from vcest.runtime.finding import Finding

_TITLE_ROWS = 50
_SAMPLED_CELLS = 20_000
_NAMED_COLUMNS = 10_000  # a header's names are sought among this many cells


class Table:
    """The rows of ``grid`` from ``start`` on. Each must have one cell for each name.

    If ``wider``, the rows may have further cells, but then all as many.
    """

    def __init__(self, grid: Grid, names: Sequence[str], start: int, wider: bool = False) -> None:
        self.grid = grid
        self.path = grid.path
        self.names = list(names)
        self.start = start
        self._rows = slice(start, None)
        if start >= len(grid):
            raise InputError(f"{self.path}: there is a header but no rows. Check that it was written in full.")
        require_named_width(grid, start, self.names, wider)

    def __len__(self) -> int:
        return len(self.grid) - self.start

    @property
    def lines(self) -> Indices:
        return self.grid.lines[self._rows]

    def where(self, row: int) -> str:
        return self.grid.where(self.start + row)

    @cached_property
    def _name_keys(self) -> list[str]:
        return [name_key(name) for name in self.names]

    def find(self, name: str) -> int | None:
        """The place of a column. Case, spaces, dots and underscores matter only where they tell columns apart."""
        places = [place for place, header in enumerate(self.names) if header == name]
        if not places:
            places = [place for place, header in enumerate(self.names) if header.lower() == name.lower()]
        key = name_key(name)
        if not places and key:
            places = [place for place, header_key in enumerate(self._name_keys) if header_key == key]
        if len(places) > 1:
            raise InputError(f"{self.path}: columns {places[0] + 1} and {places[1] + 1} are both '{name}'. Rename one.")
        return places[0] if places else None

    def index(self, name: str | int) -> int:
        """The place of a column that must be there. A number is a place already."""
        if isinstance(name, int):
            return name
        place = self.find(name)
        if place is not None:
            return place
        hint = suggestion(name, self.names)
        if self.names[-1] == str(len(self.names)):
            hint = (
                f"Its rows have {counted(int(self.grid.widths.max()), 'column')}. Check the number, and the separator."
            )
        elif ":" in name and all(self.find(part) is not None for part in name.split(":")):
            hint = f"For the combinations of columns, write {{class: [{', '.join(name.split(':'))}]}}."
        elif any(is_number(header) for header in self.names):
            hint += " If the file has no header row, list the names under its 'columns' key."
        raise InputError(f"{self.path}: there is no column '{name}'. {hint}")

    def text(self, name: str | int, missing: Collection[str] = ()) -> Text:
        """A column that is used. A spreadsheet's errors are refused in it, unless they are ``missing`` codes."""
        column = self.index(name)
        self.grid.require_values(self._first_line, column, self.names[column], missing)
        return self.grid.cells(self._rows, column)

    @property
    def _first_line(self) -> int:
        """The line after the header. A row of nothing but errors reads as empty, so it is not among ``lines``."""
        return int(self.grid.lines[self.start - 1]) + 1 if self.start else self.grid.first_line

    def sample(self, columns: int | Indices, most_rows: int) -> Text:
        """These columns row by row, in at most so many rows. The same count gives the same rows."""
        return self.grid.cells(self.start + sample_rows(len(self), most_rows), columns)

    def labels(self, name: str | int) -> Text:
        """A column of IDs or levels, which the tab-separated results must be able to hold."""
        cells = self.text(name)
        _, characters = buffers(cells)
        if characters.min(initial=ord(" ")) < ord(" "):
            row = int(matches(cells, r"[\x00-\x1f]").argmax())
            raise InputError(
                f"{self.where(row)}: {cells[row].as_py()[:60]!r} holds a tab or a line break, or another "
                "control character. Use one separator throughout, and close each quotation mark on its line."
            )
        return cells

    @cached_property
    def _decimal_marks(self) -> DecimalMarks:
        width = int(self.grid.widths[self._rows].min())
        cells = self.sample(np.arange(width), max(_SAMPLED_CELLS // width, 1))
        return DecimalMarks.among(cells, self.grid.separator)

    def numbers(
        self, name: str | int, missing: Sequence[str] = (), decimal: str | None = None, remedy: str = ""
    ) -> Floats:
        """A column as numbers, with NaN for the ``missing`` codes. Without ``decimal``, the file shows its mark.

        ``remedy`` ends the refusal of a cell that is no number.
        """
        column = self.names[self.index(name)]

        def where(row: int) -> str:
            return f"{self.where(row)}, column {column}"

        cells = self.text(name, missing)
        if not self.grid.is_typed:
            decimal = decimal or self._decimal_marks.of_column(cells, where)
            decimal = decimal or self._judge_points(cells, column, missing)
        elif decimal == "," and matches(cells, r"\.\d").any():
            decimal = None  # these were stored as numbers, so their points group no thousands
        if missing:
            remedy = f", or if it means no value write NA{remedy}"
        return numbers(cells, where, remedy, missing, decimal)

    def _judge_points(self, cells: Text, column: str, missing: Sequence[str]) -> str | None:
        """Refuse points that seem to group thousands. Until that is raised they do, so as not to look like slips."""
        rows = thousands_among_hundreds(cells, missing)
        if not len(rows):
            return None
        values = cells.take(rows)
        problem = (
            f"{self.where(rows[0])}, column {column}: '{values[0]}' stands among whole numbers that are far larger, "
            "so its point may group thousands."
        )
        remedy = "If it does, remove such points, or for the records set data.decimal to ','. If not, set that to '.'."
        findings.refuse(Finding("thousands_points", problem, remedy, self.path, column, self.lines[rows], None, values))
        return None if findings.is_allowed("thousands_points") else ","

    def block(self, first: int) -> Floats:
        """All columns from ``first`` on, as a matrix of numbers: rows by columns."""
        width = len(self.names) - first

        def where(cell: int) -> str:
            return f"{self.where(cell // width)}, column {first + cell % width + 1}"

        self.grid.require_values(self._first_line)
        cells = self.grid.cells(self._rows, np.arange(first, len(self.names)))
        return numbers(cells, where).reshape(-1, width)


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that trailing separators leave."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def numbered_names(count: int) -> list[str]:
    """The names of columns without a header: 1, 2 and so on."""
    return [str(number + 1) for number in range(count)]


def header_names(grid: Grid, row: int) -> list[str]:
    first, *others = trimmed(grid.row(row)) or [""]
    return [first.lstrip("#").strip(), *others]


def find_header(grid: Grid, names: Collection[str]) -> int | None:
    """The early row that holds the most of ``names``, if any holds one. A row as wide as the next wins a tie."""
    wanted = {name_key(name) for name in names} - {""}

    def merit(row: int) -> tuple[int, bool]:
        named = wanted.intersection(map(name_key, header_names(grid, row)[:_NAMED_COLUMNS]))
        fits = row + 1 < len(grid) and grid.widths[row] == grid.widths[row + 1]
        return len(named), bool(fits)

    best = max(range(min(len(grid), _TITLE_ROWS)), key=merit)
    return best if merit(best)[0] else None


def below_header(grid: Grid, header: int) -> Table:
    """The table whose names are in the row ``header``. Repeats of that row, as in joined files, are passed over."""
    if header:
        journal.note(f"{grid.path}: the header is on line {grid.lines[header]}; the lines above it are passed over")
    _drop_repeats_of_header(grid, header)
    names = header_names(grid, header)
    if _has_row_names(grid, header, len(names)):
        names = ["", *names]
    return Table(grid, names, header + 1)


def _drop_repeats_of_header(grid: Grid, header: int) -> None:
    repeats = grid.repeats_of(header)
    if len(repeats) and not all(map(is_number, header_names(grid, header))):
        lines = listing(grid.lines[repeats], len(repeats))
        journal.note(f"{grid.path}: the header comes again, and is passed over (line {lines})")
        grid.drop_rows(repeats)


def _has_row_names(grid: Grid, header: int, named_columns: int) -> bool:
    """Whether the rows begin with R's row names, for which write.table puts no name in the header.

    The header may as well lack its last name. So the first column must look like R's: distinct, and either quoted as
    the header is, or whole numbers. Since whole numbers may be IDs too, those draw a warning.
    """
    rows = slice(header + 1, None)
    widths = grid.widths[rows]
    if grid.widths[header] != named_columns or not len(widths) or (widths != named_columns + 1).any():
        return False
    if not grid.filled(rows, named_columns).any():
        return False
    row_names = grid.cells(rows, 0)
    if len(pc.unique(row_names)) < len(row_names):
        return False
    if grid.is_quoted(header, 0) and grid.is_quoted(header + 1, 0):
        journal.note(f"{grid.path}: the header is one name short, so the first column is taken for R's row names")
        return True
    # Unquoted decimal commas also give every row of a comma-separated file one more cell.
    may_be_decimals = grid.separator == "," and matches(grid.cells(rows, named_columns), r"^\d+$").all()
    if may_be_decimals or not matches(row_names, r"^[1-9]\d*$").all():
        return False
    journal.warn(
        f"{grid.where(header)}: the header is one name short, so the first column is taken for R's row names, and "
        f"'{header_names(grid, header)[0]}' is the second. If another name is lacking, add it in its place."
    )
    return True


def read_table(
    path: Path,
    wanted: Collection[str],
    columns: Sequence[str] = (),
    header: bool | None = None,
    skip: int = 0,
    separator: str | None = None,
    sheet: str | None = None,
) -> Table:
    """A table whose header holds the ``wanted`` names, or which has no header: see ``without_header``."""
    if columns or header is False:
        grid = Grid(path, (), separator, skip, headed=bool(header), sheet=sheet)
        return without_header(grid, columns, wanted, replace_header=bool(header))
    grid = Grid(path, wanted, separator, skip, sheet=sheet)
    table = below_header(grid, find_header(grid, wanted) or 0)
    for name in wanted:
        place = table.find(name)
        if place is not None and table.names[place].lower() != name.lower():
            journal.note(f"{path}: the column '{table.names[place]}' is taken for '{name}'")
    return table


def without_header(grid: Grid, columns: Sequence[str], wanted: Collection[str], replace_header: bool = False) -> Table:
    """A table with these ``columns``. A first row that repeats them, or any if ``replace_header``, is passed over.

    Without ``columns``, the columns are known by their numbers, and only those up to the last ``wanted`` are named.
    """
    if not columns:
        last = max((int(name) for name in wanted if name.isascii() and name.isdecimal()), default=1)
        return Table(grid, numbered_names(min(last, int(grid.widths.max()))), 0, wider=True)
    repeats_columns = list(map(name_key, header_names(grid, 0))) == list(map(name_key, columns))
    return Table(grid, columns, 1 if repeats_columns or replace_header else 0)


def read_plain(grid: Grid) -> Table:
    """A table read by position that ends in a number. A first row that does not is a header."""
    first_row = trimmed(grid.row(0)) or [""]
    last_cell = first_row[-1]
    if last_cell not in MISSING and not is_number(last_cell) and last_cell[0].isalpha():
        return below_header(grid, 0)
    return Table(grid, numbered_names(len(first_row)), 0)
