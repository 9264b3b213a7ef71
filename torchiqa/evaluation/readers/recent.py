"""Databases of mixed, real and learned distortions."""

import math
import re
from pathlib import Path

import numpy as np

from torchiqa.evaluation.database import Entry, Folder
from torchiqa.evaluation.manifest import read_manifest
from torchiqa.evaluation.readers.files import MissingFile, matrices, need
from torchiqa.io import tables


def live_md(folder: Folder) -> list[Entry]:
    """Names repeat between its two parts, so each keeps its folder."""
    entries = []
    for listing in (path for path in folder.files if path.name.lower() == "imagelists.mat"):
        beside = [p for p in folder.files if p.parent == listing.parent]
        rated = next((p for p in beside if p.name.lower() == "scores.mat"), None)
        if rated is None:
            raise MissingFile(f"Scores.mat in {listing.parent.name}")
        (names,), (scores,) = matrices(listing, "distimgs"), matrices(rated, "DMOSscores")
        part = "blurnoise" if any("noise" in name for name in names) else "blurjpeg"
        for name, score in zip(names, scores, strict=False):
            kinds = re.findall(r"_(blur|jpeg|noise)(\d)", name.lower())
            entry = Entry(f"{part}/{name}", f"{part}/{name.split('_')[0]}.bmp", float(score))
            entry = entry._replace(
                type=f"{'+'.join(kind for kind, _ in kinds)} ({part})",
                level=int(kinds[0][1]) if len(kinds) == 1 else math.nan,
                distorted=folder.image(entry.name, whole=True),
                reference=folder.image(entry.reference_name),
            )
            entries.append(entry)
    return entries


def live_challenge(folder: Folder) -> list[Entry]:
    """Its lists begin with seven images that trained the raters."""
    names, scores, deviations = (
        matrices(need(folder, f"all{part.lower()}_release.mat"), f"All{part}_release")[0]
        for part in ("Images", "MOS", "StdDev")
    )
    return folder.located(
        Entry(name, None, float(score), "", float(deviation))
        for name, score, deviation in zip(names, scores, deviations, strict=False)
        if not name.lower().startswith("t")
    )


def koniq(folder: Folder) -> list[Entry]:
    path = need(folder, "koniq10k_scores_and_distributions.csv", "koniq10k_distributions_sets.csv")
    listed = read_manifest(path, {"distorted": "image_name", "votes": "c_total"}).entries
    if max(entry.score for entry in listed) > 5:  # This MOS is out of 100, and its SD out of 5.
        listed = [entry._replace(deviation=math.nan) for entry in listed]
    # The ratings are of the larger size, though the download has a smaller one too.
    return [entry._replace(distorted=folder.image(f"1024x768/{entry.name}")) for entry in listed]


def pipal(folder: Folder) -> list[Entry]:
    """The training set, which alone has public ratings."""
    lists = (path for path in folder.files if re.fullmatch(r"a\d{4}\.txt", path.name, re.I))
    pattern = r"^\s*((A\d{4})_(\d\d)_\d+\.bmp)\s*,\s*([\d.]+)"
    rows = (
        row for path in lists for row in re.findall(pattern, tables.read_text(path), re.M | re.I)
    )
    return folder.located(Entry(n, f"{r}.bmp", float(score), kind) for n, r, kind, score in rows)


def _share(path: Path) -> float:
    try:
        if 0 <= (share := float(np.load(path, allow_pickle=False).item())) <= 1:
            return share
    except (ValueError, EOFError):
        pass
    raise MissingFile(f"a readable {path}")


def bapps(folder: Folder) -> list[Entry]:
    """The two-alternative trials: the validation sets, unless the folder has only others."""
    judged = [p for p in folder.files if p.parent.name == "judge" and p.suffix == ".npy"]
    present, entries = set(folder.files), []
    for path in [p for p in judged if p.parents[2].name == "val"] or judged:
        home, share = path.parents[1], _share(path)
        reference, *images = (home / side / f"{path.stem}.png" for side in ("ref", "p0", "p1"))
        for image, own in zip(images, (1 - share, share), strict=True):
            names = ["/".join(p.parts[-3:]) for p in (image, reference)]
            found = (p if p in present else None for p in (image, reference))
            entry = Entry(names[0], names[1], own, home.resolve().name)
            entries.append(entry._replace(distorted=next(found), reference=next(found)))
    if not entries:
        raise MissingFile("the folders ref, p0, p1 and judge")
    return entries
