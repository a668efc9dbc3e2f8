"""Ploidy in VCF files."""

import numpy as np
import pytest
from genotype_files import dosages_of, read_text
from numpy.testing import assert_allclose

from vcest import InputError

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
