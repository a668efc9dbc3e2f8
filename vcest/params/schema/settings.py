"""The keys of a section in a form that stays the same as the schema grows, for tying a checkpoint to its settings.

A checkpoint holds a digest of its settings. Were every key in it, each new key would make all stored checkpoints look
as if they came from other inputs. So a key that is later than version 0.1.0 counts only where it differs from its
default, and that default must therefore mean what the program did before the key existed.
"""

from collections.abc import Collection
from typing import Any

from vcest.params.schema.section import Section

_ALWAYS_COUNTED = {
    "DerivedColumn": ("join dam_of"),
    "Data": ("columns header skip file missing missing_traits missing_levels derived decimal weight"),
    "ParentGroups": ("ids prefix unlisted by cuts"),
    "PedigreeFile": (
        "columns header skip file founders unknown animal sire dam nurse birth sex sire_model "
        "phantom_dams inbreeding inbreeding_file inbreeding_code parent_code rounded depth groups "
        "metafounders"
    ),
    "Apy": ("core seed flag_column"),
    "Genotypes": (
        "file matrix min_maf min_call_rate max_conflicts max_duplicate_difference remove ids missing "
        "min_animal_call_rate frequencies scale_frequencies scale method weights tune blend tune_first "
        "alpha gamma delta tau omega a22_inbreeding blend_genomic apy"
    ),
    "Term": ("classes covariate polynomial legendre range traits name numeric none levels plus"),
    "Relationship": ("kind matrix inverse factor"),
    "Structure": ("form rank"),
    "RandomGroup": ("covariance structure keep_zeros estimate terms relationship"),
    "Residual": ("covariance structure keep_zeros estimate by covariance_by_level"),
    "Reml": ("engine samples seed scale solver derived update max_iterations tolerance restarts"),
}
"""The keys that each section had in version 0.1.0. This table never changes."""


def stable_settings(section: Section, exclude: Collection[str] = ()) -> dict[str, Any]:
    """As ``model_dump``, but without the later keys that are at their defaults, at any depth."""
    always_counted = _ALWAYS_COUNTED.get(type(section).__name__, "").split()
    settings = {}
    for key, field in type(section).model_fields.items():
        value = getattr(section, key)
        if key in exclude:
            continue
        if key in always_counted or value != field.get_default(call_default_factory=True):
            settings[key] = stable_value(value)
    return settings


def stable_value(value: Any) -> Any:
    """The value of one key, with any sections in it as ``stable_settings`` gives them."""
    if isinstance(value, Section):
        return stable_settings(value)
    if isinstance(value, dict):
        return {name: stable_value(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return tuple(stable_value(item) for item in value)
    return value
