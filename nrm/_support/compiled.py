"""The decorator that compiles per-period work with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

from nrm._support.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a function. It cannot allocate, and so pays for no reference counting.

    Its array results are therefore arguments, which it fills.
    """
    jit: Any = numba.njit
    lean = {"_nrt": False, "no_cfunc_wrapper": True, "forceinline": True}
    compiled = jit(error_model="numpy", **lean)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT=1
        compiled._cache = KernelCache(function)
    return compiled
