"""The libraries of the 'formats' extra, loaded when a file needs one."""

from importlib import import_module
from pathlib import Path
from typing import Any

from vcest.runtime.errors import InputError


def format_library(name: str, path: Path) -> Any:
    """The module that reads ``path``, or a refusal that says how to get it."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"{path}: reading this format needs {name}. Install vcest with its 'formats' extra, or convert the "
            "file to .bed."
        ) from None
