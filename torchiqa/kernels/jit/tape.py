"""Record a formula as a list of scalar steps, and derive its gradient.

A formula is a plain function of (N, C, H, W) tensors that mixes channels, and mixes positions only
through ``filters.correlate``. Run on ``Symbol``s in their place, it leaves ``Program``s that each
device turns into kernels. So the portable definition and the fused code cannot drift apart.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from torchiqa.core.filters import Stencil
from torchiqa.kernels.filter import WIDEST, is_too_wide

Step = tuple
"""An operation and the numbers of the earlier steps that it reads; or ("number", value), or
("input", tensor, channel). On a tape, the operation may also be a rule like those in ``_RULES``:
the step then has its first operand's value, and that rule's gradients for the others."""
EXACT = {name: f"exact_{name}" for name in ("mul", "div", "sqrt", "exp")}
"""These round as torch's do. The plain ones may fuse with a sum, or be approximate on a GPU."""


class Unsupported(Exception):
    """The formula does something that cannot be recorded."""


class Program(NamedTuple):
    steps: tuple[Step, ...]
    results: tuple[int, ...]


class _Tape:
    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.steps: list[Step] = []
        self._numbers: dict[Step, int] = {}
        self.windows: list[tuple[tuple[int, ...], Stencil]] = []
        """The planes and stencil of each filter. That of index k gives the input tensor -1 - k."""
        self.padding = "zeros"
        self.exact = False
        """Whether its programs use the ``EXACT`` steps."""

    def add(self, *step: Any) -> int:
        if step not in self._numbers:
            self._numbers[step] = len(self.steps)
            self.steps.append(step)
        return self._numbers[step]

    def tensor(self, index: int, channels: int) -> "Symbol":
        return Symbol(self, [self.add("input", index, c) for c in range(channels)])

    def sources(self, number: int) -> set[int]:
        """The input steps that a step depends on."""
        program = self.program([number])
        return {self._numbers[step] for step in program.steps if step[0] == "input"}

    def gradients(self, results: Sequence[int], upstream: Sequence[int]) -> dict[int, int]:
        """For each step that the results depend on, the step that is its gradient."""
        found: dict[int, Symbol] = {}

        def receive(number: int, gradient: "Symbol | None") -> None:
            if gradient is not None:
                found[number] = found[number] + gradient if number in found else gradient

        for number, gradient in zip(results, upstream, strict=True):
            receive(number, Symbol(self, [gradient]))
        for number in reversed(range(max(results) + 1)):
            name, *operands = self.steps[number]
            rule, operands = (
                (name, operands[1:]) if callable(name) else (_RULES.get(name), operands)
            )
            if number in found and rule is not None:
                symbols = (Symbol(self, [n]) for n in (number, *operands))
                for pair in zip(operands, rule(found[number], *symbols), strict=True):
                    receive(*pair)
        return {number: gradient.channels[0] for number, gradient in found.items()}

    def program(self, results: Sequence[int]) -> Program:
        """Only the steps that the results need."""
        places: dict[int, int] = {}
        steps: list[Step] = []
        seen: dict[Step, int] = {}

        def place(number: int) -> int:
            if number not in places:
                name, *operands = self.steps[number]
                if name == "like" or callable(name):
                    places[number] = place(operands[0])
                else:
                    leaf = name in ("number", "input")
                    name = EXACT.get(name, name) if self.exact else name
                    step = name, *(operands if leaf else map(place, operands))
                    # Sharing a product would change which sums it fuses with.
                    if not self.exact or step not in seen:
                        seen[step] = len(steps)
                        steps.append(step)
                    places[number] = seen[step]
            return places[number]

        found = tuple(map(place, results))
        return Program(tuple(steps), found)


def _require_channels(dim: Any) -> None:
    if dim != 1:
        raise Unsupported("it joins, splits or sums along another dimension than 1, or drops it")


def _step(name: str, reverse: bool = False) -> Callable[..., "Symbol"]:
    def method(self: "Symbol", *others: Any) -> "Symbol":
        return self.apply(name, *((*others, self) if reverse else (self, *others)))

    return method


class Symbol:
    """Stands for a tensor, with the methods that formulas use. It holds one step per channel."""

    requires_grad = True

    def __init__(self, tape: _Tape, channels: Sequence[int]) -> None:
        self.tape, self.channels = tape, list(channels)
        self.dtype, self.shape = tape.dtype, (None, len(self.channels), None, None)

    def apply(self, name: str | Callable, *operands: Any) -> "Symbol":
        tape = self.tape
        if any(isinstance(operand, torch.Tensor) for operand in operands):
            raise Unsupported("it reads a tensor that is not among its arguments")
        columns = [
            o.channels if isinstance(o, Symbol) else [tape.add("number", float(o))]
            for o in operands
        ]
        count = max(map(len, columns))
        rows = zip(*(c * count if len(c) == 1 else c for c in columns), strict=True)
        return Symbol(tape, [tape.add(name, *row) for row in rows])

    def with_rule(self, rule: Callable[..., tuple], *operands: "Symbol") -> "Symbol":
        """This value, whose gradient goes to the ``operands`` by ``rule``."""
        return self.apply(rule, self, *operands)

    __add__ = __radd__ = _step("add")
    __mul__ = __rmul__ = mul = _step("mul")
    __sub__, __rsub__ = _step("sub"), _step("sub", True)
    __truediv__, __rtruediv__ = _step("div"), _step("div", True)
    __lt__, __gt__, __le__, __ge__ = _step("lt"), _step("lt", True), _step("le"), _step("le", True)
    __and__, __or__, __xor__, __invert__ = _step("and"), _step("or"), _step("xor"), _step("not")
    sqrt, log, exp, abs = _step("sqrt"), _step("log"), _step("exp"), _step("abs")

    @classmethod
    def __torch_function__(cls, function: Any, kinds: Any, args: Any, kwargs: Any = None) -> Any:
        if function is torch.cat:
            _require_channels(args[1] if args[1:] else (kwargs or {}).get("dim", 0))
            return Symbol(args[0][0].tape, [c for part in args[0] for c in part.channels])
        if function is torch.where:
            return args[0].apply("where", *args)
        if function is torch.addcmul and not kwargs:
            return args[0] + args[1] * args[2]
        if isinstance(args[0], Symbol) and hasattr(Symbol, function.__name__):
            return getattr(args[0], function.__name__)(*args[1:], **(kwargs or {}))
        raise Unsupported(f"it calls {function.__name__}")

    def __bool__(self) -> bool:
        raise Unsupported("it branches on a tensor; use torch.where")

    def __eq__(self, other: Any) -> Any:
        return (self <= other) & (self >= other)

    def __ne__(self, other: Any) -> Any:
        return ~(self == other)

    def __pow__(self, exponent: float) -> "Symbol":
        if exponent == 0.5:
            return self.sqrt()
        if exponent not in range(1, 9):
            raise Unsupported(f"it has the power {exponent}")
        return functools.reduce(Symbol.__mul__, [self] * int(exponent))

    def levels(self) -> "Symbol":
        """A fusable formula within this one takes it for a ``Picture``."""
        return self

    def correlated(self, stencil: Stencil, padding: str, stride: int) -> "Symbol":
        tape, window = self.tape, (tuple(self.channels), stencil)
        if stride > 1 or is_too_wide(stencil) or (tape.windows and padding != tape.padding):
            raise Unsupported(f"its filters need one padding, no stride, and sides up to {WIDEST}")
        if any(tape.steps[s][1] < 0 for c in self.channels for s in tape.sources(c)):
            raise Unsupported("it filters what it has filtered")
        if window not in tape.windows:
            tape.windows.append(window)
        tape.padding = padding
        return tape.tensor(-1 - tape.windows.index(window), len(self.channels))

    def __getitem__(self, index: tuple[slice, slice]) -> "Symbol":
        by_channel = isinstance(index, tuple) and len(index) == 2 and isinstance(index[1], slice)
        if not by_channel or index[0] != slice(None):
            raise Unsupported("it indexes other than a range of channels, as in [:, 1:2]")
        return Symbol(self.tape, self.channels[index[1]])

    def __neg__(self) -> "Symbol":
        return self * -1

    def split(self, size: int, dim: int) -> list["Symbol"]:
        _require_channels(dim)
        return [self[:, start : start + size] for start in range(0, self.shape[1], size)]

    def sum(self, dim: int, keepdim: bool = False) -> "Symbol":
        _require_channels(dim if keepdim else None)
        return functools.reduce(Symbol.__add__, self.split(1, dim))

    def mean(self, dim: int, keepdim: bool = False) -> "Symbol":
        return self.sum(dim, keepdim) / len(self.channels)

    def sigmoid(self) -> "Symbol":
        small = (-self).masked_fill(self < 0, self).exp()
        return small.masked_fill(self >= 0, 1) / (1 + small)

    def add(self, other: "Symbol", alpha: float = 1) -> "Symbol":
        return self + (other if alpha == 1 else other * alpha)

    def square(self) -> "Symbol":
        return self * self

    def detach(self) -> "Symbol":
        return self.apply("like", self, 0)

    def masked_fill(self, condition: "Symbol", value: Any) -> "Symbol":
        return self.apply("where", condition, value, self)

    def sign(self) -> "Symbol":
        return self.apply("where", self < 0, -1, self.apply("where", self > 0, 1, 0))

    def relu(self) -> "Symbol":
        return self.masked_fill(self <= 0, 0)

    def clamp(self, min: float | None = None, max: float | None = None) -> "Symbol":
        raised = self if min is None else self.masked_fill(self < min, min)
        return raised if max is None else raised.masked_fill(raised > max, max)

    def minimum(self, other: "Symbol") -> "Symbol":
        """Ties share the gradient, as in torch."""
        return (
            ((self + other) * 0.5).masked_fill(self < other, self).masked_fill(self > other, other)
        )

    def maximum(self, other: "Symbol") -> "Symbol":
        return (
            ((self + other) * 0.5).masked_fill(self > other, self).masked_fill(self < other, other)
        )

    def log1p(self) -> "Symbol":
        whole = self + 1
        return whole.log() + ((self - (whole - 1)) / whole).detach()  # What the sum rounded away.

    def atan2(self, x: "Symbol") -> "Symbol":
        """By the series about the nearest multiple of 45°. Keep the gradient away from (0, 0)."""
        across, up = x.masked_fill(x < 0, -x), self.masked_fill(self < 0, -self)
        steep = up > across
        low, high = up.masked_fill(steep, across), across.masked_fill(steep, up)
        far = low > high * math.tan(math.pi / 8)
        t = low.masked_fill(far, low - high) / high.masked_fill(far, low + high)
        series: Any = 0.0
        for k in reversed(range(20 if self.dtype == torch.float64 else 9)):
            series = t.square() * series + (-1) ** k / (2 * k + 1)
        angle = (t * series).masked_fill(far, t * series + math.pi / 4)
        angle = angle.masked_fill(steep, math.pi / 2 - angle)
        angle = angle.masked_fill(x < 0, math.pi - angle).masked_fill(high <= 0, 0)
        return angle.masked_fill(self < 0, -angle)

    def expm1(self) -> "Symbol":
        series: Any = 0.0
        for k in range(10, 0, -1):
            series = self * (series + 1 / math.factorial(k))
        plain = self.exp() - 1
        return self.apply("like", plain.masked_fill(self.abs() < 0.1, series), plain)


# From a step's gradient g, its value z and its operands: each operand's gradient, or None.
_RULES: dict[str, Callable[..., tuple]] = {
    "add": lambda g, z, a, b: (g, g),
    "sub": lambda g, z, a, b: (g, -g),
    "mul": lambda g, z, a, b: (g * b, g * a),
    "div": lambda g, z, a, b: (g / b, -(g / b) * z),
    "sqrt": lambda g, z, a: (g * 0.5 / z,),
    "log": lambda g, z, a: (g / a,),
    "exp": lambda g, z, a: (g * z,),
    "abs": lambda g, z, a: (g * a.sign(),),
    "where": lambda g, z, c, a, b: (None, g.apply("where", c, g, 0), g.masked_fill(c, 0)),
    "like": lambda g, z, value, surrogate: (None, g),
}


class Recording(NamedTuple):
    tape: _Tape
    inputs: list[Symbol]
    result: Symbol


def record(formula: Callable, channels: Sequence[int], dtype: torch.dtype) -> Recording:
    """For inputs with these numbers of ``channels``."""
    tape = _Tape(dtype)
    inputs = [tape.tensor(index, count) for index, count in enumerate(channels)]
    if not isinstance(result := formula(*inputs), Symbol):
        raise Unsupported("it must return one tensor")
    return Recording(tape, inputs, result)
