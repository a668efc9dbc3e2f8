"""A symmetric matrix stored on the pattern of its Cholesky factor, and access to its entries.

Equations are given by their own numbers. Entries of an equation that is left out, or of
equation -1, are ignored when added and read as zero. All others must lie on the pattern.
"""

import numpy as np
from scipy import sparse

from vcest.linalg.supernodal.panels import Layout, find_row
from vcest.runtime.arrays import CHUNK, Floats, Indices, spans
from vcest.runtime.jit import at, kernel, variable

_ADD, _TRACE, _TAKE = range(3)


class PanelMatrix:
    """The lower triangle of a sparse symmetric matrix, with space for the fill of its factor. It begins as zero."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.values = np.zeros(layout.value_start[-1])

    def add(self, rows: Indices, columns: Indices, blocks: Floats) -> None:
        """Add ``blocks[n]`` at ``rows[n]`` x ``columns[n]``. Together the blocks must be symmetric."""
        position = self.layout.position
        _visit_blocks(self.layout, self.values, position[rows], position[columns], np.ascontiguousarray(blocks), True)

    def take(self, rows: Indices, columns: Indices) -> Floats:
        """The blocks at ``rows[n]`` x ``columns[n]``."""
        position = self.layout.position
        blocks = np.zeros((len(rows), rows.shape[1], columns.shape[1]))
        _visit_blocks(self.layout, self.values, position[rows], position[columns], blocks, False)
        return blocks

    def diagonal(self) -> Floats:
        equations = np.arange(len(self.layout.position) - 1)[:, None]
        return self.take(equations, equations)[:, 0, 0]

    def add_kronecker(self, equations: Indices, outer: Floats | sparse.sparray, inner: Floats) -> None:
        """Add the Kronecker product of symmetric ``outer`` (m by m) and ``inner`` (k by k) at ``equations`` (m by k).

        In the MME, ``outer`` is the inverse of a relationship and ``inner`` that of the traits' covariance.
        """
        if isinstance(outer, np.ndarray):
            self._visit_dense(equations, outer, inner, _ADD)
            return
        outer = sparse.coo_array(outer)
        for span in spans(outer.nnz, CHUNK // max(inner.size, 1)):
            blocks = outer.data[span, None, None] * inner
            self.add(equations[outer.row[span]], equations[outer.col[span]], blocks)

    def trace_kronecker(self, equations: Indices, outer: Floats | sparse.sparray) -> Floats:
        """T (k by k), with T[a, b] = tr(outer @ M[equations[:, a], equations[:, b]]) for this matrix M."""
        components = equations.shape[1]
        trace = np.zeros((components, components))
        if isinstance(outer, np.ndarray):
            self._visit_dense(equations, outer, trace, _TRACE)
            return trace + trace.T
        outer = sparse.coo_array(outer)
        for span in spans(outer.nnz, CHUNK // max(trace.size, 1)):
            blocks = self.take(equations[outer.row[span]], equations[outer.col[span]])
            trace += np.einsum("n,nab->ab", outer.data[span], blocks)
        return trace

    def take_dense(self, equations: Indices) -> Floats:
        """The square block of distinct equations that form a clique."""
        block = np.zeros((len(equations), len(equations)))
        self._visit_dense(equations[:, None], block, np.ones((1, 1)), _TAKE)
        return block

    def _visit_dense(self, equations: Indices, outer: Floats, inner: Floats, action: int) -> None:
        # For each column of the factor: its row of ``equations`` and its column there, or -1.
        indices = np.full((2, len(self.layout.panel_of) + 1), -1, np.int32)
        indices[:, self.layout.position[equations]] = np.indices(equations.shape)
        level, component = indices
        outer = outer.T if outer.flags.f_contiguous else np.ascontiguousarray(outer)
        _visit_clique(self.layout, self.values, level, component, outer, np.ascontiguousarray(inner), action)


@kernel
def _visit_blocks(layout: Layout, values: Floats, rows: Indices, columns: Indices, blocks: Floats, add: bool) -> None:
    """Add the blocks to the matrix, or read them from it. Entries above the diagonal are read from their mirror."""
    for n in range(len(blocks)):
        for a in range(rows.shape[1]):
            for b in range(columns.shape[1]):
                row = max(rows[n, a], columns[n, b])
                column = min(rows[n, a], columns[n, b])
                if column < 0 or (add and row != rows[n, a]):
                    continue
                panel = layout.panel_of[column]
                height = layout.height[panel]
                j = column - layout.first_column[panel]
                i = find_row(layout.rows, layout.row_start[panel], height, j, variable(row))
                entry = layout.value_start[panel] + j * height + i
                if add:
                    values[entry] += blocks[n, a, b]
                else:
                    blocks[n, a, b] = values[entry]


@kernel
def _visit_clique(
    layout: Layout, values: Floats, level: Indices, component: Indices, outer: Floats, inner: Floats, action: int
) -> None:
    """Sweep down the columns of a dense block. ``level`` indexes ``outer``, and ``component`` indexes ``inner``.

    _ADD adds their Kronecker product, _TRACE sums one triangle's half of the traces into ``inner``, and _TAKE copies
    the block into ``outer``.
    """
    for column in range(len(layout.panel_of)):
        if level[column] < 0:
            continue
        panel = layout.panel_of[column]
        height = layout.height[panel]
        j = column - layout.first_column[panel]
        rows = at(layout.rows, layout.row_start[panel])
        entries = at(values, layout.value_start[panel] + j * height)
        outer_row = at(outer, level[column] * len(outer))
        inner_row = at(inner, component[column] * len(inner))
        for i in range(j, height):
            row = rows[i]
            if level[row] < 0:
                continue
            if action == _ADD:
                entries[i] += outer_row[level[row]] * inner_row[component[row]]
            elif action == _TRACE:
                weight = 0.5 if i == j else 1.0
                inner_row[component[row]] += outer_row[level[row]] * entries[i] * weight
            else:
                outer_row[level[row]] = entries[i]
                outer[level[row], level[column]] = entries[i]
