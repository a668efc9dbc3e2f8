"""The equations as the iteration has them: their parts in one vector, with the fixed effects absorbed.

*Outer* vectors are those of ``Equations``, as equations by lanes.
"""

import numpy as np

from vcest.mme.blocks import Block, RandomBlock
from vcest.mme.equations import Equations
from vcest.mme.information import information_blocks
from vcest.mme.pcg.absorbed import absorb_fixed
from vcest.mme.pcg.animals import PedigreePart, RegularPart
from vcest.mme.pcg.apy import ApyPart
from vcest.mme.pcg.coarse import Coarse
from vcest.mme.pcg.companions import Companion, eliminate_companions
from vcest.mme.pcg.marker_form import MarkerFormPart
from vcest.mme.pcg.markers import SnpPart
from vcest.mme.pcg.parts import GeneralPart, IndependentPart, Part
from vcest.mme.pcg.records import Design, RecordProducts
from vcest.mme.pcg.workspace import Workspace, assign
from vcest.relationships.genomic import MarkerEffects
from vcest.relationships.inverses import PedigreeInverse
from vcest.relationships.single_step.inverses import MarkerInverse, RegularInverse
from vcest.runtime.arrays import Floats, Indices, Mask, aligned_zeros


class System:
    """An effect whose unknowns are all held at zero has no part."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        is_free = np.ones(equations.size, bool)
        is_free[equations.dropped] = False
        self._absorbed = absorb_fixed(equations, is_free)
        absorbed = self._absorbed.blocks if self._absorbed else []
        fixed = [block for block in equations.fixed if block not in absorbed and _has_free(block, is_free)]
        random = [block for block in equations.random if _has_free(block, is_free)]

        related_blocks = [block for block in random if not block.effect.is_independent]
        related = [_related_part(block) for block in related_blocks]
        order, key = _record_order(related_blocks, related, len(equations.response))
        independent: list[Part] = [
            IndependentPart(block, _rows_by_first_record(block, order))
            for block in random
            if block.effect.is_independent
        ]
        self.parts = [Part(block, _rows_by_first_record(block, order), block.size) for block in fixed]
        self.parts += [*independent, *related]
        self._spare = max((part.block.rank for part in self.parts), default=1)
        self.size = self._spare
        for part in self.parts:
            part.start = self.size
            self.size = part.stop

        self._records = RecordProducts(equations.residuals.inverse_table(), order, key)
        self._design = Design.of([part.placed for part in self.parts], self.size, order)
        if self._absorbed:
            self._absorbed_design = Design.of(self._absorbed.placed, self._absorbed.size, order)
        self._companions = self._prepare_parts(related, independent, is_free)
        corrections = [Coarse(part, self._data_times, self.size) for part in related]
        self._corrections = [coarse for coarse in corrections if coarse.count]

    def _prepare_parts(
        self, related: list[Part], independent: list[Part], is_free: Mask
    ) -> dict[Part, list[Companion]]:
        """Returns the companions of the first related effect that takes any."""
        residuals = self.equations.residuals
        information = {part: information_blocks(part.block, residuals) for part in self.parts}
        companions = {}
        for host in [part for part in related if part.takes_companions][:1]:
            companions[host] = eliminate_companions(host, independent, information, residuals)
        for part in self.parts:
            part.prepare(information.pop(part), part.block.of(is_free[:, None])[:, :, 0])
        return companions

    @property
    def works_in_single_precision(self) -> bool:
        return any(part.works_in_single_precision for part in self.parts)

    # From outer vectors, and back.

    def unknowns(self, outer: Floats) -> Floats:
        x = aligned_zeros((self.size, outer.shape[1]))
        for part in self.parts:
            part.set_unknowns(part.block.of(outer), part.of(x))
        return x

    def restore_ties(self, x: Floats) -> None:
        """In double precision."""
        for part in self.parts:
            if part.works_in_single_precision:
                part.set_unknowns(part.outer_unknowns(part.of(x)), part.of(x))

    def outer_unknowns(self, x: Floats, outer_right: Floats, space: Workspace) -> Floats:
        """With the absorbed effects solved for."""
        outer = np.zeros(outer_right.shape)
        for part in self.parts:
            part.block.of(outer)[:] = part.outer_unknowns(part.of(x))
        if self._absorbed:
            outer[self._absorbed.equations] = self._absorbed_unknowns(x, outer_right, space)[self._absorbed.spare :]
        return outer

    # The equations.

    def _absorbed_unknowns(self, x: Floats, outer_right: Floats | None, space: Workspace) -> Floats:
        """C11^-1 (r1 - C12 x), where r1 is zero if there is no right side."""
        assert self._absorbed
        b = space.array("absorbed", self._absorbed.size)
        b[:] = 0
        self._records.transfer(self._design, x, self._absorbed_design, b, space)
        spare = self._absorbed.spare
        right = -b[spare:] if outer_right is None else outer_right[self._absorbed.equations] - b[spare:]
        b[spare:] = self._absorbed.solve(right)
        b[:spare] = 0
        return b

    def _add_data(self, x: Floats, outer_right: Floats | None, product: Floats, space: Workspace) -> None:
        """Add W2' R^-1 (W2 x + W1 b), with the absorbed effects b solved for."""
        if self._absorbed:
            b = self._absorbed_unknowns(x, outer_right, space)
            self._records.transfer(self._absorbed_design, b, self._design, product, space, adds_to_last=True)
        else:
            self._records.transfer(self._design, x, self._design, product, space)
        product[: self._spare] = 0

    def _data_times(self, x: Floats, space: Workspace) -> Floats:
        product = space.array("product", self.size)
        assign(product, 0)
        self._add_data(x, None, product, space)
        return product

    def multiply(self, x: Floats, space: Workspace, outer_right: Floats | None = None, is_zero: bool = False) -> Floats:
        """(C22 - C21 C11^-1 C12) x, in the workspace. With a right side, C21 C11^-1 r1 is added.

        If x ``is_zero``, the priors' products are spared.
        """
        product = space.array("product", self.size)
        if is_zero:
            assign(product, 0)
        else:
            for part in self.parts:
                part.multiply_prior(part.g0_inverse, part.of(x), part.of(product), space)
        self._add_data(x, outer_right, product, space)
        for part in self.parts:
            part.move_residual(part.of(product))
        return product

    def find_residual(self, x: Floats, outer_right: Floats, residual: Floats, space: Workspace) -> None:
        """Overwrite ``residual``, in double precision."""
        residual[:] = 0
        for part in self.parts:
            part.set_right_side(part.block.of(outer_right), part.of(residual))
        is_zero = not x.any()
        residual -= self.multiply(x, space, outer_right, is_zero)
        if not is_zero:  # the prior's large terms cancel only on the unknowns
            for part in self.parts:
                part.settle_residual(part.of(residual))

    # The preconditioner.

    def precondition(self, residual: Floats, space: Workspace) -> Floats:
        """M^-1 r, in the workspace. The residual may be moved along the ties."""
        z = space.array("z", self.size)
        for part in self.parts:
            on_levels = part.of(residual)[: part.level_rows]
            companions = self._companions.get(part, [])
            if companions:
                with_companions = space.array("with companions", part.level_rows, part.block.rank)
                with_companions[:] = on_levels
                on_levels = with_companions
            for companion in companions:
                companion.pass_on(residual, on_levels)
            part.precondition(part.of(residual), on_levels, part.of(z), space)
            for companion in companions:
                companion.follow(part.of(z), z)
        for coarse in self._corrections:
            coarse.correct(residual, z)
        return z


def _has_free(block: Block, is_free: Mask) -> bool:
    return bool(is_free[block.start : block.stop].any())


def _related_part(block: RandomBlock) -> Part:
    match block.k_inverse:
        case MarkerInverse():
            return MarkerFormPart(block)
        case RegularInverse(held_apy=held_apy):
            return ApyPart(block) if held_apy else RegularPart(block)
        case PedigreeInverse():
            return PedigreePart(block)
        case MarkerEffects():
            return SnpPart(block)
        case _:
            return GeneralPart(block)


def _record_order(blocks: list[RandomBlock], related: list[Part], records: int) -> tuple[Indices, Indices]:
    """The records by the rows of their animals in the first related effect, and those rows."""
    if not related:
        return np.arange(records), np.arange(records)
    rows = np.append(related[0].row_of, 0)[blocks[0].effect.direct_term.level].astype(np.int64)
    key, order = np.divmod(np.sort(rows * records + np.arange(records)), records)
    return order, key.astype(np.int32)


def _rows_by_first_record(block: Block, order: Indices) -> Indices:
    """Rows for an effect's levels, in the order in which the sorted records first have them."""
    first_record = np.full(block.size + 1, len(order))
    first_record[block.effect.terms[0].level[order[::-1]]] = np.arange(len(order))[::-1]
    row_of = np.empty(block.size, np.int32)
    row_of[np.argsort(first_record[:-1], kind="stable")] = np.arange(block.size)
    return row_of
