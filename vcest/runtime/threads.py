"""The number of threads, and a parallel map for kernels that release the interpreter's lock.

Kernels run on plain Python threads and not in numba's pool: they compile several times faster,
and no third pool spins beside those of NumPy's and SciPy's BLAS.
"""

import math
import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from threading import Barrier, current_thread
from typing import TypeVar

from vcest.runtime import address_space, journal, ranks, system
from vcest.runtime.errors import counted

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_GRANT_VARIABLES = ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK", "NSLOTS", "NCPUS")
_LIBRARY_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "ARROW_IO_THREADS")
_THREAD_NAME = "vcest-kernel"
_limit: int | None = None


def limit_threads(threads: int | None) -> None:
    """Hold kernels, BLAS and Arrow to this many threads, or to the cores granted, for the rest of the process."""
    global _limit
    wanted = threads or _granted()
    _limit = address_space.affordable_threads(wanted)
    if _limit < wanted:
        journal.note(f"Using {counted(_limit, 'thread')} and not {wanted}, since {address_space.tightest_cap()}")
    # A library that is yet to be loaded reads the environment.
    os.environ.update(dict.fromkeys(_LIBRARY_VARIABLES, str(_limit)))
    if "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(_limit)
    if address_space.caps():
        address_space.reserve_blas_buffers(_limit)
        _start_pool(_limit)


def thread_count() -> int:
    return _limit or _granted()


@cache
def _granted() -> int:
    """The least of the affinity, the control group's quota, and what a scheduler or the user has set."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Ranks that are not pinned share the machine's cores.
    share_of_machine = (os.cpu_count() or cores) // ranks.on_this_machine()
    grants = [*_quotas(), *(system.announced(name) for name in _GRANT_VARIABLES)]
    return max(min(cores, share_of_machine, *filter(None, grants)), 1)


def _quotas() -> list[int]:
    """The cores that the control groups allow, rounded up. Each version gives a time for each period."""
    pairs = [tuple(text.split()) for text in system.control_group("cpu.max")]
    pairs += zip(system.control_group("cpu.cfs_quota_us"), system.control_group("cpu.cfs_period_us"))
    return [math.ceil(int(quota) / int(period)) for quota, period in pairs if quota.isdigit()]


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """A forked process needs a pool of its own."""
    return ThreadPoolExecutor(threads, _THREAD_NAME)


def _start_pool(threads: int) -> None:
    """Start every thread now, while its stack fits. The barrier keeps one thread from taking two tasks."""
    barrier = Barrier(threads)
    try:
        parallel(lambda _: barrier.wait(), range(threads))
    finally:
        barrier.abort()


def parallel(work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """``[work(item) for item in items]`` on the threads. Called from within another such map, it runs in turn."""
    items = list(items)
    if len(items) <= 1 or thread_count() == 1 or current_thread().name.startswith(_THREAD_NAME):
        return [work(item) for item in items]
    context = copy_context()  # so that the run's journal is open in the threads too
    return list(_pool(thread_count(), os.getpid()).map(lambda item: context.copy().run(work, item), items))
