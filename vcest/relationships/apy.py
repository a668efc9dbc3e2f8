"""The algorithm for proven and young (Misztal 2016): G for a core, and independent remainders for the rest.

With P = G_nc G_cc^-1 and M the diagonal of G_nn - P G_cn, G^-1 is taken as G_cc^-1 + [-P I]' M^-1 [-P I].
Only G_cc^-1 and M are kept. P is made a block of animals at a time, or applied through products with G.
"""

import zipfile
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.linalg import blas, eigh_tridiagonal, eigvalsh, lapack

from vcest.io.tables.grid import Grid
from vcest.io.tables.table import without_header
from vcest.io.tables.text import lookup, some
from vcest.params import schema
from vcest.relationships.base import Precision, Prior
from vcest.relationships.dense import Dense
from vcest.runtime import journal
from vcest.runtime.arrays import Array, spans
from vcest.runtime.cost import Cost, arithmetic
from vcest.runtime.errors import InputError, counted

FORMAT = 1
"""The version of apy.npz."""
EXACT_SPECTRUM = 5000
_SHARE, _BLOCK = 0.98, 4096


class Apy(Dense):
    """``raw`` is the G whose spectrum sizes an automatic core. ``saved`` is where makeG may have left the result."""

    def __init__(self, g: Dense, raw: Dense, settings: schema.Apy, saved: Path) -> None:
        self.ids, self.source, self.g = g.ids, g.source, g
        self._raw, self._settings = raw, settings
        self._held: Array | None = None
        self._stored = self._load(saved)
        self.core = self._stored["core"] if self._stored else self._choose_core()
        self.others = np.setdiff1d(np.arange(self.size), self.core)

    def _choose_core(self) -> Array:
        wanted = self._settings.core
        if isinstance(wanted, Path):
            flag = self._settings.flag_column
            table = without_header(Grid(wanted), (), [str(flag or 1), str(self._settings.id_column)])
            named = table.text(str(self._settings.id_column))
            if flag:
                named = named.filter(table.numbers(str(flag)) == 1)
            core = lookup(named, self.ids)
            if flag and (core >= 0).any():  # such a file flags animals that quality control may since have removed
                return np.unique(core[core >= 0])
            if (core < 0).all() or (core[1:] < 0).any() or (core[0] < 0 and not named[0].as_py().isalpha()):
                raise InputError(
                    f"{wanted}: these core animals have no usable genotype: {some(named.filter(core < 0))}. "
                    "Remove them."
                )
            return np.unique(core[core >= 0])
        count = eigenvalues_needed(self._raw) if wanted == "auto" else int(wanted)
        journal.note(f"APY: a random core of {min(count, self.size):,} of {counted(self.size, 'genotyped animal')}")
        # Drawn in the order of the IDs, so that the order of the file does not matter.
        ordered = np.argsort(np.array(self.ids.to_pylist()))
        return np.sort(np.random.default_rng(self._settings.seed).permutation(ordered)[:count])

    def _fingerprint(self) -> dict[str, Array]:
        """G is the same if its product with a fixed random vector is."""
        wanted = self._settings.core
        core = (
            wanted.read_bytes().hex()
            if isinstance(wanted, Path) and wanted.is_file()
            else f"{wanted} {self._settings.seed}"
        )
        probe = self.g.multiply(np.random.default_rng(0).normal(size=(self.size, 1)))
        return {"ids": np.array(self.ids.to_pylist()), "choice": np.array(core), "probe": probe}

    def _load(self, path: Path) -> dict[str, Array]:
        if not path.exists():
            return {}
        try:
            with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
                stored, now = dict(file), self._fingerprint()
            same = stored["format"] == FORMAT and all(
                np.array_equal(stored[key], now[key]) for key in ("ids", "choice")
            )
            same = same and np.allclose(stored["probe"], now["probe"], rtol=0, atol=1e-11 * np.abs(now["probe"]).max())
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            same = False
        journal.note(
            f"APY: reusing {path}" if same else f"APY: {path} is from other inputs or damaged, so it is built anew"
        )
        return stored if same else {}

    def arrays(self) -> dict[str, Array]:
        """What apy.npz holds."""
        factor = self.core_factor[np.tril_indices(len(self.core))]
        return {
            "format": np.array(FORMAT),
            "core": self.core,
            "factor": factor,
            "remainder": self.remainder,
        } | self._fingerprint()

    @cached_property
    def core_factor(self) -> Array:
        """L with L L' = G_cc."""
        if self._stored:
            factor = np.zeros((len(self.core),) * 2, order="F")
            factor[np.tril_indices(len(factor))] = self._stored.pop("factor")
            return factor
        factor, failed = lapack.dpotrf(self.g.block(self.core).T, lower=True, overwrite_a=True)
        weak = np.flatnonzero((factor.diagonal() ** 2 <= 1e-9 * self.g.diagonal()[self.core])[: failed or None])
        if failed or len(weak):
            raise self._too_large(self.core[weak[0] if len(weak) else failed - 1])
        return factor

    def _too_large(self, animal: int) -> InputError:
        return InputError(
            f"{self.source}: APY fails, because the core explains all of animal {self.ids[int(animal)]}. "
            "Take a smaller core, remove duplicates, or use single-step with genotypes.blend above 0."
        )

    def hold_loadings(self) -> None:
        """Keep B in single precision as it is next made. Products with it then replace those with all of G."""
        self._held = np.empty((len(self.others), len(self.core)), np.float32)

    def loadings(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each block of the other animals: their levels, B = G_nc L^-T, and their remainders."""
        remainders, half = np.empty(len(self.others)), lapack.dtrtri(self.core_factor, lower=True)[0]
        for span in spans(len(self.others), _BLOCK):
            journal.progress(f"APY: {span.start:,} of {len(self.others):,} animals outside the core")
            levels = self.others[span]
            with journal.phase("G"):
                between = self.g.between(levels, self.core)
            b = blas.dtrmm(1.0, half, between.T, lower=True, overwrite_b=True).T
            remainders[span] = self.g.diagonal()[levels] - np.einsum("ij,ij->i", b, b)
            if (weak := remainders[span] <= 1e-9 * self.g.diagonal()[levels]).any():
                raise self._too_large(levels[weak][0])
            if self._held is not None:
                self._held[span] = b
            yield levels, b, remainders[span]
        self.remainder = remainders

    @cached_property
    def remainder(self) -> Array:
        """M."""
        if self._stored and self._held is None:
            return self._stored["remainder"]
        with journal.phase("APY"):
            return np.concatenate([np.empty(0), *(remainder for _, _, remainder in self.loadings())])

    def _core_solve(self, v: Array) -> Array:
        return lapack.dpotrs(self.core_factor, v, lower=True)[0]

    def _from(self, levels: Array, v: Array) -> Array:
        whole = np.zeros((self.size, v.shape[1]))
        whole[levels] = v
        return self.g.multiply(whole)

    def _to_others(self, v: Array) -> Array:
        """P V."""
        if self._held is None:
            return self._from(self.core, self._core_solve(v))[self.others]
        self.remainder  # noqa: B018  (making it fills the held blocks)
        return (self._held @ blas.dtrsm(1.0, self.core_factor, v, lower=True).astype(np.float32)).astype(float)

    def _to_core(self, v: Array) -> Array:
        """P' V."""
        if self._held is None:
            return self._core_solve(self._from(self.others, v)[self.core])
        self.remainder  # noqa: B018
        return blas.dtrsm(1.0, self.core_factor, (v.T.astype(np.float32) @ self._held).T, lower=True, trans_a=True)

    def _extended(self, core: Array, remainders: Array) -> Array:
        u = np.empty((self.size, core.shape[1]))
        u[self.core], u[self.others] = core, self._to_others(core) + remainders
        return u

    def multiply(self, v: Array) -> Array:
        core = self.core_factor @ (self.core_factor.T @ (v[self.core] + self._to_core(v[self.others])))
        return self._extended(core, self.remainder[:, None] * v[self.others])

    def sample(self, rng: np.random.Generator, columns: int) -> Array:
        z = rng.normal(size=(self.size, columns))
        return self._extended(self.core_factor @ z[self.core], np.sqrt(self.remainder)[:, None] * z[self.others])

    def solve(self, v: Array) -> Array:
        solution = np.empty(v.shape)
        solution[self.others] = (v[self.others] - self._to_others(v[self.core])) / self.remainder[:, None]
        solution[self.core] = self._core_solve(v[self.core]) - self._to_core(solution[self.others])
        return solution

    def diagonal(self) -> Array:
        return self.g.diagonal()

    @cached_property
    def inverse_diagonal(self) -> Array:
        """For preconditioning. The core's is estimated, from random probes."""
        diagonal, rng = np.empty(self.size), np.random.default_rng(0)
        diagonal[self.others] = 1 / self.remainder
        probes = rng.choice([-1.0, 1.0], (len(self.others), 12)) / np.sqrt(self.remainder)[:, None]
        through = (self._to_core(probes) ** 2).mean(1)
        diagonal[self.core] = lapack.dpotri(self.core_factor, lower=True)[0].diagonal() + (through + through.mean()) / 2
        return diagonal

    def block(self, levels: Array) -> Array:
        b = blas.dtrsm(1.0, self.core_factor, self.g.between(levels, self.core).T, lower=True, overwrite_b=True)
        block = b.T @ b
        block[np.diag_indices(len(block))] = self.diagonal()[levels]
        return block

    def _parts(self) -> tuple[Array, Array, float]:
        """The core's block of the inverse, its border, and log |G|."""
        corner, border = self._core_solve(np.eye(len(self.core))), [np.empty((0, len(self.core)))]
        for _, b, remainder in self.loadings():
            p = blas.dtrsm(1.0, self.core_factor, b.T, lower=True, trans_a=True).T
            border.append(-p / remainder[:, None])
            corner -= p.T @ border[-1]
        return (
            corner,
            np.vstack(border),
            float(2 * np.log(self.core_factor.diagonal()).sum() + np.log(self.remainder).sum()),
        )

    def inverse(self) -> tuple[Array, float]:
        (corner, border, log_determinant), inverse = self._parts(), np.zeros((self.size,) * 2)
        inverse[np.ix_(self.core, self.core)], inverse[self.others, self.others] = corner, 1 / self.remainder
        inverse[np.ix_(self.others, self.core)], inverse[np.ix_(self.core, self.others)] = border, border.T
        return inverse, log_determinant

    def _arrow(self, border: Array, diagonal: Array) -> sparse.csr_array:
        counts = np.zeros(self.size + 1, np.int64)
        counts[self.others + 1] = len(self.core)
        half = sparse.csr_array(
            (border.ravel(), np.tile(self.core, len(self.others)), np.cumsum(counts)), (self.size,) * 2
        )
        return sparse.csr_array(half + half.T + sparse.csr_array((diagonal, (self.others, self.others)), half.shape))

    @cached_property
    def precision(self) -> Precision:
        corner, border, log_determinant = self._parts()
        return Precision(self._arrow(border, 1 / self.remainder), log_determinant, self.core, corner)

    @cached_property
    def outline(self) -> Precision:
        ones = np.ones((len(self.others), len(self.core)), np.float32)
        return Precision(self._arrow(ones, np.ones(len(ones))), 0.0, self.core)

    def setup_cost(self) -> Cost:
        n, c = self.size, len(self.core)
        blocks = self.g.block_cost(c).repeated(1 + 2 * n / c * (not self._stored)) + arithmetic(
            n * c * c * (not self._stored)
        )
        return blocks + arithmetic(0, 3 * min(n, _BLOCK) * c)

    def block_cost(self, count: int) -> Cost:
        c = len(self.core)
        return self.setup_cost() + arithmetic(4 * count * c * max(c, count / 4), count * (count + 2 * c), count * count)

    def precision_cost(self) -> Cost:
        entries = self.size * len(self.core)
        return self.setup_cost().repeated(2) + arithmetic(3 * entries * len(self.core), 8 * entries, 4 * entries)

    def operator(self, markers: bool) -> Prior:
        return _ApyForm(self)

    def operator_cost(self, markers: bool, columns: int, iterations: int) -> Cost:
        return self.setup_cost() + self._raw.operator_cost(True, columns, 2 * iterations)


class _ApyForm(Prior):
    def __init__(self, apy: Apy) -> None:
        self.apy = apy

    @property
    def size(self) -> int:
        return self.apy.size

    def gather(self, pull: Array, w: Array, u: Array) -> Array:
        return pull + self.apy.solve(w)

    def rough_diagonals(self, information: Array) -> tuple[Array, Array]:
        return information, self.apy.inverse_diagonal


def eigenvalues_needed(g: Dense) -> int:
    """How many of G's eigenvalues explain 98% of its trace (Pocrnic and others 2016)."""
    with journal.phase("sizing the core"):
        if g.size <= EXACT_SPECTRUM:
            values = eigvalsh(g.build(), overwrite_a=True)[::-1]
            return int(np.searchsorted(np.cumsum(values), _SHARE * values.sum())) + 1
        journal.note("APY: the number of large eigenvalues is estimated, by Lanczos quadrature")
        counts = []
        for values, weights in _quadrature(g):
            explained, number = (np.cumsum(w[::-1]) - w[::-1] / 2 for w in (weights * values, weights))
            counts.append(g.size * np.interp(_SHARE * (weights @ values), explained, number))
        return max(round(np.mean(counts)), 1)


def _quadrature(g: Dense, probes: int = 3, steps: int = 150) -> Iterator[tuple[Array, Array]]:
    """For each random probe, the nodes and weights of a Gauss rule for G's spectrum."""
    v = np.random.default_rng(0).choice([-1.0, 1.0], (g.size, probes)) / np.sqrt(g.size)
    before, diagonal, beside = np.zeros(v.shape), [], [np.zeros(probes)]
    for _ in range(steps):
        w = g.multiply(v) - beside[-1] * before
        diagonal.append(np.einsum("ij,ij->j", v, w))
        w -= diagonal[-1] * v
        beside.append(np.maximum(np.linalg.norm(w, axis=0), 1e-300))
        before, v = v, w / beside[-1]
    for own, next_to in zip(np.transpose(diagonal), np.transpose(beside[1:-1])):
        values, vectors = eigh_tridiagonal(own, next_to)
        yield np.maximum(values, 0), vectors[0] ** 2
