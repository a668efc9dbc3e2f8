"""The optimiser's state and the engine's, as a checkpoint's arrays. Their names are part of the stored format."""

import time

import numpy as np

from vcest.engines.base import Engine
from vcest.params.schema.parameters import Parameters
from vcest.reml.state import Iterate, OptimiserState
from vcest.store.checkpoint import Checkpoint

_EVERY_ITERATE = 200  # past this many, as EM may take, one a second is saved
_HISTORY = ("theta", "score", "log_likelihood", "distance", "length", "seconds")  # Iterate's fields, in order


class RemlCheckpoint:
    """The file reml.checkpoint.npz in the results' folder. Without ``resume``, an earlier one is ignored."""

    def __init__(self, engine: Engine, parameters: Parameters, resume: bool) -> None:
        self.file = Checkpoint(parameters.results / "reml.checkpoint.npz", parameters, {}, resume)
        self._engine = engine
        self._last_saved = 0.0

    def load(self) -> OptimiserState | None:
        """The optimiser's state, if one is stored. The engine's is restored too."""
        arrays = self.file.load()
        if arrays is None:
            return None
        self._engine.restore(arrays)
        lines = zip(*(arrays[f"history_{name}"] for name in _HISTORY))
        history = [Iterate(theta, score, *map(float, numbers)) for theta, score, *numbers in lines]
        return OptimiserState(
            arrays["theta"], arrays["caution"], float(arrays["length"]), history, int(arrays["settled"])
        )

    def save(self, state: OptimiserState) -> None:
        """Replace the stored state."""
        if len(state.history) > _EVERY_ITERATE and time.monotonic() < self._last_saved + 1:
            return
        arrays = {"theta": state.theta, "caution": state.caution, "length": state.length, "settled": state.round_start}
        for name in _HISTORY:
            arrays[f"history_{name}"] = np.array([getattr(iterate, name) for iterate in state.history])
        self.file.save(arrays | self._engine.state())
        self._last_saved = time.monotonic()
