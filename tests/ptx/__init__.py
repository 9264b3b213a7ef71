"""Run the CUDA kernels' compiled code without a GPU.

Triton compiles each launch to PTX, NVIDIA's portable assembly, and an emulator runs that on CPU
tensors. It finds accesses out of bounds, misaligned accesses, barriers that only some threads
reach, and races. It does not model ptxas, approximate arithmetic, streams or time.
"""

import contextlib
import os
from unittest import mock

import torch
from triton.runtime.jit import JITFunction

from tests import kernel_state
from tests.ptx import compiler, machine
from torchiqa.kernels.runtime import loading


@contextlib.contextmanager
def cuda_route(launch):
    """Send CPU tensors to the CUDA kernels, and each of their launches to ``launch``."""

    def run(function, *arguments, grid, warmup, **constants):
        launch(compiler.Launch(function, grid[0], arguments, constants, *grid[1:]))

    with (
        mock.patch.dict(os.environ, TORCHIQA_INTERPRET_TRITON="1"),
        mock.patch.object(JITFunction, "run", run),
        kernel_state.forgotten(),
    ):
        yield


@contextlib.contextmanager
def watched(mode):
    """Enter a dispatch mode that torchiqa does not take for a tracer."""
    with mock.patch.object(torch._C, "_len_torch_dispatch_stack", lambda: 0), mode:
        yield


def emulate(launch, architecture=90, edit=None):
    """Run one launch. ``edit`` may change its PTX first, to plant a fault."""
    kernel = compiler.compiled(launch, architecture)
    ptx = edit(kernel.asm["ptx"]) if edit else kernel.asm["ptx"]
    threads = 32 * kernel.metadata.num_warps
    machine.run(
        ptx, (launch.programs, launch.members), threads, launch.arguments, kernel.metadata.shared
    )


@contextlib.contextmanager
def emulated(architecture=90, edit=None, checked=False):
    """The CUDA route on the emulator. Gives the list of launches.

    New tensors are filled with NaN, so that a value which no thread wrote shows. The check on
    first use is left out unless ``checked``, since it compiles variants of its own.
    """
    launches, before = [], torch.are_deterministic_algorithms_enabled()

    def run(launch):
        launches.append(launch)
        emulate(launch, architecture, edit)

    check = loading._check if checked else lambda *_: None
    torch.use_deterministic_algorithms(True)
    try:
        with cuda_route(run), mock.patch.object(loading, "_check", check):
            yield launches
    finally:
        torch.use_deterministic_algorithms(before)
