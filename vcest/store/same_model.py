"""Whether two runs in one folder evaluated the same model, by their summaries."""

from typing import Any

_OF_THE_MODEL = ("data", "pedigree", "genotypes", "traits", "mean", "fixed", "random", "residual")
_STARTING_VALUES = ("covariance", "covariance_by_level")
_APPROXIMATIONS = ("apy",)  # which the reliabilities may need where the solutions do not


def difference(one: dict[str, Any], other: dict[str, Any]) -> str | None:
    """The first key of the parameters in which the runs differ, with files compared by content; else None."""
    if not one.get("parameters") or not other.get("parameters"):
        return None
    first, second = _model_of(one), _model_of(other)
    return next((key for key in first if _differs(first[key], second[key])), None)


def _model_of(summary: dict[str, Any]) -> dict[str, Any]:
    """A run that estimates variances solves at those that it writes."""
    parameters = summary["parameters"]
    checksums = summary.get("inputs", {})
    variances = summary["files"].get("variances.txt") or checksums.get(parameters.get("variances"))
    unused = _APPROXIMATIONS + (_STARTING_VALUES if variances else ())
    model = {key: _by_content(parameters.get(key), checksums, unused) for key in _OF_THE_MODEL}
    model["random"] = [[name, keys] for name, keys in (model["random"] or {}).items()]  # here each name counts
    return {"variances": variances} | model


def _by_content(value: Any, checksums: dict[str, str], unused: tuple[str, ...]) -> Any:
    """With each input's checksum in place of its path, and without the ``unused`` keys."""
    if isinstance(value, dict):
        return {key: _by_content(inner, checksums, unused) for key, inner in value.items() if key not in unused}
    return checksums.get(value, value) if isinstance(value, str) else value


def _differs(one: Any, other: Any) -> bool:
    """A key that one of them lacks is from another version of vcest, and does not count."""
    if isinstance(one, dict) and isinstance(other, dict):
        return any(_differs(one[key], other[key]) for key in one.keys() & other.keys())
    if isinstance(one, list) and isinstance(other, list):
        return len(one) != len(other) or any(map(_differs, one, other))
    return bool(one != other)
