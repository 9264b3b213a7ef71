"""Checks of the inputs' shapes and types."""

import torch
from torch import Tensor

DEFAULT_PEAKS = {torch.uint8: 255.0, torch.uint16: 65535.0}
_OTHER_NUMBERS = (
    *(torch.bool, torch.int8, torch.int16, torch.int32, torch.int64, torch.uint32, torch.uint64),
    *(torch.float8_e4m3fn, torch.float8_e4m3fnuz, torch.float8_e5m2, torch.float8_e5m2fnuz),
    *(torch.float8_e8m0fnu, torch.half, torch.bfloat16, torch.float32, torch.float64),
)


def _require_numbers(tensor: Tensor, role: str) -> None:
    if tensor.is_nested or tensor.layout != torch.strided:
        raise TypeError(f"The {role} is a sparse or nested tensor. Give a dense one.")
    if tensor.dtype not in (*DEFAULT_PEAKS, *_OTHER_NUMBERS) and not tensor.dtype.is_complex:
        raise TypeError(
            f"The {role} has the dtype {tensor.dtype}, which is packed or quantised. Unpack or "
            "dequantise it to uint8, uint16 or floats."
        )


def as_batch(images: Tensor, role: str, rank: int, video: bool = False) -> Tensor:
    """``images`` with ``rank`` dimensions, the batch first."""
    if not isinstance(images, Tensor):
        raise TypeError(
            f"The {role} must be a tensor, not {type(images).__name__}. Use torchiqa.read_image "
            "for a file, or torch.from_numpy for an array."
        )
    if type(images) is not Tensor and type(images).__module__.startswith("torchvision.tv_tensors"):
        images = images.as_subclass(Tensor)  # Its class says only what the pixels are for.
    _require_numbers(images, role)
    given = images.shape
    if len(given) != rank:
        if not rank - 2 <= len(given) < rank:
            wanted = "(N, T, C, H, W)" if video else "(N, C, D, H, W)"
            raise ValueError(
                f"The {role} has shape {tuple(given)}, but must be "
                + (wanted if rank == 5 else "(N, C, H, W), (C, H, W) or (H, W)")
                + ". Set video=True for (N, T, C, H, W), or volume=True for (N, C, D, H, W)."
            )
        images = images[(None,) * (rank - len(given))]
    shape = images.shape
    if shape[-1] <= 4 and shape[-1] != 2 and shape[2 if video else 1] > 4 and len(given) > 2:
        order = list(range(len(given) - 1))
        order.insert(len(given) - (4 if rank == 5 and not video else 3), len(given) - 1)
        raise ValueError(
            f"The {role} has shape {tuple(given)}, so its channels seem to be last. "
            f"Move them with .permute({', '.join(map(str, order))})."
        )
    if 0 in shape[1:]:
        raise ValueError(f"The {role} has shape {tuple(given)}, which holds no pixels.")
    return images


def require_match(distorted: Tensor, reference: Tensor) -> None:
    if distorted.shape != reference.shape and (
        distorted.shape[1:] != reference.shape[1:] or reference.shape[0] != 1
    ):
        raise ValueError(
            f"The distorted images have shape {tuple(distorted.shape)} and the reference "
            f"{tuple(reference.shape)}. Give equal shapes, or one reference for the whole batch; "
            "the order is (distorted, reference)."
        )
    if distorted.device != reference.device:
        raise ValueError(
            f"The distorted images are on {distorted.device} and the reference on "
            f"{reference.device}. Move them to one device with .to()."
        )


def as_mask(mask: Tensor, images: Tensor, dtype: torch.dtype, role: str = "mask") -> Tensor:
    """One weight per pixel of ``images``, as (N or 1, 1, ...)."""
    size = images.shape[2:]
    if (
        not isinstance(mask, Tensor)
        or mask.shape[-len(size) :] != size
        or mask.numel() // size.numel() not in (1, images.shape[0])
        or (mask.dim() == images.dim() and mask.shape[1] != 1)
    ):
        given = tuple(mask.shape) if isinstance(mask, Tensor) else type(mask).__name__
        raise ValueError(
            f"The {role} must be a tensor with one weight per pixel, of shape {tuple(size)} or "
            f"{(images.shape[0], 1, *size)}, not {given}. For clips, (N, T or 1, 1, H, W) does too."
            + (" For each channel, give it the images' own shape." if role == "mask" else "")
        )
    _require_numbers(mask, role)
    if mask.is_complex():
        raise TypeError(f"The {role} is complex. Give real weights, such as its abs().")
    return mask.reshape(-1, 1, *size).to(images.device, dtype)


def as_channel_mask(
    mask: Tensor, images: Tensor, dtype: torch.dtype, video: bool, role: str
) -> Tensor:
    """The same; or (N or 1, C, ...), for a mask that has the images' own shape."""
    each = images.shape[1:]
    if isinstance(mask, Tensor) and each[0] > 1 and mask.shape[-len(each) :] == each:
        # Without its batch dimension, it could be one plane for each image.
        whole = mask.dim() == images.dim() + video or (len(images) == 1 and mask.dim() == len(each))
        if whole and mask.numel() // each.numel() in (1, len(images)):
            planes = mask.reshape(-1, 1, *each[1:])
            return as_mask(planes, planes, dtype, role).to(images.device).reshape(-1, *each)
    return as_mask(mask, images, dtype, role)


def cropped(images: Tensor, border: int) -> Tensor:
    if not border:
        return images
    return images[(slice(None),) * 2 + (slice(border, -border),) * (images.dim() - 2)]


def default_range(dtype: torch.dtype) -> tuple[float, float]:
    if dtype.is_floating_point or dtype.is_complex:
        return 0.0, 1.0
    if dtype not in DEFAULT_PEAKS:
        raise TypeError(
            f"Images of dtype {dtype} have no standard range. Convert them to uint8, uint16 or "
            "floats, or give data_range."
        )
    return 0.0, DEFAULT_PEAKS[dtype]
