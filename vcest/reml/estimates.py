"""From the optimum to estimates: boundaries, what the data cannot separate, and standard errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vcest.model.covariances import CovarianceMatrix
from vcest.reml.parameterisation import EstimatedMatrix
from vcest.reml.state import Fit
from vcest.reml.uncertainty import Uncertainty, null_directions, uncertainty_of
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Array, Floats, spans
from vcest.runtime.errors import listing

_COMPLEX_STEP = 1e-30  # f'(x) = Im f(x + ih) / h cancels nothing, so h may be far below rounding
_NAMED_CORRELATIONS = 3  # in a warning
_MOVES = 1e-3  # of its scale, for an entry along an unidentified change of length one

Quantity = Callable[[list[Array], Array], Array]
"""Values by columns, from matrices and theta that have a last axis of columns.

It must accept complex ones, which is how it is differentiated.
"""


@dataclass(frozen=True)
class Estimates:
    """The model's matrices as they are reported."""

    matrices: list[Floats]
    theta: Floats
    uncertainty: Uncertainty
    inseparable: list[str]  # the entries whose split is arbitrary, if it has a bearing on the solutions

    def columns(self, quantity: Quantity, unless_unidentified: bool = False) -> dict[str, Floats]:
        """The columns estimate and se, and after Monte Carlo mc_error."""
        both_vary = [np.outer(matrix.diagonal() > 0, matrix.diagonal() > 0) for matrix in self.matrices]

        def along(changes: Floats) -> Array:
            parts = zip(self.matrices, self.uncertainty.of_matrices(changes), both_vary)
            moved = [matrix[:, :, None] + 1j * _COMPLEX_STEP * part * mask[:, :, None] for matrix, part, mask in parts]
            return quantity(moved, self.theta[:, None] + 1j * _COMPLEX_STEP * changes)

        def slopes(changes: Floats) -> Floats:
            return np.imag(along(changes)) / _COMPLEX_STEP

        with np.errstate(all="ignore"):
            values = np.real(along(np.zeros((len(self.theta), 1))))[:, 0]
            return self.by_delta_method(values, slopes, unless_unidentified)

    def by_delta_method(
        self, values: Floats, slopes: Callable[[Floats], Floats], unless_unidentified: bool = False
    ) -> dict[str, Floats]:
        """As ``columns``, from the values' derivatives (values by changes) along any changes of theta.

        The errors are NaN for a value that is held, on the boundary or not identified. ``unless_unidentified`` makes
        the last kind of value NaN too.
        """
        at_once = CHUNK // (4 * (len(values) + sum(matrix.size for matrix in self.matrices)))

        def deviations(changes: Floats) -> Floats:
            squares = ((slopes(changes[:, some]) ** 2).sum(1) for some in spans(changes.shape[1], at_once))
            return np.sqrt(sum(squares, np.zeros(len(values))))

        errors = deviations(self.uncertainty.sampling)
        is_constant = errors <= 1e-9 * np.abs(values)
        is_unidentified = deviations(self.uncertainty.unidentified) > 1e-4 * (errors + np.abs(values))
        has_no_error = is_constant | is_unidentified | ~np.isfinite(errors + values)
        has_value = np.isfinite(values) & ~(is_unidentified & unless_unidentified)
        columns = {
            "estimate": np.where(has_value, values + 0.0, np.nan),  # adding 0 turns -0 into 0
            "se": np.where(has_no_error, np.nan, errors),
        }
        if self.uncertainty.monte_carlo.size:
            columns["mc_error"] = np.where(has_no_error, np.nan, deviations(self.uncertainty.monte_carlo))
        return columns


def estimates_of(fit: Fit) -> Estimates:
    """Warns of each matrix that lies on the boundary, and of components that the data cannot separate."""
    matrices = fit.matrices()
    for matrix in fit.parameterisation.estimated:
        null = null_directions(matrix, fit)
        if matrix.structure.order - null.shape[1] < matrix.structure.rank:
            matrices[matrix.number] = _on_boundary(matrix, fit.theta, null)
    uncertainty = uncertainty_of(fit)
    return Estimates(matrices, fit.theta, uncertainty, _inseparable(fit, matrices, uncertainty))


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


def _inseparable(fit: Fit, matrices: list[Floats], uncertainty: Uncertainty) -> list[str]:
    """Warn of the entries that move along an unidentified change, and return them if they share out some variance.

    They do not if no record bears on them at all, as on the covariance of a ewes' and a rams' permanent effects.
    """
    if not uncertainty.unidentified.size:
        return []
    changes = uncertainty.of_matrices(uncertainty.unidentified)
    names = []
    shares_out = False
    for matrix in fit.parameterisation.estimated:
        label = matrix.declared.label
        deviations = np.linalg.norm(matrix.standardiser, axis=1)
        deviations[matrices[matrix.number].diagonal() <= 0] = np.inf
        moves = np.abs(changes[matrix.number]).max(2) / np.outer(deviations, deviations) > _MOVES
        for i, j in np.argwhere(np.tril(moves)):
            entry = label(i) if i == j else f"{label(j)} with {label(i)}"
            names.append(f"{matrix.declared.name} ({entry})")
        alone = uncertainty.unidentified[matrix.span]
        own_information = np.sum(alone * (fit.information[matrix.span, matrix.span] @ alone))
        shares_out |= bool(moves.diagonal().any() or own_information > _MOVES)
    for correlation in fit.parameterisation.correlations:
        if np.abs(uncertainty.unidentified[correlation.span]).max() > _MOVES:
            names.append(f"{correlation.declared.group} ({correlation.declared.name})")
    if names:
        journal.warn(
            f"The data cannot separate these components: {listing(names, len(names), 12)}. Other values fit equally "
            "well, so they have no standard errors, and what is derived from them is NA. Remove a term, or hold one "
            "with 'estimate: false' or 'keep_zeros'."
        )
    return names if shares_out else []
