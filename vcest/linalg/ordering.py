"""Approximate minimum degree (Amestoy, Davis and Duff 1996) for weighted nodes and ready-made cliques.

The graph is held as a quotient graph. An eliminated node becomes an *element*, which stands for
the clique of its neighbours. A node's list holds its elements first, then its remaining neighbours.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from vcest.runtime.arrays import Array
from vcest.runtime.jit import kernel, variable

# The columns of the table that has one row for each node or element.
(
    WEIGHT,  # equations in the node; negated while it borders the pivot; 0 once it is gone
    DEGREE,  # a node's approximate external degree, or the weight of an element's members
    START,  # of a node's list in ``lists``, or of an element's members in ``pool``
    LENGTH,  # of that list; -1 for an absorbed element
    ELEMENTS,  # how many of a node's list are elements
    OUTSIDE,  # the weight of an element's members that do not border the pivot
    SEEN,  # the pivot for which OUTSIDE holds
    MARK,
    NEXT,  # in a degree bucket or hash chain
    PREVIOUS,
    HASH,
    LEADER,  # the node that this one was merged into
    STEP,  # when a pivot was eliminated
) = range(13)


def minimum_degree(graph: sparse.csr_array, weights: Array, cliques: Sequence[Array] = ()) -> Array:
    """The nodes in an order of elimination that keeps the Cholesky factor sparse.

    ``graph`` is symmetric with an empty diagonal, and ``weights`` counts the equations of each node.
    Each clique lists nodes that are all adjacent, without their edges being in the graph.
    """
    n, c = len(weights), len(cliques)
    # A node next to a large share of the others would be rescanned at most steps. It goes last.
    crowded = np.diff(graph.indptr) > max(16, 10 * np.sqrt(n))
    weights = np.where(crowded, 0, weights).astype(np.int64)
    members = np.concatenate([*cliques, np.empty(0, np.int64)])
    sizes = np.array([len(clique) for clique in cliques], np.int64)
    membership = sparse.csr_array((np.ones(len(members)), (members, np.repeat(np.arange(c), sizes))), (n, c))
    lists = sparse.hstack([membership, graph], format="csr")
    lists.sort_indices()
    lists.data[:] = 1

    table = np.zeros((c + n, STEP + 1), np.int64)
    table[:, [SEEN, LEADER]] = -1
    table[:, STEP] = n
    table[:c, DEGREE] = membership.T @ weights
    table[:c, START], table[:c, LENGTH] = np.cumsum(sizes) - sizes, sizes
    table[c:, WEIGHT] = weights
    table[c:, START], table[c:, LENGTH] = lists.indptr[:-1], np.diff(lists.indptr)
    table[c:, ELEMENTS] = np.diff(membership.indptr)
    degree = lists @ np.concatenate([table[:c, DEGREE], weights]) - table[c:, ELEMENTS] * weights
    table[c:, DEGREE] = np.minimum(degree, weights.sum() - weights)

    # Live elements never hold more than the graph that they replace; the rest is room to grow.
    pool = np.empty(2 * (lists.nnz + n + c), np.int32)
    pool[: len(members)] = members + c
    buckets, chains = np.full(weights.sum() + 1, -1), np.full(c + n, -1)
    elements = np.arange(c + n)
    _eliminate(table, lists.indices.astype(np.int32), pool, len(members), elements, c, buckets, chains)
    return np.argsort(table[c:, STEP], kind="stable")


@kernel
def _eliminate(
    table: Array, lists: Array, pool: Array, used: int, elements: Array, ready: int, buckets: Array, chains: Array
) -> None:
    left = len(buckets) - 1
    for node in range(len(table)):
        if table[node, WEIGHT] > 0:
            _link(table, buckets, node)
    least = step = mark = variable(0)
    while left > 0:
        while buckets[least] < 0:
            least += 1
        pivot = buckets[least]
        if used + len(table) > len(pool):
            used = _compact(table, pool, elements, ready + step)
        elements[ready + step] = pivot
        table[pivot, STEP] = step
        step += 1
        left -= table[pivot, WEIGHT]
        end = _form_element(table, lists, pool, used, buckets, pivot)
        left -= _update_lists(table, lists, pool, used, end, chains, pivot)
        mark = _merge_twins(table, lists, pool, used, end, chains, mark)
        least = min(least, _settle_degrees(table, pool, used, end, buckets, pivot, left))
        used += table[pivot, LENGTH]
    for node in range(len(table)):
        leader = node
        while table[leader, LEADER] >= 0:
            leader = table[leader, LEADER]
        if leader != node:
            table[node, LEADER], table[node, STEP] = leader, table[leader, STEP]


@kernel
def _link(table: Array, buckets: Array, node: int) -> None:
    head = buckets[table[node, DEGREE]]
    table[node, NEXT], table[node, PREVIOUS] = head, -1
    if head >= 0:
        table[head, PREVIOUS] = node
    buckets[table[node, DEGREE]] = node


@kernel
def _unlink(table: Array, buckets: Array, node: int) -> None:
    before, after = table[node, PREVIOUS], table[node, NEXT]
    if after >= 0:
        table[after, PREVIOUS] = before
    if before >= 0:
        table[before, NEXT] = after
    else:
        buckets[table[node, DEGREE]] = after


@kernel
def _compact(table: Array, pool: Array, elements: Array, count: int) -> int:
    """Close the gaps that absorbed elements left in the pool."""
    used = 0
    for k in range(count):
        element = elements[k]
        start = table[element, START]
        table[element, START] = used
        for p in range(start, start + table[element, LENGTH]):
            pool[used] = pool[p]
            used += 1
    return used


@kernel
def _form_element(table: Array, lists: Array, pool: Array, end: int, buckets: Array, pivot: int) -> int:
    """Append the pivot's border to the pool, and absorb the pivot's elements. Returns the new end."""
    _unlink(table, buckets, pivot)
    table[pivot, WEIGHT] = 0
    start, elements = table[pivot, START], table[pivot, ELEMENTS]
    for k in range(elements + 1):
        if k < elements:
            element = lists[start + k]
            source, first, last = pool, table[element, START], table[element, START] + table[element, LENGTH]
            table[element, LENGTH] = -1
        else:
            source, first, last = lists, start + elements, start + table[pivot, LENGTH]
        for p in range(first, last):
            node = variable(source[p])
            if table[node, WEIGHT] > 0:
                table[node, WEIGHT] *= -1
                _unlink(table, buckets, node)
                pool[end] = node
                end += 1
    return end


@kernel
def _update_lists(table: Array, lists: Array, pool: Array, first: int, end: int, chains: Array, pivot: int) -> int:
    """Prune each border node's list, bound its degree outside the border, and hash it.

    Returns the weight of the nodes that have no other neighbour, and so go with the pivot.
    """
    for b in range(first, end):
        node = pool[b]
        for p in range(table[node, START], table[node, START] + table[node, ELEMENTS]):
            element = lists[p]
            if table[element, SEEN] != pivot:
                table[element, SEEN], table[element, OUTSIDE] = pivot, table[element, DEGREE]
            table[element, OUTSIDE] += table[node, WEIGHT]
    gone = 0
    for b in range(first, end):
        node = pool[b]
        start, middle = table[node, START], table[node, START] + table[node, ELEMENTS]
        write, degree, total = start, 0, 0
        for p in range(start, middle):
            element = lists[p]
            if table[element, LENGTH] >= 0 and table[element, OUTSIDE] > 0:
                degree += table[element, OUTSIDE]
                total += element
                lists[write] = element
                write += 1
            else:
                table[element, LENGTH] = -1
        kept = write
        for p in range(middle, start + table[node, LENGTH]):
            other = lists[p]
            if table[other, WEIGHT] > 0:
                degree += table[other, WEIGHT]
                total += other
                lists[write] = other
                write += 1
        if write == start:
            gone -= table[node, WEIGHT]
            table[node, WEIGHT], table[node, LEADER] = 0, pivot
            continue
        # The node has lost the pivot or one of its elements, so there is room for the new element.
        lists[write] = lists[kept]
        lists[kept] = lists[start]
        lists[start] = pivot
        table[node, ELEMENTS], table[node, LENGTH] = kept - start + 1, write - start + 1
        table[node, DEGREE] = min(table[node, DEGREE], degree)
        table[node, HASH] = total % len(chains)
        table[node, NEXT] = chains[table[node, HASH]]
        chains[table[node, HASH]] = node
    return gone


@kernel
def _merge_twins(table: Array, lists: Array, pool: Array, first: int, end: int, chains: Array, mark: int) -> int:
    """Merge border nodes whose lists are equal: they will be eliminated together."""
    for b in range(first, end):
        if table[pool[b], WEIGHT] == 0:
            continue
        node = chains[table[pool[b], HASH]]
        chains[table[pool[b], HASH]] = -1
        while node >= 0 and table[node, NEXT] >= 0:
            mark += 1
            length = table[node, LENGTH]
            for p in range(length):
                table[lists[table[node, START] + p], MARK] = mark
            before, other = node, table[node, NEXT]
            while other >= 0:
                same, p = table[other, LENGTH] == length, 0
                while same and p < length:
                    same = table[lists[table[other, START] + p], MARK] == mark
                    p += 1
                if same:
                    table[node, WEIGHT] += table[other, WEIGHT]
                    table[other, WEIGHT], table[other, LEADER] = 0, node
                    table[before, NEXT] = table[other, NEXT]
                else:
                    before = other
                other = table[other, NEXT]
            node = table[node, NEXT]
    return mark


@kernel
def _settle_degrees(table: Array, pool: Array, first: int, end: int, buckets: Array, pivot: int, left: int) -> int:
    """Finish the new element and return its members to their buckets. Returns their least degree."""
    border = 0
    for b in range(first, end):
        border -= table[pool[b], WEIGHT]
    write, least = first, left
    for b in range(first, end):
        node = variable(pool[b])
        weight = -table[node, WEIGHT]
        if weight > 0:
            table[node, WEIGHT] = weight
            table[node, DEGREE] = min(table[node, DEGREE] + border, left) - weight
            least = min(least, table[node, DEGREE])
            _link(table, buckets, node)
            pool[write] = node
            write += 1
    table[pivot, START], table[pivot, LENGTH], table[pivot, DEGREE] = first, write - first, border
    return least
