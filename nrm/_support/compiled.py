"""The decorator that compiles per-period work with Numba."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic, typeof_impl
from numba.np.arrayobj import populate_array

from nrm._support.cache import KernelCache
from nrm._support.linking import Part, Whole, compiler
from nrm._support.reloading import in_place_of_old

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile a function. It cannot allocate, and so pays for no reference counting.

    Its array results are therefore arguments, which it fills.
    """
    jit: Any = partial(numba.njit, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)
    whole = jit(pipeline_class=compiler(Whole))(function)
    if whole is not function:  # as it is under NUMBA_DISABLE_JIT=1
        whole._cache = KernelCache(function)
        whole.compile = partial(whole._cache.in_turn, whole.compile)
        whole.part = jit(pipeline_class=compiler(Part), no_cpython_wrapper=True)(function)
        whole = in_place_of_old(whole)
    return whole


@typeof_impl.register(CPUDispatcher)
def _type_in_a_kernel(dispatcher: Any, context: Any) -> Any:
    """A kernel that another one names stands for its `part`."""
    return numba.types.Dispatcher(getattr(dispatcher, "part", dispatcher))


def _on_stack(typing_context: Any, length: Any) -> Any:
    kind = numba.float64[::1]

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = builder.alloca(context.get_data_type(numba.float64), size=arguments[0])
        vector = context.make_array(kind)(context, builder)
        size = context.get_constant(numba.intp, 8)
        populate_array(vector, data, list(arguments), [size], size, meminfo=None)
        return vector._getvalue()

    return kind(numba.intp), build


# `scratch(n)` is a kernel's `np.empty(n)`: a vector on the stack, gone when the kernel returns.
# Call it outside loops, and for one entry a product at most.
scratch: Any = np.empty if numba.config.DISABLE_JIT else intrinsic(_on_stack)  # type: ignore[attr-defined]
