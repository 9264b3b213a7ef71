"""Weights: a ``LocalMap`` in, one weight per position of that map out."""

from torchiqa.weights.base import Given, Weight
from torchiqa.weights.information import InformationContent
from torchiqa.weights.itti import IttiSaliency
from torchiqa.weights.saliency import PhaseCongruency, SpectralResidual, VisualSaliency
from torchiqa.weights.structural import StructuralWeight

__all__ = [
    "Given",
    "InformationContent",
    "IttiSaliency",
    "PhaseCongruency",
    "SpectralResidual",
    "StructuralWeight",
    "VisualSaliency",
    "Weight",
]
