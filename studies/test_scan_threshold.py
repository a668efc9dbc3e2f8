"""Under the null model, the bootstrap's 5% threshold should reject about 5% of scans."""

import numpy as np
import pytest
from cases import make_case
from textbook import tabular_a

from vcest import run_scan


@pytest.mark.parametrize("polygenic", [False, True])
def test_rejection_rate(tmp_path, polygenic):
    case = make_case(tmp_path, 1, animals=150, records=150, genotyped=150, markers=60)
    rng = np.random.default_rng(2)
    root = np.linalg.cholesky(tabular_a(case.parent))
    animals = [case.ids.index(name) for name in case.records.animal]
    random = {"polygenic": {"terms": ["animal"], "relationship": "pedigree"}} if polygenic else {}
    rejected = 0
    scans = 300
    for seed in range(scans):
        case.records["p"] = (root @ rng.normal(size=150))[animals] * 0.7 * polygenic + rng.normal(size=150)
        case.save_records()
        scan = {"class": "animal", "window": 10, "bootstrap": 39, "seed": seed, "plot": False}
        table = run_scan(case.parameters({"traits": ["p"], "fixed": ["herd"], "random": random, "scan": scan})).tables[
            "scan"
        ]
        rejected += table.adjusted_p_value.min() <= 0.05
    print(
        f"\n{'with' if polygenic else 'without'} a polygenic background: {rejected} of {scans} scans rejected", end=""
    )
    assert 0.02 < rejected / scans < 0.085
