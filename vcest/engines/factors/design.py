"""The equations' unknowns, and each observation's few entries of the design.

A root [L, diag(d)] of a matrix writes a level's components as u = L f + d s. The factors f and the specific effects s
are independent, with the effect's relationship and a variance of 1. An observation then meets the factors and one
specific effect, however many components there are.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vcest.model.design import Effect
from vcest.model.model import Model
from vcest.runtime.arrays import Floats, Indices, Mask


class ObservationDesign:
    """An effect's Z, as observations by levels and components, and each observation's few entries side by side.

    Where an observation has fewer than the most, the level is -1.
    """

    def __init__(self, effect: Effect, observed: Mask) -> None:
        self.effect = effect
        record, trait = np.nonzero(observed)
        by_component = [
            sparse.diags_array((trait == own).astype(float)) @ effect.z_of(component, observed[:, own])[record]
            for component, own in enumerate(effect.traits)
        ]
        levels = len(effect.levels)
        components_fastest = np.arange(effect.width * levels).reshape(-1, levels).T.ravel()
        self.z = sparse.hstack(by_component, format="csr")[:, components_fastest]
        counts = np.diff(self.z.indptr)
        is_entry = np.arange(counts.max()) < counts[:, None]
        columns = np.full(is_entry.shape, -1)
        columns[is_entry] = self.z.indices
        self.level, self.component = np.divmod(columns, effect.width)
        self.x = np.zeros(is_entry.shape)
        self.x[is_entry] = self.z.data

    def zt_times(self, r: Floats) -> Floats:
        """From observations by columns to (levels, components, columns)."""
        return (self.z.T @ r).reshape(len(self.effect.levels), self.effect.width, r.shape[1])

    def z_times(self, u: Floats) -> Floats:
        return self.z @ u.reshape(self.z.shape[1], u.shape[2])


def as_sparse(columns: Indices, values: Floats, width: int) -> sparse.csr_array:
    """From each row's few columns, of which the negative ones are left out."""
    rows, places = np.nonzero(columns >= 0)
    return sparse.csr_array((values[rows, places], (rows, columns[rows, places])), (len(columns), width))


@dataclass(frozen=True)
class Unknowns:
    """Of one effect: levels by factors, and then for each component any specific effects by level.

    A fixed effect has no factors, and specific effects whose deviations are 1.
    """

    incidence: ObservationDesign
    start: int
    loadings: Floats  # components by factors
    deviations: Floats  # for each component, or empty

    @property
    def levels(self) -> int:
        return len(self.incidence.effect.levels)

    @property
    def _first_specific(self) -> int:
        return self.start + self.levels * self.loadings.shape[1]

    @property
    def stop(self) -> int:
        return self._first_specific + self.levels * len(self.deviations)

    @property
    def factors(self) -> Indices:
        """Their equations, as levels by factors."""
        return np.arange(self.start, self._first_specific).reshape(self.levels, self.loadings.shape[1])

    @property
    def specifics(self) -> Indices:
        """Their equations, as levels by components."""
        return np.arange(self._first_specific, self.stop).reshape(len(self.deviations), self.levels).T

    def entries(self) -> tuple[Indices, Floats]:
        """The design's equations and values, as (observations, coefficients, factors and a specific effect)."""
        level = self.incidence.level
        component = self.incidence.component
        equations = [self.factors[level]]
        values = [self.loadings[component]]
        if len(self.deviations):
            equations.append(self.specifics[level, component, None])
            values.append(self.deviations[component, None])
        applies = level[:, :, None] >= 0
        x = self.incidence.x[:, :, None]
        return np.where(applies, np.concatenate(equations, 2), -1), np.concatenate(values, 2) * x

    def values(self, x: Floats) -> Floats:
        """(levels, components, columns), from all the unknowns."""
        values = self.loadings @ x[self.factors]
        return values + self.deviations[:, None] * x[self.specifics] if len(self.deviations) else values


def lay_out(model: Model, incidences: list[ObservationDesign], roots: list[Floats]) -> list[Unknowns]:
    """For each effect. A root that is wider than its order ends in the specific deviations."""
    layout: list[Unknowns] = []
    fixed_roots = [np.eye(effect.width) for effect in model.fixed]
    for number, (incidence, root) in enumerate(zip(incidences, [*fixed_roots, *roots])):
        order, columns = root.shape
        is_split = number < len(model.fixed) or columns > order
        factors = columns - order if is_split else columns
        start = layout[-1].stop if layout else 0
        layout.append(Unknowns(incidence, start, root[:, :factors], root[:, factors:].diagonal()))
    return layout
