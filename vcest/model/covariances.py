"""The covariance matrices of a model: what the user gave, and which entries may be estimated."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vcest.io.tables.table import read_table
from vcest.linalg.dense import correlation_spectrum
from vcest.model.design import Component, RandomEffect
from vcest.model.residuals import ResidualModel
from vcest.params import schema
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, listing, suggestion

_ROUNDING = 1e-8  # a negative eigenvalue of the correlations that ten printed digits can cause
_NULL = 1e-13


@dataclass(frozen=True)
class CovarianceMatrix:
    """A random group's matrix, or the residual matrix of one class."""

    group: str
    components: list[Component]
    given: Array | None
    free: Array  # entries that are not held at zero
    settings: schema.Covariance
    where: str  # the place of its values, for messages

    @property
    def is_residual(self) -> bool:
        return self.group == "residual"

    @property
    def name(self) -> str:
        level = self.components[0][0]
        return f"residual {level}" if self.is_residual and level != "-" else self.group

    @property
    def rank(self) -> int:
        """The most that an estimate may have."""
        return min(int(self.free.diagonal().sum()), self.settings.structure.rank or len(self.free))

    @property
    def parameters(self) -> int:
        """How many are estimated."""
        lost = int(self.free.diagonal().sum()) - self.rank
        return (int(np.tril(self.free).sum()) - lost * (lost + 1) // 2) * self.settings.estimate

    def label(self, row: int) -> str:
        term, trait = self.components[row]
        return trait if self.is_residual else f"{term} for {trait}"

    def required(self) -> Array:
        if self.given is None:
            raise InputError(
                f"{self.where}: the (co)variances of {self.name} are not given. "
                "Add 'covariance', or pass --variances with the variances.txt that reml wrote."
            )
        return self.given


def root(matrix: Array) -> Array:
    """L with L L' = matrix, and as many columns as the matrix has rank."""
    deviations, values, vectors = correlation_spectrum(matrix)
    keep = values > _NULL
    return deviations[:, None] * vectors[:, keep] * np.sqrt(values[keep])


def covariance_matrices(
    parameters: schema.Parameters, random: list[RandomEffect], residual: ResidualModel
) -> list[CovarianceMatrix]:
    """One for each random group, then one for each residual class."""
    stored = _read_variances(parameters.variances) if parameters.variances else None

    def describe(
        group: str, components: list[Component], settings: schema.Covariance, rows: object, possible: Array
    ) -> CovarianceMatrix:
        where = parameters.where("residual.covariance" if group == "residual" else f"random.{group}.covariance")
        given = _as_array(rows, components, where)
        free = possible & (np.eye(len(components), dtype=bool) if settings.structure.form == "diagonal" else True)
        pattern = given
        if stored is not None:
            where = f"{parameters.variances}: {group}"
            given = _stored_matrix(stored, group, components, where)
            pattern = given if pattern is None else pattern
        if settings.keep_zeros and pattern is not None:
            free = free & (pattern != 0) & np.outer(pattern.diagonal() != 0, pattern.diagonal() != 0)
        if given is not None and settings.structure.form == "diagonal" and np.triu(given, 1).any():
            journal.warn(f"{where}: the structure is diagonal, so the covariances off the diagonal are set to zero.")
            given = np.diag(given.diagonal())
        matrix = CovarianceMatrix(group, components, given, free, settings, where)
        _check(matrix)
        return matrix

    matrices = []
    for effect in random:
        group = parameters.random[effect.name]
        matrices.append(
            describe(effect.name, effect.components, group, group.covariance, np.ones((effect.width,) * 2, bool))
        )
    for number, level in enumerate(residual.classes):
        components = [Component(level, trait) for trait in parameters.traits]
        rows = _residual_rows(parameters, level, residual.classes)
        matrices.append(describe("residual", components, parameters.residual, rows, residual.observed_together(number)))
    if stored and (unused := set(stored) - {matrix.group for matrix in matrices}):
        journal.warn(
            f"{parameters.variances}: this model has no group {listing(sorted(unused), len(unused))}; its variances "
            "are not used."
        )
    return matrices


def _residual_rows(parameters: schema.Parameters, level: str, classes: list[str]) -> object:
    by_level = parameters.residual.covariance_by_level
    if by_level is None:
        return parameters.residual.covariance
    where = parameters.where("residual.covariance")
    if level not in by_level:
        raise InputError(
            f"{where}: no matrix for {parameters.residual.by} '{level}'. "
            f"Give one for each of {listing(classes, len(classes), 12)}."
        )
    if unused := sorted(set(by_level) - set(classes)):
        journal.warn(f"{where}: no record has {parameters.residual.by} {listing(unused, len(unused))}.")
    return by_level[level]


def _as_array(rows: object, components: list[Component], where: str) -> Array | None:
    if not isinstance(rows, tuple):
        return None
    k = len(components)
    if len(rows) != k or any(len(row) != k for row in rows):
        names = listing((trait if term == "-" else f"{term} {trait}" for term, trait in components), k, 12)
        found = f"{len(rows)} rows of {' or '.join(str(n) for n in sorted({len(row) for row in rows})) or 0}"
        raise InputError(
            f"{where}: this must be a {k} by {k} matrix, but has {found}. Write it in full, with rows for: {names}."
        )
    matrix = np.array(rows, float)
    scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
    if len(odd := np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING * scale)):
        i, j = odd[0]
        raise InputError(
            f"{where}: not symmetric: row {i + 1}, column {j + 1} is {matrix[i, j]:g}, "
            f"but row {j + 1}, column {i + 1} is {matrix[j, i]:g}. Make them equal."
        )
    return (matrix + matrix.T) / 2


def _check(matrix: CovarianceMatrix) -> None:
    rank, active = matrix.settings.structure.rank, matrix.free.diagonal()
    if rank and rank > len(active):
        raise InputError(
            f"{matrix.where}: a matrix of order {len(active)} cannot have rank {rank}. Lower structure.rank."
        )
    if matrix.rank < active.sum() and not matrix.free[np.ix_(active, active)].all():
        raise InputError(
            f"{matrix.where}: a matrix of reduced rank cannot hold covariances at zero. Remove structure.rank."
        )
    if matrix.given is None:
        if not matrix.settings.estimate:
            raise InputError(f"{matrix.where}: 'estimate: false' holds a matrix, but none is given. Add 'covariance'.")
        return
    variances = matrix.given.diagonal()
    if (variances < 0).any():
        row = int(variances.argmin())
        raise InputError(
            f"{matrix.where}: the variance of {matrix.label(row)} is {variances[row]:g}. A variance cannot be negative."
        )
    least = correlation_spectrum(matrix.given)[1][0]
    if least < -_ROUNDING or matrix.given[variances == 0].any():
        excess = np.triu(np.abs(matrix.given) - np.sqrt(np.outer(variances, variances)), 1)
        i, j = (int(row) for row in np.unravel_index(excess.argmax(), excess.shape))
        cause = f"{matrix.label(i)} and {matrix.label(j)} have a correlation beyond 1 or -1"
        cause = cause if excess[i, j] > 0 else f"its correlations have an eigenvalue of {least:.3g}"
        raise InputError(
            f"{matrix.where}: not positive semi-definite: {cause}. Shrink the covariances, or give more digits."
        )


def require_residual_variance(matrix: CovarianceMatrix, seen: Array) -> None:
    """Refuse a residual matrix that is to be used as given, if it is singular for any of the patterns ``seen``."""
    for rows in map(np.flatnonzero, seen[seen.any(1)]):
        if correlation_spectrum(matrix.required()[np.ix_(rows, rows)])[1][0] <= _NULL:
            raise InputError(
                f"{matrix.where}: the residual matrix must be positive definite, but has a zero variance or a "
                "perfect correlation. Give each trait some residual variance of its own."
            )


Stored = dict[str, dict[frozenset[Component], float]]


def _read_variances(path: Path) -> Stored:
    names = ["group", "term1", "trait1", "term2", "trait2"]
    table = read_table(path, [*names, "estimate"])
    stored: Stored = defaultdict(dict)
    rows = zip(*(table.labels(name).to_pylist() for name in names), table.numbers("estimate"))
    for row, (group, term1, trait1, term2, trait2, value) in enumerate(rows):
        if stored[group].setdefault(frozenset([Component(term1, trait1), Component(term2, trait2)]), value) != value:
            raise InputError(
                f"{table.where(row)}: this component of {group} is on an earlier line with another value. Keep one."
            )
    return dict(stored)


def _stored_matrix(stored: Stored, group: str, components: list[Component], where: str) -> Array:
    if group not in stored:
        raise InputError(
            f"{where}: the file has no such group. {suggestion(group, stored)} It must come from the same model."
        )
    try:
        return np.array([[stored[group][frozenset([one, other])] for other in components] for one in components])
    except KeyError as error:
        pair = " with ".join(" ".join(component) for component in sorted(error.args[0]))
        raise InputError(
            f"{where}: there is no line for {pair}. The file must come from a model with these terms and traits."
        ) from None
