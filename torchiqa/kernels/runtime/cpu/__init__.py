"""What the CPU's kernels share. They are Python functions that numba compiles.

A kernel cuts each plane into *tiles*, rectangles that one thread works through row by row. The rows
pass through *scratch*, a small buffer for each thread that stays in the CPU's cache. Arithmetic is
on *vectors* of several floats, each of which is a *lane*.
"""
