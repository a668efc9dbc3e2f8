"""What a command returns, and how it reaches the output folder."""

import hashlib
import json
import platform
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from pathlib import Path
from typing import Any, ParamSpec

import numpy as np
import pandas as pd

from vcest.io.matrices import NamedMatrix
from vcest.io.writing import write_matrix, write_table
from vcest.runtime import journal, memory
from vcest.runtime.errors import InputError
from vcest.runtime.threads import parallel

Arguments = ParamSpec("Arguments")


@dataclass
class Result:
    """``tables["solutions"]`` is what ``solutions.txt`` holds, and ``summary`` what ``COMMAND.json`` does."""

    command: str
    tables: dict[str, pd.DataFrame]
    summary: dict[str, Any]
    report: list[str]  # the closing lines for a person
    matrices: dict[str, NamedMatrix] = field(default_factory=dict)
    matrix_format: str | None = None
    archives: dict[str, dict[str, Any]] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)
    spent: list[Path] = field(default_factory=list)  # checkpoints that are of no use once this is written
    record: journal.Journal = field(default_factory=journal.current, repr=False)

    @property
    def converged(self) -> bool:
        return self.summary["status"] == "ok"

    def write(self, folder: str | Path) -> list[str]:
        """Write every file beside the earlier ones, and only then put them in their place. Returns their names."""
        start = time.perf_counter()
        with staging(Path(folder), self.record.inputs) as stage:
            for name, table in self.tables.items():
                write_table(stage / f"{name}.txt", table)
            for name, matrix in self.matrices.items():
                write_matrix(stage / name, matrix, self.matrix_format)
            for name, arrays in self.archives.items():
                np.savez(stage / name, **arrays)
            for name, content in self.files.items():
                (stage / name).write_bytes(content)
            inputs = self.record.inputs
            summary = self.summary | {"inputs": dict(zip(map(str, inputs), parallel(checksum, inputs)))}
            seconds = self.record.seconds | {"writing": time.perf_counter() - start}
            seconds["total"] = time.perf_counter() - self.record.started
            summary |= {"seconds": {name: round(spent, 3) for name, spent in seconds.items()}}
            summary["peak_memory"] = memory.peak()
            text = json.dumps(summary, indent=1, ensure_ascii=False, default=str)
            (stage / f"{self.command}.json").write_text(text + "\n", encoding="utf-8")
            names = sorted(path.name for path in stage.iterdir())
        for path in self.spent:
            path.unlink(missing_ok=True)
        return names


def job(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a command's function under a journal, and add what every summary holds.

    The function's first argument is the parameters.
    """

    @wraps(function)
    def run(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        parameters: Any = arguments[0] if arguments else options["parameters"]
        with journal.recording() as record:
            record.warnings += parameters.warnings
            if parameters.file:
                journal.reading(parameters.file)
            result = function(*arguments, **options)
        blank = dict.fromkeys(["method", "iterations", "log_likelihood", "observations", "equations", "seed"])
        result.summary = {"command": result.command, "status": "ok", **blank, **result.summary}
        result.summary |= {"warnings": record.warnings, "seconds": record.seconds, "peak_memory": memory.peak()}
        result.summary |= {"versions": _versions(), "parameters": parameters.model_dump(mode="json", by_alias=True)}
        return result

    return run


@contextmanager
def staging(folder: Path, inputs: list[Path]) -> Iterator[Path]:
    """A scratch folder whose files move into ``folder`` if all goes well; a summary moves last."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    except (PermissionError, FileExistsError, NotADirectoryError) as error:
        raise InputError(f"{folder}: cannot write results here ({error.strerror}). Choose another --out.") from None
    try:
        yield stage
        files = sorted(stage.iterdir(), key=lambda path: path.suffix == ".json")
        for target in (folder / path.name for path in files):
            if target.exists() and any(target.samefile(source) for source in inputs if source.exists()):
                raise InputError(f"{target}: a result would overwrite this input. Choose another --out.")
        for path in files:
            path.replace(folder / path.name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def checksum(path: Path) -> str | None:
    if not path.is_file():
        return None
    status = path.stat()
    return _checksum(path.absolute(), status.st_size, status.st_mtime_ns, status.st_ino)


@lru_cache(1000)
def _checksum(path: Path, *version: int) -> str:
    with path.open("rb") as handle:
        return f"sha256:{hashlib.file_digest(handle, 'sha256').hexdigest()}"


def _versions() -> dict[str, str]:
    names = ("vcest", "numpy", "scipy", "pandas", "numba", "pyarrow")
    loaded = {name: sys.modules[name].__version__ for name in names if name in sys.modules}
    return loaded | {"python": platform.python_version()}
