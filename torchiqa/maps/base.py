"""The base class of maps."""

from typing import Any

import torch
from torch import Tensor

from torchiqa.core import checks
from torchiqa.core.local import LocalMap
from torchiqa.core.picture import Pair
from torchiqa.core.reader import Images, Reader
from torchiqa.transforms import filters, masks

PADDINGS = filters.PADDINGS[:3]


class Map(Reader):
    """Local quality of a distorted image. A subclass sets ``name`` and writes ``values``.

    ``downsample`` shrinks the images first: a factor, or ``"auto"`` for the authors' rule.
    """

    higher_is_better: bool = True
    needs_reference: bool = True
    spreads_nan: bool = False
    sees_color: bool = False
    """Whether it reads the images' colours beside the planes that ``color`` selects."""
    padding: str = "zeros"
    reach: int = 0
    """How far a window extends from its centre."""
    neutral: float | None = 0.8
    """A middling local value, against which ``ht`` pooling tests."""

    def __init__(self, *, downsample: int | str = 1, **options: Any) -> None:
        super().__init__(**options)
        self.downsample: int | str = "auto"
        if str(downsample).lower() != "auto":
            self.downsample = checks.require_integer("downsample (or auto)", downsample, 1)

    def values(self, pair: Pair, factor: int) -> Tensor:
        """The map of the images shrunk by ``factor``."""
        raise NotImplementedError

    def loss_values(self, pair: Pair, factor: int) -> Tensor:
        """The map for training, where it must differ."""
        return self.values(pair, factor)

    def detail_values(self, pair: Pair, factor: int, loss: bool) -> Tensor:
        """The map at all but the coarsest scale of a multi-scale model."""
        return self.loss_values(pair, factor) if loss else self.values(pair, factor)

    def mean(self, pair: Pair, loss: bool, l1: float = 0.0) -> Tensor | None:
        """The mean (or mean shortfall, mixed with L1), if there is a way that skips the map."""
        return None

    def deviation(self, pair: Pair, loss: bool, sample: bool) -> Tensor | None:
        """The score or loss of ``sd`` pooling, if there is a way that skips the map."""
        return None

    @property
    def border(self) -> int:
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
        return self.side_for(2 * self.border + 1)

    def size_hint(self) -> str:
        return "Use padding=symmetric or downsample=1." if self.border else super().size_hint()

    def weight(self, pair: Pair, factor: int) -> Tensor | None:
        if pair.mask is None:
            return None
        return masks.map_weight(pair.mask, factor, self.reach, self.border)

    def aligned(self, weights: Tensor, size: torch.Size) -> Tensor:
        """From one weight per pixel of the shrunk images to one per position of a map this size."""
        border = self.border
        return weights[..., border : border + size[-2], border : border + size[-1]]

    def fingerprint(self) -> str:
        """What its values depend on beside its options. Any model is loaded now."""
        return ""

    def located(self, values: Tensor, pair: Pair, factor: int) -> LocalMap:
        weight = self.weight(pair, factor)
        return LocalMap(values, self.higher_is_better, weight, factor, self.border, pair, self)

    def local(self, pair: Pair, loss: bool = False) -> LocalMap:
        factor = self.factor(pair)
        if loss:
            values = self.loss_values(pair, factor)
        elif pair.distorted.reusable and pair.reference.reusable:
            other = pair.reference if self.needs_reference else None
            key = (type(self), *self.options().items(), other)
            values = pair.distorted.once(key, lambda: self.values(pair, factor))
        else:
            values = self.values(pair, factor)
        return self.located(values, pair, factor)

    def forward(
        self, distorted: Images, reference: Images | None = None, mask: Tensor | None = None
    ) -> LocalMap:
        self.require_reference(reference, self.needs_reference)
        return self.run(self.local, distorted, reference, mask)
