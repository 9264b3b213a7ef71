"""MAximum Differentiation competition: make or find the images that tell metrics apart."""

from torchiqa.competition.search import Attack, attacks, disagreements, group_mad
from torchiqa.competition.synthesis import Synthesis, SynthesisError, synthesize

__all__ = [
    "Attack",
    "Synthesis",
    "SynthesisError",
    "attacks",
    "disagreements",
    "group_mad",
    "synthesize",
]
