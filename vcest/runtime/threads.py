"""The number of threads, and a parallel map for kernels that release the interpreter's lock.

Kernels run on plain Python threads and not in numba's pool: they compile several times faster,
and no third pool spins beside those of NumPy's and SciPy's BLAS.
"""

import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from threading import current_thread
from typing import TypeVar

from vcest.runtime import ranks
from vcest.runtime.memory import control_group

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_SETTINGS = ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK", "NSLOTS", "NCPUS")
_NAME = "vcest-kernel"
_limit: int | None = None


def limit_threads(threads: int | None) -> None:
    """Hold kernels, BLAS and Arrow to this many threads, or to the cores granted, for the rest of the process."""
    global _limit
    _limit = None
    _limit = threads or thread_count()
    # A library that is yet to be loaded reads the environment.
    os.environ.update(
        dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "ARROW_IO_THREADS"], str(_limit))
    )
    if "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(_limit)


def thread_count() -> int:
    return _limit or _granted()


@cache
def _granted() -> int:
    """The least of the affinity, the control group's quota, and what a scheduler or the user has set."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [text.split() for text in control_group("cpu.max")]
    quotas += [list(pair) for pair in zip(control_group("cpu.cfs_quota_us"), control_group("cpu.cfs_period_us"))]
    limits = [-(-int(quota) // int(period)) for quota, period in quotas if quota.isdigit()]
    limits += [int(os.environ[name]) for name in _SETTINGS if os.environ.get(name, "").isdigit()]
    # Ranks that are not pinned share the machine's cores.
    return max(min(cores, (os.cpu_count() or cores) // ranks.on_this_machine(), *filter(None, limits)), 1)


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
