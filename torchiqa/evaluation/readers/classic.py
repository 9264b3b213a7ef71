"""The databases of the five papers, and KADID-10k."""

import math
import re

import numpy as np

from torchiqa.evaluation.database import Entry
from torchiqa.evaluation.download import Download
from torchiqa.evaluation.manifest import read_ratings
from torchiqa.evaluation.readers.files import (
    MissingFile,
    matrices,
    names_and_scores,
    need,
    rated_names,
    rows_of,
)
from torchiqa.io import tables

_LIVE_TYPES = {"jp2k": 227, "jpeg": 233, "wn": 174, "gblur": 174, "fastfading": 174}
_TID_TYPES = [
    "Gaussian noise",
    "noise in colour components",
    "correlated noise",
    "masked noise",
    "high-frequency noise",
    "impulse noise",
    "quantization noise",
    "Gaussian blur",
    "denoising",
    "JPEG",
    "JPEG 2000",
    "JPEG transmission",
    "JPEG 2000 transmission",
    "pattern noise",
    "local blocks",
    "mean shift",
    "contrast change",
    "saturation change",
    "multiplicative noise",
    "comfort noise",
    "compressed noise",
    "colour quantization",
    "chromatic aberration",
    "sparse sampling",
]
_CSIQ_TYPES = {"noise": "AWGN", "jpeg": "JPEG", "jpeg 2000": "jpeg2000", "blur": "BLUR"}


def _live_levels(folder: Download) -> dict[str, float]:
    """From each folder's info.txt. A bit rate or a signal-to-noise ratio falls as damage grows."""
    levels = {}
    for path in folder.files:
        if path.name.lower() == "info.txt" and (kind := path.parent.name.lower()) in _LIVE_TYPES:
            for name, number in re.findall(r"(img\d+)\.\w+\s+([\d.]+)", tables.read_text(path)):
                if amount := float(number):
                    levels[f"{kind}/{name}.bmp"] = amount if kind in ("wn", "gblur") else 1 / amount
    return levels


def live(folder: Download) -> list[Entry]:
    if folder.file("dmos_realigned*.mat") is None:  # dmos.mat would give other correlations.
        raise MissingFile("dmos_realigned.mat, a separate download (release2/dmos_realigned.mat)")
    realigned = need(folder, "dmos_realigned.mat", "dmos_realigned*.mat")
    scores, deviations, copies = matrices(realigned, "dmos_new", "dmos_std", "orgs")
    (references,) = matrices(need(folder, "refnames_all.mat"), "refnames_all")
    names = [(kind, f"{kind}/img{i + 1}.bmp") for kind, n in _LIVE_TYPES.items() for i in range(n)]
    rows = rows_of(names, references, scores, deviations, copies)
    levels = _live_levels(folder)
    entries = (
        Entry(name, f"refimgs/{r}", float(s), kind, float(d), level=levels.get(name, math.nan))
        for (kind, name), r, s, d, copy in rows
        if not copy
    )
    return folder.located(entries, whole=True)


def tid(folder: Download) -> list[Entry]:
    path, entries = need(folder, "mos_with_names.txt"), []
    for name, score in names_and_scores(path):
        match = re.match(r"(i\d\d)_(0[1-9]|1\d|2[0-4])_(\d)", name, re.I)
        if match is None:
            raise MissingFile(f"its own names in {path.name}, which has {name}")
        reference, kind, level = match.groups()
        entry = Entry(
            name, f"{reference.upper()}.BMP", score, f"{kind} {_TID_TYPES[int(kind) - 1]}"
        )
        # The levels of those two alternate in direction.
        entries.append(entry if kind in ("16", "17") else entry._replace(level=int(level)))
    if spreads := folder.file("mos_std.txt"):
        table = tables.read_table(spreads, lambda keys: False, "deviations", by_content=True)
        rows = rows_of(entries, table.numbers(len(table.header) - 1))
        entries = [entry._replace(deviation=deviation) for entry, deviation in rows]
    return folder.located(entries)


def csiq(folder: Download) -> list[Entry]:
    path = need(folder, "csiq.dmos.xlsx", "csiq*.xls*")
    columns = ("image", "dst_type", "dst_lev", "dmos", "dmos_std")
    table = tables.read_table(
        path, lambda keys: set(columns) <= set(keys), "CSIQ's columns", "all_by_image"
    )
    image, kind, level, score, deviation = (table.find([name]) or 0 for name in columns)
    table.rows = [(line, row) for line, row in table.rows if row[image]]
    rows = zip(
        *map(table.texts, (image, kind, level)),
        *map(table.numbers, (score, deviation)),
        strict=True,
    )
    return folder.located(
        Entry(f"{i}.{_CSIQ_TYPES.get(k, k)}.{n}.png", f"{i}.png", s, k, d, level=int(n))
        for i, k, n, s, d in rows
    )


def kadid(folder: Download) -> list[Entry]:
    # Despite their names, "dmos" is high for good images and "var" is a standard deviation.
    path, columns = need(folder, "dmos.csv"), ("dist_img", "ref_img", "dmos", "var")
    table = tables.read_table(path, lambda keys: set(columns) <= set(keys), ", ".join(columns))
    name, reference, score, deviation = (table.find([column]) or 0 for column in columns)
    if not all(re.match(r"I\d\d_\d\d_\d\d", cell, re.I) for cell in table.texts(name)):
        raise MissingFile("its own names in dmos.csv")
    rows = zip(
        table.texts(name),
        table.texts(reference),
        table.numbers(score),
        table.numbers(deviation),
        strict=True,
    )
    # The levels of mean shift and of contrast change go in both directions.
    return folder.located(
        Entry(n, r, s, n[4:6], d, level=math.nan if n[4:6] in ("18", "25") else int(n[7:9]))
        for n, r, s, d in rows
    )


def ivc(folder: Download) -> list[Entry]:
    pattern = r"(?<!monochrome[/\\])\b([a-z]{4,5})_(j2000|jpeg_lumichr|jpeg|lar|flou)_[rf]\d"
    entries: dict[str, Entry] = {}
    for match, score, deviation in rated_names(folder, pattern):
        kind, step = match[2].lower(), int(match[0][-1])
        entry = Entry(f"color/{match[0]}.bmp", f"color/{match[1]}.bmp", score, kind, deviation)
        entry = entry._replace(level=6 - step if kind == "lar" else step)
        entries.setdefault(entry.name.lower(), entry)  # Monochrome repeats follow the colour set.
    return folder.located(entries.values())


def toyama(folder: Download) -> list[Entry]:
    rated = rated_names(folder, r"(kp\d\d)_(?!00)(\d+)_(jpg|jp2)")
    return folder.located(
        Entry(f"{m[0]}.bmp", f"{m[1]}.bmp", score, m[3].lower(), deviation)._replace(
            level=100 - int(m[2]) if m[3].lower() == "jpg" else int(m[2])
        )
        for m, score, deviation in rated
    )


def ccid(folder: Download) -> list[Entry]:
    for path in folder.files:
        for matrix in matrices(path) if path.suffix.lower() == ".mat" else []:
            if np.ndim(matrix) == 2 and matrix.shape[0] == 655 and matrix.shape[1] >= 3:
                rows = matrix[:, :3].tolist()
                return folder.located(
                    Entry(f"img{n:03.0f}.png", f"org{r:03.0f}.png", s) for s, n, r in rows
                )
    return folder.located(read_ratings(need(folder, "*.csv", "*.xls*")))


def a57(folder: Download) -> list[Entry]:
    pattern = r"(horse|harbour|baby)[/\\]([abc])[/\\]\1\.(flt|jpg|jp2|dcq|blr|noz)"
    return folder.located(
        Entry(
            f"{m[1]}/{m[2]}/{m[1]}.{m[3]}.bmp", f"{m[1]}.bmp", score, m[3].upper(), deviation
        )._replace(level="abc".index(m[2].lower()) + 1)
        for m, score, deviation in rated_names(folder, pattern, r"[01]([.,]\d+)?")
    )
