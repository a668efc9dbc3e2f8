"""Several processes under mpiexec. Each runs the whole program; they share out the costly steps.

Without ``join``, or with one process, everything here is trivial.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

from vcest.runtime.errors import InputError, RunError

if TYPE_CHECKING:
    from vcest.runtime.arrays import Array

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK")
_world: Any = None
_failure: tuple[str, int] | None = None


def _announced(names: Sequence[str], default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def launched() -> int:
    """How many processes a launcher says that it started together."""
    step = _announced(["SLURM_STEP_NUM_TASKS"], 1) if "PMIX_RANK" in os.environ else 1
    return _announced(_SIZES, step)


def join() -> None:
    global _world
    if launched() == 1:
        return
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"started as {launched()} MPI processes, but mpi4py cannot be loaded ({str(error).splitlines()[0]}). "
            "Install vcest with its 'mpi' extra, or run it without mpiexec."
        ) from None
    if MPI.COMM_WORLD.size != launched():
        raise InputError(
            f"started as {launched()} MPI processes, but mpi4py sees {MPI.COMM_WORLD.size}. "
            "Use the mpiexec of the MPI that mpi4py loads."
        )
    _world = MPI.COMM_WORLD


def on_this_machine() -> int:
    return _announced(["OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_LOCAL_SIZE"], 1) or 1


def count() -> int:
    return int(_world.size) if _world else 1


def rank() -> int:
    return int(_world.rank) if _world else _announced(_RANKS, 0) if launched() > 1 else 0


def is_first() -> bool:
    """The first process alone writes and speaks."""
    return rank() == 0


@contextmanager
def sharing(together: bool) -> Iterator[None]:
    """Unless ``together``, this process acts inside as if it were the only one."""
    global _world
    world, _world = _world, _world if together else None
    try:
        yield
    finally:
        _world = world


def share(total: int) -> slice:
    return slice(total * rank() // count(), total * (rank() + 1) // count()) if _world else slice(0, total)


def _exchange(value: Any, failure: tuple[str, int] | None = None) -> list[Any]:
    """Every meeting of the processes begins here. So one that fails, and comes here to say so, meets the others."""
    global _failure
    values, failures = zip(*_world.allgather((value, failure)))
    _failure = next(filter(None, failures), None)
    if _failure:
        raise RunError(_failure[0])
    return list(values)


def failed(message: str, code: int) -> tuple[str, int]:
    """Tell the others of a failure, unless it came from them. Returns the one that all will report."""
    if _world and not _failure:
        with suppress(RunError):
            _exchange(None, (message, code))
    return _failure or (message, code)


def gathered(value: Item) -> list[Item]:
    return _exchange(value) if _world else [value]


def summed(values: "Array") -> "Array":
    """The sum over the processes. Each gets the same bits, so that all take the same branches."""
    if not _world:
        return values
    values = values.copy(order="C")
    total = values.copy()
    _exchange(None)
    _world.Reduce(values, total)
    _world.Bcast(total)
    return total


def shared_map(work: Callable[[Sequence[Item]], list[Outcome]], items: Sequence[Item]) -> list[Outcome]:
    """Each process does ``work`` on its share of the items, and all get all outcomes."""
    return [outcome for part in gathered(work(items[share(len(items))])) for outcome in part]
