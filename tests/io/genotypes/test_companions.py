"""BLUPF90's cross-reference files and maps."""

import pytest
from cases import make_case, write_plink
from genotype_files import read_text

from vcest import InputError, run_make_g

SNPS = "a 012\nb 110\nc 201\n"


def with_file(folder, key, text):
    (folder / key).write_text(text)
    return read_text(folder, SNPS, **{key: folder / key})


def test_the_original_ids_of_a_cross_reference_file_are_checked(tmp_path, caplog):
    assert with_file(tmp_path, "ids", "3 a\n1 b\n2 c\n").ids.to_pylist() == ["3", "1", "2"]
    assert not caplog.text
    with pytest.raises(InputError, match=r"line 2: this line is for the animal c, but .* are those of b"):
        with_file(tmp_path, "ids", "3 a\n2 c\n1 b\n")


def test_a_cross_reference_file_of_other_animals_needs_parents_that_fit(tmp_path):
    case = make_case(tmp_path, 1, animals=12, genotyped=12, markers=600)
    numbers = [case.ids[animal] for animal in case.genotyped]
    write_plink(tmp_path / "chip.bed", [f"lab{k}" for k in range(12)], case.dosage)
    keys = {"genotypes": {"file": "chip.bed", "ids": "xref.txt"}}
    (tmp_path / "xref.txt").write_text("".join(f"{number} old{number}\n" for number in numbers))
    assert run_make_g(case.parameters(keys)).matrices["G"].ids.to_pylist() == numbers
    with pytest.raises(InputError, match=r"xref.txt: its original IDs .* are not those of .*stale_cross_reference"):
        run_make_g(case.parameters(keys | {"pedigree": None}))
    (tmp_path / "xref.txt").write_text("".join(f"{number} old{number}\n" for number in numbers[::-1]))
    with pytest.raises(InputError, match="stale_cross_reference"):
        run_make_g(case.parameters(keys))


@pytest.mark.parametrize(
    "text", ["POS SNP_ID CHR\n5 u 1\n9 v 1\n4 w 30\n", "1 1 5 u\n2 1 9 v\n3 30 4 w\n", "1 u 0 5\n1 v 0 9\n30 w 0 4\n"]
)
def test_a_map_gives_chromosomes_and_positions(tmp_path, text):
    calls = with_file(tmp_path, "marker_map", text)
    assert calls.chromosomes.to_pylist() == ["1", "1", "30"]
    assert calls.positions.to_pylist() == ["5", "9", "4"]
    assert calls.markers.to_pylist() == ["1", "2", "3"]


def test_a_map_of_another_chip_is_not_used(tmp_path, caplog):
    assert with_file(tmp_path, "marker_map", "1 1 5\n2 1 9\n").chromosomes.null_count == 3
    assert "is not used: it has 2 markers" in caplog.text


def with_named_markers(folder, text):
    (folder / "map.txt").write_text(text)
    return read_text(folder, "id u v w\na 0 1 2\nb 1 1 0\n", marker_map=folder / "map.txt")


@pytest.mark.parametrize(
    "text",
    [
        "SNP,Chr,Position\nw,30,4\nextra,2,2\nu,1,5\nv,1,9\n",
        "v 1 9\nw 30 4\nu 1 5\n",
        "1 30 4 w\n2 1 5 u\n3 1 9 v\n",
        "30 w 0 4\n1 v 0 9\n1 u 0 5\n",
        "30 w 4\n1 v 9\n1 u 5\n",
        "30 w 0 4 A C\n1 v 0 9 A C\n1 u 0 5 A C\n",
        "1 1 5\n2 1 9\n3 30 4\n",
    ],
    ids=["header", "names_first", "blupf90", "plink", "plink_without_cm", "bim", "numbers_by_line"],
)
def test_named_markers_are_matched_by_name(tmp_path, caplog, text):
    calls = with_named_markers(tmp_path, text)
    assert calls.chromosomes.to_pylist() == ["1", "1", "30"]
    assert calls.positions.to_pylist() == ["5", "9", "4"]
    assert not caplog.text


def test_a_marker_that_the_map_lacks_is_on_chromosome_0(tmp_path, caplog):
    assert with_named_markers(tmp_path, "w 30 4\nu 1 5\n").chromosomes.to_pylist() == ["1", "0", "30"]
    assert "lacks 1 marker" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x 1 5\ny 1 9\nz 30 4\n", r"its markers \(x, y, z\) are not those of"),
        ("u 1 5\nv 1 9\nw 30 4\nu 1 6\n", "line 4: u is already on line 1"),
    ],
)
def test_a_map_that_cannot_be_matched_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        with_named_markers(tmp_path, text)
