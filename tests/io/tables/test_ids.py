"""The spellings of an ID."""

import pytest

from vcest.io.tables.ids import check_spellings, likely_cause, spelling_pairs, whole_number_ids, whole_number_list
from vcest.io.tables.text import text


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ([["12.0", "130.0", None]], [["12", "130", None]]),
        (
            [["12", "13", "14"], ["NA", "12.0", "0"], [".", "A", "A"]],
            [["12", "13", "14"], ["NA", "12", "0"], [".", "A", "A"]],
        ),
        ([["12,00", "0,00"]], [["12", "0"]]),
        ([["12.0", "13"]], None),
        ([["12.0", "12.1"], ["0", "12.0"]], None),
        ([["1.000", "2.000"]], None),
        ([["12345678901234568.0"]], None),
    ],
)
def test_decimals_become_whole_numbers_only_if_written_so_throughout(columns, expected):
    converted = whole_number_ids([text(column) for column in columns], "file")
    assert [column.to_pylist() for column in converted] == (expected or columns)


@pytest.mark.parametrize(
    ("one", "other", "cause"),
    [
        ("71", "0071", "leading zeros, which"),
        ("120.0", "120", "a decimal point"),
        ("nl12", "NL12", "upper and lower case"),
        ("BÄR", "bär", "upper and lower case"),
        ("NL 12", "NL12", "spaces"),
        ("nl 12", "NL12", "leading zeros, case, spaces"),
        ("e\N{COMBINING ACUTE ACCENT}", "é", "how its characters are encoded"),
    ],
)
def test_two_spellings_are_named(caplog, one, other, cause):
    sentence = f"{one} differs from {other} only in {cause}"
    assert sentence in likely_cause(text(["x", None, one]), text(["y", other]))
    names = text([other, "y", one])
    check_spellings(names, spelling_pairs(names), False, "file")
    assert sentence in caplog.text


def test_different_ids_are_not_taken_for_spellings():
    ids = text(["1", "10", "100", "1.1", "1.10", "0", "a1", "A01", "1a", "002"])
    assert not len(spelling_pairs(ids))
    assert not likely_cause(ids[:5], ids[5:])
    assert not likely_cause(text([]), ids)


def test_a_list_of_decimals_may_have_a_header():
    assert whole_number_list(text(["animal.id", "1.0", "20.0"]), "file").to_pylist() == ["animal.id", "1", "20"]
