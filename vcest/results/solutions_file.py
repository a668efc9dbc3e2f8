"""An earlier table of results, read back in by the names of its effects, levels and markers."""

from pathlib import Path

import numpy as np

from vcest.genomic.markers import Markers
from vcest.io.tables.text import MISSING, Text, among, lookup
from vcest.model.design import Component
from vcest.runtime.arrays import Floats, Indices, Mask
from vcest.store.run import Run

_KEYS = ("group", "term", "trait")


class _ByComponent:
    """A table with a row for each component and each name in one column."""

    def __init__(self, path: Path, names: str, *columns: str) -> None:
        self.path = path
        self._table = Run(path.parent).table(path.name, [*_KEYS, names, *columns])
        self._keys = [self._table.text(key) for key in _KEYS]
        self._names = self._table.text(names)

    def _rows(self, effect: str, component: Component, names: Text) -> Indices:
        """The row for each of these names, or -1."""
        is_wanted = np.ones(len(self._names), bool)
        for column, name in zip(self._keys, (effect, *component)):
            is_wanted &= among(column, [name])
        return np.append(np.flatnonzero(is_wanted), -1)[lookup(names, self._names.filter(is_wanted))]


class SolutionsFile(_ByComponent):
    """The values are those of the equations, before any genetic base was taken off."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "level", "solution")
        column = "solution" if self._table.find("unbased") is None else "unbased"
        self._values = self._table.numbers(column, MISSING)

    def values(self, effect: str, component: Component, levels: Text) -> Floats:
        """One component's solution for each of these levels; NaN where the file has none."""
        return np.append(self._values, np.nan)[self._rows(effect, component, levels)]


class LevelsFile(_ByComponent):
    """Some columns of a table that has the rows of solutions.txt, or some of them."""

    def __init__(self, path: Path, *columns: str) -> None:
        super().__init__(path, "level", *columns)
        self._values = {column: np.append(self._table.numbers(column, MISSING), np.nan) for column in columns}

    def values(self, column: str, effect: str, component: Component, levels: Text) -> Floats:
        """NaN where the file has none."""
        return self._values[column][self._rows(effect, component, levels)]

    def lists(self, levels: Text) -> Mask:
        """Whether each has a row, for any component."""
        return lookup(levels, self._names.unique()) >= 0


class MarkersFile(_ByComponent):
    def __init__(self, path: Path) -> None:
        super().__init__(path, "marker", "allele", "effect")
        self._effects = self._table.numbers("effect")

    def effects(self, effect: str, component: Component, markers: Markers) -> Floats:
        """One component's effect of the allele that each of these markers counts; NaN where the file has none."""
        calls = markers.calls
        rows = self._rows(effect, component, calls.markers.take(markers.used))
        alleles = np.array([*self._table.text("allele").to_pylist(), None], object)[rows]
        others = np.array(calls.other.take(markers.used).to_pylist(), object)
        counted = np.array(calls.counted.take(markers.used).to_pylist(), object)
        is_flipped = (alleles == others) & (alleles != counted)
        return np.where(is_flipped, -1, 1) * np.append(self._effects, np.nan)[rows]
