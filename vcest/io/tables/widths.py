"""Rows with too few or too many cells. In such a row the later cells have probably moved to other columns."""

from collections.abc import Sequence

import numpy as np

from vcest.io.tables.grid import Grid
from vcest.io.tables.text import MISSING, among, matches
from vcest.runtime import findings
from vcest.runtime.errors import InputError, counted, listing
from vcest.runtime.finding import Finding

_REMEDY = "Write NA for a missing value, and quote a cell that holds the separator."
_NUMBER = r"^[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?$"


def require_named_width(grid: Grid, start: int, names: Sequence[str], wider: bool) -> None:
    """Each row from ``start`` on must have a cell for each name, and nothing beyond them unless ``wider``."""
    rows = slice(start, None)
    widths = grid.widths[rows]
    is_ragged = widths < len(names)
    if not wider:
        is_ragged |= grid.filled(rows, len(names))
    if is_ragged.any():
        remedy = _REMEDY
        if is_ragged.all() and (widths == len(names) + 1).all():
            remedy = (
                "If cells hold the separator, as decimal commas do, quote them. "
                "If a column has no name, as R's row names have not, add one in its place."
            )
        raise InputError(
            f"{_describe(grid, start + int(is_ragged.argmax()))} for {counted(len(names), 'column')} "
            f"({listing(names, len(names), 8)}). {remedy}"
        )
    if widths.min() == widths.max():
        return
    if not wider:
        _refuse_hidden_shift(grid, start, names)
    elif len(names) > 1:  # the first cell cannot have moved
        _require_equal_widths(grid, start, len(names))


def _describe(grid: Grid, row: int) -> str:
    cells = grid.row(row)
    return f"{grid.where(row)}: {counted(len(cells), 'cell')} ({listing(cells, len(cells), 8)[:200]})"


def _refuse_hidden_shift(grid: Grid, start: int, names: Sequence[str]) -> None:
    """An extra separator leaves only an empty cell beyond the names, if the row's last column was empty.

    A row is not too long if it is as wide as the header and as most rows.
    """
    rows = slice(start, None)
    widths = grid.widths[rows]
    commonest = np.bincount(widths).argmax()
    is_long = widths > (commonest if start and grid.widths[start - 1] == commonest else widths.min())
    fills_last_column = grid.filled(rows, len(names) - 1)
    suspects = start + np.flatnonzero(is_long & fills_last_column)
    if len(suspects) and not fills_last_column[~is_long].all():
        problem = (
            f"{_describe(grid, int(suspects[0]))}, which is more than other rows have. Its cells may have moved: "
            f"'{names[-1]}' is filled here and empty elsewhere."
        )
        remedy = "Quote a cell that holds the separator, or remove the separator at the line's end."
        findings.refuse(Finding("moved_cells", problem, remedy, grid.path, lines=grid.lines[suspects]))


def _require_equal_widths(grid: Grid, start: int, columns_read: int) -> None:
    """Where only the first columns are read, the others still show whether a row has lost or gained a cell."""
    rows = slice(start, None)
    widths = grid.widths[rows]
    if not grid.filled(rows, int(widths.min())).any():  # they differ only by separators at the ends
        return
    if _differ_only_in_final_text(grid, start, columns_read):
        return
    counts = np.bincount(widths)
    model = int((counts[widths] == counts.max()).argmax())
    is_ragged = (widths < widths[model]) | grid.filled(rows, int(widths[model]))
    if is_ragged.any():
        raise InputError(
            f"{_describe(grid, start + int(is_ragged.argmax()))}, but line {grid.lines[start + model]} has "
            f"{widths[model]}, so its columns may have moved. {_REMEDY}"
        )


def _differ_only_in_final_text(grid: Grid, start: int, columns_read: int) -> bool:
    """Whether every row has its last number in one column, at or after the last that is read.

    Only words then follow it, such as a name or a comment, and no cell before it can have moved.
    """
    widths = grid.widths[start:]
    last_number = np.full(len(widths), -1)
    for column in range(columns_read - 1, int(widths.max())):
        rows = np.flatnonzero(widths > column)
        cells = grid.cells(start + rows, column)
        last_number[rows[matches(cells, _NUMBER) | among(cells, filter(None, MISSING))]] = column
    return bool(last_number.min() == last_number.max() >= 0)
