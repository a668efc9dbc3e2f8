"""What the first lines of a text file show: its separator, and whether a line that begins with # is its header."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

_SEPARATORS = "\t;,|"  # the first wins a tie
_BLANKS = " "
_SEPARATORS_TO_UNDERSCORE = str.maketrans(dict.fromkeys(_SEPARATORS + _BLANKS, "_"))
_HEAD_BYTES = 1 << 21
_HEAD_LINES = 2000
_SAMPLED_ROWS = 60
_NAMED_COLUMNS = 999  # a header's names are sought among this many cells
_PROSE_WORDS = {"and", "of", "the", "for", "with", "by", "in", "is", "are", "from", "to"}


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """A column's name without what exports change: case, a leading #, and spaces, dots and underscores.

    Between two digits one of those stays, so that w1.1 is not w11.
    """
    joined = re.sub(r"[ ._]+", "_", name.removeprefix("#").lower())
    return re.sub(r"(?<!\d)_|_(?!\d)", "", joined)


@dataclass(frozen=True)
class _Line:
    """A line with its quoted cells made plain, and without a remark at its end."""

    number: int
    text: str

    @property
    def begins_with_hash(self) -> bool:
        return self.text.lstrip().startswith("#")

    @property
    def is_remark(self) -> bool:
        return bool(re.match(r"\s*#+(\s|$)", self.text))

    def cells(self, separator: str) -> list[str]:
        text = self.text.lstrip("# ") if self.is_remark else self.text
        return text.split(None if separator == _BLANKS else separator)

    def width(self, separator: str) -> int:
        """Without the empty cells at the end."""
        return len(_Line(self.number, self.text.rstrip(separator + " ")).cells(separator))


class Head:
    """The first lines of ``raw`` from ``offset`` on, where line ``first_line`` begins. ``names`` are likely headers."""

    def __init__(self, raw: bytes, offset: int, first_line: int, names: Collection[str]) -> None:
        self._wanted = {name_key(_without_separators(name)) for name in names}
        self._lines: list[_Line] = []
        self._rows: list[_Line] = []  # the lines that are no remarks
        head = raw[offset : offset + _HEAD_BYTES].decode(errors="ignore")
        for number, text in enumerate(re.split("\r\n|\n|\r", head, maxsplit=_HEAD_LINES)[:_HEAD_LINES], first_line):
            if not text.strip(_SEPARATORS + _BLANKS):
                continue
            text = re.sub('"([^"]*)"', lambda cell: _without_separators(cell[1]), text)
            if "#" in text:
                text = re.sub(r"(?<=[^\s#])\s+#+ *[^\W\d].*", "", text)
            line = _Line(number, text)
            self._lines.append(line)
            if not line.is_remark:
                self._rows.append(line)
            if len(self._rows) == _SAMPLED_ROWS:
                break

    def separator(self) -> str:
        """The separator that reveals the most expected headers, and then cuts the most rows alike."""
        merits = {separator: self._merit(separator) for separator in _SEPARATORS}
        best = max(_SEPARATORS, key=merits.__getitem__)
        named, alike = merits[best]
        # Blanks also pad other separators, so they must do clearly better than those.
        margin = 0 if best == "\t" else len(self._rows) // 4
        if not alike or self._merit(_BLANKS) > (named, alike + margin):
            return _BLANKS
        return best

    def _merit(self, separator: str) -> tuple[int, int]:
        """The most expected names on one line, and the number of rows that have the commonest width."""
        width, alike = self._commonest_width(separator)
        headers = self._lines
        if separator == _BLANKS:
            # Cut at its blanks, 'Animal ID,Sire ID,Dam ID' shows expected names too, but is wider than the rows.
            headers = [line for line in headers if not alike or len(line.cells(separator)) <= width]
            headers = [line for line in headers if not any(mark in line.text for mark in ";,|")]
        return max((self._named(line, separator) for line in headers), default=0), alike

    def _commonest_width(self, separator: str) -> tuple[int, int]:
        """Among the rows that the separator cuts at all; and how many have it. Of two, the later rows' wins."""
        widths = Counter(len(row.cells(separator)) for row in reversed(self._rows))
        del widths[1]
        return widths.most_common(1)[0] if widths else (1, 0)

    def _named(self, line: _Line, separator: str) -> int:
        if not self._wanted:
            return 0
        cells = line.cells(separator)[:_NAMED_COLUMNS]
        return len(self._wanted.intersection(name_key(_without_separators(cell.strip())) for cell in cells))

    def commented_header(self, separator: str) -> int:
        """The number of the line that is the header although it begins with #; 0 if there is none."""
        commented = [line for line in self._lines if line.begins_with_hash]
        plain = [line for line in self._lines if not line.begins_with_hash]
        if not commented or not plain:
            return 0
        if not self._wanted:
            return self._header_without_names(commented, plain[0], separator)
        candidates = [line for line in commented if self._may_be_header(line, separator)]
        best = max(reversed(candidates), key=lambda line: self._named(line, separator), default=None)
        if best is None or self._named(best, separator) <= max(self._named(line, separator) for line in plain):
            return 0
        return best.number

    def _may_be_header(self, line: _Line, separator: str) -> bool:
        if not line.is_remark:
            return self._named(line, separator) >= min(2, len(self._wanted))
        cells = line.cells(separator)
        width, _ = self._commonest_width(separator)
        fits = width in (len(cells), len(cells) + 1)  # the # itself may head a column of row numbers
        is_prose = separator == _BLANKS and bool(_PROSE_WORDS.intersection(cells) - self._wanted)
        return fits and not is_prose and self._named(line, separator) >= min(2, len(self._wanted))

    def _header_without_names(self, commented: list[_Line], first_row: _Line, separator: str) -> int:
        """With no names to look for, it is the line just above the first row, if it is cut like that row."""
        above = [line for line in commented if line.number < first_row.number]
        if not above:
            return 0
        line = above[-1]
        if line.is_remark and (separator == _BLANKS or f"{separator} " in line.text):
            return 0
        return line.number if line.width(separator) == first_row.width(separator) > 1 else 0


def _without_separators(cell: str) -> str:
    return cell.translate(_SEPARATORS_TO_UNDERSCORE) or "_"
