"""A BLUPF90 file as the keys of a YAML file, and as that file's text."""

import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from vcest.params.blupf90 import application, renum
from vcest.params.blupf90.options import apply_options, sort_options
from vcest.params.blupf90.syntax import ParFile, Tree, is_application
from vcest.runtime.finding import Finding

_COMMENTS = {
    "data": "Columns are known by their numbers. As in BLUPF90, the missing code applies to traits alone.",
    "traits": "Each trait's name, and its column.",
    "mean": "BLUPF90 adds no mean.",
    "fixed": "Terms are named for their effect's number.",
    "random": "Groups are named for their first effect. As in BLUPF90, a (co)variance that starts at 0 stays there.",
    "pedigree": "With BLUPF90's defaults for depth, inbreeding and unknown parents.",
    "genotypes": "With BLUPF90's quality control and blending.",
    "residual": "The residual (co)variances.",
    "reml": "From se_covar_function.",
    "gibbs": "From the options of the Gibbs samplers.",
    "blup": "From the options of postGSf90.",
    "blupf90": "Also write 'solutions' and other files in BLUPF90's layouts. Remove this if no script reads them.",
}
"""The sections in the order in which they are written, each with its comment."""


def translate(path: Path, text: str) -> tuple[Tree, dict[str, int], list[Finding]]:
    """The keys of a RENUMF90 file or an application file, the line of each, and the matrices that are only a start."""
    is_coded = is_application(text)
    par = ParFile(path, text, application.KEYWORDS if is_coded else renum.KEYWORDS)
    with par.noting_problems():
        (application.read_application if is_coded else renum.read_renum)(par)
    has_model = not par.problems
    sort_options(par)
    if has_model:
        apply_options(par)
    par.raise_problems()
    return {section: par.tree[section] for section in _COMMENTS if section in par.tree}, par.places, par.start_values


def as_yaml(tree: Tree, source: Path, folder: Path, remarks: Sequence[str]) -> str:
    """The keys as commented YAML, with paths relative to ``folder``, where the file is to lie."""
    parts = [f"# Converted from {source.name} by vcest convert. It gives the same results.\n"]
    parts += [textwrap.fill(remark, 118, initial_indent="# ", subsequent_indent="# ") + "\n" for remark in remarks]
    for section, value in tree.items():
        # None writes the innermost lists and mappings on one line. It would do so to a lone value too.
        flow_style = None if isinstance(value, dict | list) else False
        keys = {section: _tidied(value, folder)}
        dumped = yaml.safe_dump(keys, sort_keys=False, default_flow_style=flow_style, allow_unicode=True)
        parts.append(f"# {_COMMENTS.get(section, 'From --set.')}\n{dumped}")
    return "\n".join(parts)


def _tidied(value: Any, folder: Path) -> Any:
    """Without the keys that say nothing, and with relative paths."""
    if isinstance(value, dict):
        return {key: _tidied(inner, folder) for key, inner in value.items() if not _says_nothing(key, inner)}
    if isinstance(value, list):
        return [_tidied(inner, folder) for inner in value]
    if isinstance(value, str) and os.path.isabs(value):
        return os.path.relpath(os.path.realpath(value), folder.resolve())
    return value


def _says_nothing(key: str, value: Any) -> bool:
    return value in ({}, None) or (key == "skip" and value == 0)
