"""The options that all metrics and maps share, and the sizes that they take."""

import functools
from collections.abc import Sequence
from importlib import import_module
from typing import Any, ClassVar

import torch
from torch import nn

from torchiqa.core import (
    checks,
    light,
    spans,
)
from torchiqa.core.configured import Configured
from torchiqa.core.fusion import BACKENDS
from torchiqa.core.options import Option, one_of, optional, whole

COLORS = ("channels", "luma", "luma8", "y601", "y601_8", "y709")


@functools.cache
def kornia_color(name: str) -> nn.Module:
    known = [key for key in dir(import_module("kornia.color")) if key.startswith("RgbTo")]
    return getattr(import_module("kornia.color"), checks.require_choice("color", name, known))()


def _require_color(name: str, value: Any) -> Any:
    if isinstance(value, str) and value.lower().startswith("kornia."):
        return f"kornia.{type(kornia_color(value.rpartition('.')[2])).__name__}"
    return value if isinstance(value, nn.Module) else checks.require_choice(name, value, COLORS)


class Reading(Configured):
    """What a ``Reader`` is told. ``docs/options.md`` explains the options."""

    default_color: ClassVar[str] = "luma"
    colors: tuple[str, ...] = COLORS[1:]
    has_kernel: bool = False
    takes_volumes: bool = False
    needs_float64: bool = False
    sees_color: bool = False
    """Whether it reads the images' colours beside the planes that ``color`` selects."""
    pointwise: bool = False
    """Whether the score depends on nothing but the size of each pixel's own error."""

    takes_positional = False

    data_range = spans.SpanOption(
        None, doc="The peak, or (low, high); in tensors, for each image. Floats default to 1."
    )
    color = Option(
        "luma", _require_color, "channels, a grey such as luma, or a module that converts RGB."
    )
    crop_border = Option(0, whole(0), "Pixels to drop on each side.")
    quantize = Option(False, doc="Clamp and round to 8 bits first, as saving would.")
    video = Option(False, doc="Take (N, T, C, H, W), and score each frame.")
    volume = Option(False, doc="Take (N, C, D, H, W), with windows in three dimensions.")
    complex = Option(
        "difference",
        one_of("difference", "magnitude"),
        "Score complex images by their magnitude; or, in mse, psnr and l1, by their difference.",
    )
    encoding = Option(
        None, optional(one_of(*light.PU21)), "pu21 scores HDR images on a perceptual scale."
    )
    peak_nits = Option(
        None, light.require_peak, "For encoding: the cd/m² at the top of a linear range, or pq."
    )
    backend = Option("auto", one_of(*BACKENDS), "portable is plain PyTorch; fused needs a kernel.")

    _folds = False
    """Whether it is defined on one plane, and so takes each channel as an image of its own."""
    _converted_planes = 0
    """How many planes the module in ``color`` gave, once those were checked."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        if "default_color" in vars(cls):
            cls.color = cls.declared["color"].but(default=cls.default_color)
        super().__init_subclass__(**keywords)

    def _store(self, option: Option, value: Any) -> None:
        super()._store(
            option, option.default if value is None and option.name == "color" else value
        )

    def settle(self) -> None:
        self._converted_planes = 0
        planes = self.color == "channels" or self.color not in COLORS
        self._folds = planes and "channels" not in self.colors and not self.sees_color
        if self.color in COLORS and self.color not in self.colors and not self._folds:
            raise ValueError(
                f"{self.name} is not defined on color={self.color}. Use {', '.join(self.colors)}."
            )
        if self.color not in COLORS and "luma" not in self.colors:
            raise ValueError(f"{self.name} brings its own colour space. Leave out color.")
        if (self.encoding is None) != (self.peak_nits is None) or (self.encoding and self.volume):
            raise ValueError(
                "encoding and peak_nits go together, and take no volumes. For linear light whose "
                "range ends at 1000 cd/m², write encoding=pu21,peak_nits=1000. For HDR10's code "
                "values, write peak_nits=pq."
            )
        if self.volume and (self.video or not self.takes_volumes or self.color != "channels"):
            raise ValueError(
                "volume=True is for mse, psnr, l1, charbonnier, tv, ssim and ms_ssim, with "
                "color=channels and without video=True. To score the slices one by one, leave out "
                "volume, set video=True, and put the depth before the channels with "
                ".transpose(1, 2)."
            )
        if self.backend == "fused" and (self.volume or not self.has_kernel):
            what = "volumes" if self.volume else self.name
            raise ValueError(f'There is no fused kernel for {what}. Use backend="auto".')

    def least_side(self) -> int:
        """The shortest side, in pixels, that an image may have after ``crop_border``."""
        return 1

    def least_sides(self) -> tuple[int, ...] | None:
        """The same for each axis, if the window has a size for each."""
        return None

    def size_hint(self) -> str:
        """How to make a smaller image fit."""
        return "Use larger images, or a metric with a smaller window, such as ssim or gmsd."

    def value_range(self, dtype: torch.dtype) -> tuple[float, float]:
        return spans.ends(self.data_range, dtype)

    def is_grey(self) -> bool:
        """Whether it is blind to colour. For a module in ``color``, a call must have shown it."""
        grey = self.color in COLORS[1:] or self._converted_planes == 1
        return grey and not self.sees_color

    def has_top(self) -> bool:
        """Whether values above ``data_range`` are a mistake. Linear light may have any."""
        return self.peak_nits in (None, light.PQ)

    def _require_size(self, size: Sequence[int]) -> None:
        sides = self.least_sides()
        if sides and len(sides) != len(size):
            raise ValueError(
                f"{self.name} has a window for {len(sides)} axes, and these images have "
                f"{len(size)}. Give a size for each axis; volumes need volume=True."
            )
        least = [side + 2 * self.crop_border for side in sides or [self.least_side()] * len(size)]
        if any(side < needed for side, needed in zip(size, least, strict=True)):
            crop = f" with crop_border={self.crop_border}" if self.crop_border else ""
            rule = "it" if len(set(least)) > 1 else "each side"
            raise ValueError(
                f"The image is {_shown(size)}, too small for {self.name}{crop}: {rule} must be "
                f"at least {_shown(least) if rule == 'it' else least[0]}. {self.size_hint()}"
            )


def _shown(size: Sequence[int]) -> str:
    return "×".join(map(str, size))
