"""The options that all metrics and maps share, and how they turn tensors into a ``Pair``."""

import functools
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from importlib import import_module
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from torchiqa.core import checks, fusion, masks, private, ranges, safe, shapes
from torchiqa.core import color as colors
from torchiqa.core.configured import Configured
from torchiqa.core.fusion import BACKENDS
from torchiqa.core.options import Option, one_of, whole
from torchiqa.core.picture import PEAK, Pair, Picture, Reusable
from torchiqa.core.tracing import can_read, is_eager

COLORS = ("channels", "luma", "luma8", "y601", "y601_8", "y709")
DOUBLES = (torch.float64, torch.complex128)
_NUMPY_FLOATS = (torch.half, torch.float32, torch.float64)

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
    pointwise: bool = False
    """Whether the score depends on nothing but the size of each pixel's own error."""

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

    _checked: tuple = (None, False)
    """The dtypes whose values were last checked, and whether those lay far outside the range."""
    _color_checked = False
    _warned: tuple[str, ...] = ()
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
        self._last, self._checked, self._warned = (None,), (None, False), ()
        self._color_checked = False
        if self.color in COLORS and self.color not in self.colors:
            raise ValueError(
                f"{self.name} is not defined on color={self.color}. Use {', '.join(self.colors)}."
            )
        if self.color not in COLORS and "luma" not in self.colors:
            raise ValueError(f"{self.name} brings its own colour space. Leave out color.")
        if self.volume and (self.video or not self.takes_volumes or self.color != "channels"):
            raise ValueError(
                "volume=True is for mse, psnr, ssim and ms_ssim, with color=channels and without "
                "video=True. To score the slices one by one, leave out volume, set video=True, and "
                "put the depth before the channels with .transpose(1, 2)."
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
        plain = type(distorted) is type(reference) is Tensor
        if plain and private.mode(distorted, reference) == private.EAGER:  # type: ignore[arg-type]
            x: Any = distorted
            y: Any = reference
            like = (x.shape, x.dtype, x.device, y.shape, y.dtype, y.device)
            last = self._last
            if (
                mask is None
                and like == last[0]
                and (not last[4] or ranges.seem_within(*last[4], x, y))
            ):
                return Pair(Picture(x, *last[1]), Picture(y, *last[2]), None, *last[3])
        rank = 5 if self.video or self.volume else 4
        x = shapes.as_batch(unwrapped(distorted), "distorted image", rank, self.video)
        y = x
        if reference is not None:
            y = shapes.as_batch(unwrapped(reference), "reference", rank, self.video)
            shapes.require_match(x, y)
        if self.video:
            x, y = x.flatten(0, 1), y.expand_as(x).flatten(0, 1)
        wide = self.needs_float64 or x.dtype in DOUBLES or y.dtype in DOUBLES
        dtype = torch.float64 if wide else torch.float32
        self._require_size(x)
        if mask is not None:
            mask = self._cropped(shapes.as_mask(mask, x, dtype))
        watched = not torch.compiler.is_compiling() and can_read(x)
        if watched and (x.is_cpu or self._checked[0] != (x.dtype, y.dtype)):
            self._check_values([(distorted, x), (reference, y)][: 2 - (reference is None)], mask)
        if self._checked[1] and x.device.type != "mps":
            dtype = torch.float64
        low, high = self.value_range(y.dtype)
        if x.is_complex() or y.is_complex():
            distorted, reference = x, y = self._error_sizes(x, y, dtype)
            like = None
        fill = None
        if mask is not None:
            mask = mask.to(dtype)
            fill = None if self.pointwise else masks.nearest_valid(mask)
        first = self._picture(distorted, x, dtype, mask, fill)
        second = first if reference is None else self._picture(reference, y, dtype, mask, fill)
        color = self.color if self.color in COLORS else "channels"
        if color not in self.colors:
            color = "luma"  # A module made the planes, and there is only one.
        rest = (color, self.backend, (high - low) / PEAK)
        if like and watched and first.data is distorted and second.data is reference:
            scalings = ((dtype, picture.gain, picture.offset) for picture in (first, second))
            # Only a CPU can be looked at without waiting, and only floats can stray far.
            peek = x.is_cpu and x.dtype == y.dtype and x.dtype in _NUMPY_FLOATS and x.dim() == 4
            usual = (
                peek
                or not x.is_cpu
                or (self.data_range is None and x.dtype == y.dtype in shapes.DEFAULT_PEAKS)
            )
            again = usual and not (x.is_cpu and self._checked[1])
            self._last = (like, *scalings, rest, peek and (low, high)) if again else (None,)
        return Pair(first, second, mask, *rest)

    def _error_sizes(self, x: Tensor, y: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Two real images that lie as far apart at each pixel as the complex ones do."""
        if not self.pointwise or self.color != "channels" or self.quantize:
            raise TypeError(
                f"{self.spec} is not defined on complex images; plain mse and psnr are. Score the "
                "magnitudes, with .abs()."
            )
        if self.value_range(x.dtype) != self.value_range(y.dtype):
            raise TypeError("A complex image needs a partner of floats, or data_range.")
        kind = torch.complex128 if dtype == torch.float64 else torch.complex64
        size = (x.to(kind) - y.to(kind)).abs()
        return size, torch.zeros_like(size)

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
        self,
        source: Images,
        data: Tensor,
        dtype: torch.dtype,
        mask: Tensor | None,
        fill: Tensor | None,
    ) -> Picture:
        reusable = isinstance(source, Reusable) and mask is None and self.color in COLORS
        if not reusable or not is_eager():
            return self._fresh_picture(data, dtype, mask, fill)
        assert isinstance(source, Reusable)
        options = (self.data_range, self.crop_border, self.quantize, self.backend)
        key = (dtype, data.shape, options, torch.is_inference_mode_enabled())
        if key not in source.pictures:
            source.pictures[key] = self._fresh_picture(data, dtype, None, None)
            source.pictures[key].reusable = True
        return source.pictures[key]

    def _fresh_picture(
        self, data: Tensor, dtype: torch.dtype, mask: Tensor | None, fill: Tensor | None
    ) -> Picture:
        low, high = self.value_range(data.dtype)
        gain = PEAK / (high - low)
        data = self._cropped(data)
        if mask is not None:
            data = masks.filled(data.to(dtype), mask, fill, (low + high) / 2)
        picture = Picture(data, dtype, gain, -low * gain)
        if self.quantize:
            picture = Picture(safe.rounded(picture.levels().clamp(0, PEAK)), dtype)
        picture = picture if self.color in COLORS else self._converted(picture)
        picture.mask = None if fill is None else mask
        return picture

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
        if not torch.compiler.is_compiling() and not self._color_checked and can_read(planes):
            self._color_checked = True
            if ranges.overshoot(ranges.extent(planes), (0, 1)) > ranges.MARGIN:
                self._warn(
                    f"{self.name} got converted values far outside (0, 1). Check data_range, and "
                    "scale what the color module gives."
                )
        return Picture(planes, picture.dtype, PEAK)

    def _check_values(self, given: list[tuple[Images | None, Tensor]], mask: Tensor | None) -> None:
        if mask is not None and not bool(((mask >= 0) & (mask < torch.inf)).all()):
            raise ValueError(
                "The mask holds negative or NaN weights. Use finite weights of 0 or more."
            )
        extents = []
        for source, data in given:
            data = self._cropped(data)
            if mask is not None and data.is_floating_point():
                data = data.float().where(mask > 0, max(self.value_range(data.dtype)[0], 0))
            known = source.extents if isinstance(source, Reusable) and mask is None else {}
            if data.shape not in known:
                known[data.shape] = ranges.extent(data)
            extents.append(known[data.shape])
        stated = [self.value_range(data.dtype) for _, data in given]
        remote = max(map(ranges.overshoot, extents, stated)) > ranges.REMOTE and not self.pointwise
        self._checked = (given[0][1].dtype, given[-1][1].dtype), remote
        if not ranges.state.told and (doubt := ranges.doubt(extents, stated, self.data_range)):
            self._warn(f"{self.name} got {doubt.text}")

    def _warn(self, text: str) -> None:
        """Once for each kind of trouble, which the last words name."""
        if text[-20:] not in self._warned:
            self._warned += (text[-20:],)
            warnings.warn(text, stacklevel=2)


def unwrapped(images: Images) -> Tensor:
    return images.images if isinstance(images, Reusable) else images
