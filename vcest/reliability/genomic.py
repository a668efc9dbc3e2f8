"""The diagonal of (D + G^-1)^-1 for diagonal D: algorithm A1 of Bermann, Lourenco and Misztal (2022).

Every route writes G as B B' + M, with M diagonal, and streams over blocks of B's rows. With s = 1 / (1 + D M),
the information on B's coefficients is S = I + B' D s B, and an animal's error variance is M s + s^2 b S^-1 b'.
Memory is set by B's columns: the core with APY, and otherwise the animals or the markers, whichever are fewer.
"""

import tempfile
from collections.abc import Iterator

import numpy as np
from scipy.linalg import blas, lapack

from vcest.linalg.dense import pivoted_root
from vcest.relationships.apy import Apy
from vcest.relationships.base import Relationship
from vcest.relationships.blended import Blended
from vcest.runtime import journal
from vcest.runtime.arrays import Array, spans
from vcest.runtime.cost import Cost, arithmetic

_BLOCK = 4096


def _columns(g: Relationship) -> int:
    return len(g.core) if isinstance(g, Apy) else (g.genomic if isinstance(g, Blended) else g).rank_bound


def cost(g: Relationship, components: int) -> Cost:
    n, c = g.size, _columns(g)
    making = g.setup_cost() if isinstance(g, Apy) else g.block_cost(n) + arithmetic(n**3, n * n) if c == n else Cost()
    return making + arithmetic(components * (2 * n + c) * c * c, components * c * c + 3 * min(n, _BLOCK) * c)


def _rows(g: Relationship) -> Iterator[tuple[Array, Array, Array]]:
    """Levels, their rows of B, and their M."""
    if isinstance(g, Apy):
        yield g.core, g.core_factor, np.zeros(len(g.core))
        yield from g.loadings()
        return
    blocks = [np.arange(span.start, span.stop) for span in spans(g.size, _BLOCK)]
    if _columns(g) == g.size:
        root, order = pivoted_root(g.block(np.arange(g.size)))
        yield from ((order[rows], root[rows], np.zeros(len(rows))) for rows in blocks)
    elif isinstance(g, Blended):
        journal.note(
            "Reliabilities come from the marker equations, with the blended share of A22 taken as its diagonal"
        )
        for rows in blocks:
            b = np.column_stack(
                [np.sqrt(g.slope) * g.genomic.root(rows), np.full(len(rows), np.sqrt(max(g.constant, 0)))]
            )
            yield rows, b, g.blend * g.a22.diagonal()[rows] + g.ridge
    else:
        yield from ((rows, g.root(rows), np.zeros(len(rows))) for rows in blocks)


def error_variances(g: Relationship, d: Array) -> Array:
    """For each column of D (animals by columns). B waits on disk between the two passes."""
    errors, blocks, information = np.empty(d.shape), [], list[Array]()
    with tempfile.TemporaryFile() as spill, journal.phase("block inverse"):
        for levels, b, m in _rows(g):
            information = information or [np.eye(b.shape[1], order="F") for _ in d.T]
            for s, weights in zip(information, d[levels].T):
                blas.dsyrk(
                    1.0,
                    np.multiply(b, np.sqrt(weights / (1 + weights * m))[:, None], order="C").T,
                    1.0,
                    s,
                    lower=True,
                    overwrite_c=True,
                )
            spill.write(np.ascontiguousarray(b).data)
            blocks.append((levels, m))
        # With the factors inverted, the second pass is a triangular product, which is quicker than a solve.
        for s in information:
            lapack.dtrtri(lapack.dpotrf(s, lower=True, overwrite_a=True)[0], lower=True, overwrite_c=True)
        spill.seek(0)
        for levels, m in blocks:
            b = np.empty((len(levels), len(information[0])))
            spill.readinto(b.data)
            for column, s in enumerate(information):
                half, shrink = blas.dtrmm(1.0, s, b.T, lower=True), 1 / (1 + d[levels, column] * m)
                errors[levels, column] = m * shrink + shrink**2 * np.einsum("ij,ij->j", half, half)
    return errors
