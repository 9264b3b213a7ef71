"""Write a ``Program`` as a Triton kernel."""

import hashlib
import linecache
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchiqa.kernels.jit.tape import Program
from torchiqa.kernels.runtime.cuda.launch import BLOCK, kernel, pieces, pixels
from torchiqa.kernels.runtime.cuda.reading import place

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
}
_AXES = ("image", "channel", "row", "step")


def _lines(program: Program, tensors: Sequence[int], summed: bool) -> Iterator[str]:
    given = [f"t{t}, " + ", ".join(f"t{t}_{axis}: tl.int64" for axis in _AXES) for t in tensors]
    sizes = ", ".join(f"{name}: tl.int32" for name in ("channels", "height", "width"))
    constants = "BLOCK: tl.constexpr, FLOAT: tl.constexpr"
    yield f"def _formula({', '.join(given)}, out, {sizes}, {constants}):"
    yield "n, _, i, j, live, flat = place(channels, height, width, BLOCK)"
    for t in tensors:
        yield f"at{t} = t{t} + n * t{t}_image + i * t{t}_row + j * t{t}_step"
    for number, (name, *operands) in enumerate(program.steps):
        if name == "input":
            text = "tl.load(at{0} + {1} * t{0}_channel, mask=live, other=1)".format(*operands)
        elif name == "number":
            text = f"tl.full((BLOCK,), {operands[0]!r}, FLOAT)"
        else:
            text = _TEXTS[name].format(*(f"v{k}" for k in operands))
        yield f"v{number} = {text}"
    count = len(program.results)
    for k, result in enumerate(program.results):
        if summed:
            total = f"tl.sum(tl.where(live, v{result}, 0.0))"
            yield f"tl.store(out + tl.program_id(0).to(tl.int64) * {count} + {k}, {total})"
        else:
            at = f"out + flat + (n * {count - 1} + {k}) * height * width"
            yield f"tl.store({at}, v{result}, mask=live)"


class Compiled:
    """The same as the CPU's."""

    def __init__(self, program: Program, dtype: torch.dtype, summed: bool) -> None:
        self.summed, self.results = summed, len(program.results)
        self.tensors = sorted({step[1] for step in program.steps if step[0] == "input"} | {0})
        text = "\n    ".join(_lines(program, self.tensors, summed)) + "\n"
        # Triton reads a function's source, which Python looks for here.
        name = f"<torchiqa formula {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
        linecache.cache[name] = (len(text), None, text.splitlines(True), name)
        scope: dict[str, Any] = {"tl": tl, "place": place, "__name__": __name__}
        exec(compile(text, name, "exec"), scope)
        self.kernel = kernel(scope["_formula"])

    def __call__(self, inputs: Sequence[Tensor], n: int, height: int, width: int) -> Tensor:
        spread = [inputs[t].expand(n, -1, height, width) for t in self.tensors]
        like, blocks = inputs[0], pieces(pixels(spread[0]), BLOCK)
        out = like.new_empty(
            (n, blocks, self.results) if self.summed else (n, self.results, height, width)
        )
        sources = [part for tensor in spread for part in (tensor, *tensor.stride())]
        self.kernel(n * blocks, like, *sources, out, 1, height, width, BLOCK=BLOCK)
        return out.sum(1) if self.summed else out
