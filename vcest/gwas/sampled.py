"""Tests for equations that are too large for a factor.

The scores are exact. Their covariance is the information, so it is sampled by solving for records that are simulated
from the model. Most of its variation among the markers follows their variance in the genotyped animals, so each
sampled matrix is shrunk towards a regression on that, as far as the noise of the draws calls for.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy  # scipy.special loads when it is first used

from vcest.gwas.design import MarkerDesign
from vcest.gwas.exact import marker_information
from vcest.gwas.method import AssociationMethod, Statistics
from vcest.mme.iterative import cheaper_form, operator_equations
from vcest.mme.pcg.sharing import block_columns, lanes_for, share_groups
from vcest.mme.pcg.solver import PcgSolver
from vcest.mme.sampling import simulate_records
from vcest.model.model import Model
from vcest.params.schema.methods import Gwas
from vcest.runtime import journal, ranks
from vcest.runtime.arrays import CHUNK, Floats, Indices, spans
from vcest.runtime.cost import Cost, arithmetic

# In the energy norm, so in standard errors.
_DATA_TOLERANCE = 1e-3
_CHECK_TOLERANCE = 0.05  # for a covariate whose information is about 1
_DRAW_TOLERANCE = 1.0  # the error is spread over all the markers' directions, and so a small share of each

MOST_ERROR = 0.15
"""The ``check_error`` above which the draws are doubled."""

_MOST_DRAWS = 2048  # to which they go on unasked
_CHECKED = 16  # of the strongest markers, and as many at random
_SHARE_OF_A_SOLVE = 0.4  # of the iterations for breeding values, that a draw or a check needs
_FEWEST_FOR_REGRESSION = 50  # markers


class Sampled(AssociationMethod):
    def __init__(self, model: Model, settings: Gwas) -> None:
        self._model = model
        self._settings = settings
        self._design = MarkerDesign(model)
        solves = self._settings.draws + 2 * _CHECKED * len(self._design.traits)
        self._with_markers, self._solving = cheaper_form(model, _SHARE_OF_A_SOLVE * solves, single_solves=1)

    def cost(self) -> Cost:
        numbers = len(self._design.markers.used) * len(self._design.traits) ** 2
        return self._solving + arithmetic(0, 8 * numbers)

    def run(self, roots: list[Floats], markers: Indices) -> Statistics:
        model = self._model
        solver = PcgSolver(operator_equations(model, roots, self._with_markers))
        equations = solver.equations

        def project(f: Floats, tolerance: float, surely: bool = False) -> Floats:
            x = solver.solve(equations.right_side(f), tolerance, surely=surely)
            return equations.residuals.solve(f - equations.fitted(x))

        def sum_over(group: slice) -> Floats:
            rng = np.random.default_rng([self._settings.seed, group.start])
            y = simulate_records(model, roots, rng, group.stop - group.start)
            scores = self._design.scores(project(y, _DRAW_TOLERANCE), single=True)[markers]
            return scores @ scores.transpose(0, 2, 1)

        scores = self._design.scores(project(model.observations.y[:, :, None], _DATA_TOLERANCE))[markers, :, 0]
        variances = self._content_variances(markers)
        total = np.zeros((*scores.shape, scores.shape[1]))
        done = 0
        draws = self._settings.draws
        while True:
            total += self._sum_of_draws(sum_over, done, draws)
            sampled = Statistics(markers, scores, shrunk(total / draws, draws, variances), np.zeros(len(markers), bool))
            result = self._checked(sampled, project)
            assert result.check is not None
            error = max(ranks.gathered(check_error(result.check)))
            if error <= MOST_ERROR or draws >= _MOST_DRAWS:
                return result
            done, draws = draws, min(2 * draws, _MOST_DRAWS)
            journal.note(f"The checked chi-squares are off by {error:.0%}, so the draws go on to {draws:,}")

    def _sum_of_draws(self, sum_over: Callable[[slice], Floats], first: int, stop: int) -> Floats:
        """``sum_over`` gives the sum for a group of draws."""
        model = self._model
        groups = [slice(first + span.start, first + span.stop) for span in spans(stop - first, lanes_for(model))]
        total = np.zeros(())
        with journal.phase("sampling"):
            for some in spans(len(groups), block_columns(model) // lanes_for(model)):
                journal.progress(f"sampling the markers' variances: {groups[some.start].start} of {stop} draws")
                total = total + np.sum(share_groups(model, sum_over, groups[some]), axis=0)
        return total

    def _checked(self, sampled: Statistics, project: Callable[[Floats, float, bool], Floats]) -> Statistics:
        """With exact values for some markers. ``project`` gives P x, to a tolerance that may have to be sure."""

        def project_closely(x: Floats) -> Floats:
            """Each column is scaled to the information of a typical marker, which is what the tolerance goes by."""
            typical = np.sqrt(np.median(np.einsum("maa->ma", sampled.information), axis=0))
            scale = np.tile(np.where(typical > 0, typical, 1), x.shape[2] // len(typical))
            return project(x / scale, _CHECK_TOLERANCE, True) * scale

        checked = self._to_check(sampled)
        with journal.phase("exact sample"):
            exact = marker_information(self._model, self._design, project_closely, sampled.markers[checked])
        return self._with_exact(sampled, checked, exact)

    def _content_variances(self, markers: Indices) -> Floats:
        z = self._design.markers
        return np.concatenate([z.zt_rows(markers[span]).var(1) for span in spans(len(markers), CHUNK // z.animals)])

    def _to_check(self, sampled: Statistics) -> Indices:
        effects, errors = sampled.estimates()
        strength = np.nan_to_num(np.abs(effects / errors), nan=-1).max(1)
        ranked = np.argsort(-strength, kind="stable")[: np.count_nonzero(strength >= 0)]
        others = np.random.default_rng(self._settings.seed).permutation(ranked[_CHECKED:])
        return np.concatenate([ranked[:_CHECKED], others[:_CHECKED]])

    def _with_exact(self, sampled: Statistics, checked: Indices, exact: Floats) -> Statistics:
        """The checked markers get their exact values."""
        result = replace(sampled, information=sampled.information.copy(), is_exact=sampled.is_exact.copy())
        result.information[checked] = exact
        result.is_exact[checked] = True
        before, after = (np.divide(*one.estimates())[checked].T ** 2 for one in (sampled, result))
        z = self._design.markers
        names = z.calls.markers.take(z.used[sampled.markers[checked]]).to_pylist()
        traits = [self._model.traits[trait] for trait in self._design.traits]
        columns = {"trait": np.repeat(traits, len(checked)), "marker": names * len(traits)}
        return replace(result, check=pd.DataFrame(columns | {"sampled": before.ravel(), "exact": after.ravel()}))


def check_error(check: pd.DataFrame) -> float:
    """The mean error of the checked chi-squares, over their mean."""
    return float((check["sampled"] - check["exact"]).abs().sum() / (check["exact"].sum() or 1))


def shrunk(sampled: Floats, draws: int, variances: Floats) -> Floats:
    """The mean of each marker's sampled matrix and the predicted one, weighted by their degrees of freedom.

    The logarithm of a mean of n squares has the variance trigamma(n / 2). What the regression leaves beyond that is the
    true scatter s, which is worth 2 / s draws. A marker that does not vary has no information.
    """
    own = np.einsum("maa->ma", sampled)
    varies = (variances > 1e-12) & (own > 0).all(1)
    information = sampled * (variances > 1e-12)[:, None, None]
    if varies.sum() < _FEWEST_FOR_REGRESSION:
        return information
    x = np.log(variances[varies])
    predictors = np.vander(x - x.mean(), 4)
    logs = np.log(own[varies]) - scipy.special.digamma(draws / 2) + np.log(draws / 2)
    fitted = predictors @ np.linalg.lstsq(predictors, logs)[0]
    scatter = max(((logs - fitted) ** 2).mean() - scipy.special.polygamma(1, draws / 2), 1e-4)
    deviations = np.exp(fitted / 2)
    units = deviations[:, :, None] * deviations[:, None, :]
    mean = (sampled[varies] / units).mean(0)
    predicted = units * mean / np.sqrt(np.outer(mean.diagonal(), mean.diagonal())) * np.exp(-scatter / 2)
    weight = draws / (draws + 2 / scatter)
    information[varies] = weight * sampled[varies] + (1 - weight) * predicted
    return information
