"""The hashed search for duplicate samples, against the comparison of all pairs."""

import numpy as np
import pytest
from cases import write_plink

from vcest.genomic import duplicates
from vcest.genomic.duplicates import MISS_PROBABILITY, PARTNERS, Panel, find_duplicates, plan_search
from vcest.genomic.planes import bit_planes
from vcest.io.genotypes.bed import read_bed
from vcest.runtime import ranks


def panel_of(folder, dosage):
    write_plink(folder / "chip.bed", range(len(dosage)), dosage)
    packed = read_bed(folder / "chip.bed").packed
    rows = np.arange(dosage.shape[1])
    return Panel(packed, rows, bit_planes(packed, rows))


def all_pairs(dosage, usable, limit):
    called = np.isfinite(dosage).astype(np.float32)
    both = (called @ called.T).astype(float)
    alike = sum(indicator @ indicator.T for indicator in ((dosage == k).astype(np.float32) for k in range(3)))
    same = (both >= 100) & ((both - alike) / np.maximum(both, 1) <= limit) & usable & usable[:, None]
    return [[i, j] for i in range(len(dosage)) for j in np.flatnonzero(same[i, :i])[:PARTNERS]]


def samples(animals, markers, limit, missing):
    """With copies that differ by about the limit, a large clone, and some animals with few calls."""
    rng = np.random.default_rng(animals)
    dosage = rng.binomial(2, rng.uniform(0.05, 0.95, markers), (animals, markers)).astype(float)
    for copy, original in rng.permutation(animals)[: 2 * (animals // 8)].reshape(-1, 2):
        dosage[copy] = dosage[original]
        wrong = rng.choice(markers, rng.integers(int(1.5 * limit * markers) + 2), replace=False)
        dosage[copy, wrong] = (dosage[copy, wrong] + 1) % 3
    dosage[rng.choice(animals, animals // 10)] = dosage[3]
    missing_rates = np.where(rng.random(animals) < 0.03, 0.5, missing)
    dosage[rng.random(dosage.shape) < missing_rates[:, None]] = np.nan
    return dosage, rng.random(animals) < 0.95


@pytest.mark.parametrize(
    ("animals", "markers", "limit", "missing", "hashes"),
    [
        (1001, 700, 0.01, 0.01, True),
        (1000, 130, 0.0, 0.0, True),
        (1502, 600, 0.03, 0.05, True),
        (41, 2100, 0.01, 0.02, False),
        (400, 300, 0.3, 0.1, False),
    ],
)
def test_the_search_finds_what_all_pairs_do(tmp_path, animals, markers, limit, missing, hashes):
    dosage, usable = samples(animals, markers, limit, missing)
    panel = panel_of(tmp_path, dosage)
    expected = all_pairs(dosage, usable, limit)
    assert len(expected) > animals // 20
    assert find_duplicates(panel, usable, limit).tolist() == expected
    plan = plan_search(panel, usable, limit)
    assert (len(plan.hashed) > 0.9 * usable.sum()) == hashes
    if hashes:
        mismatch = limit + 2 * np.isnan(dosage[plan.hashed]).mean(1).max()
        bands, length = plan.bands.shape
        assert (1 - (1 - mismatch) ** length) ** bands <= MISS_PROBABILITY


def test_processes_share_the_work_and_get_the_same_pairs(tmp_path, monkeypatch):
    dosage, usable = samples(1001, 300, 0.01, 0.01)
    panel = panel_of(tmp_path, dosage)
    parts = []
    monkeypatch.setattr(duplicates, "thread_count", lambda: 2)
    monkeypatch.setattr(ranks, "gathered", lambda part: parts.append(part) or parts)
    for rank in range(3):
        monkeypatch.setattr(ranks, "share", lambda total, rank=rank: slice(total * rank // 3, total * (rank + 1) // 3))
        pairs = find_duplicates(panel, usable, 0.01).tolist()
        assert (pairs == all_pairs(dosage, usable, 0.01)) == (rank == 2)
