"""SciPy's MINRES, for symmetric equations that need not be positive definite, stopped on an estimate of the error."""

from collections import deque
from contextlib import suppress

import numpy as np

from vcest.linalg.krylov import IterationCallback, IterativeSolution, Operator
from vcest.runtime.arrays import Floats

_JUDGED_EVERY = 10  # iterations
_RESIDUAL_MARGIN = 10.0  # times the residual's length, for what it may hide along a small eigenvalue


def minres(
    multiply: Operator,
    precondition: Operator,
    right: Floats,
    start: Floats,
    units: Floats,
    tolerance: float,
    max_iterations: int,
    watch: IterationCallback,
) -> IterativeSolution:
    """Solve C x = b for one column. The preconditioner M must be positive definite.

    There is no bound on the error. What is stated is the largest change, in ``units``, over about the last twenty
    iterations. The method can stall, so that is not taken for less than ten times sqrt(r'M^-1 r).
    """
    from scipy.sparse import linalg

    x = start.copy()
    past = deque([start], maxlen=2)
    iterations = 0
    error = np.inf

    def as_operator(operator: Operator) -> linalg.LinearOperator:
        return linalg.LinearOperator((len(right),) * 2, lambda v: operator(v.reshape(-1, 1)).copy(), dtype=float)

    def hidden_error() -> float:
        residual = right - multiply(x)
        return _RESIDUAL_MARGIN * float(np.sqrt(abs(np.vdot(residual, precondition(residual)))))

    def judge(step: Floats) -> None:
        nonlocal iterations, error
        iterations += 1
        x[:] = start + step[:, None]
        if iterations % _JUDGED_EVERY == 0:
            error = float(np.abs((x - past[0]) / units).max())
            past.append(x.copy())
            if error <= tolerance and hidden_error() <= tolerance:
                raise StopIteration
        watch(iterations, error, x.copy)

    with suppress(StopIteration):
        c, m = as_operator(multiply), as_operator(precondition)
        linalg.minres(c, (right - multiply(x))[:, 0], rtol=1e-15, maxiter=max_iterations, M=m, callback=judge)
        error = 0.0 if iterations < max_iterations else np.inf  # SciPy ends early only at rounding
    error = max(error, hidden_error())
    return IterativeSolution(x, iterations, error, error <= tolerance)
