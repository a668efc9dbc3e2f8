"""Illumina's final reports."""

import numpy as np
import pytest
from genotype_files import allele_pairs, dosages_of, random_dosages, read_text
from numpy.testing import assert_array_equal

from vcest import InputError
from vcest.io.genotypes import pieces

IDS, DOSAGE = random_dosages(1, 11, 14, missing=0.1)
HEADER = "[Header]\nGSGT Version\t2.0.4\nContent\t\tchip.bpm\nNum SNPs\t14\nTotal SNPs\t20\nNum Samples\t11\n[Data]\n"


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 301)


def standard_lines(coding="AB", by_marker=False):
    pairs = allele_pairs(DOSAGE, counted="B" if coding == "AB" else "G", missing="-")
    places = sorted(np.ndindex(DOSAGE.shape), key=lambda place: place[int(by_marker)])
    return [
        f"SNP Name\tSample ID\tAllele1 - Design\tAllele2 - Design\tAllele1 - {coding}\tAllele2 - {coding}"
        "\tChr\tGC Score",
        *(f"m{k}\t{IDS[i]}\tT\tT\t{pairs[i, k, 0]}\t{pairs[i, k, 1]}\t{1 + k // 7}\t0.9" for i, k in places),
    ]


def matrix_lines(score=""):
    pairs = allele_pairs(DOSAGE, counted="B", missing="-").transpose(1, 0, 2)
    rows = ([f"m{k}", *(first + second + score for first, second in row)] for k, row in enumerate(pairs))
    return ["\t".join(row) for row in [["", *IDS], *rows]]


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "\n".join(standard_lines()),
        (HEADER + "\n".join(standard_lines("Top"))).replace("\t", ",").replace("\n", "\r\n"),
        "Lab report\n" + "\n".join(standard_lines("Forward", by_marker=True)),
        HEADER + "\n".join(matrix_lines()),
        (HEADER + "\n".join(matrix_lines("|0.87"))).replace("\t", " "),
    ],
    ids=["ab", "top", "forward", "matrix", "matrix_with_scores"],
)
def test_each_form_gives_the_same_calls(tmp_path, caplog, text):
    calls = read_text(tmp_path, text)
    assert calls.ids.to_pylist() == IDS
    assert calls.markers.to_pylist() == [f"m{k}" for k in range(14)]
    assert_array_equal(dosages_of(calls), DOSAGE)
    assert calls.chromosomes[13].as_py() == ("2" if "Chr" in text else None)
    assert not caplog.text


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (standard_lines()[:-14], "declares 11 samples, but it holds 10"),
        (standard_lines()[:-3], "have no line for 1 animal, and are taken as missing calls: A10"),
        (matrix_lines()[:-1], "declares 14 markers, but it holds 13"),
    ],
)
def test_a_report_that_is_cut_short_draws_a_warning(tmp_path, caplog, lines, message):
    read_text(tmp_path, HEADER + "\n".join(lines))
    assert message in caplog.text


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (
            standard_lines() + standard_lines()[1:2],
            "line 163: animal A0 at marker m0: this call is given a second time",
        ),
        ([*standard_lines(), "m0\tA11"], "line 163: this line does not fill"),
        (["SNP Name\tSample ID\tX\tY", "m0\ta\t0.1\t0.9"], "line 8: no two columns hold the alleles"),
        (["\ta\tb\ta", "m0\tAA\tAB\tBB"], "the sample a appears twice"),
        (["SNP Name,Sample ID,Allele1,Allele2", "m0,a\tb,A,A"], "is empty, or holds a tab"),
        ([], "no calls under"),
    ],
)
def test_refusals(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, HEADER + "\n".join(lines))
