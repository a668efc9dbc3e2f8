"""Starting values from an earlier solutions.txt, matched by name."""

from pathlib import Path

import numpy as np

from vcest.mme.iterative import Start
from vcest.model.design import RandomEffect
from vcest.model.model import Model
from vcest.pedigree.passes import pass_down
from vcest.results.solutions_file import MarkersFile, SolutionsFile
from vcest.runtime import journal
from vcest.runtime.arrays import Floats, Mask
from vcest.runtime.errors import InputError


def read_start(path: Path, model: Model, with_markers: bool) -> list[Start]:
    """A start for each random effect. ``with_markers`` asks for the marker effects too, from the same folder.

    A new animal starts at its parents' mean, and another new level at zero.
    """
    earlier = SolutionsFile(path)
    starts = []
    matched = 0
    for effect, estimable in zip(model.random, model.fixed_part.estimable[len(model.fixed) :]):
        columns = []
        for number, component in enumerate(effect.components):
            values = earlier.values(effect.name, component, effect.levels)
            matched += int(np.isfinite(values).sum())
            columns.append(_on_todays_origin(effect, _completed(effect, values), estimable[:, number]))
        marker_effects = _marker_effects(path.with_name("markers.txt"), effect) if with_markers else None
        starts.append(Start(np.hstack(columns), marker_effects))
    total = sum(start.values.size for start in starts)
    if total and not matched:
        raise InputError(
            f"{path}: no group, term, trait and level of this file is in the model. "
            "Give blup.start a solutions.txt of the same model."
        )
    journal.note(f"{path}: starting values for {matched:,} of {total:,} random effects")
    return starts


def _marker_effects(path: Path, effect: RandomEffect) -> Floats | None:
    """The a of u = Z a, as markers by components, with zero for a new marker. None if the file has none of them."""
    part = effect.animals.markers
    if part is None or not effect.animals.has_marker_form:
        return None
    markers = part.genomic.z
    effects = np.full((len(markers.used), effect.width), np.nan)
    if path.exists():
        earlier = MarkersFile(path)
        effects = np.column_stack([earlier.effects(effect.name, name, markers) for name in effect.components])
    matched = np.isfinite(effects).any(1)
    if not matched.any():
        journal.note(f"{path} has no earlier marker effects for {effect.name}, so the start saves fewer iterations")
        return None
    journal.note(f"{path}: starting values for {matched.sum():,} of {len(matched):,} markers")
    return np.nan_to_num(effects) / np.where(markers.scale > 0, markers.scale, np.inf)[:, None]


def _completed(effect: RandomEffect, values: Floats) -> Floats:
    """One column without NaN."""
    is_new = np.isnan(values)
    column = np.where(is_new, 0, values)[:, None]
    pedigree = effect.animals.pedigree
    if pedigree:
        pass_down(np.where(is_new[: pedigree.size, None], pedigree.parent, -1), column, 0.5)
    return column


def _on_todays_origin(effect: RandomEffect, u: Floats, estimable: Mask) -> Floats:
    """The same deviations u - Qg, with the unknown-parent groups at zero that this run sets to zero.

    That may be another group than last time. All groups then move together, which the fixed effects take up.
    """
    if estimable.all():
        return u
    parts = effect.animals
    groups = u[parts.base_populations]
    descendants = parts.qt_times(np.ones(u.shape))[:, 0]
    reference = np.where(estimable, -1, descendants).argmax()
    shifted = np.where(estimable[:, None], groups - groups[reference], 0)
    return u + parts.q_times(shifted - groups)
