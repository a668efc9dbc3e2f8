"""The unknown-parent groups' part of a prediction, Q g.

Q comes from the pedigree as it is now, and g from the solutions.txt beside the marker effects. The effects' intercept
holds the mean of Q g over the evaluation's genotyped animals, which their column ``groups_mean`` states.
"""

from functools import cached_property

import numpy as np

from vcest.inputs.files import Files
from vcest.io.tables.table import Table
from vcest.io.tables.text import MISSING, Text, first_few, lookup
from vcest.model.design import Component
from vcest.params.schema import Parameters
from vcest.pedigree.order import with_ancestors
from vcest.pedigree.passes import pass_down
from vcest.pedigree.pedigree import Pedigree
from vcest.results.solutions_file import SolutionsFile
from vcest.runtime import journal
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import InputError, counted
from vcest.store.folder import summary_of


class GroupShares:
    """For the animals ``ids``, with ``effects`` a markers.txt."""

    def __init__(self, parameters: Parameters, files: Files, effects: Table, ids: Text) -> None:
        self._parameters = parameters
        self._files = files
        self._effects = effects
        self._ids = ids
        self._has_groups = bool(parameters.pedigree and parameters.pedigree.groups.are_defined)

    def beyond_intercept(self, row: int) -> Floats:
        """Q g less its mean in the evaluation, for the component on this row of the effects; zeros without groups."""
        name, term, trait = (self._effects.text(key)[row].as_py() for key in ("group", "term", "trait"))
        if self._effects.find("groups_mean") is None:
            self._warn_of_earlier_version(name)
            return np.zeros(len(self._ids))
        mean = self._effects.numbers("groups_mean", MISSING)[row]
        if np.isnan(mean):
            return np.zeros(len(self._ids))
        return self._q_times_g(name, Component(term, trait), mean) - mean

    def _warn_of_earlier_version(self, name: str) -> None:
        spec = self._parameters.random.get(name)
        if self._has_groups and spec and spec.relationship.kind == "single_step":
            journal.warn(
                f"{self._effects.path} is from a version that did not save the unknown-parent groups' part, so the "
                "predictions lack it and do not rank animals of different groups. Run blup again."
            )

    @cached_property
    def _solutions(self) -> SolutionsFile:
        path = self._effects.path.with_name("solutions.txt")
        if not path.exists():
            raise InputError(
                f"{path}: no such file. The evaluation has unknown-parent groups, whose effects predict reads there. "
                f"Copy it beside {self._effects.path.name}, from the same run."
            )
        if summary_of(path) != summary_of(self._effects.path):
            raise InputError(
                f"{path} is not from the run that wrote {self._effects.path.name}, so its unknown-parent groups do "
                "not go with those marker effects. Run blup again, with blup.marker_effects."
            )
        return SolutionsFile(path)

    @cached_property
    def _whole_pedigree(self) -> Pedigree:
        if not self._has_groups:
            raise InputError(
                f"{self._parameters.where('pedigree')}: {self._effects.path} is from an evaluation with "
                "unknown-parent groups. Give the pedigree and pedigree.groups as that had them."
            )
        return self._files.parentage

    def _as_evaluated(self, name: str, component: Component) -> Pedigree:
        """The pedigree cut where the evaluation cut it, with the new animals' ancestors to the same depth."""
        pedigree = self._whole_pedigree
        assert self._parameters.pedigree
        depth = self._parameters.pedigree.depth
        if depth is None:
            return pedigree
        animals = pedigree.ids[: pedigree.size]
        is_kept = np.isfinite(self._solutions.values(name, component, animals))
        predicted = lookup(self._ids, animals)
        predicted = predicted[predicted >= 0]
        is_kept |= with_ancestors(pedigree.known, predicted[~is_kept[predicted]], depth)
        return pedigree.pruned_to(np.flatnonzero(is_kept), 0)[0]

    def _q_times_g(self, name: str, component: Component, mean: float) -> Floats:
        """``mean`` stands in for a group without a solution, and for a new animal that the pedigree lacks."""
        pedigree = self._as_evaluated(name, component)
        groups = pedigree.ids[pedigree.size :]
        g = self._solutions.values(name, component, groups)
        is_new = np.isnan(g)
        if is_new.any():
            journal.warn(
                f"{self._solutions.path} has no solution for {counted(int(is_new.sum()), 'unknown-parent group')} of "
                f"{pedigree.path}: {first_few(groups.filter(is_new))}. "
                "Each counts as the genotyped animals' average group."
            )
        values = np.concatenate([np.zeros(pedigree.size), np.where(is_new, mean, g)])[:, None]
        pass_down(pedigree.parent, values, 0.5)
        animal = lookup(self._ids, pedigree.ids[: pedigree.size])
        shares = np.append(values[:, 0], 0)[animal]
        # An evaluated animal that the pedigree lacks was a founder without a group there too.
        is_unknown = (animal < 0) & np.isnan(self._solutions.values(name, component, self._ids))
        if is_unknown.any():
            unknown = self._ids.filter(is_unknown)
            journal.warn(
                f"{pedigree.path} lacks {counted(len(unknown), 'animal')}: {first_few(unknown)}. Each is given the "
                "genotyped animals' average unknown-parent group; add its parents to do better."
            )
        return np.where(is_unknown, mean, shares)
