"""How much memory a run may use, and how much it does. All in bytes."""

import os
import sys
from pathlib import Path

_limit: int | None = None


def set_limit(count: int | None) -> None:
    global _limit
    _limit = count


def limit() -> int:
    """As set, or else the machine's memory, or what the process's control group or SLURM allows if that is less."""
    if _limit:
        return _limit
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")] if hasattr(os, "sysconf") else [1 << 62]
    if (megabytes := os.environ.get("SLURM_MEM_PER_NODE", "")).isdigit() and int(megabytes):
        limits.append(int(megabytes) << 20)
    return min(limits + [int(text) for text in control_group("memory.max", "memory.limit_in_bytes") if text.isdigit()])


def _status(key: str) -> int | None:
    try:
        lines = Path("/proc/self/status").read_text(errors="replace").splitlines()
    except OSError:
        return None
    return next((1024 * int(line.split()[1]) for line in lines if line.startswith(key)), None)


def peak() -> int:
    if (found := _status("VmHWM")) or sys.platform == "win32":
        return found or 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def in_use() -> int:
    return _status("VmRSS") or peak()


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
