"""The renumber command: the pedigree in order with its inbreeding, and the records with coded levels."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa

from vcest.inputs.build import build_model
from vcest.inputs.sources import Sources
from vcest.io.matrices import NamedMatrix
from vcest.io.run.results import Result, job
from vcest.io.tables.text import Text, text
from vcest.io.tables.writing import frame, repeated
from vcest.model.design import Effect, Term
from vcest.model.model import Model
from vcest.params.schema import Parameters
from vcest.pedigree.pedigree import Pedigree
from vcest.results.blupf90.export import renumbered_files
from vcest.runtime.arrays import Array
from vcest.runtime.errors import counted


@job
def run_renumber(parameters: Parameters, save: Collection[str] = (), matrix_format: str | None = None) -> Result:
    """Tables: pedigree, levels and records. ``save`` may ask for the matrices ``Ainv`` and ``A22``.

    The format ``blupf90`` adds the files that RENUMF90 would write.
    """
    sources = Sources(parameters, single_step="A22" in save)
    result = Result("renumber", {}, {}, [], matrix_format="text" if matrix_format == "blupf90" else matrix_format)
    if parameters.data or not parameters.pedigree or matrix_format == "blupf90":
        model = build_model(sources)
        result.tables |= {"levels": _level_table(model), "records": _record_table(model, sources)}
        if matrix_format == "blupf90":
            result.files = renumbered_files(model, sources)
        result.summary |= {"observations": model.observations.count, "equations": model.equations}
        result.report.append(
            f"{counted(len(model.observations.y), 'record')} coded for {counted(model.equations, 'equation')}"
        )
    if parameters.pedigree or save:
        pedigree = sources.population.pedigree
        f = pedigree.inbreeding[len(pedigree.gamma) :]
        result.tables["pedigree"] = _pedigree_table(pedigree)
        result.summary |= {"animals": pedigree.size, "groups": pedigree.groups, "mean_inbreeding": float(f.mean())}
        result.report.append(
            f"{counted(pedigree.size, 'animal')}, of which {np.count_nonzero(f):,} inbred: "
            f"mean {f.mean():.4f}, highest {f.max():.4f}"
        )
    if "Ainv" in save:
        result.matrices["Ainv"] = NamedMatrix(sources.additive.ids, sources.additive.a.inverse())
    if "A22" in save:
        result.matrices["A22"] = NamedMatrix(sources.genomic.ids, sources.single_step.a22.block())
    return result


def _pedigree_table(pedigree: Pedigree) -> pd.DataFrame:
    sire, dam = (pedigree.ids.take(pa.array(side, mask=side < 0)) for side in pedigree.parent.T)
    columns = {"number": np.arange(1, pedigree.size + 1), "id": pedigree.ids[: pedigree.size], "sire": sire, "dam": dam}
    numbers = {"sire_number": pedigree.parent[:, 0] + 1, "dam_number": pedigree.parent[:, 1] + 1}
    return frame(columns | {"inbreeding": pedigree.inbreeding} | numbers)


def _classes(model: Model) -> list[tuple[Effect, Term, str]]:
    """The terms that have levels, with their names."""
    return [
        (effect, term, term.spec.title)
        for effect in model.effects
        for term in effect.terms
        if term.spec and term.classes
    ]


def _level_table(model: Model) -> pd.DataFrame:
    classes = _classes(model)
    sizes = [len(effect.levels) for effect, _, _ in classes]
    which, none = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes), np.empty(0, np.int32)
    records = (np.bincount(term.level + 1, minlength=size + 1)[1:] for (_, term, _), size in zip(classes, sizes))
    return frame(
        {
            "group": repeated((effect.group for effect, _, _ in classes), which),
            "term": repeated((name for _, _, name in classes), which),
            "level": pa.chunked_array([text([]), *(effect.levels for effect, _, _ in classes)]),
            "number": np.concatenate([none, *(np.arange(1, size + 1, dtype=np.int32) for size in sizes)]),
            "records": np.concatenate([none, *records], dtype=np.int32),
        }
    )


def _record_table(model: Model, sources: Sources) -> pd.DataFrame:
    """A level is its number in levels.txt, and 0 is none."""
    records, observations = sources.records, model.observations
    rows, parameters = records.used(), model.parameters
    columns: dict[str, Array | Text] = {"line": records.table.lines[rows]}
    for trait, y, seen in zip(model.traits, observations.y.T, observations.observed.T):
        columns[trait if trait != "line" else "trait.line"] = np.where(seen, y, np.nan)
    for effect, term, name in _classes(model):
        # Terms of one name, each for other traits, are told apart by their first trait.
        key = f"{effect.group}.{name}"
        columns[f"{key}.{model.traits[term.applies.argmax()]}" if key in columns else key] = term.level + 1
    covariates = [term.spec.covariate for effect in model.effects for term in effect.terms if term.spec]
    for name in filter(None, (*covariates, records.data.weight)):
        columns[f"column.{name}" if name in ("line", *model.traits) else name] = records.numbers(name)[rows]
    if parameters.residual.by:
        columns[f"residual.{parameters.residual.by}"] = repeated(observations.classes, observations.residual_class)
    return frame(columns)
