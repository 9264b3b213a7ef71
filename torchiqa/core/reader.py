"""The options that all metrics and maps share, and how they turn tensors into a ``Pair``."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from torchiqa.core import checks, safe, shapes
from torchiqa.core.configured import Configured
from torchiqa.core.picture import PEAK, Pair, Picture, Reusable
from torchiqa.core.tracing import can_read, is_transformed

COLORS = ("channels", "luma", "luma8", "y601", "y601_8", "y709")
BACKENDS = ("auto", "portable", "fused")

Images = Tensor | Reusable
_T = TypeVar("_T")


def _require_range(value: Any) -> float | tuple[float, float] | None:
    if value is None:
        return None
    if not isinstance(value, tuple | list):
        return checks.require_positive("data_range", value)
    ends = [checks.require_between("data_range", end) for end in value]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"data_range must be a number or (low, high) with low < high: {value!r}.")
    return ends[1] if ends[0] == 0 else (ends[0], ends[1])


class Reader(Configured):
    """A module that takes (distorted, reference) images. ``docs/options.md`` has the options."""

    default_color: ClassVar[str] = "luma"
    colors: tuple[str, ...] = COLORS[1:]
    has_kernel: bool = False
    takes_volumes: bool = False
    needs_float64: bool = False

    def __init__(
        self,
        *,
        data_range: float | tuple[float, float] | None = None,
        color: str | None = None,
        crop_border: int = 0,
        quantize: bool = False,
        video: bool = False,
        volume: bool = False,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.data_range = _require_range(data_range)
        self.color = checks.require_choice("color", color or self.default_color, COLORS)
        self.crop_border = checks.require_integer("crop_border", crop_border)
        self.quantize = checks.require_flag("quantize", quantize)
        self.video = checks.require_flag("video", video)
        self.volume = checks.require_flag("volume", volume)
        self.backend = checks.require_choice("backend", backend, BACKENDS)
        self._range_checked = False
        if self.color not in self.colors:
            raise ValueError(
                f"{self.name} is not defined on color={self.color}. Use {', '.join(self.colors)}."
            )
        if volume and (video or not self.takes_volumes or self.color != "channels"):
            raise ValueError(
                "volume=True is for mse, psnr, ssim and ms_ssim, with color=channels and without "
                "video=True. To score the slices one by one, use video=True."
            )
        if self.backend == "fused" and (volume or not self.has_kernel):
            what = "volumes" if volume else self.name
            raise ValueError(f'There is no fused kernel for {what}. Use backend="auto".')

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        return {**super().defaults(), "color": cls.default_color}

    def least_side(self) -> int:
        """The shortest side, in pixels, that an image may have after ``crop_border``."""
        return 1

    def size_hint(self) -> str:
        """How to make a smaller image fit."""
        return "Use larger images, or a metric with a smaller window, such as ssim or gmsd."

    def value_range(self, dtype: torch.dtype) -> tuple[float, float]:
        given = self.data_range
        if given is None:
            return shapes.default_range(dtype)
        return given if isinstance(given, tuple) else (0.0, given)

    def run(
        self,
        work: Callable[[Pair], _T],
        distorted: Images,
        reference: Images | None,
        mask: Tensor | None,
    ) -> _T:
        """``work`` on the checked inputs, out of autocast's reach."""
        pair = self.read(distorted, reference, mask)
        if not torch._C._is_any_autocast_enabled() or pair.distorted.data.is_meta:
            return work(pair)
        with torch.autocast(pair.distorted.data.device.type, enabled=False):
            return work(pair)

    def read(self, distorted: Images, reference: Images | None, mask: Tensor | None) -> Pair:
        rank = 5 if self.video or self.volume else 4
        x = shapes.as_batch(unwrapped(distorted), "distorted image", rank, self.video)
        y = x
        if reference is not None:
            y = shapes.as_batch(unwrapped(reference), "reference", rank, self.video)
            shapes.require_match(x, y)
        if self.video:
            x, y = x.flatten(0, 1), y.expand_as(x).flatten(0, 1)
        wide = self.needs_float64 or x.dtype == torch.float64 or y.dtype == torch.float64
        dtype = torch.float64 if wide else torch.float32
        self._require_size(x)
        if mask is not None:
            mask = self._cropped(shapes.as_mask(mask, x, dtype))
        first = self._picture(distorted, x, dtype, mask)
        second = first if reference is None else self._picture(reference, y, dtype, mask)
        if not torch.compiler.is_compiling() and not self._range_checked and can_read(x):
            self._check_values(first, second, mask)
        low, high = self.value_range(y.dtype)
        return Pair(first, second, mask, self.color, self.backend, (high - low) / PEAK)

    def require_reference(self, reference: Images | None, needed: bool) -> None:
        if needed and reference is None:
            raise TypeError(f"{self.name} needs a reference: call it on (distorted, reference).")
        if not needed and reference is not None:
            raise TypeError(f"{self.name} takes no reference: call it on the image alone.")

    def _require_size(self, images: Tensor) -> None:
        least = self.least_side() + 2 * self.crop_border
        size = images.shape[2:]
        if min(size) < least:
            crop = f" with crop_border={self.crop_border}" if self.crop_border else ""
            raise ValueError(
                f"The image is {'×'.join(map(str, size))}, too small for {self.name}{crop}: each "
                f"side must be at least {least}. {self.size_hint()}"
            )

    def _cropped(self, images: Tensor) -> Tensor:
        crop = self.crop_border
        if not crop:
            return images
        return images[(slice(None),) * 2 + (slice(crop, -crop),) * (images.dim() - 2)]

    def _picture(
        self, source: Images, data: Tensor, dtype: torch.dtype, mask: Tensor | None
    ) -> Picture:
        if not isinstance(source, Reusable) or mask is not None or torch.compiler.is_compiling():
            return self._fresh_picture(data, dtype, mask)
        if is_transformed():
            return self._fresh_picture(data, dtype, None)
        options = (self.data_range, self.crop_border, self.quantize)
        key = (dtype, data.shape, options, torch.is_inference_mode_enabled())
        if key not in source.pictures:
            source.pictures[key] = self._fresh_picture(data, dtype, None)
            source.pictures[key].reusable = True
        return source.pictures[key]

    def _fresh_picture(self, data: Tensor, dtype: torch.dtype, mask: Tensor | None) -> Picture:
        low, high = self.value_range(data.dtype)
        gain = PEAK / (high - low)
        data = self._cropped(data)
        if mask is not None:
            data = torch.where(mask > 0, data.to(dtype), (low + high) / 2)
        picture = Picture(data, dtype, gain, -low * gain)
        if self.quantize:
            return Picture(safe.rounded(picture.levels().clamp(0, PEAK)), dtype)
        return picture

    def _check_values(self, first: Picture, second: Picture, mask: Tensor | None) -> None:
        if mask is not None and not bool((mask >= 0).all()):
            raise ValueError("The mask holds negative or NaN weights. Use weights of 0 or more.")
        self._range_checked = True
        for picture in (first, second):
            data = picture.data.detach()
            if data.numel() == 0:
                continue
            if data.dtype == torch.uint16 or (
                data.element_size() == 1 and data.is_floating_point()
            ):
                data = data[:1].float()  # These dtypes have no min and max.
            low, high = float(data.min()), float(data.max())
            ends = [end * picture.gain + picture.offset for end in (low, high)]
            if ends[0] < -PEAK / 2 or ends[1] > PEAK * 1.5:
                expected = self.value_range(picture.data.dtype)
                warnings.warn(
                    f"{self.name} got values from {low:.4g} to {high:.4g}, far outside the range "
                    f"({expected[0]:g}, {expected[1]:g}). Set data_range to the images' range, "
                    "such as 255 or (-1, 1).",
                    stacklevel=2,
                )
                return


def unwrapped(images: Images) -> Tensor:
    return images.images if isinstance(images, Reusable) else images
