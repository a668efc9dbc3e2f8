"""Pedigree files: their columns, their codes for an unknown parent, and their faults."""

import pytest

from vcest import InputError, load_parameters, run_renumber
from vcest.params.schema import PedigreeFile
from vcest.pedigree.reading import read_pedigree


def renumber(folder, lines, *overrides, **options):
    (folder / "ped.txt").write_text(lines)
    return run_renumber(load_parameters({"pedigree": folder / "ped.txt"}, overrides), **options)


def test_parents_come_first_and_need_no_line(tmp_path):
    table = renumber(tmp_path, "kid,son,07\nson,7,07\n").tables["pedigree"]
    assert table.id.tolist() == ["7", "07", "son", "kid"]
    assert table.inbreeding.tolist() == [0, 0, 0, 0.25]
    assert (table[["sire_number", "dam_number"]].max(axis=1) < table.number).all()


@pytest.mark.parametrize(
    "lines",
    [
        "Dam;Animal ID;Sire\nC;A1;B\n",
        "Herd book\n\nid father mother\nA1 B C\n",
        "ewe_lamb ram ewe\nA1 B C\n",
        "A1\tB\tC\n",
        "FID IID PAT MAT\nx A1 B C\n",
        "P1 0 0\nP2 0 0\nA1 B C\n",
    ],
)
def test_columns_with_or_without_a_header(tmp_path, lines):
    table = renumber(tmp_path, lines).tables["pedigree"].set_index("id")
    assert table.loc["A1", ["sire", "dam"]].tolist() == ["B", "C"]
    assert len(table) == 3 + 2 * lines.startswith("P1")


def test_depth_keeps_the_ancestors_of_the_recorded(tmp_path):
    (tmp_path / "data.txt").write_text("id y\nd 1\nd 2\nstranger 3\n")
    model = [f"data={tmp_path}/data.txt", "traits=y", "random={g: {terms: id, relationship: pedigree}}"]
    result = renumber(tmp_path, "b a 0\nc b 0\nd c 0\ne d 0\n", *model, "pedigree.depth=2")
    assert sorted(result.tables["pedigree"].id) == ["b", "c", "d", "stranger"]
    assert "lacks 1 animal of column id" in result.summary["warnings"][0]
    levels = result.tables["levels"].set_index("number").level
    assert levels[result.tables["records"]["g.id"]].tolist() == ["d", "d", "stranger"]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (
            "a b 0\nb c 0\nc a 0\nd a 0\n",
            r"a loop of 3 animals: a \(line 1\), which descends from b \(line 2\), which descends from c",
        ),
        ("a 0 0\nb b 0\n", "line 2: b is its own parent"),
        ("a b c\nx 0 0\na b d\n", "line 3: a has parents b and d here, but b and c on line 1"),
        ("a b c\n0 b c\n", "line 2: the animal's ID is '0'"),
        ("a b\nc d\n", "needs three columns"),
        ("a b c\nd e\n", "line 2: 2 cells"),
        ("", "the file is empty"),
    ],
)
def test_refusals(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        renumber(tmp_path, lines)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("a 0 0\nb a a\n", "1 animal used as both sire and dam: a."),
        ("id sire dam birth\na 0 0 2020\nb a 0 2019\n", "1 parent born after the progeny: a after b (line 3)"),
        ("id sire dam dob\na 0 0 13.02.2020\nb a 0 01.02.2020\n", "1 parent born after the progeny"),
        ("id sire dam sex\na 0 0 F\nb a 0 M\n", "1 sire of the wrong sex: a (line 2)"),
        ("1.23E+14 0 0\n5 0 0\n", "rounded long numbers"),
        ("12 0 0\n13 12.0 0\n", "stored them as decimals"),
        ("0012 0 0\n13 12 0\n", "12 differs from 0012 only in leading zeros"),
    ],
)
def test_warnings(tmp_path, lines, message):
    assert message in " ".join(renumber(tmp_path, lines).summary["warnings"])


def test_an_ambiguous_date_is_reported_only_if_wrong_either_way(tmp_path):
    assert not renumber(tmp_path, "id sire dam dob\na 0 0 01/02/2020\nb a 0 02/01/2020\n").summary["warnings"]


@pytest.mark.parametrize(
    ("parent", "warning"),
    [
        ("NULL", "NULL is used as a real parent"),
        ("#N/A", "#N/A is used as a real parent"),
        ("\N{FULLWIDTH DIGIT ONE}", "only in how its characters are encoded"),
    ],
)
def test_a_doubtful_parent_draws_a_warning(tmp_path, caplog, parent, warning):
    (tmp_path / "p.csv").write_text(f"animal,sire,dam\n1,0,0\n2,0,0\n3,{parent},2\n")
    read_pedigree(PedigreeFile(file=tmp_path / "p.csv"))
    assert warning in caplog.text


def test_a_parent_left_without_a_group_draws_a_warning(tmp_path, caplog):
    (tmp_path / "p.csv").write_text("animal,sire,dam,born\n1,0,0,2000\n2,0,0,NA\n3,1,2,NA\n")
    read_pedigree(PedigreeFile(file=tmp_path / "p.csv", groups={"by": "born", "cuts": [2002]}))
    assert "line 3: 1 animal with an unknown parent and no value in column born" in caplog.text
