"""Lists of animals."""

import pytest

from vcest.io.tables.id_lists import read_id_list
from vcest.io.tables.text import text


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("UK 12 3\nUK 14 5\nA1\n", ["UK 12 3", "UK 14 5", "A1"]),
        ("UK 12 3,2015\nUK 14 5,2016\n", ["UK 12 3", "UK 14 5"]),
        ("A1 2015\nA2 2016\n", ["A1", "A2"]),
        ('"UK 12 3" 2015\n"A2" 2016\n', ["UK 12 3", "A2"]),
    ],
)
def test_blanks_lie_within_an_id_or_part_columns(tmp_path, lines, expected):
    (tmp_path / "list.txt").write_text(lines)
    known = text(["A1", "A2", "UK 12 3", "UK 14 5"])
    assert read_id_list(tmp_path / "list.txt", known).to_pylist() == expected
