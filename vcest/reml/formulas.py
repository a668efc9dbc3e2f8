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
from typing import Any

import numpy as np

from vcest.model.model import Model
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, suggestion

Formula = Callable[[list[Array]], Any]

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
        |(?P<name>[^\W\d]\w*|'[^']*')(?:\s*\[(?P<index>(?:[^\[\]]|\[\d+\])*)\])?
        |(?P<sign>\*\*|[-+*/^()]))""",
    re.VERBOSE,
)
_FUNCTIONS = {"sqrt": np.sqrt, "log": np.log, "exp": np.exp}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_MOST_TOKENS = 400


def parse_formulas(model: Model) -> dict[str, Formula]:
    formulas: dict[str, Formula] = {}
    for name, text in model.parameters.reml.derived.items():
        formulas[name] = _Parser(model, text, formulas, model.parameters.where(f"reml.derived.{name}")).whole()
    return formulas


def _apply(function: Callable[..., Any], *arguments: Formula) -> Formula:
    return lambda matrices: function(*(argument(matrices) for argument in arguments))


def _real_domain(function: Callable[..., Any]) -> Callable[..., Any]:
    """Arguments are complex only to carry derivatives: where the real function has no value, neither has this."""
    return lambda *values: function(*values) if np.isfinite(function(*np.real(values))) else np.complex128(np.nan)


class _Parser:
    def __init__(self, model: Model, text: str, earlier: dict[str, Formula], where: str) -> None:
        self.model, self.text, self.earlier, self.where = model, text.strip(), earlier, where
        self.place = self.tokens = self.depth = 0

    def refuse(self, why: str) -> InputError:
        return InputError(f"{self.where}: in '{self.text[:200]}', {why}")

    def expected(self, what: str) -> InputError:
        rest = self.text[self.place :].strip()
        return self.refuse(f"expected {what} {f'at {rest[:20]!r}' if rest else 'at the end'}.")

    def take(self, kind: str, *choices: str) -> re.Match[str] | None:
        token = _TOKEN.match(self.text, self.place)
        if not token or token[kind] is None or (choices and token[kind] not in choices):
            return None
        self.place, self.tokens = token.end(), self.tokens + 1
        if self.tokens > _MOST_TOKENS:
            raise self.refuse(f"there are more than {_MOST_TOKENS} symbols. Split it into named formulas.")
        return token

    def whole(self) -> Formula:
        formula = self.sum()
        if self.place < len(self.text):
            raise self.expected("one of + - * / ^")
        return formula

    def sum(self) -> Formula:
        return self.chain(lambda: self.chain(self.signed, "*", "/"), "+", "-")

    def chain(self, operand: Callable[[], Formula], *signs: str) -> Formula:
        formula = operand()
        while token := self.take("sign", *signs):
            formula = _apply(_OPERATORS[token["sign"]], formula, operand())
        return formula

    def signed(self) -> Formula:
        self.depth += 1
        if self.depth > 30:
            raise self.refuse("the nesting is more than 30 deep. Split it into named formulas.")
        if token := self.take("sign", "+", "-"):
            formula = _apply(operator.neg if token["sign"] == "-" else operator.pos, self.signed())
        else:
            formula = self.atom()
            if self.take("sign", "^", "**"):
                formula = _apply(_real_domain(np.power), formula, self.signed())
        self.depth -= 1
        return formula

    def bracketed(self) -> Formula:
        formula = self.sum()
        if not self.take("sign", ")"):
            raise self.expected("')'")
        return formula

    def atom(self) -> Formula:
        if token := self.take("number"):
            value = np.complex128(float(token["number"]))
            return lambda matrices: value
        if self.take("sign", "("):
            return self.bracketed()
        if not (token := self.take("name")):
            raise self.expected("a number, a component or '('")
        name, groups = token["name"].strip("'"), [matrix.group for matrix in self.model.matrices]
        if name in _FUNCTIONS and self.take("sign", "("):
            return _apply(_real_domain(_FUNCTIONS[name]), self.bracketed())
        if name in groups:
            return self.entry(name, token["index"])
        if name in self.earlier and token["index"] is None:
            return self.earlier[name]
        hint = suggestion(name, [*groups, *self.earlier, *_FUNCTIONS])
        raise self.refuse(f"'{name}' is no group, function or earlier formula. {hint}")

    def entry(self, group: str, index: str | None) -> Formula:
        rows = [
            (number, row, term, trait)
            for number, matrix in enumerate(self.model.matrices)
            for row, (term, trait) in enumerate(matrix.components)
            if matrix.group == group
        ]
        names = [trait if term == "-" else f"{term}.{trait}" for _, _, term, trait in rows]
        found = []
        for part in (part.strip() for part in (index or "").split(",")):
            matches = [row for row, name in zip(rows, names) if part in (name, *row[2:], "")]
            if not matches and part.isdecimal() and 0 < int(part) <= len(rows):
                matches = [rows[int(part) - 1]]
            if len(matches) != 1:
                raise self.refuse(f"'{group}[{part}]' does not name one component. {suggestion('', names)}")
            found += matches
        (number, i, _, _), (other, j, _, _) = found[0], found[-1]
        if len(found) > 2 or number != other:
            raise self.refuse(f"'{group}[{index}]' is no entry of a matrix. Name one component, or two of one matrix.")
        return lambda matrices: matrices[number][i, j]
