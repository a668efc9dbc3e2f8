"""A numbering of the animals in which a pass over the pedigree reads and writes memory nearly in order.

A *stage* holds the animals that have equally many generations of descendants, so none is another's parent. Within a
stage the sires come first, since they are few and each is wanted all the time. The others follow their dams' order.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vcest.kernels.jit import kernel
from vcest.pedigree.a_matrix import AMatrix
from vcest.pedigree.order import with_ancestors
from vcest.runtime.arrays import Floats, Indices, Mask


class Stage(NamedTuple):
    start: int
    stop: int


@dataclass(frozen=True)
class StagedPedigree:
    """Each animal and unknown-parent group (UPG) has a *row*, after those of its parents.

    Row 0 is the unknown parent, whose values are zero. A UPG is a founder with a precision of zero.
    """

    row_of: Indices  # of each animal and UPG
    parent: Indices  # rows by (sire, dam)
    precision: Floats  # 1 / d for each row, with the metafounders as if they were independent
    stages: list[Stage]
    parent_rows: int  # no later row is a parent
    ancestor_rows: int  # the first rows are the chosen animals, their ancestors and the base populations

    @classmethod
    def of(cls, a: AMatrix, chosen: Indices | None = None) -> "StagedPedigree":
        levels = a.size + a.upg_count
        parent = np.full((levels, 2), -1, np.int32)
        parent[: a.size] = a.parent
        comes_later = np.ones(levels, bool)
        if chosen is not None:
            comes_later[: a.size] = ~with_ancestors(a.known, chosen)
            comes_later[a.base_populations] = False
        height = np.zeros(levels, np.int32)
        _count_generations_below(parent, comes_later, height)
        stage_of = np.where(comes_later, 2 * height.max() + 1 - height, height.max() - height)
        row_of, stages = _number_by_stage(parent, stage_of)

        parent_of_row = np.zeros((levels + 1, 2), np.int32)
        parent_of_row[row_of[:-1]] = row_of[parent]
        precision = np.zeros(levels + 1)
        precision[row_of[: a.size]] = 1 / a.diagonal_d
        ancestor_rows = 1 + int((~comes_later).sum())
        return cls(row_of[:-1], parent_of_row, precision, stages, int(parent_of_row.max()) + 1, ancestor_rows)

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.parent)

    def of_ancestors(self) -> "StagedPedigree":
        """The first ``ancestor_rows`` by themselves."""
        rows = self.ancestor_rows
        stages = [stage for stage in self.stages if stage.stop <= rows]
        parent_rows = int(self.parent[:rows].max()) + 1
        return StagedPedigree(self.row_of, self.parent[:rows], self.precision[:rows], stages, parent_rows, rows)


def _number_by_stage(parent: Indices, stage_of: Indices) -> tuple[Indices, list[Stage]]:
    """Each level's row, with a last 0 for the unknown parent, and the stages."""
    levels = len(parent)
    is_sire = np.zeros(levels + 1, bool)
    is_sire[parent[:, 0]] = True
    row_of = np.zeros(levels + 1, np.int32)
    counts = np.bincount(stage_of)
    key_type = np.uint16 if len(counts) < 1 << 16 else np.int64  # 16 bits are sorted in linear time
    by_stage = np.argsort(stage_of.astype(key_type), kind="stable")
    stages = []
    start = 1
    for count in counts[counts > 0].tolist():
        members = by_stage[start - 1 : start - 1 + count]
        dam_rows = row_of[parent[members, 1]] + np.where(is_sire[members], 0, levels + 1)
        # One sort of the key and the level together is several times faster than finding the order.
        members = np.sort(dam_rows * levels + members) % levels
        row_of[members] = np.arange(start, start + count)
        stages.append(Stage(start, start + count))
        start += count
    return row_of, stages


@kernel
def _count_generations_below(parent: Indices, comes_later: Mask, height: Indices) -> None:
    """Only descendants that are on the same side of ``comes_later`` count."""
    for animal in range(len(parent) - 1, -1, -1):
        for side in range(2):
            above = parent[animal, side]
            if above >= 0 and comes_later[above] == comes_later[animal]:
                height[above] = max(height[above], height[animal] + 1)
