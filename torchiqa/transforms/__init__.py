"""Transforms of (N, C, H, W) tensors: wavelets, pyramids and filter banks."""

from torchiqa.transforms.frequency import LogGabor
from torchiqa.transforms.pyramids import (
    AveragePyramid,
    FilterPyramid,
    LaplacianPyramid,
    SteerablePyramid,
)
from torchiqa.transforms.steerable import FrequencySteerablePyramid
from torchiqa.transforms.wavelet import DWT, InverseDWT

__all__ = [
    "DWT", "AveragePyramid", "FilterPyramid", "FrequencySteerablePyramid", "InverseDWT",
    "LaplacianPyramid", "LogGabor", "SteerablePyramid",
]  # fmt: skip
