"""The files of a solved model: solutions, solutions.orig, acc_bf90, final_solutions and yhat_residual."""

import numpy as np

from vcest.mme.standard_errors import standard_errors
from vcest.model.groups_in_a import with_groups_in_h
from vcest.model.model import Model
from vcest.params.schema.methods import Blupf90
from vcest.results.blupf90.level_files import level_files
from vcest.results.blupf90.numbering import EffectLine, effect_lines
from vcest.results.blupf90.text import as_lines
from vcest.results.tables import user_solutions
from vcest.results.view import View
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import InputError, listing


def solution_files(
    model: Model, view: View, solutions: list[Floats], roots: list[Floats], linear: Model | None = None
) -> dict[str, bytes]:
    """The files by name; none unless the parameters ask for this layout.

    A threshold model's standard errors are those of the ``linear`` model that stands for it.
    """
    settings = view.parameters.blupf90
    if not settings.layout:
        return {}
    values = user_solutions(model, solutions)
    errors = []
    if settings.standard_errors or settings.accuracy_effects:
        errors = standard_errors(with_groups_in_h(linear or model, "standard errors"), roots)
        del errors[len(model.fixed) : len((linear or model).fixed)]
    columns = [values, errors] if settings.standard_errors else [values]
    lines = effect_lines(model, settings)
    coded = "trait/effect level  solution" + "          s.e." * settings.standard_errors
    original = "trait effect level original_id solution" + " s.e." * settings.standard_errors
    files = level_files(model, view) | {
        "solutions": _by_level(model, lines, coded, columns),
        "solutions.orig": _by_level(model, lines, original, columns, with_ids=True),
    }
    if settings.accuracy_effects:
        files["acc_bf90"] = _accuracies(model, settings, lines, values, errors, roots)
    if "yhat_residual" in settings.files:
        files["yhat_residual"] = _fitted_and_residuals(model, view, solutions)
    return files


def final_solutions(model: Model, view: View, means: list[Floats], deviations: list[Floats]) -> dict[str, bytes]:
    """The posterior means and standard deviations, if they are asked for."""
    if "final_solutions" not in view.parameters.blupf90.files:
        return {}
    header = "trait/effect level  solution          SD"
    lines = effect_lines(model, view.parameters.blupf90)
    return level_files(model, view) | {"final_solutions": _by_level(model, lines, header, [means, deviations])}


def _by_level(
    model: Model, lines: list[EffectLine], header: str, columns: list[list[Floats]], with_ids: bool = False
) -> bytes:
    """Rows go by effect, level and trait. Each of ``columns`` has an array for each of the model's effects."""
    number_format = "%20.8f" * len(columns)
    rows = [header]
    for line in lines:
        values = _line_values(model, line, columns)
        for code, (name, by_trait) in enumerate(zip(line.levels.to_pylist(), values.tolist()), 1):
            original_id = f" {code if name == '-' else name.replace(' ', '_'):>20} " if with_ids else ""
            for trait, row in enumerate(by_trait, 1):
                rows.append(f"{trait:4d}{line.number:4d}{code:10d}{original_id}{number_format % tuple(row)}")
    return "\n".join([*rows, ""]).encode()


def _accuracies(
    model: Model,
    settings: Blupf90,
    lines: list[EffectLine],
    values: list[Floats],
    errors: list[Floats],
    roots: list[Floats],
) -> bytes:
    """acc_bf90, from BLUPF90's reliability 1 - PEV / ((1 + F) variance). Its PEV includes that of the groups."""
    chosen = [
        line for line in lines if line.number in settings.accuracy_effects and line.first_effect >= len(model.fixed)
    ]
    if len(chosen) < len(set(settings.accuracy_effects)):
        numbers = [line.number for line in lines if line.first_effect >= len(model.fixed)]
        raise InputError(
            f"{model.where('blupf90.accuracy_effects')}: store_accuracy takes the numbers of random "
            f"effects, and this model's are {listing(numbers, len(numbers), 10) or 'none'}. Correct it."
        )
    accuracies = errors[: len(model.fixed)]
    for effect, root, error in zip(model.random, roots, errors[len(model.fixed) :]):
        one_plus_f = np.ones(len(effect.levels))
        if effect.animals.pedigree and settings.accuracy_inbreeding:
            one_plus_f[: effect.relationship.size] = effect.animals.pedigree.one_plus_f
        variances = np.outer(one_plus_f, (root**2).sum(1))
        unexplained = np.minimum(np.divide(error**2, variances, out=np.ones(error.shape), where=variances > 0), 1)
        scales = {"reliability": 1 - unexplained, "accuracy": np.sqrt(1 - unexplained), "bif": 1 - np.sqrt(unexplained)}
        accuracies.append(scales[settings.accuracy_scale])
    return _by_level(model, chosen, "trait/effect level  solution acc", [values, accuracies])


def _fitted_and_residuals(model: Model, view: View, solutions: list[Floats]) -> bytes:
    """A line for each of renf90.dat, with every trait's fitted value and then its residual; zeros if it is missing."""
    observations = model.observations
    fitted = model.fitted_values(solutions) * observations.observed
    residuals = observations.y - fitted
    residuals[:, list(model.non_normal)] = 0
    rows = np.zeros((len(view.is_used), 2 * len(model.traits)))
    rows[view.is_used] = np.hstack([fitted, residuals])[view.data_records]
    pedigree = view.parameters.pedigree
    drops_empty = pedigree and not pedigree.keep_unrecorded and not view.parameters.blupf90.coded
    return as_lines((rows[view.is_used] if drops_empty else rows).T + 0.0)


def _line_values(model: Model, line: EffectLine, columns: list[list[Floats]]) -> Floats:
    """(levels by code, traits, columns), with zeros for what the model lacks."""
    values = np.zeros((len(line.levels) + 1, len(model.traits), len(columns)))
    for trait, (number, component) in line.by_trait.items():
        codes = line.codes(model.effects[number])[:-1]
        values[codes, trait] = np.transpose([column[number][:, component] for column in columns])
    return values[1:]
