"""Loops that numba compiles, at their first call after installing.

A user waits for that, so a kernel is plain loops over arrays that its caller made. An array expression, a slice
assignment or a NumPy function can each take numba longer than all the loops, and a kernel that another calls is
optimised twice. To make an array is an error here, since a kernel has no runtime to manage memory.
"""

import functools

import numba

kernel = functools.partial(numba.njit, cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False)
"""A decorator, with or without further options of `numba.njit`. Division by zero is as in NumPy."""
