"""MAximum Differentiation competition: make or find the images that tell metrics apart."""

from torchiqa.competition.contender import SynthesisError
from torchiqa.competition.eigen import Eigendistortions, eigendistortions
from torchiqa.competition.ranking import GroupMAD, Ranking, group_mad
from torchiqa.competition.search import Attack, attacks, disagreements
from torchiqa.competition.synthesis import synthesize
from torchiqa.competition.walk import Synthesis

__all__ = [
    "Attack",
    "Eigendistortions",
    "GroupMAD",
    "Ranking",
    "Synthesis",
    "SynthesisError",
    "attacks",
    "disagreements",
    "eigendistortions",
    "group_mad",
    "synthesize",
]
