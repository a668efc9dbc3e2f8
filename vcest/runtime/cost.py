"""What a step is expected to take, stated before it is taken."""

from dataclasses import dataclass

from vcest.runtime.errors import memory_size
from vcest.runtime.threads import thread_count

_FLOPS_PER_THREAD = 35e9  # a second, in blocked linear algebra
_THREAD_EXPONENT = 0.9  # twice the threads are not quite twice as fast
_BANDWIDTH = 15e9  # bytes a second
_DOUBLE_BYTES = 8.0

size = memory_size


@dataclass(frozen=True)
class Cost:
    """The time and the memory of a step."""

    seconds: float = 0.0
    peak: float = 0.0  # bytes, above what was held before
    held: float = 0.0  # bytes that stay afterwards

    def __add__(self, then: "Cost") -> "Cost":
        """One step after the other."""
        return Cost(self.seconds + then.seconds, max(self.peak, self.held + then.peak), self.held + then.held)

    def repeated(self, times: float) -> "Cost":
        """The step done this many times in the same memory."""
        return Cost(self.seconds * times, self.peak, self.held)

    def released(self) -> "Cost":
        """The step when its result is not kept."""
        return Cost(self.seconds, self.peak)


def arithmetic(flops: float, peak: float = 0.0, held: float = 0.0) -> Cost:
    """Blocked linear algebra, with its memory counted in doubles."""
    rate = _FLOPS_PER_THREAD * thread_count() ** _THREAD_EXPONENT
    return Cost(flops / rate, _DOUBLE_BYTES * max(peak, held), _DOUBLE_BYTES * held)


def streaming(traffic: float) -> Cost:
    """Work that waits on memory, and moves this many bytes."""
    return Cost(traffic / _BANDWIDTH)


def duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else "under 1 s"
