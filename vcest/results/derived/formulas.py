"""The user's formulas of (co)variances.

Each number and name becomes a placeholder, and Python's parser gives the tree of what is left. Nothing is executed.
"""

import ast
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
    r"""(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
        |(?P<function>sqrt|log|exp)(?=\s*\()
        |(?P<name>[^\W\d]\w*|'[^']*')(?:\s*\[(?P<index>(?:[^\[\]]|\[\d+\])*)\])?
        |\*\*|\S""",
    re.VERBOSE,
)
_FUNCTIONS = {"sqrt": np.sqrt, "log": np.log, "exp": np.exp}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_MOST_TOKENS = 400  # which keeps the recursion below Python's limit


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
    def __init__(self, model: Model, text: str, earlier: dict[str, Formula], where: str) -> None:
        self._model = model
        self._text = text.strip()
        self._earlier = earlier
        self._where = where
        self._operands: dict[str, Formula] = {}  # by placeholder

    def parse(self) -> Formula:
        words = list(map(self._word, _TOKEN.finditer(self._text)))
        if len(words) > _MOST_TOKENS:
            raise self._refusal(f"there are more than {_MOST_TOKENS} symbols. Split it into named formulas.")
        try:
            return self._formula(ast.parse(" ".join(words), mode="eval").body)
        except SyntaxError:
            raise self._refusal("expected numbers and components, joined by + - * / ^ and paired brackets.") from None

    def _refusal(self, why: str) -> InputError:
        return InputError(f"{self._where}: in '{self._text[:200]}', {why}")

    def _word(self, token: re.Match[str]) -> str:
        if not token["number"] and not token["name"]:
            return token[0].replace("^", "**")
        placeholder = f"x{token.start()}"
        self._operands[placeholder] = self._operand(token)
        return placeholder

    def _operand(self, token: re.Match[str]) -> Formula:
        if token["number"]:
            return lambda matrices: np.complex128(float(token["number"]))
        name = token["name"].strip("'")
        effects = [matrix.effect for matrix in self._model.matrices]
        if name in effects:
            return self._entry(name, token["index"])
        if name in self._earlier and token["index"] is None:
            return self._earlier[name]
        hint = suggestion(name, [*effects, *self._earlier, *_FUNCTIONS])
        raise self._refusal(f"'{name}' is no group, function or earlier formula. {hint}")

    def _formula(self, node: ast.expr) -> Formula:
        match node:
            case ast.Name(placeholder):
                return self._operands[placeholder]
            case ast.BinOp(left, ast.Pow(), right):
                return _apply(_real_domain(np.power), self._formula(left), self._formula(right))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _apply(_OPERATORS[type(sign)], self._formula(left), self._formula(right))
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return _apply(_OPERATORS[type(sign)], self._formula(operand))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return _apply(_real_domain(_FUNCTIONS[name]), self._formula(argument))
        raise SyntaxError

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
