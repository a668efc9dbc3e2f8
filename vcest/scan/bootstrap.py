"""The genome-wide null distribution: each replicate's largest likelihood ratio."""

import numpy as np

from vcest.runtime import journal, ranks
from vcest.runtime.arrays import Array
from vcest.runtime.errors import counted
from vcest.runtime.threads import parallel
from vcest.scan.fitters import Fitter


def largest_ratios(fitter: Fitter, factors: list[Array], count: int) -> Array:
    """All positions are screened for all replicates at once; those that could be a replicate's highest are then fitted.

    ``factors`` are this process's positions.
    """
    nulls = np.array([fitter.fit(None, number).log_likelihood for number in range(count)])
    journal.progress(f"bootstrap: screening {counted(count, 'replicate')}")
    screened = np.array([nulls, *parallel(fitter.screen, factors)])
    best = np.max(ranks.gathered(screened.max(0)), axis=0)
    if fitter.slack:
        journal.progress("bootstrap: fitting each replicate's peaks")
        failed, peaks = 0, np.argwhere(screened[1:] > best - fitter.slack).tolist()
        for (_, number), found in zip(peaks, parallel(lambda peak: fitter.fit(factors[peak[0]], peak[1]), peaks)):
            best[number], failed = max(best[number], found.log_likelihood), failed + (not found.converged)
        best = np.max(ranks.gathered(best), axis=0)
        if failed := sum(ranks.gathered(failed)):
            journal.warn(
                f"{counted(failed, 'fit')} of the bootstrap did not converge; the last iterate stands for each."
            )
    return 2 * (best - nulls)


def adjusted_p_values(ratios: Array, largest: Array) -> Array:
    """Counting the data as one more replicate keeps the test valid for any number of them."""
    return (1 + (largest >= ratios[:, None] - 1e-9).sum(1)) / (1 + len(largest))


def threshold(largest: Array, level: float) -> float | None:
    """Ratios above it have an adjusted p-value of ``level`` or less. None if there are too few replicates."""
    allowed = int(level * (len(largest) + 1) + 1e-9)
    return float(np.sort(largest)[-allowed]) if allowed else None
