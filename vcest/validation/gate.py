"""What keeps an evaluation from being published: a limit that it passes, or results that cannot be trusted."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from vcest.store.identity import Summary
from vcest.store.run import Run


@dataclass(frozen=True)
class Limits:
    """Each is named for its column of the comparison."""

    min_correlation: float | None = None
    min_slope: float | None = None
    max_slope: float | None = None
    min_top_kept: float | None = None
    max_mean_change: float | None = None
    max_largest_change: float | None = None
    max_lost: float | None = None

    def exceeded(self, statistics: dict[str, Any]) -> Iterator[str]:
        """What is beyond its limit. A statistic that cannot be computed counts so: nothing is published unchecked."""
        for field in fields(self):
            limit = getattr(self, field.name)
            if limit is None:
                continue
            side, name = field.name.split("_", 1)
            value = abs(statistics[name]) if name.endswith("change") else statistics[name]
            if side == "min" and not value >= limit:
                yield f"{name} {value:.4g} is not at least {limit:g}"
            if side == "max" and not value <= limit:
                yield f"{name} {value:.4g} is not at most {limit:g}"


def unfit_results(solutions: Path, with_others: bool) -> Iterator[str]:
    """Why these solutions, or ``with_others`` the results beside them, are not the whole work of a converged run.

    A table of the user's own has no summary, and passes.
    """
    run = Run(solutions.parent)
    names = [solutions.name]
    summary = run.summary_of(solutions.name)
    if summary and with_others:
        names += [*summary["files"], "reliabilities.txt"]
    recorded = {name for summary in run.summaries for name in summary["files"]} - {"findings.txt"}
    for name in dict.fromkeys(names):
        if name in recorded and (run.folder / name).exists() and run.summary_of(name) is None:
            yield f"{run.folder / name} is not as any summary beside it records: it was changed, or its run was cut off"
        elif name in (solutions.name, "reliabilities.txt") and not run.is_converged(name):
            yield f"{run.folder / name} is from a run that did not converge"


def markers_lost(old: Summary, new: Summary) -> float:
    """The share by which the new run's markers fall short of the old one's.

    If the old summary has no count, as before version 0.3, it is the share that the new run left out of its own file.
    """
    if "findings" not in new:  # there is no summary, or one that would have no count anyway
        return np.nan
    counts = new.get("genotype_counts") or {"markers_read": 0, "markers_used": 0}
    before = (old.get("genotype_counts") or {}).get("markers_used", counts["markers_read"])
    return max(1 - counts["markers_used"] / before, 0.0) if before else 0.0
