"""The number of threads, and a parallel map for kernels that release the interpreter's lock.

Kernels run on plain Python threads and not in numba's pool: they compile several times faster,
and no third pool spins beside those of NumPy's and SciPy's BLAS.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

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


def parallel(work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    items = list(items)
    threads = min(thread_count(), len(items))
    if threads <= 1:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
