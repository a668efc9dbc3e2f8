import numpy as np
import pytest
from cases import random_parents, seeds
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from textbook import gene_flow, tabular_a

from vcest import run_renumber
from vcest.pedigree.a22 import A22
from vcest.pedigree.a_matrix import AMatrix
from vcest.pedigree.inbreeding import inbreeding, mendelian_variances


@given(seed=seeds, n=st.integers(1, 400), selfing=st.booleans())
def test_inbreeding_and_products_match_the_tabular_method(seed, n, selfing):
    rng = np.random.default_rng(seed)
    parent = rng.integers(-1, np.arange(n)[:, None], (n, 2)) if selfing else random_parents(rng, n)
    parent, a = parent.astype(np.int32), tabular_a(parent)
    f = inbreeding(parent)
    assert_allclose(1 + f, a.diagonal(), atol=1e-12)
    numerator, v, chosen = (
        AMatrix(parent, mendelian_variances(parent, f), 1 + f),
        rng.normal(size=(n, 2)),
        rng.permutation(n)[: 1 + n // 3],
    )
    assert_allclose(numerator.multiply(v), a @ v, atol=1e-9)
    assert_allclose(numerator.inverse() @ a, np.eye(n), atol=1e-7)
    assert_allclose(numerator.solve(a @ v), v, atol=1e-6)
    assert numerator.log_determinant == pytest.approx(np.linalg.slogdet(a)[1])
    a22, block = A22(numerator, chosen), a[np.ix_(chosen, chosen)]
    assert_allclose(a22.block(), block, atol=1e-12)
    assert_allclose(a22.solve(block @ v[chosen]), v[chosen], atol=1e-6)


def test_groups_follow_quaas(case):
    result = run_renumber(
        case.parameters({"data": None, "pedigree": {"file": "grouped.txt", "groups": ["G0", "G1", "G2"]}}),
        save=["Ainv"],
    )
    q = gene_flow(case.parent) @ ((case.origin[:, :, None] == np.arange(3)) & (case.parent < 0)[:, :, None]).sum(1) / 2
    both, found = np.hstack([np.eye(50), -q]), result.matrices["Ainv"]
    order = [found.ids.to_pylist().index(name) for name in (*case.ids, "G0", "G1", "G2")]
    assert_allclose(
        found.dense()[np.ix_(order, order)], both.T @ np.linalg.inv(tabular_a(case.parent)) @ both, atol=1e-9
    )
