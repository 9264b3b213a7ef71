"""What the GPU's kernels share. They are Python functions that Triton compiles.

A launch runs many *programs* at once, each on its own piece of the images. A program computes on a
*block* of numbers, each of which is a *lane*. A *strip* is a band of columns, and a *tile* is the
rows of a strip that one program walks down. A *variant* is one compiled form of a kernel, for
particular dtypes and constants.
"""
