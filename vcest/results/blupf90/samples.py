"""The file gibbs_samples, which postgibbsf90 reads."""

import numpy as np

from vcest.model.model import Model
from vcest.params.schema.methods import Blupf90
from vcest.results.blupf90.numbering import ModelComponent, effect_lines
from vcest.runtime.arrays import Floats

_VALUES_IN_A_LINE = 7


def gibbs_samples(model: Model, settings: Blupf90, matrices: list[Floats], thin: int) -> bytes:
    """``matrices`` has (order, order, samples) for each of the model's, with the chains one after another.

    A line '-1 n 4' is followed by one for each of the n (co)variances: its number, its two effects, which are 0 for the
    residual, and its two traits. Each sample then has a line with its round and n, and its values. A matrix gives its
    upper triangle by rows, without the entries that are held at zero.
    """
    names = {
        part: (line.number, trait + 1)
        for line in effect_lines(model, settings)
        for trait, part in line.by_trait.items()
    }
    heads: list[tuple[int, ...]] = []
    columns = []
    for number, samples in enumerate(matrices):
        rows = [(0, trait + 1) for trait in range(len(samples))]
        if number < len(model.random):
            rows = [names[ModelComponent(len(model.fixed) + number, row)] for row in range(len(samples))]
        for i, j in zip(*np.triu_indices(len(samples))):
            if samples[i, j].any():
                heads.append((len(heads) + 1, rows[i][0], rows[j][0], rows[i][1], rows[j][1]))
                columns.append(samples[i, j])
    lines = [f"{-1:8d}{len(heads):8d}{4:8d}", *("%5d" * 5 % head for head in heads)]
    for count, values in enumerate(np.transpose(columns).tolist(), 1):
        lines.append(f"{count * thin:8d}{len(values):8d}")
        for start in range(0, len(values), _VALUES_IN_A_LINE):
            lines.append("".join(f" {value:13.6E}" for value in values[start : start + _VALUES_IN_A_LINE]))
    return "\n".join([*lines, ""]).encode()
