"""The diagonal of H = A + W (G - A22) W', where W = A2 A22^-1 imputes all animals from the genotyped ones.

G - A22 is written as a sum of products U V' of a few columns each, exactly or from samples. Only the genotyped
animals and their ancestors need an entry of D = W (G - A22) W' on the diagonal. Any other animal's follows from those
of its sire s and dam d, as (D_ss + D_dd) / 4 + D_sd / 2. So W U and W V are needed for parents and genotyped animals.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from vcest.kernels.jit import kernel
from vcest.kernels.pointers import at
from vcest.pedigree.order import with_ancestors
from vcest.pedigree.passes import pass_down
from vcest.relationships.dense import Dense
from vcest.relationships.single_step.genotyped import GenotypedPart
from vcest.relationships.single_step.rescaled import apy_in
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Floats, Indices, places, spans, unit_vectors
from vcest.runtime.cost import Cost, arithmetic, streaming
from vcest.runtime.threads import parallel

_Product = tuple[Floats, Floats]  # U and V, each genotyped animals by columns

_COLUMNS_A_PASS = 8  # over the pedigree
_WORTH_THREADS = 5000  # animals
_COLUMNS_OF_G = 128  # at a time
_COLUMNS_OF_MANY = 32
_MANY_GENOTYPED = 200_000
_MOST_IMPUTED = 4 * CHUNK  # numbers, over all the threads
_BYTES_AN_ANIMAL = 200.0  # that a column's passes move
_BYTES_AN_ANCESTOR = 1000.0  # and its two solves with A22


def exact_h_diagonal(genotyped: GenotypedPart) -> Floats:
    """It takes two imputations for each genotyped animal."""
    return _h_diagonal(genotyped, _exact_products(genotyped))


def sampled_h_diagonal(genotyped: GenotypedPart, rng: np.random.Generator, draws: int) -> Floats:
    """Without bias, and exact for the genotyped animals. It takes two imputations for each draw."""
    return _h_diagonal(genotyped, _sampled_products(genotyped, rng, draws))


def h_diagonal_cost(genotyped: GenotypedPart, draws: int | None = None) -> Cost:
    """From so many draws, or else exactly."""
    g = genotyped.g
    if draws:
        of_g = g.product_cost(draws // 2, 1)  # a sample takes one product with Z, where G V takes two
    elif _is_low_rank(g):
        of_g = g.factor_cost() + arithmetic(0, g.size * g.factor_columns)
    else:
        of_g = g.block_cost(g.size)
    columns = draws or g.size + _is_low_rank(g) * g.factor_columns
    traffic = _BYTES_AN_ANIMAL * genotyped.a.size + _BYTES_AN_ANCESTOR * genotyped.a22.a.size
    return of_g.released() + streaming(traffic * columns)


def _is_low_rank(g: Dense) -> bool:
    """Whether G is exactly B B' + M, with a diagonal M."""
    return apy_in(g) is not None and g.factor_columns < g.size


def _exact_products(genotyped: GenotypedPart) -> Iterator[_Product]:
    """I (G - A22)', or with APY B B' + I (M - A22)'."""
    g = genotyped.g
    remainders = np.empty(g.size)
    if _is_low_rank(g):
        loadings = np.empty((g.size, g.factor_columns))
        for rows in g.factor_rows():
            loadings[rows.levels] = rows.loadings
            remainders[rows.levels] = rows.remainders
        yield loadings, loadings
    dense = None if _is_low_rank(g) else g.build()
    for span in spans(g.size, _COLUMNS_OF_G):
        journal.progress(f"H's diagonal: {span.start:,} of {g.size:,} genotyped animals")
        units = unit_vectors(g.size, np.arange(span.start, span.stop))
        columns = units * remainders[span] if dense is None else dense[span].T
        yield units, columns - genotyped.a22.multiply(units)


def _sampled_products(genotyped: GenotypedPart, rng: np.random.Generator, draws: int) -> Iterator[_Product]:
    """With x drawn from G and y from A22, (x + y)(x - y)' has the expectation G - A22."""
    for span in spans(draws, _COLUMNS_OF_G if genotyped.g.size <= _MANY_GENOTYPED else _COLUMNS_OF_MANY):
        journal.progress("sampling H's diagonal")
        x = genotyped.g.sample(rng, span.stop - span.start)
        y = genotyped.a22.sample(rng, span.stop - span.start)
        yield (x + y) / draws, x - y


def _h_diagonal(genotyped: GenotypedPart, products: Iterable[_Product]) -> Floats:
    a = genotyped.a
    is_ancestor = with_ancestors(a.known, np.append(genotyped.levels, np.arange(a.metafounder_count)))
    parents_of_others = np.where(is_ancestor[:, None], -1, a.known)
    pairs = np.where(is_ancestor[:, None], np.arange(a.size)[:, None], a.known)
    has_pair = (pairs >= 0).all(1)

    is_other_parent = ~is_ancestor & (np.bincount(a.known.ravel() + 1, minlength=a.size + 1)[1:] > 0)
    imputed = np.append(np.flatnonzero(is_ancestor), np.flatnonzero(is_other_parent))
    row_of = places(imputed, a.size)
    entries = _entries(genotyped, row_of[parents_of_others[imputed]], row_of[pairs[has_pair]], products)

    change = np.zeros((a.size, 1))
    change[has_pair, 0] = np.where(is_ancestor[has_pair], entries, entries / 2)
    change[genotyped.levels, 0] = genotyped.g.diagonal() - genotyped.a22.diagonal()
    pass_down(parents_of_others, change, 0.25)
    return a.diagonal + change[:, 0]


def _entries(genotyped: GenotypedPart, parents: Indices, pairs: Indices, products: Iterable[_Product]) -> Floats:
    """D for these pairs of rows. The rows begin with the animals of ``a22.a``, and the others have ``parents``."""
    a22 = genotyped.a22

    def impute(u2: Floats) -> Floats:
        u = np.zeros((len(parents), u2.shape[1]))
        u[a22.genotyped] = a22.solve(np.ascontiguousarray(u2))
        u[: a22.a.size] = a22.a.multiply(u[: a22.a.size])
        pass_down(parents, u, 0.5)
        return u

    def of_columns(product: _Product) -> Floats:
        some = np.zeros(len(pairs))
        _add_products(pairs, impute(product[0]), impute(product[1]), some)
        return some

    a22.prepare()
    at_once = max(_MOST_IMPUTED // (_COLUMNS_A_PASS * len(parents)), 1)
    entries = np.zeros(len(pairs))
    for u, v in products:
        passes = [(u[:, span], v[:, span]) for span in spans(u.shape[1], _COLUMNS_A_PASS)]
        for some in spans(len(passes), at_once):
            entries += np.sum(parallel(of_columns, passes[some], len(parents) >= _WORTH_THREADS), axis=0)
    return entries


@kernel
def _add_products(pairs: Indices, left: Floats, right: Floats, entries: Floats) -> None:
    """Add each pair's entry of (L R' + R L') / 2."""
    columns = left.shape[1]
    for k in range(len(pairs)):
        first = pairs[k, 0] * columns
        second = pairs[k, 1] * columns
        total = 0.0
        for c in range(columns):
            total += at(left, first)[c] * at(right, second)[c] + at(left, second)[c] * at(right, first)[c]
        entries[k] += total / 2
