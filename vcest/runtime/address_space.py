"""Living within a cap on the address space (``ulimit -v``) or on the data segment (``ulimit -d``).

Such a cap counts memory that is only reserved, and the libraries reserve far more than they use. Nor do they fail
cleanly: OpenBLAS retries for a buffer without end, and LLVM and Arrow abort. So under a cap, a run makes sure that
the libraries fit before it loads them, and has them take what they need before the data can fill the space.
Without a cap nothing here has any effect. All sizes are in bytes.
"""

import ctypes
import os
import sys
from contextlib import suppress
from dataclasses import dataclass

from vcest.runtime import system
from vcest.runtime.errors import ResourceError, memory_size

_MEGABYTE = 1 << 20
_BLAS_BUFFERS_PER_THREAD = 4  # NumPy's and SciPy's OpenBLAS each need one for its own thread and one for vcest's
_BLAS_BUFFER = 33 * _MEGABYTE
_STACKS_PER_THREAD = 5  # in the two OpenBLAS pools, Arrow's two, and vcest's
_USUAL_STACK = 8 * _MEGABYTE
_M_ARENA_MAX = -8  # glibc's number for this option of malloc

TO_COMPILE = 96 * _MEGABYTE
"""What must be free before a kernel is compiled."""

TO_LOAD = 24 * _MEGABYTE
"""What must be free before a compiled kernel is loaded."""

_LARGEST_LIBRARY = 200 * _MEGABYTE  # LLVM


@dataclass(frozen=True)
class Cap:
    """One of the two resource limits."""

    name: str
    size: int
    status_key: str  # the line of /proc/self/status that tells how much of it is in use
    libraries: int  # what a small run on one thread takes of it, with a margin, as measured on x86-64 Linux

    @property
    def free(self) -> int:
        return self.size - (system.process_status(self.status_key) or 0)

    def __str__(self) -> str:
        return f"{self.name} is capped at {memory_size(self.size)}"


def caps() -> list[Cap]:
    """The caps that are in force. Only Linux applies them to all of a process's memory."""
    if sys.platform != "linux":
        return []
    import resource

    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    data = resource.getrlimit(resource.RLIMIT_DATA)[0]
    both = [
        Cap("the address space (ulimit -v)", address_space, "VmSize", 800 * _MEGABYTE),
        Cap("the data segment (ulimit -d)", data, "VmData", 450 * _MEGABYTE),
    ]
    return [cap for cap in both if cap.size != resource.RLIM_INFINITY]


def tightest_cap() -> Cap | None:
    return min(caps(), key=lambda cap: cap.free, default=None)


def require_free(count: int, purpose: str) -> None:
    """Refuse a step that would abort the process if it ran out of space."""
    cap = tightest_cap()
    if cap and cap.free < count:
        raise ResourceError(f"too little memory is left {purpose}: {cap}. Raise that cap.")


def is_exhausted() -> bool:
    """Whether a cap may be the reason that a library could not be loaded or a thread could not start."""
    cap = tightest_cap()
    return cap is not None and cap.free < max(_LARGEST_LIBRARY, _stack_size())


def _stack_size() -> int:
    import resource

    size = resource.getrlimit(resource.RLIMIT_STACK)[0]
    return _USUAL_STACK if size == resource.RLIM_INFINITY else size


def _beyond_libraries(cap: Cap) -> int:
    """What the cap leaves after the libraries on one thread, whose stacks may be larger than usual."""
    return cap.size - cap.libraries - _STACKS_PER_THREAD * max(_stack_size() - _USUAL_STACK, 0)


def prepare() -> None:
    """Refuse a cap that cannot hold the libraries, and curb their reservations. Call it before they are loaded."""
    for cap in caps():
        if _beyond_libraries(cap) < 0:
            needed = memory_size(cap.size - _beyond_libraries(cap))
            raise ResourceError(
                f"not enough memory: {cap}, but vcest's libraries alone take {needed} of it. "
                f"Raise the cap to {needed} more than the job needs."
            )
    if caps():
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # its own allocator reserves 1G at once
        with suppress(AttributeError):  # only glibc has arenas, of 64M for each thread
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def affordable_threads(wanted: int) -> int:
    """As many of these threads as can have their buffers and stacks in half of what the libraries leave."""
    threads = wanted
    for cap in caps():
        per_thread = _BLAS_BUFFERS_PER_THREAD * _BLAS_BUFFER + _STACKS_PER_THREAD * _stack_size()
        threads = min(threads, 1 + max(_beyond_libraries(cap), 0) // (2 * per_thread))
    return threads


def reserve_blas_buffers(threads: int) -> None:
    """Have OpenBLAS map a buffer for each thread that may call it. It keeps them for the rest of the process."""
    import scipy.linalg  # noqa: F401 (it loads both copies of OpenBLAS)
    from threadpoolctl import ThreadpoolController

    for pool in ThreadpoolController().select(internal_api="openblas").info():
        library = ctypes.CDLL(pool["filepath"])
        if not hasattr(library, "blas_memory_alloc"):
            continue
        require_free(threads * _BLAS_BUFFER, "for the buffers of BLAS")
        library.blas_memory_alloc.restype = ctypes.c_void_p
        buffers = [library.blas_memory_alloc(0) for _ in range(threads)]
        for buffer in buffers:
            library.blas_memory_free(ctypes.c_void_p(buffer))
