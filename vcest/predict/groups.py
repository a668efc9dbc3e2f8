"""The unknown-parent groups' part of a prediction, Q g.

An evaluated animal keeps its own. Any other's follows from the pedigree as it is now, with g from the solutions.txt
beside the marker effects. The effects' intercept holds the mean of Q g over the evaluation's genotyped animals.
"""

import numpy as np

from vcest.io.tables.text import Text, first_few, lookup
from vcest.params.schema.parameters import Parameters
from vcest.pedigree.order import with_ancestors
from vcest.pedigree.passes import pass_down
from vcest.pedigree.pedigree import Pedigree
from vcest.predict.evaluation import Name, SavedEvaluation
from vcest.predict.parts import Parts
from vcest.runtime import journal
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import InputError, counted


class GroupShares:
    """For the animals ``ids``."""

    def __init__(
        self, parameters: Parameters, pedigree: Pedigree | None, evaluation: SavedEvaluation, ids: Text
    ) -> None:
        self._parameters = parameters
        self._pedigree = pedigree
        self._evaluation = evaluation
        self._ids = ids

    def beyond_intercept(self, name: Name, parts: Parts | None) -> Floats:
        """Q g less its mean in the evaluation; zeros without groups."""
        mean = parts.groups_mean if parts else self._evaluation.constant("groups_mean", name)
        if mean is None or np.isnan(mean):
            return np.zeros(len(self._ids))
        self._require_groups()
        return self._q_times_g(name, parts, mean) - mean

    def _require_groups(self) -> None:
        effects = self._evaluation.path
        if not (self._parameters.pedigree and self._parameters.pedigree.groups.are_defined):
            raise InputError(
                f"{self._parameters.where('pedigree')}: {effects} is from an evaluation with "
                "unknown-parent groups. Give the pedigree and pedigree.groups as that had them."
            )
        reason = self._evaluation.lacks("solutions.txt")
        if reason:
            raise InputError(
                f"The evaluation has unknown-parent groups, whose effects are in its solutions.txt, but {reason}. "
                f"Copy it beside {effects.name} from the same run, or run blup again with blup.marker_effects."
            )

    def _as_evaluated(self, name: Name) -> Pedigree:
        """The pedigree cut where the evaluation cut it, with the new animals' ancestors to the same depth."""
        pedigree = self._pedigree
        assert pedigree and self._parameters.pedigree
        depth = self._parameters.pedigree.depth
        if depth is None:
            return pedigree
        animals = pedigree.ids[: pedigree.size]
        is_kept = np.isfinite(self._evaluation.solutions.values(*name, animals))
        predicted = lookup(self._ids, animals)
        predicted = predicted[predicted >= 0]
        is_kept |= with_ancestors(pedigree.known, predicted[~is_kept[predicted]], depth)
        return pedigree.pruned_to(np.flatnonzero(is_kept), 0)[0]

    def _q_times_g(self, name: Name, parts: Parts | None, mean: float) -> Floats:
        """``mean`` stands in for a group without a solution, and for a new animal that the pedigree lacks."""
        pedigree = self._as_evaluated(name)
        groups = pedigree.ids[pedigree.size :]
        g = self._evaluation.solutions.values(*name, groups)
        is_new = np.isnan(g)
        if is_new.any():
            journal.warn(
                f"{self._evaluation.solutions.path} has no solution for "
                f"{counted(int(is_new.sum()), 'unknown-parent group')} of {pedigree.path}: "
                f"{first_few(groups.filter(is_new))}. "
                "Each counts as the genotyped animals' average group."
            )
        animals = pedigree.ids[: pedigree.size]
        stored = parts.of(parts.groups, animals) if parts else np.full(pedigree.size, np.nan)
        values = np.concatenate([np.nan_to_num(stored), np.where(is_new, mean, g)])[:, None]
        pass_down(np.where(np.isnan(stored)[:, None], pedigree.parent, -1), values, 0.5)
        animal = lookup(self._ids, animals)
        shares = np.append(values[:, 0], 0)[animal]
        if parts:
            own = parts.of(parts.groups, self._ids)
            shares = np.where(np.isnan(own), shares, own)
        # Earlier versions took an evaluated animal that the pedigree lacks for a founder without a group.
        is_unknown = (animal < 0) & np.isnan(self._evaluation.solutions.values(*name, self._ids))
        if is_unknown.any():
            unknown = self._ids.filter(is_unknown)
            journal.warn(
                f"{pedigree.path} lacks {counted(len(unknown), 'animal')}: {first_few(unknown)}. Each is given the "
                "genotyped animals' average unknown-parent group; add its parents to do better."
            )
        return np.where(is_unknown, mean, shares)
