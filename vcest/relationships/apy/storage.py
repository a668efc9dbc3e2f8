"""apy.npz: the costly parts of APY, which makeG saves and later commands reuse."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vcest.params import schema
from vcest.relationships.dense import Dense
from vcest.runtime import journal
from vcest.runtime.arrays import Array, Floats, Indices

FORMAT = 1
"""The version of apy.npz."""


@dataclass(frozen=True)
class SavedApy:
    """The core's levels, the Cholesky factor of its G, and the other animals' remainders."""

    core: Indices
    core_factor: Floats
    remainders: Floats


def _fingerprint(g: Dense, settings: schema.Apy) -> dict[str, Array]:
    """What the parts were made from. G counts as the same if its product with a fixed random vector is."""
    if isinstance(settings.core, Path) and settings.core.is_file():
        choice = settings.core.read_bytes().hex()
    else:
        choice = f"{settings.core} {settings.seed}"
    probe = g.multiply(np.random.default_rng(0).normal(size=(g.size, 1)))
    return {"ids": np.array(g.ids.to_pylist()), "choice": np.array(choice), "probe": probe}


def to_arrays(saved: SavedApy, g: Dense, settings: schema.Apy) -> dict[str, Array]:
    """What apy.npz holds. The factor's lower triangle is stored row by row."""
    triangle = np.concatenate([row[: number + 1] for number, row in enumerate(saved.core_factor)])
    parts = {"format": np.array(FORMAT), "core": saved.core, "factor": triangle, "remainder": saved.remainders}
    return parts | _fingerprint(g, settings)


def load(path: Path, g: Dense, settings: schema.Apy) -> SavedApy | None:
    """The saved parts, if the file exists and is from this G and this choice of core."""
    if not path.exists():
        return None
    try:
        with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
            arrays = dict(file)
        saved = _from_arrays(arrays) if _matches(arrays, _fingerprint(g, settings)) else None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        saved = None
    if saved:
        journal.note(f"APY: reusing {path}")
    else:
        journal.note(f"APY: {path} is from other inputs or damaged, so it is built anew")
    return saved


def _matches(arrays: dict[str, Array], fingerprint: dict[str, Array]) -> bool:
    if arrays["format"] != FORMAT:
        return False
    if not all(np.array_equal(arrays[key], fingerprint[key]) for key in ("ids", "choice")):
        return False
    probe = fingerprint["probe"]
    return np.allclose(arrays["probe"], probe, rtol=0, atol=1e-11 * np.abs(probe).max())


def _from_arrays(arrays: dict[str, Array]) -> SavedApy:
    order = len(arrays["core"])
    factor = np.zeros((order, order))
    for row in range(order):
        start = row * (row + 1) // 2
        factor[row, : row + 1] = arrays["factor"][start : start + row + 1]
    return SavedApy(arrays["core"], factor, arrays["remainder"])
