"""Results read back as they were written, and the user's own tables in their place."""

import gzip
import shutil

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vcest import InputError
from vcest.runtime import journal
from vcest.store.results import Result
from vcest.store.run import Run

AWKWARD = ['"A1', 'B"2', '"C3"', "#4", "NA", "007", "a,b;c", "a b", "é\N{NO-BREAK SPACE}x", "level"]


def store(folder, levels, values=1.5, command="blup", status="ok"):
    table = pd.DataFrame({"group": "genetic", "level": levels, "solution": values})
    Result(command, {"solutions": table}, {"command": command, "status": status}, []).write(folder)
    return Run(folder)


names = st.text(st.characters(exclude_categories=["Cc", "Cs"]), min_size=1, max_size=6)


@given(st.lists(st.tuples(names, st.floats(allow_nan=False, allow_infinity=False)), min_size=1, max_size=8))
def test_any_name_and_number_reads_back(folder, rows):
    levels, values = map(list, zip(*rows))
    table = store(folder(), levels, values).table("solutions.txt")
    assert table.text("level").to_pylist() == levels
    assert table.numbers("solution").tolist() == values


def test_a_copy_without_its_summary_reads_back(tmp_path):
    store(tmp_path / "run", AWKWARD)
    content = (tmp_path / "run" / "solutions.txt").read_bytes()
    (tmp_path / "copy.txt").write_bytes(content)
    (tmp_path / "copy.txt.gz").write_bytes(gzip.compress(content))
    for name in ("copy.txt", "copy.txt.gz"):
        assert Run(tmp_path).table(name, ["level"]).text("level").to_pylist() == AWKWARD


@pytest.mark.parametrize(
    "content",
    [
        "level  solution\nA1     1.5\n",
        "level;solution\r\nA1;1,5\r\n",
        '"level"\t"solution"\n"A1"\t1.5\n',
        "level\tsolution\n#A0\t1\nA1 \t1.5\n\n",
        "\N{BYTE ORDER MARK}Level\tSolution\nA1\t1.5",
        "level\tsolution\nA1\t1.5\t\n",
    ],
)
def test_a_typed_table_is_read_as_any_input(tmp_path, content):
    (tmp_path / "typed.txt").write_bytes(content.encode())
    table = Run(tmp_path).table("typed.txt", ["level", "solution"])
    assert (table.text("level")[-1].as_py(), table.numbers("solution")[-1]) == ("A1", 1.5)


def test_a_summary_vouches_for_content(tmp_path):
    store(tmp_path, ["A1"])
    shutil.copy(tmp_path / "solutions.txt", tmp_path / "kept.txt")
    assert Run(tmp_path).summary_of("kept.txt", "solutions.txt")["command"] == "blup"
    assert Run(tmp_path).staleness("solutions.txt") is None
    (tmp_path / "solutions.txt").write_text("level\tsolution\nA1\t2\n")
    assert Run(tmp_path).summary_of("kept.txt", "solutions.txt") is None
    assert Run(tmp_path).summary_of("absent.txt") is None
    assert "it was changed" in Run(tmp_path).staleness("solutions.txt")


def test_nothing_builds_on_a_run_that_did_not_converge(tmp_path):
    store(tmp_path, ["A1"]).require_converged("solutions.txt")
    with (
        journal.recording(),
        pytest.raises(InputError, match=r"solutions\.txt is from a run of blup that did not converge"),
    ):
        store(tmp_path, ["A1"], status="not_converged").require_converged("solutions.txt")


def test_a_missing_column_is_named(tmp_path):
    with pytest.raises(InputError, match="there is no column 'estimate'"):
        store(tmp_path, ["A1"]).table("solutions.txt", ["estimate"]).numbers("estimate")
