"""How much memory a run may use."""

import os
from pathlib import Path


def available_memory() -> int:
    """In bytes: the machine's memory, or the limit of the process's control group if that is less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")] if hasattr(os, "sysconf") else [1 << 62]
    return min(limits + [int(text) for text in control_group("memory.max", "memory.limit_in_bytes") if text.isdigit()])


def control_group(*names: str) -> list[str]:
    """The contents of these files in the process's control groups and their ancestors, for either version."""
    found = []
    try:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            for folder in (Path(path), *Path(path).parents):
                files = (Path("/sys/fs/cgroup", controller, folder.relative_to("/"), name) for name in names)
                found += [file.read_text().strip() for file in files if file.exists()]
    except (OSError, ValueError):
        pass
    return found
