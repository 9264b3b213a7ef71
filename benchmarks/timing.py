"""Inputs, interleaved timing and Markdown output, shared by the benchmarks."""

import platform
import re
import statistics
import time
from importlib import metadata
from pathlib import Path

import torch

from torchiqa import read_image
from torchiqa.data import photograph

DOCS = Path(__file__).parents[1] / "docs"


def images(shape, device="cpu"):
    """A noisy batch and its reference, cut from a tiled photograph."""
    n, channels, height, width = shape
    tile = read_image(photograph())[:channels].repeat(1, height // 512 + 2, width // 512 + 2) / 255
    reference = torch.stack([tile[:, 31 * i :, 17 * i :][:, :height, :width] for i in range(n)])
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    return (reference + 0.04 * noise).clamp(0, 1).to(device), reference.to(device)


def seconds(call, least=0.03):
    """The median time of one call, from at least ``least`` seconds of calls."""
    times = []
    while sum(times) < least:
        start = time.perf_counter()
        call()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def interleaved(calls, rounds=5):
    """Each call's time in each round. Taking turns gives all the same conditions."""
    for call in calls:
        call()
    return list(zip(*([seconds(call) for call in calls] for _ in range(rounds)), strict=True))


def forward(function, x, y):
    return torch.no_grad()(lambda: function(x, y))


def step(function, x, y):
    leaf = x.clone().requires_grad_()
    return lambda: torch.autograd.grad(function(leaf, y), leaf)


def machine(device="cpu", packages=()):
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = found[1] if found else platform.processor()
    name = (
        torch.cuda.get_device_name()
        if device != "cpu"
        else f"{name} ({torch.backends.cpu.get_cpu_capability()})"
    )
    versions = ", ".join(f"{p} {metadata.version(p)}" for p in ("torch", "numba", *packages))
    return f"{name}; Python {platform.python_version()}, {versions}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def publish(page, name, text, write):
    """Print ``text``, and with ``write`` put it between its markers in a page of the docs."""
    print(text, flush=True)
    if write:
        path, start, end = DOCS / page, f"<!-- {name} -->\n", f"<!-- /{name} -->"
        before, rest = path.read_text().split(start)
        path.write_text(before + start + text + rest[rest.index(end) :])
