"""Tables as people save them, and their faults."""

import gzip
import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from vcest import InputError
from vcest.io.tables import grid
from vcest.io.tables.table import read_table
from vcest.io.tables.text import MISSING
from vcest.runtime import memory
from vcest.runtime.errors import ResourceError

FRAME = pd.DataFrame({"id": ["007", "Bär 2", 'a"b'], "gain": [1.5, None, -2000.25]})
CSV = FRAME.to_csv(index=False)


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


FORMS = {
    "mark": CSV.encode("utf-8-sig"),
    "utf16": FRAME.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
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
        (b"id gain\na 1\n\nb 1.2x\n", "line 4, column gain: '1.2x' is not a number.*write NA"),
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
        (b"id gain\na 1\n" + b"x" * 300 + b"\0\0", "this is not text"),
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


def table_of(tmp_path, content, wanted=("id", "y"), **options):
    (tmp_path / "table").write_text(content)
    return read_table(tmp_path / "table", wanted, **options)


def rows_of(table):
    return list(zip(table.labels("id").to_pylist(), table.labels("y").to_pylist()))


@pytest.mark.parametrize(
    "content",
    [
        '# a remark, with "commas", and quotes\nid y\na 1\n  # another\nb 2\n',
        "## made on Monday\n#\nid,y\na,1\n#no space here\nb,2\n##########\n",
        "id y # the header\na 1 # first, of two\nb 2 #second\n",
        "id,y\na,1 # first, of two\nb,2,# second\n",
        "id\ty\n# a\tremark\na\t1\t#checked\nb\t2\n",
        'id;y\n# remark;\n"# quoted; by a spreadsheet";\na;1\nb;2\n',
        "# id y\na 1\nb 2\n",
        "# weights of y\n# id,y\na,1\nb,2\n",
        "#id y\na 1\nb 2\n",
        "#,id,y\n1,a,1\n2,b,2\n",
        "# id y\n1 a 1\n2 b 2\n",
        "# remark\n" * 100 + "id;y\na;1\nb;2\n",
        "id y\na 1\nid y\nb 2\n",
        '"id" "y"\n"1" "a" 1\n"7" "b" 2\n',
        '"","id","y"\n"1","a",1\n"2","b",2\n',
        "id\ty\n1\ta\t1\n2\tb\t2\n",
    ],
)
def test_remarks_and_row_names_are_passed_over(tmp_path, content):
    assert rows_of(table_of(tmp_path, content)) == [("a", "1"), ("b", "2")]


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("id y\n#7 #8\na#b #x1\nc d\n", [("#7", "#8"), ("a#b", "#x1"), ("c", "d")]),
        ("id,y\n#N/A,#N/A\nCow #7,Pen # 4\nc,Pen #A\n", [("#N/A", "#N/A"), ("Cow #7", "Pen # 4"), ("c", "Pen #A")]),
        ('id,y\na,"b # not a remark"\n#7,\n', [("a", "b # not a remark"), ("#7", "")]),
    ],
)
def test_a_hash_in_a_cell_is_no_remark(tmp_path, content, rows):
    assert rows_of(table_of(tmp_path, content)) == rows


def test_lines_are_counted_past_remarks_and_skipped_lines(tmp_path):
    table = table_of(tmp_path, '"title\r\nid y\r\n# remark\r\na 1\r\n\r\nb 2\r\n', skip=1)
    assert table.lines.tolist() == [4, 6]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a 35 240\nb 37 255\nc 231\n", r"line 3: 2 cells \(c, 231\), but line 1 has 3"),
        ("a 240\nb 37 255\nc 30 231\n", "line 1: 2 cells"),
        ("a 35 240\nb 1 37 255\nc 30 231\n", "line 2: 4 cells"),
        ("a,35,240\nb,3,7,255\nc,30,231\n", "line 2: 4 cells"),
        ("a 35 240\nb 255 # no age\nc 30 231\n", "line 2: 2 cells"),
        ("a 35 240 x\nb 255 y\nc 30 231 z\n", "line 2: 3 cells"),
    ],
)
def test_a_ragged_row_is_refused_though_its_end_is_not_read(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        table_of(tmp_path, content, ["2"], header=False)


@pytest.mark.parametrize("content", ["a 1 240\nb 2 NA sick in May\nc 3 231 twin\n", "a,1,240,\nb,2,255\nc,3,231,,\n"])
def test_rows_may_differ_where_no_cell_can_have_moved(tmp_path, content):
    assert table_of(tmp_path, content, ["2"], header=False).numbers("2").tolist() == [1, 2, 3]


def test_a_shift_into_an_empty_last_column_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 3: 4 cells \(b, 2, 5, \), which is more than other rows have"):
        table_of(tmp_path, "id,y,note\na,1,\nb,2,5,\n")


@pytest.mark.parametrize(
    "content", ['id,y,z\na,1,\nb,"2,5",\n', "id,y,z\na,1,\nb,2,5\n", "id,y,z,\nb,2,5,\nb,2,5,\na,1,\n"]
)
def test_no_shift_is_seen_in_rows_as_wide_as_the_header(tmp_path, content):
    assert set(table_of(tmp_path, content).labels("id").to_pylist()) == {"a", "b"}


@pytest.mark.parametrize("content", ["id y\na 1 x\nb 2 x\n", "id,y\n1,1,5\n2,2,5\n", '"id" "y"\n"a" 1 1\n"a" 2 2\n'])
def test_a_short_header_is_not_always_rs(tmp_path, content):
    with pytest.raises(InputError, match="line 2: 3 cells"):
        table_of(tmp_path, content)


@pytest.mark.parametrize("header", ["Animal ID,Birth weight", "animal.id,birth.weight", "AnimalID,BirthWeight"])
def test_a_name_may_differ_by_spaces_dots_or_underscores(tmp_path, header):
    table = table_of(tmp_path, f"Lambs\n{header}\na,4\n", ["animal_id", "birth_weight"])
    assert (table.index("animal_id"), table.index("birth_weight")) == (0, 1)


def test_names_that_tell_columns_apart_are_exact(tmp_path):
    table = table_of(tmp_path, "a.b,a_b,w1.1\n1,2,3\n", ["a_b"])
    assert (table.find("a_b"), table.find("w1_1"), table.find("w11")) == (1, 2, None)


def test_the_separator_can_be_given(tmp_path):
    assert rows_of(table_of(tmp_path, "id:y\na, b:1\n", separator=":")) == [("a, b", "1")]


def test_columns_replace_a_declared_header(tmp_path):
    assert rows_of(table_of(tmp_path, "tag kg\na 1\n", columns=["id", "y"], header=True)) == [("a", "1")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id;y;fat\na;1.050;4,1\nb;940;4,4\n", "the point in '1.050' may group thousands.*'4,1'"),
        ("id\ty\tfat\na\t1.050\t4,1\nb\t1.940\t4,4\n", "the point in '1.050' may group thousands"),
        ("id;y\na;1.050\nb;940,5\n", "the point in '1.050' may group thousands"),
        ("id;y;fat\na;1,050;4.1\nb;940;4.4\n", "the comma in '1,050' may mark decimals or thousands"),
    ],
)
def test_a_mark_that_may_group_thousands_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        table_of(tmp_path, content).numbers("y")


def test_the_decimal_key_settles_thousands(tmp_path):
    table = table_of(tmp_path, "id;y;z\na;1.050;1.5\nb;1.200.940,5;2\n")
    assert table.numbers("y", decimal=",").tolist() == [1050, 1200940.5]
    with pytest.raises(InputError, match="has a point, but the decimal mark is a comma"):
        table.numbers("z", decimal=",")


@pytest.mark.parametrize("others", [["940"], ["940", "NA"] * 5000, ["1.200"] * 9000 + ["980"], ["-940"]], ids=len)
def test_points_among_hundreds_are_refused(tmp_path, others):
    table = table_of(tmp_path, "id y\na 1.050\n" + "".join(f"b {value}\n" for value in others))
    with pytest.raises(InputError, match=r"line 2, column y: '1\.050' stands among whole numbers"):
        table.numbers("y", ["NA"])
    assert [table.numbers("y", ["NA"], decimal)[0] for decimal in ",."] == [1050, 1.05]


@pytest.mark.parametrize("others", [["2"], ["940", "940.5"], ["-999"], ["888"], ["4.125", "250"]])
def test_points_among_small_numbers_codes_or_slips_mark_decimals(tmp_path, others):
    table = table_of(tmp_path, "id y\na 3.050\n" + "".join(f"b {value}\n" for value in others))
    assert table.numbers("y", ["888"])[0] == 3.05


def test_the_positions_of_the_cells_count_against_the_memory_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "limit", lambda: 2**20)
    with pytest.raises(ResourceError, match="finding its cells"):
        table_of(tmp_path, "id,y\n" + "a,1\n" * 2**20)
