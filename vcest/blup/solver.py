"""What the ways of solving for breeding values share, and the two plain ones: a direct engine, or PCG."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass

from vcest.engines.base import Engine
from vcest.io.run.checkpoint import Checkpoint
from vcest.linalg.krylov import IterationCallback, IterativeSolution, reporting
from vcest.mme.equations import Equations
from vcest.mme.iterative import iteration_cost, solve_iteratively, starting_point
from vcest.model.model import Model
from vcest.relationships.priors import Prior
from vcest.runtime.arrays import Floats
from vcest.runtime.cost import Cost

CHECKPOINT_SECONDS = 60


@dataclass(frozen=True)
class Solved:
    """``solutions`` has levels by components for each effect. ``iterated`` is None after a direct solve."""

    solutions: list[Floats]
    iterated: IterativeSolution | None = None

    @property
    def converged(self) -> bool:
        return self.iterated is None or self.iterated.converged


class Solver(ABC):
    iterates = False  # and so has a use for starting values and checkpoints

    @abstractmethod
    def solve(self, roots: list[Floats], start: list[Floats] | None, checkpoint: Checkpoint | None) -> Solved:
        """``start`` has each random effect's values, as levels by components."""


class Direct(Solver):
    """By one of the exact engines."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def solve(self, roots: list[Floats], start: list[Floats] | None, checkpoint: Checkpoint | None) -> Solved:
        return Solved(self._engine.evaluate(roots).solutions())


class Pcg(Solver):
    """By preconditioned conjugate gradients. With ``markers``, marker effects take the place of G^-1."""

    iterates = True
    expected_iterations = 150

    def __init__(self, model: Model, markers: bool = False) -> None:
        self.model = model
        self.markers = markers
        self.settings = model.parameters.blup

    @property
    def tolerance(self) -> float:
        """Marker effects come from the equations' residuals, which need to be smaller than the solutions' errors."""
        if self.settings.wants_markers:
            return 0.01 * self.settings.tolerance
        return self.settings.tolerance

    def cost(self) -> Cost:
        return iteration_cost(self.model, self.markers, 1, self.expected_iterations)

    def priors(self) -> list[Prior]:
        return [effect.relationship.operator(self.markers) for effect in self.model.random]

    def iterate(
        self, equations: Equations, roots: list[Floats], x: Floats, watch: IterationCallback
    ) -> IterativeSolution:
        """From the unknowns x to the solution."""
        right = equations.right_side()
        return solve_iteratively(equations, right, self.tolerance, self.settings.max_iterations, x, watch)

    def solve(self, roots: list[Floats], start: list[Floats] | None, checkpoint: Checkpoint | None) -> Solved:
        """A checkpoint holds the unknowns. Going on from them loses the search directions, and so a few iterations."""
        equations = Equations.at(self.model, roots, priors=self.priors())
        saved = checkpoint.load() if checkpoint else None
        can_resume = saved is not None and saved["x"].shape == (equations.size, 1)
        x = saved["x"] if saved and can_resume else starting_point(equations, start)
        progress = _Progress(checkpoint)
        try:
            iterated = self.iterate(equations, roots, x, progress.watch)
        except KeyboardInterrupt:
            progress.save()
            raise
        if not iterated.converged:
            progress.save()
        return Solved(equations.solutions(iterated.solution), iterated)


class _Progress:
    """Reports each iteration, and saves the unknowns now and then."""

    def __init__(self, checkpoint: Checkpoint | None) -> None:
        self._checkpoint = checkpoint
        self._report = reporting("solver")
        self._last_saved = time.monotonic()
        self._x: Floats | None = None

    def watch(self, iteration: int, error: float, x: Floats) -> None:
        self._x = x
        self._report(iteration, error, x)
        if time.monotonic() > self._last_saved + CHECKPOINT_SECONDS:
            self.save()

    def save(self) -> None:
        if self._checkpoint and self._x is not None:
            self._checkpoint.save({"x": self._x})
        self._last_saved = time.monotonic()
