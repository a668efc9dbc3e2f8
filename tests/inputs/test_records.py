"""The records: doubtful values, class levels and IDs."""

import re

import pytest

from vcest import InputError, load_parameters, run_blup


def blup(tmp_path, records, *overrides, term="litter"):
    (tmp_path / "d.csv").write_text(records)
    keys = {"data": tmp_path / "d.csv", "traits": "y", "random": {"g": {"terms": term, "covariance": 1}}, "residual": 1}
    result = run_blup(load_parameters(keys, overrides))
    levels = result.tables["solutions"].query("group == 'g'").level.tolist()
    return levels, " ".join(result.summary["warnings"])


def records_with(level, column="litter"):
    return f"{column},y\n11,5\n11,6\n12,3\n12,4\n{level},7\n{level},5\n"


@pytest.mark.parametrize("level", ["-999", "-9.0", "NULL", "#N/A", "n/a", "?", "Unknown", "9999"])
def test_a_stray_code_is_no_level_and_many_are_refused_until_declared(tmp_path, level):
    levels, warnings = blup(tmp_path, records_with(level))
    assert levels == ["11", "12"] and f"{level} looks like a code for no level (first on line 6)" in warnings
    assert level in blup(tmp_path, records_with(level), "allow=codes_as_levels")[0]
    many = records_with(level) + "".join(f"{level},{n}\n" for n in range(8))
    with pytest.raises(InputError, match="10 of 14, too many") as refusal:
        blup(tmp_path, many)
    codes = re.search(r"data.missing_levels to (\[.*?\])", str(refusal.value))[1]
    assert blup(tmp_path, many + "NA,4\n,5\n", f"data.missing_levels={codes}") == (["11", "12"], "")


def test_a_declared_code_is_no_level_unless_the_classes_have_their_own(tmp_path):
    many = records_with("77") + "".join(f"77,{n}\n" for n in range(20))
    assert blup(tmp_path, many, "data.missing=77")[0] == ["11", "12"]
    assert blup(tmp_path, many, "data.missing=77", "data.missing_levels=NA")[0] == ["11", "12", "77"]


def test_an_empty_cell_that_a_list_of_codes_leaves_out_is_named(tmp_path):
    assert "an empty cell looks like a code" in blup(tmp_path, records_with(""), "data.missing_levels=x")[1]


@pytest.mark.parametrize("level", ["0", "none", "-1", "-", "99", "nil"])
def test_ordinary_levels_draw_no_warning(tmp_path, level):
    levels, warnings = blup(tmp_path, records_with(level))
    assert level in levels and not warnings


@pytest.mark.parametrize("column", ["ewe", "Sow ID", "dam", "foster_dam", "mareNo", "mgs"])
def test_0_is_an_unknown_parent_under_any_usual_name(tmp_path, column):
    assert blup(tmp_path, records_with("0", column), term=column) == (["11", "12"], "")
    kept = blup(tmp_path, records_with("0", column), "data.missing_levels=['', NA, NaN, .]", term=column)
    assert kept == (["0", "11", "12"], "")


def test_0_stays_a_level_of_what_only_describes_a_parent(tmp_path):
    assert blup(tmp_path, records_with("0", "dam_parity"), term="dam_parity") == (["0", "11", "12"], "")


def test_parents_that_may_be_counted_from_0_draw_a_warning(tmp_path):
    assert "0 is taken as unknown" in blup(tmp_path, "ram,y\n0,1\n1,2\n2,4\n", term="ram")[1]


def test_an_unknown_parent_in_a_fixed_class_is_named(tmp_path):
    records = "litter,ram,y\na,0,1\na,R1,2\nb,R1,4\nb,0,3\n"
    assert (
        "column ram: 0 looks like a code for no level (first on line 2). It is used"
        in blup(tmp_path, records, "fixed=ram")[1]
    )
    assert not blup(tmp_path, records.replace("R1", "1"), "fixed=ram")[1]


@pytest.mark.parametrize(
    ("level", "message"), [("011", "011 differs from 11 only in leading zeros"), ("#b2", "read as data")]
)
def test_doubtful_levels_are_kept_and_named(tmp_path, level, message):
    levels, warnings = blup(tmp_path, records_with(level))
    assert level in levels and message in warnings


def test_a_formula_as_a_level_and_a_dam_in_two_spellings_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"would run =1\+1"):
        blup(tmp_path, records_with("=1+1"))
    with pytest.raises(InputError, match="011 differs from 11"):
        blup(tmp_path, records_with("011", "ewe"), term="ewe")


@pytest.mark.parametrize("use", ["traits=x", "fixed={covariate: x}", "data.weight=x"])
def test_a_wild_value_is_named_in_any_numeric_column(tmp_path, use):
    records = "litter,y,x\n" + "".join(f"L{n % 2},{n},{x}\n" for n, x in enumerate([251, 263, 2470, 232, 240, 236]))
    assert "column x: 2470 is on line 4" in blup(tmp_path, records, use)[1]


def test_ids_meet_the_pedigree_as_whole_numbers_and_other_spellings_are_named(tmp_path):
    (tmp_path / "p").write_text("1 0 0\n2 0 0\nA3 1 2\n")
    related = [f"pedigree={tmp_path}/p", "random.g.relationship=pedigree"]
    assert blup(tmp_path, "id,y\n1.0,4\n2.0,5\n,6\n", *related, term="id") == (["1", "2", "A3"], "")
    with pytest.raises(InputError, match="a 3 differs from A3"):
        blup(tmp_path, "id,y\n1,4\na 3,5\n", *related, term="id")


def test_unknown_may_be_one_of_the_few_levels_of_a_fixed_class(tmp_path):
    assert not blup(tmp_path, "litter,sex,y\na,M,1\na,UNK,2\nb,UNK,4\nb,M,3\n", "fixed=sex")[1]


GENETIC = {"terms": "animal", "relationship": "pedigree", "covariance": 1}
ANIMAL_MODEL = {"traits": "p", "fixed": ["sex"], "random": {"g": GENETIC}, "residual": 1}


def warnings_of(case, *overrides):
    return " ".join(run_blup(case.parameters(ANIMAL_MODEL, *overrides)).summary["warnings"])


def test_an_interaction_is_offered_its_key(case):
    assert not warnings_of(case)
    with pytest.raises(InputError, match=r"write \{class: \[herd, sex\]\}"):
        warnings_of(case, "fixed=['herd:sex']")


def test_a_trait_in_words_is_offered_categories(case):
    case.records["p"] = ["easy", "hard"] * (len(case.records) // 2)
    case.save_records()
    with pytest.raises(InputError, match=r"'easy' is not a number.*give the trait 'type: ordinal'"):
        warnings_of(case)


def test_keys_without_effect_are_noted(case, caplog):
    caplog.set_level("INFO", "vcest")
    warnings_of(case, "random.g.relationship=genomic", "genotypes.blend=0")
    assert "blend_genomic" not in caplog.text and "outlier_limit" not in caplog.text
    warnings_of(case, "random.g.relationship=genomic", "genotypes.blend=0.1", "blup.outlier_limit=3")
    assert "G is neither tuned nor blended" in caplog.text
    assert "blup.outlier_limit needs blup.residuals" in caplog.text
