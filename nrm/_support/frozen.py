"""Objects, arrays and lists that refuse to be changed in place, and say what to do instead.

A policy works out its stock and its constants from its problem once. A later change to the problem
would be ignored in silence, so it is refused.
"""

from functools import partialmethod
from typing import Any

import numpy as np

from nrm._support.checks import Array

ADVICE = (
    "cannot be changed in place: problem.replace(...) makes another problem, and "
    "policy.revise(policy.remaining.replace(...)) carries on a season with it"
)


class _FrozenArray(np.ndarray):
    """A read-only array whose error says what to do instead.

    Whatever is computed from it is a plain array. `a -= 1` leaves it alone and binds the name `a`
    to a new array, as `+=` does with a tuple. Some NumPy methods, such as `astype`, return a
    writeable copy of this class, and that behaves as a plain array does.
    """

    def __setitem__(self, index: Any, value: Any) -> None:
        if not self.flags.writeable:
            raise ValueError(f"this array is read-only, since a problem and its stock {ADVICE}")
        super().__setitem__(index, value)

    def __array_wrap__(self, result: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return result[()] if return_scalar else result.view(np.ndarray)

    def _updated(self, operation: Any, other: Any) -> Any:
        if not self.flags.writeable:
            return operation(self, other)
        operation(self, other, out=np.asarray(self))
        return self

    __iadd__: Any = partialmethod(_updated, np.add)
    __isub__: Any = partialmethod(_updated, np.subtract)
    __imul__: Any = partialmethod(_updated, np.multiply)
    __itruediv__: Any = partialmethod(_updated, np.true_divide)

    def copy(self, order: Any = "C") -> Any:
        return np.array(self, order=order)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return (np.array if self.flags.writeable else frozen), (np.array(self),)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class FrozenList(list[Any]):
    """A read-only list, which is still equal to a plain list of the same items."""

    def _refuse(self, *arguments: Any, **options: Any) -> Any:
        raise TypeError(f"this list is read-only, since a problem {ADVICE}")

    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = extend = insert = pop = remove = clear = sort = reverse = _refuse

    def __reduce_ex__(self, protocol: Any) -> Any:
        return FrozenList, (list(self),)


def frozen(values: Any) -> Array:
    """A read-only copy of `values`, as floats."""
    array = np.array(values, dtype=float, order="C").view(_FrozenArray)
    array.flags.writeable = False
    return array


class Frozen:
    """A base class for objects whose attributes cannot be set or deleted after `_freeze`."""

    _frozen: tuple[str, ...] = ()

    def _freeze(self, *names: str) -> None:
        """Make these attributes read-only, contents included, and release any others."""
        for name in names:
            if isinstance(value := vars(self).get(name), np.ndarray):
                vars(self)[name] = frozen(value)
            elif isinstance(value, list):
                vars(self)[name] = FrozenList(value)
        self._frozen = names

    def __setattr__(self, name: str, value: Any) -> None:
        self._require_unfrozen(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._require_unfrozen(name)
        super().__delattr__(name)

    def _require_unfrozen(self, name: str) -> None:
        if name in self._frozen:
            raise AttributeError(f"{type(self).__name__}.{name} {ADVICE}")
