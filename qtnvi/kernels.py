"""Loops that numba compiles, at their first call after installing.

A user waits for that, so a kernel is plain loops over arrays that its caller made. numba takes a tenth of a second
for those, and up to seconds for each allocation, array expression, slice assignment or NumPy function. The first
two are errors here, since a kernel has no runtime to manage memory.
"""

import functools
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

kernel = functools.partial(numba.njit, cache=True, nogil=True, **_OPTIONS)
"""A decorator, with or without further options of `numba.njit`. Division by zero is as in NumPy."""
inner_kernel = functools.partial(numba.extending.register_jitable, **_OPTIONS)
"""For one that only other kernels call. It takes options, and is plain Python anywhere else."""
