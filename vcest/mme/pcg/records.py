"""Passes over the records, from unknowns to fitted values and from weighted residuals back to the equations.

The records are sorted by their animal's row, and taken in chunks that stay in the cache. A vector of unknowns begins
with a few spare rows, which stand for the level of a record that has none.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from vcest.kernels.jit import kernel
from vcest.kernels.pointers import at
from vcest.kernels.vectors import add, add_scaled, load, scaled, store, zeros
from vcest.linalg.krylov import LEAST_SHARE
from vcest.mme.blocks import Block
from vcest.mme.pcg.workspace import Workspace
from vcest.model.residuals.base import InverseTable
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.threads import parallel, shares

_CHUNK = 2048  # values of records, over traits and lanes
_MOST_COPIES = 8  # of the sums, one for each thread


class Placed(NamedTuple):
    """Where an effect's levels lie in a vector of unknowns."""

    block: Block
    start: int
    row_of: Indices  # of each level; row i begins at ``start + i * block.rank``


class Entries(NamedTuple):
    """The design as kernels take it. An *entry* links one trait of a record to one unknown of one term's level."""

    first_unknown: Indices  # terms by records
    covariates: Floats  # any number of rows by records
    term: Indices
    covariate: Indices  # -1 for ones
    trait: Indices
    offset: Indices  # from the level's first unknown
    weight: Floats


class _Span(NamedTuple):
    """One effect's unknowns and terms."""

    unknowns: slice
    terms: slice


@dataclass(frozen=True)
class Design:
    """The columns of W for some effects, whose unknowns lie in a vector of this ``size``."""

    entries: Entries
    spans: list[_Span]
    size: int

    @classmethod
    def of(cls, effects: Sequence[Placed], size: int, order: Indices) -> "Design":
        """With the records in this order."""
        terms = [(placed, term) for placed in effects for term in placed.block.effect.terms]
        first_unknown = np.empty((len(terms), len(order)), np.int32 if size < 1 << 31 else np.int64)
        covariates = np.empty((sum(term.values.shape[1] for _, term in terms if term.values is not None), len(order)))
        table = []
        weights = []
        first_covariate = 0
        for number, (placed, term) in enumerate(terms):
            of_level = np.append(placed.start + placed.row_of.astype(np.int64) * placed.block.rank, 0)
            first_unknown[number] = of_level.astype(first_unknown.dtype)[term.level[order]]
            for (coefficient, trait), component in np.ndenumerate(term.component):
                covariate = -1 if term.values is None else first_covariate + coefficient
                for offset in np.flatnonzero(placed.block.basis[component]) if component >= 0 else ():
                    table.append((number, covariate, trait, offset))
                    weights.append(placed.block.basis[component, offset])
            if term.values is not None:
                covariates[first_covariate : first_covariate + term.values.shape[1]] = term.values[order].T
                first_covariate += term.values.shape[1]
        of_term, of_covariate, of_trait, offsets = np.ascontiguousarray(np.array(table, np.int64).reshape(-1, 4).T)
        entries = Entries(first_unknown, covariates, of_term, of_covariate, of_trait, offsets, np.array(weights, float))
        return cls(entries, _spans(effects), size)


def _spans(effects: Sequence[Placed]) -> list[_Span]:
    spans = []
    first_term = 0
    for placed in effects:
        stop = placed.start + (int(placed.row_of.max(initial=0)) + 1) * placed.block.rank
        terms = len(placed.block.effect.terms)
        spans.append(_Span(slice(placed.start, stop), slice(first_term, first_term + terms)))
        first_term += terms
    return spans


class _Sums:
    """Where each thread adds up W'r. The first adds to the product itself.

    So do the others for an effect of which no two have a level in common. For the rest they have copies of their own.
    """

    def __init__(self, design: Design, cuts: list[slice], space: Workspace) -> None:
        self.copies = [space.array((self, thread), design.size) for thread in range(1, len(cuts))]
        is_apart = np.zeros(len(design.entries.first_unknown), bool)
        self._shared = []
        for span in design.spans:
            is_apart[span.terms] = _lie_apart(design.entries.first_unknown[span.terms], cuts)
            if not is_apart[span.terms].all():
                self._shared.append(span.unknowns)
        self.is_direct = is_apart[design.entries.term]

    def collect(self, product: Floats) -> None:
        """Add the copies to the product, and clear them."""
        rows = [
            slice(unknowns.start + cut.start, unknowns.start + cut.stop)
            for unknowns in self._shared
            for cut in shares(unknowns.stop - unknowns.start, 1 + LEAST_SHARE // product.shape[1])
        ]

        def move(span: slice) -> None:
            for copy in self.copies:
                _move(copy[span].reshape(-1), product[span].reshape(-1))

        parallel(move, rows, worthwhile=len(rows) > len(self._shared))


def _lie_apart(first_unknown: Indices, cuts: list[slice]) -> bool:
    """Whether each thread's levels are all after those of the threads before it."""
    highest = 0
    for cut in cuts if len(cuts) > 1 else ():
        unknowns = first_unknown[:, cut]
        if unknowns.min(where=unknowns > 0, initial=highest + 1) <= highest:
            return False
        highest = max(highest, int(unknowns.max(initial=0)))
    return True


class RecordProducts:
    """The sorted records with their R^-1. ``key`` is what they are sorted by: threads do not part equal ones."""

    def __init__(self, r_inverse: InverseTable, order: Indices, key: Indices) -> None:
        self._r_inverse = InverseTable(r_inverse.matrices, r_inverse.pattern[order], r_inverse.weight[order])
        self._key = key
        self._traits = r_inverse.matrices.shape[1]

    def _cuts(self, lanes: int) -> list[slice]:
        count = len(self._key)
        least = 1 + LEAST_SHARE // (8 * self._traits * lanes)
        starts = [int(np.searchsorted(self._key, self._key[cut.start])) for cut in shares(count, least, _MOST_COPIES)]
        return [slice(start, stop) for start, stop in zip(starts, [*starts[1:], count])]

    def transfer(
        self, source: Design, x: Floats, target: Design, product: Floats, space: Workspace, adds_to_last: bool = False
    ) -> None:
        """Add the target's W' R^-1 times the fitted values to ``product``.

        Those are the source's W x, and with ``adds_to_last`` also the fitted values of the last pass.
        """
        lanes = space.lanes
        cuts = space.kept((self, "cuts"), lambda: self._cuts(lanes))
        sums = space.kept((self, id(target)), lambda: _Sums(target, cuts, space))
        fitted = space.array((self, "fitted"), len(self._key), self._traits)
        chunk = max(_CHUNK // (self._traits * lanes), 1)
        weighted = space.array((self, "weighted"), len(cuts), chunk + 8, self._traits)
        run = _kernel(lanes)

        def share(thread: int) -> None:
            copy = sums.copies[thread - 1] if thread else product
            arrays = (source.entries, x, fitted, self._r_inverse, weighted[thread], target.entries, sums.is_direct)
            run(*arrays, product, copy, cuts[thread].start, cuts[thread].stop, chunk, adds_to_last)

        parallel(share, range(len(cuts)))
        sums.collect(product)


@kernel
def _move(source: Floats, total: Floats) -> None:
    for i in range(len(source)):
        total[i] += source[i]
        source[i] = 0


@cache
def _kernel(lanes: int) -> Callable[..., None]:
    @kernel
    def fit(entries: Entries, x: Floats, fitted: Floats, first: int, count: int) -> None:
        """Add W x to these records' fitted values."""
        records, traits, _ = fitted.shape
        for entry in range(len(entries.term)):
            unknown = at(entries.first_unknown, entries.term[entry] * records + first)
            offset = entries.offset[entry]
            place = first * traits + entries.trait[entry]
            has_covariate = entries.covariate[entry] >= 0
            covariate = at(entries.covariates, max(entries.covariate[entry], 0) * records + first)
            weight = entries.weight[entry]
            for i in range(count):
                factor = weight * covariate[i] if has_covariate else weight
                total = at(fitted, (place + i * traits) * lanes)
                value = load(at(x, (unknown[i] + offset) * lanes), lanes)
                store(total, add_scaled(load(total, lanes), factor, value))

    @kernel
    def weigh(r_inverse: InverseTable, fitted: Floats, weighted: Floats, first: int, count: int) -> None:
        traits = fitted.shape[1]
        pattern = at(r_inverse.pattern, first)
        weight = at(r_inverse.weight, first)
        for a in range(traits):
            for b in range(traits):
                entries = at(r_inverse.matrices, a * traits + b)
                for i in range(count):
                    total = at(weighted, (i * traits + a) * lanes)
                    factor = weight[i] * entries[pattern[i] * traits * traits]
                    value = load(at(fitted, ((first + i) * traits + b) * lanes), lanes)
                    store(total, add_scaled(load(total, lanes) if b else zeros(lanes), factor, value))

    @kernel
    def add_up(entries: Entries, entry: int, weighted: Floats, product: Floats, first: int, count: int) -> None:
        """One entry's share of W'r. If all the records have one level, their sum is kept in a register."""
        records = entries.first_unknown.shape[1]
        traits = weighted.shape[1]
        unknown = at(entries.first_unknown, entries.term[entry] * records + first)
        offset = entries.offset[entry]
        trait = entries.trait[entry]
        has_covariate = entries.covariate[entry] >= 0
        covariate = at(entries.covariates, max(entries.covariate[entry], 0) * records + first)
        weight = entries.weight[entry]
        differences = 0
        for i in range(count):
            differences |= unknown[i] ^ unknown[0]
        if differences:
            for i in range(count):
                factor = weight * covariate[i] if has_covariate else weight
                place = at(product, (unknown[i] + offset) * lanes)
                value = load(at(weighted, (i * traits + trait) * lanes), lanes)
                store(place, add_scaled(load(place, lanes), factor, value))
            return
        total = zeros(lanes)
        for i in range(count):
            factor = weight * covariate[i] if has_covariate else weight
            total = add(total, scaled(factor, load(at(weighted, (i * traits + trait) * lanes), lanes)))
        place = at(product, (unknown[0] + offset) * lanes)
        store(place, add(load(place, lanes), total))

    @kernel
    def run(
        source: Entries,
        x: Floats,
        fitted: Floats,
        r_inverse: InverseTable,
        weighted: Floats,
        target: Entries,
        is_direct: Indices,
        product: Floats,
        copy: Floats,
        start: int,
        stop: int,
        chunk: int,
        adds_to_last: bool,
    ) -> None:
        size = fitted.shape[1] * lanes
        for first in range(start, stop, chunk):
            count = min(chunk, stop - first)
            if not adds_to_last:
                for i in range(count * size):
                    at(fitted, first * size)[i] = 0
            fit(source, x, fitted, first, count)
            weigh(r_inverse, fitted, weighted, first, count)
            for entry in range(len(target.term)):
                add_up(target, entry, weighted, product if is_direct[entry] else copy, first, count)

    return run
