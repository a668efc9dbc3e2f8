"""The results' folder: one run at a time, and files that arrive together.

A run writes into a hidden folder beside the earlier results. Renaming that folder is the moment at which
the run counts. Its files then move into place, the summary last; should the process die among those
few renames, the next run finishes them.
"""

import fcntl
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from vcest.runtime.errors import InputError, ResourceError
from vcest.runtime.signals import uninterrupted

_PARTIAL, _COMPLETE = ".vcest-partial-", ".vcest-complete"
_held: set[Path] = set()


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Hold the folder, and clear up after a run that died. The system frees the lock however the process ends."""
    if (key := folder.resolve()) in _held:
        yield
        return
    with ExitStack() as stack:
        try:
            made = [path for path in (key, *key.parents) if not path.exists()]
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except (PermissionError, FileExistsError, NotADirectoryError) as error:
            raise InputError(f"{folder}: cannot write results here ({error.strerror}). Choose another --out.") from None
        _lock(folder, stack)
        _held.add(key)
        stack.callback(_held.discard, key)
        stack.callback(_remove_if_empty, made)
        for leftover in folder.glob(f"{_PARTIAL}*"):
            shutil.rmtree(leftover, ignore_errors=True)
        _move_into_place(folder)
        yield


def _lock(folder: Path, stack: ExitStack) -> None:
    # Some network file systems lock only files that are open for writing.
    for path, flags in ((folder, os.O_RDONLY), (folder / ".vcest-lock", os.O_RDWR | os.O_CREAT)):
        stack.callback(os.close, handle := os.open(path, flags, 0o666))
        try:
            return fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ResourceError(
                f"{folder}: another run holds this folder. Wait for it, or choose another --out."
            ) from None
        except OSError:
            continue


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


def refuse_overwriting(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    sources = [source for source in inputs if os.path.exists(source)]
    for target in (folder / name for name in names):
        if target.is_dir():
            raise InputError(f"{target}: a folder is in the place of this result. Move it, or choose another --out.")
        if target.exists() and any(map(target.samefile, sources)):
            raise InputError(
                f"{target}: a result would overwrite this input. Copy the input elsewhere, or choose another --out."
            )


@contextmanager
def staging(folder: Path, inputs: list[Path]) -> Iterator[Path]:
    """A scratch folder whose files replace those of ``folder`` if all goes well."""
    with claimed(folder):
        stage = Path(tempfile.mkdtemp(prefix=_PARTIAL, dir=folder))
        try:
            yield stage
            refuse_overwriting(folder, os.listdir(stage), inputs)
            for path in (*stage.iterdir(), stage):
                _sync(path)
            with uninterrupted():
                stage.rename(folder / _COMPLETE)
                _move_into_place(folder)
        finally:
            shutil.rmtree(stage, ignore_errors=True)


def _sync(path: Path) -> None:
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def _move_into_place(folder: Path) -> None:
    if (folder / _COMPLETE).is_dir():
        for path in sorted((folder / _COMPLETE).iterdir(), key=lambda path: path.suffix == ".json"):
            path.replace(folder / path.name)
        (folder / _COMPLETE).rmdir()
        _sync(folder)


def checksum(path: Path) -> str | None:
    if not path.is_file():
        return None
    status = path.stat()
    return _checksum(path.absolute(), status.st_size, status.st_mtime_ns, status.st_ino)


@lru_cache(1000)
def _checksum(path: Path, *version: int) -> str:
    with path.open("rb") as handle:
        return f"sha256:{hashlib.file_digest(handle, 'sha256').hexdigest()}"


def summaries(folder: Path) -> list[dict[str, Any]]:
    """Those of the commands that have written here, oldest first."""
    found = []
    for path in sorted(folder.glob("*.json"), key=lambda path: path.stat().st_mtime_ns):
        with suppress(ValueError):
            summary = json.loads(path.read_bytes())
            found += [summary] if isinstance(summary, dict) and summary.get("command") == path.stem else []
    return found


def summary_of(path: Path) -> dict[str, Any] | None:
    """Of the run that wrote this file; None if no summary beside it has its checksum."""
    owners = [
        summary for summary in summaries(path.parent) if summary.get("files", {}).get(path.name, "") == checksum(path)
    ]
    return owners[-1] if owners else None
