"""The distorted images from which a synthesis starts."""

import torch
from torch import Tensor

from torchiqa.core import checks
from torchiqa.io import distortions
from torchiqa.io.writing import to_uint8

DEFAULT_LEVELS = {"noise": 32.0, "blur": 2.0, "jpeg": 10.0}
"""σ in levels of 255; σ in pixels; quality."""
MOST_SIGMA = 1000


def make_start(reference: Tensor, kind: str, level: float, seed: int) -> Tensor:
    """One (C, H, W) image on [0, 1], with 8-bit values so that its file holds it exactly."""
    image = to_uint8(reference).cpu()
    if kind != "jpeg":
        checks.require_between("level", checks.require_positive("level", level), 0, MOST_SIGMA)
    if kind == "noise":
        noise = torch.randn(image.shape, generator=torch.Generator().manual_seed(seed))
        image = to_uint8((image + noise * level) / 255)
    elif kind == "blur":
        image = distortions.blur(image, level)
    else:
        image = distortions.jpeg(image, round(checks.require_between("level", level, 0, 100)))
    return image.double().div(255).to(reference.dtype).to(reference.device)
