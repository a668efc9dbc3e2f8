"""Pedigree reliabilities from the user's own file, in the place of the approximation's first step."""

from pathlib import Path

import numpy as np

from vcest.io.tables.id_lists import MOST_ABSENT, leave_out_absent
from vcest.io.tables.text import Text, among, first_few, lookup
from vcest.linalg.stacks import invert_in_place, transposed
from vcest.model.design import RandomEffect
from vcest.runtime import findings
from vcest.runtime.arrays import Floats, Mask
from vcest.runtime.errors import InputError, counted
from vcest.runtime.finding import Finding
from vcest.store.run import Run


def supplied_precisions(path: Path, effect: RandomEffect, root: Floats, denominators: Floats) -> Floats:
    """Each animal's whitened precision, (animals, rank, rank). Its errors are given the genetic correlations."""
    pev_shares = (1 - _read_reliabilities(path, effect)) * denominators[:, None]
    error_roots = np.linalg.pinv(root) @ (np.sqrt(pev_shares)[:, :, None] * root)
    return invert_in_place(error_roots @ transposed(error_roots))


def _read_reliabilities(path: Path, effect: RandomEffect) -> Floats:
    """Animals by components, with 0 for an animal without a line."""
    run = Run(path.parent)
    table = run.table(path.name, ["term", "trait", "level", "reliability"])
    run.require_converged(path.name)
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
        listed = table.text("level").filter(rows)
        row_of_animal = lookup(animals, listed)
        if (row_of_animal < 0).all():
            raise InputError(
                f"{path}: no line has an animal of the pedigree with term {term} and trait {trait}. Add them."
            )
        is_absent = lookup(listed, effect.levels) < 0
        leave_out_absent(path, listed, is_absent, animals, "reliability.pedigree_reliabilities", table.lines[rows])
        _report_unlisted(path, animals, row_of_animal < 0, trait)
        reliabilities[:, component] = np.append(values[rows], 0)[row_of_animal]
    return reliabilities


def _report_unlisted(path: Path, animals: Text, is_unlisted: Mask, trait: str) -> None:
    unlisted = animals.filter(is_unlisted)
    if not len(unlisted):
        return
    problem = f"{path} has no line for {trait} of {counted(len(unlisted), 'animal')}: {first_few(unlisted)}."
    finding = Finding("animals_not_listed", problem, "Add their lines.", path, trait, ids=unlisted)
    findings.leave_out(finding, "They count as having no records.", len(animals), MOST_ABSENT)
