"""Design matrices, held as each record's level and covariates and never formed.

Values on records have the shape (records, traits, columns), and values on an effect have the shape
(levels, components, columns). A component is one coefficient of one term for one trait.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vcest.io.tables.text import Text
from vcest.params import schema
from vcest.relationships.base import Relationship
from vcest.runtime.arrays import Array
from vcest.runtime.jit import at, kernel


@dataclass(frozen=True)
class Term:
    spec: schema.Term | None  # None for the mean
    level: Array  # of each record; -1 contributes nothing
    values: Array | None  # records by coefficients; None for a plain class
    component: Array  # coefficients by traits; -1 where the term does not apply
    extent: tuple[float, float, float] | None = None  # the covariate's least, mean and greatest value
    added: bool = False  # to the term before it, whose components it shares

    @property
    def classes(self) -> tuple[str, ...]:
        return self.spec.classes if self.spec else ()

    @property
    def applies(self) -> Array:
        return self.component[0] >= 0

    def covariates(self, records: Array | slice = slice(None)) -> Array:
        """``values``, with ones for a plain class and zeros where there is no level."""
        present = (self.level[records] >= 0)[:, None].astype(float)
        return present if self.values is None else present * self.values[records]

    def rows(self, records: Array, basis: Array) -> Array:
        """(records, traits, r): the design within each record's level, for components ``basis @ w``."""
        loads = np.vstack([basis, np.zeros(basis.shape[1])])[self.component]
        return (self.covariates(records) @ loads.reshape(len(loads), -1)).reshape(len(records), *loads.shape[1:])

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """As kernels take them: no rows of values stand for ones."""
        return self.level, np.empty((0, 1)) if self.values is None else self.values, self.component


@dataclass(frozen=True)
class Effect:
    """A fixed term, or a random group: terms that share their levels."""

    group: str
    levels: Text
    components: list[tuple[str, str]]  # (coefficient, trait)
    terms: list[Term]
    relationship: Relationship | None = None

    @property
    def width(self) -> int:
        return len(self.components)

    @property
    def related(self) -> Relationship:
        assert self.relationship is not None
        return self.relationship

    @cached_property
    def own_term(self) -> Term:
        """The one with the most levels: the animal's, beside its dam's."""
        return max(self.terms, key=lambda term: np.count_nonzero(np.bincount(term.level + 1)))

    @cached_property
    def recorded(self) -> Array:
        """The random levels that some record depends on."""
        counts = sum(
            np.bincount(term.level[term.covariates().any(1)], minlength=len(self.levels)) for term in self.terms
        )
        return np.flatnonzero(np.asarray(counts)[: self.related.size])

    def pull(self, r: Array) -> Array:
        """K Z' r."""
        u, size = self.collect(r), self.related.size
        u[:size], u[size:] = self.related.multiply(u[:size].reshape(size, -1)).reshape(-1, *u.shape[1:]), 0
        return u

    def spread(self, u: Array, onto: Array) -> Array:
        """Add Z u to ``onto``, and return that."""
        for term in self.terms:
            _transfer(*term.arrays, np.ascontiguousarray(u), onto, True)
        return onto

    def collect(self, r: Array) -> Array:
        """Z' r."""
        u = np.zeros((len(self.levels), self.width, r.shape[2]))
        for term in self.terms:
            _transfer(*term.arrays, u, np.ascontiguousarray(r), False)
        return u


@kernel
def _transfer(level: Array, values: Array, component: Array, u: Array, r: Array, to_records: bool) -> None:
    t, k, v = r.shape[1], u.shape[1], r.shape[2]
    if v == 1:
        # One column is the common case, and too short for an inner loop.
        for b in range(len(component)):
            for trait in range(t):
                if component[b, trait] < 0:
                    continue
                effects, records = at(u, component[b, trait]), at(r, trait)
                for i in range(len(level)):
                    if level[i] >= 0:
                        x = values[i, b] if len(values) else 1.0
                        if to_records:
                            records[i * t] += x * effects[level[i] * k]
                        else:
                            effects[level[i] * k] += x * records[i * t]
        return
    for i in range(len(level)):
        for b in range(len(component) if level[i] >= 0 else 0):
            x = values[i, b] if len(values) else 1.0
            for trait in range(t):
                if component[b, trait] >= 0:
                    effect, record = (at(u, (level[i] * k + component[b, trait]) * v), at(r, (i * t + trait) * v))
                    source, target = (effect, record) if to_records else (record, effect)
                    for c in range(v):
                        target[c] += x * source[c]


def basis_values(spec: schema.Term, x: Array) -> Array:
    """A term's coefficients at covariate values x. A Legendre term must have its range."""
    if spec.legendre is None:
        return x[:, None] ** np.array(spec.degrees or (1,))
    assert spec.range
    low, high = spec.range
    polynomials = np.polynomial.legendre.legvander(2 * (x - low) / (high - low) - 1, spec.legendre)
    return np.ascontiguousarray(polynomials * np.sqrt(np.arange(spec.legendre + 1) + 0.5))
