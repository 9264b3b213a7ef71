"""Whether images fit the range that they are said to have."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchiqa.core import devices
from torchiqa.core.inputs import shapes
from torchiqa.core.inputs.pair import Reusable
from torchiqa.core.inputs.plan import Plan
from torchiqa.core.inputs.policy import Policy
from torchiqa.core.tracing import can_read

MARGIN = 0.5
"""A network's output may overshoot by this share of the range before it is doubted."""
REMOTE = 4
"""So many ranges away, float32 no longer holds a local variance well."""
_TINY = 0.01
"""Data that stays within this share of its range is darker than any photograph."""
_NUMPY_FLOATS = (torch.half, torch.float32, torch.float64)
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


def is_unscorable(found: Extent, stated: tuple[float, float], paired: bool) -> bool:
    """Whether the range that the dtype implies is plainly not that of this image.

    A reference is sound by definition. An image alone may be a network's, and overshoot.
    """
    return overshoot(found, stated) > (MARGIN if paired else REMOTE)


def _fills_little(found: Extent, stated: tuple[float, float], given: object) -> bool:
    if found.dtype == torch.uint16 and given is None:  # Of 12 bits or fewer; or clipped at 14.
        return (found.high < 4096 and not found.widened) or found.high in (8191, 16383)
    return max(-found.low, found.high) < _TINY * (stated[1] - stated[0])


def look(
    policy: Policy,
    plan: Plan,
    sources: Sequence[Any],
    x: Tensor,
    y: Tensor,
    mask: Tensor | None,
    width: Tensor | None,
    for_score: bool,
) -> bool:
    """Warn of values that do not fit the range. Returns whether they need float64.

    A score is refused if its reference shows that the default range is wrong.

    A GPU would have to be waited for, so it is looked at once for each dtype, and only for the
    warning. A CPU shows a few pixels on every call, and those alone lead to float64. So the answer
    never depends on an earlier call.
    """
    if torch.compiler.is_compiling():
        return False
    on_host = x.is_cpu
    if not on_host and plan.dtypes in policy.memory.checked_dtypes:
        return False
    if not policy.has_top or not can_read(x):
        return False
    if width is not None and not bool(width.all()):
        policy.warn(
            f"{policy.name} got a data_range of 0, as a blank image has. That image scores NaN, "
            "and its loss is 0. To train on it, set a floor: data_range.clamp(min=...)."
        )
    images = (x,) if y is x else (x, y)
    # What masked pixels hold must change nothing, so they may not be among the few.
    is_suspect = on_host and (
        mask is not None
        or plan.takes_differences
        or (plan.can_stray and not all(map(_seems_within, images, plan.ranges)))
    )
    if on_host and plan.is_used and not is_suspect:
        return False
    is_remote = _check_in_full(policy, plan, sources, images, mask, width is not None, for_score)
    plan.is_used = True
    if not on_host:
        policy.memory.checked_dtypes.add(plan.dtypes)
    return is_suspect and is_remote and not policy.pointwise and devices.has_float64(x.device)


def _seems_within(images: Tensor, stated: tuple[float, float]) -> bool:
    """By nine pixels of each image."""
    down, across = images.shape[-2] // 3 + 1, images.shape[-1] // 3 + 1
    few = (slice(None), 0, ..., slice(down // 2, None, down), slice(across // 2, None, across))
    if images.dtype in _NUMPY_FLOATS:  # numpy slices several times as fast as torch.
        values = images.numpy(force=True)[few].ravel().tolist()
    else:
        values = images.detach()[few].float().flatten().tolist()
    (low, high), slack = stated, MARGIN * (stated[1] - stated[0])
    return not (values and (min(values) < low - slack or max(values) > high + slack))


def _check_in_full(
    policy: Policy,
    plan: Plan,
    sources: Sequence[Any],
    images: Sequence[Tensor],
    mask: Tensor | None,
    is_per_image: bool,
    for_score: bool,
) -> bool:
    """Returns whether any value is ``REMOTE``."""
    if mask is not None and not bool(((mask >= 0) & (mask < torch.inf)).all()):
        raise ValueError("The mask holds negative or NaN weights. Use finite weights of 0 or more.")
    stated = plan.ranges[: len(images)]
    extents = [
        _extent(source, shapes.cropped(data, policy.crop_border), mask, low)
        for source, data, (low, _) in zip(sources, images, stated, strict=False)
    ]
    if not state.told and (found := doubt(extents, stated, plan.span)):
        is_refused = for_score and plan.span is None and not is_per_image
        if is_refused and is_unscorable(extents[-1], stated[-1], policy.needs_reference):
            raise ValueError(f"{policy.name} got {found.text}")
        scaled = ", as shares of each image's data_range," if is_per_image else ""
        policy.warn(f"{policy.name} got{scaled} {found.text}")
    return max(map(overshoot, extents, stated)) > REMOTE


def _extent(source: Any, data: Tensor, mask: Tensor | None, low: float) -> Extent:
    if mask is not None and data.is_floating_point():
        data = data.float().where(mask > 0, max(low, 0))
    known = source.extents if isinstance(source, Reusable) and mask is None else {}
    if data.shape not in known:
        known[data.shape] = extent(data)
    return known[data.shape]
