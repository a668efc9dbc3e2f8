"""The mixed model y = X b + Z u + e, ready for any solver."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from vcest.model.centring import Centring
from vcest.model.contrasts import Contrast, contrasts
from vcest.model.covariances import CovarianceMatrix, covariance_matrices, require_residual_variance, root
from vcest.model.dependence import FixedPart, analyse_fixed
from vcest.model.design import Effect
from vcest.model.observations import Observations
from vcest.params.schema import Parameters
from vcest.pedigree.pedigree import Pedigree
from vcest.relationships.base import Identity
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError

_LIFT = 1e-7


@dataclass(frozen=True)
class Model:
    parameters: Parameters
    observations: Observations
    fixed: list[Effect]
    random: list[Effect]
    centrings: list[Centring]
    pedigree: Pedigree | None = None
    base: Array = field(default_factory=lambda: np.empty(0, np.int64))  # levels of ``main``

    @property
    def related_groups(self) -> list[int]:
        """The groups with a relationship other than the identity."""
        return [number for number, effect in enumerate(self.random) if not isinstance(effect.related, Identity)]

    @property
    def main(self) -> Effect | None:
        """The first of them, to which the base and the index apply."""
        return self.random[self.related_groups[0]] if self.related_groups else None

    @property
    def main_place(self) -> int:
        """Among the effects."""
        return len(self.fixed) + self.related_groups[0]

    def base_means(self, solutions: list[Array]) -> Array:
        return solutions[self.main_place][self.base].mean(0) if len(self.base) else np.zeros(1)

    @cached_property
    def contrasts(self) -> list[list[Contrast]]:
        """What is reported of each related group."""
        return contrasts(self.parameters, [self.random[number] for number in self.related_groups])

    @property
    def effects(self) -> list[Effect]:
        return [*self.fixed, *self.random]

    @property
    def traits(self) -> tuple[str, ...]:
        return self.parameters.traits

    @cached_property
    def matrices(self) -> list[CovarianceMatrix]:
        """One for each random group, then one for each residual class. Solvers take their roots in this order."""
        return covariance_matrices(self.parameters, self.random, self.observations)

    @cached_property
    def fixed_part(self) -> FixedPart:
        with journal.phase("finding dependent levels"):
            return analyse_fixed(self.effects, self.observations)

    @property
    def freedom(self) -> int:
        """Observations less the rank of X."""
        return int(self.fixed_part.freedom.sum())

    @property
    def equations(self) -> int:
        return sum(len(effect.levels) * effect.width for effect in self.effects)

    def given_root(self, number: int) -> Array:
        """L with L L' equal to the matrix that the user gave."""
        matrix = self.matrices[number]
        given = matrix.required()
        if matrix.is_residual:
            _, classes, seen = self.observations.patterns
            require_residual_variance(matrix, seen[classes == number - len(self.random)])
            return root(given)
        factor = root(given)
        if (rank := matrix.settings.structure.rank) and factor.shape[1] > rank:
            journal.warn(
                f"{matrix.where}: the matrix has rank {factor.shape[1]} and is used as given; structure.rank binds "
                "only an estimate."
            )
        self.require_variances(number, given.diagonal() > 0)
        if self.random[number].related.groups and factor.shape[1] < np.count_nonzero(given.diagonal()):
            journal.warn(
                f"{matrix.where}: the matrix is singular, and unknown-parent groups need its inverse. "
                f"Its variances are raised by {_LIFT:g} of themselves."
            )
            return root(given + _LIFT * np.diag(given.diagonal()))
        return factor

    def require_variances(self, number: int, present: Array) -> None:
        """Refuse to leave out a component of a group that has unknown-parent groups."""
        matrix = self.matrices[number]
        if not matrix.is_residual and self.random[number].related.groups and not present.all():
            raise InputError(
                f"{matrix.where}: {matrix.label(int(present.argmin()))} has no variance, so it cannot carry "
                "unknown-parent "
                "groups. Give it a small variance, or leave it out with the term's 'traits'."
            )

    def first_trait(self) -> "Model":
        """The model of the first trait alone, where all traits have the same. It has no matrices."""

        def alone(effect: Effect) -> Effect:
            terms = [replace(term, component=term.component[:, :1] // len(self.traits)) for term in effect.terms]
            return replace(effect, terms=terms, components=effect.components[:: len(self.traits)])

        seen, part = self.observations, self.fixed_part
        model = Model(
            self.parameters.model_copy(update={"traits": self.traits[:1]}),
            replace(seen, y=seen.y[:, :1], observed=seen.observed[:, :1]),
            [alone(effect) for effect in self.fixed],
            [alone(effect) for effect in self.random],
            [],
        )
        estimable = [kept[:, :: len(self.traits)] for kept in part.estimable]
        vars(model)["fixed_part"] = replace(part, estimable=estimable, freedom=part.freedom[:1])
        return model

    def given_roots(self) -> list[Array]:
        return [self.given_root(number) for number in range(len(self.matrices))]
