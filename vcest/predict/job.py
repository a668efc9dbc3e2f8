"""The predict command: values for newly genotyped animals, from saved marker effects."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from vcest.genomic.alleles import check_frequencies, match_markers
from vcest.inputs.files import Files
from vcest.inputs.genotypes import read_calls
from vcest.io.genotypes.calls import Calls
from vcest.io.genotypes.companions import renamed
from vcest.io.tables.text import Text, text
from vcest.io.tables.writing import frame
from vcest.model.design import Component
from vcest.params.schema.genotypes import Genotypes
from vcest.params.schema.parameters import Parameters
from vcest.predict.evaluation import KEYS, Name, SavedEvaluation
from vcest.predict.groups import GroupShares
from vcest.predict.parts import Parts, evaluated_parts
from vcest.predict.relatives import Relatives
from vcest.predict.samples import NewSamples
from vcest.runtime import findings
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import InputError, counted
from vcest.store.results import Result, job


class _Prediction(NamedTuple):
    """Of one component or index, for each animal."""

    solution: Floats
    polygenic: Floats


@job
def run_predict(
    parameters: Parameters, effects: str | Path | None = None, genotypes: str | Path | None = None
) -> Result:
    """Table: predictions. ``effects`` defaults to the results' markers.txt, and ``genotypes`` to the parameters'.

    A prediction is intercept + sum((copies - 2 p) * effect), plus the animal's share of the unknown-parent groups,
    plus the mean of its parents' polygenic parts.

    >>> parameters = vcest.load_parameters("params_examples/genomic.yaml")
    >>> files = vcest.run_blup(parameters).write("trained")
    >>> vcest.run_predict(parameters, "trained/markers.txt").tables["predictions"].level.nunique()
    300
    """
    settings = _genotype_settings(parameters, genotypes)
    evaluation = SavedEvaluation(parameters, effects)
    parts = evaluated_parts(evaluation, parameters)
    calls = read_calls(settings)
    ids = _pedigree_numbers(calls) if genotypes and parameters.blupf90.coded else calls.ids

    matching = match_markers(evaluation.markers, calls)
    is_left_out = check_frequencies(evaluation.markers, calls, matching)
    rows = {name: lines[~is_left_out[lines]] for name, lines in evaluation.rows.items()}
    used_rows = next(iter(rows.values()))  # all components have the same markers
    samples = NewSamples(replace(calls, ids=ids), evaluation.markers, matching, used_rows, settings)
    samples.check_calls()
    pedigree = Files(parameters).parentage if parameters.pedigree else None
    if pedigree and pedigree.size:
        earlier = parameters.genotypes if genotypes and parameters.genotypes and parameters.genotypes.file else None
        used = next((one.animals.filter(one.is_genotyped) for one in parts.values()), None)
        pedigree = samples.check_parents(pedigree, earlier, used)

    relatives = Relatives(pedigree, ids)
    groups = GroupShares(parameters, pedigree, evaluation, ids)
    predictions = {}
    for name, lines in rows.items():
        polygenic = relatives.polygenic(parts[name]) if name in parts else np.zeros(len(ids))
        from_markers = evaluation.from_markers(calls, matching, lines) + (evaluation.constant("intercept", name) or 0)
        solution = from_markers + groups.beyond_intercept(name, parts.get(name)) + polygenic
        predictions[name] = _Prediction(solution, polygenic)
    predictions |= _indexes(evaluation, predictions)
    reliabilities = {name: relatives.reliability(evaluation, name, _of_effect(parts, name[0])) for name in predictions}

    flipped = int(matching.is_flipped[used_rows].sum())
    summary = {"method": "markers", "animals": len(ids), "markers": len(used_rows), "flipped": flipped}
    summary["candidates"] = list(evaluation.candidate_lines.values())
    report = (
        f"Predicted {counted(int(samples.usable.sum()), 'animal')} from {counted(len(used_rows), 'marker')}, "
        f"{flipped:,} with the other allele counted"
    )
    table = _prediction_table(predictions, reliabilities, calls.ids, samples)
    return Result("predict", {"predictions": table}, summary, [report])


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
    if not cross_reference.exists():
        return text([f"{name} (not in {cross_reference.name})" for name in calls.ids.to_pylist()])
    numbered = renamed(calls, cross_reference)
    if numbered.doubt:
        findings.refuse(numbered.doubt)
    return numbered.ids


def _of_effect(parts: dict[Name, Parts], effect: str) -> Parts | None:
    """Those of any of its components."""
    return next((one for name, one in parts.items() if name[0] == effect), None)


def _indexes(evaluation: SavedEvaluation, predictions: dict[Name, _Prediction]) -> dict[Name, _Prediction]:
    """With the weights that the evaluation had."""
    indexes: dict[Name, _Prediction] = {}
    for index, name, weight in evaluation.index_weights():
        part = predictions.get(name)
        if part is None:  # the indexes belong to an effect without markers
            return {}
        key = (name[0], Component(index, "-"))
        zeros = np.zeros(len(part.solution))
        solution, polygenic = indexes.get(key, (zeros, zeros))
        indexes[key] = _Prediction(solution + weight * part.solution, polygenic + weight * part.polygenic)
    return indexes


def _prediction_table(
    predictions: dict[Name, _Prediction], reliabilities: dict[Name, Floats], ids: Text, samples: NewSamples
) -> pd.DataFrame:
    """With NA for the samples that failed a check."""
    parts = []
    for (effect, component), values in predictions.items():
        columns = {key: text([name]).take(np.zeros(len(ids), int)) for key, name in zip(KEYS, (effect, *component))}
        columns |= {
            "level": ids,
            "solution": np.where(samples.usable, values.solution, np.nan),
            "call_rate": samples.call_rate,
            "polygenic": np.where(samples.usable, values.polygenic, np.nan),
            "reliability": np.where(samples.usable, reliabilities[effect, component], np.nan),
        }
        parts.append(frame(columns))
    return pd.concat(parts, ignore_index=True)
