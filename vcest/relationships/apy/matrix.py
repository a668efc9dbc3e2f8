"""The algorithm for proven and young, APY (Misztal 2016): G for a core, and independent remainders for the rest.

With c the core and n the other animals, let G_cc = L L', B = G_nc L^-T, P = G_nc G_cc^-1, and M the diagonal of
G_nn - B B'. Then

    G^-1 = G_cc^-1 + [-P I]' M^-1 [-P I].

Only L and M are kept. B is made a block of animals at a time, and P is applied through products with G.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from vcest.linalg import tiles
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.linalg.tiles import mirror
from vcest.relationships.apy.storage import SavedApy
from vcest.relationships.base import FACTOR_ROWS, FactorRows
from vcest.relationships.dense import LEAST_PIVOT, Dense
from vcest.relationships.inverses import Inverse, Precision
from vcest.runtime import journal, memory, ranks
from vcest.runtime.arrays import Floats, Indices, all_but, spans
from vcest.runtime.cost import Cost, arithmetic, streaming
from vcest.runtime.errors import InputError

_DIAGONAL_PROBES = 12


class Apy(Dense):
    """APY's approximation of ``g``. ``saved`` holds the costly parts, if makeG has left them."""

    def __init__(self, g: Dense, core: Indices, saved: SavedApy | None = None) -> None:
        self.ids = g.ids
        self.source = g.source
        self.g = g
        self.core = core
        self.noncore = all_but(core, self.size)
        self._core_factor = saved.core_factor if saved else None
        self._remainders = saved.remainders if saved else None

    # The parts, each made when it is first needed.

    def core_factor(self) -> Floats:
        """L, lower triangular."""
        if self._core_factor is None:
            self._core_factor = self._factorise_core()
        return self._core_factor

    def _factorise_core(self) -> Floats:
        factor = self.g.block(self.core)
        factorised = len(self.core)
        try:
            with journal.phase("APY"):
                tiles.cholesky(factor)
        except NotPositiveDefiniteError as error:
            factorised = error.equation
        explained = factor.diagonal() ** 2 <= LEAST_PIVOT * self.g.diagonal()[self.core]
        explained[factorised:] = True
        self._refuse_explained(self.core[explained])
        return tiles.clear_upper(factor)

    def _refuse_explained(self, levels: Indices) -> None:
        if len(levels):
            raise InputError(
                f"{self.source}: APY fails, because the core explains all of animal {self.ids[int(levels[0])]}. "
                "Take a smaller core, remove duplicates, or use single-step with genotypes.blend above 0."
            )

    def noncore_rows(self) -> Iterator[FactorRows]:
        """B and M for each block of the animals outside the core. A whole pass leaves M known."""
        remainders = np.empty(len(self.noncore))
        inverse_factor = tiles.invert_triangle(self.core_factor().copy())
        diagonal = self.g.diagonal()
        for span in spans(len(self.noncore), FACTOR_ROWS):
            journal.progress(f"APY: {span.start:,} of {len(self.noncore):,} animals outside the core")
            levels = self.noncore[span]
            with journal.phase("G"):
                loadings = self.g.between(levels, self.core)
            tiles.multiply_in_place(inverse_factor, loadings.T)
            remainders[span] = diagonal[levels] - np.einsum("ij,ij->i", loadings, loadings)
            self._refuse_explained(levels[remainders[span] <= LEAST_PIVOT * diagonal[levels]])
            yield FactorRows(levels, loadings, remainders[span])
        self._remainders = remainders

    def _pass_over_noncore(self) -> None:
        with journal.phase("APY"):
            for _ in self.noncore_rows():
                pass

    def remainders(self) -> Floats:
        """M."""
        if self._remainders is None:
            self._pass_over_noncore()
        assert self._remainders is not None
        return self._remainders

    def parts(self) -> SavedApy:
        return SavedApy(self.core, self.core_factor(), self.remainders())

    # Products.

    def _core_solve(self, v: Floats) -> Floats:
        """G_cc^-1 V."""
        half = tiles.solve_triangle(self.core_factor(), v)
        return tiles.solve_triangle(self.core_factor(), half, transposed=True)

    def _g_columns_times(self, levels: Indices, v: Floats) -> Floats:
        padded = np.zeros((self.size, v.shape[1]))
        padded[levels] = v
        return self.g.multiply(padded)

    def _p_times(self, v: Floats) -> Floats:
        """P V: from the core to the other animals."""
        return self._g_columns_times(self.core, self._core_solve(v))[self.noncore]

    def _pt_times(self, v: Floats) -> Floats:
        """P'V: from the other animals to the core."""
        return self._core_solve(self._g_columns_times(self.noncore, v)[self.core])

    def _from_core(self, core_values: Floats, remainder_values: Floats) -> Floats:
        """All animals' values, where u_n = P u_c + its remainder."""
        u = np.empty((self.size, core_values.shape[1]))
        u[self.core] = core_values
        u[self.noncore] = self._p_times(core_values) + remainder_values
        return u

    def multiply(self, v: Floats) -> Floats:
        factor = self.core_factor()
        on_core = v[self.core] + self._pt_times(v[self.noncore])
        return self._from_core(factor @ (factor.T @ on_core), self.remainders()[:, None] * v[self.noncore])

    def sample(self, rng: np.random.Generator, columns: int) -> Floats:
        z = rng.normal(size=(self.size, columns))
        deviations = np.sqrt(self.remainders())[:, None]
        return self._from_core(self.core_factor() @ z[self.core], deviations * z[self.noncore])

    def solve(self, v: Floats) -> Floats:
        solution = np.empty(v.shape)
        solution[self.noncore] = (v[self.noncore] - self._p_times(v[self.core])) / self.remainders()[:, None]
        solution[self.core] = self._core_solve(v[self.core]) - self._pt_times(solution[self.noncore])
        return solution

    # Entries.

    def diagonal(self) -> Floats:
        return self.g.diagonal()

    @cached_property
    def rough_inverse_diagonal(self) -> Floats:
        """Exact outside the core. In the core, the diagonal of P' M^-1 P is estimated from random probes."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(self.noncore), _DIAGONAL_PROBES))
        from_noncore = (self._pt_times(signs / np.sqrt(self.remainders())[:, None]) ** 2).mean(1)
        inverse_factor = tiles.clear_upper(tiles.invert_triangle(self.core_factor().copy()))
        from_core = np.einsum("ij,ij->j", inverse_factor, inverse_factor)
        diagonal = np.empty(self.size)
        diagonal[self.noncore] = 1 / self.remainders()
        diagonal[self.core] = from_core + (from_noncore + from_noncore.mean()) / 2
        return diagonal

    def block(self, levels: Indices) -> Floats:
        loadings = tiles.solve_triangle(self.core_factor(), self.g.between(levels, self.core).T).T
        block = tiles.gram(loadings)
        block[np.diag_indices(len(block))] = self.diagonal()[levels]
        return block

    @property
    def factor_columns(self) -> int:
        return len(self.core)

    def factor_rows(self) -> Iterator[FactorRows]:
        yield FactorRows(self.core, self.core_factor(), np.zeros(len(self.core)))
        yield from self.noncore_rows()

    def _inverse_blocks(self) -> tuple[Floats, Floats, float]:
        """The core's block G_cc^-1 + P' M^-1 P of the inverse, its border -M^-1 P, and log |G|."""
        corner = tiles.inverse_from_cholesky(self.core_factor().copy())
        border = np.empty((len(self.noncore), len(self.core)))
        for span, rows in zip(spans(len(border), FACTOR_ROWS), self.noncore_rows(), strict=True):
            p = tiles.solve_triangle(self.core_factor(), rows.loadings.T, transposed=True).T
            border[span] = -p / rows.remainders[:, None]
            tiles.add_gram(corner, p.T / np.sqrt(rows.remainders))
        log_determinant = 2 * np.log(self.core_factor().diagonal()).sum() + np.log(self.remainders()).sum()
        return mirror(corner), border, float(log_determinant)

    def inverse(self) -> tuple[Floats, float]:
        corner, border, log_determinant = self._inverse_blocks()
        inverse = np.zeros((self.size, self.size))
        inverse[np.ix_(self.core, self.core)] = corner
        inverse[np.ix_(self.noncore, self.core)] = border
        inverse[np.ix_(self.core, self.noncore)] = border.T
        inverse[self.noncore, self.noncore] = 1 / self.remainders()
        return inverse, log_determinant

    def _outside_core(self, border: Floats, diagonal: Floats) -> sparse.csr_array:
        """The sparse matrix with this border on both sides, and this diagonal outside the core."""
        shape = (self.size, self.size)
        row_lengths = np.zeros(self.size + 1, np.int64)
        row_lengths[self.noncore + 1] = len(self.core)
        columns = np.tile(self.core, len(self.noncore))
        one_side = sparse.csr_array((border.ravel(), columns, np.cumsum(row_lengths)), shape)
        on_diagonal = sparse.csr_array((diagonal, (self.noncore, self.noncore)), shape)
        return sparse.csr_array(one_side + one_side.T + on_diagonal)

    @cached_property
    def precision(self) -> Precision:
        corner, border, log_determinant = self._inverse_blocks()
        return Precision(self._outside_core(border, 1 / self.remainders()), log_determinant, self.core, corner)

    @cached_property
    def precision_pattern(self) -> Precision:
        ones = np.ones((len(self.noncore), len(self.core)), np.float32)
        return Precision(self._outside_core(ones, np.ones(len(ones))), 0.0, self.core)

    def operator(self, markers: bool) -> Inverse:
        return _ApyInverse(self)

    def in_single_precision(self) -> Dense:
        return self.with_held_factor() or self

    def with_held_factor(self) -> "HeldApy | None":
        """The same K with B in memory, if that fits with room to spare. All who ask share one."""
        return self._held

    @cached_property
    def _held(self) -> "HeldApy | None":
        fits = ranks.gathered(4 * self.size * len(self.core) < memory.limit() / 3)
        return HeldApy(self) if all(fits) else None

    # Costs.

    def factor_cost(self) -> Cost:
        """Of G_cc and its factor, and unless M is known already, of a pass over the other animals."""
        if self._remainders is None:
            return self._pass_cost()
        core = len(self.core)
        return self.g.block_cost(core) + arithmetic(0, core * core + 3 * min(self.size, FACTOR_ROWS) * core)

    def _pass_cost(self) -> Cost:
        core = len(self.core)
        work_space = core * core + 3 * min(self.size, FACTOR_ROWS) * core
        return self.g.block_cost(core).repeated(1 + 2 * self.size / core) + arithmetic(
            self.size * core * core, work_space
        )

    def block_cost(self, count: int) -> Cost:
        core = len(self.core)
        flops = 4 * count * core * max(core, count / 4)
        return self.factor_cost() + arithmetic(flops, count * (count + 2 * core), count * count)

    def precision_cost(self) -> Cost:
        entries = self.size * len(self.core)
        return self.factor_cost().repeated(2) + arithmetic(3 * entries * len(self.core), 8 * entries, 4 * entries)

    def operator_cost(self, markers: bool, columns: int, iterations: float) -> Cost:
        """P and P' are each a product with all of G."""
        return self.factor_cost() + self.g.product_cost(columns, 2 * iterations)


class HeldApy(Apy):
    """APY that keeps B in single precision. Products with B then replace those with all of G."""

    def __init__(self, apy: Apy) -> None:
        super().__init__(apy.g, apy.core)
        self._original = apy
        self._loadings: Floats | None = None

    def core_factor(self) -> Floats:
        return self._original.core_factor()

    def remainders(self) -> Floats:
        self._held_loadings()
        return self._original.remainders()

    def noncore_rows(self) -> Iterator[FactorRows]:
        loadings = self._held_loadings()
        for span in spans(len(self.noncore), FACTOR_ROWS):
            yield FactorRows(self.noncore[span], loadings[span], self.remainders()[span])

    def _held_loadings(self) -> Floats:
        if self._loadings is None:
            loadings = np.empty((len(self.noncore), len(self.core)), np.float32)
            with journal.phase("APY"):
                for span, rows in zip(spans(len(loadings), FACTOR_ROWS), self._original.noncore_rows(), strict=True):
                    loadings[span] = rows.loadings
            self._loadings = loadings
        return self._loadings

    def _b_times(self, v: Floats) -> Floats:
        return tiles.product(self._held_loadings(), v.astype(np.float32)).astype(float)

    def _bt_times(self, v: Floats) -> Floats:
        return tiles.product(self._held_loadings().T, v.astype(np.float32)).astype(float)

    def _p_times(self, v: Floats) -> Floats:
        return self._b_times(tiles.solve_triangle(self.core_factor(), v))

    def _pt_times(self, v: Floats) -> Floats:
        return tiles.solve_triangle(self.core_factor(), self._bt_times(v), transposed=True)

    def factor_times(self, m: Floats) -> Floats:
        """L m for the core and B m for the others, in the order of the animals."""
        u = np.empty((self.size, m.shape[1]))
        u[self.core] = tiles.product(self.core_factor(), m)
        u[self.noncore] = self._b_times(m)
        return u

    def factor_transposed_times(self, v: Floats) -> Floats:
        return tiles.product(self.core_factor().T, v[self.core]) + self._bt_times(v[self.noncore])

    def with_held_factor(self) -> "HeldApy":
        return self

    def factor_cost(self) -> Cost:
        if self._loadings is not None:
            return Cost()
        return self._pass_cost() + arithmetic(0, held=self.size * len(self.core) / 2)

    def operator_cost(self, markers: bool, columns: int, iterations: float) -> Cost:
        """Two products with B, in single precision."""
        entries = self.size * len(self.core)
        return (
            self.factor_cost() + streaming(8.0 * entries * iterations) + arithmetic(2 * entries * columns * iterations)
        )


class _ApyInverse(Inverse):
    """P = G^-1 by APY's formula, for GBLUP."""

    def __init__(self, apy: Apy) -> None:
        self._apy = apy

    @property
    def size(self) -> int:
        return self._apy.size

    def add_precision_times(self, v: Floats, w: Floats, u: Floats) -> Floats:
        return v + self._apy.solve(w)

    def rough_diagonals(self, information: Floats) -> tuple[Floats, Floats]:
        return information, self._apy.rough_inverse_diagonal
