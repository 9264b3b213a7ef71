"""One page, with its images inside, on which a person rates pairs without knowing their origin."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from torchiqa.competition.study import Trial
from torchiqa.report.gallery import as_png
from torchiqa.report.page import data_address, render


def build(trials: Sequence[Trial]) -> str:
    places: dict[Path, int] = {}
    pairs = []
    for trial in sorted(trials, key=lambda trial: trial.code):
        best, worst, *reference = trial.paths
        shown = [*((worst, best) if trial.turned else (best, worst)), *reference]
        if missing := [path for path in shown if not path.is_file()]:
            raise ValueError(
                f"{missing[0]} is not there. Restore it, or run compete on the images."
            )
        images = [places.setdefault(path, len(places)) for path in shown]
        pairs.append({"code": trial.code, "images": images})
    study = hashlib.sha256(" ".join(sorted(t.code for t in trials)).encode()).hexdigest()[:12]
    sources = [data_address(as_png(path)) for path in places]
    return render("rate.html", data={"study": study, "pairs": pairs, "images": sources})
