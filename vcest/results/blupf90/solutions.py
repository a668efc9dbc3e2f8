"""The files ``solutions`` and ``solutions.orig``."""

import numpy as np

from vcest.mme.direct import analyse_equations, factorise, selected_inverse
from vcest.mme.equations import Equations
from vcest.model.centring import restore
from vcest.model.model import Model
from vcest.results.blupf90.numbering import lines
from vcest.runtime.arrays import Array


def solution_files(model: Model, solutions: list[Array], roots: list[Array]) -> dict[str, bytes]:
    """Nothing, unless the parameters ask for this layout. Rows go by effect, level and trait."""
    settings, count = model.parameters.blupf90, len(model.fixed)
    if not settings.layout:
        return {}
    columns = [
        [*restore(model.fixed, model.centrings, solutions[:count], model.observations.observed), *solutions[count:]]
    ]
    columns += [_standard_errors(model, roots)] if settings.standard_errors else []
    more, numbers = "          s.e." * settings.standard_errors, "%20.8f" * len(columns)
    plain, original = (
        [f"trait/effect level  solution{more}\n"],
        [f"trait effect level original_id solution{more and ' s.e.'}\n"],
    )
    for line in lines(model):
        values = np.zeros((len(line.levels) + 1, len(model.traits), len(columns)))
        for trait, (number, component) in line.parts.items():
            values[line.codes(model.effects[number])[:-1], trait] = np.transpose(
                [own[number][:, component] for own in columns]
            )
        for code, (name, level) in enumerate(zip(line.levels.to_pylist(), values[1:].tolist()), 1):
            for trait, row in enumerate(level, 1):
                head, tail = f"{trait:4d}{line.number:4d}{code:10d}", numbers % tuple(row)
                plain.append(f"{head}{tail}\n")
                original.append(f"{head} {code if name == '-' else name.replace(' ', '_'):>20} {tail}\n")
    return {"solutions": "".join(plain).encode(), "solutions.orig": "".join(original).encode()}


def _standard_errors(model: Model, roots: list[Array]) -> list[Array]:
    equations = Equations(model, roots)
    inverse = selected_inverse(factorise(equations, analyse_equations(equations)))
    return [
        np.sqrt(np.abs(np.diagonal(block.error_covariances(inverse), axis1=1, axis2=2))) for block in equations.blocks
    ]
