"""SciPy's BLAS and LAPACK, for kernels. Fortran sees each of our matrices transposed."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from threadpoolctl import ThreadpoolController

# From this many products on, these routines are faster than plain loops. Only compiled code can
# call them, so with Numba switched off the loops are always used.
MANY_PRODUCTS = 2**31 if numba.config.DISABLE_JIT else 24  # type: ignore[attr-defined]
LEFT, NO, TRANSPOSED, UNIT, UPPER, VECTORS = np.frombuffer(b"LNTUUV", np.uint8)
_ROUTINES = {
    "blas": ("ddot", "dgemm", "dsyrk", "dtrsm", "dtrsv"),
    "lapack": ("dlaed9", "dpotrf", "dsyevd"),
}


@cache
def connect() -> None:
    """Give the routines' addresses to the linker, before any kernel is loaded."""
    for library, names in _ROUTINES.items():
        for name in names:
            address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
            llvm.add_symbol(f"nrm_{name}", address)


def one_thread(n: int) -> AbstractContextManager[Any]:
    """Limit BLAS to one thread. On our n x n matrices, more would only wait for each other."""
    return _thread_pools().limit(limits=1) if n >= MANY_PRODUCTS else nullcontext()


@cache
def _thread_pools() -> Any:
    connect()
    return ThreadpoolController()


def _routine(name: str) -> Any:
    """A routine that a kernel calls with Fortran's arguments, less LAPACK's last one, `info`.

    `ddot` returns its value. The others return zero if they succeeded.
    """
    result = numba.float64 if name == "ddot" else numba.intp

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = zip(signature.args[0], cgutils.unpack_tuple(builder, arguments[0]), strict=True)
        pointers = [_pointer(context, builder, kind, value) for kind, value in given]
        info = cgutils.alloca_once_value(builder, cgutils.intp_t(0))
        if name in _ROUTINES["lapack"]:
            pointers.append(info)
        returns = context.get_value_type(result) if name == "ddot" else cgutils.ir.VoidType()
        form = cgutils.ir.FunctionType(returns, [pointer.type for pointer in pointers])
        function = cgutils.get_or_insert_function(builder.module, form, f"nrm_{name}")
        value = builder.call(function, pointers)
        return value if name == "ddot" else builder.load(info)

    def typed(typing_context: Any, *arguments: Any) -> Any:
        return result(numba.types.StarArgTuple.from_types(arguments)), build

    typed.__name__ = name
    return intrinsic(typed)


def _pointer(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Fortran takes everything by reference.

    Its integers have 32 or 64 bits, depending on how SciPy was built. Ours have 64, which serves
    for both, because every machine that Numba supports stores the low 32 bits first.
    """
    if isinstance(kind, numba.types.Array):
        if kind.layout != "C":
            raise TypeError("BLAS needs a contiguous array")
        return context.make_array(kind)(context, builder, value).data
    return cgutils.alloca_once_value(builder, value)


ddot, dgemm, dsyrk, dtrsm, dtrsv = map(_routine, _ROUTINES["blas"])
dlaed9, dpotrf, dsyevd = map(_routine, _ROUTINES["lapack"])
