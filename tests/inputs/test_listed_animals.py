"""Files that list animals: outside values, and the lists that choose animals."""

import pytest
from cases import model_keys
from numpy.testing import assert_allclose

from vcest import InputError, run_blup, run_evaluate, run_reliability, run_validate
from vcest.inputs.sources import Sources

LISTS = [
    (run_blup, ["base=list.txt"]),
    (run_blup, ["reference.without=list.txt"]),
    (run_blup, ["outside.file=list.txt"]),
    (run_evaluate, ["proofs.animals=list.txt"]),
    (run_validate, ["validate={column: age, cut: 2.5, focal: list.txt}"]),
    (run_reliability, ["reliability={method: approximate, sample: 0, pedigree_reliabilities: list.txt}"]),
]


def one_trait(case):
    keys = model_keys("complete", case) | {"traits": ["p"], "residual": 3}
    keys["random"]["genetic"]["covariance"] = 1
    return keys


def write_list(case, ids):
    lines = [f"{name} {number % 5} 2 p 0.3\n" for number, name in enumerate(ids)]
    (case.folder / "list.txt").write_text("level p p_weight trait reliability\n" + "".join(lines))


@pytest.mark.parametrize(("run", "settings"), LISTS)
def test_a_list_may_lack_some_animals_but_not_most(case, run, settings):
    strangers = [f"X{number}" for number in range(31)]
    keys = one_trait(case)
    write_list(case, case.ids[:30] + strangers[:12])
    assert "12 animals of" in str(run(case.parameters(keys, *settings)).summary["warnings"])
    write_list(case, case.ids[:30] + strangers)
    with pytest.raises(InputError, match=r"list\.txt: 31 animals of .* not in the evaluation: X0.*too many"):
        run(case.parameters(keys, *settings))
    assert run(case.parameters(keys, *settings, "allow=[listed_animals_not_found]")).summary["status"] == "ok"


def test_supplied_reliabilities_must_cover_half_the_animals(case):
    write_list(case, case.ids[:20])
    with pytest.raises(InputError, match="has no line for p of 30 animals"):
        run_reliability(case.parameters(one_trait(case), *LISTS[-1][1]))


def test_a_title_above_outside_values_is_passed_over(case):
    write_list(case, case.ids[:9])
    parameters = case.parameters(one_trait(case), "outside.file=list.txt")
    plain = run_blup(parameters).tables["solutions"].solution
    path = case.folder / "list.txt"
    path.write_text("Foreign proofs\n\n" + path.read_text())
    assert_allclose(run_blup(parameters).tables["solutions"].solution, plain)


@pytest.mark.parametrize("name", ["p", "twice"])
@pytest.mark.parametrize(("heritability", "expected"), [(0.25, 30 / 45), (0.1, 30 / 69)])
def test_an_edc_gives_the_reliability_that_it_stands_for(case, name, heritability, expected):
    with (case.folder / "pedigree.txt").open("a") as pedigree:
        pedigree.write("import 0 0\n")
    (case.folder / "foreign.txt").write_text("id drp edc\nimport 2.5 30\n")
    keys = one_trait(case) | {"indexes": {"twice": {"p": 2}}}
    keys["outside"] = {"file": "foreign.txt", "mean": False, "values": {name: "drp"}, "edc": {name: "edc"}}
    keys["outside"]["heritability"] = {name: heritability}
    table = run_reliability(case.parameters(keys)).tables["reliabilities"]
    assert_allclose(table.query("level == 'import'").reliability, expected)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("edc: {p: n}", "needs both a column under edc, and the heritability"),
        ("weights: {p: n}, heritability: {p: 0.3}", "needs both a column under edc"),
        ("weights: {p: n}, edc: {p: n}, heritability: {p: 0.3}", "under both weights and edc"),
        ("edc: {p: n}, heritability: {p: 30}", "outside.heritability.p"),
    ],
)
def test_an_edc_needs_its_heritability(case, keys, message):
    with pytest.raises(InputError, match=message):
        case.parameters(one_trait(case), f"outside={{file: records.csv, values: {{p: p}}, {keys}}}")


def test_a_core_animal_without_a_usable_genotype_is_left_out(case):
    keys = model_keys("apy", case)
    core = Sources(case.parameters(keys)).files.genomic.ids[:12].to_pylist()

    def run(names):
        (case.folder / "core.txt").write_text("\n".join(names))
        return run_blup(case.parameters(keys, "genotypes.apy.core=core.txt"))

    with_lost = run([*core, "X99"])
    assert "1 animal of the core not in the evaluation: X99" in " ".join(with_lost.summary["warnings"])
    assert_allclose(with_lost.tables["solutions"].solution, run(core).tables["solutions"].solution)
