"""200 small, awkward fits against a general optimiser on the dense likelihood."""

import logging
from collections import Counter

import numpy as np
from cases import make_case
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from textbook import Textbook, gene_flow

from vcest import run_reml

KINDS = [
    "null trait",
    "correlation near 1",
    "few records",
    "bad start",
    "no residual",
    "maternal",
    "reduced rank",
    "units",
]


def awkward(folder, seed):
    """A case, its parameters, and the traits' units."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    records = int(rng.integers(14, 25) if kind == "few records" else rng.integers(40, 70))
    case = make_case(folder, seed, animals=45, records=records, genotyped=25, markers=80)
    t = int(rng.integers(1, 4))
    if kind in ("correlation near 1", "reduced rank", "units"):
        t = max(t, 2)
    if kind in ("maternal", "few records"):
        t = min(t, 2)
    u = gene_flow(case.parent) @ rng.normal(size=(len(case.ids), t)) * 0.8
    if kind == "null trait":
        u[:, 0] = 0
    if kind in ("correlation near 1", "reduced rank"):
        u = u[:, :1] + (0.05 if kind == "correlation near 1" else 0.5) * u
    if kind == "no residual":
        case.records = case.records.drop_duplicates("animal")
    y = u[[case.ids.index(name) for name in case.records.animal]]
    y += rng.normal(size=y.shape) * (0.02 if kind == "no residual" else 1)
    y[:, 1:][rng.random(y[:, 1:].shape) < 0.15 * (seed // 8 % 2)] = np.nan
    traits = list("abc")[:t]
    units = 10.0 ** np.linspace(-3, 3, t) if kind == "units" else np.ones(t)
    case.records[traits] = y * units
    case.save_records()
    group = {
        "terms": ["animal", "dam"] if kind == "maternal" else ["animal"],
        "relationship": ["pedigree", "single_step"][seed // 16 % 2],
    }
    keys = {"traits": traits, "fixed": ["sex"], "random": {"genetic": group}, "residual": {}}
    if kind in ("bad start", "units"):
        for matrix in (group, keys["residual"]):
            matrix["covariance"] = (np.eye(t) * (1 if kind == "units" else 10 ** rng.uniform(-4, 4))).tolist()
    if kind == "reduced rank":
        group["structure"] = {"rank": t - 1}
    case.records[traits] = y
    return kind, case, keys | {"reml": {"engine": ["auto", "sparse", "dense"][seed % 3]}}, units


def dense_optimum(book, shapes, rng):
    """The best of several L-BFGS runs on the matrices' roots; infinite if V goes singular: no maximum."""
    units = [[np.eye(k)[[i]].T * np.eye(k)[j] for i in range(k) for j in range(k)] for k, _ in shapes]
    zeros = [np.zeros((k, k)) for k, _ in shapes]
    parts = [
        np.array([book.v([*zeros[:n], unit, *zeros[n + 1 :]]) for unit in of_matrix])
        for n, of_matrix in enumerate(units)
    ]
    contrasts = np.linalg.svd(book.x)[0][:, book.x.shape[1] :]
    parts = [contrasts.T @ part @ contrasts for part in parts]
    y = contrasts.T @ book.y
    constant = len(y) * np.log(2 * np.pi) + np.linalg.slogdet(book.x.T @ book.x)[1]
    ends = np.cumsum([k * r for k, r in shapes])

    def variance(z):
        roots = [piece.reshape(shape) for piece, shape in zip(np.split(z, ends[:-1]), shapes)]
        return roots, sum(np.tensordot((root @ root.T).ravel(), part, 1) for root, part in zip(roots, parts))

    def objective(z):
        roots, v = variance(z)
        factor = cho_factor(v + 1e-10 * np.eye(len(v)))
        inverse = cho_solve(factor, np.eye(len(v)))
        py = inverse @ y
        gradients = [
            np.tensordot(part, inverse - np.outer(py, py)).reshape(len(root), -1) @ root
            for root, part in zip(roots, parts)
        ]
        return (constant + y @ py) / 2 + np.log(factor[0].diagonal()).sum(), np.concatenate(
            [s.ravel() for s in gradients]
        )

    starts = [
        np.concatenate([(0.7 * np.eye(*shape) + spread * rng.normal(size=shape)).ravel() for shape in shapes])
        for spread in (0.05, 0.3, 0.3)
    ]
    options = {"ftol": 1e-13, "maxiter": 1000}
    best = min(
        (minimize(objective, z, jac=True, method="L-BFGS-B", options=options) for z in starts), key=lambda r: r.fun
    )
    return -best.fun if np.linalg.eigvalsh(variance(best.x)[1])[0] > 1e-7 else np.inf


def test_no_fit_fails_or_falls_short(tmp_path_factory):
    logging.getLogger("vcest").setLevel(logging.ERROR)
    faults = []
    gaps = []
    iterations = []
    boundaries = Counter()
    unbounded = 0
    for seed in range(200):
        kind, case, keys, units = awkward(tmp_path_factory.mktemp("fit"), seed)
        summary = run_reml(case.parameters(keys)).summary
        book = Textbook(case, keys)
        t = len(units)
        k = t * len(keys["random"]["genetic"]["terms"])
        best = dense_optimum(book, [(k, k - (kind == "reduced rank")), (t, t)], np.random.default_rng(seed))
        best -= (np.bincount(book.trait) - book.x.shape[1] // t) @ np.log(units)
        if best == np.inf and any("residual is on the boundary" in warning for warning in summary["warnings"]):
            best = summary["log_likelihood"]
            unbounded = unbounded + 1
        gaps.append(best - summary["log_likelihood"])
        iterations.append(summary["iterations"])
        boundaries[any("boundary" in warning for warning in summary["warnings"])] += 1
        if summary["status"] != "ok" or gaps[-1] > 1e-3:
            faults.append((seed, kind, t, summary["method"], summary["status"], iterations[-1], round(gaps[-1], 4)))
    print(
        f"\n{boundaries[True]} of 200 on a boundary; worst gap {max(gaps):.1e}; iterations: median "
        f"{np.median(iterations):.0f}, most {max(iterations)}"
    )
    print(f"{unbounded} have a likelihood without a maximum, and end on the boundary of the residual")
    assert not faults, "\n".join(map(str, faults))
