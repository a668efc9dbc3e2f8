"""The simulate command."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import yaml

from vcest.io.run.folder import staging
from vcest.io.tables.text import Text, join, text
from vcest.io.tables.writing import write_rows
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.simulate.chip import write_genotypes
from vcest.simulate.population import Generation, Population
from vcest.simulate.scheme import AGES, Scheme

Columns = dict[str, Array | Text]


def run_simulate(scheme: Scheme, folder: Path) -> list[str]:
    """Write pedigree.txt, records.txt, truth.txt, any genotypes, and params.yaml. Returns their names."""
    population, parents = Population(scheme), []
    tables = {"pedigree": _pedigree, "records": _records, "truth": _truth}
    with staging(folder, []) as stage:
        with ExitStack() as files:
            handles = {name: files.enter_context((stage / f"{name}.txt").open("wb")) for name in tables}
            for generation in population:
                journal.progress(f"generation {generation.number + 1} of {scheme.generations}")
                parents.append(generation.parent)
                for name, table in tables.items():
                    columns = table(scheme, generation)
                    if generation.number == 0:
                        handles[name].write("\t".join(columns).encode() + b"\n")
                    arrays = [pa.array(column, from_pandas=True) for column in columns.values()]
                    write_rows(handles[name], arrays)
        genotypes = write_genotypes(population, np.concatenate(parents), stage) if scheme.genotyped else None
        (stage / "params.yaml").write_text(_parameter_file(scheme, genotypes))
        return sorted(path.name for path in stage.iterdir())


def _named(prefix: str, numbers: Array) -> Text:
    return join([prefix, pa.array(numbers + 1).cast(pa.large_string())], "")


def _pedigree(scheme: Scheme, generation: Generation) -> Columns:
    sire, dam = generation.parent.T + 1
    if scheme.parent_groups and generation.number == 0:
        sire = dam = _named("G", generation.origin)
    return {"animal": generation.animals + 1, "sire": sire, "dam": dam}


def _records(scheme: Scheme, generation: Generation) -> Columns:
    each = np.repeat(np.arange(len(generation.animals)), scheme.repeats)
    columns: Columns = {"animal": generation.animals[each] + 1}
    if scheme.maternal:
        columns["dam"] = generation.parent[each, 1] + 1
    age = generation.age.ravel()
    columns |= {
        "cg": generation.number * scheme.herds + generation.herd[each] + 1,
        "year": np.full(len(each), 2001 + generation.number),
        "sex": text("FM").take(generation.male[each].astype(np.int8)),
        "age": age,
    }
    return columns | dict(zip(scheme.names, generation.y.reshape(len(age), -1).round(2).T))


def _truth(scheme: Scheme, generation: Generation) -> Columns:
    names = [
        trait if source == "direct" else f"{trait}_{source}" for source in scheme.sources for trait in scheme.names
    ]
    return {"animal": generation.animals + 1} | dict(zip(names, generation.values.reshape(-1, len(names)).round(4).T))


def _parameter_file(scheme: Scheme, genotypes: str | None) -> str:
    def rounded(matrix: Array) -> list[list[float]]:
        return [[float(f"{value:.10g}") + 0.0 for value in row] for row in matrix]

    terms: list[Any] = ["animal"]
    scale = np.ones(len(scheme.sources))
    if "slope" in scheme.sources:
        terms = [{"class": "animal", "covariate": "age", "legendre": 1, "range": list(AGES)}]
        scale[:2] = np.sqrt([2, 2 / 3])
    if scheme.maternal:
        terms.append("dam")
    scale = np.repeat(scale, scheme.traits)
    kind = "single_step" if genotypes else "pedigree"
    random = {
        "genetic": {
            "terms": terms,
            "relationship": kind,
            "covariance": rounded(scheme.genetic * np.outer(scale, scale)),
        }
    }
    if scheme.repeats > 1:
        random["permanent"] = {"terms": ["animal"], "covariance": rounded(scheme.permanent)}
    keys = {
        "data": "records.txt",
        "pedigree": {"file": "pedigree.txt", "groups": {"prefix": "G"}} if scheme.parent_groups else "pedigree.txt",
        "genotypes": genotypes,
        "traits": scheme.names,
        "fixed": ["cg", "sex", {"covariate": "age"}],
        "random": random,
        "residual": {"covariance": rounded(scheme.residual)},
    }
    body = yaml.safe_dump(
        {key: value for key, value in keys.items() if value}, sort_keys=False, default_flow_style=None
    )
    return f"# The model that vcest simulate used, with the true (co)variances among the founders.\n{body}"
