"""numba kernels. Rows stream through small buffers that stay in cache."""
