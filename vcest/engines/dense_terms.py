"""A random effect's term of V, Z (K x G0) Z', worked entry by entry so that it is never formed by itself."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from vcest.kernels.jit import kernel
from vcest.kernels.pointers import at
from vcest.model.design import RandomEffect
from vcest.runtime.arrays import Floats, Indices, spans
from vcest.runtime.threads import parallel

_ENTRIES_A_TASK = 1 << 20  # of V, for one thread at a time: about a millisecond


class Incidence(NamedTuple):
    """Non-zeros of Z for one component, at most one for each observation. The observations ascend."""

    component: int
    observations: Indices
    levels: Indices  # as places among the recorded levels
    covariates: Floats


class DenseTerm:
    """K among the effect's recorded levels, and Z. ``observation_numbers`` is records by traits, with -1 for none."""

    def __init__(self, effect: RandomEffect, observation_numbers: Indices) -> None:
        self.width = effect.width
        self.levels = effect.recorded
        self.incidences = list(_incidences(effect, observation_numbers))
        self.k = effect.relationship.block(self.levels)

    def add_to(self, v: Floats, g0: Floats) -> None:
        """Add Z (K x G0) Z' to the lower triangle of V."""
        for rows, columns in product(self.incidences, repeat=2):
            covariance = g0[rows.component, columns.component]
            if covariance:
                parallel(partial(_add_lower, v, self.k, covariance, columns), _shares(rows, columns))

    def traces(self, p: Floats) -> Floats:
        """S[a, b] = tr(P Z_a K Z_b') for the components a and b, from the lower triangle of P."""
        from_lower = np.zeros((self.width, self.width))
        for rows, columns in product(self.incidences, repeat=2):
            sums = parallel(partial(_sum_lower, p, self.k, columns), _shares(rows, columns))
            from_lower[rows.component, columns.component] += sum(sums)
        return from_lower + from_lower.T


def _incidences(effect: RandomEffect, observation_numbers: Indices) -> Iterator[Incidence]:
    for component, trait in enumerate(effect.traits):
        numbers = observation_numbers[:, trait]
        z = effect.z_of(component, numbers >= 0)[:, effect.recorded]
        in_row = np.diff(z.indptr)
        for place in range(in_row.max()):  # terms that are added give a row several entries
            entries = z.indptr[:-1][in_row > place] + place
            yield Incidence(component, numbers[in_row > place], z.indices[entries].astype(np.int64), z.data[entries])


def _shares(rows: Incidence, columns: Incidence) -> Iterator[Incidence]:
    """The rows of each task."""
    for span in spans(len(rows.observations), _ENTRIES_A_TASK // (len(columns.observations) + 1)):
        yield Incidence(rows.component, rows.observations[span], rows.levels[span], rows.covariates[span])


@kernel
def _add_lower(v: Floats, k: Floats, covariance: float, columns: Incidence, rows: Incidence) -> None:
    """V[row, column] += covariance * x_row * x_column * K[their levels], wherever column <= row."""
    column = at(columns.observations, 0)
    level = at(columns.levels, 0)
    column_x = at(columns.covariates, 0)
    end = 0
    for i, row in enumerate(rows.observations):
        while end < len(columns.observations) and column[end] <= row:
            end += 1
        v_row = at(v, row * len(v))
        k_row = at(k, rows.levels[i] * len(k))
        factor = covariance * rows.covariates[i]
        for j in range(end):
            v_row[column[j]] += factor * column_x[j] * k_row[level[j]]


@kernel
def _sum_lower(p: Floats, k: Floats, columns: Incidence, rows: Incidence) -> float:
    """The sum of P[row, column] * x_row * x_column * K[their levels] below P's diagonal, and half of that on it."""
    column = at(columns.observations, 0)
    level = at(columns.levels, 0)
    column_x = at(columns.covariates, 0)
    total = 0.0
    end = 0
    for i, row in enumerate(rows.observations):
        while end < len(columns.observations) and column[end] < row:
            end += 1
        p_row = at(p, row * len(p))
        k_row = at(k, rows.levels[i] * len(k))
        row_total = 0.0
        for j in range(end):
            row_total += column_x[j] * k_row[level[j]] * p_row[column[j]]
        if end < len(columns.observations) and column[end] == row:
            row_total += 0.5 * column_x[end] * k_row[level[end]] * p_row[row]
        total += rows.covariates[i] * row_total
    return total
