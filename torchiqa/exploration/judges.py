"""The metrics that decide which pairs are clearly discriminable, each mapped to 0..100.

Format 2 of a judges file: JSON with ``format``, ``version``, ``fitted_on`` and ``judges``, a list
of specs with the fields of their logistic. In format 1, a few specs implied other defaults.
"""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from torchiqa import data
from torchiqa.core import checks
from torchiqa.core.spec import names_code
from torchiqa.evaluation.agreement import rank_correlations
from torchiqa.factory import MetricLike, resolve
from torchiqa.io.atomic import PathLike, write_atomically
from torchiqa.io.documents import read_json
from torchiqa.scoring.cache import Column, score_columns
from torchiqa.scoring.engine import Settings
from torchiqa.scoring.files import to_json
from torchiqa.scoring.job import Progress
from torchiqa.scoring.logistic import Logistic, fit_logistic
from torchiqa.scoring.rows import Item
from torchiqa.stored import upgraded_spec

FORMAT, VERSION = "torchiqa-judges", 2
MOST_JUDGES = 100
PAPER_JUDGES = ("ms_ssim:preset=paper", "vif:preset=paper", "gmsd:preset=paper")


@dataclass(frozen=True)
class Judge:
    """A metric that helps to pick the P-test's pairs.

    Args:
        spec: The metric.
        curve: From its scores to a scale of 100.
        fitted_on: The name of the ratings behind that curve.
    """

    spec: str
    curve: Logistic
    fitted_on: str


def fit_scale(column: Column, quality: np.ndarray, name: str) -> Logistic:
    """The logistic from a metric's scores to ``quality``. It never turns the metric round."""
    if not rank_correlations(column.quality(), quality)[0] > 0:
        raise ValueError(
            f"{column.name} does not follow quality on {name}: it is constant, or runs backwards. "
            "Check which way it and the ratings point, or leave it out."
        )
    return fit_logistic(column.scores, quality, 4)


def fit_judges(
    items: Sequence[Item],
    quality: np.ndarray,
    name: str,
    metrics: Sequence[MetricLike] = PAPER_JUDGES,
    settings: Settings | None = None,
    progress: Progress | None = None,
) -> list[Judge]:
    """Fit each metric's four-parameter logistic to ratings.

    Args:
        items: Pairs of paths: distorted, and reference.
        quality: Each one's rating, where 100 is perfect.
        name: What reports call these ratings.
        metrics: The judges.
        settings: The device and the number of workers.
        progress: Called with (done, total).
    """
    columns = score_columns(items, list(map(resolve, metrics)), settings, progress=progress)
    return [Judge(column.name, fit_scale(column, quality, name), name) for column in columns]


def save_judges(path: PathLike, judges: Sequence[Judge]) -> None:
    listed = [{"spec": judge.spec, **asdict(judge.curve)} for judge in judges]
    head = {"format": FORMAT, "version": VERSION, "fitted_on": judges[0].fitted_on}
    write_atomically(path, to_json({**head, "judges": listed}))


def load_judges(path: PathLike, named: Collection[str] = (), runs: bool = True) -> list[Judge]:
    """The judges in a file. If the caller ``runs`` them, outside code must have been ``named``."""
    document = read_json(path)
    try:
        checks.require_choice("format", document["format"], [FORMAT])
        checks.require_integer("version", document["version"], 1, VERSION)
        checks.require_integer("the number of judges", len(document["judges"]), 1, MOST_JUDGES)
        judges = [_judge(entry, document["fitted_on"]) for entry in document["judges"]]
        if document["version"] == 1:
            judges = [replace(judge, spec=upgraded_spec(judge.spec)) for judge in judges]
        outside = [j.spec for j in judges if runs and j.spec not in named and names_code(j.spec)]
    except (ValueError, KeyError, TypeError, OverflowError) as error:
        cause = error if isinstance(error, ValueError) else "A field is missing or of a wrong type."
        raise ValueError(
            f"{path} is not a judges file that this version reads: {cause} Make one with "
            "--fit-judges."
        ) from error
    if outside:
        raise ValueError(
            f"{path} names outside code, and a file never imports any. If you trust it, add "
            f"--judge {outside[0]}"
        )
    return judges


def _judge(entry: Any, fitted_on: Any) -> Judge:
    if not isinstance(entry["spec"], str) or not isinstance(fitted_on, str):
        raise TypeError
    keys = ("height", "slope", "centre", "tilt", "level")
    numbers: Any = {key: checks.require_between(key, entry[key]) for key in keys}
    if len(ends := [checks.require_between("an end", end) for end in entry["ends"]]) != 2:
        raise TypeError
    return Judge(entry["spec"], Logistic(**numbers, ends=(min(ends), max(ends))), fitted_on)


def default_judges() -> list[Judge]:
    """MS-SSIM, VIF and GMSD. The authors' logistics are not published; these are our fit."""
    return load_judges(data.FOLDER / "judges.json")
