"""Stopping cleanly when a scheduler asks."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Terminated(KeyboardInterrupt):
    """SIGTERM. It unwinds the run as Ctrl-C does."""


def raise_on_termination() -> None:
    """From now on, the first SIGTERM raises Terminated in the main thread."""

    def stop(number: int, frame: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a second one must not spoil the checkpoint
        raise Terminated

    signal.signal(signal.SIGTERM, stop)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A signal to stop that comes inside takes effect afterwards."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def postpone(number: int, frame: object) -> None:
        received.append(number)

    handlers = {number: signal.signal(number, postpone) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])
