"""What pydantic finds wrong with the parameters, in the words of a parameter file."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from vcest.params.schema.section import MisplacedError
from vcest.runtime.errors import suggestion

Fault = Mapping[str, Any]

_LONGEST_SHOWN = 60  # characters of a value
# Where a key may have one of several types, pydantic puts each type's name among the keys.
_TYPE_NAME = re.compile(r"(constrained-)?(int|float|str|bool)|(function-\w+|literal|tuple|dict|lax-or-strict)\[.*\]")
_REQUIREMENTS = {
    "path_type": "be one file's name",
    "string_type": "be one name",
    "tuple_type": "be a list",
    "model_type": "have keys with values beneath it",
    "dict_type": "have keys with values beneath it",
    "bool_type": "be true or false",
    "bool_parsing": "be true or false",
}


def explain(faults: Sequence[Fault]) -> tuple[str, str]:
    """The dotted key and a plain message for the first fault."""
    fault = faults[0]
    keys = _keys(fault)
    value = fault["input"]
    context = fault.get("ctx", {})
    alternatives = [other for other in faults if _keys(other) == keys and other["type"] != "value_error"]
    if fault["type"] == "value_error" and "error" in context:
        error = context["error"]
        if isinstance(error, MisplacedError):
            keys += error.keys
        message = str(error)
    elif fault["type"] == "missing":
        message = "this is required. Add it."
    elif fault["type"] == "literal_error" and len(alternatives) == 1:
        choices = re.findall(r"'([^']*)'", context["expected"])
        message = f"{_shown(value)} is not a choice. {suggestion(str(value), choices)}"
    else:
        requirements = dict.fromkeys(map(_requirement, alternatives))
        message = f"this should {', or '.join(requirements)}, but is {_shown(value)}."
    return ".".join(str(key) for key in keys), message


def _keys(fault: Fault) -> list[str | int]:
    keys = [key for key in fault["loc"] if not _TYPE_NAME.fullmatch(str(key))]
    return ["traits", *keys[1:]] if keys[:1] == ["trait_settings"] else keys


def _requirement(fault: Fault) -> str:
    """Pydantic's own words are such as "Input should be a valid integer, unable to parse string as an integer"."""
    if fault["type"] in _REQUIREMENTS:
        return _REQUIREMENTS[fault["type"]]
    return re.sub(r"^\w+ should|, unable to .*| after validation.*", "", fault["msg"]).strip()


def _shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"a list of {len(value)}"
    if isinstance(value, Mapping):
        return "a mapping of keys"
    return "empty" if value is None else f"'{str(value)[:_LONGEST_SHOWN]}'"
