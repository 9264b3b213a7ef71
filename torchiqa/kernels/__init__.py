"""Fused code for formulas, attached from below: one folder for each operation.

A folder's ``__init__`` says which formula it implements, and ``cpu.py`` (numba) and ``cuda.py``
(Triton) hold the code, which is imported on first use. ``runtime`` chooses and launches kernels,
and ``jit`` compiles formulas on pixels.
"""

from torchiqa.kernels import (  # noqa: F401
    conversion,
    dct,
    filter,
    gms,
    histogram,
    jit,
    ms_ssim,
    mse,
    phase,
    prediction,
    resize,
    scene,
    selection,
    shrink,
    spectrum,
    ssim,
    wavelet,
)
