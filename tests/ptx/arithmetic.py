"""PTX's instructions that compute one register from others, on all lanes at once."""

import operator

import numpy as np

from tests.ptx.program import TYPES

U32, BOOL = TYPES["u32"], TYPES["pred"]
_COMPARE = {
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    "lo": operator.lt,
    "ls": operator.le,
    "hi": operator.gt,
    "hs": operator.ge,
}
_ROUND = {"rmi": np.floor, "rzi": np.trunc, "rni": np.rint, "rpi": np.ceil}


def _fma(a, b, c):
    """With one rounding, or near enough: the product is formed in a wider type."""
    return a.astype(np.longdouble if a.itemsize == 8 else np.float64) * b + c


def _divide(a, b):
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


_PLAIN = {
    "add": np.add,
    "sub": np.subtract,
    "div": _divide,
    "rem": np.fmod,
    "fma": _fma,
    "neg": np.negative,
    "abs": np.abs,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "sqrt": np.sqrt,
    "ex2": np.exp2,
    "lg2": np.log2,
    "rcp": np.reciprocal,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "copysign": lambda a, b: np.copysign(b, a),
}


def compute(instruction, read):
    """The value of the first operand. ``read(operand, dtype)`` gives the others."""
    name, dtype, operands = instruction.name, instruction.dtype, instruction.operands[1:]
    if name in _PLAIN:
        return _PLAIN[name](*(read(o, dtype) for o in operands)).astype(dtype, copy=False)
    if name not in _SPECIAL:
        raise NotImplementedError(instruction.text)
    return _SPECIAL[name](instruction, dtype, read, *operands)


def _multiply(instruction, dtype, read, a, b, c=None):
    a, b = read(a, dtype), read(b, dtype)
    if "wide" in instruction.flags or "hi" in instruction.flags:
        wide = f"{dtype.kind}{2 * dtype.itemsize}" if dtype.itemsize < 8 else object
        a, b = a.astype(wide), b.astype(wide)
    product = (a * b >> 8 * dtype.itemsize).astype(dtype) if "hi" in instruction.flags else a * b
    return product if c is None else product + read(c, product.dtype)


def _extreme(instruction, dtype, read, a, b):
    choices = (np.minimum, np.maximum) if "NaN" in instruction.flags else (np.fmin, np.fmax)
    result = choices[instruction.name == "max"](read(a, dtype), read(b, dtype))
    return np.maximum(result, 0) if "relu" in instruction.flags else result


def _compare(instruction, dtype, read, a, b):
    a, b, how = read(a, dtype), read(b, dtype), instruction.flags[0]
    if dtype.kind != "f":
        return _COMPARE[how](a, b)
    unordered = np.isnan(a) | np.isnan(b)
    if how in ("nan", "num"):
        return unordered == (how == "nan")
    return np.where(unordered, len(how) == 3, _COMPARE[how[:2]](a, b))


def _convert(instruction, dtype, read, a):
    goal, source = instruction.types
    value = read(a, dtype)
    if source == "bf16":
        value = (value.astype(U32) << 16).view(np.float32)
    for flag in _ROUND.keys() & instruction.flags:
        value = _ROUND[flag](value)
    if "sat" in instruction.flags:
        value = np.nan_to_num(value).clip(0, 1)
    if value.dtype.kind == "f" and TYPES[goal].kind != "f":
        limits = np.iinfo(TYPES[goal])
        value = np.nan_to_num(value.astype(np.longdouble)).clip(limits.min, limits.max)
    return value.astype(TYPES[goal])


def _shift(instruction, dtype, read, a, amount):
    move = np.left_shift if instruction.name == "shl" else np.right_shift
    return move(read(a, dtype), read(amount, U32).clip(0, 127).astype(dtype))


def _funnel(instruction, dtype, read, low, high, amount):
    both = read(high, U32).astype("u8") << 32 | read(low, U32)
    amount = (
        read(amount, U32) & 31 if "wrap" in instruction.flags else read(amount, U32).clip(0, 32)
    )
    return (both << amount >> 32 if "l" in instruction.flags else both >> amount).astype(U32)


def _extract(instruction, dtype, read, a, start, length):
    start, length, bits = read(start, U32).astype(dtype), read(length, U32).astype(dtype), 8
    bits *= dtype.itemsize
    return read(a, dtype) << (bits - start - length) >> (bits - length)


def _insert(instruction, dtype, read, a, b, start, length):
    start, length = read(start, U32).astype(dtype), read(length, U32).astype(dtype)
    field = ((1 << length) - 1) << start
    return read(b, dtype) & ~field | read(a, dtype) << start & field


def _permute(instruction, dtype, read, low, high, selector):
    both = (read(high, U32).astype("u8") << 32 | read(low, U32))[:, None]
    places = np.arange(4, dtype="u8")
    chosen = read(selector, U32)[:, None] >> 4 * places & 15
    found = both >> 8 * (chosen & 7) & 255
    return (np.where(chosen > 7, (found >> 7) * 255, found) << 8 * places).sum(1).astype(U32)


def _dot(instruction, dtype, read, a, b, c):
    """Of four bytes with four, or of two halves with two of four bytes."""
    first, second = (TYPES[kind].kind for kind in instruction.types)
    a, b = (np.ascontiguousarray(read(o, U32))[:, None] for o in (a, b))
    a, b = a.view(f"{first}{1 if instruction.name == 'dp4a' else 2}"), b.view(f"{second}1")
    b = b[:, 2:] if "hi" in instruction.flags else b[:, : a.shape[1]]
    return ((a.astype("i8") * b).sum(1) + read(c, U32)).astype(U32)


_SPECIAL = {
    "mul": _multiply,
    "mad": _multiply,
    "min": _extreme,
    "max": _extreme,
    "setp": _compare,
    "cvt": _convert,
    "shl": _shift,
    "shr": _shift,
    "shf": _funnel,
    "bfe": _extract,
    "bfi": _insert,
    "prmt": _permute,
    "dp2a": _dot,
    "dp4a": _dot,
    "selp": lambda _, dtype, read, a, b, c: np.where(read(c, BOOL), read(a, dtype), read(b, dtype)),
    "popc": lambda _, dtype, read, a: np.bitwise_count(read(a, dtype)).astype(U32),
    "cvta": lambda _, dtype, read, a: read(a, dtype),
}
