"""The one place for numba's options, its cache, and the machine instructions that kernels use."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.extending import _Intrinsic, intrinsic

from vcest.runtime import journal

Function = TypeVar("Function", bound=Callable[..., Any])


def _cache_folders() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    yield Path(__file__).parents[1] / "__pycache__" / "kernels"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if os.path.isabs(home):
        yield Path(home) / "vcest"
    if hasattr(os, "getuid"):
        # A cache holds code, so in a shared folder only a private one is trusted.
        private = Path(tempfile.gettempdir()) / f"vcest-{os.getuid()}"
        if _writable(private, 0o700):
            status = private.lstat()
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                yield private


def _writable(folder: Path, mode: int = 0o777) -> bool:
    try:
        folder.mkdir(mode, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def cache_folder() -> Path | None:
    return next(filter(_writable, _cache_folders()), None)


@cache
def _source(module: str) -> bytes:
    return Path(str(sys.modules[module].__file__)).read_bytes()


def _borrowed_code(function: Callable[..., Any]) -> str:
    """A digest of the other modules whose kernels this one may call. Numba notices changes to its own file only."""
    compiled = (
        value
        for value in function.__globals__.values()
        if isinstance(value, numba.core.dispatcher.Dispatcher | _Intrinsic)
    )
    modules = sorted({__name__, *(value.__module__ for value in compiled)} - {function.__module__})
    return hashlib.sha256(b"".join(map(_source, modules))).hexdigest()[:12]


def kernel(function: Function) -> Function:
    """Compile on first call and cache. Sums may be reordered, so that loops vectorise.

    A kernel cannot allocate: it is given all its arrays. That frees it from counting references to them.
    """
    folder, theirs = cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder / _borrowed_code(function)) if folder else ""
    try:
        options = {"nogil": True, "_nrt": False, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
        return cast(Function, numba.njit(cache=folder is not None, **options)(function))
    finally:
        numba.config.CACHE_DIR = theirs


class _Announcer(event.Listener):
    """Explains the wait, the first time that a kernel is not in the cache."""

    said = False

    def on_start(self, happening: Any) -> None:
        if not self.said and happening.data["dispatcher"].py_func.__module__.startswith("vcest."):
            self.said = True
            folder = cache_folder()
            kept = f"this happens once, and they are kept in {folder}"
            lost = "no folder can keep them; set NUMBA_CACHE_DIR to a writable one"
            journal.note(f"Compiling kernels for this machine: {kept if folder else lost}")

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


@intrinsic
def at(context: Any, array: Any, offset: Any) -> Any:
    """``at(a, k)[i]`` is ``a.flat[k + i]`` for contiguous a, with no check for a negative index.

    The pointer does not keep the array alive: use it on a kernel's arguments only.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return builder.gep(data, [arguments[1]])

    return types.CPointer(array.dtype)(array, types.intp), generate


@intrinsic
def popcount(context: Any, word: Any) -> Any:
    """The number of set bits in a 64-bit word."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(word), generate


@intrinsic
def top_bit(context: Any, word: Any) -> Any:
    """The place of the highest set bit in a 64-bit word that is not zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zeros = builder.ctlz(arguments[0], context.get_constant(types.boolean, True))
        return builder.sub(context.get_constant(types.int64, 63), zeros)

    return types.int64(word), generate


@intrinsic
def variable(context: Any, integer: Any) -> Any:
    """An integer as a plain int64. Numba compiles a callee anew for each constant or narrower type."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return arguments[0]

    return types.int64(types.int64), generate


@intrinsic
def prefetch(context: Any, pointer: Any) -> Any:
    """Ask for the memory at a pointer from ``at``, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, word = builder.bitcast(arguments[0], cgutils.voidptr_t), ir.IntType(32)
        prototype = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])

    return types.void(pointer), generate
