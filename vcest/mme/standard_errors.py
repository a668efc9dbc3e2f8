"""The roots of the diagonal of C^-1, with the fixed effects' for the user's own covariates."""

import numpy as np
from scipy import sparse

from vcest.linalg.cholesky import Cholesky
from vcest.linalg.entries import PanelMatrix
from vcest.mme.direct import analyse_equations, factorise, selected_inverse
from vcest.mme.equations import Equations
from vcest.model.model import Model
from vcest.model.user_basis import UserBasis
from vcest.runtime.arrays import CHUNK, Floats, spans


def standard_errors(model: Model, roots: list[Floats]) -> list[Floats]:
    """For each effect, levels by components. The fixed effects' variances are the diagonal of T C^-1 T'."""
    equations = Equations.at(model, roots)
    basis = model.user_basis
    factor = factorise(equations, analyse_equations(equations))
    of_fixed = _from_aliases(basis, factor, equations.size)
    inverse = selected_inverse(factor)
    of_fixed += _row_variances(basis.uncentring, inverse)
    of_fixed[basis.aliased] = 0
    of_random = [np.diagonal(block.error_covariances(inverse), axis1=1, axis2=2) for block in equations.random]
    return [np.sqrt(np.abs(variances)) for variances in (*basis.by_effect(of_fixed), *of_random)]


def _row_variances(u: sparse.csr_array, inverse: PanelMatrix) -> Floats:
    """The diagonal of U C^-1 U'. The equations of one row of U meet in a record, so the selected inverse has them."""
    lengths = np.diff(u.indptr)
    variances = np.empty(len(lengths))
    for length in np.unique(lengths).tolist():
        rows = np.flatnonzero(lengths == length)
        places = u.indptr[rows, None] + np.arange(length)
        equations = u.indices[places].astype(np.int64)
        variances[rows] = np.einsum("na,nab,nb->n", u.data[places], inverse.take(equations, equations), u.data[places])
    return variances


def _from_aliases(basis: UserBasis, factor: Cholesky, equation_count: int) -> Floats:
    """What the diagonal of T C^-1 T' has beyond that of U C^-1 U'. It is that of -(U + T) C^-1 B'A'."""
    count = basis.uncentring.shape[0]
    change = np.zeros(count)
    for some in spans(len(basis.aliased), max(CHUNK // equation_count, 1)):
        right = np.pad(basis.amounts[some].toarray().T, ((0, equation_count - count), (0, 0)))
        solved = factor.solve(right)[:count]
        both = 2 * (basis.uncentring @ solved) - basis.directions @ (basis.amounts @ solved)
        change -= (both * basis.directions[:, some].toarray()).sum(1)
    return change
