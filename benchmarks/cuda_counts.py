"""Counts for the CUDA loss steps, with no GPU: ``python -m benchmarks.cuda_counts [--write]``.

A step runs on CPU tensors with each Triton launch recorded and not run. Each recorded kernel is
then compiled ahead of time, and cuobjdump gives its registers and spills. Bytes are the sizes of
the tensors that each launch or torch operation touches, counted once each.
"""

import argparse
import os
import re
import subprocess
import tempfile
from unittest import mock

import torch
import triton
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import JITFunction, mangle_type

import torchiqa
from benchmarks import timing
from torchiqa.core import cache
from torchiqa.kernels import dispatch, loading, pointwise

STEPS = ("ssim", "ms_ssim", "gmsd", "adm", "mse")
SHAPE = (1, 3, 1080, 1920)
LEAST_BYTES = 12  # Read two float32 inputs, and write one gradient.


def touched(values):
    tensors = [t for t in tree_leaves(values) if isinstance(t, torch.Tensor)]
    return sum(
        {t.data_ptr(): min(t.nbytes, t.untyped_storage().nbytes()) for t in tensors}.values()
    )


class Counter(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.bytes, self.operations, self.launches = 0, 0, []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if not function.is_view and "empty" not in str(function):
            self.operations += 1
            self.bytes += touched((args, result)) + touched(args[:1]) * function._schema.is_mutable
        return result

    def launch(self, function, *arguments, grid, warmup, **constants):
        self.bytes += touched(arguments)
        self.launches.append((function, arguments, constants))


def record(spec):
    x, y = timing.images(SHAPE)
    step, counter = timing.step(torchiqa.create(spec).as_loss(), x, y), Counter()
    with (
        mock.patch.dict(os.environ, TORCHIQA_INTERPRET_TRITON="1"),
        mock.patch.object(loading, "_check"),
        mock.patch.object(dispatch, "is_traced", lambda: False),
        mock.patch.object(pointwise, "is_eager", lambda: True),
        mock.patch.object(cache, "is_eager", lambda: True),
        mock.patch.object(JITFunction, "run", lambda *a, **k: counter.launch(*a, **k)),
    ):
        step()
        counter.__init__()
        with counter:
            step()
    return counter


def resources(function, arguments, constants, architecture):
    kinds = [
        p.annotation_type or mangle_type(a)
        for p, a in zip(function.params, arguments, strict=False)
    ]
    signature = dict(zip(function.arg_names, kinds, strict=False)) | dict.fromkeys(
        constants, "constexpr"
    )
    target = GPUTarget("cuda", architecture, 32)
    compiled = triton.compile(ASTSource(function, signature, constants), target=target)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name]
        usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [int(re.search(rf"{key}:(\d+)", usage)[1]) for key in ("REG", "STACK")]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--architecture", type=int, nargs="+", default=[80, 90])
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    counts, kernels = [], {}
    for spec in STEPS:
        counter = record(spec)
        moved = counter.bytes / torch.Size(SHAPE).numel()
        counts.append(
            [f"`{spec}`", len(counter.launches), counter.operations, f"{moved:.1f}", LEAST_BYTES]
        )
        for launch in counter.launches:
            flags = [key.lower() for key, value in launch[2].items() if value is True]
            name = f"{launch[0].__module__.split('.')[-1]}.{launch[0].__name__[1:]}"
            if name.endswith("formula"):
                flags = [f"{launch[0].src.count(chr(10))} lines"]
            kernels[" ".join([name, *flags])] = launch
    rows = [
        [f"sm_{architecture}", name, *resources(*launch, architecture)]
        for architecture in options.architecture
        for name, launch in kernels.items()
    ]
    header = ["Step", "Triton launches", "Other operations", "Bytes per sample", "Least possible"]
    text = timing.table(header, counts) + "\n"
    text += timing.table(["Target", "Kernel", "Registers", "Bytes spilled"], rows)
    timing.publish("speed.md", "cuda counts", text, options.write)


if __name__ == "__main__":
    main()
