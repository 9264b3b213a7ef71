"""``torchiqa info``."""

import os
import platform
import warnings
from importlib import metadata
from typing import TYPE_CHECKING

from torchiqa.cli import common
from torchiqa.version import __version__

if TYPE_CHECKING:
    import torch

_CORE = ("torch", "torchvision", "numpy", "numba", "llvmlite", "triton", "pillow", "kornia")
_EXTRAS = {
    "lpips": "lpips",
    "dists": "dists-pytorch",
    "timm": "timm",
    "video": "av",
    "torchmetrics": "torchmetrics",
    "exr": "OpenEXR",
    "heic": "pillow-heif",
    "wavelets": "pytorch-wavelets",
}
_SETTINGS = ("TORCHIQA_", "TORCH_HOME", "NUMBA_", "OMP_NUM_THREADS", "CUDA_VISIBLE_DEVICES")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "absent"


def _devices() -> dict[str, str]:
    import torch

    found = {"cpu": f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"}
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        card = torch.cuda.get_device_properties(index)
        memory = card.total_memory / 2**30
        found[f"cuda:{index}"] = f"{card.name}, sm_{card.major}{card.minor}, {memory:.0f} GiB"
    return found | ({"mps": "Apple's GPU"} if torch.backends.mps.is_available() else {})


def _backend(device: "torch.device") -> str:
    """By running one kernel's check."""
    from torchiqa.kernels.runtime import loading
    from torchiqa.kernels.runtime.dispatch import kernel_of
    from torchiqa.maps.se import mean_error

    kernel = kernel_of(mean_error)
    with warnings.catch_warnings(action="ignore"):
        if loading.load(kernel, device) is None:
            return f"portable, for a kernel was tried and {loading.failure(kernel, device)}"
    compiler = "Triton" if loading.family(device) == "cuda" else "numba"
    return f"fused, for {compiler} built a kernel that agrees with the portable path"


def info() -> None:
    """Print the versions, the devices and the backend that each gets, for a bug report."""
    import torch

    from torchiqa.core.placement import pick_device

    lines = [
        f"torchiqa {__version__}, Python {platform.python_version()}",
        platform.platform(),
        ", ".join(f"{package} {_version(package)}" for package in _CORE),
        "extras: " + ", ".join(f"{extra} {_version(name)}" for extra, name in _EXTRAS.items()),
    ]
    for name, facts in _devices().items():
        lines.append(f"{name} ({facts}): {_backend(torch.device(name))}")
    if not torch.cuda.is_available():
        built = torch.version.cuda
        reason = (
            f"torch is built for CUDA {built}, but finds no card"
            if built
            else "torch is built without it"
        )
        lines.append(f"cuda: none, for {reason}")
    lines.append(f"--device auto picks {pick_device()}; downloads go to {torch.hub.get_dir()}")
    lines += [f"{key} is set" for key in sorted(os.environ) if key.startswith(_SETTINGS)]
    common.show("\n".join(lines) + "\n")
