"""What a step is expected to take, stated before it is taken."""

from dataclasses import dataclass

from vcest.runtime.threads import thread_count

_RATE = 35e9  # operations a second for each thread in blocked linear algebra
_BANDWIDTH = 15e9  # bytes a second


@dataclass(frozen=True)
class Cost:
    seconds: float = 0.0
    peak: float = 0.0  # bytes, above what was held before
    held: float = 0.0  # bytes that stay afterwards

    def __add__(self, then: "Cost") -> "Cost":
        """One step after the other."""
        return Cost(self.seconds + then.seconds, max(self.peak, self.held + then.peak), self.held + then.held)

    def repeated(self, times: float) -> "Cost":
        """Again and again in the same memory."""
        return Cost(self.seconds * times, self.peak, self.held)

    def released(self) -> "Cost":
        return Cost(self.seconds, self.peak)


def arithmetic(flops: float, peak: float = 0.0, held: float = 0.0) -> Cost:
    """Blocked linear algebra, with its memory counted in doubles."""
    return Cost(flops / (_RATE * thread_count() ** 0.9), 8.0 * max(peak, held), 8.0 * held)


def streaming(traffic: float) -> Cost:
    """Work that waits on memory: so many bytes moved."""
    return Cost(traffic / _BANDWIDTH)


def duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else "under 1 s"


def size(count: float) -> str:
    """Of memory, in the binary units that schedulers use."""
    return f"{count / 2**30:,.1f}G" if count >= 2**30 else f"{count / 2**20:.0f}M"
