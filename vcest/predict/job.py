"""The predict command: values for newly genotyped animals, from saved marker effects."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from vcest.genomic.alleles import match_markers
from vcest.genomic.markers import Markers
from vcest.genomic.packed import count_missing
from vcest.genomic.products.design import Products
from vcest.inputs.files import Files
from vcest.io.genotypes.calls import Calls
from vcest.io.genotypes.companions import renamed
from vcest.io.genotypes.formats import read_genotypes
from vcest.io.tables.table import Table, read_table
from vcest.io.tables.text import Text, encode, first_few, join, text
from vcest.io.tables.writing import frame
from vcest.model.design import Component
from vcest.params.schema import Genotypes, Parameters
from vcest.predict.groups import GroupShares
from vcest.predict.relatives import Relatives, companion
from vcest.runtime import journal
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import InputError, counted
from vcest.store.folder import summary_of
from vcest.store.results import Result, job

_KEYS = ["group", "term", "trait"]
_COLUMNS = [*_KEYS, "marker", "allele", "effect", "other_allele", "frequency", "intercept", "panel"]


class _Prediction(NamedTuple):
    """Of one component or index, for each animal."""

    solution: Floats
    polygenic: Floats
    call_rate: Floats


_ByName = dict[tuple[str, Component], _Prediction]  # by the random effect and its component


@job
def run_predict(
    parameters: Parameters, effects: str | Path | None = None, genotypes: str | Path | None = None
) -> Result:
    """Table: predictions. ``effects`` defaults to the results' markers.txt, and ``genotypes`` to the parameters'.

    A prediction is intercept + sum((copies - 2 p) * effect), plus the animal's share of the unknown-parent groups,
    plus the mean of its parents' polygenic parts.
    """
    settings = _genotype_settings(parameters, genotypes)
    table = _read_effects(parameters, effects)
    assert settings.file
    calls = read_genotypes(
        settings.file, settings.missing, settings.ids, coding=settings.coding, marker_map=settings.map
    )
    files = Files(parameters)
    ids = _pedigree_numbers(calls) if genotypes and parameters.blupf90.coded else calls.ids
    relatives = Relatives(files if parameters.pedigree else None, table, ids)
    by_component, flipped, markers = _predict(table, calls, GroupShares(parameters, files, table, ids), relatives)
    relatives.warn_of_strangers()
    predictions = _prediction_table(by_component | _indexes(table, by_component), calls, relatives)
    least_rate = settings.min_call_rate if settings.min_animal_call_rate is None else settings.min_animal_call_rate
    is_poor = predictions["call_rate"] < least_rate - 1e-12
    predictions.loc[is_poor, ["solution", "polygenic", "reliability"]] = np.nan
    unpredicted = calls.ids.filter(is_poor.to_numpy()[: len(calls.ids)])
    if len(unpredicted):
        journal.warn(
            f"{calls.path}: no prediction for {counted(len(unpredicted), 'animal')} with a call rate below "
            f"{least_rate:g}: {first_few(unpredicted)}."
        )
    summary: dict[str, object] = {
        "method": "markers",
        "animals": len(calls.ids),
        "markers": markers,
        "flipped": flipped,
    }
    summary["candidates"] = list(relatives.lines.values())
    report = (
        f"Predicted {counted(len(calls.ids) - len(unpredicted), 'animal')} from {counted(markers, 'marker')}, "
        f"{flipped:,} with the other allele counted"
    )
    return Result("predict", {"predictions": predictions}, summary, [report])


def _genotype_settings(parameters: Parameters, genotypes: str | Path | None) -> Genotypes:
    """Another file keeps the evaluation's codes and limits, but not the files that describe the evaluation's calls."""
    settings = parameters.genotypes
    if genotypes and settings:
        return settings.model_copy(update={"file": Path(genotypes), "ids": None, "map": None})
    if genotypes:
        return Genotypes(file=Path(genotypes))
    if settings is None or settings.file is None:
        raise InputError(f"{parameters.where('genotypes')}: predict needs a genotype file. Pass --genotypes FILE.")
    return settings


def _pedigree_numbers(calls: Calls) -> Text:
    """An application file's pedigree knows the animals by number, and an original ID must not be taken for one."""
    cross_reference = Path(f"{calls.path}_XrefID")
    if cross_reference.exists():
        return renamed(calls, cross_reference).ids
    return text([f"{name} (not in {cross_reference.name})" for name in calls.ids.to_pylist()])


def _read_effects(parameters: Parameters, effects: str | Path | None) -> Table:
    table = read_table(Path(effects or parameters.results / "markers.txt"), _COLUMNS)
    if not effects and summary_of(table.path) is None:
        journal.warn(
            f"{table.path} is not from the latest blup in that folder. Set blup.marker_effects, or pass --effects."
        )
    return table


def _predict(table: Table, calls: Calls, group_shares: GroupShares, relatives: Relatives) -> tuple[_ByName, int, int]:
    """The predictions; how many markers count the other allele than in the evaluation; and how many there are."""
    marker_of_row, is_flipped = match_markers(table, calls)
    frequency = table.numbers("frequency")
    frequency = np.where(is_flipped, 1 - frequency, frequency)
    allele_effects = np.where(is_flipped, -1, 1) * table.numbers("effect")
    intercepts = table.numbers("intercept")
    names, component_of_row = encode(join([table.text(key) for key in _KEYS], "\t"))
    predictions = {}
    for component in range(len(names)):
        rows = np.flatnonzero(component_of_row == component)
        first = int(rows[0])
        markers = Markers(calls, marker_of_row[rows], frequency[rows], np.ones(len(rows)))
        genomic_values = Products(markers).z_times(allele_effects[rows, None])[:, 0]
        effect, term, trait = (table.text(key)[first].as_py() for key in _KEYS)
        polygenic = relatives.polygenic(first, effect, Component(term, trait))
        solution = intercepts[first] + genomic_values + group_shares.beyond_intercept(first) + polygenic
        call_rate = 1 - count_missing(calls, marker_of_row[rows]) / len(rows)
        predictions[effect, Component(term, trait)] = _Prediction(solution, polygenic, call_rate)
    return predictions, int(is_flipped[rows].sum()), len(rows)


def _indexes(effects: Table, predictions: _ByName) -> _ByName:
    """With the weights that the evaluation had."""
    path = companion(effects, "indexes.txt")
    if path is None:
        if "indexes.txt" in (summary_of(effects.path) or {}).get("files", {}):
            journal.warn(f"The indexes.txt that goes with {effects.path} is not beside it, so no index is predicted.")
        return {}
    table = read_table(path, ["index", *_KEYS, "weight"])
    indexes: _ByName = {}
    names = (table.text(key).to_pylist() for key in ("index", *_KEYS))
    for index, effect, term, trait, weight in zip(*names, table.numbers("weight")):
        part = predictions.get((effect, Component(term, trait)))
        if part is None:  # the indexes belong to an effect without markers
            return {}
        key = (effect, Component(index, "-"))
        zeros = np.zeros(len(part.solution))
        solution, polygenic, _ = indexes.get(key, (zeros, zeros, zeros))
        indexes[key] = _Prediction(
            solution + weight * part.solution, polygenic + weight * part.polygenic, part.call_rate
        )
    return indexes


def _prediction_table(predictions: _ByName, calls: Calls, relatives: Relatives) -> pd.DataFrame:
    first_components = dict(reversed(predictions.keys()))
    parts = []
    for (effect, component), values in predictions.items():
        columns = {
            key: text([name]).take(np.zeros(len(calls.ids), int)) for key, name in zip(_KEYS, (effect, *component))
        }
        columns |= {
            "level": calls.ids,
            "solution": values.solution,
            "call_rate": values.call_rate,
            "polygenic": values.polygenic,
            "reliability": relatives.reliability(effect, component, first_components[effect]),
        }
        parts.append(frame(columns))
    return pd.concat(parts, ignore_index=True)
