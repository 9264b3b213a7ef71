"""Load a device's kernels on first use, and check them against the portable path."""

import os
import warnings
from importlib import import_module
from typing import Any

import torch

from torchiqa.kernels import replay
from torchiqa.kernels.kernel import Kernel, Operands

FIRST_PROCESS = os.getpid()
"""Any other process is a forked child."""

_NEEDS = {
    "cpu": "numba",
    "cuda": "Triton, which needs Linux, a C compiler and Python's headers",
}
_PROBE_TOLERANCE = 1e-3

_loaded: dict[tuple[str, torch.device], Any] = {}
_failures: dict[tuple[str, torch.device], str] = {}
_warned: set[torch.device] = set()


def family(device: torch.device) -> str:
    """Which kernels serve a device. Triton's interpreter runs the CUDA ones on CPU tensors."""
    if os.environ.get("TORCHIQA_INTERPRET_TRITON") == "1" and device.type == "cpu":
        return "cuda"
    return device.type


def load(kernel: Kernel, device: torch.device) -> Any:
    """The kernel's code for the device, or ``None``; ``failure`` then tells why."""
    key = (kernel.name, device)
    if key not in _loaded:
        _loaded[key] = _try_loading(kernel, device)
    return _loaded[key]


def failure(kernel: Kernel, device: torch.device) -> str:
    return _failures.get((kernel.name, device), f"there is none for {device.type} tensors")


def _try_loading(kernel: Kernel, device: torch.device) -> Any:
    if family(device) not in kernel.devices:
        return None
    try:
        code = import_module(f"torchiqa.kernels.{family(device)}.{kernel.module}")
        _check(kernel, code, device)
    except Exception as error:  # Compilers raise many kinds, and none should stop "auto".
        reason = f"it failed on {device} ({type(error).__name__}: {str(error)[:300]})"
        _failures[kernel.name, device] = reason
        if device not in _warned:
            _warned.add(device)
            warnings.warn(
                f"torchiqa uses its slower portable path in place of the {kernel.name} kernel: "
                f"{reason}. The kernels need {_NEEDS[family(device)]}.",
                stacklevel=2,
            )
        return None
    return code


def _check(kernel: Kernel, code: Any, device: torch.device) -> None:
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        replay.noting(),  # So that a small probe is launched the way that threads are.
        # Keep these tensors out of an enclosing activation checkpoint's record.
        torch.autograd.graph.saved_tensors_hooks(lambda t: t, lambda t: t),
    ):
        generator = torch.Generator().manual_seed(0)
        options: dict[str, Any] = {"generator": generator, "device": "cpu", "dtype": torch.float32}
        x, noise = torch.rand(2, *kernel.probe_shape, **options).to(device)
        operands = Operands(x, (x + noise) / 2, None, (255.0, 0.0, 255.0, 0.0), x.dtype)
        settings = kernel.probe()
        out, kept = kernel.fused(code, operands, settings, keep=True)
        leaf = x.clone().requires_grad_()
        expected = kernel.portable(operands._replace(x=leaf), settings)
        results: list[tuple] = [(out, expected.detach())]
        if kernel.has_gradient:
            upstream = torch.rand(out.shape, **options).to(device)
            gradient = kernel.fused_gradient(code, operands, settings, upstream, kept)
            results.append((gradient, *torch.autograd.grad((expected * upstream).sum(), leaf)))
        for ours, theirs in results:
            if not (ours - theirs).norm() <= _PROBE_TOLERANCE * theirs.norm():
                raise ArithmeticError("it disagrees with the portable path")
