"""The first and second derivatives of the likelihood, as the updates use them."""

from functools import cached_property

import numpy as np

from vcest.engines.base import Point, inner_products
from vcest.reml.space import Space
from vcest.reml.step import solve_scaled
from vcest.runtime import journal
from vcest.runtime.arrays import Array


class Slope:
    """The score and the average information F'PF / 2 at a point (Gilmour, Thompson and Cullis 1995).

    The standard update solves the equations for each column of F. The augmented update (Thompson 2019)
    borders them with F, and the last block of the bordered factor is F'PF.
    """

    def __init__(self, space: Space, point: Point, update: str, iterative: bool) -> None:
        self.point, self.update, self.newton = point, update, None
        with journal.phase("working variates"):
            parts = [point.working(chart.number, chart.directions) for chart in space]
            self.f = np.concatenate([point.projected[:, :, :0], *parts], axis=-1)
            del parts
        one_solve = iterative and update == "augmented" and space.size
        if not one_solve:
            self.information  # noqa: B018  (it needs the factor, which the traces overwrite)
        traces = point.traces() if space.size else []
        expected = space.gather([np.tensordot(chart.directions, traces[chart.number]) for chart in space])
        self.score = (np.tensordot(point.projected[:, :, 0], self.f) - expected) / 2
        if one_solve:
            self.newton = point.augmented(self.f, 2 * self.score)
        else:
            del self.f

    @cached_property
    def information(self) -> Array:
        f, point = self.f, self.point
        if not f.size:
            return np.zeros((0, 0))
        products = inner_products(f, point.project(f)) if self.update == "standard" else point.absorb(f)
        return (products + products.T) / 4

    @cached_property
    def steadied(self) -> Array:
        """The information, with just enough added to fix the parameters that the data cannot tell apart."""
        scale = np.sqrt(np.abs(self.information.diagonal()) + 1e-6)
        values, vectors = np.linalg.eigh(self.information / np.outer(scale, scale))
        return (vectors * np.maximum(np.abs(values), 1e-10)) @ vectors.T * np.outer(scale, scale)


def corrected(information: Array, thetas: list[Array], scores: list[Array]) -> Array:
    """Mended with the changes of the score within a standard error of the last point: BFGS, with Powell's damping."""
    original = information
    for origin, step, change in zip(thetas, np.diff(thetas, axis=0), -np.diff(scores, axis=0)):
        expected = information @ step
        size = step @ expected
        if size > 1e-14 and (thetas[-1] - origin) @ original @ (thetas[-1] - origin) < 1:
            share = 1.0 if step @ change >= 0.2 * size else 0.8 * size / (size - step @ change)
            change = share * change + (1 - share) * expected
            if change @ solve_scaled(original, change) <= 100 * step @ change:  # no curvature explains a larger change
                information = (
                    information + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / size
                )
    return information


def complete_information(space: Space, theta: Array) -> Array:
    """The information if the random effects were observed. Scoring with it is the EM step."""
    model, information = space.model, np.zeros((space.size,) * 2)
    counts = [effect.relationship.rank_bound for effect in model.random] + list(
        np.bincount(model.residual.record_class)
    )
    for chart in space:
        information[chart.span, chart.span] = (
            counts[chart.number] / 2 * chart.curvature(np.linalg.inv(chart.matrix(theta)))
        )
    return information
