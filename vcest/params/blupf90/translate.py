"""A BLUPF90 file as the keys of a YAML file, and as that file's text."""

import os
import re
from pathlib import Path
from typing import Any

import yaml

from vcest.params.blupf90.application import read_application
from vcest.params.blupf90.cards import Cards, Tree
from vcest.params.blupf90.options import apply_options
from vcest.params.blupf90.renum import read_renum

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
    "blupf90": "Also write 'solutions' and 'solutions.orig'. Remove this if no script reads them.",
}


def translate(path: Path, text: str) -> tuple[Tree, dict[str, int]]:
    """The keys, and the line that each came from."""
    cards = Cards(path, text)
    (read_application if re.search(r"^\s*NUMBER_OF_", text, re.MULTILINE) else read_renum)(cards)
    apply_options(cards)
    return {key: cards.tree[key] for key in _COMMENTS if key in cards.tree}, cards.places


def as_yaml(tree: Tree, source: Path, folder: Path) -> str:
    """With paths relative to ``folder``, where the file is to lie."""

    def tidied(value: Any) -> Any:
        if isinstance(value, dict):
            return {
                key: tidied(inner)
                for key, inner in value.items()
                if inner not in ({}, None) and (key, inner) != ("skip", 0)
            }
        if isinstance(value, list):
            return [tidied(inner) for inner in value]
        return (
            os.path.relpath(os.path.realpath(value), folder.resolve())
            if isinstance(value, str) and os.path.isabs(value)
            else value
        )

    parts = [f"# Converted from {source.name} by vcest convert. It gives the same results.\n"]
    for key, value in tree.items():
        dumped = yaml.safe_dump(
            {key: tidied(value)},
            sort_keys=False,
            default_flow_style=None if isinstance(value, dict | list) else False,
            allow_unicode=True,
        )
        parts.append(f"# {_COMMENTS.get(key, 'From --set.')}\n{dumped}")
    return "\n".join(parts)
