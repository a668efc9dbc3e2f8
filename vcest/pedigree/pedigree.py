"""Numbered animals with their parents."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from vcest.io.tables.text import Text, lookup
from vcest.pedigree.inbreeding import inbreeding
from vcest.pedigree.order import generations, with_ancestors
from vcest.pedigree.passes import pass_down
from vcest.pedigree.phantoms import Draft
from vcest.runtime import journal
from vcest.runtime.arrays import Array, places, spans


@dataclass(frozen=True)
class Pedigree:
    """Animals are numbered with parents first. The unknown-parent groups follow them in ``ids``."""

    path: Path
    ids: Text
    parent: Array  # animals by (sire, dam): an animal, a group, or -1
    unknown: tuple[str, ...] = ()  # the codes that mean no animal
    gamma: Array = field(
        default_factory=lambda: np.empty((0, 0))
    )  # among the metafounders, which are the first animals
    fallback: Array | None = None  # the groups that stand for parents which pruning cuts off
    notes: dict[str, tuple[Text, Any]] = field(default_factory=dict)  # further columns, with their IDs

    @classmethod
    def ordered(cls, path: Path, draft: Draft) -> "Pedigree":
        """From a draft without loops. An order that already fits is kept."""
        ids, parent, is_group = draft.ids, draft.parent, draft.is_group
        n = len(ids) - int(is_group.sum())
        if not is_group.any() and (np.maximum(*parent.T) < np.arange(n)).all():
            return cls(path, ids, parent)
        rank = np.where(is_group, len(ids), generations(np.where(np.append(is_group, True)[parent], -1, parent)))
        order = np.argsort(rank, kind="stable")
        number = places(order, len(ids))
        fallback = None if draft.fallback is None else number[draft.fallback[order[:n]]]
        return cls(path, ids.take(order), number[parent[order[:n]]], fallback=fallback)

    def noted(self, name: str, default: Array) -> Array:
        """A further column's value for each animal, where it has one."""
        if name not in self.notes:
            return default
        ids, values = self.notes[name]
        row = lookup(self.ids[: self.size], ids)
        return np.where(row >= 0, values[row], default)

    def dams_of(self, animals: Text) -> Text:
        """The nurse, if the file names one, or else the dam; null if neither is known."""
        dam = np.append(self.known[:, 1], -1)[lookup(animals, self.ids[: self.size])]
        dams = self.ids.take(pa.array(dam, mask=dam < 0))
        if "nurse" not in self.notes:
            return dams
        row = lookup(animals, self.notes["nurse"][0])
        return pc.coalesce(self.notes["nurse"][1].take(pa.array(row, mask=row < 0)), dams)

    @property
    def size(self) -> int:
        return len(self.parent)

    @property
    def groups(self) -> int:
        return len(self.ids) - self.size

    @cached_property
    def known(self) -> Array:
        """``parent``, with -1 for groups too."""
        return np.where(self.parent < self.size, self.parent, -1) if self.groups else self.parent

    @cached_property
    def inbreeding(self) -> Array:
        with journal.phase("inbreeding"):
            if not len(self.gamma):
                return inbreeding(self.known)
            variances = np.where(np.arange(self.size) < len(self.gamma), 0, np.nan)
            return inbreeding(self.known, self._inherited(), variances)

    def _inherited(self) -> Array:
        """The part of F that comes from the metafounders: half of q_sire' Gamma q_dam, and their own gamma - 1."""
        k, inherited = len(self.gamma), np.zeros(self.size)
        root = np.linalg.cholesky(self.gamma)
        for span in spans(k, 8):
            x = np.zeros((self.size + 1, span.stop - span.start))
            x[:k] = root[:, span]
            pass_down(self.known, x, 0.5)
            inherited += np.einsum("ij,ij->i", x[self.known[:, 0]], x[self.known[:, 1]]) / 2
        inherited[:k] = self.gamma.diagonal() - 1
        return inherited

    def with_metafounders(self, levels: Array, gamma: Array) -> "Pedigree":
        """With these founders moved to the front."""
        order = np.concatenate([levels, np.setdiff1d(np.arange(self.size), levels)])
        return replace(self, ids=self.ids.take(order), parent=places(order, self.size)[self.parent[order]], gamma=gamma)

    def with_founders(self, ids: Text) -> "Pedigree":
        """With these new animals after the present ones."""

        def widened(parent: Array) -> Array:
            moved = np.where(parent >= self.size, parent + len(ids), parent)
            return np.concatenate([moved, np.full((len(ids), 2), -1)], dtype=np.int32)

        fallback = None if self.fallback is None else widened(self.fallback)
        whole = pa.concat_arrays([self.ids[: self.size], ids, self.ids[self.size :]])
        return replace(self, ids=whole, parent=widened(self.parent), fallback=fallback)

    def behind(self, animals: Array, depth: int | None = None) -> tuple["Pedigree", Array]:
        """The pedigree of these animals and their ancestors, and each old number's new one (-1 if dropped)."""
        kept = np.flatnonzero(with_ancestors(self.known, animals, depth) | (np.arange(self.size) < len(self.gamma)))
        levels = np.concatenate([kept, np.arange(self.size, len(self.ids))])
        number = places(levels, len(self.ids))
        parent = number[self.parent[kept]]
        if self.fallback is not None:
            parent = np.where(parent < 0, number[self.fallback[kept]], parent)
        return replace(self, ids=self.ids.take(levels), parent=parent, fallback=None), number
