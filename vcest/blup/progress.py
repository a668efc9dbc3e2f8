"""What a long solve does between iterations: it says how far it is, and saves its state."""

import time
from collections import deque
from collections.abc import Callable

import numpy as np

from vcest.runtime import journal
from vcest.runtime.arrays import Floats
from vcest.runtime.cost import duration
from vcest.store.checkpoint import Checkpoint

CHECKPOINT_SECONDS = 60

_FEWEST_FOR_A_RATE = 10  # iterations


class Progress:
    """``subject`` says what is being solved."""

    def __init__(self, subject: str, tolerance: float, checkpoint: Checkpoint | None) -> None:
        self._subject = subject
        self._tolerance = tolerance
        self._checkpoint = checkpoint
        self._last_saved = time.monotonic()
        self._current: Callable[[], Floats] | None = None
        self._later_half: deque[tuple[float, float]] = deque()  # of the iterations: the time and the error

    def watch(self, iteration: int, error: float, current: Callable[[], Floats]) -> None:
        self._current = current
        self._later_half.append((time.monotonic(), error))
        if iteration % 2 == 0:
            self._later_half.popleft()
        left = self._seconds_left() if iteration >= _FEWEST_FOR_A_RATE else None
        forecast = "" if left is None else f", about {duration(left)} left".replace("about under", "under")
        journal.progress(f"{self._subject}: iteration {iteration}, error {error:.1e}{forecast}")
        if time.monotonic() > self._last_saved + CHECKPOINT_SECONDS:
            self.save()

    def _seconds_left(self) -> float | None:
        """If the error goes on falling as it has in the later half of the iterations. None if it has not fallen."""
        began, earlier_error = self._later_half[0]
        now, error = self._later_half[-1]
        if not 0 < error < earlier_error < np.inf:
            return None
        return (now - began) * max(float(np.log(error / self._tolerance) / np.log(earlier_error / error)), 0)

    def save(self, x: Floats | None = None) -> None:
        """These unknowns, or else those of the latest iteration."""
        if self._checkpoint and x is None and self._current:
            x = self._current()
        if self._checkpoint and x is not None:
            self._checkpoint.save({"x": x})
        self._last_saved = time.monotonic()
