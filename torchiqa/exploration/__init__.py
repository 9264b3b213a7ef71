"""The Waterloo Exploration tests (Ma et al. 2017), which need no human ratings."""

from torchiqa.exploration.criteria import d_test, l_test, p_test
from torchiqa.exploration.generator import generate
from torchiqa.exploration.judges import Judge, default_judges, fit_judges
from torchiqa.exploration.study import Exploration, explore

__all__ = [
    "Exploration",
    "Judge",
    "d_test",
    "default_judges",
    "explore",
    "fit_judges",
    "generate",
    "l_test",
    "p_test",
]
