"""Keep compiled code in step with `importlib.reload` and `%autoreload`.

A kernel's machine code has its callees inlined, and other modules hold the kernel by name. Left
alone, both would go on running the code from before an edit.
"""

import inspect
from typing import Any

_kernels: dict[tuple[str, str], Any] = {}


def in_place_of_old(kernel: Any) -> Any:
    """The kernel to use for a definition: when a module is reloaded, the old one, updated."""
    new = kernel.py_func
    if new.__closure__:  # one of several that a function makes, and not a redefinition
        return kernel
    name = new.__module__, new.__qualname__
    old = _kernels.setdefault(name, kernel)
    if old is kernel:
        return kernel
    for other in _kernels.values():
        # As in Numba's `recompile`. The next call loads or compiles what the code says by then.
        for dispatcher in other, other.part:
            dispatcher._make_finalizer()()
            dispatcher._reset_overloads()
    same_module = old.py_func.__globals__ is new.__globals__
    if same_module and inspect.getfullargspec(old.py_func)[:4] == inspect.getfullargspec(new)[:4]:
        old.py_func.__code__ = new.__code__
        old.py_func.__doc__ = new.__doc__
        return old
    _kernels[name] = kernel
    return kernel
