"""The simulate command."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import yaml

from vcest.io.tables.text import Text, join, text
from vcest.io.tables.writing import write_rows
from vcest.runtime import journal
from vcest.runtime.arrays import Array, Floats, Indices
from vcest.simulate.chip import write_genotypes
from vcest.simulate.population import Generation, SimulatedPopulation
from vcest.simulate.scheme import AGES, Scheme
from vcest.store.folder import staging

Columns = dict[str, Array | Text]

_FIRST_YEAR = 2001
_UPG_PREFIX = "G"
_GENERATIONS_A_PERIOD = 5  # of the unknown-parent groups after the founders


def run_simulate(scheme: Scheme, folder: Path) -> list[str]:
    """Write pedigree.txt, records.txt, truth.txt, any genotypes, and params.yaml. Returns their names."""
    population = SimulatedPopulation(scheme)
    with staging(folder, []) as stage:
        parent = _write_tables(population, stage)
        genotypes = write_genotypes(population, parent, stage) if scheme.genotyped else None
        (stage / "params.yaml").write_text(_parameter_file(scheme, genotypes))
        return sorted(path.name for path in stage.iterdir())


def _write_tables(population: SimulatedPopulation, folder: Path) -> Indices:
    """Breed and write one generation at a time. Returns the true pedigree, as animals by sire and dam."""
    scheme = population.scheme
    tables = {"pedigree": _pedigree, "records": _records, "truth": _truth}
    parents = []
    with ExitStack() as files:
        handles = {name: files.enter_context((folder / f"{name}.txt").open("wb")) for name in tables}
        for generation in population:
            journal.progress(f"generation {generation.number + 1} of {scheme.generations}")
            parents.append(generation.parent)
            for name, columns_of in tables.items():
                columns = columns_of(scheme, generation)
                if generation.number == 0:
                    handles[name].write("\t".join(columns).encode() + b"\n")
                write_rows(handles[name], [pa.array(column, from_pandas=True) for column in columns.values()])
    return np.concatenate(parents)


def _pedigree(scheme: Scheme, generation: Generation) -> Columns:
    columns: Columns = {"animal": generation.animals + 1}
    for side, name in enumerate(("sire", "dam")):
        columns[name] = _recorded_parents(generation)[:, side]
        if scheme.has_groups:
            ids = _as_text(generation.parent[:, side] + 1)
            columns[name] = pc.if_else(generation.is_recorded[:, side], ids, _upg_names(scheme, generation, side))
    return columns


def _recorded_parents(generation: Generation) -> Indices:
    """Their IDs, with 0 for unknown."""
    return np.where(generation.is_recorded, generation.parent + 1, 0)


def _upg_names(scheme: Scheme, generation: Generation, side: int) -> Text:
    """G2 for the founders' second group, and G2_3 for the second breed in the third period."""
    if scheme.parent_groups and generation.number == 0:
        return join([_UPG_PREFIX, _as_text(generation.upg + 1)], "")
    period = 1 + -(-generation.number // _GENERATIONS_A_PERIOD)
    return join([_UPG_PREFIX, _as_text(generation.parent_breed[:, side] + 1), f"_{period}"], "")


def _as_text(numbers: Indices) -> Text:
    return pa.array(numbers).cast(pa.large_string())


def _records(scheme: Scheme, generation: Generation) -> Columns:
    animal = np.repeat(np.arange(len(generation.animals)), scheme.repeats)  # of each record
    columns: Columns = {"animal": generation.animals[animal] + 1}
    if scheme.maternal:
        columns["dam"] = _recorded_parents(generation)[animal, 1]
    columns["cg"] = generation.number * scheme.herds + generation.herd[animal] + 1
    columns["year"] = np.full(len(animal), _FIRST_YEAR + generation.number)
    columns["sex"] = text("FM").take(generation.male[animal].astype(np.int8))
    columns["age"] = generation.age.ravel()
    y = generation.y.reshape(len(animal), -1).round(2)
    return columns | dict(zip(scheme.trait_names, y.T))


def _truth(scheme: Scheme, generation: Generation) -> Columns:
    """The true breeding values: y1 for the direct effect on y1, and y1_slope or y1_maternal for the others."""
    names = []
    for effect in scheme.genetic_shares:
        ending = "" if effect == "direct" else f"_{effect}"
        names += [trait + ending for trait in scheme.trait_names]
    values = generation.breeding_values.reshape(-1, len(names)).round(4)
    return {"animal": generation.animals + 1} | dict(zip(names, values.T))


def _parameter_file(scheme: Scheme, genotypes: str | None) -> str:
    random = {"genetic": _genetic_group(scheme, "single_step" if genotypes else "pedigree")}
    if scheme.repeats > 1:
        random["permanent"] = {"terms": ["animal"], "covariance": _rounded(scheme.permanent)}
    keys: dict[str, Any] = {"data": "records.txt", "pedigree": "pedigree.txt"}
    if scheme.has_groups:
        keys["pedigree"] = {"file": "pedigree.txt", "groups": {"prefix": _UPG_PREFIX}}
    if genotypes:
        keys["genotypes"] = genotypes
    keys["traits"] = scheme.trait_names
    keys["fixed"] = ["cg", "sex", {"covariate": "age"}]
    keys["random"] = random
    keys["residual"] = {"covariance": _rounded(scheme.residual)}
    body = yaml.safe_dump(keys, sort_keys=False, default_flow_style=None)
    return f"# The model that vcest simulate used, with the true (co)variances among the founders.\n{body}"


def _genetic_group(scheme: Scheme, relationship: str) -> dict[str, Any]:
    terms: list[Any] = ["animal"]
    effect_scale = np.ones(len(scheme.genetic_shares))
    if "slope" in scheme.genetic_shares:
        terms = [{"class": "animal", "covariate": "age", "legendre": 1, "range": list(AGES)}]
        # The records have 1 and x, and the model has the Legendre polynomials sqrt(1/2) and sqrt(3/2) x.
        effect_scale[:2] = np.sqrt([2, 2 / 3])
    if scheme.maternal:
        terms.append("dam")
    scale = np.repeat(effect_scale, scheme.traits)
    covariance = scheme.genetic * np.outer(scale, scale)
    return {"terms": terms, "relationship": relationship, "covariance": _rounded(covariance)}


def _rounded(matrix: Floats) -> list[list[float]]:
    """To ten digits. Adding zero turns -0.0 into 0.0."""
    return [[float(f"{value:.10g}") + 0.0 for value in row] for row in matrix]
