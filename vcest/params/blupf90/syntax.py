"""The syntax that both kinds of file share: a keyword on one line, its value on the next, and options."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from vcest.runtime import findings, journal
from vcest.runtime.errors import InputError, counted, suggestion
from vcest.runtime.finding import Finding

Tree = dict[str, Any]
"""Keys and their values, nested as in a YAML parameter file."""

Matrix = list[list[float]]

_FORTRAN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d{1,2})?")
_MOST_PROBLEMS = 20
_INSPECTED_LINES = 50
_LONGEST_LINE = 100_000
_KEYWORD_ENDING = r"(S|\(S\))?($|[\s:]|_TO_|_VALUES)"


class Line(NamedTuple):
    """A line without its comment, and its number in the file."""

    number: int
    text: str


class Option(NamedTuple):
    """A line ``OPTION name values``."""

    line: int
    name: str
    values: list[str]


def is_blupf90(text: str) -> bool:
    """Whether a parameter file begins with one of BLUPF90's first keywords, and not with a key of YAML."""
    first = next((line for line in map(_without_comment, text.splitlines()) if line), "")
    return bool(re.match(r"(DATAFILE|COMBINE|OPTION)\b[^:]*$", first, re.IGNORECASE))


def before_text(words: list[str]) -> list[str]:
    """The words before the first that begins with a letter, such as an effect's type or a remark."""
    return list(takewhile(lambda word: not word[0].isalpha(), words))


def is_application(text: str) -> bool:
    """Whether a BLUPF90 parameter file is one for the application programs, and not for RENUMF90."""
    return bool(re.search(r"^\s*NUMBER[_ ]OF[_ ]", text, re.MULTILINE))


@cache
def _spellings(keyword: str) -> re.Pattern[str]:
    """Such as WEIGHT(S), EFFECTS:, RESIDUAL VARIANCE, COVARIANCES and FIELDS_PASSED_TO_OUTPUT."""
    words = [re.escape(word.removesuffix("S")) + "S?" * word.endswith("S") for word in keyword.split("_")]
    return re.compile("[_ ]+".join(words).replace(r"\(CO\)", r"(\(CO\)|CO)") + _KEYWORD_ENDING)


def _without_comment(line: str) -> str:
    return line.partition("#")[0].strip()


class ParFile:
    """A cursor over a parameter file's lines, and what has been translated so far.

    ``tree`` gathers the keys, and ``places`` has the line that each dotted key came from.
    ``line`` is the line that a refusal names. ``keywords`` are those of this kind of file.
    """

    def __init__(self, path: Path, text: str, keywords: Sequence[str]) -> None:
        self.path = path
        self.tree: Tree = {}
        self.places: dict[str, int] = {}
        self.line = 1
        self.options: list[Option] = []
        self.uncapitalised: list[Option] = []  # after Option or option, which BLUPF90 passes over
        self.start_values: list[Finding] = []  # as in Origin
        self.problems: list[tuple[int, str]] = []  # each with its line
        self.coded_columns: list[str] = []  # of a RENUMF90 file: what each column of renf90.dat would be made from
        self._keywords = keywords
        self._unread: deque[Line] = deque()  # blank lines stay, since one can be a value
        self._value_after_keyword = ""
        for number, written in enumerate(text.splitlines(), 1):
            if written.lstrip().startswith("#"):
                continue
            line = _without_comment(written)
            words = line.split()
            if words[:1] in (["OPTION"], ["Option"], ["option"]):
                name = words[1] if len(words) > 1 else ""
                options = self.options if words[0] == "OPTION" else self.uncapitalised
                options.append(Option(number, name, words[2:]))
            else:
                self._unread.append(Line(number, line))

    def refuse(self, why: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {why}")

    @contextmanager
    def noting_problems(self, resume_at: str | None = None) -> Iterator[None]:
        """Keep a refusal for later, and go on from the next such keyword."""
        try:
            yield
        except InputError as refusal:
            self.problems.append((self.line, str(refusal)))
            while resume_at and self._unread and self._keyword_of(self._unread[0].text) != resume_at:
                self._unread.popleft()

    def raise_problems(self) -> None:
        """All at once, in the order of their lines."""
        messages = [message for _, message in sorted(set(self.problems))]
        if len(messages) > 1:
            listed = messages[:_MOST_PROBLEMS] + ["..."] * (len(messages) > _MOST_PROBLEMS)
            raise InputError("\n  ".join([f"{self.path} has {len(messages)} problems:", *listed]))
        if messages:
            raise InputError(messages[0])

    def warn(self, message: str, line: int | None = None) -> None:
        journal.warn(f"{self.path}, line {line or self.line}: {message}")

    def refuse_to_ignore(self, problem: str, remedy: str, line: int) -> None:
        """For a line that BLUPF90 would pass over, although it was meant to change the results."""
        problem = f"{self.path}, line {line}: {problem}"
        findings.refuse(Finding("ignored_options", problem, remedy, self.path, lines=[line]))

    def add_start_value(self, section: str, problem: str, remedy: str, line: int) -> None:
        """The matrix under this dotted key is no estimate, so commands that need variances refuse it."""
        problem = f"{self.path}, line {line}: {problem}"
        self.start_values.append(Finding("variances_not_given", problem, remedy, self.path, None, [line], [section]))

    @property
    def is_converted_alone(self) -> bool:
        """Without its data, the file can only be converted, and its other files need not be there either."""
        return not Path(self.tree["data"]["file"]).exists()

    @property
    def has_more(self) -> bool:
        self._skip_blank_lines()
        return bool(self._unread)

    @property
    def value_follows(self) -> bool:
        return self.has_more and not self._keyword_of(self._unread[0].text)

    @property
    def number_follows(self) -> bool:
        """Whether the next line begins with a number."""
        return self.has_more and bool(_FORTRAN_NUMBER.fullmatch(self._unread[0].text.split()[0]))

    def peek(self) -> str | None:
        """The next keyword, or None at the end."""
        self._skip_blank_lines()
        if not self._unread:
            return None
        number, text = self._unread[0]
        keyword = self._keyword_of(text)
        if keyword is None:
            self.line = number
            word = text.split()[0]
            hint = suggestion(word, self._keywords)
            if _FORTRAN_NUMBER.fullmatch(word):
                hint = "The keyword above has one line of values too many, or this line lacks its own."
            raise self.refuse(f"expected a keyword, but found '{text[:60]}'. {hint}")
        return keyword

    def take(self, keyword: str, key: str = "") -> bool:
        """Step over this keyword if it is next. ``key`` is the dotted key that it will fill."""
        if self.peek() != keyword:
            return False
        self.line, text = self._unread.popleft()
        # COMBINE alone may have its value on its own line.
        self._value_after_keyword = text[len(keyword) :].strip() if keyword == "COMBINE" else ""
        if key:
            self.places[key] = self.line + 1
        return True

    def take_any(self, keywords: Sequence[str]) -> str | None:
        """Step over the next keyword if it is one of these, and return it."""
        keyword = self.peek()
        if keyword is None or keyword not in keywords:
            return None
        self.take(keyword)
        return keyword

    def expect(self, keyword: str, key: str = "") -> None:
        """As ``take``, for a keyword that must come next."""
        if self.take(keyword, key):
            return
        if self._unread:
            self.line = self._unread[0].number
        raise self.refuse(
            f"expected {keyword} here, but found {self.peek() or 'the end'}. The keywords have a fixed order."
        )

    def words(self, optional: bool = False) -> list[str]:
        """The next value line. An optional one may be blank, or left out."""
        if self._value_after_keyword:
            words = self._value_after_keyword.split()
            self._value_after_keyword = ""
            return words
        if not optional:
            self._skip_blank_lines()
        if self._unread and not self._keyword_of(self._unread[0].text):
            self.line, text = self._unread.popleft()
            return text.split()
        if not optional:
            raise self.refuse("a value is missing after this line. Write it on the next one.")
        return []

    def number(self, word: str) -> float:
        if not _FORTRAN_NUMBER.fullmatch(word):
            raise self.refuse(f"'{word}' is not a number. Correct it.")
        return float(word.lower().replace("d", "e"))

    def whole_numbers(self, words: list[str], count: int | None = None, most: int = 10**9) -> list[int]:
        """The first ``count`` words, or all, as columns, levels or effects: whole numbers from 0 to ``most``."""
        if count is not None and len(words) < count:
            raise self.refuse(f"expected {count} whole numbers, but found '{' '.join(words)}'. Add the rest.")
        for word in words[:count]:
            if not re.fullmatch(r"[0-9]{1,10}", word) or int(word) > most:
                raise self.refuse(f"'{word}' is not a whole number from 0 to {most:,}. Correct it.")
        return [int(word) for word in words[:count]]

    def columns(self, words: list[str], traits: int) -> list[int]:
        """The first words of an effect's line: a column for each trait."""
        given = len(before_text(words))
        if given < traits:
            raise self.refuse(
                f"this line has {counted(given, 'column')} for {counted(traits, 'trait')}. Give one for each trait, "
                "with 0 where a trait lacks the effect."
            )
        return self.whole_numbers(words, traits)

    def whole_number(self, words: list[str], most: int = 10**9) -> int:
        return self.whole_numbers(words, 1, most)[0]

    def matrix(self, order: int) -> Matrix:
        """A full square matrix, whose rows may be wrapped over lines."""
        values: list[float] = []
        while len(values) < order**2:
            words = self.words(optional=bool(values))
            if not words:
                break
            values += map(self.number, " ".join(words).replace(",", " ").split())
        if len(values) != order**2:
            raise self.refuse(
                f"expected a full {order} by {order} matrix, but found {len(values)} numbers. Write all {order**2}."
            )
        return [values[row * order : (row + 1) * order] for row in range(order)]

    def file(self, name: str) -> str:
        """An absolute path. A name is relative to the working directory, as for BLUPF90, or else to this file."""
        try:
            in_working_directory = Path(name).exists()
        except (OSError, ValueError):
            raise self.refuse(f"'{name[:60]}' cannot be a file's name. Correct it.") from None
        beside = self.path.parent / name
        path = Path(name) if in_working_directory else beside
        if in_working_directory and beside.exists() and not path.samefile(beside):
            self.warn(
                f"{name} is taken from the working directory, as BLUPF90 would take it, and not from "
                f"{self.path.parent}, which has one too. To use that one, run vcest there."
            )
        return str(path.absolute())

    def separator_keys(self, file: str, fields: int, skip: int = 0) -> Tree:
        """BLUPF90 splits on blanks. The key is set if that gives enough fields, and another might be guessed."""
        try:
            with Path(file).open(errors="replace") as handle:
                head = [handle.readline(_LONGEST_LINE) for _ in range(skip + _INSPECTED_LINES)][skip:]
        except (OSError, ValueError):
            return {}
        lines = [line for line in head if line.strip()]
        has_fields = all(len(line.split()) >= fields and not re.search(r"[,;]\s|\t", line) for line in lines)
        return {"separator": "space"} if has_fields and re.search("[,;|:]", "".join(lines)) else {}

    def _skip_blank_lines(self) -> None:
        while self._unread and not self._unread[0].text:
            self._unread.popleft()

    def _keyword_of(self, text: str) -> str | None:
        matching = [word for word in self._keywords if _spellings(word).match(text)]
        return max(matching, key=len, default=None)
