"""The options that all metrics and maps share, and how they turn tensors into a ``Pair``."""

import functools
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from importlib import import_module
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from torchiqa.core import checks, fusion, private, safe, shapes
from torchiqa.core import color as colors
from torchiqa.core.configured import Configured
from torchiqa.core.fusion import BACKENDS
from torchiqa.core.options import Option, one_of, whole
from torchiqa.core.picture import PEAK, Pair, Picture, Reusable
from torchiqa.core.tracing import can_read, is_eager

COLORS = ("channels", "luma", "luma8", "y601", "y601_8", "y709")

Images = Tensor | Reusable
_T = TypeVar("_T")


@functools.cache
def _kornia(name: str) -> nn.Module:
    known = [key for key in dir(import_module("kornia.color")) if key.startswith("RgbTo")]
    return getattr(import_module("kornia.color"), checks.require_choice("color", name, known))()


def _require_color(name: str, value: Any) -> Any:
    if isinstance(value, str) and value.lower().startswith("kornia."):
        return f"kornia.{type(_kornia(value.rpartition('.')[2])).__name__}"
    return value if isinstance(value, nn.Module) else checks.require_choice(name, value, COLORS)


def _require_range(name: str, value: Any) -> float | tuple[float, float] | None:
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

    takes_positional = False

    data_range = Option(
        None, _require_range, "The images' peak, or (low, high). The default is 1 for floats."
    )
    color = Option(
        "luma", _require_color, "channels, a grey such as luma, or a module that converts RGB."
    )
    crop_border = Option(0, whole(0), "Pixels to drop on each side.")
    quantize = Option(False, doc="Clamp and round to 8 bits first, as saving would.")
    video = Option(False, doc="Take (N, T, C, H, W), and score each frame.")
    volume = Option(False, doc="Take (N, C, D, H, W), with windows in three dimensions.")
    backend = Option("auto", one_of(*BACKENDS), "portable is plain PyTorch; fused needs a kernel.")

    _range_checked = False
    _last: tuple = (None,)
    """What the last inputs were like, and how to read more like them without the checks."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        if "default_color" in vars(cls):
            cls.color = cls.declared["color"].but(default=cls.default_color)
        super().__init_subclass__(**keywords)

    def _store(self, option: Option, value: Any) -> None:
        super()._store(
            option, option.default if value is None and option.name == "color" else value
        )

    def settle(self) -> None:
        self._last, self._range_checked = (None,), False
        if self.color in COLORS and self.color not in self.colors:
            raise ValueError(
                f"{self.name} is not defined on color={self.color}. Use {', '.join(self.colors)}."
            )
        if self.color not in COLORS and "luma" not in self.colors:
            raise ValueError(f"{self.name} brings its own colour space. Leave out color.")
        if self.volume and (self.video or not self.takes_volumes or self.color != "channels"):
            raise ValueError(
                "volume=True is for mse, psnr, ssim and ms_ssim, with color=channels and without "
                "video=True. To score the slices one by one, use video=True."
            )
        if self.backend == "fused" and (self.volume or not self.has_kernel):
            what = "volumes" if self.volume else self.name
            raise ValueError(f'There is no fused kernel for {what}. Use backend="auto".')

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_last": (None,)}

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
        return self.run_on(work, self.read(distorted, reference, mask))

    def run_on(self, work: Callable[[Pair], _T], pair: Pair) -> _T:
        device = pair.distorted.data.device.type
        plain = device == "meta" or not private.is_autocast_on()
        with nullcontext() if plain else torch.autocast(device, enabled=False):
            if pair.backend == fusion.state.backend:
                return work(pair)
            with fusion.using(pair.backend):
                return work(pair)

    def read(self, distorted: Images, reference: Images | None, mask: Tensor | None) -> Pair:
        like = None
        if type(distorted) is type(reference) is Tensor and private.mode() == private.EAGER:
            x, y = distorted, reference
            like = (x.shape, x.dtype, x.device, y.shape, y.dtype, y.device)
            last = self._last
            if mask is None and self._range_checked and like == last[0]:
                return Pair(Picture(x, *last[1]), Picture(y, *last[2]), None, *last[3])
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
        color = self.color if self.color in COLORS else "channels"
        if color not in self.colors:
            color = "luma"  # A module made the planes, and there is only one.
        rest = (color, self.backend, (high - low) / PEAK)
        if like and first.data is distorted and second.data is reference:
            scalings = ((dtype, picture.gain, picture.offset) for picture in (first, second))
            self._last = (like, *scalings, rest)
        return Pair(first, second, mask, *rest)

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
        reusable = isinstance(source, Reusable) and mask is None and self.color in COLORS
        if not reusable or not is_eager():
            return self._fresh_picture(data, dtype, mask)
        assert isinstance(source, Reusable)
        options = (self.data_range, self.crop_border, self.quantize, self.backend)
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
            picture = Picture(safe.rounded(picture.levels().clamp(0, PEAK)), dtype)
        return picture if self.color in COLORS else self._converted(picture)

    def _converted(self, picture: Picture) -> Picture:
        """By the module in ``color``, which takes RGB on [0, 1] and must keep to that range."""
        colors.require_color(picture.data)
        convert = _kornia(self.color[7:]) if isinstance(self.color, str) else self.color
        with torch.autocast(picture.data.device.type, enabled=False):
            planes = convert(picture.levels().expand(-1, 3, -1, -1) / PEAK)
        if planes.shape[1] != 1 and "channels" not in self.colors:
            raise ValueError(
                f"{self.name} scores one plane, and its color module gives {planes.shape[1]}. "
                "Use a module that gives one, such as kornia.color.RgbToGrayscale."
            )
        return Picture(planes, picture.dtype, PEAK)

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
                start, span = -picture.offset / picture.gain + 0, PEAK / picture.gain
                cure = "" if self.color in COLORS else ", and scale what the color module gives"
                warnings.warn(
                    f"{self.name} got values from {low:.4g} to {high:.4g}, far outside the range "
                    f"({start:g}, {start + span:g}). Set data_range to the images' range, "
                    f"such as 255 or (-1, 1){cure}.",
                    stacklevel=2,
                )
                return


def unwrapped(images: Images) -> Tensor:
    return images.images if isinstance(images, Reusable) else images
