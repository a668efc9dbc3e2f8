"""The syntax that both kinds of file share: a keyword on one line, its value on the next, and options."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vcest.runtime.errors import InputError, suggestion

Tree = dict[str, Any]


def is_blupf90(text: str) -> bool:
    first = next((line for line in map(_bare, text.splitlines()) if line), "")
    return bool(re.match(r"(DATAFILE|COMBINE|OPTION)\b[^:]*$", first))


def _bare(line: str) -> str:
    return line.partition("#")[0].strip()


@dataclass
class Cards:
    """A cursor over the file's lines. ``tree`` gathers the keys, and ``places`` the line that each came from."""

    path: Path
    text: str
    keywords: tuple[str, ...] = ()
    tree: Tree = field(default_factory=dict)
    places: dict[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        numbered = [
            (n + 1, _bare(line)) for n, line in enumerate(self.text.splitlines()) if not line.lstrip().startswith("#")
        ]
        self.options = [(n, line.split()[1:]) for n, line in numbered if line.split()[:1] == ["OPTION"]]
        self._lines = [(n, line) for n, line in numbered if line.split()[:1] != ["OPTION"]][::-1]
        self.line, self._rest = 1, ""

    def refuse(self, why: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {why}")

    def _keyword(self, line: str) -> str | None:
        matching = [
            word for word in self.keywords if re.match(rf"{re.escape(word)}(S?\b|\(S\)|_TO_|_VALUES|$|\s)", line)
        ]
        return max(matching, key=len, default=None)

    def peek(self) -> str | None:
        """The next keyword, or None at the end."""
        while self._lines and not self._lines[-1][1]:
            self._lines.pop()
        if not self._lines:
            return None
        number, line = self._lines[-1]
        if not (keyword := self._keyword(line)):
            self.line = number
            raise self.refuse(
                f"expected a keyword, but found '{line[:60]}'. {suggestion(line.split()[0], self.keywords)}"
            )
        return keyword

    def take(self, keyword: str, key: str = "") -> bool:
        """Step over this keyword if it is next. ``key`` is the dotted key that it will fill."""
        if self.peek() != keyword:
            return False
        self.line, line = self._lines.pop()
        self._rest = line[len(keyword) :].strip() if keyword == "COMBINE" else ""
        if key:
            self.places[key] = self.line + 1
        return True

    def expect(self, keyword: str, key: str = "") -> None:
        if not self.take(keyword, key):
            self.line = self._lines[-1][0] if self._lines else self.line
            raise self.refuse(
                f"expected {keyword} here, but found {self.peek() or 'the end'}. The keywords have a fixed order."
            )

    def words(self, optional: bool = False) -> list[str]:
        """The next value line. An optional one may be blank, or left out."""
        if self._rest:
            words, self._rest = self._rest.split(), ""
            return words
        while self._lines and not self._lines[-1][1] and not optional:
            self._lines.pop()
        if self._lines and not self._keyword(self._lines[-1][1]):
            self.line, line = self._lines.pop()
            return line.split()
        if not optional:
            raise self.refuse("a value is missing after this line. Write it on the next one.")
        return []

    def number(self, word: str) -> float:
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d{1,2})?", word):
            raise self.refuse(f"'{word}' is not a number. Correct it.")
        return float(word.lower().replace("d", "e"))

    def counts(self, words: list[str], count: int | None = None, most: int = 10**9) -> list[int]:
        """Whole numbers from 0: columns, levels or effects."""
        if count is not None and len(words) < count:
            raise self.refuse(f"expected {count} whole numbers, but found '{' '.join(words)}'. Add the rest.")
        for word in words[:count]:
            if not re.fullmatch(r"[0-9]{1,10}", word) or int(word) > most:
                raise self.refuse(f"'{word}' is not a whole number from 0 to {most:,}. Correct it.")
        return [int(word) for word in words[:count]]

    def matrix(self, order: int) -> list[list[float]]:
        values: list[float] = []
        while len(values) < order**2 and (words := self.words(optional=bool(values))):
            values += map(self.number, " ".join(words).replace(",", " ").split())
        if len(values) != order**2:
            raise self.refuse(
                f"expected a full {order} by {order} matrix, but found {len(values)} numbers. Write all {order**2}."
            )
        return [values[row * order : (row + 1) * order] for row in range(order)]

    def file(self, name: str) -> str:
        """Relative to the working directory, as for BLUPF90, or failing that to the parameter file."""
        try:
            here = Path(name).exists()
        except (OSError, ValueError):
            raise self.refuse(f"'{name[:60]}' cannot be a file's name. Correct it.") from None
        return str((Path(name) if here else self.path.parent / name).absolute())


def start_tree(cards: Cards, data: str, observed: list[int], weights: list[int]) -> None:
    """What both kinds of file say of the data, with BLUPF90's defaults."""
    if 0 in observed or not observed:
        raise cards.refuse("each trait needs a column, from 1. Correct the traits' line.")
    if len(set(weights)) > 1:
        raise cards.refuse(
            "WEIGHT(S) with a different column for each trait is not supported. Use one column, or scale the traits."
        )
    cards.tree |= {
        "data": {"file": data, "header": False, "missing_traits": ["0"], "missing_levels": []},
        "traits": {str(trait + 1): str(column) for trait, column in enumerate(observed)},
        "mean": False,
        "fixed": [],
        "random": {},
        "blupf90": {"layout": True},
    }
    if any(weights):
        cards.tree["data"]["weight"] = str(weights[0])


def effect_terms(number: int, classes: list[int | str], covariates: list[int], more: Tree) -> list[Tree]:
    """One effect's terms, from each trait's columns; a trait with neither lacks it. Like traits share a term."""
    terms: list[Tree] = []
    for trait, (column, covariate) in enumerate(zip(classes, covariates)):
        if column or covariate:
            term = {"name": str(number)} | ({"class": str(column)} | more if column else {})
            term |= {"covariate": str(covariate)} if covariate else {}
            if terms and {key: value for key, value in terms[-1].items() if key != "traits"} == term:
                terms[-1]["traits"].append(str(trait + 1))
            else:
                terms.append(term | {"traits": [str(trait + 1)]})
    return terms


def add_group(cards: Cards, effects: list[list[Tree]], matrix: list[list[float]], relationship: Any) -> None:
    """The matrix has rows for every trait of every effect; those of absent terms go. Zeros are held."""
    t = len(cards.tree["traits"])
    rows = [n * t + int(trait) - 1 for n, terms in enumerate(effects) for term in terms for trait in term["traits"]]
    if not rows:
        raise cards.refuse("this random effect has no column in any trait. Give it one, or remove it.")
    terms = [term for terms in effects for term in terms]
    covariance = [[matrix[i][j] for j in rows] for i in rows]
    cards.tree["random"][terms[0]["name"]] = {
        "terms": terms,
        "relationship": relationship,
        "covariance": covariance,
        "keep_zeros": True,
    }
    cards.places[f"random.{terms[0]['name']}"] = cards.line


def set_pedigree(cards: Cards, pedigree: Tree) -> None:
    if cards.tree.setdefault("pedigree", pedigree) != pedigree:
        raise cards.refuse(
            "two random groups with different pedigrees, or pedigree types, are not supported. Use one for both."
        )
    cards.places["pedigree"] = cards.line
