"""Choosing the core animals of APY: from a file, or at random."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.linalg import eigh_tridiagonal

from vcest.io.tables.grid import Grid
from vcest.io.tables.id_lists import levels_of_list, read_id_list
from vcest.io.tables.ids import whole_number_list
from vcest.io.tables.table import without_header
from vcest.io.tables.text import Text, first_few
from vcest.linalg.dense import eigenvalues
from vcest.params.schema.genotypes import ApySettings
from vcest.relationships.dense import Dense
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import InputError, counted

EXACT_SPECTRUM = 5000
"""The most animals for which G's eigenvalues are computed, and not estimated."""

_EXPLAINED = 0.98  # of G's trace, by as many eigenvalues as an automatic core has animals
_PROBES = 3
_LANCZOS_STEPS = 150


def choose_core(raw: Dense, settings: ApySettings) -> Indices:
    """The sorted levels of the core. ``raw`` is G before tuning and blending."""
    if isinstance(settings.core, Path):
        return _read_core(settings.core, settings.id_column, settings.flag_column, raw.ids)
    count = eigenvalues_needed(raw) if settings.core == "auto" else int(settings.core)
    journal.note(f"APY: a random core of {min(count, raw.size):,} of {counted(raw.size, 'genotyped animal')}")
    # Drawn in the order of the IDs, so that the order of the file does not matter.
    by_id = np.argsort(np.array(raw.ids.to_pylist()))
    return np.sort(np.random.default_rng(settings.seed).permutation(by_id)[:count])


def _read_core(path: Path, id_column: int, flag_column: int | None, ids: Text) -> Indices:
    """From a list of IDs, which may have a header, or from a table whose ``flag_column`` is 1 for the core."""
    if id_column == 1 and not flag_column:
        names = read_id_list(path, ids)
    else:
        table = without_header(Grid(path), (), [str(id_column), str(flag_column or 1)])
        names = whole_number_list(table.text(str(id_column)), str(path))
        if flag_column:
            names = names.filter(table.numbers(str(flag_column)) == 1)
    levels = levels_of_list(path, names, ids, "the core")
    if not (levels >= 0).any():
        raise InputError(f"{path}: these core animals have no usable genotype: {first_few(names)}. Check the IDs.")
    return np.unique(levels[levels >= 0])


def eigenvalues_needed(g: Dense) -> int:
    """How many of G's eigenvalues explain 98% of its trace (Pocrnic and others 2016)."""
    with journal.phase("sizing the core"):
        if g.size <= EXACT_SPECTRUM:
            descending = eigenvalues(g.build())[::-1]
            return int(np.searchsorted(np.cumsum(descending), _EXPLAINED * descending.sum())) + 1
        journal.note("APY: the number of large eigenvalues is estimated, by Lanczos quadrature")
        counts = []
        for nodes, weights in _quadrature_rules(g):
            explained = _from_the_top(weights * nodes)
            share_of_eigenvalues = _from_the_top(weights)
            counts.append(g.size * np.interp(_EXPLAINED * (weights @ nodes), explained, share_of_eigenvalues))
        return max(round(np.mean(counts)), 1)


def _from_the_top(masses: Floats) -> Floats:
    """Cumulative sums from the last node back, each node counting half at its own place."""
    descending = masses[::-1]
    return np.cumsum(descending) - descending / 2


def _quadrature_rules(g: Dense) -> Iterator[tuple[Floats, Floats]]:
    """For each of a few random probes, the nodes and weights of a Gauss rule for G's spectrum."""
    vector = np.random.default_rng(0).choice([-1.0, 1.0], (g.size, _PROBES)) / np.sqrt(g.size)
    previous = np.zeros(vector.shape)
    alphas = []
    betas = [np.zeros(_PROBES)]
    for _ in range(_LANCZOS_STEPS):
        following = g.multiply(vector) - betas[-1] * previous
        alphas.append(np.einsum("ij,ij->j", vector, following))
        following -= alphas[-1] * vector
        betas.append(np.maximum(np.linalg.norm(following, axis=0), 1e-300))
        previous = vector
        vector = following / betas[-1]
    for diagonal, off_diagonal in zip(np.transpose(alphas), np.transpose(betas[1:-1])):
        nodes, vectors = eigh_tridiagonal(diagonal, off_diagonal)
        yield np.maximum(nodes, 0), vectors[0] ** 2
