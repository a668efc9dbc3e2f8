"""Generations, loops and ancestors. ``parent`` has a row for each animal, with -1 for unknown."""

import numpy as np

from vcest.runtime.arrays import Array
from vcest.runtime.jit import kernel

_UNSEEN, _OPEN = -1, -2


def generations(parent: Array) -> Array:
    """0 for a founder, else one more than the later parent's. Some are negative if there is a loop."""
    generation = np.full(len(parent), _UNSEEN, np.int32)
    _descend(parent, generation, np.empty(len(parent), np.int32))
    return generation


@kernel
def _descend(parent: Array, generation: Array, path: Array) -> None:
    """Depth first. On meeting a loop it stops, and leaves the animals on its path open."""
    for start in range(len(parent)):
        if generation[start] != _UNSEEN:
            continue
        path[0], depth = start, 0
        while depth >= 0:
            animal, latest, waiting = path[depth], -1, -1
            generation[animal] = _OPEN
            for side in range(2):
                elder = parent[animal, side]
                if elder >= 0 and generation[elder] == _OPEN:
                    return
                if elder >= 0 and generation[elder] == _UNSEEN:
                    waiting = elder
                elif elder >= 0:
                    latest = max(latest, generation[elder])
            if waiting >= 0:
                depth += 1
                path[depth] = waiting
            else:
                generation[animal] = latest + 1
                depth -= 1


def loop(parent: Array, generation: Array) -> list[int]:
    """The animals of the loop at which ``generations`` stopped, each followed by one of its parents."""
    seen: dict[int, int] = {}
    animal = int(np.flatnonzero(generation == _OPEN)[0])
    while animal not in seen:
        seen[animal] = len(seen)
        animal = next(int(elder) for elder in parent[animal] if elder >= 0 and generation[elder] == _OPEN)
    return list(seen)[seen[animal] :]


def with_ancestors(parent: Array, animals: Array, depth: int | None = None) -> Array:
    """Whether each animal is one of ``animals``, or at most ``depth`` generations behind one."""
    kept = np.zeros(len(parent) + 1, bool)
    kept[animals] = kept[-1] = True
    front = np.flatnonzero(kept[:-1])
    for _ in range(len(parent) if depth is None else depth):
        front = parent[front].ravel()
        front = np.sort(front[~kept[front]])
        front = front[np.diff(front, prepend=-1) > 0]
        if not len(front):
            break
        kept[front] = True
    return kept[:-1]
