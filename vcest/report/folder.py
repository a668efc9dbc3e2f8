"""A folder of results as the report reads it: the runs' summaries, and the tables that these vouch for."""

import csv
from pathlib import Path
from typing import Any

import pandas as pd

from vcest.runtime import journal
from vcest.runtime.errors import InputError
from vcest.store.folder import summary_of
from vcest.store.run import Run
from vcest.store.same_model import difference

_TEXT_COLUMNS = ("group", "term", "trait", "level", "name", "term1", "trait1", "term2", "trait2", "at", "id", "marker")


_OF_ANIMALS = ["id", "sex", "birth", "records", "progeny"]


class ResultsFolder:
    """``runs`` holds the summaries, oldest first, and ``warnings`` all that the reader should be told."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.runs = [summary for summary in Run(path).summaries if summary["command"] != "report"]
        if not self.runs:
            raise InputError(f"{path}: there are no results here. Give the folder that another command wrote.")
        failures = [
            f"{run['command']} ended as {run['status'].replace('_', ' ')}."
            for run in self.runs
            if run["status"] != "ok"
        ]
        self.warnings = list(dict.fromkeys(failures + [warning for run in self.runs for warning in run["warnings"]]))
        self._tables: dict[str, pd.DataFrame | None] = {}

    def fact(self, key: str) -> Any:
        """An entry of the summaries, from the latest run that has it; else None."""
        return next((run[key] for run in reversed(self.runs) if run.get(key)), None)

    @property
    def genetic(self) -> str | None:
        """The name of the first random effect with a genetic relationship."""
        for name, keys in (self.fact("parameters") or {}).get("random", {}).items():
            if keys["relationship"]["kind"] != "identity" and not keys["relationship"].get("ar1"):
                return str(name)
        return None

    def table(self, name: str) -> pd.DataFrame | None:
        """NAME.txt, or None if it is absent or no summary has its checksum."""
        if name not in self._tables:
            self._tables[name] = self._read(self.path / f"{name}.txt")
        return self._tables[name]

    def _fault_of(self, path: Path) -> str | None:
        """Why this file cannot be shown with the others."""
        summary = summary_of(path)
        if summary is None:
            return "it was changed, or is from an earlier run than the summaries beside it"
        solved = summary_of(self.path / "solutions.txt") if path.stem == "reliabilities" else None
        key = solved and difference(summary, solved)
        if key:
            return f"its run differs from that of solutions.txt in '{key}'. Run reliability again"
        return None

    def _read(self, path: Path) -> pd.DataFrame | None:
        """Names stay text, so that an ID may be NA or 007."""
        if not path.exists():
            return None
        fault = self._fault_of(path)
        if fault:
            message = f"{path.name} is left out: {fault}."
            journal.warn(message)
            self.warnings.append(message)
            return None
        journal.reading(path)
        # The level of a scan's threshold is a probability.
        names = ("trait",) if path.stem == "scan_thresholds" else _TEXT_COLUMNS
        header = pd.read_csv(path, sep="\t", nrows=0, quoting=csv.QUOTE_NONE).columns
        return pd.read_csv(
            path,
            sep="\t",
            dtype=dict.fromkeys([*names, "chromosome", "sex"], str),
            keep_default_na=False,
            na_values={column: ["NA"] for column in header if column not in names},
            quoting=csv.QUOTE_NONE,
            usecols=header.intersection(_OF_ANIMALS) if path.stem == "animals" else None,
        )
