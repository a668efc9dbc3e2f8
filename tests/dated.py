"""A single-step case whose records have years, for the commands around an evaluation."""

from cases import make_case
from textbook import keyed

KEYS = {
    "traits": ["p"],
    "fixed": ["herd"],
    "random": {"genetic": {"terms": ["animal"], "relationship": "single_step", "covariance": 1}},
    "residual": 1.2,
}


def dated_case(tmp_path):
    case = make_case(tmp_path, 2, animals=200, records=300, genotyped=60, markers=120)
    case.records["year"] = [2000 + case.ids.index(name) // 40 for name in case.records.animal]
    case.save_records()
    return case


def genetic(result):
    """The genetic solutions, by trait and level."""
    return keyed(result.tables["solutions"]).loc["genetic"].solution.droplevel(0)
