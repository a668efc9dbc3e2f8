"""The shape of a sparse Cholesky factor, found once for any number of factorisations.

The analysis works on *nodes*: sets of equations with the same neighbours, such as the traits of one
animal. Nodes are gathered into supernodes, whose columns share their rows, and those are cut into
*panels*, which are stored as dense column-major matrices.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vcest.kernels.jit import kernel
from vcest.linalg.supernodal.elimination_tree import (
    adjacency_lists,
    amalgamate,
    column_counts,
    elimination_tree,
    postorder,
)
from vcest.linalg.supernodal.ordering import minimum_degree
from vcest.linalg.supernodal.panels import Layout
from vcest.runtime.arrays import Floats, Indices, places
from vcest.runtime.threads import thread_count

PANEL = 384
"""The widest panel. Cutting wide supernodes saves storing their upper triangles, and gives the threads their tasks."""


@dataclass(frozen=True)
class _Panels:
    """The supernodes as they are cut. Each array has an element for each panel."""

    supernode: Indices
    first_column: Indices  # counted within the supernode
    width: Indices
    height: Indices


@dataclass(frozen=True)
class Analysis:
    """An order of elimination and its cost. The larger ``layout`` is made only when asked for."""

    node_of: Indices  # each equation's node, numbered in the order of elimination
    lower: sparse.csr_array  # the strict lower triangle of the nodes' graph
    weights: Indices  # equations in each node
    below: Indices  # the rows under each node's diagonal block
    supernode_of: Indices  # of each node
    parent: Indices  # of each supernode in the elimination tree
    width: Indices  # each supernode's columns
    height: Indices  # and its rows

    @cached_property
    def flops(self) -> float:
        """The sum of squared column counts: the cost of one factorisation, and half that of its inverse."""
        return float((_sum_of_squares(self.below + self.weights) - _sum_of_squares(self.below)).sum())

    @property
    def nonzeros(self) -> int:
        return int((self.weights * self.below + self.weights * (self.weights + 1) // 2).sum())

    @cached_property
    def _panels(self) -> _Panels:
        """Each supernode in as few nearly equal panels as PANEL allows."""
        pieces = (self.width + PANEL - 1) // PANEL
        supernode = np.repeat(np.arange(len(pieces)), pieces)
        piece = np.arange(len(supernode)) - _starts(pieces)[supernode]
        first_column = self.width[supernode] * piece // pieces[supernode]
        end_column = self.width[supernode] * (piece + 1) // pieces[supernode]
        return _Panels(supernode, first_column, end_column - first_column, self.height[supernode] - first_column)

    @property
    def bytes(self) -> int:
        """Memory for the factor, its layout and its work space."""
        panels = self._panels
        values = int(panels.width @ panels.height)
        work = (1 + thread_count()) * int(panels.height.max(initial=0)) * int(panels.width.max(initial=0))
        panel_table = 4 * len(panels.width)
        rows = int(self.height.sum())
        return 8 * (values + work + panel_table) + 4 * rows

    @cached_property
    def layout(self) -> Layout:
        """The storage of the factor. The panels of one supernode share its list of rows."""
        panels = self._panels
        kept = np.flatnonzero(self.node_of >= 0)
        order = kept[np.argsort(self.node_of[kept], kind="stable")]
        row_start = _starts(self.height)
        rows = np.empty(self.height.sum(), np.int32)
        starts, earlier = adjacency_lists(self.lower)
        last_node = np.full(len(self.parent), -1)
        _list_rows(
            starts, earlier, _starts(self.weights), self.supernode_of, self.parent, row_start.copy(), last_node, rows
        )
        return Layout(
            position=places(order, len(self.node_of)),
            panel_of=np.repeat(np.arange(len(panels.width), dtype=np.int32), panels.width),
            first_column=_starts(panels.width),
            height=panels.height,
            row_start=row_start[panels.supernode] + panels.first_column,
            rows=rows,
            value_start=_starts(panels.width * panels.height),
        )


@dataclass(frozen=True)
class _Graph:
    """Edge k joins the nodes ``one[k]`` and ``other[k]``. Edges may repeat, and loops are ignored."""

    one: Indices
    other: Indices
    nodes: int

    def lower(self, position: Indices | None = None) -> sparse.csr_array:
        """The strict lower triangle, with each node numbered by its position if that is given."""
        one = self.one
        other = self.other
        if position is not None:
            one = position[one]
            other = position[other]
        is_edge = one != other
        rows = np.maximum(one, other)[is_edge]
        columns = np.minimum(one, other)[is_edge]
        return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (self.nodes, self.nodes))

    def with_cliques(self, cliques: Sequence[Indices], position: Indices) -> "_Graph":
        """A clique fills the factor exactly as do the edges from the member that is eliminated first to the others."""
        firsts = [np.full(len(clique), clique[position[clique].argmin()]) for clique in cliques if len(clique)]
        if not firsts:
            return self
        return _Graph(np.concatenate([self.one, *cliques]), np.concatenate([self.other, *firsts]), self.nodes)


def analyse(
    edges: sparse.sparray, node_of: Indices, cliques: Sequence[Indices] = (), order: Indices | None = None
) -> Analysis:
    """Analyse a symmetric matrix whose equation i belongs to node ``node_of[i]``, or is left out if that is -1.

    ``edges`` has an entry, in either triangle, for each pair of adjacent nodes that share no clique.
    ``order`` lists the nodes to be eliminated in that order; the default is minimum degree.
    """
    # Nodes without equations are dropped, and the others are numbered anew.
    weights = np.bincount(node_of[node_of >= 0], minlength=edges.shape[0])
    used = np.flatnonzero(weights)
    new_number = places(used, len(weights))
    weights = weights[used]
    lower = _renumbered_graph(edges, new_number, len(used)).lower()
    one, other = lower.tocoo().coords
    graph = _Graph(one, other, len(used))  # with each edge once, however many records give it
    cliques = [_renumbered_nodes(clique, new_number) for clique in cliques]
    if order is None:
        order = minimum_degree(lower + lower.T, weights, cliques)
    else:
        order = _renumbered_nodes(order, new_number)
    graph = graph.with_cliques(cliques, places(order, graph.nodes))
    return _find_supernodes(graph, weights, order, new_number[node_of])


def _renumbered_graph(edges: sparse.sparray, new_number: Indices, nodes: int) -> _Graph:
    one, other = (new_number[ends] for ends in sparse.coo_array(edges).coords)
    is_kept = (one >= 0) & (other >= 0) & (one != other)
    return _Graph(one[is_kept], other[is_kept], nodes)


def _renumbered_nodes(nodes: Indices, new_number: Indices) -> Indices:
    renumbered = new_number[nodes]
    return renumbered[renumbered >= 0]


def _find_supernodes(graph: _Graph, weights: Indices, order: Indices, node_of: Indices) -> Analysis:
    """The order is changed twice, in ways that add no fill. ``position`` follows each node of the graph through it."""
    position = places(order, graph.nodes)
    parent = elimination_tree(graph.lower(position))

    # A postorder makes every subtree a run of consecutive nodes, as the column counts need.
    post_number, subtree_size = postorder(parent)
    in_postorder = np.argsort(post_number[:-1])
    position = post_number[position]
    parent = post_number[parent][in_postorder]
    weights = weights[order[in_postorder]]
    upper = graph.lower(position).T.tocsr()
    below = column_counts(upper, parent, subtree_size[in_postorder], weights) - weights

    # Then the nodes of each supernode are made consecutive.
    top, width = amalgamate(parent, below, weights)
    tops, supernode_of = np.unique(top, return_inverse=True)
    by_supernode = np.argsort(top, kind="stable")
    position = places(by_supernode, graph.nodes)[position]
    return Analysis(
        node_of=position[node_of],
        lower=graph.lower(position),
        weights=weights[by_supernode],
        below=below[by_supernode],
        supernode_of=supernode_of[by_supernode],
        parent=np.append(supernode_of, -1)[parent[tops]],
        width=width[tops],
        height=width[tops] + below[tops],
    )


def _sum_of_squares(n: Indices) -> Floats:
    """1 + 4 + ... + n^2, in floating point since it may pass 2^63."""
    return n * (n + 1.0) * (2.0 * n + 1.0) / 6


def _starts(counts: Indices) -> Indices:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


@kernel
def _list_rows(
    starts: Indices,
    earlier: Indices,
    first_equation: Indices,
    supernode_of: Indices,
    parent: Indices,
    next_slot: Indices,
    last_node: Indices,
    rows: Indices,
) -> None:
    """Append each node's equations to its own supernode, and to all on the paths from its neighbours up to that.

    For each supernode, ``next_slot`` is where its next row goes and ``last_node`` is the latest that was appended.
    """
    for node in range(len(supernode_of)):
        _append_node(node, supernode_of[node], first_equation, next_slot, last_node, rows)
        for edge in range(starts[node], starts[node + 1]):
            supernode = supernode_of[earlier[edge]]
            while last_node[supernode] != node:
                _append_node(node, supernode, first_equation, next_slot, last_node, rows)
                supernode = parent[supernode]


@kernel
def _append_node(
    node: int, supernode: int, first_equation: Indices, next_slot: Indices, last_node: Indices, rows: Indices
) -> None:
    last_node[supernode] = node
    for row in range(first_equation[node], first_equation[node + 1]):
        rows[next_slot[supernode]] = row
        next_slot[supernode] += 1
