"""Helpers that subclasses written for release 0.1.0 call, and that its pickles name."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchiqa.core import filters, fusion
from torchiqa.core.metric import Metric
from torchiqa.core.picture import Pair, Picture
from torchiqa.maps.gms import PREWITT, SCHARR, magnitude
from torchiqa.transforms.resize import resize

__all__ = ["PREWITT", "SCHARR", "magnitude"]

both, grey, smaller = Pair.pictures, Pair.grey, Pair.smaller
Replayed = Metric


class Replayer:
    """A pickled one is dropped."""


def planes(
    picture: Picture, color: str, backend: str, factor: int = 1, padding: str = "symmetric"
) -> Picture:
    with fusion.using(backend):
        return picture.shrunk(color, factor, padding)


def Correlator(backend: str) -> Callable[..., Tensor]:
    return fusion.using(backend)(filters.correlate)


def resized(images: Picture | Tensor, size: Sequence[int], kind: str, backend: str) -> Tensor:
    with fusion.using(backend):
        return resize(images, size, kind)


def run(formula: Callable, *inputs: Tensor, backend: str, **options: Any) -> Tensor:
    with fusion.using(backend):
        return fusion.on_pixels(formula)(*inputs, **options)
