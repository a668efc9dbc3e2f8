"""Standard output and standard error, for text whose loss must not cost the results or change the exit code.

Either may lead to a full disk, a closed pipe or a terminal that has hung up.
"""

import os
import sys
from contextlib import suppress
from typing import Any, TextIO

import click


class ForgivingStream:
    """A text stream that drops what it cannot write."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with suppress(OSError):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with suppress(OSError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def print_error(text: str) -> None:
    with suppress(OSError):
        click.echo(text, err=True)


def print_report(text: str) -> None:
    """Print a run's closing lines. Their loss is mentioned, unless the reader has simply stopped reading."""
    try:
        click.echo(text)
    except BrokenPipeError:
        pass
    except OSError as error:
        print_error(f"vcest: warning: the closing report could not be printed: {error.strerror}.")


def discard_unwritten() -> None:
    """Python flushes both streams as it ends, and exits 120 if that fails. Leave it nothing that can fail."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
