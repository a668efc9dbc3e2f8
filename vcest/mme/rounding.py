"""What rounding does to the solutions. No iteration can see it, since it changes the equations themselves.

R^-1 y is a sum of terms that cancel, the more so the larger y is and the nearer R is to singular. The same holds for
R^-1 W x in each product. So where it would show, the fixed effects are taken out of y beforehand.
"""

from dataclasses import replace

import numpy as np

from vcest.mme.equations import Equations
from vcest.mme.pcg.solver import with_fitted_fixed
from vcest.runtime.arrays import Floats

_MARGIN = 50.0  # without it, the error was up to ten times the estimate on random models
_MOST_PATTERNS = 2000  # of observed traits, that are looked at
_NEGLIGIBLE = 0.01  # of the tolerance


def rounding_error(equations: Equations) -> float:
    """The most by which rounding is likely to move a level, in standard deviations.

    That is eps sum_t max|y_t| sqrt(max R^-1[t, t] / s), with s the least eigenvalue of R^-1 at a unit diagonal.
    """
    table = equations.residuals.inverse_table()
    precisions = np.einsum("paa->pa", table.matrices)
    some = slice(None, None, 1 + len(precisions) // _MOST_PATTERNS)
    scale = np.sqrt(np.where(precisions[some] > 0, precisions[some], 1))
    scaled = table.matrices[some] / scale[:, :, None] / scale[:, None, :]
    np.einsum("paa->pa", scaled)[:] = 1
    eps = np.finfo(float).eps
    least = max(np.linalg.eigvalsh(scaled).min(), eps)
    sizes = np.abs(equations.response).max(0, initial=0) * np.sqrt(precisions.max(0) * table.weight.max(initial=0))
    return float(_MARGIN * eps * sizes.sum() / np.sqrt(least))


def about_fixed_effects(equations: Equations, tolerance: float) -> tuple[Equations, Floats]:
    """The equations for x - b, whose response is y - X b, and that b as unknowns: zero unless rounding matters."""
    offset = np.zeros((equations.size, 1))
    for _ in range(2):  # the first fit suffers from the rounding itself
        if rounding_error(equations) <= _NEGLIGIBLE * tolerance:
            break
        b = with_fitted_fixed(equations, np.zeros(offset.shape), tolerance)
        response = (equations.response - equations.fitted(b)[:, :, 0]) * equations.model.observations.observed
        equations = replace(equations, response=response)
        offset += b
    return equations, offset
