"""The predict command: values for newly genotyped animals, from saved marker effects."""

from pathlib import Path

import numpy as np
import pandas as pd

from vcest.genomic.markers import Markers
from vcest.genomic.packed import count_missing
from vcest.genomic.products import Products
from vcest.io.genotypes.calls import Calls
from vcest.io.genotypes.formats import read_genotypes
from vcest.io.run.folder import summary_of
from vcest.io.run.results import Result, job
from vcest.io.tables.table import Table, read_table
from vcest.io.tables.text import encode, first_repeat, join, lookup, some
from vcest.io.tables.writing import frame
from vcest.params.schema import Genotypes, Parameters
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, counted

_KEYS = ["group", "term", "trait"]
_STRAND = {"A": "T", "T": "A", "C": "G", "G": "C"}


@job
def run_predict(
    parameters: Parameters, effects: str | Path | None = None, genotypes: str | Path | None = None
) -> Result:
    """Table: predictions. ``effects`` defaults to the results' markers.txt, and ``genotypes`` to the parameters'."""
    settings = Genotypes(file=Path(genotypes)) if genotypes and not parameters.genotypes else parameters.genotypes
    path = Path(genotypes) if genotypes else settings and settings.file
    if not path or not settings:
        raise InputError(f"{parameters.where('genotypes')}: predict needs a genotype file. Pass --genotypes FILE.")
    columns = [*_KEYS, "marker", "allele", "effect", "other_allele", "frequency", "intercept", "panel"]
    table, calls = (
        read_table(Path(effects or parameters.results / "markers.txt"), columns),
        read_genotypes(path, settings.missing, None if genotypes else settings.ids),
    )
    if not effects and summary_of(table.path) is None:
        journal.warn(
            f"{table.path} is not from the latest blup in that folder. Set blup.marker_effects, or pass --effects."
        )
    _, component = encode(join([table.text(key) for key in _KEYS], "\t"))
    own, flipped = _match(table, calls)
    frequency, values = table.numbers("frequency"), np.where(flipped, -1, 1) * table.numbers("effect")
    frequency, parts = np.where(flipped, 1 - frequency, frequency), []
    for rows in (np.flatnonzero(component == number) for number in range(component.max() + 1)):
        products = Products(Markers(calls, own[rows], frequency[rows], np.ones(len(rows))))
        predicted = products.to_animals(values[rows, None])[:, 0] + table.numbers("intercept")[rows[0]]
        rate = 1 - count_missing(calls, own[rows]) / len(rows)
        names = {key: table.text(key).take(np.full(len(rate), rows[0])) for key in _KEYS}
        solution = np.where(rate >= settings.min_call_rate - 1e-12, predicted, np.nan)
        parts.append(frame(names | {"level": calls.ids, "solution": solution, "call_rate": rate}))
    if len(poor := calls.ids.filter(np.isnan(solution))):
        journal.warn(
            f"{path}: no prediction for {counted(len(poor), 'animal')} with a call rate below "
            f"{settings.min_call_rate:g}: {some(poor)}."
        )
    summary = {
        "method": "markers",
        "animals": len(calls.ids),
        "markers": len(rows),
        "flipped": int(flipped[rows].sum()),
    }
    report = (
        f"Predicted {counted(len(calls.ids) - len(poor), 'animal')} from {counted(len(rows), 'marker')}, "
        f"{summary['flipped']:,} with the other allele counted"
    )
    return Result("predict", {"predictions": pd.concat(parts, ignore_index=True)}, summary, [report])


def _match(table: Table, calls: Calls) -> tuple[Array, Array]:
    """For each line of effects, its marker in the calls, and whether that counts the other allele."""
    names, panel = table.text("marker"), int(table.numbers("panel")[0])
    if calls.counted.null_count and len(calls.markers) != panel:
        raise InputError(
            f"{calls.path}: {len(calls.markers):,} markers, but the panel of {table.path} had {panel:,}. "
            "Impute to that panel first."
        )
    if repeat := first_repeat(calls.markers):
        raise InputError(
            f"{calls.path}: two markers are called '{calls.markers[repeat[0]]}', so they cannot be matched by name. "
            "Rename them."
        )
    own = lookup(names, calls.markers)
    if len(absent := encode(names.filter(own < 0))[0]):
        raise InputError(
            f"{calls.path}: this is another marker panel: it lacks {counted(len(absent), 'marker')} of {table.path}: "
            f"{some(absent)}. Impute to the evaluation's panel first."
        )
    alleles = [
        table.text("allele"),
        table.text("other_allele"),
        *(side.take(own).fill_null("NA") for side in (calls.counted, calls.other)),
    ]
    cases, case = encode(join(alleles, "\t"))
    verdicts = np.array([_orientation(*text.upper().split("\t")) for text in cases.to_pylist()])[case]
    if len(bad := np.flatnonzero(verdicts == 0)):
        a, b, c, d = (side[int(bad[0])] for side in alleles)
        raise InputError(
            f"{calls.path}: marker {names[int(bad[0])]} has alleles {c}/{d}, but {a}/{b} in {table.where(bad[0])}. "
            "Code the new genotypes with the evaluation's alleles."
        )
    if (abs(verdicts) == 2).any():
        journal.warn(
            f"{calls.path}: some markers are on the other strand, and were matched so. "
            "A/T and C/G markers cannot show it, and are taken as written."
        )
    return own, verdicts < 0


def _orientation(counted_then: str, other_then: str, counted_now: str, other_now: str) -> int:
    """1 if the same allele is counted, -1 if the other, twice that on the other strand, and 0 if they do not match."""
    for strand, (a, b) in ((1, (counted_then, other_then)), (2, (_STRAND.get(counted_then), _STRAND.get(other_then)))):
        for sign, (first, second) in ((1, (a, b)), (-1, (b, a))):
            # PLINK writes 0 for an allele that it has not seen.
            if counted_now in (first, "0", ".") and other_now in (second, "0", "."):
                return sign * strand
    return 0
