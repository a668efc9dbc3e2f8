"""The number of threads, and a parallel map for kernels that release the interpreter's lock.

Kernels run on plain Python threads and not in numba's pool: they compile several times faster,
and no third pool spins beside those of NumPy's and SciPy's BLAS.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from threading import current_thread
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_NAME = "vcest-kernel"
_limit: int | None = None


def limit_threads(threads: int) -> None:
    """Hold kernels, BLAS and Arrow to this many threads for the rest of the process."""
    import pyarrow
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    global _limit
    _limit = threads
    threadpool_limits(threads)
    pyarrow.set_cpu_count(threads)


def thread_count() -> int:
    if _limit:
        return _limit
    granted = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return min(granted, int(asked)) if asked.isdigit() and int(asked) else granted


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process needs a pool of its own."""
    return ThreadPoolExecutor(threads, _NAME)


def parallel(work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Called from within another such map, it runs in turn."""
    items = list(items)
    if len(items) <= 1 or (threads := thread_count()) == 1 or current_thread().name.startswith(_NAME):
        return [work(item) for item in items]
    context = copy_context()  # so that the run's journal is open in the threads too
    return list(_pool(threads, os.getpid()).map(lambda item: context.copy().run(work, item), items))
