"""The rated databases, as their owners publish them."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat

from torchiqa.evaluation.database import Entry, Folder
from torchiqa.evaluation.manifest import read_manifest
from torchiqa.io import tables


class MissingFile(ValueError):
    """The message is what is missing."""


class Layout(NamedTuple):
    """``marks`` are patterns of file names, any of which identifies the database."""

    title: str
    read: Callable[[Folder], list[Entry]]
    higher_is_better: bool
    ratings: int
    source: str
    marks: tuple[str, ...]


def _need(folder: Folder, *patterns: str) -> Path:
    if (path := folder.file(*patterns)) is None:
        raise MissingFile(patterns[0])
    return path


def _matrices(path: Path, *names: str) -> list[np.ndarray]:
    try:
        content = loadmat(path, squeeze_me=True)
        return [content[n] for n in names or content if not n.startswith("__")]
    except Exception as error:  # scipy raises many kinds for a damaged file.
        raise MissingFile(f"a readable {path.name}") from error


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


def _live(folder: Folder) -> list[Entry]:
    if folder.file("dmos_realigned*.mat") is None:  # dmos.mat would give other correlations.
        raise MissingFile("dmos_realigned.mat, a separate download (release2/dmos_realigned.mat)")
    realigned = _need(folder, "dmos_realigned.mat", "dmos_realigned*.mat")
    scores, deviations, copies = _matrices(realigned, "dmos_new", "dmos_std", "orgs")
    (references,) = _matrices(_need(folder, "refnames_all.mat"), "refnames_all")
    names = [(kind, f"{kind}/img{i + 1}.bmp") for kind, n in _LIVE_TYPES.items() for i in range(n)]
    rows = zip(names, references, scores, deviations, copies, strict=True)
    entries = (
        Entry(name, f"refimgs/{r}", float(s), kind, float(d))
        for (kind, name), r, s, d, copy in rows
        if not copy
    )
    return folder.located(entries, whole=True)


def _tid(folder: Folder) -> list[Entry]:
    path, spreads = _need(folder, "mos_with_names.txt"), folder.file("mos_std.txt")
    rows = re.findall(r"^\s*([\d.]+)\s+((i\d\d)_(\d\d)_\d\S*)", tables.read_text(path), re.I | re.M)
    deviations = tables.read_text(spreads).split() if spreads else []
    deviations = deviations if len(deviations) == len(rows) else ["nan"] * len(rows)
    return folder.located(
        Entry(
            name,
            f"{reference.upper()}.BMP",
            float(score),
            f"{kind} {_TID_TYPES[int(kind) - 1]}",
            float(deviation),
        )
        for (score, name, reference, kind), deviation in zip(rows, deviations, strict=True)
    )


def _csiq(folder: Folder) -> list[Entry]:
    path = _need(folder, "csiq.dmos.xlsx", "csiq*.xls*")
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
        Entry(f"{i}.{_CSIQ_TYPES.get(k, k)}.{n}.png", f"{i}.png", s, k, d) for i, k, n, s, d in rows
    )


def _kadid(folder: Folder) -> list[Entry]:
    # Despite their names, "dmos" is high for good images and "var" is a standard deviation.
    table = tables.read_table(
        _need(folder, "dmos.csv"), lambda keys: "dist_img" in keys, "dist_img"
    )
    name, reference, score, deviation = (
        table.find([n]) or 0 for n in ("dist_img", "ref_img", "dmos", "var")
    )
    rows = zip(
        table.texts(name),
        table.texts(reference),
        table.numbers(score),
        table.numbers(deviation),
        strict=True,
    )
    return folder.located(Entry(n, r, s, n[4:6], d) for n, r, s, d in rows)


def _rated_names(folder: Folder, pattern: str) -> Iterator[tuple[re.Match, float]]:
    """Image names and their MOS, from the first table that has both, whatever its columns."""
    for path in sorted(folder.files, key=lambda p: "mos" not in p.name.lower()):
        if path.suffix.lower() not in (".xls", ".xlsx", ".csv", ".txt"):
            continue
        grids = list(tables.read_grids(path).values())
        if path.suffix.lower() == ".txt":
            grids.append([line.split() for line in tables.read_text(path).splitlines()])
        if found := [rated for grid in grids for rated in _rated_rows(grid, pattern)]:
            yield from found
            return
    raise MissingFile("the table of scores, such as MOS.xls")


def _rated_rows(grid: list[list[str]], pattern: str) -> Iterator[tuple[re.Match, float]]:
    column = None
    for row in grid:
        column = next((i for i, cell in enumerate(row) if cell.lower() == "mos"), column)
        if match := next(filter(None, (re.search(pattern, cell, re.I) for cell in row)), None):
            cells = row if column is None else row[column : column + 1]
            numbers = [
                float(c.replace(",", ".")) for c in cells if re.fullmatch(r"[1-5]([.,]\d+)?", c)
            ]
            if len(numbers) > 1:
                raise MissingFile(
                    "a heading MOS over the scores, for several columns could be them"
                )
            if numbers:
                yield match, numbers[0]


def _ivc(folder: Folder) -> list[Entry]:
    pattern = r"(?<!monochrome[/\\])\b([a-z]{4,5})_(j2000|jpeg_lumichr|jpeg|lar|flou)_[rf]\d"
    entries: dict[str, Entry] = {}
    for match, score in _rated_names(folder, pattern):
        entry = Entry(f"color/{match[0]}.bmp", f"color/{match[1]}.bmp", score, match[2].lower())
        entries.setdefault(entry.name.lower(), entry)  # Monochrome repeats follow the colour set.
    return folder.located(entries.values())


def _toyama(folder: Folder) -> list[Entry]:
    rated = _rated_names(folder, r"(kp\d\d)_(?!00)\d+_(jpg|jp2)")
    return folder.located(
        Entry(f"{m[0]}.bmp", f"{m[1]}.bmp", score, m[2].lower()) for m, score in rated
    )


def _ccid(folder: Folder) -> list[Entry]:
    for path in folder.files:
        for matrix in _matrices(path) if path.suffix.lower() == ".mat" else []:
            if np.ndim(matrix) == 2 and matrix.shape[0] == 655 and matrix.shape[1] >= 3:
                rows = matrix[:, :3].tolist()
                return folder.located(
                    Entry(f"img{n:03.0f}.png", f"org{r:03.0f}.png", s) for s, n, r in rows
                )
    return folder.located(read_manifest(_need(folder, "*.csv", "*.xls*")).entries)


LAYOUTS = {
    "live": Layout(
        "LIVE",
        _live,
        False,
        779,
        "live.ece.utexas.edu/research/quality/subjective.htm",
        ("refnames_all.mat", "dmos_realigned*.mat"),
    ),
    "tid2013": Layout(
        "TID2013", _tid, True, 3000, "ponomarenko.info/tid2013.htm", ("mos_with_names.txt",)
    ),
    "tid2008": Layout("TID2008", _tid, True, 1700, "ponomarenko.info/tid2008.htm", ()),
    "csiq": Layout(
        "CSIQ", _csiq, False, 866, "s2.smu.edu/~eclarson/csiq.html", ("csiq*.xls*", "*.awgn.1.png")
    ),
    "kadid10k": Layout(
        "KADID-10k",
        _kadid,
        True,
        10125,
        "database.mmsp-kn.de/kadid-10k-database.html",
        ("dmos.csv", "i81_25_05.png"),
    ),
    "ivc": Layout("IVC", _ivc, True, 185, "www2.irccyn.ec-nantes.fr/ivcdb", ("*_flou_f1.*",)),
    "toyama": Layout(
        "Toyama", _toyama, True, 168, "mict.eng.u-toyama.ac.jp/mictdb.html", ("kp01*",)
    ),
    "ccid2014": Layout(
        "CCID2014",
        _ccid,
        True,
        655,
        "Shanghai Jiao Tong University (Gu, Zhai, Lin and Liu)",
        ("org001.*",),
    ),
}
