"""The predict command: values for newly genotyped animals, from saved marker effects."""

from pathlib import Path

import numpy as np
import pandas as pd

from vcest.genomic.alleles import match_markers
from vcest.genomic.markers import Markers
from vcest.genomic.packed import count_missing
from vcest.genomic.products import Products
from vcest.io.genotypes.formats import read_genotypes
from vcest.io.run.folder import summary_of
from vcest.io.run.results import Result, job
from vcest.io.tables.table import read_table
from vcest.io.tables.text import encode, join, some
from vcest.io.tables.writing import frame
from vcest.params.schema import Genotypes, Parameters
from vcest.runtime import journal
from vcest.runtime.errors import InputError, counted

_KEYS = ["group", "term", "trait"]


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
        read_genotypes(path, settings.missing, None if genotypes else settings.ids, coding=settings.coding),
    )
    if not effects and summary_of(table.path) is None:
        journal.warn(
            f"{table.path} is not from the latest blup in that folder. Set blup.marker_effects, or pass --effects."
        )
    _, component = encode(join([table.text(key) for key in _KEYS], "\t"))
    own, flipped = match_markers(table, calls)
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
