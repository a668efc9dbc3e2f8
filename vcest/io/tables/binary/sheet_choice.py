"""Which sheet of a workbook is read."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from vcest.io.tables.layout import name_key
from vcest.runtime import findings, journal
from vcest.runtime.errors import InputError, listing, suggestion
from vcest.runtime.finding import Finding

_TITLE_ROWS = 50


def chosen_sheet(book: Any, path: Path, name: str | None, headers: Collection[str], with_merges: bool) -> Any:
    """The sheet of this ``name``, or else the first that is visible and has content. ``headers`` are likely ones."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if name is not None:
        if name not in names:
            raise InputError(f"{path}: there is no sheet '{name}'. {suggestion(name, names)}")
        return book.get_sheet_by_name(name, load_merged_cells=with_merges)
    hidden = [sheet.name for sheet in sheets if sheet.visible != SheetVisibleEnum.Visible]
    visible = [book.get_sheet_by_name(other, load_merged_cells=with_merges) for other in names if other not in hidden]
    filled = [sheet for sheet in visible if sheet.height]
    if hidden and not filled:
        raise InputError(f"{path}: no visible sheet has content. To read a hidden one, set 'sheet: {hidden[0]}'.")
    if hidden:
        journal.note(f"{path}: hidden sheets are passed over ({listing(hidden, len(hidden))})")
    first, *others = filled or visible or [None]
    if first is None:
        raise InputError(f"{path}: it has no sheet with cells. Check that it is the right file.")
    if filled and others:
        _judge_others(path, first, others, {name_key(header) for header in headers} - {""})
    return first


def _judge_others(path: Path, first: Any, others: list[Any], wanted: set[str]) -> None:
    """Another sheet with the same columns may hold more rows of the table, or another version of it."""
    head = _head(first)
    header = max(head, key=lambda row: len(wanted.intersection(_names(row))))
    used = wanted.intersection(_names(header))

    def has_same_columns(other: Any) -> bool:
        if not used:
            return bool(other.width == first.width)
        rows = _head(other)
        has_header = any(used <= _names(row) for row in rows)
        goes_on = other.width == first.width and _numbers(rows[0]) == _numbers(head[-1]) != set()
        return has_header or goes_on

    alike = [other.name for other in others if has_same_columns(other)]
    if not alike:
        journal.note(f"{path}: the sheet '{first.name}' is read, and the others have other columns")
        return
    problem = f"{path}: the sheet '{first.name}' has the same columns as {listing(alike, len(alike))}."
    remedy = (
        "Only one sheet is read, so put all the rows into one. Or choose one: hide the others, or write "
        f"'sheet: {first.name}' beside the key 'file'."
    )
    findings.refuse(Finding("other_sheets", problem, remedy, path, values=alike))


def _head(sheet: Any) -> list[list[Any]]:
    return list(sheet.to_python(nrows=_TITLE_ROWS))


def _names(row: list[Any]) -> set[str]:
    return {name_key(str(cell).strip()) for cell in row}


def _numbers(row: list[Any]) -> set[int]:
    """The columns that hold a number."""
    return {column for column, cell in enumerate(row) if isinstance(cell, int | float)}
