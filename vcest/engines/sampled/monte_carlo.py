"""The Monte Carlo engine: traces from simulated data sets (Matilainen and others 2013), and nothing factored.

For records y* drawn from the model, y*' P dV P y* has the expectation tr(P dV). The draws are signs and not
normal numbers, which has the same expectation and less variance. The same signs serve every iterate, so the
score is a smooth function and the iteration converges.

Only a few *pilot* samples are solved at every iterate. The further ones are solved once, near the optimum. From there
on each keeps its offset from the pilots' mean, which tells well enough how the traces change over so short a way.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from vcest.engines.base import (
    SAMPLE_TOLERANCE,
    USUAL_ITERATES,
    Directions,
    Engine,
    Evaluation,
    Task,
    Traces,
    Workload,
    working_variate_count,
)
from vcest.engines.sampled.iterated import DATA_TOLERANCE, IteratedEvaluation, TightSolver
from vcest.mme.iterative import cheaper_form, operator_equations
from vcest.mme.pcg.sharing import share_groups
from vcest.mme.pcg.solver import PcgSolver, ProductCount
from vcest.mme.pcg.workspace import WIDE
from vcest.mme.sampling import simulate_records
from vcest.model.model import Model
from vcest.params.schema.methods import Reml
from vcest.runtime import journal, ranks
from vcest.runtime.arrays import Array, Floats, spans
from vcest.runtime.cost import Cost, arithmetic

_STREAM = 6  # samples from one stream of random numbers, so that none depends on how many are solved at once
_PILOT_SAMPLES = 12
_MOST_PILOTS = 24  # if reml.samples asks for no more, all are pilots
_MOST_EFFORT = 30  # samples, times the square of the limit; about 1 is usual
_MOST_GROWTH = 16  # of the samples in one round, so that most are solved very near the optimum

# The most that a Monte Carlo error should be of its standard error. The second widens the total error by 2%.
_LIMIT = 0.1
_LIMIT_IF_LONG = 0.2
_LONG = 60  # seconds

_FURTHER_TOLERANCE = 0.3  # for 1,000 observations and 100 samples
_OBSERVATIONS_FOR_INFORMATION = 64_000  # over all the data sets whose average information is averaged
_DATA = -1  # stands for the real records among the streams

# For the forecast, in shares of the iterations of a solve for breeding values.
_PILOT_SOLVES = 2.0
_FURTHER_SOLVE = 0.5


class _Signs(np.random.Generator):
    """Gives -1 or 1 where normal numbers are asked for."""

    def normal(self, *, size: Any) -> Any:  # type: ignore[override]
        return self.integers(0, 2, size, np.int8) * 2.0 - 1


class MonteCarloEngine(Engine):
    """It begins with the pilots, and adds samples in ``refine``."""

    name = "monte_carlo"
    iterative = True
    sampled = True

    def __init__(self, model: Model, settings: Reml) -> None:
        super().__init__(model)
        self.settings = settings
        self._given_samples = _whole_streams(self.settings.samples or 0)
        self.pilots = self._given_samples if 0 < self._given_samples <= _MOST_PILOTS else _PILOT_SAMPLES
        self.samples = self.pilots
        self.products = ProductCount()
        self.last_solutions: dict[int, Floats] = {}  # for each stream; the next iterate's solves start from them
        # For each matrix, every further sample's S less the pilots' mean.
        self.offsets = [np.empty((0, *matrix.free.shape)) for matrix in model.matrices]
        self.offsets += [np.empty((0, 1, 1)) for _ in model.correlations]
        self._restored_markers: bool | None = None

    def obstacle(self, task: Task) -> str | None:
        return None if task == "reml" else "it only estimates variances"

    def _solving(self, limit: float) -> tuple[bool, Cost]:
        """Whether marker effects should take the place of G^-1, and the cost of all the solves to reach this limit."""
        samples = self._given_samples or 1.2 / limit**2
        in_lanes = _PILOT_SOLVES * WIDE * math.ceil(self.pilots / WIDE) + _FURTHER_SOLVE * (samples - self.pilots)
        in_lanes += 3 * working_variate_count(self.model)
        return cheaper_form(self.model, in_lanes, single_solves=0.6 * USUAL_ITERATES, set_ups=USUAL_ITERATES)

    @cached_property
    def _limit(self) -> float:
        _, cost = self._solving(_LIMIT)
        return self.settings.mc_limit or (_LIMIT_IF_LONG if ranks.gathered(cost.seconds)[0] > _LONG else _LIMIT)

    @cached_property
    def _cheaper_form(self) -> tuple[bool, Cost]:
        return self._solving(self._limit)

    @property
    def _with_markers(self) -> bool:
        """A resumed run keeps the form that its stored solutions have."""
        return self._cheaper_form[0] if self._restored_markers is None else self._restored_markers

    def cost(self, work: Workload) -> Cost:
        last_solutions = 4 * self.pilots * self.model.equation_count
        working_variates = 3 * work.parameters * self.model.observations.y.size
        _, solving = self._cheaper_form
        return arithmetic(0, held=last_solutions + working_variates) + solving

    def reason(self, work: Workload) -> str:
        return "sampled traces and iteration on the data"

    def facts(self) -> dict[str, object]:
        facts = {"samples": self.samples, "matrix_products": self.products.total, "seed": self.settings.seed}
        return {**facts, "mc_limit": None if self._given_samples else self._limit}

    def state(self) -> dict[str, Any]:
        starts = {f"start_{stream}": x for stream, x in self.last_solutions.items()}
        offsets = {f"offsets_{number}": of_matrix for number, of_matrix in enumerate(self.offsets)}
        return {"samples": self.samples, "markers": self._with_markers, **starts, **offsets}

    def restore(self, arrays: dict[str, Array]) -> None:
        """A checkpoint of version 0.1.0 has no offsets, and solutions for all its samples."""
        if "samples" not in arrays:  # another engine wrote the checkpoint
            return
        self.samples = int(arrays["samples"])
        self._restored_markers = bool(arrays["markers"])
        streams = range(_DATA, self.pilots // _STREAM)
        self.last_solutions = {stream: arrays[f"start_{stream}"] for stream in streams if f"start_{stream}" in arrays}
        self.offsets = [arrays.get(f"offsets_{number}", empty) for number, empty in enumerate(self.offsets)]

    @property
    def can_refine(self) -> bool:
        return self.samples < self._given_samples or not self._given_samples

    def refine(self, error: float) -> bool:
        """The error falls with the root of the number of samples. A tenth more are taken, to be done in one round."""
        if self._given_samples:
            self.samples = min(self._given_samples, _MOST_GROWTH * self.samples)
            return True
        if error < self._limit:
            return False
        most = int(_MOST_EFFORT / min(self._limit, _LIMIT) ** 2)
        if self.samples >= most:
            self.has_fallen_short = True
            journal.warn(
                f"REML did not converge: after {self.samples:,} samples a Monte Carlo error is still {error:.2f} of "
                f"its standard error, against a limit of {self._limit:g}. Raise reml.mc_limit, or set reml.samples."
            )
            return False
        needed = int(self.samples * min(1.1 * (error / self._limit) ** 2, _MOST_GROWTH))
        self.samples = _whole_streams(min(needed, most))
        journal.note(
            f"A Monte Carlo error is {error:.2f} of its standard error, against a limit of {self._limit:g}; going on "
            f"with {self.samples} samples"
        )
        return True

    def evaluate(
        self, roots: Sequence[Floats], y: Floats | None = None, correlations: Floats | None = None
    ) -> Evaluation:
        roots = [_triangular(root) for root in roots]
        equations = operator_equations(
            self.model.with_correlations(correlations), roots, self._with_markers, components=True
        )
        if any(len(x) != equations.size for x in self.last_solutions.values()):
            self.last_solutions.clear()  # from a checkpoint that had fewer animals without records
        solver = PcgSolver(equations, products=self.products)
        return _MonteCarloEvaluation(self, solver, roots, self.response if y is None else y)


def _whole_streams(samples: int) -> int:
    return _STREAM * math.ceil(samples / _STREAM)


def _triangular(root: Floats) -> Floats:
    """The root that changes smoothly with its matrix, so that samples and solutions do."""
    has_variance = root.any(1)
    triangle = np.linalg.qr(root[has_variance].T).R.T
    lower = np.zeros(root.shape)
    lower[has_variance] = triangle * np.where(triangle.diagonal() < 0, -1, 1)
    return lower


class _MonteCarloEvaluation(IteratedEvaluation):
    def __init__(self, engine: MonteCarloEngine, solver: PcgSolver, roots: list[Floats], y: Floats) -> None:
        self._engine = engine
        self._roots = roots
        tight = TightSolver.of(solver)
        x = tight.solve(solver.equations.right_side(y), DATA_TOLERANCE, engine.last_solutions.get(_DATA))
        engine.last_solutions[_DATA] = x
        super().__init__(tight, y, x)

    def traces(self, tolerance: float = SAMPLE_TOLERANCE) -> Traces:
        engine = self._engine
        journal.progress(f"solving for {engine.pilots} pilot samples")
        streams = range(engine.pilots // _STREAM)
        y = self._pilot_records()
        blank = np.zeros((self.equations.size, _STREAM))
        start = np.hstack([engine.last_solutions.get(stream, blank) for stream in streams])
        x = self.tight.solve(self.equations.right_side(y), tolerance, start)
        engine.last_solutions.update(zip(streams, np.hsplit(x, len(streams))))
        pilots = self.quadratic_forms(y, x)
        means = [of_matrix.mean(0) for of_matrix in pilots]
        self._add_further_samples(means)
        samples = [np.concatenate([some, mean + offsets]) for some, mean, offsets in zip(pilots, means, engine.offsets)]
        return Traces([of_matrix.mean(0) for of_matrix in samples], samples)

    def _add_further_samples(self, pilot_means: list[Floats]) -> None:
        """Those that the engine wants and has not solved yet."""
        engine = self._engine
        done = engine.pilots + len(engine.offsets[0])
        # A trace's bias is about the square of the tolerance, and is to be small beside the spread of the traces' mean.
        tolerance = _FURTHER_TOLERANCE * (self.model.observations.count / (10 * engine.samples)) ** 0.25

        def solve_group(group: slice) -> list[Floats]:
            journal.progress(f"solving for sample {done + group.stop} of {engine.samples}")
            first_stream, skipped = divmod(done + group.start, _STREAM)
            streams = range(first_stream, _whole_streams(done + group.stop) // _STREAM)
            y = np.concatenate([self._simulated_records(stream) for stream in streams], axis=2)
            y = np.ascontiguousarray(y[:, :, skipped : skipped + group.stop - group.start])
            return self.quadratic_forms(y, self.tight.solve(self.equations.right_side(y), tolerance))

        with journal.phase("iterating"):
            groups = share_groups(self.model, solve_group, list(spans(engine.samples - done, WIDE)))
        for number, mean in enumerate(pilot_means):
            engine.offsets[number] = np.concatenate(
                [engine.offsets[number], *(group[number] - mean for group in groups)]
            )

    def expected_products(self, directions: Directions) -> Floats:
        """The mean of F'PF over some of the pilots. Its noise is that of the data's own F'PF, over their number."""
        engine = self._engine
        count = int(np.clip(_OBSERVATIONS_FOR_INFORMATION // self.model.observations.count, 2, engine.pilots))
        y = self._pilot_records()
        x = np.hstack([engine.last_solutions[stream] for stream in range(engine.pilots // _STREAM)])
        return self.mean_products(y[:, :, :count], x[:, :count], directions)

    def _pilot_records(self) -> Floats:
        with journal.phase("simulating"):
            parts = share_groups(self.model, self._simulated_records, range(self._engine.pilots // _STREAM))
        return np.concatenate(parts, axis=2)

    def _simulated_records(self, stream: int) -> Floats:
        rng = _Signs(np.random.PCG64([self._engine.settings.seed, stream]))
        return simulate_records(self.model, self._roots, rng, _STREAM)
