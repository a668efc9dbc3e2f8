"""The journal on standard error: a live status on a terminal, and timestamped lines anywhere else."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import MemoryHandler

from vcest.runtime.journal import log

_QUIET_SECONDS = 10  # between lines that only say how far the work has come


class _Lines(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.last = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "passing", False) and time.monotonic() - self.last < _QUIET_SECONDS:
            return
        self.last = time.monotonic()
        kind = "warning: " if record.levelno >= logging.WARNING else ""
        print(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {kind}{record.getMessage()}", file=sys.stderr, flush=True)


class _Live(logging.Handler):
    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        super().__init__()
        columns = SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        self.status = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self.task = self.status.add_task("starting")
        self.status.start()

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "passing", False):
            self.status.update(self.task, description=record.getMessage())
            return
        kind, style = ("warning: ", "yellow") if record.levelno >= logging.WARNING else ("", None)
        self.status.console.print(kind + record.getMessage(), style=style, markup=False, highlight=False, emoji=False)

    def close(self) -> None:
        self.status.stop()
        super().close()


@contextmanager
def showing_progress(quiet: bool, speaks: bool = True) -> Iterator[None]:
    """With ``quiet``, nothing is shown unless the run fails, and then its warnings are."""
    handler: logging.Handler = logging.NullHandler()
    if speaks and sys.stderr:
        handler = _Live() if sys.stderr.isatty() and not quiet else _Lines()
    if quiet:
        handler = MemoryHandler(10_000, logging.CRITICAL, handler, flushOnClose=False)
    level, propagate = log.level, log.propagate
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    log.propagate = False
    log.addHandler(handler)
    try:
        yield
    except BaseException:
        handler.flush()
        raise
    finally:
        log.removeHandler(handler)
        handler.close()
        log.setLevel(level)
        log.propagate = propagate
