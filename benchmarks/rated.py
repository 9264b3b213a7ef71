"""The rated subsets in ../shared/databases/, with those images rebuilt that its recipes give."""

from dataclasses import replace
from pathlib import Path

import torch

from torchiqa import read_image
from torchiqa.evaluation import load_database
from torchiqa.io import distortions, tables
from torchiqa.io.writing import write_image

ROOT = Path(__file__).parents[1]
DATABASES = ROOT.parent / "shared" / "databases"
REBUILT = ROOT / "out" / "rebuilt"


def manifest(name, high_is_good):
    return load_database(DATABASES / name, higher_is_better=high_is_good)


def _rebuilt(entry, folder, make):
    path = REBUILT / folder / f"{Path(entry.name).stem}.png"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        write_image(path, make(read_image(entry.reference)), compress_level=1)
    return entry._replace(distorted=path)


def live_blur():
    path = DATABASES / "live" / "manifest_blur.csv"
    database = load_database(path, images=False, higher_is_better=False)
    table = tables.read_table(path, lambda keys: "parameter" in keys, "parameter")
    entries = [
        _rebuilt(entry, "live", lambda image, s=sigma: distortions.blur(image, s, mode="constant"))
        for entry, sigma in zip(
            database.entries, table.numbers(table.find(["parameter"])), strict=True
        )
    ]
    return replace(database, entries=entries)


def _contrast(image, level):
    mean, gain = image.double().mean(), (1.2, 0.75, 1.45, 0.5)[level]
    return ((image - mean) * gain + mean + 0.5).floor().clamp(0, 255).to(torch.uint8)


def _blur(image, level):
    return distortions.blur(image, (0.65, 1, 1.7, 4)[level], 11, "constant")


def tid2008(kind):
    database = load_database(DATABASES / "tid2008", images=False)
    make = {"08": _blur, "17": _contrast}[kind]
    entries = [
        _rebuilt(
            entry._replace(
                reference=DATABASES / "tid2013/reference_images" / f"{entry.reference_name[:3]}.png"
            ),
            "tid2008",
            lambda image, level=int(entry.name[7]) - 1: make(image, level),
        )
        for entry in database.entries
        if entry.type.startswith(kind)
    ]
    return replace(database, entries=entries)


def subsets():
    found = {
        "LIVE JPEG": manifest("live/manifest.csv", False),
        "LIVE blur": live_blur(),
        "TID2008 JPEG": manifest("tid2008/manifest_jpeg.csv", True),
        "TID2008 blur": tid2008("08"),
        "TID2008 contrast": tid2008("17"),
        "TID2008 I15": manifest("tid2008/manifest.csv", True),
        "TID2013 subset": manifest("tid2013/manifest.csv", True),
        "CSIQ subset": manifest("csiq/manifest.csv", False),
    }
    return {name: replace(database, name=name) for name, database in found.items()}
