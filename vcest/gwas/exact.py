"""Exact tests, from an engine that has a factor.

With B = J'Z'P Z J among the genotyped animals, a marker's information is z'B z. B takes a solve for each genotyped
animal and trait. If the markers are fewer than those animals, each is solved for by itself.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from vcest.engines.base import Engine
from vcest.gwas.design import MarkerDesign
from vcest.gwas.method import AssociationMethod, Statistics
from vcest.linalg import tiles
from vcest.model.model import Model
from vcest.runtime import journal
from vcest.runtime.arrays import CHUNK, Floats, Indices, spans
from vcest.runtime.cost import Cost, arithmetic
from vcest.runtime.threads import parallel, thread_count

_LEAST_COLUMNS = 64
_MARKERS_AT_ONCE = 512  # on each thread
_FEWEST_FOR_SINGLE = 1000  # animals
_MUCH_CANCELLED = 0.03  # z'B z, against z'z times B's mean diagonal


def _at_once(model: Model, traits: int) -> int:
    """Gene contents that are solved for together."""
    return max(max(CHUNK // max(model.observations.y.size, model.equation_count), _LEAST_COLUMNS) // traits, 1)


def marker_information(
    model: Model, design: MarkerDesign, project: Callable[[Floats], Floats], markers: Indices
) -> Floats:
    """X'P X by a solve for each marker and trait."""
    traits = len(design.traits)
    information = np.empty((len(markers), traits, traits))
    for span in spans(len(markers), _at_once(model, traits)):
        journal.progress(f"solving for marker {span.start:,} of {len(markers):,}")
        x = design.for_each_trait(design.markers.zt_rows(markers[span]).T)
        by_marker = (-1, span.stop - span.start, traits)
        information[span] = np.einsum("nma,nmb->mab", x.reshape(by_marker), project(x).reshape(by_marker))
    return (information + information.transpose(0, 2, 1)) / 2


class ExactTests(AssociationMethod):
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._model = engine.model
        self._design = MarkerDesign(engine.model)

    def cost(self, markers: int, factor_bytes: float) -> Cost:
        """Beside the engine's own, whose factor is about so large."""
        traits = len(self._design.traits)
        animals = self._design.markers.animals
        one_solve = factor_bytes / 2 + 400 * (self._model.equation_count + self._model.observations.y.size)
        vectors = (
            6 * _at_once(self._model, traits) * traits * (self._model.equation_count + self._model.observations.y.size)
        )
        if markers <= animals:
            return arithmetic(markers * traits * one_solve, vectors)
        pairs = traits * (traits + 1) // 2
        contents = 2 * thread_count() * _MARKERS_AT_ONCE * animals
        flops = animals * traits * one_solve + pairs * animals**2 * markers
        return arithmetic(flops, max(vectors, contents) + (pairs + 0.5) * animals**2)

    def run(self, roots: list[Floats], markers: Indices) -> Statistics:
        project = self._engine.evaluate(roots).project_records
        design = self._design
        with journal.phase("testing the markers"):
            scores = design.scores(project(self._model.observations.y[:, :, None]))[markers, :, 0]
            if len(markers) <= design.markers.animals:
                information = marker_information(self._model, design, project, markers)
            else:
                information = self._information(self._among_genotyped(project), markers)
        return Statistics(markers, scores, information, np.ones(len(markers), bool))

    def _among_genotyped(self, project: Callable[[Floats], Floats]) -> dict[tuple[int, int], Floats]:
        """For each pair of traits, a matrix whose lower triangle T has z'T z = z'B z."""
        design = self._design
        animals = design.markers.animals
        traits = len(design.traits)
        pairs = combinations_with_replacement(range(traits), 2)
        halves: dict[tuple[int, int], Floats] = {pair: np.empty((animals, animals)) for pair in pairs}
        for span in spans(animals, _at_once(self._model, traits)):
            journal.progress(f"solving for genotyped animal {span.start:,} of {animals:,}")
            units = np.eye(animals, span.stop - span.start, -span.start)
            columns = design.to_genotyped(project(design.for_each_trait(units))).reshape(animals, traits, -1, traits)
            for (a, b), half in halves.items():
                half[:, span] = columns[:, a, :, b] + columns[:, b, :, a]
        for half in halves.values():
            np.einsum("ii->i", half)[:] /= 2
        return halves

    def _information(self, halves: dict[tuple[int, int], Floats], markers: Indices) -> Floats:
        """For many animals in single precision, which leaves five digits. Where much cancels, again in double."""
        if self._design.markers.animals < _FEWEST_FOR_SINGLE:
            return self._quadratic_forms(halves, markers)[0]
        information, squares = self._quadratic_forms(halves, markers, np.float32)
        usual = np.array([halves[trait, trait].diagonal().mean() for trait in range(information.shape[1])])
        again = (np.einsum("maa->ma", information) < _MUCH_CANCELLED * np.outer(squares, usual)).any(1)
        information[again] = self._quadratic_forms(halves, markers[again])[0]
        return information

    def _quadratic_forms(
        self, halves: dict[tuple[int, int], Floats], markers: Indices, dtype: type = np.float64
    ) -> tuple[Floats, Floats]:
        """Each marker's z'B z, and its z'z."""
        traits = len(self._design.traits)
        information = np.empty((len(markers), traits, traits))
        squares = np.empty(len(markers))

        def fill(pair: tuple[int, int], triangle: Floats, span: slice) -> None:
            journal.progress(f"testing marker {span.start:,} of {len(markers):,}")
            contents = self._design.markers.zt_rows(markers[span])
            product: Floats = contents.astype(dtype)
            tiles.multiply_in_place(triangle, product.T)
            a, b = pair
            information[span, a, b] = information[span, b, a] = np.einsum("mn,mn->m", contents, product)
            squares[span] = np.einsum("mn,mn->m", contents, contents)

        has_all_markers = not self._model.markers_are_divided  # otherwise the ranks meet for each span, in order
        for pair, half in halves.items():
            fill_pair = partial(fill, pair, half.astype(dtype, copy=False))
            parallel(fill_pair, spans(len(markers), _MARKERS_AT_ONCE), has_all_markers)
        return information, squares
