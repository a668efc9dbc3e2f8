"""The makeG command: quality control of the genotypes, G, and its relatives on request."""

from collections.abc import Collection

import numpy as np
from scipy import sparse

from vcest.genomic.tuning import Means
from vcest.inputs.sources import Sources
from vcest.io.matrices import NamedMatrix, read_families
from vcest.io.run.results import Result, job
from vcest.io.tables.writing import frame
from vcest.params.schema import Parameters
from vcest.relationships.apy import Apy
from vcest.relationships.base import Precision
from vcest.runtime.cost import Cost, arithmetic
from vcest.runtime.errors import counted
from vcest.runtime.planning import Plan, choose


@job
def run_make_g(parameters: Parameters, save: Collection[str] = (), matrix_format: str | None = None) -> Result:
    """The table genotype_qc and the matrix G. ``save`` may ask for ``Ginv``, ``A22``, ``Hinv`` and ``Gblend``.

    G is always as the markers give it. In single-step the inverses are of Gblend: G tuned and blended.
    With APY, its parts are saved in the place of G, unless ``save`` asks for ``G`` too.
    """
    sources = Sources(parameters, single_step=bool({"A22", "Hinv", "Gblend"} & set(save)))
    settings, raw = sources.genotype_settings, sources.genomic
    save, ids, n = {*save, *([] if settings.apy else ["G"])}, raw.ids, raw.size
    markers = len(sources.markers.used) if settings.file else 0
    h = sources.single_step if sources.uses_single_step and (save != {"G"} or settings.apy) else None
    g = h.g if h else sources.plain
    squares = len(save) + 4 * ("Hinv" in save) + bool(h and save)
    cost = (
        raw.block_cost(n).repeated(len(save)) + arithmetic(n**3 * len(save - {"G"}), n * n * (squares - 1))
        if save
        else Cost()
    )
    cost += g.setup_cost() if isinstance(g, Apy) else Cost()
    plan = choose(
        [Plan("dense blocks", None, cost, counted(n, "animal"))], "makeG", "leave G out, since blup needs none"
    )

    summary = {
        "method": settings.method if markers else "matrix",
        "animals": n,
        "markers": markers,
        "forecast": plan.forecast,
    }
    result = Result(
        "makeG", {"genotype_qc": sources.screened.report} if markers else {}, summary, [], matrix_format=matrix_format
    )
    builders = {"G": raw.build, "Ginv": lambda: g.inverse()[0]} | ({"A22": h.a22.block, "Gblend": g.build} if h else {})
    dense = {name: build() for name, build in builders.items() if name in save}
    families = sources.markers.calls.families if settings.file else read_families(settings.matrix)
    result.matrices |= {name: NamedMatrix(ids, values, markers, families) for name, values in dense.items()}
    if h and "Hinv" in save:
        result.matrices["Hinv"] = NamedMatrix(h.ids, _as_sparse(h.precision))
    result.report.append(f"{counted(n, 'animal')}, from {counted(markers, 'marker') if markers else settings.matrix}")
    if "G" in dense:
        means = Means.of(dense["G"])
        result.summary |= {"mean_diagonal": means.diagonal, "mean_off_diagonal": means.off_diagonal}
        result.report.append(f"G: mean diagonal {means.diagonal:.4f}, mean off-diagonal {means.off_diagonal:.4f}")
    if isinstance(g, Apy):
        result.archives["apy"], result.tables["apy_core"] = g.arrays(), frame({"id": ids.take(g.core)})
        result.report.append(f"APY: a core of {len(g.core):,}")
    return result


def _as_sparse(precision: Precision) -> sparse.csr_array:
    m, order = len(precision.block), np.argsort(precision.block)
    counts = np.zeros(precision.size + 1, np.int64)
    counts[precision.block + 1] = m
    columns = np.tile(precision.block[order].astype(np.int32), m)
    block = sparse.csr_array(
        (precision.dense[np.ix_(order, order)].ravel(), columns, np.cumsum(counts)), precision.sparse.shape
    )
    return precision.sparse + block
