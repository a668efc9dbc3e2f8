"""Messages about a BLUPF90 file say what the keys in them are called there."""

import pytest
from renum import RENUM

from vcest import InputError, run_check
from vcest.params.blupf90 import glossary
from vcest.params.blupf90.glossary import glossed
from vcest.params.blupf90.options import KNOWN


def test_the_glossary_has_only_keys_and_options_that_exist():
    assert all(map(glossary._is_key, [*glossary._OPTIONS, *glossary._RENUM_KEYWORDS]))
    assert {option.split(",")[0] for option in glossary._OPTIONS.values()} <= KNOWN


@pytest.mark.parametrize(
    ("message", "is_application", "added"),
    [
        ("Set pedigree.skip.", False, " With a BLUPF90 file, pedigree.skip is SKIP_HEADER after FILE."),
        ("Set pedigree.skip.", True, " With a BLUPF90 file, write --set pedigree.skip=VALUE on the command line."),
        ("Set traits.2.levels.", True, " With a BLUPF90 file, traits.2.levels is OPTION cat."),
        ("herd/data.weight, line 2: see pedigree.txt.", False, ""),
        ("model.par: reml.engine: this is wrong.", False, ""),
    ],
)
def test_what_is_added(message, is_application, added):
    once = glossed(message, is_application)
    assert once == message + added
    assert glossed(once, is_application) == once


def test_a_refused_option_is_named_with_its_line(load):
    with pytest.raises(InputError, match=r"line 34: genotypes.min_maf: .* genotypes.min_maf is OPTION minfreq"):
        load(RENUM + "OPTION SNP_file snp\nOPTION minfreq 5")


def test_a_header_in_the_data_leads_to_skip_header(case, load):
    data = case.folder / "data.txt"
    data.write_text("animal dam herd sex age a b\n" + data.read_text())
    with pytest.raises(
        InputError,
        match=r"line 1, column 6: 'a' is not a number.*data.missing.*data.skip is SKIP_HEADER after DATAFILE",
    ):
        run_check(load(RENUM))
    assert run_check(load(RENUM.replace("TRAITS", "SKIP_HEADER\n1\nTRAITS"))).converged


def test_warnings_get_the_keyword_too(case, load):
    pedigree = case.folder / "ped.txt"
    pedigree.write_text("animal sire dam group year\n" + pedigree.read_text())
    assert "pedigree.skip is SKIP_HEADER after FILE" in "".join(run_check(load(RENUM)).summary["warnings"])
