"""Whether images fit the range that they are said to have."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

MARGIN = 0.5
"""A network's output may overshoot by this share of the range before it is doubted."""
REMOTE = 4
"""So many ranges away, float32 no longer holds a local variance well."""
_TINY = 0.01
"""Data that stays within this share of its range is darker than any photograph."""
_WITH_EXTREMES = (torch.uint8, torch.half, torch.bfloat16, torch.float32, torch.float64)


class Extent(NamedTuple):
    low: float
    high: float
    dtype: torch.dtype
    widened: bool = False
    """Whether it is 8-bit data that was stretched to 16 bits, and so is merely dark."""


class Doubt(NamedTuple):
    text: str
    culprit: int
    """Which of the images it is about."""


class _State(threading.local):
    told = False


state = _State()


@contextmanager
def told() -> Iterator[None]:
    """Modules on this thread do not warn meanwhile: the caller has checked each image."""
    before, state.told = state.told, True
    try:
        yield
    finally:
        state.told = before


def extent(images: Tensor) -> Extent:
    """The least and the greatest finite value. It waits for the device."""
    data = images.detach().to(torch.complex64).abs() if images.is_complex() else images.detach()
    data = data if data.dtype in _WITH_EXTREMES else data.float()
    if not data.numel():
        return Extent(0, 0, images.dtype)
    ends = torch.stack([data.amin(), data.amax()])
    if data.is_floating_point() and not ends.isfinite().all():
        ends = torch.stack(data.nan_to_num(0, 0, 0).aminmax())
    low, high = ends.tolist()
    dark = images.dtype == torch.uint16 and high < 4096
    return Extent(low, high, images.dtype, dark and not (data % 257).any())


def overshoot(found: Extent, stated: tuple[float, float]) -> float:
    """How far the values lie outside the range, in ranges."""
    return max(stated[0] - found.low, found.high - stated[1]) / (stated[1] - stated[0])


def doubt(
    extents: Sequence[Extent], stated: Sequence[tuple[float, float]], given: object
) -> Doubt | None:
    """What speaks against the ranges, if anything. ``given`` is the option ``data_range``."""
    pairs = list(zip(extents, stated, strict=True))
    for k, (found, (low, high)) in enumerate(pairs):
        if overshoot(found, (low, high)) > MARGIN:
            return Doubt(
                f"values from {found.low:.4g} to {found.high:.4g}, far outside the range "
                f"({low:g}, {high:g}). Set data_range to the images' range, "
                "such as 255 or (-1, 1).",
                k,
            )
    if any(e.low < e.high for e in extents) and all(_fills_little(*p, given) for p in pairs):
        size = max(max(-e.low, e.high) for e in extents)
        return Doubt(
            f"values no larger than {size:.4g}, a small part of the range ({stated[-1][0]:g}, "
            f"{stated[-1][1]:g}), so errors look small. Set data_range to the images' real peak.",
            0,
        )
    return None


def _fills_little(found: Extent, stated: tuple[float, float], given: object) -> bool:
    if found.dtype == torch.uint16 and given is None:  # Of 12 bits or fewer; or clipped at 14.
        return (found.high < 4096 and not found.widened) or found.high in (8191, 16383)
    return max(-found.low, found.high) < _TINY * (stated[1] - stated[0])


def seem_within(low: float, high: float, *batches: Tensor) -> bool:
    """A look at a few pixels of each image, which is cheap enough for every call on a CPU."""
    slack = MARGIN * (high - low)
    for images in batches:
        pixels = images.numpy(force=True)
        down, across = pixels.shape[-2] // 3 + 1, pixels.shape[-1] // 3 + 1
        values = pixels[:, 0, down // 2 :: down, across // 2 :: across].ravel().tolist()
        if values and (min(values) < low - slack or max(values) > high + slack):
            return False
    return True
