"""The genome-wide null distribution: each replicate's largest likelihood ratio."""

import numpy as np

from vcest.runtime import journal, ranks
from vcest.runtime.arrays import Floats
from vcest.runtime.errors import counted
from vcest.runtime.threads import parallel
from vcest.scan.fitter import Replicates

_ROUNDING = 1e-9


def largest_ratios(replicates: Replicates, factors: list[Floats]) -> tuple[Floats, bool]:
    """Each replicate's largest ratio, and whether all fits converged. ``factors`` are this process's positions.

    All positions are screened for all replicates at once; those that could be a replicate's highest are then fitted.
    """
    null_fits = replicates.nulls()
    nulls = np.array([fit.log_likelihood for fit in null_fits])
    journal.progress(f"bootstrap: screening {counted(len(nulls), 'replicate')}")
    by_position = parallel(replicates.screen, factors)
    screened = np.reshape([values for values, _ in by_position], (len(factors), len(nulls)))
    failed = sum(count for _, count in by_position)
    highest = _over_processes(np.vstack([nulls, screened]).max(0))
    if replicates.screening_error:
        highest, failed_at_peaks = _fit_peaks(replicates, factors, screened, highest)
        failed += failed_at_peaks
    failed = sum(ranks.gathered(failed)) + sum(not fit.converged for fit in null_fits)
    if failed:
        journal.warn(
            f"{counted(failed, 'fit')} of the bootstrap did not converge, so its thresholds may be too low. "
            "Raise reml.max_iterations."
        )
    return 2 * (highest - nulls), not failed


def _over_processes(highest: Floats) -> Floats:
    return np.max(ranks.gathered(highest), axis=0)


def _fit_peaks(replicates: Replicates, factors: list[Floats], screened: Floats, highest: Floats) -> tuple[Floats, int]:
    """Each replicate's highest log-likelihood after fitting the positions near it, and how many fits failed."""
    journal.progress("bootstrap: fitting each replicate's peaks")
    peaks = np.argwhere(screened > highest - replicates.screening_error).tolist()  # each a position and a replicate
    estimates = parallel(lambda peak: replicates.fit(factors[peak[0]], peak[1]), peaks)
    highest = highest.copy()
    for (_, replicate), estimate in zip(peaks, estimates):
        highest[replicate] = max(highest[replicate], estimate.log_likelihood)
    return _over_processes(highest), sum(not estimate.converged for estimate in estimates)


def adjusted_p_values(ratios: Floats, largest: Floats) -> Floats:
    """Counting the data as one more replicate keeps the test valid for any number of them."""
    at_least_as_large = (largest >= ratios[:, None] - _ROUNDING).sum(1)
    return (1 + at_least_as_large) / (1 + len(largest))


def threshold(largest: Floats, level: float) -> float | None:
    """Ratios above it have an adjusted p-value of ``level`` or less. None if there are too few replicates."""
    allowed = int(level * (len(largest) + 1) + _ROUNDING)
    return float(np.sort(largest)[-allowed]) if allowed else None
