"""The option ``data_range``: one range for all images, or a tensor of them."""

from typing import Any

import torch
from torch import Tensor

from torchiqa.core import checks
from torchiqa.core.inputs import shapes
from torchiqa.core.options import Option
from torchiqa.core.part import Stored
from torchiqa.core.tracing import can_read

_WIDEST = 1e30


class PerImage(Stored):
    """Ends of a range, at least one of them a tensor. They are constants, and take no gradient."""

    def __init__(self, low: float | Tensor, high: float | Tensor) -> None:
        self.ends = [
            end.detach() if isinstance(end, Tensor) else checks.require_between("data_range", end)
            for end in (low, high)
        ]

    def of(self, images: Tensor, batch: torch.Size, dtype: torch.dtype) -> tuple[Any, Tensor]:
        """The low end and the width, shaped to broadcast. ``batch`` is (N,), or (N, T) for video.

        Only a CPU is asked whether they are sound. Elsewhere a negative width becomes NaN.
        """
        low, high = (_shaped(end, images, batch, dtype) for end in self.ends)
        width = high - low
        if width.is_cpu and can_read(width) and not bool(((width >= 0) & width.isfinite()).all()):
            raise ValueError(
                "data_range holds a range that is negative, infinite or NaN. Give each image's "
                "finite peak, or (low, high) with low <= high."
            )
        return low, width.where(width >= 0, torch.nan)


def _shaped(end: Any, images: Tensor, batch: torch.Size, dtype: torch.dtype) -> Any:
    if not isinstance(end, Tensor):
        return end
    leading = (*end.shape, 1, 1)[: len(batch)]
    fits = all(found in (1, wanted) for found, wanted in zip(leading, batch, strict=True))
    if end.is_complex() or not fits or end.shape[len(batch) :].numel() != 1:
        raise ValueError(
            f"data_range is {end.dtype} of shape {tuple(end.shape)}. Give one real number, or one "
            f"for each image, of shape {tuple(batch)}."
        )
    # A copy to the host that does not block would be read too soon.
    end = (
        end.to(dtype).to(images.device, non_blocking=True)
        if end.is_cpu
        else end.to(images.device).to(dtype)
    )
    return end.reshape(leading).expand(batch).reshape(-1, *[1] * (images.dim() - 1))


def on_unit_range(images: Tensor, low: Any, width: Tensor) -> Tensor:
    """An image with no range becomes 0."""
    images = images if images.is_complex() else images.to(width.dtype)
    return (images - low if isinstance(low, Tensor) or low else images) / width.where(
        width != 0, torch.inf
    )


Span = float | tuple[float, float] | PerImage | None


def require(name: str, value: Any) -> Span:
    if value is None or isinstance(value, PerImage):
        return value
    if isinstance(value, Tensor):
        return PerImage(0, value)
    if not isinstance(value, tuple | list):
        return checks.require_moderate(name, checks.require_positive(name, value), _WIDEST)
    if len(value) == 2 and any(isinstance(end, Tensor) for end in value):
        return PerImage(*value)
    ends = [checks.require_between(name, end) for end in value]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(
            f"data_range must be a number or (low, high) with low < high: {value!r}. A range for "
            "each image goes in a tensor."
        )
    checks.require_moderate(f"The width of {name}", ends[1] - ends[0], _WIDEST)
    return ends[1] if ends[0] == 0 else (ends[0], ends[1])


def ends(span: Span, dtype: torch.dtype) -> tuple[float, float]:
    """The lowest and the highest value of images of this dtype."""
    if isinstance(span, PerImage):
        raise ValueError("This needs one range for all images. Give data_range as a number.")
    if span is None:
        return shapes.default_range(dtype)
    return span if isinstance(span, tuple) else (0.0, span)


class SpanOption(Option):
    """The option ``data_range``. It may be a tensor, which is never learned."""

    def checked(self, value: Any) -> Span:
        return require(self.name, value)
