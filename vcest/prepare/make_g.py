"""The makeG command: quality control of the genotypes, G, and its relatives on request."""

from collections.abc import Collection

import numpy as np
from scipy import sparse

from vcest.genomic.tuning import Means
from vcest.io.matrices import NamedMatrix
from vcest.io.results import Result, job
from vcest.linalg.cholesky import NotPositiveDefiniteError
from vcest.linalg.dense import invert
from vcest.model.relationships.base import Precision
from vcest.model.sources import Sources
from vcest.params.schema import Parameters
from vcest.runtime.arrays import Array
from vcest.runtime.cost import arithmetic
from vcest.runtime.errors import InputError, counted
from vcest.runtime.planning import Plan, choose


@job
def run_make_g(parameters: Parameters, save: Collection[str] = (), matrix_format: str | None = None) -> Result:
    """The table genotype_qc and the matrix G. ``save`` may ask for ``Ginv``, ``A22``, ``Hinv`` and ``Gblend``.

    G is always as the markers give it. In single-step the inverses are of Gblend: G tuned and blended.
    """
    sources = Sources(parameters, single_step=bool({"A22", "Hinv", "Gblend"} & set(save)))
    settings, ids = sources.genotype_settings, sources.genomic.ids
    markers = len(sources.markers.used) if settings.file else 0
    cost = sources.genomic.block_cost(len(ids)) + arithmetic(
        len(ids) ** 3 * len(save), len(ids) ** 2 * _extra(save, sources)
    )
    plan = choose(
        [Plan("dense matrices", None, cost, counted(len(ids), "animal"))], "makeG", "leave G out: blup needs none"
    )
    g = sources.genomic.build()
    dense, means = {"G": g}, Means.of(g)
    result = Result("makeG", {}, {"method": settings.method if markers else "matrix"}, [], matrix_format=matrix_format)
    result.summary["forecast"] = plan.forecast
    if markers:
        result.tables["genotype_qc"] = sources.screened.report
    if save and sources.uses_single_step:
        h = sources.single_step
        dense["A22"] = h.a22()
        dense["Gblend"] = h.blended(dense["A22"], g.copy())
        if "Ginv" in save:
            dense["Ginv"] = h.inverted(dense["Gblend"].copy())[0]
        if "Hinv" in save:
            result.matrices["Hinv"] = NamedMatrix(h.ids, _as_sparse(h.precision))
    elif "Ginv" in save:
        dense["Ginv"] = _plain_inverse(sources, g)
    result.matrices |= {
        name: NamedMatrix(ids, values, markers) for name, values in dense.items() if name in ("G", *save)
    }
    result.summary |= {
        "animals": len(ids),
        "markers": markers,
        "mean_diagonal": means.diagonal,
        "mean_off_diagonal": means.off_diagonal,
    }
    origin = counted(markers, "marker") if markers else settings.matrix
    result.report.append(
        f"G of {counted(len(ids), 'animal')} from {origin}: "
        f"mean diagonal {means.diagonal:.4f}, mean off-diagonal {means.off_diagonal:.4f}"
    )
    return result


def _extra(save: Collection[str], sources: Sources) -> int:
    """How many matrices of G's size are held beside it."""
    return (2 * sources.uses_single_step + ("Ginv" in save) + 5 * ("Hinv" in save)) * bool(save)


def _plain_inverse(sources: Sources, g: Array) -> Array:
    try:
        return invert(g.copy(), least_pivot=1e-9)[0]
    except NotPositiveDefiniteError as error:
        raise InputError(
            f"{sources.genomic.source}: G has no inverse: animal {sources.genomic.ids[error.equation]} "
            "follows from those "
            "before it, as the last one always does with observed frequencies. Set genotypes.frequencies, or give a "
            "pedigree and add --save Gblend to invert the blended G. reml, blup and reliability need no inverse."
        ) from None


def _as_sparse(precision: Precision) -> sparse.csr_array:
    m, order = len(precision.block), np.argsort(precision.block)
    counts = np.zeros(precision.size + 1, np.int64)
    counts[precision.block + 1] = m
    columns = np.tile(precision.block[order].astype(np.int32), m)
    block = sparse.csr_array(
        (precision.dense[np.ix_(order, order)].ravel(), columns, np.cumsum(counts)), precision.sparse.shape
    )
    return precision.sparse + block
