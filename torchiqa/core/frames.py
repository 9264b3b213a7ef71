"""What a metric tells the video scorer about itself."""

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Planes(NamedTuple):
    """What a clip offers: planes on 0 to ``2**bits - 1``."""

    bits: int
    are_rgb: bool
    """Otherwise they are luma and chroma."""
    steps: tuple[int, int] | None
    """How many pixels, down and across, share a sample of chroma. ``None`` if there is none."""
    size: tuple[int, int]
    """Luma's height and width."""

    @property
    def peak(self) -> int:
        return 2**self.bits - 1


class OnFrames(NamedTuple):
    """How one metric scores the frames of a clip."""

    measure: Callable[..., Tensor]
    """From a batch of distorted frames and one of references, to (N,) or (N, 1 + features)."""
    takes: str = "luma"
    """``luma``, which in RGB is all three planes; ``each`` plane in turn; ``all`` at once, with
    chroma repeated to luma's size; or ``rgb`` on [0, 1]."""
    needs_neighbours: bool = False
    """Whether the reference's channels go on with those of the frames before and after."""
    features: tuple[str, ...] = ()
    is_error_in_decibels: bool = False
    """Whether planes and frames can also be pooled by their mean squared error."""
    highest: float = math.inf
    """Where another program cuts its scores off."""
    turns_to_decibels: bool = False
    """Whether another program reports this distance in decibels, so that higher is better."""
