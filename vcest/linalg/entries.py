"""A symmetric matrix stored on the pattern of its Cholesky factor, and access to its entries.

Equations are given by their own numbers. Entries of an equation that is left out, or of
equation -1, are ignored when added and read as zero. All others must lie on the pattern.
"""

import numpy as np
from scipy import sparse

from vcest.kernels.jit import kernel, variable
from vcest.kernels.pointers import at
from vcest.linalg.supernodal.panels import Layout, find_row
from vcest.runtime.arrays import CHUNK, Floats, Indices, spans
from vcest.runtime.threads import parallel, shares, threads_here

_ADD, _TRACE, _TAKE = range(3)

_LEAST_SHARE = 1 << 15  # entries that are worth a thread
_MOST_ADDERS = 8  # threads; each reads all the blocks, so more would gain little


class PanelMatrix:
    """The lower triangle of a sparse symmetric matrix, with space for the fill of its factor. It begins as zero."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.values = np.zeros(layout.value_start[-1])

    def add(self, rows: Indices, columns: Indices, blocks: Floats) -> None:
        """Add ``blocks[n]`` at ``rows[n]`` x ``columns[n]``. Together the blocks must be symmetric.

        Each thread adds to columns of its own, in the order of the blocks. So the sums do not depend on the threads.
        """
        rows = self.layout.position[rows]
        columns = self.layout.position[columns]
        blocks = np.ascontiguousarray(blocks)
        adders = min(threads_here(), _MOST_ADDERS, 1 + blocks.size // _LEAST_SHARE)

        def add_own_columns(adder: int) -> None:
            _add_blocks(self.layout, self.values, rows, columns, blocks, adder, adders)

        parallel(add_own_columns, range(adders))

    def take(self, rows: Indices, columns: Indices) -> Floats:
        """The blocks at ``rows[n]`` x ``columns[n]``."""
        position = self.layout.position
        blocks = np.zeros((len(rows), rows.shape[1], columns.shape[1]))

        def take_some(some: slice) -> None:
            _take_blocks(self.layout, self.values, position[rows[some]], position[columns[some]], blocks[some])

        parallel(take_some, shares(len(blocks), 1 + _LEAST_SHARE // max(blocks[:1].size, 1)))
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
def _place_of(layout: Layout, row: int, column: int) -> int:
    """Where the values hold an entry of the lower triangle."""
    panel = layout.panel_of[column]
    height = layout.height[panel]
    j = column - layout.first_column[panel]
    i = find_row(layout.rows, layout.row_start[panel], height, j, row)
    return layout.value_start[panel] + j * height + i


@kernel
def _add_blocks(
    layout: Layout, values: Floats, rows: Indices, columns: Indices, blocks: Floats, adder: int, adders: int
) -> None:
    """Add the entries that fall in the lower triangle, and in this adder's columns. The columns are dealt in turn."""
    for n in range(len(blocks)):
        for b in range(columns.shape[1]):
            column = variable(columns[n, b])
            if column < 0 or column % adders != adder:
                continue
            for a in range(rows.shape[1]):
                row = variable(rows[n, a])
                if row >= column:
                    values[_place_of(layout, row, column)] += blocks[n, a, b]


@kernel
def _take_blocks(layout: Layout, values: Floats, rows: Indices, columns: Indices, blocks: Floats) -> None:
    """Read the blocks. Entries above the diagonal are read from their mirror image."""
    for n in range(len(blocks)):
        for a in range(rows.shape[1]):
            for b in range(columns.shape[1]):
                row = variable(max(rows[n, a], columns[n, b]))
                column = variable(min(rows[n, a], columns[n, b]))
                if column >= 0:
                    blocks[n, a, b] = values[_place_of(layout, row, column)]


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
