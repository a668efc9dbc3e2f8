"""The elimination tree of a sparse Cholesky factor, and what follows from it: column counts and supernodes.

Nodes are numbered in the order of elimination. A node's parent is the first row below the diagonal in its column of
the factor, or -1 for a root. The kernels let index -1 reach a spare last slot, which acts as the roots' parent.
"""

import numpy as np
from scipy import sparse

from vcest.kernels.jit import kernel
from vcest.runtime.arrays import Indices

SCATTER = 24.0
"""What adding a product into scattered places costs, counted in columns of that product."""


def adjacency_lists(graph: sparse.csr_array) -> tuple[Indices, Indices]:
    """Where each node's neighbours start, and the neighbours, in the types that the kernels are compiled for."""
    return graph.indptr.astype(np.int64), graph.indices.astype(np.int32)


def elimination_tree(lower: sparse.csr_array) -> Indices:
    """Each node's parent, from the strict lower triangle of the graph."""
    parent = np.full(lower.shape[0], -1)
    _find_parents(*adjacency_lists(lower), parent, parent.copy())
    return parent


@kernel
def _find_parents(starts: Indices, earlier: Indices, parent: Indices, shortcut: Indices) -> None:
    """A node becomes the parent of the present root above each of its earlier neighbours. Paths are compressed."""
    for node in range(len(parent)):
        for edge in range(starts[node], starts[node + 1]):
            descendant = np.int64(earlier[edge])
            while descendant >= 0 and descendant != node:
                ancestor = shortcut[descendant]
                shortcut[descendant] = node
                if ancestor < 0:
                    parent[descendant] = node
                descendant = ancestor


def postorder(parent: Indices) -> tuple[Indices, Indices]:
    """Each node's number in a postorder (and a last -1), and the size of its subtree."""
    nodes = len(parent)
    number = np.full(nodes + 1, -1)
    subtree_size = np.ones(nodes + 1, np.int64)
    _number_subtrees(parent, subtree_size, number, np.full(nodes + 1, nodes))
    return number, subtree_size[:-1]


@kernel
def _number_subtrees(parent: Indices, subtree_size: Indices, number: Indices, numbered_from: Indices) -> None:
    """From the roots down, each subtree takes the highest numbers that are left in its parent's."""
    for node in range(len(parent)):
        subtree_size[parent[node]] += subtree_size[node]
    for node in range(len(parent) - 1, -1, -1):
        number[node] = numbered_from[parent[node]] - 1
        numbered_from[node] = number[node]
        numbered_from[parent[node]] -= subtree_size[node]


def column_counts(upper: sparse.csr_array, parent: Indices, subtree_size: Indices, weights: Indices) -> Indices:
    """The rows in each node's columns of the factor, its diagonal block included, for a tree in postorder.

    ``upper`` is the strict upper triangle of the graph, and ``weights`` counts each node's equations.
    """
    nodes = len(parent)
    counts = np.zeros(nodes + 1, np.int64)
    starts, later = adjacency_lists(upper)
    _count_row_subtrees(starts, later, parent, subtree_size, weights, counts, np.full(nodes, -1), np.arange(nodes))
    return counts[:-1]


@kernel
def _count_row_subtrees(
    starts: Indices,
    later: Indices,
    parent: Indices,
    subtree_size: Indices,
    weights: Indices,
    counts: Indices,
    previous_entry: Indices,
    merged_into: Indices,
) -> None:
    """Gilbert, Ng and Peyton (1994). A row of the factor is a subtree of the elimination tree.

    Put its weight on each of its entries, take it off where the paths from successive entries
    meet and above its root, and the sum over a column's descendants counts the row once.
    """
    for node in range(len(parent)):
        if subtree_size[node] == 1:
            counts[node] += weights[node]
        counts[parent[node]] -= weights[node]
        for edge in range(starts[node], starts[node + 1]):
            row = later[edge]
            counts[node] += weights[row]
            ancestor = previous_entry[row]
            if ancestor >= 0:
                # Climb to the least common ancestor of that entry and this one, halving the path.
                while merged_into[ancestor] != ancestor:
                    merged_into[ancestor] = merged_into[merged_into[ancestor]]
                    ancestor = merged_into[ancestor]
                counts[ancestor] -= weights[row]
            previous_entry[row] = node
        if parent[node] >= 0:
            merged_into[node] = parent[node]
    for node in range(len(parent)):
        counts[parent[node]] += counts[node]


def amalgamate(parent: Indices, below: Indices, weights: Indices) -> tuple[Indices, Indices]:
    """Gather nodes into relaxed supernodes. ``below`` counts the rows under each node's diagonal block.

    Returns the top node of each node's supernode, and an array that has each supernode's width at its top node.
    """
    top = np.arange(len(parent))
    width = weights.copy()
    tallest_child_first = np.lexsort((-below, parent))
    _merge_children(tallest_child_first, parent, below, width, top)
    return top, width


@kernel
def _merge_children(children: Indices, parent: Indices, below: Indices, width: Indices, top: Indices) -> None:
    """Merge a child into its parent where computing with the added zeros is cheaper than scattering."""
    for child in children:
        node = parent[child]
        if node >= 0:
            columns = float(width[child])
            rows = float(below[child])
            merged_rows = float(width[node] + below[node])
            extra_flops = columns * (merged_rows - rows) * (merged_rows + rows + columns)
            if extra_flops <= SCATTER * rows * rows and merged_rows <= 2 * rows:
                width[node] += width[child]
                top[child] = node
    for node in range(len(parent) - 1, -1, -1):
        top[node] = top[top[node]]
