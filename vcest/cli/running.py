"""How a run begins, ends and fails."""

import errno
import json
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from vcest.cli.console import showing_progress
from vcest.runtime import journal, ranks
from vcest.runtime.errors import RunError
from vcest.runtime.memory import set_limit
from vcest.runtime.signals import Terminated, raise_on_termination
from vcest.runtime.threads import limit_threads

if TYPE_CHECKING:
    from vcest.io.run.results import Result

_EXIT_CODES = {"ok": 0, "not_converged": 3, "limit_passed": 5}


def _explained(error: BaseException) -> tuple[str, int]:
    if isinstance(error, RunError):
        return str(error), error.exit_code
    if isinstance(error, MemoryError):
        return f"out of memory ({error}). Pass the true limit with --memory, so that a method is chosen that fits.", 4
    if isinstance(error, OSError):
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = (
            "Earlier results are intact. Free some space, or choose another --out."
            if full
            else "Check the path and its permissions."
        )
        return f"{error.filename or 'writing'}: {error.strerror or error}. {remedy}", 4 if full else 2
    if isinstance(error, KeyboardInterrupt):
        return "stopped. Earlier results are intact; reml and a long blup go on with --resume.", 143 if isinstance(
            error, Terminated
        ) else 130
    return (
        "this is a fault in vcest itself. Please report it, with these "
        f"lines:\n{''.join(traceback.format_exception(error))}",
        1,
    )


@contextmanager
def process(threads: int | None, quiet: bool) -> Iterator[None]:
    """Show progress, and turn any failure, on any rank, into one message and an exit code."""
    raise_on_termination()
    try:
        ranks.join()
        with showing_progress(quiet, ranks.is_first()):
            limit_threads(threads)
            yield
    except (Exception, KeyboardInterrupt) as error:
        message, code = ranks.failed(*_explained(error))
        if ranks.is_first():
            click.echo(f"vcest: error: {message}", err=True)
        sys.exit(code)


def conclude(work: Callable[[], "Result"], folder: Path | None, quiet: bool, together: bool = False) -> None:
    """Hold the folder, do the work and write its result. Unless ``together``, other ranks only wait."""
    from vcest.io.run.folder import claimed

    status = "ok"
    with ExitStack() as stack:
        if folder and ranks.is_first():
            stack.enter_context(claimed(folder))
        ranks.gathered(None)
        if not together and ranks.count() > 1:
            journal.warn("This run cannot be shared among MPI ranks; the first does it alone.")
        with ranks.sharing(together):
            result = work() if together or ranks.is_first() else None
        if result and ranks.is_first():
            status, closing = result.summary["status"], "\n".join(result.report)
            closing += f"\n\nWrote {', '.join(result.write(folder))} to {folder}" if folder else ""
            if not quiet or status != "ok":
                click.echo(closing)
    if code := _EXIT_CODES[ranks.gathered(status)[0]]:
        sys.exit(code)


def run(
    function: str,
    params: Path,
    out: Path | None,
    overrides: tuple[str, ...],
    threads: int | None,
    quiet: bool,
    memory: int | None,
    variances: Path | None = None,
    writes: str | None = "",
    **options: Any,
) -> None:
    """Read the parameters and call ``module:function``. ``writes`` names the tables that could be inputs too."""
    for key, path in (("out", out), ("variances", variances)):
        if path:
            overrides = (*overrides, f"{key}={json.dumps(str(path.absolute()), ensure_ascii=False)}")
    with process(threads, quiet):
        from vcest.io.run.folder import refuse_overwriting
        from vcest.params.load import load_parameters

        set_limit(memory)
        parameters = load_parameters(params, overrides)
        folder = None if writes is None else out or parameters.results
        if folder and writes:
            refuse_overwriting(folder, (f"{name}.txt" for name in writes.split()), parameters.paths())
        module = import_module(f"vcest.{function.partition(':')[0]}")
        work, is_shared = (
            getattr(module, function.partition(":")[2]),
            getattr(module, "is_shared", lambda parameters: False),
        )
        conclude(lambda: work(parameters, **options), folder, quiet, is_shared(parameters))
