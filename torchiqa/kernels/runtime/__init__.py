"""Choosing, checking and launching kernels."""
