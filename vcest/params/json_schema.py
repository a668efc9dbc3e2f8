"""A JSON Schema of the parameter file for editors, with the short forms that the reader accepts."""

import json
from typing import Any

from vcest.params import schema

_PLAIN = {"type": ["string", "number"]}


def json_schema() -> str:
    whole = schema.Parameters.model_json_schema(by_alias=True)
    for name, definition in whole["$defs"].items():
        _loosen(definition)
        if short := getattr(schema, name).short_for:
            whole["$defs"][name] = {"anyOf": [definition["properties"][short], definition]}
    _loosen(whole)
    whole["properties"]["traits"] = {
        "anyOf": [whole["properties"]["traits"], {"type": "object", "additionalProperties": _PLAIN}]
    }
    residual = whole["$defs"]["Residual"]["anyOf"][1]["properties"]
    residual["covariance"] = {"anyOf": [residual["covariance"], residual.pop("covariance_by_level")]}
    return (
        json.dumps(
            {"$schema": "https://json-schema.org/draft/2020-12/schema", **whole, "title": "vcest parameters"}, indent=1
        )
        + "\n"
    )


def _loosen(section: dict[str, Any]) -> None:
    section.pop("description", None)
    section["properties"] = {key: _loose(value) for key, value in section["properties"].items()}


def _loose(node: dict[str, Any]) -> dict[str, Any]:
    """A name may be a number, and a list of one may be its item."""
    node = {key: value for key, value in node.items() if key not in ("title", "format")}
    if "anyOf" in node:
        return node | {"anyOf": [_loose(choice) for choice in node["anyOf"]]}
    if isinstance(node.get("additionalProperties"), dict):
        return node | {"additionalProperties": _loose(node["additionalProperties"])}
    if node.get("type") == "array" and "items" in node:
        item = _loose(node["items"])
        return {"anyOf": [node | {"items": item}, item]}
    return node | _PLAIN if node.get("type") == "string" and "enum" not in node and "const" not in node else node
