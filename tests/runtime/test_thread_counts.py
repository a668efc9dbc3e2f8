"""No result depends on the number of threads, from the files that are read to those that are written."""

import numpy as np
import pandas as pd
import pytest
from cases import make_case, model_keys
from numpy.testing import assert_allclose
from threaded import cut_finely, use_threads

import vcest
from vcest.pedigree.staged.numbering import Stage, StagedPedigree
from vcest.pedigree.staged.passes import Factor, Passes, absorb_progeny

THREADS = (3, 8, 16, 64)
ROUNDING = 1e-7
ITERATED = 1e-3

RUNS = {
    "sparse": ("blup", "unequal", ROUNDING, "blup.engine=sparse"),
    "dense": ("blup", "genomic", ROUNDING, "blup.engine=dense"),
    "canonical": ("blup", "complete", ROUNDING, "blup.engine=canonical"),
    "spectral": ("blup", "complete_genomic", ROUNDING, "blup.engine=spectral"),
    "pcg": ("blup", "unequal", ITERATED, "blup.solver=pcg"),
    "regular": ("blup", "metafounders", ITERATED, "blup.solver=pcg", "blup.single_step=regular"),
    "apy": ("blup", "apy", ITERATED, "blup.solver=pcg"),
    "markers": ("blup", "maternal", ITERATED, "blup.single_step=markers"),
    "extended": ("blup", "no_inbreeding", ITERATED, "blup.single_step=extended"),
    "iterative": ("blup", "no_inbreeding", ITERATED, "blup.single_step=iterative"),
    "minres": ("blup", "random_groups", ITERATED, "pedigree.groups.single_step=a"),
    "exact reliability": ("reliability", "maternal", ROUNDING, "reliability.engine=sparse"),
    "approximate reliability": ("reliability", "apy", ITERATED, "reliability.method=approximate"),
    "sparse reml": ("reml", "one_trait", ROUNDING, "reml.engine=sparse", "reml.max_iterations=2"),
    "dense reml": ("reml", "one_trait", ROUNDING, "reml.engine=dense", "reml.max_iterations=2"),
    "sampled reml": ("reml", "one_trait", ITERATED, "reml.engine=monte_carlo", "reml.max_iterations=2"),
    "gibbs": ("gibbs", "one_trait", ROUNDING, "gibbs.iterations=20", "gibbs.burn_in=4"),
    "makeG": ("make_g", "metafounders", ROUNDING),
    "exact gwas": ("gwas", "no_inbreeding", ROUNDING, "gwas.method=exact", "gwas.engine=dense", "gwas.plot=false"),
    "sampled gwas": ("gwas", "no_inbreeding", ITERATED, "gwas.method=sampled", "gwas.draws=32", "gwas.plot=false"),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_command_writes_the_same_results(tmp_path, monkeypatch, name):
    command, model, tolerance, *overrides = RUNS[name]
    case = make_case(tmp_path, 2, animals=150, records=140, genotyped=70, markers=130)
    keys = model_keys(model, case)

    def written(threads):
        use_threads(monkeypatch, threads)
        folder = tmp_path / f"{threads} threads"
        result = getattr(vcest, f"run_{command}")(case.parameters(keys, *overrides))
        result.write(folder)
        tables = {table: pd.read_csv(folder / f"{table}.txt", sep="\t") for table in result.tables}
        tables.pop("iterations", None)  # it has the seconds
        return tables | {label: pd.DataFrame(matrix.dense()) for label, matrix in result.matrices.items()}

    expected = written(1)
    cut_finely(monkeypatch)
    for threads in THREADS:
        tables = written(threads)
        assert tables.keys() == expected.keys()
        for label, table in tables.items():
            pd.testing.assert_frame_equal(
                table, expected[label], rtol=tolerance, atol=tolerance, obj=f"{label} on {threads} threads"
            )


@pytest.mark.parametrize("threads", THREADS)
@pytest.mark.parametrize(("founders", "progeny"), [(3, 8), (7, 64), (16, 17), (64, 1)])
def test_a_stage_may_be_cut_into_as_many_pieces_as_the_whole_pedigree(monkeypatch, threads, founders, progeny):
    rng = np.random.default_rng(0)
    rows = 1 + founders + progeny
    parent = np.zeros((rows, 2), np.int32)
    parent[1 + founders :] = rng.integers(1 + founders, size=(progeny, 2))
    precision = np.append(0, rng.uniform(1, 2, rows - 1))
    stages = [Stage(1, 1 + founders), Stage(1 + founders, rows)]
    pedigree = StagedPedigree(np.arange(1, rows), parent, precision, stages, int(parent.max()) + 1, rows)
    factor = Factor(np.eye(1), np.ones((rows, 1, 1)))
    absorb_progeny(pedigree, precision, factor.g0_inverse, factor.pivot_inverses)
    right = rng.normal(size=(rows, 1, 1))
    solutions = np.zeros((2, rows, 1, 1))
    cut_finely(monkeypatch)
    for count, solution in zip((1, threads), solutions):
        use_threads(monkeypatch, count)
        Passes(pedigree, 1, 1).solve(factor, right, solution)
    assert_allclose(solutions[1], solutions[0], atol=1e-12)
