"""Poolings: a map in, one score per image out."""

from torchiqa.core.registry import POOLINGS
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

# Listed from the simplest on, whatever the order of the imports above.
for _name in "mean sd mad dd dev ht percentile minkowski rw add w iw pc sr vs snw sw".split():  # noqa: SIM905
    POOLINGS[_name] = POOLINGS.pop(_name)

__all__ = [
    "ADD", "POOLINGS", "Deviation", "DistortionWeighted", "DoubleDeviation", "EntropyGain",
    "FrequencyAdjuster", "HypothesisTest", "InformationWeighted", "IttiWeighted", "Mean",
    "MeanAbsoluteDeviation", "Minkowski", "MultiScale", "Percentile", "PhaseWeighted", "Pooling",
    "RankingWeighted", "ResidualWeighted", "SaliencyWeighted", "StandardDeviation",
    "StructureWeighted", "Weighted",
]  # fmt: skip
