"""Markers as a design: the value of each call, so that G = Z Z' (VanRaden 2008)."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from vcest.genomic.packed import DOSAGE, unpack
from vcest.genomic.quality import Screened
from vcest.io.genotypes import Calls
from vcest.io.grid import Grid
from vcest.io.matrices import distinct_ids
from vcest.io.table import read_plain
from vcest.io.text import encode, lookup, some
from vcest.params.schema import Genotypes
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, counted


@dataclass(frozen=True)
class Markers:
    """Z[i, k] = scale[k] * (copies - 2 frequency[k]) at marker ``used[k]``, and 0 for a missing call.

    With ``dominance`` the calls 2, 1 and 0 are -2q^2, 2pq and -2p^2 instead (Vitezica, Varona and Legarra 2013).
    """

    calls: Calls
    used: Array
    frequency: Array
    scale: Array
    dominance: bool = False

    @property
    def animals(self) -> int:
        return len(self.calls.ids)

    @cached_property
    def coding(self) -> Array:
        """Z's value for each marker and each of the four codes."""
        p = self.frequency[:, None]
        values = DOSAGE * (2 * p + 1 - DOSAGE) - 2 * p * p if self.dominance else DOSAGE - 2 * p
        return np.nan_to_num(values) * self.scale[:, None]

    def windows(self, size: int, step: int) -> list[Array]:
        """Runs of neighbouring markers on one chromosome, as places among the used.

        A chromosome's last may be short.
        """
        chromosome = encode(self.calls.chromosomes.take(self.used))[1]
        position = np.nan_to_num(pd.to_numeric(self.calls.positions.take(self.used).to_pylist(), errors="coerce"))
        order = np.lexsort((position, chromosome))
        runs = np.split(order, np.flatnonzero(np.diff(chromosome[order])) + 1)
        return [
            run[k : k + size] for run in runs for k in range(0, min(len(run), max(len(run) - size, 0) + step), step)
        ]

    def transposed(self, span: slice | Array) -> Array:
        """These rows of Z'."""
        return unpack(self.calls.packed, self.used[span], self.coding[span], self.animals)


def code_markers(screened: Screened, settings: Genotypes, dominance: bool = False) -> Markers:
    frequency = screened.frequency
    if isinstance(settings.frequencies, Path):
        frequency = _by_marker(settings.frequencies, screened, "frequency", (1e-12, 1 - 1e-12), "between 0 and 1")
    elif isinstance(settings.frequencies, float):
        frequency = np.full(len(frequency), settings.frequencies)
    variance = (2 * frequency * (1 - frequency)) ** (2 if dominance else 1)
    share = (
        1 / (variance * len(variance)) if settings.method == "vanraden2" else np.full(len(variance), 1 / variance.sum())
    )
    if settings.weights:
        share = share * _by_marker(settings.weights, screened, "weight", (0, np.inf), "0 or more")
        if not share.any():
            raise InputError(f"{settings.weights}: every weight is 0. Give some marker a positive weight.")
    return Markers(screened.calls, screened.markers, frequency, np.sqrt(share), dominance)


def _by_marker(path: Path, screened: Screened, noun: str, bounds: tuple[float, float], allowed: str) -> Array:
    """From lines ``marker value``, or from one value a line for all the genotype file's markers in order."""
    table, names = read_plain(Grid(path)), screened.calls.markers
    if len(table.names) > 2:
        raise InputError(f"{table.where(0)}: expected 'marker {noun}' lines, or one {noun} a line.")
    values = table.numbers(len(table.names) - 1)
    if len(table.names) == 2:
        rows = lookup(names.take(screened.markers), distinct_ids(table, 0))
        if len(absent := screened.markers[rows < 0]):
            raise InputError(
                f"{path}: no {noun} for {counted(len(absent), 'marker')}: {some(names.take(absent))}. Add them."
            )
    elif len(values) == len(names):
        rows = screened.markers
    else:
        raise InputError(
            f"{path}: {len(values):,} values for {len(names):,} markers. Give one for each, or name the markers."
        )
    if len(bad := rows[(values[rows] < bounds[0]) | (values[rows] > bounds[1])]):
        raise InputError(f"{table.where(bad[0])}: a {noun} must be {allowed}, not {values[bad[0]]:g}. Correct it.")
    return values[rows]
