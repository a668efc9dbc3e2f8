"""SciPy's BLAS and LAPACK, callable from cached kernels with a leading dimension.

The routines are linked by symbol name. An address held in a global would defeat numba's cache.
Arguments are those of the Fortran routines, by value; matrices are pointers from ``at``.
"""

from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

NO, TRANSPOSE, LOWER, LEFT, RIGHT = (ord(letter) for letter in "NTLLR")

_SCALARS = {"c": types.uint8, "i": types.int32, "d": types.float64}


def _routine(library: str, name: str, kinds: str) -> Any:
    """``kinds`` has a letter for each argument: character, integer, double or pointer."""
    symbol = f"vcest_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[0])
        pointers = [
            value
            if kind == "p"
            else cgutils.alloca_once_value(builder, context.cast(builder, value, given, _SCALARS[kind]))
            for kind, value, given in zip(kinds, values, signature.args[0], strict=True)
        ]
        info = cgutils.alloca_once_value(builder, ir.IntType(32)(0))
        if library == "lapack":
            pointers.append(info)
        prototype = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers)
        return builder.load(info)

    def call(context: Any, *given: Any) -> Any:
        return types.int32(types.StarArgTuple.from_types(given)), generate

    call.__name__ = call.__qualname__ = name
    return intrinsic(call)


gemm = _routine("blas", "dgemm", "cciiidpipidpi")
symm = _routine("blas", "dsymm", "cciidpipidpi")
syr2k = _routine("blas", "dsyr2k", "cciidpipidpi")
trsm = _routine("blas", "dtrsm", "cccciidpipi")
potrf = _routine("lapack", "dpotrf", "cipi")
potri = _routine("lapack", "dpotri", "cipi")
