"""Observations from which a threshold model can learn nothing, and categories without any.

If all the records of a fixed level lie in the lowest category, the likelihood rises for ever as its effect falls. In
the limit those records have a probability of 1, and the other effects are as if they were not there.
"""

from dataclasses import replace

import numpy as np

from vcest.model.design import Effect
from vcest.model.model import Model
from vcest.runtime import journal
from vcest.runtime.arrays import Mask
from vcest.runtime.errors import InputError, counted, listing, titled


def without_extremes(model: Model) -> Model:
    """The model without those observations of its categorical traits. Refuses a category that has none."""
    observed = model.observations.observed.copy()
    unbounded = [np.zeros((effect.fixed_levels, effect.width), bool) for effect in model.effects]
    for trait in model.categories:
        _require_all_categories(model, trait, "no observation")
        # Leaving out one level's records may make a level of another effect extreme.
        found = True
        while found:
            found = False
            for effect, mask in zip(model.effects, unbounded):
                found |= _leave_out(model, effect, trait, observed, mask)
    if np.array_equal(observed, model.observations.observed):
        return model
    masks = {number: mask for number, mask in enumerate(unbounded[: len(model.fixed)]) if mask.any()}
    reduced = replace(model.with_observed(observed), unbounded=masks)
    reduced.certain = {
        trait: model.category_counts(trait) - reduced.category_counts(trait) for trait in model.categories
    }
    for effect, mask in zip(model.effects, unbounded):
        _warn(reduced, effect, mask)
    for trait in model.categories:
        _require_all_categories(reduced, trait, "no observation outside the fixed levels that lie wholly in it")
    return reduced


def _require_all_categories(model: Model, trait: int, lack: str) -> None:
    name = model.traits[trait]
    for category, count in zip(model.categories[trait], model.category_counts(trait)):
        if not count:
            raise InputError(
                f"{model.parameters.where(f'traits.{name}.levels')}: the category '{category}' of "
                f"{titled('trait', name)} has {lack}, so its threshold cannot be placed. "
                "Remove it from the levels, or merge it with its neighbour."
            )


def _leave_out(model: Model, effect: Effect, trait: int, observed: Mask, unbounded: Mask) -> bool:
    """Mark the effect's extreme levels in ``unbounded``, and their records in ``observed``. Says if there were any.

    The fixed levels of a random effect are its unknown-parent groups, whose records are those of their descendants.
    """
    if not effect.fixed_levels:
        return False
    scores = model.observations.y[:, trait]
    found = False
    for term in effect.terms:
        if term.values is not None or term.added or not term.applies[trait]:
            continue
        component = term.component[0, trait]
        sharing = [other for other in effect.terms if other.component[0, trait] == component]
        if any(other.values is not None and (other.values < 0).any() for other in sharing):
            continue
        alone = replace(effect, terms=sharing)
        away_from_ends = np.zeros((*observed.shape, 2))
        away_from_ends[:, trait] = observed[:, trait, None] & (scores[:, None] != [1, len(model.categories[trait])])
        above_lowest, below_highest = alone.to_fixed_levels(alone.zt_times(away_from_ends))[:, component].T
        is_extreme = (above_lowest > 0) != (below_highest > 0)
        if is_extreme.any():
            marks = np.zeros((*unbounded.shape, 1))
            marks[is_extreme, component] = 1
            on_records = alone.z_times(alone.from_fixed_levels(marks), np.zeros((*observed.shape, 1)))
            observed[on_records[:, trait, 0] > 0, trait] = False
            unbounded[is_extreme, component] = True
            found = True
    return found


def _warn(model: Model, effect: Effect, unbounded: Mask) -> None:
    is_fixed = effect.name == "fixed"
    for component in np.flatnonzero(unbounded.any(0)):
        term, trait = effect.components[component]
        levels = effect.levels[len(effect.levels) - effect.fixed_levels :].filter(unbounded[:, component])
        lost = int(model.certain[model.traits.index(trait)].sum())
        journal.warn(
            f"{counted(len(levels), 'level' if is_fixed else 'unknown-parent group')} of {term} with all records of "
            f"{trait} in the lowest or the highest category: {listing(levels[:12].to_pylist(), len(levels), 12)}. "
            f"There is no finite solution, so it is {'NA' if is_fixed else 'set to zero'}, and {trait} loses "
            f"{counted(lost, 'observation')} in all. To use them, merge such levels or make the term random."
        )
