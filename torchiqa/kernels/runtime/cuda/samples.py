"""Load and store one sample in each lane, without Triton's search for wider accesses.

For every ``tl.load`` and ``tl.store``, that search walks the whole kernel once from each of its
operations, which takes minutes in a long one. It gains nothing where strides are arguments, so
these give the instructions that it would end with. A block must have a lane for every thread.
"""

import triton
import triton.language as tl


@triton.jit
def load(at):
    if at.dtype.element_ty == tl.float64:
        return tl.inline_asm_elementwise(
            "ld.global.b64 $0, [$1];", "=d,l", [at], tl.float64, False, 1
        )
    else:
        return tl.inline_asm_elementwise(
            "ld.global.b32 $0, [$1];", "=f,l", [at], tl.float32, False, 1
        )


@triton.jit
def load_if(at, live, OTHER: tl.constexpr):
    given = at.to(tl.int64), live, tl.full((), OTHER, at.dtype.element_ty)
    if at.dtype.element_ty == tl.float64:
        return tl.inline_asm_elementwise(
            "mov.b64 $0, $3; @$2 ld.global.b64 $0, [$1];", "=d,l,b,d", given, tl.float64, False, 1
        )
    else:
        return tl.inline_asm_elementwise(
            "mov.b32 $0, $3; @$2 ld.global.b32 $0, [$1];", "=f,l,b,f", given, tl.float32, False, 1
        )


@triton.jit
def store_if(at, live, value):
    """Inline assembly must have a result, which nothing here sets or reads."""
    given = at.to(tl.int64), live, value
    if at.dtype.element_ty == tl.float64:
        tl.inline_asm_elementwise(
            "@$2 st.global.b64 [$1], $3;", "=r,l,b,d", given, tl.int32, False, 1
        )
    else:
        tl.inline_asm_elementwise(
            "@$2 st.global.b32 [$1], $3;", "=r,l,b,f", given, tl.int32, False, 1
        )
