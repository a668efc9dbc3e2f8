"""The optimiser's state and the engine's, as a checkpoint's arrays."""

import time
from dataclasses import fields

import numpy as np

from vcest.engines.base import Engine
from vcest.io.run.checkpoint import Checkpoint
from vcest.params.schema.settings import stable_settings
from vcest.reml.optimiser import Iterate, State

_EVERY_ITERATE = 200  # past this many, as EM may take, one a second


class RemlCheckpoint:
    def __init__(self, engine: Engine, resume: bool) -> None:
        parameters = engine.model.parameters
        settings = parameters.model_settings() | {
            "reml": stable_settings(parameters.reml, exclude={"max_iterations", "derived"})
        }
        self.engine, self.last = engine, 0.0
        self.file = Checkpoint(parameters.results / "reml.checkpoint.npz", settings, parameters.file, resume)

    def load(self) -> State | None:
        arrays = self.file.load()
        if arrays is None:
            return None
        columns = [arrays[f"history_{field.name}"] for field in fields(Iterate)]
        self.engine.restore(arrays)
        history = [Iterate(theta, score, *map(float, numbers)) for theta, score, *numbers in zip(*columns)]
        return State(arrays["theta"], arrays["caution"], float(arrays["length"]), history, int(arrays["settled"]))

    def save(self, state: State) -> None:
        if len(state.history) > _EVERY_ITERATE and time.monotonic() < self.last + 1:
            return
        history = {
            f"history_{field.name}": np.array([getattr(it, field.name) for it in state.history])
            for field in fields(Iterate)
        }
        own = {name: getattr(state, name) for name in ("theta", "caution", "length", "settled")}
        self.file.save(own | history | self.engine.state())
        self.last = time.monotonic()
