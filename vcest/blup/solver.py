"""What the ways of solving for breeding values share, and the two plain ones: an engine, or PCG."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass

from vcest.engines.base import Engine
from vcest.io.run.checkpoint import Checkpoint
from vcest.linalg.krylov import Iterated, Watch, reporting
from vcest.mme.equations import Equations
from vcest.mme.iterative import iteration_cost, solve_iteratively, starting_point
from vcest.model.model import Model
from vcest.relationships.base import Prior
from vcest.runtime.arrays import Array
from vcest.runtime.cost import Cost

CHECKPOINT_SECONDS = 60


@dataclass(frozen=True)
class Solved:
    solutions: list[Array]
    iterated: Iterated | None = None


class Solver(ABC):
    @abstractmethod
    def solve(self, roots: list[Array], start: list[Array] | None, checkpoint: Checkpoint | None) -> Solved:
        """``start`` has each group's values, as levels by components."""


class Direct(Solver):
    def __init__(self, engine: Engine) -> None:
        self.engine = engine

    def solve(self, roots: list[Array], start: list[Array] | None, checkpoint: Checkpoint | None) -> Solved:
        return Solved(self.engine.evaluate(roots).solutions())


class Pcg(Solver):
    """With ``markers``, a group that has genotypes gets explicit marker effects in place of G^-1."""

    def __init__(self, model: Model, markers: bool = False) -> None:
        self.model, self.markers, self.settings = model, markers, model.parameters.blup

    @property
    def tolerance(self) -> float:
        """Marker effects come from the equations' residuals, which need to be smaller than the solutions' errors."""
        return self.settings.tolerance * (0.01 if self.settings.wants_markers else 1)

    def cost(self) -> Cost:
        return iteration_cost(self.model, self.markers, 1, 150)

    def priors(self) -> list[Prior]:
        return [effect.related.operator(self.markers) for effect in self.model.random]

    def iterate(self, equations: Equations, roots: list[Array], x: Array, watch: Watch) -> Iterated:
        return solve_iteratively(
            equations, equations.right_side(), self.tolerance, self.settings.max_iterations, x, watch
        )

    def solve(self, roots: list[Array], start: list[Array] | None, checkpoint: Checkpoint | None) -> Solved:
        """A checkpoint holds the unknowns. Going on from them loses the search directions, and so a few iterations."""
        equations, keeper = Equations(self.model, roots, priors=self.priors()), _Keeper(checkpoint)
        saved = checkpoint.load() if checkpoint else None
        x = saved["x"] if saved and saved["x"].shape == (equations.size, 1) else starting_point(equations, start)
        try:
            found = self.iterate(equations, roots, x, keeper.watch)
        except KeyboardInterrupt:
            keeper.save()
            raise
        if not found.converged:
            keeper.save()
        return Solved(equations.solutions(found.solution), found)


class _Keeper:
    def __init__(self, checkpoint: Checkpoint | None) -> None:
        self.checkpoint, self.saved, self.report = checkpoint, time.monotonic(), reporting("solver")
        self.x: Array | None = None

    def watch(self, iteration: int, error: float, x: Array) -> None:
        self.x = x
        self.report(iteration, error, x)
        if time.monotonic() > self.saved + CHECKPOINT_SECONDS:
            self.save()

    def save(self) -> None:
        if self.checkpoint and self.x is not None:
            self.checkpoint.save({"x": self.x})
        self.saved = time.monotonic()
