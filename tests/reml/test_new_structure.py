"""REML serves any structure through its interface. Here is one that the package has never seen."""

import numpy as np
import pytest
from cases import make_case
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from textbook import Textbook

from vcest import run_reml
from vcest.model import covariances
from vcest.model.structures import Structure, structure_for


class SharedAndSpecific(Structure):
    """M = a^2 I + b^2 J, with the parameters a and b."""

    is_linear = False
    parameter_count = 2

    @property
    def basis(self):
        return np.column_stack([self.entries(np.eye(self.order)), self.entries(np.ones((self.order, self.order)))])

    def variances(self, m):
        return np.maximum(np.linalg.lstsq(self.basis, self.entries(m))[0], 1e-3)

    def standardiser(self, scale):
        return np.sqrt(scale.diagonal().mean()) * np.eye(self.order)

    def interior(self, m, floor):
        return self.matrix(self.basis @ self.variances(m))

    def tangents(self, m, null):
        return np.linalg.qr(self.basis).Q

    def initial_parameters(self, near):
        return np.sqrt(self.variances(near.guess))

    def change(self, near, parameters):
        return self.basis @ parameters**2 - self.entries(near.current)

    def jacobian(self, near, parameters):
        return 2 * self.basis * parameters

    def weighted_hessian(self, near, parameters, weights):
        return np.diag(2 * weights @ self.basis)


def test_a_subclass_is_all_that_it_takes(tmp_path, monkeypatch):
    def with_new_structure(settings, free, where):
        return SharedAndSpecific(free) if "residual" in where else structure_for(settings, free, where)

    monkeypatch.setattr(covariances, "structure_for", with_new_structure)
    case = make_case(tmp_path, 5, records=60)
    genetic = {"terms": ["animal"], "relationship": "pedigree", "covariance": np.eye(3).tolist(), "estimate": False}
    keys = {"traits": ["p", "q", "r"], "fixed": ["sex"], "random": {"genetic": genetic}}
    result = run_reml(case.parameters(keys))

    book = Textbook(case, keys)
    best = minimize(
        lambda x: -book.log_likelihood([np.eye(3), x[0] * np.eye(3) + x[1]]), [1, 0.2], bounds=[(0.01, 9), (0, 9)]
    )
    residual = result.tables["variances"].query("group == 'residual'")
    assert best.x.min() > 0.05
    assert result.converged
    assert result.summary["estimated_parameters"] == 2
    assert result.summary["log_likelihood"] == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(residual.estimate, (best.x[0] * np.eye(3) + best.x[1])[np.tril_indices(3)], rtol=1e-3)
    assert_allclose(residual.se.iloc[[2, 5, 3, 4]], residual.se.iloc[[0, 0, 1, 1]])
