"""Any module or function of two images, as a map."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchiqa.core import checks
from torchiqa.core.external import path_of
from torchiqa.core.inputs.policy import COLORS
from torchiqa.maps.base import Map


class MapAdapter(Map):
    """``module(distorted, reference)`` gives the local values, from floats on [0, 1].

    Unless it has the attribute ``higher_is_better``, its values for identical images tell.
    """

    default_color = "channels"
    colors = COLORS
    _built_in = False

    def __init__(self, module: Callable, **options: Any) -> None:
        super().__init__(**options)
        self.name, self.module = path_of(module), module
        self.needs_reference = getattr(module, "needs_reference", True)
        direction = getattr(module, "higher_is_better", None)
        direction = self._direction() if direction is None else direction
        self.higher_is_better = checks.require_flag("higher_is_better", direction)
        self.neutral = getattr(module, "neutral", 0.8 if direction else None)

    def forward(self, *images: Tensor) -> Tensor:  # type: ignore[override]
        return self.module(*images)

    @torch.no_grad()
    def _direction(self) -> bool:
        device = next(self.parameters(), torch.empty(0)).device
        for channels in (3, 1) * self.needs_reference:
            image = torch.rand(1, channels, 64, 64, generator=torch.Generator()).to(device)
            try:
                values = self.module(image, image)
            except RuntimeError:  # It may take only grey.
                continue
            for perfect in (0, 1):
                if (values - perfect).abs().max() < 1e-3:
                    return bool(perfect)
        raise ValueError(
            f"Say which way the map {self.name} points: give it the attribute higher_is_better."
        )
