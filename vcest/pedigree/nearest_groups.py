"""Finding a base population, a group or a metafounder, for an unknown parent to which the pedigree gives none.

Without one, the parent counts as zero. Beside fixed groups that is a group of its own, which a single record then sets.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from vcest.kernels.jit import kernel
from vcest.pedigree.pedigree import Pedigree
from vcest.runtime.arrays import Floats, Indices, Mask

_FEWEST_USES = 20
"""A base population that stands for fewer parents, such as that of one import, is passed on to no one else."""
_FADING = 0.05  # of a vote, with each generation between an animal and the base population


def base_populations(pedigree: Pedigree) -> Indices:
    """The numbers of the metafounders, or of the groups."""
    return np.concatenate([np.arange(len(pedigree.gamma)), np.arange(pedigree.size, len(pedigree.ids))])


@dataclass(frozen=True)
class NearestGroups:
    """For each animal and side (sire, dam): the base population that an unknown parent there would likely have."""

    group: Indices  # -1 where no ancestor has one
    weight: Floats  # 1 if the animal itself has it, and less for each generation further up

    @classmethod
    def of(cls, pedigree: Pedigree) -> "NearestGroups":
        uses = np.bincount(pedigree.parent.ravel() + 1, minlength=len(pedigree.ids) + 1)[1:]
        candidates = base_populations(pedigree)
        is_usual = np.zeros(len(pedigree.ids) + 1, bool)  # an unknown parent looks up the last
        is_usual[candidates] = uses[candidates] >= max(min(_FEWEST_USES, uses[candidates].max()), 1)
        group = np.where(is_usual[pedigree.parent], pedigree.parent, -1)
        if pedigree.upg_if_pruned is not None:
            group = np.where((group < 0) & is_usual[pedigree.upg_if_pruned], pedigree.upg_if_pruned, group)
        group = group.astype(np.int32)
        weight = (group >= 0).astype(float)
        _inherit(np.ascontiguousarray(pedigree.known), group, weight)
        return cls(group, weight)

    def by_vote(self, animals: Indices, classes: Indices, class_count: int) -> Indices:
        """Classes by sides: the base population that most of these animals in each class have; -1 if none has any."""
        chosen = np.full((class_count, 2), -1, np.int32)
        for side in range(2):
            votes = self.group[animals, side] >= 0
            groups, column = np.unique(self.group[animals[votes], side], return_inverse=True)
            if len(groups):
                weights = self.weight[animals[votes], side]
                tally = sparse.csr_array((weights, (classes[votes], column)), (class_count, len(groups)))
                chosen[:, side] = np.where(tally.sum(axis=1) > 0, groups[tally.argmax(axis=1)], -1)
        return chosen


@kernel
def _inherit(parent: Indices, group: Indices, weight: Floats) -> None:
    """From the oldest, an animal without a group takes that of the parent to which one is nearer."""
    for animal in range(len(parent)):
        for side in range(2):
            for known in parent[animal]:
                if known >= 0 and _FADING * weight[known, side] > weight[animal, side]:
                    group[animal, side] = group[known, side]
                    weight[animal, side] = _FADING * weight[known, side]


def without_links(pedigree: Pedigree, links: Indices) -> Pedigree:
    """``links`` are rows of an animal and a side. Each such parent becomes unknown, with a group if there are any."""
    if not len(links):
        return pedigree
    is_cut = np.zeros(pedigree.parent.shape, bool)
    is_cut[tuple(links.T)] = True
    stand_in = -1 if pedigree.upg_if_pruned is None else pedigree.upg_if_pruned
    return with_nearest_groups(replace(pedigree, parent=np.where(is_cut, stand_in, pedigree.parent)), is_cut)


def with_nearest_groups(pedigree: Pedigree, is_cut: Mask) -> Pedigree:
    """With a base population for the parents that were made unknown. ``is_cut`` is animals by (sire, dam).

    It is the nearest among the animal's other ancestors, or else the commonest.
    """
    lacks_group = is_cut & (pedigree.parent < 0)
    if not lacks_group.any() or not len(base_populations(pedigree)):
        return pedigree
    nearest = NearestGroups.of(pedigree)
    commonest = nearest.by_vote(np.arange(pedigree.size), np.zeros(pedigree.size, np.int32), 1)
    groups = np.where(nearest.group >= 0, nearest.group, commonest)
    return replace(pedigree, parent=np.where(lacks_group, groups, pedigree.parent).astype(np.int32))
