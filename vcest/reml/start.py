"""The scale of each matrix, and starting values, from the residuals of the fixed effects."""

from itertools import groupby

import numpy as np

from vcest.model.design import RandomEffect
from vcest.model.model import Model
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError


def phenotypic_matrix(model: Model) -> Array:
    """The covariances of the least-squares residuals, shrunk to be safely positive definite."""
    part, observations = model.fixed_part, model.observations
    squares = (part.residuals**2).sum(0)
    totals = model.residual.record_weights @ observations.y**2
    for trait, freedom, square, total in zip(model.traits, part.residual_df, squares, totals):
        if freedom <= 0 or square <= 1e-24 * total:
            assert model.parameters.data
            raise InputError(
                f"{model.parameters.data.file}: {trait} does not vary once the fixed effects are fitted, so it has no "
                "variance to estimate. Check its column, and that no fixed class has a level for each record."
            )
    shared = (part.residuals**2).T @ observations.observed
    correlation = part.residuals.T @ part.residuals / np.sqrt(np.maximum(shared * shared.T, 1e-300))
    meetings = observations.observed.T.astype(float) @ observations.observed
    correlation *= meetings / (meetings + 5)
    np.fill_diagonal(correlation, 1)
    shrink = min(1.0, 0.98 / max(1 - np.linalg.eigvalsh(correlation)[0], 1e-9))
    deviations = np.sqrt(squares / part.residual_df)
    return (shrink * correlation + (1 - shrink) * np.eye(len(squares))) * np.outer(deviations, deviations)


def scales(model: Model) -> list[Array]:
    """For each matrix, the value at which each of its components alone would explain the phenotypic variance."""
    phenotypic = phenotypic_matrix(model)
    unweighted = phenotypic / model.residual.record_weights.mean()
    groups = [_group_scale(effect, unweighted) for effect in model.random]
    return groups + [phenotypic] * len(model.residual.classes)


def _group_scale(effect: RandomEffect, phenotypic: Array) -> Array:
    """Regressions on one class get the inverse of their covariates' products, so that their origin does not matter."""
    scale, diagonal = np.zeros((effect.width,) * 2), effect.relationship.diagonal()
    alike = sorted(
        (term for term in effect.terms if not term.added), key=lambda term: (term.classes, tuple(term.applies))
    )
    for _, found in groupby(alike, lambda term: (term.classes, tuple(term.applies))):
        terms = list(found)
        x, traits = np.hstack([term.covariates() for term in terms]), terms[0].applies
        products = x.T @ x / max((terms[0].level >= 0).sum(), 1)
        products += np.diag(np.where(products.diagonal() > 0, 1e-10 * products.diagonal(), 1))
        rows = np.concatenate([term.component[:, traits].ravel() for term in terms])
        scale[np.ix_(rows, rows)] = np.kron(np.linalg.inv(products), phenotypic[np.ix_(traits, traits)])
    return scale / (diagonal.mean() or 1)


def shares(model: Model) -> list[float]:
    """The part of its scale at which each matrix starts: half for the residual, the rest for the groups alike."""
    coefficients = [sum(len(term.component) for term in effect.terms) for effect in model.random]
    groups = [0.5 / (len(coefficients) * count) for count in coefficients]
    return groups + [0.5 if groups else 1.0] * len(model.residual.classes)
