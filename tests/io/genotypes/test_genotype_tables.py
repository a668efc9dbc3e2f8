"""Tables with a row for each animal: their layouts and codings."""

import re

import numpy as np
import pytest
from genotype_files import dosages_of, read_text
from numpy.testing import assert_array_equal

from vcest import InputError

DOSAGES = [[0, 1, 2], [1, 1, 0], [2, np.nan, 1], [1, 2, 1]]
PLAIN = "a 0 1 2|b 1 1 0|c 2 NA 1|d 1 2 1"
NUMBERED_ALLELES = "a 1 1 1 2 2 2|b 2 1 1 2 1 1|c 2 2 0 0 1 2|d 1 2 2 2 2 1"
LETTERS = "a A A C T G G|b G A C T A A|c G G 0 0 A G|d A G T T G A"
NAMES = ["s1", "s2", "s3"]
NUMBERS = ["1", "2", "3"]


def read(folder, rows, **keys):
    return read_text(folder, rows.replace("|", "\n").replace("¦", "|") + "\n", **keys)


@pytest.mark.parametrize(
    ("rows", "markers"),
    [
        (PLAIN, NUMBERS),
        (f"id s1 s2 s3|{PLAIN}", NAMES),
        (f"Chip of 2024||id s1 s2 s3|{PLAIN}".replace(" ", ",").replace(",of,", " of "), NAMES),
        (f"tag 40011 40057 40093|{PLAIN}", ["40011", "40057", "40093"]),
        (f"id 0 1 2|{PLAIN}", ["0", "1", "2"]),
        (f"id A B C|{PLAIN}", ["A", "B", "C"]),
        (f"s1 s2 s3|{PLAIN}", NAMES),
        (f"101 102 103|{PLAIN}", ["101", "102", "103"]),
        (f'"" s1 s2 s3|{PLAIN}'.replace(" ", ","), NAMES),
        ('"id" "s1" "s2" "s3"|"1" "a" 0 1 2|"2" "b" 1 1 0|"3" "c" 2 NA 1|"4" "d" 1 2 1', NAMES),
        (",id,s1,s2,s3|0,a,0,1,2|1,b,1,1,0|2,c,2,,1|3,d,1,2,1", NAMES),
        ("FID IID s1 s2 s3|f a 0 1 2|f b 1 1 0|f c 2 NA 1|f d 1 2 1", NAMES),
        ("id s1 s2 s3|a -1 0 1|b 0 0 -1|c 1 NA 0|d 0 1 0", NAMES),
        ("a -1 0 1|b 0 0 -1|c 1 NA 0|d 0 1 0", NUMBERS),
        ("id s1 s2 s3|a AA CT GG|b GA CT AA|c GG -- AG|d AG TT GA", NAMES),
        ("a AA CT GG|b GA CT AA|c GG NN AG|d ag TT GA", NUMBERS),
        ("id,s1,s2,s3|a,A/A,C/T,G/G|b,G/A,C/T,A/A|c,G/G,./.,A/G|d,A/G,T/T,G/A", NAMES),
        ("id,s1,s2,s3|a,A¦A,C¦T,G¦G|b,G¦A,C¦T,A¦A|c,G¦G,,A¦G|d,A¦G,T¦T,G¦A", NAMES),
        ("id s1 s2 s3|a AA AB BB|b AB AB AA|c BB NC AB|d AB BB AB", NAMES),
        ("id s1 s2 s3|a 0/0 0/1 1/1|b 1/0 0/1 0/0|c 1/1 ./. 0/1|d 0/1 1/1 0/1", NAMES),
        ("id s1 s2 s3|a 11 12 22|b 21 12 11|c 22 00 12|d 12 22 12", NAMES),
        ("a 11 12 22|b 21 12 11|c 22 00 12|d 12 22 12", NUMBERS),
        (f"id s1_1 s1_2 s2_1 s2_2 s3_1 s3_2|{NUMBERED_ALLELES}", NAMES),
        (f"id s1 s1.1 s2 s2.1 s3 s3.1|{NUMBERED_ALLELES}", NAMES),
        (f"id s1 s1 s2 s2 s3 s3|{NUMBERED_ALLELES}", NAMES),
        (f"id s1 s2 s3|{NUMBERED_ALLELES}", NAMES),
        (f"id s1  s2  s3|{NUMBERED_ALLELES}".replace(" ", ","), NAMES),
        (f"id s1a s1b s2a s2b s3a s3b|{LETTERS}", NAMES),
        (f"id Allele1 Allele2 Allele1 Allele2 Allele1 Allele2|{LETTERS}", NUMBERS),
        (LETTERS, NUMBERS),
        ("id s1 s2 s3|a A¦A C¦T G¦G|b G¦A C¦T A¦A|c G¦G .¦. A¦G|d A¦G T¦T G¦A", NAMES),
        ("a 0¦0 0¦1 1¦1|b 1¦0 0¦1 0¦0|c 1¦1 .¦. 0¦1|d 0¦1 1¦1 0¦1", NUMBERS),
        ("a,A A,C T,G G|b,G A,C T,A A|c,G G,0 0,A G|d,A G,T T,G A".replace(",", "\t"), NUMBERS),
        ("id s1 s1 s2 s2 s3 s3|" + re.sub(r"(\d)", r"\1.0", NUMBERED_ALLELES), NAMES),
        ("id s1_1 s1_2 s2_1 s2_2 s3_1 s3_2|a 0 0 0 1 1 1|b 1 0 0 1 0 0|c 1 1 NA NA 0 1|d 0 1 1 1 1 0", NAMES),
        (
            "FID IID PAT MAT SEX PHENOTYPE s1_A s1_HET s2_C s2_HET s3_G s3_HET|0 a 0 0 0 -9 0 0 1 1 2 0|"
            "0 b 0 0 0 -9 1 1 1 1 0 0|0 c 0 0 0 -9 2 0 NA NA 1 1|0 d 0 0 0 -9 1 1 2 0 1 1",
            NAMES,
        ),
    ],
)
def test_every_layout_and_coding_gives_the_same_calls(tmp_path, caplog, rows, markers):
    calls = read(tmp_path, rows)
    assert calls.ids.to_pylist() == list("abcd")
    assert calls.markers.to_pylist() == markers
    assert_array_equal(dosages_of(calls), DOSAGES)
    assert not caplog.text


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (NUMBERED_ALLELES, "look like alleles with two columns a marker.*genotypes.coding"),
        ("id s1 s2|a A C|b H C|c A T", "one letter each, but the header does not name the columns in pairs"),
        ("id s1 s2|a 0 4|b 3 1|c 2 2", "line 2: animal a has 4 at marker s2.*polyploid dosages"),
        ("id s1 s2|a AAAT AATT|b ATTT TTTT", "line 2: animal a at marker s1: 'AAAT' is a polyploid call"),
        ("id s1 s2|a 0 -1|b 2 1|c 1 0", "animal a has -1 at marker s2. Other calls are 2"),
        ("id s1 s2|a -0.4 1.6|b 0.6 -1.4", "These values are not dosages"),
        ("id s1 s2|a AA CC|b AG CT|c AT TT", "line 4: animal c at marker s1: 'T' is a third allele, beside A and G"),
        ("id s1 s2|a AA CC|b AG C|c GG TT", "line 3: animal b at marker s2: 'C' is not a call of two alleles"),
        ("rs# alleles chrom pos strand a b|s1 A/G 1 5 + AA AG|s2 C/T 1 9 + CC TT", "this is a HapMap file"),
        ("CHR SNP (C)M POS COUNTED ALT f_a f_b|1 s1 0 5 A G 0 1|1 s2 0 9 C T 2 1", "has a row for each marker"),
        ("snp a b c|s1 0 1 2|s2 1 1 0", "has a row for each marker"),
        ("id sex s1 s2|a 1 0 1|b 2 2 1", "the column 'sex' is no marker"),
        ("s1 s2 animal|0 1 a|1 2 b|0 0 c", "its first column holds calls"),
        ("id,s1,s2|a,0,1|,1,2", "line 3: the ID is missing"),
        ("snp animal call|s1 a 0|s1 b 2", "has a line for each call"),
        ("a 0 x 2|b 1 1 0", "line 1: animal a at marker 2: 'x' is not a number"),
    ],
)
def test_refusals_never_advise_to_list_a_call_as_missing(tmp_path, rows, message):
    with pytest.raises(InputError, match=message) as error:
        read(tmp_path, rows)
    assert "genotypes.missing" not in str(error.value)


def test_a_code_for_no_call_can_be_listed(tmp_path):
    rows = f"id s1 s2 s3|{PLAIN}"
    with pytest.raises(InputError, match=r"If 9 stands for no call, list it under genotypes\.missing"):
        read(tmp_path, rows.replace("NA", "9"))
    for code in ("9", "-1"):
        assert_array_equal(dosages_of(read(tmp_path, rows.replace("NA", code), missing=[code])), DOSAGES)


def test_the_key_settles_the_coding(tmp_path):
    assert_array_equal(dosages_of(read(tmp_path, NUMBERED_ALLELES, coding="allele_pairs")), DOSAGES)
    assert dosages_of(read(tmp_path, NUMBERED_ALLELES, coding="dosages"))[0].tolist() == [1, 1, 1, 2, 2, 2]
    assert dosages_of(read(tmp_path, "a 0 1|b 1 1", coding="centred")).tolist() == [[1, 2], [2, 2]]


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        (f"id u v w x y z|{NUMBERED_ALLELES}", {}, "the header names each column, so they are read as dosages"),
        ("a AA CC|b AG C-|c GG TT", {}, "line 2: animal b at marker 2: one allele is missing"),
    ],
)
def test_content_that_disagrees_with_the_reading_draws_a_warning(tmp_path, caplog, rows, keys, message):
    read(tmp_path, rows, **keys)
    assert message in caplog.text


@pytest.mark.parametrize(
    ("rows", "keys", "message", "coding"),
    [
        ("id s1_1 s1_2 s2_1 s2_2|a 0 1 2 1|b 2 0 1 1", {}, "names the columns in pairs", "dosages"),
        ("a -1 0 1|b 0 0 1", {"missing": ["-1"]}, "If the calls are coded -1/0/1, take -1 off that list", "dosages"),
        ("a -1" + " 0 1" * 20 + "|b 0" + " 1 0" * 20, {}, "only 1.2% of them are -1", "centred"),
    ],
)
def test_a_coding_in_doubt_is_refused_until_the_key_settles_it(tmp_path, caplog, rows, keys, message, coding):
    with pytest.raises(InputError, match=f"{message}.*{coding}"):
        read(tmp_path, rows, **keys)
    assert read(tmp_path, rows, coding=coding, **keys).ids.to_pylist() == ["a", "b"]
    assert not caplog.text


def test_the_coding_is_decided_over_the_whole_file(tmp_path, monkeypatch):
    monkeypatch.setattr("vcest.io.genotypes.tabular.numeric.number_blocks.__defaults__", (3,))
    assert dosages_of(read(tmp_path, "a 0 1 1|b 1 0 0|c -1 0 1")).tolist() == [[1, 2, 2], [2, 1, 1], [0, 1, 2]]
    with pytest.raises(InputError, match="Other calls are 2"):
        read(tmp_path, "a -1 1 1|b 1 0 0|c 2 0 1")


@pytest.mark.parametrize("rows", ["id s1 s2|12.0 0 1|130.0 2 1", "12.0 01|130.0 21"])
def test_ids_written_as_decimals(tmp_path, rows):
    assert read(tmp_path, rows).ids.to_pylist() == ["12", "130"]
