"""The test of whether G and A22 agree at all."""

import numpy as np
import pytest
from cases import drop_genes, write_plink

from vcest import InputError, load_parameters, run_make_g


def make_h(folder, shuffled=False, allow=(), **keys):
    """Pairs of half sibs whose sires have no genotypes, and a small breed without a pedigree."""
    rng = np.random.default_rng(1)
    parent = np.vstack([np.full((40, 2), -1), np.column_stack([np.arange(80) // 2, np.full(80, -1)])])
    large = drop_genes(rng, parent, 600)[40:]
    small = rng.binomial(2, rng.beta(0.3, 0.3, 600), (15, 600))
    ids = [f"a{k}" for k in range(95)]
    write_plink(folder / "chip.bed", rng.permutation(ids) if shuffled else ids, np.vstack([large, small]))
    (folder / "ped.txt").write_text("".join(f"a{k} {f's{k // 2}' if k < 80 else 0} 0\n" for k in range(95)))
    files = {"pedigree": folder / "ped.txt", "genotypes": {"file": folder / "chip.bed"} | keys, "allow": list(allow)}
    return run_make_g(load_parameters(files), ["Gblend"])


def test_a_second_breed_raises_no_doubt(tmp_path, caplog):
    assert len(make_h(tmp_path).matrices["Gblend"].ids) == 95
    assert not caplog.text


def test_shuffled_ids_are_refused(tmp_path, caplog):
    with pytest.raises(InputError, match=r"chip.bed: the genotypes disagree with the pedigree wholesale.*the order"):
        make_h(tmp_path, shuffled=True)
    make_h(tmp_path, shuffled=True, allow=["genotypes_out_of_order"])
    assert "It is allowed" in caplog.text


def test_a_least_correlation_takes_the_place_of_the_test(tmp_path, caplog):
    make_h(tmp_path, shuffled=True, min_correlation=-1)
    assert not caplog.text
    with pytest.raises(InputError, match=r"G and A22 correlate 0\.\d\d, below genotypes.min_correlation \(0.3\)"):
        make_h(tmp_path, min_correlation=0.3)
