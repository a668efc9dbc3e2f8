"""YAML as plain lists, mappings and text, with the line of each key.

Every scalar stays text until the schema says what it should be. So a column may be called ``no``,
``007`` keeps its zeros and ``1e-8`` is a number.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from vcest.runtime.encoding import decoded
from vcest.runtime.errors import InputError

# Far beyond any real parameter file. They stop a data file given by mistake, and aliases that multiply without end.
MAX_BYTES = 1 << 20
MAX_DEPTH = 20
MAX_VALUES = 200_000
_MERGE_KEY = "<<"


def read_text(path: Path) -> str:
    """A parameter file's text."""
    try:
        with path.open("rb") as handle:
            raw = handle.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the parameter file: {error.strerror}. Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: a parameter file may hold {MAX_BYTES:,} bytes. Is this a data file?")
    return decoded(raw, path)


def parse(text: str, source: str) -> tuple[Any, dict[str, int]]:
    """The document, and the line of each dotted key. ``source`` names it in messages."""
    try:
        _check_size(text, source)
        root = yaml.compose(text, yaml.SafeLoader)
    except RecursionError:
        raise _too_deep(source) from None
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, source) from None
    except yaml.YAMLError as error:
        raise InputError(f"{source}: not a text file ({str(error).splitlines()[0]}). Save it as UTF-8.") from None
    if root is None:
        return None, {}
    builder = _Builder(source)
    document = builder.build(root, ())
    return document, builder.lines


def _syntax_error(error: yaml.MarkedYAMLError, source: str) -> InputError:
    line = error.problem_mark.line + 1 if error.problem_mark else 1
    context = f" ({error.context}, from line {error.context_mark.line + 1})" if error.context_mark else ""
    return InputError(
        f"{source}, line {line}: not valid YAML: {error.problem}{context}. "
        "Indent with spaces, put a space after each colon, and close brackets and quotes."
    )


def _check_size(text: str, source: str) -> None:
    """Count the values and their nesting with libyaml, which is many times faster than PyYAML's own parser.

    It is also stricter, as with ``{traits:[a]}``, so it is not the judge of the syntax.
    """
    depth = 0
    values = 0
    with suppress(yaml.YAMLError):
        for event in yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            values += isinstance(event, yaml.NodeEvent)
            if depth > MAX_DEPTH:
                raise _too_deep(source)
            if values > MAX_VALUES:
                raise InputError(f"{source}: more than {MAX_VALUES:,} keys and values. Is this a data file?")


def _too_deep(source: str) -> InputError:
    return InputError(f"{source}: nested more than {MAX_DEPTH} levels deep. Check the brackets.")


class _Builder:
    """Turns YAML's nodes into plain values, and notes in ``lines`` where each dotted key is written."""

    def __init__(self, source: str) -> None:
        self.lines: dict[str, int] = {}
        self._source = source
        self._value_count = 0

    def _error(self, node: yaml.Node, why: str) -> InputError:
        return InputError(f"{self._source}, line {node.start_mark.line + 1}: {why}")

    def build(self, node: yaml.Node, keys: tuple[str, ...]) -> Any:
        """The value of the node that stands beneath ``keys``. An alias is expanded each time that it is used."""
        self._value_count += 1
        if len(keys) > MAX_DEPTH or self._value_count > MAX_VALUES:
            raise self._error(node, f"more than {MAX_VALUES:,} values or {MAX_DEPTH} levels. Check the aliases.")
        self.lines.setdefault(".".join(keys), node.start_mark.line + 1)
        if isinstance(node, yaml.ScalarNode):
            return None if node.tag.endswith(":null") else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*keys, str(number))) for number, item in enumerate(node.value)]
        return self._build_mapping(node, keys)

    def _build_mapping(self, node: yaml.Node, keys: tuple[str, ...]) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self._error(key, "a key must be a plain name. Check the brackets.")
            dotted = ".".join((*keys, key.value))
            if key.value in mapping:
                raise self._error(key, f"'{key.value}' is given twice, first on line {self.lines[dotted]}. Keep one.")
            self.lines[dotted] = key.start_mark.line + 1
            mapping[key.value] = self.build(value, (*keys, key.value))
        if not isinstance(mapping.get(_MERGE_KEY), dict):  # any other value stays, for the schema to refuse
            return mapping
        inherited = mapping.pop(_MERGE_KEY)
        return inherited | mapping
