"""What the system and the scheduler say about this process. Where they say nothing, the answer is empty."""

import os
from pathlib import Path


def announced(*names: str) -> int | None:
    """The whole number in the first of these environment variables that holds one."""
    for name in names:
        text = os.environ.get(name, "")
        if text.isdecimal():
            return int(text)
    return None


def has_terminal() -> bool:
    """Whether the process has a controlling terminal, wherever its streams go."""
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def process_status(key: str) -> int | None:
    """A size from /proc/self/status, such as VmRSS, in bytes."""
    try:
        lines = Path("/proc/self/status").read_text(errors="replace").splitlines()
    except OSError:
        return None
    for line in lines:
        if line.startswith(f"{key}:"):
            return 1024 * int(line.split()[1])
    return None


def control_group(*names: str) -> list[str]:
    """The contents of these files in the process's control groups and their ancestors, for either version."""
    contents = []
    try:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            for folder in (Path(path), *Path(path).parents):
                files = (Path("/sys/fs/cgroup", controller, folder.relative_to("/"), name) for name in names)
                contents += [file.read_text().strip() for file in files if file.exists()]
    except (OSError, ValueError):
        pass
    return contents
