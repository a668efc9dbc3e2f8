"""A grid with named columns: the one reader for records, pedigrees and small tables."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from vcest.io.tables.grid import Grid
from vcest.io.tables.text import MISSING, Text, is_number, numbers
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, counted, listing, suggestion

_TITLE_ROWS = 50


class Table:
    """The rows of ``grid`` from ``start`` on, each of which must have one cell for each name, or if ``wider`` more."""

    def __init__(self, grid: Grid, names: Sequence[str], start: int, wider: bool = False) -> None:
        self.grid, self.path, self.names, self._start = grid, grid.path, list(names), start
        self._rows = slice(start, None)
        if start >= len(grid):
            raise InputError(f"{self.path}: there is a header but no rows. Check that it was written in full.")
        ragged = (grid.widths[self._rows] < len(names)) | (not wider and grid.filled(self._rows, len(names)))
        if ragged.any():
            row = start + int(ragged.argmax())
            cells = grid.row(row)
            raise InputError(
                f"{grid.where(row)}: {counted(len(cells), 'cell')} ({listing(cells, len(cells), 8)[:200]}) for "
                f"{counted(len(names), 'column')} ({listing(names, len(names), 8)}). "
                "Write NA for a missing value, and quote a cell that holds the separator."
            )

    def __len__(self) -> int:
        return len(self.grid) - self._start

    @property
    def lines(self) -> Array:
        return self.grid.lines[self._rows]

    def where(self, row: int) -> str:
        return self.grid.where(self._start + row)

    def find(self, name: str) -> int | None:
        """The place of a column. Case matters only where it tells two columns apart."""
        found = [i for i, have in enumerate(self.names) if have == name]
        found = found or [i for i, have in enumerate(self.names) if have.lower() == name.lower()]
        if len(found) > 1:
            raise InputError(f"{self.path}: columns {found[0] + 1} and {found[1] + 1} are both '{name}'. Rename one.")
        return found[0] if found else None

    def index(self, name: str | int) -> int:
        found = name if isinstance(name, int) else self.find(name)
        if found is None:
            hint = suggestion(str(name), self.names)
            if self.names[-1] == str(len(self.names)):
                hint = f"Its rows have {counted(int(self.grid.widths.max()), 'column')}."
            elif any(is_number(have) for have in self.names):
                hint += " If the file has no header row, list the names under its 'columns' key."
            raise InputError(f"{self.path}: there is no column '{name}'. {hint}")
        return found

    def text(self, name: str | int) -> Text:
        return self.grid.cells(self._rows, self.index(name))

    def labels(self, name: str | int) -> Text:
        """A column of IDs or levels, which the tab-separated results must be able to hold."""
        cells = self.text(name)
        if cells.buffers()[2].size and np.frombuffer(cells.buffers()[2], np.uint8).min() < ord(" "):
            row = pc.index(pc.match_substring_regex(cells, r"[\x00-\x1f]"), True).as_py()
            raise InputError(
                f"{self.where(row)}: {cells[row].as_py()[:60]!r} holds a tab or a line break. "
                "Use one separator throughout, and close each quotation mark on its line."
            )
        return cells

    def numbers(self, name: str | int, missing: Sequence[str] = (), decimal: str | None = None) -> Array:
        """A column as numbers, with NaN for the ``missing`` codes."""
        column = self.names[self.index(name)]
        remedy = ", or list it under data.missing if it means no value" if missing else ""
        cells = self.text(name)
        if decimal is None and self.grid.separator == ";":
            decimal = None if pc.any(pc.match_substring_regex(cells, r"\.\d")).as_py() else ","
        return numbers(cells, lambda row: f"{self.where(row)}, column {column}", remedy, missing, decimal)

    def block(self, first: int) -> Array:
        """All columns from ``first`` on, as a matrix of numbers."""
        width = len(self.names) - first
        cells = self.grid.cells(self._rows, np.arange(first, len(self.names)))
        return numbers(cells, lambda i: f"{self.where(i // width)}, column {first + i % width + 1}").reshape(-1, width)


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that trailing separators leave."""
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells


def header_names(grid: Grid, row: int) -> list[str]:
    names = trimmed(grid.row(row))
    return [names[0].removeprefix("#").strip(), *names[1:]]


def find_header(grid: Grid, names: Collection[str], least: int = 1) -> int | None:
    """The early row that holds the most of ``names``, if it holds ``least`` or more."""
    wanted = {name.lower() for name in names}

    def merit(row: int) -> tuple[int, bool]:
        cells = header_names(grid, row)
        fits = row + 1 < len(grid) and grid.widths[row] == grid.widths[row + 1]
        return len(wanted.intersection(cell.lower() for cell in cells)), bool(fits)

    best = max(range(min(len(grid), _TITLE_ROWS)), key=merit)
    return best if merit(best)[0] >= least else None


def below_header(grid: Grid, header: int) -> Table:
    if header:
        journal.note(f"{grid.path}: the header is on line {grid.lines[header]}; the lines above it are passed over")
    return Table(grid, header_names(grid, header), header + 1)


def read_table(
    path: Path, wanted: Collection[str], columns: Sequence[str] = (), header: bool | None = None, skip: int = 0
) -> Table:
    """A table whose header holds the ``wanted`` names, or which has no header: see ``without_header``."""
    grid = Grid(path, () if columns else wanted, skip=skip)
    if columns or header is False:
        return without_header(grid, columns, wanted)
    return below_header(grid, find_header(grid, wanted) or 0)


def without_header(grid: Grid, columns: Sequence[str], wanted: Collection[str]) -> Table:
    """With these ``columns``.

    Without any, they are known by their numbers, and a row needs only the ``wanted`` ones.
    """
    if not columns:
        last = max((int(name) for name in wanted if name.isascii() and name.isdecimal()), default=1)
        return Table(grid, [str(n + 1) for n in range(min(last, int(grid.widths.max())))], 0, wider=True)
    repeats_them = [name.lower() for name in header_names(grid, 0)] == [name.lower() for name in columns]
    return Table(grid, columns, int(repeats_them))


def read_plain(grid: Grid) -> Table:
    """A table read by position that ends in a number. A first row that does not is a header."""
    first = trimmed(grid.row(0))
    header = not is_number(first[-1]) and first[-1] not in MISSING and first[-1][0].isalpha()
    return below_header(grid, 0) if header else Table(grid, [str(n + 1) for n in range(len(first))], 0)
