"""The number of threads, and a parallel map for kernels that release the interpreter's lock.

Kernels run on plain Python threads and not in numba's pool, so they compile several times faster. BLAS is called from
these threads too, and has none of its own (see ``blas_threads``).
"""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from threading import Barrier
from typing import Any, TypeVar

from vcest.runtime import address_space, journal, ranks, system
from vcest.runtime.errors import counted

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_GRANT_VARIABLES = ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK", "NSLOTS", "NCPUS")
_ARROW_VARIABLES = ("OMP_NUM_THREADS", "ARROW_IO_THREADS")
_BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_limit: int | None = None
_least_of_ranks: int | None = None


def limit_threads(threads: int | None) -> None:
    """Hold kernels and Arrow to this many threads, or to the cores granted, for the rest of the process."""
    global _limit, _least_of_ranks
    wanted = threads or _granted()
    _limit = address_space.affordable_threads(wanted)
    _least_of_ranks = min(ranks.gathered(_limit))
    if _limit < wanted:
        journal.note(f"Using {counted(_limit, 'thread')} and not {wanted}, since {address_space.tightest_cap()}")
    # A library that is yet to be loaded reads the environment.
    os.environ.update(dict.fromkeys(_ARROW_VARIABLES, str(_limit)))
    os.environ.update(dict.fromkeys(_BLAS_VARIABLES, "1"))
    if address_space.caps():
        address_space.reserve_blas_buffers(_limit)
        _start_pool(_limit)


def thread_count() -> int:
    return _limit or _granted()


def cores() -> int:
    """That the process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _granted() -> int:
    """The least of the affinity, the control group's quota, and what a scheduler or the user has set."""
    # Ranks that are not pinned share the machine's cores.
    share_of_machine = (os.cpu_count() or cores()) // ranks.on_this_machine()
    grants = [*_quotas(), *(system.announced(name) for name in _GRANT_VARIABLES)]
    return max(min(cores(), share_of_machine, *filter(None, grants)), 1)


def _quotas() -> list[int]:
    """The cores that the control groups allow, rounded up. Each version gives a time for each period."""
    pairs = [tuple(text.split()) for text in system.control_group("cpu.max")]
    pairs += zip(system.control_group("cpu.cfs_quota_us"), system.control_group("cpu.cfs_period_us"))
    return [math.ceil(int(quota) / int(period)) for quota, period in pairs if quota.isdigit()]


@cache
def _pool(helpers: int, process: int) -> ThreadPoolExecutor:
    """A forked process needs a pool of its own."""
    return ThreadPoolExecutor(helpers, "vcest-kernel")


def _start_pool(threads: int) -> None:
    """Start every thread now, while its stack fits. The barrier keeps one thread from taking two tasks."""
    barrier = Barrier(threads)
    try:
        parallel(lambda _: barrier.wait(), range(threads))
    finally:
        barrier.abort()


def threads_here() -> int:
    """How many threads a ``parallel`` map would have at this point: only one inside another."""
    return 1 if journal.in_map.get() else thread_count()


def parallel(
    work: Callable[[Item], Outcome], items: Iterable[Item], worthwhile: bool = True, most: int | None = None
) -> list[Outcome]:
    """``[work(item) for item in items]``, on the threads if that is ``worthwhile``. Items are begun in their order.

    At ``most`` so many are under way at one time, if each takes much memory.
    The caller works too, and never waits for a thread that has not begun. No thread spins, so runs can share cores.
    """
    items = list(items)
    helpers = min(threads_here(), len(items), most or len(items)) - 1
    if helpers < 1 or not worthwhile:
        return [work(item) for item in items]
    waiting = deque(enumerate(items))
    outcomes: dict[int, Outcome] = {}
    failures: dict[int, Exception] = {}

    def take_items() -> None:
        journal.in_map.set(True)
        while not failures:
            try:
                number, item = waiting.popleft()
            except IndexError:
                return
            try:
                outcomes[number] = work(item)
            except Exception as error:  # the caller raises it
                failures[number] = error

    # Each thread has a copy of the context, so that the run's journal is open there too.
    pool = _pool(thread_count() - 1, os.getpid())
    futures = [pool.submit(copy_context().run, take_items) for _ in range(helpers)]
    try:
        copy_context().run(take_items)
    finally:
        waiting.clear()
        for future in futures:
            if not future.cancel():
                future.result()
    if failures:
        raise failures[min(failures)]
    return [outcomes[number] for number in range(len(items))]


def together(tasks: Iterable[Callable[[], Any]], worthwhile: bool = True) -> list[Any]:
    """The outcomes of tasks that may run at the same time, as in ``parallel``."""
    return parallel(lambda task: task(), tasks, worthwhile)


def agreed_threads() -> int:
    """As ``threads_here``, but the same on all MPI ranks. Those that repeat each other's sums must round alike."""
    return min(threads_here(), _least_of_ranks or thread_count())


def shares(count: int, least: int, most: int | None = None) -> list[slice]:
    """``range(count)`` in a slice for each thread, but in none shorter than ``least``, and in no more than ``most``.

    A smaller count never has more slices.
    """
    pieces = max(min(agreed_threads(), count // least, most or count), 1)
    return [slice(count * piece // pieces, count * (piece + 1) // pieces) for piece in range(pieces)]
