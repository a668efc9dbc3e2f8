"""Each covariance structure's derivatives against finite differences, and its bounds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from vcest import InputError
from vcest.model.structures.base import Neighbourhood
from vcest.model.structures.choice import allowed_entries, structure_for
from vcest.model.structures.scalars import Correlation, Unbounded
from vcest.params.schema.terms import StructureSpec

WHOLE = np.ones((4, 4), bool)
BANDED = np.abs(np.subtract.outer(range(4), range(4))) <= 1
ONE_WITHOUT_VARIANCE = np.outer([1, 0, 1, 1], [1, 0, 1, 1]) > 0

# The key structure, the entries that keep_zeros leaves, and the numbers of parameters and of the rank.
STRUCTURES = {
    "full": ("full", WHOLE, 10, 4),
    "diagonal": ("diagonal", WHOLE, 4, 4),
    "held zeros": ("full", BANDED, 7, 4),
    "held variance": ("full", ONE_WITHOUT_VARIANCE, 6, 3),
    "rank 1": ({"rank": 1}, WHOLE, 4, 1),
    "rank 2": ({"rank": 2}, WHOLE, 7, 2),
    "rank 2 of 3": ({"rank": 2}, ONE_WITHOUT_VARIANCE, 5, 2),
    "rank 4": ({"rank": 4}, WHOLE, 10, 4),
    "compound": ("compound", WHOLE, 2, 4),
    "ar1": ("ar1", WHOLE, 2, 4),
    "one factor": ({"factor_analytic": 1}, WHOLE, 8, 4),
}
each_structure = pytest.mark.parametrize("name", STRUCTURES)


def make(key, kept):
    settings = StructureSpec.model_validate(key)
    return structure_for(settings, kept & allowed_entries(settings, 4), "here")


def somewhere(name):
    """A structure, a neighbourhood, and parameters within the bounds."""
    structure = make(*STRUCTURES[name][:2])
    rng = np.random.default_rng(0)
    identity = np.eye(structure.order)
    roots = rng.normal(size=(2, *identity.shape)) / 3
    current, guess = (structure.starting_entries(root @ root.T + identity, 1e-8) for root in roots)
    near = Neighbourhood(current, guess, 1e-8, 0.1)
    return structure, near, structure.initial_parameters(near) + 0.05 * rng.normal(size=structure.parameter_count)


def differences(function, x):
    """Central differences, with the derivative by each element of x on the last axis."""
    return np.stack([np.subtract(function(x + h), function(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))], axis=-1)


@each_structure
def test_jacobian_and_hessian(name):
    structure, near, parameters = somewhere(name)
    jacobian = structure.jacobian(near, parameters)
    assert_allclose(jacobian, differences(lambda x: structure.change(near, x), parameters), atol=1e-8)
    weights = np.random.default_rng(1).normal(size=structure.entry_count)
    expected = differences(lambda x: weights @ structure.jacobian(near, x), parameters)
    assert_allclose(structure.weighted_hessian(near, parameters, weights), expected, atol=1e-8)


@each_structure
def test_barrier_derivatives(name):
    structure, near, parameters = somewhere(name)
    gradient, hessian = structure.barrier_derivatives(near, parameters)
    assert_allclose(gradient, differences(lambda x: structure.barrier(near, x), parameters), atol=1e-7)
    assert_allclose(hessian, differences(lambda x: structure.barrier_derivatives(near, x)[0], parameters), atol=1e-7)


@pytest.mark.parametrize("name", ["full", "diagonal", "held zeros", "compound", "one factor"])
def test_the_barrier_ends_at_the_bound(name):
    structure, near, parameters = somewhere(name)
    move = -np.random.default_rng(1).random(len(parameters))
    whole_way = structure.distance_to_bound(near, parameters, move) * move
    assert np.isfinite(structure.barrier(near, parameters + 0.999 * whole_way))
    assert structure.barrier(near, parameters + 1.001 * whole_way) == np.inf


@each_structure
def test_parameters_give_a_matrix_of_the_structure(name):
    structure, near, parameters = somewhere(name)
    count, rank = STRUCTURES[name][2:]
    entries = near.current + structure.change(near, parameters)
    m = structure.matrix(entries)
    c = structure.standardiser(0.5 + np.eye(structure.order))
    free = structure.free[np.ix_(structure.has_variance, structure.has_variance)]
    assert np.array_equal(c @ m @ c.T != 0, free)
    assert np.linalg.matrix_rank(m, 1e-10) == structure.rank == rank

    # The tangents span the same directions as the parameters, none of which is redundant.
    jacobian = structure.jacobian(near, parameters)
    tangents = structure.tangents(entries, np.linalg.eigh(m)[1][:, :-rank])
    assert np.linalg.matrix_rank(jacobian) == tangents.shape[1] == structure.parameter_count == count
    assert_allclose(tangents @ (tangents.T @ jacobian), jacobian, atol=1e-10)


@pytest.mark.parametrize("kind", [Correlation, Unbounded])
def test_the_barrier_of_a_single_parameter(kind):
    structure = kind(WHOLE[:1, :1])
    near = Neighbourhood(np.array([0.7]), np.array([0.7]), 0, 0.1)
    x = np.array([0.1])
    gradient, hessian = structure.barrier_derivatives(near, x)
    assert_allclose(gradient, differences(lambda x: structure.barrier(near, x), x), rtol=1e-6)
    assert_allclose(hessian, differences(lambda x: structure.barrier_derivatives(near, x)[0], x), rtol=1e-6)
    for move in np.array([[1.0], [-1.0]]):
        end = x + structure.distance_to_bound(near, x, move) * move
        assert structure.margin(near, end) == pytest.approx(0)


@pytest.mark.parametrize(
    ("key", "kept", "message"),
    [
        ({"rank": 5}, WHOLE, "here: a matrix of order 4 cannot have rank 5"),
        ({"rank": 2}, BANDED, "cannot hold covariances at zero"),
        ({"factor_analytic": 2}, WHOLE, "order 4 cannot identify 2 factors.*Lower factor_analytic to 1"),
        ("ar1", BANDED, "cannot hold entries at zero"),
    ],
)
def test_refusals(key, kept, message):
    with pytest.raises(InputError, match=message):
        make(key, kept)
