"""apy.npz: the costly parts of APY, which makeG saves and later commands reuse."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vcest.params.schema.genotypes import ApySettings
from vcest.relationships.apy.core import choose_core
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


def _probe(g: Dense) -> Floats:
    """G counts as the same if its product with a fixed random vector is, whatever keys and files it came from."""
    return g.multiply(np.random.default_rng(0).normal(size=(g.size, 1)))


def to_arrays(saved: SavedApy, g: Dense, settings: ApySettings) -> dict[str, Array]:
    """What apy.npz holds. The factor's lower triangle is stored row by row."""
    triangle = np.concatenate([row[: number + 1] for number, row in enumerate(saved.core_factor)])
    parts = {"format": np.array(FORMAT), "core": saved.core, "factor": triangle, "remainder": saved.remainders}
    choice = f"{settings.core} {settings.seed}"  # only its first word is read, and only if that is auto
    return parts | {"ids": np.array(g.ids.to_pylist()), "choice": np.array(choice), "probe": _probe(g)}


def load(path: Path, g: Dense, settings: ApySettings) -> SavedApy | None:
    """The saved parts, if the file exists and is from this G and this choice of core."""
    if not path.exists():
        return None
    try:
        with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
            arrays = dict(file)
        saved = _from_arrays(arrays) if _matches(arrays, g, settings) else None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        saved = None
    if saved:
        journal.note(f"APY: reusing {path}")
    else:
        journal.note(f"APY: {path} is from other inputs or damaged, so it is built anew")
    return saved


def _matches(arrays: dict[str, Array], g: Dense, settings: ApySettings) -> bool:
    """The core is chosen again and compared, so no key can be overlooked. Only its automatic size is taken on trust."""
    if arrays["format"] != FORMAT or not np.array_equal(arrays["ids"], g.ids.to_pylist()):
        return False
    if settings.core == "auto":
        if not str(arrays["choice"]).startswith("auto "):
            return False
        settings = settings.model_copy(update={"core": len(arrays["core"])})
    if not np.array_equal(arrays["core"], choose_core(g, settings)):
        return False
    probe = _probe(g)
    return np.allclose(arrays["probe"], probe, rtol=0, atol=1e-11 * np.abs(probe).max())


def _from_arrays(arrays: dict[str, Array]) -> SavedApy:
    order = len(arrays["core"])
    factor = np.zeros((order, order))
    for row in range(order):
        start = row * (row + 1) // 2
        factor[row, : row + 1] = arrays["factor"][start : start + row + 1]
    return SavedApy(arrays["core"], factor, arrays["remainder"])
