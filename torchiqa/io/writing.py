"""Tensors as 8-bit pictures."""

import io
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from torchiqa.core.inputs.shapes import default_range
from torchiqa.io.atomic import PathLike, write_atomically


def to_uint8(image: Tensor) -> Tensor:
    """Clamp and round, from the dtype's own range."""
    if image.dtype == torch.uint8:
        return image
    levels = image.detach().double() * (255 / default_range(image.dtype)[1])
    return (levels.clamp(0, 255) + 0.5).floor().to(torch.uint8)


def to_pillow(image: Tensor) -> Image.Image:
    """A (1 or 3, H, W) tensor as a Pillow image."""
    return Image.fromarray(to_uint8(image).cpu().permute(1, 2, 0).squeeze(2).numpy())


def encode(image: Tensor, kind: str = "PNG", **options: Any) -> bytes:
    buffer = io.BytesIO()
    to_pillow(image).save(buffer, kind, **options)
    return buffer.getvalue()


def write_image(path: PathLike, image: Tensor, **options: Any) -> None:
    """Save in the format that the extension names."""
    kind = Image.registered_extensions().get(Path(path).suffix.lower())
    if kind not in Image.SAVE:
        raise ValueError(f"{path}: the extension names no image format. Use .png.")
    write_atomically(path, encode(image, kind, **options))
