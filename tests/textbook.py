"""The textbook's dense formulas, from a case's own arrays. Nothing here uses vcest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, null_space
from scipy.special import eval_legendre

BASE_POPULATIONS = ["G0", "G1", "G2"]
GAMMA = 0.3 + 0.3 * np.eye(3)


def tabular_a(parent, gamma=None):
    """With ``gamma``, parents -1 - k are metafounders, which come last in the result."""
    n = len(parent)
    k = 0 if gamma is None else len(gamma)
    a = np.zeros((n + max(k, 1),) * 2)
    if k:
        a[n:, n:] = gamma
        parent = np.where(parent < 0, n - 1 - parent, parent)
    for i, (sire, dam) in enumerate(parent):
        a[i] = a[:, i] = (a[sire] + a[dam]) / 2
        a[i, i] = 1 + a[sire, dam] / 2
    return a[: n + k, : n + k]


def gene_flow(parent):
    """The T of A = T D T'."""
    passing = np.zeros((len(parent), len(parent) + 1))
    np.add.at(passing, (np.arange(len(parent))[:, None], parent), 0.5)
    return np.linalg.inv(np.eye(len(parent)) - passing[:, :-1])


def base_shares(case):
    """Q: each animal's expected share of each base population."""
    from_unknown_parents = ((case.origin[:, :, None] == np.arange(3)) & (case.parent < 0)[:, :, None]).sum(1) / 2
    return gene_flow(case.parent) @ from_unknown_parents


def marker_design(dosage, method="vanraden1", dominance=False, frequency=None, weights=None):
    """The Z of G = Z Z'. Weights are scaled so that G keeps its expected diagonal."""
    p = np.nanmean(dosage, 0) / 2
    keep = np.minimum(p, 1 - p) >= 0.01
    dosage = dosage[:, keep]
    p = p[keep] if frequency is None else np.full(keep.sum(), frequency)
    z = np.nan_to_num(dosage - 2 * p)
    variance = 2 * p * (1 - p)
    if dominance:
        codes = [-2 * (1 - p) ** 2 + 0 * z, variance + 0 * z, -2 * p**2 + 0 * z]
        z = np.select([dosage == 2, dosage == 1, dosage == 0], codes)
        variance = variance**2
    share = 1 / (variance * len(p)) if method == "vanraden2" else np.full(len(p), 1 / variance.sum())
    if weights is not None:
        share = share * weights / (share * weights @ variance)
    return z * np.sqrt(share)


def tuning(g, a22, tune):
    """The a and b of a + b G."""
    off = ~np.eye(len(g), dtype=bool)
    gap = a22.mean() - g.mean()
    slope = (a22.diagonal().mean() - a22[off].mean()) / (g.diagonal().mean() - g[off].mean())
    forms = {"means": (a22[off].mean() - slope * g[off].mean(), slope), "shift": (gap, 1), "fst": (gap, 1 - gap / 2)}
    return forms.get(tune, (0, 1))


def tuned(g, a22, tune="means", blend=0.05):
    shift, slope = tuning(g, a22, tune)
    return (1 - blend) * (shift + slope * g) + blend * a22


def with_apy(g, core):
    projected = g[:, core] @ np.linalg.solve(g[np.ix_(core, core)], g[core])
    return projected + np.diag((g - projected).diagonal())


def as_term(term):
    term = {"class": term} if isinstance(term, str) else term
    classes = term.get("class", [])
    return term | {"class": [classes] if isinstance(classes, str) else classes}


def basis(term, x):
    """A term's coefficients by name, with their values at x."""
    name = term.get("name", ":".join(term["class"] + [term[key] for key in ["covariate"] if key in term]))
    if "polynomial" in term:
        return {f"{name}[{k}]": x**k for k in range(1, term["polynomial"] + 1)}
    if "legendre" in term:
        standard = np.interp(x, term["range"], [-1, 1])
        return {f"{name}[{k}]": np.sqrt(k + 0.5) * eval_legendre(k, standard) for k in range(term["legendre"] + 1)}
    return {name: x}


class Part(NamedTuple):
    """One component of an effect, with its design: observations by levels."""

    term: str
    trait: str
    ids: list
    z: np.ndarray


@dataclass
class Random:
    """A random effect u = u* + Q g, where u* has the covariance G0 x K and g is fixed.

    ``deviations`` takes the metafounders' share out of u*, and ``customary`` is the usual denominator of reliabilities.
    """

    ids: list
    k: np.ndarray
    q: np.ndarray = None
    deviations: np.ndarray = None
    customary: np.ndarray = None
    parts: list = None

    def __post_init__(self):
        self.q = np.zeros((len(self.k), 0)) if self.q is None else self.q
        self.deviations = np.eye(len(self.k)) if self.deviations is None else self.deviations
        self.exact = (self.deviations @ self.k @ self.deviations.T).diagonal()
        self.customary = self.exact if self.customary is None else self.customary

    @property
    def z(self):
        return np.hstack([part.z for part in self.parts])


class Textbook:
    """The model of ``keys`` for a case's records, or for some of them, and with weights on the markers if given."""

    def __init__(self, case, keys, records=None, marker_weights=None):
        self.case = case
        self.keys = keys
        self.traits = keys["traits"]
        self.marker_weights = marker_weights
        records = case.records if records is None else records
        if any(group.get("relationship") == "genomic" for group in keys["random"].values()):
            records = records[records.animal.isin(np.array(case.ids)[case.genotyped])]
        self.records = records.reset_index(drop=True)
        self.row, self.trait = np.nonzero(self.records[self.traits].notna().to_numpy())
        self.y = self.records[self.traits].to_numpy()[self.row, self.trait]
        fixed = [as_term(term) for term in keys.get("fixed", [])]
        plain = {trait for term in fixed if "covariate" not in term for trait in term.get("traits", self.traits)}
        if len(plain) < len(self.traits):
            fixed.insert(0, {"class": [], "name": "mean", "traits": [t for t in self.traits if t not in plain]})
        self.fixed = [part for term in fixed for part in self._parts(term, None)]
        self.groups = {name: self._random(group) for name, group in keys["random"].items()}
        upg_columns = [part.z @ effect.q for effect in self.groups.values() for part in effect.parts]
        self.whole_x = np.hstack([part.z for part in self.fixed] + upg_columns)
        self.first_upg = sum(part.z.shape[1] for part in self.fixed)
        self.hold_at_zero([])

    def hold_at_zero(self, columns):
        """Keep the first independent columns of X, passing over these."""
        self.kept = []
        for column in range(self.whole_x.shape[1]):
            if column not in columns and np.linalg.matrix_rank(self.whole_x[:, [*self.kept, column]]) > len(self.kept):
                self.kept.append(column)
        self.x = self.whole_x[:, self.kept]

    def _levels(self, term):
        columns = [self.records[column].tolist() for column in term["class"]]
        return np.array([":".join(str(column[row]) for column in columns) or "-" for row in self.row])

    def _covariate(self, term):
        return self.records[term["covariate"]].to_numpy()[self.row] if "covariate" in term else np.ones(len(self.row))

    def _parts(self, term, ids):
        added = [as_term(other) for other in term.get("plus", [])]
        ids = ids or sorted({level for one in (term, *added) for level in self._levels(one)} - {"0"})
        parts = []
        for label, values in basis(term, self._covariate(term)).items():
            z = (self._levels(term)[:, None] == np.array(ids)) * values[:, None]
            for other in added:
                z = z + (self._levels(other)[:, None] == np.array(ids)) * self._covariate(other)[:, None]
            for trait in term.get("traits", self.traits):
                parts.append(Part(label, trait, ids, z * (self.trait == self.traits.index(trait))[:, None]))
        return parts

    def _random(self, group):
        kind = group.get("relationship", "identity")
        terms = [as_term(term) for term in group["terms"]]
        if kind == "identity":
            ids = self._parts(terms[0], None)[0].ids
            effect = Random(ids, np.eye(len(ids)))
        elif kind in ("genomic", "dominance"):
            z = marker_design(self.case.dosage, dominance=kind == "dominance", weights=self.marker_weights)
            effect = Random([self.case.ids[i] for i in self.case.genotyped], z @ z.T)
        elif kind in ("pedigree", "single_step"):
            effect = self._animals(kind)
        elif "ar1" in kind:
            effect = self._on_grid(terms[0]["class"], kind)
        else:
            effect = Random(self.case.ids, self._from_file(*next(iter(kind.items()))))
        effect.parts = [part for term in terms for part in self._parts(term, effect.ids)]
        return effect

    def _on_grid(self, classes, kind):
        points = self.records[classes].drop_duplicates()
        rho = dict(zip(kind["ar1"], kind["rho"]))
        k = 1.0
        for column, values in zip(classes, points.to_numpy().T):
            k *= (
                rho[column] ** np.abs(values[:, None] - values).astype(int)
                if column in rho
                else values[:, None] == values
            )
        return Random(list(points.astype(str).agg(":".join, axis=1)), k)

    def _from_file(self, form, name):
        table = pd.read_csv(self.case.folder / name, sep=" ", header=None)
        if form == "factor":
            return table.iloc[:, 1:].to_numpy() @ table.iloc[:, 1:].to_numpy().T
        k = np.zeros((len(self.case.ids),) * 2)
        k[np.tril_indices(len(k))] = k.T[np.tril_indices(len(k))] = table[2]
        return np.linalg.inv(k) if form == "inverse" else k

    def _animals(self, kind):
        case = self.case
        settings = self.keys.get("pedigree", {})
        chip = self.keys.get("genotypes", {})
        ids = case.ids
        a = tabular_a(case.parent)
        q = base_shares(case) if "groups" in settings else None
        deviations = None
        if "metafounders" in settings:
            ids = [*ids, *BASE_POPULATIONS]
            a = tabular_a(np.where(case.parent < 0, -1 - case.origin, case.parent), GAMMA)
            deviations = np.eye(len(a))
            deviations[:, -3:] -= np.vstack([base_shares(case), np.eye(3)])
            chip = chip | {"frequencies": 0.5, "tune": "none"}
        customary = Random(ids, a, q, deviations).exact.copy()
        if settings.get("inbreeding") is False:
            flow = gene_flow(case.parent)
            a = flow * (0.5 + 0.25 * (case.parent < 0).sum(1)) @ flow.T
            customary = np.ones(len(a))
        if kind == "single_step":
            a = self._h(a, chip)
            customary[case.genotyped] = Random(ids, a, q, deviations).exact[case.genotyped]
        k = settings.get("groups", {}).get("random")
        if k:  # the groups join the levels, with u = u* + Q g
            with_own_rows = np.vstack([q, np.eye(3)])
            a = np.pad(a, (0, 3)) + k * with_own_rows @ with_own_rows.T
            deviations = np.eye(len(a))
            deviations[:, -3:] -= with_own_rows
            return Random([*ids, *BASE_POPULATIONS], a, None, deviations, np.pad(customary, (0, 3)))
        return Random(ids, a, q, deviations, customary)

    def _h(self, a, chip):
        """H. It also keeps Z, the G in use, and the factor ``slope`` that Z Z' has in that."""
        genotyped = self.case.genotyped
        a22 = a[np.ix_(genotyped, genotyped)]
        tune = chip.get("tune", "means")
        blend = chip.get("blend", 0.05)
        self.z = marker_design(
            self.case.dosage, chip.get("method"), False, chip.get("frequencies"), self.marker_weights
        )
        self.slope = (1 - blend) * tuning(self.z @ self.z.T, a22, tune)[1]
        self.g = tuned(self.z @ self.z.T, a22, tune, blend)
        if "apy" in chip:
            named = (self.case.folder / chip["apy"]["core"]).read_text().split()
            self.g = with_apy(self.g, np.flatnonzero(np.isin(np.array(self.case.ids)[genotyped], named)))
        if "tau" not in chip and "omega" not in chip:
            regression = a[:, genotyped] @ np.linalg.inv(a22)
            return a + regression @ (self.g - a22) @ regression.T
        inverse = np.linalg.inv(a)
        inverse[np.ix_(genotyped, genotyped)] += chip.get("tau", 1) * np.linalg.inv(self.g)
        inverse[np.ix_(genotyped, genotyped)] -= chip.get("omega", 1) * np.linalg.inv(a22)
        return np.linalg.inv(inverse)

    def given(self):
        residual = self.keys["residual"]["covariance"]
        residuals = list(residual.values()) if isinstance(residual, dict) else [residual]
        matrices = [*(group["covariance"] for group in self.keys["random"].values()), *residuals]
        return [np.atleast_2d(matrix) for matrix in matrices]

    def record_weights(self):
        """Records by traits, with the log-linear factor."""
        data = self.keys.get("data", {})
        residual = self.keys.get("residual", {})
        named = data.get("weight", {}) if isinstance(data, dict) else {}
        named = named if isinstance(named, dict) else dict.fromkeys(self.traits, named)
        weights = np.transpose(
            [self.records.get(named.get(trait), np.ones(len(self.records))) for trait in self.traits]
        )
        x = self.records[residual.get("log_linear", [])].to_numpy(float)
        return weights / np.exp(x @ residual.get("log_variance", np.zeros(x.shape[1])))[:, None]

    def v(self, matrices):
        by = self.keys.get("residual", {}).get("by")
        classes = pd.factorize(self.records[by], sort=True)[0][self.row] if by else np.zeros(len(self.row), int)
        weight = self.record_weights()[self.row, self.trait]
        weight = np.sqrt(np.outer(weight, weight))
        r = np.array(matrices[len(self.groups) :])[classes[:, None], self.trait[:, None], self.trait]
        v = r * (self.row[:, None] == self.row) / weight
        for effect, matrix in zip(self.groups.values(), matrices):
            v += effect.z @ np.kron(matrix, effect.k) @ effect.z.T
        return v

    def p(self, matrices):
        inverse = np.linalg.inv(self.v(matrices))
        return inverse - inverse @ self.x @ np.linalg.solve(self.x.T @ inverse @ self.x, self.x.T @ inverse)

    def log_likelihood(self, matrices):
        v = self.v(matrices)
        determinants = np.linalg.slogdet(v)[1] + np.linalg.slogdet(self.x.T @ np.linalg.solve(v, self.x))[1]
        return -((len(v) - len(self.kept)) * np.log(2 * np.pi) + determinants + self.y @ self.p(matrices) @ self.y) / 2

    def table(self, matrices):
        """The random effects without the fixed groups' part, with the PEV and reliability of their deviations."""
        p = self.p(matrices)
        tables = []
        for (name, effect), matrix in zip(self.groups.items(), matrices):
            g = np.kron(matrix, effect.k)
            deviations = np.kron(np.eye(len(matrix)), effect.deviations)
            pev = (deviations @ (g - g @ effect.z.T @ p @ effect.z @ g) @ deviations.T).diagonal()
            prior = np.kron(matrix.diagonal(), effect.exact)
            reliability = np.where(prior > 1e-12, np.maximum(1 - pev / np.maximum(prior, 1e-12), 0), 0)
            keys = [(name, part.term, part.trait, level) for part in effect.parts for level in effect.ids]
            columns = {"solution": g @ effect.z.T @ p @ self.y, "pev": pev, "reliability": reliability}
            tables.append(pd.DataFrame(columns, pd.MultiIndex.from_tuples(keys)))
        return pd.concat(tables)

    def _from_fixed(self, name):
        """M with Q g = M b for one random effect, where b goes with all of ``whole_x``."""
        shares = [
            np.kron(np.eye(len(effect.parts)), effect.q) * (other == name) for other, effect in self.groups.items()
        ]
        rows = np.repeat(list(self.groups), [len(block) for block in shares]) == name
        return np.pad(block_diag(*shares)[rows], ((0, 0), (self.first_upg, 0)))

    def prediction(self, name):
        """u = u* + Q g by GLS, as components by levels, and the covariance matrix of its errors in that order."""
        effect = self.groups[name]
        g = np.kron(self.given()[list(self.groups).index(name)], effect.k)
        v_inverse = np.linalg.inv(self.v(self.given()))
        regression = g @ effect.z.T @ v_inverse
        b_covariance = np.linalg.inv(self.x.T @ v_inverse @ self.x)
        from_b = self._from_fixed(name)[:, self.kept] - regression @ self.x
        u = regression @ self.y + from_b @ b_covariance @ self.x.T @ v_inverse @ self.y
        errors = g - regression @ effect.z @ g + from_b @ b_covariance @ from_b.T
        return u.reshape(len(effect.parts), -1), errors

    def differences_are_estimable(self, name):
        """Whether the choice of dependent levels moves all of this effect's levels alike."""
        effect = self.groups[name]
        free = null_space(self.whole_x, 1e-9)
        moves = (self._from_fixed(name) @ free).reshape(len(effect.parts), len(effect.ids), free.shape[1])
        return np.ptp(moves, axis=1).max(initial=0) < 1e-7

    def fitted(self, matrices):
        """X b + Z u, which does not depend on the levels that are set to zero."""
        residuals = self.v([0 * m for m in matrices[: len(self.groups)]] + list(matrices[len(self.groups) :]))
        return self.y - residuals @ self.p(matrices) @ self.y

    def fitted_by(self, solutions, column="solution"):
        values = keyed(solutions)[column].to_dict()
        total = 0
        for name, parts in {"fixed": self.fixed, **{name: one.parts for name, one in self.groups.items()}}.items():
            for term, trait, ids, z in parts:
                total += z @ [values[name, term, trait, level] if used else 0 for level, used in zip(ids, z.any(0))]
        return total


def keyed(table):
    keys = ["group", "term", "trait", "level"]
    return table.astype(dict.fromkeys(keys, str)).set_index(keys)
