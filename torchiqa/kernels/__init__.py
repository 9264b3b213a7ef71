"""Fused kernels. Each module here holds a portable definition and the way to its kernels."""
