"""Pedigree reliabilities from the user's own file, in the place of the approximation's first step."""

from pathlib import Path

import numpy as np

from vcest.io.tables.table import read_table
from vcest.io.tables.text import among, lookup
from vcest.linalg.stacks import invert_in_place, transposed
from vcest.model.design import RandomEffect
from vcest.runtime import journal
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import InputError


def supplied_precisions(path: Path, effect: RandomEffect, root: Floats, denominators: Floats) -> Floats:
    """Each animal's whitened precision, (animals, rank, rank). Its errors are given the genetic correlations."""
    pev_shares = (1 - _read_reliabilities(path, effect)) * denominators[:, None]
    error_roots = np.linalg.pinv(root) @ (np.sqrt(pev_shares)[:, :, None] * root)
    return invert_in_place(error_roots @ transposed(error_roots))


def _read_reliabilities(path: Path, effect: RandomEffect) -> Floats:
    """Animals by components, with 0 for an animal without a line."""
    table = read_table(path, ["term", "trait", "level", "reliability"])
    values = table.numbers("reliability")
    out_of_range = np.flatnonzero((values < 0) | (values >= 1))
    if len(out_of_range):
        row = out_of_range[0]
        raise InputError(
            f"{table.where(row)}: a reliability lies from 0 to below 1, and {values[row]:g} does not. Correct it."
        )
    animals = effect.levels[: effect.relationship.size]
    reliabilities = np.empty((len(animals), effect.width))
    for component, (term, trait) in enumerate(effect.components):
        rows = among(table.text("trait"), [trait])
        if table.find("term") is not None:
            rows &= among(table.text("term"), [term])
        row_of_animal = lookup(animals, table.text("level").filter(rows))
        absent = int((row_of_animal < 0).sum())
        if absent == len(animals):
            raise InputError(
                f"{path}: no line has an animal of the pedigree with term {term} and trait {trait}. Add them."
            )
        if absent:
            journal.warn(f"{path}: {absent:,} animals have no line for {trait}, and count as having no records.")
        reliabilities[:, component] = np.append(values[rows], 0)[row_of_animal]
    return reliabilities
