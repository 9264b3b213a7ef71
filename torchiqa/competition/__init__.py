"""MAximum Differentiation competition: make or find the images that tell metrics apart."""

from torchiqa.competition.contender import SynthesisError
from torchiqa.competition.eigen import Eigendistortions, eigendistortions
from torchiqa.competition.search import Attack, attacks, disagreements, group_mad
from torchiqa.competition.synthesis import synthesize
from torchiqa.competition.walk import Synthesis

__all__ = [
    "Attack",
    "Eigendistortions",
    "Synthesis",
    "SynthesisError",
    "attacks",
    "disagreements",
    "eigendistortions",
    "group_mad",
    "synthesize",
]
