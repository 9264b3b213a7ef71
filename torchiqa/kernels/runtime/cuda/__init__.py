"""Triton kernels. Sizes and strides are run-time values, so a new image size never recompiles."""
