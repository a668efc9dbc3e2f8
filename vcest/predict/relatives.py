"""What a new animal's parents add to its prediction: their polygenic part, and a reliability."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from vcest.inputs.files import Files
from vcest.io.tables.table import Table
from vcest.io.tables.text import MISSING, Text, first_few, lookup
from vcest.model.design import Component
from vcest.pedigree.passes import pass_down
from vcest.pedigree.pedigree import Pedigree
from vcest.results.solutions_file import LevelsFile
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import counted
from vcest.store.folder import summary_of
from vcest.store.same_model import difference

_MOST_RELIABLE = 0.99


def companion(effects: Table, name: str) -> Path | None:
    """The file of this name beside the marker effects, if it is from the run that wrote them."""
    path = effects.path.with_name(name)
    summary = summary_of(effects.path)
    return path if summary and path.exists() and summary_of(path) == summary else None


class Relatives:
    """For the animals ``ids``, with ``effects`` a markers.txt. ``files`` is None if there is no pedigree."""

    def __init__(self, files: Files | None, effects: Table, ids: Text) -> None:
        self._files = files
        self._effects = effects
        self._ids = ids

    @cached_property
    def _pedigree(self) -> Pedigree | None:
        return self._files.parentage if self._files else None

    @cached_property
    def _numbers(self) -> Indices:
        """The animals' numbers in the pedigree, or -1."""
        if self._pedigree is None:
            return np.full(len(self._ids), -1)
        return lookup(self._ids, self._pedigree.ids[: self._pedigree.size])

    def _from_parents(self, file: LevelsFile, column: str, effect: str, component: Component, share: float) -> Floats:
        """This share of each parent's value, which is in the file or follows likewise. NaN outside the pedigree."""
        pedigree = self._pedigree
        if pedigree is None:
            return np.full(len(self._ids), np.nan)
        listed = file.values(column, effect, component, pedigree.ids[: pedigree.size])
        values = np.append(np.nan_to_num(listed), 0)[:, None]
        pass_down(np.where(np.isnan(listed)[:, None], pedigree.known, -1), values, share)
        return np.append(share * values[pedigree.known, 0].sum(1), np.nan)[self._numbers]

    # The polygenic part.

    @cached_property
    def _polygenic_file(self) -> LevelsFile | None:
        path = companion(self._effects, "polygenic.txt")
        return LevelsFile(path, "polygenic", "genotyped") if path else None

    @cached_property
    def _polygenic_means(self) -> Floats:
        if self._effects.find("polygenic_mean") is None:
            return np.full(len(self._effects), np.nan)
        return self._effects.numbers("polygenic_mean", MISSING)

    def polygenic(self, row: int, effect: str, component: Component) -> Floats:
        """Less its mean in the evaluation, for the component on this row of the effects.

        An animal that the pedigree lacks is taken to be average.
        """
        mean = self._polygenic_means[row]
        file = self._polygenic_file
        if np.isnan(mean):
            return np.zeros(len(self._ids))
        if file is None:
            journal.warn(
                f"The polygenic.txt that goes with {self._effects.path} is not beside it, so the predictions lack "
                "the polygenic part. Copy it there with that run's summary."
            )
            return np.zeros(len(self._ids))
        values = file.values("polygenic", effect, component, self._ids)
        values = np.where(np.isnan(values), self._from_parents(file, "polygenic", effect, component, 0.5), values)
        return np.nan_to_num(values - mean)

    def warn_of_strangers(self) -> None:
        """Of the animals that neither the pedigree nor the evaluation knows, if their parents would have counted."""
        file = self._polygenic_file
        if file is None:
            return
        strangers = self._ids.filter((self._numbers < 0) & ~file.lists(self._ids))
        if len(strangers):
            journal.warn(
                f"The pedigree lacks {counted(len(strangers), 'animal')}: {first_few(strangers)}. Each is given an "
                "average polygenic part, and the reliability of an animal without parents. Add them, or check the IDs."
            )

    # Reliabilities.

    @cached_property
    def lines(self) -> dict[tuple[str, ...], dict[str, Any]]:
        """By group, term and trait, as ``reliability/candidates.py`` has fitted them."""
        path = self._effects.path.with_name("reliabilities.txt")
        summary = summary_of(path) if path.exists() else None
        if not summary or not summary.get("candidates"):
            journal.note(
                f"The predictions have no reliabilities, which need the {path.name} of evaluate or reliability"
            )
            return {}
        key = difference(summary, summary_of(self._effects.path) or {})
        if key:
            journal.warn(
                f"The predictions have no reliabilities, since the run of {path} differs from that of "
                f"{self._effects.path.name} in '{key}'. Run reliability again."
            )
            return {}
        return {(line["group"], line["term"], line["trait"]): line for line in summary["candidates"]}

    @cached_property
    def _reliability_file(self) -> LevelsFile:
        return LevelsFile(self._effects.path.with_name("reliabilities.txt"), "reliability")

    def reliability(self, effect: str, component: Component, first: Component) -> Floats:
        """An evaluated animal keeps its own, unless its genotype is new and promises more.

        ``first`` is any component of the effect.
        """
        line = self.lines.get((effect, *component))
        if line is None:
            return np.full(len(self._ids), np.nan)
        file = self._reliability_file
        of_parents = np.nan_to_num(self._from_parents(file, "reliability", effect, component, 0.25))
        expected = np.clip(line["intercept"] + line["slope"] * of_parents, 0, _MOST_RELIABLE)
        own = file.values("reliability", effect, component, self._ids)
        if self._polygenic_file:
            was_genotyped = self._polygenic_file.values("genotyped", effect, first, self._ids) == 1
            own = np.where(was_genotyped, own, np.fmax(own, expected))
        return np.where(np.isnan(own), expected, own)
