"""The metrics that decide which pairs are clearly discriminable, each mapped to 0..100.

Format 1 of a judges file: JSON with ``format``, ``version``, ``fitted_on`` and ``judges``, a list
of specs with the fields of their logistic.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from torchiqa import data
from torchiqa.factory import MetricLike, resolve
from torchiqa.io.atomic import PathLike, write_atomically
from torchiqa.scoring.cache import score_columns
from torchiqa.scoring.engine import Settings
from torchiqa.scoring.files import to_json
from torchiqa.scoring.job import Progress
from torchiqa.scoring.logistic import Logistic, fit_logistic
from torchiqa.scoring.rows import Item

FORMAT, VERSION = "torchiqa-judges", 1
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
    return [Judge(column.name, fit_logistic(column.scores, quality, 4), name) for column in columns]


def save_judges(path: PathLike, judges: Sequence[Judge]) -> None:
    listed = [{"spec": judge.spec, **asdict(judge.curve)} for judge in judges]
    head = {"format": FORMAT, "version": VERSION, "fitted_on": judges[0].fitted_on}
    write_atomically(path, to_json({**head, "judges": listed}))


def load_judges(path: PathLike) -> list[Judge]:
    try:
        document = json.loads(Path(path).read_bytes())
        if document["format"] == FORMAT and document["version"] <= VERSION:
            return [
                Judge(
                    entry.pop("spec"),
                    Logistic(**{**entry, "ends": tuple(entry["ends"])}),
                    document["fitted_on"],
                )
                for entry in document["judges"]
            ]
    except (ValueError, KeyError, TypeError):
        pass
    raise ValueError(
        f"{path} is not a judges file that this version reads. Make one with --fit-judges."
    )


def default_judges() -> list[Judge]:
    """MS-SSIM, VIF and GMSD. The authors' logistics are not published; these are our fit."""
    return load_judges(data.FOLDER / "judges.json")
