"""From a file and overrides to checked parameters."""

import copy
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin

from pydantic import ValidationError

from vcest.params import yaml_text
from vcest.params.blupf90.glossary import glossed
from vcest.params.blupf90.syntax import is_application, is_blupf90
from vcest.params.blupf90.translate import translate
from vcest.params.faults import explain
from vcest.params.schema.origin import Provenance
from vcest.params.schema.parameters import Parameters
from vcest.runtime import journal
from vcest.runtime.errors import InputError, suggestion
from vcest.runtime.finding import Finding


def load_parameters(source: str | Path | Mapping[str, Any], overrides: Sequence[str] = ()) -> Parameters:
    """Read a parameter file, or take a mapping with the same keys.

    Each override is ``dotted.key=VALUE``, with the value in YAML. Paths are relative to the file,
    or for a mapping to the working directory.

    >>> vcest.load_parameters("params_examples/single_step.yaml", ["genotypes.blend=0.1"]).genotypes.blend
    0.1
    """
    if isinstance(source, Mapping):
        origin = Provenance(written=dict(copy.deepcopy(source)))
    else:
        origin = _read_file(Path(source))
    for override in overrides:
        origin.note_override(_apply_override(origin.written, override))
    origin.start_values = [finding for finding in origin.start_values if not _is_overridden(finding, origin)]
    try:
        parameters = Parameters.model_validate(origin.written, context={"folder": origin.folder})
    except ValidationError as faults:
        key, message = explain(faults.errors())
        raise InputError(origin.gloss(f"{origin.where(key)}: {message}")) from None
    parameters.set_origin(origin)
    return parameters


def _read_file(file: Path) -> Provenance:
    """The keys of a YAML file, or those that a BLUPF90 parameter file translates to."""
    text = yaml_text.read_text(file)
    if is_blupf90(text):
        with journal.recording(journal.Journal(is_gathering=True)) as record:
            tree, lines, start_values = translate(file, text)
        gloss = partial(glossed, is_application=is_application(text))
        return Provenance(file, tree, _places(file, lines), record.warnings, record.findings, start_values, gloss)
    tree, lines = yaml_text.parse(text, str(file))
    if not isinstance(tree, Mapping):
        raise InputError(f"{file}: not a parameter file. It should hold lines such as 'data: records.txt'.")
    return Provenance(file, dict(tree), _places(file, lines))


def _places(file: Path, lines: dict[str, int]) -> dict[str, str]:
    return {key: f"{file}, line {line}" for key, line in lines.items() if key}


def _is_overridden(start_value: Finding, origin: Provenance) -> bool:
    """Whether --set has given this matrix. The finding's one ID is the key of its section."""
    return origin.where(f"{start_value.ids[0]}.covariance").startswith("--set")


def _apply_override(tree: dict[str, Any], override: str) -> str:
    """Set a value in the tree, expanding the short forms on the way to it. Returns the dotted key."""
    key, equals_sign, value = (part.strip() for part in override.partition("="))
    if not equals_sign or not key:
        raise InputError(f"--set {override}: write it as KEY=VALUE, for example reml.update=em.")
    *outer_names, last_name = key.split(".")
    container: Any = tree
    annotation: Any = Parameters
    for name in outer_names:
        slot = _slot(container, name, override)
        inner = container[slot] if isinstance(container, list) else container.get(slot)
        annotation = _annotation_within(annotation, name)
        if inner is None:
            inner = {}
        elif not isinstance(inner, dict) and (short_for := getattr(annotation, "short_for", None)):
            inner = {short_for: inner}
        elif not isinstance(inner, dict | list):
            raise InputError(f"--set {override}: '{name}' holds a single value. Set it as a whole.")
        container[slot] = inner
        container = inner
    parsed, _ = yaml_text.parse(value, f"--set {key}")
    if parsed is None and outer_names == ["random"] and isinstance(container, dict):
        _remove_group(container, last_name, override)
    else:
        container[_slot(container, last_name, override)] = parsed
    return key


def _annotation_within(annotation: Any, name: str) -> Any:
    """The section, or the mapping or list of sections, that a key leads to; None for anything else."""
    if annotation is Parameters and name == "traits":
        name = "trait_settings"
    if get_origin(annotation) in (dict, tuple):
        inner = next(part for part in get_args(annotation) if part is not str)
    else:
        fields = getattr(annotation, "model_fields", {})
        inner = next((field.annotation for key, field in fields.items() if name == (field.alias or key)), None)
    return get_args(inner)[0] if get_origin(inner) in (Union, UnionType) else inner


def _remove_group(groups: dict[str, Any], name: str, override: str) -> None:
    if name not in groups:
        raise InputError(f"--set {override}: there is no such random group to remove. {suggestion(name, groups)}")
    del groups[name]


def _slot(container: Any, name: str, override: str) -> Any:
    """The key of a mapping, or the index of a list, that one part of a dotted key stands for."""
    if not isinstance(container, list):
        return name
    if not name.isdecimal() or int(name) >= len(container):
        raise InputError(
            f"--set {override}: in place of '{name}', give a place in the list, 0 to {len(container) - 1}."
        )
    return int(name)
