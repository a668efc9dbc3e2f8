"""Parameter files as people write them."""

import re
from typing import get_args, get_origin

import pytest

from vcest import InputError, load_parameters
from vcest.params.schema.parameters import Parameters
from vcest.params.schema.section import Section
from vcest.params.yaml_text import MAX_BYTES


def test_yaml_traps(tmp_path):
    content = "traits: [no, on, 1]\nreml: {tolerance: 1e-8}\npedigree: {file: p, groups: [007], inbreeding: no}\n"
    (tmp_path / "p.yaml").write_bytes(content.replace("\n", "\r\n").encode("utf-8-sig"))
    found = load_parameters(tmp_path / "p.yaml", ["pedigree.depth=2"])
    assert (found.traits, found.reml.tolerance, found.pedigree.groups.ids) == (("no", "on", "1"), 1e-8, ("007",))
    assert (found.pedigree.inbreeding, found.pedigree.depth, found.pedigree.file) == (False, 2, tmp_path / "p")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "traits: [a]\nrandom:\n  g:\n    terms: [x]\n    relationshp: pedigree\n",
            "line 5: random.g.relationshp: unknown key.*Did you mean 'relationship'",
        ),
        ("traits: [a]\nmean: true\ntraits: [b]\n", "line 3: 'traits' is given twice, first on line 1"),
        ("reml:\n  update: augmneted\n", "line 2: reml.update: .*Did you mean 'augmented'"),
        ("reml: {max_iterations: many}\n", "should be a valid integer, but is 'many'"),
        ("traits: [a\nmean: true\n", "line 2: not valid YAML"),
        ("traits: [a]\nfixed: [{class: x, traits: [b]}]\n", "'b' is not among the traits"),
        ("traits: [a]\nfixed: [x, x]\n", "the term x for a appears twice"),
        ("random: {g: {terms: [x], relationship: pedigree}}\n", "'pedigree' needs a file"),
        ("fixed: [{legendre: 2, class: x}]\n", "need a covariate"),
        ("just words\n", "not a parameter file"),
        ("a: " + "[" * 5000, "nested more than 20"),
        ("a: {b:[" + "[" * 5000, "nested more than 20"),
        ("a: [" + "1," * 200_001, "more than 200,000 keys and values"),
        ("genotypes: {matrix: [a, b]}", "genotypes.matrix: this should be one file's name, but is a list of 2"),
        ("a: &a [*a]\n", "Check the aliases"),
        (f"traits: {list(range(61))}\n", "at most 60 items"),
        ("#" * (MAX_BYTES + 1), "may hold 1,048,576 bytes"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_parameter_files(tmp_path, content, message):
    (tmp_path / "p.yaml").write_text(content)
    with pytest.raises(InputError, match=message):
        load_parameters(tmp_path / "p.yaml")


def keys_of(section, above=()):
    """The path to each key of the schema, with a made-up name where the user chooses one."""
    for name, field in section.model_fields.items():
        yield from keys_beneath(field.annotation, (*above, field.alias or name))


def keys_beneath(annotation, keys):
    yield keys
    if isinstance(annotation, type) and issubclass(annotation, Section) and len(keys) < 5:
        yield from keys_of(annotation, keys)
    step = {dict: ("name",), tuple: (0,)}.get(get_origin(annotation), ())
    for inner in get_args(annotation):
        yield from keys_beneath(inner, keys + step)


def test_no_message_speaks_of_python():
    refused = 0
    for keys in dict.fromkeys(keys_of(Parameters)):
        for value in ("word", "-1.5", ["a", ["b"], None], {"a": {"b": []}}):
            for key in reversed(keys):
                value = [value] if key == 0 else {key: value}
            for section in set(value) & {"data", "pedigree", "genotypes", "outside"}:
                if len(keys) > 1 and keys[1] != 0:
                    value[section] = {"file": "f"} | value[section]
            try:
                load_parameters(value)
            except InputError as refusal:
                refused += 1
                assert not re.search(r"<class|pathlib|function-|\b(tuple|dict|str|None|Input)\b|\['|\{'", str(refusal))
    assert refused > 500


def test_a_separator_is_a_word_or_a_sign():
    keys = {"data": {"file": "d", "separator": "tab"}, "pedigree": {"file": "p", "separator": "|"}}
    parameters = load_parameters(keys)
    assert (parameters.data.separator, parameters.pedigree.separator) == ("\t", "|")
    with pytest.raises(InputError, match="'tabs' is no separator"):
        load_parameters(keys, ["data.separator=tabs"])


def test_null_removes_a_random_group():
    keys = {"traits": "y", "random": {"genetic": {"terms": "animal"}, "litter": {"terms": "litter"}}}
    assert list(load_parameters(keys, ["random.litter=null"]).random) == ["genetic"]
    with pytest.raises(InputError, match=r"no such random group to remove\. Did you mean 'litter'"):
        load_parameters(keys, ["random.liter=null"])


def test_an_override_reaches_into_a_short_form():
    keys = {"genotypes": {"file": "chip.bed", "apy": 20}, "data": "records.txt"}
    parameters = load_parameters(keys, ["genotypes.apy.seed=3", "data.missing=[-9]"])
    assert (parameters.genotypes.apy.core, parameters.genotypes.apy.seed) == (20, 3)
    assert (parameters.data.file.name, parameters.data.missing) == ("records.txt", ("-9",))
