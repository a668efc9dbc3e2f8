"""Approximate minimum degree (Amestoy, Davis and Duff 1996) for weighted nodes and ready-made cliques.

The graph is held as a quotient graph. An eliminated node becomes an *element*, which stands for
the clique of its neighbours. A node's list holds its elements first, then its remaining neighbours.
The *border* is the pivot's neighbours, direct or through its elements: the members of the element that it becomes.

``table`` has a row for each clique and then for each node. ``lists`` holds the nodes' lists and ``pool`` the elements'
members. ``buckets`` has the first node of each degree, and ``chains`` the first border node of each hash value.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from vcest.kernels.jit import kernel, variable
from vcest.runtime.arrays import Indices

# The columns of the table.
(
    WEIGHT,  # equations in the node; negated while it is on the border; 0 once it is gone
    DEGREE,  # a node's approximate external degree, or the weight of an element's members
    START,  # of a node's list in ``lists``, or of an element's members in ``pool``
    LENGTH,  # of that list; -1 for an absorbed element
    ELEMENTS,  # how many of a node's list are elements
    OUTSIDE,  # the weight of an element's members that are not on the border
    SEEN,  # the pivot for which OUTSIDE holds
    MARK,  # the latest comparison of lists in whose first list it stood
    NEXT,  # in a degree bucket or hash chain
    PREVIOUS,  # in a degree bucket
    HASH,  # of a border node's list
    MERGED_INTO,  # the node with which this one is eliminated
    STEP,  # when a pivot was eliminated
) = range(13)


def minimum_degree(graph: sparse.csr_array, weights: Indices, cliques: Sequence[Indices] = ()) -> Indices:
    """The nodes in an order of elimination that keeps the Cholesky factor sparse.

    ``graph`` is symmetric with an empty diagonal, and ``weights`` counts the equations of each node.
    Each clique lists nodes that are all adjacent, without their edges being in the graph.
    """
    node_count = len(weights)
    clique_count = len(cliques)
    # A node next to a large share of the others would be rescanned at most steps. It goes last.
    is_dense = np.diff(graph.indptr) > max(16, 10 * np.sqrt(node_count))
    weights = np.where(is_dense, 0, weights).astype(np.int64)

    members = np.concatenate([*cliques, np.empty(0, np.int64)])
    sizes = np.array([len(clique) for clique in cliques], np.int64)
    clique_of_member = np.repeat(np.arange(clique_count), sizes)
    membership = sparse.csr_array((np.ones(len(members)), (members, clique_of_member)), (node_count, clique_count))
    lists = sparse.hstack([membership, graph], format="csr")
    lists.sort_indices()
    lists.data[:] = 1
    table = _initial_table(lists, membership, sizes, weights)

    # Live elements never hold more than the graph that they replace; the rest is space to grow.
    pool = np.empty(2 * (lists.nnz + len(table)), np.int32)
    pool[: len(members)] = members + clique_count
    buckets = np.full(weights.sum() + 1, -1)
    chains = np.full(len(table), -1)
    elements = np.arange(len(table))
    _eliminate(table, lists.indices.astype(np.int32), pool, len(members), elements, clique_count, buckets, chains)
    return np.argsort(table[clique_count:, STEP], kind="stable")


def _initial_table(lists: sparse.csr_array, membership: sparse.csr_array, sizes: Indices, weights: Indices) -> Indices:
    """The cliques are the first elements. ``membership`` is nodes by cliques, and ``sizes`` counts their members."""
    table = np.zeros((len(sizes) + len(weights), STEP + 1), np.int64)
    table[:, [SEEN, MERGED_INTO]] = -1
    table[:, STEP] = len(weights)

    cliques = table[: len(sizes)]
    cliques[:, DEGREE] = membership.T @ weights
    cliques[:, START] = np.cumsum(sizes) - sizes
    cliques[:, LENGTH] = sizes

    nodes = table[len(sizes) :]
    nodes[:, WEIGHT] = weights
    nodes[:, START] = lists.indptr[:-1]
    nodes[:, LENGTH] = np.diff(lists.indptr)
    nodes[:, ELEMENTS] = np.diff(membership.indptr)
    degree = lists @ np.concatenate([cliques[:, DEGREE], weights]) - nodes[:, ELEMENTS] * weights
    nodes[:, DEGREE] = np.minimum(degree, weights.sum() - weights)
    return table


@kernel
def _eliminate(
    table: Indices,
    lists: Indices,
    pool: Indices,
    pool_end: int,
    elements: Indices,
    clique_count: int,
    buckets: Indices,
    chains: Indices,
) -> None:
    """Eliminate a node of least degree until none is left, and fill in STEP. ``elements`` lists them as they arise."""
    weight_left = len(buckets) - 1
    for node in range(len(table)):
        if table[node, WEIGHT] > 0:
            _link(table, buckets, node)
    least_degree = variable(0)
    step = variable(0)
    mark = variable(0)
    while weight_left > 0:
        while buckets[least_degree] < 0:
            least_degree += 1
        pivot = buckets[least_degree]
        if pool_end + len(table) > len(pool):
            pool_end = _compact(table, pool, elements, clique_count + step)
        elements[clique_count + step] = pivot
        table[pivot, STEP] = step
        step += 1
        weight_left -= table[pivot, WEIGHT]

        border = pool[pool_end : _form_element(table, lists, pool, pool_end, buckets, pivot)]
        _weigh_outside(table, lists, border, pivot)
        weight_left -= _update_lists(table, lists, border, chains, pivot)
        mark = _merge_indistinguishable(table, lists, border, chains, mark)
        least_degree = min(least_degree, _finish_element(table, border, buckets, pivot, weight_left))
        table[pivot, START] = pool_end
        pool_end += table[pivot, LENGTH]

    for node in range(len(table)):
        pivot = node
        while table[pivot, MERGED_INTO] >= 0:
            pivot = table[pivot, MERGED_INTO]
        if pivot != node:
            table[node, MERGED_INTO] = pivot
            table[node, STEP] = table[pivot, STEP]


@kernel
def _link(table: Indices, buckets: Indices, node: int) -> None:
    """Put a node at the head of the bucket of its degree."""
    head = buckets[table[node, DEGREE]]
    table[node, NEXT] = head
    table[node, PREVIOUS] = -1
    if head >= 0:
        table[head, PREVIOUS] = node
    buckets[table[node, DEGREE]] = node


@kernel
def _unlink(table: Indices, buckets: Indices, node: int) -> None:
    """Take a node out of its bucket."""
    before = table[node, PREVIOUS]
    after = table[node, NEXT]
    if after >= 0:
        table[after, PREVIOUS] = before
    if before >= 0:
        table[before, NEXT] = after
    else:
        buckets[table[node, DEGREE]] = after


@kernel
def _compact(table: Indices, pool: Indices, elements: Indices, count: int) -> int:
    """Close the gaps that absorbed elements left in the pool. Returns its new end."""
    end = 0
    for element in elements[:count]:
        start = table[element, START]
        table[element, START] = end
        for slot in range(start, start + table[element, LENGTH]):
            pool[end] = pool[slot]
            end += 1
    return end


@kernel
def _form_element(table: Indices, lists: Indices, pool: Indices, end: int, buckets: Indices, pivot: int) -> int:
    """Append the pivot's border to the pool, and absorb the pivot's elements. Returns the pool's new end."""
    _unlink(table, buckets, pivot)
    table[pivot, WEIGHT] = 0
    start = table[pivot, START]
    neighbours_start = start + table[pivot, ELEMENTS]
    for slot in range(start, neighbours_start):
        element = lists[slot]
        members_start = table[element, START]
        end = _add_to_border(table, pool, members_start, members_start + table[element, LENGTH], pool, end, buckets)
        table[element, LENGTH] = -1
    return _add_to_border(table, lists, neighbours_start, start + table[pivot, LENGTH], pool, end, buckets)


@kernel
def _add_to_border(
    table: Indices, source: Indices, start: int, stop: int, pool: Indices, end: int, buckets: Indices
) -> int:
    """Append those of ``source[start:stop]`` that are neither gone nor on the border. Returns the pool's new end."""
    for slot in range(start, stop):
        node = variable(source[slot])
        if table[node, WEIGHT] > 0:
            table[node, WEIGHT] *= -1
            _unlink(table, buckets, node)
            pool[end] = node
            end += 1
    return end


@kernel
def _weigh_outside(table: Indices, lists: Indices, border: Indices, pivot: int) -> None:
    """Set OUTSIDE for each element that touches the border, by taking the border's members from its weight."""
    for node in border:
        for slot in range(table[node, START], table[node, START] + table[node, ELEMENTS]):
            element = lists[slot]
            if table[element, SEEN] != pivot:
                table[element, SEEN] = pivot
                table[element, OUTSIDE] = table[element, DEGREE]
            table[element, OUTSIDE] += table[node, WEIGHT]


@kernel
def _update_lists(table: Indices, lists: Indices, border: Indices, chains: Indices, pivot: int) -> int:
    """Prune each border node's list, bound its degree outside the border, and hash it.

    Returns the weight of the nodes that have no other neighbour, and so go with the pivot (mass elimination).
    """
    eliminated = 0
    for node in border:
        start = table[node, START]
        neighbours_start = start + table[node, ELEMENTS]
        end = start
        degree = 0
        checksum = 0
        for slot in range(start, neighbours_start):
            element = lists[slot]
            if table[element, LENGTH] >= 0 and table[element, OUTSIDE] > 0:
                degree += table[element, OUTSIDE]
                checksum += element
                lists[end] = element
                end += 1
            else:  # it lies wholly within the new element, which absorbs it
                table[element, LENGTH] = -1
        elements_end = end
        for slot in range(neighbours_start, start + table[node, LENGTH]):
            neighbour = lists[slot]
            if table[neighbour, WEIGHT] > 0:
                degree += table[neighbour, WEIGHT]
                checksum += neighbour
                lists[end] = neighbour
                end += 1
        if end == start:
            eliminated -= table[node, WEIGHT]
            table[node, WEIGHT] = 0
            table[node, MERGED_INTO] = pivot
            continue
        # The node has lost the pivot or one of its elements, so there is space for the new element.
        lists[end] = lists[elements_end]
        lists[elements_end] = lists[start]
        lists[start] = pivot
        table[node, ELEMENTS] = elements_end - start + 1
        table[node, LENGTH] = end - start + 1
        table[node, DEGREE] = min(table[node, DEGREE], degree)
        table[node, HASH] = checksum % len(chains)
        table[node, NEXT] = chains[table[node, HASH]]
        chains[table[node, HASH]] = node
    return eliminated


@kernel
def _merge_indistinguishable(table: Indices, lists: Indices, border: Indices, chains: Indices, mark: int) -> int:
    """Merge border nodes whose lists are equal: they will be eliminated together. Returns the latest mark."""
    for member in border:
        if table[member, WEIGHT] == 0:
            continue
        node = chains[table[member, HASH]]
        chains[table[member, HASH]] = -1
        while node >= 0 and table[node, NEXT] >= 0:
            mark += 1
            length = table[node, LENGTH]
            for k in range(length):
                table[lists[table[node, START] + k], MARK] = mark
            before = node
            other = table[node, NEXT]
            while other >= 0:
                if table[other, LENGTH] == length and _is_all_marked(table, lists, other, mark):
                    table[node, WEIGHT] += table[other, WEIGHT]
                    table[other, WEIGHT] = 0
                    table[other, MERGED_INTO] = node
                    table[before, NEXT] = table[other, NEXT]
                else:
                    before = other
                other = table[other, NEXT]
            node = table[node, NEXT]
    return mark


@kernel
def _is_all_marked(table: Indices, lists: Indices, node: int, mark: int) -> bool:
    slot = table[node, START]
    end = slot + table[node, LENGTH]
    while slot < end and table[lists[slot], MARK] == mark:
        slot += 1
    return slot == end


@kernel
def _finish_element(table: Indices, border: Indices, buckets: Indices, pivot: int, weight_left: int) -> int:
    """Keep the border's live nodes as the new element, and return them to the buckets. Returns their least degree."""
    border_weight = 0
    for member in border:
        border_weight -= table[member, WEIGHT]
    length = 0
    least_degree = weight_left
    for member in border:
        node = variable(member)
        weight = -table[node, WEIGHT]
        if weight > 0:
            table[node, WEIGHT] = weight
            table[node, DEGREE] = min(table[node, DEGREE] + border_weight, weight_left) - weight
            least_degree = min(least_degree, table[node, DEGREE])
            _link(table, buckets, node)
            border[length] = node
            length += 1
    table[pivot, LENGTH] = length
    table[pivot, DEGREE] = border_weight
    return least_degree
