"""The four distortions of the Waterloo Exploration database, on uint8 images of shape (C, H, W)."""

import io

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from torch import Tensor

from torchiqa.core.filters import gaussian
from torchiqa.io.writing import encode

LEVELS = {
    "blur": (7, 15, 39, 91, 199),  # The window's side, which is 6 σ.
    "noise": (2**-10, 2**-7.5, 2**-5.5, 2**-3.5, 1.0),  # The variance, on [0, 1].
    "jpeg": (43, 12, 7, 4, 0),  # The quality.
    "jpeg2000": (0.46, 0.16, 0.07, 0.04, 0.02),  # Bits per pixel.
}


def _rounded(levels: np.ndarray) -> Tensor:
    return torch.from_numpy(np.floor(levels.clip(0, 255) + 0.5).astype(np.uint8))


def _decoded(data: bytes) -> Tensor:
    return (
        torch.from_numpy(np.atleast_3d(np.array(Image.open(io.BytesIO(data)))))
        .permute(2, 0, 1)
        .contiguous()
    )


def blur(image: Tensor, sigma: float, size: int | None = None, mode: str = "reflect") -> Tensor:
    """scipy's ``reflect`` is MATLAB's ``symmetric``."""
    taps, levels = gaussian(size or int(np.ceil(6 * sigma)) | 1, sigma), image.numpy().astype(float)
    for axis in (1, 2):
        levels = ndimage.correlate1d(levels, taps, axis, mode=mode)
    return _rounded(levels)


def noise(image: Tensor, sigma: float, generator: np.random.Generator) -> Tensor:
    """``sigma`` is in levels of 255."""
    return _rounded(image.numpy() + generator.normal(0, sigma, image.shape))


def jpeg_bytes(image: Tensor, quality: int) -> bytes:
    return encode(image, "JPEG", quality=quality, subsampling=2 if len(image) == 3 else -1)


def jpeg(image: Tensor, quality: int) -> Tensor:
    return _decoded(jpeg_bytes(image, quality))


def jpeg2000(image: Tensor, bits_per_pixel: float) -> Tensor:
    rate = {"quality_mode": "rates", "quality_layers": [8 * len(image) / bits_per_pixel]}
    return _decoded(encode(image, "JPEG2000", irreversible=True, mct=int(len(image) == 3), **rate))


def distort(image: Tensor, kind: str, level: int, generator: np.random.Generator) -> Tensor:
    """One of ``LEVELS``' kinds, at a level from 1 to 5."""
    amount = LEVELS[kind][level - 1]
    if kind == "blur":
        return blur(image, amount / 6, int(amount))
    if kind == "noise":
        return noise(image, 255 * amount**0.5, generator)
    return jpeg(image, int(amount)) if kind == "jpeg" else jpeg2000(image, amount)
