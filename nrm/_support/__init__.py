"""Argument checks, and the compiler. A reader of the paper can skip this folder.

The other modules need little more than `Array`, a float array, and the decorator `kernel`.
"""

from nrm._support.checks import Array
from nrm._support.compiled import kernel, scratch
from nrm._support.frozen import Frozen
from nrm._support.lapack import MANY_PRODUCTS

__all__ = ["MANY_PRODUCTS", "Array", "Frozen", "kernel", "scratch"]
