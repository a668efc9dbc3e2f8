"""A run's state on disk, tied to its inputs and replaced whole."""

import hashlib
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from vcest.io.run.folder import checksum
from vcest.runtime import journal, ranks
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError

FORMAT = 1
"""The version of a checkpoint."""


class Checkpoint:
    """``settings`` holds whatever, beside the files read so far, decides the run's course."""

    def __init__(self, path: Path, settings: dict[str, Any], parameter_file: Path | None, resume: bool) -> None:
        self.path, self.resume = path, resume
        files = [file for file in journal.current().inputs if file != parameter_file]
        self._origin = {file.name: checksum(file) for file in files}
        for key, value in settings.items():
            self._origin[f"the key {key}"] = hashlib.sha256(
                json.dumps(value, sort_keys=True, default=_file_name).encode()
            ).hexdigest()

    def load(self) -> dict[str, Array] | None:
        if not self.resume:
            return None
        if not self.path.exists():
            journal.note(f"There is no {self.path} to resume from; starting afresh")
            return None
        try:
            with self.path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
                arrays = dict(file)
            version, origin = int(arrays["format"]), json.loads(str(arrays["origin"]))
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise InputError(f"{self.path}: the checkpoint is damaged. Run without --resume.") from None
        if version > FORMAT:
            raise InputError(f"{self.path}: the checkpoint is from a later vcest. Upgrade, or run without --resume.")
        if changed := [name for name in origin | self._origin if origin.get(name) != self._origin.get(name)]:
            raise InputError(
                f"{self.path}: the checkpoint was made from other inputs: {', '.join(changed)} changed. "
                "Run without --resume."
            )
        journal.note(f"Resuming from {self.path}")
        return arrays

    def save(self, arrays: dict[str, Any]) -> None:
        if not ranks.is_first():
            return
        partial = self.path.with_name(f".{self.path.name}.partial")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as handle:
                np.savez(handle, format=FORMAT, origin=json.dumps(self._origin), **arrays)
                handle.flush()
                os.fsync(handle.fileno())
            partial.replace(self.path)
        finally:
            partial.unlink(missing_ok=True)


def _file_name(value: object) -> str:
    """A file counts by its content, wherever it lies."""
    return value.name if isinstance(value, Path) else str(value)
