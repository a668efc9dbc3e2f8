"""The Monte Carlo engine: traces from simulated data sets (Matilainen and others 2013), and nothing factored.

For records y* drawn from the model, y*' P dV P y* has the expectation tr(P dV). The draws are signs and not
normal numbers, which has the same expectation and less variance. The same signs serve every iterate, so the
score is a smooth function and the iteration converges.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vcest.engines.base import Engine, Point, Task, Workload
from vcest.engines.henderson import EquationsPoint, solve_augmented
from vcest.linalg.krylov import conjugate_gradients, converged
from vcest.mme.equations import Equations
from vcest.mme.iterative import cheaper_form
from vcest.mme.preconditioner import Preconditioner, information_blocks
from vcest.mme.sampling import simulate
from vcest.model.model import Model
from vcest.runtime import journal
from vcest.runtime.arrays import Array, spans
from vcest.runtime.cost import Cost, arithmetic

_FIRST, _EXPECTED = 12, 80  # samples
_GROUP = 6  # samples from one stream of random numbers, so that none depends on the size of a block
_NUMBERS = 8_000_000  # in a block of columns
_CLOSE = 2e-3  # the error of a solve for the data, in standard errors


class _Signs(np.random.Generator):
    def normal(self, *, size: Any) -> Any:  # type: ignore[override]
        return self.integers(0, 2, size, np.int8) * 2.0 - 1


class MonteCarloEngine(Engine):
    name = "monte_carlo"
    iterative = sampled = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.samples, self.products = 0, 0
        self.width = _GROUP * int(np.clip(_NUMBERS // model.equation_count // _GROUP, 1, 16))
        self.starts: dict[int, Array] = {}  # each group of samples' last solutions; the data's are at -1
        self.grow(model.parameters.reml.samples or _FIRST)

    def grow(self, samples: int) -> None:
        self.samples = -(-samples // _GROUP) * _GROUP

    def obstacle(self, task: Task) -> str | None:
        return None if task == "reml" else "it only estimates variances"

    def cost(self, work: Workload) -> Cost:
        samples = self.model.parameters.reml.samples or _EXPECTED
        iterations = 200 * (samples + 3 * work.parameters) // self.width
        self.markers, solving = cheaper_form(self.model, self.width, iterations)
        return (
            arithmetic(
                0, held=1.2 * samples * self.model.equation_count + 3 * work.parameters * self.model.observations.y.size
            )
            + solving
        )

    def reason(self) -> str:
        return "sampled traces and iteration on the data"

    def facts(self) -> dict[str, object]:
        return {"samples": self.samples, "matrix_products": self.products, "seed": self.model.parameters.reml.seed}

    def state(self) -> dict[str, Any]:
        return {"samples": self.samples, "markers": self.markers} | {
            f"start_{key}": x for key, x in self.starts.items()
        }

    def restore(self, arrays: dict[str, Array]) -> None:
        if "samples" in arrays:
            self.samples, self.markers = int(arrays["samples"]), bool(arrays["markers"])
            self.starts = {int(name[6:]): x for name, x in arrays.items() if name.startswith("start_")}

    def evaluate(self, roots: Sequence[Array], y: Array | None = None) -> Point:
        roots = [_triangular(root) for root in roots]
        equations = Equations.at(
            self.model, roots, True, [effect.relationship.operator(self.markers) for effect in self.model.random]
        )
        return MonteCarloPoint(self, equations, roots)


def _triangular(root: Array) -> Array:
    """The root that changes smoothly with its matrix, so that samples and solutions do."""
    active, lower = root.any(1), np.zeros(root.shape)
    triangle = np.linalg.qr(root[active].T).R.T
    lower[active] = triangle * np.where(triangle.diagonal() < 0, -1, 1)
    return lower


class MonteCarloPoint(EquationsPoint):
    log_likelihood = np.nan

    def __init__(self, engine: MonteCarloEngine, equations: Equations, roots: list[Array]) -> None:
        self.engine, self.roots, self.smooth = engine, roots, Preconditioner(equations)
        self.tightening = min((_tightening(equations, number) for number in range(len(equations.random))), default=1.0)
        self._start = engine.starts.get(-1)
        super().__init__(equations, engine.model.observations.y[:, :, None])
        engine.starts[-1], self._start = self.x, None

    def _solve(self, right: Array, tolerance: float, start: Array | None) -> Array:
        equations, limit = self.equations, self.model.parameters.blup.max_iterations
        with journal.phase("iterating"):
            found = conjugate_gradients(
                equations.multiply, self.smooth, right, tolerance * self.tightening, limit, start
            )
        self.engine.products += found.iterations * right.shape[1]
        return converged(found, "the equations")

    def solve(self, right: Array) -> Array:
        blocks = spans(right.shape[1], self.engine.width)
        return np.hstack([self._solve(right[:, span], _CLOSE, self._start) for span in blocks])

    def augmented(self, f: Array, right: Array) -> Array | None:
        limit = self.model.parameters.blup.max_iterations
        found = solve_augmented(self.equations, self.smooth, f, right, _CLOSE, limit)
        self.engine.products += found.iterations
        return found.solution[self.equations.size :, 0] if found.converged else None

    def traces(self) -> list[Array]:
        engine, blocks = self.engine, []
        for span in spans(engine.samples // _GROUP, engine.width // _GROUP):
            journal.progress(f"samples {span.start * _GROUP + 1} to {span.stop * _GROUP} of {engine.samples}")
            groups = range(span.start, span.stop)
            with journal.phase("simulating"):
                y = np.concatenate([self._simulated(group) for group in groups], axis=2)
            start = np.hstack([engine.starts.get(group, np.zeros((self.equations.size, _GROUP))) for group in groups])
            x = self._solve(self.equations.right_side(y), engine.allowance, start)
            engine.starts |= dict(zip(groups, np.hsplit(x, len(groups))))
            blocks.append(self._quadratics(x, self.equations.residuals.solve(y - self.equations.fitted(x))))
        self.trace_samples = [np.concatenate(parts) for parts in zip(*blocks)]
        return [samples.mean(0) for samples in self.trace_samples]

    def _simulated(self, group: int) -> Array:
        rng = _Signs(np.random.PCG64([self.model.parameters.reml.seed, group]))
        effects, y = simulate(self.model, self.roots, rng, _GROUP)
        for effect, u in zip(self.model.random, effects):
            effect.z_times(u, y)
        return y

    def _quadratics(self, x: Array, projected: Array) -> list[Array]:
        """For each of the model's matrices, each sample's estimate of S."""
        found = []
        for block in self.equations.random:
            s = np.einsum("lac,lbc->cab", block.effect.zt_times(projected), self.pulled(block, x, projected))
            found.append((s + s.transpose(0, 2, 1)) / 2)
        return [*found, *self.equations.residuals.quadratic_forms(projected)]


def _tightening(equations: Equations, number: int) -> float:
    """A component with little variance has small solutions, which have to be found more closely."""
    block = equations.random[number]
    if not block.rank:
        return 1.0
    if block.is_rank_deficient:
        return 0.01
    weakest = np.linalg.eigvalsh(information_blocks(block, equations.residuals).mean(0))[0]
    return float(np.clip(10 * np.sqrt(abs(weakest)), 1e-4, 1))
