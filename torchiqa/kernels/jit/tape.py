"""Record a formula on pixels as a list of scalar steps, and derive its gradient.

A formula is a plain function of (N, C, H, W) tensors that mixes channels but never positions. Run
on ``Symbol``s in their place, it leaves a ``Program`` that each device turns into one kernel. So
the portable definition and the fused code cannot drift apart.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

Step = tuple
"""An operation and the numbers of the earlier steps that it reads; or ("number", value), or
("input", tensor, channel)."""


class Program(NamedTuple):
    steps: tuple[Step, ...]
    results: tuple[int, ...]


class _Tape:
    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.steps: list[Step] = []
        self._numbers: dict[Step, int] = {}

    def add(self, *step: Any) -> int:
        if step not in self._numbers:
            self._numbers[step] = len(self.steps)
            self.steps.append(step)
        return self._numbers[step]

    def tensor(self, index: int, channels: int) -> "Symbol":
        return Symbol(self, [self.add("input", index, c) for c in range(channels)])

    def program(self, results: Sequence[int]) -> Program:
        """Only the steps that the results need."""
        places: dict[int, int] = {}
        steps: list[Step] = []

        def place(number: int) -> int:
            if number not in places:
                name, *operands = self.steps[number]
                if name == "like":
                    places[number] = place(operands[0])
                else:
                    leaf = name in ("number", "input")
                    steps.append((name, *(operands if leaf else map(place, operands))))
                    places[number] = len(steps) - 1
            return places[number]

        found = tuple(map(place, results))
        return Program(tuple(steps), found)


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

    def apply(self, name: str, *operands: Any) -> "Symbol":
        tape = self.tape
        columns = [
            o.channels if isinstance(o, Symbol) else [tape.add("number", float(o))]
            for o in operands
        ]
        count = max(map(len, columns))
        rows = zip(*(c * count if len(c) == 1 else c for c in columns), strict=True)
        return Symbol(tape, [tape.add(name, *row) for row in rows])

    __add__ = __radd__ = _step("add")
    __mul__ = __rmul__ = _step("mul")
    __sub__, __rsub__ = _step("sub"), _step("sub", True)
    __truediv__, __rtruediv__ = _step("div"), _step("div", True)
    __lt__, __gt__, __le__, __ge__ = _step("lt"), _step("lt", True), _step("le"), _step("le", True)
    __and__, __or__, __xor__, __invert__ = _step("and"), _step("or"), _step("xor"), _step("not")
    sqrt, log, exp, abs = _step("sqrt"), _step("log"), _step("exp"), _step("abs")

    @classmethod
    def __torch_function__(cls, function: Any, kinds: Any, args: Any, kwargs: Any = None) -> Any:
        if function is torch.cat:
            return Symbol(args[0][0].tape, [c for part in args[0] for c in part.channels])
        if function is torch.where:
            return args[0].apply("where", *args)
        if function is torch.addcmul:
            return args[0] + args[1] * args[2]
        return NotImplemented

    def __getitem__(self, index: tuple[slice, slice]) -> "Symbol":
        return Symbol(self.tape, self.channels[index[1]])

    def __neg__(self) -> "Symbol":
        return self * -1

    def split(self, size: int, dim: int) -> list["Symbol"]:
        return [self[:, start : start + size] for start in range(0, self.shape[1], size)]

    def sum(self, dim: int, keepdim: bool) -> "Symbol":
        return functools.reduce(Symbol.__add__, self.split(1, dim))

    def add(self, other: "Symbol", alpha: float) -> "Symbol":
        return self + other * alpha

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


def _run(
    formula: Callable, channels: Sequence[int], dtype: torch.dtype
) -> tuple[list[Symbol], Symbol]:
    tape = _Tape(dtype)
    inputs = [tape.tensor(index, count) for index, count in enumerate(channels)]
    return inputs, formula(*inputs)


def value_program(formula: Callable, channels: Sequence[int], dtype: torch.dtype) -> Program:
    """For inputs with these numbers of ``channels``."""
    _, result = _run(formula, channels, dtype)
    return result.tape.program(result.channels)


def gradient_program(
    formula: Callable, channels: Sequence[int], dtype: torch.dtype, wanted: Sequence[bool]
) -> Program:
    """Gives the channels of each ``wanted`` input's gradient. One more input is the upstream's."""
    inputs, result = _run(formula, channels, dtype)
    tape, count = result.tape, len(result.tape.steps)
    gradients: dict[int, Symbol] = {}

    def receive(number: int, gradient: Symbol | None) -> None:
        if gradient is not None:
            gradients[number] = gradients[number] + gradient if number in gradients else gradient

    upstream = tape.tensor(len(inputs), len(result.channels)).split(1, 1)
    for number, gradient in zip(result.channels, upstream, strict=True):
        receive(number, gradient)
    for number in reversed(range(count)):
        name, *operands = tape.steps[number]
        if number in gradients and name in _RULES:
            symbols = (Symbol(tape, [n]) for n in (number, *operands))
            for pair in zip(operands, _RULES[name](gradients[number], *symbols), strict=True):
                receive(*pair)
    sources = [c for x, want in zip(inputs, wanted, strict=True) if want for c in x.channels]
    zero = tape.add("number", 0.0)
    return tape.program([gradients[c].channels[0] if c in gradients else zero for c in sources])
