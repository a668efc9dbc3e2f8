"""From the optimum to estimates: boundaries, what the data cannot separate, and standard errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space

from vcest.model.covariances import CovarianceMatrix
from vcest.reml.optimiser import Fit
from vcest.reml.space import Chart
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import listing

_FLAT = 1e-8  # an eigenvalue of the scaled information that means no information

Quantity = Callable[[list[Array]], Array]
"""Values computed from the matrices. It must accept complex ones, which is how it is differentiated."""


Changes = list[list[Array]]
"""Changes of all the model's matrices, whose outer products sum to a covariance."""


def entries(matrices: list[Array]) -> Array:
    return np.concatenate([matrix[np.tril_indices(len(matrix))] for matrix in matrices])


@dataclass(frozen=True)
class Estimates:
    matrices: list[Array]
    spread: Changes  # from sampling the population
    noise: Changes  # from Monte Carlo
    unknowable: Changes  # that leave the likelihood as it is

    def columns(self, quantity: Quantity) -> dict[str, Array]:
        """With errors by the delta method. They are NaN for a value that is held, on the boundary or not identified."""
        with np.errstate(all="ignore"):
            values = np.real(quantity([matrix.astype(complex) for matrix in self.matrices]))
            errors, noise, drift = (
                self._length(quantity, changes, len(values)) for changes in (self.spread, self.noise, self.unknowable)
            )
            lacking = (
                (errors <= 1e-9 * np.abs(values))
                | (drift > 1e-4 * (errors + np.abs(values)))
                | ~np.isfinite(errors + values)
            )
        columns = {
            "estimate": np.where(np.isfinite(values), values + 0.0, np.nan),
            "se": np.where(lacking, np.nan, errors),
        }
        return columns | ({"mc_error": np.where(lacking, np.nan, noise)} if self.noise else {})

    def _length(self, quantity: Quantity, changes: Changes, count: int) -> Array:
        moved = ([matrix + 1e-30j * part for matrix, part in zip(self.matrices, change)] for change in changes)
        return np.sqrt(sum(((1e30 * np.imag(quantity(matrices))) ** 2 for matrices in moved), np.zeros(count)))


def estimates(fit: Fit) -> Estimates:
    space, matrices = fit.space, fit.space.matrices(fit.theta)
    for chart in space:
        null = _null_directions(chart, fit)
        if null.shape[1] > chart.order - chart.rank:
            matrices[chart.number] = _on_boundary(chart, space.model.matrices[chart.number], fit.theta, null)
    varies = [np.outer(matrix.diagonal() > 0, matrix.diagonal() > 0) for matrix in matrices]
    spread, noise, unknowable = (
        [[part * mask for part, mask in zip(change, varies)] for change in changes] for changes in sampling_spread(fit)
    )
    _warn_of_confounding(fit, unknowable)
    return Estimates(matrices, spread, noise, unknowable)


def sampling_spread(fit: Fit) -> tuple[Changes, Changes, Changes]:
    """The three of ``Estimates``. On the boundary they are those of the parameters that remain free along it."""
    space, tangents = fit.space, []
    for chart in space:
        null = _null_directions(chart, fit)
        normals = np.einsum("ia,pij,jb->abp", null, chart.units, null).reshape(-1, len(chart.units))
        tangents.append(null_space(normals, 1e-6) if null.size else np.eye(len(chart.units)))
    if not any(tangent.size for tangent in tangents):
        return [], [], []
    tangent = block_diag(*tangents)
    information = tangent.T @ fit.information @ tangent
    scale = np.maximum(information.diagonal(), 1e-4) ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    axes, flat = tangent @ (scale[:, None] * vectors), values < _FLAT
    spread, noise = axes[:, ~flat] / np.sqrt(values[~flat]), axes[:, :0]
    if samples := fit.point.trace_samples:
        scores = (
            np.vstack([np.tensordot(chart.directions, samples[chart.number], ([1, 2], [1, 2])) for chart in space]) / 2
        )
        count = scores.shape[1]
        noise = spread @ np.linalg.qr((scores.T - scores.mean(1)) @ spread).R.T / np.sqrt(count * (count - 1))

    def changes(columns: Array) -> Changes:
        found = [[np.zeros(matrix.free.shape) for matrix in space.model.matrices] for _ in columns.T]
        for change, column in zip(found, columns.T):
            for chart in space:
                change[chart.number] = np.tensordot(column[chart.span], chart.directions, 1)
        return found

    return changes(spread), changes(noise), changes(axes[:, flat] / np.linalg.norm(axes[:, flat], axis=0))


def _null_directions(chart: Chart, fit: Fit) -> Array:
    """M's eigenvectors whose eigenvalues lie on the floor, to within a sliver of their standard error."""
    values, vectors = np.linalg.eigh(chart.matrix(fit.theta))
    along = np.array([np.outer(vector, vector)[chart.pairs] for vector in vectors.T])
    precision = np.sqrt(np.abs(np.einsum("ap,pq,aq->a", along, fit.information[chart.span, chart.span], along)))
    height = values - chart.floor
    return vectors[:, (height < chart.floor) | ((height < 1e-4) & (height * precision < 1e-3))]


def _on_boundary(chart: Chart, matrix: CovarianceMatrix, theta: Array, null: Array) -> Array:
    """Name the boundary. The estimate is put exactly on it, unless later commands will need its inverse."""
    m, c = chart.matrix(theta), chart.whitening
    estimate, keep = c @ m @ c.T, np.eye(chart.order) - null @ null.T
    exact = c @ (keep @ m @ keep) @ c.T
    zero = (exact.diagonal() < np.maximum(1e-7 * (c**2).sum(1), 0.5 * estimate.diagonal())) & c.any(1)
    exact[zero] = exact[:, zero] = 0
    rows = np.flatnonzero(exact.diagonal() > 0)
    deviations = np.sqrt(exact.diagonal()[rows])
    correlation = np.tril(exact[np.ix_(rows, rows)] / np.outer(deviations, deviations), -1)
    causes = [f"the variance of {matrix.label(row)} is zero" for row in np.flatnonzero(zero).tolist()]
    rank = chart.order - null.shape[1]
    if rank < len(rows):
        causes += [
            f"the correlation of {matrix.label(rows[j])} and {matrix.label(rows[i])} is {correlation[i, j]:.0f}"
            for i, j in np.argwhere(np.abs(correlation) > 1 - 1e-6)[:3]
        ]
        causes.append(f"the matrix has rank {rank} of {chart.order}")
    invertible = chart.invertible
    journal.warn(
        f"The estimate for {matrix.name} is on the boundary: {'; '.join(causes)}. Standard errors take that as known."
        + (
            f" It is kept {chart.floor:g} of the data's variance inside, so that it can be inverted."
            if invertible
            else ""
        )
    )
    if invertible:
        return estimate
    return exact if chart.free.all() else estimate * np.outer(~zero, ~zero)


def _warn_of_confounding(fit: Fit, unknowable: list[list[Array]]) -> None:
    names = []
    for chart in fit.space if unknowable else ():
        matrix, deviations = fit.space.model.matrices[chart.number], np.linalg.norm(chart.whitening, axis=1)
        drift = np.max([np.abs(change[chart.number]) for change in unknowable], axis=0)
        for i, j in np.argwhere(np.tril(drift > 1e-3 * np.outer(deviations, deviations))):
            names.append(
                f"{matrix.name} ({matrix.label(i) if i == j else f'{matrix.label(j)} with {matrix.label(i)}'})"
            )
    if names:
        journal.warn(
            f"The data cannot separate these components: {listing(names, len(names), 12)}. Other values fit equally "
            "well, so they have no standard errors. Remove a term, or hold one with 'estimate: false' or 'keep_zeros'."
        )
