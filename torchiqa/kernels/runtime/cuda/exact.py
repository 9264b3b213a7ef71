"""Arithmetic that rounds as torch's does.

Triton's own may fuse a product with a sum, approximates quotients, roots and exponentials, and
flushes some denormal numbers to 0. An instruction that names its rounding does none of that.
"""

import triton
import triton.language as tl
from triton.language.extra import libdevice


@triton.jit
def exact_mul(a, b):
    if a.dtype == tl.float64:
        return tl.inline_asm_elementwise(
            "mul.rn.f64 $0, $1, $2;", "=d,d,d", [a, b], tl.float64, True, 1
        )
    else:
        return tl.inline_asm_elementwise(
            "mul.rn.f32 $0, $1, $2;", "=f,f,f", [a, b], tl.float32, True, 1
        )


@triton.jit
def exact_div(a, b):
    if a.dtype == tl.float64:
        return tl.inline_asm_elementwise(
            "div.rn.f64 $0, $1, $2;", "=d,d,d", [a, b], tl.float64, True, 1
        )
    else:
        return tl.inline_asm_elementwise(
            "div.rn.f32 $0, $1, $2;", "=f,f,f", [a, b], tl.float32, True, 1
        )


@triton.jit
def exact_sqrt(x):
    if x.dtype == tl.float64:
        return tl.sqrt(x)
    else:
        return tl.inline_asm_elementwise("sqrt.rn.f32 $0, $1;", "=f,f", [x], tl.float32, True, 1)


@triton.jit
def exact_exp(x):
    return libdevice.exp(x)
