"""Poolings: a map in, one score per image out."""

from torchiqa.pooling.base import Pooling
from torchiqa.pooling.deviation import StandardDeviation
from torchiqa.pooling.mean import Mean

POOLINGS: dict[str, type[Pooling]] = {kind.name: kind for kind in (Mean, StandardDeviation)}

__all__ = ["POOLINGS", "Mean", "Pooling", "StandardDeviation"]
