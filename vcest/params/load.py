"""From a file and overrides to checked parameters."""

import copy
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from vcest.params import yaml_text
from vcest.params.blupf90.syntax import is_blupf90
from vcest.params.blupf90.translate import translate
from vcest.params.schema import MisplacedError, Parameters, locate_key
from vcest.runtime import journal
from vcest.runtime.errors import InputError, suggestion

# What a bare value stands for, when an override reaches inside it.
_SHORT_FOR = {"data": "file", "pedigree": "file", "genotypes": "file", "residual": "covariance"}


def load_parameters(source: str | Path | Mapping[str, Any], overrides: Sequence[str] = ()) -> Parameters:
    """Read a parameter file, or take a mapping with the same keys.

    Each override is ``dotted.key=VALUE``, with the value in YAML. Paths are relative to the file,
    or for a mapping to the working directory.
    """
    file = None if isinstance(source, Mapping) else Path(source)
    warnings: list[str] = []
    if file is None:
        tree: Any = copy.deepcopy(source)
        places: dict[str, str] = {}
    else:
        text = yaml_text.read_text(file)
        with journal.recording() as record:
            tree, lines = translate(file, text) if is_blupf90(text) else yaml_text.parse(text, str(file))
        warnings = record.warnings
        places = {key: f"{file}, line {line}" for key, line in lines.items() if key}
    if not isinstance(tree, Mapping):
        raise InputError(f"{file}: not a parameter file. It should hold lines such as 'data: records.txt'.")
    tree = dict(tree)
    for override in overrides:
        key = _override(tree, override)
        places = {old: place for old, place in places.items() if not old.startswith(f"{key}.")} | {key: "--set"}
    try:
        parameters = Parameters.model_validate(tree, context={"folder": file.parent if file else Path()})
    except ValidationError as faults:
        key, message = _explain(faults.errors()[0])
        raise InputError(f"{locate_key(key, places, file)}: {message}") from None
    parameters._file, parameters._places, parameters._written, parameters._warnings = file, places, tree, warnings
    return parameters


def _override(tree: dict[str, Any], override: str) -> str:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not key:
        raise InputError(f"--set {override}: write it as KEY=VALUE, for example reml.update=em.")
    *parents, last = key.split(".")
    holder: Any = tree
    for depth, name in enumerate(parents):
        slot = _slot(holder, name, override)
        inner = holder[slot] if isinstance(holder, list) else holder.get(slot)
        if inner is None:
            inner = {}
        elif depth == 0 and name in _SHORT_FOR and not isinstance(inner, dict):
            inner = {_SHORT_FOR[name]: inner}
        elif isinstance(holder, list) and isinstance(inner, str):
            inner = {"class": inner}
        elif not isinstance(inner, dict | list):
            raise InputError(f"--set {override}: '{name}' holds a single value. Set it as a whole.")
        holder[slot] = holder = inner
    holder[_slot(holder, last, override)] = yaml_text.parse(text, f"--set {key}")[0]
    return key


def _slot(holder: Any, name: str, override: str) -> Any:
    if not isinstance(holder, list):
        return name
    if not name.isdecimal() or int(name) >= len(holder):
        raise InputError(f"--set {override}: in place of '{name}', give a place in the list, 0 to {len(holder) - 1}.")
    return int(name)


def _explain(fault: Mapping[str, Any]) -> tuple[str, str]:
    """The dotted key and a plain message for one of pydantic's faults."""
    keys, given, context = list(fault["loc"]), fault["input"], fault.get("ctx", {})
    if "error" in context and fault["type"] == "value_error":
        keys += context["error"].keys if isinstance(context["error"], MisplacedError) else ()
        message = str(context["error"])
    elif fault["type"] == "missing":
        message = "this is required. Add it."
    elif fault["type"] == "literal_error":
        message = f"'{given}' is not a choice. {suggestion(str(given), re.findall(_QUOTED, context['expected']))}"
    elif fault["type"] in ("model_type", "dict_type"):
        message = f"expected keys with values beneath this, but found {given!r}."
    else:
        wanted = re.sub(r"^\w+ should|, unable to .*| after validation", "", fault["msg"]).strip()
        message = f"this should {wanted}, but is {given!r}."
    return ".".join(str(key) for key in keys), message


_QUOTED = re.compile(r"'([^']*)'")
