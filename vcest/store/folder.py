"""The results' folder: one run at a time, and files that arrive together.

A run writes into a hidden folder beside the earlier results. Renaming that folder is the moment at which
the run counts. The earlier results that it outdates are then removed, and its files move into place, the
summary last; should the process die among those few steps, the next run finishes them.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from vcest.runtime.checksums import checksum as checksum
from vcest.runtime.errors import InputError, ResourceError
from vcest.runtime.signals import uninterrupted
from vcest.store.lock import locked

_PARTIAL = ".vcest-partial-"
_COMPLETE = ".vcest-complete"
_TO_REMOVE = ".vcest-remove"
_held_folders: set[Path] = set()


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Hold the folder, and clear up after a run that died. A folder that was made for nothing is removed again."""
    resolved = folder.resolve()
    if resolved in _held_folders:
        yield
        return
    with ExitStack() as stack:
        try:
            missing = [path for path in (resolved, *resolved.parents) if not path.exists()]
            folder.mkdir(parents=True, exist_ok=True)
            stack.callback(_remove_if_empty, missing)
            tempfile.TemporaryFile(dir=folder).close()
        except (PermissionError, FileExistsError, NotADirectoryError) as error:
            raise InputError(f"{folder}: cannot write results here ({error.strerror}). Choose another --out.") from None
        try:
            stack.enter_context(locked(folder))
        except ResourceError:
            missing.clear()  # the folder is the other run's now
            raise
        _held_folders.add(resolved)
        stack.callback(_held_folders.discard, resolved)
        for leftover in folder.glob(f"{_PARTIAL}*"):
            shutil.rmtree(leftover, ignore_errors=True)
        _move_into_place(folder)
        yield


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


def refuse_overwriting(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Refuse results of these names if one of them would replace an input file or a folder."""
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


def remove_with(stage: Path, names: list[str]) -> None:
    """Have these files of the results' folder removed when the ``stage`` takes their place, and only then."""
    checksums = {name: checksum(stage.parent / name) for name in names}
    (stage / _TO_REMOVE).write_text(json.dumps(checksums))


def _sync(path: Path) -> None:
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


def _move_into_place(folder: Path) -> None:
    """Move the files of a complete run to their names, the summary last."""
    if (folder / _COMPLETE).is_dir():
        _remove_outdated(folder)
        for path in sorted((folder / _COMPLETE).iterdir(), key=lambda path: path.suffix == ".json"):
            path.replace(folder / path.name)
        (folder / _COMPLETE).rmdir()
        _sync(folder)


def _remove_outdated(folder: Path) -> None:
    """If a kill came in between, the user may have changed one since. The summaries go first."""
    orders = folder / _COMPLETE / _TO_REMOVE
    if orders.exists():
        checksums = json.loads(orders.read_text())
        for path in sorted(folder.iterdir(), key=lambda path: path.suffix != ".json"):
            if checksums.get(path.name) and checksum(path) == checksums[path.name]:
                path.unlink()
        orders.unlink()
