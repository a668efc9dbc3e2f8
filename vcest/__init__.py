"""Variance components, breeding values and reliabilities.

The names in ``__all__`` are the whole public interface. They load on first use, so that
importing the package, and ``vcest --help``, cost nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vcest.blup.job import run_blup
    from vcest.blup.predict import run_predict
    from vcest.params.load import load_parameters
    from vcest.prepare.make_g import run_make_g
    from vcest.prepare.renumber import run_renumber
    from vcest.reliability.job import run_reliability
    from vcest.reml.job import run_reml
    from vcest.routine.check import run_check
    from vcest.runtime.errors import InputError
    from vcest.scan.job import run_scan

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "load_parameters",
    "run_blup",
    "run_check",
    "run_make_g",
    "run_predict",
    "run_reliability",
    "run_reml",
    "run_renumber",
    "run_scan",
]

_HOMES = {
    "InputError": "runtime.errors",
    "load_parameters": "params.load",
    "run_blup": "blup.job",
    "run_check": "routine.check",
    "run_predict": "blup.predict",
    "run_scan": "scan.job",
    "run_make_g": "prepare.make_g",
    "run_reliability": "reliability.job",
    "run_reml": "reml.job",
    "run_renumber": "prepare.renumber",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'vcest' has no attribute {name!r}")
    return getattr(import_module(f"vcest.{_HOMES[name]}"), name)
