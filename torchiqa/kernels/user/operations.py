"""Torch's operations as steps on an exact tape, with torch's values and gradients at every edge.

Each function takes ``Symbol``s and numbers where its namesake takes tensors and numbers. A boolean
is held as 0 or 1. A gradient follows torch's own formula, since an equal one may differ at 0 or ∞.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F

from torchiqa.core import filters
from torchiqa.kernels.jit.tape import Symbol, Unsupported


def _symbols(*operands: Any) -> list[Symbol]:
    like = next(operand for operand in operands if isinstance(operand, Symbol))
    return [o if isinstance(o, Symbol) else _number(like, o) for o in operands]


def _number(like: Symbol, value: float) -> Symbol:
    if torch.finfo(like.dtype).max < abs(value) < math.inf:
        raise Unsupported(f"{value} is too large for {like.dtype}")
    # As a key, -0.0 is 0.0.
    if value == 0 and math.copysign(1, value) < 0:
        return -_number(like, 0)
    return Symbol(like.tape, [like.tape.add("number", float(value))])


def _with_gradient(rule: Callable[..., tuple]) -> Callable[[Callable], Callable[..., Symbol]]:
    """``rule`` takes the result's gradient g, the result z and the operands, as in ``tape``."""

    def decorate(value: Callable[..., Symbol]) -> Callable[..., Symbol]:
        def operation(*given: Any) -> Symbol:
            operands = _symbols(*given)
            return value(*operands).with_rule(rule, *operands)

        return operation

    return decorate


def _slope(function: Callable, at: float, dtype: torch.dtype) -> float:
    """By torch itself, at a point where its versions differ."""
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.tensor(at, dtype=dtype, device="cpu", requires_grad=True)
        return torch.autograd.grad(function(x), x)[0].item()


def _choose(condition: Symbol, a: Any, b: Any) -> Symbol:
    return condition.apply("where", *_symbols(condition, a, b))


def _is_negative(x: Symbol) -> Symbol:
    """True of -0 as well."""
    return (x < 0) | (1 / x < 0)


def _arithmetic(function: Callable) -> Callable[..., Symbol]:
    return lambda a, b: function(*_symbols(a, b))


def _comparison(function: Callable) -> Callable[..., Symbol]:
    return lambda a, b: _choose(function(*_symbols(a, b)), 1, 0)


def _logic(function: Callable) -> Callable[..., Symbol]:
    return lambda *given: _choose(function(*(s > 0 for s in _symbols(*given))), 1, 0)


@_with_gradient(lambda g, z, a, b: (g / b, -g * (z / b)))
def _divide(a: Symbol, b: Symbol) -> Symbol:
    return a / b


@_with_gradient(lambda g, z, x: (-g * (z * z),))
def _reciprocal(x: Symbol) -> Symbol:
    return 1 / x


@_with_gradient(lambda g, z, x: (g / (2 * z),))
def _sqrt(x: Symbol) -> Symbol:
    return x.sqrt()


def _power(x: Symbol, exponent: Any) -> Symbol:
    if not isinstance(x, Symbol) or isinstance(exponent, Symbol):
        raise Unsupported("an exponent is a tensor")
    if exponent == 0.5:
        return x.sqrt().with_rule(lambda g, z, x: (g * (0.5 * (1 / z)),), x)
    if exponent == 1:
        return x
    return (x**exponent).with_rule(lambda g, z, x: (g * (exponent * x ** (exponent - 1)),), x)


@_with_gradient(lambda g, z, x: (g * z,))
def _exp(x: Symbol) -> Symbol:
    """The step saturates short of the range's ends. Its square overflows and underflows there."""
    far = x.abs() > 80
    part = _choose(far, x * 0.5, x).exp()
    return _choose(far, part * part, part)


@_with_gradient(lambda g, z, x: (g / x,))
def _log(x: Symbol) -> Symbol:
    """The step is for positive numbers, and not for denormal ones."""
    small = x < torch.finfo(x.dtype).tiny
    found = _choose(small, x * 2.0**64, x).log() - _choose(small, 64 * math.log(2), 0)
    return _choose(x > 0, found, _choose(x == 0, -math.inf, math.nan))


@_with_gradient(lambda g, z, x: (g / (x + 1),))
def _log1p(x: Symbol) -> Symbol:
    whole = x + 1
    lost = _choose((whole > 0) & (whole < math.inf), (x - (whole - 1)) / whole, 0)
    return _choose(whole == 1, x, _log(whole) + lost)


@_with_gradient(lambda g, z, x: (g * (z + 1),))
def _expm1(x: Symbol) -> Symbol:
    return _choose(x.abs() < 0.1, x.expm1(), _exp(x) - 1)


@_with_gradient(lambda g, z, x: (g * (1 - z) * z,))
def _sigmoid(x: Symbol) -> Symbol:
    return 1 / (1 + _exp(-x))


def _atan2_gradients(g: Symbol, z: Symbol, y: Symbol, x: Symbol) -> tuple:
    square = y * y + x * x
    inverse = 1 / square
    if _slope(lambda t: t.atan2(t), 0, x.dtype) == 0:
        inverse = inverse.masked_fill(square == 0, 0)
    return g * x * inverse, g * -y * inverse


@_with_gradient(_atan2_gradients)
def _atan2(y: Symbol, x: Symbol) -> Symbol:
    up, across = y.abs(), x.abs()
    slope = _choose(up == across, _choose(up > 0, 1, 0), up / across)
    angle = slope.atan2(_number(x, 1))
    angle = _choose(_is_negative(x), math.pi - angle, angle)
    return _choose(_is_negative(y), -angle, angle)


@_with_gradient(lambda g, z, x: (_number(g, 0),))
def _sign(x: Symbol) -> Symbol:
    return x.sign()


@_with_gradient(lambda g, z, x: (g.masked_fill(z <= 0, 0),))
def _relu(x: Symbol) -> Symbol:
    return x.masked_fill(x < 0, 0)


def _extreme(beats: Callable) -> Callable[..., Symbol]:
    def rule(g: Symbol, z: Symbol, a: Symbol, b: Symbol) -> tuple:
        share = _choose(a == b, g * 0.5, g)
        return share.masked_fill(beats(b, a), 0), share.masked_fill(beats(a, b), 0)

    return _with_gradient(rule)(lambda a, b: _choose(beats(b, a) | (b != b), b, a))


def _clamp(name: str, x: Symbol, **given: Any) -> Symbol:
    bounds = {side: bound for side, bound in given.items() if bound is not None}
    if any(isinstance(bound, Symbol) or math.isnan(bound) for bound in bounds.values()):
        raise Unsupported("a bound of clamp is a tensor or NaN; use maximum or minimum")
    low, high = _symbols(x, bounds.get("min", -math.inf), bounds.get("max", math.inf))[1:]
    raised = _choose(x < low, low, x)

    def rule(g: Symbol, z: Symbol, x: Symbol) -> tuple:
        found = _choose((x > low) & (x < high), g, 0)
        for end in (bounds.get("min", -math.inf), bounds.get("max", math.inf)):
            if _slope(functools.partial(getattr(torch, name), **bounds), end, x.dtype):
                found = _choose(x == end, g, found)
        return (found,)

    return _choose(raised > high, high, raised).with_rule(rule, x)


def _part(part: Symbol, whole: Symbol) -> Symbol:
    """The channels that are left out get a gradient of 0, which times ∞ is NaN and not nothing."""
    left = [Symbol(whole.tape, [c]) for c in whole.channels if c not in part.channels]
    return part.with_rule(lambda g, z, *_: (g, *[_number(g, 0)] * len(left)), part, *left)


def _index(x: Symbol, index: Any) -> Symbol:
    return _part(x[index], x)


def _split(x: Symbol, split_size: int, dim: int = 0) -> list[Symbol]:
    return [_part(part, x) for part in x.split(split_size, dim)]


def _cat(tensors: Sequence[Symbol], dim: int = 0) -> Symbol:
    joined: Any = tensors
    return torch.cat(joined, dim)  # type: ignore[return-value]


def _sum(x: Symbol, dim: int, keepdim: bool = False) -> Symbol:
    return x.sum(dim, keepdim) + 0  # Torch starts from 0, so no sum is -0.


def _mean(x: Symbol, dim: int, keepdim: bool = False) -> Symbol:
    return _sum(x, dim, keepdim) / len(x.channels)


def _convert(x: Symbol, to: Any = None) -> Symbol:
    if not (to is None or isinstance(to, torch.dtype | Symbol)):
        raise Unsupported("it moves a tensor")
    return x


def _correlate(x: Symbol, stencil: filters.Stencil, padding: str, stride: int) -> Symbol:
    if padding not in filters.PADDINGS:
        raise Unsupported(f"it pads by {padding}")
    return x.correlated(stencil, padding, stride)


_add, _subtract, _multiply = map(_arithmetic, (operator.add, operator.sub, operator.mul))

_NUMERIC: dict[str, Callable] = {
    "add __add__ __radd__": _add,
    "sub __sub__": _subtract,
    "__rsub__": lambda a, b: _subtract(b, a),
    "mul __mul__ __rmul__": _multiply,
    "div true_divide __truediv__": _divide,
    "__rtruediv__": lambda a, b: _multiply(_reciprocal(a), b),
    "addcmul": lambda a, b, c: a + b * c,
    "neg": operator.neg,
    "reciprocal": _reciprocal,
    "square": lambda x: _power(x, 2),
    "pow __pow__": _power,
    "abs": Symbol.abs,
    "sign": _sign,
    "sqrt": _sqrt,
    "exp": _exp,
    "log": _log,
    "log1p": _log1p,
    "expm1": _expm1,
    "sigmoid": _sigmoid,
    "atan2": _atan2,
    "relu": _relu,
    "minimum": _extreme(operator.lt),
    "maximum": _extreme(operator.gt),
    "clamp clip": lambda x, min=None, max=None: _clamp("clamp", x, min=min, max=max),
    "clamp_min": lambda x, min: _clamp("clamp_min", x, min=min),
    "clamp_max": lambda x, max: _clamp("clamp_max", x, max=max),
    "masked_fill": lambda x, mask, value: _choose(mask > 0, value, x),
    "sum": _sum,
    "mean": _mean,
    "float double to type_as": _convert,
    "clone": lambda x: x,
}
_LOGICAL: dict[str, Callable] = {
    **{
        f"{n} __{n}__": _comparison(getattr(operator, n))
        for n in ["lt", "le", "gt", "ge", "eq", "ne"]
    },
    "__and__": _logic(operator.and_),
    "__or__": _logic(operator.or_),
    "__xor__": _logic(operator.xor),
    "__invert__": _logic(operator.invert),
}
_VIEWS: dict[str, Callable] = {"__getitem__": _index, "split": _split, "detach": Symbol.detach}


def _by_function(meanings: dict[str, Callable], ending: str = "") -> dict[Any, Callable]:
    """Under each of its names, as a method of tensors and as a function of torch."""
    return {
        function: meaning
        for names, meaning in meanings.items()
        for name in names.split()
        for owner in (torch.Tensor, torch)
        if callable(function := getattr(owner, name + ending, None))
    }


VIEWS = _by_function(_VIEWS)
LOGICAL = _by_function(_LOGICAL)
IN_PLACE = _by_function(_NUMERIC, "_")
MEANINGS: dict[Any, Callable] = {
    **_by_function(_NUMERIC),
    **IN_PLACE,
    **LOGICAL,
    **VIEWS,
    F.relu: lambda x, inplace: _relu(x),
    torch.where: lambda condition, a, b: _choose(condition > 0, a, b),
    torch.cat: _cat,
    filters.correlation: _correlate,
}
_COUNTING = _index, _split, _sum, _mean, _cat, _correlate
ON_IMAGES = {function for function, meaning in MEANINGS.items() if meaning in _COUNTING}
"""These count dimensions, so their tensors must have all four."""
