"""Where the parameters were written, so that faults found later can name the file and line."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vcest.runtime.finding import Finding


@dataclass
class Provenance:
    """The parameter file, if there is one, and what reading it gave."""

    file: Path | None = None
    written: dict[str, Any] = field(default_factory=dict)  # the keys as they were read, before defaults
    places: dict[str, str] = field(default_factory=dict)  # by dotted key: its file and line, or --set
    warnings: list[str] = field(default_factory=list)
    refusals: list[Finding] = field(default_factory=list)  # of the file itself; a job raises those not allowed
    start_values: list[Finding] = field(default_factory=list)  # matrices that will do only as a start
    gloss: Callable[[str], str] = field(default=str, compare=False)  # adds to a message its keys' names in the file

    @property
    def folder(self) -> Path:
        """What the paths are relative to."""
        return self.file.parent if self.file else Path()

    def note_override(self, key: str) -> None:
        """This dotted key, with all beneath it, now comes from the command line."""
        self.places = {other: place for other, place in self.places.items() if not other.startswith(f"{key}.")}
        self.places[key] = "--set"

    def where(self, key: str) -> str:
        """The start of a message about a dotted key: its place, or that of the nearest key above it, and the key."""
        nearest = key
        while nearest and nearest not in self.places:
            nearest = nearest.rpartition(".")[0]
        place = self.places.get(nearest, str(self.file or "parameters"))
        return f"{place}: {key}" if key else place
