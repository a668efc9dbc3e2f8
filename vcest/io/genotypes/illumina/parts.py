"""The header of a final report, and the lines beneath it. A file may hold several reports, one after the other."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from vcest.io.genotypes.pieces import Lines, line_pieces
from vcest.io.tables.table import trimmed
from vcest.io.tables.text import matches, text
from vcest.runtime.errors import InputError

MARKER_COLUMN = "snpname"

_MOST_HEADER_LINES = 200
_MARK = r"\[(header|data)\]"
_ABOVE_CALLS = rf"{_MARK}|allele\W*1"


def is_final_report(opening: str) -> bool:
    """Whether a file's first text, in lower case, is that of a report, with or without its [Header]."""
    if re.search(rf"(^|[\r\n])\s*{_MARK}", opening):
        return True
    return any(_names_the_columns(line) for line in opening.splitlines())


def _names_the_columns(line: str) -> bool:
    """Whether this is the line of column names of the standard form."""
    return MARKER_COLUMN in squeezed(line) and "allele1" in squeezed(line)


def squeezed(name: str) -> str:
    """Only the letters and digits, so that 'Allele1 - AB' and R's 'Allele1...AB' are alike."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


@dataclass(frozen=True)
class Header:
    """What stands above the calls."""

    where: str  # the line of the column names
    names: list[str]
    separator: str | None  # None for blanks
    declared: dict[str, int]  # the counts under [Header], such as numsamples

    def place(self, name: str) -> int | None:
        names = [squeezed(name) for name in self.names]
        return names.index(name) if name in names else None


def reports(path: Path) -> Iterator[tuple[Header, Iterator[Lines]]]:
    """Each report's header, and the pieces of its lines of calls, which are to be read before the next report."""
    pieces = line_pieces(path)
    unread: list[Lines] = []

    def next_piece() -> Lines | None:
        return unread.pop() if unread else next(pieces, None)

    def body() -> Iterator[Lines]:
        while (lines := next_piece()) is not None:
            calls, rest = _cut_at_header(lines)
            if len(calls):
                yield calls
            if len(rest):
                unread.append(rest)
                return

    def header() -> Header:
        declared: dict[str, int] = {}
        after_data_mark = False
        while (lines := next_piece()) is not None:
            for row, line in enumerate(lines.text[:_MOST_HEADER_LINES].to_pylist()):
                if line.lstrip().lower().startswith("[data]"):
                    after_data_mark = True
                elif after_data_mark or _names_the_columns(line):
                    separator = next((mark for mark in "\t,;" if mark in line), None)
                    unread.append(lines.after(row + 1))
                    names = trimmed([name.strip() for name in line.split(separator)])
                    return Header(lines.where(row), names, separator, declared)
                elif count := re.fullmatch(r"(numsamples|numsnps)(\d+)", squeezed(line)):
                    declared[count[1]] = int(count[2])
        raise no_calls(str(path))

    yield header(), body()
    while unread:
        yield header(), body()


def _cut_at_header(lines: Lines) -> tuple[Lines, Lines]:
    """The lines before another report begins, and the rest."""
    for row in matches(lines.text, _ABOVE_CALLS, ignore_case=True).nonzero()[0].tolist():
        line = lines.text[row].as_py()
        before_mark, *marked = re.split(_MARK, line, flags=re.IGNORECASE)
        if not marked and not _names_the_columns(line):
            continue
        calls = Lines(lines.path, lines.text[:row], lines.numbers[:row])
        last_call = before_mark.strip("\ufeff ") if marked else ""
        if last_call:  # the report before had no line end
            calls = replace(calls, text=text([*calls.text.to_pylist(), last_call]), numbers=lines.numbers[: row + 1])
        return calls, lines.after(row)
    return lines, lines.after(len(lines))


def no_calls(where: str) -> InputError:
    return InputError(f"{where}: this final report has no calls under [Data]. Check that it was written in full.")
