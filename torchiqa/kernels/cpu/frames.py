"""A kernel's call as plain memory, which a thread can run without Python or its lock.

A frame is a row of 8-byte words: the tile counter, how many threads have joined, the address of
their scratch memory, and then the arguments as numba passes them.
"""

import ctypes
import struct
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from torchiqa.kernels.cpu.native import machine_code

COUNTER, JOINED, SCRATCH, ARGUMENTS = range(4)
SCRATCH_BYTES = 2**20
"""What each thread has to itself."""

_I64 = ir.IntType(64)
_SCALARS = frozenset((int, float, bool, np.float32, np.float64))
_FORMATS = {"i64": "q", "double": "d", "float": "f4x", "i8": "?7x"}


class Entry(NamedTuple):
    """One specialisation of a kernel. ``join(frame)`` works until no tile is left."""

    join: Any
    layout: struct.Struct
    frame_type: Any
    engine: Any


_entries: dict[tuple, Entry] = {}


def _flatten(arguments: Iterable, words: list, kinds: list) -> None:
    """``kinds`` gets whatever numba specialises on."""
    for argument in arguments:
        kind = type(argument)
        if kind in _SCALARS:
            words.append(argument)
            kinds.append(kind)
        elif kind is np.ndarray:
            words += (0, 0, argument.size, argument.itemsize, argument.ctypes.data)
            words += argument.shape + argument.strides
            kinds.append((argument.dtype, argument.ndim, argument.flags.num))
        else:
            kinds.append((kind, len(argument)))
            _flatten(argument, words, kinds)


def _entry(function: Any, arguments: tuple) -> Entry:
    signature = tuple(map(function.typeof_pyval, (0, 0, *arguments)))
    function.compile(signature)
    compiled = function.overloads[signature]
    kind = compiled.target_context.call_conv.get_function_type(
        compiled.fndesc.restype, compiled.fndesc.argtypes
    )
    # numba puts places for the result and for an exception first. Kernels use neither.
    hidden, passed = kind.args[:2], kind.args[4:]
    module = ir.Module()
    join = ir.Function(module, ir.FunctionType(ir.VoidType(), [_I64]), "join")
    b, frame = ir.IRBuilder(join.append_basic_block()), join.args[0]

    def word(index: int, of: Any = _I64) -> Any:
        return b.inttoptr(b.add(frame, _I64(8 * index)), of.as_pointer())

    number = b.atomic_rmw("add", word(JOINED), _I64(1), "monotonic")
    scratch = b.add(b.load(word(SCRATCH)), b.mul(number, _I64(SCRATCH_BYTES)))
    unused = [b.bitcast(b.alloca(_I64), place) for place in hidden]
    values = [b.load(word(ARGUMENTS + k, of)) for k, of in enumerate(passed)]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    b.call(b.inttoptr(_I64(address), kind.as_pointer()), [*unused, frame, scratch, *values])
    b.ret_void()

    start, engine = machine_code(module, "join")
    formats = ("Q" if isinstance(of, ir.PointerType) else _FORMATS[str(of)] for of in passed)
    return Entry(
        ctypes.CFUNCTYPE(None, ctypes.c_void_p)(start),
        struct.Struct(f"={8 * ARGUMENTS}x{''.join(formats)}"),
        ctypes.c_int64 * (ARGUMENTS + len(passed)),
        engine,
    )


def pack(function: Any, arguments: tuple) -> tuple[Any, Any]:
    """``join`` and a frame for ``function(counter, scratch, *arguments)``.

    The frame points into the arrays among the arguments, so they must outlive it.
    """
    words: list = []
    kinds = [function]
    _flatten(arguments, words, kinds)
    key = tuple(kinds)
    # Of two threads that build the same entry, both use the one that is kept.
    entry = _entries.get(key) or _entries.setdefault(key, _entry(function, arguments))
    return entry.join, entry.frame_type.from_buffer_copy(entry.layout.pack(*words))
