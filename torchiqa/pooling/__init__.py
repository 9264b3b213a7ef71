"""Poolings: a map in, one score per image out."""

from torchiqa.pooling.add import ADD, EntropyGain, FrequencyAdjuster, MultiScale
from torchiqa.pooling.base import Pooling
from torchiqa.pooling.deviation import (
    Deviation,
    DoubleDeviation,
    MeanAbsoluteDeviation,
    StandardDeviation,
)
from torchiqa.pooling.hypothesis import HypothesisTest
from torchiqa.pooling.mean import Mean
from torchiqa.pooling.minkowski import Minkowski
from torchiqa.pooling.ranking import Percentile, RankingWeighted
from torchiqa.pooling.weighted import (
    DistortionWeighted,
    InformationWeighted,
    IttiWeighted,
    PhaseWeighted,
    ResidualWeighted,
    SaliencyWeighted,
    StructureWeighted,
    Weighted,
)

POOLINGS: dict[str, type[Pooling]] = {
    kind.name: kind
    for kind in (
        *(Mean, StandardDeviation, MeanAbsoluteDeviation, DoubleDeviation, Deviation),
        *(HypothesisTest, Percentile, Minkowski, RankingWeighted, ADD, DistortionWeighted),
        *(InformationWeighted, PhaseWeighted, ResidualWeighted, SaliencyWeighted),
        *(IttiWeighted, StructureWeighted),
    )
}

__all__ = [
    "ADD", "POOLINGS", "Deviation", "DistortionWeighted", "DoubleDeviation", "EntropyGain",
    "FrequencyAdjuster", "HypothesisTest", "InformationWeighted", "IttiWeighted", "Mean",
    "MeanAbsoluteDeviation", "Minkowski", "MultiScale", "Percentile", "PhaseWeighted", "Pooling",
    "RankingWeighted", "ResidualWeighted", "SaliencyWeighted", "StandardDeviation",
    "StructureWeighted", "Weighted",
]  # fmt: skip
