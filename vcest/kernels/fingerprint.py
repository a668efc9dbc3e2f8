"""A digest of everything that decides a kernel's machine code.

Numba freezes global constants into a kernel and links the kernels that it calls into it, so all of those count.
Paths, line numbers, comments and times do not. The code is taken from the functions in memory and not from their
files, which may have been replaced since they were imported.
"""

import hashlib
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core import types
from numba.core.dispatcher import Dispatcher

_LIBRARIES = frozenset({"llvmlite", "numba", "numpy", "scipy", *sys.stdlib_module_names})
"""Packages whose code is known by its name and their version, and is not followed."""

_BY_PYTHON = ("__", "_abc_")  # how the names of a class's members begin that are not its author's


class UnknownDependencyError(Exception):
    """A kernel uses an object that cannot be recognised again in another process."""


def fingerprint(*values: object) -> str:
    """The SHA-256 digest of the values and of all the code and constants that they lead to."""
    description = _Description()
    description.add(values)
    return hashlib.sha256("\0".join(description.parts).encode(errors="backslashreplace")).hexdigest()


def _is_from_library(module_name: str | None) -> bool:
    return (module_name or "").partition(".")[0] in _LIBRARIES


def _names_used(code: CodeType) -> Iterator[str]:
    """The global names and attributes in this code and in the functions nested in it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_used(constant)


class _Description:
    """A list of strings that describes a graph of functions and values. Each function is described once."""

    def __init__(self) -> None:
        self.parts: list[str] = []
        self._numbers: dict[object, int] = {}

    def add(self, value: Any) -> None:
        """Describe any value that a kernel may use."""
        if isinstance(value, Dispatcher):
            self.add((value.targetoptions, value.py_func))
        elif isinstance(value, FunctionType | type):
            self._add_definition(value)
        elif isinstance(value, CodeType):
            self._add_code(value)
        elif isinstance(value, ModuleType):
            self.parts.append(value.__name__)
        elif isinstance(value, types.Type):
            self._add_numba_type(value)
        elif isinstance(value, np.ndarray):
            self.add((value.dtype, value.shape, value.strides, hashlib.sha256(value.tobytes()).hexdigest()))
        elif isinstance(value, tuple | list):
            self._add_sequence(type(value), value)
        elif isinstance(value, set | frozenset):
            self._add_sequence(set, sorted(value, key=repr))
        elif isinstance(value, dict):
            self._add_sequence(dict, value.items())
        elif isinstance(value, property):
            self.add(value.fget)
        elif hasattr(value, "__wrapped__"):  # an intrinsic, or a function under a decorator
            self.add(value.__wrapped__)
        elif isinstance(value, str | bytes):
            self.parts.append(repr(value))
        else:
            self._add_text(repr(value))

    def _add_text(self, text: str) -> None:
        if " at 0x" in text:
            raise UnknownDependencyError(text)
        self.parts.append(text)

    def _add_sequence(self, kind: type, items: Iterable[Any]) -> None:
        self._add_definition(kind)
        for item in items:
            self.add(item)
        self.parts.append("end")

    def _add_numba_type(self, numba_type: Any) -> None:
        """The name of a named tuple's type does not tell its fields, and their order decides the code."""
        self._add_text(str(numba_type))
        if isinstance(numba_type, types.BaseNamedTuple):
            self.add(numba_type.instance_class)
        if isinstance(numba_type, types.BaseTuple):
            self.add(tuple(numba_type.types))

    def _add_definition(self, definition: Any) -> None:
        """A function or a class: its name, and its content unless that is a library's or is described already."""
        self.parts.append(f"{definition.__module__}.{definition.__qualname__}")
        if definition in self._numbers:
            self.parts.append(f"as number {self._numbers[definition]}")
            return
        self._numbers[definition] = len(self._numbers)
        if _is_from_library(definition.__module__):
            return
        if isinstance(definition, FunctionType):
            self._add_function(definition)
        elif hasattr(definition, "_fields"):
            self.add((definition._fields, definition._field_defaults))
        else:
            members = {name: member for name, member in definition.__dict__.items() if not name.startswith(_BY_PYTHON)}
            self.add((definition.__bases__, definition.__init__, members))

    def _add_function(self, function: FunctionType) -> None:
        self.add((function.__code__, function.__defaults__, function.__kwdefaults__))
        self.add([cell.cell_contents for cell in function.__closure__ or ()])
        self._add_named_values(function.__globals__, sorted(set(_names_used(function.__code__))), set())

    def _add_named_values(self, namespace: dict[str, Any], names: list[str], visited: set[str]) -> None:
        """The values that these names have in a module, and in the project's modules that it names."""
        for name in names:
            if name not in namespace or name.startswith("__"):
                continue
            value = namespace[name]
            self.add((name, value))
            if isinstance(value, ModuleType) and not _is_from_library(value.__name__) and value.__name__ not in visited:
                self._add_named_values(value.__dict__, names, visited | {value.__name__})

    def _add_code(self, code: CodeType) -> None:
        self.parts.append(code.co_code.hex() + code.co_exceptiontable.hex())
        self.parts.append(repr((code.co_argcount, code.co_kwonlyargcount, code.co_flags)))
        self.parts.append(repr((code.co_names, code.co_varnames, code.co_freevars)))
        self.add(code.co_consts)
