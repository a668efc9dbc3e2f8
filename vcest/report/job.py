"""The report command: one self-contained page about a folder of results."""

import base64
import csv
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import resources
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from vcest.io.run.folder import summaries, summary_of
from vcest.io.run.results import Result, job
from vcest.io.tables.writing import shown
from vcest.report import figures, plots
from vcest.runtime import journal
from vcest.runtime.errors import InputError

_TEXT = ("group", "term", "trait", "level", "name", "term1", "trait1", "term2", "trait2", "chromosome", "at", "id")
_TOP = 10


@dataclass
class Section:
    title: str
    text: str = ""
    tables: list[pd.DataFrame] = field(default_factory=list)
    images: list[bytes] = field(default_factory=list)
    half: bool = False


@job
def run_report(folder: str | Path) -> Result:
    """The file report.html."""
    if not (plots.available() and find_spec("jinja2")):
        raise InputError("the report needs matplotlib and Jinja2. Install vcest with its 'report' extra.")
    import jinja2

    results = _Results(Path(folder))
    sections = list(results.sections())
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"cells": shown, "base64": lambda image: base64.b64encode(image).decode()}
    template = environment.from_string(resources.files("vcest.report").joinpath("report.html").read_text("utf-8"))
    page = template.render(
        name=Path(folder).resolve().name, runs=results.runs, warnings=results.warnings, sections=sections
    )
    titles = (
        ", ".join(section.title if section.title[1] == " " else section.title.lower() for section in sections)
        or "warnings"
    )
    return Result("report", {}, {}, [f"Reported on {titles}"], files={"report.html": page.encode()})


class _Results:
    def __init__(self, folder: Path) -> None:
        self.folder, self.runs = folder, [summary for summary in summaries(folder) if summary["command"] != "report"]
        if not self.runs:
            raise InputError(f"{folder}: there are no results here. Give the folder that another command wrote.")
        self.warnings = {
            f"{run['command']} ended as {run['status'].replace('_', ' ')}.": None
            for run in self.runs
            if run["status"] != "ok"
        }
        self.warnings |= {warning: None for run in self.runs for warning in run["warnings"]}

    def table(self, name: str) -> pd.DataFrame | None:
        path = self.folder / f"{name}.txt"
        if not path.exists():
            return None
        if summary_of(path) is None:
            journal.warn(
                message
                := f"{path.name} is left out: it was changed, or is from an earlier run than the summaries beside it."
            )
            self.warnings[message] = None
            return None
        journal.reading(path)
        types = dict.fromkeys(_TEXT if name != "scan_thresholds" else ["trait"], str)
        header = pd.read_csv(path, sep="\t", nrows=0, quoting=csv.QUOTE_NONE).columns
        missing = {column: ["NA"] for column in header if column not in types or column == "chromosome"}
        return pd.read_csv(
            path, sep="\t", dtype=types, keep_default_na=False, na_values=missing, quoting=csv.QUOTE_NONE
        )

    def fact(self, key: str) -> Any:
        """From the latest run that has it."""
        return next((run[key] for run in reversed(self.runs) if run.get(key)), None)

    def sections(self) -> Iterator[Section]:
        if (variances := self.table("variances")) is not None and (derived := self.table("derived")) is not None:
            yield Section("Variance components", tables=[variances, derived[derived["name"] != "variance"]])
        if (iterations := self.table("iterations")) is not None:
            yield Section("Convergence", images=[figures.convergence(iterations)])
        if trend := self.fact("trend"):
            yield Section(
                "Genetic trend", images=[figures.by_cohort(trend, trend["values"], "mean breeding value")], half=True
            )
            if "inbreeding" in trend:
                yield Section(
                    "Inbreeding",
                    images=[figures.by_cohort(trend, {"": trend["inbreeding"]}, "mean inbreeding")],
                    half=True,
                )
        if (reliabilities := self.table("reliabilities")) is not None:
            checks = [] if (check := self.table("reliability_check")) is None else [check]
            yield Section(
                "Reliabilities", tables=checks, images=[figures.reliabilities(reliabilities)], half=not checks
            )
        if pairs := self.fact("g_against_a22"):
            yield Section(
                "G against A22",
                "A sample of pairs, before tuning.",
                images=[figures.scatter(pairs["a22"], pairs["g"], ("A22", "G"))],
                half=True,
            )
        yield from self._top_animals(reliabilities)
        if (scan := self.table("scan")) is not None:
            peaks = scan.nlargest(_TOP, "lrt").drop(columns=["background", "trace_kept", "log_likelihood"])
            yield Section("Scan", tables=[peaks], images=[plots.scan(scan, self.table("scan_thresholds"), "svg")])
        if (validation := self.table("validation")) is not None and (
            animals := self.table("validation_animals")
        ) is not None:
            parts = list(animals.groupby(["term", "trait"], sort=False))[:4]
            images = [
                figures.scatter(
                    rows["partial"].to_numpy(),
                    rows["whole"].to_numpy(),
                    (f"{' '.join(key)}: partial data", "whole data"),
                )
                for key, rows in parts
            ]
            yield Section("Validation", "Bias should be near 0, and dispersion near 1.", [validation], images)
        if (comparison := self.table("comparison")) is not None:
            yield Section("Against the last evaluation", "Changes are in standard deviations.", [comparison])

    def _top_animals(self, reliabilities: pd.DataFrame | None) -> Iterator[Section]:
        solutions, groups = self.table("solutions"), (self.fact("parameters") or {}).get("random", {})
        related = [name for name, keys in groups.items() if keys["relationship"]["kind"] != "identity"]
        if solutions is None or not related:
            return
        keys, own = ["term", "trait", "level"], solutions[solutions["group"] == related[0]]
        best = [rows.nlargest(_TOP, "solution")[[*keys, "solution"]] for _, rows in own.groupby(keys[:2], sort=False)]
        if reliabilities is not None:
            known = reliabilities.loc[reliabilities["group"] == related[0], [*keys, "reliability"]]
            best = [rows.merge(known, "left", keys) for rows in best]
        yield Section("Top animals", "The highest values; for some traits low is better.", best)
