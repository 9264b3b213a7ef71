"""Declare and launch Triton kernels.

No size, stride or address picks a kernel's variant, so a new image size compiles nothing. Numbers
travel as arguments and not in tensors, whose addresses a captured CUDA graph would keep.
"""

import functools
import hashlib
import linecache
import types
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchiqa.core.tracing import is_capturing
from torchiqa.kernels.runtime import loading, queue

FLOATS = {torch.float32: tl.float32, torch.float64: tl.float64}
BLOCK = 256
MOST_PIXELS = 2**30
"""Places within a plane are 32-bit numbers, and this leaves room for idle lanes and for halos."""
NOMINAL_PROCESSORS = 132
"""An H100's. Tiles are planned for it where CPU tensors take the CUDA route, as in the tests."""
Real = tl.constexpr("real")
"""Annotates a kernel's argument as a number of the working precision."""


class Launch(NamedTuple):
    """A call of an ``Entry``, which waits in the queue or has been recorded there."""

    entry: "Entry"
    programs: Any
    like: Tensor
    arguments: tuple
    constants: dict[str, Any]
    compiled: Any = None
    """What Triton made of it, once it has run. Triton's interpreter makes nothing."""

    def variant(self) -> tuple:
        return self.entry, *_variant(self.like, self.arguments, self.constants)

    def can_repeat(self) -> bool:
        """Whether Triton's launcher can be called directly, without looking it up again."""
        return self.compiled is not None and _has_known_launcher()

    def for_launcher(self) -> tuple[Callable[..., None], tuple]:
        """The compiled kernel's launcher, and the arguments that Triton gives it here."""
        entry, programs, like, arguments, constants, compiled = self
        constants = constants | {"FLOAT": FLOATS[like.dtype]}
        named = [constants[name] for name in entry.typed(like.dtype).arg_names[len(arguments) :]]
        grid, hooks = (*_grid(programs), 1, 1)[:3], (None, None, None)
        head = *grid, queue.STREAM, compiled.function, compiled.packed_metadata, *hooks
        return compiled.run, (*head, *arguments, *named)

    def stream_finder(self) -> Callable[[], int]:
        """A function that gives the handle of the device's current stream."""
        driver, index = triton.runtime.driver.active, self.like.device.index or 0
        return lambda: driver.get_current_stream(index)


@functools.cache
def _has_known_launcher() -> bool:
    """The order of its arguments is not promised, so it is relied on only where it was tested."""
    return (3, 4) <= tuple(map(int, triton.__version__.split(".")[:2])) <= (3, 8)


def _grid(programs: Any) -> tuple:
    return programs if type(programs) is tuple else (programs,)


class Entry:
    """A kernel for each working precision, which it gets as the constant ``FLOAT``."""

    def __init__(self, function: Any) -> None:
        kinds = function.__annotations__
        names = function.__code__.co_varnames[: function.__code__.co_argcount]
        free = [name for name in names if kinds.get(name) is not tl.constexpr]
        self.name = function.__module__.removesuffix(".cuda").rpartition(".")[2]
        self._free = {name: kinds.get(name) for name in free}
        self._function = function
        self._typed: dict[torch.dtype, Any] = {}
        self.unbuilt: dict[tuple, str] = {}

    def typed(self, dtype: torch.dtype) -> Any:
        """Triton's function for this precision. It is made on first use, as that reads its text."""
        if dtype not in self._typed:
            function, free = self._function, list(self._free)
            twin = types.FunctionType(function.__code__, function.__globals__)
            twin.__annotations__ = {
                name: FLOATS[dtype] if kind is Real else kind
                for name, kind in function.__annotations__.items()
            }
            self._typed[dtype] = triton.jit(
                twin, do_not_specialize=free, do_not_specialize_on_alignment=free
            )
        return self._typed[dtype]

    def kinds(self, dtype: torch.dtype) -> dict[str, Any]:
        """The type of each argument that is no constant, or ``None`` for a tensor."""
        return {name: FLOATS[dtype] if kind is Real else kind for name, kind in self._free.items()}

    def __call__(self, programs: Any, like: Tensor, *arguments: Any, **constants: Any) -> None:
        """Run so many ``programs``, or a grid of them, on the device of ``like``, in its dtype."""
        if queue.state.lanes is not None:
            return queue.state.lanes[-1].append(Launch(self, programs, like, arguments, constants))
        if like.is_cuda and like.get_device() != torch.cuda.current_device():
            with torch.cuda.device(like.device):
                return self(programs, like, *arguments, **constants)
        if self.unbuilt and (reason := self.unbuilt.get(_variant(like, arguments, constants))):
            raise loading.Unavailable(reason)
        grid = _grid(programs)
        if grid[0] >= 2**31:
            raise loading.Unavailable("the batch is too large for one launch")
        dtype = like.dtype
        try:
            compiled = self.typed(dtype)[grid](*arguments, FLOAT=FLOATS[dtype], **constants)
        except Exception as error:  # Compilers raise many kinds.
            if loading.is_out_of_memory(error):
                raise
            reason = loading.report(self.name, like.device, error)
            if not is_capturing():
                self.unbuilt[_variant(like, arguments, constants)] = reason
            raise loading.Unavailable(reason) from error
        if (recording := queue.state.recording) is not None:
            recording.launches.append(Launch(self, programs, like, arguments, constants, compiled))


kernel: Callable[[Callable], Entry] = Entry


def from_text(lines: Iterable[str], module: str, scope: dict[str, Any]) -> Entry:
    """A kernel from its header and the lines of its body, which may use the names in ``scope``."""
    text = "\n    ".join(lines) + "\n"
    # Within a merged kernel, Triton takes functions of one name for the same function.
    name = (
        f"{text[len('def ') : text.index('(')]}__{hashlib.sha256(text.encode()).hexdigest()[:16]}"
    )
    text, file = f"def {name}{text[text.index('(') :]}", f"<torchiqa {name}>"
    linecache.cache[file] = (len(text), None, text.splitlines(True), file)  # Triton reads this.
    scope = scope | {"tl": tl, "__name__": module}
    exec(compile(text, file, "exec"), scope)
    return Entry(scope[name])


def _variant(like: Tensor, arguments: tuple, constants: dict) -> tuple:
    dtypes = (argument.dtype for argument in arguments if isinstance(argument, Tensor))
    return like.device, like.dtype, *dtypes, *constants.items()


def pieces(count: int, each: int) -> int:
    return -(-count // each)


def pixels(tensor: Tensor) -> int:
    return area(tensor.shape[2], tensor.shape[3])


def area(height: int, width: int) -> int:
    """Of a plane, which must not be too large for the kernels."""
    if height * width > MOST_PIXELS:
        raise loading.Unavailable(f"a plane has over {MOST_PIXELS} pixels")
    return height * width


def source(tensor: Tensor) -> tuple:
    """A tensor and its four strides, as five arguments."""
    pixels(tensor)
    return tensor, *tensor.stride()


def programs(out: Tensor) -> int:
    """How many programs ``reading.place`` needs to cover a tensor."""
    return out.shape[0] * out.shape[1] * pieces(pixels(out), BLOCK)


@functools.lru_cache(1024)
def band_height(strips: int, height: int, resident: int, warm_up: int, device: torch.device) -> int:
    """Rows in a tile, for a kernel whose programs each walk down part of a strip of columns.

    A processor holds ``resident`` programs at once, and each reads ``warm_up`` rows beyond its own.
    Short tiles fill the card and tall ones waste fewer rows, so this takes the height that needs
    the fewest rows in sequence. It is even, and at most 256, which keeps float32 sums accurate.
    """
    processors = NOMINAL_PROCESSORS
    if device.type == "cuda":
        processors = torch.cuda.get_device_properties(device).multi_processor_count

    def duration(tall: int) -> int:
        rounds = pieces(strips * pieces(height, tall), processors * resident)
        return rounds * (min(tall, height) + warm_up)

    return min(range(256, 7, -2), key=duration)
