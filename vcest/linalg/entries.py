"""A symmetric matrix stored on the pattern of its Cholesky factor, and access to its entries.

Equations are given by their own numbers. Entries of an equation that is left out, or of
equation -1, are ignored when added and read as zero. All others must lie on the pattern.
"""

import numpy as np
from scipy import sparse

from vcest.linalg.panels import find_row
from vcest.linalg.symbolic import Layout
from vcest.runtime.arrays import CHUNK, Array, spans
from vcest.runtime.jit import at, kernel, variable

_ADD, _TRACE, _TAKE = range(3)


class PanelMatrix:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.values = np.zeros(layout.offset[-1])

    def add(self, rows: Array, columns: Array, blocks: Array) -> None:
        """Add ``blocks[n]`` at ``rows[n]`` x ``columns[n]``. Together the blocks must be symmetric."""
        place = self.layout.place
        _visit_blocks(self.layout, self.values, place[rows], place[columns], np.ascontiguousarray(blocks), True)

    def take(self, rows: Array, columns: Array) -> Array:
        """The blocks at ``rows[n]`` x ``columns[n]``."""
        blocks, place = np.zeros((len(rows), rows.shape[1], columns.shape[1])), self.layout.place
        _visit_blocks(self.layout, self.values, place[rows], place[columns], blocks, False)
        return blocks

    def diagonal(self) -> Array:
        equations = np.arange(len(self.layout.place) - 1)[:, None]
        return self.take(equations, equations)[:, 0, 0]

    def add_kronecker(self, equations: Array, outer: Array | sparse.sparray, inner: Array) -> None:
        """Add the product of symmetric ``outer`` (m by m) and ``inner`` (k by k) at ``equations`` (m by k)."""
        if isinstance(outer, np.ndarray):
            self._visit_dense(equations, outer, inner, _ADD)
            return
        outer = sparse.coo_array(outer)
        for span in spans(outer.nnz, CHUNK // max(inner.size, 1)):
            blocks = outer.data[span, None, None] * inner
            self.add(equations[outer.row[span]], equations[outer.col[span]], blocks)

    def trace_kronecker(self, equations: Array, outer: Array | sparse.sparray) -> Array:
        """T[a, b] = tr(outer @ M[equations[:, a], equations[:, b]]) for this matrix M."""
        trace = np.zeros((equations.shape[1],) * 2)
        if isinstance(outer, np.ndarray):
            self._visit_dense(equations, outer, trace, _TRACE)
            return trace + trace.T
        outer = sparse.coo_array(outer)
        for span in spans(outer.nnz, CHUNK // max(trace.size, 1)):
            blocks = self.take(equations[outer.row[span]], equations[outer.col[span]])
            trace += np.einsum("n,nab->ab", outer.data[span], blocks)
        return trace

    def take_dense(self, equations: Array) -> Array:
        """The square block of distinct equations that form a clique."""
        block = np.zeros((len(equations),) * 2)
        self._visit_dense(equations[:, None], block, np.ones((1, 1)), _TAKE)
        return block

    def _visit_dense(self, equations: Array, outer: Array, inner: Array, action: int) -> None:
        which = np.full((2, len(self.layout.panel_of) + 1), -1, np.int32)
        which[:, self.layout.place[equations]] = np.indices(equations.shape)
        outer = outer.T if outer.flags.f_contiguous else np.ascontiguousarray(outer)
        _visit_clique(self.layout, self.values, which[0], which[1], outer, np.ascontiguousarray(inner), action)


@kernel
def _visit_blocks(layout: Layout, values: Array, rows: Array, columns: Array, blocks: Array, add: bool) -> None:
    for n in range(len(blocks)):
        for a in range(rows.shape[1]):
            for b in range(columns.shape[1]):
                row, column = max(rows[n, a], columns[n, b]), min(rows[n, a], columns[n, b])
                if column < 0 or (add and row != rows[n, a]):
                    continue
                panel = layout.panel_of[column]
                j, height = column - layout.first[panel], layout.height[panel]
                i = find_row(layout.rows, layout.row_start[panel], height, j, variable(row))
                if add:
                    values[layout.offset[panel] + j * height + i] += blocks[n, a, b]
                else:
                    blocks[n, a, b] = values[layout.offset[panel] + j * height + i]


@kernel
def _visit_clique(
    layout: Layout, values: Array, level: Array, part: Array, outer: Array, inner: Array, action: int
) -> None:
    """Sweep down the columns of a dense block. ``level`` and ``part`` index ``outer`` and ``inner``."""
    for column in range(len(layout.panel_of)):
        if level[column] < 0:
            continue
        panel = layout.panel_of[column]
        j, height = column - layout.first[panel], layout.height[panel]
        rows, entries = (at(layout.rows, layout.row_start[panel]), at(values, layout.offset[panel] + j * height))
        big, small = at(outer, level[column] * len(outer)), at(inner, part[column] * len(inner))
        for i in range(j, height):
            row = rows[i]
            if level[row] < 0:
                continue
            if action == _ADD:
                entries[i] += big[level[row]] * small[part[row]]
            elif action == _TRACE:
                small[part[row]] += big[level[row]] * entries[i] * (0.5 if i == j else 1.0)
            else:
                big[level[row]] = outer[level[row], level[column]] = entries[i]
