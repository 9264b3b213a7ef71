"""How a metric or map turns tensors into a ``Pair``."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchiqa.core import color as colors
from torchiqa.core import (
    devices,
    fusion,
    light,
    masks,
    private,
    ranges,
    safe,
    shapes,
    spans,
)
from torchiqa.core.picture import PEAK, Pair, Picture, Reusable
from torchiqa.core.reading import COLORS as COLORS
from torchiqa.core.reading import Reading, kornia_color
from torchiqa.core.spans import Span
from torchiqa.core.tracing import can_read, is_eager

DOUBLES = (torch.float64, torch.complex128)
_NUMPY_FLOATS = (torch.half, torch.float32, torch.float64)

Images = Tensor | Reusable
_T = TypeVar("_T")


class Reader(Reading):
    """A module that takes (distorted, reference) images. ``docs/options.md`` has the options."""

    _checked: tuple = (None, False)
    """The dtypes whose values were last checked, and whether those lay far outside the range."""
    _warned: tuple[str, ...] = ()
    _last: tuple = (None,)
    """What the last inputs were like, and how to read more like them without the checks."""

    def settle(self) -> None:
        self._last, self._checked, self._warned = (None,), (None, False), ()
        super().settle()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_last": (None,)}

    def run(
        self,
        work: Callable[[Pair], _T],
        distorted: Images,
        reference: Images | None,
        mask: Tensor | None,
        data_range: Any = None,
    ) -> _T:
        """``work`` on the checked inputs, out of autocast's reach."""
        return self.run_on(work, self.read(distorted, reference, mask, data_range))

    def run_on(self, work: Callable[[Pair], _T], pair: Pair) -> _T:
        device = pair.distorted.data.device.type
        plain = device == "meta" or not private.is_autocast_on()
        with nullcontext() if plain else torch.autocast(device, enabled=False):
            if pair.backend == fusion.state.backend:
                return work(pair)
            with fusion.using(pair.backend):
                return work(pair)

    def read(
        self,
        distorted: Images,
        reference: Images | None,
        mask: Tensor | None,
        data_range: Any = None,
    ) -> Pair:
        """``data_range`` stands in for the option of that name."""
        like = None
        plain = type(distorted) is type(reference) is Tensor and data_range is None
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
        return self._checked_pair(distorted, reference, mask, data_range, like)

    def reading(self, unusual: bool) -> tuple:
        """Equal keys mean equal pictures. Masks and complex images are ``unusual``."""
        colored = None if self.color in COLORS else self.color
        options = self.crop_border, self.quantize, self.video, self.volume, self.complex
        options += self._encoded()
        masking = unusual and (self.pointwise, self._separates_channels())
        return self.data_range, colored, self.backend, self.needs_float64, masking, *options

    def _encoded(self) -> tuple:
        grey = self.color in COLORS[1:] and not self.sees_color
        return (self.encoding, self.peak_nits, grey) if self.encoding else ()

    def reread(self, pair: Pair) -> Pair:
        """A pair that a module with the same ``reading`` has read, as this one would have it."""
        self._require_size([side + 2 * self.crop_border for side in pair.distorted.data.shape[2:]])
        own = pair.of(pair.distorted, pair.reference)
        own.color = self.color if self.color in COLORS else "channels"
        return own

    def sample_pair(self, x: Tensor, y: Tensor) -> Pair:
        """Of float32 batches on [0, 1], whatever ``data_range`` is, for the portable path."""
        dtype = torch.float64 if self.needs_float64 else torch.float32
        x_read, y_read = (self._fresh_picture(t, 1.0, dtype, None, None, False) for t in (x, y))
        return self.reread(Pair(x_read, y_read, None, "channels", "portable", 1 / PEAK))

    def _checked_pair(
        self, distorted: Images, reference: Any, mask: Tensor | None, data_range: Any, like: Any
    ) -> Pair:
        span = self.data_range if data_range is None else spans.require("data_range", data_range)
        x, y, batch = self._batches(distorted, reference)
        wide = self.needs_float64 or x.dtype in DOUBLES or y.dtype in DOUBLES
        dtype = torch.float64 if wide else torch.float32
        self._require_size(x.shape[2:])
        # What is made of the inputs is no longer a ``Reusable``'s to remember.
        sources: list[Any] = [distorted, reference]
        width = None
        if wide and not devices.has_float64(x.device):
            self._warn(f"{self.name} needs float64, which {x.device} lacks. It runs on the CPU.")
            x, y, mask = devices.moved((x, y, mask), devices.HOST)
            sources = [x, y]
        if mask is not None:
            mask = self._cropped(shapes.as_channel_mask(mask, x, dtype, self.video))
        if self.complex == "magnitude" and (x.is_complex() or y.is_complex()):
            x, y = sources = [t.abs() if t.is_complex() else t for t in (x, y)]
        if isinstance(span, spans.PerImage):
            low, width = span.of(x, batch, dtype)
            x, y = sources = [spans.on_unit_range(t, low, width) for t in (x, y)]
            span = 1.0
        watched = not torch.compiler.is_compiling() and can_read(x)
        if watched and self.has_top() and (x.is_cpu or self._checked[0] != (x.dtype, y.dtype)):
            given = list(zip(sources, (x, y), strict=True))[: 2 - (reference is None)]
            self._check_values(given, mask, span, width)
        if self._checked[1] and devices.has_float64(x.device):
            dtype = torch.float64
        low, high = spans.ends(span, y.dtype)
        if x.is_complex() or y.is_complex():
            x, y = sources = list(self._error_sizes(x, y, span, dtype))
        fill = None
        if mask is not None:
            # A plane that mixes the channels is valid where they all are.
            mask = (mask if self._separates_channels() else mask.amin(1, keepdim=True)).to(dtype)
            fill = None if self.pointwise else masks.nearest_valid(mask)
        first = second = self._picture(sources[0], x, span, dtype, mask, fill)
        if reference is not None:
            second = self._picture(sources[1], y, span, dtype, mask, fill)
        color = self.color if self.color in COLORS else "channels"
        extent = light.PU_RANGE if self.encoding else high - low if width is None else width
        rest = (color, self.backend, extent / PEAK)
        if like and watched and first.data is distorted and second.data is reference:
            scalings = ((dtype, picture.gain, picture.offset) for picture in (first, second))
            # Only a CPU can be looked at without waiting, and only floats can stray far.
            peek = x.is_cpu and x.dtype == y.dtype and x.dtype in _NUMPY_FLOATS and x.dim() == 4
            usual = (
                peek
                or not x.is_cpu
                or (span is None and x.dtype == y.dtype in shapes.DEFAULT_PEAKS)
            )
            again = usual and not (x.is_cpu and self._checked[1])
            self._last = (like, *scalings, rest, peek and (low, high)) if again else (None,)
        pair = Pair(first, second, mask, *rest)
        pair.frames = batch[-1] if self.video else 1
        return pair

    def _batches(self, distorted: Images, reference: Any) -> tuple[Tensor, Tensor, torch.Size]:
        """Both as batches of images or volumes; and the batch's shape, as it was given."""
        rank = 5 if self.video or self.volume else 4
        x = y = shapes.as_batch(unwrapped(distorted), "distorted image", rank, self.video)
        if reference is not None:
            y = shapes.as_batch(unwrapped(reference), "reference", rank, self.video)
            shapes.require_match(x, y)
        if self.video:
            return x.flatten(0, 1), y.expand_as(x).flatten(0, 1), x.shape[:2]
        return x, y, x.shape[:1]

    def _separates_channels(self) -> bool:
        return self.color == "channels" and "luma" in self.colors and not self.sees_color

    def _error_sizes(
        self, x: Tensor, y: Tensor, span: Span, dtype: torch.dtype
    ) -> tuple[Tensor, Tensor]:
        """Two real images that lie as far apart at each pixel as the complex ones do."""
        if not self.pointwise or self.color != "channels" or self.quantize or self.encoding:
            raise TypeError(
                f"{self.spec} is not defined on complex images; plain mse, psnr and l1 are. Set "
                "complex=magnitude to score the magnitudes, as .abs() gives them."
            )
        if spans.ends(span, x.dtype) != spans.ends(span, y.dtype):
            raise TypeError("A complex image needs a partner of floats, or data_range.")
        kind = torch.complex128 if dtype == torch.float64 else torch.complex64
        size = (x.to(kind) - y.to(kind)).abs()
        return size, torch.zeros_like(size)

    def require_reference(self, reference: Images | None, needed: bool) -> None:
        if needed and reference is None:
            raise TypeError(f"{self.name} needs a reference: call it on (distorted, reference).")
        if not needed and reference is not None:
            raise TypeError(f"{self.name} takes no reference: call it on the image alone.")

    def _cropped(self, images: Tensor) -> Tensor:
        crop = self.crop_border
        if not crop:
            return images
        return images[(slice(None),) * 2 + (slice(crop, -crop),) * (images.dim() - 2)]

    def _picture(
        self,
        source: Images,
        data: Tensor,
        span: Span,
        dtype: torch.dtype,
        mask: Tensor | None,
        fill: Tensor | None,
    ) -> Picture:
        reusable = isinstance(source, Reusable) and mask is None and self.color in COLORS
        if not reusable or not is_eager():
            return self._fresh_picture(data, span, dtype, mask, fill)
        assert isinstance(source, Reusable)
        options = (span, self.crop_border, self.quantize, self.backend, self._encoded())
        key = (dtype, data.shape, options, torch.is_inference_mode_enabled())
        if key not in source.pictures:
            source.pictures[key] = self._fresh_picture(data, span, dtype, None, None)
            source.pictures[key].reusable = True
        return source.pictures[key]

    def _fresh_picture(
        self,
        data: Tensor,
        span: Span,
        dtype: torch.dtype,
        mask: Tensor | None,
        fill: Tensor | None,
        encode: bool = True,
    ) -> Picture:
        low, high = spans.ends(span, data.dtype)
        gain = PEAK / (high - low)
        data = self._cropped(data)
        if mask is not None:
            data = masks.filled(data.to(dtype), mask, fill, (low + high) / 2)
        picture = Picture(data, dtype, gain, -low * gain)
        if self.quantize:
            picture = Picture(safe.rounded(picture.levels().clamp(0, PEAK)), dtype)
        if self.encoding and encode:
            how = dict(zip(("encoding", "peak", "grey"), self._encoded(), strict=True))
            with fusion.using(self.backend):
                picture = Picture(light.encoded(picture, **how), dtype)
        picture = picture if self.color in COLORS else self._converted(picture)
        picture.mask = None if fill is None else mask
        return picture

    def _converted(self, picture: Picture) -> Picture:
        """By the module in ``color``, which takes RGB on [0, 1] and must keep to that range."""
        colors.require_color(picture.data)
        convert = kornia_color(self.color[7:]) if isinstance(self.color, str) else self.color
        with torch.autocast(picture.data.device.type, enabled=False):
            planes = convert(picture.levels().expand(-1, 3, -1, -1) / PEAK)
        if not torch.compiler.is_compiling() and not self._converted_planes and can_read(planes):
            self._converted_planes = planes.shape[1]
            if ranges.overshoot(ranges.extent(planes), (0, 1)) > ranges.MARGIN:
                self._warn(
                    f"{self.name} got converted values far outside (0, 1). Check data_range, and "
                    "scale what the color module gives."
                )
        return Picture(planes, picture.dtype, PEAK)

    def _check_values(
        self, given: list[tuple[Any, Tensor]], mask: Tensor | None, span: Span, width: Tensor | None
    ) -> None:
        if mask is not None and not bool(((mask >= 0) & (mask < torch.inf)).all()):
            raise ValueError(
                "The mask holds negative or NaN weights. Use finite weights of 0 or more."
            )
        extents = [_extent(source, self._cropped(data), mask, span) for source, data in given]
        stated = [spans.ends(span, data.dtype) for _, data in given]
        remote = max(map(ranges.overshoot, extents, stated)) > ranges.REMOTE and not self.pointwise
        self._checked = (given[0][1].dtype, given[-1][1].dtype), remote
        if not ranges.state.told and (doubt := ranges.doubt(extents, stated, span)):
            scaled = "" if width is None else ", as shares of each image's data_range,"
            self._warn(f"{self.name} got{scaled} {doubt.text}")
        if width is not None and not bool(width.all()):
            self._warn(
                f"{self.name} got a data_range of 0, as a blank image has. That image scores NaN, "
                "and its loss is 0. To train on it, set a floor: data_range.clamp(min=...)."
            )

    def _warn(self, text: str) -> None:
        """Once for each kind of trouble, which the last words name."""
        if not torch.compiler.is_compiling() and text[-20:] not in self._warned:
            self._warned += (text[-20:],)
            warnings.warn(text, stacklevel=2)


def _extent(source: Any, data: Tensor, mask: Tensor | None, span: Span) -> ranges.Extent:
    if mask is not None and data.is_floating_point():
        data = data.float().where(mask > 0, max(spans.ends(span, data.dtype)[0], 0))
    known = source.extents if isinstance(source, Reusable) and mask is None else {}
    if data.shape not in known:
        known[data.shape] = ranges.extent(data)
    return known[data.shape]


def unwrapped(images: Images) -> Tensor:
    return images.images if isinstance(images, Reusable) else images
