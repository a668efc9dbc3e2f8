"""Pedigree files: their columns, their codes for an unknown parent, and their faults."""

import pytest

from vcest import InputError, load_parameters, run_renumber
from vcest.inputs.pedigree.pedigree_file import read_pedigree
from vcest.params.schema.pedigree import PedigreeFile


def renumber(folder, lines, *overrides, **options):
    (folder / "ped.txt").write_text(lines)
    return run_renumber(load_parameters({"pedigree": folder / "ped.txt"}, overrides), **options)


def test_parents_come_first_and_need_no_line(tmp_path):
    table = renumber(tmp_path, "kid,son,8\nson,7,8\n").tables["pedigree"]
    assert table.id.tolist() == ["7", "8", "son", "kid"]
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
    assert "data.txt, column id: stranger" in result.summary["warnings"][0]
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
        ("1.23E+14 0 0\n5 0 0\n", r"line 1, column 1: 1 ID like 1.23E\+14.*rounded long numbers"),
        ("1 0 0\n5 #REF! 0\n", "line 2, column 2: 1 ID like #REF!"),
        ("12 0 0\n13 12.0 0\n14 13 0\n", "12.0 differs from 12 only in a decimal point"),
        ("0012 0 0\n13 12 0\n", "12 differs from 0012 only in leading zeros"),
        ("a1 S D\nA1 0 0\n", "A1 differs from a1"),
        ("a1 S D\nA1 S D\n", "A1 differs from a1"),
        ("1 0 0\n2 \N{FULLWIDTH DIGIT ONE} 0\n", "only in how its characters are encoded"),
        ("=1+1 0 0\n-cmd 0 0\n-5 0 0\n", r"would run =1\+1, -cmd as"),
        ("id,pen,s,d\nA,p,S,D\nB,p,S,D\nC,q,A,B\n", "no sire has a line, and the IDs in 'd'"),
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
        ("007 0 0\n7 0 0\n", "7 differs from 007 only in leading zeros"),
        ("A 0071 0\nB 71 0\n", "71 differs from 0071"),
        ("a1 S D\nA1 S E\n", "They count as different"),
    ],
)
def test_warnings(tmp_path, lines, message):
    assert message in " ".join(renumber(tmp_path, lines).summary["warnings"])


def test_an_ambiguous_date_is_reported_only_if_wrong_either_way(tmp_path):
    assert not renumber(tmp_path, "id sire dam dob\na 0 0 01/02/2020\nb a 0 02/01/2020\n").summary["warnings"]


def test_a_parent_born_later_is_cut_and_gets_a_group(tmp_path):
    lines = "id sire dam birth\ns G1 G1 2020\nd G2 G2 2010\nk s d 2019\nm s d 1900\n"
    parents = read(tmp_path, lines, groups={"prefix": "G"})
    assert parents["k"] == ("G2", "d")
    assert parents["m"] == ("s", "d")  # born before both, so its own date is wrong
    assert read(tmp_path, lines.replace("G1", "0").replace("G2", "0"))["k"] == (None, "d")
    row = renumber(tmp_path, lines).tables["findings"].query("action == 'unlinked'").iloc[0]
    assert row.tolist() == ["parents_born_later", str(tmp_path / "ped.txt"), 4, "k", "birth", "s", "unlinked"]
    assert renumber(tmp_path, lines, "allow=parents_born_later").tables["pedigree"].set_index("id").sire["k"] == "s"


def test_a_reused_id_that_makes_a_loop_is_cut_too(tmp_path):
    assert read(tmp_path, "id sire dam birth\na b 0 2000\nb a 0 2005\n") == {"a": FOUNDER, "b": ("a", None)}


def test_many_parents_born_later_are_refused(tmp_path):
    lines = "id sire dam year\ns 0 0 2020\n" + "".join(f"k{n} s 0 2019\n" for n in range(10))
    with pytest.raises(InputError, match=r"10 parents born after.*10 of 10, too many.*set pedigree.birth"):
        renumber(tmp_path, lines)


def test_a_parent_left_without_a_group_draws_a_warning(tmp_path, caplog):
    (tmp_path / "p.csv").write_text("animal,sire,dam,born\n1,0,0,2000\n2,0,0,NA\n3,1,2,2005\n")
    read_pedigree(PedigreeFile(file=tmp_path / "p.csv", groups={"by": "born", "cuts": [2002]}))
    assert "line 3: 1 animal with an unknown parent and no value in column born" in caplog.text


def read(tmp_path, lines, name="p.txt", **keys):
    """Each animal's parents, with None for unknown."""
    (tmp_path / name).write_text(lines)
    pedigree = read_pedigree(PedigreeFile(file=tmp_path / name, **keys))
    ids = [*pedigree.ids.to_pylist(), None]
    return {ids[animal]: (ids[sire], ids[dam]) for animal, (sire, dam) in enumerate(pedigree.parent)}


FOUNDER = (None, None)
SIBS = {"S": FOUNDER, "D": FOUNDER, "A": ("S", "D"), "B": ("S", "D"), "C": ("A", "B")}


@pytest.mark.parametrize(
    "lines",
    [
        "Animal ID,Sire ID,Dam ID\nA,S,D\nB,S,D\nC,A,B\n",
        "Animal ID\tDam ID\tSire ID\nA\tD\tS\nB\tD\tS\nC\tB\tA\n",
        "lamb ewe ram\nA D S\nB D S\nC B A\n",
        "tag,Dam Tag,Sire Tag\nA,D,S\nB,D,S\nC,B,A\n",
        "Unnamed: 0,tag,sire,dam\n0,A,S,D\n1,B,S,D\n2,C,A,B\n",
        "Tier,Mutter,Vater\nA,D,S\nB,D,S\nC,B,A\n",
        "cow sire dam\nA S D\nB S D\nC A B\n",
        "id,sex,s,d\nA,M,S,D\nB,F,S,D\nC,F,A,B\n",
        "id,sire_name,sire_reg,dam_name,dam_reg\nA,Sam,S,Dot,D\nB,Sam,S,Dot,D\nC,Al,A,Bea,B\n",
        '"animal" "sire" "dam"\n"1" "A" "S" "D"\n"2" "B" "S" "D"\n"3" "C" "A" "B"\n',
        '"","tag","sire","dam"\n"1","A","S","D"\n"2","B","S","D"\n"3","C","A","B"\n',
        '"sire" "dam"\n"A" "S" "D"\n"B" "S" "D"\n"C" "A" "B"\n',
        "# spring matings\nA S D\nB S D # twin\nC A B\n",
        "# sire and dam\nA S D\n#spring matings here\nB S D\nC A B\n",
        "# dam sire animal\nD S A\nD S B\nB A C\n",
        "H1 A S D 1 -9\nH1 B S D 2 -9\nH1 C A B 0 -9\n",
        "A A S D 1 -9\nB B S D 2 -9\nC C A B 0 -9\n",
    ],
)
def test_ordinary_layouts_are_read_without_a_warning(tmp_path, caplog, lines):
    assert read(tmp_path, lines) == SIBS
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    "lines",
    [
        "id,reg_no,sire,dam\n1,S,,\n2,D,,\n3,A,S,D\n4,B,S,D\n5,C,A,B\n",
        "herd,tag,sire,dam\nx,A,S,D\nx,B,S,D\nx,C,A,B\n",
        "S D A\nS D B\nA B C\n",
        "0 0 S\n0 0 D\nS D A\nS D B\nA B C\n",
        "1 A S D\n2 B S D\n3 C A B\n",
        "k7 S 0 0\nk3 D 0 0\nk9 A S D\nk1 B S D\nk2 C A B\n",
    ],
)
def test_the_content_overrules_a_guess(tmp_path, caplog, lines):
    assert read(tmp_path, lines) == SIBS
    assert "of the parents are found in" in caplog.text


def test_the_content_does_not_overrule_a_key(tmp_path, caplog):
    assert "3" in read(tmp_path, "id,reg_no,sire,dam\n1,S,,\n2,D,,\n3,A,S,D\n", animal="id")
    assert "but 100% of the parents are found in 'reg_no'" in caplog.text


def test_a_column_that_holds_a_parents_number_by_chance_is_not_taken(tmp_path, caplog):
    lines = "id,sire,dam,weight\n" + "".join(f"{100 + n},{n % 3 + 1},{30 + n},{49 + n}\n" for n in range(20))
    assert read(tmp_path, lines)["100"] == ("1", "30")
    assert "WARNING" not in caplog.text


def test_dams_in_the_place_of_sires_are_refused_until_keys_choose(tmp_path):
    lines = "".join(f"A{n} D{n} S{n % 3}\n" for n in range(30))
    message = "10 times as many sires as dams.*pedigree.header to false, .animal to 1, .sire to 3, .dam to 2"
    with pytest.raises(InputError, match=message):
        read(tmp_path, lines)
    assert read(tmp_path, lines, header=False, animal="1", sire="3", dam="2")["A4"] == ("S1", "D4")
    assert read(tmp_path, lines, header=False, animal="1", sire="2", dam="3")["A4"] == ("D4", "S1")


def test_row_names_are_no_ids_though_they_hold_the_parents(tmp_path, caplog):
    lines = '"","tree","dad","mum"\n' + "".join(f'"{n}",{40 + n},{n % 3 + 1},{n % 5 + 4}\n' for n in range(1, 30))
    assert read(tmp_path, lines)["41"] == ("2", "5")
    assert "WARNING" not in caplog.text


def test_ids_that_repeat_in_the_families_of_a_fam_are_named_with_them(tmp_path, caplog):
    parents = read(tmp_path, "X 1 0 0 1 -9\nX 2 1 0 2 -9\nY 1 0 0 1 -9\nY 2 1 3 2 -9\n", "p.fam")
    assert parents == {"X_1": FOUNDER, "X_2": ("X_1", None), "Y_1": FOUNDER, "Y_2": ("Y_1", "Y_3"), "Y_3": FOUNDER}
    assert "every animal is named FID_IID" in caplog.text


def test_parents_in_a_fam_cross_families_if_no_id_repeats(tmp_path):
    assert read(tmp_path, "X a 0 0 1 -9 3.5\nY b a 0 2 -9 4.5\n", "p.fam") == {"a": FOUNDER, "b": ("a", None)}


def test_listed_codes_add_to_the_usual_ones(tmp_path):
    assert read(tmp_path, "A,unk,0\nB,,NA\n", unknown=["unk"]) == {"A": FOUNDER, "B": FOUNDER}


def test_0_is_an_animal_if_it_has_a_line_and_is_not_listed(tmp_path):
    lines = "0,NA,NA\n1,NA,\n2,0,1\n"
    assert read(tmp_path, lines, unknown=["NA"])["2"] == ("0", "1")
    with pytest.raises(InputError, match=r"If 0 is an animal.*pedigree\.unknown"):
        read(tmp_path, lines)
    with pytest.raises(InputError, match="Correct the parent, or write NA"):
        read(tmp_path, lines + "3,3,NA\n", unknown=["NA"])


def test_0_may_be_a_group_if_it_is_not_listed(tmp_path):
    assert read(tmp_path, "1,0,NA\n", unknown=["NA"], groups=["0"]) == {"1": ("0", None)}


@pytest.mark.parametrize("code", ["UNKNOWN", "Unknown Sire", "not recorded", "XXX", "NULL", "000", "-"])
@pytest.mark.parametrize("own_line", ["", "{0},0,0\n", "{0},{0},{0}\n"])
def test_a_word_for_unknown_is_unknown(tmp_path, caplog, code, own_line):
    lines = f"{own_line.format(code)}1,{code},0\n2,{code},1\n"
    assert read(tmp_path, lines, header=False) == {"1": FOUNDER, "2": (None, "1")}
    assert f"the parent {code} is no animal's ID" in caplog.text


def test_such_a_word_is_a_name_if_it_has_parents_or_is_a_group(tmp_path):
    assert read(tmp_path, "Nan,S,D\nk,S,Nan\n", header=False)["k"] == ("S", "Nan")
    assert read(tmp_path, "k,S,UNKNOWN\n", header=False, groups=["UNKNOWN"])["k"] == ("S", "UNKNOWN")


@pytest.mark.parametrize("code", ["9999", "-999", "-1", "#N/A"])
def test_a_code_as_a_parent_is_refused_and_the_remedy_works(tmp_path, code):
    lines = f"a,0,0\n1,{code},0\n2,{code},0\n"
    with pytest.raises(InputError, match=f"line 2.*{code}.*list it under pedigree.unknown"):
        read(tmp_path, lines, header=False)
    assert read(tmp_path, lines, header=False, unknown=[code]) == dict.fromkeys("a12", FOUNDER)


def test_999_is_an_animal_among_its_neighbours(tmp_path, caplog):
    read(tmp_path, "998 0 0\n999 0 0\n1000 999 998\n")
    assert "WARNING" not in caplog.text


def test_parents_written_as_decimals_throughout_are_whole_numbers(tmp_path, caplog):
    assert read(tmp_path, "id,sire,dam\n1,,0.0\n2,1.0,0.0\n") == {"1": FOUNDER, "2": ("1", None)}
    assert read(tmp_path, "1 -1.0 -1.0\n2 1.0 -1.0\n", unknown=["-1.0"]) == {"1": FOUNDER, "2": ("1", None)}
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("lines", "keys", "animal", "message"),
    [
        ("A,S,D\nB,S,D\nE,S,D\nC,A,B # 2\n", {}, "B # 2", "line 4: 'B # 2' is read as one value"),
        ("nl1 0 0\nNL1 0 0\n", {}, "nl1", "only in upper and lower case"),
        ("A S D\n#B S D\nC S D\n", {}, "#B", "line 2: 1 line read as data although a # comes first"),
        ("id sire dam\nA S D\n", {"header": False}, "id", "looks like a header"),
    ],
)
def test_doubtful_ids_are_kept_and_named(tmp_path, caplog, lines, keys, animal, message):
    assert animal in read(tmp_path, lines, **keys)
    assert message in caplog.text


def test_a_parent_whose_id_begins_with_a_hash_is_an_animal(tmp_path, caplog):
    assert read(tmp_path, "a 0 0\n#b 0 0\nc a #b\n")["c"] == ("a", "#b")
    assert "WARNING" not in caplog.text


def test_negative_parents_are_refused_as_likely_groups(tmp_path):
    lines = "1,-1,-2\n2,-1,-3\n3,1,2\n4,1,2\n"
    with pytest.raises(InputError, match=r"the parent -1, -2, -3 would be an animal.*prefix to '-'"):
        read(tmp_path, lines, header=False)
    assert read(tmp_path, lines, header=False, groups={"prefix": "-"})["2"] == ("-1", "-3")
    assert read(tmp_path, "-3,-1,-2\n-4,-3,-2\n", header=False)["-4"] == ("-3", "-2")


def by_birth(tmp_path, births, cuts):
    lines = "".join(f"{n},0,0,{birth}\n" for n, birth in enumerate(births, 1))
    parents = read(tmp_path, "animal,sire,dam,birth\n" + lines, groups={"by": "birth", "cuts": cuts})
    return [parents[str(n)][0] for n in range(1, len(births) + 1)]


@pytest.mark.parametrize(
    ("births", "cuts"),
    [
        (["2013", "2014", "2017"], [2014, 2017]),
        (["2013-12-31", "2014-01-01", "2017-03-15"], [2014, 2017]),
        (["31.12.2013", "01.01.2014", "15.03.2017"], [2014, 2017]),
        (["20131231", "20140000", "20170315"], [2014, 2017]),
        (["20131231", "20140101", "20170315"], [20140101, 20170101]),
    ],
)
def test_dates_are_cut_into_groups(tmp_path, births, cuts):
    assert by_birth(tmp_path, births, cuts) == ["group_1", "group_2", "group_3"]


def test_cuts_that_make_no_groups_are_refused(tmp_path):
    with pytest.raises(InputError, match="column birth runs from 41000 to 43000, and no cut divides that"):
        by_birth(tmp_path, ["41000", "43000"], [2014])
    with pytest.raises(InputError, match="'by' does not name the column to cut"):
        read(tmp_path, "1,0,0\n", groups={"cuts": [2014]})


def test_compact_dates_give_years_of_birth(tmp_path):
    (tmp_path / "ped.csv").write_text("animal,sire,dam,birth\n1,0,0,20131231\n2,1,0,20160315\n")
    _, years = read_pedigree(PedigreeFile(file=tmp_path / "ped.csv")).extra_columns["birth"]
    assert years.tolist() == [2013, 2016]
