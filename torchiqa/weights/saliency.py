"""The weights of FSIM, SR-SIM and VSI: the larger of a feature in the two images."""

import torch
from torch import Tensor

from torchiqa.core.inputs.pair import Pair
from torchiqa.core.local import LocalMap
from torchiqa.maps import phase, residual, sdsp
from torchiqa.weights.base import Weight


class PhaseCongruency(Weight):
    """Phase congruency, at the map's resolution."""

    def on_images(self, pair: Pair, local: LocalMap) -> Tensor:
        return torch.maximum(*phase.congruencies(pair, local.factor))


class SpectralResidual(Weight):
    """Spectral residual saliency, at the map's resolution. Resizing can take it just below 0."""

    def on_images(self, pair: Pair, local: LocalMap) -> Tensor:
        return torch.maximum(*residual.saliencies(pair, local.factor))


class VisualSaliency(Weight):
    """SDSP saliency of the colour images."""

    def on_images(self, pair: Pair, local: LocalMap) -> Tensor:
        return torch.maximum(*sdsp.saliencies(pair, local.factor))
