"""Run a formula's Python, and put off its calls of torch.

Each call that the compiler knows is noted, and gives a *stand-in*: a tensor on the meta device,
with the right shape and dtype and no values. At any other call, torch *catches up*: it makes the
noted calls, and each stand-in becomes the real tensor. The formula goes on as plain torch.
"""

import functools
import numbers
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchiqa.core import fusion, torch_internals
from torchiqa.core.filters import Stencil
from torchiqa.core.tracing import hooks_saved_tensors, is_eager
from torchiqa.kernels.jit.tape import Unsupported
from torchiqa.kernels.user.operations import IN_PLACE, LOGICAL, MEANINGS, ON_IMAGES, VIEWS
from torchiqa.kernels.user.trace import Noted, Place, Trace


def _getters(*names: str) -> set:
    return {getattr(Tensor, name).__get__ for name in names}


_QUESTIONS = {
    *_getters("shape", "ndim", "dtype", "requires_grad"),
    *(Tensor.size, Tensor.dim, Tensor.numel, Tensor.__len__, Tensor.is_floating_point),
}
"""A stand-in answers these as its tensor would."""
_ABOUT_THE_DEVICE = _getters("device", "is_cuda", "is_cpu")


class Abandoned(BaseException):
    """Torch cannot catch up, so the formula must start again, as plain torch."""


class OtherInputs(Unsupported):
    """The tensors are of a kind that no formula is compiled for."""


class _Kind(NamedTuple):
    shape: torch.Size
    dtype: torch.dtype
    requires_grad: bool

    def stand_in(self) -> Tensor:
        return torch.empty(
            self.shape, dtype=self.dtype, device="meta", requires_grad=self.requires_grad
        )


def _kind(tensor: Tensor) -> _Kind:
    return _Kind(tensor.shape, tensor.dtype, tensor.requires_grad)


@functools.lru_cache(8192)
def _result_kinds(call: Noted, kinds: tuple[_Kind, ...], *modes: Any) -> tuple[_Kind, ...] | None:
    """By torch's own rules, which the ``modes`` bear on. ``None`` if it gives back its argument."""
    with torch.enable_grad():  # A leaf may not be changed in place.
        given = {
            place: kind.stand_in().clone() for place, kind in zip(call.reads, kinds, strict=True)
        }
    with fusion.using("portable"), unrecorded():
        results = call.results(call.function, given)
    if results[0] is given[call.reads[0]] and call.function not in IN_PLACE:
        return None
    return tuple(map(_kind, results))


def unrecorded() -> Any:
    """Keeps what autograd saves meanwhile out of an enclosing activation checkpoint's record."""
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda t: t)


@contextmanager
def _watched(watched: bool) -> Iterator[None]:
    before, fusion.state.watched = fusion.state.watched, watched
    try:
        yield
    finally:
        fusion.state.watched = before


class Deferral(TorchFunctionMode):
    """One run of a formula. Every real tensor that a noted call reads is an input."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Noted] = []
        self.inputs: dict[int, Tensor] = {}
        self.obstacle: Unsupported | None = None
        """Why torch has caught up, once it has."""
        self._kinds: list[_Kind] = []
        self._stand_ins: dict[int, weakref.ref] = {}
        self._places: dict[int, int] = {}  # By id, which a new tensor may inherit from a dead one.
        self._shared: set[int] = set()
        self._tracking = torch.is_grad_enabled()
        self._abandoned = False

    def run(self, formula: Callable, args: tuple, kwargs: dict[str, Any]) -> Any:
        try:
            with _watched(True), self:
                result = formula(*args, **kwargs)
        except Exception as error:
            if self.calls or self._abandoned:  # A stand-in may be to blame.
                raise Abandoned("it calls code that needs its tensors' values") from error
            raise
        if self._abandoned:
            raise Abandoned("it catches every exception")
        return result

    def __torch_function__(
        self, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if torch.compiler.is_compiling():
            return function(*args, **kwargs)
        with _watched(False):
            if self.obstacle is None and not _is_harmless(function):
                if function in _ABOUT_THE_DEVICE:
                    return function(self._first if self._has(args[0]) else args[0])
                try:
                    return self._note(function, args, kwargs)
                except Unsupported as error:
                    self.obstacle = error.with_traceback(None)
                if not self._can_catch_up():
                    self._abandon(str(self.obstacle))
                self.catch_up()
            return function(*args, **kwargs)

    def _can_catch_up(self) -> bool:
        """Not within an autograd.Function, a transform or a checkpoint, which keep stand-ins."""
        if all(ref() is None for ref in self._stand_ins.values()):
            return True
        return (
            is_eager() and torch.is_grad_enabled() == self._tracking and not hooks_saved_tensors()
        )

    def _abandon(self, reason: str) -> NoReturn:
        self._abandoned = True
        raise Abandoned(reason)

    @property
    def _first(self) -> Tensor:
        return next(iter(self.inputs.values()))

    def at(self, place: int) -> Tensor | None:
        """An input; or a stand-in, while something else holds it."""
        return self._stand_ins[place]() if place in self._stand_ins else self.inputs.get(place)

    def _has(self, tensor: Tensor) -> bool:
        return self.at(self._places.get(id(tensor), -1)) is tensor

    def _add(self, tensor: Tensor, kind: _Kind) -> int:
        self._places[id(tensor)] = len(self._kinds)
        self._kinds.append(kind)
        return len(self._kinds) - 1

    def _place(self, tensor: Tensor) -> int:
        if self._has(tensor):
            place = self._places[id(tensor)]
            if place in self.inputs or tensor.grad_fn is None:
                return place
        if tensor.is_meta and self.calls:
            self._abandon("it calls an autograd.Function, or code that is not Python")
        first = self._first if self.inputs else tensor
        if (
            torch_internals.mode(tensor) != torch_internals.EAGER
            or first.dtype not in (torch.float32, torch.float64)
            or tensor.is_meta
            or tensor.dim() > 4
            or not tensor.numel()
        ):
            raise OtherInputs
        if (tensor.dtype, tensor.device) != (first.dtype, first.device):
            raise Unsupported("its tensors differ in dtype or device")
        place = self._add(tensor, _kind(tensor))
        self.inputs[place] = tensor
        return place

    def _noted(self, value: Any, reads: list[int]) -> Any:
        """An argument with places for its tensors, and with nothing that could change later."""
        if isinstance(value, Tensor):
            reads.append(self._place(value))
            return Place(reads[-1])
        if type(value) in (tuple, list):
            return type(value)([self._noted(part, reads) for part in value])
        if isinstance(value, Stencil):
            rows = tuple(tuple(map(_constant, row)) for row in value.rows)
            return Stencil(rows, value.separable)
        if isinstance(value, slice):
            return slice(*map(_constant, (value.start, value.stop, value.step)))
        return _constant(value)

    def _note(self, function: Any, args: tuple, kwargs: dict[str, Any]) -> Any:
        name = getattr(getattr(function, "__self__", None), "__name__", None)  # Of a property.
        name = name if name and function.__name__ == "__get__" else function.__name__
        if function not in MEANINGS or "out" in kwargs or kwargs.get("inplace"):
            raise Unsupported(f"it calls {name}")
        if torch.is_grad_enabled() > self._tracking:
            raise Unsupported("it turns gradients on")
        reads: list[int] = []
        given = self._noted(args, reads), {k: self._noted(v, reads) for k, v in kwargs.items()}
        untracked = torch.is_grad_enabled() < self._tracking
        call = Noted(function, repr(given), untracked, *given, reads)
        kinds = tuple([self._kinds[place] for place in reads])
        try:
            found = _result_kinds(call, kinds, self._tracking, torch.get_default_dtype())
        except Exception as error:  # Torch will raise its own, on the real tensors.
            raise Unsupported(f"it calls {name} with other options") from error
        if found is None:
            return self.at(reads[0])
        dtype = torch.bool if function in LOGICAL else self._first.dtype
        if function not in VIEWS and found[0].dtype != dtype:
            raise Unsupported(f"its {name} gives {found[0].dtype}")
        if function in ON_IMAGES and any(len(kind.shape) != 4 for kind in (*kinds, *found)):
            raise Unsupported(f"its {name} does not take and give four dimensions")
        if function in IN_PLACE:
            if untracked or reads[0] in self.inputs or reads[0] in self._shared:
                raise Unsupported("it changes an argument, a view or an untracked tensor in place")
            del self._stand_ins[reads[0]]
            results = [args[0].requires_grad_(found[0].requires_grad)]
        else:
            results = [kind.stand_in() for kind in found]
        for result, kind in zip(results, found, strict=True):
            call.gives.append(self._add(result, kind))
            self._stand_ins[call.gives[-1]] = weakref.ref(result)
        if function in VIEWS:
            self._shared.update(reads, call.gives)
        self.calls.append(call)
        return tuple(results) if name == "split" else results[0]

    def trace(self, result: Any) -> Trace:
        """Of a run that has ended with nothing in its way."""
        if not isinstance(result, Tensor) or result.dim() != 4 or not result.numel():
            raise Unsupported("it must return one tensor with four dimensions")
        place = self._place(result)
        if place in self.inputs or place in self._shared or not result.is_floating_point():
            raise Unsupported("it returns an argument, a view or booleans")
        if any(ref() is not None for at, ref in self._stand_ins.items() if at != place):
            raise Unsupported("it keeps a tensor that it does not return")
        return Trace(tuple(self.calls), tuple(self.inputs), place)

    def differentiated(self, trace: Trace) -> set[int]:
        """The places that the result's gradient reaches."""
        found = {trace.result}
        for call in reversed(self.calls):
            if not call.untracked and any(
                place in found and self._kinds[place].requires_grad for place in call.gives
            ):
                found.update(call.reads)
        return found

    def catch_up(self) -> None:
        """Make the noted calls. Each stand-in that is still held becomes its tensor."""
        held = {place: t for place, ref in self._stand_ins.items() if (t := ref()) is not None}
        self._stand_ins.clear()
        for call in reversed(self.calls):
            if call.function in IN_PLACE and call.gives[0] in held:
                held[call.reads[0]] = held[call.gives[0]]
        last_reader = {place: call for call in self.calls for place in call.reads}
        found, calls, self.calls = dict(self.inputs), self.calls, []
        for call in calls if held else ():
            with torch.set_grad_enabled(self._tracking and not call.untracked):
                results = call.results(call.function, found)
            for place, result in zip(call.gives, results, strict=True):
                found[place] = held.get(place, result)
                if found[place] is not result:
                    try:
                        torch.utils.swap_tensors(found[place], result)
                    except RuntimeError:
                        self._abandon("it hands a tensor to code that keeps it")
            for place in call.reads:
                if last_reader[place] is call:
                    found.pop(place, None)


def _is_harmless(function: Any) -> bool:
    return function in _QUESTIONS or function.__name__ == "_set_grad_enabled"


def _constant(value: Any) -> Any:
    if value is None or isinstance(value, float | int | str | torch.dtype | numbers.Real):
        return value
    raise Unsupported(f"it passes an argument of type {type(value).__name__}")
