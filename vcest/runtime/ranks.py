"""Several processes under mpiexec. Each runs the whole program; they share out the costly steps.

Without ``join``, or with one process, everything here is trivial.
"""

import os
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from vcest.runtime.errors import InputError, RunError
from vcest.runtime.system import announced, has_terminal

if TYPE_CHECKING:
    from vcest.runtime.arrays import Array

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

LARGEST_MESSAGE = 1 << 30
"""In bytes. MPI counts the elements of a message, and the offsets in a gathered one, in 32-bit integers."""

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK")


class Failure(NamedTuple):
    """How a run ends that has failed."""

    message: str
    exit_code: int


_world: Any = None  # MPI's communicator, while the ranks work together
_ranks_on_machine = 1
_failure: Failure | None = None  # the first that any rank has reported


def launched() -> int:
    """How many processes a launcher says that it started together, with the means to talk to each other."""
    size = announced(*_SIZE_VARIABLES)
    if size is None and "PMIX_RANK" in os.environ:
        size = _slurm_tasks()
    return size or 1


def _slurm_tasks() -> int:
    """How many copies of this program srun has started.

    A batch script is no job step, so it has no count of tasks. A shell from ``srun --pty`` is the only task with input,
    so what it starts is alone. The tasks of a further srun inherit that shell's variables, but not its terminal.
    """
    is_in_shell = "SLURM_PTY_PORT" in os.environ and ("SLURM_TASK_PID" not in os.environ or has_terminal())
    return 1 if is_in_shell else announced("SLURM_STEP_NUM_TASKS") or 1


def _refuse_unconnected_copies() -> None:
    """srun starts its tasks whether or not it gives them PMI, and without it each would do the whole job."""
    tasks = _slurm_tasks()
    has_pmi = any(name in os.environ for name in (*_SIZE_VARIABLES, "PMIX_RANK"))
    if tasks > 1 and not has_pmi:
        raise InputError(
            f"srun started {tasks} copies of vcest without PMI, so they cannot talk to each other by MPI, and each "
            "would do the whole job. Use 'srun --mpi=pmix' (or pmi2), or 'srun -n 1'. If the copies are meant to do "
            "different jobs, start each with 'env -u SLURM_STEP_NUM_TASKS vcest'."
        )


def join() -> None:
    """Connect to the other processes, if a launcher has started any."""
    global _world, _ranks_on_machine
    _refuse_unconnected_copies()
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
    machine = _world.Split_type(MPI.COMM_TYPE_SHARED)
    _ranks_on_machine = int(machine.size)
    machine.Free()


def on_this_machine() -> int:
    """How many of the ranks that have joined are on this machine."""
    return _ranks_on_machine


def working_on_this_machine() -> int:
    """As ``on_this_machine``, but 1 where the first rank works alone and the others only wait."""
    return _ranks_on_machine if _world else 1


def count() -> int:
    return int(_world.size) if _world else 1


def rank() -> int:
    if _world:
        return int(_world.rank)
    if launched() == 1:
        return 0
    return announced(*_RANK_VARIABLES) or 0


def is_first() -> bool:
    """The first process alone writes and speaks."""
    return rank() == 0


@contextmanager
def sharing(together: bool) -> Iterator[None]:
    """Unless ``together``, this process acts inside as if it were the only one."""
    global _world
    world = _world
    if not together:
        _world = None
    try:
        yield
    finally:
        _world = world


def share(total: int) -> slice:
    """This rank's part of ``range(total)``."""
    if not _world:
        return slice(0, total)
    return slice(total * rank() // count(), total * (rank() + 1) // count())


def _pieces(length: int, item_bytes: int) -> list[slice]:
    step = LARGEST_MESSAGE // item_bytes
    return [slice(start, start + step) for start in range(0, length, step)]


def _exchange(value: Any, failure: Failure | None = None) -> list[Any]:
    """Every rank's value, in the order of the ranks.

    Every meeting of the processes begins here. So one that fails, and comes here to say so, meets the others.
    Small values travel with that first message; a large one is only announced by its length, and follows in pieces.
    """
    global _failure
    pickled = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    is_small = len(pickled) <= LARGEST_MESSAGE // count()
    contents, failures = zip(*_world.allgather((pickled if is_small else len(pickled), failure)))
    _failure = next(filter(None, failures), None)
    if _failure:
        raise RunError(_failure.message)
    values = []
    for sender, content in enumerate(contents):
        if isinstance(content, int):
            content = bytearray(pickled if sender == rank() else content)
            for piece in _pieces(len(content), 1):
                _world.Bcast(memoryview(content)[piece], root=sender)
        values.append(pickle.loads(content))
    return values


def failed(failure: Failure) -> Failure:
    """Tell the others of a failure, unless it came from them. Returns the one that all will report."""
    if _world and not _failure:
        with suppress(RunError):
            _exchange(None, failure)
    return _failure or failure


def gathered(value: Item) -> list[Item]:
    """Every rank's value, on every rank. With None it is simply a barrier at which failures are noticed."""
    return _exchange(value) if _world else [value]


def require_agreement(settings: Mapping[str, object]) -> None:
    """Refuse ranks that were started on different jobs, since they would pool numbers that do not belong together."""
    first, *others = gathered(settings)
    for number, other in enumerate(others, 1):
        for name in {**first, **other}:
            if first.get(name) != other.get(name):
                raise InputError(
                    f"the MPI ranks were given different jobs: {name} is {first.get(name)} on rank 0, but "
                    f"{other.get(name)} on rank {number}. Give all ranks the same arguments and files, or start "
                    "different jobs without mpiexec."
                )


def summed(values: "Array") -> "Array":
    """The sum over the processes. Each gets the same bits, so that all take the same branches."""
    if not _world:
        return values
    terms = values.copy(order="C").reshape(-1)
    total = terms.copy()
    _exchange(None)
    for piece in _pieces(len(terms), terms.itemsize):
        _world.Reduce(terms[piece], total[piece])
        _world.Bcast(total[piece])
    return total.reshape(values.shape)


def shared_map(work: Callable[[Sequence[Item]], list[Outcome]], items: Sequence[Item]) -> list[Outcome]:
    """Each process does ``work`` on its share of the items, as if it were alone, and all get all outcomes."""
    mine = items[share(len(items))]
    with sharing(False):
        outcomes = work(mine)
    parts = gathered(outcomes)
    return [outcome for part in parts for outcome in part]
