"""Inputs and interleaved timing, shared by the benchmarks."""

import platform
import re
import statistics
import time
from importlib import metadata
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from torchiqa.data import photograph


def images(shape, device="cpu"):
    """A noisy batch and its reference. The photograph repeats along every axis, channels too."""
    n, channels, height, width = shape
    # Its colour profile would need imagecodecs, which a machine with a GPU may lack.
    photo = torch.from_numpy(np.array(Image.open(photograph()))).permute(2, 0, 1)
    photo = photo[torch.arange(channels) % 3] / 255
    tile = photo.repeat(1, height // photo.shape[1] + 1, width // photo.shape[2] + 1)
    shifted = (tile.roll((-31 * i, -17 * i), (1, 2)) for i in range(n))
    reference = torch.stack([image[:, :height, :width] for image in shifted])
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
