"""Where a chain is."""

from dataclasses import dataclass

import numpy as np

from vcest.runtime.arrays import Floats


@dataclass
class ChainState:
    """Effects are numbered as in the model, and so are matrices. These have zeros for a component without variance."""

    rng: np.random.Generator
    unknowns: list[Floats]  # of each effect, by components
    squares: list[Floats]  # U'P U of each effect
    matrices: list[Floats]
    response: Floats  # records by traits: y, or the latent value of a trait that is not normal
    errors: Floats  # the response less the fitted values; meaningless where a trait is not observed
    parameters: dict[int, Floats]  # of the families, by trait
    iteration: int = 0

    def arrays(self) -> dict[str, Floats]:
        """All of them, by the names that they have in a checkpoint."""
        lists = {"unknowns": self.unknowns, "squares": self.squares, "matrices": self.matrices}
        arrays = {f"{name}.{number}": values for name in lists for number, values in enumerate(lists[name])}
        arrays |= {f"thresholds.{trait}": values for trait, values in self.parameters.items()}
        return arrays | {"response": self.response, "errors": self.errors}
