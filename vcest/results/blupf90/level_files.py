"""The files that say what the level numbers stand for: renaddXX.ped and renf90.tables."""

import numpy as np

from vcest.model.design import RandomEffect
from vcest.model.model import Model
from vcest.results.blupf90.numbering import EffectLine, effect_lines
from vcest.results.blupf90.text import as_lines
from vcest.results.view import View
from vcest.runtime import journal

_GENOTYPED = 10  # added to the count of known parents in the pedigree file


def level_files(model: Model, view: View) -> dict[str, bytes]:
    """Those that go with ``solutions``. An application file has its own numbers, which are kept."""
    if view.parameters.blupf90.coded:
        return {}
    lines = effect_lines(model, view.parameters.blupf90)
    files = {"renf90.tables": level_tables(model, lines, {line.number: line.number for line in lines})}
    for line in lines:
        effect = model.effects[line.first_effect]
        if isinstance(effect, RandomEffect) and effect.animals.pedigree:
            name = f"renadd{line.number:02d}.ped"
            files[name] = pedigree_file(view, effect)
            journal.warn(
                f"The level numbers in solutions are not those that RENUMF90 gives. Join it only to the {name} and "
                "renf90.tables that are written beside it, and never to older ones; or read solutions.orig."
            )
            break
    return files


def pedigree_file(view: View, effect: RandomEffect) -> bytes:
    """Code, sire, dam, parent code, birth year, known parents, records, progeny as sire and as dam, and original ID."""
    parts = effect.animals
    a = parts.pedigree
    assert a and view.pedigree and view.parameters.pedigree
    known_parents = (a.known >= 0).sum(1)
    parent_code = np.rint(1000 / a.mendelian_variance) if view.parameters.pedigree.inbreeding else 3 - known_parents
    if parts.genotyped:
        known_parents[parts.genotyped.levels] += _GENOTYPED
    records = effect.terms[0].record_counts(len(effect.levels))[: a.size]
    as_sire, as_dam = (np.bincount(parents + 1, minlength=a.size + 1)[1:] for parents in a.known.T)
    codes = np.arange(1, a.size + 1)
    birth_year = np.nan_to_num(view.pedigree.noted("birth", np.zeros(a.size))).astype(int)
    columns = [codes, *(a.parent.T + 1), parent_code, birth_year, known_parents, records, as_sire, as_dam]
    return as_lines([*columns, effect.levels[: a.size]])


def level_tables(model: Model, lines: list[EffectLine], positions: dict[int, int]) -> bytes:
    """The code and the count of each level of each class but the pedigree's. ``positions`` numbers the lines."""
    of_animals = {number for number, effect in enumerate(model.random, len(model.fixed)) if effect.animals.pedigree}
    tables: list[bytes] = []
    for line in lines:
        effect = model.effects[line.first_effect]
        if not effect.terms[0].classes or line.first_effect in of_animals:
            continue
        counts = np.bincount(line.codes(effect)[effect.terms[0].level], minlength=len(line.levels) + 1)[1:]
        heading = (
            f" Effect group {len(tables) + 1} of column 1 with {len(counts)} levels , effect # "
            f"{positions[line.number]}\n Value    #    consecutive number\n"
        )
        tables.append(heading.encode() + as_lines([line.levels, counts, np.arange(1, len(counts) + 1)]))
    return b"".join(tables)
