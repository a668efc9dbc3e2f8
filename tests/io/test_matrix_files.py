"""Matrices in text files."""

import pytest

from vcest import InputError
from vcest.io.matrices.reading import read_factor, read_matrix


def read(folder, content):
    (folder / "k").write_text(content)
    return read_matrix(folder / "k")


@pytest.mark.parametrize(
    "content",
    [
        "a a 2\nb a 1\nb b 3\n",
        "i j value\na a 2\na b 1\nb a 1\nb b 3\n",
        "a b 1\nb a 1\na a 2\nb b 3\n",
        '"i" "j" "x"\n"1" "a" "a" 2\n"2" "b" "a" 1\n"3" "b" "b" 3\n',
        '"","i","j","x"\n"1","a","a",2\n"2","b","a",1\n"3","b","b",3\n',
        "Kinship 2024\n\nid,a,b\na,2,1\nb,1,3\n",
        "id b a\na 1 2\nb 3 1\n",
        ",a,b\na,2,1\nb,1,3\n",
        "sep=;\r\n;a;b\r\na;2;1\r\nb;1;3\r\n",
        "a b\na 2 1\nb 1 3\n",
    ],
)
def test_matrix_forms(tmp_path, content):
    matrix = read(tmp_path, content)
    assert matrix.ids.to_pylist() == ["a", "b"] and matrix.dense().tolist() == [[2, 1], [1, 3]]


@pytest.mark.parametrize(
    "content",
    [
        '"7" "8" "9"\n"7" 2 1 0\n"8" 1 3 0\n"9" 0 0 1\n',
        '"X7" "X8" "X9"\n"7" 2 1 0\n"8" 1 3 0\n"9" 0 0 1\n',
        '"","X7","X8","X9"\n"7",2,1,0\n"8",1,3,0\n"9",0,0,1\n',
        '"","id","X7","X8","X9"\n"1",7,2,1,0\n"2",8,1,3,0\n"3",9,0,0,1\n',
        '"id" "7" "8" "9"\n"1" 7 2 1 0\n"2" 8 1 3 0\n"3" 9 0 0 1\n',
        "id 7 8 9\n7.0 2 1 0\n8.0 1 3 0\n9.0 0 0 1\n",
        "7.0 7.0 2\n8.0 7.0 1\n8.0 8.0 3\n9.0 9.0 1\n",
    ],
)
def test_ids_that_r_or_a_script_has_rewritten(tmp_path, content):
    matrix = read(tmp_path, content)
    assert matrix.ids.to_pylist() == ["7", "8", "9"]
    assert matrix.dense().tolist() == [[2, 1, 0], [1, 3, 0], [0, 0, 1]]


@pytest.mark.parametrize("content", ["a 1 2\nb 3 4\n", '"","id","z1","z2"\n"1","a",1,2\n"2","b",3,4\n'])
def test_factor_forms(tmp_path, content):
    (tmp_path / "z").write_text(content)
    ids, z = read_factor(tmp_path / "z")
    assert ids.to_pylist() == ["a", "b"] and z.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a a 2\nb a 1\n", "b has no diagonal entry"),
        ("id a b\na 2 1\nb 0 3\n", "not symmetric: a and b"),
        ("id a b c\na 1 0 0\nb 0 1 0\nd 0 0 1\n", "line 4: 'd' is not in the first row"),
    ],
)
def test_bad_matrices(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
