"""YAML as plain lists, mappings and text, with the line of each key.

Every scalar stays text until the schema says what it should be. So a column may be called ``no``,
``007`` keeps its zeros and ``1e-8`` is a number.
"""

import codecs
from pathlib import Path
from typing import Any

import yaml

from vcest.runtime.errors import InputError

MAX_BYTES = 1 << 20
MAX_DEPTH = 20
MAX_VALUES = 200_000


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as handle:
            raw = handle.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the parameter file: {error.strerror}. Check the path.") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: a parameter file may hold {MAX_BYTES:,} bytes. Is this a data file?")
    marked = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return raw.decode("utf-16" if marked else "utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def parse(text: str, source: str) -> tuple[Any, dict[str, int]]:
    """The document, and the line of each dotted key. ``source`` names it in messages."""
    try:
        _check_depth(text, source)
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        begun = f" ({error.context}, from line {error.context_mark.line + 1})" if error.context_mark else ""
        raise InputError(
            f"{source}, line {mark.line + 1 if mark else 1}: not valid YAML: {error.problem}{begun}. "
            "Indent with spaces, put a space after each colon, and close brackets and quotes."
        ) from None
    except yaml.YAMLError as error:
        raise InputError(f"{source}: not a text file ({str(error).splitlines()[0]}). Save it as UTF-8.") from None
    builder = _Builder(source)
    return (None if root is None else builder.build(root, ())), builder.lines


def _check_depth(text: str, source: str) -> None:
    depth = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise InputError(f"{source}: nested more than {MAX_DEPTH} levels deep. Check the brackets.")


class _Builder:
    def __init__(self, source: str) -> None:
        self.source = source
        self.lines: dict[str, int] = {}
        self.values = 0

    def refuse(self, node: yaml.Node, why: str) -> InputError:
        return InputError(f"{self.source}, line {node.start_mark.line + 1}: {why}")

    def build(self, node: yaml.Node, keys: tuple[str, ...]) -> Any:
        self.values += 1
        if len(keys) > MAX_DEPTH or self.values > MAX_VALUES:
            raise self.refuse(node, f"more than {MAX_VALUES:,} values or {MAX_DEPTH} levels. Check the aliases.")
        self.lines.setdefault(".".join(keys), node.start_mark.line + 1)
        if isinstance(node, yaml.ScalarNode):
            return None if node.tag.endswith(":null") else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*keys, str(number))) for number, item in enumerate(node.value)]
        mapping: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.refuse(key, "a key must be a plain name. Check the brackets.")
            dotted = ".".join((*keys, key.value))
            if key.value in mapping:
                raise self.refuse(key, f"'{key.value}' is given twice, first on line {self.lines[dotted]}. Keep one.")
            self.lines[dotted] = key.start_mark.line + 1
            mapping[key.value] = self.build(value, (*keys, key.value))
        merged = mapping.pop("<<", {})
        return {**merged, **mapping} if isinstance(merged, dict) else {"<<": merged, **mapping}
