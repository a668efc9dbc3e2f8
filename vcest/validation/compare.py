"""The compare command: this evaluation against the last."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vcest.io.run.folder import summary_of
from vcest.io.run.results import Result, job
from vcest.io.tables.table import read_table
from vcest.io.tables.text import Text, encode, first_repeat, join, lookup
from vcest.io.tables.writing import aligned, frame
from vcest.runtime import journal
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError, listing, suggestion

_KEYS = ("group", "term", "trait")
Solutions = dict[tuple[str, ...], tuple[Text, Array]]


@dataclass(frozen=True)
class Limits:
    """Each is named for its column of the comparison."""

    min_correlation: float | None = None
    min_slope: float | None = None
    max_slope: float | None = None
    min_top_kept: float | None = None
    max_mean_change: float | None = None
    max_largest_change: float | None = None
    max_lost: int | None = None

    def passed(self, row: dict[str, Any]) -> Iterator[str]:
        """A statistic that cannot be computed passes its limit: nothing is published unchecked."""
        for field in fields(self):
            side, name = field.name.split("_", 1)
            limit, value = getattr(self, field.name), abs(row[name]) if "change" in name else row[name]
            if limit is not None and not (value >= limit if side == "min" else value <= limit):
                yield f"{name} {value:.4g} is not {'at least' if side == 'min' else 'at most'} {limit:g}"


def _read(path: Path) -> tuple[Solutions, dict[str, Any]]:
    path = path / "solutions.txt" if path.is_dir() else path
    table, summary, found = read_table(path, [*_KEYS, "level", "solution"]), summary_of(path), {}
    if summary is None and any(path.parent.glob("*.json")) and path.name == "solutions.txt":
        journal.warn(f"{path} is not as any summary beside it records: it was changed, or its run was cut off.")
    if summary and summary["status"] != "ok":
        journal.warn(f"{path} is from a run that did not converge.")
    names, code = encode(join([table.text(key) for key in _KEYS], "\t"))
    levels, values = table.text("level"), table.numbers("solution")
    for number, name in enumerate(names.to_pylist()):
        own = levels.filter(code == number)
        if not name.startswith("fixed\t"):
            if repeat := first_repeat(own):
                raise InputError(
                    f"{table.where(np.flatnonzero(code == number)[repeat[1]])}: "
                    f"{own[repeat[0]]} has a solution already. Keep one."
                )
            found[tuple(name.split("\t"))] = own, values[code == number]
    return found, summary or {}


@job
def run_compare(
    old: str | Path, new: str | Path, groups: tuple[str, ...] = (), top: int = 100, **limits: float | None
) -> Result:
    """Tables: comparison, movers and turnover. The status is ``limit_passed`` if one of the ``Limits`` was.

    Changes are in standard deviations of the old values. The default groups are those with a relationship.
    """
    (before, _), (after, summary), bounds = _read(Path(old)), _read(Path(new)), Limits(**limits)  # type: ignore[arg-type]
    known = list(dict.fromkeys(key[0] for key in before))
    for group in set(groups) - set(known):
        raise InputError(f"{old}: there is no group '{group}'. {suggestion(group, known)}")
    independent = [
        name
        for name, keys in summary.get("parameters", {}).get("random", {}).items()
        if keys["relationship"]["kind"] == "identity"
    ]
    groups = groups or tuple(group for group in known if group not in independent) or tuple(known)
    keys = [key for key in before if key[0] in groups]
    if not any(key in after and (lookup(before[key][0], after[key][0]) >= 0).any() for key in keys):
        raise InputError(
            f"{old} and {new} have no group, term, trait and level in common. Compare two runs of one model."
        )
    rows, movers, turnover, passed = [], [], [], []
    for key in keys:
        row, moved, changed = _compare(before[key], after.get(key, (before[key][0][:0], np.empty(0))), top)
        rows.append(dict(zip(_KEYS, key)) | row)
        movers.append(moved.assign(**dict(zip(_KEYS, key)))[[*_KEYS, *moved.columns]])
        turnover.append(changed.assign(group=key[0])[["group", *changed.columns]])
        passed += [f"{' '.join(key)}: {what}" for what in bounds.passed(row)]
    for what in passed:
        journal.warn(f"Limit passed: {what}.")
    tables = {
        "comparison": pd.DataFrame(rows),
        "movers": pd.concat(movers),
        "turnover": pd.concat(turnover).drop_duplicates(),
    }
    report = [*aligned(tables["comparison"]), "", "Largest movers:", *aligned(pd.concat(own.head(5) for own in movers))]
    for status, levels in tables["turnover"].groupby("status")["level"]:
        report.append(f"{status}: {listing(levels.unique(), levels.nunique())}")
    return Result("compare", tables, {"status": "limit_passed" if passed else "ok", "limits_passed": passed}, report)


def _compare(
    before: tuple[Text, Array], after: tuple[Text, Array], top: int
) -> tuple[dict[str, Any], pd.DataFrame, pd.DataFrame]:
    place = lookup(before[0], after[0])
    levels, x, y = before[0].filter(place >= 0), before[1][place >= 0], after[1][place[place >= 0]]
    lost, new = before[0].filter(place < 0), after[0].filter(lookup(after[0], before[0]) < 0)
    row: dict[str, Any] = {"common": len(x), "new": len(new), "lost": len(lost)}
    row |= dict.fromkeys(
        ["correlation", "slope", "mean_change", "largest_change", "top_kept", "top_mean_change"], np.nan
    )
    change = (y - x) / (x.std() if len(x) > 1 and x.std() else np.nan)
    if len(x) > 1 and x.std():
        best, now = (np.argsort(-values, kind="stable")[: min(top, max(len(x) // 10, 1))] for values in (x, y))
        covariance = (x - x.mean()) @ y / len(x)
        row |= {
            "correlation": covariance / x.std() / (y.std() or np.nan),
            "slope": covariance / x.var(),
            "mean_change": change.mean(),
        }
        row |= {
            "largest_change": np.abs(change).max(),
            "top_kept": np.isin(best, now).mean(),
            "top_mean_change": change[best].mean(),
        }
    order = np.argsort(-np.abs(y - x), kind="stable")[:top]
    movers = frame({"level": levels.take(order), "old": x[order], "new": y[order], "change": change[order]})
    return (
        row,
        movers,
        pd.concat(frame({"level": ids}).assign(status=status) for status, ids in (("new", new), ("lost", lost))),
    )
