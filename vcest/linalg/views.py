"""SciPy's BLAS and LAPACK on views of larger matrices, in place and without the interpreter's lock.

SciPy's own wrappers copy a view that is not contiguous. Here a matrix is any view whose rows or whose columns are
contiguous, so a transpose is simply ``matrix.T``. Triangular and symmetric matrices are given by their lower triangle,
and the upper one is not touched. Matrices are float64. A routine of BLAS may instead be given float32 throughout.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from vcest.kernels.blas import routine_address
from vcest.runtime.arrays import Floats


def _is_column_major(matrix: Floats) -> bool:
    """Whether BLAS can take the view as it stands. A stride along a side of length 1 means nothing."""
    height, width = matrix.shape
    down, across = matrix.strides
    columns_are_contiguous = height <= 1 or down == matrix.itemsize
    columns_are_apart = width <= 1 or (across >= height * matrix.itemsize and across % matrix.itemsize == 0)
    return columns_are_contiguous and columns_are_apart


def as_view(matrix: Floats, dtype: DTypeLike = np.float64) -> Floats:
    """The matrix itself if this module can read it, or else a copy that it can."""
    matrix = np.asarray(matrix, dtype)
    if _is_column_major(matrix) or _is_column_major(matrix.T):
        return matrix
    return np.ascontiguousarray(matrix)


@cache
def _routine(library: str, name: str, argument_count: int) -> Any:
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * argument_count)(routine_address(library, name))


def _by_reference(arguments: tuple[Any, ...], dtype: DTypeLike) -> list[Any]:
    """Fortran's arguments. A matrix stands for two: its address and its leading dimension."""
    pointers: list[Any] = []
    for argument in arguments:
        if isinstance(argument, str):
            pointers.append(argument.encode())
        elif isinstance(argument, int):
            pointers.append(ctypes.byref(ctypes.c_int(argument)))
        elif isinstance(argument, float):
            pointers.append(ctypes.byref(np.ctypeslib.as_ctypes_type(dtype)(argument)))
        elif argument.dtype != dtype:
            raise TypeError(f"BLAS was given {argument.dtype} for {np.dtype(dtype)}")
        else:
            pointers.append(argument.ctypes.data)
            pointers.append(ctypes.byref(ctypes.c_int(_leading_dimension(argument))))
    return pointers


def _leading_dimension(matrix: Floats) -> int:
    if not _is_column_major(matrix):
        matrix = matrix.T
    if not _is_column_major(matrix):
        raise ValueError("BLAS was given a matrix of which neither the rows nor the columns are contiguous")
    height, width = matrix.shape
    return max(matrix.strides[1] // matrix.itemsize if width > 1 else height, 1)


def _blas(name: str, *arguments: Any) -> None:
    """Call a routine whose last argument is the matrix that it overwrites."""
    if not arguments[-1].flags.writeable:
        raise ValueError(f"{name} was given a read-only matrix to overwrite")
    if arguments[-1].size:
        is_single = arguments[-1].dtype == np.float32
        pointers = _by_reference(arguments, np.float32 if is_single else np.float64)
        _routine("blas", "s" + name[1:] if is_single else name, len(pointers))(*pointers)


def _lapack(name: str, matrix: Floats, *options: str) -> int:
    """Overwrite the lower triangle of a square matrix. Returns LAPACK's ``info``."""
    _require_shape(matrix, len(matrix), len(matrix))
    if not matrix.flags.writeable:
        raise ValueError(f"{name} was given a read-only matrix to overwrite")
    info = ctypes.c_int(0)
    if matrix.size:
        pointers = [*_by_reference((_triangle(matrix), *options, len(matrix), matrix), np.float64), ctypes.byref(info)]
        _routine("lapack", name, len(pointers))(*pointers)
    return info.value


def _require_shape(matrix: Floats, height: int, width: int) -> None:
    if matrix.shape != (height, width):
        raise ValueError(f"BLAS was given a matrix of shape {matrix.shape} for one of {(height, width)}")


def _operation(matrix: Floats) -> str:
    """What BLAS must do to the matrix that it finds in memory, to get this one."""
    return "N" if _is_column_major(matrix) else "T"


def _triangle(matrix: Floats) -> str:
    """The triangle in which BLAS finds this matrix's lower one."""
    return "L" if _is_column_major(matrix) else "U"


def add_product(target: Floats, left: Floats, right: Floats, scale: float = 1.0) -> None:
    """``target += scale * left @ right``."""
    if not _is_column_major(target):
        if _is_column_major(target.T):
            return add_product(target.T, right.T, left.T, scale)
        raise ValueError("neither the rows nor the columns of the target are contiguous")
    height, width = target.shape
    depth = left.shape[1]
    _require_shape(left, height, depth)
    _require_shape(right, depth, width)
    _blas("dgemm", _operation(left), _operation(right), height, width, depth, float(scale), left, right, 1.0, target)


def add_symmetric_product(target: Floats, symmetric: Floats, right: Floats) -> None:
    """``target += symmetric @ right``, where ``target`` and ``right`` lie in the same order."""
    _require_shape(right, *target.shape)
    _require_shape(symmetric, len(target), len(target))
    if _is_column_major(target) and _is_column_major(right):
        _blas("dsymm", "L", _triangle(symmetric), *target.shape, 1.0, symmetric, right, 1.0, target)
    elif _is_column_major(target.T) and _is_column_major(right.T):
        _blas("dsymm", "R", _triangle(symmetric), *target.T.shape, 1.0, symmetric, right.T, 1.0, target.T)
    else:
        raise ValueError("the target and the right factor lie in different orders")


def add_gram(target: Floats, rows: Floats, scale: float) -> None:
    """The lower triangle of ``target += scale * rows @ rows.T``."""
    _require_shape(target, len(rows), len(rows))
    _blas("dsyrk", _triangle(target), _operation(rows), *rows.shape, float(scale), rows, 1.0, target)


def add_cross_products(target: Floats, one: Floats, other: Floats, scale: float) -> None:
    """The lower triangle of ``target += scale * (one @ other.T + other @ one.T)``, for factors in the same order."""
    _require_shape(target, len(one), len(one))
    _require_shape(other, *one.shape)
    if _operation(one) != _operation(other):
        raise ValueError("the factors lie in different orders")
    _blas("dsyr2k", _triangle(target), _operation(one), *one.shape, float(scale), one, other, 1.0, target)


def _apply_triangle(name: str, factor: Floats, target: Floats, transposed: bool, scale: float) -> None:
    _require_shape(factor, len(target), len(target))
    if not _is_column_major(factor):
        transposed = not transposed
    side = "L"
    if not _is_column_major(target):  # L B is the transpose of B' L'
        side = "R"
        target = target.T
        transposed = not transposed
    operation = "T" if transposed else "N"
    _blas(name, side, _triangle(factor), operation, "N", *target.shape, float(scale), factor, target)


def solve_triangle(factor: Floats, target: Floats, transposed: bool = False, scale: float = 1.0) -> None:
    """Overwrite B with ``scale`` times L^-1 B, or L^-T B."""
    _apply_triangle("dtrsm", factor, target, transposed, scale)


def multiply_triangle(factor: Floats, target: Floats, transposed: bool = False) -> None:
    """Overwrite B with L B, or L' B."""
    _apply_triangle("dtrmm", factor, target, transposed, 1.0)


def cholesky(matrix: Floats) -> int:
    """Overwrite the matrix with its factor L. Returns the first equation whose pivot is not positive, or -1."""
    return _lapack("dpotrf", matrix) - 1


def invert_triangle(factor: Floats) -> None:
    """Overwrite L with L^-1."""
    if _lapack("dtrtri", factor, "N"):
        raise ZeroDivisionError("a triangular matrix has a zero on its diagonal")


def square_triangle(factor: Floats) -> None:
    """Overwrite L with L' L."""
    _lapack("dlauum", factor)
