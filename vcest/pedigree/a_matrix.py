"""The numerator relationship matrix A = T D T', where T^-1 takes the parents' mean from each animal."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from vcest.pedigree.inbreeding import inbreeding, mendelian_variances
from vcest.pedigree.order import with_ancestors
from vcest.pedigree.passes import add_inverse, pass_down, pass_up
from vcest.pedigree.pedigree import Pedigree
from vcest.runtime.arrays import Array, places, spans
from vcest.runtime.threads import parallel


@dataclass(frozen=True)
class AMatrix:
    """A over the animals. Unknown-parent groups are numbered after them in ``parent``."""

    parent: Array
    variance: Array  # D
    diagonal: Array  # 1 + F
    groups: int = 0
    exact: bool = True  # whether D follows from the true inbreeding
    gamma: Array = field(
        default_factory=lambda: np.empty((0, 0))
    )  # stands in D for the first animals, the metafounders

    @classmethod
    def of(cls, pedigree: Pedigree, inbred: bool = True, rounded: bool = False) -> "AMatrix":
        """``rounded`` keeps three decimals of 1 / D, as BLUPF90's inbreeding codes do."""
        coefficients = np.zeros(pedigree.size)
        if inbred:
            coefficients = (
                pedigree.noted("inbreeding", coefficients) if "inbreeding" in pedigree.notes else pedigree.inbreeding
            )
        variance = pedigree.noted("variance", mendelian_variances(pedigree.known, coefficients))
        if rounded and inbred:
            variance = 1000 / np.rint(1000 / variance)
        variance[: len(pedigree.gamma)] = np.inf
        exact = inbred and not rounded and not pedigree.notes.keys() & {"variance", "inbreeding"}
        return cls(pedigree.parent, variance, 1 + coefficients, pedigree.groups, exact, pedigree.gamma)

    @property
    def size(self) -> int:
        return len(self.parent)

    @cached_property
    def known(self) -> Array:
        return np.where(self.parent < self.size, self.parent, -1) if self.groups else self.parent

    @cached_property
    def variances(self) -> Array:
        """A's diagonal. It is not 1 + F unless D is exact."""
        if self.exact:
            return self.diagonal
        diagonal = (self.variance + inbreeding(self.known, variances=self.variance))[:, None]
        pass_down(self.known, diagonal, 0.25)
        return diagonal[:, 0]

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.variance[len(self.gamma) :]).sum() + np.linalg.slogdet(self.gamma)[1])

    @cached_property
    def rough_variance(self) -> Array:
        """D, with the metafounders taken as independent."""
        return (
            np.concatenate([self.gamma.diagonal(), self.variance[len(self.gamma) :]])
            if len(self.gamma)
            else self.variance
        )

    def solve(self, v: Array, onto: Array | None = None) -> Array:
        """A^-1 V, over the groups too, added to ``onto``."""
        product, k = np.zeros(v.shape) if onto is None else np.ascontiguousarray(onto), len(self.gamma)
        add_inverse(self.parent, self.variance, np.ascontiguousarray(v), product)
        if k:
            product[:k] += np.linalg.solve(self.gamma, v[:k])
        return product

    def inverse(self) -> sparse.csr_array:
        """A^-1 by Henderson's rules, with Quaas's rows for the groups after the animals'."""
        n = self.size
        columns = np.column_stack([np.arange(n, dtype=np.int32), self.parent])
        present = columns >= 0
        values = (np.array([1, -0.5, -0.5]) / np.sqrt(self.variance)[:, None])[present]
        starts = np.concatenate([[0], np.cumsum(present.sum(1))]).astype(np.int32 if n < 1 << 27 else np.int64)
        root = sparse.csr_array((values, columns[present], starts), (n, n + self.groups))
        inverse = sparse.csr_array(root.T.tocsr() @ root)
        if len(self.gamma):
            corner = sparse.csr_array(np.linalg.inv(self.gamma))
            corner.resize(inverse.shape)
            return inverse + corner
        return inverse

    def multiply(self, v: Array) -> Array:
        """A V, in two passes over the pedigree (Colleau 2002)."""
        x = np.array(v, float, order="C")
        pass_up(self.known, x)
        k = len(self.gamma)
        x[:k] = self.gamma @ x[:k]
        x[k:] *= self.variance[k:, None]
        pass_down(self.known, x, 0.5)
        return x

    def sample(self, rng: np.random.Generator, columns: int) -> Array:
        """Normal columns with covariance A."""
        x, k = rng.normal(size=(self.size, columns)), len(self.gamma)
        x[:k] = np.linalg.cholesky(self.gamma) @ x[:k]
        x[k:] *= np.sqrt(self.variance[k:, None])
        pass_down(self.known, x, 0.5)
        return x

    def behind(self, animals: Array) -> tuple["AMatrix", Array]:
        """A over these animals and their ancestors alone, without groups, and the animals' places in it."""
        kept = np.flatnonzero(with_ancestors(self.known, np.concatenate([np.arange(len(self.gamma)), animals])))
        number = places(kept, self.size)
        return AMatrix(
            number[self.known[kept]], self.variance[kept], self.diagonal[kept], 0, self.exact, self.gamma
        ), number[animals]

    def block(self, rows: Array, columns: Array | None = None) -> Array:
        """The dense matrix among these animals, or between them and others."""
        small, where = self.behind(rows if columns is None else np.concatenate([rows, columns]))
        own, others = where[: len(rows)], where if columns is None else where[len(rows) :]
        block = np.empty((len(own), len(others)))

        def fill(span: slice) -> None:
            units = np.zeros((small.size, span.stop - span.start))
            units[own[span], np.arange(units.shape[1])] = 1
            block[span] = small.multiply(units)[others].T

        parallel(fill, spans(len(rows), 16))
        return block

    def from_groups(self, g: Array) -> Array:
        """Q g for the animals, followed by g. Q holds each animal's expected share of each group."""
        x = np.concatenate([np.zeros((self.size, g.shape[1])), g])
        pass_down(self.parent, x, 0.5)
        return x

    def to_groups(self, v: Array) -> Array:
        """The transpose of ``from_groups``."""
        x = np.array(v, float, order="C")
        pass_up(self.parent, x)
        return x[self.size :]
