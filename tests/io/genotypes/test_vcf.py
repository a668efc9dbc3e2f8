"""VCF and BCF files: ploidy, stray lines, joined files and compression."""

import cyvcf2
import numpy as np
import pyarrow as pa
import pytest
from genotype_files import dosages_of, read_text
from numpy.testing import assert_allclose

from vcest import InputError
from vcest.io.genotypes.formats import read_genotypes

HEADER = """##fileformat=VCFv4.2
##contig=<ID=X>
##FORMAT=<ID=GT,Number=1,Type=String,Description="">
##FORMAT=<ID=DS,Number=1,Type=Float,Description="">
#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b c
"""


def read(folder, samples):
    text = HEADER + f"X 1 m0 C A . . . {samples}\n"
    return read_text(folder, text.replace(" ", "\t"), "chip.vcf")


@pytest.mark.parametrize(
    ("samples", "expected"),
    [
        ("GT 1 0/1 .", [2, 1, np.nan]),
        ("GT:DS 1:0.9 0/1:0.9 0:0.1", [1.8, 0.9, 0.2]),
        ("GT:DS 1:1 .:0.5 0:.", [2, 1, 0]),
        ("GT:DS 1:1.9 0/1:0.9 0:0.1", [1.9, 0.9, 0.1]),
        ("GT:DS .:0.6 0/1:0.9 1/1:2", [0.6, 0.9, 2]),
    ],
)
def test_a_haploid_allele_counts_twice(tmp_path, samples, expected):
    assert_allclose(dosages_of(read(tmp_path, samples))[:, 0], expected, atol=1e-6)


@pytest.mark.parametrize("samples", ["GT 0/1 0/0/1/1 0/0", "DS 1 3.2 0"])
def test_polyploids_are_named(tmp_path, samples):
    with pytest.raises(InputError, match=r"animal b has .* at marker m0.*for polyploids"):
        read(tmp_path, samples)


FIRST = "X 1 m0 C A . . . GT 0/0 0/1 1/1\n"
SECOND = "7 2 m1 C A . low AF=0.1 GT:DS:GQ 1/1:1.5:9 0/1:1:9 ./.:.:.\n"  # with a contig and keys that are not declared
BOTH = [[0, 1.5], [1, 1], [2, np.nan]]


@pytest.mark.parametrize(
    "text",
    [
        HEADER + FIRST + SECOND + "\n",
        HEADER + "\n" + FIRST + " \n" + SECOND.rstrip(),
        "\ufeff" + (HEADER + FIRST + SECOND + "\n").replace("\n", "\r\n"),
        HEADER + FIRST + HEADER + SECOND,
    ],
    ids=["blank_last", "blank_inside", "windows", "joined"],
)
def test_stray_lines_change_nothing_and_htslib_is_silent(tmp_path, capfd, text):
    assert_allclose(dosages_of(read_text(tmp_path, text.replace(" ", "\t"), "chip.vcf")), BOTH)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + FIRST + HEADER.replace("a b c", "b a c") + SECOND, "line 11: another VCF file begins here"),
        (2 * (HEADER + FIRST), "line 12: the marker X 1 m0 C A is in two of the joined files"),
        (HEADER + FIRST[:-5], "line 6: 11 cells, but the line #CHROM has 12"),
        (HEADER + FIRST.rstrip() + " 0/0", "line 6: 13 cells"),
        (HEADER + FIRST[:-2], "line 6: a position, call or dosage cannot be read"),
        (FIRST, "line 1: a VCF file needs the line #CHROM"),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, text.replace(" ", "\t"), "chip.vcf")


def test_zstd_is_read(tmp_path):
    content = (HEADER + FIRST + SECOND).replace(" ", "\t").encode()
    (tmp_path / "chip.vcf.zst").write_bytes(pa.compress(content, "zstd", asbytes=True))
    assert_allclose(dosages_of(read_genotypes(tmp_path / "chip.vcf.zst")), BOTH)


@pytest.mark.parametrize(("name", "mode"), [("chip.vcf.gz", "wz"), ("chip.bcf", "wb")])
def test_bgzf_needs_its_closing_block(tmp_path, name, mode):
    lines = HEADER + FIRST + "X 2 m1 C A . . . GT:DS 1/1:1.5 0/1:1 ./.:.\n"
    (tmp_path / "plain.vcf").write_text(lines.replace(" ", "\t"))
    reader = cyvcf2.VCF(tmp_path / "plain.vcf")
    writer = cyvcf2.Writer(tmp_path / name, reader, mode)
    for variant in reader:
        writer.write_record(variant)
    writer.close()
    assert_allclose(dosages_of(read_genotypes(tmp_path / name)), BOTH)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(whole + whole)
    with pytest.raises(InputError, match=r"joined files|not a whole VCF"):
        read_genotypes(tmp_path / name)
    (tmp_path / name).write_bytes(whole[:-28])
    with pytest.raises(InputError, match="cut short, since it lacks BGZF's closing block"):
        read_genotypes(tmp_path / name)
