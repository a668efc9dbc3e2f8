"""The numerator relationship matrix A = T D T', where T^-1 takes the parents' mean from each animal."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vcest.pedigree.inbreeding import inbreeding, mendelian_variances
from vcest.pedigree.order import with_ancestors
from vcest.pedigree.pedigree import Pedigree
from vcest.runtime.arrays import Array, places, spans
from vcest.runtime.jit import at, kernel
from vcest.runtime.threads import parallel


@dataclass(frozen=True)
class Numerator:
    """A over the animals. Unknown-parent groups are numbered after them in ``parent``."""

    parent: Array
    variance: Array  # D
    diagonal: Array  # 1 + F
    groups: int = 0
    inbred: bool = True

    @classmethod
    def of(cls, pedigree: Pedigree, inbred: bool = True) -> "Numerator":
        coefficients = pedigree.inbreeding if inbred else np.zeros(pedigree.size)
        variance = mendelian_variances(pedigree.known, coefficients)
        return cls(pedigree.parent, variance, 1 + coefficients, pedigree.groups, inbred)

    @property
    def size(self) -> int:
        return len(self.parent)

    @cached_property
    def known(self) -> Array:
        return np.where(self.parent < self.size, self.parent, -1) if self.groups else self.parent

    @cached_property
    def variances(self) -> Array:
        """A's diagonal. It is not 1 + F if D ignores inbreeding."""
        if self.inbred:
            return self.diagonal
        diagonal = (self.variance + inbreeding(self.known, variances=self.variance))[:, None]
        pass_down(self.known, diagonal, 0.25)
        return diagonal[:, 0]

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.variance).sum())

    def inverse(self) -> sparse.csr_array:
        """A^-1 by Henderson's rules, with Quaas's rows for the groups after the animals'."""
        n = self.size
        columns = np.column_stack([np.arange(n, dtype=np.int32), self.parent])
        present = columns >= 0
        values = (np.array([1, -0.5, -0.5]) / np.sqrt(self.variance)[:, None])[present]
        starts = np.concatenate([[0], np.cumsum(present.sum(1))]).astype(np.int32 if n < 1 << 27 else np.int64)
        root = sparse.csr_array((values, columns[present], starts), (n, n + self.groups))
        return sparse.csr_array(root.T.tocsr() @ root)

    def multiply(self, v: Array) -> Array:
        """A V, in two passes over the pedigree (Colleau 2002)."""
        x = np.array(v, float, order="C")
        pass_up(self.known, x)
        x *= self.variance[:, None]
        pass_down(self.known, x, 0.5)
        return x

    def behind(self, animals: Array) -> tuple["Numerator", Array]:
        """A over these animals and their ancestors alone, without groups, and the animals' places in it."""
        kept = np.flatnonzero(with_ancestors(self.known, animals))
        number = places(kept, self.size)
        return Numerator(number[self.known[kept]], self.variance[kept], self.diagonal[kept], 0, self.inbred), number[
            animals
        ]

    def block(self, animals: Array) -> Array:
        """The dense matrix among distinct animals: A22, for the genotyped."""
        small, where = self.behind(animals)
        block = np.empty((len(animals),) * 2)

        def fill(span: slice) -> None:
            units = np.zeros((small.size, span.stop - span.start))
            units[where[span], np.arange(units.shape[1])] = 1
            block[span] = small.multiply(units)[where].T

        parallel(fill, spans(len(animals), 32))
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


@kernel
def pass_up(parent: Array, x: Array) -> None:
    """x becomes T' x: from the youngest, each animal gives half its value to each parent."""
    v = x.shape[1]
    for animal in range(len(parent) - 1, -1, -1):
        own = at(x, animal * v)
        for side in range(2):
            if parent[animal, side] >= 0:
                elder = at(x, parent[animal, side] * v)
                for c in range(v):
                    elder[c] += own[c] / 2


@kernel
def pass_down(parent: Array, x: Array, share: float) -> None:
    """From the oldest, each animal receives a share of each parent's value. With a half, x becomes T x."""
    v = x.shape[1]
    for animal in range(len(parent)):
        own = at(x, animal * v)
        for side in range(2):
            if parent[animal, side] >= 0:
                elder = at(x, parent[animal, side] * v)
                for c in range(v):
                    own[c] += share * elder[c]
