"""The usual slips in a BLUPF90 parameter file, and what is said of each."""

import pytest
from renum import RENUM, application

from vcest import InputError, run_blup, run_renumber

EFFECTS = ["2 3 cross", "3 50 cross"]


def test_a_complete_file_draws_no_warning(load):
    assert load(RENUM).warnings == []


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        (
            "VARIANCES_PE",
            "VARIANCES",
            "line 32: this effect has (CO)VARIANCES twice. This one holds, and the one on line 29",
        ),
        ("VARIANCES_PE", "VARIANCES", "or call it (CO)VARIANCES_PE"),
        ("PED_DEPTH\n", "PED_DEPTH\n 2\nPED_DEPTH\n", "line 28: this effect has PED_DEPTH twice"),
        ("3 cross alpha\n", "3 cross alpha\nRANDOM\ndiagonal\nFILE\nped.txt\n", "line 18: FILE has no effect"),
    ],
)
def test_what_is_passed_over_is_named(load, old, new, warning):
    assert any(warning in given for given in load(RENUM.replace(old, new)).warnings)


def test_a_blank_file_under_a_diagonal_effect_is_usual(load):
    diagonal = "3 cross alpha\nRANDOM\ndiagonal\nFILE\n\n(CO)VARIANCES\n1 0\n0 1\n"
    assert load(RENUM.replace("3 cross alpha\n", diagonal)).warnings == []


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 9 3 cross", " 9 cross", "line 14: this line has 1 column for 2 traits. Give one for each"),
        (" 0 5 cov\n", " 0 5 cov\n 0 4 cov\n", "line 17: expected a keyword.*one line of values too many"),
        ("COMBINE", "combine", "line 1: expected a keyword.*Did you mean 'COMBINE'"),
        ("PED_DEPTH", "UPG_TYPE\nyob\n1991\nPED_DEPTH", "UPG_TYPE yob needs the birth year's column as item 5"),
        ("PED_DEPTH", "UPG_TYPE\ngroup\nPED_DEPTH", "UPG_TYPE group needs the group's column as item 6"),
        ("PED_DEPTH", "UPG_TYPE\ninternal\nPED_DEPTH", "UPG_TYPE internal is not supported"),
    ],
)
def test_refusals_of_a_renum_file(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(RENUM.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("EFFECTS\n2", "EFFECTS\n1", "line 12: NUMBER_OF_EFFECTS is 1, but more effects follow"),
        ("EFFECTS\n2", "EFFECTS\n3", "line 13: NUMBER_OF_EFFECTS is 3, but the effects end after 2"),
        (
            "2 3 cross",
            "2 cross",
            "line 12: an effect needs 1 column, one for each trait, and then its number of levels",
        ),
    ],
)
def test_refusals_of_an_application_file(load, old, new, message):
    with pytest.raises(InputError, match=message):
        load(application(EFFECTS, []).replace(old, new))


def warnings_for(case, load, records, text):
    (case.folder / "few.txt").write_text(records)
    head = "DATAFILE\nfew.txt\nTRAITS\n2\nRESIDUAL_VARIANCE\n1\nEFFECT\n"
    return "".join(run_renumber(load(head + text)).summary["warnings"])


def test_a_numbered_class_with_a_level_0(case, load):
    records = "0 5\n0 7\n0 0\n1 6\n1 9\n"
    assert "this class adds nothing to 2 records" in warnings_for(case, load, records, "1 cross numer\n")
    assert not warnings_for(case, load, records, "1 cross alpha\n")


def test_a_level_0_in_an_application_file_is_only_noted(case, load, caplog):
    caplog.set_level("INFO", "vcest")
    assert not run_renumber(load(application(EFFECTS[:1], []))).summary["warnings"]
    assert f"this class adds nothing to {(case.records.herd == 1).sum()} records" in caplog.text


def test_a_trait_of_zeros_and_ones(case, load):
    records = "a 0\na 1\nb 0\nb 1\nb 0\n"
    warning = warnings_for(case, load, records, "1 cross alpha\n")
    assert "0 means no value, which takes 3 records from trait 1" in warning and "OPTION missing" in warning
    assert not warnings_for(case, load, records, "1 cross alpha\nOPTION missing -9")
    assert "number the categories from 1" in warnings_for(case, load, records, "1 cross alpha\nOPTION cat 2")
    assert not warnings_for(case, load, records + "a 2\n", "1 cross alpha\nOPTION cat 2")


def test_letters_under_numer_and_accuracies_of_a_fixed_effect(load):
    with pytest.raises(InputError, match="take the levels as text, as BLUPF90's 'alpha' does"):
        run_blup(load(RENUM.replace("9 3 cross alpha", "4 4 cross numer")))
    with pytest.raises(InputError, match=r"line 33: .*store_accuracy takes the numbers of random effects.* are 3, 4"):
        run_blup(load(RENUM + "OPTION store_accuracy 1"))
