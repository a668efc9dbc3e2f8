"""Putting the metafounders at the head of a pedigree."""

from pathlib import Path

import numpy as np

from vcest.io.matrices.named import NamedMatrix
from vcest.io.tables.text import first_few, lookup
from vcest.pedigree.pedigree import Pedigree
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import InputError, counted

_LEAST_EIGENVALUE = 1e-10  # of Gamma, whose entries are of order 1


def with_metafounders(pedigree: Pedigree, path: Path | None, matrix: NamedMatrix | None) -> Pedigree:
    """``matrix`` is Gamma, as read from ``path``. Metafounders that keys name have been read as groups."""
    named = np.arange(pedigree.size, len(pedigree.ids))
    pedigree = pedigree.with_upg_as_metafounders()
    if path and matrix:
        levels, gamma = _given(pedigree, named, matrix, path)
    else:
        levels = named
        gamma = 0.5 + 0.1 * np.eye(len(named))  # about what a chip gives
    unassigned = int((pedigree.parent < 0).any(axis=1).sum()) - len(levels)
    if unassigned:
        journal.warn(
            f"{pedigree.path}: {counted(unassigned, 'animal')} with an unknown parent that is no metafounder; it "
            "counts as unrelated to all."
        )
    return pedigree.with_metafounders(levels, gamma)


def _given(pedigree: Pedigree, named: Indices, matrix: NamedMatrix, path: Path) -> tuple[Indices, Floats]:
    """The metafounders' numbers and their Gamma. Those that the pedigree does not use are left out."""
    levels = lookup(matrix.ids, pedigree.ids)
    is_used = levels >= 0
    if not is_used.any():
        raise InputError(
            f"{path}: none of these metafounders ({first_few(matrix.ids)}) is a parent in {pedigree.path}. "
            "Check their spelling."
        )
    levels = levels[is_used]
    lacking = np.setdiff1d(named, levels)
    if len(lacking):
        raise InputError(
            f"{path} lacks {counted(len(lacking), 'metafounder')} of {pedigree.path}: "
            f"{first_few(pedigree.ids.take(lacking))}. Add them, or remove the file so that Gamma is estimated."
        )
    gamma = matrix.dense()[np.ix_(is_used, is_used)]
    with_parents = levels[(pedigree.parent[levels] >= 0).any(axis=1)]
    if len(with_parents):
        raise InputError(
            f"{path}: {pedigree.ids[with_parents[0]]} is a metafounder, but has parents in {pedigree.path}. "
            "Remove them, or if it is an animal give the metafounder another name."
        )
    if np.linalg.eigvalsh(gamma)[0] < _LEAST_EIGENVALUE or gamma.diagonal().max() >= 2:
        raise InputError(
            f"{path}: Gamma must be positive definite, with a diagonal below 2. Merge metafounders that are alike."
        )
    return levels, gamma
