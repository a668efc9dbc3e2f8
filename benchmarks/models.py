"""Association tests, factor-analytic matrices and autoregressive fields."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from benchmarks.engines import GBLUP
from benchmarks.harness import WORK, Run, benchmark, profile, simulated, timed, vcest, warm
from benchmarks.herds import warm_up
from benchmarks.solvers import MEDIUM
from vcest import load_parameters
from vcest.gwas.design import MarkerDesign
from vcest.gwas.exact import marker_information
from vcest.inputs.build import build_model
from vcest.inputs.sources import Sources
from vcest.mme.iterative import operator_equations
from vcest.mme.pcg.solver import PcgSolver

_ENVIRONMENTS = 20
_TRIALS_A_LINE = 6
_FURTHER_CHECKS = 96


@benchmark
def gwas_from_genotypes() -> Iterator[str]:
    """reml and gwas on 3,000 x 10,240 with no plot, beside GEMMA's kinship and score test if that is installed."""
    warm("reml", *GBLUP, traits=1)
    warm("gwas", *GBLUP[:1], *GBLUP[3:], traits=1, compare=False)
    folder = simulated(animals=3000, genotyped=3000, markers=10_240, traits=1, group_size=1000)
    reml = vcest("reml", folder, *GBLUP, compare=False)
    gwas = vcest("gwas", folder, *GBLUP, f"variances={reml.out}/variances.txt", "gwas.plot=false", compare=False)
    yield f"reml {reml}; gwas {gwas}; {profile(gwas)}"
    if shutil.which("gemma"):
        pd.read_csv(folder / "records.txt", sep="\t").y1.to_csv(folder / "peer.pheno", header=False, index=False)
        common = ["gemma", "-bfile", "chip", "-p", "peer.pheno", "-o", "peer"]
        test = [*common, "-k", "output/peer.cXX.txt", "-lmm", "3"]
        peer = timed([*common, "-gk", "1"], folder).seconds + timed(test, folder).seconds
        yield f"GEMMA: {peer:.1f} s, {peer / (reml.seconds + gwas.seconds):.1f} times ours"


@benchmark
def gwas_single_step() -> Iterator[str]:
    small = simulated(animals=60_000, genotyped=6000, markers=500, traits=1, missing_calls=0.002)
    warm_up(small, compare=False)
    vcest("gwas", small, "gwas.method=sampled", "gwas.draws=16", compare=False)
    folder = simulated(**MEDIUM, traits=1)
    blup = vcest("blup", folder, compare=False)
    gwas = vcest("gwas", folder, compare=False)
    yield f"{gwas.summary['method']}: {gwas}, {gwas.seconds / blup.seconds:.1f} times blup; {profile(gwas)}"
    sampled, exact = _chi_squares(folder, gwas)
    ratios = sampled / exact
    yield (
        f"on {len(exact)} other markers chi2 correlates {np.corrcoef(sampled, exact)[0, 1]:.4f} with exact; "
        f"their ratio is {ratios.mean():.3f}, with SD {ratios.std():.3f}"
    )


def _chi_squares(folder: Path, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Sampled and exact, for random markers that the run has not checked itself."""
    table = pd.read_csv(run.out / "associations.txt", sep="\t").dropna(subset="frequency").reset_index()
    rows = table.query("exact == 0 and chi2 > 0").sample(_FURTHER_CHECKS, random_state=1)
    model = build_model(Sources(load_parameters(folder / "params.yaml")))
    equations = operator_equations(model, model.given_roots(), markers=True)
    solver = PcgSolver(equations)

    def project(x: np.ndarray) -> np.ndarray:
        return equations.residuals.solve(
            x - equations.fitted(solver.solve(equations.right_side(x), 1e-2 / rows.se.max()))
        )

    information = marker_information(model, MarkerDesign(model), project, rows.index.to_numpy())[:, 0, 0]
    return rows.chi2.to_numpy(), (rows.effect / rows.se**2).to_numpy() ** 2 / information


def _written(name: str, records: pd.DataFrame, keys: dict[str, object]) -> Path:
    folder = WORK / name
    folder.mkdir(parents=True, exist_ok=True)
    records.to_csv(folder / "records.txt", sep="\t", index=False, na_rep="NA")
    (folder / "params.yaml").write_text(yaml.safe_dump({"data": "records.txt"} | keys))
    return folder


def _trials(trials_a_line: int) -> Path:
    """1,000 lines with a pedigree, each in some of the environments. Two factors explain most of their variance."""
    source = simulated(animals=1000, traits=1, sires=0.3)
    a = Sources(load_parameters(source / "params.yaml")).additive
    rng = np.random.default_rng(1)
    loadings = np.column_stack([rng.uniform(0.5, 1, _ENVIRONMENTS), rng.normal(0, 0.4, _ENVIRONMENTS)])
    y = a.sample(rng, 2) @ loadings.T + 0.5 * a.sample(rng, _ENVIRONMENTS) + rng.normal(size=(1000, _ENVIRONMENTS))
    y[rng.random(y.shape).argsort(1) >= trials_a_line] = np.nan
    traits = [f"e{number}" for number in range(_ENVIRONMENTS)]
    keys = {
        "pedigree": str(source.resolve() / "pedigree.txt"),
        "traits": traits,
        "random": {"line": {"terms": "line", "relationship": "pedigree"}},
        "residual": {"structure": "diagonal"},
    }
    return _written(f"trials-{trials_a_line}", pd.DataFrame(y, columns=traits).assign(line=a.ids.to_pylist()), keys)


def _an_iterate(run: Run) -> float:
    return float(pd.read_csv(run.out / "iterations.txt", sep="\t")["seconds"].iloc[1:].median())


@benchmark
def factor_analytic() -> Iterator[str]:
    """An iterate with two factors against one with the full matrix, each by the engine that is quickest for it."""
    for trials_a_line in (_TRIALS_A_LINE, _ENVIRONMENTS - 2):
        folder = _trials(trials_a_line)
        factors = vcest("reml", folder, "random.line.structure={factor_analytic: 2}", "reml.restarts=0", compare=False)
        full = vcest("reml", folder, "reml.max_iterations=2", out="full", compare=False)
        yield (
            f"each line in {trials_a_line} of {_ENVIRONMENTS}: {_an_iterate(factors):.2f} s "
            f"({factors.summary['method']}) against {_an_iterate(full):.2f} s ({full.summary['method']}), "
            f"{_an_iterate(full) / _an_iterate(factors):.1f} times; {factors.summary['iterations']} "
            f"iterates in {factors}; {profile(factors)}"
        )


@benchmark
def field() -> Iterator[str]:
    """AR1 x AR1 with a nugget, and 200 random varieties."""
    seconds = {}
    for side in (20, 50, 100, 200):  # the first compiles the kernels
        rng = np.random.default_rng(1)
        root = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(range(side), range(side))))
        row, column = np.indices((side, side)).reshape(2, -1)
        variety = rng.permutation(side**2) % 200
        y = (root @ rng.normal(size=(side, side)) @ root.T).ravel() + rng.normal(size=200)[variety]
        plots = pd.DataFrame({"row": row, "col": column, "variety": variety, "y": y + rng.normal(0, 0.7, side**2)})
        spatial = {"terms": [{"class": ["row", "col"]}], "relationship": {"ar1": ["row", "col"]}}
        keys = {"traits": "y", "random": {"variety": {"terms": "variety"}, "field": spatial}}
        run = vcest("reml", _written(f"field-{side}", plots, keys), compare=False)
        seconds[side**2] = _an_iterate(run)
        yield f"{side**2:,} plots: {run}; {run.summary['iterations']} iterates of {seconds[side**2]:.3f} s"
    for small, large in ((2500, 10_000), (10_000, 40_000)):
        power = np.log(seconds[large] / seconds[small]) / np.log(large / small)
        yield f"from {small:,} to {large:,} plots an iterate grows with the power {power:.2f}"
