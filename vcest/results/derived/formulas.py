"""The user's formulas of (co)variances. They are parsed here, and never passed to Python.

sum       = product {("+" | "-") product}
product   = signed {("*" | "/") signed}
signed    = {"+" | "-"} atom [("^" | "**") signed]
atom      = number | "(" sum ")" | function "(" sum ")" | earlier formula | group ["[" component ["," component] "]"]
component = term "." trait | trait | term | row number
"""

import operator
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from vcest.model.model import Model
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, suggestion

Formula = Callable[[list[Array]], Any]
"""A number from the model's matrices. They may be complex, and may have a last axis of samples."""

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
        |(?P<name>[^\W\d]\w*|'[^']*')(?:\s*\[(?P<index>(?:[^\[\]]|\[\d+\])*)\])?
        |(?P<sign>\*\*|[-+*/^()]))""",
    re.VERBOSE,
)
_FUNCTIONS = {"sqrt": np.sqrt, "log": np.log, "exp": np.exp}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}

# Parsing and evaluating are recursive, and these keep both far below Python's limit.
_MOST_TOKENS = 400
_DEEPEST = 30


def parse_formulas(model: Model, texts: dict[str, str]) -> dict[str, Formula]:
    """Those of reml.derived, by name. Each may use the ones before it."""
    formulas: dict[str, Formula] = {}
    for name, text in texts.items():
        formulas[name] = _Parser(model, text, formulas, model.where(f"reml.derived.{name}")).parse()
    return formulas


def _apply(function: Callable[..., Any], *arguments: Formula) -> Formula:
    return lambda matrices: function(*(argument(matrices) for argument in arguments))


def _real_domain(function: Callable[..., Any]) -> Callable[..., Any]:
    """Arguments are complex only to carry derivatives: where the real function has no value, neither has this."""
    return lambda *values: np.where(np.isfinite(function(*map(np.real, values))), function(*values), np.nan)


class _Row(NamedTuple):
    """A component as a formula can name it."""

    matrix: int
    row: int
    term: str
    trait: str

    @property
    def name(self) -> str:
        return self.trait if self.term == "-" else f"{self.term}.{self.trait}"


class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    def __init__(self, model: Model, text: str, earlier: dict[str, Formula], where: str) -> None:
        self._model = model
        self._text = text.strip()
        self._earlier = earlier
        self._where = where
        self._position = 0
        self._tokens = 0
        self._depth = 0

    def parse(self) -> Formula:
        formula = self._sum()
        if self._position < len(self._text):
            raise self._expected("one of + - * / ^")
        return formula

    def _refusal(self, why: str) -> InputError:
        return InputError(f"{self._where}: in '{self._text[:200]}', {why}")

    def _expected(self, what: str) -> InputError:
        rest = self._text[self._position :].strip()
        place = f"at {rest[:20]!r}" if rest else "at the end"
        return self._refusal(f"expected {what} {place}.")

    def _take(self, kind: str, *choices: str) -> re.Match[str] | None:
        """Consume the next token, if it is of this kind and among any choices."""
        token = _TOKEN.match(self._text, self._position)
        if not token or token[kind] is None:
            return None
        if choices and token[kind] not in choices:
            return None
        self._position = token.end()
        self._tokens += 1
        if self._tokens > _MOST_TOKENS:
            raise self._refusal(f"there are more than {_MOST_TOKENS} symbols. Split it into named formulas.")
        return token

    def _sum(self) -> Formula:
        return self._chain(self._product, "+", "-")

    def _product(self) -> Formula:
        return self._chain(self._signed, "*", "/")

    def _chain(self, operand: Callable[[], Formula], *signs: str) -> Formula:
        """Operands joined by these signs, from left to right."""
        formula = operand()
        while token := self._take("sign", *signs):
            formula = _apply(_OPERATORS[token["sign"]], formula, operand())
        return formula

    def _signed(self) -> Formula:
        self._depth += 1
        if self._depth > _DEEPEST:
            raise self._refusal(f"the nesting is more than {_DEEPEST} deep. Split it into named formulas.")
        if self._take("sign", "-"):
            formula = _apply(operator.neg, self._signed())
        elif self._take("sign", "+"):
            formula = self._signed()
        else:
            formula = self._atom()
            if self._take("sign", "^", "**"):
                formula = _apply(_real_domain(np.power), formula, self._signed())
        self._depth -= 1
        return formula

    def _until_bracket(self) -> Formula:
        formula = self._sum()
        if not self._take("sign", ")"):
            raise self._expected("')'")
        return formula

    def _atom(self) -> Formula:
        number = self._take("number")
        if number:
            value = np.complex128(float(number["number"]))
            return lambda matrices: value
        if self._take("sign", "("):
            return self._until_bracket()
        token = self._take("name")
        if not token:
            raise self._expected("a number, a component or '('")
        name = token["name"].strip("'")
        effects = [matrix.effect for matrix in self._model.matrices]
        if name in _FUNCTIONS and self._take("sign", "("):
            return _apply(_real_domain(_FUNCTIONS[name]), self._until_bracket())
        if name in effects:
            return self._entry(name, token["index"])
        if name in self._earlier and token["index"] is None:
            return self._earlier[name]
        hint = suggestion(name, [*effects, *self._earlier, *_FUNCTIONS])
        raise self._refusal(f"'{name}' is no group, function or earlier formula. {hint}")

    def _entry(self, effect: str, index: str | None) -> Formula:
        """A variance if the index names one component, and a covariance if it names two."""
        rows = [self._component(effect, part.strip()) for part in (index or "").split(",")]
        first = rows[0]
        last = rows[-1]
        if len(rows) > 2 or first.matrix != last.matrix:
            raise self._refusal(
                f"'{effect}[{index}]' is no entry of a matrix. Name one component, or two of one matrix."
            )
        return lambda matrices: matrices[first.matrix][first.row, last.row]

    def _component(self, effect: str, name: str) -> _Row:
        """The effect's one component with this name or number. An empty name will do if it has no other."""
        rows = [
            _Row(number, row, *component)
            for number, matrix in enumerate(self._model.matrices)
            if matrix.effect == effect
            for row, component in enumerate(matrix.components)
        ]
        matches = [row for row in rows if name in (row.name, row.term, row.trait, "")]
        if not matches and name.isdecimal() and 0 < int(name) <= len(rows):
            return rows[int(name) - 1]
        if len(matches) != 1:
            hint = suggestion("", [row.name for row in rows])
            raise self._refusal(f"'{effect}[{name}]' does not name one component. {hint}")
        return matches[0]
