"""The calls of torch that a formula made, which torch can make again or the compiler can read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from torchiqa.core import filters
from torchiqa.kernels.jit.tape import Symbol, Unsupported
from torchiqa.kernels.user.operations import MEANINGS


@dataclass(frozen=True, repr=False)
class Place:
    """Stands for a tensor: an input, or a call's result. They are numbered as they appear."""

    number: int

    def __repr__(self) -> str:
        return f"<{self.number}>"


def _filled(value: Any, tensors: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(_filled(part, tensors) for part in value)
    return tensors[value.number] if isinstance(value, Place) else value


def _apart(x: Symbol) -> Symbol:
    """Keeps the tape from merging two equal calls, whose gradients torch takes one by one."""
    return x.with_rule(lambda g, z, x: (g,), x)


@dataclass(frozen=True)
class Noted:
    """One call. Its arguments are compared as ``text``, which tells 0.0 from -0.0."""

    function: Callable
    text: str
    untracked: bool
    """Whether the formula had turned gradients off."""
    args: tuple = field(compare=False)
    kwargs: dict[str, Any] = field(compare=False)
    reads: list[int] = field(compare=False)
    gives: list[int] = field(compare=False, default_factory=list)

    def results(self, function: Callable, tensors: Any) -> Sequence:
        """Of ``function``, on this call's arguments with these tensors in their places."""
        kwargs = {name: _filled(value, tensors) for name, value in self.kwargs.items()}
        found = function(*_filled(self.args, tensors), **kwargs)
        return found if isinstance(found, tuple | list) else [found]


@dataclass(frozen=True)
class Trace:
    """It is a formula too, of its inputs alone, and holds the numbers as they were."""

    calls: tuple[Noted, ...]
    inputs: tuple[int, ...]
    result: int

    def __call__(self, *inputs: Any) -> Any:
        found = dict(zip(self.inputs, inputs, strict=True))
        if isinstance(inputs[0], Symbol):
            return self._on_tape(found)
        for call in self.calls:
            with torch.set_grad_enabled(torch.is_grad_enabled() and not call.untracked):
                found.update(zip(call.gives, call.results(call.function, found), strict=True))
        return found[self.result]

    def _on_tape(self, found: dict[int, Symbol]) -> Symbol:
        found[self.inputs[0]].tape.exact = True
        filtered: set[int] = set()
        for call in self.calls:
            is_filter, follows = call.function is filters.correlation, filtered & {*call.reads}
            if is_filter and follows:
                raise Unsupported("it filters what it has filtered")
            if is_filter or follows:
                filtered.update(call.gives)
            given = found if is_filter else {place: _apart(found[place]) for place in call.reads}
            try:
                results = call.results(MEANINGS[call.function], given)
            except TypeError as error:
                raise Unsupported(
                    f"it calls {call.function.__name__} with other options"
                ) from error
            for place, result in zip(call.gives, results, strict=True):
                found[place] = result.detach() if call.untracked else result
        return found[self.result]
