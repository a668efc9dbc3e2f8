"""The model of an evaluation at given variances, with what the keys ``outside`` and ``reference`` add to it."""

from pathlib import Path

import numpy as np

from vcest.inputs.build import build_model
from vcest.inputs.chosen import chosen_levels
from vcest.inputs.outside import with_outside
from vcest.inputs.shapes import warn_of_unused_shapes
from vcest.inputs.sources import Sources
from vcest.model.model import Model
from vcest.params.schema import Parameters, Reference
from vcest.runtime import journal
from vcest.runtime.arrays import Mask
from vcest.runtime.errors import InputError, counted
from vcest.store.folder import summary_of


def evaluation_model(sources: Sources) -> Model:
    """Read whatever the model needs."""
    parameters = sources.parameters
    if parameters.blupf90.wants_reml and not parameters.variances:
        journal.warn(
            f"{parameters.file}: OPTION method VCE asks for the variances to be estimated, but this run takes them as "
            "the file has them. Estimate them with 'vcest reml', and pass its variances.txt with --variances."
        )
    model = build_model(sources)
    if parameters.variances:
        warn_of_unused_shapes(parameters.variances, model)
        _warn_of_another_base(parameters.variances, parameters)
    if parameters.outside:
        model = with_outside(model, parameters.outside)
    if parameters.reference:
        model.withheld = _withheld(model, sources, parameters.reference)
    return model


def _warn_of_another_base(variances: Path, parameters: Parameters) -> None:
    """Metafounders are related, which puts the genetic variances on a scale of their own."""
    fitted = (summary_of(variances) or {}).get("parameters") or {}
    if not fitted.get("pedigree") or not parameters.pedigree:
        return
    had_metafounders = bool(fitted["pedigree"].get("metafounders"))
    if had_metafounders != bool(parameters.pedigree.metafounders):
        journal.warn(
            f"{variances} was estimated {'with' if had_metafounders else 'without'} metafounders, unlike this model, "
            "so its genetic variances are on another scale. Estimate them with this model."
        )


def note_unused_keys(parameters: Parameters, command: str) -> None:
    """For a command that works from the data file alone."""
    for key in ("outside", "reference"):
        if getattr(parameters, key):
            journal.note(f"{command} takes the data as they are; the key {key} is for breeding values")


def _withheld(model: Model, sources: Sources, reference: Reference) -> Mask:
    """Records by traits: the chosen animals' own observations."""
    where = model.parameters.where("reference")
    effect = model.genetic
    if effect is None or effect.relationship.genotyped is None:
        raise InputError(f"{where}: this needs single_step as the first relationship. Change that, or remove the key.")
    if model.categories:
        raise InputError(f"{where}: this needs linear traits. Evaluate the categorical ones in a run of their own.")
    chosen = chosen_levels(sources, effect, reference.without, where, "reference.without")
    is_chosen = np.isin(effect.direct_term.level, chosen)
    is_chosen[len(model.lines) :] = False
    observed = model.observations.observed
    withheld = observed & is_chosen[:, None] & np.isin(model.traits, reference.traits or model.traits)
    if not withheld.any():
        raise InputError(f"{where}: none of the chosen animals has a record. Check the IDs, or remove the key.")
    for trait, is_left in zip(model.traits, (observed & ~withheld).T):
        if not is_left.any():
            raise InputError(f"{where}: no observation of {trait} is left for the markers. Choose fewer animals.")
    animals = len(np.unique(effect.direct_term.level[withheld.any(1)]))
    journal.note(
        f"{counted(int(withheld.sum()), 'observation')} of {counted(animals, 'animal')} kept out of the marker effects"
    )
    return withheld
