"""SciPy's BLAS and LAPACK, callable from cached kernels with a leading dimension.

The routines are linked by symbol name. An address held in a global would keep the kernels out of the cache.
Arguments are those of the Fortran routines, by value; matrices are pointers from ``at``. A LAPACK routine returns
its ``info``. ``potrf`` and ``potri`` are for small orders only: see ``tiles``.
"""

from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

from vcest.kernels.pointers import address_of

PLAIN = ord("N")  # not transposed; for a diagonal, not of ones
TRANSPOSED = ord("T")
LOWER = ord("L")
RIGHT = ord("R")

_SCALAR_TYPES = {"c": types.uint8, "i": types.int32, "d": types.float64}


def routine_address(library: str, name: str) -> int:
    """Of a routine in SciPy's "blas" or "lapack"."""
    return int(get_cython_function_address(f"scipy.linalg.cython_{library}", name))


def _routine(library: str, name: str, kinds: str) -> Any:
    """An intrinsic that calls a routine. ``kinds`` has a letter for each argument: char, int, double or pointer."""
    symbol = f"vcest_{name}"
    binding.add_symbol(symbol, routine_address(library, name))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[0])
        pointers = []
        for kind, value, value_type in zip(kinds, values, signature.args[0], strict=True):
            if kind == "p":
                pointers.append(address_of(context, builder, value, 0))
            else:  # Fortran takes scalars by reference
                scalar = context.cast(builder, value, value_type, _SCALAR_TYPES[kind])
                pointers.append(cgutils.alloca_once_value(builder, scalar))
        info = cgutils.alloca_once_value(builder, ir.IntType(32)(0))
        if library == "lapack":
            pointers.append(info)
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return builder.load(info)

    def call(context: Any, *argument_types: Any) -> Any:
        return types.int32(types.StarArgTuple.from_types(argument_types)), generate

    call.__name__ = name
    call.__qualname__ = name
    return intrinsic(call)


gemm = _routine("blas", "dgemm", "cciiidpipidpi")
gemv = _routine("blas", "dgemv", "ciidpipidpi")
syrk = _routine("blas", "dsyrk", "cciidpidpi")
trsv = _routine("blas", "dtrsv", "cccipipi")
trsm = _routine("blas", "dtrsm", "cccciidpipi")
potrf = _routine("lapack", "dpotrf", "cipi")
potri = _routine("lapack", "dpotri", "cipi")
