"""Agreement of metrics with human ratings."""

from torchiqa.evaluation.agreement import Agreement, agreement
from torchiqa.evaluation.database import Database, Entry
from torchiqa.evaluation.loading import load_database
from torchiqa.evaluation.study import Evaluation, evaluate
from torchiqa.scoring.logistic import fit_logistic

__all__ = [
    "Agreement",
    "Database",
    "Entry",
    "Evaluation",
    "agreement",
    "evaluate",
    "fit_logistic",
    "load_database",
]
