"""The textbook's dense formulas, from a case's own arrays. Nothing here uses vcest."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import eval_legendre


def tabular_a(parent, gamma=None):
    """With ``gamma``, parents -1 - k are metafounders, which come last in the result."""
    n, k = len(parent), 0 if gamma is None else len(gamma)
    a = np.zeros((n + max(k, 1),) * 2)
    if k:
        a[n:, n:], parent = gamma, np.where(parent < 0, n - 1 - parent, parent)
    for i, (sire, dam) in enumerate(parent):
        a[i] = a[:, i] = (a[sire] + a[dam]) / 2
        a[i, i] = 1 + a[sire, dam] / 2
    return a[: n + k, : n + k]


def gene_flow(parent):
    passing = np.zeros((len(parent), len(parent) + 1))
    np.add.at(passing, (np.arange(len(parent))[:, None], parent), 0.5)
    return np.linalg.inv(np.eye(len(parent)) - passing[:, :-1])


def marker_design(dosage, method="vanraden1", dominance=False, frequency=None):
    p = np.nanmean(dosage, 0) / 2
    keep = np.minimum(p, 1 - p) >= 0.01
    dosage, p = dosage[:, keep], p[keep] if frequency is None else np.full(keep.sum(), frequency)
    z, variance = np.nan_to_num(dosage - 2 * p), 2 * p * (1 - p)
    if dominance:
        z = np.select(
            [dosage == 2, dosage == 1, dosage == 0], [-2 * (1 - p) ** 2 + 0 * z, variance + 0 * z, -2 * p**2 + 0 * z]
        )
        variance = variance**2
    return z / np.sqrt(variance * len(p) if method == "vanraden2" else variance.sum())


def tuned(g, a22, tune="means", blend=0.05):
    off, gap = ~np.eye(len(g), dtype=bool), a22.mean() - g.mean()
    slope = (a22.diagonal().mean() - a22[off].mean()) / (g.diagonal().mean() - g[off].mean())
    forms = {
        "means": slope * (g - g[off].mean()) + a22[off].mean(),
        "shift": g + gap,
        "fst": (1 - gap / 2) * g + gap,
        "none": g,
    }
    return (1 - blend) * forms[tune] + blend * a22


def with_apy(g, core):
    projected = g[:, core] @ np.linalg.solve(g[np.ix_(core, core)], g[core])
    return projected + np.diag((g - projected).diagonal())


def as_term(term):
    term = {"class": term} if isinstance(term, str) else term
    classes = term.get("class", [])
    return term | {"class": [classes] if isinstance(classes, str) else classes}


class Textbook:
    def __init__(self, case, keys):
        self.case, self.keys, self.traits = case, keys, keys["traits"]
        records = case.records
        if any(group.get("relationship") == "genomic" for group in keys["random"].values()):
            records = records[records.animal.isin(np.array(case.ids)[case.genotyped])]
        self.records = records.reset_index(drop=True)
        self.row, self.trait = np.nonzero(self.records[self.traits].notna().to_numpy())
        self.y = self.records[self.traits].to_numpy()[self.row, self.trait]
        fixed = [as_term(term) for term in keys.get("fixed", [])]
        plain = {trait for term in fixed if "covariate" not in term for trait in term.get("traits", self.traits)}
        if len(plain) < len(self.traits):
            fixed.insert(
                0, {"class": [], "name": "mean", "traits": [trait for trait in self.traits if trait not in plain]}
            )
        self.fixed = [part for term in fixed for part in self._parts(term, None)]
        self.groups = {name: self._group(group) for name, group in keys["random"].items()}
        columns = [z for _, _, _, z in self.fixed] + [
            z @ g["q"] for g in self.groups.values() for _, _, _, z in g["parts"]
        ]
        self.whole_x = np.hstack(columns)
        self.kept = []
        for column in range(self.whole_x.shape[1]):
            if np.linalg.matrix_rank(self.whole_x[:, [*self.kept, column]]) > len(self.kept):
                self.kept.append(column)
        self.x = self.whole_x[:, self.kept]

    def _parts(self, term, ids):
        """(name, trait, levels, design) for each component."""
        table = self.records.iloc[self.row]
        level = (
            table[term["class"]].astype(str).agg(":".join, axis=1) if term["class"] else pd.Series(["-"] * len(table))
        )
        ids = ids or sorted(set(level) - {"0"})
        name = term.get("name", ":".join(term["class"] + [term[key] for key in ["covariate"] if key in term]))
        x = table[term["covariate"]].to_numpy() if "covariate" in term else np.ones(len(table))
        bases = {name: x}
        if "polynomial" in term:
            bases = {f"{name}[{k}]": x**k for k in range(1, term["polynomial"] + 1)}
        if "legendre" in term:
            standard = np.interp(x, term["range"], [-1, 1])
            bases = {f"{name}[{k}]": np.sqrt(k + 0.5) * eval_legendre(k, standard) for k in range(term["legendre"] + 1)}
        incidence = level.to_numpy(str)[:, None] == np.array(ids)
        return [
            (label, trait, ids, incidence * (values * (self.trait == self.traits.index(trait)))[:, None])
            for label, values in bases.items()
            for trait in term.get("traits", self.traits)
        ]

    def _group(self, group):
        kind, case, terms = group.get("relationship", "identity"), self.case, [as_term(term) for term in group["terms"]]
        ids, q, diagonal = case.ids, np.zeros((len(case.ids), 0)), None
        if kind == "identity":
            ids = self._parts(terms[0], None)[0][2]
            k = np.eye(len(ids))
        elif kind in ("genomic", "dominance"):
            ids, z = [case.ids[i] for i in case.genotyped], marker_design(case.dosage, dominance=kind == "dominance")
            k = z @ z.T
        elif kind in ("pedigree", "single_step"):
            ids, k, q, diagonal = self._animals(kind)
        else:
            ((form, name),) = kind.items()
            table = pd.read_csv(case.folder / name, sep=" ", header=None)
            if form == "factor":
                k = table.iloc[:, 1:].to_numpy() @ table.iloc[:, 1:].to_numpy().T
            else:
                k = np.zeros((len(ids),) * 2)
                k[np.tril_indices(len(ids))] = k.T[np.tril_indices(len(ids))] = table[2]
                k = np.linalg.inv(k) if form == "inverse" else k
        parts = [part for term in terms for part in self._parts(term, ids)]
        q = q if q.size else np.zeros((len(ids), 0))
        return {"ids": ids, "k": k, "q": q, "parts": parts, "diagonal": k.diagonal() if diagonal is None else diagonal}

    def _animals(self, kind):
        case, settings = self.case, self.keys.get("pedigree", {})
        chip, ids, g = self.keys.get("genotypes", {}), case.ids, case.genotyped
        a, flow, q = tabular_a(case.parent), gene_flow(case.parent), np.zeros((len(ids), 0))
        diagonal = a.diagonal().copy()
        if settings.get("inbreeding") is False:
            a, diagonal = flow * (0.5 + 0.25 * (case.parent < 0).sum(1)) @ flow.T, np.ones(len(a))
        if "groups" in settings:
            q = flow @ ((case.origin[:, :, None] == np.arange(3)) & (case.parent < 0)[:, :, None]).sum(1) / 2
        if "metafounders" in settings:
            a = tabular_a(np.where(case.parent < 0, -1 - case.origin, case.parent), 0.3 + 0.3 * np.eye(3))
            ids, diagonal, chip = (
                [*ids, "G0", "G1", "G2"],
                a.diagonal().copy(),
                chip | {"frequencies": 0.5, "tune": "none"},
            )
        if kind == "single_step":
            z, a22 = marker_design(case.dosage, chip.get("method"), frequency=chip.get("frequencies")), a[np.ix_(g, g)]
            self.g = tuned(z @ z.T, a22, chip.get("tune", "means"), chip.get("blend", 0.05))
            if "apy" in chip:
                named = (case.folder / chip["apy"]["core"]).read_text().split()
                self.g = with_apy(self.g, np.flatnonzero(np.isin(np.array(ids)[g], named)))
            regression = a[:, g] @ np.linalg.inv(a22)
            a, diagonal[g] = a + regression @ (self.g - a22) @ regression.T, self.g.diagonal()
        return ids, a, q, diagonal

    def given(self):
        residual = self.keys["residual"]["covariance"]
        residuals = list(residual.values()) if isinstance(residual, dict) else [residual]
        return [
            np.atleast_2d(m) for m in [*(group["covariance"] for group in self.keys["random"].values()), *residuals]
        ]

    def _designs(self):
        return [np.hstack([z for _, _, _, z in group["parts"]]) for group in self.groups.values()]

    def v(self, matrices):
        by, data = self.keys.get("residual", {}).get("by"), self.keys.get("data", {})
        classes = pd.factorize(self.records[by], sort=True)[0][self.row] if by else np.zeros(len(self.row), int)
        weight = self.records[data["weight"]].to_numpy()[self.row] if "weight" in data else 1
        r = np.array(matrices[len(self.groups) :])[classes[:, None], self.trait[:, None], self.trait]
        v = r * (self.row[:, None] == self.row) / weight
        for z, group, matrix in zip(self._designs(), self.groups.values(), matrices):
            v += z @ np.kron(matrix, group["k"]) @ z.T
        return v

    def p(self, matrices):
        inverse = np.linalg.inv(self.v(matrices))
        return inverse - inverse @ self.x @ np.linalg.solve(self.x.T @ inverse @ self.x, self.x.T @ inverse)

    def log_likelihood(self, matrices):
        v = self.v(matrices)
        determinants = np.linalg.slogdet(v)[1] + np.linalg.slogdet(self.x.T @ np.linalg.solve(v, self.x))[1]
        return -((len(v) - len(self.kept)) * np.log(2 * np.pi) + determinants + self.y @ self.p(matrices) @ self.y) / 2

    def table(self, matrices):
        """Random effects without their groups' part, with their prediction error variances and reliabilities."""
        p, z = self.p(matrices), np.hstack(self._designs())
        g = block_diag(*(np.kron(matrix, group["k"]) for matrix, group in zip(matrices, self.groups.values())))
        keys = [
            (name, term, trait, level)
            for name, group in self.groups.items()
            for term, trait, ids, _ in group["parts"]
            for level in ids
        ]
        prior = np.concatenate(
            [np.kron(m.diagonal(), group["diagonal"]) for m, group in zip(matrices, self.groups.values())]
        )
        pev = (g - g @ z.T @ p @ z @ g).diagonal()
        columns = {
            "solution": g @ z.T @ p @ self.y,
            "pev": pev,
            "reliability": np.maximum(1 - pev / (prior + 1e-300), 0),
        }
        return pd.DataFrame(columns, pd.MultiIndex.from_tuples(keys))

    def fitted(self, matrices):
        """X b + Z u, which does not depend on the levels that are set to zero."""
        residuals = self.v([0 * m for m in matrices[: len(self.groups)]] + list(matrices[len(self.groups) :]))
        return self.y - residuals @ self.p(matrices) @ self.y

    def fitted_by(self, solutions):
        values, total = keyed(solutions)["solution"].to_dict(), 0
        for name, parts in {
            "fixed": self.fixed,
            **{name: group["parts"] for name, group in self.groups.items()},
        }.items():
            for term, trait, ids, z in parts:
                total += z @ [values[name, term, trait, level] if used else 0 for level, used in zip(ids, z.any(0))]
        return total


def keyed(table):
    keys = ["group", "term", "trait", "level"]
    return table.astype(dict.fromkeys(keys, str)).set_index(keys)
