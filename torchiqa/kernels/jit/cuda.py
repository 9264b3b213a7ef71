"""Write a ``Plan`` as a Triton kernel.

With windows, a thread owns a column of a band of rows, and walks down it. It filters across by
reading its neighbours through the cache. Each new row is added to the windows that are still open,
so no plane and no window's result ever reaches memory.
"""

import functools
import struct
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchiqa.core.filters import PADDINGS
from torchiqa.core.fusion import PARTS, TOTALS
from torchiqa.kernels.jit import plans
from torchiqa.kernels.jit.passes import Sizes
from torchiqa.kernels.jit.plans import Plan, Window
from torchiqa.kernels.jit.tape import Program
from torchiqa.kernels.runtime import memory
from torchiqa.kernels.runtime.cuda.exact import exact_div, exact_exp, exact_mul, exact_sqrt
from torchiqa.kernels.runtime.cuda.indexing import divided, inside
from torchiqa.kernels.runtime.cuda.launch import BLOCK, Entry, area, from_text, pieces
from torchiqa.kernels.runtime.cuda.samples import load, load_if, store_if

_TEXTS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "xor": "{} ^ {}",
    "not": "{} == 0",
    "where": "tl.where({}, {}, {})",
    **{name: f"tl.{name}({{}})" for name in ("sqrt", "log", "exp", "abs")},
    "exact_mul": "exact_mul({}, {})",
    "exact_div": "exact_div({}, {})",
    "exact_sqrt": "exact_sqrt({})",
    "exact_exp": "exact_exp({})",
}
_AXES = ("image", "channel", "row", "step")
_SCOPE = {f.__name__: f for f in (divided, inside, load, load_if, store_if)}
_SCOPE |= {f.__name__: f for f in (exact_mul, exact_div, exact_sqrt, exact_exp)}
_WALKERS = 128
MOST_OPEN_SUMS = 120
"""Each takes a register. A plan that has more runs in stages."""


def _number(value: float) -> str:
    """The name under which a kernel holds this number."""
    return f"c{struct.pack('>d', value).hex()}"


_ZEROS = _number(0.0)


def _numbers(program: Program, windows: Sequence[Window] = ()) -> Iterator[str]:
    """Triton is slow to read a number, so each is written once."""
    steps = map(program.steps.__getitem__, plans.needed(program))
    values = [0.0, *(step[1] for step in steps if step[0] == "number")]
    values += [tap for window in windows for taps in window.stencil.rows for tap in taps]
    for name, value in {_number(value): float(value) for value in values}.items():
        yield f"{name} = tl.full((BLOCK,), float('{value!r}'), FLOAT)"


def _steps(program: Program, read: Callable[[int, int], str]) -> Iterator[str]:
    for number in plans.needed(program):
        name, *operands = program.steps[number]
        if name == "input":
            text = read(*operands)
        elif name == "number":
            text = _number(*operands)
        else:
            text = _TEXTS[name].format(*(f"v{k}" for k in operands))
        yield f"v{number} = {text}"


def _at(program: Program, row: str, column: str, mask: str = "") -> Iterator[str]:
    """The program's steps on the samples at one position."""

    def read(t: int, c: int) -> str:
        if t < 0:
            return f"w{-1 - t}_{c}"
        place = f"at{t}" + f" + {c} * t{t}_channel" * bool(c)
        return f"load_if({place}, {mask}, 1)" if mask else f"load({place})"

    for t in plans.tensors_of(program):
        yield f"at{t} = t{t} + {row} * t{t}_row + {column} * t{t}_step"
    yield from _steps(program, read)


def _results(program: Program, mode: int) -> Iterator[str]:
    results = enumerate(program.results)
    if mode == PARTS:
        yield from (f"sum{k} += tl.where(live, v{result}, {_ZEROS})" for k, result in results)
    else:
        yield "area = tl.cast(height * width, tl.int64)"
        yield f"to = out + n * {len(program.results)} * area + (i * width + j)"
        yield from (f"store_if(to + {k} * area, live, v{result})" for k, result in results)


def _dot(taps: Sequence[float], values: Sequence[str]) -> str:
    terms = [
        value if tap == 1 else f"{value} * {_number(tap)}"
        for tap, value in zip(taps, values, strict=True)
        if tap
    ]
    return " + ".join(terms) or _ZEROS


def _delays(window: Window, last: int) -> list[int]:
    """For each of the stencil's rows, how many rows later the window that it is in closes."""
    return [last + window.top - row for row in range(window.stencil.size[0])]


def _pushed(name: str, window: Window, row: Sequence[str], last: int) -> Iterator[str]:
    """Add the newest row of a plane to a window's open sums, and close the oldest."""
    stencil, delays = window.stencil, _delays(window, last)
    if stencil.separable:
        yield f"across = {_dot(stencil.rows[1], row)}"
        shares = [_dot((tap,), ("across",)) for tap in stencil.rows[0]]
    else:
        shares = [_dot(taps, row) for taps in stencil.rows]
    for delay in range(delays[0] + 1):
        parts = [f"{name}_{delay + 1}"] * (delay < delays[0])
        parts += [shares[delays.index(delay)]] if delay in delays else []
        yield f"{name}{f'_{delay}' * bool(delay)} = {' + '.join(parts)}"


def _placed(program: Program) -> str:
    """The arguments with which ``_planes`` finds a program's samples."""
    return "".join(f"t{t}, t{t}_channel, t{t}_row, t{t}_step, " for t in plans.tensors_of(program))


@functools.lru_cache(512)
def _planes(program: Program) -> Entry:
    """A function for the planes at one position, which Triton reads once for all columns."""
    constants = "BLOCK: tl.constexpr, FLOAT: tl.constexpr"
    header = f"def _planes({_placed(program)}row, column, shown, {constants}):"
    results = "".join(f"tl.where(shown, v{result}, {_ZEROS}), " for result in program.results)
    lines = header, *_numbers(program), *_at(program, "row", "column"), f"return {results}"
    return from_text(lines, __name__, _SCOPE)


def _walk(plan: Plan, mode: int, name_of: Callable[[Entry], str]) -> Iterator[str]:
    (top, bottom), (left, _) = plans.reach(plan.windows)
    padding = PADDINGS.index(plan.padding)
    yield "band, j = divided(at, width)"
    pushes: list[str] = []
    columns: dict[int, set[int]] = {}  # The planes that a tap meets in each.
    for k, c in plans.windows_read(plan):
        window = plan.windows[k]
        stencil, plane = window.stencil, plan.before.results[window.first + c]
        places = [b - window.left - left for b in range(stencil.size[1])]
        across = stencil.rows[1:] if stencil.separable else stencil.rows
        for b, *taps in zip(places, *across, strict=True):
            if any(taps):
                columns.setdefault(b, set()).add(plane)
        pushes += _pushed(f"w{k}_{c}", window, [f"p{b}_{plane}" for b in places], bottom)
        for delay in range(1, _delays(window, bottom)[0] + 1):
            # Each has its own zeros, or Triton takes a copy of one to another for no change.
            yield f"w{k}_{c}_{delay} = tl.zeros((BLOCK,), FLOAT)"
    body = ["i = band * ROWS + step", f"row, there = inside(i + {bottom}, tall, {padding})"]
    for b, planes in sorted(columns.items()):
        yield f"column{b}, there{b} = inside(j + {b + left}, wide, {padding})"
        program = plan.before._replace(results=tuple(sorted(planes)))
        results = "".join(f"p{b}_{plane}, " for plane in program.results)
        given = f"{_placed(program)}row, column{b}, there & there{b}, BLOCK, FLOAT"
        body.append(f"{results}= {name_of(_planes(program))}({given})")
    yield f"for step in range({top - bottom}, ROWS):"
    body += pushes
    last = ["live = i < height", *_at(plan.after, "i", "j", "live")]
    body += ["if step >= 0:", *(f"    {line}" for line in (*last, *_results(plan.after, mode)))]
    yield from (f"    {line}" for line in body)


def _on_totals(program: Program) -> Iterator[str]:
    """One program for each image adds up its inputs' parts, in a fixed order."""
    yield "lane = tl.arange(0, BLOCK)"
    for t in plans.tensors_of(program):
        channels = [step[2] for step in program.steps if step[:2] == ("input", t)]
        yield from (f"sum{t}_{c} = {_ZEROS}" for c in channels)
        yield f"for first in range(0, t{t}_parts, BLOCK):"
        yield f"    at{t}, there{t} = t{t} + (first + lane) * t{t}_step, first + lane < t{t}_parts"
        for c in channels:
            yield f"    sum{t}_{c} += load_if(at{t} + {c} * t{t}_channel, there{t}, 0)"
    yield from _steps(program, lambda t, c: f"tl.sum(sum{t}_{c}) + {_ZEROS}")
    yield f"to, live = out + n * {len(program.results)} + lane, lane == 0"
    yield from (f"store_if(to + {k}, live, v{result})" for k, result in enumerate(program.results))


def _lines(
    plan: Plan, tensors: Sequence[int], mode: int, name_of: Callable[[Entry], str]
) -> Iterator[str]:
    given = [f"t{t}, " + ", ".join(f"t{t}_{axis}: tl.int64" for axis in _AXES) for t in tensors]
    given += [f"t{t}_parts: tl.int32" for t in tensors if mode == TOTALS]
    sizes = [f"{name}: tl.int32" for name in ("blocks", "tall", "wide", "height", "width")]
    constants = [f"{name}: tl.constexpr" for name in ("ROWS", "BLOCK", "FLOAT")]
    yield f"def _formula({', '.join([*given, 'out', *sizes, *constants])}):"
    yield "n, block = divided(tl.program_id(0), blocks)"
    yield "n, at = n.to(tl.int64), block * BLOCK + tl.arange(0, BLOCK)"
    yield from (f"t{t} += n * t{t}_image" for t in tensors)
    yield from _numbers(plan.after, plan.windows)
    sums = range(len(plan.after.results) * (mode == PARTS))
    yield from (f"sum{k} = {_ZEROS}" for k in sums)
    if mode == TOTALS:
        yield from _on_totals(plan.after)
    elif plan.windows:
        yield from _walk(plan, mode, name_of)
    else:
        yield "i, j = divided(at, width)"
        yield "live = i < height"
        yield from _at(plan.after, "i", "j", "live")
        yield from _results(plan.after, mode)
    for k in sums:
        place = f"out + (n * {len(sums)} + {k}) * blocks + block"
        yield f"store_if({place}, tl.arange(0, BLOCK) == 0, tl.sum(sum{k}))"


@functools.lru_cache(512)
def _kernel(plan: Plan, tensors: tuple[int, ...], dtype: torch.dtype, mode: int) -> Entry:
    """Equal plans share a kernel, which a merged launch then holds once."""
    scope = dict(_SCOPE)

    def name_of(part: Entry) -> str:
        function = part.typed(dtype)
        scope[function.__name__] = function
        return function.__name__

    return from_text(list(_lines(plan, tensors, mode, name_of)), __name__, scope)


def _broadcast(tensor: Tensor) -> list:
    """A tensor and its strides, which are 0 along an axis on which it is repeated."""
    axes = zip(tensor.shape, tensor.stride(), strict=True)
    return [tensor, *(step if length > 1 else 0 for length, step in axes)]


class _Compiled:
    def __init__(self, plan: Plan, dtype: torch.dtype, mode: int) -> None:
        self.mode, self.results = mode, len(plan.after.results)
        self.rows, self.block = 1, 32 if mode == TOTALS else BLOCK
        if plan.windows:  # At most a fifth of a band's rows are read only to fill its windows.
            top, bottom = plans.reach(plan.windows)[0]
            self.rows, self.block = max(8, 4 * (bottom - top)), _WALKERS
        self.tensors = sorted({*plans.tensors_of(plan.after), *plans.tensors_of(plan.before)})
        self.kernel = _kernel(plan, tuple(self.tensors), dtype, mode)

    def __call__(self, inputs: Sequence[Tensor], sizes: Sizes) -> Tensor:
        (n, planes, (height, width)), like, sources = sizes, inputs[0], []
        for t in self.tensors:
            sources += _broadcast(inputs[t])
        if self.mode == TOTALS:
            sources += [inputs[t].shape[3] for t in self.tensors]
        area(max(planes[0], height), max(planes[1], width))
        blocks = pieces(pieces(height, self.rows) * width, self.block)
        out = memory.empty(
            like, (n, self.results, *((1, blocks) if self.mode == PARTS else sizes.out))
        )
        self.kernel(
            n * blocks, like, *sources, out, blocks, *planes, height, width,
            ROWS=self.rows, BLOCK=self.block, **({"num_warps": 1} if self.mode == TOTALS else {}),
        )  # fmt: skip
        return out


def compiled(plan: Plan, dtype: torch.dtype, mode: int) -> _Compiled | None:
    if not plans.windows_read(plan):
        return _Compiled(Plan(plan.after), dtype, mode)
    bottom = plans.reach(plan.windows)[0][1]
    if sum(w.planes * _delays(w, bottom)[0] for w in plan.windows) > MOST_OPEN_SUMS:
        return None
    return _Compiled(plan, dtype, mode)
