"""Each record's share of the coefficient matrix, in batches.

An ordinary record touches one level of each term. A record on a level that a singular relationship
derives from others touches all of that group's unknowns; such *heavy* records are multiplied densely.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vcest.linalg.entries import PanelMatrix
from vcest.mme.equations import Block, Equations
from vcest.model.design import Term
from vcest.runtime.arrays import CHUNK, Array, places, spans


@dataclass(frozen=True)
class Slot:
    """A term's place in the equations."""

    block: Block
    term: Term
    unknown: Array  # each record's unknown level, or -1
    derived: Array | None  # each record's row of the loadings, or -1


@dataclass(frozen=True)
class Batch:
    records: Array
    rows: list[Array]  # for each slot, its design (records, traits, rank)
    covariances: list[Array]  # for each slot, of the fitted values with its level's unknowns; the same shape


class Elements:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.slots = [_slot(block, term) for block in equations.blocks if block.rank for term in block.effect.terms]
        heavy = np.zeros(len(equations.model.observations.y), bool)
        for slot in self.slots:
            if slot.derived is not None:
                heavy |= slot.derived >= 0
        self.light, self.heavy = np.flatnonzero(~heavy), np.flatnonzero(heavy)

    @cached_property
    def reach(self) -> list[tuple[Block, Array]]:
        """The unknown levels that the heavy records touch, which together form a clique."""
        reach = []
        for block in self.equations.blocks:
            slots = [slot for slot in self.slots if slot.block is block]
            if slots and len(self.heavy):
                levels = np.unique(np.concatenate([slot.unknown[self.heavy] for slot in slots]))
                reach.append((block, levels[levels >= 0] if slots[0].derived is None else np.arange(block.size)))
        return reach

    def add_to(self, matrix: PanelMatrix) -> None:
        """Add W' R^-1 W."""
        weights = self.equations.residuals.blocks
        for records, numbers, rows in self._light_batches():
            design = np.concatenate(rows, axis=2)
            matrix.add(numbers, numbers, _product(design.transpose(0, 2, 1), _product(weights(records), design)))
        if len(self.heavy):
            total = np.zeros((len(self._clique),) * 2)
            for records, design, _, _ in self._heavy_batches():
                total += np.tensordot(design, weights(records) @ design, ([0, 1], [0, 1]))
            matrix.add_kronecker(self._clique[:, None], total, np.ones((1, 1)))

    def covariances(self, inverse: PanelMatrix) -> Iterator[Batch]:
        """W C^-1 at the unknowns of each record's own levels, from the selected inverse."""
        ends = np.cumsum([slot.block.rank for slot in self.slots])
        for records, numbers, rows in self._light_batches():
            product = _product(np.concatenate(rows, axis=2), inverse.take(numbers, numbers))
            yield Batch(records, rows, np.split(product, ends[:-1], axis=2))
        if len(self.heavy):
            dense = inverse.take_dense(self._clique)
            for records, design, rows, mixes in self._heavy_batches():
                product = np.tensordot(design, dense, 1)
                shares = [
                    np.einsum(
                        "ntjr,nj->ntr", product[:, :, span].reshape(*row.shape[:2], mix.shape[1], row.shape[2]), mix
                    )
                    for row, (span, mix) in zip(rows, mixes)
                ]
                yield Batch(records, rows, shares)

    def _light_batches(self) -> Iterator[tuple[Array, Array, list[Array]]]:
        width = sum(slot.block.rank for slot in self.slots)
        for span in spans(len(self.light) if width else 0, CHUNK // 8 // max(width, 1) ** 2):
            records = self.light[span]
            numbers = np.hstack([slot.block.numbers(slot.unknown[records]) for slot in self.slots])
            yield records, numbers, [slot.term.rows(records, slot.block.basis) for slot in self.slots]

    @cached_property
    def _clique(self) -> Array:
        return np.concatenate([block.numbers(levels).ravel() for block, levels in self.reach])

    def _heavy_batches(self) -> Iterator[tuple[Array, Array, list[Array], list[tuple[slice, Array]]]]:
        """The records, their design on the clique, and for each slot its rows, its columns and its mix of levels."""
        traits, width = len(self.equations.model.traits), len(self._clique)
        for span in spans(len(self.heavy), max(CHUNK // width, 512) // traits):
            records, start, rows, mixes = self.heavy[span], 0, [], []
            design = np.zeros((len(records), traits, width))
            for block, levels in self.reach:
                columns = slice(start, start := start + len(levels) * block.rank)
                for slot in (slot for slot in self.slots if slot.block is block):
                    mix, row = _mix(slot, records, levels), slot.term.rows(records, block.basis)
                    design[:, :, columns] += np.einsum("nj,ntr->ntjr", mix, row).reshape(len(records), traits, -1)
                    rows.append(row)
                    mixes.append((columns, mix))
            yield records, design, rows, mixes


def _slot(block: Block, term: Term) -> Slot:
    precision, count = block.precision, len(block.effect.levels)
    if precision is None or not len(precision.derived):
        return Slot(block, term, term.level, None)
    return Slot(block, term, places(precision.free, count)[term.level], places(precision.derived, count)[term.level])


def _mix(slot: Slot, records: Array, levels: Array) -> Array:
    """How each record's level is made of the unknown ``levels``."""
    mix = (slot.unknown[records, None] == levels).astype(float)
    if slot.derived is not None and slot.block.precision:
        derived = slot.derived[records]
        mix[derived >= 0] = slot.block.precision.loadings[derived[derived >= 0]]
    return mix


def _product(a: Array, b: Array) -> Array:
    """Of stacks of small matrices."""
    return a * b if a.shape[2] == 1 else a @ b
