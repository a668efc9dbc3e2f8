"""Prediction error variances from the selected inverse of the equations."""

import numpy as np

from vcest.linalg.entries import PanelMatrix
from vcest.model.equations import Block
from vcest.runtime.arrays import Array


def error_covariances(block: Block, inverse: PanelMatrix) -> Array:
    """For each random level, the covariances of its components' prediction errors."""
    precision, numbers = block.precision, block.numbers()
    assert precision
    own = inverse.take(numbers, numbers)
    if len(precision.derived):
        loadings, rank = precision.loadings, block.rank
        whole = inverse.take_dense(numbers.ravel()).reshape(block.size, rank, block.size, rank)
        free, own = own[: len(precision.free)], np.empty((len(block.effect.levels), rank, rank))
        own[precision.free] = free
        for a, b in zip(*np.tril_indices(rank)):
            products = np.einsum("lj,lj->l", loadings @ whole[:, a, :, b], loadings)
            own[precision.derived, a, b] = own[precision.derived, b, a] = products
    return block.basis @ own[: block.effect.related.size] @ block.basis.T
