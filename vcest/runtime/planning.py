"""Choosing among methods by their stated costs, before any of them allocates."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from vcest.runtime import journal, memory
from vcest.runtime.cost import Cost, duration, size
from vcest.runtime.errors import ResourceError

Method = TypeVar("Method", covariant=True)

_DAY = 86_400
_LIBRARIES = 60 << 20  # kernels and BLAS buffers that are yet to be loaded


@dataclass(frozen=True)
class Plan(Generic[Method]):
    name: str
    method: Method
    cost: Cost
    reason: str
    exact: bool = True
    before: int = field(default_factory=memory.in_use)

    @property
    def memory(self) -> float:
        """The peak of the whole process."""
        return max(self.before + _LIBRARIES + self.cost.peak, memory.peak())

    @property
    def fits(self) -> bool:
        return self.memory <= memory.limit()

    @property
    def forecast(self) -> dict[str, float]:
        return {"seconds": round(self.cost.seconds, 1), "memory": round(self.memory)}

    def __str__(self) -> str:
        return f"{self.name} ({self.reason}): {duration(self.cost.seconds)}, {size(self.memory)}"


def best(plans: Sequence[Plan[Method]]) -> Plan[Method] | None:
    """The quickest that fits. One that is not exact is taken only if no exact one is done in about a day."""
    fitting = sorted((plan for plan in plans if plan.fits), key=lambda plan: plan.cost.seconds)
    exact = [plan for plan in fitting if plan.exact and plan.cost.seconds <= _DAY]
    return next(iter(exact or fitting), None)


def choose(plans: Sequence[Plan[Method]], task: str, options: str) -> Plan[Method]:
    """The best plan, announced. ``options`` tells what the user can do if none fits."""
    plan = best(plans)
    if plan is None:
        least = min(plans, key=lambda plan: plan.memory)
        raise ResourceError(
            f"{task} needs about {size(least.memory)} of memory with {least.name} ({least.reason}), but the limit is "
            f"{size(memory.limit())}. Raise --memory or use a larger machine{options and ', or '}{options}."
        )
    others = sorted((other for other in plans if other is not plan), key=lambda other: other.cost.seconds)
    rival = next((other for other in others if other.exact), None)
    why = f"; next is {rival}{'' if rival.fits else ', which does not fit'}" if rival else ""
    journal.note(f"Using {plan}{why}")
    if rival and not plan.exact:
        journal.warn(
            f"No exact method fits the memory and about a day, so {task} uses {plan.name}. The nearest is {rival}."
        )
    return plan
