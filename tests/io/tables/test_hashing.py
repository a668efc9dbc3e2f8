"""Finding text among IDs."""

from hypothesis import given
from hypothesis import strategies as st

from vcest.io.tables.text import lookup, text


@given(st.lists(st.text(max_size=3), unique=True), st.lists(st.text(max_size=3) | st.none()))
def test_lookup_is_list_index(ids, values):
    assert lookup(text([*values, *ids]), text(ids)).tolist() == [
        ids.index(v) if v in ids else -1 for v in (*values, *ids)
    ]
