"""What metrics and maps on a network's features share: its options, and running it."""

import os
from typing import Any

import torch
from torch import Tensor, nn

from torchiqa.core.cache import numbers
from torchiqa.core.image_module import ImageModule
from torchiqa.core.inputs import color
from torchiqa.core.inputs.pair import PEAK
from torchiqa.core.options import Option, one_of
from torchiqa.models import pretrained
from torchiqa.models.backbone import Backbone


def path_or_none(name: str, value: Any) -> str | None:
    if not isinstance(value, str | os.PathLike | None):
        raise ValueError(f"{name} must be the path of a file, not {value!r}.")
    return None if value is None else str(value)


class OnNetwork(ImageModule):
    """A subclass says which network and layers it wants."""

    default_color = "channels"
    colors: tuple[str, ...] = ("channels",)

    weights = Option(None, path_or_none, "The network's state dict, in place of the download.")
    pretrained = Option(True, doc="If false, seeded random weights, which only test the plumbing.")
    precision = Option(
        "full",
        one_of("full", "bfloat16", "float16"),
        "Run the network in 16 bits, which is faster on a GPU and changes the score.",
    )

    def source(self) -> str | nn.Module:
        raise NotImplementedError

    def _configure(self) -> None:
        super()._configure()
        wanted, old = (self.source(), self.weights, self.pretrained), vars(self).get("_backbone")
        if old is None or (old.source, old.weights, old.trained) != wanted:
            self._backbone = Backbone(*wanted)
        # The file is looked at only when it is named, so that a pickle opens where it is missing.
        linear, known = getattr(self, "linear", None), vars(self).get("_linear_file")
        is_known = known is not None and known[0] == linear
        self._linear_file: tuple = known if is_known else (linear, pretrained.stamp(linear))  # type: ignore[assignment]

    def weight_stamps(self) -> str:
        """It loads the network, so that a missing one is reported before the work starts."""
        assert self._backbone.plain is not None
        paths = self.weights, getattr(self, "linear", None)
        return "".join(str(pretrained.stamp(path)) for path in paths if path)

    def network_input(self, levels: Tensor, statistics: tuple | None) -> Tensor:
        """In the network's precision. ``statistics`` are the means and deviations that it wants."""
        if statistics is None:
            x = levels / PEAK
        else:
            color.require_color(levels)
            gains = tuple(1 / (PEAK * deviation) for deviation in statistics[1])
            shifts = tuple(-mean / deviation for mean, deviation in zip(*statistics, strict=True))
            x = torch.addcmul(numbers(shifts, levels), levels, numbers(gains, levels))
        return x if self.precision == "full" else x.to(getattr(torch, self.precision))
