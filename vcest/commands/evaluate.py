"""The evaluate command: breeding values and reliabilities in one run, with a row for each animal."""

import numpy as np
import pandas as pd
import pyarrow as pa

from vcest.blup.job import solved_result
from vcest.inputs.sources import Sources
from vcest.io.run.results import Result, job
from vcest.io.tables.text import Text, lookup
from vcest.io.tables.writing import frame
from vcest.model.model import Model
from vcest.params.schema import Parameters
from vcest.reliability.job import reliability_result, require_related
from vcest.runtime.arrays import Array


@job
def run_evaluate(parameters: Parameters, checkpoint: bool = False, resume: bool = False) -> Result:
    """The tables of blup and reliability, and animals."""
    require_related(parameters)
    sources = Sources(parameters)
    model, solutions, blup = solved_result(sources, checkpoint, resume)
    reliability = reliability_result(model)
    tables = blup.tables | reliability.tables
    tables["animals"] = _animal_table(model, sources, solutions, tables["reliabilities"])
    summary = reliability.summary | blup.summary | {"reliability_method": reliability.summary["method"]}
    return Result("evaluate", tables, summary, [*blup.report, *reliability.report], files=blup.files, spent=blup.spent)


def _animal_table(model: Model, sources: Sources, solutions: list[Array], reliabilities: pd.DataFrame) -> pd.DataFrame:
    effect = model.main
    assert effect
    n, own = effect.related.size, effect.own_term
    ids, values = effect.levels[:n], (solutions[model.main_place] - model.base_means(solutions))[:n]
    columns: dict[str, Array | Text] = {"id": ids}
    single = len({term for term, _ in effect.components}) == 1
    for number, contrast in enumerate(model.contrasts[0]):
        plain = single and contrast.term == effect.components[0][0]
        name = contrast.trait if plain else "index" if contrast.trait == "-" else f"{contrast.term}.{contrast.trait}"
        columns[f"{name}_value"] = values @ contrast.weights
        columns[f"{name}_reliability"] = reliabilities["reliability"].to_numpy()[number * n : (number + 1) * n]
    columns["records"] = np.bincount(own.level + 1, minlength=len(effect.levels) + 1)[1 : n + 1]
    if model.parameters.pedigree:
        pedigree = sources.population.pedigree
        animal = lookup(ids, pedigree.ids[: pedigree.size])
        parent = np.vstack([pedigree.parent, [-1, -1]])[animal]
        sire, dam = pedigree.known.T
        progeny = np.bincount(np.concatenate([sire, dam[dam != sire]]) + 1, minlength=pedigree.size + 1)[1:]
        columns |= {
            "progeny": np.append(progeny, 0)[animal],
            "inbreeding": np.append(pedigree.inbreeding, np.nan)[animal],
        }
        columns |= {
            name: pedigree.ids.take(pa.array(side, mask=side < 0)) for name, side in zip(("sire", "dam"), parent.T)
        }
    typed = lookup(ids, sources.genomic.ids) >= 0 if model.parameters.genotypes else np.zeros(n, bool)
    return frame(columns | {"genotyped": typed.astype(np.int8)})
