"""Covariance structures: which matrices an estimate may be, and how parameters describe them.

A structure works on the *standardised* matrix M. The covariance matrix is C M C', where C carries the units and drops
the components that are held at no variance. REML takes the likelihood's derivatives with respect to M's free *entries*,
whatever the structure. The structure then maps its own *parameters* to those entries, with the map's derivatives and
the parameters' bounds, and that is all that a step needs.

A new structure is a subclass, and a case in ``structure_for``.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from vcest.params import schema
from vcest.runtime.arrays import Floats, Indices, Mask
from vcest.runtime.errors import InputError


@dataclass(frozen=True)
class Neighbourhood:
    """Where a step starts and is sought. Parameters may be local to it. All three matrices are standardised."""

    current: Floats  # M before the step
    guess: Floats  # the search begins near this matrix, which need not belong to the structure
    bound: Floats  # M less this should stay positive definite

    @cached_property
    def margin(self) -> Floats:
        return self.current - self.bound

    @cached_property
    def guess_eigenpairs(self) -> tuple[Floats, Floats]:
        """The largest first."""
        values, vectors = np.linalg.eigh(self.guess)
        return values[::-1], vectors[:, ::-1]


@dataclass(frozen=True, eq=False)
class Structure(ABC):
    """A set of covariance matrices. ``free`` (components by components) marks the entries that are not held at zero."""

    free: Mask

    # The standardised matrix and its entries.

    @property
    def has_variance(self) -> Mask:
        """Which components are rows of M."""
        return self.free.diagonal()

    @cached_property
    def order(self) -> int:
        return int(self.has_variance.sum())

    @cached_property
    def _pattern(self) -> Mask:
        """``free`` among M's rows."""
        return self.free[np.ix_(self.has_variance, self.has_variance)]

    @cached_property
    def _pairs(self) -> tuple[Indices, Indices]:
        """The row and the column of each free entry in M's lower triangle."""
        rows, columns = np.nonzero(np.tril(self._pattern))
        return rows, columns

    @property
    def entry_count(self) -> int:
        return len(self._pairs[0])

    def entries(self, m: Floats) -> Floats:
        return m[self._pairs]

    def matrix(self, entries: Floats) -> Floats:
        rows, columns = self._pairs
        m = np.zeros((self.order, self.order))
        m[rows, columns] = entries
        m[columns, rows] = entries
        return m

    @cached_property
    def entry_derivatives(self) -> Floats:
        """The derivative of M by each entry, as (entries, order, order)."""
        return np.array([self.matrix(unit) for unit in np.eye(self.entry_count)])

    def trace_products(self, n: Floats) -> Floats:
        """tr(N E N F) for every two of the ``entry_derivatives`` E and F. With N = M^-1 it is -d2 log|M|."""
        i, j = self._pairs
        occurrences = np.where(i == j, 1.0, 2.0)
        products = n[i[:, None], i] * n[j[:, None], j] + n[i[:, None], j] * n[j[:, None], i]
        return products * np.outer(occurrences, occurrences) / 2

    # What the structure allows.

    @property
    @abstractmethod
    def is_linear(self) -> bool:
        """Whether the entries may take any values that leave M positive definite.

        A step's problem is then convex, the plain Newton step stays in the structure, and so does the EM step.
        """

    @property
    @abstractmethod
    def parameter_count(self) -> int: ...

    @property
    def rank(self) -> int:
        """The most that M may have."""
        return self.order

    @property
    def has_full_rank(self) -> bool:
        return self.rank == self.order

    def standardiser(self, scale: Floats) -> Floats:
        """A square C with C C' near ``scale``, such that C M C' has the structure whenever M has it."""
        return np.linalg.cholesky(scale)

    def interior(self, m: Floats, floor: float) -> Floats:
        """A matrix of the structure near ``m``, from which a search can start.

        One that lies on or beyond the boundary is moved inside, by a thousandth of its size.
        """
        m = m * self._pattern
        values = np.linalg.eigvalsh(m)
        if values[0] >= max(2 * floor, 1e-9 * values[-1]):
            return m
        return m + (1e-3 * max(values[-1], 0.1) - values[0]) * np.eye(self.order)

    def tangents(self, m: Floats, null: Floats) -> Floats:
        """Orthonormal changes of the entries (as columns) along which M keeps the structure, and its rank.

        ``null`` holds the eigenvectors of ``m`` that have no variance.
        """
        if not null.size:
            return np.eye(self.entry_count)
        normals = np.einsum("ia,pij,jb->abp", null, self.entry_derivatives, null)
        return null_space(normals.reshape(-1, self.entry_count), 1e-6)

    def on_boundary(self, estimate: Floats, singular: Floats) -> Floats:
        """The matrix to report for an estimate on the boundary. ``singular`` is that less its null directions."""
        return singular

    # The parameters of a step.

    @abstractmethod
    def initial_parameters(self, near: Neighbourhood) -> Floats:
        """Where the search for a step begins, strictly within the bounds."""

    @abstractmethod
    def change(self, near: Neighbourhood, parameters: Floats) -> Floats:
        """The entries at these parameters, less the current ones."""

    @abstractmethod
    def jacobian(self, near: Neighbourhood, parameters: Floats) -> Floats:
        """The derivatives of ``change``, as entries by parameters."""

    @abstractmethod
    def weighted_hessian(self, near: Neighbourhood, parameters: Floats, weights: Floats) -> Floats:
        """The second derivatives of ``weights @ change``, as parameters by parameters."""

    # The parameters' bounds. By default they have none.

    def barrier(self, near: Neighbourhood, parameters: Floats) -> float:
        """A logarithmic barrier: it grows without limit towards the bounds, and is infinite beyond them."""
        return 0.0

    def barrier_derivatives(self, near: Neighbourhood, parameters: Floats) -> tuple[Floats, Floats]:
        """The barrier's gradient and Hessian."""
        count = len(parameters)
        return np.zeros(count), np.zeros((count, count))

    def distance_to_bound(self, near: Neighbourhood, parameters: Floats, move: Floats) -> float:
        """The multiple of ``move`` that takes the parameters to a bound."""
        return np.inf


class Full(Structure):
    """Any positive semi-definite matrix. The parameters are the changes of the entries themselves."""

    @property
    def is_linear(self) -> bool:
        return True

    @property
    def parameter_count(self) -> int:
        return self.entry_count

    def initial_parameters(self, near: Neighbourhood) -> Floats:
        """A little more of every variance, since the current matrix may lie on its bound."""
        return self.entries(0.02 * np.eye(self.order))

    def change(self, near: Neighbourhood, parameters: Floats) -> Floats:
        return parameters

    def jacobian(self, near: Neighbourhood, parameters: Floats) -> Floats:
        return np.eye(len(parameters))

    def weighted_hessian(self, near: Neighbourhood, parameters: Floats, weights: Floats) -> Floats:
        return np.zeros((len(parameters), len(parameters)))

    def barrier(self, near: Neighbourhood, parameters: Floats) -> float:
        """-log |M - bound|."""
        values = np.linalg.eigvalsh(near.margin + self.matrix(parameters))
        if values[0] > 0:
            return -float(np.log(values).sum())
        return np.inf

    def barrier_derivatives(self, near: Neighbourhood, parameters: Floats) -> tuple[Floats, Floats]:
        values, vectors = np.linalg.eigh(near.margin + self.matrix(parameters))
        inverse = vectors / np.maximum(values, 1e-16) @ vectors.T
        gradient = -self.entry_derivatives.reshape(len(parameters), -1) @ inverse.ravel()
        return gradient, self.trace_products(inverse)

    def distance_to_bound(self, near: Neighbourhood, parameters: Floats, move: Floats) -> float:
        values, vectors = np.linalg.eigh(near.margin + self.matrix(parameters))
        inverse_root = vectors / np.sqrt(np.maximum(values, 1e-300))
        steepest_fall = -np.linalg.eigvalsh(inverse_root.T @ self.matrix(move) @ inverse_root)[0]
        return 1 / max(steepest_fall, 1e-9)


class HeldZeros(Full):
    """Some covariances are held at zero. In a diagonal matrix all of them are."""

    def standardiser(self, scale: Floats) -> Floats:
        """Only a diagonal C keeps the zeros where they are."""
        return np.diag(np.linalg.inv(scale).diagonal() ** -0.5)

    def on_boundary(self, estimate: Floats, singular: Floats) -> Floats:
        """Taking out the null directions would disturb the zeros, so only the variances that vanish are taken out."""
        remains = singular.diagonal() != 0
        return estimate * np.outer(remains, remains)


@dataclass(frozen=True, eq=False)
class ReducedRank(Structure):
    """M = U L L' U', with U the eigenvectors of the guess. The parameters fill the lower trapezoidal L.

    In those axes L is nearly diagonal, so no parameter is near a point where the map is singular.
    """

    columns: int  # of L

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def rank(self) -> int:
        return self.columns

    @cached_property
    def _trapezoid(self) -> tuple[Indices, Indices]:
        """The row and the column of L that each parameter fills."""
        rows, columns = np.tril_indices(self.order, 0, self.rank)
        return rows, columns

    @property
    def parameter_count(self) -> int:
        return len(self._trapezoid[0])

    def interior(self, m: Floats, floor: float) -> Floats:
        """The leading principal components. Where eigenvalues tie, those in which all components move together."""
        tie_breaker = 1e-6 * np.linalg.eigvalsh(m)[-1]
        values, vectors = np.linalg.eigh(super().interior(m, floor) + tie_breaker)
        leading = vectors[:, -self.rank :]
        return leading * values[-self.rank :] @ leading.T

    def initial_parameters(self, near: Neighbourhood) -> Floats:
        """The guess's leading components. None starts at zero, where its derivatives would vanish."""
        values, _ = near.guess_eigenpairs
        return np.diag(np.sqrt(np.maximum(values, 1e-3)))[self._trapezoid]

    def _root(self, near: Neighbourhood, parameters: Floats) -> Floats:
        """U L."""
        _, axes = near.guess_eigenpairs
        lower = np.zeros((self.order, self.rank))
        lower[self._trapezoid] = parameters
        return axes @ lower

    def change(self, near: Neighbourhood, parameters: Floats) -> Floats:
        root = self._root(near, parameters)
        return self.entries(root @ root.T - near.current)

    def jacobian(self, near: Neighbourhood, parameters: Floats) -> Floats:
        """dM_ij / dL_rc = U_ir (U L)_jc + U_jr (U L)_ic."""
        _, axes = near.guess_eigenpairs
        root = self._root(near, parameters)
        i, j = self._pairs
        rows, columns = self._trapezoid
        return axes[i][:, rows] * root[j][:, columns] + axes[j][:, rows] * root[i][:, columns]

    def weighted_hessian(self, near: Neighbourhood, parameters: Floats, weights: Floats) -> Floats:
        """The weighted entries are tr(S M), whose Hessian is 2 U'SU within each column of L."""
        _, axes = near.guess_eigenpairs
        twice_s = self.matrix(weights) * (1 + np.eye(self.order))
        rows, columns = self._trapezoid
        return (axes.T @ twice_s @ axes)[np.ix_(rows, rows)] * (columns[:, None] == columns)


def allowed_entries(settings: schema.Structure, order: int) -> Mask:
    """The entries that the key ``structure`` does not hold at zero."""
    if settings.form == "diagonal":
        return np.eye(order, dtype=bool)
    return np.ones((order, order), bool)


def structure_for(settings: schema.Structure, free: Mask, where: str) -> Structure:
    """The structure that the key ``structure`` asks for, when only the entries ``free`` may differ from zero."""
    has_variance = free.diagonal()
    holds_zeros = not free[np.ix_(has_variance, has_variance)].all()
    if settings.rank and settings.rank > len(free):
        raise InputError(
            f"{where}: a matrix of order {len(free)} cannot have rank {settings.rank}. Lower structure.rank."
        )
    if settings.rank and settings.rank < has_variance.sum():
        if holds_zeros:
            raise InputError(
                f"{where}: a matrix of reduced rank cannot hold covariances at zero. Remove structure.rank."
            )
        return ReducedRank(free, settings.rank)
    return HeldZeros(free) if holds_zeros else Full(free)
