"""QTL scans: one position, a bootstrap, and the price of truncation."""

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import benchmark, profile, seconds_of, simulated, vcest, warm
from vcest import load_parameters
from vcest.inputs.build import build_model
from vcest.inputs.sources import Sources
from vcest.scan.positions import matrix_root
from vcest.scan.rotated import RotatedFitter

CROSS = {"animals": 767, "genotyped": 767, "generations": 3, "markers": 8000, "traits": 1, "group_size": 100}
SCAN = ("scan.class=animal", "random.genetic.relationship=pedigree", "genotypes.min_maf=0")


def _fitter(*settings: str) -> tuple[RotatedFitter, Sources]:
    sources = Sources(load_parameters(simulated(**CROSS) / "params.yaml", [*SCAN, "fixed=[]", *settings]))
    model = build_model(sources)
    z = sources.files.markers.zt_rows(slice(0, 50)).T
    model.observations.y[:, 0] += 3 * z @ np.random.default_rng(0).normal(size=50) / np.sqrt((z**2).sum(1).mean())
    return RotatedFitter(model, sources.parameters.reml), sources


def _dense_ai_reml(y: np.ndarray, kernels: list[np.ndarray]) -> np.ndarray:
    """The textbook iteration, with a mean, to the same precision."""
    x = np.full(len(kernels), y.var() / len(kernels))
    for _ in range(100):
        inverse = np.linalg.inv(sum(value * kernel for value, kernel in zip(x, kernels)))
        p = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
        f = np.array([kernel @ (p @ y) for kernel in kernels])
        score = f @ (p @ y) - [np.vdot(p, kernel) for kernel in kernels]
        step = np.linalg.solve(f @ p @ f.T, score)
        if score @ step / 2 < 1e-10:
            break
        x = np.maximum(x + step, x / 10)
    return x


@benchmark
def one_position() -> Iterator[str]:
    """The low-rank fit of one position, beside dense AI-REML."""
    for label, settings in (("no background", ["random=null"]), ("a polygenic background", [])):
        fitter, sources = _fitter(*settings)
        z = np.ascontiguousarray(sources.files.markers.zt_rows(slice(0, 50)).T) * 12
        kernels = [z @ z.T, *(effect.relationship.block(np.arange(767)) for effect in fitter.model.random), np.eye(767)]
        y = fitter.model.observations.y[:, 0]
        fit = fitter.fit(fitter.prepare(z))
        assert np.isclose(fit.variance, _dense_ai_reml(y, kernels)[0], rtol=1e-4)
        with threadpool_limits(1):  # as in a scan, where threads go over the positions
            ours = min(seconds_of(lambda: fitter.fit(fitter.prepare(z))) for _ in range(30))  # noqa: B023
        peer = min(seconds_of(lambda: _dense_ai_reml(y, kernels)) for _ in range(3))  # noqa: B023
        yield (f"767 animals, rank 50, {label}: {1000 * ours:.1f} ms, {peer / ours:.0f} times faster than dense")


@benchmark
def bootstrap() -> Iterator[str]:
    """A whole scan with 1,000 replicates for its thresholds. A baseline may lack matplotlib, so no plot is drawn."""
    settings = (*SCAN, "scan.window=40", "scan.plot=false", "scan.bootstrap=1000")
    warm("scan", *settings[:-1], traits=1)
    for label, more in (("a polygenic background", ()), ("no background", ("random=null",))):
        run = vcest("scan", simulated(**CROSS), *settings, *more, trials=2)
        yield (f"{run.summary['positions']} positions of rank 40, 1,000 replicates, {label}: {run}; {profile(run)}")


@benchmark
def truncation() -> Iterator[str]:
    """Markers weighted by their nearness give a matrix whose eigenvalues fall off slowly, as between markers."""
    fitter, sources = _fitter("random=null")
    z = sources.files.markers.zt_rows(slice(0, 780)).T * np.exp(-np.abs(np.arange(780) - 25) / 100)
    matrix = z @ z.T / (z**2).sum(1).mean()
    exact = None
    for tau in (0, 0.001, 0.005, 0.01, 0.05, 0.1, 0.3):
        left, values, _ = np.linalg.svd(matrix_root(matrix, tau, ""), full_matrices=False)
        root = (left * values)[:, values**2 >= tau * values[0] ** 2]
        fit = fitter.fit(fitter.prepare(root))
        exact = exact or fit
        qtl_error = fit.variance / exact.variance - 1
        residual_error = fit.residual / exact.residual - 1
        yield (
            f"tau {tau:g}: rank {root.shape[1]}, {(root**2).sum() / matrix.trace():.1%} of the trace; QTL "
            f"{qtl_error:+.1%}, residual {residual_error:+.1%}"
        )
