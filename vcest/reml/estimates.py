"""From the optimum to estimates: boundaries, what the data cannot separate, and standard errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vcest.model.covariances import CovarianceMatrix
from vcest.reml.parameterisation import EstimatedMatrix
from vcest.reml.state import Fit
from vcest.reml.uncertainty import Changes, Uncertainty, null_directions, uncertainty_of
from vcest.runtime import journal
from vcest.runtime.arrays import Array, Floats
from vcest.runtime.errors import listing

_COMPLEX_STEP = 1e-30  # f'(x) = Im f(x + ih) / h cancels nothing, so h may be far below rounding
_NAMED_CORRELATIONS = 3  # in a warning

Quantity = Callable[[list[Array]], Array]
"""Values computed from the matrices. It must accept complex ones, which is how it is differentiated."""


@dataclass(frozen=True)
class Estimates:
    """The model's matrices as they are reported."""

    matrices: list[Floats]
    uncertainty: Uncertainty

    def columns(self, quantity: Quantity) -> dict[str, Floats]:
        """The columns estimate and se, and after Monte Carlo mc_error.

        The errors are by the delta method. They are NaN for a value that is held, on the boundary or not identified.
        """
        with np.errstate(all="ignore"):
            values = np.real(quantity([matrix.astype(complex) for matrix in self.matrices]))
            errors = self._deviations(quantity, self.uncertainty.sampling, len(values))
            monte_carlo = self._deviations(quantity, self.uncertainty.monte_carlo, len(values))
            drift = self._deviations(quantity, self.uncertainty.unidentified, len(values))
            is_constant = errors <= 1e-9 * np.abs(values)
            is_unidentified = drift > 1e-4 * (errors + np.abs(values))
            has_no_error = is_constant | is_unidentified | ~np.isfinite(errors + values)
        columns = {
            "estimate": np.where(np.isfinite(values), values + 0.0, np.nan),  # adding 0 turns -0 into 0
            "se": np.where(has_no_error, np.nan, errors),
        }
        if self.uncertainty.monte_carlo:
            columns["mc_error"] = np.where(has_no_error, np.nan, monte_carlo)
        return columns

    def _deviations(self, quantity: Quantity, changes: Changes, count: int) -> Floats:
        """The root of the sum of the quantity's squared derivatives along the changes."""
        squares = np.zeros(count)
        for change in changes:
            moved = [matrix + 1j * _COMPLEX_STEP * part for matrix, part in zip(self.matrices, change)]
            squares += (np.imag(quantity(moved)) / _COMPLEX_STEP) ** 2
        return np.sqrt(squares)


def estimates_of(fit: Fit) -> Estimates:
    """Warns of each matrix that lies on the boundary, and of components that the data cannot separate."""
    matrices = fit.matrices()
    for matrix in fit.parameterisation.estimated:
        null = null_directions(matrix, fit)
        if matrix.structure.order - null.shape[1] < matrix.structure.rank:
            matrices[matrix.number] = _on_boundary(matrix, fit.theta, null)
    both_vary = [np.outer(matrix.diagonal() > 0, matrix.diagonal() > 0) for matrix in matrices]
    uncertainty = uncertainty_of(fit).within(both_vary)
    if uncertainty.unidentified:
        _warn_of_confounding(fit, uncertainty.unidentified)
    return Estimates(matrices, uncertainty)


def _on_boundary(matrix: EstimatedMatrix, theta: Floats, null: Floats) -> Floats:
    """Name the boundary. The estimate is put exactly on it, unless later commands will need its inverse."""
    m = matrix.standardised(theta)
    c = matrix.standardiser
    estimate = c @ m @ c.T
    projection = np.eye(len(m)) - null @ null.T
    singular = c @ (projection @ m @ projection) @ c.T
    # A variance is zero if it is nothing beside its scale, or lay mostly in the null directions.
    vanishes = singular.diagonal() < np.maximum(1e-7 * (c**2).sum(1), 0.5 * estimate.diagonal())
    singular[vanishes] = 0
    singular[:, vanishes] = 0

    causes = _boundary_causes(matrix.declared, singular, len(m) - null.shape[1])
    message = (
        f"The estimate for {matrix.declared.name} is on the boundary: {'; '.join(causes)}. "
        "Standard errors take that as known."
    )
    if matrix.is_inverted:
        journal.warn(
            f"{message} It is kept {matrix.floor:g} of the data's variance inside, so that it can be inverted."
        )
        return estimate
    journal.warn(message)
    return matrix.structure.on_boundary(estimate, singular)


def _boundary_causes(matrix: CovarianceMatrix, singular: Floats, rank: int) -> list[str]:
    """The variances of zero, and if they do not explain the rank, the perfect correlations and the rank itself."""
    varies = singular.diagonal() > 0
    vanished = np.flatnonzero(matrix.structure.has_variance & ~varies).tolist()
    causes = [f"the variance of {matrix.label(row)} is zero" for row in vanished]
    rows = np.flatnonzero(varies)
    if rank >= len(rows):
        return causes
    deviations = np.sqrt(singular.diagonal()[rows])
    correlations = np.tril(singular[np.ix_(rows, rows)] / np.outer(deviations, deviations), -1)
    for i, j in np.argwhere(np.abs(correlations) > 1 - 1e-6)[:_NAMED_CORRELATIONS]:
        pair = f"{matrix.label(rows[j])} and {matrix.label(rows[i])}"
        causes.append(f"the correlation of {pair} is {correlations[i, j]:.0f}")
    causes.append(f"the matrix has rank {rank} of {matrix.structure.order}")
    return causes


def _warn_of_confounding(fit: Fit, unidentified: Changes) -> None:
    """Name the entries that move by more than a thousandth of their scale along an unidentified change."""
    names = []
    for matrix in fit.parameterisation.estimated:
        label = matrix.declared.label
        deviations = np.linalg.norm(matrix.standardiser, axis=1)
        drift = np.max([np.abs(change[matrix.number]) for change in unidentified], axis=0)
        for i, j in np.argwhere(np.tril(drift > 1e-3 * np.outer(deviations, deviations))):
            entry = label(i) if i == j else f"{label(j)} with {label(i)}"
            names.append(f"{matrix.declared.name} ({entry})")
    if names:
        journal.warn(
            f"The data cannot separate these components: {listing(names, len(names), 12)}. Other values fit equally "
            "well, so they have no standard errors. Remove a term, or hold one with 'estimate: false' or 'keep_zeros'."
        )
