"""What a step is expected to take, stated before it is taken."""

from dataclasses import dataclass, replace

from vcest.runtime.errors import memory_size
from vcest.runtime.speed import NOMINAL_FLOPS, machine_slowness
from vcest.runtime.threads import cores, thread_count

NOMINAL_THREADS = 2
_THREAD_EXPONENT = 0.9  # twice the threads are not quite twice as fast
_THREAD_EXPONENT_OF_PASSES = 0.8
_BANDWIDTH = 15e9  # bytes a second
_DOUBLE_BYTES = 8.0

# A moment's load on the machine can double the time of a few trials. A long step can afford enough to outlast it.
_TOO_SHORT_TO_MEASURE = 1.0  # seconds
_LONG = 60.0  # seconds
_FEW_TRIALS = 5
_MANY_TRIALS = 100

size = memory_size


@dataclass(frozen=True)
class Cost:
    """The time of a step on a nominal machine of two cores, and its memory."""

    seconds: float = 0.0
    peak: float = 0.0  # bytes, above what was held before
    held: float = 0.0  # bytes that stay afterwards
    in_products: float = 0.0  # those of the seconds that go into blocked linear algebra
    in_passes: float = 0.0  # and those that go into other work which threads share

    @property
    def seconds_here(self) -> float:
        """On this machine. Methods are chosen by ``seconds``, so that the choice is the same on every machine."""
        if self.seconds < _TOO_SHORT_TO_MEASURE:
            return self.seconds
        slowness = machine_slowness(_MANY_TRIALS if self.seconds >= _LONG else _FEW_TRIALS)
        fewer_threads = NOMINAL_THREADS / min(thread_count(), cores())
        in_products = self.in_products * fewer_threads**_THREAD_EXPONENT
        in_passes = self.in_passes * fewer_threads**_THREAD_EXPONENT_OF_PASSES
        serial = self.seconds - self.in_products - self.in_passes
        return float(in_products * slowness.products + (in_passes + serial) * slowness.passes)

    def __add__(self, then: "Cost") -> "Cost":
        """One step after the other."""
        return Cost(
            self.seconds + then.seconds,
            max(self.peak, self.held + then.peak),
            self.held + then.held,
            self.in_products + then.in_products,
            self.in_passes + then.in_passes,
        )

    def repeated(self, times: float) -> "Cost":
        """The step done this many times in the same memory."""
        return replace(
            self, seconds=self.seconds * times, in_products=self.in_products * times, in_passes=self.in_passes * times
        )

    def released(self) -> "Cost":
        """The step when its result is not kept."""
        return replace(self, held=0.0)


def arithmetic(flops: float, peak: float = 0.0, held: float = 0.0) -> Cost:
    """Blocked linear algebra, with its memory counted in doubles."""
    rate = NOMINAL_FLOPS * NOMINAL_THREADS**_THREAD_EXPONENT
    return Cost(flops / rate, _DOUBLE_BYTES * max(peak, held), _DOUBLE_BYTES * held, flops / rate)


def passes(nanoseconds: float) -> Cost:
    """Loops that the threads share, and that would take one thread so long."""
    seconds = 1e-9 * nanoseconds / NOMINAL_THREADS**_THREAD_EXPONENT_OF_PASSES
    return Cost(seconds, in_passes=seconds)


def for_lanes(columns: float) -> float:
    """The time of a pass with so many columns side by side, over that with one."""
    return 0.6 + 0.4 * columns


def streaming(traffic: float) -> Cost:
    """Work that waits on memory, and moves this many bytes."""
    return Cost(traffic / _BANDWIDTH)


def duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else "under 1 s"
