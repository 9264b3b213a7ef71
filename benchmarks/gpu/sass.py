"""Count the instructions of a launch in the GPU's own machine code, SASS."""

import os
import re
import subprocess
import tempfile
from typing import NamedTuple

import triton

from tests.ptx import compiler

_LINE = re.compile(r"/\*([0-9a-f]{4,5})\*/\s+(@!?U?P\w+\s+)?([A-Z][\w.]*)\s*([^;]*);")


class Count(NamedTuple):
    registers: int
    spilled: int
    instructions: float
    """Run by all the launch's threads together, idle lanes and halos included."""
    wide: bool
    """Whether it moves 16 bytes at once."""
    long_divisions: int


def _dump(kernel, flag):
    tool = triton.knobs.nvidia.cuobjdump.path
    search = {"PATH": os.pathsep.join([os.path.dirname(tool), os.environ["PATH"]])}
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        options = {"capture_output": True, "text": True, "env": os.environ | search}
        return subprocess.run([tool, flag, file.name], check=True, **options).stdout


def _successors(code):
    places = {int(address, 16): k for k, (address, *_) in enumerate(code)}
    for k, (_, guard, name, rest) in enumerate(code):
        jumps = [places[int(rest.split("0x")[-1], 16)]] if name.startswith("BRA") else []
        ends = name.startswith(("BRA", "EXIT", "RET")) and not guard and "," not in rest
        yield jumps + [k + 1] * (not ends and k + 1 < len(code))


def _reached(starts, edges):
    found, pending = set(starts), list(starts)
    while pending:
        fresh = set(edges[pending.pop()]) - found
        found, pending = found | fresh, pending + list(fresh)
    return found


def count(launch, trips, architecture=90):
    """Each loop counts ``trips`` times. Every branch counts as taken, but that of two ways to move
    memory only the one by 16 bytes does."""
    kernel = compiler.compiled(launch, architecture)
    code = [line for line in _LINE.findall(_dump(kernel, "-sass")) if line[2] != "NOP"]
    after = list(_successors(code))
    before = [[] for _ in code]
    for k, targets in enumerate(after):
        for target in targets:
            before[target].append(k)
    wide = [k for k, line in enumerate(code) if re.match(r"(LDG|STG)\..*128", line[2])]
    run = _reached(wide, after) | _reached(wide, before) if wide else _reached([0], after)
    looped = {m for k in run for target in after[k] if target < k for m in range(target, k + 1)}
    each = len(run) + (trips - 1) * len(looped & run)
    usage = _dump(kernel, "-res-usage")
    return Count(
        *(int(re.search(rf"{key}:(\d+)", usage)[1]) for key in ("REG", "STACK")),
        each * launch.programs * 32 * kernel.metadata.num_warps,
        bool(wide),
        len(re.findall(r"(?:div|rem)\.[su]64", kernel.asm["ptx"])),
    )
