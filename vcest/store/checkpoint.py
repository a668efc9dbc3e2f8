"""A run's state on disk, tied to its inputs and replaced whole."""

import hashlib
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from vcest.params.schema import Parameters
from vcest.runtime import journal, ranks
from vcest.runtime.arrays import Array
from vcest.runtime.errors import InputError
from vcest.store.folder import checksum

FORMAT = 1
"""The version of a checkpoint."""

_SEX_CHROMOSOMES = "the key genotypes.sex_chromosomes"
_DAMAGE = (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile)


class Checkpoint:
    """Named arrays in one file, with a digest of each input file and of each setting that led to them.

    ``settings`` holds whatever, beside the model and the files read so far, decides the run's course. Sections of the
    parameters must come from ``stable_settings``, or a new key would make every stored checkpoint unusable.
    """

    def __init__(self, path: Path, parameters: Parameters, settings: dict[str, Any], resume: bool) -> None:
        self.path = path
        self.resume = resume
        files = [file for file in journal.current().inputs if file != parameters.file]
        self._origin = {file.name: checksum(file) for file in files}
        for key, value in (parameters.model_settings() | settings).items():
            self._origin[f"the key {key}"] = _digest(value)
        self._may_be_absent: set[str] = set()  # from a checkpoint of version 0.1.0, which read none of these
        if parameters.genotypes:
            self._origin[_SEX_CHROMOSOMES] = _digest(parameters.genotypes.sex_chromosomes)
            self._may_be_absent = {_SEX_CHROMOSOMES, _file_name(parameters.genotypes.map), "markers.txt"}

    def load(self) -> dict[str, Array] | None:
        """The stored arrays, or None if the run starts afresh. A checkpoint of another run is refused."""
        if not self.resume:
            return None
        if not self.path.exists():
            journal.note(f"There is no {self.path} to resume from; starting afresh")
            return None
        try:
            with self.path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
                arrays = dict(file)
            version = int(arrays["format"])
            origin = json.loads(str(arrays["origin"]))
        except _DAMAGE:
            raise InputError(f"{self.path}: the checkpoint is damaged. Run without --resume.") from None
        if version > FORMAT:
            raise InputError(f"{self.path}: the checkpoint is from a later vcest. Upgrade, or run without --resume.")
        names = [name for name in origin | self._origin if name in origin or name not in self._may_be_absent]
        changed = [name for name in names if origin.get(name) != self._origin.get(name)]
        if changed:
            raise InputError(
                f"{self.path}: the checkpoint was made from other inputs: {', '.join(changed)} changed. "
                "Run without --resume."
            )
        journal.note(f"Resuming from {self.path}")
        return arrays

    def save(self, arrays: dict[str, Any]) -> None:
        """Replace the checkpoint, or leave the last one whole. Only the first rank writes."""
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


def has_setting(path: Path, key: str, value: Any) -> bool:
    """Whether there is a checkpoint here that was made with this value of the key."""
    try:
        with path.open("rb") as handle, np.load(handle, allow_pickle=False) as file:
            return bool(json.loads(str(file["origin"])).get(f"the key {key}") == _digest(value))
    except _DAMAGE:
        return False


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=_file_name).encode()).hexdigest()


def _file_name(value: object) -> str:
    """A file counts by its content, wherever it lies."""
    return value.name if isinstance(value, Path) else str(value)
