"""Random unknown-parent groups, groups in A alone, and the metafounders' Gamma."""

import numpy as np
import pandas as pd
import pytest
from cases import make_case, model_keys, write_plink, write_triplets
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from textbook import BASE_POPULATIONS, GAMMA, Textbook, base_shares, keyed, tabular_a

from vcest import (
    InputError,
    load_parameters,
    run_blup,
    run_evaluate,
    run_predict,
    run_reliability,
    run_reml,
    run_renumber,
)
from vcest.engines.sparse import SparseEngine
from vcest.mme.sampling import simulate


@pytest.mark.parametrize("route", ["{engine: sparse}", "{solver: pcg, single_step: regular}", "{single_step: markers}"])
def test_random_groups_solve_as_their_covariance_says(case, route):
    keys = model_keys("random_groups", case)
    book = Textbook(case, keys)
    expected = book.table(book.given())
    result = run_evaluate(case.parameters(keys, f"blup={route}", "blup.tolerance=1e-8"))
    assert_allclose(keyed(result.tables["solutions"]).solution[expected.index], expected.solution, atol=1e-6)
    found = keyed(result.tables["reliabilities"])[["pev", "reliability"]]
    assert_allclose(found, expected.loc[found.index, ["pev", "reliability"]], atol=1e-8)


def test_random_groups_in_the_likelihood_and_in_samples(case):
    keys = model_keys("random_groups", case)
    book = Textbook(case, keys)
    model = case.model(keys)
    evaluation = SparseEngine(model, components=True).evaluate(model.given_roots())
    assert evaluation.log_likelihood == pytest.approx(book.log_likelihood(book.given()))

    effect = book.groups["genetic"]
    levels = [effect.ids.index(name) for name in model.genetic.levels.to_pylist()]
    k = effect.k[np.ix_(levels, levels)]
    assert_allclose(model.genetic.k_times(np.eye(53)[:, None])[:, 0], k, atol=1e-8)
    (u,), _ = simulate(model, [np.eye(2), np.eye(2)], np.random.default_rng(0), 20_000)
    assert_allclose(np.cov(u[:, 0]), k, atol=0.08)
    with pytest.raises(InputError, match="cannot fit random unknown-parent groups"):
        run_blup(case.parameters(keys, "blup.engine=dense"))


def solutions_with_groups_in_a(book, k):
    """The mixed model equations with Quaas's rows in A^-1, and G^-1 - A22^-1 on the animals alone."""
    case = book.case
    a = tabular_a(case.parent)
    to_deviations = np.hstack([np.eye(len(a)), -base_shares(case)])
    inverse = to_deviations.T @ np.linalg.solve(a, to_deviations)
    inverse[-3:, -3:] += np.eye(3) / k
    chosen = np.ix_(case.genotyped, case.genotyped)
    inverse[chosen] += np.linalg.inv(book.g) - np.linalg.inv(a[chosen])
    g0, r0 = book.given()
    x = np.hstack([part.z for part in book.fixed])
    w = np.hstack([x, *(np.pad(part.z, ((0, 0), (0, 3))) for part in book.groups["genetic"].parts)])
    r_inverse = np.linalg.inv(book.v([0 * g0, r0]))
    c = w.T @ r_inverse @ w + block_diag(np.zeros((x.shape[1],) * 2), np.kron(np.linalg.inv(g0), inverse))
    solution = np.linalg.lstsq(c, w.T @ r_inverse @ book.y, 1e-12)[0][x.shape[1] :]
    return pd.DataFrame(solution.reshape(2, -1).T, [*case.ids, *BASE_POPULATIONS], ["a", "b"]), c


@pytest.mark.parametrize("random", [None, 2.0])
@pytest.mark.parametrize("form", ["regular", "markers"])
def test_groups_in_a_alone(case, form, random):
    keys = model_keys("groups", case)
    expected, c = solutions_with_groups_in_a(Textbook(case, keys), random or np.inf)
    assert random or np.linalg.eigvalsh(c)[0] < -1e-4
    settings = [f"pedigree.groups.random={random or 'null'}", f"blup={{single_step: {form}, marker_effects: true}}"]
    parameters = case.parameters(keys, *settings, "pedigree.groups.single_step=a")
    result = run_evaluate(parameters)
    found = keyed(result.tables["solutions"]).loc["genetic"].solution.droplevel(0).unstack(0)
    assert result.converged
    assert_allclose(found.loc[expected.index], expected, atol=1e-5)

    in_h = run_reliability(case.parameters(keys, *settings))
    assert_allclose(result.tables["reliabilities"].pev, in_h.tables["reliabilities"].pev, atol=1e-9)
    assert any(
        "reliabilities are computed with the unknown-parent groups in H" in w for w in result.summary["warnings"]
    )
    result.write(parameters.results)
    predicted = keyed(run_predict(parameters).tables["predictions"]).loc["genetic"].solution.droplevel(0).unstack(0)
    assert_allclose(predicted, expected.loc[predicted.index], atol=1e-5)


@pytest.fixture
def breeds(tmp_path):
    """Genes dropped from three base populations, with the Gamma of their allele frequencies."""
    case = make_case(tmp_path, 1, animals=400, records=300, genotyped=250)
    rng = np.random.default_rng(0)
    frequencies = np.clip(rng.uniform(0.1, 0.9, 4000) + rng.normal(0, 0.15, (3, 4000)), 0.02, 0.98)
    haplotypes = np.zeros((400, 2, 4000))
    for animal, parents in enumerate(case.parent):
        for side, parent in enumerate(parents):
            inherited = haplotypes[parent, rng.integers(2, size=4000), np.arange(4000)]
            haplotypes[animal, side] = (
                inherited if parent >= 0 else rng.random(4000) < frequencies[case.origin[animal, side]]
            )
    write_plink(tmp_path / "chip.bed", [case.ids[i] for i in case.genotyped], haplotypes.sum(1)[case.genotyped])
    keys = model_keys("metafounders", case) | {
        "genotypes": {"file": "chip.bed", "min_maf": 0, "keep_monomorphic": True}
    }
    return case, keys, 8 * (frequencies - 0.5) @ (frequencies - 0.5).T / 4000


def test_gamma_is_estimated_written_and_checked(breeds):
    case, keys, truth = breeds
    estimated = run_blup(case.parameters(keys, "pedigree.metafounders={prefix: G}"))
    estimated.write(case.folder / "first")
    lines = pd.read_csv(case.folder / "first" / "gamma.txt", sep="\t", header=None)
    assert len(lines) == 6
    assert_allclose(lines[2], [truth[int(a[1]), int(b[1])] for a, b in zip(lines[0], lines[1])], atol=0.015)

    again = run_blup(case.parameters(keys, "pedigree.metafounders=first/gamma.txt"))
    assert_allclose(again.tables["solutions"].solution, estimated.tables["solutions"].solution, atol=1e-8)
    assert not any("Gamma" in warning for warning in again.summary["warnings"] + estimated.summary["warnings"])
    with pytest.raises(InputError, match="takes G off it"):
        run_blup(case.parameters(keys, "genotypes.scale=trace"))
    write_triplets(case.folder / "gamma.txt", BASE_POPULATIONS, truth + 0.2 * np.eye(3))
    assert "Gamma disagrees with the genotypes" in " ".join(run_blup(case.parameters(keys)).summary["warnings"])


def test_metafounders_from_a_column_and_their_refusals(breeds):
    case, keys, _ = breeds
    names = np.array([*case.ids, "0"])
    table = pd.DataFrame({"animal": case.ids, "sire": names[case.parent[:, 0]], "dam": names[case.parent[:, 1]]})
    table = table.assign(breed=np.array(["X", "Y", "Z"])[case.origin[:, 0]])
    table.to_csv(case.folder / "breeds.csv", index=False)
    by_breed = "pedigree={file: breeds.csv, metafounders: {by: breed}, depth: 2}"
    result = run_renumber(case.parameters(keys, by_breed))
    assert result.files["gamma.txt"].startswith(b"group_X\tgroup_X\t")
    assert result.tables["pedigree"][["sire", "dam"]][3:].notna().all(axis=None)

    table.loc[len(table)] = ["import", "0", "0", "W"]
    table.to_csv(case.folder / "breeds.csv", index=False)
    with pytest.raises(InputError, match="Gamma cannot be estimated for group_W"):
        run_blup(case.parameters(keys, by_breed))
    (case.folder / "old.txt").write_bytes(result.files["gamma.txt"])
    with pytest.raises(InputError, match=r"lacks 1 metafounder of .*: group_W"):
        run_blup(case.parameters(keys, by_breed, "pedigree.metafounders.file=old.txt"))
    with pytest.raises(InputError, match="Gamma is estimated from genotypes"):
        run_blup(case.parameters(keys, by_breed, "random.genetic.relationship=pedigree", "genotypes=null"))


def test_the_usual_scale(case):
    keys = model_keys("metafounders", case)
    held = ("random.genetic.estimate=false", "residual.estimate=false")
    derived = run_reml(case.parameters(keys, *held)).tables["derived"].query("group == 'genetic' and trait1 == 'a'")
    genetic = keys["random"]["genetic"]["covariance"][0][0] * (1 - GAMMA[0, 0] / 2)
    found = derived.set_index("name").estimate
    assert found["usual_variance"] == pytest.approx(genetic)
    assert found["usual_ratio"] == pytest.approx(genetic / (genetic + keys["residual"]["covariance"][0][0]))
    animals = run_evaluate(case.parameters(keys)).tables["animals"].set_index("id").loc[case.ids]
    assert_allclose(animals.usual_inbreeding, tabular_a(case.parent).diagonal() - 1, atol=1e-12)


def test_gamma_is_the_founders_in_spite_of_drift_and_of_parents_that_went_unrecorded(tmp_path):
    """Three sires a generation fix many markers, and a tenth of the dams are hidden throughout."""
    rng = np.random.default_rng(0)
    frequency = rng.uniform(0.05, 0.95, 3000)
    haplotypes = list(rng.random((40, 2, 3000)) < frequency)
    lines = [f"a{animal} MF MF" for animal in range(40)]
    for animal in range(40, 560):
        first = animal // 40 * 40 - 40
        sire, dam = first + rng.integers(3), first + rng.integers(3, 40)
        haplotypes.append(np.array([np.where(rng.random(3000) < 0.5, *haplotypes[parent]) for parent in (sire, dam)]))
        lines.append(f"a{animal} a{sire} {'MF' if rng.random() < 0.1 else f'a{dam}'}")
    (tmp_path / "pedigree.txt").write_text("\n".join(lines))
    write_plink(tmp_path / "chip.bed", [f"a{animal}" for animal in range(160, 560)], np.sum(haplotypes[160:], 1))
    (tmp_path / "params.yaml").write_text(
        "pedigree: {file: pedigree.txt, metafounders: {ids: MF}}\ngenotypes: chip.bed"
    )
    found = run_renumber(load_parameters(tmp_path / "params.yaml")).files["gamma.txt"]
    assert float(found.split()[2]) == pytest.approx(8 * np.mean((frequency - 0.5) ** 2), abs=0.03)
