"""Compiled kernels on disk, one file for each kernel, signature and processor.

A file's name holds a digest of all that decides its code, so an outdated kernel is never found, and installations
and machines can share a folder. A file is renamed into place whole and carries a checksum, so there is no index and
no lock. The cache only saves time: whatever goes wrong with it, the kernel is compiled and the run goes on.
"""

import hashlib
import os
import pickle
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import compiler, serialize, sigutils

from vcest.kernels.fingerprint import UnknownDependencyError, fingerprint
from vcest.runtime import address_space, journal

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_NUMBA_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")


def _named_folders() -> Iterator[Path]:
    """The user's choice, the package's own, and the user's cache."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    yield Path(__file__).parents[1] / "__pycache__" / "kernels"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(home):
        yield Path(home) / "vcest"


def candidate_folders() -> Iterator[Path]:
    """The folders that may hold the cache, best first."""
    yield from _named_folders()
    if hasattr(os, "getuid"):
        # A cache holds code, so in a shared folder only a private one is trusted.
        private = Path(tempfile.gettempdir()) / f"vcest-{os.getuid()}"
        if _is_writable(private, 0o700):
            status = private.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                yield private


def _is_writable(folder: Path, mode: int = 0o777) -> bool:
    try:
        folder.mkdir(mode, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def cache_folder() -> Path | None:
    """The first folder that can be written to, if there is any."""
    try:
        return next(filter(_is_writable, candidate_folders()), None)
    except OSError:  # there is not even a temporary folder
        return None


def _folders_to_read() -> Iterator[Path]:
    """Also those that another user has filled, as in an image or a module, unless anyone at all could have."""
    own = cache_folder()
    if own:
        yield own
    for folder in _named_folders():
        with suppress(OSError):
            if folder != own and not folder.stat().st_mode & stat.S_IWOTH:
                yield folder


@cache
def _note_once(message: str) -> None:
    journal.note(message)


def _checksum(path: Path, payload: bytes) -> bytes:
    """It covers the name too, so that one kernel's file cannot pass for another's."""
    return hashlib.sha256(os.fsencode(path.name) + payload).digest()


def _read(path: Path) -> bytes | None:
    """The pickled kernel, unless its file is missing, unreadable or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    payload = content[_CHECKSUM_BYTES:]
    return payload if content[:_CHECKSUM_BYTES] == _checksum(path, payload) else None


def _explain_wait() -> None:
    outlook = "no folder can keep them; set NUMBA_CACHE_DIR to a writable one"
    if cache_folder():
        outlook = f"this happens once, and they are kept in {cache_folder()}"
    _note_once(f"Compiling kernels for this machine: {outlook}")


class KernelCache:
    """The cache of one kernel, with the methods that numba's dispatcher calls."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    @property
    def cache_path(self) -> Path | None:
        return cache_folder()

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        """The compiled kernel for these argument types, or None if it has to be compiled."""
        address_space.require_free(address_space.TO_LOAD, "to load a kernel")
        name = self._file_name(signature, target_context.codegen())
        payload = next(filter(None, (_read(folder / name) for folder in _folders_to_read())), None) if name else None
        if payload:
            if b"NRT_" in payload:  # only code that calls numba's runtime needs it loaded, which takes a while
                target_context.refresh()
            return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        address_space.require_free(address_space.TO_COMPILE, "to compile a kernel")
        _explain_wait()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep a kernel that has just been compiled, if the disk allows."""
        folder = cache_folder()
        name = self._file_name(signature, compiled.codegen)
        if not folder or not name or compiled.library.has_dynamic_globals:  # such code holds addresses of this process
            return
        path = folder / name
        payload = serialize.dumps(compiled._reduce())
        partial = path.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            partial.write_bytes(_checksum(path, payload) + payload)
            os.replace(partial, path)
        except OSError as error:
            _note_once(
                f"Compiled kernels cannot be kept in {path.parent} ({error.strerror}), so the next run compiles them "
                "again. Free some space there, or set NUMBA_CACHE_DIR to another folder."
            )
        finally:
            with suppress(OSError):
                partial.unlink()

    def flush(self) -> None:
        """Nothing has to be forgotten, since changed code has another file."""

    def _file_name(self, signature: Any, codegen: Any) -> str | None:
        """None if the kernel cannot be cached."""
        argument_types, return_type = sigutils.normalize_signature(signature)
        versions = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
        settings = [getattr(numba.config, name, None) for name in _NUMBA_SETTINGS]
        processor = codegen.magic_tuple()  # the architecture, the CPU's name and its features
        try:
            digest = fingerprint(self._dispatcher, argument_types, return_type, versions, settings, processor)
        except UnknownDependencyError:
            return None
        return f"{self._dispatcher.__name__}-{digest[:32]}.kernel"
