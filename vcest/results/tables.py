"""Values on effects as result tables, in the user's own names."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from vcest.io.tables.text import text
from vcest.io.tables.writing import frame, repeated
from vcest.model.centring import restore
from vcest.model.design import Effect
from vcest.model.model import Model
from vcest.runtime.arrays import Array


def level_table(effects: list[Effect], columns: dict[str, list[Array]]) -> pd.DataFrame:
    """A row for each component and level. ``columns`` has, for each effect, its first levels by components."""
    counts = [len(values) for values in next(iter(columns.values()))]
    runs = [(effect, count, *component) for effect, count in zip(effects, counts) for component in effect.components]
    which = np.repeat(np.arange(len(runs), dtype=np.int32), [run[1] for run in runs])
    names = {
        "group": repeated((run[0].group for run in runs), which),
        "term": repeated((run[2] for run in runs), which),
        "trait": repeated((run[3] for run in runs), which),
        "level": pa.chunked_array([text([]), *(effect.levels[:count] for effect, count, _, _ in runs)]),
    }
    values = {
        name: np.concatenate([np.empty(0), *(part.T.ravel() for part in parts)]) for name, parts in columns.items()
    }
    return frame(names | values)


def solution_table(model: Model, solutions: list[Array]) -> pd.DataFrame:
    count = len(model.fixed)
    fixed = restore(model.fixed, model.centrings, solutions[:count], model.observations.observed)
    effects, raw = model.effects, [values + 0.0 for values in (*fixed, *solutions[count:])]
    if not model.main or not (len(model.base) or model.parameters.index):
        return level_table(effects, {"solution": raw})
    place, based = model.main_place, list(raw)
    reported = [c for n, c in enumerate(model.contrasts[0]) if n < model.main.width or c.trait == "-"]
    weights = np.transpose([contrast.weights for contrast in reported])
    effects[place] = replace(model.main, components=[(contrast.term, contrast.trait) for contrast in reported])
    based[place], raw[place] = (raw[place] - model.base_means(solutions)) @ weights, raw[place] @ weights
    return level_table(effects, {"solution": based} | ({"unbased": raw} if len(model.base) else {}))


def model_summary(model: Model) -> dict[str, object]:
    """What every command that solves the model reports of it."""
    return {
        "observations": model.observations.count,
        "records": len(model.observations.y),
        "equations": model.equations,
        "dependent_levels": model.fixed_part.dependent,
    }
