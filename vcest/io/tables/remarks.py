"""Remarks that begin with #: whole lines, and the ends of lines.

A # may also begin the header, stand in an ID such as #7 or 'Cow #7', or begin a spreadsheet's #N/A. So what it
means is decided by what follows it, and by whether the row has the table's width without it.
"""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from vcest.io.tables.cells import Cells
from vcest.io.tables.text import among, matches
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Indices, Mask, spans
from vcest.runtime.errors import counted, listing

SPREADSHEET_ERROR = r"^#(N/A|NV|[A-Z/0]+[!?])$"
_ID_LIKE = r"^#\d"
_REMARK_IN_CELL = r"\s+#+\s*(.*\s)?\pL{2,}([\s.!?:;].*)?$"  # a whole word must follow: 'Pen # A' is a level


def without_remarks(cells: Cells, separator: str, header_line: int, is_sheet: bool) -> Cells:
    """Drop the remarks, and say so. The row on ``header_line``, if any, is none although it begins with #."""
    whole_rows = _remark_rows(cells, header_line)
    whole_lines = cells.lines[whole_rows]
    cells = cells.without_rows(whole_rows)
    if separator == " " and header_line:
        _drop_lone_hash(cells, header_line)
    cells, shortened_rows = _cut_trailing_remarks(cells, separator, is_sheet)
    lines = np.sort(np.concatenate([whole_lines, cells.lines[shortened_rows]]))
    if len(lines):
        journal.note(
            f"{cells.path}: {counted(len(lines), 'remark')} after a # passed over "
            f"({'line' if len(lines) == 1 else 'lines'} {listing(lines, len(lines))})"
        )
    return cells


def _remark_rows(cells: Cells, header_line: int) -> Indices:
    """The rows that are remarks as a whole: # and a blank begin them, or they do not fit the table."""
    begins_with_hash = cells.begin_with_hash(cells.first)
    rows = np.flatnonzero(begins_with_hash & (cells.lines != header_line))
    first_cells = cells.take(cells.first[rows])
    stands_alone = ~cells.filled(rows, 1)
    is_remark = among(first_cells, ["#"]) | (stands_alone & matches(first_cells, r"^#+($|\s|\pL.*\s)"))
    table_widths = cells.widths[~begins_with_hash]
    if len(table_widths):
        misfits = (cells.widths[rows] < table_widths.min()) | (cells.widths[rows] > table_widths.max())
        is_remark |= misfits & ~matches(first_cells, f"{_ID_LIKE}|{SPREADSHEET_ERROR}")
    return rows[is_remark]


def _drop_lone_hash(cells: Cells, header_line: int) -> None:
    """In '# id y' above rows of two cells, the # is no column."""
    row = int(np.searchsorted(cells.lines, header_line))
    if row + 1 >= len(cells.lines):
        return
    is_lone = matches(cells.take(cells.first[row : row + 1]), "^#+$")[0]
    if is_lone and cells.widths[row] > np.median(cells.widths[row + 1 : row + 100]):
        cells.first[row] += 1
        cells.widths[row] -= 1


def _cut_trailing_remarks(cells: Cells, separator: str, is_sheet: bool) -> tuple[Cells, Indices]:
    """The cells without the remarks at the ends of rows, and the rows that had one."""
    numbers, rows = _later_cells_with_hash(cells)
    if not len(numbers):
        return cells, rows
    columns = numbers - cells.first[rows]
    content = cells.take(numbers)
    widths = cells.widths.copy()

    begins_remark = np.zeros(len(numbers), bool)
    if separator == " ":  # here a lone # before a word is no cell, even in a row that is short without it
        begins_remark = matches(content, "^#+$") & _word_follows(cells, numbers, rows)
        np.minimum.at(widths, rows[begins_remark], columns[begins_remark])

    width = _table_width(widths, rows[columns < widths[rows]])
    begins_remark |= (columns >= width) & matches(content, "^#") & ~matches(content, f"{_ID_LIKE}|{SPREADSHEET_ERROR}")
    np.minimum.at(widths, rows[begins_remark], columns[begins_remark])

    holds_remark = np.zeros(len(numbers), bool)
    if separator != " " and not is_sheet:
        is_last = columns >= np.minimum(width, cells.widths[rows]) - 1
        holds_remark = is_last & matches(content, _REMARK_IN_CELL)
        _warn_of_short_remarks(cells, numbers, rows, is_last & ~holds_remark & matches(content, r"\s#\s"))
        values = pc.replace_substring_regex(content.filter(holds_remark), _REMARK_IN_CELL, "")
        cells.bounds[numbers[holds_remark], 1] = cells.starts[numbers[holds_remark]] + np.array(
            pc.binary_length(values)
        )
        # In 'C,A,# dam not known' the remark follows an empty last cell.
        follows_empty = (columns == width - 1) & matches(content, r"^#+\s+\pL")
        cells.bounds[numbers[follows_empty], 1] = cells.starts[numbers[follows_empty]]
        holds_remark |= follows_empty
        np.minimum.at(widths, rows[holds_remark], columns[holds_remark] + 1)
    return replace(cells, widths=widths), np.unique(rows[begins_remark | holds_remark])


def _warn_of_short_remarks(cells: Cells, numbers: Indices, rows: Indices, is_doubtful: Mask) -> None:
    """'B # 2' at the end of a row is kept whole. That is in doubt unless most rows end in such a cell."""
    if 0 < is_doubtful.sum() <= len(cells.lines) / 2 - 1:
        first = int(is_doubtful.argmax())
        journal.warn(
            f"{cells.path}, line {cells.lines[rows[first]]}: '{cells.take(numbers[first : first + 1])[0]}' is read as "
            "one value. If what follows the # is a remark, remove it; otherwise quote the cell."
        )


def _later_cells_with_hash(cells: Cells) -> tuple[Indices, Indices]:
    """The numbers and rows of the unquoted cells that hold a #, other than at the start of the row."""
    text = cells.text
    positions = np.concatenate(
        [span.start + np.flatnonzero(text[span] == ord("#")) for span in spans(len(text), CHUNK)]
    )
    numbers = np.searchsorted(cells.starts, positions, "right") - 1
    rows = np.searchsorted(cells.first, numbers, "right") - 1
    if not len(cells.first):
        return numbers[:0], rows[:0]
    in_a_row = (rows >= 0) & (numbers < cells.first[rows] + cells.widths[rows])
    kept = in_a_row & (positions > cells.starts[cells.first[rows]]) & ~cells.are_quoted(numbers)
    numbers = numbers[kept]
    is_new = np.diff(numbers, prepend=-1) > 0
    return numbers[is_new], rows[kept][is_new]


def _table_width(widths: Indices, rows_with_hash: Indices) -> int:
    """The commonest width of the rows without a #, and of two the larger. If there are none, the largest of all."""
    counts = np.bincount(np.delete(widths, rows_with_hash))
    if not len(counts):
        return int(widths.max())
    return int(np.flatnonzero(counts == counts.max())[-1])


def _word_follows(cells: Cells, numbers: Indices, rows: Indices) -> Mask:
    last = cells.first[rows] + cells.widths[rows] - 1
    return (numbers < last) & matches(cells.take(np.minimum(numbers + 1, last)), r"^\pL{2}")
