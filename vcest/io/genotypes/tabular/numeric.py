"""Tables with one number for each call: dosages from 0 to 2, or calls coded -1/0/1."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from vcest.io.genotypes.calls import Calls
from vcest.io.genotypes.dosages import POLYPLOID_REMEDY, DosagePacker
from vcest.io.genotypes.tabular.layout import GenotypeTable
from vcest.io.tables.text import MISSING, numbers, text
from vcest.runtime import findings, journal
from vcest.runtime.arrays import CHUNK, Floats
from vcest.runtime.errors import InputError
from vcest.runtime.finding import Finding

_RARE_MINUS_ONE = 0.03  # as a share of the calls, this is more like missing calls than like homozygotes
_HIGHEST_PLOIDY = 8
_USUAL_MISSING_CODES = (5, 9)


def number_blocks(layout: GenotypeTable, missing: Sequence[str], cells: int = CHUNK) -> Iterator[tuple[slice, Floats]]:
    """Runs of animals, and their values as animals by columns with NaN for no call."""
    remedy = ", or write NA if it means no call"
    for animals, block in layout.blocks(cells):
        values = numbers(block, partial(layout.where, animals), remedy, (*MISSING, *missing))
        yield animals, values.reshape(-1, len(layout.columns))


def read_numbers(layout: GenotypeTable, missing: Sequence[str], coding: str) -> Calls:
    """Dosages from 0 to 2. If a value lies outside, the whole file is surveyed for another coding."""
    path = layout.table.path
    shift = 1 if coding == "centred" else 0
    packer = DosagePacker(path, layout.ids, text(layout.names), layout.table.lines)
    highest = 0.0
    for animals, values in number_blocks(layout, missing):
        dosages = values + shift
        outside = (dosages < 0) | (dosages > 2)
        if outside.any():
            survey = _Survey(layout, missing)
            if coding == "auto" and survey.is_centred():
                survey.announce_centred()
                return read_numbers(layout, missing, "centred")
            row, column = np.argwhere(outside)[0]
            animal = animals.start + row
            raise InputError(
                f"{layout.table.where(animal)}: animal {layout.ids[animal]} has {values[row, column]:g} at marker "
                f"{layout.names[column]}. {survey.diagnosis(values[row, column], coding)}"
            )
        highest = max(highest, np.nan_to_num(dosages).max())
        packer.add(dosages, animals.start)
    if coding == "auto" and "-1" in missing and highest <= 1:
        refuse_doubtful_coding(
            path,
            "genotypes.missing lists -1, but no call is above 1.",
            "If the calls are coded -1/0/1, take -1 off that list; if not, set genotypes.coding to dosages.",
        )
    return packer.calls()


def refuse_doubtful_coding(path: Path, problem: str, remedy: str) -> None:
    findings.refuse(Finding("doubtful_coding", f"{path}: {problem}", remedy, path))


class _Survey:
    """The range of all values in a table, and the distinct ones that are no dosages."""

    def __init__(self, layout: GenotypeTable, missing: Sequence[str]) -> None:
        self._path = layout.table.path
        self._highest = -np.inf
        self._outside: set[float] = set()
        self._has_twos = False
        self._calls = 0
        self._minus_ones = 0
        for _, values in number_blocks(layout, missing):
            called = values[~np.isnan(values)]
            self._highest = max(self._highest, called.max(initial=-np.inf))
            self._calls += len(called)
            self._minus_ones += int((called == -1).sum())
            outside = np.unique(called[(called < 0) | (called > 2)])
            self._outside |= {*outside[:100].tolist(), *outside[-100:].tolist()}
            self._has_twos |= bool(((called > 1) & (called <= 2)).any())

    def is_centred(self) -> bool:
        return min(self._outside) == -1 and self._highest <= 1

    def announce_centred(self) -> None:
        """Say how the calls are read, but refuse them if -1 is rare enough to be a code for no call."""
        share = self._minus_ones / self._calls
        if share >= _RARE_MINUS_ONE:
            journal.note(f"{self._path}: the calls are read as coded -1/0/1, since they lie from -1 to 1")
            return
        refuse_doubtful_coding(
            self._path,
            f"the calls lie from -1 to 1, as if coded -1/0/1, but only {share:.1%} of them are -1.",
            "If the calls are 0 and 1, write NA for no call; if not, set genotypes.coding to centred.",
        )

    def diagnosis(self, value: float, coding: str) -> str:
        """What a value outside the range means, given all the others, and the remedy."""
        if coding == "centred":
            return "With genotypes.coding set to centred, calls lie from -1 to 1. Write NA for no call."
        codes = {code for code in self._outside if code < -2 or code > _HIGHEST_PLOIDY or code in _USUAL_MISSING_CODES}
        others = self._outside - codes
        if any(other > 2.5 for other in others) or (-2 in others and self._has_twos):
            return (
                f"Values from {min(0, *others):g} to {max(2, *others):g} look like polyploid dosages. "
                f"{POLYPLOID_REMEDY} If the animals are diploid, write the calls as 0, 1 and 2, and NA for none."
            )
        has_other_negatives = any(other != -1 for other in others)
        if len(codes) > 2 or (has_other_negatives and self._has_twos):
            return (
                "These values are not dosages, which lie from 0 to 2. Write the calls as 0, 1 and 2; or if they are "
                "centred or scaled already, give the file as a relationship's factor."
            )
        if codes:
            return f"Dosages lie from 0 to 2. If {min(codes):g} stands for no call, list it under genotypes.missing."
        if others == {-1} and self._has_twos:
            return (
                "Other calls are 2, so the coding is not -1/0/1 throughout. If all are coded 0/1/2 and -1 stands for "
                "no call, write NA in its place."
            )
        return f"Dosages lie from 0 to 2, and the value {value:g} fits no coding. Write the calls as 0, 1 and 2."
