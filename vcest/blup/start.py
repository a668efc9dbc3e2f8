"""Starting values from an earlier solutions.txt, matched by name."""

from pathlib import Path

import numpy as np

from vcest.io.tables.table import read_table
from vcest.io.tables.text import among, lookup
from vcest.model.model import Model
from vcest.pedigree.passes import pass_down
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError


def read_start(path: Path, model: Model) -> list[Array]:
    """Each group's values. A new animal starts at its parents' mean, and another new level at zero."""
    names = ["group", "term", "trait", "level"]
    table = read_table(path, [*names, "solution"])
    (group, term, trait, level), values = (table.text(name) for name in names), table.numbers("solution")
    starts, matched = [], 0
    for effect in model.random:
        u, own = np.zeros((len(effect.levels), effect.width)), among(group, [effect.name])
        for column, component in enumerate(effect.components):
            rows = own & among(term, component[:1]) & among(trait, component[1:])
            found = lookup(effect.levels, level.filter(rows))
            start = np.append(values[rows], 0)[found][:, None]
            if effect.relationship.pedigree:
                parent = effect.relationship.pedigree.parent
                pass_down(np.where(found[: len(parent), None] < 0, parent, -1), start, 0.5)
            u[:, column], matched = start[:, 0], matched + int((found >= 0).sum())
        starts.append(u)
    total = sum(u.size for u in starts)
    if total and not matched:
        raise InputError(
            f"{path}: no group, term, trait and level of this file is in the model. "
            "Give blup.start a solutions.txt of the same model."
        )
    journal.note(f"{path}: starting values for {matched:,} of {total:,} random effects")
    return starts
