"""Dosages from 0 to 2 packed as whole calls, with what is left over if any is fractional."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from vcest.io.genotypes.calls import CODE_OF_COPIES, NO_CALL, Calls, bytes_for, pack_animals
from vcest.io.tables.text import Text
from vcest.runtime.arrays import Floats, Indices
from vcest.runtime.errors import InputError

POLYPLOID_REMEDY = "vcest reads diploid genotypes only: for polyploids, make G elsewhere and set genotypes.matrix."

_MISSING_COPIES = 3  # stands for no call in the table below
_CODE = np.append(CODE_OF_COPIES, np.uint8(NO_CALL))


class DosagePacker:
    """Takes the dosages of a file block by block. ``lines`` has each animal's line, if it has one."""

    def __init__(self, path: Path, ids: Text, markers: Text, lines: Indices | None = None) -> None:
        self._path = path
        self._ids = ids
        self._markers = markers
        self._lines = lines
        self._packed = np.zeros((len(markers), bytes_for(len(ids))), np.uint8)
        self._fractions: Floats | None = None

    def add(self, dosages: Floats, first_animal: int = 0, first_marker: int = 0) -> None:
        """Enter a block of animals by markers, with NaN for no call."""
        self._check_range(dosages, first_animal, first_marker)
        animals = slice(first_animal, first_animal + dosages.shape[0])
        markers = slice(first_marker, first_marker + dosages.shape[1])
        whole = np.rint(dosages)
        copies = np.nan_to_num(whole, nan=_MISSING_COPIES).astype(np.uint8)
        pack_animals(np.ascontiguousarray(_CODE[copies]), first_animal, self._packed[markers])
        fractions = np.nan_to_num(dosages - whole)
        if fractions.any():
            if self._fractions is None:
                self._fractions = np.zeros((len(self._markers), len(self._ids)), np.float32)
            self._fractions[markers, animals] = fractions.T

    def calls(self) -> Calls:
        calls = Calls.without_map(self._path, self._ids, self._markers, self._packed)
        return replace(calls, fractions=self._fractions)

    def _check_range(self, dosages: Floats, first_animal: int, first_marker: int) -> None:
        outside = (dosages < 0) | (dosages > 2)
        if not outside.any():
            return
        row, column = np.argwhere(outside)[0]
        animal = first_animal + row
        dosage = dosages[row, column]
        where = str(self._path) if self._lines is None else f"{self._path}, line {self._lines[animal]}"
        remedy = POLYPLOID_REMEDY if dosage > 2 else "Write the file again."
        raise InputError(
            f"{where}: animal {self._ids[animal]} has {dosage:g} at marker {self._markers[first_marker + column]}, "
            f"but dosages lie from 0 to 2. {remedy}"
        )
