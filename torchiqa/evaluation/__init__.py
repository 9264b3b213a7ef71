"""Agreement of metrics with human ratings."""

from torchiqa.evaluation.agreement import Agreement, agreement
from torchiqa.evaluation.database import Choices, Database, Entry
from torchiqa.evaluation.loading import load_database
from torchiqa.evaluation.pairwise import Krasula, krasula, two_alternative
from torchiqa.evaluation.study import Evaluation, evaluate
from torchiqa.scoring.logistic import fit_logistic

__all__ = [
    "Agreement",
    "Choices",
    "Database",
    "Entry",
    "Evaluation",
    "Krasula",
    "agreement",
    "evaluate",
    "fit_logistic",
    "krasula",
    "load_database",
    "two_alternative",
]
