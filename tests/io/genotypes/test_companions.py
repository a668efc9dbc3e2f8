"""BLUPF90's cross-reference files and maps."""

import pytest
from genotype_files import read_text

from vcest import InputError

SNPS = "a 012\nb 110\nc 201\n"


def with_file(folder, key, text):
    (folder / key).write_text(text)
    return read_text(folder, SNPS, **{key: folder / key})


def test_the_original_ids_of_a_cross_reference_file_are_checked(tmp_path, caplog):
    assert with_file(tmp_path, "ids", "3 a\n1 b\n2 c\n").ids.to_pylist() == ["3", "1", "2"]
    assert not caplog.text
    with pytest.raises(InputError, match=r"line 2: this line is for the animal c, but .* are those of b"):
        with_file(tmp_path, "ids", "3 a\n2 c\n1 b\n")
    with_file(tmp_path, "ids", "3 x\n1 y\n2 z\n")
    assert "The lines are paired in order, which could not be checked" in caplog.text


@pytest.mark.parametrize("text", ["POS SNP_ID CHR\n5 u 1\n9 v 1\n4 w 30\n", "1 1 5 u\n2 1 9 v\n3 30 4 w\n"])
def test_a_map_gives_chromosomes_and_positions(tmp_path, text):
    calls = with_file(tmp_path, "marker_map", text)
    assert calls.chromosomes.to_pylist() == ["1", "1", "30"]
    assert calls.positions.to_pylist() == ["5", "9", "4"]
    assert calls.markers.to_pylist() == ["1", "2", "3"]


def test_a_map_of_another_chip_is_not_used(tmp_path, caplog):
    assert with_file(tmp_path, "marker_map", "1 1 5\n2 1 9\n").chromosomes.null_count == 3
    assert "is not used: it has 2 markers" in caplog.text
