"""The Monte Carlo engine: traces from simulated data sets (Matilainen and others 2013), and nothing factored.

For records y* drawn from the model, y*' P dV P y* has the expectation tr(P dV). The draws are signs and not
normal numbers, which has the same expectation and less variance. The same signs serve every iterate, so the
score is a smooth function and the iteration converges.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from vcest.engines.base import SAMPLE_TOLERANCE, Engine, Evaluation, Task, Traces, Workload, working_variate_count
from vcest.engines.henderson import MmeEvaluation, k_zt_py, solve_bordered
from vcest.linalg.krylov import conjugate_gradients, require_converged
from vcest.linalg.stacks import transposed
from vcest.mme.blocks import RandomBlock
from vcest.mme.equations import Equations
from vcest.mme.iterative import cheaper_form, operator_equations
from vcest.mme.preconditioner import Preconditioner, information_blocks
from vcest.mme.sampling import simulate
from vcest.model.model import Model
from vcest.model.residuals import Residuals
from vcest.runtime import journal
from vcest.runtime.arrays import Array, Floats, spans
from vcest.runtime.cost import Cost, arithmetic

_PILOT_SAMPLES = 12
_USUAL_SAMPLES = 80  # at the end, for the forecast
_MOST_SAMPLES = 3000
_WANTED_ERROR = 0.1  # the most that a Monte Carlo error should be of its standard error

_STREAM = 6  # samples from one stream of random numbers, so that none depends on how many are solved at once
_MOST_STREAMS = 16  # that are solved at once
_BLOCK_NUMBERS = 8_000_000  # in the unknowns that are solved at once
_USUAL_ITERATIONS = 200  # of PCG for one sample, over all of REML's iterates
_DATA_TOLERANCE = 2e-3  # the error of a solve for the data, in standard errors
_DATA = -1  # stands for the real records among the streams


class _Signs(np.random.Generator):
    """Gives -1 or 1 where normal numbers are asked for."""

    def normal(self, *, size: Any) -> Any:  # type: ignore[override]
        return self.integers(0, 2, size, np.int8) * 2.0 - 1


class MonteCarloEngine(Engine):
    """Unless reml.samples fixes their number, it begins with a few samples and adds more in ``refine``."""

    name = "monte_carlo"
    iterative = True
    sampled = True

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.samples = _whole_streams(model.parameters.reml.samples or _PILOT_SAMPLES)
        self.matrix_products = 0
        self.block_columns = _STREAM * int(np.clip(_BLOCK_NUMBERS // model.equation_count // _STREAM, 1, _MOST_STREAMS))
        self.last_solutions: dict[int, Floats] = {}  # for each stream; the next iterate's solves start from them
        self._restored_markers: bool | None = None

    def obstacle(self, task: Task) -> str | None:
        return None if task == "reml" else "it only estimates variances"

    @property
    def _expected_samples(self) -> int:
        return self.model.parameters.reml.samples or _USUAL_SAMPLES

    @cached_property
    def _cheaper_form(self) -> tuple[bool, Cost]:
        """Whether marker effects should take the place of G^-1, and the cost of all the solves."""
        solves = self._expected_samples + 3 * working_variate_count(self.model)
        return cheaper_form(self.model, self.block_columns, _USUAL_ITERATIONS * solves // self.block_columns)

    @property
    def _with_markers(self) -> bool:
        """A resumed run keeps the form that its stored solutions have."""
        return self._cheaper_form[0] if self._restored_markers is None else self._restored_markers

    def cost(self, work: Workload) -> Cost:
        last_solutions = 1.2 * self._expected_samples * self.model.equation_count
        working_variates = 3 * work.parameters * self.model.observations.y.size
        _, solving = self._cheaper_form
        return arithmetic(0, held=last_solutions + working_variates) + solving

    def reason(self, work: Workload) -> str:
        return "sampled traces and iteration on the data"

    def facts(self) -> dict[str, object]:
        seed = self.model.parameters.reml.seed
        return {"samples": self.samples, "matrix_products": self.matrix_products, "seed": seed}

    def state(self) -> dict[str, Any]:
        starts = {f"start_{stream}": x for stream, x in self.last_solutions.items()}
        return {"samples": self.samples, "markers": self._with_markers, **starts}

    def restore(self, arrays: dict[str, Array]) -> None:
        if "samples" not in arrays:  # another engine wrote the checkpoint
            return
        self.samples = int(arrays["samples"])
        self._restored_markers = bool(arrays["markers"])
        self.last_solutions = {
            int(name.removeprefix("start_")): x for name, x in arrays.items() if name.startswith("start_")
        }

    @property
    def can_refine(self) -> bool:
        return not self.model.parameters.reml.samples

    def refine(self, error: float) -> bool:
        """The error falls with the root of the number of samples. A fifth more are taken, to be done in one round."""
        if not self.can_refine or error < _WANTED_ERROR:
            return False
        if self.samples >= _MOST_SAMPLES:
            journal.warn(
                f"After {self.samples:,} samples a Monte Carlo error is still {error:.2f} of its standard error. "
                "Set reml.samples."
            )
            return False
        needed = int(self.samples * 1.2 * (error / _WANTED_ERROR) ** 2)
        self.samples = _whole_streams(min(needed, _MOST_SAMPLES))
        journal.note(f"A Monte Carlo error is {error:.2f} of its standard error; going on with {self.samples} samples")
        return True

    def evaluate(self, roots: Sequence[Floats], y: Floats | None = None) -> Evaluation:
        roots = [_triangular(root) for root in roots]
        equations = operator_equations(self.model, roots, self._with_markers, components=True)
        return _MonteCarloEvaluation(self, equations, roots, self.response if y is None else y)


def _whole_streams(samples: int) -> int:
    return _STREAM * math.ceil(samples / _STREAM)


def _triangular(root: Floats) -> Floats:
    """The root that changes smoothly with its matrix, so that samples and solutions do."""
    has_variance = root.any(1)
    triangle = np.linalg.qr(root[has_variance].T).R.T
    lower = np.zeros(root.shape)
    lower[has_variance] = triangle * np.where(triangle.diagonal() < 0, -1, 1)
    return lower


class _MonteCarloEvaluation(MmeEvaluation):
    """Every solve is by PCG."""

    log_likelihood = np.nan

    def __init__(self, engine: MonteCarloEngine, equations: Equations, roots: list[Floats], y: Floats) -> None:
        self.equations = equations
        self._engine = engine
        self._roots = roots
        self._preconditioner = Preconditioner(equations)
        self._max_iterations = engine.model.parameters.blup.max_iterations
        self._tightening = min((_tightening(block, equations.residuals) for block in equations.random), default=1.0)
        if any(len(x) != equations.size for x in engine.last_solutions.values()):
            engine.last_solutions.clear()  # from a checkpoint that had fewer animals without records
        x = self._iterate(equations.right_side(y), _DATA_TOLERANCE, engine.last_solutions.get(_DATA))
        engine.last_solutions[_DATA] = x
        super().__init__(equations, y, x)

    def _iterate(self, right: Floats, tolerance: float, start: Floats | None = None) -> Floats:
        tolerance *= self._tightening
        with journal.phase("iterating"):
            iterated = conjugate_gradients(
                self.equations.multiply, self._preconditioner, right, tolerance, self._max_iterations, start
            )
        self._engine.matrix_products += iterated.iterations * right.shape[1]
        return require_converged(iterated, "the equations")

    def solve(self, right: Floats) -> Floats:
        blocks = spans(right.shape[1], self._engine.block_columns)
        return np.hstack([self._iterate(right[:, span], _DATA_TOLERANCE) for span in blocks])

    def solve_augmented(self, f: Floats, right: Floats) -> Floats | None:
        iterated = solve_bordered(self.equations, self._preconditioner, f, right, _DATA_TOLERANCE, self._max_iterations)
        self._engine.matrix_products += iterated.iterations
        return iterated.solution[self.equations.size :, 0] if iterated.converged else None

    def traces(self, tolerance: float = SAMPLE_TOLERANCE) -> Traces:
        count = self._engine.samples
        blocks = []
        for span in spans(count // _STREAM, self._engine.block_columns // _STREAM):
            journal.progress(f"samples {span.start * _STREAM + 1} to {span.stop * _STREAM} of {count}")
            blocks.append(self._sampled_traces(range(span.start, span.stop), tolerance))
        samples = [np.concatenate(of_matrix) for of_matrix in zip(*blocks)]
        return Traces([of_matrix.mean(0) for of_matrix in samples], samples)

    def _sampled_traces(self, streams: range, tolerance: float) -> list[Floats]:
        """For each of the model's matrices, the estimate of S from each sample of these streams."""
        equations = self.equations
        last_solutions = self._engine.last_solutions
        with journal.phase("simulating"):
            y = np.concatenate([self._simulated_records(stream) for stream in streams], axis=2)
        start = np.hstack([last_solutions.get(stream, np.zeros((equations.size, _STREAM))) for stream in streams])
        x = self._iterate(equations.right_side(y), tolerance, start)
        last_solutions.update(zip(streams, np.hsplit(x, len(streams))))

        projected = equations.residuals.solve(y - equations.fitted(x))
        of_effects = []
        for block in equations.random:
            s = np.einsum("lac,lbc->cab", block.effect.zt_times(projected), k_zt_py(block, x, projected))
            of_effects.append((s + transposed(s)) / 2)
        return [*of_effects, *equations.residuals.quadratic_forms(projected)]

    def _simulated_records(self, stream: int) -> Floats:
        rng = _Signs(np.random.PCG64([self.model.parameters.reml.seed, stream]))
        effects, y = simulate(self.model, self._roots, rng, _STREAM)
        for effect, u in zip(self.model.random, effects):
            effect.z_times(u, y)
        return y


def _tightening(block: RandomBlock, residuals: Residuals) -> float:
    """A factor for the tolerance: a component with little variance has small solutions, to be found more closely."""
    if not block.rank:
        return 1.0
    if block.is_rank_deficient:
        return 0.01
    least_information = np.linalg.eigvalsh(information_blocks(block, residuals).mean(0))[0]
    return float(np.clip(10 * np.sqrt(abs(least_information)), 1e-4, 1))
