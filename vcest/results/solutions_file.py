"""An earlier solutions.txt, read back in by the names of its effects and levels."""

from pathlib import Path

import numpy as np

from vcest.io.tables.table import read_table
from vcest.io.tables.text import Text, among, lookup
from vcest.model.design import Component
from vcest.runtime.arrays import Floats

_KEYS = ("group", "term", "trait")


class SolutionsFile:
    """The values are those of the equations, before any genetic base was taken off."""

    def __init__(self, path: Path) -> None:
        self.path = path
        table = read_table(path, [*_KEYS, "level", "solution"])
        self._keys = [table.text(key) for key in _KEYS]
        self._levels = table.text("level")
        self._values = table.numbers("solution" if table.find("unbased") is None else "unbased")

    def values(self, effect: str, component: Component, levels: Text) -> Floats:
        """One component's solution for each of these levels; NaN where the file has none."""
        rows = np.ones(len(self._levels), bool)
        for column, name in zip(self._keys, (effect, *component)):
            rows &= among(column, [name])
        row_of_level = lookup(levels, self._levels.filter(rows))
        return np.append(self._values[rows], np.nan)[row_of_level]
