"""BLUPF90's files know a level by its number, so a new renaddXX.ped or renf90.tables concerns the files beside it."""

import re
import shutil
from pathlib import Path

from vcest.runtime import journal
from vcest.runtime.checksums import checksum
from vcest.runtime.errors import listing
from vcest.store.run import Run

_KEY = re.compile(r"renadd\d+\.ped|renf90\.tables")
_NUMBERED = re.compile(r"renadd\d+\.ped|solutions|final_solutions|acc_bf90|renf90\.(dat|inb)|.*_XrefID")
KEPT_SUFFIX = ".before_vcest"


def guard_level_numbers(stage: Path, folder: Path, removed: list[str]) -> None:
    """Call before the files in ``stage`` replace those in ``folder``, of which some will be ``removed``.

    A key to the level numbers that vcest did not write gets a copy. Files that go by the earlier numbers are named.
    """
    changed = [
        path.name
        for path in sorted(stage.iterdir())
        if _KEY.fullmatch(path.name) and checksum(path) != checksum(folder / path.name)
    ]
    for name in changed:
        if (folder / name).is_file() and Run(folder).summary_of(name) is None:
            shutil.copy2(folder / name, stage / f"{name}{KEPT_SUFFIX}")
            journal.warn(
                f"{folder / name} is not from vcest, and is replaced. It is kept as {name}{KEPT_SUFFIX}. Put that "
                "back, or run RENUMF90 again, before you run BLUPF90 in this folder."
            )
    if changed:
        _warn_of_earlier_numbers(stage, folder, changed, removed)


def _warn_of_earlier_numbers(stage: Path, folder: Path, changed: list[str], removed: list[str]) -> None:
    left = [
        path.name
        for path in sorted(folder.iterdir())
        if _NUMBERED.fullmatch(path.name) and not (stage / path.name).exists() and path.name not in removed
    ]
    if left:
        journal.warn(
            f"{folder}: these files are left from an earlier run, and their level numbers may not be those of the new "
            f"{' and '.join(changed)}: {listing(left, len(left), 10)}. Remove them, or give each model its own --out."
        )
