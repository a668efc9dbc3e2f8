"""The journal on standard error: a live status on a terminal, and timestamped lines anywhere else."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import MemoryHandler
from typing import TextIO, cast

from vcest.cli.streams import ForgivingStream
from vcest.runtime.journal import is_progress, log

_PROGRESS_SECONDS = 10  # between lines that only say how far the work has come
_HELD_WARNINGS = 10_000  # more than any run gives


def _is_warning(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.WARNING


def _text(record: logging.LogRecord) -> str:
    return f"warning: {record.getMessage()}" if _is_warning(record) else record.getMessage()


class _Lines(logging.Handler):
    """Timestamped lines, for a log file."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self._stream = stream
        self._last_line = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if is_progress(record) and time.monotonic() - self._last_line < _PROGRESS_SECONDS:
            return
        self._last_line = time.monotonic()
        print(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {_text(record)}", file=self._stream, flush=True)


class _Live(logging.Handler):
    """Messages above a status line that shows the latest progress, for a terminal."""

    def __init__(self, stream: TextIO) -> None:
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        super().__init__()
        columns = [SpinnerColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)]
        self._status = Progress(*columns, console=Console(file=stream), transient=True, redirect_stdout=False)
        self._task = self._status.add_task("starting")
        self._status.start()

    def emit(self, record: logging.LogRecord) -> None:
        if is_progress(record):
            self._status.update(self._task, description=record.getMessage())
            return
        style = "yellow" if _is_warning(record) else None
        self._status.console.print(_text(record), style=style, markup=False, highlight=False, emoji=False)

    def close(self) -> None:
        self._status.stop()
        super().close()


def _handler(quiet: bool, speaks: bool) -> logging.Handler:
    if not speaks or not sys.stderr:
        return logging.NullHandler()
    stream = cast(TextIO, ForgivingStream(sys.stderr))
    if quiet:
        return MemoryHandler(_HELD_WARNINGS, logging.CRITICAL, _Lines(stream), flushOnClose=False)
    return _Live(stream) if stream.isatty() else _Lines(stream)


@contextmanager
def showing_progress(quiet: bool, speaks: bool = True) -> Iterator[None]:
    """With ``quiet``, nothing is shown unless the run fails, and then its warnings are."""
    handler = _handler(quiet, speaks)
    earlier_level = log.level
    earlier_propagate = log.propagate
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
        log.setLevel(earlier_level)
        log.propagate = earlier_propagate
