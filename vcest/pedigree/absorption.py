"""Absorbing progeny into their parents, with a small matrix of information for each animal.

``inner`` is the inverse genetic covariance, so an animal's Mendelian term has the precision ``inner / d``.
"""

import numpy as np

from vcest.pedigree.a_matrix import AMatrix
from vcest.runtime.arrays import Array
from vcest.runtime.jit import at, kernel, variable


def invert_blocks(blocks: Array) -> Array:
    """A stack of positive definite matrices, in place."""
    _invert_all(blocks)
    return blocks


@kernel
def _invert_all(blocks: Array) -> None:
    for i in range(len(blocks)):
        invert_block(blocks, i)


@kernel
def invert_block(blocks: Array, i: int) -> None:
    """Gauss-Jordan elimination, which a positive definite matrix allows without pivoting."""
    k = blocks.shape[1]
    a = at(blocks, i * k * k)
    for p in range(k):
        pivot = 1 / a[p * k + p]
        a[p * k + p] = 1
        for c in range(k):
            a[p * k + c] *= pivot
        for r in range(k):
            if r != p:
                factor = a[r * k + p]
                a[r * k + p] = 0
                for c in range(k):
                    a[r * k + c] -= factor * a[p * k + c]


def absorb_progeny(a: AMatrix, inner: Array, blocks: Array) -> None:
    """From each animal's own information to the inverse of its pivot, in place. Groups only receive."""
    _absorb(a.parent, a.rough_variance, np.ascontiguousarray(inner), blocks, np.empty((2, *inner.shape)))


@kernel
def _absorb(parent: Array, variance: Array, inner: Array, blocks: Array, work: Array) -> None:
    k = len(inner)
    for i in range(len(parent) - 1, -1, -1):
        d = variance[i]
        for r in range(k):
            for c in range(k):
                work[0, r, c] = blocks[i, r, c]
                blocks[i, r, c] += inner[r, c] / d
        invert_block(blocks, i)
        # What passes up is (inner / d) pivot^-1 own, a product that does not cancel when own is small.
        for r in range(k):
            for c in range(k):
                total = 0.0
                for s in range(k):
                    total += blocks[i, r, s] * work[0, s, c]
                work[1, r, c] = total
        share = (0.5 if parent[i, 0] == parent[i, 1] else 0.25) / d
        for r in range(k):
            for c in range(k):
                total = 0.0
                for s in range(k):
                    total += inner[r, s] * work[1, s, c]
                for side in range(2):
                    if parent[i, side] >= 0:
                        blocks[parent[i, side], r, c] += share * total


def solve_absorbed(a: AMatrix, inner: Array, inverses: Array, x: Array) -> None:
    """Solve in place with the incomplete factor. Levels after the animals have their own inverses."""
    if x.shape[1] == 1:
        _solve_single(a.parent, a.rough_variance, inner[0, 0] / 2, inverses.ravel(), x[:, 0])
    else:
        _solve(a.parent, a.rough_variance, inner / 2, inverses, x, np.empty((2, *x.shape[1:])))


@kernel
def _solve_single(parent: Array, variance: Array, half: float, inverses: Array, x: Array) -> None:
    """One component, which is too few for inner loops."""
    v = x.shape[1]
    for i in range(len(x) - 1, -1, -1):
        own = at(x, i * v)
        for c in range(v):
            own[c] *= inverses[i]
        for side in range(2 if i < len(parent) else 0):
            elder = parent[i, side]
            if elder >= 0:
                above, share = at(x, elder * v), half / variance[i] * (inverses[elder] if elder > i else 1.0)
                for c in range(v):
                    above[c] += share * own[c]
    for i in range(len(parent)):
        own, share = at(x, i * v), half / variance[i] * inverses[i]
        for side in range(2):
            if parent[i, side] >= 0:
                above = at(x, parent[i, side] * v)
                for c in range(v):
                    own[c] += share * above[c]


@kernel
def times(matrix: Array, start: int, scale: float, x: Array, i: int, into: Array, j: int) -> None:
    """into[j] = scale * (the matrix at ``start``) @ x[i]."""
    k, v = x.shape[1], x.shape[2]
    for r in range(k):
        row, product = at(matrix, start + r * k), at(into, (j * k + r) * v)
        if v == 1:
            total, given = 0.0, at(x, i * k)
            for s in range(k):
                total += row[s] * given[s]
            product[0] = scale * total
            continue
        for c in range(v):
            product[c] = 0
        for s in range(k):
            factor, given = scale * row[s], at(x, (i * k + s) * v)
            for c in range(v):
                product[c] += factor * given[c]


@kernel
def _solve(parent: Array, variance: Array, half: Array, inverses: Array, x: Array, work: Array) -> None:
    square, size = len(half) ** 2, x.shape[1] * x.shape[2]
    zero, one = variable(0), variable(1)
    first, second = at(work, 0), at(work, size)
    for step in range(len(x)):
        i = len(parent) - 1 - step if step < len(parent) else step
        times(inverses, i * square, 1.0, x, i, work, zero)
        for c in range(size):
            at(x, i * size)[c] = first[c]
        if i < len(parent):
            times(half, zero, 1 / variance[i], x, i, work, one)
            for side in range(2):
                for c in range(size if parent[i, side] >= 0 else 0):
                    at(x, parent[i, side] * size)[c] += second[c]
    for i in range(len(parent)):
        for c in range(size):
            first[c] = 0
        for side in range(2):
            for c in range(size if parent[i, side] >= 0 else 0):
                first[c] += at(x, parent[i, side] * size)[c]
        times(half, zero, 1 / variance[i], work, zero, work, one)
        times(inverses, i * square, 1.0, work, one, work, zero)
        for c in range(size):
            at(x, i * size)[c] += first[c]
