"""The shape of a sparse Cholesky factor, found once for any number of factorisations.

The analysis works on *nodes*: sets of equations with the same neighbours, such as the traits of one
animal. Nodes are gathered into supernodes, whose columns share their rows, and those are cut into
*panels*, which are stored as dense column-major matrices.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vcest.linalg.ordering import minimum_degree
from vcest.runtime.arrays import Array, places
from vcest.runtime.jit import kernel

PANEL = 384
"""The widest panel. Cutting wide supernodes saves storing their upper triangles."""

SCATTER = 24.0
"""What adding a product into scattered places costs, counted in columns of that product."""


class Layout(NamedTuple):
    """Where each entry of the factor is stored. Rows and columns count in the order of elimination."""

    place: Array  # of each equation in that order; -1 if it is left out, and a last -1 for "none"
    panel_of: Array  # each column's panel
    first: Array  # each panel's first column, and the number of columns
    height: Array  # its rows, its own columns included
    row_start: Array  # where its rows begin in ``rows``
    rows: Array
    offset: Array  # where its values begin, and the number of values


@dataclass(frozen=True)
class Analysis:
    """An order of elimination and its cost. The larger ``layout`` is made only when asked for."""

    node_of: Array  # each equation's node, numbered in the order of elimination
    lower: sparse.csr_array  # the strict lower triangle of the nodes' graph
    weights: Array  # equations in each node
    below: Array  # the rows under each node's diagonal block
    supernode_of: Array
    parent: Array  # of each supernode
    width: Array
    height: Array

    @cached_property
    def flops(self) -> float:
        """The sum of squared column counts: the cost of one factorisation, and half that of its inverse."""

        def squares(n: Array) -> Array:
            return n * (n + 1.0) * (2.0 * n + 1.0) / 6

        return float((squares(self.below + self.weights) - squares(self.below)).sum())

    @property
    def nonzeros(self) -> int:
        return int((self.weights * self.below + self.weights * (self.weights + 1) // 2).sum())

    @cached_property
    def _panels(self) -> tuple[Array, Array, Array, Array]:
        """Each panel's supernode, its first column within that, its width and its height."""
        cuts = -(-self.width // PANEL)
        owner = np.repeat(np.arange(len(cuts)), cuts)
        nth = np.arange(len(owner)) - (np.cumsum(cuts) - cuts)[owner]
        begin, end = (self.width[owner] * k // cuts[owner] for k in (nth, nth + 1))
        return owner, begin, end - begin, self.height[owner] - begin

    @property
    def bytes(self) -> int:
        """Memory for the factor, its layout and its work space."""
        _, _, width, height = self._panels
        work = 2 * int(height.max(initial=0)) * int(width.max(initial=0))
        return 8 * (int(width @ height) + work + 4 * len(width)) + 4 * int(self.height.sum())

    @cached_property
    def layout(self) -> Layout:
        owner, begin, width, height = self._panels
        kept = np.flatnonzero(self.node_of >= 0)
        order = kept[np.argsort(self.node_of[kept], kind="stable")]
        row_start, rows = _starts(self.height), np.empty(self.height.sum(), np.int32)
        marks = np.full(len(self.parent), -1)
        _list_rows(
            *_lists(self.lower), _starts(self.weights), self.supernode_of, self.parent, row_start.copy(), marks, rows
        )
        panel_of = np.repeat(np.arange(len(width), dtype=np.int32), width)
        place = places(order, len(self.node_of))
        return Layout(place, panel_of, _starts(width), height, row_start[owner] + begin, rows, _starts(width * height))


def analyse(
    edges: sparse.sparray, node_of: Array, cliques: Sequence[Array] = (), order: Array | None = None
) -> Analysis:
    """Analyse a symmetric matrix whose equation i belongs to node ``node_of[i]``, or is left out if that is -1.

    ``edges`` has an entry, in either triangle, for each pair of adjacent nodes that share no clique.
    ``order`` lists the nodes to be eliminated in that order; the default is minimum degree.
    """
    weights = np.bincount(node_of[node_of >= 0], minlength=edges.shape[0])
    live = np.flatnonzero(weights)
    number = places(live, len(weights))
    one, other = (number[ends] for ends in sparse.coo_array(edges).coords)
    keep = (one >= 0) & (other >= 0) & (one != other)
    one, other, weights, n = one[keep], other[keep], weights[live], len(live)
    cliques = [members[members >= 0] for members in (number[clique] for clique in cliques)]
    if order is None:
        lower = _lower(one, other, n)
        order = minimum_degree(lower + lower.T, weights, cliques)
    else:
        order = number[order][number[order] >= 0]

    # A clique fills the factor exactly as do the edges from its first member to the others.
    rank = places(order, n)
    for clique in filter(len, cliques):
        one = np.concatenate([one, clique])
        other = np.concatenate([other, np.full(len(clique), clique[rank[clique].argmin()])])
    parent = np.full(n, -1)
    _elimination_tree(*_lists(_lower(rank[one], rank[other], n)), parent, parent.copy())
    post, size = _postorder(parent)
    rank, order = post[rank], order[np.argsort(post[:-1])]
    parent = post[parent][np.argsort(post[:-1])]
    below = -weights[order]
    upper = _lower(rank[one], rank[other], n).T.tocsr()
    _column_counts(*_lists(upper), parent, size[np.argsort(post[:-1])], weights[order], below)

    top, width = np.arange(n), weights[order]
    _amalgamate(np.lexsort((-below, parent)), parent, below, width, top)
    tops, supernode_of = np.unique(top, return_inverse=True)
    final = np.argsort(top, kind="stable")
    rank = places(final, n)[rank]
    return Analysis(
        node_of=rank[number[node_of]],
        lower=_lower(rank[one], rank[other], n),
        weights=weights[order][final],
        below=below[final],
        supernode_of=supernode_of[final],
        parent=np.append(supernode_of, -1)[parent[tops]],
        width=width[tops],
        height=width[tops] + below[tops],
    )


def _lower(one: Array, other: Array, n: int) -> sparse.csr_array:
    apart = one != other
    ends = np.maximum(one, other)[apart], np.minimum(one, other)[apart]
    return sparse.csr_array((np.ones(len(ends[0]), bool), ends), (n, n))


def _lists(graph: sparse.csr_array) -> tuple[Array, Array]:
    return graph.indptr.astype(np.int64), graph.indices.astype(np.int32)


def _starts(counts: Array) -> Array:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


@kernel
def _elimination_tree(starts: Array, earlier: Array, parent: Array, shortcut: Array) -> None:
    for node in range(len(parent)):
        for p in range(starts[node], starts[node + 1]):
            climber = np.int64(earlier[p])
            while climber >= 0 and climber != node:
                above = shortcut[climber]
                shortcut[climber] = node
                if above < 0:
                    parent[climber] = node
                climber = above


def _postorder(parent: Array) -> tuple[Array, Array]:
    """Each node's number in a postorder (and a last -1), and the size of its subtree."""
    post, size = np.full(len(parent) + 1, -1), np.ones(len(parent) + 1, np.int64)
    _number_subtrees(parent, size, post, np.full(len(parent) + 1, len(parent)))
    return post, size[:-1]


@kernel
def _number_subtrees(parent: Array, size: Array, post: Array, free: Array) -> None:
    """Parents follow their children, and index -1 is a spare slot that acts as the roots' parent."""
    for node in range(len(parent)):
        size[parent[node]] += size[node]
    for node in range(len(parent) - 1, -1, -1):
        post[node] = free[node] = free[parent[node]] - 1
        free[parent[node]] -= size[node]


def _column_counts(starts: Array, later: Array, parent: Array, size: Array, weights: Array, counts: Array) -> None:
    """Add each column's weighted count of rows to ``counts``, for a tree in postorder."""
    n = len(parent)
    total = np.zeros(n + 1, np.int64)
    _count_subtrees(starts, later, parent, size, weights, total, np.full(n, -1), np.arange(n))
    counts += total[:-1]


@kernel
def _count_subtrees(
    starts: Array, later: Array, parent: Array, size: Array, weights: Array, total: Array, last: Array, joined: Array
) -> None:
    """Gilbert, Ng and Peyton (1994). A row of the factor is a subtree of the elimination tree.

    Put its weight on each of its entries, take it off where the paths from successive entries
    meet and above its root, and the sum over a column's descendants counts the row once.
    """
    for node in range(len(parent)):
        if size[node] == 1:
            total[node] += weights[node]
        total[parent[node]] -= weights[node]
        for p in range(starts[node], starts[node + 1]):
            row = later[p]
            total[node] += weights[row]
            meeting = last[row]
            if meeting >= 0:
                while joined[meeting] != meeting:
                    joined[meeting] = joined[joined[meeting]]
                    meeting = joined[meeting]
                total[meeting] -= weights[row]
            last[row] = node
        if parent[node] >= 0:
            joined[node] = parent[node]
    for node in range(len(parent)):
        total[parent[node]] += total[node]


@kernel
def _amalgamate(children: Array, parent: Array, below: Array, width: Array, top: Array) -> None:
    """Merge a child into its parent where computing with the added zeros is cheaper than scattering."""
    for child in children:
        node = parent[child]
        if node >= 0:
            w, rows, front = float(width[child]), float(below[child]), float(width[node] + below[node])
            extra = w * (front - rows) * (front + rows + w)
            if extra <= SCATTER * rows * rows and front <= 2 * rows:
                width[node] += width[child]
                top[child] = node
    for node in range(len(parent) - 1, -1, -1):
        top[node] = top[top[node]]


@kernel
def _list_rows(
    starts: Array,
    earlier: Array,
    first: Array,
    supernode_of: Array,
    parent: Array,
    free: Array,
    marks: Array,
    rows: Array,
) -> None:
    """Append each node's equations to every supernode on the paths from its neighbours up to its own."""
    for node in range(len(supernode_of)):
        for p in range(starts[node] - 1, starts[node + 1]):
            supernode = supernode_of[node if p < starts[node] else np.int64(earlier[p])]
            while marks[supernode] != node:
                marks[supernode] = node
                for row in range(first[node], first[node + 1]):
                    rows[free[supernode]] = row
                    free[supernode] += 1
                if p >= starts[node]:
                    supernode = parent[supernode]
