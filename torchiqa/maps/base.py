"""The base class of maps."""

import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from torchiqa.core import checks, filters, private
from torchiqa.core.configured import identity
from torchiqa.core.local import LocalMap
from torchiqa.core.options import Option, one_of
from torchiqa.core.picture import PEAK, Pair, Picture
from torchiqa.core.reader import Images, Reader

PADDINGS = filters.PADDINGS[:4]
PADDING = Option(
    "valid",
    one_of(*PADDINGS),
    "valid drops the border. zeros, symmetric (which repeats the edge) and reflect keep the size.",
)


def _factor(name: str, value: Any) -> int | str:
    return (
        "auto"
        if str(value).lower() == "auto"
        else checks.require_integer(f"{name} (or auto)", value, 1)
    )


class _Asked(threading.local):
    call: tuple | None = None
    """A composite's request while it calls its map: the map, the pair, its tensors and the work."""


_asked = _Asked()


def _unfolded(local: LocalMap, pair: Pair) -> LocalMap:
    """The maps of a pair's channels, as one."""
    weight = None if local.weight is None else pair.unfolded(local.weight)
    if weight is not None and (share := pair.channel_shares()) is not None:
        weight = weight * share[..., None, None]
    return replace(local, values=pair.unfolded(local.values), weight=weight, pair=pair)


class Map(Reader):
    """Local quality of a distorted image.

    A subclass writes ``values``. Or it writes just ``forward(self, x, y)``, which gets the planes
    as (N, C, H, W) floats on [0, 1], and returns (N, C, h, w). A similarity is 1 where the images
    agree. An error is 0 there, and sets ``higher_is_better = False``.
    """

    role: ClassVar[str] = "map"
    higher_is_better: bool = True
    needs_reference: bool = True
    spreads_nan: bool = False
    padding: Any = "zeros"
    reach: Any = 0
    """How far a window extends from its centre: one number, or one for each axis."""
    neutral: float | None = 0.8
    """A middling local value, against which ``ht`` pooling tests."""
    shortcuts: ClassVar[bool] = True
    """Whether ``mean`` and ``deviation`` may stand for the map: not once a subclass changes it."""
    _on_tensors: ClassVar[bool] = False

    downsample = Option(
        1, _factor, "Shrink the images first: by a factor, or auto as the authors do."
    )

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        own = vars(cls)
        cls._on_tensors = cls.values is Map.values and cls.forward is not Map.forward
        if not cls.builtin:
            cls.shortcuts = "mean" in own
            cls.pointwise = own.get("pointwise", False)
            if "values" in own or "forward" in own:
                cls.spreads_nan = own.get("spreads_nan", False)
            for name in ("loss_values", "detail_values") if "values" in own else ():
                setattr(cls, name, own.get(name, getattr(Map, name)))

    def values(self, pair: Pair, factor: int) -> Tensor:
        """The map of the images shrunk by ``factor``."""
        if not self._on_tensors:
            raise NotImplementedError(f"{type(self).__name__} must write values or forward.")
        x, y = (planes / PEAK for planes in pair.planes(factor))
        found = super().__call__(*(x, y.expand_as(x))[: 1 + self.needs_reference])
        if not isinstance(found, Tensor) or found.dim() != x.dim() or len(found) != len(x):
            given = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise ValueError(
                f"The map {self.label or self.name} returned {given} for images of shape "
                f"{tuple(x.shape)}. It must return local values of shape (N, C, h, w)."
            )
        return found

    def loss_values(self, pair: Pair, factor: int) -> Tensor:
        """The map for training, where it must differ."""
        return self.values(pair, factor)

    def detail_values(self, pair: Pair, factor: int, loss: bool) -> Tensor:
        """The map at all but the coarsest scale of a multi-scale model."""
        return self.loss_values(pair, factor) if loss else self.values(pair, factor)

    def at_scales(self, scaled: list[tuple[Pair, int]], loss: bool) -> list[partial] | None:
        """Calls of formulas that give a multi-scale model's maps, if a plain map can list them."""
        return None

    def mean(self, pair: Pair, loss: bool, l1: float = 0.0) -> Tensor | None:
        """The mean (or mean shortfall, mixed with L1), if there is a way that skips the map."""
        return None

    def joins_l1(self, pair: Pair) -> bool:
        """Whether ``terms_with_l1`` can take this pair."""
        return False

    def terms_with_l1(self, pair: Pair, l1: float) -> Tensor:
        """From one pass, the mean shortfall mixed with L1 and its two weighted terms: (3, N)."""
        raise NotImplementedError

    def deviation(self, pair: Pair, loss: bool, sample: bool) -> Tensor | None:
        """The score or loss of ``sd`` pooling, if there is a way that skips the map."""
        return None

    @property
    def border(self) -> Any:
        return self.reach if self.padding == "valid" else 0

    def factor(self, pair: Pair) -> int:
        if isinstance(self.downsample, int):
            return self.downsample
        shape = pair.distorted.data.shape
        return filters.automatic_factor(shape[-2], shape[-1])

    def side_for(self, shrunk: int) -> int:
        """The least side that is still ``shrunk`` after downsampling."""
        return (shrunk - 1) * (self.downsample if isinstance(self.downsample, int) else 1) + 1

    def least_side(self) -> int:
        return self.side_for(2 * max(filters.per_axis(self.border, 1)) + 1)

    def least_sides(self) -> tuple[int, ...] | None:
        if isinstance(self.reach, int):
            return None
        return tuple(
            self.side_for(2 * border + 1)
            for border in filters.per_axis(self.border, len(self.reach))
        )

    def size_hint(self) -> str:
        return "Use padding=symmetric or downsample=1." if self.border else super().size_hint()

    def weight(self, pair: Pair, factor: int) -> Tensor | None:
        return pair.weight(factor, self.reach, self.border)

    def aligned(self, weights: Tensor, size: torch.Size) -> Tensor:
        """From one weight per pixel of the shrunk images to one per position of a map this size.

        A map that is a little smaller has lost a border, and one that is much smaller has a stride.
        """
        if (cropped := filters.crop(weights, self.border)).shape[2:] == size[2:]:
            return cropped
        lost = weights.shape[-1] - size[-1]
        even = lost == weights.shape[-2] - size[-2] and lost % 2 == 0
        if even and 0 <= lost < min(size[-2:]):
            return filters.crop(weights, lost // 2)
        return F.adaptive_avg_pool2d(weights, (size[-2], size[-1]))

    def middling(self) -> float | None:
        """``neutral``, unless it follows from a model."""
        return self.neutral

    def fingerprint(self) -> str:
        """What its values depend on beside its options. Any model is loaded now."""
        return ""

    def located(self, values: Tensor, pair: Pair, factor: int) -> LocalMap:
        weight = self.weight(pair, factor)
        if weight is not None and weight.shape[2:] != values.shape[2:]:
            weight = self.aligned(weight, values.shape)
        if weight is not None and weight.shape[1] not in (1, values.shape[1]):
            weight = weight.amin(1, keepdim=True)  # The map has mixed the channels.
        return LocalMap(values, self.higher_is_better, weight, factor, self.border, pair, self)

    def local(self, pair: Pair, loss: bool = False) -> LocalMap:
        if self._folds and pair.color == "channels":
            return _unfolded(self.local(pair.folded(), loss), pair)
        factor = self.factor(pair)
        if loss and pair.shared is not None and (key := identity(self)) is not None:
            if (key := (key, pair.color, pair.unit)) not in pair.shared:
                pair.shared[key] = self.loss_values(pair, factor)
            values = pair.shared[key]
        elif loss:
            values = self.loss_values(pair, factor)
        elif pair.distorted.reusable and pair.reference.reusable:
            key = (identity(self), pair.color, pair.reference if self.needs_reference else None)
            values = pair.distorted.once(key, lambda: self.values(pair, factor))
        else:
            values = self.values(pair, factor)
        return self.located(values, pair, factor)

    def on(self, pair: Pair, loss: bool = False, scale: tuple[int, bool] | None = None) -> LocalMap:
        """How a composite calls its map. Hooks and a subclass's ``forward`` see floats on [0, 1].

        In a multi-scale model, ``scale`` is the factor, and whether this is the coarsest scale.
        """

        def work(pair: Pair) -> LocalMap:
            if scale is None:
                return self.local(pair, loss)
            if self._folds and pair.color == "channels" and pair.distorted.data.shape[1] > 1:
                return _unfolded(work(pair.folded()), pair)
            factor, last = scale
            find: Callable = Map.detail_values if last else type(self).detail_values
            return self.located(find(self, pair, factor, loss), pair, factor)

        if self._on_tensors or not (
            type(self).forward is not Map.forward or private.is_observed(self)
        ):
            return work(pair)
        given = [p.levels() / PEAK for p in (pair.distorted, pair.reference)]
        before, _asked.call = _asked.call, (self, pair, given, work)
        try:
            found = self(*given[: 1 + self.needs_reference])
        finally:
            _asked.call = before
        if isinstance(found, Tensor):
            return self.located(found, pair, scale[0] if scale else self.factor(pair))
        return found

    def __call__(self, *inputs: Any, **keywords: Any) -> Any:
        """The images may also come as one tuple, as they do in ``torch.nn.Sequential``."""
        if len(inputs) == 1 and isinstance(inputs[0], tuple | list):
            inputs = tuple(inputs[0])
        if self._on_tensors:  # Its forward gets the planes, once they are read.
            return Map.forward(self, *inputs, **keywords)
        return super().__call__(*inputs, **keywords)

    def forward(
        self,
        distorted: Images,
        reference: Images | None = None,
        mask: Tensor | None = None,
        *,
        data_range: Any = None,
    ) -> LocalMap:
        self.require_reference(reference, self.needs_reference)
        if _asked.call is None or _asked.call[0] is not self:
            return self.run(self.local, distorted, reference, mask, data_range)
        _, pair, given, work = _asked.call  # The composite has read the images already.
        x, y = (
            old if new is known else Picture(new, old.dtype, PEAK)  # type: ignore[arg-type]
            for new, known, old in zip(
                (distorted, distorted if reference is None else reference),
                (given[0], given[0 if reference is None else 1]),
                (pair.distorted, pair.reference),
                strict=True,
            )
        )
        return work(pair.of(x, y))
