"""Tables and parameter files as people save them, and as they get damaged."""

import gzip
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from cases import make_case, model_keys, seeds, write_plink
from damage import mutated
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from textbook import keyed

from vcest import InputError, load_parameters, run_blup, run_reml
from vcest.io.tables import grid
from vcest.io.tables.lines import format_lines
from vcest.io.tables.table import read_table
from vcest.io.tables.text import MISSING, lookup, text
from vcest.params.yaml_text import MAX_BYTES
from vcest.runtime.errors import RunError

FRAME = pd.DataFrame({"id": ["007", "Bär 2", 'a"b'], "gain": [1.5, None, -2000.25]})
CSV = FRAME.to_csv(index=False)


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


FORMS = {
    "mark": CSV.encode("utf-8-sig"),
    "utf16": FRAME.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf16 without a mark": CSV.encode("utf-16-le"),
    "code page": FRAME.to_csv(index=False, sep=";", decimal=",").encode("cp1252"),
    "spaces": FRAME.to_csv(index=False, sep=" ", na_rep="NA").replace("\n", "  \n  ").encode(),
    "old mac": CSV.replace("\n", "\r").encode(),
    "gzip": gzip.compress(CSV.encode()),
    "title": ("Trial 4, gain of lambs,\n,,\n" + CSV.replace("\n", ",\n\n")).encode(),
    "padded": CSV.replace(",", " , ").replace("id , gain", "ID , Gain").encode(),
    "quoted commas": FRAME.to_csv(index=False, decimal=",", quoting=1).encode(),
    "xlsx": saved(lambda buffer: FRAME.to_excel(buffer, index=False, startrow=2, startcol=1)),
    "parquet": saved(FRAME.to_parquet),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_reads_alike_however_it_is_saved(tmp_path, form):
    (tmp_path / "table").write_bytes(FORMS[form])
    table = read_table(tmp_path / "table", ["id", "gain"])
    assert table.labels("id").to_pylist() == FRAME.id.tolist()
    assert_allclose(table.numbers("gain", MISSING), FRAME.gain)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"id gain\na 1\n\nb 1.2x\n", "line 4, column gain: '1.2x' is not a number.*data.missing"),
        (b"id gain\na inf\n", "'inf' is not a number"),
        (b"id gain\na 1\nb\n", "line 3: 1 cell"),
        (b"id,gain\na,1,5\n", "line 2: 3 cells"),
        (b"id\tgain\na\t1,234\n", "may mark decimals or thousands"),
        (b"id;gain\na;1,5\nb;2.5\n", "'1,5' is not a number"),
        (b'id,gain\n"a,1\nb,2\n', "line 2: a quotation mark opens a cell"),
        (b'id,gain\n"a\nb",1\n', "holds a tab or a line break"),
        (b"id gain gain\na 1 2\n", "columns 2 and 3 are both 'gain'"),
        (b"id gian\na 1\n", "no column 'gain'. Did you mean 'gian'"),
        (b"id gain\n", "a header but no rows"),
        (b"id gain\na 1\n" + b"x" * 300 + b"\0\0", "line 3: this is not text"),
        (gzip.compress(CSV.encode())[:-9], "damaged or cut short"),
        (FORMS["xlsx"][:-30], "not a readable spreadsheet"),
        (b"id gain\n" + b"a" * 2000, "line 2: longer than 1,000 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_table_is_refused_by_line(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(grid, "MAX_LINE", 1000)
    (tmp_path / "table").write_bytes(content)
    with pytest.raises(InputError, match=message):
        table = read_table(tmp_path / "table", ["id", "gain"])
        table.labels("id"), table.numbers("gain", MISSING)


@given(
    st.lists(
        st.floats(allow_infinity=False)
        | st.decimals(-1e9, 1e9, places=4).map(float)
        | st.integers(-(10**12), 10**12).map(float),
        min_size=1,
    )
)
def test_written_numbers_read_back_exactly(values):
    lines = format_lines([pa.array(values, from_pandas=True, type=pa.float64())]).tobytes().decode().split()
    np.testing.assert_array_equal([float(cell.replace("NA", "nan")) for cell in lines], values)


@given(st.lists(st.text(max_size=3), unique=True), st.lists(st.text(max_size=3) | st.none()))
def test_lookup_is_list_index(ids, values):
    assert lookup(text([*values, *ids]), text(ids)).tolist() == [
        ids.index(v) if v in ids else -1 for v in (*values, *ids)
    ]


def test_yaml_traps(tmp_path):
    content = "traits: [no, on, 1]\nreml: {tolerance: 1e-8}\npedigree: {file: p, groups: [007], inbreeding: no}\n"
    (tmp_path / "p.yaml").write_bytes(content.replace("\n", "\r\n").encode("utf-8-sig"))
    found = load_parameters(tmp_path / "p.yaml", ["pedigree.depth=2"])
    assert (found.traits, found.reml.tolerance, found.pedigree.groups.ids) == (("no", "on", "1"), 1e-8, ("007",))
    assert (found.pedigree.inbreeding, found.pedigree.depth, found.pedigree.file) == (False, 2, tmp_path / "p")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "traits: [a]\nrandom:\n  g:\n    terms: [x]\n    relationshp: pedigree\n",
            "line 5: random.g.relationshp: unknown key.*Did you mean 'relationship'",
        ),
        ("traits: [a]\nmean: true\ntraits: [b]\n", "line 3: 'traits' is given twice, first on line 1"),
        ("reml:\n  update: augmneted\n", "line 2: reml.update: .*Did you mean 'augmented'"),
        ("reml: {max_iterations: many}\n", "should be a valid integer, but is 'many'"),
        ("traits: [a\nmean: true\n", "line 2: not valid YAML"),
        ("traits: [a]\nfixed: [{class: x, traits: [b]}]\n", "'b' is not among the traits"),
        ("traits: [a]\nfixed: [x, x]\n", "the term x for a appears twice"),
        ("random: {g: {terms: [x], relationship: pedigree}}\n", "'pedigree' needs a file"),
        ("fixed: [{legendre: 2, class: x}]\n", "need a covariate"),
        ("just words\n", "not a parameter file"),
        ("a: " + "[" * 5000, "nested more than 20"),
        ("a: &a [*a]\n", "Check the aliases"),
        (f"traits: {list(range(61))}\n", "at most 60 items"),
        ("#" * (MAX_BYTES + 1), "may hold 1,048,576 bytes"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_parameter_files(tmp_path, content, message):
    (tmp_path / "p.yaml").write_text(content)
    with pytest.raises(InputError, match=message):
        load_parameters(tmp_path / "p.yaml")


@pytest.mark.parametrize("name", ["unequal", "regression"])
@settings(max_examples=4)
@given(seed=seeds)
def test_order_and_labels_change_no_result(folder, name, seed):
    case, rng = make_case(folder(), seed), np.random.default_rng(seed)
    keys = model_keys(name, case, seed)
    before = keyed(run_blup(case.parameters(keys)).tables["solutions"]).loc["genetic"].solution
    new = dict(zip(case.ids, (f"{number:03d}" for number in rng.permutation(50) + 1)))
    case.records = case.records.sample(frac=1, random_state=seed).replace({"animal": new, "dam": new})
    case.save_records()
    pedigree = (
        pd.read_csv(case.folder / "pedigree.txt", sep=" ", dtype=str).replace(new).sample(frac=1, random_state=seed)
    )
    pedigree[["dam", "animal", "sire"]].to_csv(case.folder / "pedigree.txt", index=False)
    write_plink(case.folder / "chip.bed", [new[case.ids[i]] for i in case.genotyped[::-1]], 2 - case.dosage[::-1, ::-1])
    after = keyed(run_blup(case.parameters(keys)).tables["solutions"]).loc["genetic"].solution
    assert_allclose(after[before.rename(new, level="level").index], before, atol=1e-8)


@pytest.mark.parametrize(
    "name", ["params.yaml", "pedigree.txt", "records.csv", "chip.bed", "chip.fam", "chip.bim", "chip.snp"]
)
def test_a_damaged_file_ends_in_a_result_or_a_refusal(case, name):
    rows = ("".join(str(int(x)) for x in np.nan_to_num(row, nan=5)) for row in case.dosage)
    (case.folder / "chip.snp").write_text("".join(f"{case.ids[i]} {row}\n" for i, row in zip(case.genotyped, rows)))
    file = case.file(model_keys("regression", case) | {"genotypes": "chip.snp" if name == "chip.snp" else "chip.bed"})
    clean, outcomes = (case.folder / name).read_bytes(), set()
    for seed in range(120):
        (case.folder / name).write_bytes(mutated(clean, np.random.default_rng(seed)))
        try:
            outcomes.add(bool(np.isfinite(run_blup(load_parameters(file)).tables["solutions"].solution).all()))
        except RunError as error:
            outcomes.add(error.exit_code)
    assert outcomes <= {True, 2} and 2 in outcomes


def test_suspicious_values_draw_warnings(case):
    case.records.loc[:2, "p"], case.records.loc[3, "herd"] = -999, None
    case.save_records()
    keys = {"traits": "p", "fixed": ["herd", "age"], "residual": 1}
    warnings = " ".join(run_blup(case.parameters(keys)).summary["warnings"])
    assert "-999 occurs 3 times" in warnings and "fixed class age has 69 levels in 69 records" in warnings
    assert "1 observation left out, because herd is missing (line 5)" in warnings
    assert run_reml(case.parameters(keys, "fixed=[]", "data.missing=-999")).summary["observations"] == 67
