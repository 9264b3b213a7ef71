"""Databases of mixed, real and learned distortions."""

import math
import os
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from torchiqa.evaluation.database import Entry
from torchiqa.evaluation.download import Download
from torchiqa.evaluation.manifest import read_ratings
from torchiqa.evaluation.readers.files import MissingFile, matrices, names_and_scores, need, rows_of

PIPAL_TRAINING = 23200


def live_md(folder: Download) -> list[Entry]:
    """Names repeat between its two parts, so each keeps its folder."""
    entries = []
    for listing in (path for path in folder.files if path.name.lower() == "imagelists.mat"):
        beside = [p for p in folder.files if p.parent == listing.parent]
        rated = next((p for p in beside if p.name.lower() == "scores.mat"), None)
        if rated is None:
            raise MissingFile(f"Scores.mat in {listing.parent.name}")
        (names,), (scores,) = matrices(listing, "distimgs"), matrices(rated, "DMOSscores")
        part = "blurnoise" if any("noise" in name for name in names) else "blurjpeg"
        for name, score in rows_of(names, scores):
            kinds = re.findall(r"_(blur|jpeg|noise)(\d)", name.lower())
            entry = Entry(f"{part}/{name}", f"{part}/{name.split('_')[0]}.bmp", float(score))
            entry = entry._replace(
                type=f"{'+'.join(kind for kind, _ in kinds)} ({part})",
                level=int(kinds[0][1]) if len(kinds) == 1 else math.nan,
                distorted=folder.distorted(entry.name, whole=True),
                reference=folder.reference(entry.reference_name),
            )
            entries.append(entry)
    return entries


def live_challenge(folder: Download) -> list[Entry]:
    """Its lists begin with seven images that trained the raters."""
    names, scores, deviations = (
        matrices(need(folder, f"all{part.lower()}_release.mat"), f"All{part}_release")[0]
        for part in ("Images", "MOS", "StdDev")
    )
    return folder.located(
        Entry(name, None, float(score), "", float(deviation))
        for name, score, deviation in rows_of(names, scores, deviations)
        if not name.lower().startswith("t")
    )


def koniq(folder: Download) -> list[Entry]:
    path = need(folder, "koniq10k_scores_and_distributions.csv", "koniq10k_distributions_sets.csv")
    listed = read_ratings(path)
    # The ratings are of the larger size, though the download has a smaller one too.
    larger = [e._replace(distorted=folder.distorted(f"1024x768/{e.name}", True)) for e in listed]
    return larger if any(entry.distorted for entry in larger) else folder.located(listed)


def pipal(folder: Download) -> list[Entry]:
    """One set, that for training if it is there. It has a list for each reference, or just one."""
    sets: dict[Path, list[Path]] = defaultdict(list)
    for path in folder.files:
        if re.fullmatch(r"a\d{4}\.txt", path.name, re.I):
            sets[path.parent].append(path)
        elif re.fullmatch(r".*(label|mos|pipal|val).*\.(txt|csv)", path.name, re.I):
            sets[path].append(path)
    rated = {home: entries for home, paths in sets.items() if (entries := _pipal_set(home, paths))}
    rated = {home: e for home, e in rated.items() if len(e) == PIPAL_TRAINING} or rated
    if not rated:
        raise MissingFile("its lists of ratings, such as A0001.txt or val_label.txt")
    first, *others = rated
    if other := next(
        (home for home in others if sorted(rated[home]) != sorted(rated[first])), None
    ):
        raise ValueError(
            f"Both {first} and {other} hold ratings of PIPAL. Give one of them, and the images' "
            "folder with --images."
        )
    return folder.located(rated[first])


def _pipal_set(home: Path, paths: list[Path]) -> list[Entry]:
    """Nothing, for a single file that is something else, such as a metric's output."""
    try:
        rows = [row for path in paths for row in names_and_scores(path)]
    except ValueError:
        if home.is_dir():
            raise
        return []
    named = ((re.search(r"(A\d{4})_(\d\d)_\d+\.\w+$", name, re.I), score) for name, score in rows)
    entries = [Entry(m[0], f"{m[1]}.bmp", score, m[2]) for m, score in named if m]
    # Its ratings are Elo points, which start from 1400.
    return entries if all(entry.score > 100 for entry in entries) else []


def _share(path: Path) -> float:
    try:  # A mapped array holds no objects, and is no larger than its file.
        if 0 <= (share := float(np.lib.format.open_memmap(path, "r").item())) <= 1:
            return share
    except (ValueError, TypeError, EOFError, OverflowError):
        pass
    raise MissingFile(f"a share from 0 to 1 in {path}")


def _answers(folder: Download, kind: str) -> list[Path]:
    """BAPPS keeps each in a file. Of those, the validation sets, unless there are only others."""
    paths = [p for p in folder.files if p.parent.name == kind and p.suffix == ".npy"]
    return [p for p in paths if p.absolute().parts[-4:-3] == ("val",)] or paths


def _patches(answer: Path, side: str, score: float, original: str, present: set[Path]) -> Entry:
    home = answer.parent.parent
    kind = Path(os.path.abspath(home)).name
    image, reference = (Path(part, f"{answer.stem}.png") for part in (side, original))
    entry = Entry(f"{kind}/{image.as_posix()}", f"{kind}/{reference.as_posix()}", score, kind)
    return entry._replace(
        distorted=home / image if home / image in present else None,
        reference=home / reference if home / reference in present else None,
    )


def bapps(folder: Download) -> list[Entry]:
    """The two-alternative trials."""
    present, entries = set(folder.files), []
    for path in _answers(folder, "judge"):
        share = _share(path)
        entries.append(_patches(path, "p0", 1 - share, "ref", present))
        entries.append(_patches(path, "p1", share, "ref", present))
    if not entries:
        raise MissingFile("the folders ref, p0, p1 and judge")
    return entries


def bapps_jnd(folder: Download) -> list[Entry]:
    """Pairs, each rated by the share of people who took its two patches for the same."""
    present = set(folder.files)
    entries = [_patches(p, "p1", _share(p), "p0", present) for p in _answers(folder, "same")]
    if not entries:
        raise MissingFile("the folders p0, p1 and same")
    return entries
