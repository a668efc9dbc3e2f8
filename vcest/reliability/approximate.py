"""Approximate error covariances: algorithm A2 of Bermann, Lourenco and Misztal (2022), with a matrix for each animal.

The paper absorbs the fixed effects into a diagonal, which is where most of its error comes from. Here
all steps take the fixed and other shared effects as known, and what their errors add is sampled at the end.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from vcest.engines.base import Workload
from vcest.engines.sparse import SparseEngine
from vcest.io.tables.table import read_table
from vcest.io.tables.text import among, lookup
from vcest.mme.equations import Equations
from vcest.mme.iterative import cheaper_form
from vcest.model.model import Model
from vcest.pedigree.absorption import invert_blocks
from vcest.relationships.additive import Additive, SingleStep
from vcest.relationships.apy import Apy
from vcest.relationships.base import Relationship
from vcest.reliability import genomic
from vcest.reliability.families import Families, at_least, product
from vcest.reliability.local import absorbed_groups, local_information, term_classes
from vcest.reliability.smoothing import discounts, smoothed
from vcest.reliability.solves import block_width, shared_errors
from vcest.runtime import journal, memory
from vcest.runtime.arrays import Array
from vcest.runtime.cost import Cost, arithmetic, streaming
from vcest.runtime.errors import InputError

_MOST_EXACT, _MOST_SECONDS = 300_000, 60  # equations and time for a first step by the selected inverse


def _genomic_part(related: Relationship) -> Relationship | None:
    return related.g if isinstance(related, SingleStep) else None if isinstance(related, Additive) else related


class Approximation:
    def __init__(self, model: Model, groups: list[int]) -> None:
        self.model, self.groups, self.settings = model, groups, model.parameters.reliability
        self.draws = self.settings.draws or int(np.clip(1e6 // model.equations, 32, 128))

    def _held_bytes(self) -> list[tuple[Apy, int]]:
        """APY's blocks that are worth keeping for the solves, in single precision, if they fit with room to spare."""
        parts = (_genomic_part(effect.related) for effect in self.model.random)
        sizes = [(g, 4 * g.size * len(g.core)) for g in parts if isinstance(g, Apy)]
        return [(g, size) for g, size in sizes if size < memory.limit() / 3 and self._columns]

    @property
    def _columns(self) -> int:
        sampled = 2 * self.draws * (self.settings.pedigree_reliabilities is None)
        return sum(sampled + self.settings.sample * self.model.random[number].width for number in self.groups)

    def cost(self) -> Cost:
        total = arithmetic(0, held=sum(size for _, size in self._held_bytes()) / 8)
        for effect in (self.model.random[number] for number in self.groups):
            blocks = len(effect.levels) * effect.width**2
            total += streaming(6e4 * blocks * isinstance(effect.related, Additive)) + arithmetic(0, 16 * blocks)
            if g := _genomic_part(effect.related):
                total += genomic.cost(g, effect.width).released()
        width = block_width(self.model.equations)
        iterations = 60 * self._columns // width
        solving = cheaper_form(self.model, width, iterations)[1]
        for g, size in self._held_bytes():  # two products with the held blocks replace those with the markers
            saved = sum(g.operator_cost(True, width * k, iterations).seconds for k in self._widths(g))
            solving = replace(solving, seconds=max(solving.seconds - saved, 0)) + arithmetic(size * width * iterations)
        return total + solving

    def _widths(self, g: Apy) -> list[int]:
        return [effect.width for effect in self.model.random if _genomic_part(effect.related) is g]

    @cached_property
    def equations(self) -> Equations:
        markers = cheaper_form(self.model, 16, 4 * self._columns)[0]
        return Equations(
            self.model, self.roots, priors=[effect.related.operator(markers) for effect in self.model.random]
        )

    def error_covariances(self, roots: list[Array]) -> list[Array]:
        self.roots = roots
        for number in self.groups:
            term_classes(self.model, number)
        for g, _ in self._held_bytes():
            g.hold_loadings()
        return [self._group(number) for number in self.groups]

    def _group(self, number: int) -> Array:
        related, root = self.model.random[number].related, self.roots[number]
        if not root.size:
            return np.zeros((related.size, len(root), len(root)))
        supplied = isinstance(related, Additive) and self.settings.pedigree_reliabilities
        if isinstance(related, Additive):
            precision = self._by_pedigree(number, related)
        else:
            own = local_information(self.model, number, self.roots).own
            axes, weights = _canonical(own)
            precision = own + _diagonal_in(
                axes, 1 / np.maximum(genomic.error_variances(related, weights), 1e-300) - weights
            )
        errors = invert_blocks(precision)
        return root @ (errors if supplied else errors + self._shared(number, errors)) @ root.T

    def _shared(self, number: int, errors: Array) -> Array:
        """What the errors of the fixed and other shared effects add."""
        model, roots, absorbed = self.model, self.roots, absorbed_groups(self.model, number)
        related, whiten = model.random[number].related, np.linalg.pinv(roots[number])
        with journal.phase("sampling"):
            parts = shared_errors(self.equations, roots, [number, *absorbed], self.draws, self.settings.seed)
            exact, sampled = (whiten @ part @ whiten.T for part in parts)
        with journal.phase("pedigree reliabilities"):
            both = [
                local_information(model, number, roots, left)
                for left in (None, discounts(model, [number, *absorbed], roots))
            ]
            predictors = [errors, product(errors, errors), product(product(errors, both[0].own - both[1].own), errors)]
            if isinstance(related, Additive):
                known, estimated = (
                    Families(related.a, len(whiten), local.maternal).precisions(local.own, 2) for local in both
                )
                loss = known - estimated
                predictors += [invert_blocks(estimated) - invert_blocks(known), product(product(errors, loss), errors)]
        genotyped = related.genotyped if isinstance(related, SingleStep) else np.empty(0, int)
        return exact + smoothed(
            sampled, self.draws, predictors, [genotyped, np.setdiff1d(np.arange(related.size), genotyped, True)]
        )

    def _by_pedigree(self, number: int, related: Additive) -> Array:
        a, rank = related.a, self.roots[number].shape[1]
        with journal.phase("pedigree reliabilities"):
            if self.settings.pedigree_reliabilities:
                families, first = Families(a, rank), self._supplied(number, related)
                own, pedigree = families.fit(np.zeros(first.shape), np.arange(a.size), first)
            else:
                local = local_information(self.model, number, self.roots)
                families, own = Families(a, rank, local.maternal), local.own
                pedigree = families.precisions(own)
                exact = self._exact_first_step(number, related)
                first = _with_loops(related, pedigree) if exact is None else exact
            if not isinstance(related, SingleStep):
                return first
            # The weights that give the genotyped animals, by themselves, their pedigree reliabilities.
            genotyped, small, places = related.genotyped, related.a22.a, related.a22.places
            weights = Families(small, rank).fit(np.zeros((small.size, rank, rank)), places, pedigree[genotyped])[0]
            axes, diagonal = _canonical(weights)
            alone = [Families(small, 1).precisions(column[:, None, None])[places, 0, 0] for column in diagonal.T]
        gain = 1 / genomic.error_variances(related.g, diagonal[places]) - np.transpose(alone)
        with journal.phase("propagating"):
            base = first if self.settings.pedigree_reliabilities else pedigree
            final = at_least(base[genotyped] + _diagonal_in(axes, gain), 0.5 / related.g.diagonal().max())
            # Relatives share in the gain in reliability, and not in the difference of G's diagonal from A's.
            scale = (related.g.diagonal() / a.diagonal[genotyped])[:, None, None]
            precision = first + families.fit(own, genotyped, final * scale)[1] - pedigree
            precision[genotyped] = final
            return precision

    def _exact_first_step(self, number: int, related: Additive) -> Array | None:
        """From the selected inverse of the pedigree equations, when that is wanted or cheap."""
        model, wanted, groups = self.model, self.settings.first_step, [number, *absorbed_groups(self.model, number)]
        if wanted == "linear" or (wanted == "auto" and model.equations > _MOST_EXACT):
            return None
        effect, ids, a = model.random[number], related.ids[: related.size], related.a
        terms = [
            replace(term, level=np.where(term.level < a.size, term.level, -1).astype(np.int32)) for term in effect.terms
        ]
        effect = replace(
            effect, levels=ids, terms=terms, relationship=Additive(ids, replace(a, parent=a.known, groups=0))
        )
        engine = SparseEngine(replace(model, fixed=[], random=[effect, *(model.random[n] for n in groups[1:])]), True)
        roots = [self.roots[n] for n in groups]
        cost = engine.cost(Workload("reliability", [root.shape[1] for root in roots]))
        if wanted == "auto" and (cost.seconds > _MOST_SECONDS or memory.in_use() + cost.peak > memory.limit()):
            return None
        whiten = np.linalg.pinv(roots[0])
        return invert_blocks(
            whiten @ engine.evaluate(roots + self.roots[len(model.random) :]).error_covariances([0])[0] @ whiten.T
        )

    def _supplied(self, number: int, related: Additive) -> Array:
        """The user's reliabilities as precisions.

        Errors are given the genetic correlations; an absent animal has none.
        """
        effect, root, path = self.model.random[number], self.roots[number], self.settings.pedigree_reliabilities
        assert path
        table, left = read_table(path, ["term", "trait", "level", "reliability"]), np.ones((related.size, effect.width))
        values = table.numbers("reliability")
        if len(bad := np.flatnonzero((values < 0) | (values >= 1))):
            raise InputError(
                f"{table.where(bad[0])}: a reliability lies from 0 to below 1, and {values[bad[0]]:g} does "
                "not. Correct it."
            )
        for column, (term, trait) in enumerate(effect.components):
            rows = among(table.text("trait"), [trait]) & (
                table.find("term") is None or among(table.text("term"), [term])
            )
            found = lookup(related.ids[: related.size], table.text("level").filter(rows))
            if (found < 0).all():
                raise InputError(
                    f"{path}: no line has an animal of the pedigree with term {term} and trait {trait}. Add them."
                )
            if (found < 0).any():
                journal.warn(
                    f"{path}: {int((found < 0).sum()):,} animals have no line for {trait}, and count as "
                    "having no records."
                )
            left[:, column] -= np.append(values[rows], 0)[found]
        half = np.linalg.pinv(root) @ (np.sqrt(left * related.a.diagonal[:, None])[:, :, None] * root)
        return invert_blocks(half @ half.transpose(0, 2, 1))


def _with_loops(related: Additive, precision: Array) -> Array:
    """Passing messages misses the variance that inbreeding adds. Restore it, as far as no data explain it."""
    a = related.a
    prior = 1 / Families(a, 1).precisions(np.zeros((a.size, 1, 1)), 1)
    errors = invert_blocks(precision.copy())
    left = errors / prior
    left = left @ left
    return invert_blocks(errors + (a.diagonal[:, None, None] - prior) * left @ left)


def _canonical(information: Array) -> tuple[Array, Array]:
    """Axes on which the mean information is diagonal, and each animal's diagonal there."""
    axes = np.linalg.eigh(information.mean(0))[1]
    return axes, np.maximum(np.einsum("nab,ac,bc->nc", information, axes, axes, optimize=True), 0)


def _diagonal_in(axes: Array, diagonals: Array) -> Array:
    return axes * diagonals[:, None, :] @ axes.T
