"""The decorator `kernel`, which compiles the work of a period with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.errors import NumbaError
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from nrm._support import cache, lapack, linking

config: Any = numba.config
F = TypeVar("F", bound=Callable[..., Any])
# `_nrt` is Numba's runtime, which allocates arrays and counts the references to them.
OPTIONS = {"nopython": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_kernels: dict[tuple[str, str], Any] = {}  # by module and name


class Kernel(CPUDispatcher):
    """A compiled function. Python calls the kernel itself, and other kernels call its `part`."""

    def __init__(self, function: Any, *ignored_when_unpickled: Any) -> None:
        super().__init__(function, {}, OPTIONS, linking.compiler(linking.Whole))
        options = OPTIONS | {"no_cpython_wrapper": True}
        self.part = CPUDispatcher(function, {}, options, linking.compiler(linking.Part))
        self._cache: Any = cache.KernelCache(function)

    @property
    def _numba_type_(self) -> Any:
        return self.part._numba_type_

    def start_afresh(self: Any) -> None:
        """Drop the machine code. The next call loads or compiles what `py_func` says by then."""
        self._reset_overloads()
        self.typingctx._remove_global(self)  # Numba refuses to register a function twice
        Kernel.__init__(self, self.py_func)

    def compile(self, signature: Any) -> Any:
        lapack.connect()
        try:
            return super().compile(signature)
        except (NumbaError, RuntimeError) as error:  # an allocation is a RuntimeError
            raise TypeError(
                f"{self.py_func.__name__}, or a kernel that it calls, cannot be compiled. A kernel "
                "cannot make new arrays, so most of NumPy is not allowed in it. To change a step "
                "of Algorithm 1 in plain Python, subclass nrm.PrimalDualUCB, whose help lists the "
                "methods to override. To see Numba's own report, set NUMBA_FULL_TRACEBACKS=1."
            ) from (error if config.FULL_TRACEBACKS else None)


def kernel(function: F) -> F:
    """Compile a function when it is first called.

    It cannot allocate, and so pays for no reference counting. Its array results are therefore
    arguments, which it fills.

    When a module is reloaded, its kernels are updated in place, because other modules hold them by
    name. All other kernels start afresh too, because their machine code may include the old ones.
    """
    if config.DISABLE_JIT:
        return function
    name = function.__module__, function.__qualname__
    if name in _kernels:
        _kernels[name].py_func = function
        for each in _kernels.values():
            each.start_afresh()
    else:
        _kernels[name] = Kernel(function)
    return _kernels[name]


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
scratch: Any = np.empty if config.DISABLE_JIT else intrinsic(_on_stack)
