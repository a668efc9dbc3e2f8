"""Markers as a design: the value of each call, so that G = Z Z' (VanRaden 2008)."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from vcest.genomic.packed import DOSAGE, sum_coded, unpack
from vcest.genomic.quality import Screened
from vcest.io.genotypes.calls import Calls
from vcest.io.matrices import distinct_ids
from vcest.io.tables.grid import Grid
from vcest.io.tables.table import read_plain
from vcest.io.tables.text import encode, lookup, some
from vcest.params.schema import Genotypes
from vcest.runtime.arrays import Array, spans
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

    def local(self) -> tuple[Array, "Markers"]:
        """Which of the markers this process holds, and those by themselves."""
        held, calls, rows = self.calls.local(self.used)
        return held, replace(self, calls=calls, used=rows, frequency=self.frequency[held], scale=self.scale[held])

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
        if self.calls.own:
            held, own = replace(
                self, used=self.used[span], frequency=self.frequency[span], scale=self.scale[span]
            ).local()
            z = np.zeros((len(held), self.animals))
            z[held] = own.transposed(slice(None))
            return self.calls.total(z)
        z = unpack(self.calls.packed, self.used[span], self.coding[span], self.animals)
        if self.calls.fractions is not None:
            z += self.calls.fractions[self.used[span]] * self.scale[span, None]
        return z

    def squares(self) -> Array:
        """The diagonal of Z Z'."""
        if self.calls.own:
            return self.calls.total(self.local()[1].squares())
        if self.calls.fractions is None:
            return sum_coded(self.calls, self.used, self.coding**2)
        return sum(((self.transposed(span) ** 2).sum(0) for span in spans(len(self.used), 256)), np.zeros(self.animals))


def code_markers(screened: Screened, settings: Genotypes, dominance: bool = False) -> Markers:
    if dominance and screened.calls.fractions is not None:
        raise InputError(
            f"{screened.calls.path}: dominance needs whole calls, and some dosages are fractional. Round them."
        )
    frequency = _frequencies(screened, settings.frequencies)
    p = frequency if settings.scale_frequencies is None else _frequencies(screened, settings.scale_frequencies)
    variance = (2 * p * (1 - p)) ** (2 if dominance else 1)
    share = 1 / (variance * len(p)) if settings.method == "vanraden2" else np.full(len(p), 1 / variance.sum())
    if settings.weights:
        share = share * _by_marker(settings.weights, screened, "weight", (0, np.inf), "0 or more")
        if not share.any():
            raise InputError(f"{settings.weights}: every weight is 0. Give some marker a positive weight.")
    markers = Markers(screened.calls, screened.markers, frequency, np.sqrt(share), dominance)
    return (
        replace(markers, scale=markers.scale / np.sqrt(markers.squares().mean()))
        if settings.scale == "trace"
        else markers
    )


def _frequencies(screened: Screened, wanted: str | float | Path) -> Array:
    if isinstance(wanted, Path):
        return _by_marker(wanted, screened, "frequency", (1e-12, 1 - 1e-12), "between 0 and 1")
    return screened.frequency if wanted == "observed" else np.full(len(screened.markers), wanted)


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
